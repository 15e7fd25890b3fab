"""The plan of `track`, and its run: observe the frames, link their objects, number them anew."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._errors import Caution, Doubt
from napari_variational._types import Array, Index
from napari_variational.arrays import checks
from napari_variational.core.plan import Plan, joined_methods, listed_values
from napari_variational.core.results import Progress, relayed
from napari_variational.core.run import Outputs, Run, Steps
from napari_variational.motion.placement import listing
from napari_variational.segmentation.measurements import mask_warnings
from napari_variational.tracking.forks import Forks
from napari_variational.tracking.gaps import StepModel
from napari_variational.tracking.lineage import number_tracks
from napari_variational.tracking.linking import Links, link
from napari_variational.tracking.objects import Flow, observe
from napari_variational.tracking.result import DOUBTFUL, Rows, TrackingResult

_PROPOSALS = {"auto": ("still", "flow"), "flow": ("flow",), "none": ("still",)}
_MANY_DOUBTFUL = 0.1


@dataclass(frozen=True, kw_only=True)
class TrackingPlan(Plan):
    interval: float | None
    time_unit: str | None
    max_gap: int
    divisions: bool
    max_distance: float | None
    motion: str

    @property
    def parameters(self) -> dict[str, Any]:
        axes = {"channel_axis": self.layout.channel_axis, "spacing": self.layout.spacing}
        return {"time_axis": self.time_axis} | axes | self.own_values()

    def describe(self) -> str:
        flow = {"auto": ", starting from optical flow where that was likelier", "none": ""}
        limits = listed_values(longest_gap=self.max_gap, longest_step=self.max_distance)
        return (
            "Objects were tracked by assignment on position, overlap, size, shape and any "
            "intensity, under a model of motion that was fitted to the series by "
            f"expectation-maximisation{flow.get(self.motion, ', after optical flow')} ({limits}). "
            f"Divisions were {'detected by their likelihood' if self.divisions else 'ruled out'}."
        )

    def methods(self) -> str:
        return joined_methods([self.describe()])


class Tracking(Run[TrackingPlan, TrackingResult]):
    """Until the objects are linked, the result has none."""

    def __init__(self, plan: TrackingPlan, arguments: Any, flow: Flow) -> None:
        super().__init__(plan, None, 0)
        layout, (time,) = plan.layout, plan.layout.batch_axes
        self._time = time - (layout.channel_axis is not None and layout.channel_axis < time)
        self._labels = np.moveaxis(arguments.labels, self._time, 0)
        self._image = None if arguments.image is None else layout.items(arguments.image)
        self._flow = flow
        self._rows = Rows.none(len(layout.space))
        self._parents: dict[int, int] = {}
        self._numbered = np.broadcast_to(np.uint16(0), self._labels.shape)

    def order(self) -> list[Index]:
        return []

    def look(self) -> Steps:
        plan, space = self.plan, np.array(self.layout.space)
        is_used = space > 1  # a single plane of a volume is a plane
        unit = min(np.compress(is_used, self.layout.spacing))
        spacing, count = np.compress(is_used, self.layout.spacing) / unit, len(self._labels)
        work = observe(
            self._frames(space[is_used]), spacing, _PROPOSALS[plan.motion], plan.max_gap, self._flow
        )
        objects, proposals = yield from relayed(
            work, lambda t: self._at("Measuring", 0.7 * t / count)
        )
        if not len(objects):
            self.tracker.note(Caution("The labels hold no objects."))
            return
        limits = plan.max_gap, (plan.max_distance or np.inf) / unit
        linking = link(objects, proposals, *limits)
        links = yield from relayed(linking, lambda share: self._at("Linking", 0.7 + 0.25 * share))
        proposals.clear()
        if (links.source >= 0).any():
            forks = Forks(model := StepModel(objects, links, *limits))
            forks.mend()
            model.close_gaps()
            if plan.divisions:
                forks.divide()
        tracks, parents = number_tracks(links.source)
        centres = np.zeros((len(objects), len(space)))
        centres[:, is_used] = objects.position / spacing
        sizes = objects.volume / spacing.prod()
        rows = Rows(objects.frame, tracks, sizes.round(), centres, links.probability)
        self._numbered = rows.painted(self._labels, objects.number)
        self._rows, self._parents = rows, parents
        self._say(links)

    def _frames(self, shape: Array) -> Iterator[tuple[Array, Array | None]]:
        is_seen = False
        for index in range(len(self._labels)):
            labels, image = checks.read_labels("labels", self._labels[index]).reshape(shape), None
            if not is_seen and (is_seen := bool(labels.any())):
                for words in mask_warnings(labels):
                    self.tracker.note(Caution(words))
            if self._image is not None:
                image = checks.real_numbers("image", self._image[index]).reshape(-1, *shape)
            yield labels, image

    def _at(self, stage: str, fraction: float) -> Progress[Any]:
        return replace(self.tracker.report(stage), fraction=fraction)

    def _say(self, links: Links) -> None:
        note, linked = self.tracker.note, links.source >= 0
        if links.unrelated:
            where = listing([f"frame {frame}" for frame in links.unrelated])
            note(
                Doubt(
                    f"The objects of {where} match those of the next no better than by chance, so "
                    "they are not linked. The frames may be unrelated, or too far apart in time. "
                    "To link them all the same, state the longest step (max_distance)."
                )
            )
        if doubtful := np.count_nonzero(linked & (links.probability < DOUBTFUL)):
            is_many = doubtful > _MANY_DOUBTFUL * linked.sum()
            words = f"Doubtful links: {doubtful} of {linked.sum()}. Review them."
            note(Caution(words) if is_many else words)
        if links.mended:
            note(
                f"Tracks were followed through {links.mended} faults of the segmentation, where "
                "it joins two objects or cuts one. Sizes and speeds there are those of the labels."
            )
        if self.plan.motion == "auto" and links.starts:
            used, pairs = links.starts["flow"], links.starts.total()
            note(f"Optical flow gave likelier links in {used} of {pairs} pairs of frames.")

    def solve_item(self, index: Index) -> Steps:
        yield from ()

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        """There are no items: all frames are numbered at once."""

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> TrackingResult:
        return TrackingResult(
            labels=np.moveaxis(self._numbered, 0, self._time),
            parents=self._parents,
            _rows=self._rows,
            _time_axis=self._time,
            **summary,
        )

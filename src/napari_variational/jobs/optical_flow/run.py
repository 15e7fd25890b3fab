"""One call of `optical_flow`: choose the settings, then refine pair after pair."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.checks import least_dtype, result_dtype
from napari_variational.arrays.memory import require_memory
from napari_variational.core.run import ItemLoop, Outputs, Steps
from napari_variational.core.tracking import Solver
from napari_variational.core.warm import fingerprint, start_array
from napari_variational.estimation.survey import Survey
from napari_variational.fields.warping import warp_item
from napari_variational.jobs.optical_flow.result import FlowResult
from napari_variational.motion.artefacts import striped_axes, treated_pair, without_stripes
from napari_variational.motion.flow.level import FlowLevel, brightness_change
from napari_variational.motion.flow.linearised import LinearisedFlow
from napari_variational.motion.flow.refinement import Refinement, refinement_bytes
from napari_variational.motion.flow.settings import QUALITIES, Settings, automatic_settings
from napari_variational.motion.images import Frame, has_blank
from napari_variational.motion.placement import listing
from napari_variational.motion.series import Pairs

_AUTOMATIC = ("weight", "huber", "blur")
# A finished result for the same images and a similar weight has no use for coarse levels.
_SIMILAR_WEIGHT = 2.0
_WARM_SHRINK = 1.25
_VOLUME_RATIO = 1.5  # volumes take long, and a denser pyramid gains them little
_LEAST_AGREEMENT = 0.3
_STRIPES = (
    'Stripes or bands along rows or columns were kept out of the match; match="brightness" '
    "leaves them in."
)


@dataclass(frozen=True)
class Options:
    weight: float | None
    huber: float | None
    blur: float | None
    quality: str
    strength: float
    illumination: bool
    match: str


class Flow(ItemLoop[FlowResult]):
    def __init__(
        self,
        pairs: Pairs,
        options: Options,
        solver: Solver,
        warm_start: object,
        masking: bool | None,
    ) -> None:
        self.pairs, self.options = pairs, options
        self.settings = _fixed_settings(options, len(pairs.layout.space))
        super().__init__(pairs.layout, solver, warm_start, self.settings.warps, masking)
        shape, field_shape = self.layout.shape, self.layout.field_shape
        dtype = np.result_type(result_dtype(pairs.reference), result_dtype(pairs.moving))
        outputs = (math.prod(field_shape) + 2 * math.prod(shape)) * dtype.itemsize
        require_memory(
            outputs
            + refinement_bytes(
                self.layout.item_shape, least_dtype(solver.tol), self.settings.structure
            ),
            f"Optical flow on images of shape {shape}",
            "Work on a crop or on fewer frames, or solve the slices one by one with batch_axes.",
        )
        solver.require_fit(_miniature)
        start = start_array(warm_start, "displacement", field_shape)
        self.start = None if start is None else np.nan_to_num(start)
        shapes = {"displacement": field_shape, "warped": shape, "illumination": shape}
        self.outputs = {name: np.zeros(size, dtype) for name, size in shapes.items()}
        self.refinement: Refinement | None = None
        self.tracker.parameters = {**asdict(options), "mask_unusable": masking, **pairs.parameters}
        self._surveys: list[Survey] = []
        self._lost: list[Index] = []
        self._followed: set[Index] = set()

    def order(self) -> list[Index]:
        return self.pairs.order()

    def prepare(self) -> Steps:
        options, tracker = self.options, self.tracker
        chosen: dict[str, Any] = {name: getattr(options, name) for name in _AUTOMATIC}
        if self.masking or None in chosen.values():
            self._surveys = yield from self.survey(*((a, self.layout) for a in self.pairs.arrays))
        if None in chosen.values():
            yield tracker.report("Estimating the noise")
            given = {name: value for name, value in chosen.items() if value is not None}
            chosen = automatic_settings(self._surveys, self.settings.hasty) | given
        chosen["weight"] *= options.strength
        self.settings = replace(self.settings, **chosen)
        tracker.parameters.update(chosen, strength=1.0)

    def solve_item(self, index: Index) -> Steps:
        yield from self._refine(index)
        self.draw(self.outputs, index, is_current=True)
        self.refinement = None

    def _refine(self, index: Index) -> Steps:
        reference, moving = self.pairs.images(index)
        if self.masking:
            surveys = self._surveys[0], self._surveys[-1]
            reference, moving = treated_pair(surveys, self.pairs.sources(index))
        is_same = all(  # a few pixels mostly tell
            np.array_equal(reference[..., ::step], moving[..., ::step], equal_nan=True)
            for step in (64, 1)
        )
        if is_same or has_blank(reference, moving):
            if not is_same:
                self.tracker.note("An image that is constant or wholly missing shows no motion.")
            self.tracker.skip(self.settings.warps)
            yield self.tracker.report("Matching")
            return
        checksum = fingerprint(reference, moving)
        if self.settings.structure and (axes := striped_axes(reference, moving)):
            reference, moving = without_stripes(reference, axes), without_stripes(moving, axes)
            self.tracker.note(_STRIPES)
        weight, earlier = self.settings.weight, self.earlier.get("weight", index, checksum)
        is_close = (
            earlier is not None and max(earlier / weight, weight / earlier) <= _SIMILAR_WEIGHT
        )
        self.refinement = Refinement(
            reference,
            moving,
            self.layout.spacing,
            self.settings,
            start=self._start(index),
            coarsest=_WARM_SHRINK if is_close else None,
        )
        yield from self.refinement.steps(self.tracker)
        self.warm.put("weight", index, checksum, weight)
        agreement = self.refinement.agreement()
        if agreement is not None and agreement < _LEAST_AGREEMENT:
            self._lost.append(index)
        else:
            self._followed.add(index)
        if self.refinement.period < math.inf:
            self.tracker.note(
                "The images repeat themselves, so a longer motion would fit as well as this one."
            )

    def _start(self, index: Index) -> Array | None:
        """The user's guess; or in a series that drifts, the motion of the frame before."""
        if self.start is not None:
            return self.layout.fields(self.start)[index]
        if self.settings.structure:
            for other in self.pairs.towards_reference(index):
                if other in self._followed:
                    return self.layout.fields(self.outputs["displacement"])[other]
        return None

    def _doubts(self) -> tuple[str, ...]:
        if not self._lost:
            return ()
        where = listing(list(dict.fromkeys(map(self.pairs.name, sorted(self._lost)))))
        return (
            f"The images have too little in common{where and f' at {where}'}, so that motion "
            "cannot be trusted. One may be dark or blurred, or the motion too large.",
        )

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        with_alpha = replace(self.layout, alpha=False)
        moving = with_alpha.items(self.pairs.moving)[self.pairs.sources(index)[1]]
        if is_current and (refinement := self.refinement) is not None:
            displacement = refinement.displacement().astype(outputs["warped"].dtype, copy=False)
            self.layout.fields(outputs["displacement"])[index] = displacement
            moving = warp_item(moving.astype(displacement.dtype), displacement, "linear")
            if self.settings.structure:
                reference = self.pairs.images(index)[0]
                light = brightness_change(reference, moving[: len(reference)], self.layout.spacing)
            else:
                light = refinement.illumination()
            self.layout.items(outputs["illumination"])[index] = light
        with_alpha.items(outputs["warped"])[index] = moving

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> FlowResult:
        doubts = self._doubts()
        fields: dict[str, Any] = {**outputs, **summary, "_doubts": doubts}
        fields["notes"] = (*doubts, *summary["notes"])
        return FlowResult(**fields)


def _fixed_settings(options: Options, axes: int) -> Settings:
    """The settings that do not depend on the images' content."""
    # A line is quick either way, and has too few neighbours to recover from a hasty step.
    quality = QUALITIES["accurate" if axes == 1 else options.quality]
    settings = quality.structure if options.match == "structure" else quality.settings
    if axes == 3:
        settings = replace(settings, ratio=max(settings.ratio, _VOLUME_RATIO))
    return settings if options.illumination else replace(settings, illumination=0.0)


def _miniature() -> LinearisedFlow:
    frame = Frame(np.eye(2, dtype=np.float32)[None], None)
    return FlowLevel(frame, frame, (1.0, 1.0), Settings()).linearise(
        np.zeros((3, 2, 2), np.float32)
    )

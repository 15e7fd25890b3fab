"""One call of `inpaint`: plan the holes of every item, then fill them one after the other."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Index
from napari_variational.arrays.checks import result_dtype, working_dtype
from napari_variational.arrays.layout import read_marks
from napari_variational.arrays.memory import require_memory
from napari_variational.core.plan import start_array
from napari_variational.core.results import ImageResult, Progress
from napari_variational.core.run import Outputs, Run
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN
from napari_variational.estimation.survey import Survey
from napari_variational.inpainting import patches, sparsity
from napari_variational.inpainting.filling import Item, miniature, require_room
from napari_variational.inpainting.holes import (
    Hole,
    Pixels,
    padding_of,
    read_unknown,
    window_around,
)
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.planning import Planner, Rounds
from napari_variational.inpainting.window import Monitor, Steps

_SOLVES = {"biharmonic": 0, "fourier": sparsity.PASSES, "patches": patches.STAGES}
NOT_CONVEX = "The model is not convex: convergence is that of its last convex step."

_NOTHING_KNOWN = Caution("Slices or channels of which nothing is known are left as they are.")


class FilledHole(NamedTuple):
    """One hole, or several that lie close enough to be solved together."""

    item: tuple[int, ...]
    bounds: tuple[tuple[int, int], ...]
    method: str
    reused: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InpaintResult(ImageResult):
    """The result of `inpaint`.

    Attributes
    ----------
    holes : tuple of named tuples
        For each hole, or group of close holes, that is filled: ``item``, its index along the
        batch axes; ``bounds``, a start and a stop for each spatial axis; the ``method`` used;
        and ``reused``, whether the fill was taken over from ``warm_start``.
    convex : bool
        Whether every model was convex. If not, ``converged`` and ``gap`` speak of the last
        convex step, and the fill need not be the best one there is.
    """

    holes: tuple[FilledHole, ...]
    convex: bool


class Inpainting(Run[InpaintingPlan, InpaintResult]):
    lasting = ("fill",)

    def __init__(self, plan: InpaintingPlan, arguments: Any) -> None:
        super().__init__(plan, arguments.warm_start)
        image, source, layout, solver = arguments.image, arguments.source, plan.layout, plan.solver
        self.image: Array = image
        self.unknown = read_unknown(image, arguments.mask, layout)
        self.source = None if source is None else read_marks("source", source, layout)
        self.dtype = working_dtype(image, solver.tol)
        require_memory(image.size * result_dtype(image).itemsize, "A copy of the image")
        if plan.weight:  # the whole item is then one hole
            require_room(plan.single_method, layout.item_shape, self.dtype)
        self.start = start_array(arguments.warm_start, "image", image.shape)
        self._fill_key = plan.own_values(), layout.spacing, solver.algorithm.name, solver.tol
        if plan.method != "auto" or plan.weight:
            self._require_fit(plan.single_method)
        self.outputs = {"image": image.astype(result_dtype(image), order="C")}
        self.holes: list[FilledHole] = []
        self.is_convex = True
        self._waiting: dict[Index, tuple[Item, Rounds]] = {}
        self._hole_count = 0

    def look(self) -> Iterable[Progress[Any]]:
        plan, axes = self.plan, len(self.layout.space)
        if plan.masking and (plan.weight or self.unknown.any()):
            window = () if plan.weight else window_around(self.unknown, axes)
            self.survey((self.image, self.layout), ignored=self.unknown, window=window)
        return ()

    @property
    def _survey(self) -> Survey | None:
        return self.surveys[0] if self.surveys else None

    def prepare(self) -> Steps[None]:
        tracker = self.tracker
        for index in self.layout.indices():
            yield tracker.report("Looking at the holes")
            item = self._item(index)
            self._waiting[index] = item, self._rounds_of(item)
        holes = [hole for _, rounds in self._waiting.values() for holes in rounds for hole in holes]
        for method in sorted({hole.method for hole in holes} - {"biharmonic"}):
            self._require_fit(method)
        self._hole_count = len(holes)
        tracker.parts = sum(_SOLVES.get(hole.method, 1) for hole in holes)
        if not holes and not self.unknown.any():
            tracker.note(Caution("The mask is empty, so the image is unchanged."))
        self.is_convex = all(self.plan.is_convex(hole.method) for hole in holes)
        if not self.is_convex:
            tracker.note(NOT_CONVEX)

    def _put_back(self, outputs: Outputs, index: Index) -> None:
        """Known pixels come back as they were. Joint denoising also removes the defects."""
        kinds = FOREIGN if self.plan.weight else FOREIGN | DEFECTS
        if self._survey is not None and (mask := self._survey.marked(kinds, index)) is not None:
            items = self.layout.items
            np.copyto(
                items(outputs["image"])[index], items(self._survey.image)[index], "unsafe", mask
            )

    def solve_item(self, index: Index) -> Steps[None]:
        item, rounds = self._waiting[index]
        for holes in rounds:
            for hole in holes:
                stage = f"Filling hole {len(self.holes) + 1} of {self._hole_count}"
                yield from self._fill(index, item, hole, stage)
            for hole in holes:
                item.filled[*hole.pixels.places] = True
        del self._waiting[index]
        self._put_back(self.outputs, index)

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        if is_current and index in self._waiting:
            self._waiting[index][0].draw_iterate(self.layout.items(outputs["image"])[index])
        self._put_back(outputs, index)

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> InpaintResult:
        holes = tuple(self.holes)
        return InpaintResult(image=outputs["image"], holes=holes, convex=self.is_convex, **summary)

    def _require_fit(self, method: str) -> None:
        shape = self.layout.item_shape
        self.tracker.solver.require_fit(
            lambda: miniature(method, self.plan, shape, has_holes=self._has_holes())
        )

    def _has_holes(self) -> bool:
        return not self.plan.weight or bool(self.unknown.any())

    def _item(self, index: Index) -> Item:
        items, unknown = self.layout.items, self.unknown[index]
        output = items(self.outputs["image"])[index]
        marked = None
        if (
            self._survey is not None
            and (aside := self._survey.marked(DEFECTS | FOREIGN, index)) is not None
        ):
            padding = padding_of(self._survey, index, unknown, output)
            marked = (unknown if padding is None else unknown & ~padding).any(axis=0)
            unknown = unknown | aside
        return Item(
            items(self.image)[index],
            output,
            unknown,
            marked,
            None if self.source is None else self.source[index].all(axis=0),
            None if self.start is None else items(self.start)[index],
            self.plan,
            self.layout.spacing,
            self.dtype,
        )

    def _rounds_of(self, item: Item) -> Rounds:
        plan = self.plan
        if len(item.channels) < len(item.image):
            self.tracker.note(_NOTHING_KNOWN)
        if not len(item.channels):
            return []
        pixels = Pixels.of(np.ones_like(item.missing) if plan.weight else item.to_fill)
        if not len(pixels):
            return []
        if plan.weight:
            rounds = [[Hole(pixels, plan.single_method, 0)]]
        else:
            planner = Planner(item.image, item.missing, item.sources, plan)
            rounds = planner.plan(pixels)
            if item.guess is not None:  # so that holes do not flash up while they wait their turn
                item.write(
                    Hole(pixels, "", 0), item.guess[:, *pixels.places][item.channels], item.output
                )
        for holes in rounds:
            for hole in holes:
                item.check_memory(hole)
        return rounds

    def _fill(self, index: Index, item: Item, hole: Hole, stage: str) -> Steps[None]:
        tracker, key = self.tracker, item.fingerprint(hole)
        monitor, fill = Monitor(tracker, stage), self.earlier.get("fill", key, self._fill_key)
        reused = fill is not None and item.still_holds(fill)
        if fill is None or not reused:
            fill = yield from item.solve(hole, monitor)
        item.write(hole, fill.values, item.output)
        if reused and fill.outcome is not None:  # its gap is still part of the result's
            yield from tracker.follow([fill.outcome], stage)
            monitor.solves = 1
        tracker.skip(max(_SOLVES.get(hole.method, 1) - monitor.solves, 0))
        if fill.outcome is None or fill.outcome.converged:
            self.warm.put("fill", key, self._fill_key, fill)
        bounds = tuple((part.start, part.stop) for part in hole.pixels.box())
        self.holes.append(FilledHole(index, bounds, hole.method, reused))

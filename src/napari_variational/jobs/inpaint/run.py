"""One call of `inpaint`: plan the holes of every item, then fill them one after the other."""

from dataclasses import asdict
from typing import Any

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.checks import result_dtype, working_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.core.run import ItemLoop, Outputs
from napari_variational.core.tracking import Solver
from napari_variational.core.warm import start_array
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN
from napari_variational.estimation.survey import Survey
from napari_variational.inpainting import patches, spectra
from napari_variational.inpainting.filling import Item, miniature, require_room
from napari_variational.inpainting.holes import Hole, Pixels, padding_of, window_around
from napari_variational.inpainting.planning import Plan, Planner
from napari_variational.inpainting.window import Monitor, Settings, Steps
from napari_variational.jobs.inpaint.result import FilledHole, InpaintResult

_SOLVES = {"biharmonic": 0, "fourier": spectra.PASSES, "patches": patches.STAGES}
NOT_CONVEX = "The model is not convex: convergence is that of its last convex step."


class Inpainting(ItemLoop[InpaintResult]):
    lasting = ("fill",)

    def __init__(
        self,
        image: Array,
        unknown: Array,
        source: Array | None,
        layout: Layout,
        settings: Settings,
        solver: Solver,
        warm_start: object,
        masking: bool | None,
    ) -> None:
        super().__init__(layout, solver, warm_start, masking=masking)
        self.image, self.unknown, self.source, self.settings = image, unknown, source, settings
        self.dtype = working_dtype(image, solver.tol)
        require_memory(image.size * result_dtype(image).itemsize, "A copy of the image")
        if settings.weight:  # the whole item is then one hole
            require_room(settings.single_method, layout.item_shape, self.dtype)
        self.start = start_array(warm_start, "image", image.shape)
        self._fill_key = settings, layout.spacing, solver.algorithm.name, solver.tol
        self.tracker.parameters = {
            **asdict(settings),
            "mask_unusable": masking,
            **layout.parameters,
        }
        if settings.method != "auto" or settings.weight:
            self._require_fit(settings.single_method)
        self.outputs = {"image": image.astype(result_dtype(image), order="C")}
        self.holes: list[FilledHole] = []
        self.is_convex = True
        self._plans: dict[Index, tuple[Item, Plan]] = {}
        self._hole_count = 0
        self._survey: Survey | None = None

    def prepare(self) -> Steps[None]:
        tracker = self.tracker
        if self.masking and (self.settings.weight or self.unknown.any()):
            yield from self._set_aside()
        for index in self.layout.indices():
            item = self._item(index)
            self._plans[index] = item, (yield from self._plan(item))
        holes = [hole for _, plan in self._plans.values() for holes in plan for hole in holes]
        for method in sorted({hole.method for hole in holes} - {"biharmonic"}):
            self._require_fit(method)
        self._hole_count = len(holes)
        tracker.parts = sum(_SOLVES.get(hole.method, 1) for hole in holes)
        if not holes and not self.unknown.any():
            tracker.note("The mask is empty, so the image is unchanged.")
        self.is_convex = all(self.settings.is_convex(hole.method) for hole in holes)
        if not self.is_convex:
            tracker.note(NOT_CONVEX)

    def _set_aside(self) -> Steps[None]:
        axes = len(self.layout.space)
        window = () if self.settings.weight else window_around(self.unknown, axes)
        inputs = self.image, self.layout
        (self._survey,) = yield from self.survey(inputs, ignored=self.unknown, window=window)

    def _put_back(self, outputs: Outputs, index: Index) -> None:
        """Known pixels come back as they were. Joint denoising also removes the defects."""
        kinds = FOREIGN if self.settings.weight else FOREIGN | DEFECTS
        if self._survey is not None and (mask := self._survey.marked(kinds, index)) is not None:
            items = self.layout.items
            np.copyto(
                items(outputs["image"])[index], items(self._survey.image)[index], "unsafe", mask
            )

    def solve_item(self, index: Index) -> Steps[None]:
        item, plan = self._plans[index]
        for holes in plan:
            for hole in holes:
                stage = f"Filling hole {len(self.holes) + 1} of {self._hole_count}"
                yield from self._fill(index, item, hole, stage)
            for hole in holes:
                item.filled[*hole.pixels.places] = True
        del self._plans[index]
        self._put_back(self.outputs, index)

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        if is_current and index in self._plans:
            self._plans[index][0].draw_iterate(self.layout.items(outputs["image"])[index])
        self._put_back(outputs, index)

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> InpaintResult:
        holes = tuple(self.holes)
        return InpaintResult(image=outputs["image"], holes=holes, convex=self.is_convex, **summary)

    def _require_fit(self, method: str) -> None:
        shape = self.layout.item_shape
        self.tracker.solver.require_fit(
            lambda: miniature(method, self.settings, shape, has_holes=self._has_holes())
        )

    def _has_holes(self) -> bool:
        return not self.settings.weight or bool(self.unknown.any())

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
            self.settings,
            self.layout.spacing,
            self.dtype,
        )

    def _plan(self, item: Item) -> Steps[Plan]:
        settings = self.settings
        if len(item.channels) < len(item.image):
            self.tracker.note("Slices or channels of which nothing is known are left as they are.")
        if not len(item.channels):
            return []
        pixels = Pixels.of(np.ones_like(item.missing) if settings.weight else item.to_fill)
        if not len(pixels):
            return []
        if settings.weight:
            plan = [[Hole(pixels, settings.single_method, 0)]]
        else:
            planner = Planner(item.image, item.missing, item.sources, settings)
            plan = yield from self.tracker.busy(planner.plan(pixels), "Looking at the holes")
            if item.guess is not None:  # so that holes do not flash up while they wait their turn
                item.write(
                    Hole(pixels, "", 0), item.guess[:, *pixels.places][item.channels], item.output
                )
        for holes in plan:
            for hole in holes:
                item.check_memory(hole)
        return plan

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

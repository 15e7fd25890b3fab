"""One call of `inpaint`: plan the holes of every item, then fill them one after the other."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field

import numpy as np

from napari_variational._arrays import result_dtype
from napari_variational._types import Array, Index
from napari_variational.models.inpainting import patches, spectra
from napari_variational.models.inpainting.holes import Hole, Pixels
from napari_variational.models.inpainting.item import Fill, Item, require_room
from napari_variational.models.inpainting.miniatures import miniature
from napari_variational.models.inpainting.planning import Plan, Planner
from napari_variational.models.inpainting.result import FilledHole, InpaintResult
from napari_variational.models.inpainting.settings import Settings
from napari_variational.models.inpainting.window import Monitor, Steps
from napari_variational.models.inputs import working_dtype
from napari_variational.models.items import read_warm_start
from napari_variational.models.layout import Layout
from napari_variational.models.memory import require_memory
from napari_variational.models.results import Progress
from napari_variational.models.tracking import Solver, Tracker
from napari_variational.models.warm import kept_by

_SOLVES = {"fourier": spectra.PASSES, "patches": patches.STAGES}
NOT_CONVEX = "The model is not convex: convergence is that of its last convex step."


@dataclass
class _Warm:
    """What a result keeps for a warm start: its converged fills, by their fingerprints."""

    recipe: object = None
    fills: dict[bytes, Fill] = field(default_factory=dict)


class Inpainting:
    def __init__(
        self,
        image: Array,
        unknown: Array,
        source: Array | None,
        layout: Layout,
        settings: Settings,
        solver: Solver,
        warm_start: object,
    ) -> None:
        self.image, self.unknown, self.source = image, unknown, source
        self.layout, self.settings = layout, settings
        self.dtype = working_dtype(image, solver.tol)
        require_memory(image.size * result_dtype(image).itemsize, "A copy of the image")
        if settings.weight:  # the whole item is then one hole
            require_room(settings.single_method, layout.item_shape, self.dtype)
        self.guess, _ = read_warm_start(warm_start, image.shape)
        self.warm = _Warm((settings, layout.spacing, solver.algorithm.name, solver.tol))
        earlier = kept_by(warm_start, _Warm)
        self.earlier = earlier.fills if earlier.recipe == self.warm.recipe else {}
        self.tracker = Tracker(solver, 1, self._snapshot)
        self.tracker.parameters = {**asdict(settings), **layout.parameters}
        if settings.method != "auto" or settings.weight:
            self._require_fit(settings.single_method)
        self.output = image.astype(result_dtype(image), order="C")
        self.holes: list[FilledHole] = []
        self.is_convex = True
        self.active: tuple[Index, Item] | None = None

    def steps(self) -> Iterator[Progress[InpaintResult]]:
        tracker, work = self.tracker, []
        for index in self.layout.indices():
            item = self._item(index)
            work.append((index, item, (yield from self._plan(item))))
        holes = [hole for *_, plan in work for holes in plan for hole in holes]
        for method in sorted({hole.method for hole in holes}):
            self._require_fit(method)
        tracker.parts = sum(_SOLVES.get(hole.method, 1) for hole in holes)
        if not holes and not tracker.notes:
            tracker.note("The mask is empty, so the image is unchanged.")
        self.is_convex = all(self.settings.is_convex(hole.method) for hole in holes)
        if not self.is_convex:
            tracker.note(NOT_CONVEX)
        while work:
            index, item, plan = work.pop(0)
            self.active = index, item
            for batch in plan:
                for hole in batch:
                    stage = f"Filling hole {len(self.holes) + 1} of {len(holes)}"
                    yield from self._fill(index, item, hole, stage)
                for hole in batch:
                    item.filled[*hole.pixels.places] = True
        self.active, self.guess, self.earlier = None, None, {}
        yield tracker.finish()

    def _require_fit(self, method: str) -> None:
        shape = self.layout.item_shape
        self.tracker.solver.require_fit(
            lambda: miniature(method, self.settings, shape, has_holes=self._has_holes())
        )

    def _has_holes(self) -> bool:
        return not self.settings.weight or bool(self.unknown.any())

    def _item(self, index: Index) -> Item:
        items = self.layout.items
        return Item(
            items(self.image)[index],
            items(self.output)[index],
            self.unknown[index],
            None if self.source is None else self.source[index].all(axis=0),
            None if self.guess is None else items(self.guess)[index],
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
        pixels = Pixels.of(np.ones_like(item.missing) if settings.weight else item.missing)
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
        monitor, fill = Monitor(tracker, stage), self.earlier.get(key)
        reused = fill is not None and item.still_holds(fill)
        if fill is None or not reused:
            fill = yield from item.solve(hole, monitor)
        item.write(hole, fill.values, item.output)
        if reused and fill.outcome is not None:  # its gap is still part of the result's
            yield from tracker.follow([fill.outcome], stage)
            monitor.solves = 1
        tracker.skip(max(_SOLVES.get(hole.method, 1) - monitor.solves, 0))
        if fill.outcome is None or fill.outcome.converged:
            self.warm.fills[key] = fill
        bounds = tuple((part.start, part.stop) for part in hole.pixels.box())
        self.holes.append(FilledHole(index, bounds, hole.method, reused))

    def _snapshot(self) -> InpaintResult:
        output, fills = self.output, {**self.earlier, **self.warm.fills}
        if not self.tracker.done:
            output = output.copy()
            if self.active is not None:
                index, item = self.active
                item.draw_iterate(self.layout.items(output)[index])
        return InpaintResult(
            image=output,
            holes=tuple(self.holes),
            convex=self.is_convex,
            _warm=_Warm(self.warm.recipe, fills),
            **self.tracker.summary(),
        )

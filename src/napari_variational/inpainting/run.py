"""One call of `inpaint`: plan the holes of every item, then fill them one after the other."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Index
from napari_variational.arrays.checks import result_dtype, working_dtype
from napari_variational.arrays.layout import read_marks
from napari_variational.arrays.memory import require_memory
from napari_variational.core.plan import fingerprint, start_array
from napari_variational.core.results import ImageResult, Progress, Result
from napari_variational.core.run import Outputs, Run
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN
from napari_variational.estimation.survey import Survey, find
from napari_variational.inpainting import patches, sparsity
from napari_variational.inpainting.filling import Item, miniature, require_room
from napari_variational.inpainting.frames import Frames
from napari_variational.inpainting.holes import (
    Box,
    Hole,
    Pixels,
    continue_padding,
    read_unknown,
    window_around,
)
from napari_variational.inpainting.keeping import (
    Fill,
    Outline,
    choices_in,
    is_same_image,
    take_over,
)
from napari_variational.inpainting.plan import ADAPTIVE, InpaintingPlan
from napari_variational.inpainting.planning import Planner
from napari_variational.inpainting.window import Monitor, Steps

_SOLVES = {"auto": 5, "fourier": sparsity.PASSES, "patches": patches.STAGES}
_WATCHED = 8  # pixels round a hole; its fill is kept while the image there is the same
NOT_CONVEX = "The model is not convex: convergence is that of its last convex step."
_FROM_FRAMES = "Holes were filled from the frames beside them, as far as those show the place."
_FRAMES_APART = "A method or a weight was given, so each frame was filled by itself."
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
        batch axes; ``bounds``, a start and a stop for each spatial axis; the ``method`` used,
        or "time" for other frames; and ``reused``, whether the fill was taken over from
        ``warm_start``.
    filled : ndarray of bool
        Of the image's shape: the elements that were filled, and so are no measurements.
    convex : bool
        Whether every model was convex. If not, ``converged`` and ``gap`` speak of the last
        convex step, and the fill need not be the best one there is.
    """

    holes: tuple[FilledHole, ...]
    convex: bool
    filled: Array


@dataclass
class _Work:
    """What one item needs, and what it takes over from the warm start."""

    outline: Outline
    is_open: Array
    kept: list[Fill]
    holes: list[Hole] = field(default_factory=list)


class Inpainting(Run[InpaintingPlan, InpaintResult]):
    lasting = ("fills", "frames")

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
        if isinstance(arguments.warm_start, Result) and not plan.weight:
            self.start = None  # a hole keeps its fill, or gets the one that it would get anyway
        self._settings = (
            plan.fill_settings,
            plan.follows_time,
            (layout.spacing, solver.algorithm.name, solver.tol),
            fingerprint(self.source),
        )
        self._require_fit(plan.single_method if plan.weight else plan.method)
        self.outputs = {"image": image.astype(result_dtype(image), order="C")}
        self.filled = np.zeros(image.shape, bool)
        self.holes: list[FilledHole] = []
        self.is_convex = True
        self._work: dict[Index, _Work] = {}
        self._items: dict[Index, Item] = {}
        self._hole_count = 0
        self._surveyed: Box = ()

    def look(self) -> Iterable[Progress[Any]]:
        plan, layout, new = self.plan, self.layout, []
        if plan.weight:
            if plan.masking:
                self.survey((self.image, layout), ignored=self.unknown)
            return ()
        for index in layout.indices():
            work = self._work[index] = self._take_over(index)
            new += [work.outline.pixels.where(work.is_open)] if work.is_open.any() else []
        if (
            plan.masking and new
        ):  # only near the new holes, so that a stroke costs the same anywhere
            self._surveyed = window_around(new)
            findings = find(self.image, layout, ignored=self.unknown, window=self._surveyed)
            self.surveys.append(Survey(self.image, layout, findings))
            self._bad_pixels = (findings.kinds,)
        return ()

    def _take_over(self, index: Index) -> _Work:
        plan, item = self.plan, self._item(index, self.unknown[index])
        pixels = Pixels.of(item.missing if len(item.channels) else np.zeros_like(item.missing))
        outline = Outline(pixels, choices_in(plan.choices, self.layout, index, plan.origin))
        earlier = self.earlier.get("fills", index, self._key(item)) or ()
        kept, spare, is_open = take_over(
            earlier, outline, self._settings, partial(self._read, index)
        )
        for fill in kept:
            item.write(fill.pixels, fill.values, item.output)
        self.warm.put("fills", index, self._key(item), (*spare, *kept))
        return _Work(outline, is_open, kept)

    def _key(self, item: Item) -> object:
        return self.layout.item_shape, item.output.dtype, item.channels.tolist()

    @property
    def _survey(self) -> Survey | None:
        return self.surveys[0] if self.surveys else None

    def prepare(self) -> Steps[None]:
        plan, tracker, holes = self.plan, self.tracker, []
        for index in self.layout.indices():
            yield tracker.report("Looking at the holes")
            holes += self._plan_item(index)
        kept = [fill.method for work in self._work.values() for fill in work.kept]
        for method in sorted({hole.method for hole in holes} - {plan.method}):
            self._require_fit(method)
        self._hole_count = len(holes) + len(kept)
        tracker.parts = sum(_SOLVES.get(hole.method, 1) for hole in holes) + len(kept)
        if not self._hole_count and not self.unknown.any():
            tracker.note(Caution("The mask is empty, so the image is unchanged."))
        elif plan.time_axis is not None:
            tracker.note(_FROM_FRAMES if plan.follows_time else _FRAMES_APART)
        methods = {hole.method for hole in holes} | ({plan.method, *kept} if kept else set())
        self.is_convex = all(map(plan.is_convex, methods))
        if not self.is_convex:
            tracker.note(NOT_CONVEX)

    def _plan_item(self, index: Index) -> list[Hole]:
        """Each new hole gets a first fill here."""
        plan, layout, unknown = self.plan, self.layout, self.unknown[index]
        work, padding = self._work.get(index), None
        survey = self._survey if work is None or work.is_open.any() else None
        if survey is not None and survey.kinds is not None:
            near, outputs = (slice(None), *self._surveyed), layout.items(self.outputs["image"])
            kinds = layout.items(survey.kinds)[index][near]
            if (aside := kinds & (DEFECTS | FOREIGN) != 0).any():
                unknown = np.array(np.broadcast_to(unknown, layout.item_shape))
                padding = np.zeros(unknown.shape, bool)
                padding[near] = continue_padding(kinds, unknown[near], outputs[index][near])
                unknown[near] |= aside
        item = self._items[index] = self._item(index, unknown)
        filled = layout.items(self.filled)[index]
        if work is None:
            filled[item.channels] = np.broadcast_to(self.unknown[index], filled.shape)[
                item.channels
            ]
            holes = self._holes_of(index)
        else:
            places = work.outline.pixels.places
            marks = np.broadcast_to(self.unknown[index], filled.shape)[:, *places]
            marks = marks & np.isin(np.arange(len(filled)), item.channels)[:, None]
            filled[:, *places] = marks
            if padding is not None:
                work.is_open &= (marks & ~padding[:, *places]).any(axis=0)
            if len(item.channels):
                planner = Planner(item.missing, item.sources, plan)
                work.holes = planner.plan(work.outline, work.is_open)
            holes = work.holes
            for fill in work.kept:  # the padding may have been drawn over them
                item.write(fill.pixels, fill.values, item.output)
        for hole in holes:
            item.check_memory(hole)
            if work is not None:
                item.sketch(hole)
        return holes

    def _holes_of(self, index: Index) -> list[Hole]:
        if (work := self._work.get(index)) is not None:
            return work.holes
        item = self._items[index]
        whole = Hole(Pixels.of(np.ones_like(item.missing)), self.plan.single_method, 0)
        return [whole] * bool(len(item.channels))

    def _put_back(self, outputs: Outputs, index: Index) -> None:
        """Known pixels come back as they were. Joint denoising also removes the defects."""
        kinds = FOREIGN if self.plan.weight else FOREIGN | DEFECTS
        if self._survey is not None and self._survey.kinds is not None:
            near: Any = (*index, slice(None), *self._surveyed)
            arrays = outputs["image"], self.image
            output, image, found = (
                self.layout.items(a)[near] for a in (*arrays, self._survey.kinds)
            )
            np.copyto(output, image, "unsafe", found & kinds != 0)

    def solve_item(self, index: Index) -> Steps[None]:
        item, work, tracker = self._items[index], self._work.get(index), self.tracker
        for fill in () if work is None else work.kept:
            if fill.outcome is not None:  # its gap is still part of the result's
                yield from tracker.follow([fill.outcome], self._stage)
            self._record(index, fill.pixels.box(), fill.method, reused=True)
        for hole in self._holes_of(index):
            yield from self._fill(index, hole)
        if len(item.lost):
            yield tracker.report("Filling a lost frame")
            self._restore_lost(index)
        del self._items[index]
        self._work.pop(index, None)
        self._put_back(self.outputs, index)

    def _restore_lost(self, index: Index) -> None:
        """Channels of which nothing is known stay as they were while the series is the same."""
        item, beside = self._items[index], self._items[index].glimpse()
        key = self._key(item), self._settings, beside.shape
        earlier = self.earlier.get("frames", index, key)
        is_kept = earlier is not None and is_same_image(beside, earlier[1])
        if (values := earlier[0] if is_kept else item.from_frames()) is None:
            self.tracker.note(_NOTHING_KNOWN)
            return
        item.output[item.lost], self.layout.items(self.filled)[index][item.lost] = values, True
        self.warm.put("frames", index, key, (values, beside), values.nbytes)
        self._record(index, tuple(map(slice, item.missing.shape)), "time", reused=is_kept)

    def _fill(self, index: Index, hole: Hole) -> Steps[None]:
        item, monitor = self._items[index], Monitor(self.tracker, self._stage)
        yield monitor.report()
        values, method = yield from item.solve(hole, monitor)
        item.write(hole.pixels, values, item.output)
        self.tracker.skip(max(_SOLVES.get(hole.method, 1) - monitor.solves, 0))
        self._record(index, hole.pixels.box(), method)
        if index in self._work and (monitor.outcome is None or monitor.outcome.converged):
            box = hole.pixels.box(_WATCHED if hole.method in ADAPTIVE else max(hole.margin, 2))
            names = self._work[index].outline.names_of(hole.pixels)
            how = method, monitor.outcome, self._settings
            fill = Fill(hole.pixels, names, values, *how, box, self._read(index, box))
            earlier = self.warm.get("fills", index, self._key(item)) or ()
            self.warm.put("fills", index, self._key(item), (*earlier, fill))

    @property
    def _stage(self) -> str:
        return f"Filling hole {min(len(self.holes) + 1, self._hole_count)} of {self._hole_count}"

    def _record(self, index: Index, box: Box, method: str, *, reused: bool = False) -> None:
        bounds = tuple((cut.start or 0, cut.stop) for cut in box)
        self.holes.append(FilledHole(index, bounds, method, reused))

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        if is_current and index in self._items:
            self._items[index].draw_iterate(self.layout.items(outputs["image"])[index])
        self._put_back(outputs, index)

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> InpaintResult:
        summary |= {"holes": tuple(sorted(self.holes)), "convex": self.is_convex}
        return InpaintResult(image=outputs["image"], filled=self.filled, **summary)

    def _require_fit(self, method: str) -> None:
        shape = self.layout.item_shape
        self.tracker.solver.require_fit(
            lambda: miniature(method, self.plan, shape, has_holes=self._has_holes())
        )

    def _has_holes(self) -> bool:
        return not self.plan.weight or bool(self.unknown.any())

    def _read(self, index: Index, box: Box) -> Array:
        return _read(self.layout.items(self.image), self.unknown, None, index, box)

    def _item(self, index: Index, unknown: Array) -> Item:
        plan, layout, items, frames = self.plan, self.layout, self.layout.items, None
        if plan.follows_time and plan.time_axis is not None:
            place = layout.batch_axes.index(plan.time_axis)
            kinds = None if self._survey is None else self._survey.kinds
            arrays = items(self.image), self.unknown, None if kinds is None else items(kinds)

            def read(frame: int, box: Box) -> Array:
                return _read(*arrays, (*index[:place], frame, *index[place + 1 :]), box)

            frames = Frames(read, index[place], layout.shape[plan.time_axis], layout.spacing)
        return Item(
            items(self.image)[index],
            items(self.outputs["image"])[index],
            unknown,
            None if self.source is None else self.source[index].all(axis=0),
            None if self.start is None else items(self.start)[index],
            frames,
            plan,
            self.dtype,
        )


def _read(items: Array, unknown: Array, kinds: Array | None, index: Index, box: Box) -> Array:
    """A crop of one item, with NaN where it is unknown or a bad pixel."""
    crop, is_unknown = items[index][:, *box], unknown[index][:, *box]
    if kinds is not None:
        is_unknown = is_unknown | (kinds[index][:, *box] & (DEFECTS | FOREIGN) != 0)
    return np.where(is_unknown, np.nan, crop.astype(result_dtype(crop)))

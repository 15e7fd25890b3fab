"""Selecting a hole in the Inpaint panel, and the user's choices for it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import EmptyWidget
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Window
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.layers.marks import solve_edit
from napari_variational.widgets.layers.outputs import Output, highlight_style
from napari_variational.widgets.layers.region import CHANNEL, Region
from napari_variational.widgets.layers.world import from_viewer, to_viewer
from napari_variational.widgets.objects.mouse import Gesture, Tool, ToolRow
from napari_variational.widgets.panels.inpaint_masks import Brush

SELECTED = "selected hole"
_AS_OTHERS = "as the others"
_FIRST_REACH = 64  # pixels from a click, within which its hole is looked for first


class Holes:
    """Rows of ``panel``. A choice is tied to a pixel of the layer, so undo and redo keep it.

    Attributes
    ----------
    selected : tuple or None
        A pixel of the selected hole, in the indices of the source layer.
    """

    def __init__(self, panel: JobPanel, brush: Brush, applies: Callable[[], bool]) -> None:
        self.panel, self._brush = panel, brush
        self._choices: list[tuple[tuple[int | None, ...], dict[str, Any]]] = []  # None: any slice
        self.selected: tuple[int, ...] | None = None
        tools = [
            Tool("Select", "Click a hole, to choose another fill for it.", self._select),
            Tool("Copy", "Click the place to copy into the selected hole.", self._copy),
        ]
        self.tools = ToolRow(panel, "One hole", tools, brush.layer, panel.status.say)
        self.tools.add_button("Another", "Try another fill for the selected hole.", self._another)
        self.tools.add_button("Brush", "Go on painting.", self._paint)
        panel.form.add(self.tools, when=applies)
        methods = JOBS["inpaint"].arguments["method"].choices
        offered = [(_AS_OTHERS, ""), *((words, name) for name, words in methods.items())]
        self.method = choice("", "Fill it with", "The method for the selected hole.", offered)
        panel.form.add(self.method, when=lambda: applies() and self.selected is not None)
        self.method.native.activated.connect(self._on_method)
        panel.form.add(_Stored(self), when=lambda: False, labelled=False)
        panel.source.changed.connect(self._forget)

    def rows(self, region: Region) -> list[dict[str, Any]]:
        """The argument ``choices`` for a region."""
        rows = []
        for place, row in self._choices:
            if (at := _within(region, place)) is None:
                continue
            axes = region.spatial_axes if None in place else _pixel_axes(region)
            if "shift" in row:
                row = {"shift": [row["shift"][axis] for axis in region.spatial_axes]}
            rows.append({"at": [at[axis] for axis in axes], **row})
        return rows

    def take(self, rows: list[dict[str, Any]], region: Region) -> None:
        """The inverse of `rows`."""
        self._choices, ndim = [], len(region.shape)
        for row in rows:
            row, all_axes = {"at": (), **row}, _pixel_axes(region)
            axes = all_axes if len(row["at"]) == len(all_axes) else region.spatial_axes
            at = dict.fromkeys(set(range(ndim)) - set(all_axes), 0)
            for axis, n in zip(axes, row.pop("at"), strict=True):
                at[axis] = n + region.bounds[axis][0]
            if "shift" in row:
                steps = dict(zip(region.spatial_axes, row["shift"], strict=True))
                row["shift"] = [steps.get(axis, 0) for axis in range(ndim)]
            self._choices.append((tuple(at.get(axis) for axis in range(ndim)), row))

    def _forget(self) -> None:
        self._choices, self.selected = [], None

    def _pixel(self, gesture: Gesture) -> tuple[int, ...]:
        viewer, mask = self.panel.viewer, self.panel.viewer.layers.selection.active
        if gesture.direction is not None:
            raise InputError("Click on a slice, in the 2D view.")
        world = np.array(viewer.dims.point, float)
        world[-mask.ndim :] = (to_viewer(viewer, mask) @ [*gesture.path[0], 1])[:-1]
        return tuple(
            np.rint(from_viewer(viewer, self.panel.source.layer, world)).astype(int).tolist()
        )

    def _hole(self) -> tuple[Region, Window, Array]:
        request, result = self.panel.request, self.panel.result
        found = None
        if request is not None and result is not None and self.selected is not None:
            found = hole_at(result.filled, request.region, self.selected)
        if request is not None and request.region.level:
            raise InputError("Zoom in to the full resolution, to choose for a single hole.")
        if request is None or found is None:
            raise InputError("No hole is selected. Press Select, and click a filled hole.")
        return request.region, *found

    def _own_choices(self) -> list[Any]:
        """Those that lie in the selected hole."""
        region, window, hole = self._hole()

        starts = [cut.start + start for cut, (start, _) in zip(window, region.bounds, strict=True)]
        is_free = [role == CHANNEL for role in region.roles]

        def is_inside(place: tuple[int | None, ...]) -> bool:
            steps = zip(place, starts, is_free, strict=True)
            index = [0 if n is None or free else n - start for n, start, free in steps]
            is_in_box = all(0 <= n < m for n, m in zip(index, hole.shape, strict=True))
            return is_in_box and bool(hole[*index])

        return [entry for entry in self._choices if is_inside(entry[0])]

    def _select(self, gesture: Gesture) -> str:
        self.selected = self._pixel(gesture)
        try:
            own = self._own_choices()
        except InputError as error:
            self.selected, words = None, str(error)
        else:
            self.method.value = own[-1][1].get("method", "") if own else ""
            words = "Try Another, choose its method, or press Copy and click where to copy from."
        self.panel.form.refresh()
        self.panel.redraw()
        return words

    def _set(self, row: dict[str, Any]) -> None:
        """A hole that was painted on every slice gets the choice on every slice."""
        own, (region, *_) = self._own_choices(), self._hole()
        assert self.selected is not None
        self._choices = [entry for entry in self._choices if entry not in own]
        is_shared = self._brush.marks_everywhere(self.selected)
        place = tuple(
            None if is_shared and axis in region.axis_options["batch_axes"] else n
            for axis, n in enumerate(self.selected)
        )
        self._choices += [(place, row)] if row else []
        self.method.value = row.get("method", "")
        solve_edit(self.panel)

    def _another(self) -> None:
        attempts = [row.get("attempt", 0) for _, row in self._own_choices()]
        self._set({"attempt": max(attempts, default=0) + 1})

    def _on_method(self) -> None:
        method = self.method.value
        self.tools.attempt(lambda: self._set({"method": method} if method else {}))

    def _copy(self, gesture: Gesture) -> str:
        region, window, hole = self._hole()
        starts = [cut.start + start for cut, (start, _) in zip(window, region.bounds, strict=True)]
        middle = np.argwhere(hole).mean(axis=0) + starts
        assert self.selected is not None
        middle[:-2] = self.selected[:-2]  # the slice in view, of a hole that spans several
        self._set({"shift": np.rint(self._pixel(gesture) - middle).astype(int).tolist()})
        return ""

    def _paint(self) -> None:
        self.tools.release()
        self.selected = None
        self.panel.results.remove(SELECTED)
        self.panel.form.refresh()
        self._brush.take()


class _Stored(EmptyWidget):
    """A hidden control, through which a recipe that is loaded sets the choices."""

    def __init__(self, holes: Holes) -> None:
        self._holes = holes
        super().__init__(name="choices")

    @property
    def value(self) -> list[dict[str, Any]]:
        return self._holes.rows(self._holes.panel.region())

    @value.setter
    def value(self, rows: Any) -> None:
        self._holes.take(list(rows or ()), self._holes.panel.region())


def _pixel_axes(region: Region) -> list[int]:
    return [axis for axis, role in enumerate(region.roles) if role != CHANNEL]


def _within(region: Region, place: tuple[int | None, ...]) -> list[int] | None:
    """A pixel of the layer in the region's indices. None outside it, or at a coarser level."""
    pairs = zip(place, region.bounds, strict=True)
    at = [0 if n is None else n - start for n, (start, _) in pairs]
    is_inside = all(0 <= n < length for n, length in zip(at, region.shape, strict=True))
    return at if is_inside and not region.level else None


def hole_at(filled: Array, region: Region, place: tuple[int, ...]) -> tuple[Window, Array] | None:
    """The hole that holds a pixel of the layer, as a window of the region and a mask in it."""
    if filled.shape[: len(region.shape)] != region.shape or (at := _within(region, place)) is None:
        return None
    reach, space = _FIRST_REACH, region.spatial_axes
    while True:
        window = tuple(
            slice(max(n - reach * (axis in space), 0), min(n + 1 + reach * (axis in space), length))
            for axis, (n, length) in enumerate(zip(at, region.shape, strict=True))
        )
        crop = filled[window].any(axis=-1) if region.has_colours else filled[window]
        labels, _ = ndimage.label(crop, np.ones((3,) * crop.ndim))
        if not (label := labels[*(n - cut.start for n, cut in zip(at, window, strict=True))]):
            return None
        hole = labels == label
        spans = zip(ndimage.find_objects(hole * 1)[0], window, at, strict=True)
        if all(
            n - reach < cut.start + own.start and cut.start + own.stop <= n + reach
            for own, cut, n in spans
        ):
            return window, hole
        reach *= 4


def outline_of(filled: Array, region: Region, place: tuple[int, ...]) -> list[Output]:
    """A line round the selected hole, which leaves its fill in view."""
    if (found := hole_at(filled, region, place)) is None:
        return []
    window, hole = found
    plane = [3 if axis in region.spatial_axes[-2:] else 1 for axis in range(hole.ndim)]
    grown = ndimage.maximum_filter(hole, plane)
    line = (ndimage.maximum_filter(grown, plane) & ~grown).astype(np.uint8)
    moved = {"translate": region.translate_of(window)}
    return [Output(SELECTED, line, style=highlight_style("yellow", (0, 1)), updates=moved)]

"""The tools that delete, merge, split and add objects."""

from collections.abc import Callable, Sequence
from statistics import mode
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.segmentation import corrections
from napari_variational.segmentation.corrections import Pixels
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.objects.live import LiveTable, history_lengths
from napari_variational.widgets.objects.mouse import Gesture, Tool, ToolRow

_MISSED = "There is no object there."


def rows_under(live: LiveTable, gesture: Gesture) -> list[int]:
    """The object at each place of the path that has one."""
    live.flush()
    hits = gesture.without(live.channel_axis).hits(live.found.labels)
    places = {int(live.found.labels[pixel]): pixel for pixel in hits}
    rows = {number: live.found.row_at(pixel) for number, pixel in places.items()}
    found = [rows[int(live.found.labels[pixel])] for pixel in hits]
    if not found or None in found:
        raise InputError(_MISSED)
    return [row for row in found if row is not None]


def continued(labels: Array, outline: Pixels, depth_axes: Sequence[int]) -> int:
    """The number of the object that lies on most of this outline in the next slice, or 0."""
    for axis in depth_axes:
        for step in (-1, 1):
            if 0 <= outline[axis][0] + step < labels.shape[axis]:
                beside = labels[*outline[:axis], outline[axis] + step, *outline[axis + 1 :]]
                if number := mode(beside.tolist()):
                    return int(number)
    return 0


class EditingTools(ToolRow):
    """Tools with Undo. ``table`` gives the table of the layer to correct, or raises InputError.

    ``undo_earlier`` takes back a correction that is no longer in the layer's history.
    """

    def __init__(
        self,
        panel: DockPanel,
        tools: Sequence[Tool],
        table: Callable[[], LiveTable],
        say: Callable[..., None],
        undo_earlier: Callable[[], bool] = lambda: False,
    ) -> None:
        super().__init__(panel, "Correct", tools, lambda: table().layer, say)
        self._table, self._undo_earlier = table, undo_earlier
        self.add_button("Undo", "Take back the last correction (Ctrl+Z).", self._undo)
        self.keys["Control-Z"] = lambda _: self.attempt(self._undo)

    def _undo(self) -> str:
        live = self._table()
        live.flush()
        if history_lengths(live.layer)[0]:
            live.layer.undo()
            live.flush()
        elif not self._undo_earlier():
            raise InputError("There is nothing to undo.")
        return "Undone."


class CorrectionTools(EditingTools):
    def __init__(self, panel: DockPanel, *others: Any) -> None:
        """The other arguments are those of `EditingTools`."""
        tools = (
            Tool("Delete", "Click an object to delete it.", self._delete),
            Tool("Merge", "Drag across objects to make them one.", self._merge, drags=True),
            Tool("Split", "Draw a line across an object to cut it.", self._split, drags=True),
            Tool("Add", "Click a missed object, or draw round it.", self._add, drags=True),
        )
        super().__init__(panel, tools, *others)

    def _delete(self, gesture: Gesture) -> str:
        live = self._table()
        row = rows_under(live, gesture)[0]
        number = live.found.numbers[row]
        live.write(live.found.pixels(row), 0)
        return f"Deleted object {number}."

    def _merge(self, gesture: Gesture) -> str:
        live = self._table()
        if len(rows := list(dict.fromkeys(rows_under(live, gesture)))) < 2:
            raise InputError("Hold the button down, and drag from one object into another.")
        number = int(live.found.numbers[rows[0]])
        live.write(corrections.merged(live.found, rows), number)
        return f"Merged {len(rows)} objects into number {number}."

    def _split(self, gesture: Gesture) -> str:
        live = self._table()
        rows, gesture = rows_under(live, gesture), gesture.without(live.channel_axis)
        if len(gesture.path) < 2:
            raise InputError("Hold the button down, and draw a line across the object.")
        row, onto = rows[len(rows) // 2], gesture.screen()  # its ends may reach into neighbours
        old, new = live.found.numbers[row], _next_number(live)
        live.write(corrections.cut_off(live.found, row, onto, gesture.path @ onto.T), new)
        return f"Split object {old} into {old} and {new}."

    def _add(self, gesture: Gesture) -> str:
        live = self._table()
        live.flush()
        found, gesture, number = live.found, gesture.without(live.channel_axis), _next_number(live)
        if len(gesture.path) > 1:
            outline = gesture.enclosed()
            depth = set(found.grid.spatial_axes) - set(gesture.displayed)
            number = continued(found.labels, outline, sorted(depth)) or number
            live.write(outline, number)
            return f"Drew object {number}."
        (ray,) = gesture.rays()
        if not len(ray[0]):
            raise InputError("That lies outside the labels.")
        place = int(np.argmax(np.nan_to_num(sum(1.0 * c[ray] for c in found.channels.values()))))
        if taken := found.labels[pixel := tuple(int(at[place]) for at in ray)]:
            raise InputError(f"That is object {taken} already. Delete it first.")
        pixels, is_seen = corrections.grown(found, pixel)
        live.write(pixels, number)
        if is_seen:
            return f"Added object {number}."
        return (
            f"Added object {number} as a round one, as no outline shows. Undo and draw to shape it."
        )


def _next_number(live: LiveTable) -> int:
    return int(live.found.numbers.max(initial=0)) + 1

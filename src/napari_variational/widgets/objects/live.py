"""The measurements of a Labels layer, kept up to date with every edit of it."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from napari.layers import Labels, Layer
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_variational._errors import InputError
from napari_variational._types import Array, Window
from napari_variational.batch.plate import count_words
from napari_variational.segmentation.corrections import Pixels
from napari_variational.segmentation.measurements import Measurements
from napari_variational.widgets.base.lifetime import Listeners
from napari_variational.widgets.layers.world import from_viewer

Kind = Literal["done", "undone", "redone"]


class Edit(NamedTuple):
    """One step of a layer's history. Its pixels and its box lack any axis of channels."""

    kind: Kind
    pixels: Pixels
    box: Window
    numbers: set[int]  # those that the pixels had, and have


def without(values: Sequence[Any], axis: int | None) -> tuple[Any, ...]:
    return tuple(value for place, value in enumerate(values) if place != axis)


def first_channel(data: Any, axis: int | None) -> Any:
    return data if axis is None else data[(slice(None),) * axis + (0,)]


def on_all_channels(pixels: Pixels, shape: Sequence[int], axis: int | None) -> Pixels:
    if axis is None:
        return pixels
    repeated = [np.tile(at, shape[axis]) for at in pixels]
    return (*repeated[:axis], np.arange(shape[axis]).repeat(len(pixels[0])), *repeated[axis:])


def write(layer: Labels, changes: Sequence[tuple[Pixels, int]], channel_axis: int | None) -> None:
    """Give these pixels these numbers, as one step that napari can undo."""
    if max(number for _, number in changes) > np.iinfo(layer.data.dtype).max:
        raise InputError(
            f"'{layer.name}' has no number left in {layer.data.dtype}. Give it a larger type with "
            "'Convert data type' in the menu of the layer list."
        )
    with layer.block_history():  # or napari would report it before it is made
        for pixels, number in changes:
            index = on_all_channels(pixels, layer.data.shape, channel_axis)
            layer.data_setitem(index, number, False)
    layer.refresh(extent=False, thumbnail=False)


class LiveTable:
    """``found`` reads the layer's pixels in place; along ``channel_axis`` they repeat.

    It holds no Qt object, so it may stay with its layer after a panel has gone. One that
    ``stays`` also measures new data of the same shape; any other stops then.
    """

    changed = Signal(object)  # an `Edit`, or None if all pixels were replaced

    def __init__(
        self, layer: Labels, found: Measurements, channel_axis: int | None, *, stays: bool = False
    ) -> None:
        self.layer, self.found, self.channel_axis, self._stays = layer, found, channel_axis, stays
        self._pending: list[tuple[Kind, Any]] = []
        self.is_stopped = False
        self._listeners, self._lengths = Listeners(), history_lengths(layer)
        events = layer.events
        # napari would hold a method weakly.
        self._listeners.add(events.paint, partial(self._on_paint))
        self._listeners.add(events.set_data, partial(self._on_redraw))
        self._listeners.add(events.data, partial(self._on_data))

    def stop(self) -> None:
        self.is_stopped = True
        self._listeners.clear()
        self._pending.clear()

    def write(self, pixels: Pixels, number: int) -> None:
        self.write_all([(pixels, number)])

    def write_all(self, changes: Sequence[tuple[Pixels, int]]) -> None:
        write(self.layer, changes, self.channel_axis)
        self.flush()

    def flush(self) -> None:
        """Take in the edits so far."""
        self._on_redraw()  # a hidden layer is not redrawn
        steps, self._pending = self._pending, []
        edits = [self._edit(kind, atoms) for kind, atoms in steps if atoms]
        for edit in edits:
            self.found.update(edit.numbers, edit.box)
        for edit in edits:
            self.changed.emit(edit)

    def _edit(self, kind: Kind, atoms: Iterable[Any]) -> Edit:
        changes = [_changes(atom) for atom in atoms]
        whole = tuple(map(np.concatenate, zip(*(pixels for pixels, _ in changes), strict=True)))
        pixels, data, axis = without(whole, self.channel_axis), self.layer.data, self.channel_axis
        if axis is not None:  # napari's tools paint on the channel in view
            data[on_all_channels(pixels, data.shape, axis)] = np.tile(data[whole], data.shape[axis])
        box = tuple(slice(int(at.min()), int(at.max()) + 1) for at in pixels)
        return Edit(kind, pixels, box, set().union(*(numbers for _, numbers in changes)) - {0})

    def _note(self, kind: Kind, atoms: Any) -> None:
        self._pending.append((kind, list(atoms)))
        self._lengths = history_lengths(self.layer)
        QTimer.singleShot(0, partial(self.flush))  # napari reports an edit before it makes it

    def _on_paint(self, event: Any) -> None:
        self._note("done", event.value)

    def _on_redraw(self, _: object = None) -> None:
        """Undo and redo have no event, and only redraw the layer."""
        (done, undone), now = self._lengths, history_lengths(self.layer)
        if sum(now) == done + undone and not self.is_stopped:
            for step in range(undone, now[1]):
                self._note("undone", self.layer._redo_history[step])
            for step in range(done, now[0]):
                self._note("redone", self.layer._undo_history[step])
        self._lengths = now

    def _on_data(self, _: object = None) -> None:
        self._pending.clear()
        old, data = self.found, self.layer.data
        is_array = isinstance(data, np.ndarray) and self._stays
        if is_array and without(data.shape, self.channel_axis) == old.labels.shape:
            self.found = Measurements(
                first_channel(data, self.channel_axis), old.grid, old.channels
            )
        else:
            self.stop()
        self.changed.emit(None)


def history_lengths(layer: Labels) -> tuple[int, int]:
    """How many steps can be undone, and redone."""
    return len(getattr(layer, "_undo_history", ())), len(getattr(layer, "_redo_history", ()))


def forget_history(layer: Labels) -> None:
    """napari keeps it when the pixels are replaced, and would undo old edits on the new ones."""
    if any(history_lengths(layer)):
        mode, layer.editable = layer.mode, False
        layer.editable, layer.mode = True, mode


def _changes(atom: Any) -> tuple[Pixels, set[int]]:
    """napari records a box with a mask, or indices; then the old values, and the new."""
    *place, old, new = atom
    numbers = {*np.unique(old).tolist(), *np.unique(new).tolist()}
    if len(place) == 1:
        return tuple(map(np.ravel, place[0])), numbers
    box, mask = place
    index = np.nonzero(np.ones(old.shape, bool) if mask is None else mask)
    return tuple(at + (cut.start or 0) for at, cut in zip(index, box, strict=True)), numbers


def frame_in_view(
    viewer: Viewer, found: Measurements, axes: Sequence[tuple[Layer, int]]
) -> tuple[int, ...] | None:
    """Its index along the batch axes. ``axes`` says which axis of which layer each of them is."""
    owners = [axes[place] for place in found.grid.batch_axes]
    if any(layer.ndim > viewer.dims.ndim for layer, _ in owners):  # it is being removed
        return None
    index = tuple(round(from_viewer(viewer, layer, viewer.dims.point)[a]) for layer, a in owners)
    return index if all(0 <= at < n for at, n in zip(index, found.frames, strict=True)) else None


def counts_in_words(counts: Array, frame: tuple[int, ...] | None, more: str = "") -> str:
    """For a series, the count of the frame in view and the range of all."""
    if counts.size == 1 or frame is None:
        return count_words(counts.ravel().tolist()) + more
    low, high = counts.min(), counts.max()
    spread = f"{low} to {high}" if low < high else "the same"
    return f"{count_words([int(counts[frame])])}{more} in this frame; {spread} in all {counts.size}"

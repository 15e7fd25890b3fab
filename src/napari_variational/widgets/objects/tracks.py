"""The tracks of a Labels layer, which follow its edits and its undo history."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels, Tracks
from napari.viewer import Viewer

from napari_variational._atomic import atomic_path
from napari_variational._csv import write_csv
from napari_variational._types import Array
from napari_variational.segmentation.measurements import Measurements, Table
from napari_variational.tracking import lineage
from napari_variational.tracking.tables import by_track, with_tracks
from napari_variational.widgets.base.lifetime import Listeners
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.objects.live import Edit, LiveTable, forget_history
from napari_variational.widgets.objects.subject import Subject, inner_pixel
from napari_variational.widgets.recipes.made import PARENTS_KEY

_ALL = slice(None)
# napari goes on slicing in the old units until the scale is set.
_PLACEMENT = ("units", "scale", "translate", "rotate", "affine", "axis_labels")
_known: "weakref.WeakValueDictionary[object, LiveTracks]" = weakref.WeakValueDictionary()


def parents_of(layer: Labels | None) -> dict[int, int] | None:
    """The mother of each daughter. None if the numbers of these labels are not tracks."""
    if layer is None or PARENTS_KEY not in layer.metadata:
        return None
    if (tracks := LiveTracks.of(layer)) is not None:
        tracks.live.flush()
    return dict(layer.metadata[PARENTS_KEY])


def track_table(
    table: Table, subject: Subject, parents: Mapping[int, int], *, each_track: bool = False
) -> Table:
    """The objects with their tracks and speeds, or a row for each track."""
    table = {name: column for name, column in table.items() if name != "t"}  # it gets "time"
    table = with_tracks(table, parents, subject.interval[0])
    return by_track(table) if each_track else table


def save_table(path: Path, table: Mapping[str, Any]) -> str:
    """Gives what to say."""
    with atomic_path(path) as temporary:
        write_csv(temporary, table)
    return f"Saved {len(table['unit'])} rows to {path.name}."


class Doubt(NamedTuple):
    """A doubtful link. Numbers change with edits, so it is known by a pixel of each object."""

    earlier: tuple[int, ...]
    later: tuple[int, ...]
    probability: float


class LiveTracks:
    """It stays with its layer, whatever panels are open, and keeps its Tracks layer up to date.

    An edit of the links is one step in the layer's own history, so napari's undo takes it back.
    """

    def __init__(
        self, subject: Subject, roles: Sequence[str], found: Measurements, doubtful: Table | None
    ) -> None:
        """``found`` has no shapes, so nothing in it depends on the voxel size."""
        self.layer = layer = subject.layer
        self._roles = list(roles)
        self.paths: Tracks | None = None
        self.live = LiveTable(layer, found, subject.channel_axis, stays=True)
        self.doubts = None if doubtful is None else self._doubts(doubtful)
        self._time = subject.axes[found.grid.batch_axes[0]][1]  # among the layer's axes
        self._parents: dict[int, int] = dict(layer.metadata[PARENTS_KEY])
        self._done, self._undone = list[dict[int, int]](), list[dict[int, int]]()
        self._planned: dict[int, int] | None = None
        self._listeners = Listeners()
        for names, action in (
            (_PLACEMENT, self._place),
            (("colormap", "selected_label", "show_selected_label"), self._colour),
            (("visible",), self._follow_hiding),
        ):
            for name in names:
                self._listeners.add(layer.events[name], partial(action))  # napari holds it for good
        self.live.changed.connect(self._on_edit)
        _known[layer.unique_id] = self
        self._publish()

    @staticmethod
    def of(layer: Labels) -> "LiveTracks | None":
        return _known.get(layer.unique_id)

    @property
    def edits(self) -> int:
        self.live.flush()
        return len(self._done)

    @property
    def frames(self) -> Array:
        """Of the rows of the measurements."""
        return (
            self.live.found.centre(_ALL)[:, self.live.found.grid.batch_axes[0]].round().astype(int)
        )

    def subject(self) -> Subject:
        """The layer as it is calibrated now, which the measurements follow."""
        subject = Subject.of(self.layer, self._roles, [])
        self.live.found.grid = subject.grid
        return subject

    def stop(self) -> None:
        self.live.stop()
        self._listeners.clear()
        _known.pop(self.layer.unique_id, None)

    def relink(self, plan: Callable[..., tuple[Array, dict[int, int]]], *rows: int) -> Array:
        """Carry out a function of `lineage`. Gives the new numbers of ``rows``."""
        found = self.live.found
        numbers, parents = plan(found.numbers, self.frames, self._parents, *rows)
        changed = np.flatnonzero(numbers != found.numbers).tolist()
        changes = [(found.pixels(row), int(numbers[row])) for row in changed]
        if not changes:  # napari records no step in which no pixel is written
            pixel = tuple(at[:1] for at in found.pixels(rows[0]))
            changes = [(pixel, 0), (pixel, int(numbers[rows[0]]))]
        self._planned = parents
        try:
            self.live.write_all(changes)
        finally:
            self._planned = None
        return numbers[list(rows)]

    def holds(self, doubt: Doubt) -> bool:
        """Whether its objects are still linked."""
        earlier, later = (int(self.live.found.labels[pixel]) for pixel in doubt[:2])
        return earlier > 0 and earlier in (later, self._parents.get(later))

    def show_paths(self, viewer: Viewer, paths: Tracks | None = None) -> bool:
        """Add the Tracks layer, or take over ``paths``. False if napari cannot draw these axes."""
        layer, layers, count = self.layer, viewer.layers, self.layer.ndim - self._time
        if count not in (3, 4) or not len(self.live.found):  # its first axis is always time
            return False
        is_new = paths is None or paths not in layers or paths.ndim != count
        style = {"name": f"{layer.name} paths", "blending": "translucent_no_depth"}
        self.paths = Tracks(self._vertices(), **style) if is_new else paths
        self._place()
        if is_new:
            selected, point = set(layers.selection), viewer.dims.point
            layers.insert(layers.index(layer) + 1, self.paths)
            layers.selection, viewer.dims.point = selected, point
        self._draw()
        self._follow_hiding()
        return True

    def _doubts(self, links: Table) -> list[Doubt]:
        found = self.live.found
        keys = zip(found.numbers.tolist(), self.frames.tolist(), strict=True)
        rows = {key: row for row, key in enumerate(keys)}
        names = ("source_track", "source_frame", "track", "frame", "probability")
        return [
            Doubt(inner_pixel(found, rows[a, s]), inner_pixel(found, rows[b, t]), chance)
            for a, s, b, t, chance in zip(*(links[name].tolist() for name in names), strict=True)
        ]

    def _on_edit(self, edit: Edit | None) -> None:
        if edit is None:
            forget_history(self.layer)
        elif edit.kind == "done":
            self._done.append(self._parents)
            self._undone.clear()
            parents = self._parents if self._planned is None else self._planned
            self._parents = lineage.valid_parents(self.live.found.numbers, self.frames, parents)
        else:
            source, target = (self._done, self._undone)[:: 1 if edit.kind == "undone" else -1]
            target.append(self._parents)
            self._parents = source.pop() if source else self._parents
        if self.live.is_stopped:  # the layer has another shape now
            stacking.hide([self.paths] if self.paths else [])
            self.stop()
        else:
            self._publish()
            self._draw()

    def _publish(self) -> None:
        """For files, and for the panels."""
        layer = self.layer
        layer.metadata[PARENTS_KEY] = [[int(d), int(m)] for d, m in sorted(self._parents.items())]
        layer.events.metadata()

    def _vertices(self) -> Array:
        centres, channel = self.live.found.centre(_ALL), self.live.channel_axis
        if channel is not None:
            centres = np.insert(centres, channel, 0, axis=1)
        return np.column_stack([self.live.found.numbers, centres[:, self._time :]])

    def _draw(self) -> None:
        found = self.live.found
        if self.paths is None:
            return
        if not len(found):  # napari's layer cannot be empty
            stacking.hide([self.paths])
            return
        parents = lineage.valid_parents(found.numbers, self.frames, self._parents)
        self.paths.data = self._vertices()
        self.paths.graph = lineage.napari_graph(parents)
        self._colour()
        self._follow_hiding()

    def _place(self, _: object = None) -> None:
        if self.paths is None:
            return
        own = slice(self._time, None)
        for name in _PLACEMENT:
            value = (
                self.layer.affine.affine_matrix if name == "affine" else getattr(self.layer, name)
            )
            setattr(self.paths, name, value[own, own] if np.ndim(value) == 2 else value[own])

    def _colour(self, _: object = None) -> None:
        """Those of the labels, at full brightness so that they show on them."""
        if self.paths is not None and self.paths.color_by == "track_id":
            colours = np.array(self.layer.colormap.map(self.paths.data[:, 0].astype(int)))
            colours[:, :3] /= colours[:, :3].max(axis=1, keepdims=True).clip(1e-6)
            self.paths.track_colors = colours

    def _follow_hiding(self, _: object = None) -> None:
        """That by a panel. A user may well hide the labels to see the paths alone."""
        if self.paths is None:
            return
        if stacking.was_hidden(self.layer):
            stacking.hide([self.paths])
        elif stacking.was_hidden(self.paths):
            stacking.reveal([self.paths])

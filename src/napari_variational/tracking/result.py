"""What `track` returns: the labels, their lineage, tables, corrections and files."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_variational._atomic import atomic_path
from napari_variational._csv import write_csv
from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.core.results import Result
from napari_variational.segmentation.measurements import SIZES
from napari_variational.tracking import lineage, tables
from napari_variational.tracking.ctc import renumbered, write_ctc

DOUBTFUL = 0.9  # the probability below which a link is worth a look


class Rows(NamedTuple):
    """An entry for each object, in the order of the frames. Sizes and centres are in pixels."""

    frame: Array
    track: Array
    size: Array
    centre: Array
    probability: Array  # of the link that leads to it

    @classmethod
    def none(cls, ndim: int) -> "Rows":
        return cls(
            np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros((0, ndim)), np.zeros(0)
        )

    def painted(self, labels: Any, numbers: Array) -> Any:
        """Frames in which the objects have these ``numbers``, with their tracks instead."""
        dtype = np.promote_types(np.min_scalar_type(self.track.max()), np.uint16)
        bounds = np.searchsorted(self.frame, np.arange(len(labels) + 1))

        def paint(block: Array, first: int = 0) -> Array:
            out = np.empty(block.shape, dtype)
            for index, frame in enumerate(block, first):
                checkpoint()
                own = slice(bounds[index], bounds[index + 1])
                out[index - first] = renumbered(frame, numbers[own], self.track[own], dtype)
            return out

        if isinstance(labels, np.ndarray):
            return paint(labels)
        starts = np.cumsum((0, *labels.chunks[0]))
        return labels.map_blocks(
            lambda block, block_id: paint(block, starts[block_id[0]]), meta=np.empty(0, dtype)
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TrackingResult(Result):
    """The `Result` of `track`. Lengths and times are in the units of its arguments.

    Attributes
    ----------
    labels : array
        The same objects, each with the number of its track. Lazy, if the input was.
    parents : dict
        The mother of each track that began with a division.
    """

    labels: Array
    parents: dict[int, int]
    _rows: Rows
    _time_axis: int

    def __repr__(self) -> str:
        counts = len(np.unique(self._rows.track)), len(set(self.parents.values()))
        return "TrackingResult(tracks={}, divisions={})".format(*counts)

    @property
    def tracks(self) -> Array:
        """The data of napari's Tracks layer: track, frame, and the centre in pixels."""
        rows = self._rows
        order = np.lexsort([rows.frame, rows.track])
        return np.column_stack([rows.track, rows.frame, rows.centre])[order]

    @property
    def graph(self) -> dict[int, list[int]]:
        """``parents``, as that layer takes them."""
        return lineage.napari_graph(self.parents)

    @property
    def links(self) -> dict[str, Array]:
        """A row for each link: where it leads and comes from, its ``kind`` and ``probability``."""
        rows = self._rows
        source = lineage.sources(rows.track, rows.frame, self.parents)
        later = np.flatnonzero(source >= 0)
        columns, earlier = (
            {"track": rows.track, "frame": rows.frame, **self._places()},
            source[later],
        )
        kinds = np.where(rows.frame[later] - rows.frame[earlier] > 1, "gap", "move")
        return {
            **{name: column[later] for name, column in columns.items()},
            **{f"source_{name}": column[earlier] for name, column in columns.items()},
            "kind": np.where(rows.track[later] != rows.track[earlier], "division", kinds),
            "probability": rows.probability[later],
        }

    @property
    def doubtful(self) -> dict[str, Array]:
        """Those of the `links` whose probability is below 0.9, the least likely first."""
        links = self.links
        order = np.argsort(links["probability"], kind="stable")
        order = order[links["probability"][order] < DOUBTFUL]
        return {name: column[order] for name, column in links.items()}

    def _places(self) -> dict[str, Array]:
        places = (self._rows.centre * self.parameters["spacing"]).T
        return dict(zip("zyx"[-len(places) :], places, strict=True))

    def table(self) -> dict[str, Array]:
        """A row for each object in each frame: its track, parent, time, speed, size and position.

        `measure` adds shapes and intensities.
        """
        rows, spacing = self._rows, self.parameters["spacing"]
        columns = {"label": rows.track, "frame": rows.frame}
        columns |= {SIZES[len(spacing)]: rows.size * np.prod(spacing), **self._places()}
        order = np.lexsort([rows.track, rows.frame])
        columns = {name: column[order] for name, column in columns.items()}
        return tables.with_tracks(columns, self.parents, self.parameters["interval"] or 1.0)

    def track_table(self) -> dict[str, Array]:
        """A row for each track: its duration, path length, net displacement and speeds."""
        return tables.by_track(self.table())

    def write_csv(self, path: str | os.PathLike[str], *, by_track: bool = False) -> None:
        """Write `table`, or `track_table`."""
        with atomic_path(path) as temporary:
            write_csv(temporary, self.track_table() if by_track else self.table())

    def write_ctc(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder in the layout of the Cell Tracking Challenge.

        A track may have no gap there, so it goes on under a new number, as its own daughter.
        """
        write_ctc(
            Path(folder), np.moveaxis(self.labels, self._time_axis, 0), self.parents, overwrite
        )

    def cut(self, track: int, frame: int) -> "TrackingResult":
        """A copy without the link that leads to this object. Its track gets a new number there."""
        return self._edited(lineage.cut, (track, frame))

    def join(self, track: int, frame: int, other: int, other_frame: int) -> "TrackingResult":
        """A copy in which the later of two objects continues the earlier."""
        return self._edited(lineage.join, (track, frame), (other, other_frame))

    def make_daughter(
        self, track: int, frame: int, other: int, other_frame: int
    ) -> "TrackingResult":
        """A copy in which the later of two objects begins a daughter of the earlier.

        If the mother's track goes on beside her, it becomes the other daughter.
        """
        return self._edited(lineage.make_daughter, (track, frame), (other, other_frame))

    def _edited(self, edit: Any, *objects: tuple[int, int]) -> "TrackingResult":
        old, chosen = self._rows, []
        for track, frame in objects:
            is_it = old.track == checks.whole_number("track", track)
            if not (is_it := is_it & (old.frame == checks.whole_number("frame", frame))).any():
                raise InputError(f"Track {track} has no object in frame {frame}.")
            chosen.append(int(is_it.argmax()))
        numbers, parents = edit(old.track, old.frame, self.parents, *chosen)
        before = lineage.sources(old.track, old.frame, self.parents)
        is_kept = lineage.sources(numbers, old.frame, parents) == before
        rows = old._replace(track=numbers, probability=np.where(is_kept, old.probability, 1.0))
        labels = rows.painted(np.moveaxis(self.labels, self._time_axis, 0), old.track)
        labels = np.moveaxis(labels, 0, self._time_axis)
        return replace(self, labels=labels, parents=parents, _rows=rows)

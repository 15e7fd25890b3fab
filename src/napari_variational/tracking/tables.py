"""The columns that tracks add to a table of objects, and the table by track."""

from collections.abc import Mapping

import numpy as np

from napari_variational._types import Array
from napari_variational.tracking.lineage import sources, spans, valid_parents

Table = dict[str, Array]


def _positions(table: Mapping[str, Array]) -> Array:
    return np.column_stack([table[name] for name in "zyx" if name in table])


def with_tracks(
    table: Mapping[str, Array],
    parents: Mapping[int, int],
    interval: float = 1.0,
    frame: str = "frame",
) -> Table:
    """With ``track``, ``parent``, ``time`` and ``speed``, for a table whose labels are tracks.

    The speed is that since the track's previous row, and NaN in its first.
    """
    numbers, frames, places = table["label"], table[frame], _positions(table)
    before, mothers = sources(numbers, frames, {}), valid_parents(numbers, frames, parents)
    elapsed = np.where(before >= 0, (frames - frames[before]) * interval, np.nan)
    added = {
        "track": numbers,
        "parent": np.array([mothers.get(number, 0) for number in numbers.tolist()], np.int64),
        "time": frames * float(interval),
        "speed": np.linalg.norm(places - places[before], axis=1) / elapsed,
    }
    return (
        {"label": numbers, frame: frames}
        | added
        | {k: v for k, v in table.items() if k not in added}
    )


def by_track(table: Mapping[str, Array], frame: str = "frame") -> Table:
    """A row for each track of a table from `with_tracks`. A gap counts as a straight step."""
    numbers, frames, places = table["track"], table[frame], _positions(table)
    tracks, first, last = spans(numbers, frames)
    index, before = np.searchsorted(tracks, numbers), sources(numbers, frames, {})
    steps = np.linalg.norm(places - places[before], axis=1) * (before >= 0)
    path, fastest = np.bincount(index, steps).astype(float), np.full(len(tracks), np.nan)
    np.fmax.at(fastest, index, table["speed"])
    duration, mothers = table["time"][last] - table["time"][first], table["parent"][first]
    net, ranked = np.linalg.norm(places[last] - places[first], axis=1), np.sort(mothers)
    return {
        "track": tracks,
        "parent": mothers,
        "daughters": np.searchsorted(ranked, tracks, "right") - np.searchsorted(ranked, tracks),
        "first_frame": frames[first],
        "last_frame": frames[last],
        "objects": np.bincount(index),
        "duration": duration,
        "path_length": path,
        "net_displacement": net,
        "mean_speed": path / np.where(duration > 0, duration, np.nan),
        "max_speed": fastest,
        "straightness": net / np.where(path > 0, path, np.nan),
    }

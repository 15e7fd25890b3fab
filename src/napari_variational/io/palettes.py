"""Colour tables: a way to show numbers, or a palette whose numbers only stand for colours."""

from dataclasses import replace

import numpy as np

from napari_variational._types import Array
from napari_variational.io import metadata
from napari_variational.io.picture import Picture, channel_count

# How far apart neighbours are, as a share of how far random pixels are. For labels it is about 1.
_SIMILAR = 0.75
_SAMPLE = 1024  # pixels across


def with_table(picture: Picture, table: Array) -> Picture:
    table = table[:, np.linspace(0, table.shape[1] - 1, 256).round().astype(int)]
    shown = metadata.from_tables([table] * channel_count(picture))
    return replace(picture, metadata=picture.metadata | shown)


def with_palette(picture: Picture, table: Array) -> Picture | None:
    """The picture with this table; None if its numbers only stand for their colours.

    Fiji saves labels and intensities with the table that shows them, just as it saves a photograph
    with few colours. In that photograph, neighbours that differ have similar colours.
    """
    middle = (
        slice(max(n - _SAMPLE, 0) // 2, (n + _SAMPLE) // 2) if letter in "YX" else n // 2
        for letter, n in zip(picture.axes, picture.shape, strict=True)
    )
    plane = np.atleast_2d(picture.data[tuple(middle)]).astype(np.intp)
    ends = [np.append(plane[1:], plane[:, 1:]), np.append(plane[:-1], plane[:, :-1])]
    near = np.array(ends)[:, ends[0] != ends[1]]
    by_number, by_colour = (_likeness(near, t) for t in (np.arange(len(table.T))[None], table))
    if by_colour < min(_SIMILAR, by_number):
        return None
    is_flat = 2 * near.shape[1] <= ends[0].size
    if not is_flat and by_number >= _SIMILAR:
        return None
    inside = (ends[0] > 0) & (ends[1] > 0)
    is_labels = is_flat and 2 * np.sum(ends[0] != ends[1], where=inside) <= inside.sum()
    what = "labels" if is_labels else "intensities"
    note = f"The file has a palette, but its numbers look like {what}, so they were kept."
    about = picture.metadata | ({"is_labels": True} if is_labels else {})
    table = np.pad(table, ((0, 0), (0, max(256 - table.shape[1], 0))))
    return with_table(replace(picture, notes=(*picture.notes, note), metadata=about), table)


def _likeness(pairs: Array, table: Array) -> float:
    """How far apart the entries of these pairs are, as a share of that of random unlike ones."""
    used, counts = np.unique(pairs, return_counts=True)
    common = np.argsort(counts)[-256:]
    entries, weights = table[:, used[common]].astype(float), counts[common].astype(float)
    chances = np.outer(weights, weights) * (1 - np.eye(len(common)))
    by_chance = np.sum(chances * np.abs(entries[:, :, None] - entries[:, None]).sum(axis=0))
    if not by_chance:
        return 1.0
    apart = np.abs(table[:, pairs[0]].astype(float) - table[:, pairs[1]]).sum(axis=0).mean()
    return float(apart * chances.sum() / by_chance)

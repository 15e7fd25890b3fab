"""Grain: the noise and fine texture that a fill of least error lacks, taken from around the hole.

Small overlapping cells cover the hole. Each takes the fine detail of a known cell whose coarse
picture is like its own, scaled to what such cells have and the fill has not. Nothing coarser is
copied, so the fill keeps its shapes.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.inpainting.holes import whole_patches
from napari_variational.inpainting.window import smooth_guess

_BLURS = (1.0, 2.5)  # standard deviations in pixels, which split the detail into two bands
_MOST_DONORS = 1000
_CHUNK = 256  # cells


@dataclass(frozen=True)
class Constants:
    cell: int = 16  # pixels across
    rivals: int = 24  # the most similar known cells, of which one is drawn
    nearness: float = 0.5  # how much a near cell is preferred
    present: float = 1.2  # the fill's own detail counts this many times; chance then adds none
    most_gain: float = 1.5


CONSTANTS = Constants()


def add_grain(
    picture: Array, donor: Array, own: Array, spacing: tuple[float, ...], seed: int
) -> Array:
    """The pixels ``own`` of ``picture`` ``(channels, *space)``, with the grain of ``donor``.

    ``donor`` has the same shape, with NaN where it is unknown.
    """
    # In a volume, what changes from plane to plane is the specimen.
    plane = sorted(
        range(own.ndim), key=lambda axis: (round(spacing[axis] / min(spacing), 6), -axis)
    )[:2]
    is_unknown = np.isnan(donor)
    sides, corners = _known_cells(np.asarray(~is_unknown.any(axis=0)), plane)
    if not len(corners):
        return picture[:, own]
    rng = np.random.default_rng(seed)
    corners = rng.permutation(corners)[:_MOST_DONORS]
    theirs = _bands(np.where(is_unknown, picture, donor), plane)
    ours = _bands(picture, plane)
    within = np.ravel_multi_index(tuple(np.indices(sides).reshape(own.ndim, -1)), own.shape)
    arches = (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in sides)
    taper = reduce(np.multiply.outer, arches).ravel()
    donors = np.ravel_multi_index(tuple(corners.T), own.shape)[:, None] + within
    details = np.moveaxis(theirs[:-1, :, donors], 2, 0)  # (donors, bands, channels, pixels)
    looks = np.moveaxis(theirs[-1][:, donors[:, ::5]], 1, 0).reshape(len(donors), -1)
    grain, total = np.zeros((len(picture), own.size)), np.zeros(own.size)
    cells = _covering_cells(own, sides)
    for first in range(0, len(cells), _CHUNK):
        places = cells[first : first + _CHUNK]
        pixels = np.ravel_multi_index(tuple(places.T), own.shape)[:, None] + within
        look = np.moveaxis(ours[-1][:, pixels[:, ::5]], 1, 0).reshape(len(pixels), -1)
        distances = cdist(places, corners, "sqeuclidean") / CONSTANTS.cell**2
        costs = cdist(look, looks, "sqeuclidean") * (1 + distances) ** CONSTANTS.nearness
        count = min(CONSTANTS.rivals, len(corners))
        rivals = np.argpartition(costs, count - 1, axis=1)[:, :count]
        shares = (own.ravel()[pixels] * taper).astype(picture.dtype)
        shares /= shares.sum(axis=1, keepdims=True)
        energies = np.einsum("nkbcp,np->nkbc", np.square(details[rivals]), shares)
        present = np.einsum("bcnp,np->nbc", np.square(ours[:-1, :, pixels]), shares)
        lacking = np.maximum(np.median(energies, axis=1) - CONSTANTS.present * present, 0)
        drawn = np.arange(len(pixels)), rng.integers(count, size=len(pixels))
        gains = np.sqrt(lacking / np.maximum(energies[drawn], 1e-30))
        gains = np.minimum(gains, CONSTANTS.most_gain)
        pieces = np.einsum("nbcp,nbc->cnp", details[rivals[drawn]], gains) * taper
        for channel, piece in zip(grain, pieces, strict=True):
            np.add.at(channel, pixels, piece)
        np.add.at(total, pixels, np.broadcast_to(taper**2, pixels.shape))
        checkpoint()
    # Independent pieces add up by their variances.
    fill = picture[:, own]
    grainy = fill + grain[:, own.ravel()] / np.sqrt(total[own.ravel()])
    known = donor.reshape(len(donor), -1)
    low, high = (end(known, axis=1, keepdims=True) for end in (np.nanmin, np.nanmax))
    return np.clip(grainy, np.minimum(low, fill), np.maximum(high, fill))


def with_fill(values: Array, unknown: Array, own: Array, fill: Array) -> Array:
    """A whole picture: ``fill`` in the hole, and a smooth guess in any other."""
    picture = values.copy()
    picture[:, own] = np.where(unknown[:, own], fill, values[:, own])
    return smooth_guess(picture, unknown & ~own)


def _bands(picture: Array, plane: list[int]) -> Array:
    """``(bands + 1, channels, pixels)``: the fine bands, and then what is left."""
    axes = [axis + 1 for axis in plane]
    blurs = [picture, *(ndimage.gaussian_filter(picture, sigma, axes=axes) for sigma in _BLURS)]
    bands = np.array([*(-np.diff(blurs, axis=0)), blurs[-1]])
    return bands.reshape(len(bands), len(picture), -1)


def _known_cells(known: Array, plane: list[int]) -> tuple[Shape, Array]:
    """The sides and corners of wholly known cells, which shrink until there are enough."""
    side = CONSTANTS.cell
    while True:
        sides = tuple(min(side, n) if axis in plane else 1 for axis, n in enumerate(known.shape))
        corners = np.argwhere(whole_patches(known, sides))
        if side == 1 or len(corners) >= CONSTANTS.rivals * side:
            return sides, corners
        side //= 2


def _covering_cells(own: Array, sides: Shape) -> Array:
    """The corners of cells that overlap by half and hold a pixel of the hole."""
    lines = [
        np.unique(np.r_[0 : n - side : max(side // 2, 1), n - side])
        for n, side in zip(own.shape, sides, strict=True)
    ]
    corners = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, own.ndim)
    return corners[ndimage.maximum_filter(own, sides)[*(corners + np.array(sides) // 2).T]]

"""What is left of an image without its brightness and contrast, and how alike two such are."""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_variational._types import Array
from napari_variational.convex.sums import inner, length
from napari_variational.fields.sampling import smooth
from napari_variational.kernels.filters import correlate_axis
from napari_variational.motion.images import DERIVATIVE

_SURROUND = 1.5  # pixels
_FAINT = 0.02  # of the mean squared slope; the floor for an image that is mostly flat
_TILE = {1: 64, 2: 24, 3: 12}
_PERFECT = 0.995  # no correlation counts for more


@cache
def traceless_basis(axes: int) -> Array:
    """An orthonormal basis of the symmetric matrices without trace."""
    unit = np.eye(axes * axes).reshape((axes,) * 4)
    basis = [unit[a, b] + unit[b, a] for a, b in combinations(range(axes), 2)]
    basis += [sum(unit[a, a] - unit[k, k] for a in range(k)) for k in range(1, axes)]
    return np.reshape([part / np.linalg.norm(part) for part in basis], (-1, axes, axes))


def describe(image: Array, trust: Array, sides: Array) -> Array:
    """Of an image ``(channels, *space)``: first its detail, then the directions of its edges.

    The detail has a sign, and tells most between images of one kind. The directions are the
    structure tensor of the normalised gradient field (Haber and Modersitzki, 2006) without its
    trace, and are the same whichever side of an edge is the bright one.
    """
    slopes = np.stack(
        [correlate_axis(image, DERIVATIVE / side, axis) for axis, side in enumerate(sides, 1)]
    )
    tensor = np.einsum("ak...,bk...->ab...", slopes * trust, slopes)
    power, seen = np.trace(tensor), trust.max(axis=0)
    values = power[seen > 0.5] if seen.max() > 0.5 else power
    floor = np.median(values) + _FAINT * values.mean() + 1e-12
    basis = traceless_basis(len(sides)).astype(image.dtype)
    edges = np.einsum("kab,ab...->k...", basis, tensor) / (power + floor) * seen
    surround = (_SURROUND / sides).tolist()
    detail = np.sum((image - smooth(image, surround)) * trust, axis=0)
    detail /= np.sqrt(smooth(power, surround) + floor)
    parts = np.concatenate([detail[None], edges])
    # Stripes and ramps run one way everywhere, which says nothing about a place.
    broad = (4 * _SURROUND / sides).tolist()
    parts -= smooth(parts, broad) * seen
    return parts.astype(image.dtype, copy=False)


class Agreement(NamedTuple):
    """The correlation of two descriptions, and its evidence in standard deviations of chance."""

    correlation: float
    evidence: float


def agreement(first: Array, second: Array) -> Agreement:
    """Of two descriptions on one grid, by their detail or by their edges: whichever tells more.

    Chance is what shifts within small tiles give (Bartlett, 1935). So it is large where both
    images have the same few blobs or long lines, which a search brings together in any pair.
    """
    axes = tuple(range(2, first.ndim + 1))
    tiles = _tiles(first), _tiles(second)
    product = np.abs(fft.rfftn(tiles[0], axes=axes) * fft.rfftn(tiles[1], axes=axes))
    product[..., 1 : (tiles[0].shape[-1] + 1) // 2] *= math.sqrt(2)  # these stand for two
    area = tiles[0][0, 0].size
    found = [Agreement(0.0, 0.0)]
    for kind in (slice(1), slice(1, None)):
        energy = math.sqrt(inner(first[kind], first[kind]) * inner(second[kind], second[kind]))
        if energy > 1e-6:
            correlation = inner(first[kind], second[kind]) / energy
            correlation = abs(correlation) if kind.stop else correlation
            chance = length(product[kind]) / area / energy
            # Fisher's transform lets a near perfect match of a few things count.
            strength = math.atanh(np.clip(correlation, 0, _PERFECT))
            found.append(Agreement(correlation, strength / max(chance, 1e-9)))
    return max(found, key=lambda one: one.evidence)


def _tiles(parts: Array) -> Array:
    """``(channels, tiles, *tile)``."""
    space = parts.shape[1:]
    sides = [min(_TILE[len(space)], n) for n in space]
    padded = np.pad(parts, [(0, 0)] + [(0, -n % s) for n, s in zip(space, sides, strict=True)])
    split = [k for n, s in zip(padded.shape[1:], sides, strict=True) for k in (n // s, s)]
    order = [0, *range(1, len(split), 2), *range(2, len(split) + 1, 2)]
    return padded.reshape(len(parts), *split).transpose(order).reshape(len(parts), -1, *sides)

"""A sensor pattern: an offset or a gain for each pixel, which two images share."""

import math

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.fields.warping import sample_displaced, smooth
from napari_variational.motion.deformation import Deformation
from napari_variational.motion.images import Pyramid

_PATCH = 256  # pixels a side, in which it is looked for
_BLOCK = 12
_FINEST = 0.7  # pixels
_SIGNIFICANT = 6.0  # standard errors


def _patch(shape: Shape) -> tuple[slice, ...]:
    sides = [4] * (len(shape) - 2) + [_PATCH] * 2
    return tuple(slice(max(n - s, 0) // 2, (n + s) // 2) for n, s in zip(shape, sides, strict=True))


def _shared_grain(first: Array, second: Array) -> float:
    """The correlation of the finest detail's signs in a typical block, where edges have no say."""
    a, b = (np.sign(x - smooth(x, [_FINEST] * 2)) for x in (first, second))
    same = a * b
    rows, columns = (n // _BLOCK for n in same.shape[-2:])
    blocks = same[..., : rows * _BLOCK, : columns * _BLOCK].reshape(
        -1, rows, _BLOCK, columns, _BLOCK
    )
    return float(np.median(blocks.mean(axis=(0, 2, 4))))


def share_pattern(pair: Pyramid) -> bool:
    """Whether the images have the same white noise in place."""
    patch = (slice(None), *_patch(pair.space))
    first, second = pair.reference.values[patch], pair.moving.values[patch]
    shared = _shared_grain(first, second)
    if shared < max(_SIGNIFICANT / math.sqrt(first.size), 0.05):
        return False
    # In white noise, neighbours have opposite detail. In what a lens has imaged, they do not.
    beside = [_shared_grain(first, np.roll(second, k, axis)) for k in (-1, 1) for axis in (-2, -1)]
    return bool(np.mean(beside) < -0.05 * shared)


def from_squares(values: Array, colour: int) -> Array:
    """With every other pixel replaced by the mean of its four neighbours."""
    edged = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, "reflect")
    around = (
        edged[..., :-2, 1:-1] + edged[..., 2:, 1:-1] + edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]
    )
    y, x = np.ogrid[: values.shape[-2], : values.shape[-1]]
    return np.where((y + x) % 2 == colour, values, around / 4)


def pattern_stays(pair: Pyramid, fit: Deformation) -> bool:
    """Whether the finest detail agrees better in place than under the specimen's motion."""
    patch = (slice(None), *_patch(pair.space))
    first, second = pair.reference.values, pair.moving.values
    moved = sample_displaced(second, fit.motion(pair.space, first.dtype), cubic=True)
    in_place, along = (_shared_grain(first[patch], other[patch]) for other in (second, moved))
    # A specimen that lies still agrees better in its coarser detail than in its finest.
    coarser = _shared_grain(*(smooth(x[patch], [1.5] * 2) for x in (first, moved)))
    return in_place > 1.2 * min(abs(along), coarser)

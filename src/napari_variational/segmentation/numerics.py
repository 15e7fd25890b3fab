"""Small tools of segmentation: block means, k-means, and rounding shares to labels.

Arrays of shares have the labels along their first axis.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import vq

from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.layout import Layout
from napari_variational.convex.operators.derivatives import along
from napari_variational.kernels.threads import split

_SLAB_PIXELS = 1 << 19


def slabs(shape: Shape, axis: int = 0) -> Iterator[tuple[Any, ...]]:
    """Indices that cut the trailing axes ``shape`` along ``axis`` into pieces of bounded size."""
    for ends in split(shape[axis], -(-math.prod(shape) // _SLAB_PIXELS)):
        yield along(axis - len(shape), slice(*ends))


def densest_window(mask: Array, pixels: int) -> Window:
    """A box of about so many pixels that holds most of the mask, of those on a grid."""
    sides = list(mask.shape)
    while math.prod(sides) > pixels:
        longest = int(np.argmax(sides))
        sides[longest] = -(-3 * sides[longest] // 4)
    starts = [{*range(0, n - s, s), n - s} for n, s in zip(mask.shape, sides, strict=True)]
    windows = (
        tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        for corner in itertools.product(*map(sorted, starts))
    )
    return max(windows, key=lambda window: np.count_nonzero(mask[window]))


def block_sides(side: float, spacing: tuple[float, ...]) -> list[int]:
    """Blocks as cubic as may be, with this side in the finest pixels."""
    return [max(round(side * min(spacing) / step), 1) for step in spacing]


def coarse_strides(space: Shape, spacing: tuple[float, ...], most: int) -> list[int]:
    """The smallest blocks of which there are no more than ``most``."""
    strides, side = [1] * len(space), 1.0
    while math.prod(-(-n // s) for n, s in zip(space, strides, strict=True)) > most:
        side *= 1.1
        strides = block_sides(side, spacing)
    return strides


def reduce_blocks(operation: np.ufunc, values: Array, strides: list[int]) -> Array:
    for axis, stride in enumerate(strides, -len(strides)):
        reduced = values[along(axis, slice(None, None, stride))].copy()
        for offset in range(1, min(stride, values.shape[axis])):
            part = values[along(axis, slice(offset, None, stride))]
            whole = reduced[along(axis, slice(part.shape[axis]))]
            operation(whole, part, out=whole)
        values = reduced
    return values


def block_means(values: Array, strides: list[int]) -> Array:
    sides = [np.diff([*range(0, n, s), n]) for n, s in zip(values.shape, strides, strict=True)]
    return (reduce_blocks(np.add, values, strides) / math.prod(np.ix_(*sides))).astype(np.float32)


def enlarge(coarse: Array, strides: list[int], space: Shape) -> Array:
    """Give each pixel the value of its block."""
    for axis in reversed(range(len(space))):
        coarse = coarse.take(np.arange(space[axis]) // strides[axis], axis)
    return coarse


def k_means(points: Array, count: int, rounds: int, seed: int = 0) -> tuple[Array, float]:
    """Up to ``count`` centres of the rows, and the mean squared distance to the nearest."""
    # Neither the order of the rows nor that of the columns may matter, or transposing would.
    points = points[np.lexsort(points.T[np.argsort(points.std(axis=0, dtype=np.float64))])]
    centres = _spread_centres(points, count, np.random.default_rng(seed))
    nearest, distances = vq(points, centres, check_finite=False)
    for _ in range(rounds):
        sizes = np.bincount(nearest, minlength=len(centres))
        sums = np.stack([np.bincount(nearest, part, len(centres)) for part in points.T], axis=1)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
        before, (nearest, distances) = nearest, vq(points, centres, check_finite=False)
        if np.array_equal(before, nearest):
            break
    return centres, float(np.mean(distances**2))


def _spread_centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++: each centre is drawn in proportion to the squared distance from the others."""
    columns = np.ascontiguousarray(points.T)
    chosen = [int(rng.integers(len(points)))]
    squares = np.full(len(points), np.inf)
    while len(chosen) < count:
        np.minimum(squares, ((columns - columns[:, chosen[-1], None]) ** 2).sum(0), out=squares)
        running = np.cumsum(squares)
        if not running[-1]:
            break
        chosen.append(int(np.searchsorted(running, rng.random() * running[-1], "right")))
    return points[chosen]


def largest(shares: Array) -> Array:
    """Like ``argmax(axis=0)``, but several times faster for few labels."""
    best, winner = shares[0].copy(), np.zeros(shares.shape[1:], np.min_scalar_type(len(shares)))
    for label in range(1, len(shares)):
        np.copyto(winner, label, where=shares[label] > best)
        np.maximum(best, shares[label], out=best)
    return winner


def one_hot(labels: Array, count: int) -> Array:
    return np.equal.outer(np.arange(count, dtype=labels.dtype), labels)


def complete(shares: Array, costs: Array) -> Array:
    """Give what the shares leave over to the cheapest label."""
    rest = np.maximum(1 - shares.sum(axis=0), 0)
    if rest.max() < 1e-5:
        return shares
    return shares + one_hot(largest(-costs), len(costs)) * rest


def uncertainty(shares: Array, costs: Array, temperature: float) -> Array:
    """One less the probability that the costs give to the assigned labels."""
    agreement, mass = np.zeros((2, *costs.shape[1:]), costs.dtype)
    for share, cost in zip(shares, costs, strict=True):
        odds = np.exp(np.minimum(cost, 50 * temperature) / -temperature)
        mass += odds
        agreement += odds * share
    return np.clip(1 - agreement / mass, 0, 1)


def by_item(layout: Layout, array: Array) -> Array:
    """A view in which the last axes, those of the pixels, are ordered ``(*batch, *space)``.

    An axis of labels comes between the two, so that an item's index gives ``(labels, *space)``.
    """
    order = np.argsort(np.argsort([*layout.batch_axes, *layout.spatial_axes]))
    leading = array.ndim - len(order)
    batch, space = np.split(leading + order, [len(layout.batch_axes)])
    return array.transpose(*batch, *range(leading), *space)


def find_background(labels: Array, lead: float = 1.4) -> int | None:
    """The label that covers most and hangs together best. Objects may cover more, but lie apart.

    None if it does not beat the next by the factor ``lead``, as among regions of equal rank.
    """
    present = np.unique(labels)
    sizes = [np.bincount(ndimage.label(labels == k)[0].ravel())[1:] for k in present]
    scores = np.array([each.sum() * math.sqrt(each.max()) for each in sizes])
    is_clear = scores.max() >= lead * np.sort(scores)[:-1].max(initial=0)
    return int(present[scores.argmax()]) if is_clear else None

"""The parts of an image on which the weight of a deconvolution is chosen."""

import itertools
import math
from dataclasses import replace

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.layout import Layout
from napari_variational.convex.operators.derivatives import along
from napari_variational.restoration.deblurring import Camera, Optics

_BUDGET = 1 << 15  # pixels of the result, in all windows of trial solves together
_LARGE_BUDGET, _LARGE_SIDE = 1 << 20, 64  # the same for spectra, and the side of their windows
_MOST_WINDOWS = 4
_PLACES = 5  # along each axis
_ITEMS = 8
_BLOCK = 5  # pixels


def sample_windows(image: Array, layout: Layout, optics: Optics) -> tuple[list[Array], Optics]:
    """Windows of shape ``(channels, *space)`` that vary, and the optics that apply to them."""
    channels, *space = layout.item_shape
    inner = replace(optics, boundary="unknown", resolvent=False)
    shape = _window_shape(layout, optics)
    # On a small image the trials would take several times as long as the solve.
    most = _MOST_WINDOWS - (layout.item_count * math.prod((*space, *optics.factors)) < 4 * _BUDGET)
    count = min(max(_BUDGET // (math.prod(shape) * math.prod(optics.factors)), 1), most)
    budget = count * Camera(inner, (channels, *shape)).padded_size
    whole = Camera(optics, layout.item_shape).padded_size
    if whole <= 1.1 * budget:
        shape, inner = tuple(space), replace(optics, resolvent=False)
        count = min(int(1.1 * budget // whole), 2 * _MOST_WINDOWS)
    return _picked(image, layout, shape, count), inner


def large_windows(image: Array, layout: Layout) -> list[Array]:
    """Whole items, if they are not too large."""
    is_small = math.prod(layout.space) <= _LARGE_BUDGET
    shape = tuple(n if is_small else min(n, _LARGE_SIDE) for n in layout.space)
    return _picked(image, layout, shape, min(_LARGE_BUDGET // math.prod(shape), 4 * _MOST_WINDOWS))


def _picked(image: Array, layout: Layout, shape: Shape, count: int) -> list[Array]:
    ranked = _by_contrast(image, layout, shape)
    count = min(count, len(ranked))
    # Empty background says nothing about the weight, so lean towards the windows with content.
    shares = np.sqrt((np.arange(count) + 0.6) / count)
    picks = sorted(set((shares * len(ranked)).astype(int)))
    return [ranked[pick].astype(np.float64) for pick in picks]


def _window_shape(layout: Layout, optics: Optics) -> Shape:
    """Nearly a cube of the result, cut to the image, and no shorter than the PSF."""
    space, factors = layout.space, optics.factors
    reach = (1,) * len(space) if optics.kernel is None else optics.kernel.shape[1:]

    def shape(side: int) -> Shape:
        sides = zip(space, reach, factors, strict=True)
        return tuple(min(n, max(max(side, k) // f, 8)) for n, k, f in sides)

    side, wanted = 8, _BUDGET / _MOST_WINDOWS / math.prod(factors)
    while shape(side) != space and math.prod(shape(side + 4)) <= wanted:
        side += 4
    return shape(side)


def _by_contrast(image: Array, layout: Layout, shape: Shape) -> list[Array]:
    """Evenly spread windows that are not constant, from the flattest to the busiest."""
    indices = list(layout.indices())
    starts = [
        np.linspace(0, n - side, min(math.ceil(n / side), _PLACES)).astype(int)
        for n, side in zip(layout.space, shape, strict=True)
    ]
    found = []
    for index in indices[:: math.ceil(len(indices) / _ITEMS)]:
        for corner in itertools.product(*starts):
            part = (slice(start, start + side) for start, side in zip(corner, shape, strict=True))
            window = layout.items(image)[index][(slice(None), *part)]
            present = window[~np.isnan(window)]
            if present.size and present.min() < present.max():
                found.append((float(np.std(present, dtype=np.float64)), window))
    return [window for _, window in sorted(found, key=lambda pair: pair[0])]


def _block_sums(values: Array, axis: int) -> Array:
    """As ``add.reduceat``, which is many times slower along a leading axis."""
    sums, *others = (values[along(axis, slice(k, None, _BLOCK))] for k in range(_BLOCK))
    sums = sums.astype(np.float32)
    for part in others:
        sums[along(axis, slice(part.shape[axis]))] += part
    return sums


def brightest_window(image: Array, layout: Layout, optics: Optics) -> Array:
    """That about the brightest block of any item."""
    shape = _window_shape(layout, optics)
    indices, items, places = list(layout.indices()), layout.items(image), []
    for index in indices[:: math.ceil(len(indices) / _ITEMS)]:
        item = items[index]
        blocks = np.nan_to_num(item) if math.isnan(item.min()) else item
        for axis in range(-len(layout.space), 0):
            blocks = _block_sums(blocks, axis)
        blocks = blocks.sum(axis=0)
        places.append((blocks.max(), index, np.unravel_index(blocks.argmax(), blocks.shape)))
    _, index, block = max(places)
    middle = (np.array(block) + 0.5) * _BLOCK
    corner = np.clip(middle - np.divide(shape, 2), 0, np.subtract(layout.space, shape)).astype(int)
    part = (slice(start, start + side) for start, side in zip(corner, shape, strict=True))
    return items[index][(slice(None), *part)].astype(np.float64)

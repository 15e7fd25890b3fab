"""A summary of an item that does not depend on the seeds, so that each stroke can reuse it.

The item is cut into superpixels, and its features are rounded to a palette of *colours*. The
pixels of one colour in one superpixel form a *group*. All learning is done on groups.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.cluster.vq import vq
from scipy.spatial.distance import cdist
from skimage.segmentation import slic

from napari_variational._types import Array, Work
from napari_variational.arrays.crops import spread_indices
from napari_variational.convex.operators.gradient import along
from napari_variational.jobs.segment.blocks import (
    block_means,
    coarse_strides,
    enlarge,
    reduce_blocks,
)
from napari_variational.jobs.segment.clusters import k_means
from napari_variational.jobs.segment.colours import Colours, slabs

_COARSE_PIXELS = 100_000  # superpixels are found on a copy of at most this size
_SUPERPIXELS = (1500, 6000)
_PIXELS_PER_SUPERPIXEL = (12, 150)
_COLOURS = 128
_WINDOWS = 48
_COMPACTNESS = 0.3
_TEXTURE_SHARE = 0.4
_TEXTURE_WIDTH = 15  # pixels; narrower bands of contrast are edges, not texture


class Borders(NamedTuple):
    """Between neighbouring superpixels. Each measure is relative to its mean."""

    first: Array
    second: Array
    area: Array
    step: Array  # the difference of the superpixels' mean features
    ridge: Array  # the gradient along the border, which sees a membrane between equal superpixels

    def matrix(self, values: Array, superpixels: int) -> sparse.csr_array:
        ends = np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])
        return sparse.csr_array((np.tile(values, 2), ends), (superpixels, superpixels))


class Scene(NamedTuple):
    groups: Array  # of each pixel
    superpixel: Array  # of each group
    colour: Array  # of each group
    size: Array  # of each group
    palette: Array  # (colours, features)
    windows: Array  # (superpixels, windows): shares in broad, overlapping neighbourhoods
    borders: Borders


def summarise(features: Colours, spacing: tuple[float, ...]) -> Work[Scene]:
    space = features.contrast.shape
    strides = coarse_strides(space, spacing, _COARSE_PIXELS)
    coarse_spacing = np.multiply(strides, spacing) / min(spacing)
    coarse = np.empty((len(features.values), *(-(-np.array(space) // strides))), np.float32)
    for component, out in zip(features.values, coarse, strict=True):
        out[...] = block_means(component, strides)
        yield
    slope = np.sqrt(features.contrast)
    texture = _texture(block_means(slope, strides), coarse_spacing)
    slope = reduce_blocks(np.maximum, slope, strides)
    yield
    superpixels = _find_superpixels(coarse, coarse_spacing, math.prod(space))
    yield
    borders, windows = _borders(superpixels, coarse, slope), _windows(superpixels, coarse_spacing)
    yield
    columns = [*features.values, enlarge(texture, strides, space)]
    places = spread_indices(math.prod(space), 4000)
    palette, _ = k_means(np.stack([c.ravel()[places] for c in columns], axis=1), _COLOURS, 4)
    keys = enlarge(superpixels * len(palette), strides, space)
    counts = np.zeros(len(windows) * len(palette), np.intp)
    for slab in slabs(space):
        points = np.stack([column[slab].ravel() for column in columns], axis=1)
        keys[slab] += vq(points, palette, check_finite=False)[0].reshape(keys[slab].shape)
        counts += np.bincount(keys[slab].ravel(), minlength=len(counts))
        yield
    used = np.flatnonzero(counts)
    groups = (np.cumsum(counts > 0, dtype=np.int32) - 1)[keys]
    superpixel, colour = np.divmod(used, len(palette))
    return Scene(groups, superpixel, colour, counts[used], palette, windows, borders)


def _texture(slope: Array, spacing: Array) -> Array:
    """How rough each neighbourhood is. The opening keeps edges from spreading a halo."""
    widths = 2 * (_TEXTURE_WIDTH / spacing / 2).astype(int).clip(1) + 1
    rough = ndimage.grey_opening(ndimage.gaussian_filter(slope, 2 / spacing), tuple(widths))
    return _TEXTURE_SHARE * np.log(rough + 0.3 * max(float(rough.mean()), 0.1))


def _find_superpixels(coarse: Array, spacing: Array, pixels: int) -> Array:
    space = coarse.shape[1:]
    count = np.clip(pixels // _PIXELS_PER_SUPERPIXEL[1], *_SUPERPIXELS) * max(len(space) - 1, 1)
    count = min(count, math.prod(space) // _PIXELS_PER_SUPERPIXEL[0])
    if count < 100:
        return np.arange(math.prod(space), dtype=np.int32).reshape(space)
    if len(space) == 1:
        return (np.arange(space[0]) * count // space[0]).astype(np.int32)
    superpixels = slic(
        np.moveaxis(coarse, 0, -1),
        count,
        _COMPACTNESS / (float(np.ptp(coarse)) or 1.0),  # slic scales the picture to a range of 1
        max_num_iter=4,
        spacing=spacing / np.exp(np.log(spacing).mean()),
        convert2lab=False,
        min_size_factor=0.25,
        start_label=0,
    )
    return superpixels.astype(np.int32)


def _superpixel_means(superpixels: Array, fields: Array) -> Array:
    sums = [np.bincount(superpixels.ravel(), field.ravel()) for field in fields]
    return np.stack(sums, axis=1) / np.bincount(superpixels.ravel())[:, None]


def _borders(superpixels: Array, coarse: Array, slope: Array) -> Borders:
    count, keys, slopes = int(superpixels.max()) + 1, [], []
    for axis in range(-superpixels.ndim, 0):
        head, tail = along(axis, slice(-1)), along(axis, slice(1, None))
        crossing = superpixels[head] != superpixels[tail]
        ends = superpixels[head][crossing].astype(np.intp), superpixels[tail][crossing]
        keys.append(np.minimum(*ends) * count + np.maximum(*ends))
        slopes.append(slope[head][crossing])
    pairs, pair, area = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    first, second = np.divmod(pairs, count)
    means = _superpixel_means(superpixels, coarse)
    step = np.linalg.norm(means[first] - means[second], axis=1)
    measures = area, step, np.bincount(pair, np.concatenate(slopes)) / area
    return Borders(first, second, *(m / max(m.mean(), 1e-6) for m in measures))


def _windows(superpixels: Array, spacing: Array) -> Array:
    places = _superpixel_means(superpixels, np.indices(superpixels.shape)) * spacing
    centres, spread = k_means(places, _WINDOWS, 4)
    squares = cdist(places, centres, "sqeuclidean")
    shares = np.exp((squares.min(axis=1, keepdims=True) - squares) / (6 * max(spread, 1)))
    return shares / shares.sum(axis=1, keepdims=True)

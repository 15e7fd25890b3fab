"""The regional cost model: perceptual colours, superpixels, and the costs of marked regions.

The item is cut into superpixels, and its features are rounded to a palette of *colours*. The
pixels of one colour in one superpixel form a *group*. All learning is done on groups.

Two cues are multiplied. *Appearance* is a kernel density of each label's colours that varies over
the picture (after Nieuwenhuis and Cremers, 2013). *Reach* falls with the geodesic distance from
the label's seeds (after Bai and Sapiro, 2009). Strokes show few of a region's colours, so the
densities are estimated a second time, from the regions that the first estimate gives.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.cluster.vq import vq
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.special import softmax
from skimage.segmentation import slic

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.checks import known_mask, value_range
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.convex import Gradient
from napari_variational.convex.operators.derivatives import along, difference
from napari_variational.kernels.pixel_features import jacobi_step, row_products
from napari_variational.segmentation.numerics import (
    block_means,
    coarse_strides,
    enlarge,
    k_means,
    reduce_blocks,
    slabs,
)

_MOST_COMPONENTS = 6
_NOISE_SHARE = 0.2  # smoothing brings the noise down to this share of the picture's variation
_LEAST_SMOOTHING, _MOST_SMOOTHING = 0.6, 3.0  # pixels
_WHITENING_FLOOR = 0.02
_NEARBY = 4  # pixels
_COARSE_PIXELS = 100_000  # superpixels are found on a copy of at most this size
_SUPERPIXELS = (1500, 6000)
_PIXELS_PER_SUPERPIXEL = (12, 150)
_COLOURS = 128
_WINDOWS = 48
_COMPACTNESS = 0.3
_TEXTURE_SHARE = 0.4
_TEXTURE_WIDTH = 15  # pixels; narrower bands of contrast are edges, not texture
_BANDWIDTH = 0.08  # of the colour kernel, as a share of the picture's variation
_STRAY = 0.01  # the chance that a label shows any colour of the picture
_GLOBAL = 10.0  # each window adds the whole picture's examples, as this many average windows
_SEED_SHARE = 0.3  # of the second estimate
_FLAT_LENGTH = 0.05  # of a step between equal superpixels; an average step has length 1
_NEAR = 2.0  # shorter distances are all alike
_FAR_CHANCE = 0.15  # lets an appearance that is beyond doubt win where its strokes cannot reach
_COHESION = 7.0
_DIFFUSIONS = 80


class Colours(NamedTuple):
    values: Array  # (components, *space), of total variance 1 unless the item is constant
    contrast: Array  # the squared gradient, of mean 1 unless the item is constant


def find_colours(item: Array, spacing: tuple[float, ...], noise: Sequence[float]) -> Colours:
    """Standardise, smooth away the noise, and whiten an item of shape ``(channels, *space)``.

    ``noise`` is each channel's level.
    """
    values, shares = np.zeros(item.shape, np.float32), np.zeros(len(item))
    for number, (channel, out) in enumerate(zip(item, values, strict=True)):
        low, high = value_range(channel)
        if low < high:
            shares[number] = noise[number] / (high - low)
            out[...] = Units.spanning(low, high).to_working(channel, values.dtype)
        checkpoint()
    if (known := known_mask(values)) is not None:
        fill_from_nearest(values, known, spacing)
    values -= _per_channel(np.mean, values)
    deviations = np.maximum(_per_channel(np.std, values), 1e-6)
    values /= deviations
    checkpoint()
    width = smoothing_width(math.sqrt(np.mean(np.square(shares / deviations.ravel()))), spacing)
    _smooth(values, max(width, _LEAST_SMOOTHING), spacing)
    mixing, space = _whitening(values), item.shape[1:]
    for slab in slabs(space):
        values[: len(mixing)][slab] = np.einsum("ij,j...->i...", mixing, values[slab])
        checkpoint()
    values = values[: len(mixing)]
    contrast, gradient = np.zeros(space, np.float32), Gradient(space, spacing)
    step = np.empty_like(contrast)
    for component in values:
        for axis, scale in zip(gradient.axes, gradient.scales, strict=True):
            contrast += scale**2 * np.square(difference(component, axis, step), out=step)
            checkpoint()
    contrast /= float(contrast.mean()) or 1.0
    return Colours(values, contrast)


def contrast_weights(contrast: Array, edges: float) -> Array:
    """What a unit of boundary costs: 1 where the picture is flat, ``1 - edges`` on an edge."""
    return 1 - edges + edges * np.exp(-np.minimum(contrast / 4, 50))


def _per_channel(statistic: Any, values: Array) -> Array:
    return statistic(values, axis=tuple(range(1, values.ndim)), keepdims=True)


def smoothing_width(noise: float, spacing: tuple[float, ...]) -> float:
    """The Gaussian, in the finest pixels, for noise that is this share of the image's deviation."""
    signal = math.sqrt(max(1 - noise**2, 0.05))
    # A Gaussian averages over (2 sqrt(pi) sigma)^n pixels.
    pixels = (noise / (_NOISE_SHARE * signal)) ** 2 * math.prod(s / min(spacing) for s in spacing)
    return min(pixels ** (1 / len(spacing)) / (2 * math.sqrt(math.pi)), _MOST_SMOOTHING)


def _smooth(values: Array, sigma: float, spacing: tuple[float, ...]) -> None:
    space = values.shape[1:]
    for axis, step in enumerate(spacing):
        pieces = slabs(space, int(axis == 0)) if len(space) > 1 else [(...,)]
        for piece in pieces:
            part = values[piece]
            ndimage.gaussian_filter1d(part, sigma * min(spacing) / step, axis + 1, output=part)
            checkpoint()


def _whitening(values: Array) -> Array:
    """A mix of the channels in which nearby pixels differ equally in all directions.

    Shading and texture vary mostly in brightness, so this gives hue its due, as CIELAB does for
    photographs, but for any channels.
    """
    channels, space = len(values), values.shape[1:]
    flat = values.reshape(channels, -1)
    places = spread_indices(flat.shape[1], 20_000)
    pixels, index = flat[:, places].astype(float), np.unravel_index(places, space)
    covariance = np.zeros((channels, channels))
    for axis, length in enumerate(space):
        moved = [*index[:axis], np.minimum(index[axis] + _NEARBY, length - 1), *index[axis + 1 :]]
        steps = values[:, *moved] - pixels
        covariance += np.einsum("in,jn->ij", steps, steps)
    variances, directions = np.linalg.eigh(covariance)
    floor = _WHITENING_FLOOR * variances[-1] or 1.0
    mixing = (directions / np.sqrt(variances + floor)).T[::-1][:_MOST_COMPONENTS]
    spread = math.sqrt(np.einsum("ij,jn->in", mixing, pixels).var(axis=1).sum())
    return (mixing / max(spread, 1e-3 * np.abs(mixing).max())).astype(np.float32)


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


def summarise(features: Colours, spacing: tuple[float, ...]) -> Scene:
    space = features.contrast.shape
    strides = coarse_strides(space, spacing, _COARSE_PIXELS)
    coarse_spacing = np.multiply(strides, spacing) / min(spacing)
    coarse = np.empty((len(features.values), *(-(-np.array(space) // strides))), np.float32)
    for component, out in zip(features.values, coarse, strict=True):
        out[...] = block_means(component, strides)
        checkpoint()
    slope = np.sqrt(features.contrast)
    texture = _texture(block_means(slope, strides), coarse_spacing)
    slope = reduce_blocks(np.maximum, slope, strides)
    checkpoint()
    superpixels = _find_superpixels(coarse, coarse_spacing, math.prod(space))
    checkpoint()
    borders, windows = _borders(superpixels, coarse, slope), _windows(superpixels, coarse_spacing)
    checkpoint()
    columns = [*features.values, enlarge(texture, strides, space)]
    places = spread_indices(math.prod(space), 4000)
    palette, _ = k_means(np.stack([c.ravel()[places] for c in columns], axis=1), _COLOURS, 4)
    keys = enlarge(superpixels * len(palette), strides, space)
    counts = np.zeros(len(windows) * len(palette), np.intp)
    for slab in slabs(space):
        points = np.stack([column[slab].ravel() for column in columns], axis=1)
        keys[slab] += vq(points, palette, check_finite=False)[0].reshape(keys[slab].shape)
        counts += np.bincount(keys[slab].ravel(), minlength=len(counts))
        checkpoint()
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


def learn_costs(scene: Scene, groups: Array, labels: Array, locality: float) -> Array:
    """Costs of shape ``(labels, groups)``, from the group and the label of each seeded pixel."""
    count, superpixels = int(labels.max()) + 1, len(scene.windows)
    seeded = np.bincount(labels * len(scene.size) + groups, minlength=count * len(scene.size))
    seeded = _shares(seeded.reshape(count, -1))
    sources = [np.unique(scene.superpixel[row > 0]) for row in seeded]
    weights = scene.size / np.bincount(scene.superpixel, scene.size)[scene.superpixel]
    average = sparse.csr_array(
        (weights, (scene.superpixel, np.arange(len(weights)))), (superpixels, len(weights))
    )

    def estimate(examples: Array) -> tuple[Array, Array]:
        look = _appearance(scene, examples)
        reach = _reach(scene, sources, average @ softmax(look, axis=0).T)
        reach *= locality
        context = reach + _diffuse(scene, reach + average @ look.T)
        return look, context.T[:, scene.superpixel]

    look, context = estimate(seeded)
    found = _shares(softmax((look + context) / 2, axis=0) * scene.size)
    look, context = estimate(_SEED_SHARE * seeded + (1 - _SEED_SHARE) * found)
    # The boundary length will add coherence of its own, so the context now counts half.
    return -(look + context / 2) / 2


def _shares(rows: Array) -> Array:
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300)


def _kernel(first: Array, second: Array) -> Array:
    """Student's kernel, whose heavy tails still rank the colours that no stroke has touched."""
    squares = cdist(first, second, "sqeuclidean")
    return (1 + squares / (2 * _BANDWIDTH) ** 2) ** -(2 + first.shape[1] / 2)


def _appearance(scene: Scene, examples: Array) -> Array:
    """The log-density of each group's colour at its place, less that of the likeliest label."""
    windows, kernel = scene.windows, _kernel(scene.palette, scene.palette)
    everything = np.bincount(scene.colour, scene.size / scene.size.sum(), len(kernel)) @ kernel
    borrowed, density = _GLOBAL / windows.shape[1], np.empty(examples.shape)
    for shares, out in zip(examples, density, strict=True):
        table = sparse.coo_array(
            (shares, (scene.colour, scene.superpixel)), (len(kernel), len(windows))
        )
        counts = (table @ windows).T
        counts = _shares(counts + borrowed * counts.sum(axis=0))
        local = np.einsum("wj,kj->kw", counts, kernel, order="C")
        row_products(windows, scene.superpixel, local, scene.colour, out)
        checkpoint()
    look = np.log(density + _STRAY * everything[scene.colour])
    return look - look.max(axis=0)


def _reach(scene: Scene, sources: list[Array], beliefs: Array) -> Array:
    """The log-prior of each superpixel and label, which is the inverse square of the distance."""
    borders = scene.borders
    change = np.abs(beliefs[borders.first] - beliefs[borders.second]).sum(axis=1)
    # A power above 1 makes one edge longer than the many small steps of a ramp or of noise.
    lengths = _FLAT_LENGTH + ((borders.step + borders.ridge + 3 * change) / 2) ** 1.5
    graph, distances = borders.matrix(lengths, len(beliefs)), np.empty(beliefs.shape)
    for label, superpixels in enumerate(sources):
        distances[:, label] = dijkstra(graph, indices=superpixels, min_only=True)
        checkpoint()
    return np.log(_shares((distances + _NEAR) ** -2) + _FAR_CHANCE * beliefs**8)


def _diffuse(scene: Scene, evidence: Array) -> Array:
    """Average over similar neighbours: Jacobi's iteration for ``(1 + Laplacian) x = evidence``."""
    borders = scene.borders
    strengths = _COHESION * borders.area * (np.exp(-(borders.step**2)) + 1e-3)
    graph = borders.matrix(strengths, len(evidence))
    own = 1 / (1 + graph.sum(axis=1))
    pulls, spread = graph.data * own.repeat(np.diff(graph.indptr)), evidence.T.copy()
    for x in spread:
        anchor, other = own * x, np.empty_like(x)
        for _ in range(_DIFFUSIONS // 2):
            jacobi_step(graph.indptr, graph.indices, pulls, anchor, x, other)
            jacobi_step(graph.indptr, graph.indices, pulls, anchor, other, x)
    return spread.T

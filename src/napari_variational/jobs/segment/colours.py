"""An item's pixels in units in which distances mean the same in every picture."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape, Work
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.inputs import known_mask
from napari_variational.arrays.missing import fill_from_nearest
from napari_variational.arrays.units import Units
from napari_variational.arrays.values import value_range
from napari_variational.convex import Gradient
from napari_variational.convex.operators.gradient import along, difference
from napari_variational.kernels.threads import split

_SLAB_PIXELS = 1 << 19
_MOST_COMPONENTS = 6
_NOISE_SHARE = 0.2  # smoothing brings the noise down to this share of the picture's variation
_LEAST_SMOOTHING, _MOST_SMOOTHING = 0.6, 3.0  # pixels
_WHITENING_FLOOR = 0.02
_NEARBY = 4  # pixels


class Colours(NamedTuple):
    values: Array  # (components, *space), of total variance 1 unless the item is constant
    contrast: Array  # the squared gradient, of mean 1 unless the item is constant


def slabs(shape: Shape, axis: int = 0) -> Iterator[tuple[Any, ...]]:
    """Indices that cut the trailing axes ``shape`` along ``axis`` into pieces of bounded size."""
    for ends in split(shape[axis], -(-math.prod(shape) // _SLAB_PIXELS)):
        yield along(axis - len(shape), slice(*ends))


def find_colours(item: Array, spacing: tuple[float, ...], noise: Sequence[float]) -> Work[Colours]:
    """Standardise, smooth away the noise, and whiten an item of shape ``(channels, *space)``.

    ``noise`` is each channel's level.
    """
    values, shares = np.zeros(item.shape, np.float32), np.zeros(len(item))
    for number, (channel, out) in enumerate(zip(item, values, strict=True)):
        low, high = value_range(channel)
        if low < high:
            shares[number] = noise[number] / (high - low)
            out[...] = Units.spanning(low, high).to_working(channel, values.dtype)
        yield
    if (known := known_mask(values)) is not None:
        fill_from_nearest(values, known, spacing)
    values -= _per_channel(np.mean, values)
    deviations = np.maximum(_per_channel(np.std, values), 1e-6)
    values /= deviations
    yield
    width = smoothing_width(math.sqrt(np.mean(np.square(shares / deviations.ravel()))), spacing)
    yield from _smooth(values, max(width, _LEAST_SMOOTHING), spacing)
    mixing, space = _whitening(values), item.shape[1:]
    for slab in slabs(space):
        values[: len(mixing)][slab] = np.einsum("ij,j...->i...", mixing, values[slab])
        yield
    values = values[: len(mixing)]
    contrast, gradient = np.zeros(space, np.float32), Gradient(space, spacing)
    step = np.empty_like(contrast)
    for component in values:
        for axis, scale in zip(gradient.axes, gradient.scales, strict=True):
            contrast += scale**2 * np.square(difference(component, axis, step), out=step)
            yield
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


def _smooth(values: Array, sigma: float, spacing: tuple[float, ...]) -> Work[None]:
    space = values.shape[1:]
    for axis, step in enumerate(spacing):
        pieces = slabs(space, int(axis == 0)) if len(space) > 1 else [(...,)]
        for piece in pieces:
            part = values[piece]
            ndimage.gaussian_filter1d(part, sigma * min(spacing) / step, axis + 1, output=part)
            yield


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

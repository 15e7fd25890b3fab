"""The error that is left after a registration, estimated from the two images alone.

Round each place the images' edges are correlated over small shifts, on every level of a pyramid.
The finest level with a peak that chance cannot explain gives the shift, and its length is the
error. Edges are compared in two ways that both survive a change of stain: as gradients, whose
sign may flip from window to window, and as orientations, which have no sign.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Axes, Shape, Spacing
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.layout import read_layout
from napari_variational.arrays.memory import require_memory
from napari_variational.fields.pictures import usual_range
from napari_variational.fields.warping import resize, shape_at, smooth

_SMALLEST = 4  # windows along the longest side of the coarsest level
_BYTES_A_PIXEL = 160
# By the number of axes. A window in a volume holds more pixels, and its shifts are many more.
_WINDOWS, _REACHES = {1: 2.0, 2: 1.0, 3: 0.6}, {1: 1.0, 2: 1.0, 3: 0.7}


@dataclass(frozen=True)
class Constants:
    """Scored on drawn cases (benchmarks/constants.py). Lengths are in pixels of a level."""

    blur: float = 0.9  # before the gradient is taken
    window: float = 7.0  # the standard deviation of the Gaussian window, in 2D
    wider: float = 2.2  # that of a second window on the finest level, in first ones
    reach: int = 5  # of the shifts, in 2D
    softness: float = 1.0  # squared gradients below this many medians count as weak
    significant: float = 4.3  # the z-score of a peak that is as likely true as not
    doubt: float = 2.0  # the range of z-scores over which a peak comes to be believed
    beyond: float = 0.9  # of a level's reach; a longer shift is left to the coarser levels
    rival: float = 0.8  # unless its own peak has this share of their z-score
    shoulder: float = 0.35  # of a peak's height; shifts above it share in its position
    prior: float = 3.0  # how much short shifts are preferred
    background: float = 0.2  # of a window's gradient energy; a place with less shows nothing


CONSTANTS = Constants()


def misalignment(
    reference: ArrayLike,
    warped: ArrayLike,
    *,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
) -> Array:
    """Estimate how far apart two aligned images still are at each place.

    The images may have different stains or contrasts. The estimate is an average over a window
    about 15 pixels wide, and over a wider one where the error is large or the images are noisy.
    Along a straight edge only the error across it can be seen.

    Parameters
    ----------
    reference, warped : array_like
        Of one shape, with 1, 2 or 3 spatial axes. NaN marks missing pixels.
    channel_axis : int, optional
        The axis of channels or colours, which are compared together.
    batch_axes : int or sequence of int, optional
        Axes whose slices are compared one by one.
    spacing : float or sequence of float, optional
        The pixel size along each spatial axis.

    Returns
    -------
    ndarray
        float32, of the images' shape without the channel axis. The length of the shift that is
        left, in pixels; with ``spacing``, in those of the finest axis. NaN where it is unknown,
        because the images show nothing there, or nothing in common.
    """
    first, second = real_array("reference", reference), real_array("warped", warped)
    if first.shape != second.shape:
        raise InputError(
            f"reference has shape {first.shape}, but warped has shape {second.shape}. "
            "Warp the moving image onto the reference first."
        )
    layout = read_layout(first.shape, channel_axis, batch_axes, spacing, name="reference")
    require_memory(_BYTES_A_PIXEL * math.prod(layout.space), "Estimating the misalignment")
    steps = np.divide(layout.spacing, min(layout.spacing))
    out = np.empty((1, *layout.pixel_shape), np.float32)
    for index in layout.indices():
        pair = np.stack([_grey(layout.items(image)[index]) for image in (first, second)])
        layout.fields(out)[index] = _estimate(pair, steps)
    return out[0]


def _grey(channels: Array) -> Array:
    """The sum of the channels, each on a range of about 1."""
    total = np.zeros(channels.shape[1:], np.float32)
    for channel in channels:
        low, high = usual_range(channel)
        total += (channel - np.float64(low)) / (high - low or 1)
    return total


def _estimate(pair: Array, steps: Array) -> Array:
    shape, missing = pair.shape[1:], np.isnan(pair).any(axis=0)
    if missing.all():
        return np.full(shape, np.nan)
    if missing.any():
        pair = pair[:, *ndimage.distance_transform_edt(missing, None, False, True)]
    grid = shape_at(shape, steps.tolist(), 2)
    total, weight, strength = np.zeros((3, *grid), np.float32)
    levels = list(_levels(pair, np.asarray(~missing, np.float32), steps, grid))
    for reach, width, length, peak in reversed(levels):
        belief = np.clip((peak - CONSTANTS.significant) / CONSTANTS.doubt + 0.5, 0, 1)
        # If the coarser levels put the match out of this one's reach, a weaker peak is chance.
        is_beyond = total > weight * math.log1p(CONSTANTS.beyond * reach)
        belief *= ~is_beyond | (peak > CONSTANTS.rival * width * strength)
        total += belief * (np.log1p(length) - total)
        weight += belief * (1 - weight)
        strength += belief * (peak - strength)
    total, weight = resize(total, shape), resize(weight, shape)
    return np.where((weight > 0.5) & ~missing, np.expm1(total / (weight + 1e-9)), np.nan)


def _levels(
    pair: Array, known: Array, steps: Array, grid: Shape
) -> Iterator[tuple[float, float, Array, Array]]:
    """From fine to coarse: the reach and the window's relative width; and on ``grid`` the length
    and the z-score of the best shift.
    """
    shape, ndim, pixel = known.shape, known.ndim, 1.0
    window, reach = CONSTANTS.window * _WINDOWS[ndim], CONSTANTS.reach * _REACHES[ndim]
    apart = steps * shape / grid
    energies = np.array([np.sum(_gradient(x, apart / 2) ** 2, axis=0) for x in resize(pair, grid)])
    energies = smooth(energies, (window / apart).tolist())
    is_busy = np.ones(grid, bool)
    while pixel == 1 or max(steps * shape) >= _SMALLEST * window * pixel:
        level = shape_at(shape, steps.tolist(), pixel)
        pair, known = resize(pair, level), resize(known, level)
        # Faint detail that two stains share shows only in a wide window, and not once shrunk.
        for width in (window, CONSTANTS.wider * window)[: 1 + (pixel == 1)]:
            length, peak = _match(pair, known, steps * shape / level / pixel, width, reach)
            # A wide window must not carry its answer into the background beside the tissue.
            around = smooth(energies, (width * pixel / apart).tolist())
            is_busy &= (energies > CONSTANTS.background * around).all(axis=0)
            # Some window always fits by chance, so one at least must be beyond doubt.
            if peak.max() > CONSTANTS.significant + CONSTANTS.doubt / 2:
                found = pixel * resize(length, grid), is_busy * resize(peak, grid)
                yield pixel * reach, width / window, *found
        pixel *= 2


def _gradient(image: Array, sizes: Array) -> Array:
    blurred = smooth(image, (CONSTANTS.blur / sizes).tolist())
    axes = [axis for axis in range(image.ndim) if image.shape[axis] > 1]
    parts = [np.gradient(blurred, float(sizes[axis]), axis=axis) for axis in axes]
    return np.array(parts or [0 * image])


def _features(image: Array, known: Array, sizes: Array) -> list[Array]:
    """Gradients of length below 1, and their orientations, without what a window has all over."""
    gradient = _gradient(image, sizes)
    power = np.sum(gradient**2, axis=0)
    sample = power[power > 1e-10]
    sample = sample[:: 1 + sample.size // 50_000]
    gradient /= np.sqrt(power + CONSTANTS.softness * (np.median(sample) if sample.size else 1))
    pairs = itertools.combinations_with_replacement(range(len(gradient)), 2)
    mean = np.mean(gradient**2, axis=0) * (len(gradient) > 1)
    products = [
        gradient[i] ** 2 - mean if i == j else math.sqrt(2) * gradient[i] * gradient[j]
        for i, j in pairs
    ]
    wide = (CONSTANTS.window / sizes).tolist()
    return [(each - smooth(each, wide)) * known for each in (gradient, np.array(products))]


def _match(
    pair: Array, known: Array, sizes: Array, window: float, reach: float
) -> tuple[Array, Array]:
    """On a coarser grid: the length of the best shift, and its z-score."""
    radii = np.minimum(np.maximum(reach // sizes, 1), np.subtract(known.shape, 1)).astype(int)
    shifts = np.array(list(itertools.product(*(range(-r, r + 1) for r in radii))))
    shifts = shifts[np.linalg.norm(shifts / (radii + 0.5), axis=1) <= 1]
    # Long shifts are many, and so fit by chance more often.
    odds = -CONSTANTS.prior * np.log1p(np.sum((shifts * sizes) ** 2, axis=1), dtype=np.float32)
    gradients, orientations = (
        _z_scores(a, b, shifts, window / sizes, sizes)
        for a, b in zip(*(_features(image, known, sizes) for image in pair), strict=True)
    )
    squares = gradients**2 + np.maximum(orientations, 0) ** 2 + odds.reshape(-1, *[1] * len(sizes))
    scores = np.sqrt(np.maximum(squares, 0))
    peak = scores.max(axis=0)
    shares = np.maximum(scores - CONSTANTS.shoulder * peak, 0) ** 2
    shift = np.tensordot((shifts * sizes).astype(np.float32).T, shares, 1)
    return np.linalg.norm(shift, axis=0) / (shares.sum(axis=0) + 1e-12), peak


def _z_scores(a: Array, b: Array, shifts: Array, window: Array, sizes: Array) -> Array:
    """The local correlation of two features at each shift, over its spread by chance."""
    shape = a.shape[1:]
    strides = [2 if size < 1.5 and n > 8 else 1 for size, n in zip(sizes, shape, strict=True)]
    sparse = a[:, *(slice(None, None, stride) for stride in strides)].copy()
    grid = _pooled_shape(sparse.shape[1:], window / strides)
    radii = abs(shifts).max(axis=0)

    def pooled(products: Array, widths: Array) -> Array:
        factors = np.divide(products.shape, grid)
        rest = np.sqrt(np.maximum((widths / strides / factors) ** 2 - 0.5 * (factors > 1), 0))
        return ndimage.gaussian_filter(resize(products, grid), rest, mode="constant", truncate=3)

    def correlations(other: Array, each: Sequence[Array]) -> Array:
        padded = np.pad(other, [(0, 0), *((r, r) for r in radii)])
        out = np.empty((len(each), *grid), np.float32)
        for shift, target in zip(each, out, strict=True):
            checkpoint()
            cuts = map(slice, radii + shift, radii + shift + shape, strides)
            target[...] = pooled(np.einsum("c...,c...->...", sparse, padded[:, *cuts]), window)
        return out

    def spread(other: Array) -> Array:
        near = smooth(np.sum(other**2, axis=0), (radii / 2).tolist())
        near = near[*(slice(None, None, stride) for stride in strides)]
        variance = pooled(np.sum(sparse**2, axis=0) * near, window / math.sqrt(2))
        return np.sqrt(variance + 1e-3 * variance.max() + 1e-20)

    # Turned half round and rolled, the other image has its own texture and nothing in common.
    axes = tuple(range(1, a.ndim))
    unrelated = np.roll(np.flip(b, axes), np.array(shape) // 3, axes)
    chance = correlations(unrelated, list(shifts[:: 1 + len(shifts) // 12])) / spread(unrelated)
    return correlations(b, list(shifts)) / (spread(b) * (np.sqrt(np.mean(chance**2)) + 1e-9))


def _pooled_shape(shape: Shape, window: Array) -> Shape:
    return tuple(min(n, max(math.ceil(1.4 * n / w), 1)) for n, w in zip(shape, window, strict=True))

"""Pictures of a field, and of how well two images agree."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_numbers

_SAMPLE_SIZE = 100_000
_CLEARLY = 0.15  # of the range: how far from its middle the median of an image with a background is
_GAMMAS = 2 / 3, 3 / 2


def colour_wheel(displacement: ArrayLike, limit: float | None = None) -> Array:
    """Show direction as hue and length as saturation.

    Right is red, down yellow-green, left cyan and up violet. No motion is white and NaN is black.

    Parameters
    ----------
    displacement : array_like
        Components first. Of three components the last two are shown.
    limit : float, optional
        The length at which colours are fully saturated; by default the 99th percentile.

    Returns
    -------
    ndarray
        RGB in uint8, of shape ``(*displacement.shape[1:], 3)``.
    """
    field = real_numbers("displacement", displacement).astype(np.float32, copy=False)
    if field.ndim < 2 or not 1 <= len(field) <= 3:
        raise InputError(
            f"displacement needs 1, 2 or 3 components on its first axis, but found {field.shape}."
        )
    down, right = field[-2] if len(field) > 1 else np.zeros_like(field[0]), field[-1]
    length = np.hypot(down, right)
    limit = checks.optional_number("limit", limit, above=0) or usual_range(length)[1] or 1.0
    saturation = np.minimum(length / limit, 1)
    hue = np.arctan2(down, right) * (3 / np.pi)  # in sixths of a turn
    colours = np.empty((*length.shape, 3), np.uint8)
    for channel, peak in enumerate((0, 2, -2)):
        away = abs((hue - peak + 3) % 6 - 3)
        colours[..., channel] = to_bytes(1 - saturation * (away - 1).clip(0, 1))
    return colours


def _sample(values: Array) -> Array:
    return values.flat[:: max(values.size // _SAMPLE_SIZE, 1) | 1].astype(np.float64)


def usual_range(values: Array) -> tuple[float, float]:
    """The 1st and 99th percentile; the extremes if those coincide; zeros if all is NaN."""
    sample = _sample(values)
    sample = sample[~np.isnan(sample)]
    if not sample.size:
        return 0.0, 0.0
    low, high = np.quantile(sample, (0.01, 0.99))
    return (float(low), float(high)) if low < high else (float(sample.min()), float(sample.max()))


def full_range(values: Array) -> tuple[float, float]:
    """Contrast limits that saturate few pixels of the objects, however sparse those are."""
    sample = _sample(values)
    if not (sample := sample[~np.isnan(sample)]).size:
        return 0.0, 0.0
    low, middle, high = np.quantile(sample, (0.0005, 0.5, 0.9995))
    darker, brighter = sample[sample <= (low + middle) / 2], sample[sample >= (middle + high) / 2]
    return float(np.quantile(darker, 0.05)), float(np.quantile(brighter, 0.95))


def contrasted(image: Array, batch_axes: tuple[int, ...] = ()) -> Array:
    """From 0 to 1, each frame on a scale of its own, so that a dim or a bleached one shows."""
    out = np.empty(image.shape, np.float32)
    items, targets = (np.moveaxis(a, batch_axes, range(len(batch_axes))) for a in (image, out))
    for index in np.ndindex(items.shape[: len(batch_axes)]):
        targets[index] = stretched(items[index], full_range(items[index])).clip(0, 1)
    return out


def blend(channels: Sequence[Array]) -> Array:
    """One grey image in which a dim channel counts as much as a bright one."""
    return np.mean([stretched(channel, full_range(channel)) for channel in channels], axis=0)


def bright_backgrounds(reference: Array, moving: Array) -> tuple[bool, bool]:
    """Whether each image is mostly bright. One that is in between goes by the other."""
    pair = [contrasted(_sample(image)) - 0.5 for image in np.broadcast_arrays(reference, moving)]
    first, second = np.array(pair)[:, ~np.isnan(pair[0] + pair[1])]
    if not first.size:
        return False, False
    leans = [float(np.median(first)), float(np.median(second))]
    if abs(leans[unclear := int(abs(leans[1]) < abs(leans[0]))]) < _CLEARLY:
        leans[unclear] = leans[1 - unclear] * np.sign(np.dot(first - first.mean(), second))
    return bool(leans[0] > 0), bool(leans[1] > 0)


def overlay(
    reference: Array,
    moving: Array,
    batch_axes: tuple[int, ...] = (),
    bright: tuple[bool, bool] | None = None,
) -> Array:
    """RGB with the reference in magenta and the other in green. Where they agree it is grey.

    An image with a ``bright`` background is inverted, or the colours would show its gaps.
    """
    bright = bright or bright_backgrounds(reference, moving)
    pair = [contrasted(image, batch_axes) for image in (reference, moving)]
    pair = [
        1 - image if is_bright else image for image, is_bright in zip(pair, bright, strict=True)
    ]
    magenta, green = np.broadcast_arrays(*pair)
    # Two stains differ in their mid-tones, which would tint a perfect match.
    samples = np.array([_sample(magenta), _sample(green)])
    samples = samples[:, ~np.isnan(samples).any(axis=0)]
    gammas = np.geomspace(*_GAMMAS, 21)
    tints = [abs(np.sum(samples[0] ** (1 / gamma) - samples[1] ** gamma)) for gamma in gammas]
    gamma = np.float32(gammas[np.argmin(tints)])
    magenta, green = to_bytes(magenta ** (1 / gamma)), to_bytes(green**gamma)
    return np.stack([magenta, green, magenta], axis=-1)


def checkerboard(reference: Array, moving: Array, tiles: dict[int, int]) -> Array:
    """Tiles of the two images in turn; ``tiles`` gives their size along each axis that has any."""
    grid = np.indices(reference.shape, sparse=True)
    odd = sum(grid[axis] // size for axis, size in tiles.items()) % 2
    return np.where(odd, moving, reference)


def stretched(image: Array, limits: tuple[float, float]) -> Array:
    """Intensities with the limits at 0 and 1."""
    low, high = limits
    return (np.subtract(image, low, dtype=np.result_type(image, np.float32))) / (high - low or 1)


def to_bytes(values: Array) -> Array:
    return (255 * np.fmin(np.fmax(values, 0), 1) + 0.5).astype(np.uint8)  # fmax makes NaN 0

"""Pictures of a field, and of how well two images agree."""

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_numbers

_SAMPLE_SIZE = 100_000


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
        colours[..., channel] = _to_bytes(1 - saturation * (away - 1).clip(0, 1))
    return colours


def usual_range(values: Array) -> tuple[float, float]:
    """The 1st and 99th percentile; the extremes if those coincide; zeros if all is NaN."""
    sample = values.flat[:: max(values.size // _SAMPLE_SIZE, 1) | 1].astype(np.float64)
    sample = sample[~np.isnan(sample)]
    if not sample.size:
        return 0.0, 0.0
    low, high = np.quantile(sample, (0.01, 0.99))
    return (float(low), float(high)) if low < high else (float(sample.min()), float(sample.max()))


def overlay(reference: Array, moving: Array) -> Array:
    """RGB with the reference in magenta and the other in green. Where they agree it is grey."""
    magenta, green = _to_bytes(reference), _to_bytes(moving)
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


def _to_bytes(values: Array) -> Array:
    return (255 * np.fmin(np.fmax(values, 0), 1) + 0.5).astype(np.uint8)  # fmax makes NaN 0

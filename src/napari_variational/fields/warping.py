"""Resampling images and labels: through a displacement, at points, and at other resolutions.

Positions beyond the image take the value at its edge. Nothing here accepts NaN.

Every function works on the last axes of a float32 or float64 array without NaN. Grids of
different shapes cover the same extent, from the outer edge of the first pixel to that of the last.
`smooth`, `resize`, `resize_displacement` and `sample_displaced` also take arrays on a device.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Axes, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_numbers, result_dtype
from napari_variational.arrays.portable import on_device
from napari_variational.fields.filtering import (
    CATMULL_ROM,
    LINEAR,
    Spline,
    correlate,
    correlate_axis,
    interpolate_axis,
    sampled,
    table,
)
from napari_variational.kernels.filters import NO_TAPS
from napari_variational.kernels.interpolation import (
    cubic_rows,
    displaced_planes,
    linear_rows,
)
from napari_variational.kernels.threads import parallel_map, row_strips

_ANTI_ALIAS = 0.7  # the blur that an image should have, in its own pixels
_LEAST_BLUR = 0.2
_LEAST_SIDE = 4
_FEW_VALUES = 16
_FLAT_SHARE = 0.7
_LEAST_FLAT = 0.3  # lone photons have no equal neighbours
_PIXELS_TO_JUDGE = 1 << 20
_POINTS_TO_FIT = 4096
_UNBLURRED = 1.25  # output pixels of up to this size alias no more than interpolation does
_REPAYMENTS = 3
_WHOLE = 1e-6  # pixels by which a whole step may be off through rounding
REACH = 14  # pixels round a place that count for its spline
_PLATEAU = 8  # more pixels than a symmetric peak has at its top


def sample_displaced(channels: Array, displacement: Array, cubic: bool = False) -> Array:
    """``channels[:, x + displacement[x]]``, of shape ``(channels, *displacement.shape[1:])``."""
    if on_device(channels):
        return sampled(channels, displacement, CATMULL_ROM if cubic else LINEAR)[0]
    return _sample(channels, displacement, 1, cubic)


def sample_at(channels: Array, positions: Array) -> Array:
    """Linear interpolation at ``positions`` of shape ``(ndim, n)``; of shape ``(channels, n)``."""
    return _sample(channels, positions, 0, cubic=False)


def nearest_pixels(displacement: Array, shape: Shape) -> tuple[Array, Array]:
    """The flat index of the pixel of ``shape`` nearest to ``x + d[x]``, and whether it is hit."""
    index = np.zeros(displacement.shape[1:], np.intp)
    inside = np.ones(index.shape, bool)
    grid: tuple[Array, ...] = np.indices(index.shape, sparse=True)
    for start, component, length in zip(grid, displacement, shape, strict=True):
        position = np.floor(component + 0.5) + start
        inside &= (position >= 0) & (position < length)
        index *= length
        index += position.clip(0, length - 1).astype(np.intp)
    return index, inside


def _sample(channels: Array, offsets: Array, relative: int, cubic: bool) -> Array:
    images, shifts = _as_volumes(channels), _as_volumes(offsets.astype(channels.dtype, copy=False))
    out = np.empty((len(images), *shifts.shape[1:]), channels.dtype)
    is_planar = len(offsets) == offsets.ndim - 1 == 2 and min(channels.shape[1:]) > 1
    rows = cubic_rows if cubic else displaced_planes if is_planar else linear_rows
    parallel_map(
        lambda run: rows(images, shifts, relative, out, *run),
        row_strips(shifts.shape[1] * shifts.shape[2], 2 * out.size * len(shifts)),
    )
    return out.reshape(len(images), *offsets.shape[1:])


def _as_volumes(array: Array) -> Array:
    """Four axes, C order and read-only, so that one compiled variant serves every caller."""
    view = np.ascontiguousarray(array).reshape(
        len(array), *(1,) * (4 - array.ndim), *array.shape[1:]
    )
    view.flags.writeable = False
    return view


def shape_at(shape: Shape, spacing: Sequence[float], pixel: float) -> Shape:
    """The shape with pixels of this size.

    Coarsely sampled axes wait until the others have caught up, and thin axes stop early.
    """
    sides = zip(shape, spacing, strict=True)
    return tuple(min(n, max(round(n * step / pixel), _LEAST_SIDE)) for n, step in sides)


def pyramid_shapes(
    shape: Shape, spacing: Sequence[float], ratio: float = 2.0, smallest: int = 12
) -> list[Shape]:
    """Shapes from ``shape`` down, with pixels ``ratio`` times larger from one to the next.

    The last shape has no side much longer than ``smallest``.
    """
    shapes, pixel = [tuple(shape)], min(spacing)
    while max(shapes[-1]) >= smallest * ratio:
        pixel *= ratio
        if (coarser := shape_at(shape, spacing, pixel)) != shapes[-1]:
            shapes.append(coarser)
    return shapes


def smooth(array: Array, sigmas: Sequence[float]) -> Array:
    """Blur with a Gaussian. The array itself is returned if there is nothing to do."""
    return correlate(
        array, [gaussian_taps(float(s)) if s > _LEAST_BLUR else NO_TAPS for s in sigmas]
    )


@lru_cache(256)
def gaussian_taps(sigma: float) -> Array:
    """Those of `smooth`. They are shared, and must not be changed."""
    reach = math.ceil(3 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum())


def resize(array: Array, shape: Shape, steps: Sequence[float] | None = None) -> Array:
    """Resample linearly, after blurring the axes that shrink.

    ``steps`` is the size of the new pixels in old ones, if the extent is not to be kept. The
    array itself is returned if there is nothing to do.
    """
    first = array.ndim - len(shape)
    if steps is None:
        steps = [old / new for old, new in zip(array.shape[first:], shape, strict=True)]
    # The last axis is the slowest to resample, so it takes its turn while the array is small.
    order = range(len(shape))
    for k in order if math.prod(steps) > 1 else reversed(order):
        if steps[k] != 1 or shape[k] != array.shape[first + k]:
            sigma = _ANTI_ALIAS * math.sqrt(max(steps[k] ** 2 - 1, 0))
            if sigma > _LEAST_BLUR:
                array = correlate_axis(array, gaussian_taps(sigma), first + k)
            array = interpolate_axis(array, _centres(shape[k], steps[k]), first + k)
    return array


@lru_cache(256)
def _centres(count: int, step: float) -> Array:
    return (np.arange(count) + 0.5) * step - 0.5


def resize_displacement(displacement: Array, shape: Shape) -> Array:
    """A new array with the same motion on a grid of another shape, in that grid's pixels."""
    factors = np.divide(shape, displacement.shape[1:]).reshape(-1, *[1] * len(shape))
    return resize(displacement * table(factors, displacement), shape)


def linear_trend(field: Array) -> tuple[Array, Array]:
    """The least-squares fit ``slope @ x + offset`` to the known vectors of a field."""
    ndim = len(field)
    most = math.ceil(_POINTS_TO_FIT ** (1 / ndim))
    axes = [np.linspace(0, n - 1, min(n, most)).round().astype(int) for n in field.shape[1:]]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (ndim, -1))
    points = points[:, ~np.isnan(field[:, *points]).any(axis=0)]
    design = np.vstack([points, np.ones(points.shape[1])])
    fit = np.linalg.lstsq(design.T, field[:, *points].T)[0].T
    return fit[:, :-1], fit[:, -1:]


def anti_aliasing(linear: Array) -> list[float]:
    """The blur along each axis of an image that is to be sampled at ``linear @ x``."""
    return (0.5 * np.sqrt(np.maximum(np.sum(linear**2, axis=1) - _UNBLURRED**2, 0))).tolist()


def read_displacement(value: object, name: str = "displacement") -> Array:
    """A floating-point array with one to three components on its first axis."""
    array = real_numbers(name, value)
    if array.size == 0 or array.ndim < 2 or not len(array) <= min(3, array.ndim - 1):
        raise InputError(
            f"{name} must have shape (ndim, *reference.shape) with ndim 1, 2 or 3, but found "
            f"{array.shape}. If the components are last, use np.moveaxis({name}, -1, 0)."
        )
    return array.astype(result_dtype(array), copy=False)


def read_axes(name: str, axes: Axes, ndim: int) -> tuple[int, ...]:
    """Distinct axes of an array with ``ndim`` axes, counted from the front and sorted."""
    found = [checks.whole_number(name, axis) for axis in checks.listed(axes)]
    if any(not -ndim <= axis < ndim for axis in found):
        raise InputError(f"{name} is {axes!r}, but there are only axes 0 to {ndim - 1}.")
    distinct = sorted({axis % ndim for axis in found})
    if len(distinct) < len(found):
        raise InputError(f"{name}={axes!r} names an axis twice.")
    return tuple(distinct)


def read_batch_axes(displacement: Array, batch_axes: Axes) -> tuple[int, ...]:
    """The axes of ``displacement[0]`` that are not space. By default they are the first ones."""
    count = displacement.ndim - 1 - len(displacement)
    if batch_axes is None:
        return tuple(range(count))
    axes = read_axes("batch_axes", batch_axes, displacement.ndim - 1)
    if len(axes) != count:
        raise InputError(
            f"A displacement of shape {displacement.shape} has {count} batch axes, "
            f"but found batch_axes={batch_axes!r}."
        )
    return axes


def batch_first(displacement: Array, batch_axes: tuple[int, ...]) -> Array:
    """A view of shape ``(*batch, ndim, *space)``."""
    return np.moveaxis(displacement, [axis + 1 for axis in batch_axes], range(len(batch_axes)))


def read_shape(name: str, shape: Sequence[int], ndim: int) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or len(shape) != ndim:
        raise InputError(f"{name} needs {ndim} lengths, one a spatial axis, but found {shape!r}.")
    return tuple(checks.whole_number(name, length, at_least=1) for length in shape)


def warp(
    moving: ArrayLike,
    displacement: ArrayLike,
    *,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    interpolation: Literal["auto", "nearest", "linear", "cubic"] = "auto",
    fill: float | None = None,
) -> Array:
    """Resample ``moving`` so that it matches the reference: ``out[x] = moving[x + d[x]]``.

    Parameters
    ----------
    moving : array_like
        An image, labels or a mask, of any shape. NaN pixels move without spreading.
    displacement : array_like
        Shape ``(ndim, *reference.shape)``, in pixels, without the channel axis. Where it is NaN
        the output is NaN, or ``fill`` for integers.
    channel_axis : int, optional
        The axis of ``moving`` that holds channels, which all move alike.
    batch_axes : int or sequence of int, optional
        Axes of ``moving`` along which nothing moves. The displacement has them too, or it has
        none of them and serves every item. By default they are its surplus leading axes.
    interpolation : {"auto", "nearest", "linear", "cubic"}
        "auto" takes nearest neighbours for labels and booleans. For images it is a cubic
        spline, which keeps the peaks and sums of small spots, with anti-aliasing onto a coarser
        grid, and without overshoot below zero or beyond a saturated value. The others interpolate
        and no more; "cubic" is Catmull-Rom.
    fill : float, optional
        The value where ``x + d[x]`` lies outside ``moving``. By default 0 with nearest
        neighbours of integers or booleans, and otherwise the value at the edge.

    Returns
    -------
    ndarray
        On the displacement's grid. Nearest neighbours keep the type; interpolation gives float64
        for float64 and float32 for everything else.

    Notes
    -----
    "auto" takes floats for images, and booleans and integers of 32 or 64 bits for labels. Cameras
    and label files both use 8 and 16 bits, so there the content decides: labels have at most 16
    values, or are flat (70 % of the neighbours that are both off the background are equal). Where
    the outcome must not depend on the content, pass images as floats and labels with "nearest".
    """
    image, field = real_numbers("moving", moving), read_displacement(displacement)
    checks.choice("interpolation", interpolation, ("auto", "nearest", "linear", "cubic"))
    channel, batch = _read_roles(image, field, channel_axis, batch_axes)
    items = _items(image, channel, batch)
    fields = _field_of_each_item(field, items, channel, batch)
    if interpolation == "auto" and holds_labels(items):
        interpolation = "nearest"
    dtype = image.dtype if interpolation == "nearest" else result_dtype(image)
    fill = read_fill(fill, dtype)

    space = iter(fields.shape[-len(field) :])
    shape = [n if axis in channel + batch else next(space) for axis, n in enumerate(image.shape)]
    out = np.empty(shape, dtype)
    targets = _items(out, channel, batch)
    for index in np.ndindex(items.shape[: len(batch)]):
        item = items[index].astype(dtype, copy=False)
        targets[index] = warp_item(item, fields[index], interpolation, fill)
    return out


def warp_item(
    channels: Array,
    displacement: Array,
    interpolation: str,
    fill: float | None = None,
    blur: Sequence[float] | None = None,
) -> Array:
    """`warp` for one checked item of shape ``(channels, *space)``, in the item's own type.

    Here "auto" means an image. Parts of one field must share its `anti_aliasing` as ``blur``.
    """
    if interpolation == "auto":
        if blur is None:
            blur = anti_aliasing(np.eye(len(displacement)) + linear_trend(displacement)[0])
        out = _interpolated(_blurred(channels, blur), displacement)
        for channel, source in zip(out, channels, strict=True):
            _keep_within(channel, *_limits(source))
        if fill is not None:
            is_inside = nearest_pixels(np.nan_to_num(displacement), channels.shape[1:])[1]
            out[:, ~is_inside & ~np.isnan(displacement).any(axis=0)] = fill
        return out
    unknown = np.isnan(displacement).any(axis=0) if np.isnan(displacement.min()) else None
    if unknown is not None:
        displacement = np.nan_to_num(displacement)
    if interpolation == "nearest":
        out = _nearest(channels, displacement)
    elif np.isnan(channels.min()):
        out = _around_missing(channels, displacement, interpolation == "cubic")
    else:
        out = sample_displaced(channels, displacement, interpolation == "cubic")
    if fill is not None:
        out[:, ~nearest_pixels(displacement, channels.shape[1:])[1]] = fill
    if unknown is not None:
        out[:, unknown] = np.nan if out.dtype.kind == "f" else fill
    return out


def _interpolated(channels: Array, displacement: Array) -> Array:
    """By a cubic spline, which changes peaks and noise less than Catmull-Rom does.

    That serves for lines and round missing values, and is exact for whole steps.
    """
    is_plain = len(displacement) > 1 and not np.isnan(channels.min() + displacement.min())
    parts = displacement[..., ::64], displacement  # a few pixels mostly tell
    if is_plain and any(np.abs(part - np.rint(part)).max() > _WHOLE for part in parts):
        return Spline(np.ascontiguousarray(channels)).warp(displacement)[0]
    return warp_item(channels, displacement, "cubic")


def _keep_within(image: Array, least: float, most: float) -> None:
    """Clip in place. What a raised pixel gains is taken from those near it, so sums are kept."""
    widths = [1.0] * image.ndim
    for _ in range(_REPAYMENTS):
        if not (is_low := image < least).any():
            break
        lack, rest = np.where(is_low, least - image, 0), np.fmax(image - least, 0)
        shares = lack / np.maximum(smooth(rest, widths), 1e-3 * lack + np.finfo(image.dtype).tiny)
        image += lack - rest * smooth(shares, widths)
    np.clip(image, least, most, out=image)


def _blurred(channels: Array, sigmas: Sequence[float]) -> Array:
    """Missing pixels stay missing, and do not spread."""
    if max(sigmas) <= _LEAST_BLUR or not np.isnan(channels.min()):
        return smooth(channels, sigmas)
    missing = np.isnan(channels)
    weight = smooth((~missing).astype(channels.dtype), sigmas)
    return smooth(np.where(missing, 0, channels), sigmas) / np.where(missing, np.nan, weight)


def _limits(image: Array) -> tuple[float, float]:
    """What interpolation must not pass: zero, and an extreme value that is a plateau."""
    least, most = np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)
    is_floor, is_ceiling = (np.count_nonzero(image == end) > _PLATEAU for end in (least, most))
    return least if is_floor else 0 if least >= 0 else -np.inf, most if is_ceiling else np.inf


def _nearest(channels: Array, displacement: Array) -> Array:
    index, _ = nearest_pixels(displacement, channels.shape[1:])
    return channels.reshape(len(channels), -1).take(index, axis=1)


def _around_missing(channels: Array, displacement: Array, cubic: bool) -> Array:
    """Interpolate between known pixels only; the result is missing where the nearest one is."""
    missing = np.isnan(channels)
    filled = np.where(missing, 0, channels)
    weight = sample_displaced((~missing).astype(channels.dtype), displacement)
    out = sample_displaced(filled, displacement) / np.maximum(weight, 1e-6)
    if cubic:
        near = ndimage.maximum_filter(missing, (1, *(3,) * len(displacement)))
        clear = sample_displaced(near.astype(channels.dtype), displacement) == 0
        out[clear] = sample_displaced(filled, displacement, cubic=True)[clear]
    out[_nearest(missing, displacement)] = np.nan
    return out


def holds_labels(items: Array) -> bool:
    """Whether an array looks like labels. See the notes of `warp`."""
    if items.dtype.kind == "f":
        return False
    if items.dtype.kind == "b" or items.dtype.itemsize > 2:
        return True
    rows = items.reshape(-1, items.shape[-1])
    rows = rows[:: 1 + rows.size // _PIXELS_TO_JUDGE]
    counts = np.bincount(rows.astype(np.uint16).ravel())
    if np.count_nonzero(counts) <= _FEW_VALUES:
        return True
    objects = rows[:, 1:].astype(np.uint16) != counts.argmax()
    flat = objects & (rows[:, 1:] == rows[:, :-1])
    # Small labels are mostly outline, so only neighbours off the background count.
    touching = objects & (rows[:, :-1].astype(np.uint16) != counts.argmax())
    return bool(
        flat.sum() > _FLAT_SHARE * touching.sum() and flat.sum() > _LEAST_FLAT * objects.sum()
    )


def _read_roles(
    image: Array, field: Array, channel_axis: int | None, batch_axes: Axes
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The image's channel axis (none or one) and its batch axes."""
    if channel_axis is not None:
        channel_axis = checks.whole_number("channel_axis", channel_axis)
    channel = read_axes("channel_axis", channel_axis, image.ndim)
    batch = read_axes("batch_axes", batch_axes, image.ndim)
    if batch_axes is None:
        others = [axis for axis in range(image.ndim) if axis not in channel]
        batch = tuple(others[: field.ndim - 1 - len(field)])
    if set(channel) & set(batch):
        raise InputError("batch_axes and channel_axis name the same axis. Give each axis one role.")
    if image.size == 0 or image.ndim - len(channel + batch) != len(field):
        raise InputError(
            f"displacement of shape {field.shape} needs an image with {len(field)} spatial axes, "
            f"but moving has shape {image.shape}. Name its other axes in channel_axis or "
            "batch_axes."
        )
    return channel, batch


def _items(image: Array, channel: tuple[int, ...], batch: tuple[int, ...]) -> Array:
    """A view of shape ``(*batch, channels, *space)``."""
    view = np.moveaxis(image, batch + channel, range(len(batch + channel)))
    return view if channel else np.expand_dims(view, len(batch))


def _field_of_each_item(
    field: Array, items: Array, channel: tuple[int, ...], batch: tuple[int, ...]
) -> Array:
    """A view of shape ``(*batch, ndim, *space)``."""
    count, wanted = field.ndim - 1 - len(field), items.shape[: len(batch)]
    if count == 0:
        return np.broadcast_to(field, wanted + field.shape)
    if count == len(batch):
        fields = batch_first(field, tuple(a - sum(c < a for c in channel) for a in batch))
        if fields.shape[:count] == wanted:
            return fields
    raise InputError(
        f"The batch axes of moving have lengths {wanted}, which displacement of shape "
        f"{field.shape} does not match. Pass one field for each item, or one for all."
    )


def read_fill(fill: float | None, dtype: np.dtype[np.generic]) -> float | None:
    if dtype.kind == "f":
        is_nan = isinstance(fill, float | np.floating) and np.isnan(fill)
        return fill if is_nan else checks.optional_number("fill", fill)
    if fill is None or isinstance(fill, bool | np.bool_):
        return int(bool(fill))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype.str).min, np.iinfo(dtype.str).max)
    if not (checks.number("fill", fill).is_integer() and low <= fill <= high):
        raise InputError(f"fill must be a value that {dtype} can hold, but found {fill!r}.")
    return fill

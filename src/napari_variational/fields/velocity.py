"""The flow of a time series as a velocity: its divergence and curl, and its means."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import dask
import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import Caution, InputError, InputTypeError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Axes, Index, Spacing
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout, read_layout, spatial_numbers
from napari_variational.fields.algebra import derivatives
from napari_variational.fields.warping import batch_first, read_batch_axes, read_displacement

_HALF = 0.5
_UNKNOWN = Caution("The images show no motion that can be followed there, so no speed is known.")
_SPARSE = (
    "The speed is known on only {:.0f} % of the labelled pixels, and the means are of those. "
    "See the column 'coverage'."
)
_SLOW = Caution(
    "Most of the motion cannot be told from noise, and counts as rest. For slow motion, see the "
    "velocity, or take frames further apart."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Speeds:
    """What `speeds` returns. Lengths are in the unit of ``spacing``, times in that of ``interval``.

    The maps are means over time at each pixel, of the frames in which its speed is known, and
    NaN if there are none. They have the shape of a frame, without its channels.

    Attributes
    ----------
    speed : ndarray
        The mean speed: how fast things move there, in whatever direction.
    velocity : ndarray
        The mean velocity, with its components first: the net transport. Steps to and fro cancel.
    divergence, curl : ndarray
        The means of `divergence` and `curl`. In 1D, ``curl`` is None.
    coverage : ndarray
        The share of the frames that count in these means.
    table : dict of ndarray
        The columns by their names, with a row for each label in each frame but the last.
    warnings : tuple of str
        What the user should act on.
    """

    speed: Array
    velocity: Array
    divergence: Array
    curl: Array | None
    coverage: Array
    table: dict[str, Array]
    warnings: tuple[str, ...]


def divergence(
    displacement: ArrayLike, *, interval: float | None = None, batch_axes: Axes = None
) -> Array:
    """The rate at which area or volume grows: the sum of the velocity's ``dv_i / dx_i``.

    It is positive where things spread out. The pixel size cancels, so none is needed.

    Parameters
    ----------
    displacement : array_like
        The motion from frame to frame.
    interval : float, optional
        The time between two frames. By default the result is per frame.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        Of shape ``displacement.shape[1:]``.
    """
    return _each_item(displacement, None, interval, batch_axes, is_curl=False)[0]


def curl(
    displacement: ArrayLike,
    *,
    spacing: Spacing = None,
    interval: float | None = None,
    batch_axes: Axes = None,
) -> Array:
    """The vorticity: twice the rate of rotation, in radians.

    In 2D it is ``dv_x / dy - dv_y / dx``, which is positive for a rotation that is
    counter-clockwise on the screen, where y points down.

    Parameters
    ----------
    displacement : array_like
        The motion from frame to frame, with 2 or 3 components.
    spacing : float or sequence of float, optional
        The pixel size along each spatial axis.
    interval : float, optional
        The time between two frames. By default the result is per frame.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        Of shape ``displacement.shape[1:]``. In 3D, a first axis holds the components about z, y
        and x, right-handed in that order. The one about z is the 2D curl of each plane.
    """
    found = _each_item(displacement, spacing, interval, batch_axes, is_curl=True)
    if not len(found):
        raise InputError("displacement has one component, but a curl needs 2 or 3.")
    return found[0] if len(found) == 1 else found


def _each_item(
    displacement: ArrayLike, spacing: Spacing, interval: object, batch_axes: Axes, is_curl: bool
) -> Array:
    field = read_displacement(displacement)
    batch, ndim = read_batch_axes(field, batch_axes), field.ndim - 1
    space = tuple(axis for axis in range(ndim) if axis not in batch)
    sizes = spatial_numbers("spacing", 1.0 if spacing is None else spacing, space, ndim, above=0)
    time = checks.optional_number("interval", interval, above=0) or 1.0
    out = np.empty((math.comb(len(field), 2) if is_curl else 1, *field.shape[1:]), field.dtype)
    sources, targets = batch_first(field, batch), batch_first(out, batch)
    for index in np.ndindex(sources.shape[: len(batch)]):
        checkpoint()
        rates = _rates(sources[index], sizes)
        targets[index] = (rates[1:] if is_curl else rates[:1]) / time
    return out


def _rates(displacement: Array, sizes: Sequence[float]) -> Array:
    """Per frame: the divergence, and then the components of the curl."""
    slopes, ndim = derivatives(displacement), len(displacement)
    planes = {1: (), 2: ((0, 1),), 3: ((1, 2), (2, 0), (0, 1))}[ndim]
    ratios = np.divide.outer(sizes, sizes).tolist()
    curls = [slopes[j, i] * ratios[j][i] - slopes[i, j] * ratios[i][j] for i, j in planes]
    return np.array([np.trace(slopes) - ndim, *curls])


def speeds(flow: Any, labels: ArrayLike | None = None) -> Speeds:
    """Average the optical flow of a series over time, and over each label in each frame.

    Pixels whose speed is unknown count in no mean, and ``coverage`` tells how many do. A lazy
    result is read one tile at a time.

    Parameters
    ----------
    flow : FlowResult
        Of `optical_flow` with a ``time_axis``, and without a ``reference_frame``.
    labels : array of int or bool, optional
        A mask, or a number for each object and 0 elsewhere: for each frame, or one for all. By
        default the table is of the whole image.

    Returns
    -------
    Speeds
    """
    if not hasattr(flow, "displacement") or not hasattr(flow, "parameters"):
        raise InputTypeError(f"flow must be a result of optical_flow, not {type(flow).__name__}.")
    if (speed := getattr(flow, "speed", None)) is None:
        raise InputError(
            "Speeds need the motion from each frame to the next. Call optical_flow with a "
            "time_axis, and without a reference_frame."
        )
    used, channel = flow.parameters, flow.parameters["channel_axis"]
    axes = used["time_axis"], *used["batch_axes"]
    time, *others = (axis - (channel is not None and channel < axis) for axis in axes)
    layout = read_layout(speed.shape, None, (time, *others), used["spacing"])
    sums = _Sums(layout, time, used["interval"] or 1.0, speed.dtype)
    regions = None if labels is None else fitted_labels(labels, layout)
    for index, displacement, own in _items(flow.displacement, speed, layout, time):
        checkpoint()
        sums.add(
            index, displacement, own, None if regions is None else regions[_cut(layout, index)]
        )
    return sums.result(has_labels=labels is not None)


def fitted_labels(labels: Any, layout: Layout) -> Any:
    """With the shape of the series without its channels. They may be lazy."""
    if not isinstance(labels, np.ndarray):
        is_lazy = hasattr(labels, "dtype") and hasattr(labels, "shape")
        labels = checks.as_dask(labels) if is_lazy else checks.real_numbers("labels", labels)
    if labels.shape == layout.pixel_shape:
        return labels
    if labels.shape != layout.space:
        raise InputError(
            f"labels has shape {labels.shape}, but must have shape {layout.pixel_shape}, as the "
            f"series has, or {layout.space} to hold for all frames."
        )
    batch = [
        a - (layout.channel_axis is not None and layout.channel_axis < a) for a in layout.batch_axes
    ]
    return np.broadcast_to(np.expand_dims(np.asarray(labels), batch), layout.pixel_shape)


def _cut(layout: Layout, index: Index) -> tuple[Any, ...]:
    at = dict(zip(layout.batch_axes, index, strict=True))
    return tuple(at.get(axis, slice(None)) for axis in range(len(layout.shape)))


def _items(
    displacement: Any, speed: Any, layout: Layout, time: int
) -> Iterator[tuple[Index, Array, Array]]:
    """Of all frames but the last. Dask's chunks are computed once, and both arrays together."""
    count, is_lazy = layout.shape[time], checks.is_dask(speed)
    ends = accumulate(speed.chunks[time] if is_lazy else [1] * count, initial=0)
    for start, stop in pairwise(ends):
        part = (slice(None),) * time + (slice(start, min(stop, count - 1)),)
        steps, own = displacement[(slice(None), *part)], speed[part]
        if is_lazy:
            steps, own = dask.compute(steps, own)
        for index in np.ndindex(*(own.shape[axis] for axis in layout.batch_axes)):
            cut = _cut(layout, index)
            pairs = zip(index, layout.batch_axes, strict=True)
            yield tuple(i + start * (a == time) for i, a in pairs), steps[:, *cut], own[cut]


class _Sums:
    """Of each quantity: over time at each pixel, and over each label in each frame."""

    def __init__(self, layout: Layout, time: int, interval: float, dtype: Any) -> None:
        self._layout, self._interval, self._dtype = layout, interval, dtype
        self._time, self._place = time, layout.batch_axes.index(time)
        letters = "zyx"[-len(layout.space) :]
        curls = {1: [], 2: ["curl"], 3: [f"curl_{letter}" for letter in letters]}[len(letters)]
        velocities = [f"velocity_{letter}" for letter in letters]
        self._names = ["coverage", "speed", *velocities, "divergence", *curls, "raw_speed"]
        shape = [1 if axis == time else n for axis, n in enumerate(layout.shape)]
        self._maps = np.zeros((len(self._names) - 1, *shape))
        self._keys: list[Array] = []  # the batch axes and the label of each row
        self._rows: list[Array] = []  # its pixels, and its sums

    def add(self, index: Index, displacement: Array, speed: Array, labels: Any) -> None:
        layout, known = self._layout, ~np.isnan(speed)
        factors = np.reshape(layout.spacing, (-1, *[1] * speed.ndim)) / self._interval
        velocity = displacement * factors.astype(displacement.dtype)
        rates = _rates(displacement, layout.spacing) / self._interval
        values = np.array([known, speed, *velocity, *rates, np.linalg.norm(velocity, axis=0)])
        values = np.where(known, values, 0)
        first = (*index[: self._place], 0, *index[self._place + 1 :])
        self._maps[:, *_cut(layout, first)] += values[:-1]
        if labels is None:
            numbers, sums = np.ones(1, int), values.reshape(len(values), -1).sum(1, float)[:, None]
            sizes = np.array([speed.size])
        else:
            labels = checks.read_labels("labels", np.asarray(labels))
            inside = labels > 0
            numbers, rows, sizes = np.unique(labels[inside], False, True, True)
            sums = np.array([np.bincount(rows, each[inside], len(numbers)) for each in values])
        self._keys.append(np.column_stack([np.tile(index, (len(numbers), 1)), numbers.astype(int)]))
        self._rows.append(np.column_stack([sizes, sums.T]))

    def result(self, has_labels: bool) -> Speeds:
        layout, ndim = self._layout, len(self._layout.space)
        *indices, numbers = np.concatenate(self._keys).T
        sizes, known, *sums = np.concatenate(self._rows).T
        frames, maps = indices.pop(self._place), self._maps.squeeze(self._time + 1)
        with np.errstate(invalid="ignore"):
            columns = dict(zip(self._names[1:], np.divide(sums, known), strict=True))
            means = (maps[1:] / maps[0]).astype(self._dtype)
        others = (f"axis_{axis}" for axis in layout.batch_axes if axis != self._time)
        table = {"frame": frames, "time": frames * self._interval}
        table |= dict(zip(others, indices, strict=True)) | (
            {"label": numbers} if has_labels else {}
        )
        warnings = [_SLOW] * bool(sums[0].sum() < _HALF * sums[-1].sum())
        if not len(numbers):
            warnings = [Caution("The labels are empty, so the table has no rows.")]
        elif not known.any():
            warnings = [_UNKNOWN]
        elif has_labels and known.sum() < _HALF * sizes.sum():
            warnings.append(Caution(_SPARSE.format(100 * known.sum() / sizes.sum())))
        return Speeds(
            speed=means[0],
            velocity=means[1 : 1 + ndim],
            divergence=means[1 + ndim],
            curl={1: None, 2: means[-1], 3: means[-3:]}[ndim],
            coverage=(maps[0] / (layout.shape[self._time] - 1)).astype(self._dtype),
            table=table | columns | {"coverage": known / sizes, "pixels": sizes.astype(int)},
            warnings=tuple(warnings),
        )

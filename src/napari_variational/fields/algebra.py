"""The map ``x -> x + d[x]``: its composition, inverse and Jacobian, and its action on points."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Axes
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_numbers
from napari_variational.fields.warping import (
    batch_first,
    linear_trend,
    read_batch_axes,
    read_displacement,
    read_shape,
    sample_at,
    warp_item,
)

_ACCURACY = 1e-3  # pixels
_PROBE = 0.02  # pixels; still well above the rounding of float32 positions
_STEPS = 60
_POINTS_AT_ONCE = 1 << 14
_LEAST_DETERMINANT = 0.02  # relative to the trend's; below it a Newton step is not trusted


def derivatives(displacement: Array) -> Array:
    """The Jacobian matrices of the map, of shape ``(ndim, ndim, *space)``."""
    ndim = len(displacement)
    matrices = np.zeros((ndim, *displacement.shape), displacement.dtype)
    for row, column in np.ndindex(ndim, ndim):
        if displacement.shape[1 + column] > 1:
            matrices[row, column] = np.gradient(displacement[row], axis=column)
        matrices[row, column] += row == column
    return matrices


def determinant(m: Array) -> Array:
    """Of matrices on the first two axes. Written out, it is far quicker than LAPACK."""
    if len(m) == 1:
        return m[0, 0]
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    a, b, c = (m[1, i - 2] * m[2, i - 1] - m[1, i - 1] * m[2, i - 2] for i in range(3))
    return m[0, 0] * a + m[0, 1] * b + m[0, 2] * c


class Mapping:
    """One field as a map of points of shape ``(ndim, n)``.

    Beyond the grid the field goes on from its edge with its overall linear trend, so that a
    rotation or a change of scale stays one.
    """

    def __init__(self, displacement: Array) -> None:
        unknown = np.asarray(np.isnan(displacement).any(axis=0))
        self._unknown = unknown if unknown.any() else None
        if unknown.all():
            displacement = np.zeros_like(displacement)
        elif unknown.any():
            nearest = ndimage.distance_transform_edt(unknown, None, False, True)
            displacement = displacement[:, *nearest]
        self._field = np.ascontiguousarray(displacement)
        self._last = np.array(unknown.shape)[:, None] - 1.0
        self._slope, self._offset = linear_trend(self._field)

    def forward(self, points: Array) -> Array:
        return self._blanked(self._apply(points), points)

    def backward(self, points: Array) -> tuple[Array, int]:
        """The points that map to ``points``, and how many of them were not found accurately."""
        found, missed = np.empty_like(points), 0
        for start in range(0, points.shape[1], _POINTS_AT_ONCE):
            part = np.s_[:, start : start + _POINTS_AT_ONCE]
            solution, error = self._newton(points[part].astype(np.float64))
            found[part] = self._blanked(solution, solution)
            missed += int(np.sum((error > _ACCURACY) & ~np.isnan(found[part][0])))
        return found, missed

    def _apply(self, points: Array) -> Array:
        within = points.clip(0, self._last)
        return points + sample_at(self._field, within) + self._slope @ (points - within)

    def _slopes(self, points: Array, images: Array, probe: float) -> Array:
        """The Jacobian matrices of the interpolated map at points whose images are known."""
        steps = probe * np.eye(len(points))[..., None]
        return np.stack([self._apply(points + step) - images for step in steps], axis=1) / probe

    def _blanked(self, values: Array, points: Array) -> Array:
        if self._unknown is None:
            return values
        pixels = np.rint(points.clip(0, self._last)).astype(np.intp)
        return np.where(self._unknown[*pixels], np.nan, values)

    def _newton(self, goal: Array) -> tuple[Array, Array]:
        """Damped Newton from the inverse of the trend; each point stops when it has arrived."""
        trend = np.eye(len(goal)) + self._slope
        points = np.linalg.pinv(trend) @ (goal - self._offset)
        residual = goal - self._apply(points)
        error, damping = np.linalg.norm(residual, axis=0), np.ones(goal.shape[1])
        for step in range(_STEPS):
            (active,) = np.nonzero(error > _ACCURACY / 2)
            if not len(active):
                break
            here, aim, lack = (array.take(active, axis=1) for array in (points, goal, residual))
            # The slope jumps from one pixel to the next, so look to either side in turn.
            local = self._slopes(here, aim - lack, _PROBE * (-1) ** step)
            trial = here + damping[active] * _solve(local, lack, trend)
            left = aim - self._apply(trial)
            size = np.linalg.norm(left, axis=0)
            # A step that overshoots nearly as far as it came would zigzag for ever.
            good = size < (1 - damping[active] / 2) * error[active]
            damping[active] = np.minimum(damping[active] * np.where(good, 2, 0.5), 1)
            better = size < error[active]
            moved = active[better]
            points[:, moved], residual[:, moved] = trial[:, better], left[:, better]
            error[moved] = size[better]
        return points, error


def _solve(matrices: Array, right: Array, trend: Array) -> Array:
    """Cramer's rule for each point; the trend stands in for matrices that are near a fold."""
    overall, own = np.linalg.det(trend), determinant(matrices)
    trusted = own * overall > _LEAST_DETERMINANT * overall**2
    solution = np.linalg.pinv(trend) @ right
    for column in range(len(right)):
        replaced = matrices.copy()
        replaced[:, column] = right
        np.divide(determinant(replaced), own, out=solution[column], where=trusted)
    return solution


def compose(first: ArrayLike, second: ArrayLike, *, batch_axes: Axes = None) -> Array:
    """The one displacement that warps as ``first`` and then ``second`` do.

    ``warp(image, compose(first, second))`` is ``warp(warp(image, first), second)``, but
    interpolates the image only once.

    Parameters
    ----------
    first, second : array_like
        Displacements. Beyond its grid, ``first`` is extrapolated with its linear trend.
    batch_axes : int or sequence of int, optional
        The axes of ``first[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        ``second[x] + first[x + second[x]]``, on the grid of ``second``.
    """
    inner, outer = read_displacement(first, "first"), read_displacement(second, "second")
    batch = read_batch_axes(inner, batch_axes)
    leading = (0, *(axis + 1 for axis in batch))
    if inner.ndim != outer.ndim or any(inner.shape[a] != outer.shape[a] for a in leading):
        raise InputError(
            "first and second must have the same components and batch axes, "
            f"but found shapes {inner.shape} and {outer.shape}."
        )
    out = outer.astype(np.result_type(inner, outer))
    sources, targets = batch_first(inner, batch), batch_first(out, batch)
    for index in np.ndindex(targets.shape[: len(batch)]):
        source, step = sources[index], targets[index]
        places = step + np.indices(step.shape[1:], step.dtype)
        last = np.reshape(source.shape[1:], (-1, *[1] * len(source))) - 1
        beyond = np.tensordot(linear_trend(source)[0], places - places.clip(0, last), 1)
        step += warp_item(source, step, "linear") + beyond
    return out


def invert(
    displacement: ArrayLike, *, shape: Sequence[int] | None = None, batch_axes: Axes = None
) -> Array:
    """The displacement that warps the reference onto the moving image.

    Parameters
    ----------
    displacement : array_like
        The field to invert. It is extrapolated where the moving image shows more than the
        reference.
    shape : sequence of int, optional
        The spatial shape of the moving image, if it differs from the reference's.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        ``e`` on the moving image's grid, with ``e[y] + d[y + e[y]] = 0`` to a thousandth of a
        pixel. NaN where ``d`` is NaN.

    Warns
    -----
    UserWarning
        If that accuracy is missed, as it can be where the field folds. Those pixels get the
        best value that was found.
    """
    field = read_displacement(displacement)
    batch = read_batch_axes(field, batch_axes)
    sources = batch_first(field, batch)
    space = (
        sources.shape[-len(field) :] if shape is None else read_shape("shape", shape, len(field))
    )
    lengths = iter(space)
    grid = [n if axis in batch else next(lengths) for axis, n in enumerate(field.shape[1:])]
    out = np.empty((len(field), *grid), field.dtype)
    targets, missed = batch_first(out, batch), 0
    pixels = np.indices(space, field.dtype).reshape(len(field), -1)
    for index in np.ndindex(sources.shape[: len(batch)]):
        found, count = Mapping(sources[index]).backward(pixels)
        targets[index] = (found - pixels).reshape(-1, *space)
        missed += count
    _warn_missed(missed, "pixels")
    return out


def jacobian_determinant(displacement: ArrayLike, *, batch_axes: Axes = None) -> Array:
    """The factor by which ``x -> x + d[x]`` changes area or volume at each pixel.

    Above 1 the moving image is larger than the reference there; at 0 or below the field folds.
    Derivatives are central differences, one-sided at the border. Spacing that both images share
    cancels, so none is needed.

    Parameters
    ----------
    displacement : array_like
        The field.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        Of shape ``displacement.shape[1:]``.
    """
    field = read_displacement(displacement)
    batch = read_batch_axes(field, batch_axes)
    out = np.empty((1, *field.shape[1:]), field.dtype)
    sources, targets = batch_first(field, batch), batch_first(out, batch)
    for index in np.ndindex(sources.shape[: len(batch)]):
        targets[index] = determinant(derivatives(sources[index]))
    return out[0]


def warp_points(
    points: ArrayLike,
    displacement: ArrayLike,
    *,
    to: Literal["reference", "moving"] = "reference",
    batch_axes: Axes = None,
) -> Array:
    """Carry points between the two images.

    Parameters
    ----------
    points : array_like
        Shape ``(n, displacement.ndim - 1)``, in pixels and array-axis order.
    displacement : array_like
        The field. It is extrapolated for points beyond its grid.
    to : {"reference", "moving"}
        "reference" takes points of the moving image to where `warp` takes their pixels.
        "moving" takes points of the reference to ``x + d[x]``.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.
        A point's coordinates on them choose its field, and stay as they are.

    Returns
    -------
    ndarray
        The moved points in float64; NaN where the point or the field is.
    """
    field = read_displacement(displacement)
    batch = read_batch_axes(field, batch_axes)
    checks.choice("to", to, ("reference", "moving"))
    out = real_numbers("points", points).astype(np.float64)
    if out.ndim != 2 or out.shape[1] != field.ndim - 1:
        raise InputError(f"points must have shape (n, {field.ndim - 1}), but found {out.shape}.")
    fields = batch_first(field, batch)
    usable = ~np.isnan(out).any(axis=1)
    out[~usable] = np.nan
    items = np.rint(out[:, batch])
    if ((items < 0) | (items >= fields.shape[: len(batch)])).any():
        raise InputError(
            f"Some points lie beyond the field's batch axes {batch}, "
            f"which have lengths {fields.shape[: len(batch)]}."
        )
    space = [axis for axis in range(out.shape[1]) if axis not in batch]
    missed = 0
    for item in {tuple(row) for row in items[usable].astype(int)}:
        chosen = np.ix_(usable & (items == item).all(axis=1), space)
        mapping = Mapping(fields[item])
        if to == "moving":
            out[chosen] = mapping.forward(out[chosen].T).T
        else:
            found, count = mapping.backward(out[chosen].T)
            out[chosen], missed = found.T, missed + count
    _warn_missed(missed, "points")
    return out


def _warn_missed(count: int, what: str) -> None:
    if count:
        warnings.warn(
            f"The displacement could not be inverted at {count} {what}, where it folds or tears. "
            "They are approximate; jacobian_determinant shows the places.",
            stacklevel=3,
        )

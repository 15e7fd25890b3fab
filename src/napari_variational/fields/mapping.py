"""The map ``x -> x + d[x]`` between and beyond the pixels, in both directions."""

import math

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.fields.sampling import sample_at

_ACCURACY = 1e-3  # pixels
_PROBE = 0.02  # pixels; still well above the rounding of float32 positions
_STEPS = 60
_POINTS_AT_ONCE = 1 << 14
_POINTS_TO_FIT = 4096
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
        self._slope, self._offset = _linear_trend(self._field)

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


def _linear_trend(field: Array) -> tuple[Array, Array]:
    """The least-squares fit ``slope @ x + offset`` to a field."""
    ndim = len(field)
    most = math.ceil(_POINTS_TO_FIT ** (1 / ndim))
    axes = [np.linspace(0, n - 1, min(n, most)).round().astype(int) for n in field.shape[1:]]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (ndim, -1))
    design = np.vstack([points, np.ones(points.shape[1])])
    fit = np.linalg.lstsq(design.T, field[:, *points].T)[0].T
    return fit[:, :-1], fit[:, -1:]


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

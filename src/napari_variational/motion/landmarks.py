"""Pairs of points that are known to match: the map through them, and springs that hold it there."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RBFInterpolator

from napari_variational._types import Array, Shape
from napari_variational.fields.sampling import sample_at
from napari_variational.motion import linear
from napari_variational.motion.matching import Matching, Quadratic

_SPRING = 20.0  # a pair holds as firmly as this many average nodes of the lattice


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points ``(count, axes)`` of the reference and of the moving image, at one pixel size."""

    reference: Array
    moving: Array
    spacing: Sequence[float]

    @property
    def rank(self) -> int:
        """The dimensions that the points span in both images: 0 for one point, 1 for a line."""
        ranks = []
        for points in (self.reference, self.moving):
            centred = (points - points.mean(axis=0)) * self.spacing / min(self.spacing)
            spreads = np.linalg.svd(centred, compute_uv=False)
            ranks.append(int(np.sum(spreads > max(0.01 * spreads[0], 0.25))))
        return min(ranks)

    def matrix(self, model: str) -> Array:
        return linear.fit_points(self.reference, self.moving, model, self.spacing)

    def bend(self, matrix: Array, space: Shape, shape: Shape) -> Array | None:
        """The thin-plate spline (Bookstein, 1989) that ``matrix`` leaves, on a coarser grid."""
        if len(self.reference) <= len(space) + 1:
            return None
        left = linear.mapped(np.linalg.inv(matrix), self.moving.T).T - self.reference
        kernel = {1: "cubic", 2: "thin_plate_spline", 3: "linear"}[len(space)]
        sides = np.divide(self.spacing, np.max(np.multiply(self.spacing, space)))
        spline = RBFInterpolator(self.reference * sides, left, None, 1e-9, kernel, degree=1)
        places = linear.mapped(
            linear.from_level(np.divide(space, shape).tolist()), np.indices(shape)
        )
        values = spline(places.reshape(len(space), -1).T * sides)
        return np.ascontiguousarray(values.T.reshape(places.shape), np.float32)

    def pull(self, data: Quadratic, matching: Matching, matrix: Array, field: Array) -> Quadratic:
        """``data`` with a spring for each pair. ``field`` is the level's displacement."""
        level, lattice = matching.level, matching.lattice
        to_level = np.linalg.inv(linear.from_level(level.steps))
        first, second = (linear.mapped(to_level, x.T) for x in (self.reference, self.moving))
        misses = second - first - sample_at(field, first)
        misses = np.linalg.solve(linear.on_level(matrix, level)[:-1, :-1], misses)
        misses *= level.sides[:, None]
        firmness = _SPRING * float(np.trace(data.curvature).mean()) / len(first)
        whole, part = np.divmod(first / lattice.gaps[:, None] + 1, 1)
        force, curvature = data.force.copy(), data.curvature.copy()
        for corner in itertools.product((0, 1), repeat=len(first)):
            upper = np.array(corner)[:, None]
            shares = firmness * np.where(upper, part, 1 - part).prod(axis=0)
            nodes = tuple((whole + upper).astype(int).clip(0, np.c_[list(lattice.shape)] - 1))
            for axis, miss in enumerate(misses):
                np.add.at(force[axis], nodes, shares * miss)
                np.add.at(curvature[axis, axis], nodes, shares)
        return Quadratic(data.energy + firmness * float(np.sum(misses**2)) / 2, force, curvature)

"""Pairs of points that the user has matched: the maps they suggest, and their pull on a fit."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RBFInterpolator

from napari_variational._types import Array, Shape
from napari_variational.fields.warping import sample_at
from napari_variational.motion import linear
from napari_variational.motion.matching import Matching, Quadratic

_SPRING = 20.0  # a pair holds as firmly as this many average nodes of the lattice
_MOST_SUBSETS = 200


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points ``(count, axes)`` of the reference and of the moving image, at one pixel size."""

    reference: Array
    moving: Array
    spacing: Sequence[float]

    def __len__(self) -> int:
        return len(self.reference)

    def __getitem__(self, chosen: Array) -> "Landmarks":
        return replace(self, reference=self.reference[chosen], moving=self.moving[chosen])

    @property
    def sides(self) -> Array:
        """The sides of a pixel, in units of the shortest."""
        return np.divide(self.spacing, min(self.spacing))

    @property
    def rank(self) -> int:
        """The dimensions that the points span in both images: 0 for one point, 1 for a line."""
        ranks = []
        for points in (self.reference, self.moving):
            spreads = np.linalg.svd((points - points.mean(axis=0)) * self.sides, compute_uv=False)
            ranks.append(int(np.sum(spreads > max(0.01 * spreads[0], 0.25))))
        return min(ranks)

    def fix(self, model: str) -> bool:
        """Whether they leave nothing of a linear model open."""
        axes = len(self.spacing)
        needed = {"translation": 0, "rigid": axes - 1, "similarity": max(axes - 1, 1)}
        return self.rank >= needed.get(model, axes)

    def matrix(self, model: str, base: Array) -> Array:
        """The nearest map of the model. What the points leave open is taken from ``base``."""
        is_mirrored = linear.is_mirrored(base)
        if self.fix("affine"):
            free = linear.fit_points(self.reference, self.moving, "affine", self.spacing)
            is_mirrored = linear.is_mirrored(free)
        for kind in dict.fromkeys([model, "similarity" if model == "affine" else model]):
            if self.fix(kind):
                return linear.fit_points(
                    self.reference, self.moving, kind, self.spacing, is_mirrored
                )
        return linear.translation(self._misses(base).mean(axis=0)) @ base

    def _misses(self, matrix: Array) -> Array:
        return np.asarray(self.moving - linear.mapped(matrix, self.reference.T).T)

    def distances(self, matrix: Array) -> Array:
        """From where a map takes each point to its partner."""
        return np.asarray(np.linalg.norm(self._misses(matrix) * self.sides, axis=1))

    def consensus(self, model: str, tolerance: float) -> Array:
        """Which pairs agree with one another, by least median of squares (Rousseeuw, 1984).

        All of them, unless more agree than it takes to fix the map.
        """
        axes, count, everyone = len(self.spacing), len(self), np.ones(len(self), bool)
        kind, identity = "similarity" if model == "affine" else model, np.eye(axes + 1)
        size = 1 if kind == "translation" else max(axes, 2)
        if count < size + 2 or self.distances(self.matrix(model, identity)).max() < tolerance / 4:
            return everyone
        subsets: Iterable[ArrayLike] = itertools.combinations(range(count), size)
        if math.comb(count, size) > _MOST_SUBSETS:
            rng = np.random.default_rng(0)
            subsets = (rng.choice(count, size, replace=False) for _ in range(_MOST_SUBSETS))
        maps = (
            linear.fit_points(part.reference, part.moving, kind, self.spacing, is_mirrored)
            for chosen in subsets
            if (part := self[np.array(chosen)]).fix(kind)
            for is_mirrored in (False, True)
        )
        middle = (count + size + 1) // 2 - 1
        best = min(map(self.distances, maps), key=lambda d: np.sort(d)[middle], default=None)
        if best is None:
            return everyone
        return np.asarray(best <= max(tolerance, 4 * np.sort(best)[middle]))

    def bend(self, matrix: Array, space: Shape, shape: Shape) -> Array | None:
        """The thin-plate spline (Bookstein, 1989) that ``matrix`` leaves, on a coarser grid."""
        if not self.fix("affine") or len(self) == len(space) + 1:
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

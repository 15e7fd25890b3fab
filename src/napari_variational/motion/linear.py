"""Translations, rigid, similarity and affine maps, and their fit to images or to points.

A map is a homogeneous matrix that takes pixel indices of the reference to those of the moving
image, at full resolution. Both have one pixel size, whose sides may differ: a rigid map is rigid
in space, not in indices.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.linalg import expm

from napari_variational._types import Array, Shape
from napari_variational.fields.placing import homogeneous
from napari_variational.motion.images import Level
from napari_variational.motion.matching import LONGEST_STEP, Matching, Quadratic

LINEAR_MODELS = ("translation", "rigid", "similarity", "affine")
_DAMPING = 1e-4  # of the mean curvature; keeps what the images do not show where it is


def mapped(matrix: Array, places: Array) -> Array:
    """Places ``(axes, ...)`` under a map."""
    shift = matrix[:-1, -1].reshape(-1, *[1] * (places.ndim - 1))
    moved: Array = np.einsum("ab,b...->a...", matrix[:-1, :-1], places) + shift
    return moved


def displacement_of(matrix: Array, shape: Shape, dtype: DTypeLike = np.float32) -> Array:
    """The map as a field ``(axes, *shape)``."""
    change, grid = matrix - np.eye(len(matrix)), np.indices(shape, sparse=True)
    field = np.empty((len(shape), *shape), dtype)
    for part, row in zip(field, change, strict=False):
        terms = [(factor * x).astype(dtype) for factor, x in zip(row, grid, strict=False)]
        np.add(sum(terms[:-1], part.dtype.type(row[-1])), terms[-1], out=part)
    return field


def from_level(steps: Sequence[float]) -> Array:
    """The map from the indices of pixels that are ``steps`` times as large to the fine ones."""
    return homogeneous(np.diag(steps), (np.array(steps) - 1) / 2)


def on_level(matrix: Array, level: Level) -> Array:
    """A map in the indices of a level."""
    frame = from_level(level.steps)
    return np.linalg.solve(frame, matrix @ frame)


def generators(model: str, axes: int) -> Array:
    """A basis of the model's Lie algebra, as homogeneous matrices."""
    unit = np.eye((axes + 1) ** 2).reshape((axes + 1,) * 4)
    basis = [unit[a, axes] for a in range(axes)]
    if model == "affine":
        return np.array(basis + [unit[a, b] for a in range(axes) for b in range(axes)])
    if model != "translation":
        basis += [unit[a, b] - unit[b, a] for a, b in combinations(range(axes), 2)]
    if model == "similarity":
        basis.append(sum(unit[a, a] for a in range(axes)))
    return np.array(basis)


def is_mirrored(matrix: Array) -> bool:
    return bool(np.linalg.det(matrix) < 0)


def fit_points(
    first: Array, second: Array, model: str, spacing: Sequence[float], mirrored: bool = False
) -> Array:
    """The map that takes points ``(count, axes)`` nearest to others (Umeyama, 1991)."""
    sides = np.asarray(spacing, float)
    p, q = ((x - x.mean(axis=0)) * sides for x in (first, second))
    linear = np.eye(len(sides))
    if model == "affine":  # what the points leave open stays as it is
        linear += np.linalg.lstsq(p, q - p, rcond=None)[0].T
    elif model != "translation":
        left, values, right = np.linalg.svd(q.T @ p)
        signs = np.append(np.ones(len(sides) - 1), (-1) ** (is_mirrored(left @ right) != mirrored))
        linear = left * signs @ right
        if model == "similarity":
            linear *= values @ signs / np.sum(p * p)
    linear = linear * sides / sides[:, None]
    return homogeneous(linear, second.mean(axis=0) - linear @ first.mean(axis=0))


def corners(shape: Shape) -> Array:
    return np.array(list(product(*((0, n - 1) for n in shape))), float).T


def nearest_map(matrix: Array, model: str, space: Shape, spacing: Sequence[float]) -> Array:
    """The least-squares fit of ``model`` to an affine map, at the image's corners."""
    points = corners(space)
    return fit_points(points.T, mapped(matrix, points).T, model, spacing, is_mirrored(matrix))


def translation(shift: ArrayLike) -> Array:
    return homogeneous(np.eye(np.size(shift)), shift)


def linear_part(displacement: Array) -> Array:
    """The affine map nearest to a field, by least squares."""
    shape = displacement.shape[1:]
    slopes = np.zeros((len(shape), len(shape)))
    for axis, length in enumerate(shape):
        others = tuple(a + 1 for a in range(len(shape)) if a != axis)
        x = np.arange(length) - (length - 1) / 2
        profile = displacement.mean(axis=others, dtype=np.float64)
        slopes[:, axis] = profile @ x / max(x @ x, 1e-30)
    shift = profile.mean(axis=1) - slopes @ (np.array(shape) - 1) / 2
    return homogeneous(np.eye(len(shape)) + slopes, shift)


class LinearSteps:
    """Gauss-Newton steps within a model, from the sums at a lattice's nodes."""

    def __init__(self, matching: Matching, model: str) -> None:
        level = matching.level
        centre = (np.array(level.shape) - 1) / 2
        to_space = homogeneous(np.diag(level.sides), -centre * level.sides)
        self._frame = to_space @ np.linalg.inv(from_level(level.steps))
        places = mapped(to_space, matching.lattice.places())
        basis = generators(model, len(centre))
        fields = np.array([mapped(generator, places) for generator in basis])
        sizes = np.sqrt(np.mean(fields.reshape(len(basis), -1) ** 2, axis=1))
        self._basis = basis / sizes[:, None, None]
        self._fields = fields.reshape(len(basis), len(centre), -1) / sizes[:, None, None]

    def solve(self, curvature: Array, force: Array) -> Array:
        """The amount of each generator."""
        fields, axes = self._fields, len(force)
        pushed = np.einsum("abn,kbn->kan", curvature.reshape(axes, axes, -1), fields)
        normal = np.einsum("kan,lan->kl", fields, pushed)
        normal += (_DAMPING * np.trace(normal) / len(normal) + 1e-30) * np.eye(len(normal))
        return np.linalg.solve(normal, np.einsum("kan,an->k", fields, force.reshape(axes, -1)))

    def at_nodes(self, amounts: Array, like: Array) -> Array:
        step: Array = np.einsum("k,kan->an", amounts, self._fields)
        return step.reshape(like.shape)

    def advance(self, matrix: Array, quadratic: Quadratic) -> tuple[Array, Array]:
        """The map after one step, and that step at the nodes."""
        amounts = self.solve(quadratic.curvature, quadratic.force)
        step = self.at_nodes(amounts, quadratic.force)
        share = LONGEST_STEP / max(float(np.abs(step).max()), LONGEST_STEP)
        change = expm(np.einsum("k,kab->ab", share * amounts, self._basis))
        matrix = matrix @ np.linalg.solve(self._frame, change @ self._frame)
        return homogeneous(matrix[:-1, :-1], matrix[:-1, -1]), share * step

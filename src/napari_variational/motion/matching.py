"""A metric on one level, linearised about a displacement and summed at the nodes of a lattice.

Linear maps and thin plates both take their steps from these sums. Lengths are in units of the
shortest side of the level's pixel, and steps lie in the reference's frame.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.convex.sums import inner
from napari_variational.fields.filtering import Spline
from napari_variational.fields.warping import sample_displaced
from napari_variational.kernels.filters import correlate_axis
from napari_variational.motion.images import DERIVATIVE, Level, per_component
from napari_variational.motion.lattice import Lattice
from napari_variational.motion.metrics import METRICS

BLUR = 0.7  # pixels; what a level needs before it is matched
LONGEST_STEP = 2.0  # pixels; the linearisation holds no further
_LEAST_SHARE = 0.1  # of the Gauss-Newton curvature
_RIM = 2  # pixels at the border, where blurring and differences have made up values


class _LineSpline(Spline):
    """A line, as an image of one row."""

    def __init__(self, image: Array) -> None:
        super().__init__(image[:, None])

    def warp(self, displacement: Array) -> tuple[Array, Array]:
        warped, outside = super().warp(np.stack([np.zeros_like(displacement), displacement]))
        return warped[:, 0], outside[0]


def spline_of(image: Array) -> Spline:
    return _LineSpline(image) if image.ndim == 2 else Spline(image)


class Quadratic(NamedTuple):
    """A step ``s`` of the nodes gains ``force . s - s . curvature . s / 2``."""

    energy: float
    force: Array  # (axes, *nodes)
    curvature: Array  # (axes, axes, *nodes)

    def response(self, step: Array) -> Array:
        response: Array = np.einsum("ab...,b...->a...", self.curvature, step)
        return response

    def length(self, step: Array) -> float:
        """The root mean square of a step, where and along which the images can tell."""
        seen = float(np.trace(self.curvature).sum()) / len(step)
        return float(np.sqrt(max(inner(step, self.response(step)), 0) / max(seen, 1e-30)))


def at_nodes(
    lattice: Lattice, scores: Array, weights: Array, slopes: Sequence[Array]
) -> tuple[Array, Array]:
    """At each node a metric's force, and a bound on its curvature."""
    force = np.empty((len(slopes), *lattice.shape))
    curvature = np.empty((len(slopes), *force.shape))
    for a, b in combinations_with_replacement(range(len(slopes)), 2):
        checkpoint()
        if a == b:
            force[a] = lattice.gather(np.einsum("k...,k...->...", scores, slopes[a]))
            weighted = weights * slopes[a]
        product = np.einsum("k...,k...->...", weighted, slopes[b])
        curvature[a, b] = curvature[b, a] = lattice.gather(product)
    return force, curvature


def usable(values: Array, known: Array | None) -> Array:
    """From 1 to 0 towards the border and towards missing pixels."""
    share = np.ones_like(values[:1]) if known is None else np.clip(4 * known - 3, 0, 1)
    for axis, length in enumerate(values.shape[1:], 1):
        if length > 8 * _RIM:
            inward = np.minimum(np.arange(length), np.arange(length)[::-1]).astype(values.dtype)
            share *= np.minimum(inward / _RIM, 1).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return share


class Matching:
    """The images of a level, compared by one of `METRICS`."""

    def __init__(self, level: Level, match: str) -> None:
        self.level, self.dtype = level, level.reference.values.dtype
        self.lattice = Lattice(level.shape, level.sides, self.dtype)
        self.sides = per_component(level.sides, np.float64)
        self._metric = METRICS[match](level)
        self._spline = spline_of(level.moving.values)
        self._usable = [usable(f.values, f.known) for f in (level.reference, level.moving)]
        self._share = 1.0

    def warp(self, displacement: Array) -> tuple[Array, Array]:
        """The moving image on the reference's grid, and how far each pixel of the pair counts."""
        warped, outside = self._spline.warp(displacement)
        trust = sample_displaced(self._usable[1], displacement) * self._usable[0]
        trust *= np.maximum(1 - outside, 0)
        return warped, np.broadcast_to(trust, warped.shape)

    def linearise(self, displacement: Array) -> Quadratic:
        warped, trust = self.warp(displacement)
        checkpoint()
        # Slopes taken after warping cannot prefer the places where interpolation smooths noise.
        return self._quadratic(warped, self._slopes_of(warped), trust)

    def _slopes_of(self, image: Array) -> list[Array]:
        sides = enumerate(self.level.sides, 1)
        return [correlate_axis(image, DERIVATIVE / side, axis) for axis, side in sides]

    def _quadratic(self, warped: Array, slopes: list[Array], trust: Array) -> Quadratic:
        energy, scores, weights = self._metric(self.level.reference.values, warped, slopes, trust)
        force, curvature = at_nodes(self.lattice, scores, weights, slopes)
        return Quadratic(energy, force, self._share * curvature)

    def learn(self, before: Quadratic, step: Array, after: Quadratic) -> Quadratic:
        """Correct the curvature by the change of force that a step has made (a secant).

        Noise, and detail that only one image has, add to the slopes but hold nothing in place.
        """
        expected = inner(step, after.response(step))
        if expected <= 0:
            return after
        ratio = np.clip(inner(step, before.force - after.force) / expected, 0.5, 3)
        share = float(np.clip(self._share * ratio, _LEAST_SHARE, 3))
        factor, self._share = share / self._share, share
        return after._replace(curvature=factor * after.curvature)

    def residual(self, data: Quadratic, step: Array, gain: float) -> float:
        """What must be small for a fit to stop. ``gain`` is the share of the energy to be won."""
        return data.length(step)


class BrightnessMatching(Matching):
    """For the stated hybrid energy (Esser 4.5.2): a Cauchy loss whose scale follows the errors.

    The plate is so stiff while the images are far apart or noisy, and yields as they come
    together. Slopes are those of the moving image in its own frame, as that energy's gradient has.
    """

    def __init__(self, level: Level) -> None:
        super().__init__(level, "intensity")
        values, known = level.moving.values, level.moving.known
        self._slopes = [spline_of(slope) for slope in self._slopes_of(values)]
        self._known = None if known is None else spline_of(known)

    def linearise(self, displacement: Array) -> Quadratic:
        warped, outside = self._spline.warp(displacement)
        slopes = [spline.warp(displacement)[0] for spline in self._slopes]
        trust = np.broadcast_to(np.maximum(1 - outside, 0), warped.shape)
        moved = None if self._known is None else self._known.warp(displacement)[0]
        for known in (self.level.reference.known, moved):
            trust = trust if known is None else trust * np.clip(2 * known - 1, 0, 1)
        return self._quadratic(warped, slopes, trust)

    def learn(self, before: Quadratic, step: Array, after: Quadratic) -> Quadratic:
        return after

    def residual(self, data: Quadratic, step: Array, gain: float) -> float:
        return gain

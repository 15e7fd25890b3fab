"""The search over shifts and rotations: for each rotation, the FFT tries all shifts at once."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.fields.placing import homogeneous
from napari_variational.fields.warping import sample_displaced
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion.correlation import CrossCorrelation
from napari_variational.motion.images import Level
from napari_variational.motion.linear import (
    corners,
    displacement_of,
    from_level,
    mapped,
)
from napari_variational.motion.matching import usable
from napari_variational.motion.metrics import describe, traceless_basis

_LEAST_OVERLAP = 0.3  # smaller ones are found too, but get no allowance for being small
_PEAK = 3  # pixels; its radius
_SLIP = 3.0  # pixels by which the rim moves from one rotation to the next


class Candidate(NamedTuple):
    score: float
    matrix: Array


def plane_rotations(step: float, most: float = math.pi) -> list[Array]:
    """Rotations up to ``most`` radians either way, about ``step`` apart, the smallest first."""
    count = math.ceil(most / step)
    angles = sorted(np.linspace(-most, most, 2 * count + 1)[int(most == math.pi) :], key=abs)
    return [np.array([[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]]) for a in angles]


def axial_rotations(step: float, axis: int, most: float = math.pi) -> Iterator[Array]:
    """Rotations of a volume about one of its axes."""
    others = [a for a in range(3) if a != axis]
    for rotation in plane_rotations(step, most):
        matrix = np.eye(3)
        matrix[np.ix_(others, others)] = rotation
        yield matrix


def all_rotations(count: int) -> Array:
    """Rotations spread evenly over all there are, on a super-Fibonacci spiral (Alexa, 2022)."""
    s = np.arange(count) + 0.5
    inner, outer = np.sqrt(s / count), np.sqrt(1 - s / count)
    a, b = 2 * np.pi * s / math.sqrt(2), 2 * np.pi * s / 1.533751168755204
    parts = [inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)]
    return np.asarray(Rotation.from_quat(np.transpose(parts)).as_matrix())


class RotationSearch:
    """On one small level. The smaller image is the one that is rotated.

    ``window`` is where the reference's centre may land, and how far from there along each axis,
    both at full resolution.
    """

    def __init__(self, level: Level, window: tuple[Array, Array] | None = None) -> None:
        frames = level.reference, level.moving
        parts = [
            describe(f.values, usable(f.values, f.known), level.sides).astype(np.float32)
            for f in frames
        ]
        for part in parts:
            for kind in (part[:1], part[1:]):
                kind /= math.sqrt(np.sum(kind * kind)) + 1e-20
        self._is_swapped = window is None and parts[0].size > parts[1].size
        small, self._large = parts[::-1] if self._is_swapped else parts
        self._small = np.pad(small, [(0, 0)] + [(1, 1)] * len(level.shape))  # zero beyond it
        self._shape, self._sides = small.shape[1:], level.sides
        self._frame, self._window = from_level(level.steps), window
        self._spectra: dict[Shape, Array] = {}

    @property
    def step(self) -> float:
        """The angle between rotations at which none is missed."""
        return 2 * _SLIP / float(np.mean(np.sort(self._shape * self._sides)[-2:]))

    def run(self, rotations: Sequence[Array], peaks: int = 1) -> list[Candidate]:
        """The best maps for each of the linear maps of space, the best first."""
        found: list[Candidate] = []

        def search(rotation: Array) -> list[Candidate]:
            checkpoint()
            return list(
                self._peaks(np.linalg.inv(rotation) if self._is_swapped else rotation, peaks)
            )

        for some in parallel_map(search, rotations):
            found += some
        return sorted(found, key=lambda candidate: -candidate.score)

    def _rotated(self, rotation: Array) -> tuple[Array, Array]:
        """The small description in a box that holds it, and the map into that box."""
        linear = rotation * self._sides / self._sides[:, None]
        reached = linear @ corners(self._shape)
        into = homogeneous(linear, -reached.min(axis=1))
        box = tuple(np.rint(np.ptp(reached, axis=1)).astype(int) + 1)
        back = np.linalg.inv(into)
        back[:-1, -1] += 1
        rotated = sample_displaced(self._small, displacement_of(back, box))
        basis, pure = (
            traceless_basis(len(rotation)),
            rotation / abs(np.linalg.det(rotation)) ** (1 / len(rotation)),
        )
        mixing = np.einsum("kab,lab->kl", basis, pure @ basis @ pure.T).astype(np.float32)
        rotated[1:] = np.einsum("kl,l...->k...", mixing, rotated[1:])
        return rotated, into

    def _peaks(self, rotation: Array, count: int) -> Iterator[Candidate]:
        rotated, into = self._rotated(rotation)
        box, large = rotated.shape[1:], self._large.shape[1:]
        # Overlaps of under a fifth of a side are left out, which shortens the transforms.
        least = np.minimum(np.minimum(box, large), min(self._shape)) // 5 + 1
        search = CrossCorrelation(box, large, least - box, large - least)
        if search.size not in self._spectra:
            self._spectra[search.size] = search.transform(self._large)
        product = search.transform(rotated).conj()
        product *= self._spectra[search.size]
        scores = np.abs(search.sums(product[0]))
        if len(product) > 1:
            scores += search.sums(product[1:].sum(axis=0))
        overlap = search.overlaps() / float(np.minimum(box, large).prod())
        scores /= np.sqrt(np.maximum(overlap, _LEAST_OVERLAP) * float(abs(np.linalg.det(rotation))))
        self._confine(scores, search.shifts, into)
        for _ in range(count):
            peak = np.unravel_index(scores.argmax(), scores.shape)
            if scores[peak] <= 0:
                return
            matrix = into.copy()
            matrix[:-1, -1] += search.shift_at(peak)
            matrix = self._frame @ matrix @ np.linalg.inv(self._frame)
            yield Candidate(
                float(scores[peak]), np.linalg.inv(matrix) if self._is_swapped else matrix
            )
            scores[tuple(slice(max(k - _PEAK, 0), k + _PEAK + 1) for k in peak)] = 0

    def _confine(self, scores: Array, shifts: list[Array], into: Array) -> None:
        if self._window is None:
            return
        target = mapped(np.linalg.inv(self._frame), self._window[0])
        wanted = target - mapped(into, (np.array(self._shape) - 1) / 2)
        reach = self._window[1] / self._frame.diagonal()[:-1]
        for axis, shift in enumerate(shifts):
            scores.swapaxes(0, axis)[np.abs(shift - wanted[axis]) > reach[axis] + 0.5] = 0

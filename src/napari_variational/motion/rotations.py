"""The search over all shifts and turns: for each turn, the FFT correlates descriptions at once."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.fields.sampling import sample_displaced
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion.descriptors import describe, traceless_basis
from napari_variational.motion.images import Level
from napari_variational.motion.linear import (
    corners,
    displacement_of,
    from_level,
    homogeneous,
    mapped,
)
from napari_variational.motion.matching import usable

_LEAST_OVERLAP = 0.3  # smaller ones are found too, but get no allowance for being small
_PEAK = 3  # pixels; its radius
_SLIP = 3.0  # pixels by which the rim moves from one turn to the next


class Candidate(NamedTuple):
    score: float
    matrix: Array


def plane_turns(step: float, most: float = math.pi) -> list[Array]:
    """Turns up to ``most`` radians either way, about ``step`` apart, the smallest first."""
    count = math.ceil(most / step)
    angles = sorted(np.linspace(-most, most, 2 * count + 1)[int(most == math.pi) :], key=abs)
    return [np.array([[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]]) for a in angles]


def axial_turns(step: float, axis: int, most: float = math.pi) -> Iterator[Array]:
    """Turns of a volume about one of its axes."""
    others = [a for a in range(3) if a != axis]
    for turn in plane_turns(step, most):
        matrix = np.eye(3)
        matrix[np.ix_(others, others)] = turn
        yield matrix


def all_turns(count: int) -> Array:
    """Turns spread evenly over all there are, on a super-Fibonacci spiral (Alexa, 2022)."""
    s = np.arange(count) + 0.5
    inner, outer = np.sqrt(s / count), np.sqrt(1 - s / count)
    a, b = 2 * np.pi * s / math.sqrt(2), 2 * np.pi * s / 1.533751168755204
    parts = [inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)]
    return np.asarray(Rotation.from_quat(np.transpose(parts)).as_matrix())


class TurnSearch:
    """On one small level. The smaller image is the one that is turned.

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
        """The angle between turns at which none is missed."""
        return 2 * _SLIP / float(np.mean(np.sort(self._shape * self._sides)[-2:]))

    def run(self, turns: Sequence[Array], peaks: int = 1) -> list[Candidate]:
        """The best maps for each of the linear maps of space, the best first."""
        found: list[Candidate] = []

        def search(turn: Array) -> list[Candidate]:
            checkpoint()
            return list(self._peaks(np.linalg.inv(turn) if self._is_swapped else turn, peaks))

        for some in parallel_map(search, turns):
            found += some
        return sorted(found, key=lambda candidate: -candidate.score)

    def _turned(self, turn: Array) -> tuple[Array, Array]:
        """The small description in a box that holds it, and the map into that box."""
        linear = turn * self._sides / self._sides[:, None]
        reached = linear @ corners(self._shape)
        into = homogeneous(linear, -reached.min(axis=1))
        box = tuple(np.rint(np.ptp(reached, axis=1)).astype(int) + 1)
        back = np.linalg.inv(into)
        back[:-1, -1] += 1
        turned = sample_displaced(self._small, displacement_of(back, box))
        basis, pure = traceless_basis(len(turn)), turn / abs(np.linalg.det(turn)) ** (1 / len(turn))
        mixing = np.einsum("kab,lab->kl", basis, pure @ basis @ pure.T).astype(np.float32)
        turned[1:] = np.einsum("kl,l...->k...", mixing, turned[1:])
        return turned, into

    def _peaks(self, turn: Array, count: int) -> Iterator[Candidate]:
        turned, into = self._turned(turn)
        box, large = np.array(turned.shape[1:]), np.array(self._large.shape[1:])
        # Overlaps of under a fifth of a side are left out, which shortens the transforms.
        spare = np.minimum(np.minimum(box, large), min(self._shape)) // 5
        size = tuple(fft.next_fast_len(int(n), real=True) for n in box + large - 1 - spare)
        if size not in self._spectra:
            self._spectra[size] = fft.rfftn(self._large, size)
        product = fft.rfftn(turned, size).conj()
        product *= self._spectra[size]
        scores = np.abs(fft.irfftn(product[0], size))
        if len(product) > 1:
            scores += fft.irfftn(product[1:].sum(axis=0), size)
        shifts = [
            np.where(np.arange(n) < m - s, np.arange(n), np.arange(n) - n)
            for n, m, s in zip(size, large, spare, strict=True)
        ]
        shares = [
            np.float32((np.minimum(s + b, m) - np.maximum(s, 0)).clip(0) / min(b, m))
            for s, b, m in zip(shifts, box, large, strict=True)
        ]
        overlap = reduce(np.multiply.outer, shares)
        scores /= np.sqrt(np.maximum(overlap, _LEAST_OVERLAP) * float(abs(np.linalg.det(turn))))
        self._confine(scores, shifts, into)
        for _ in range(count):
            peak = np.unravel_index(scores.argmax(), size)
            if scores[peak] <= 0:
                return
            matrix = into.copy()
            matrix[:-1, -1] += [shift[k] for shift, k in zip(shifts, peak, strict=True)]
            matrix = self._frame @ matrix @ np.linalg.inv(self._frame)
            yield Candidate(
                float(scores[peak]), np.linalg.inv(matrix) if self._is_swapped else matrix
            )
            near = [
                np.arange(k - _PEAK, k + _PEAK + 1) % n for k, n in zip(peak, size, strict=True)
            ]
            scores[np.ix_(*near)] = 0

    def _confine(self, scores: Array, shifts: list[Array], into: Array) -> None:
        if self._window is None:
            return
        target = mapped(np.linalg.inv(self._frame), self._window[0])
        wanted = target - mapped(into, (np.array(self._shape) - 1) / 2)
        reach = self._window[1] / self._frame.diagonal()[:-1]
        for axis, shift in enumerate(shifts):
            scores.swapaxes(0, axis)[np.abs(shift - wanted[axis]) > reach[axis] + 0.5] = 0

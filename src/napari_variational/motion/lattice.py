"""Smooth fields as cubic B-splines on a lattice of nodes, and the energy of bending them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage, sparse

from napari_variational._types import Array, Shape
from napari_variational.convex.sums import inner
from napari_variational.fields import jacobian_determinant
from napari_variational.kernels.filters import interpolate_axis

# The plate's weight for a user's 1, in pixels squared; fitted to slices, scenes and micrographs
# under known deformations.
UNIT_WEIGHT = 300.0
_NODE_GAP = 5.0  # pixels
_LEAST_AREA = 0.15  # the plate is stiffened where it shrinks the image to less than this
_STIFFENING = 4.0
_MOST_STIFFNESS = 1000.0
_TENSION = 1e-4  # against bending, per square pixel: it takes over at about 100 pixels
_SUPPORT = 0.1  # of the data's mean curvature, in the preconditioner; most pixels have less
_MOST_CG_STEPS = 40
_SOLVED = 1e-2  # of the first squared residual
_DAMPING = 1e-6  # of the data's mean curvature; keeps what the images do not show where it is


@lru_cache(64)
def _basis(length: int, gap: float, dtype: np.dtype) -> sparse.csr_array:
    """``(pixels, nodes)``. Node ``k`` lies at pixel ``(k - 1) * gap``."""
    whole, t = np.divmod(np.arange(length) / gap, 1)
    s = 1 - t
    weights = np.stack([s**3, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t**3], 1) / 6
    columns = whole.astype(int)[:, None] + np.arange(4)
    rows = np.arange(0, 4 * length + 1, 4)
    return sparse.csr_array((weights.ravel().astype(dtype), columns.ravel(), rows))


def _along(matrix: sparse.csr_array, array: Array, axis: int) -> Array:
    front = array.swapaxes(axis, 0)
    product: Array = matrix @ front.reshape(len(front), -1)
    return product.reshape(-1, *front.shape[1:]).swapaxes(0, axis)


class Lattice:
    """Nodes a few pixels apart over an image whose pixels have the given ``sides``."""

    def __init__(self, space: Shape, sides: Array, dtype: np.dtype, gap: float = _NODE_GAP) -> None:
        self.gaps = np.maximum(gap / sides, 1.0)
        self.distances = self.gaps * sides
        self._bases = [_basis(n, gap, dtype) for n, gap in zip(space, self.gaps, strict=True)]
        self._transposes = [basis.T.tocsr() for basis in self._bases]
        self.shape: Shape = tuple(basis.shape[1] for basis in self._bases)

    def places(self) -> Array:
        """Where the nodes lie, in pixels: ``(axes, *nodes)``."""
        places: Array = (np.indices(self.shape) - 1) * self.gaps.reshape(-1, *[1] * len(self.shape))
        return places

    def fit(self, field: Array) -> Array:
        """Coefficients ``(components, *nodes)`` that come close to a smooth field."""
        for axis, (count, gap) in enumerate(zip(self.shape, self.gaps, strict=True), 1):
            field = interpolate_axis(field, (np.arange(count) - 1) * gap, axis)
        return field

    def expand(self, coefficients: Array) -> Array:
        """One component's value at every pixel."""
        for axis in reversed(range(len(self.shape))):
            coefficients = _along(self._bases[axis], coefficients, axis)
        return coefficients

    def gather(self, values: Array) -> Array:
        """The adjoint of `expand`."""
        for axis, transpose in enumerate(self._transposes):
            values = _along(transpose, values, axis)
        return values


@lru_cache(64)
def _difference(count: int, order: int) -> sparse.csr_array:
    """A square matrix of differences, with rows of zeros where they would leave the lattice."""
    taps, offsets = [([1.0], [0]), ([-1.0, 1.0], [0, 1]), ([1.0, -2.0, 1.0], [-1, 0, 1])][order]
    inside = np.zeros(count)
    inside[-offsets[0] : count - offsets[-1]] = 1
    band = sparse.diags_array(taps, offsets=offsets, shape=(count, count))
    return sparse.csr_array(sparse.diags_array(inside) @ band)


def _derivatives(shape: Shape, distances: Sequence[float]) -> Iterator[list[sparse.csr_array]]:
    """Each term of the plate's energy, as a factor for each axis."""
    axes = range(len(shape))
    terms = [((a, b), 1.0 + (a != b)) for a, b in combinations_with_replacement(axes, 2)]
    for along, weight in [*terms, *(((a,), _TENSION) for a in axes)]:
        orders = [along.count(axis) for axis in axes]
        first, *rest = (
            _difference(n, k) / d**k for n, d, k in zip(shape, distances, orders, strict=True)
        )
        yield [math.sqrt(weight) * first, *rest]


def _kron(factors: Iterable[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))


@lru_cache(4)
def _uniform_matrix(shape: Shape, distances: tuple[float, ...], volume: float) -> sparse.csr_array:
    terms = (_kron(d.T @ d for d in each) for each in _derivatives(shape, distances))
    return sparse.csr_array(volume * sum(terms))


class Plate:
    """``weight / 2`` times the integral of the squared second derivatives, with free edges.

    Shifts cost nothing, and turns next to nothing: a slight tension only keeps the field from
    growing without bound across empty regions.
    """

    def __init__(self, lattice: Lattice, weight: float) -> None:
        self._lattice, self.weight, self._volume = lattice, weight, math.prod(lattice.gaps)
        self._matrix = _uniform_matrix(lattice.shape, tuple(lattice.distances), self._volume)
        waves = np.ix_(*(2 * np.sin(np.pi / 2 * np.arange(n) / n) for n in lattice.shape))
        laplacian = sum((w / d) ** 2 for w, d in zip(waves, lattice.distances, strict=True))
        self._spectrum = laplacian * (laplacian + _TENSION)
        self.stiffness = np.ones(lattice.shape)

    def stiffen(self, factors: Array) -> None:
        """Multiply the weight at each node."""
        self.stiffness *= factors
        weights = sparse.diags_array(self._volume * self.stiffness.ravel())
        lattice = self._lattice
        derivatives = (
            _kron(each) for each in _derivatives(lattice.shape, tuple(lattice.distances))
        )
        self._matrix = sparse.csr_array(sum(d.T @ weights @ d for d in derivatives))

    def resist_folds(self, in_nodes: Array) -> bool:
        """Stiffen the plate where a field, in units of the nodes' gaps, is about to fold."""
        squeezed = jacobian_determinant(in_nodes) < _LEAST_AREA
        squeezed &= self.stiffness < _MOST_STIFFNESS
        if not squeezed.any():
            return False
        self.stiffen(np.where(ndimage.maximum_filter(squeezed, 5), _STIFFENING, 1.0))
        return True

    def gradient(self, coefficients: Array) -> Array:
        parts = np.stack([self._matrix @ part.ravel() for part in coefficients])
        return self.weight * parts.reshape(coefficients.shape)

    def solve(self, curvature: Array, force: Array) -> Array:
        """The step that minimises the plate's energy and a quadratic of the given curvature.

        Conjugate gradients, preconditioned by the plate on a uniform support, which the DCT
        solves.
        """
        axes = tuple(range(1, force.ndim))
        support = float(np.trace(curvature).mean()) / len(force) or 1.0
        spectrum = self.weight * self._volume * self._spectrum
        gains = np.reciprocal(spectrum + _SUPPORT * support, dtype=np.float32)
        step, direction, residual = np.zeros_like(force), np.zeros_like(force), force.copy()
        first = previous = math.inf
        for _ in range(_MOST_CG_STEPS):
            guess = fft.idctn(gains * fft.dctn(residual.astype(np.float32), axes=axes), axes=axes)
            size = inner(residual, guess)
            first = size if math.isinf(first) else first
            if size <= _SOLVED * first:
                break
            direction = guess + size / previous * direction
            response = self.gradient(direction) + _DAMPING * support * direction
            response += np.einsum("ab...,b...->a...", curvature, direction)
            length, previous = size / inner(direction, response), size
            step += length * direction
            residual -= length * response
        return step

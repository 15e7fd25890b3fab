"""Solve ``(H + penalty K* K) x = b`` for a diagonal H: in a basis if one fits, else by CG."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from napari_variational._types import Array, Shape
from napari_variational.algorithms.form import Form
from napari_variational.convex.sums import inner, length

Map = Callable[[Array], Array]

_DIAGONAL = 1e-5  # operators may hold float32 coefficients
_CG_REDUCTION = 0.02
_CG_STEPS = 25


def normal_solver(form: Form, hessian: float | Array, penalty: float, like: Array) -> Map:
    """An inverse for corrections: callers pass residuals, so that its errors do not add up."""

    def system(x: Array) -> Array:
        return hessian * x + penalty * form.adjoint(form.apply(x))

    for forward, backward in _bases(like.shape):
        if (spectrum := _spectrum(system, forward, backward, like.shape)) is not None:
            inverse = np.zeros(spectrum.shape, like.dtype)
            np.divide(1, spectrum, out=inverse, where=spectrum > 1e-12 * spectrum.max())
            return partial(_filtered, forward, backward, inverse)
    return partial(conjugate_gradients, system)


def _bases(shape: Shape) -> list[tuple[Map, Map]]:
    fft, axes = scipy.fft, [axis for axis, n in enumerate(shape) if n > 1] or [0]
    return [
        (partial(fft.dctn, axes=axes, norm="ortho"), partial(fft.idctn, axes=axes, norm="ortho")),
        (partial(fft.rfftn, axes=axes), partial(fft.irfftn, s=[shape[a] for a in axes], axes=axes)),
    ]


def _filtered(forward: Map, backward: Map, factors: Array, x: Array) -> Array:
    return backward(factors * forward(x))


def _spectrum(system: Map, forward: Map, backward: Map, shape: Shape) -> Array | None:
    """The eigenvalues, if the basis diagonalises the system. Probing suits any user's operator."""
    noise = np.random.default_rng(0).standard_normal(shape)
    spectrum = forward(system(backward(np.ones_like(forward(noise))))).real
    answer = system(noise)
    error = length(_filtered(forward, backward, spectrum, noise) - answer)
    return spectrum if error <= _DIAGONAL * length(answer) else None


def conjugate_gradients(system: Map, residual: Array) -> Array:
    x, direction = np.zeros_like(residual), residual
    size = inner(residual, residual)
    goal = _CG_REDUCTION**2 * size
    for _ in range(_CG_STEPS):
        image = system(direction)
        if not (curvature := inner(direction, image)) > 0:
            break
        x += size / curvature * direction
        residual = residual - size / curvature * image
        before, size = size, inner(residual, residual)
        if size <= goal:
            break
        direction = residual + size / before * direction
    return x

"""The classic methods on ``sqrt(|grad u|^2 + eps^2)``, which are diffusions (Zhu 2008, 2.1).

A fixed ``eps`` would stop short of the minimiser, so it shrinks whenever the smoothing is the
larger part of the gap.
"""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.base import Form, Iterates
from napari_variational.algorithms.matrices import diagonal, factorise, gradient_matrix
from napari_variational.convex.sums import inner

LEAST_SMOOTHING = 1e-12  # of the first


def first_smoothing(form: Form, x: Array) -> float:
    """A quarter of the typical gradient: on Zhu's noisy pictures, about his ``beta = 100``."""
    image = form.apply(x)
    return math.sqrt(inner(image, image) / x.size) / 4 or form.weight


def smoothed_norms(form: Form, image: Array, eps: float) -> Array:
    return np.maximum(np.sqrt(form.group_inner(image, image) + eps**2), form.regularizer.huber)


def _shrunk(form: Form, eps: float, least: float, image: Array, y: Array, slope: Array) -> float:
    norm = form.regularizer
    bias = norm(image) + norm.conjugate_value(y) - inner(image, y)
    return max(0.8 * eps, least) if inner(slope, slope / form.hessian) / 2 < bias else eps


def time_marching(form: Form, x: Array, y: Array, *, local: bool = False) -> Iterates:
    """Rudin, Osher and Fatemi's explicit descent, at the longest stable step.

    Marquina and Osher multiply the ``local`` speed by ``|grad u|``. It is taken here as the
    harmonic mean over the pixel's edges, which keeps the scheme stable.
    """
    eps = first_smoothing(form, x)
    least = LEAST_SMOOTHING * eps
    edges = gradient_matrix(form).power(2).T.tocsr().astype(x.dtype) if local else None
    image = form.apply(x)
    while True:
        diffusivity = form.weight / smoothed_norms(form, image, eps)
        y = diffusivity * image
        yield x, y
        slope = form.g.gradient(x) + form.adjoint(y)
        if edges is None:
            stiffness = form.norm**2 * float(diffusivity.max())
        else:
            stiffness = 2 * (edges @ np.broadcast_to(diffusivity, y.shape).ravel()).reshape(x.shape)
        eps = _shrunk(form, eps, least, image, y, slope)
        x = x - 1.8 * slope / (form.hessian + stiffness)
        image = form.apply(x)


def lagged_diffusivity(form: Form, x: Array, y: Array) -> Iterates:
    """Vogel and Oman: solve the diffusion's steady state with the last iterate's diffusivity."""
    eps, matrix = first_smoothing(form, x), gradient_matrix(form)
    least = LEAST_SMOOTHING * eps
    image = form.apply(x)
    while True:
        diffusivity = form.weight / smoothed_norms(form, image, eps)
        system = matrix.T @ diagonal(diffusivity, y.shape) @ matrix
        solve = factorise(system + diagonal(form.hessian, x.shape))
        x = x - solve(form.g.gradient(x) + form.adjoint(diffusivity * image))
        image = form.apply(x)
        y = form.project(diffusivity * image)
        yield x, y
        eps = _shrunk(form, eps, least, image, y, form.g.gradient(x) + form.adjoint(y))

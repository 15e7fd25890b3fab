"""The energies stated again in CVXPY, from sparse matrices, sharing no code with the package."""

import itertools
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy import sparse


def _along(space, axis, matrix):
    parts = [matrix if a == axis else sparse.eye(n) for a, n in enumerate(space)]
    return reduce(sparse.kron, parts).tocsr()


def _not_last(n):
    return sparse.diags(np.r_[np.ones(n - 1), 0.0])


def differences(space, spacing=None):
    """One forward-difference matrix for each axis, acting on the flattened image."""
    spacing = np.ones(len(space)) if spacing is None else np.divide(spacing, min(spacing))
    return [
        _along(space, axis, _not_last(n) @ (sparse.eye(n, k=1) - sparse.eye(n))) / spacing[axis]
        for axis, n in enumerate(space)
    ]


def _norms(parts):
    return cp.norm(cp.vstack(parts), 2, axis=0)


def regularizer(channels, space, kind="tv", spacing=None, huber=0.0, tgv_ratio=2.0):
    """R(u), for a list of flattened channels."""
    steps = differences(space, spacing)
    if kind == "anisotropic":
        return sum(cp.sum(_norms([d @ u for u in channels])) for d in steps)
    gradient = [d @ u for d in steps for u in channels]
    if kind == "tv":
        return cp.sum(_norms(gradient))
    if kind == "huber":
        return cp.sum(cp.huber(_norms(gradient), huber)) / (2 * huber)
    inside = [_along(space, axis, _not_last(n)) for axis, n in enumerate(space)]
    first, second = [], []
    for u in channels:
        w = [cp.Variable(u.size) for _ in space]
        first += [m @ (d @ u - slope) for m, d, slope in zip(inside, steps, w, strict=True)]
        for a, b in itertools.product(range(len(space)), repeat=2):
            second.append(inside[a] @ inside[b] @ (steps[a] @ w[b] + steps[b] @ w[a]) / 2)
    return cp.sum(_norms(first)) + tgv_ratio * cp.sum(_norms(second))


def data_term(estimate, measured, noise="gaussian"):
    """The data term of flat vectors; NaN is missing."""
    known = np.flatnonzero(~np.isnan(measured))
    u, f = estimate[known], measured[known]
    if noise == "gaussian":
        return cp.sum_squares(u - f) / 2
    return cp.norm1(u - f) if noise == "impulse" else cp.sum(cp.kl_div(f, u))


def minimise(energy, constraints=()):
    problem = cp.Problem(cp.Minimize(energy), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def denoise(image, weight=None, *, sigma=None, noise="gaussian", kind="tv", **prior):
    """The minimiser and the least energy, for an image of shape (channels, *space)."""
    channels = [cp.Variable(channel.size) for channel in image]
    smoothness = regularizer(channels, image.shape[1:], kind, **prior)
    u, f = cp.hstack(channels), image.ravel()
    if sigma is None:
        least = minimise(weight * smoothness + data_term(u, f, noise))
    else:
        known = np.flatnonzero(~np.isnan(f))
        least = minimise(smoothness, [cp.norm(u[known] - f[known]) <= sigma * len(known) ** 0.5])
    return u.value.reshape(image.shape), least

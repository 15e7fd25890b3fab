"""Each alias, written out as its source states it, gives the iterates of the method it names."""

import itertools

import numpy as np
import oracle
import pytest

from napari_variational import convex as cx
from napari_variational.algorithms import iterate
from napari_variational.algorithms.base import Form
from napari_variational.algorithms.catalogue import ALIASES
from napari_variational.algorithms.splitting import normal_solver
from napari_variational.convex import Convolution

SHAPE, WEIGHT = (5, 4), 0.2
F = np.random.default_rng(0).random(20)
D = np.vstack([d.toarray() for d in oracle.differences(SHAPE)])
ROF = cx.Problem(
    cx.SquaredDistance(F.reshape(SHAPE)),
    [(cx.GroupNorm(WEIGHT, ()), cx.Gradient(SHAPE))],
    balance=0.3,
)
SIGMA, TAU = ROF.steps
ZERO, norm = np.zeros(40), np.linalg.norm


def clip(p):
    return np.clip(p, -WEIGHT, WEIGHT)


def shrink(w, step):
    return np.sign(w) * np.maximum(np.abs(w) - step * WEIGHT, 0)


def data_prox(u, step):
    return (u + step * F) / (1 + step)


def poisson_solve(w):
    return np.linalg.solve(np.eye(20) + SIGMA * D.T @ D, F + SIGMA * D.T @ w)


def dual_prox(p):
    """The prox of ``SIGMA / 2 |D* z - f|^2``."""
    return np.linalg.solve(np.eye(40) + SIGMA * D @ D.T, p + SIGMA * D @ F)


def pdhgmu(u=F, before=F, p=ZERO):
    while True:
        p = clip(p + SIGMA * D @ (2 * u - before))
        before, u = u, data_prox(u - TAU * D.T @ p, TAU)
        yield u


def split_inexact_uzawa(u=F, w=D @ F, p=ZERO):
    while True:
        u = data_prox(u - TAU * D.T @ (p + SIGMA * (D @ u - w)), TAU)
        w = shrink(D @ u + p / SIGMA, 1 / SIGMA)
        p = p + SIGMA * (D @ u - w)
        yield u


def split_bregman(d=D @ F, b=ZERO):
    while True:
        u = poisson_solve(d - b)
        d = shrink(D @ u + b, 1 / SIGMA)
        b = b + D @ u - d
        yield u


def admm_dual(q=ZERO, v=D @ F):
    while True:
        z = dual_prox(q - SIGMA * v)
        q = clip(z + SIGMA * v)
        v = v + (z - q) / SIGMA
        yield F - D.T @ z


def douglas_rachford(s=SIGMA * D @ F, q=ZERO):
    while True:
        z = dual_prox(2 * q - s)
        s = s - q + z
        q = clip(s)
        yield F - D.T @ z


def method_of_multipliers(w=D @ F, p=ZERO):
    while True:
        for _ in range(10):
            u, before = poisson_solve(w - p / SIGMA), w
            w = shrink(D @ u + p / SIGMA, 1 / SIGMA)
            if norm(w - before) <= 0.1 * norm(D @ u - w):
                break
        p = p + SIGMA * (D @ u - w)
        yield u


def bregman_iteration(w=D @ F, b=ZERO):
    """Adds the constraint's residual back, and has no multiplier."""
    while True:
        for _ in range(10):
            u, before = poisson_solve(w - b), w
            w = shrink(D @ u + b, 1 / SIGMA)
            if norm(w - before) <= 0.1 * norm(D @ u - w):
                break
        b = b + D @ u - w
        yield u


def alternating_minimisation(p=ZERO, step=0.248):
    while True:
        image = D @ (F - D.T @ p)
        p = p + step * (image - shrink(image + p / step, 1 / step))
        yield F - D.T @ p


def gradient_projection(p=ZERO):
    while True:
        p = clip(p - 0.248 * D @ (D.T @ p - F))
        yield F - D.T @ p


def graph_pdhg(u=F, d=D @ F, p=ZERO, mismatch=ZERO):
    sigma, tau = SIGMA * 8**0.5 / 3, TAU * 8**0.5 / 3
    while True:
        p, before = p + sigma * mismatch, D @ u - d
        u, d = data_prox(u - tau * D.T @ p, tau), shrink(d + tau * p, tau)
        mismatch = 2 * (D @ u - d) - before
        yield u


STATED = {
    "pdhgmu": pdhgmu,
    "split-inexact-uzawa": split_inexact_uzawa,
    "split-bregman": split_bregman,
    "admm-dual": admm_dual,
    "douglas-rachford": douglas_rachford,
    "method-of-multipliers": method_of_multipliers,
    "bregman": bregman_iteration,
    "ama": alternating_minimisation,
    "proximal-gradient-dual": gradient_projection,
    "gradient-projection-dual": gradient_projection,
    "graph-pdhg": graph_pdhg,
}


@pytest.mark.parametrize("name", [*ALIASES, "ama", "bregman"])
def test_iterate_by_iterate(name):
    for called in {name, ALIASES.get(name, name)}:
        solutions = iterate(ROF, F.reshape(SHAPE), algorithm=called, tol=0, max_iter=12)
        for ours, stated in zip(itertools.islice(solutions, 1, None), STATED[name](), strict=False):
            np.testing.assert_allclose(ours.x.ravel(), stated, atol=1e-10)
        assert ours.iterations == 12
        assert ours.algorithm == called


KERNEL = np.array([[0, 1, 0], [1, 4, 3], [0, 1, 0]]) / 10


@pytest.mark.parametrize(
    ("operator", "hessian", "error"),
    [
        (cx.Gradient(SHAPE), 1.0, 1e-12),  # by DCT
        (Convolution(KERNEL, SHAPE, "periodic", 2), 1.0, 1e-12),  # by FFT
        (cx.Gradient(SHAPE), F.reshape(SHAPE), 0.02),  # by CG
    ],
)
def test_the_linear_solve_is_exact_where_a_basis_fits(operator, hessian, error):
    form, b = Form(cx.Problem(cx.Zero(), [(cx.GroupNorm(), operator)])), F.reshape(SHAPE) - 0.5
    x = normal_solver(form, hessian, 2.0, b)(b)
    assert norm(hessian * x + 2 * operator.adjoint(operator.apply(x)) - b) <= error * norm(b)

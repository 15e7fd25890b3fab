"""Methods on sparse matrices (Zhu 2008, 2.1): diffusions, a cone program, graph cuts, Newton.

A fixed ``eps`` would stop short of the minimiser, so it shrinks whenever the smoothing is the
larger part of the gap.

Each level set of the minimiser is a minimum cut. An iteration cuts every region at its mean, all
in one maximum flow. A region that no cut divides is flat in the minimiser, so the method ends,
exact but for the rounding of capacities to 30 bits. The flow is the dual point.

With ``g = K x``, ``rho = sqrt(|g|^2 + eps^2)`` and the dual ``p = y / weight``, the system is::

    rho p - g = 0,    grad G(x) + weight K* p = 0
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy

from napari_variational._types import Array
from napari_variational.algorithms.base import Form, Iterates
from napari_variational.arrays.portable import (
    at_least,
    largest,
    namespace,
    size,
)
from napari_variational.convex import Gradient, NoiseBall
from napari_variational.convex.sums import inner

Matrix: TypeAlias = Any
LEAST_SMOOTHING = 1e-12  # of the first
_TOLERANCE = 1e-11
_LARGEST_CAPACITY = 2**30  # SciPy's flows are int32
_TO_THE_RIM = 0.99


def gradient_of(form: Form) -> Gradient:
    gradient = form.problem.terms[0].operator
    assert isinstance(gradient, Gradient)
    return gradient


def gradient_matrix(form: Form) -> Matrix:
    sparse, gradient = scipy.sparse, gradient_of(form)
    blocks = []
    for axis, scale in zip(gradient.axes, gradient.scales, strict=True):
        factors = [sparse.eye_array(n) for n in gradient.input_shape]
        n = gradient.input_shape[axis]
        inside = diagonal(scale * (np.arange(n) < n - 1), (n,))
        factors[axis] = inside @ (sparse.eye_array(n, k=1) - factors[axis])
        blocks.append(functools.reduce(functools.partial(sparse.kron, format="csr"), factors))
    matrix = sparse.vstack(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def group_matrix(form: Form) -> Matrix:
    """Sums the entries of each group of the norm."""
    shape = gradient_of(form).output_shape
    groups = form.regularizer.norms(np.zeros(shape, np.float32))
    group = np.broadcast_to(np.arange(groups.size).reshape(groups.shape), shape).ravel()
    return scipy.sparse.csr_array((np.ones(group.size), (group, np.arange(group.size))))


def diagonal(values: float | Array, shape: tuple[int, ...]) -> Matrix:
    return scipy.sparse.diags_array(np.broadcast_to(values, shape).astype(float).ravel())


def factorise(matrix: Matrix) -> Callable[[Array], Array]:
    """The inverse of a matrix whose symmetric part is positive definite, so needs no pivots."""
    factors = scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return lambda values: factors.solve(values.ravel()).reshape(values.shape)


def first_smoothing(form: Form, x: Array) -> float:
    """A quarter of the typical gradient: on Zhu's noisy pictures, about his ``beta = 100``."""
    image = form.apply(x)
    return math.sqrt(inner(image, image) / size(x)) / 4 or form.weight


def smoothed_norms(form: Form, image: Array, eps: float) -> Array:
    return at_least(
        namespace(image).sqrt(form.group_inner(image, image) + eps**2), form.regularizer.huber
    )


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
            stiffness = form.norm**2 * largest(diffusivity)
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


def socp(form: Form, x: Array, y: Array) -> Iterates:
    """Minimise ``G(x) + weight sum(t)`` with ``|grad x| <= t``. Clarabel's solve is one step."""
    import clarabel  # an optional extra

    sparse, g, groups = scipy.sparse, form.g, group_matrix(form)
    count = groups.shape[0]
    # Each cone takes the row of its t, then the rows of its group.
    members = groups.indices.reshape(count, -1)
    order = np.column_stack([y.size + np.arange(count), members]).ravel()
    rows = -sparse.block_diag([gradient_matrix(form), sparse.eye_array(count)], format="csr")[order]
    offsets = np.zeros(order.size)
    cones = [clarabel.SecondOrderConeT(1 + members.shape[1])] * count
    hessian, linear = np.zeros(x.size + count), np.full(x.size + count, form.weight)
    if isinstance(g, NoiseBall):
        ball = sparse.eye_array(x.size, x.size + count)
        rows = sparse.vstack([rows, sparse.csr_array((1, x.size + count)), ball])
        offsets = np.concatenate([offsets, [g.radius], g.target], axis=None)
        cones.append(clarabel.SecondOrderConeT(1 + x.size))
        linear[: x.size] = 0
    else:
        hessian[: x.size] = np.broadcast_to(form.hessian, x.shape).ravel()
        linear[: x.size] = g.gradient(np.zeros_like(x)).ravel()
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    quadratic = diagonal(hessian, hessian.shape).tocsc()
    found = clarabel.DefaultSolver(
        quadratic, linear, rows.tocsc(), offsets, cones, settings
    ).solve()
    dual = np.empty(order.size)
    dual[order] = found.z[: order.size]
    x = np.reshape(found.x[: x.size], x.shape)
    yield g.prox(x, 0.0), form.project(-dual[: y.size].reshape(y.shape))


def graph_cut(form: Form, x: Array, y: Array) -> Iterates:
    matrix = gradient_matrix(form).sorted_indices()
    edges = np.flatnonzero(np.diff(matrix.indptr))  # each of these rows is (-scale, scale)
    ends, scales = matrix.indices.reshape(-1, 2).T, matrix.data[1::2]
    y = form.project(y)
    x, is_divided = form.best_primal(y), True
    flat = _region_means(x, ends)
    while is_divided and edges.size:
        flow, bound = scales * y.flat[edges], scales * form.weight
        extra, above = _route((x - flat).ravel(), ends, bound + flow, bound - flow)
        y = y.copy()
        y.flat[edges] -= extra / scales
        whole = above[ends[0]] == above[ends[1]]
        edges, ends, scales = edges[whole], ends[:, whole], scales[whole]
        x, is_divided = form.best_primal(y), not whole.all()
        flat = _region_means(x, ends)
        yield flat, y
    yield flat, y


def _region_means(x: Array, ends: Array) -> Array:
    links = scipy.sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (x.size, x.size))
    _, region = scipy.sparse.csgraph.connected_components(links, directed=False)
    return (np.bincount(region, x.ravel()) / np.bincount(region))[region].reshape(x.shape)


def _route(excess: Array, ends: Array, forward: Array, backward: Array) -> tuple[Array, Array]:
    """Carry excess to deficit. Gives each edge's flow, and the pixels that excess still reaches."""
    graphs, (tail, head) = scipy.sparse.csgraph, ends
    source, sink, pixels = excess.size, excess.size + 1, np.arange(excess.size)
    starts = np.concatenate([tail, head, np.where(excess > 0, source, pixels)])
    stops = np.concatenate([head, tail, np.where(excess > 0, pixels, sink)])
    capacities = np.concatenate([forward, backward, np.abs(excess)])
    unit = max((forward + backward).max(), capacities.max()) / _LARGEST_CAPACITY
    whole = np.maximum(capacities / unit, 0).astype(np.int32)
    index = starts.astype(np.int32), stops.astype(np.int32)
    graph = scipy.sparse.csr_array((whole, index), (sink + 1, sink + 1))
    flow = graphs.maximum_flow(graph, source, sink).flow
    reached = np.zeros(sink + 1, bool)
    reached[graphs.breadth_first_order(graph > flow, source, return_predecessors=False)] = True
    return unit * flow[tail, head], reached


class _Linearised:
    """The system at one point, with ``p`` eliminated and the rest factorised."""

    def __init__(
        self, form: Form, matrices: tuple[Matrix, Matrix], x: Array, p: Array, eps: float
    ) -> None:
        self.form, self.p, self.g = form, p, form.apply(x)
        self.rho = smoothed_norms(form, self.g, eps)
        self.rho_slope = self.g * ((self.rho > form.regularizer.huber) / self.rho)
        self.slope = form.g.gradient(x) + form.weight * form.adjoint(p)
        k, groups = matrices
        left, right = (groups @ diagonal(a, p.shape) @ k for a in (p / self.rho, self.rho_slope))
        stiffness = k.T @ diagonal(1 / self.rho, p.shape) @ k - left.T @ right
        self._solve = factorise(diagonal(form.hessian, x.shape) + form.weight * stiffness)

    def moves(self, residual: Array) -> tuple[Array, Array]:
        """Those of ``x`` and ``p`` that remove this residual of the first equation."""
        form = self.form
        dx = -self._solve(self.slope + form.weight * form.adjoint(residual / self.rho))
        dg = form.apply(dx)
        return dx, (residual + dg - self.p * form.group_inner(self.rho_slope, dg)) / self.rho


def _inside(form: Form, p: Array, dp: Array) -> Array:
    """Move ``p`` along ``dp``, but stop short of the first rim (Zhu 7.22)."""
    a, b = form.group_inner(dp, dp), form.group_inner(p, dp)
    room = np.maximum(1 - form.group_inner(p, p), 1e-15)
    nearness = float(np.max((b + np.sqrt(b * b + a * room)) / room))
    return p + dp / max(nearness / _TO_THE_RIM, 1.0)


def _first_dual(form: Form, y: Array) -> Array:
    """A warm start lies on the rim, where it could not move."""
    return 0.9 * form.project(y) / form.weight


def cgm(form: Form, x: Array, y: Array) -> Iterates:
    """Chan, Golub and Mulet's method, with ``eps`` kept in proportion to the gap (Zhu 3.5)."""
    matrices, problem = (gradient_matrix(form), group_matrix(form)), form.problem
    p, eps = _first_dual(form, y), first_smoothing(form, x)
    first, first_gap = eps, problem.energy(x) - problem.dual_energy([0 * y])
    while True:
        system = _Linearised(form, matrices, x, p, eps)
        dx, dp = system.moves(system.g - system.rho * p)
        x, p = x + dx, _inside(form, p, dp)
        y = form.weight * p
        yield x, y
        gap = problem.energy(x) - problem.dual_energy([y])
        eps = min(eps, first * max(gap / first_gap if first_gap > 0 else 0, LEAST_SMOOTHING))


def interior_point(form: Form, x: Array, y: Array) -> Iterates:
    """Mehrotra's predictor and corrector: the first step sets ``eps`` and corrects the second."""
    matrices, dot = (gradient_matrix(form), group_matrix(form)), form.group_inner
    p, eps = _first_dual(form, y), first_smoothing(form, x)
    least = LEAST_SMOOTHING * eps

    def mean_gap(g: Array, p: Array) -> float:
        norms = form.regularizer.norms(g)
        return max((float(norms.sum()) - inner(g, p)) / norms.size, least)

    while True:
        system = _Linearised(form, matrices, x, p, eps)
        g, rho = system.g, system.rho
        dx, dp = system.moves(g - rho * p)
        dg, gap = form.apply(dx), mean_gap(g, p)
        eps = min(eps, max(gap * (mean_gap(g + dg, _inside(form, p, dp)) / gap) ** 3, least))
        new, along = smoothed_norms(form, g, eps), dot(g, dg)
        second_order = -along / new * dp - (dot(dg, dg) - (along / new) ** 2) / (2 * new) * p
        old_matrix = (rho - new) * dp + (1 / rho - 1 / new) * along * p
        dx, dp = system.moves(g - new * p + second_order + old_matrix)
        x, p = x + dx, _inside(form, p, dp)
        yield x, form.weight * p

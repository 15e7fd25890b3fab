"""Total variation as a second-order cone program (Goldfarb and Yin; Zhu 2008, 2.1.5)."""

import numpy as np
import scipy

from napari_variational._types import Array
from napari_variational.algorithms.form import Form, Iterates
from napari_variational.algorithms.matrices import diagonal, gradient_matrix, group_matrix
from napari_variational.convex import NoiseBall

_TOLERANCE = 1e-11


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

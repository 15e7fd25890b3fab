"""Anisotropic ROF by graph cuts (Zhu 2008, 2.1.7).

Each level set of the minimiser is a minimum cut. An iteration cuts every region at its mean, all
in one maximum flow. A region that no cut divides is flat in the minimiser, so the method ends,
exact but for the rounding of capacities to 30 bits. The flow is the dual point.
"""

import numpy as np
import scipy

from napari_variational._types import Array
from napari_variational.algorithms.form import Form, Iterates
from napari_variational.algorithms.matrices import gradient_matrix

_LARGEST_CAPACITY = 2**30  # SciPy's flows are int32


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

"""The cost of each label where seeds mark regions. Costs are negative log-probabilities.

Two cues are multiplied. *Appearance* is a kernel density of each label's colours that varies over
the picture (after Nieuwenhuis and Cremers, 2013). *Reach* falls with the geodesic distance from
the label's seeds (after Bai and Sapiro, 2009). Strokes show few of a region's colours, so the
densities are estimated a second time, from the regions that the first estimate gives.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.special import softmax

from napari_variational._types import Array, Work
from napari_variational.jobs.segment.scene import Scene
from napari_variational.kernels.superpixels import jacobi_step, row_products

_BANDWIDTH = 0.08  # of the colour kernel, as a share of the picture's variation
_STRAY = 0.01  # the chance that a label shows any colour of the picture
_GLOBAL = 10.0  # each window adds the whole picture's examples, as this many average windows
_SEED_SHARE = 0.3  # of the second estimate
_FLAT_LENGTH = 0.05  # of a step between equal superpixels; an average step has length 1
_NEAR = 2.0  # shorter distances are all alike
_FAR_CHANCE = 0.15  # lets an appearance that is beyond doubt win where its strokes cannot reach
_COHESION = 7.0
_DIFFUSIONS = 80


def learn_costs(scene: Scene, groups: Array, labels: Array, locality: float) -> Work[Array]:
    """Costs of shape ``(labels, groups)``, from the group and the label of each seeded pixel."""
    count, superpixels = int(labels.max()) + 1, len(scene.windows)
    seeded = np.bincount(labels * len(scene.size) + groups, minlength=count * len(scene.size))
    seeded = _shares(seeded.reshape(count, -1))
    sources = [np.unique(scene.superpixel[row > 0]) for row in seeded]
    weights = scene.size / np.bincount(scene.superpixel, scene.size)[scene.superpixel]
    average = sparse.csr_array(
        (weights, (scene.superpixel, np.arange(len(weights)))), (superpixels, len(weights))
    )

    def estimate(examples: Array) -> Work[tuple[Array, Array]]:
        look = yield from _appearance(scene, examples)
        reach = yield from _reach(scene, sources, average @ softmax(look, axis=0).T)
        reach *= locality
        context = reach + _diffuse(scene, reach + average @ look.T)
        return look, context.T[:, scene.superpixel]

    look, context = yield from estimate(seeded)
    found = _shares(softmax((look + context) / 2, axis=0) * scene.size)
    look, context = yield from estimate(_SEED_SHARE * seeded + (1 - _SEED_SHARE) * found)
    # The boundary length will add coherence of its own, so the context now counts half.
    return -(look + context / 2) / 2


def _shares(rows: Array) -> Array:
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300)


def _kernel(first: Array, second: Array) -> Array:
    """Student's kernel, whose heavy tails still rank the colours that no stroke has touched."""
    squares = cdist(first, second, "sqeuclidean")
    return (1 + squares / (2 * _BANDWIDTH) ** 2) ** -(2 + first.shape[1] / 2)


def _appearance(scene: Scene, examples: Array) -> Work[Array]:
    """The log-density of each group's colour at its place, less that of the likeliest label."""
    windows, kernel = scene.windows, _kernel(scene.palette, scene.palette)
    everything = np.bincount(scene.colour, scene.size / scene.size.sum(), len(kernel)) @ kernel
    borrowed, density = _GLOBAL / windows.shape[1], np.empty(examples.shape)
    for shares, out in zip(examples, density, strict=True):
        table = sparse.coo_array(
            (shares, (scene.colour, scene.superpixel)), (len(kernel), len(windows))
        )
        counts = (table @ windows).T
        counts = _shares(counts + borrowed * counts.sum(axis=0))
        local = np.einsum("wj,kj->kw", counts, kernel, order="C")
        row_products(windows, scene.superpixel, local, scene.colour, out)
        yield
    look = np.log(density + _STRAY * everything[scene.colour])
    return look - look.max(axis=0)


def _reach(scene: Scene, sources: list[Array], beliefs: Array) -> Work[Array]:
    """The log-prior of each superpixel and label, which is the inverse square of the distance."""
    borders = scene.borders
    change = np.abs(beliefs[borders.first] - beliefs[borders.second]).sum(axis=1)
    # A power above 1 makes one edge longer than the many small steps of a ramp or of noise.
    lengths = _FLAT_LENGTH + ((borders.step + borders.ridge + 3 * change) / 2) ** 1.5
    graph, distances = borders.matrix(lengths, len(beliefs)), np.empty(beliefs.shape)
    for label, superpixels in enumerate(sources):
        distances[:, label] = dijkstra(graph, indices=superpixels, min_only=True)
        yield
    return np.log(_shares((distances + _NEAR) ** -2) + _FAR_CHANCE * beliefs**8)


def _diffuse(scene: Scene, evidence: Array) -> Array:
    """Average over similar neighbours: Jacobi's iteration for ``(1 + Laplacian) x = evidence``."""
    borders = scene.borders
    strengths = _COHESION * borders.area * (np.exp(-(borders.step**2)) + 1e-3)
    graph = borders.matrix(strengths, len(evidence))
    own = 1 / (1 + graph.sum(axis=1))
    pulls, spread = graph.data * own.repeat(np.diff(graph.indptr)), evidence.T.copy()
    for x in spread:
        anchor, other = own * x, np.empty_like(x)
        for _ in range(_DIFFUSIONS // 2):
            jacobi_step(graph.indptr, graph.indices, pulls, anchor, x, other)
            jacobi_step(graph.indptr, graph.indices, pulls, anchor, other, x)
    return spread.T

"""k-means, with the same outcome on every run."""

import numpy as np
from scipy.cluster.vq import vq

from napari_variational._types import Array


def k_means(points: Array, count: int, rounds: int, seed: int = 0) -> tuple[Array, float]:
    """Up to ``count`` centres of the rows, and the mean squared distance to the nearest."""
    # Neither the order of the rows nor that of the columns may matter, or transposing would.
    points = points[np.lexsort(points.T[np.argsort(points.std(axis=0, dtype=np.float64))])]
    centres = _spread_centres(points, count, np.random.default_rng(seed))
    nearest, distances = vq(points, centres, check_finite=False)
    for _ in range(rounds):
        sizes = np.bincount(nearest, minlength=len(centres))
        sums = np.stack([np.bincount(nearest, part, len(centres)) for part in points.T], axis=1)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
        before, (nearest, distances) = nearest, vq(points, centres, check_finite=False)
        if np.array_equal(before, nearest):
            break
    return centres, float(np.mean(distances**2))


def _spread_centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++: each centre is drawn in proportion to the squared distance from the others."""
    columns = np.ascontiguousarray(points.T)
    chosen = [int(rng.integers(len(points)))]
    squares = np.full(len(points), np.inf)
    while len(chosen) < count:
        np.minimum(squares, ((columns - columns[:, chosen[-1], None]) ** 2).sum(0), out=squares)
        running = np.cumsum(squares)
        if not running[-1]:
            break
        chosen.append(int(np.searchsorted(running, rng.random() * running[-1], "right")))
    return points[chosen]

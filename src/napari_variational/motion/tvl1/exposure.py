"""The change of contrast between two images, such as bleaching brings."""

import numpy as np

from napari_variational._types import Array


def contrast_ratio(reference_slopes: Array, warped_slopes: Array, trust: Array) -> float:
    """How many times steeper the warped image is, from gradients of shape ``(ndim, *space)``.

    It is the median over the edges that both images show, so it ignores shading, and objects
    that appear or leave.
    """
    before, after = (np.linalg.norm(s, axis=0).ravel() for s in (reference_slopes, warped_slopes))
    votes = trust.ravel() * before * after
    shared = votes > 0
    if not shared.any():
        return 1.0
    ratios = after[shared] / before[shared]
    order = np.argsort(ratios)
    tally = np.cumsum(votes[shared][order], dtype=np.float64)
    return float(ratios[order[np.searchsorted(tally, tally[-1] / 2)]])

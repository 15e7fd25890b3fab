"""The change of contrast between two images, such as bleaching brings."""

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.inputs import known_mask
from napari_variational.fields.pyramids import smooth

_SHADING = 3.0  # pixels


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


def brightness_change(reference: Array, warped: Array, spacing: tuple[float, ...]) -> Array:
    """``warped - reference`` as a gain and a smooth light, for each channel. NaN is missing."""
    change = np.zeros_like(warped)
    sigmas = [_SHADING * min(spacing) / step for step in spacing]
    for out, before, after in zip(change, reference, warped, strict=True):
        difference = np.subtract(after, before, dtype=warped.dtype)
        known = known_mask(difference)
        if known is not None and not known.any():
            continue
        stride = slice(None, None, max(round((out.size / 20_000) ** (1 / out.ndim)), 1))
        sample = (stride,) * out.ndim
        steps = np.array([np.diff(x[sample].astype(float)) for x in (before, after)])
        trust = ~np.isnan(steps).any(axis=0)
        steps = np.where(trust, steps, 0)
        excess = contrast_ratio(steps[:1], steps[1:], trust) - 1
        centre = float(np.mean(before, dtype=float, where=True if known is None else known))
        np.subtract(before, centre, out=out, dtype=out.dtype)
        out *= excess
        difference -= out
        if known is None:
            out += smooth(difference, sigmas)
        else:
            out[~known] = difference[~known] = 0
            out += smooth(difference, sigmas) / np.maximum(smooth(1.0 * known, sigmas), 1e-3)
    return change

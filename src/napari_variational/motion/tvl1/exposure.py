"""The change of contrast between two images, such as bleaching brings."""

import numpy as np

from napari_variational._types import Array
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
    for out, before, after in zip(change, reference.astype(warped.dtype), warped, strict=True):
        known = ~np.isnan(before + after)
        if not known.any():
            continue
        centre, span = before[known].mean(dtype=float), float(np.ptp(before[known])) or 1.0
        before, after = (np.where(known, (x - centre) / span, 0) for x in (before, after))
        before, after, share = (x.astype(np.float32) for x in (before, after, known))
        stride = slice(None, None, max(round((known.size / 20_000) ** (1 / known.ndim)), 1))
        sample = (stride,) * known.ndim
        steps = [np.diff(x[sample], axis=known.ndim - 1)[None] for x in (before, after)]
        trust = share[sample][..., 1:] * share[sample][..., :-1]
        gain = contrast_ratio(steps[0], steps[1], trust)
        light = smooth(after - gain * before, sigmas)
        if not known.all():
            light /= np.maximum(smooth(share, sigmas), 1e-3)
        out[...] = (gain - 1) * before + light
        out *= span
    return change

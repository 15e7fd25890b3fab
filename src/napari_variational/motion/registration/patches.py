"""Patches that have moved on their own.

One stiffness serves the whole image, and a small patch has no say in choosing it. So where images
that otherwise agree are left with a mismatch, a soft plate is tried there. It is kept only if it
removes most of that mismatch, which it cannot do for a cell that appears or changes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.fields import jacobian_determinant
from napari_variational.fields.warping import smooth
from napari_variational.motion.correlation import local_correlation
from napari_variational.motion.deformation import Deformation, Fitting
from napari_variational.motion.images import Frame, Level
from napari_variational.motion.matching import BLUR, Matching

_MOST_PATCHES = 12
_SWELLING = 0.7  # the log of the change of area with which a plate would hide an object
_UNLIKE = 0.4  # one less the local correlation
_MARGIN = 12  # pixels round a patch, over which its motion fades


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    unusual: float = 5.0  # times the mismatch that the same contrast has elsewhere
    rare: float = 0.2  # the share of the strongest detail that may be unlike
    left: float = 0.35  # the share of a patch's mismatch that its motion may leave
    weight: float = 0.03  # of the plate


CONSTANTS = Constants()


def with_patches(fit: Deformation, level: Level) -> Deformation:
    """``level`` has the images at full resolution."""
    matching = Matching(level, "intensity")
    warped, trust = matching.warp(Fitting(matching, fit).displacement())
    mismatch, power = _mismatch(level.reference.values, warped, level.sides)
    seen = smooth(trust.min(axis=0), (3 / level.sides).tolist()) > 0.95
    if not seen.any():
        return fit
    strong = seen & (power >= np.quantile(power[seen], 0.75))
    shares = mismatch[strong] / power[strong]
    if np.mean(shares > _UNLIKE) > CONSTANTS.rare:
        return fit  # the images differ all over, and a soft plate would pair unrelated things
    usual = np.median(mismatch[seen]) + max(np.median(shares), 0.005) * power
    labels = ndimage.label(seen & (mismatch > CONSTANTS.unusual * usual))[0]
    sizes = np.bincount(labels.ravel())[1:]
    boxes, change = ndimage.find_objects(labels), np.zeros((len(level.shape), *level.shape))
    margins = np.ceil(_MARGIN / level.sides).astype(int)
    for k in np.argsort(-sizes)[:_MOST_PATCHES]:
        if sizes[k] < 5 ** len(level.shape) / level.sides.prod():
            break
        checkpoint()
        edges = zip(boxes[k], 2 * margins, strict=True)
        box = tuple(slice(max(edge.start - m, 0), edge.stop + m) for edge, m in edges)
        first, second, known = (x[:, *box] for x in (level.reference.values, warped, trust))
        crop = Level(
            Frame(first.copy(), known.copy()),
            Frame(second.copy(), None),
            level.steps,
            level.spacing,
        )
        motion, moved = _softly_fitted(crop)
        inside = labels[box] == k + 1
        left = _mismatch(first, moved, level.sides)[0]
        is_mended = left[inside].sum() < CONSTANTS.left * mismatch[box][inside].sum()
        if (
            is_mended
            and np.abs(np.log(jacobian_determinant(motion)[inside].clip(1e-3))).max() < _SWELLING
        ):
            near = ndimage.maximum_filter(inside, margins + 1).astype(np.float32)
            near = np.minimum(1.5 * smooth(near, (margins / 3).tolist()), 1)
            change[:, *box] += near * (motion - change[:, *box])
    return fit.plus(change.astype(np.float32), level.shape) if change.any() else fit


def _mismatch(first: Array, second: Array, sides: Array) -> tuple[Array, Array]:
    """The power of the detail that two images do not share near each pixel, and of all of it."""
    likeness, power = local_correlation(first, second, sides)
    return power * (1 - likeness * np.sign(np.sum(likeness * power))), power


def _softly_fitted(crop: Level) -> tuple[Array, Array]:
    """The motion of a crop, and its moving image after it."""
    fit = Deformation(np.eye(len(crop.shape) + 1), "translation", CONSTANTS.weight)
    for blur in (2.0, BLUR):
        fitting = Fitting(Matching(crop.blurred(blur), "correlation"), fit)
        fitting.settle(0.02, 10)
        fit = fitting.outcome()
    motion = fitting.displacement()
    return motion, Matching(crop, "intensity").warp(motion)[0]

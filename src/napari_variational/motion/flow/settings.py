"""The parameters of the flow model and of its schedule, and those that suit the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import value_range
from napari_variational.convex.sums import total
from napari_variational.estimation.bad_pixels import DEFECTS, PADDING, SATURATED, Treatment
from napari_variational.estimation.survey import Sample, Survey
from napari_variational.fields.warping import smooth

LEAST_HASTY = 100 * 100  # pixels of a level
LEAST_SKIPPED_TO = 128 * 128  # likewise; smaller levels are quick, and lose too much
_HASTY_TOL = 0.1
_RELAXED_TOL = 0.3  # over-relaxed steps are about as far on by then
_RELAXATION = 1.8  # with several channels, 1.9 is slower again
_STRUCTURE_BLUR = 2.0
_TEXTURE = 0.6  # the noisiness that fine texture alone suggests
_PURE_NOISE = 12.0  # about the noisiness of an image that shows nothing else


@dataclass(frozen=True)
class Settings:
    """Intensities are in units of the mean gradient length, at each level of the pyramid.

    Attributes
    ----------
    weight : float
        Of the smoothness of the motion and of the light.
    huber : float
        The slope of the motion below which its penalty is quadratic.
    illumination : float
        The intensity that costs as much to vary as one pixel of motion; 0 for constant brightness.
    edges : float
        How much the reference's edges lower the weight; 0 for not at all.
    median : int
        The radius of the median filter between warps, at most 1 in 3D; 0 for none.
    blur : float
        Of the images at full resolution, in pixels.
    ratio : float
        Of the pixel sizes of neighbouring levels.
    finest : int
        How many of the finest levels are left out, as long as the next is not small.
    warps : int
        Linearisations on each level.
    iterations : int
        For each linearisation but the very last, which runs to the tolerance.
    relaxation : float
        Of the steps of that last solve; below 2. In the others it would flatten swirls.
    structure : bool
        Whether normalised gradients are compared, instead of brightness and a field of light.
    proposals : bool
        With ``structure``: whether pixels try their neighbours' motions on each level.
    hasty : bool
        Whether large levels get one warp, only one level proposals, and the noise a rough estimate.
    lean : bool
        With ``hasty``: whether fewer motions are tried at each pixel, which a large plane can bear.
    finds_covered : bool
        With ``structure``: whether pixels that are being covered count less.
    adaptive : bool
        With ``structure``: whether noise is kept out of the match, and the weight varies locally.
    finds_noise : bool
        With ``adaptive``: whether a level looks for the noise, or takes the coarser one's word.
    """

    weight: float = 0.7
    huber: float = 0.05
    illumination: float = 0.6
    edges: float = 0.2
    median: int = 2
    blur: float = 0.5
    ratio: float = 1.25
    finest: int = 0
    warps: int = 5
    iterations: int = 16
    relaxation: float = 1.0
    structure: bool = False
    proposals: bool = False
    hasty: bool = False
    lean: bool = False
    finds_covered: bool = True
    adaptive: bool = False
    finds_noise: bool = True


class Quality(NamedTuple):
    settings: Settings
    structure: Settings
    adaptive: Settings
    large: Settings  # adaptive, for a large plane
    tol: float

    def tolerance(self, match: str, adaptive: bool, space: Shape) -> float:
        """Haste gains nothing on a small image."""
        if match != "structure" or not self.structure.hasty or math.prod(space) < 4 * LEAST_HASTY:
            return self.tol
        return _RELAXED_TOL if adaptive and is_large_plane(space) else _HASTY_TOL


def is_large_plane(space: Shape) -> bool:
    return len(space) == 2 and math.prod(space) >= 4 * LEAST_SKIPPED_TO


_FAST = Settings(ratio=2.0, finest=1, warps=3, iterations=12, median=1)
_ACCURATE = Settings(ratio=1.4, warps=2, iterations=20, structure=True, proposals=True)
_HASTY = replace(_FAST, warps=2, structure=True, hasty=True)
_ADAPTIVE = replace(_ACCURATE, adaptive=True, iterations=30, relaxation=_RELAXATION)
_LARGE = replace(_HASTY, adaptive=True, relaxation=_RELAXATION, lean=True, median=0)
QUALITIES = {
    "accurate": Quality(Settings(), _ACCURATE, _ADAPTIVE, _ADAPTIVE, 1e-3),
    "fast": Quality(_FAST, _HASTY, replace(_HASTY, adaptive=True), _LARGE, 2e-2),
}
# Adaptive, and without the time to cross-validate.
FAST_CHOICE = {"weight": 1.3, "huber": 0.035, "blur": 0.7}


def automatic_settings(surveys: Sequence[Survey], hasty: bool = False) -> dict[str, float]:
    """``weight``, ``huber`` and ``blur``. Noise hides the edges of the motion, so all three grow.

    They complete a stated energy, and so must stay as they are.
    The rules were fitted to natural scenes and to micrographs under known deformations.
    """
    noise = max(_noisiness(survey.sample(quick=True), hasty) for survey in surveys)
    noise = max(noise - _TEXTURE, 0)
    return {
        "weight": round(1.0 + 0.8 * noise, 2),
        "huber": round(min(0.025 + 0.06 * noise, 0.25), 3),
        "blur": round(0.35 + 0.55 * math.sqrt(noise), 2),
    }


def _noisiness(sample: Sample, hasty: bool) -> float:
    """The noise level over the mean slope of the structure, along the two finest axes."""
    crops = sample.crops(Treatment(missing=PADDING | SATURATED, repaired=DEFECTS)).values
    planes = crops.reshape(-1, *(1, *crops.shape[2:])[-2:])
    low, high = value_range(planes) if planes.size else (0.0, 0.0)
    if not low < high:
        return 0.0
    planes = ((planes - low) / (high - low)).astype(np.float32)
    noise = (sample.rough_level() if hasty else sample.white_noise().level) / (high - low)
    missing = np.isnan(planes)
    structure = smooth(np.where(missing, _known_mean(planes), planes), [_STRUCTURE_BLUR] * 2)
    structure[missing] = np.nan
    steps = [np.diff(structure, axis=axis, append=structure.take([-1], axis)) for axis in (1, 2)]
    slope = _known_mean(np.sqrt(steps[0] ** 2 + steps[1] ** 2))
    return min(noise / slope, _PURE_NOISE) if slope else 0.0


def _known_mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return total(known) / max(known.size, 1)

"""Settings that suit the noise in the images."""

import math
from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array
from napari_variational.analysis.kinds import DEFECTS, PADDING, SATURATED
from napari_variational.analysis.survey import Sample, Survey
from napari_variational.analysis.treatment import Treatment
from napari_variational.arrays.values import value_range
from napari_variational.convex.sums import total
from napari_variational.fields.pyramids import smooth

_STRUCTURE_BLUR = 2.0
_TEXTURE = 0.6  # the noisiness that fine texture alone suggests
_PURE_NOISE = 12.0  # about the noisiness of an image that shows nothing else


def automatic_settings(surveys: Sequence[Survey], hasty: bool = False) -> dict[str, float]:
    """``weight``, ``huber`` and ``blur``. Noise hides the edges of the motion, so all three grow.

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
    noise = (sample.rough_level() if hasty else sample.noise().level) / (high - low)
    missing = np.isnan(planes)
    structure = smooth(np.where(missing, _known_mean(planes), planes), [_STRUCTURE_BLUR] * 2)
    structure[missing] = np.nan
    steps = [np.diff(structure, axis=axis, append=structure.take([-1], axis)) for axis in (1, 2)]
    slope = _known_mean(np.sqrt(steps[0] ** 2 + steps[1] ** 2))
    return min(noise / slope, _PURE_NOISE) if slope else 0.0


def _known_mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return total(known) / max(known.size, 1)

"""Settings that suit the noise in the images."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.fields.pyramids import smooth
from napari_variational.models.crops import sample_crops
from napari_variational.models.flow.pairs import Pairs
from napari_variational.models.layout import Layout
from napari_variational.models.noise import robust_noise_level

_SAMPLE = 1 << 16  # pixels
_STRUCTURE_BLUR = 2.0
_TEXTURE = 0.5  # the noisiness that fine texture alone suggests
_PURE_NOISE = 12.0  # about the noisiness of an image that shows nothing else


def automatic_settings(pairs: Pairs) -> dict[str, float]:
    """``weight``, ``huber`` and ``blur``. Noise hides the edges of the motion, so all three grow.

    The rules were fitted to natural scenes and to micrographs under known deformations.
    """
    images = [pairs.reference] if pairs.time_axis is not None else [pairs.reference, pairs.moving]
    noise = max(_noisiness(image, pairs.layout) for image in images)
    noise = max(noise - _TEXTURE, 0)
    return {
        "weight": round(0.65 + 0.8 * noise, 2),
        "huber": round(min(0.025 + 0.06 * noise, 0.25), 3),
        "blur": round(0.35 + 0.55 * math.sqrt(noise), 2),
    }


def _noisiness(image: Array, layout: Layout) -> float:
    """The noise level over the mean slope of the structure, along the two finest axes."""
    crops = sample_crops(image, layout, _SAMPLE)
    noise = robust_noise_level(crops)
    if not noise:
        return 0.0
    planes = crops.values.reshape(-1, *(1, *crops.values.shape[2:])[-2:])
    known = ~np.isnan(planes)
    # In units of the noise, the values fit float32 whatever the image's own units.
    planes = np.where(known, (planes - planes[known].mean()) / noise, 0).astype(np.float32)
    structure = smooth(planes, [_STRUCTURE_BLUR] * 2)
    steps = [np.diff(structure, axis=axis, append=structure.take([-1], axis)) for axis in (1, 2)]
    slope = float(np.sqrt(steps[0] ** 2 + steps[1] ** 2).mean(where=known, dtype=np.float64))
    return 1 / max(slope, 1 / _PURE_NOISE)

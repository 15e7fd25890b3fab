"""Noise that neighbouring pixels share, as they do after interpolation or compression.

Among pixels further apart than its correlation length, such noise is white again. So its level
first rises with the distance and then stays, whereas that of texture goes on rising.
"""

import math
from functools import cache

import numpy as np

from napari_variational.arrays.crops import Crops
from napari_variational.estimation.noise import quiet_level

_LEAST_RISE = {2: 1.25, 3: 2.0}  # of the level at each distance, over that between neighbours
_STEADY = 1.1  # the most that it may then change with one pixel more
_LEAST_SIDE, _LEAST_PIXELS = 40, 10_000  # on less, texture can look steady by chance
_ALL_NOISE = 0.6  # of the image's own deviation; what has nothing else to show is texture


def correlation_length(crops: Crops) -> int:
    """The distance in the two finest axes from which on the noise is white; usually 1."""
    count, _, *space = crops.values.shape
    if len(space) < 2 or min(space[-2:]) < _LEAST_SIDE or count * math.prod(space) < _LEAST_PIXELS:
        return 1

    @cache
    def level(distance: int) -> float:
        phases = np.ndindex(distance, distance)
        values = np.concatenate([thinned(crops, distance, phase).values for phase in phases])
        return quiet_level(Crops(values, crops.spacing))

    if not 0 < min(_LEAST_RISE.values()) * level(1) < level(2):
        return 1
    for size, rise in _LEAST_RISE.items():
        is_steady = all(
            level(size) / _STEADY < level(size + n) < level(size) * _STEADY**n for n in (1, 2)
        )
        if is_steady and rise * level(1) < level(size) < _ALL_NOISE * np.nanstd(crops.values):
            return size
    return 1


def thinned(crops: Crops, step: int, first: tuple[int, ...] = (0, 0)) -> Crops:
    """Every ``step``-th pixel along the two finest axes."""
    sides = zip(first, crops.values.shape[-2:], strict=True)
    rows, columns = (slice(start, n // step * step, step) for start, n in sides)
    spacing = (*crops.spacing[:-2], *(step * size for size in crops.spacing[-2:]))
    marks = None if crops.marks is None else crops.marks[..., rows, columns]
    return Crops(crops.values[..., rows, columns], spacing, marks)

"""A generated time series of nuclei that move, grow and divide."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.samples import LayerData

_SHAPE, _FRAMES = (192, 240), 30
_CYCLE = 36  # frames from one division to the next
_NEWBORN = 7.5  # its radius in pixels


def dividing_nuclei() -> list[LayerData]:
    """The image, and its objects as a segmentation gives them: numbered anew in every frame."""
    rng, frames, objects = np.random.default_rng(4), [], []
    pixels = np.moveaxis(np.indices(_SHAPE), 0, -1)
    for places, radii, stains in _colony(rng):
        away = np.linalg.norm(pixels[..., None, :] - places, axis=-1) / radii
        owner, depth = away.argmin(axis=-1), 1 - away.min(axis=-1).clip(max=1) ** 4
        light = ndimage.gaussian_filter(stains[owner] * np.sqrt(depth), 1)
        frames.append(100 + 4 * rng.poisson(12 + light))
        objects.append((rng.permutation(len(places)) + 1)[owner] * (depth > 0))
    place = {"scale": (10, 0.65, 0.65), "units": ("min", "um", "um"), "axis_labels": tuple("tyx")}
    return [
        (np.array(frames, np.uint16), {"name": "nuclei", **place}, "image"),
        (np.array(objects, np.uint16), {"name": "nuclei masks", **place}, "labels"),
    ]


def _colony(rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array]]:
    """The centre, the radius and the brightness of each nucleus, frame by frame."""
    places = np.mgrid[40:160:56, 36:220:56].reshape(2, -1).T + rng.uniform(-10, 10, (12, 2))
    ages, stains = rng.integers(-12, _CYCLE - 4, 12), rng.uniform(60, 110, 12)
    paces, headings = rng.uniform(0.8, 3.5, 12), rng.uniform(0, 2 * np.pi, 12)
    for _ in range(_FRAMES):
        radii = _NEWBORN * np.sqrt(1 + ages.clip(0) / _CYCLE)
        for _ in range(10):  # they push each other apart, and stay in view
            offsets = places[:, None] - places
            distances = np.linalg.norm(offsets, axis=-1).clip(1e-6)
            overlaps = (radii[:, None] + radii + 4 - distances).clip(0)
            places = places + 0.4 * (offsets * (overlaps / distances)[..., None]).sum(axis=1)
            places = places.clip(14, np.subtract(_SHAPE, 15))
        yield places, radii, stains
        headings = headings + rng.normal(0, 0.45, len(headings))
        steps = np.column_stack([np.sin(headings), np.cos(headings)])
        places, ages = places + paces[:, None] * steps, ages + 1
        mothers = np.flatnonzero(ages == _CYCLE)
        ages[mothers], sisters = 0, places[mothers] - 2 * steps[mothers]
        places = np.vstack([places, sisters])
        headings = np.append(headings, headings[mothers] + np.pi)
        rows = np.append(np.arange(len(ages)), mothers)
        ages, stains, paces = ages[rows], stains[rows], paces[rows]

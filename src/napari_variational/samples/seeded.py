"""Samples with generated seeds."""

from itertools import pairwise

import numpy as np
from scipy import ndimage
from skimage import data, draw

from napari_variational.samples import LayerData

# For each label, strokes through (row, column) points.
_COFFEE_STROKES = {
    2: [[(40, 40), (330, 25)], [(35, 450), (110, 560), (360, 540)]],  # table
    4: [[(150, 130), (260, 105), (355, 220)], [(140, 440), (270, 450)], [(365, 300), (290, 350)]],
    3: [[(120, 185), (50, 240), (45, 330), (110, 395)], [(205, 215), (240, 290), (200, 375)]],
    9: [[(140, 230), (150, 340)]],  # coffee
}


def photo_with_seeds() -> list[LayerData]:
    photo = data.coffee()
    seeds = np.zeros(photo.shape[:2], np.uint8)
    for label, strokes in _COFFEE_STROKES.items():
        for stroke in strokes:
            for start, end in pairwise(stroke):
                seeds[draw.line(*start, *end)] = label
    return [
        (photo, {"name": "coffee", "rgb": True}, "image"),
        (ndimage.grey_dilation(seeds, 5), {"name": "coffee seeds"}, "labels"),
    ]


def triple_junction() -> list[LayerData]:
    """Three sectors round a disc of missing data, in which only boundary length counts."""
    y, x = np.indices((200, 200)) - 99.5
    sectors = (1 + np.mod(np.arctan2(x, -y), 2 * np.pi) // (2 * np.pi / 3)).astype(np.uint8)
    known = np.hypot(y, x) > 70
    image = np.where(known, sectors, np.nan).astype(np.float32)
    return [
        (image, {"name": "junction", "contrast_limits": (0, 3)}, "image"),
        (sectors * known, {"name": "junction seeds"}, "labels"),
    ]


def volume_with_seeds() -> list[LayerData]:
    """A generated cell with a nucleus, and strokes on two of its slices."""
    rng, shape, voxel = np.random.default_rng(2), (33, 128, 128), (0.5, 0.2, 0.2)
    z, y, x = ((np.indices(shape).T - np.array(shape) // 2) * voxel).T
    lobes = 1 + 0.15 * np.cos(3 * np.arctan2(y, x) + z / 4)
    cell = (z / 7) ** 2 + (y**2 + x**2) / (9.5 * lobes) ** 2 < 1
    nucleus = (z / 3.5) ** 2 + ((y + 1) / 3.5) ** 2 + ((x - 1) / 4.5) ** 2 < 1
    light = ndimage.gaussian_filter(6.0 + 7 * cell + 11 * nucleus, (0.5, 1, 1))
    counts = (100 + 4 * rng.poisson(light)).astype(np.uint16)
    seeds = np.zeros(shape, np.uint8)
    seeds[[16, 22], 5:8, 10:70] = 1
    seeds[[16, 22], 84:87, 52:78] = 2
    seeds[16, 58:61, 56:82] = 3
    place = {"scale": voxel, "units": ("um",) * 3, "axis_labels": ("z", "y", "x")}
    return [
        (counts, {"name": "cell", "contrast_limits": (100, 240), **place}, "image"),
        (seeds, {"name": "cell seeds", **place}, "labels"),
    ]

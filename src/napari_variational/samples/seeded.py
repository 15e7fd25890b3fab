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


def touching_nuclei() -> list[LayerData]:
    """Generated nuclei in clumps under uneven light, with strokes on four of them."""
    rng, shape = np.random.default_rng(5), (320, 400)
    centres = [np.array([160.0, 200.0])]
    while len(centres) < 90:
        angle = rng.uniform(0, 2 * np.pi)
        beside = centres[rng.integers(len(centres))] + 22 * np.array([np.sin(angle), np.cos(angle)])
        centre = beside if rng.random() < 0.4 else rng.uniform(0, shape)
        is_inside = np.all((centre > 14) & (centre < np.subtract(shape, 14)))
        if is_inside and np.linalg.norm(centres - centre, axis=1).min() > 21.9:
            centres.append(centre)
    stain, seeds = np.zeros(shape), np.zeros(shape, np.uint8)
    for centre in centres:
        radii, turn = rng.uniform((10, 11), (11.5, 13)), rng.uniform(0, np.pi)
        stain[draw.ellipse(*centre, *radii, shape, turn)] = rng.uniform(70, 110)
    seeds[[40, 41, 280, 281], 30:370] = 1
    seeds[ndimage.binary_dilation(stain > 0, iterations=2)] = 0
    for row, column in np.rint(centres[:4]).astype(int):
        seeds[row - 1 : row + 2, column - 8 : column + 9] = 2
    chromatin = 1 + ndimage.gaussian_filter(rng.normal(0, 0.7, shape), 1.5)
    y, x = np.indices(shape)
    light = np.exp(-((y - 140) ** 2 + (x - 170) ** 2) / (2 * 230**2))
    counts = 100 + 4 * rng.poisson(light * (15 + ndimage.gaussian_filter(stain * chromatin, 1)))
    place = {"scale": (0.4, 0.4), "units": ("um",) * 2, "axis_labels": ("y", "x")}
    return [
        (counts.astype(np.uint16), {"name": "nuclei", **place}, "image"),
        (seeds, {"name": "nuclei seeds", **place}, "labels"),
    ]


def touching_rods() -> list[LayerData]:
    """A generated colony of bacteria, with five of them outlined and strokes on the background."""
    rng, shape, radius = np.random.default_rng(3), (256, 320), 4.5
    grid = np.moveaxis(np.indices(shape), 0, -1)
    angles = ndimage.gaussian_filter(rng.normal(0, 110, shape), 30)
    rods, nearest, count = np.zeros(shape, np.uint16), np.ones(shape), 0
    for _ in range(6000):
        reach, bearing = np.sqrt(rng.random()), rng.uniform(0, 2 * np.pi)
        centre = (128, 160) + reach * np.array([92 * np.sin(bearing), 122 * np.cos(bearing)])
        angle, half = angles[*centre.astype(int)] + rng.normal(0, 0.2), rng.uniform(6, 13)
        box = tuple(slice(int(at) - 19, int(at) + 20) for at in centre)
        axis, offsets = np.array([np.sin(angle), np.cos(angle)]), grid[box] - centre
        along = (offsets @ axis).clip(-half, half)
        away = np.linalg.norm(offsets - along[..., None] * axis, axis=-1) / radius
        if (rods[box][away < 1] > 0).mean() < 0.06:
            count += 1
            rods[box][away < nearest[box]] = count
            nearest[box] = np.minimum(nearest[box], away)
    stain = rng.uniform(70, 110, count + 1)[rods] * np.sqrt(1 - nearest**2)
    counts = 100 + 4 * rng.poisson(15 + ndimage.gaussian_filter(stain, 1.2))
    seeds = np.zeros(shape, np.uint8)
    seeds[[8, 9, 246, 247], 30:290] = 2
    place = {"scale": (0.1, 0.1), "units": ("um",) * 2, "axis_labels": ("y", "x")}
    return [
        (counts.astype(np.uint16), {"name": "rods", **place}, "image"),
        (seeds, {"name": "rods seeds", **place}, "labels"),
        (np.uint8(rods * (rods <= 5)), {"name": "rods examples", **place}, "labels"),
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

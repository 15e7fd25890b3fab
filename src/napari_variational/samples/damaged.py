"""Damaged samples, each with the generated mask of its damage."""

from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data, draw

from napari_variational._types import Array
from napari_variational.samples import LayerData


def scratches() -> list[LayerData]:
    photo, rng = data.astronaut(), np.random.default_rng(2)
    mask = np.zeros(photo.shape[:2], bool)
    for _ in range(12):
        start, reach = rng.integers(30, 480, 2), rng.integers(-90, 90, 2)
        bend = start + reach // 2 + rng.integers(-15, 15, 2)
        scratch = np.zeros_like(mask)
        scratch[draw.bezier_curve(*start, *bend, *(start + reach), 1, mask.shape)] = True
        mask |= ndimage.binary_dilation(scratch, iterations=int(rng.integers(1, 4)))
    return _damaged("scratched photo", photo, mask, 255)


def lost_lines() -> list[LayerData]:
    photo = data.astronaut()[:256, 100:356]
    mask = np.ones(photo.shape[:2], bool)
    mask[np.random.default_rng(0).permutation(len(mask))[: len(mask) // 5]] = False
    return _damaged("photo with lost lines", photo, mask, 0, visible=False)


def brick_hole() -> list[LayerData]:
    wall = data.brick()[100:400, 100:400]
    mask = np.zeros(wall.shape, bool)
    mask[draw.ellipse(150, 150, 32, 44, rotation=0.4)] = True
    return _damaged("brick wall", wall, mask, 0)


def _damaged(name: str, image: Array, mask: Array, value: int, **style: Any) -> list[LayerData]:
    damaged = image.copy()
    damaged[mask] = value
    return [
        (damaged, {"name": name, "rgb": image.ndim == 3}, "image"),
        (mask.astype(np.uint8), {"name": f"{name} mask", "opacity": 0.2, **style}, "labels"),
    ]

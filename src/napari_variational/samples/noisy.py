"""Noisy samples."""

import numpy as np
from scipy import ndimage
from skimage import data

from napari_variational.samples import LayerData


def noisy_photo() -> list[LayerData]:
    clean = data.camera()
    # A photomultiplier's noise: photons of varying height, which lag along the scan line.
    rng = np.random.default_rng(0)
    signal = 5 * rng.gamma(2 * rng.poisson(1 + clean / 5) + 1e-9, 0.5) - 5
    noisy = (0.85 * signal + 0.15 * np.roll(signal, 1, 1) + rng.normal(0, 2, clean.shape)).astype(
        np.float32
    )
    return [(noisy, {"name": "noisy photo", "contrast_limits": (0, 255)}, "image")]


def speckled_photo() -> list[LayerData]:
    clean, rng = data.astronaut(), np.random.default_rng(0)
    speckles = rng.choice(np.array([0, 255], np.uint8), clean.shape)
    speckled = np.where(rng.random(clean.shape) < 0.15, speckles, clean)
    return [(speckled, {"name": "speckled photo", "rgb": True}, "image")]


def dim_nuclei() -> list[LayerData]:
    """A generated stack of textured nuclei, as a camera with read noise sees them in dim light."""
    rng, shape, voxel = np.random.default_rng(1), (24, 192, 192), (0.5, 0.2, 0.2)
    z, y, x = (np.indices(shape).T * voxel).T
    light = np.zeros(shape)
    for row, column in np.ndindex(3, 3):
        centre = rng.uniform(-1.3, 1.3, 3) + np.array([6, 6.5 + 12.5 * row, 6.5 + 12.5 * column])
        radii = rng.uniform(3.5, 5.2, 3)
        distance = sum(((c - m) / r) ** 2 for c, m, r in zip((z, y, x), centre, radii, strict=True))
        light = np.maximum(light, (distance < 1) * rng.uniform(10, 18))
    texture = ndimage.gaussian_filter(rng.normal(size=shape), (1.6, 4, 4))
    light = ndimage.gaussian_filter(light * (1 + 0.7 * (texture > texture.std())), (0.6, 1, 1)) + 3
    counts = np.rint(100 + 4 * rng.poisson(light) + rng.normal(0, 1.6, shape)).astype(np.uint16)
    settings = {
        "name": "dim nuclei",
        "scale": voxel,
        "units": ("um",) * 3,
        "axis_labels": ("z", "y", "x"),
        "colormap": "magma",
        "contrast_limits": (100, 230),
    }
    return [(counts, settings, "image")]

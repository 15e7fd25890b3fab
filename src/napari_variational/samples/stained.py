"""A generated sample with two channels."""

import numpy as np
from scipy import ndimage, signal

from napari_variational import psf
from napari_variational.samples import LayerData

_SHAPE, _VOXEL = (12, 112, 144), (0.6, 0.25, 0.25)
_LENS = {"numerical_aperture": 0.8, "refractive_index": 1.333, "microscope": "widefield"}


def stained_stack() -> list[LayerData]:
    """Twelve nuclei among vesicles, as a widefield microscope sees them."""
    rng = np.random.default_rng(4)
    places = np.moveaxis(np.indices(_SHAPE), 0, -1) * _VOXEL
    nuclei, vesicles = np.zeros(_SHAPE), np.zeros(_SHAPE)
    for row, column in np.ndindex(3, 4):
        centre = np.array([3.2, 5 + 9 * row, 4.5 + 9 * column]) + rng.uniform(-1, 1, 3) * (
            0.3,
            1,
            1,
        )
        reach = np.linalg.norm(
            (places - centre) / rng.uniform((1.8, 2.2, 2.2), (2.2, 3, 3)), axis=-1
        )
        nuclei[reach < 1] = rng.uniform(0.8, 1)
        vesicles[(abs(reach - 1.35) < 0.15) & (rng.random(_SHAPE) < 0.012)] = 1
    nuclei *= 1 + ndimage.gaussian_filter(rng.normal(0, 1.5, _SHAPE), (1, 2, 2))
    vesicles = ndimage.gaussian_filter(vesicles, (0.4, 0.9, 0.9))
    layers: list[LayerData] = []
    for name, scene, colour, emission in (
        ("nuclei", nuclei, "cyan", 460),
        ("vesicles", vesicles, "magenta", 610),
    ):
        kernel = psf.widefield(0.8, emission / 1000, 1.333, _VOXEL, (23, 61, 61))
        light = np.maximum(signal.fftconvolve(scene, kernel, "same"), 0)
        settings = {
            "name": name,
            "scale": _VOXEL,
            "units": ("um",) * 3,
            "axis_labels": ("z", "y", "x"),
            "colormap": colour,
            "blending": "additive",
            "contrast_limits": (0, 300),
            "metadata": {"optics": {**_LENS, "emission": [emission]}},
        }
        layers.append((rng.poisson(8 + 300 * light / light.max()).astype("u2"), settings, "image"))
    return layers

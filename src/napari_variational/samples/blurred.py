"""Blurred, coarse and undersampled samples."""

import numpy as np
from scipy import ndimage, signal
from skimage import data, transform

from napari_variational import psf
from napari_variational._types import Array
from napari_variational.samples import LayerData


def _camera_shake() -> Array:
    """A curved streak, brighter where the hand slowed down."""
    time = np.linspace(-1, 1, 2000)
    path = np.array([5 * np.sin(2.6 * time) - 3 * time**2, 9 * time + 2 * np.sin(5 * time)])
    path -= path.mean(axis=1, keepdims=True)
    kernel, *_ = np.histogram2d(path[0], path[1], bins=np.arange(-12.5, 13))
    kernel = ndimage.gaussian_filter(kernel, 0.5)
    return (kernel / kernel.sum()).astype(np.float32)


def shaken_photo() -> list[LayerData]:
    kernel = _camera_shake()
    blurred = signal.fftconvolve(data.camera(), kernel, "valid")
    noisy = (blurred + np.random.default_rng(0).normal(0, 2, blurred.shape)).astype(np.float32)
    return [
        (noisy, {"name": "shaken photo", "contrast_limits": (0, 255)}, "image"),
        (kernel, {"name": "shake PSF", "visible": False}, "image"),
    ]


def widefield_stack() -> list[LayerData]:
    """Generated filaments and vesicles, as a 1.2 NA water objective sees them in green light."""
    rng, shape, voxel = np.random.default_rng(2), (24, 128, 128), (0.3, 0.1, 0.1)
    scene = np.zeros(shape)
    time = np.linspace(0, 1, 600)[:, None]
    for _ in range(9):
        ends = rng.uniform((6, 0, 0), (17, 127, 127), (3, 3))
        curve = (1 - time) ** 2 * ends[0] + 2 * time * (1 - time) * ends[1] + time**2 * ends[2]
        scene[tuple(np.rint(curve).astype(int).T)] = 1
    places = np.moveaxis(np.indices(shape), 0, -1)
    for centre in rng.uniform((9, 15, 15), (14, 113, 113), (7, 3)):
        distance = np.linalg.norm((places - centre) * voxel, axis=-1)
        scene += 0.35 * np.exp(-(((distance - rng.uniform(0.6, 1.1)) / 0.12) ** 2))
    kernel = psf.widefield(1.2, 0.52, 1.333, voxel, (15, 49, 49))
    light = signal.fftconvolve(ndimage.gaussian_filter(scene, (0, 0.7, 0.7)), kernel, "same")
    counts = rng.poisson(5 + 1500 * np.maximum(light, 0) / light.max()).astype(np.uint16)
    grid = {"scale": voxel, "units": ("um",) * 3, "axis_labels": ("z", "y", "x")}
    look = {"colormap": "magma", "contrast_limits": (0, 1500)}
    return [
        (counts, {"name": "widefield stack", **grid, **look}, "image"),
        (kernel.astype(np.float32), {"name": "widefield PSF", "visible": False, **grid}, "image"),
    ]


def coarse_photo() -> list[LayerData]:
    coarse = transform.downscale_local_mean(data.astronaut()[:384, 64:448], (4, 4, 1))
    return [(np.rint(coarse).astype(np.uint8), {"name": "coarse photo", "rgb": True}, "image")]


def radial_phantom() -> list[LayerData]:
    """The Reconstruct panel samples it along radial lines unless it is told otherwise."""
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), 0, anti_aliasing=False)
    return [(phantom.astype(np.float32), {"name": "phantom", "contrast_limits": (0, 1)}, "image")]

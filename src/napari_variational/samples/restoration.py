"""Noisy, blurred, undersampled and damaged samples."""

from typing import Any

import numpy as np
from scipy import ndimage, signal
from skimage import data, draw, transform

from napari_variational import psf
from napari_variational._types import Array
from napari_variational.samples import LayerData

_SHAPE, _VOXEL = (12, 112, 144), (0.6, 0.25, 0.25)
_LENS = {"numerical_aperture": 0.8, "refractive_index": 1.333, "microscope": "widefield"}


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


def dusty_series() -> list[LayerData]:
    """Generated tissue that drifts under dust on the camera. A fibre floats through frame 3."""
    rng, side, count = np.random.default_rng(4), 224, 8
    shape = (side + 8 * count,) * 2
    broad, fine = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in (7, 1.2))
    tissue = 1 - 0.55 * np.exp(-((broad / broad.std() / 0.18) ** 2)) + 0.06 * fine / fine.std()
    path = np.rint(32 + 30 * np.sin(np.arange(count)[:, None] / 2.5 + (0, np.pi / 2))).astype(int)
    series = np.array([tissue[y : y + side, x : x + side] for y, x in path])
    shadows = np.zeros(series.shape)
    for centre, radius in (((40, 60), 6), ((150, 180), 4), ((185, 45), 5)):
        shadows[:, *draw.disk(centre, radius)] = 1
    shadows[3, *draw.bezier_curve(90, 80, 125, 105, 105, 150, 1)] = 4
    light = 300 * series * np.exp(-2 * ndimage.gaussian_filter(shadows, (0, 0.9, 0.9)))
    settings = {"name": "dusty series", "axis_labels": ("t", "y", "x"), "contrast_limits": (0, 400)}
    return [(rng.poisson(light).astype(np.uint16), settings, "image")]


def _damaged(name: str, image: Array, mask: Array, value: int, **style: Any) -> list[LayerData]:
    damaged = image.copy()
    damaged[mask] = value
    return [
        (damaged, {"name": name, "rgb": image.ndim == 3}, "image"),
        (mask.astype(np.uint8), {"name": f"{name} mask", "opacity": 0.2, **style}, "labels"),
    ]

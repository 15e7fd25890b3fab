"""Generated samples that move."""

from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, spatial

from napari_variational import fields
from napari_variational._types import Array, Shape
from napari_variational.samples import LayerData

_PIXEL = 0.4  # micrometres
_warp = partial(fields.warp, interpolation="linear")


def letter_e() -> list[LayerData]:
    """A letter turned and shifted by more than the width of its strokes."""
    letter = np.zeros((128, 128), np.float32)
    letter[30:98, 40:52] = letter[30:42, 40:90] = letter[58:70, 40:80] = letter[86:98, 40:90] = 1
    letter = ndimage.gaussian_filter(letter, 1)
    turned = _warp(letter, _turn(letter.shape, np.radians(20)) + np.reshape([3, -5], (2, 1, 1)))
    return [
        (letter, {"name": "letter E reference"}, "image"),
        (turned, {"name": "letter E moving"}, "image"),
    ]


def bent_cells() -> list[LayerData]:
    """A sheet of cells, and the same sheet bent, turned and shifted."""
    rng, shape = np.random.default_rng(2), (256, 256)
    sheet = _cell_sheet(shape, rng)
    bend = _bend(shape, 9, rng) + _turn(shape, np.radians(6)) + np.reshape([7, -9], (2, 1, 1))
    settings = _calibrated("y", "x")
    return [
        (_photograph(sheet, rng), {"name": "cells reference", **settings}, "image"),
        (_photograph(_warp(sheet, bend), rng), {"name": "cells moving", **settings}, "image"),
    ]


def moving_sequence() -> list[LayerData]:
    """A sheet of cells that swirls, while the stage drifts."""
    rng, shape = np.random.default_rng(3), (192, 224)
    sheet = _cell_sheet(shape, rng)
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    swirl = 0.11 * np.exp(-(y**2 + x**2) / 70**2)
    drift = np.reshape([0.6, -1.0], (2, 1, 1))
    frames = [_photograph(_warp(sheet, _turn(shape, t * swirl) + t * drift), rng) for t in range(6)]
    settings = _calibrated("t", "y", "x") | {
        "scale": (1, _PIXEL, _PIXEL),
        "units": ("s", "um", "um"),
    }
    return [(np.stack(frames), {"name": "moving cells", **settings}, "image")]


def two_stains() -> list[LayerData]:
    """A section in fluorescence, and rotated and deformed in bright field, with its nuclei."""
    rng, shape = np.random.default_rng(5), (256, 256)
    tissue, membranes, nuclei, _ = _cell_parts(shape, rng)
    move = remounting(shape)
    glowing = ndimage.gaussian_filter(tissue * (0.1 + 0.15 * membranes + nuclei), 0.8)
    absorbed = ndimage.gaussian_filter(tissue * (0.2 + 0.5 * membranes + 0.2 * (nuclei > 0)), 0.8)
    shading = np.linspace(0.7, 1, shape[1])
    labels = fields.warp(ndimage.label(tissue * nuclei)[0], move)
    settings = _calibrated("y", "x")
    return [
        (_photograph(glowing, rng), {"name": "fluorescence", **settings}, "image"),
        (
            _photograph(shading * (1 - _warp(absorbed, move)), rng),
            {"name": "bright field", **settings},
            "image",
        ),
        (labels, {"name": "bright field nuclei", "visible": False, **settings}, "labels"),
    ]


def remounting(shape: Shape) -> Array:
    """From the second image of `two_stains` to the first. One piece has slipped."""
    distance = np.hypot(*(np.indices(shape) - np.reshape([165, 95], (2, 1, 1))))
    slip = np.reshape([9, 9], (2, 1, 1)) * np.exp(-((distance / 28) ** 4))
    rigid = _turn(shape, np.radians(50)) + np.reshape([6, -8], (2, 1, 1))
    return _bend(shape, 5, np.random.default_rng(5)) + rigid + slip


def drifting_series(seed: int = 6) -> list[LayerData]:
    """Cells that bleach and flash while the stage drifts. The shutter fails in frame 13."""
    rng, shape, count = np.random.default_rng(seed), (224, 256), 20
    sheet, frames, place = _cell_sheet(shape, rng), [], np.zeros(2)
    for time in range(count):
        spot = np.indices(shape) - rng.uniform(70, 160, (2, 1, 1))
        light = sheet * 0.97**time * (1 + 2 * np.exp(-np.sum(spot**2, axis=0) / 100))
        seen = ndimage.shift(light, place, order=1)[40:-40, 40:-40] * (time != 13)
        frames.append(_photograph(0.06 * seen, rng))
        place += rng.normal((0.5, -0.9), 1.2)
    settings = _calibrated("t", "y", "x") | {
        "scale": (1, _PIXEL, _PIXEL),
        "units": ("s", "um", "um"),
        "contrast_limits": (100, 170),
    }
    return [(np.stack(frames), {"name": "drifting cells", **settings}, "image")]


def _calibrated(*axes: str) -> dict[str, Any]:
    count = len(axes)
    return {"axis_labels": axes, "scale": (_PIXEL,) * count, "units": ("um",) * count}


def _turn(shape: Shape, angle: float | Array) -> Array:
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    cos, sin = np.cos(angle) - 1, np.sin(angle)
    return np.array([cos * y - sin * x, sin * y + cos * x])


def _bend(shape: Shape, size: float, rng: np.random.Generator) -> Array:
    smooth = ndimage.gaussian_filter(rng.normal(size=(2, *shape)), (0, 28, 28))
    return size * smooth / abs(smooth).max()


def _cell_sheet(shape: Shape, rng: np.random.Generator) -> Array:
    """Bright membranes and nuclei in an oval of tissue, from 0 to about 1."""
    tissue, membranes, nuclei, grain = _cell_parts(shape, rng)
    light = tissue * (0.15 + 0.55 * membranes + 0.7 * nuclei) * (1 + 0.7 * grain)
    return ndimage.gaussian_filter(light, 0.8).clip(0).astype(np.float32)


def _cell_parts(shape: Shape, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """Where there is tissue, its membranes, its nuclei, and a grain."""
    pixels = np.moveaxis(np.indices(shape), 0, -1)
    centres = pixels[::22, ::22].reshape(-1, 2).astype(float)
    centres += rng.uniform(-8, 8, centres.shape)
    distances, owners = spatial.KDTree(centres).query(pixels, 2)
    own, cell = distances[..., 0], owners[..., 0]
    membranes = np.exp(-(((distances[..., 1] - own) / 1.8) ** 2))
    nuclei = (own < rng.uniform(3.5, 6, len(centres))[cell]) * rng.uniform(0.3, 1, len(centres))[
        cell
    ]
    grain = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    in_tissue = np.linalg.norm(centres / shape - 0.5, axis=1) < 0.4
    return in_tissue[cell], membranes, nuclei, grain


def _photograph(light: Array, rng: np.random.Generator) -> Array:
    return (100 + rng.poisson(10 + 800 * light)).astype(np.uint16)

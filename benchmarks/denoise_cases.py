"""Drawn cases for the automatic denoiser's constants. A case gives its error in dB."""

from functools import partial

import numpy as np
from drawn_cases import cells, filaments, photo, spots
from scipy import ndimage

import napari_variational as nv


def smooth(rng, side):
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), rng.uniform(5, 15))
    return (0.5 + 0.15 * field / field.std()).clip(0)


def lone_spot(rng, side):
    y, x = np.indices((side, side)) - rng.uniform(20, side - 20, (2, 1, 1))
    return 0.5 + np.exp(-(y**2 + x**2) / (2 * rng.uniform(1, 3) ** 2))


def _loss(noisy, truth, order=0, **options):
    """With ``order`` 1, the error of the slopes, in which invented fibres show."""
    error = nv.denoise(noisy, **options).image - truth
    return 10 * np.log10(np.mean(np.square(np.diff(error, order))))


def _erased(rng, shape, width, significance):
    """The squared share of its height that a spot loses, in tenths."""
    places = np.indices(shape).T - np.multiply(shape, rng.uniform(0.35, 0.65, len(shape)))
    spot = np.exp(-np.square(places).sum(axis=-1).T / (2 * width**2))
    noisy = rng.normal(significance * spot / np.linalg.norm(spot))
    core = spot * (spot > 0.8 * spot.max())
    return lambda: 10 * (1 - np.vdot(nv.denoise(noisy).image, core) / np.vdot(noisy, core)) ** 2


def denoising(seed):
    rng = np.random.default_rng(seed)

    def case(scene, order=0, is_resampled=False):
        truth = np.exp(rng.uniform(np.log(5), np.log(200))) * (scene(rng, 128) + 0.05)
        pair = rng.poisson(truth) / 1, truth
        if is_resampled:
            shift = rng.uniform(0.3, 0.5, 2)
            pair = [ndimage.shift(image, shift, order=1, mode="nearest") for image in pair]
        return partial(_loss, *pair, order)

    scenes = photo, cells, filaments, spots
    return {
        "detail": [case(scene) for scene in scenes * 4],
        "smooth": [case(smooth, order=1) for _ in range(4)],
        "lone spot": [case(lone_spot) for _ in range(4)],
        "faint spots": [
            _erased(rng, shape, width, significance)
            for shape, widest in (((128, 128), 12), ((32, 48, 48), 4.5))
            for width in np.geomspace(0.8, widest, 6)
            for significance in (5.5, 8)
        ],
        "resampled": [case(scene, is_resampled=True) for scene in scenes],
    }


def denoising_in_time(seed):
    rng = np.random.default_rng(seed)

    def case(scene, speed, flicker=0.0, order=0):
        image, places, frames = scene(rng, 96), np.indices((64, 64)) + 16.0, []
        for _ in range(9):
            step = ndimage.gaussian_filter(rng.normal(size=places.shape), (0, 20, 20))
            places += speed * step / np.sqrt(np.mean(step**2))
            frame = ndimage.map_coordinates(image, places, mode="reflect").clip(0)
            frames.append(frame + flicker * spots(rng, 64))
        truth = np.exp(rng.uniform(np.log(5), np.log(100))) * (np.array(frames) + 0.05)
        return partial(_loss, rng.poisson(truth), truth, order, time_axis=0)

    scenes = photo, cells, filaments, spots
    speeds = {"still": 0, "slow": 0.4, "fast": 2}
    groups = {name: [case(scene, speed) for scene in scenes] for name, speed in speeds.items()}
    groups["events"] = [case(scene, 0, flicker=1) for scene in scenes]
    return groups | {"smooth": [case(smooth, speed, order=1) for speed in (0, 0, 0.4, 2)]}

"""The mean speed of drawn series that are still, slow, or have one part that moves.

python benchmarks/speed_cases.py [--seeds N ...]
"""

import argparse

import numpy as np
from drawn_cases import add_seeds, cells, filaments, photo, spots
from scipy import ndimage

import napari_variational as nv
from napari_variational.motion.speed import pair_speed

SIDE = 96
KINDS = {
    "still": 0.0,
    "still, smoothed noise": 0.0,
    "slow": 0.1,
    "brisk": 0.4,
    "fast": 6.0,
    "patch": 0.4,
    "beside it": 0.0,
}


def _pair(rng, scene, kind):
    """The frames, the flow and its confidence; the true speed; and where it is measured."""
    truth, grid = scene(rng, SIDE), np.indices((SIDE, SIDE), float)
    edges = ndimage.gaussian_filter(np.hypot(*np.gradient(truth)), 3)
    speed, where = np.full(truth.shape, KINDS[kind]), np.ones(truth.shape, bool)
    if kind in ("patch", "beside it"):
        centre = rng.choice(np.argwhere(edges > np.quantile(edges, 0.8)))
        distance = np.hypot(*(grid - centre[:, None, None]))
        speed = KINDS["patch"] * (distance < 14)
        where = distance < 11 if kind == "patch" else distance > 22
    angle = rng.uniform(0, 2 * np.pi)
    step = speed * np.array([np.sin(angle), np.cos(angle)])[:, None, None]
    frames = np.array(
        [ndimage.map_coordinates(truth, grid + s * step, mode="nearest") for s in (0.5, -0.5)]
    )
    noise = ndimage.gaussian_filter(
        rng.normal(size=frames.shape), (0, *[0.8 * ("smoothed" in kind)] * 2)
    )
    frames = np.float32(frames + noise * truth.std() * rng.uniform(0.1, 0.4) / noise.std())
    flow = nv.optical_flow(*frames)
    images = [image[None] for image in (*frames, flow.warped)]
    return (images, flow.displacement, flow.confidence, (1, 1)), KINDS[kind], where


def _means(arguments, where):
    """With and without the test against noise. NaN if nothing is known there."""
    speed = pair_speed(*arguments)
    known = where & ~np.isnan(speed)
    if not known.any():
        return np.nan, np.nan
    return speed[known].mean(), np.hypot(*arguments[1])[known].mean()


def _pairs(seed):
    rng, scenes = np.random.default_rng(seed), (photo, cells, filaments, spots) * 3
    return {kind: [_pair(rng, scene, kind) for scene in scenes] for kind in KINDS}


def speed(seed):
    """The error of the mean speed, in tenths of a pixel."""

    def case(arguments, truth, where):
        return lambda: 10 * abs(np.nan_to_num(_means(arguments, where)[0]) - truth)

    return {kind: [case(*pair) for pair in pairs] for kind, pairs in _pairs(seed).items()}


if __name__ == "__main__":
    add_seeds(parser := argparse.ArgumentParser(description=__doc__))
    draws = [_pairs(seed) for seed in parser.parse_args().seeds]
    for name, true in KINDS.items():
        means = [_means(arguments, where) for pairs in draws for arguments, _, where in pairs[name]]
        found, raw = np.nanmean(means, axis=0)
        print(f"{name}: true {true}, speed {found:.4f}, raw speed {raw:.4f}")

"""Drawn cases for inpainting. Each function gives groups of cases, and a case gives its loss.

`constants.py` scores the tuned numbers on them. Run alone, this prints the mean of each group.
"""

import argparse
from functools import partial

import numpy as np
from drawn_cases import add_seeds
from scipy import ndimage
from skimage import data, draw, restoration

import napari_variational as nv
from napari_variational.inpainting.specks import find_specks

SIDE = 128
Y, X = np.indices((SIDE, SIDE))


def spots(rng, shape, count, sigma, height, where=True):
    points = np.zeros(shape)
    points[*rng.integers(0, shape, (count, len(shape))).T] = rng.uniform(height / 2, height, count)
    peak = np.prod(np.broadcast_to(sigma, len(shape)) * np.sqrt(2 * np.pi))
    return ndimage.gaussian_filter(points * where, sigma) * peak


def field(rng, shape, sigma):
    values = ndimage.gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
    return values / values.std()


def brush(rng):
    """A dab or a stroke near the middle."""
    centre, angle = rng.integers(48, 80, 2), rng.uniform(0, np.pi)
    is_stroke = rng.random() < 0.5
    step = np.array([np.cos(angle), np.sin(angle)]) * rng.uniform(15, 30) * is_stroke
    line = np.ones(Y.shape, bool)
    line[draw.line(*np.int_([centre - step, centre + step]).flat)] = False
    return ndimage.distance_transform_edt(line) <= rng.uniform(*((2, 7) if is_stroke else (6, 16)))


def fluorescence(rng):
    fibres = np.exp(-((field(rng, Y.shape, rng.uniform(4, 9)) / 0.15) ** 2))
    cells = ndimage.gaussian_filter(1.0 * (field(rng, Y.shape, 14) > -0.3), 1.5)
    return rng.poisson(rng.uniform(3, 30) * (0.1 + cells * (1 + 2 * fibres))) * 1.0, brush(rng)


def membranes(rng):
    lines = np.exp(-((field(rng, Y.shape, rng.uniform(6, 12)) / 0.15) ** 2))
    grain = 15 * field(rng, Y.shape, rng.uniform(0.6, 1.5)) + rng.normal(0, 8, Y.shape)
    return 170 - 110 * lines + grain, brush(rng)


def photograph(rng):
    whole = getattr(data, rng.choice(["camera", "brick", "grass", "moon", "coins", "text"]))()
    y, x = rng.integers(0, np.array(whole.shape) - SIDE)
    return whole[y : y + SIDE, x : x + SIDE] * 1.0, brush(rng)


def gap_between_spots(rng):
    """The gap and its rim are flat background."""
    half, angle = rng.integers(2, 8), rng.choice([0, rng.uniform(0, np.pi)])
    across = abs((Y - 64) * np.cos(angle) + (X - 64) * np.sin(angle))
    sigma, height = rng.uniform(1, 2), 10 ** rng.uniform(2.5, 4.3)
    truth = 20 + spots(rng, Y.shape, 160, sigma, height, across >= half + 4 * sigma)
    return rng.poisson(truth) * 1.0, across < half


def background_among_cells(rng):
    radius, size = np.hypot(Y - 64, X - 64), rng.uniform(10, 20)
    centres = (rng.random(Y.shape) < rng.uniform(0.003, 0.01)) & (radius > size + 8)
    cells = ndimage.gaussian_filter(1.0 * ndimage.binary_dilation(centres, iterations=3), 1)
    return 20 + 100 * cells + rng.normal(0, 2, Y.shape), radius < size


def shading_at_the_frame(rng):
    hole = (rng.uniform(6, 16) > Y) & (abs(X - rng.uniform(0, SIDE)) < rng.uniform(8, 20))
    return 100 + 30 * field(rng, Y.shape, rng.uniform(8, 20)), hole


def lost_planes(rng):
    shape, first = (20, 40, 40), rng.integers(6, 12)
    truth = 20 + spots(rng, shape, 40, (rng.uniform(1, 3), 1.5, 1.5), 10 ** rng.uniform(2, 3.5))
    hole = np.zeros(shape, bool)
    hole[first : first + rng.integers(1, 4)] = True
    return rng.poisson(truth) * 1.0, hole


def series(rng, kind):
    """Tissue that drifts and deforms, with a lost frame, a lost part of one, or still dust."""
    scene = 100 + 30 * field(rng, (SIDE + 64,) * 2, 2) + spots(rng, (SIDE + 64,) * 2, 80, 2, 150)
    speed = rng.uniform(-3, 3, (2, 1, 1)) + [field(rng, Y.shape, 25) / 2 for _ in "yx"]
    speed *= kind != "still"
    places = [np.array([Y, X]) + 32 + t * speed for t in range(-3, 4)]
    frames = np.array([ndimage.map_coordinates(scene, at) for at in places])[:, 16:-16, 16:-16]
    hole = np.zeros(frames.shape, bool)
    hole[3] = True if kind in ("dropped", "still") else brush(rng)[16:-16, 16:-16]
    if kind == "dust":
        hole[:] = np.hypot(Y - 64, X - 64)[16:-16, 16:-16] < 5
    return frames + rng.normal(0, 4, frames.shape), hole


def across(image, hole):
    """Linear interpolation along the first axis, for whole planes and frames."""
    known = np.flatnonzero(~hole.all(axis=(1, 2)))
    return np.apply_along_axis(lambda v: np.interp(np.arange(len(v)), known, v[known]), 0, image)


def error_ratio(image, hole, **options):
    """The root-mean-square error over that of plain interpolation, in dB."""
    damaged = image * ~hole
    if image.ndim == 2:
        plain = restoration.inpaint_biharmonic(damaged, hole)
    elif hole.all(axis=(1, 2)).any():
        plain = across(damaged, hole)
    else:
        plain = np.array(list(map(restoration.inpaint_biharmonic, damaged, hole)))
    ours = nv.inpaint(damaged, hole, **options).image
    return 10 * np.log10(np.square(ours - image)[hole].sum() / np.square(plain - image)[hole].sum())


def grain_error(image, hole):
    """How many doublings the fill's fine detail is from the truth's, at two scales."""

    def detail(picture):
        blurs = [ndimage.gaussian_filter(picture, sigma) for sigma in (0, 1, 2.5)]
        return np.log2(
            [band[ndimage.binary_erosion(hole)].std() for band in np.diff(blurs, axis=0)]
        )

    return np.abs(detail(nv.inpaint(image * ~hole, hole, grain=True).image) - detail(image)).mean()


def dusty(rng, depth):
    """Spots or membranes that wander under dust and a scratch, which bar ``depth`` of the light."""
    shape = (SIDE + 96,) * 2
    lines = np.exp(-((field(rng, shape, 8) / 0.2) ** 2))
    scene = 100 + spots(rng, shape, 250, 2.5, 100) if rng.random() < 0.5 else 200 - 110 * lines
    path = np.clip(48 + np.cumsum(rng.integers(-8, 9, (rng.integers(6, 20), 2)), axis=0), 0, 96)
    frames = np.array([scene[y : y + SIDE, x : x + SIDE] for y, x in path])
    dust = np.hypot(Y - 30, X - 40) < rng.uniform(2, 8)
    dust |= abs(Y - rng.uniform(-0.3, 0.3) * X - 85) < 1
    shade = 1 - depth * ndimage.gaussian_filter(dust * 1.0, 0.7)
    return rng.poisson(frames * shade), dust & bool(depth)


def speck_error(frames, dust):
    """The pixels that are missed, and those that are marked far from any dust, in hundreds."""
    found = find_specks(frames)[0]
    return (
        np.sum(dust & ~found) + np.sum(found & ~ndimage.binary_dilation(dust, iterations=5))
    ) / 100


def _groups(loss, kinds, seed, count, **options):
    rng = np.random.default_rng(seed)
    return {
        name: [partial(loss, *kind(rng), **options) for _ in range(count)]
        for name, kind in kinds.items()
    }


TISSUES = {kind.__name__: kind for kind in (fluorescence, membranes, photograph)}
FAULTS = {
    kind.__name__: kind
    for kind in (gap_between_spots, background_among_cells, shading_at_the_frame)
}


def inpainting(seed):
    return _groups(error_ratio, TISSUES | FAULTS, seed, 12)


def grain(seed):
    return _groups(grain_error, TISSUES | {"background": background_among_cells}, seed, 12)


def dust(seed):
    depths = {"clean": 0, "faint": 0.4, "dark": 0.8}
    return _groups(speck_error, {k: partial(dusty, depth=v) for k, v in depths.items()}, seed, 12)


def stacks(seed):
    kinds = {kind: partial(series, kind=kind) for kind in ("dropped", "still", "part", "dust")}
    groups = _groups(error_ratio, kinds, seed, 4, time_axis=0)
    return groups | _groups(error_ratio, {"lost_planes": lost_planes}, seed, 6)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (inpainting, grain, stacks, dust)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    add_seeds(parser)
    options = parser.parse_args()
    for part in options.parts:
        draws = [parts[part](seed) for seed in options.seeds]
        for name in draws[0]:
            losses = [case() for groups in draws for case in groups[name]]
            print(f"{part}, {name}: mean {np.mean(losses):.2f}, worst {max(losses):.2f}")

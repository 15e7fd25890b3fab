"""Generated micrographs with known flow: particles, sparse cells, and scenes that lie still.

Each is ``(reference, moving, true displacement, regions)``. The error is taken in each of the
regions by itself, so that a small patch counts as much as all that is round it.
"""

from functools import partial

import numpy as np
from layered_scenes import FLAWS, layered, tissue
from scipy import ndimage
from skimage import data

import napari_variational as nv


def _between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _inner(shape):
    return np.pad(
        np.ones([n - 2 * min(8, n // 6) for n in shape], bool), [(min(8, n // 6),) for n in shape]
    )


def _waves(rng, shape, size):
    waves = ndimage.gaussian_filter(rng.normal(size=shape), size, mode="wrap")
    return waves / waves.std()


def current(rng, shape, kind):
    """Vortices, a shear layer or a jet, with slopes of up to 0.1 to 0.5 pixels per pixel."""
    if kind == "vortices":
        down, across = np.gradient(_waves(rng, shape, _between(rng, 5, 20)))[-2:]
        field = np.array([across, -down])
    else:
        angle, (y, x) = rng.uniform(0, np.pi), (np.indices(shape).T - np.divide(shape, 2)).T[-2:]
        away = (y * np.cos(angle) - x * np.sin(angle)) / _between(rng, 4, 20)
        profile = np.tanh(away) if kind == "shear" else np.exp(-away * away / 2)
        field = np.array([profile * np.sin(angle), profile * np.cos(angle)])
    field *= min(_between(rng, 0.1, 0.5) / np.abs(np.diff(field)).max(), 4 / np.abs(field).max())
    field = np.concatenate([0.3 * field[: len(shape) - 2], field])
    return (field.T + rng.uniform(-1, 1, len(shape))).T


def _rendered(places, heights, size, shape):
    image, reach = np.zeros(shape), int(3 * size + 1.5)
    for offset in np.ndindex((2 * reach + 1,) * len(shape)):
        pixels = np.rint(places).astype(int) + np.subtract(offset, reach)[:, None]
        values = heights * np.exp(-((pixels - places) ** 2).sum(axis=0) / (2 * size**2))
        seen = ((pixels.T >= 0) & (shape > pixels.T)).all(axis=1)
        np.add.at(image, tuple(pixels[:, seen]), values[seen])
    return image


def particles(seed, shape=(128, 128)):
    """Of many sizes and densities. They may bleach, leave the focus, or lie on a clipped black."""
    rng = np.random.default_rng(seed)
    truth = current(rng, shape, ["vortices", "shear", "vortices", "jet"][seed % 4])
    size = _between(rng, 0.45, 1.6)
    count = int(np.prod(shape) * _between(rng, 0.015, 0.1) / max(size, 1) ** len(shape))
    places = rng.uniform(-4, np.add(shape, 4), (count, len(shape))).T
    moved = places + [ndimage.map_coordinates(part, places, mode="nearest") for part in truth]
    depth = rng.uniform(-1, 1, count)
    depths = depth, depth + rng.normal(0, rng.choice([0, 0.05, 0.2]), count)
    pair = [
        _rendered(p, 240 * np.exp(-2 * z * z), size, shape)
        for p, z in zip((places, moved), depths, strict=True)
    ]
    pair[1] *= rng.choice([1, 0.7])
    pair += rng.normal(rng.choice([0, 50]), rng.choice([0.1, 3, 10, 25]), (2, *shape))
    return *np.float32(np.rint(pair).clip(0)), truth, [_inner(shape)]


def _texture(rng, shape):
    """From 0 to about 100: a stained section, or fibres and spots."""
    if len(shape) == 2 and rng.random() < 0.4:
        y, x = rng.integers(0, 512 - max(shape), 2)
        scene = 1.0 * data.immunohistochemistry()[y : y + shape[0], x : x + shape[1], 1]
    else:
        fibres = np.exp(-((_waves(rng, shape, rng.uniform(3, 8)) / 0.25) ** 2))
        scene = ndimage.gaussian_filter(fibres, 1) * np.exp(0.6 * _waves(rng, shape, 8))
        scene += rng.uniform(0.03, 0.2) * np.exp(0.7 * _waves(rng, shape, rng.uniform(1, 3)))
    return 100 * (scene - scene.min()) / (np.quantile(scene, 0.99) - scene.min())


def _recorded(rng, reference, moving):
    """With read noise or shot noise; the second image may have bleached."""
    pair = np.array([reference, moving * rng.choice([1, 1, 0.7])]).clip(0)
    if rng.random() < 0.6:
        return np.float32(pair + rng.normal(50, _between(rng, 1, 15), pair.shape))
    return np.float32(rng.poisson((pair + 5) * _between(rng, 0.15, 5)))


def _moved(scene, truth):
    return ndimage.map_coordinates(scene, np.indices(scene.shape) + truth, mode="nearest")


def _away(rng, shape):
    centre = rng.uniform(0.2, 0.8, len(shape)) * shape
    return np.linalg.norm(np.indices(shape).T - centre, axis=-1).T


def _step(rng, ndim, low, high):
    step = rng.normal(size=ndim)
    return (rng.uniform(low, high) * step / np.linalg.norm(step)).reshape(-1, *[1] * ndim)


def cells(seed, shape=(128, 128)):
    """A few on an empty background. With an odd seed they move, and the background has no say."""
    rng, truth = np.random.default_rng(seed), np.zeros((len(shape), *shape))
    reference, moving, inside, near = np.zeros(shape), np.zeros(shape), False, False
    for _ in range(rng.integers(1, 6)):
        away = _away(rng, shape) - rng.uniform(6, 22)
        if np.any(inside & (away < 6)):
            continue
        cell = (20 + _texture(rng, shape)) * ndimage.gaussian_filter(1.0 * (away < 0), 1.5)
        step = _step(rng, len(shape), 0.5, 4) * (seed % 2)
        reference, moving = reference + cell, moving + _moved(cell, -step)
        truth, inside, near = truth + step * (away < 0), inside | (away < 0), near | (away < 10)
    return *_recorded(rng, reference, moving), truth, [inside] if seed % 2 else [inside, ~near]


def patch(seed, shape=(128, 128)):
    """One small part of a still tissue moves: a smooth bulge, or a disc that slides."""
    rng = np.random.default_rng(seed)
    scene, away, size = _texture(rng, shape), _away(rng, shape), rng.uniform(6, 12)
    share = np.exp(-((away / size) ** 2) / 2) if seed % 3 else 1.0 * (away < size)
    truth = _step(rng, len(shape), 1.5, 3.5) * share
    regions = [(share > 0.7) & (away < size - 1), away > 3 * size]
    return *_recorded(rng, _moved(scene, truth), scene), truth, regions


def stream(seed, shape=(128, 128)):
    """Tissue in a current."""
    rng = np.random.default_rng(seed)
    scene = _texture(rng, shape)
    truth = current(rng, shape, ["vortices", "shear", "jet"][seed % 3])
    return *_recorded(rng, _moved(scene, truth), scene), truth, [_inner(shape)]


def crowd(seed, shape=(160, 160)):
    """Nuclei that look alike, in a sheet that swirls by up to their own diameter."""
    rng = np.random.default_rng(seed)
    size = rng.uniform(2.2, 3.5)
    down, across = np.gradient(_waves(rng, shape, rng.uniform(28, 45)))
    truth = np.array([across, -down])
    truth *= rng.uniform(1.5, 3) * size / np.linalg.norm(truth, axis=0).mean()
    places = np.mgrid[tuple(slice(-20, n + 20, 6.5 * size) for n in shape)].reshape(2, -1)
    places += rng.normal(0, size, places.shape)
    moved = places + [ndimage.map_coordinates(part, places, mode="nearest") for part in truth]
    heights = rng.uniform(60, 200, places.shape[1])
    pair = [_rendered(p, heights, size, shape) for p in (places, moved)]
    return *np.float32(rng.poisson(np.add(pair, 20))), truth, [(pair[0] > 30) & _inner(shape)]


def still(seed, shape=(128, 128)):
    """Nothing moves. Every other seed has noise alone, which neighbouring pixels may share."""
    rng = np.random.default_rng(seed)
    scene = _texture(rng, shape) * (seed % 2)
    pair = _recorded(rng, scene, scene)
    pair = ndimage.gaussian_filter(pair, 0.7 * (seed % 3 == 2), axes=range(1, pair.ndim))
    return *pair, np.zeros((len(shape), *shape)), [np.ones(shape, bool)]


def errors(displacement, truth, regions):
    """The mean endpoint error in each region."""
    miss = np.linalg.norm(displacement - truth, axis=0)
    return [float(miss[region].mean()) for region in regions]


def photons(seed, shape=(128, 128)):
    """Spots of a few photons a pixel on black, which drift in a gentle current."""
    rng = np.random.default_rng(seed)
    size, truth = rng.uniform(2, 4), 0.3 * current(rng, shape, "shear")
    truth += _step(rng, len(shape), 0, 3)
    places = rng.uniform(0, shape, (rng.integers(8, 40), len(shape))).T
    scene = _rendered(places, _between(rng, 3, 15), size, shape)
    pair = _moved(scene, truth).clip(0), scene
    return *np.float32(rng.poisson(pair)), truth, [pair[0] > 1]


def _throughout(reference, moving, truth):
    return reference, moving, truth, [np.ones(reference.shape, bool)]


def kinds(seed):
    """Some cases of each kind. The scenes of `layered_scenes` are among them."""
    first, volume = 100 * seed, (24, 48, 48)
    counts = {particles: 12, cells: 8, patch: 9, stream: 6, still: 6, photons: 8, crowd: 8}
    drawn = {
        make.__name__: [make(first + n) for n in range(count)] for make, count in counts.items()
    }
    flaws = enumerate([None, *FLAWS], first + 10)
    return drawn | {
        "flawed": [_throughout(*tissue(n, 128, flaw)) for n, flaw in flaws],
        "layered": [_throughout(*layered(first + n, (160, 200))) for n in range(5)],
        "volumes": [make(first + n, volume) for make in (particles, cells, patch) for n in (0, 1)],
    }


def flow(seed):
    """For `constants.py`: the log of the error, to which a negligible one is added."""

    def loss(reference, moving, truth, regions):
        found = nv.optical_flow(reference, moving, tol=0.01).displacement
        return np.log(np.add(errors(found, truth, regions), 0.03)).mean()

    return {name: [partial(loss, *case) for case in cases] for name, cases in kinds(seed).items()}


flow_adaptation = flow_evidence = flow_validation = flow

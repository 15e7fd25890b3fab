"""Generated pairs with known flow, on which the constants of optical flow are tuned.

Each pair is ``(reference, moving, true displacement)``, with values from 0 to 1.
"""

import numpy as np
from scipy import ndimage
from skimage import color, data, draw

_PHOTOS = [
    "astronaut",
    "brick",
    "camera",
    "chelsea",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "moon",
    "rocket",
]


def _surface(rng, shape):
    """A photograph, a cloudy texture or a facade; often of low contrast."""
    kind = rng.choice(["photo", "photo", "cloud", "facade"])
    if kind == "photo":
        image = getattr(data, rng.choice(_PHOTOS))()
        image = color.rgb2gray(image) if image.ndim == 3 else image / 255
        image = np.pad(image, [(0, n) for n in shape], "reflect")
        y, x = rng.integers(0, 250, 2)
        image = image[y : y + shape[0], x : x + shape[1]]
    else:
        noise = rng.normal(size=shape)
        image = sum(s ** rng.uniform(1, 1.6) * ndimage.gaussian_filter(noise, s) for s in (1, 3, 9))
    image = (image - image.mean()) / image.std()
    if kind == "facade":
        y, x = np.indices(shape) % rng.integers(9, 40, (2, 1, 1))
        image = 0.2 * image + 2.0 * ((y < 5) | (x < rng.integers(0, 6)))
    contrast = np.exp(rng.uniform(np.log(0.012), np.log(0.2)))
    return ndimage.gaussian_filter(rng.uniform(0.2, 0.7) + contrast * image, 0.5)


def _outline(rng, shape):
    """A polygon or a ragged blob."""
    centre, size = rng.uniform(0.15, 0.85, 2) * shape, rng.uniform(0.1, 0.35) * min(shape)
    if rng.random() < 0.6:
        angles = rng.uniform(0, 7) + np.arange(4) * np.pi / 2 + rng.uniform(-0.3, 0.3, 4)
        corners = np.transpose([np.sin(angles), np.cos(angles)]) * rng.uniform(0.5, 1.6, 2)
        return 1.0 * draw.polygon2mask(shape, centre + size * corners)
    ragged = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(3, 10))
    away = np.linalg.norm(np.indices(shape) - centre[:, None, None], axis=0)
    return 1.0 * (away / size + 0.35 * ragged / ragged.std() < 1)


def layered(seed, shape=(240, 320), margin=30):
    """Surfaces that slide over each other by up to 15 pixels, each with its own affine motion."""
    rng, whole = np.random.default_rng(seed), tuple(n + 2 * margin for n in shape)
    grid = np.indices(whole, float)
    centred = grid - np.reshape(whole, (2, 1, 1)) / 2
    reference, moving, truth = np.zeros(whole), np.zeros(whole), np.zeros(grid.shape)
    pace = rng.choice([1.5, 3, 5])
    common = rng.normal(0, pace / 2, 2)
    for layer in range(rng.integers(4, 8)):
        surface = _surface(rng, whole)
        cover = ndimage.gaussian_filter(_outline(rng, whole), 0.5) if layer else np.ones(whole)
        shift = (common + rng.normal(0, 0.7 * pace, 2)).clip(-15, 15)
        motion = shift[:, None, None] + np.tensordot(rng.normal(0, pace / 300, (2, 2)), centred, 1)
        moving += cover * (surface * rng.normal(1, 0.015) - moving)
        surface = ndimage.map_coordinates(surface, grid + motion, mode="nearest")
        cover = ndimage.map_coordinates(cover, grid + motion, order=1, mode="nearest")
        reference += cover * (surface - reference)
        truth = np.where(cover > 0.5, motion, truth)
    inner, noise = np.s_[..., margin:-margin, margin:-margin], rng.uniform(0.001, 0.006)
    frames = (f[inner] + rng.normal(0, noise, shape) for f in (reference, moving))
    return *(np.float32(np.rint(255 * f.clip(0, 1)) / 255) for f in frames), truth[inner]


def tissue(seed, side=160, flaw=None):
    """A noisy micrograph that bends. ``flaw`` is one of `FLAWS`."""
    rng, whole = np.random.default_rng(seed), (side + 40, side + 40)
    if seed % 3 == 0:
        y, x = rng.integers(0, 300, 2)
        scene = data.immunohistochemistry()[y : y + whole[0], x : x + whole[1], 1] / 255
    else:
        size = rng.uniform(1.5, 4)
        scene = ndimage.gaussian_filter(1.0 * (rng.random(whole) < 0.03 / size**2), size)
    scene = 0.2 + 0.4 * (scene - scene.min()) / np.ptp(scene)
    grid = np.indices(whole, float)
    bend = ndimage.gaussian_filter(rng.normal(size=grid.shape), (0, 30, 30), mode="wrap")
    truth = 1.2 * bend / bend.std() + rng.uniform(-5, 5, (2, 1, 1))
    if flaw == "turn":
        truth += 0.15 * np.array([grid[1] - whole[1] / 2, whole[0] / 2 - grid[0]])
    inner = np.s_[..., 20:-20, 20:-20]
    pair = np.array([ndimage.map_coordinates(scene, grid + truth, mode="nearest"), scene])[inner]
    noise = rng.normal(0, rng.choice([0.004, 0.012, 0.03]), pair.shape)
    pair = FLAWS[flaw](pair, rng) if flaw else pair
    return *np.float32(pair + noise), truth[inner]


def _spots(rng, shape, count, size):
    places = rng.uniform(0, shape[0], (count, 2, 1, 1))
    return np.exp(-((np.indices(shape) - places) ** 2).sum(axis=1) / (2 * size**2)).sum(axis=0)


def _vignette(pair, rng):
    y, x = np.indices(pair.shape[1:]) / pair.shape[1] - rng.uniform(0.4, 0.6, (2, 1, 1))
    return (pair + 0.5) * np.exp(-4 * (y * y + x * x))


def _bands(pair, rng):
    rows = np.arange(pair.shape[1])[:, None] / rng.uniform(1, 6)
    return pair + 0.04 * np.sin(rows + rng.uniform(0, 7, (2, 1, 1)))


FLAWS = {
    "turn": lambda pair, rng: pair,
    "vignette": _vignette,
    "debris": lambda pair, rng: pair + [6 * _spots(rng, p.shape, 2, 3) for p in pair],
    "bands": _bands,
    "columns": lambda pair, rng: pair + rng.normal(0, 0.03, pair.shape[2]),
    "pattern": lambda pair, rng: pair + rng.normal(0, 0.02, pair.shape[1:]),
    "turnover": lambda pair, rng: pair + [0.3 * _spots(rng, p.shape, 25, 2.5) for p in pair],
    "activity": lambda pair, rng: pair * [1 + 3 * _spots(rng, p.shape, 6, 8) for p in pair],
}

"""A micrograph, and every way in which some of its pixels can fail to be measurements."""

import numpy as np
from scipy import ndimage

SIDE = 96
Y, X = np.indices((SIDE, SIDE))
OFFSET, HEIGHT, NOISE = 300, 100, 5


def spots(rng, count, sigma, shape=(SIDE, SIDE)):
    """Gaussians of height 1 at real-valued places."""
    y, x = np.indices(shape)
    places = rng.uniform(0, shape, (count, 2))
    return sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * sigma**2)) for a, b in places)


def cells(seed=0, shift=(0, 0)):
    """Blurred blobs of height 1, with some texture."""
    rng = np.random.default_rng(seed)
    blobs, texture = (ndimage.gaussian_filter(rng.normal(size=(2 * SIDE,) * 2), s) for s in (4, 2))
    scene = ndimage.gaussian_filter(1.0 * (blobs > 0.03), 1) * (1 + 0.6 * texture)
    return np.roll(scene, shift, (0, 1))[:SIDE, :SIDE]


def recorded(scene, seed=1):
    return OFFSET + HEIGHT * scene + np.random.default_rng(seed).normal(0, NOISE, scene.shape)


def _specks(count, side):
    mask = np.zeros((SIDE, SIDE), bool)
    for place in np.random.default_rng(side).choice(15 * 15, count, replace=False):
        y, x = 6 * np.array(divmod(place, 15))
        mask[y : y + side, x : x + side] = True
    return mask


def _set(mask, value):
    return lambda image: (np.where(mask, value, image), mask)


def _cut(share):
    def flaw(image):
        level = np.quantile(image, share)
        mask = image >= level if share > 0.5 else image <= level
        return np.where(mask, level, image), mask

    return flaw


def _turned(image):
    share = ndimage.rotate(np.ones_like(image), 14, reshape=False, order=1, mode="grid-constant")
    return image * share, share < 0.97


_RANDOM = np.random.default_rng(7)
_ROUND = np.hypot(Y - 47, X - 48) > 45
_BLOBS = ndimage.gaussian_filter(_RANDOM.normal(size=Y.shape), 7) > 0.03
# Each: the kind, and a function that gives the flawed image and the mask of its flaws.
FLAWS = {
    "hot": ("hot", _set(_specks(20, 1), 65535)),
    "warm": ("hot", _set(_specks(30, 1), _RANDOM.uniform(700, 3000, Y.shape))),
    "hot clusters": ("hot", _set(_specks(4, 2) | _specks(2, 3), 4095)),
    "salt": ("hot", _set(_RANDOM.random(Y.shape) < 0.05, 1023)),
    "dead": ("dead", _set(_specks(20, 1), 0)),
    "dead clusters": ("dead", _set(_specks(5, 2), 0)),
    "dead column": ("dead", _set(X == 60, 0)),
    "saturated": ("saturated", _cut(0.95)),
    "glare": ("saturated", _set(np.hypot(Y - 30, X - 55) < 5, 4095)),
    "clipped": ("clipped", _cut(0.3)),
    "border": ("padding", _set((Y < 9) | (X < 6), 0)),
    "thin border": ("padding", _set(Y < 1, 0)),
    "white border": ("padding", _set(Y > 85, 4095)),
    "turned": ("padding", _turned),
    "round": ("padding", _set(_ROUND, 0)),
    "round, at the offset": ("padding", _set(_ROUND, OFFSET)),
    "round, nearly constant": ("padding", _set(_ROUND, _RANDOM.normal(3, 0.2, Y.shape))),
    "masked": ("padding", _set(_BLOBS, 0)),
}

"""Drawn pairs for `register`: scenes, motions, stains and faults of the camera, at random."""

from functools import partial
from typing import NamedTuple

import numpy as np
from drawn_cases import cells, filaments, photo, spots
from scipy import ndimage

import napari_variational as nv


def _smooth(rng, shape, size):
    field = ndimage.gaussian_filter(rng.normal(size=shape), size, mode="wrap")
    return field / field.std()


def nuclei(rng, side):
    """A few textured ellipses on an empty background."""
    y, x = np.indices((side, side))
    body = np.zeros((side, side), bool)
    for _ in range(side * side // rng.integers(2500, 7000) + 2):
        (row, column), radius, angle = (
            rng.uniform(0, side, 2),
            rng.uniform(7, 18),
            rng.uniform(0, 3),
        )
        z = (y - row + 1j * (x - column)) * np.exp(1j * angle)
        body |= np.hypot(z.real, z.imag * rng.uniform(1, 1.6)) < radius
    texture = 0.7 + rng.uniform(0.03, 0.2) * _smooth(rng, body.shape, rng.uniform(1, 2.5))
    return ndimage.gaussian_filter(body * texture, 1)


SCENES = (photo, cells, filaments, spots, nuclei, nuclei)


def _faults(rng, side):
    """Each takes an image to what a faulty camera makes of it."""
    y, x = np.indices((side, side)) / side - 0.5
    size, grain = rng.uniform(0.3, 1.5), rng.normal(size=(side, side))
    specks = ndimage.gaussian_filter(1.0 * (rng.random(y.shape) < 0.0015), rng.uniform(1, 3))
    power = rng.choice([2, 2, 6])
    lit = np.abs(y) ** power + np.abs(x) ** power < rng.uniform(0.42, 0.56) ** power
    label = (np.abs(y + 0.4) < 0.04) & (np.abs(x + 0.2) < 0.22) & (_smooth(rng, y.shape, 1.5) > 0)
    return {
        "photons": lambda u: rng.poisson(np.maximum(u, 0) * 5 * size + 0.2) / (5 * size),
        "dust": lambda u: (u + 1) * (1 - 0.5 * size * specks / (specks.max() + 1e-9)),
        "shading": lambda u: (u + 3) * (1 - 1.2 * ((y - 0.1) ** 2 + x**2)),
        "stop": lambda u: (u + size) * ndimage.gaussian_filter(1.0 * lit, 1.5 * size),
        "label": lambda u: np.where(label, 1.5, u),
        "stripes": lambda u: u + 0.15 * size * grain[:, :1],
        "sensor": lambda u: u + 0.2 * size * grain,
    }


def _motion(rng, kind, side):
    grid = np.indices((side, side)) - (side - 1) / 2
    angle = rng.uniform(-np.pi, np.pi) if kind in ("rotated", "mirrored") else rng.normal(0, 0.08)
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix *= [1, -1] if kind == "mirrored" else rng.uniform(0.75, 1.3) if kind == "scaled" else 1
    field = np.tensordot(matrix, grid, 1) - grid + rng.uniform(-0.1, 0.1, (2, 1, 1)) * side
    if kind in ("deformed", "crumpled"):
        size = rng.uniform(0.5, 2) if kind == "deformed" else rng.uniform(0.02, 0.05) * side
        field += size * np.stack([_smooth(rng, (side, side), side / 6) for _ in "yx"])
    if kind == "torn":
        field[0] += rng.uniform(0.1, 0.25) * side * (grid[1] > rng.uniform(-0.2, 0.2) * side)
    return field * {"still": 0, "slight": 0.1}.get(kind, 1)


MOTIONS = "still slight shifted shifted rotated mirrored scaled deformed deformed crumpled torn"
PARTNERS = "same same same inverted restained mixed mixed unrelated unrelated"


class Case(NamedTuple):
    reference: np.ndarray
    moving: np.ndarray
    truth: np.ndarray
    weights: np.ndarray  # where the error counts; 0 for unrelated images
    kind: tuple[str, ...]

    def error(self, field):
        if not self.weights.any():
            return np.inf
        return np.average(np.linalg.norm(field - self.truth, axis=0), weights=self.weights)


def draw(seed, side=None, motion=None, partner=None, faults=None, noise=None):
    """A pair. What is not given is drawn."""
    rng = np.random.default_rng(seed)
    side = side or int(rng.choice([72, 96, 128, 160, 192]))
    scene, room = SCENES[rng.integers(len(SCENES))], min(side + side // 2, 290)
    motion, partner = motion or rng.choice(MOTIONS.split()), partner or rng.choice(PARTNERS.split())
    first, other = scene(rng, room), scene(rng, room)
    second = {
        "same": first,
        "inverted": 1 - first,
        "restained": np.sin(rng.uniform(3, 5) * first) ** 2,
        "mixed": other + rng.uniform(0.3, 1) * ndimage.gaussian_filter(first, rng.uniform(0, 2)),
        "unrelated": other,
    }[partner]
    truth, grid, corner = _motion(rng, motion, side), np.indices((side, side)), (room - side) // 2
    reference = ndimage.map_coordinates(first, grid + truth + corner, mode="nearest")
    pair = reference, second[corner : corner + side, corner : corner + side]
    weights = ndimage.gaussian_gradient_magnitude(reference, 1.5) * (partner != "unrelated")
    weights *= (np.abs(grid + truth - (side - 1) / 2) < side / 2 - 3).all(axis=0)
    known = _faults(rng, side)
    if faults is None:
        faults = rng.choice(list(known), rng.choice([0, 0, 1, 2]), replace=False).tolist()
    for name in (name for name in known if name in faults):
        pair = [known[name](image) for image in pair]
        weights *= name != "stop" or np.hypot(*(grid - side / 2)) < 0.4 * side
    level = noise or np.exp(rng.uniform(np.log(0.01), np.log(0.15)))
    pair = [np.float32(image + rng.normal(0, level, image.shape)) for image in pair]
    return Case(*pair, truth, weights, (scene.__name__, str(motion), str(partner), *faults))


def _loss(case):
    """0 if right, 1 if doubted, and 3 if wrong in silence."""
    result = nv.register(case.reference, case.moving)
    if result.matched:
        return 3.0 * (case.error(result.displacement) > 1.5)
    return float(case.weights.any())


def camera(seed):
    """Pairs with two faults of the camera, and pairs that hardly move and have none."""
    rng = np.random.default_rng(seed)
    names, seeds = list(_faults(rng, 8)), iter(rng.integers(0, 2**30, 60))

    def case(motion, partner, count):
        faults = rng.choice(names, count, replace=False).tolist()
        return partial(_loss, draw(next(seeds), 128, motion, partner, faults, 0.03))

    return {
        "moved": [case("shifted", partner, 2) for partner in ("same", "inverted") * 12],
        "unrelated": [case("shifted", "unrelated", 2) for _ in range(10)],
        "still": [case("still", "same", 2) for _ in range(10)],
        "clean": [case("slight", partner, 0) for partner in ("same", "mixed") * 8],
    }


def patches(seed):
    """The error in a patch that has moved, and round spots that only one image has."""
    rng, grid = np.random.default_rng(seed), np.indices((112, 112))

    def case(scene, has_moved):
        moving = scene(rng, 112)
        bell = np.exp(-np.sum((grid - 56) ** 2, axis=0) / (2 * rng.uniform(6, 12) ** 2))
        truth = has_moved * bell * rng.normal(0, 2, (2, 1, 1))
        reference = ndimage.map_coordinates(moving, grid + truth, mode="nearest")
        pair = np.stack([reference, moving]) + rng.normal(0, 0.02, (2, 112, 112))
        if not has_moved:
            pair += [
                ndimage.gaussian_filter(40.0 * (rng.random(bell.shape) < 5e-4), 3) for _ in pair
            ]
        weights = ndimage.gaussian_gradient_magnitude(reference, 1.5) * (bell if has_moved else 1)
        drawn = Case(*pair, truth, weights + 1e-9, ())
        return lambda: drawn.error(nv.register(*pair).displacement)

    return {
        name: [case(scene, name == "moved") for scene in SCENES[:4] * 4]
        for name in ("moved", "changed")
    }

"""Generated cells of several kinds, with their true objects, and cases for ``constants.py``."""

from functools import partial

import numpy as np
from scipy import ndimage
from skimage import data, draw, segmentation, transform

import napari_variational as nv

_PHOTOS = "astronaut", "coffee", "chelsea", "rocket"


def _field(rng, shape, size):
    field = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return field / field.std()


def _packed(rng, shape, bodies, overlap):
    """Labels, and the thickness at each pixel. A body is 0 on its axis and 1 at its edge."""
    labels, nearest, count = np.zeros(shape, int), np.ones(shape), 0
    grid = np.moveaxis(np.indices(shape, np.float32), 0, -1)
    for centre, reach, body in bodies:
        box = tuple(slice(max(int(c - reach), 0), int(c + reach) + 1) for c in centre)
        distance = body(grid[box] - centre)
        if (distance < 1).any() and (labels[box][distance < 1] > 0).mean() <= overlap:
            count += 1
            labels[box][distance < nearest[box]] = count
            nearest[box] = np.minimum(nearest[box], distance)
    return labels, np.sqrt(1 - nearest**2)


def _direction(rng, ndim, angle=None):
    angle = rng.uniform(0, np.pi) if angle is None else angle
    return np.array([0.0, np.sin(angle), np.cos(angle)][-ndim:])


def _capsule(axis, half, radius):
    def body(x):
        along = (x @ axis).clip(-half, half)
        return np.linalg.norm(x - along[..., None] * axis, axis=-1) / radius

    return body


def _ellipsoid(axis, long, short, bend=0.0):
    def body(x):
        along = x @ axis
        across = x - along[..., None] * axis
        across[..., -2:] += bend * along[..., None] ** 2 * axis[-2:][::-1] * (1, -1)
        return np.hypot(along / long, np.linalg.norm(across, axis=-1) / short)

    return body


def _recorded(rng, light, blur=1.0):
    photons = rng.choice([40, 150, 600])
    return 100 + rng.poisson(photons * (0.2 + ndimage.gaussian_filter(light, blur)).clip(0)) * 1.0


def _stained(rng, labels, spread=0.2):
    return np.append(0, rng.lognormal(0, spread, labels.max()))[labels]


def _colony(rng, shape):
    """Rods, most of which lie along the side of an earlier one."""
    radius, room = rng.uniform(2.8, 5.5), _field(rng, shape, 25)
    places, bodies = np.argwhere(room > -0.4), []
    count = int(0.6 * len(places) / radius ** len(shape))
    for place in places[rng.integers(len(places), size=count)]:
        angle = rng.uniform(0, np.pi)
        for _ in range(rng.integers(1, 7)):
            axis, half = _direction(rng, len(shape), angle), radius * rng.uniform(1.2, 3.5)
            bodies.append((place, half + radius, _capsule(axis, half, radius)))
            across = _direction(rng, len(shape), angle + np.pi / 2)
            place = place + radius * (rng.uniform(1.75, 2.1) * across + rng.normal() * axis)
            place, angle = place.clip(0, np.array(shape) - 1), angle + rng.normal(0, 0.08)
    return *_packed(rng, shape, bodies, 0.12), radius


def rods(rng, shape):
    labels, depth, radius = _colony(rng, shape)
    light = depth * _stained(rng, labels)
    light += rng.uniform(0, 1) * ndimage.gaussian_filter(light, 3 * radius)
    return _recorded(rng, light, radius * rng.uniform(0.2, 0.35)), labels


def phase_contrast(rng, shape):
    """Dark rods with a bright halo."""
    labels, depth, radius = _colony(rng, shape)
    depth = depth ** rng.uniform(0.4, 1)
    light = 1 - 1.3 * depth + 0.8 * ndimage.gaussian_filter(depth, 2.5 * radius)
    return _recorded(rng, 4 * light.clip(0), radius * rng.uniform(0.2, 0.35)), labels


def _blobs(rng, shape, radii, overlap, aspects=(1, 1.5), bend=0.0):
    bodies = []
    for radius in radii:
        long = radius * rng.uniform(*aspects)
        body = _ellipsoid(_direction(rng, len(shape)), long, radius, bend * rng.normal() / long)
        bodies.append((rng.uniform(0, shape), 1.3 * long, body))
    return _packed(rng, shape, bodies, overlap)


def _mottled(rng, labels, depth):
    texture = 1 + rng.uniform(0.05, 0.25) * _field(rng, labels.shape, rng.uniform(1, 2.5))
    return _recorded(rng, depth ** rng.uniform(0, 0.7) * texture * _stained(rng, labels))


def nuclei(rng, shape):
    radius = rng.uniform(5, 13 if len(shape) == 2 else 7)
    count = int(rng.uniform(0.15, 0.6) * np.prod(shape) / radius ** len(shape) / (len(shape) - 1))
    radii, overlap = radius * rng.lognormal(0, 0.15, count), rng.uniform(0.1, 0.3)
    labels, depth = _blobs(rng, shape, radii, overlap)
    return _mottled(rng, labels, depth ** rng.uniform(0, 1) * (labels > 0)), labels


def mixed_sizes(rng, shape):
    """Small cells beside some of four times their width."""
    radius = rng.uniform(3, 5)
    radii = radius * np.repeat([4, 1], [14, 70]) * rng.lognormal(0, 0.1, 84)
    labels, depth = _blobs(rng, shape, radii, 0.04, (1, 1.3))
    return _mottled(rng, labels, depth), labels


def long_cells(rng, shape):
    radii = rng.uniform(3.5, 6) * rng.lognormal(0, 0.15, 60)
    labels, depth = _blobs(rng, shape, radii, 0.01, (5, 9), rng.uniform(0, 0.25))
    return _mottled(rng, labels, depth), labels


def branched(rng, shape):
    """A few cells with long, thin, dim processes."""
    labels, light = np.zeros(shape, int), np.zeros(shape)
    grid = np.moveaxis(np.indices(shape, np.float32), 0, -1)
    for _ in range(25):
        centre, angle, radius = rng.uniform(0, shape), rng.uniform(0, np.pi), rng.uniform(4, 7)
        away = _ellipsoid(_direction(rng, 2, angle), 2.5 * radius, radius)(grid - centre)
        thickness = (1 - away**2).clip(0)
        for side in range(rng.integers(2, 5)):
            axis = _direction(rng, 2, angle + np.pi * side + rng.normal(0, 0.35))
            half = radius * rng.uniform(2, 4)
            arm = _capsule(axis, half, rng.uniform(1.8, 3))(grid - centre - half * axis)
            thickness = np.maximum(thickness, 0.4 * (1 - arm**2))
        if not labels[ndimage.binary_dilation(thickness > 0, iterations=2)].any():
            labels[thickness > 0] = labels.max() + 1
            light += np.sqrt(thickness.clip(0))
    return _mottled(rng, labels, light**2), labels


def chromatin(rng, shape):
    """Nuclei of very unequal brightness, with rims, nucleoli and coarse texture, among debris."""
    radius = rng.uniform(7, 15)
    count = int(rng.uniform(0.1, 0.5) * np.prod(shape) / radius**2)
    labels, depth = _blobs(rng, shape, radius * rng.lognormal(0, 0.2, count), 0.2, (1, 1.7))
    texture = np.exp(rng.uniform(0.1, 0.3) * _field(rng, shape, rng.uniform(1, radius / 4)))
    texture *= 1 - rng.uniform(0.3, 0.8) * (_field(rng, shape, radius / 5) * depth > 1.4)
    texture *= 1 + rng.uniform(0, 0.6) * (depth < 0.5)
    debris = rng.uniform(0.4, 1) * (_field(rng, shape, 2) > 2.9)
    return _recorded(rng, np.maximum(_stained(rng, labels, 0.35) * texture, debris)), labels


def _sheet(rng, shape, radius):
    """Cells that touch on all sides, and a gap among them."""
    count = int(np.prod(shape) / radius ** len(shape))
    labels, _ = _blobs(rng, shape, radius * rng.lognormal(0, 0.2, count), 0.2, (1, 2))
    labels = segmentation.expand_labels(labels, radius)
    room = _field(rng, shape, 30)
    is_kept = ndimage.mean(room, labels, np.arange(labels.max() + 1)) > np.quantile(room, 0.25)
    return segmentation.relabel_sequential(labels * is_kept[labels])[0]


def membrane_stain(rng, shape):
    """A sheet of cells with a bright membrane of uneven strength."""
    labels = _sheet(rng, shape, rng.uniform(7, 14 if len(shape) == 2 else 8))
    membrane = segmentation.find_boundaries(labels) * np.exp(0.35 * _field(rng, shape, 5))
    cytoplasm = rng.uniform(0.1, 0.3) * _stained(rng, labels) * (1 + 0.25 * _field(rng, shape, 2))
    return _recorded(rng, 1.2 * membrane + cytoplasm), labels


def brightfield(rng, shape):
    """A sheet of granular cells, as bright as the background, whose dark borders have gaps."""
    radius = rng.uniform(9, 15)
    labels = _sheet(rng, shape, radius)
    borders = segmentation.find_boundaries(labels)
    depth = ndimage.distance_transform_edt(~borders) * (labels > 0) / radius
    lines = ndimage.gaussian_filter(borders * (1 + 0.6 * _field(rng, shape, 6)).clip(0), 1)
    grains = 0.12 * _field(rng, shape, 1.5) * depth.clip(0, 1) ** 0.5 + 0.12 * depth.clip(0, 1)
    return _recorded(rng, 1 + grains - 0.8 * (lines - ndimage.gaussian_filter(lines, 4))), labels


KINDS = (
    *(rods, phase_contrast, nuclei, chromatin),
    *(mixed_sizes, long_cells, branched, membrane_stain, brightfield),
)
VOLUMES = rods, nuclei, membrane_stain  # the kinds that also come in 3D


def strokes(rng, truth, count=5):
    """Straight strokes, kept within the objects (1) and within the background (2)."""
    seeds = np.zeros(truth.shape, np.uint8)
    inner = (truth > 0) & ~segmentation.find_boundaries(truth)
    for label, region, reach in ((1, inner, 15), (2, ndimage.binary_erosion(truth == 0), 40)):
        deep = ndimage.binary_erosion(region, iterations=2 if label == 2 else 1)
        places = np.argwhere(deep)
        for centre in places[rng.integers(len(places), size=count)]:
            step = reach * _direction(rng, truth.ndim)
            ends = np.clip([centre - step, centre + step], 0, np.array(truth.shape) - 1)
            line = np.zeros(truth.shape, bool)
            line[draw.line_nd(*ends)] = True
            seeds[ndimage.binary_dilation(line) & region] = label
    return seeds


def examples(rng, truth, count=5):
    """Background strokes, and a few whole objects."""
    whole = np.unique(segmentation.clear_border(truth))[1:]
    chosen = rng.choice(whole, min(count, len(whole)), replace=False)
    return 2 * (strokes(rng, truth) == 2), truth * np.isin(truth, chosen)


def f1_score(found, truth, given=None):
    """Objects match if they overlap by more than a half. Those that were ``given`` do not count."""
    if given is not None:
        is_given = 2 * np.bincount(found.ravel(), given.ravel() > 0) > np.bincount(found.ravel())
        found, truth = found * ~is_given[found], truth * (given == 0)
    shared = np.zeros((found.max() + 1, truth.max() + 1))
    np.add.at(shared, (found, truth), 1)
    sizes = shared.sum(axis=1, keepdims=True), shared.sum(axis=0, keepdims=True)
    matches = np.sum((2 * shared > sizes[0] + sizes[1] - shared)[1:, 1:])
    return 2 * matches / (sum(np.count_nonzero(each.ravel()[1:]) for each in sizes) or 1)


def collage(rng, side=224):
    """A piece of one photo, with limbs, pasted on another; its mask; and a few long strokes."""

    def photo():
        image = getattr(data, rng.choice(_PHOTOS))()
        image = transform.rescale(
            image, rng.uniform(1.1, 2) * side / min(image.shape[:2]), channel_axis=-1
        )
        y, x = (rng.integers(0, n - side) for n in image.shape[:2])
        return image[y : y + side, x : x + side]

    grid = np.moveaxis(np.indices((side, side)), 0, -1) - side * rng.uniform(0.4, 0.6, 2)
    axis, radius = _direction(rng, 2), side * rng.uniform(0.08, 0.2)
    inside = _ellipsoid(axis, radius * rng.uniform(1.2, 2), radius)(grid) < 1
    seeds = _capsule(axis, radius * rng.uniform(0.4, 1), 1.5)(grid) < 1
    for _ in range(rng.integers(4)):
        limb, half = _direction(rng, 2, rng.uniform(0, 2 * np.pi)), radius * rng.uniform(0.6, 1.1)
        inside |= _capsule(limb, half, radius * rng.uniform(0.2, 0.4))(grid - half * limb) < 1
        seeds |= (_capsule(limb, half, 1.5)(grid - half * limb) < 1) & (rng.random() < 0.5)
    around = np.abs(ndimage.distance_transform_edt(~inside) - rng.uniform(12, 35)) < 1.5
    around &= np.sin(3 * np.arctan2(*grid.T).T + rng.uniform(0, 7)) > 0
    return np.where(inside[..., None], photo(), photo()), inside, np.uint8(seeds + 2 * around)


def _count_error(image, seeds, given, truth):
    return 1 - f1_score(nv.segment(image, seeds, examples=given).objects(1), truth, given)


def counting(seed):
    """One less the F1 score: from strokes, from examples, and after one cell was deleted."""
    rng, groups = np.random.default_rng(seed), {"strokes": [], "examples": [], "deleted": []}
    for kind in KINDS * 2:
        image, truth = kind(rng, (192, 192))
        seeds, given = examples(rng, truth)
        deleted = 2 * (truth == rng.choice(truth[(truth > 0) & (given == 0)]))
        marks = (strokes(rng, truth), None), (seeds, given), (deleted, given)
        for cases, each in zip(groups.values(), marks, strict=True):
            cases.append(partial(_count_error, image, *each, truth))
    return groups


network = lesson = fragments = specks = counting  # the methods that these cases score


def scope(seed):
    """One less the overlap: with an object on a photo, and with cells of which few are marked."""
    rng = np.random.default_rng(seed)

    def loss(image, inside, seeds):
        found = nv.segment(image, seeds, channel_axis=2 if image.ndim == 3 else None).labels == 1
        return 1 - np.sum(found & inside) / np.sum(found | inside)

    scenes = [kind(rng, (192, 192)) for kind in KINDS * 2]
    return {
        "photos": [partial(loss, *collage(rng)) for _ in range(18)],
        "cells": [partial(loss, a, t > 0, strokes(rng, t, rng.integers(1, 6))) for a, t in scenes],
    }

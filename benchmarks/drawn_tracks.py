"""Time series of labels with known tracks, of many kinds, and the scores of a tracker on them."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

import napari_variational as nv


@dataclass(frozen=True)
class Kind:
    """Lengths are in pixels, and rates for each object and frame."""

    count: int = 25
    shape: tuple = (160, 160)
    spacing: tuple = (1, 1)
    frames: int = 12
    radius: float = 6
    variety: float = 0.15  # of the logarithms of the radius and of the brightness
    flicker: float = 0.03  # of both, from frame to frame
    elongation: float = 1.2
    diffusion: float = 1.5
    speed: float = 0  # of a run that keeps its direction for some frames
    runners: float = 1  # the share of cells that run
    swirl: float = 0
    jitter: float = 0  # of the stage
    division: float = 0
    daughter: float = 0.5  # her size over that of her mother
    missed: float = 0
    hidden: float = 0  # mothers that are missed in their last frame
    specks: float = 0
    arrivals: float = 0  # of whole cells, beside others
    cuts: float = 0
    joins: float = 0


PARTICLES = Kind(120, radius=1.8, variety=0.1, flicker=0.08, elongation=1)
SHEET = Kind(100, (200, 200), radius=5.5, diffusion=0.8, swirl=11, frames=8)
KINDS = {
    "slow": Kind(),
    "sparse fast": Kind(12, diffusion=7, flicker=0.06),
    "runners": Kind(30, speed=11, diffusion=1, variety=0.05),
    "few runners": Kind(20, speed=8, runners=0.1, diffusion=0.3, missed=0.15),
    "sheet": SHEET,
    "uniform sheet": replace(SHEET, variety=0.01, elongation=1),
    "racing sheet": replace(SHEET, swirl=17, variety=0.03, elongation=1),
    "packed": Kind(130, radius=8, swirl=4, diffusion=1, division=0.01, frames=8),
    "divisions": Kind(18, division=0.06),
    "hidden mothers": Kind(18, division=0.06, hidden=0.5),
    "large daughters": Kind(18, division=0.05, daughter=0.85),
    "dividing sheet": replace(SHEET, count=70, swirl=7, division=0.03),
    "missed": Kind(missed=0.1, speed=3),
    "missed in a sheet": replace(SHEET, swirl=7, missed=0.06),
    "arrivals": Kind(arrivals=0.04, specks=0.1),
    "faults": Kind(45, cuts=0.03, joins=0.3),
    "stage jumps": Kind(40, jitter=14),
    "long jumps": replace(PARTICLES, count=60, jitter=20, diffusion=1, frames=6),
    "particles": replace(PARTICLES, diffusion=2, missed=0.03),
    "streaming particles": replace(PARTICLES, diffusion=0.7, swirl=7),
    "rods": Kind(60, elongation=3, radius=5, diffusion=2.5, division=0.03),
    "volume": Kind(
        30, (16, 80, 80), (3, 1, 1), 8, diffusion=2, swirl=4, division=0.03, missed=0.03
    ),
    "dividing volume": Kind(30, (36, 72, 72), (2, 1, 1), 8, radius=5, division=0.06),
    "few": Kind(3, (80, 80), frames=6, diffusion=3, division=0.05, missed=0.05),
}


class Scene(NamedTuple):
    labels: np.ndarray  # numbered at random in each frame
    image: np.ndarray
    truth: np.ndarray  # 0 on a speck, on the smaller piece of a cut, and on joined objects
    parents: dict
    spacing: tuple


def _unit(rng, *shape):
    vectors = rng.normal(size=shape)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _cells(kind, rng, count, extent):
    ndim = len(extent)
    return {
        "place": rng.uniform(-0.1, 1.1, (count, ndim)) * extent,
        "radius": kind.radius * np.exp(rng.normal(0, kind.variety, count)),
        "light": 120 * np.exp(rng.normal(0, 2 * kind.variety, count)),
        "axis": _unit(rng, count, ndim),
        "run": kind.speed * _unit(rng, count, ndim) * rng.uniform(0.4, 1.4, (count, 1)),
        "age": np.full(count, 9),
    }


def _repel(cells, rounds):
    place, radius = cells["place"], cells["radius"]
    for _ in range(rounds):
        a, b = KDTree(place).query_pairs(2 * radius.max(), output_type="ndarray").T
        between = place[a] - place[b]
        distance = np.linalg.norm(between, axis=1) + 1e-9
        push = between * ((radius[a] + radius[b] - distance).clip(0) / distance / 3)[:, None]
        np.add.at(place, a, push)
        np.add.at(place, b, -push)


def _paint(kind, rng, cells, offset):
    """The row of each pixel's cell, from 1."""
    rows, nearest = np.zeros(kind.shape, int), np.ones(kind.shape)
    radii = cells["radius"] * np.exp(rng.normal(0, kind.flicker, len(cells["radius"])))
    for row, (place, radius, axis) in enumerate(
        zip(cells["place"] + offset, radii, cells["axis"], strict=True)
    ):
        ends = (place + np.outer([-1, 1], [radius * kind.elongation])) / kind.spacing + [[0], [1]]
        box = tuple(map(slice, *ends.astype(int).clip(0, kind.shape)))
        offsets = np.moveaxis(np.mgrid[box], 0, -1) * kind.spacing - place
        along = (offsets @ axis) ** 2
        far = (
            along / kind.elongation + ((offsets**2).sum(-1) - along) * kind.elongation
        ) / radius**2
        rows[box][far < nearest[box]] = row + 1
        nearest[box] = np.minimum(nearest[box], far)
    return rows


def _segment(kind, rng, truth):
    """Labels with the faults of a segmentation. It takes what they spoil out of ``truth``."""
    labels, top = truth.copy(), truth.max() + 1
    for number, box in enumerate(ndimage.find_objects(truth), 1):
        if box is None or not (own := truth == number).any():
            continue
        if rng.random() < kind.missed:
            labels[own] = truth[own] = 0
        elif rng.random() < kind.cuts:
            along = np.argwhere(own) @ _unit(rng, truth.ndim)
            piece = tuple(np.argwhere(own)[along < np.quantile(along, rng.uniform(0.25, 0.48))].T)
            labels[piece], truth[piece], top = top, 0, top + 1
        elif rng.random() < kind.joins / 2:
            for other in np.setdiff1d(truth[ndimage.binary_dilation(own)], [0, number])[:1]:
                both = own | (truth == other)
                labels[both], truth[both] = number, 0
        if rng.random() < kind.specks:
            corner = [max(side.start + rng.integers(-6, 14), 0) for side in box]
            speck = labels[tuple(slice(at, at + rng.integers(2, 7)) for at in corner)]
            speck[speck == 0], top = top, top + 1
    return np.append(0, 1 + rng.permutation(top))[labels]


def draw(kind, seed):
    rng, extent = np.random.default_rng(seed), np.multiply(kind.shape, kind.spacing)
    ndim, parents, frames = len(extent), {}, []
    cells = _cells(kind, rng, round(kind.count * 1.2**ndim), extent)
    cells["number"] = 1 + np.arange(len(cells["age"]))
    _repel(cells, 15)
    waves = _unit(rng, 6, 2) * rng.uniform(0.015, 0.035, (6, 1))
    phases, offset = rng.uniform(0, 7, 6), np.zeros(ndim)
    across = waves[:, ::-1] * [1, -1] / np.linalg.norm(waves, axis=1, keepdims=True)

    def add(new):
        new["number"] = cells["number"].max() + 1 + np.arange(len(new["age"]))
        cells.update({name: np.concatenate([cells[name], new[name]]) for name in cells})
        return new["number"]

    for _ in range(kind.frames):
        rows, count = _paint(kind, rng, cells, offset), len(cells["age"])
        light = np.append(0, cells["light"] * np.exp(rng.normal(0, kind.flicker, count)))[rows]
        truth = np.append(0, cells["number"])[rows]
        image = rng.poisson(20 + ndimage.gaussian_filter(light, 1 / np.array(kind.spacing)))
        frames.append((_segment(kind, rng, truth), image, truth))
        for _ in range(4):
            stream = np.sin(cells["place"][:, -2:] @ waves.T + phases) @ across
            cells["place"][:, -2:] += kind.swirl / 1.55 / 4 * stream
        cells["run"] = 0.95 * cells["run"] + rng.normal(0, 0.2 * kind.speed, (count, ndim))
        is_running = cells["number"] % 10 < 10 * kind.runners
        cells["place"] += is_running[:, None] * cells["run"] + rng.normal(
            0, kind.diffusion, (count, ndim)
        )
        cells["axis"] += rng.normal(0, 0.15, (count, ndim))
        cells["axis"] /= np.linalg.norm(cells["axis"], axis=1, keepdims=True)
        cells["age"] += 1
        cells["radius"] *= np.where(cells["age"] < 9, kind.daughter ** (-1 / ndim / 8), 1)
        offset = rng.normal(0, kind.jitter, ndim)
        divides = (rng.random(count) < kind.division) & (cells["age"] > 4)
        mothers = {name: values[divides] for name, values in cells.items()}
        for number in mothers["number"][
            : int(kind.hidden and rng.binomial(divides.sum(), kind.hidden))
        ]:
            frames[-1][0][truth == number] = truth[truth == number] = 0
        apart = (
            mothers["axis"] * (mothers["radius"] * rng.uniform(0.7, 1.3, divides.sum()))[:, None]
        )
        for side in (-1, 1):
            sizes = kind.daughter * np.exp(rng.normal(0, 0.1, divides.sum()))
            daughters = {"place": mothers["place"] + side * apart, "age": 0 * mothers["age"]}
            daughters["radius"] = mothers["radius"] * sizes ** (1 / ndim)
            parents |= zip(
                add(mothers | daughters).tolist(), mothers["number"].tolist(), strict=True
            )
        hosts = cells["place"][:count][rng.random(count) < kind.arrivals]
        beside = hosts + 2.4 * kind.radius * _unit(rng, len(hosts), ndim)
        add(_cells(kind, rng, len(hosts), extent) | {"place": beside})
        cells.update({k: np.delete(v, np.flatnonzero(divides), 0) for k, v in cells.items()})
        _repel(cells, 2)
    return Scene(*map(np.array, zip(*frames, strict=True)), parents, kind.spacing)


def unrelated(kind, seed):
    """Each frame is from a series of its own."""
    scenes = [draw(replace(kind, frames=2), (seed, index)) for index in range(6)]
    return Scene(*(np.array([s[part][-1] for s in scenes]) for part in range(3)), {}, kind.spacing)


def identities(labels, truth):
    """The true number of each object, by its frame and its number in ``labels``."""
    return {
        (frame, number): true
        for frame, (own, known) in enumerate(zip(labels, truth, strict=True))
        for number, true in zip(own[known > 0].tolist(), known[known > 0].tolist(), strict=True)
    }


def _events(known, parents):
    """The links between true objects, across gaps of up to two frames, and the divisions."""
    tracks = {}
    for (frame, number), true in sorted(known.items()):
        tracks.setdefault(number, []).append((frame, true))
    links = {p for t in tracks.values() for p in pairwise(t) if p[1][0] - p[0][0] <= 3}
    families = {}
    for daughter, mother in parents.items():
        families.setdefault(mother, []).append(tracks.get(daughter, [(-1, 0)])[0])
    divisions = {(tracks.get(m, [(-1, m)])[-1], *sorted(d)) for m, d in families.items()}
    return links, divisions


def score(scene, result):
    """The numbers of right, found and true ones: of links, of those across gaps, of divisions."""
    links, divisions = _events(identities(result.labels, scene.truth), result.parents)
    right, families = _events(identities(scene.truth, scene.truth), scene.parents)
    # One whose mother or daughter is not seen at the time cannot be asked for.
    families = {f for f in families if 0 <= f[0][0] < f[1][0] == f[2][0] <= f[0][0] + 3}
    gaps = [{(a, b) for a, b in each if b[0] - a[0] > 1} for each in (links, right)]
    pairs = (links, right), gaps, (divisions, families)
    return np.array([(len(found & true), len(found), len(true)) for found, true in pairs])


def track(scene, **options):
    return nv.track(scene.labels, scene.image, spacing=scene.spacing, **options)


def _loss(scene):
    right, found, true = score(scene, track(scene)).T
    return 100 * (found + true - 2 * right) @ [1, 0, 3] / (found[0] + true[0])


def tracking(seed):
    """For ``constants.py``: wrong and missed links in per cent; a division counts as three."""
    cases = {n: [partial(_loss, draw(k, (seed, i))) for i in range(3)] for n, k in KINDS.items()}
    nulls = [unrelated(kind, seed) for kind in KINDS.values()]
    cases["unrelated"] = [lambda s=s: len(track(s).links["track"]) / 10 for s in nulls]
    return cases

"""Drawn time series for `stabilize`: drift, lasting changes, few photons and faults of the camera.

python benchmarks/stabilize_cases.py [--seeds N ...] [--count N] [--each] [KIND ...]
"""

import argparse
import itertools
import time
from functools import partial
from typing import NamedTuple

import numpy as np
from drawn_cases import add_seeds
from scipy import ndimage

import napari_variational as nv

MARGIN = 32
CHANGES = ("growth", "contraction", "swelling", "budding", "wound", "crawling")


class Case(NamedTuple):
    """``frame[x]`` shows the changed specimen at ``x + motion[x]``. That motion is to be undone."""

    series: np.ndarray
    motion: np.ndarray  # (frames, axes, *space)
    where: np.ndarray  # where the error counts
    options: dict
    words: str
    has_own_drift: bool = False  # whether the specimen's own motion may pass for a steady drift
    blank: tuple[int, ...] = ()

    def error(self, result):
        """The mean motion that is left, or was added, in pixels."""
        grid, kept = np.indices(self.where.shape), np.arange(len(self.motion))
        kept = np.setdiff1d(kept, self.blank)
        left = np.array(
            [
                (d + [_sample(m, grid + d, 1) for m in self.motion[t]])[:, self.where]
                for t, d in zip(kept, result.displacement.swapaxes(0, 1)[kept], strict=True)
            ]
        )
        left -= left.mean(axis=0)
        if self.has_own_drift:
            powers = np.vander(kept, 4)
            left -= (powers @ np.linalg.lstsq(powers, left.mean(axis=2))[0])[..., None]
        return float(np.linalg.norm(left, axis=1).mean())


def _sample(image, places, order=3):
    return ndimage.map_coordinates(image, places, order=order, mode="nearest")


def _smooth(rng, shape, size):
    field = ndimage.gaussian_filter(rng.normal(size=shape), size, mode="wrap")
    return field / field.std()


def _spots(rng, shape, density, size):
    points = (rng.random(shape) < density) * rng.uniform(0.5, 1, shape)
    return ndimage.gaussian_filter(points, size) * (size * np.sqrt(2 * np.pi)) ** len(shape)


def _tissue(rng, shape):
    """From 0 to about 1."""
    size, kind = rng.uniform(1.3, 3), rng.integers(3)
    if kind == 0:
        return _spots(rng, shape, 0.25 / (2.5 * size) ** len(shape), size)
    if kind == 1:
        return np.exp(-((_smooth(rng, shape, 2 * size) / 0.35) ** 2))  # membranes
    return np.maximum(0.25 * _smooth(rng, shape, size) + 0.2 * _smooth(rng, shape, 8) + 0.2, 0)


def _path(rng, count, axes, kind):
    steady = np.linspace(0, 1, count)[:, None] * rng.normal(size=axes)
    steady /= np.linalg.norm(steady[-1])
    shake = rng.normal(size=(count, axes))
    path = {
        "still": 0 * shake,
        "creep": rng.uniform(2, 4) * steady,
        "drift": rng.uniform(6, 14) * steady + shake,
        "shake": rng.uniform(1, 3) * shake,
        "jump": 0.5 * shake
        + rng.uniform(10, 24) * steady[-1] * (steady[:, :1] ** 2 > 0.3 * steady[-1, 0] ** 2),
    }[kind]
    return path * ([0.25, 1, 1] if axes == 3 else 1)


def _setting(rng, paths, axes=2, count=None, side=None):
    side = side or int(rng.choice([96, 128]))
    shape = (side, side) if axes == 2 else (12, 64, 64)
    count, kind = (
        count or int(rng.choice([10, 16, 24][: 7 - 2 * axes])),
        str(rng.choice(paths.split())),
    )
    motion = _path(rng, count, axes, kind).reshape(count, axes, *[1] * axes) + np.zeros(shape)
    where = np.zeros(shape, bool)
    where[tuple(slice(n // 6, -(n // 6)) for n in shape)] = True
    return motion, where, f"{count}x{'x'.join(map(str, shape))} {kind}"


def _filmed(scene, motion):
    """``scene`` has a margin."""
    grid = np.indices(motion.shape[2:])
    margins = (np.subtract(scene.shape, motion.shape[2:]) // 2).reshape(-1, *[1] * len(grid))
    return np.array([_sample(scene, grid + field + margins) for field in motion])


def _room(where):
    return tuple(n + 2 * min(MARGIN, n // 2) for n in where.shape)


def _change(rng, kind, where, count):
    """A function that gives the specimen in a frame at some places, and what stays of the scene."""
    side, room = len(where), _room(where)
    scene, centre = _tissue(rng, room), rng.uniform(0.42, 0.58, (2, 1, 1)) * side
    times, size = np.linspace(0, 1, count), rng.uniform(0.12, 0.45)
    course = {
        "steady": times,
        "faster": times**2,
        "sudden": 1 / (1 + np.exp(-(times - rng.uniform(0.3, 0.7)) * count * 2)),
    }[pace := str(rng.choice(["steady", "steady", "faster", "sudden"]))]
    body = np.linalg.norm(np.indices(room) - MARGIN - centre, axis=0) < side / 4
    colony = ndimage.gaussian_filter(body * (0.3 + scene), 0.7)
    cells = rng.uniform(0.2, 0.8, (rng.integers(2, 6), 2, 1, 1)) * side
    walks = np.cumsum(rng.normal(rng.normal(0, 0.6, cells.shape), 0.4, (count, *cells.shape)), 0)
    texture = 1.2 + 0.3 * _smooth(rng, room, 1.5)

    def specimen(t, x):
        amount = size * course[t]
        if kind in ("growth", "contraction"):
            factor = 1 + amount if kind == "growth" else 1 - amount / 1.5
            return _sample(colony, (x - centre) / factor + centre + MARGIN)
        if kind == "swelling":  # of tissue that fills the view
            return _sample(scene, (x - centre) / (1 + amount / 4) + centre + MARGIN)
        if kind == "budding":  # one side grows
            x = np.stack([x[0], x[1] - 0.6 * amount * np.maximum(x[1] - centre[1], 0)])
            return _sample(colony, x + MARGIN)
        if kind == "wound":
            across = x[1] - centre[1]
            moved = across + np.sign(across) * 30 * amount * np.exp(-np.abs(across) / 40)
            sheet = _sample(0.3 + scene, np.stack([x[0], moved + centre[1]]) + MARGIN)
            return sheet * np.clip(np.abs(moved) - 14, 0, 1)
        image = _sample(scene, x + MARGIN)
        for cell, walk in zip(cells, walks[t], strict=True):
            inside = np.clip(8 - np.linalg.norm(x - cell - walk, axis=0), 0, 1)
            image += inside * (_sample(texture, x - walk + MARGIN, 1) - image)
        return image

    is_colony = kind in ("growth", "contraction", "budding")
    return specimen, body[MARGIN:-MARGIN, MARGIN:-MARGIN] if is_colony else where, pace


def changing(rng, kind=None, deforms=False):
    """A lasting change under drift; if it ``deforms``, under non-rigid jitter too."""
    kind = kind or str(rng.choice(CHANGES))
    motion, where, words = _setting(rng, "drift shake still", side=128)
    if deforms:
        motion += rng.uniform(0.7, 1.3) * _smooth(rng, motion.shape, (0, 0, 25, 25))
    specimen, where, pace = _change(rng, kind, where, len(motion))
    series = np.array([specimen(t, np.indices(where.shape) + m) for t, m in enumerate(motion)])
    series += rng.normal(0, rng.uniform(0.02, 0.08), series.shape)
    return Case(series, motion, where, {}, f"{words} {kind} {pace}", kind != "crawling")


def deforming(rng):
    """Non-rigid jitter alone: at random, or with the breath."""
    motion, where, words = _setting(rng, "drift shake", side=128)
    fields = _smooth(rng, motion.shape, (0, 0, 25, 25))
    if period := rng.choice([0, 0, 3.3, 6.5]):
        fields = 1.4 * np.multiply.outer(
            np.sin(2 * np.pi * np.arange(len(fields)) / period), fields[0]
        )
    motion += rng.uniform(0.5, 1.5) * fields
    series = _filmed(_tissue(rng, _room(where)), motion)
    series += rng.normal(0, rng.uniform(0.03, 0.2), series.shape)
    return Case(series, motion, where, {}, f"{words} period {period}")


def _recorded(rng, film, case):
    """``film`` makes a channel. There may be two, they may bleach, and a frame may be blank."""
    count, words, options, blank = len(case.motion), case.words, {}, ()
    light = np.ones(count)
    if rng.random() < 0.4:
        light, words = np.geomspace(1, 0.5, count), words + " bleaching"
    if rng.random() < 0.25:
        blank = (int(rng.choice([0, count // 2, count - 1])),)
        light[blank], words = 0, f"{words} blank {blank[0]}"
    light = light.reshape(-1, *[1] * case.where.ndim)
    series = film(light)
    if rng.random() < 0.25:
        series, words = np.stack([series, film(light)], -1), words + " channels"
        options = {"channel_axis": -1}
    return case._replace(series=series, options=options, words=words, blank=blank)


def photons(rng, paths="drift shake jump", axes=2):
    """Sparse cells, whose brightest pixels have about one photon."""
    motion, where, words = _setting(rng, paths, axes)
    size, peak = rng.uniform(2, 4) - (axes - 2), rng.uniform(0.5, 1.3) / (axes - 1) ** 2

    def film(light):
        scene = _spots(rng, _room(where), 0.1 / (2.5 * size) ** axes, size)
        return 1.0 * rng.poisson(light * (0.1 + peak * np.maximum(_filmed(scene, motion), 0)))

    return _recorded(rng, film, Case(None, motion, where, {}, f"{words} {size:.1f} {peak:.1f}"))


def camera(rng, paths="drift drift shake creep jump", axes=2, deforms=False):
    """One or two faults that stay with the camera, from faint to far stronger than the specimen."""
    motion, where, words = _setting(rng, paths, axes)
    names = ["dust", "dust", "dust", "sensor", "sensor", "gain", "shading", "stop", "label"]
    faults, plane = set(rng.choice(names, rng.integers(1, 3)).tolist()), where.shape[-2:]
    size, noise = np.exp(rng.uniform(-2, 1)), rng.uniform(0.03, 0.15)
    specks = _spots(rng, plane, rng.uniform(0.0005, 0.004), rng.uniform(1.2, 3))
    y, x = np.indices(plane) / plane[0] - 0.5
    shades = {
        "dust": np.exp(-0.4 * size * specks),
        "shading": np.exp(-size * ((y - 0.1) ** 2 + x**2)),
        "stop": ndimage.gaussian_filter(1.0 * (np.hypot(y, x) < 0.5), 1.5),
        "gain": 1 + 0.03 * size * _smooth(rng, plane, 0.8),
    }
    label = (np.abs(y + 0.3) < 0.05) & (np.abs(x) < 0.25) & (_smooth(rng, plane, 1.5) > 0)
    radii = np.hypot(*np.indices(_room(where)[-2:]) - MARGIN - plane[0] / 2)
    body = radii < (np.inf if rng.random() < 0.7 else plane[0] / 4)  # tissue, or one colony
    words += " colony" * (not body.all())
    if deforms:
        motion += rng.uniform(0.5, 1) * _smooth(rng, motion.shape, (0, 0, 25, 25))

    def film(light):
        series = light * (8 + _filmed(body * _tissue(rng, _room(where)), motion))
        series *= np.prod([shades[name] for name in shades if name in faults], axis=0)
        series += 0.3 * size * rng.normal(size=plane) * ("sensor" in faults)
        series += rng.normal(0, noise, series.shape)
        return np.where(label & ("label" in faults), 10, series)

    words = f"{words} {' '.join(sorted(faults))} {size:.1f}"
    return _recorded(rng, film, Case(None, motion, where, {}, words))


def drifting(rng):
    """Nothing but drift."""
    motion, where, words = _setting(rng, "drift shake creep jump jump")
    noise = rng.uniform(0.01, 0.2)

    def film(light):
        series = light * _filmed(_tissue(rng, _room(where)), motion)
        return series + rng.normal(0, noise, series.shape)

    return _recorded(rng, film, Case(None, motion, where, {}, words))


def passing(rng):
    """On a stage that is still or nearly so, a few cells crawl or a part of the scene flows."""
    motion, where, words = _setting(rng, "still still creep", side=128)
    grid, scene = np.indices(where.shape), _tissue(rng, _room(where))
    if rng.random() < 0.6:
        specimen, _, _ = _change(rng, "crawling", where, len(motion))
        series, words = [specimen(t, grid + m) for t, m in enumerate(motion)], words + " crawling"
    else:
        stream = grid[1] < (width := rng.uniform(0.15, 0.35)) * len(where)
        flow = np.multiply.outer(np.arange(len(motion)), rng.normal(0, 0.6, (2, 1, 1)) * stream)
        series, words = _filmed(scene, motion + flow), f"{words} stream {width:.2f}"
    return Case(series + rng.normal(0, 0.05, np.shape(series)), motion, where, {}, words)


KINDS = {
    "drifting": drifting,
    "changing": changing,
    "passing": passing,
    "deforming": deforming,
    "both": partial(changing, deforms=True),
    "photons": photons,
    "photons_3d": partial(photons, axes=3),
    "photons_still": partial(photons, paths="still"),
    "camera": camera,
    "camera_3d": partial(camera, axes=3),
    "camera_deforming": partial(camera, deforms=True),
    "camera_still": partial(camera, paths="still"),
}


def draw(kind, seed, number):
    return KINDS[kind](np.random.default_rng([seed, number, *kind.encode()]))


def _loss(case):
    return np.log(0.05 + case.error(nv.stabilize(case.series, 0, **case.options)))


def _losses(kinds, seed):
    """For benchmarks/constants.py: the logarithm of the error."""
    return {kind: [partial(_loss, draw(kind, seed, n)) for n in range(10)] for kind in kinds}


tracking_frames = partial(_losses, ("drifting", "changing", "photons", "photons_still"))
lasting = partial(_losses, ("changing", "deforming", "both"))
fixed_pattern = partial(_losses, ("drifting", "passing", "camera", "camera_still"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    add_seeds(parser)
    parser.add_argument("--count", type=int, default=8, help="of each kind and seed")
    parser.add_argument("--each", action="store_true", help="print every case")
    options = parser.parse_args()
    for kind in options.kinds:
        errors, alarms, seconds = [], [], 0.0
        for seed, number in itertools.product(options.seeds, range(options.count)):
            case, began = draw(kind, seed, number), time.process_time()
            result = nv.stabilize(case.series, 0, **case.options)
            seconds += time.process_time() - began
            errors.append(case.error(result))
            bad = np.flatnonzero(result.bad_frames).tolist()
            alarms.append(bad != list(case.blank) or len(result.warnings) > bool(case.blank))
            if options.each:
                said = [note[:50] for note in result.warnings] * alarms[-1]
                print(
                    f"{seed} {number:3} {errors[-1]:6.2f}",
                    result.parameters["model"],
                    case.words,
                    *said,
                )
        silent = np.sum((np.array(errors) > 1) & ~np.array(alarms))
        print(
            f"{kind}: median error {np.median(errors):.3f}, mean {np.mean(errors):.3f}; "
            f"{np.sum(np.array(errors) > 1)} of {len(errors)} over a pixel, {silent} of them in "
            f"silence; {sum(alarms)} doubted; {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()

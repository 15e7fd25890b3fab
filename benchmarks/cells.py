"""Scorecard jobs on cells other than nuclei, and on time series. Run them with scorecard.py."""

import itertools
from functools import partial
from importlib import import_module as load

import numpy as np
import skimage as ski
import tifffile
from micrographs import _matched, psnr, scribbles
from scipy import ndimage as ndi
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

OURS = "napari_variational"
nv = partial(load, OURS)


def _annotations(truth, rng):
    """Seeds and examples: up to five whole objects, which are label 1, and background strokes."""
    seeds = scribbles(truth > 0, rng)
    seeds[seeds == 1] = 0
    whole = np.unique(ski.segmentation.clear_border(truth))[1:]
    chosen = rng.choice(whole, min(5, len(whole), max(1, truth.max() // 3)), replace=False)
    examples = np.where(np.isin(truth, chosen), truth, 0)
    seeds[examples > 0] = 1
    return seeds, examples


def _f1_without_examples(found, truth, examples):
    given = [k for k in np.unique(found)[1:] if (examples[found == k] > 0).mean() > 0.5]
    rest = np.where(np.isin(found, given), 0, found), np.where(examples > 0, 0, truth)
    return _matched(*(ski.segmentation.relabel_sequential(np.asarray(x, int))[0] for x in rest))


def three_classes(image, seeds, examples):
    """A forest classifies interior, background and boundary; a watershed grows the interiors."""
    features = ski.feature.multiscale_basic_features(image, sigma_min=0.5, sigma_max=16)
    features, numbers = features.reshape(image.size, -1), np.unique(examples)[1:]
    radius = np.median([ndi.distance_transform_edt(examples == k).max() for k in numbers])
    width = max(1, int(radius / 5))
    boundary = ndi.distance_transform_edt(~ski.segmentation.find_boundaries(examples)) < width
    classes = np.where(boundary, 3, seeds).ravel()
    training = np.random.default_rng(0).permutation(np.flatnonzero(classes))[:12_000]
    trees = load("sklearn.ensemble").ExtraTreesClassifier(
        60, max_depth=14, class_weight="balanced", random_state=0
    )
    trees.fit(features[training], classes[training])
    probabilities = trees.predict_proba(features).T.reshape(3, *image.shape)
    interior, background, _ = (ndi.gaussian_filter(p, max(0.5, radius / 8)) for p in probabilities)
    markers = ndi.label(interior > 0.5)[0]
    least = np.median(np.bincount(examples.ravel())[numbers]) / 10
    markers[np.bincount(markers.ravel())[markers] < least] = 0
    near = ndi.distance_transform_edt(markers == 0) <= width + 1 + radius / 4
    return ski.segmentation.watershed(-interior, markers, mask=(background < 0.5) & near)


def cells(data, rng):
    """F1 score of the other objects, from five outlined ones; bacteria and whole cells."""
    cases = []
    for folder in sorted((data / "cells").iterdir()) * 2:
        image, truth = (tifffile.imread(folder / f"{x}.tif") for x in ("image", "truth"))
        seeds, examples = _annotations(truth, rng)
        score = partial(_f1_without_examples, truth=truth, examples=examples)
        cases.append(((image, seeds, examples), score))

    def ours(image, seeds, examples):
        return nv().segment(image, seeds, examples=examples).objects(1)

    return cases, {
        OURS: ours,
        "the same, without examples": lambda image, seeds, _: ours(image, seeds, None),
        "forest of three classes, then watershed": three_classes,
    }


def films(data, rng):
    """PSNR in dB; 20 frames of real time series, at 10 and at 100 photons."""
    cases = []
    for folder in sorted((data / "timelapse").iterdir()):
        series = tifffile.imread(folder / "clean.tif")[:20].astype(float)
        low, high = np.percentile(series, (0.1, 99.9))
        for peak in (10, 100):
            truth = peak * (np.clip((series - low) / (high - low), 0, None) + 0.05)
            score = partial(psnr, truth=truth, peak=peak)
            cases.append(((np.uint16(rng.poisson(truth)), score), score))

    def best_blur(series, score):
        widths = itertools.product((0, 0.7, 1.4, 2.8), (0.5, 0.7, 1, 1.4, 2))
        return max((ndi.gaussian_filter(series / 1, (t, s, s)) for t, s in widths), key=score)

    return cases, {
        OURS: lambda series, _: nv().denoise(series, time_axis=0).image,
        "the same, frame by frame": lambda series, _: nv().denoise(series, batch_axes=0).image,
        "Gaussian blur in space and time, picked with the truth": best_blur,
    }


def _sheet(rng, count=90, frames=10, side=224):
    """Yield frames and labels of crowded nuclei, which swirl by about their diameter a frame."""
    centres = np.transpose(ski.util.regular_seeds((side, side), count).nonzero())
    centres = centres + rng.normal(0, 3, centres.shape)
    stream = ndi.gaussian_filter(rng.normal(size=(side, side)), 45, mode="wrap")
    velocity = np.array([ndi.sobel(stream, 1, mode="wrap"), -ndi.sobel(stream, 0, mode="wrap")])
    velocity *= 11 / np.linalg.norm(velocity, axis=0).mean()
    radii, brightness = rng.uniform(4, 6.5, len(centres)), rng.uniform(60, 200, len(centres))
    grid = np.indices((side, side)).reshape(2, -1).T
    for _ in range(frames):
        distance = cdist(grid, centres) / radii
        labels = np.where(distance.min(1) < 1, distance.argmin(1) + 1, 0).reshape(side, side)
        yield rng.poisson(ndi.gaussian_filter(np.append(0, brightness)[labels], 1) + 20), labels
        for _ in range(8):
            step = [ndi.map_coordinates(v, centres.T, order=1, mode="grid-wrap") for v in velocity]
            centres += np.transpose(step) / 8
        centres = (centres + rng.normal(0, 0.7, centres.shape)) % side


def _links(labels, truth):
    """The pairs of true objects, in one frame and the next, that share a number in `labels`."""
    frames = [
        dict(zip(found[true > 0].tolist(), true[true > 0].tolist(), strict=True))
        for found, true in zip(labels, truth, strict=True)
    ]
    steps = enumerate(itertools.pairwise(frames))
    return {(n, a[k], b[k]) for n, (a, b) in steps for k in a if k in b}


def _f1_of_links(labels, truth):
    found, right = _links(np.asarray(labels), truth), _links(truth, truth)
    return 2 * len(found & right) / (len(found) + len(right))


def nearest(labels, _, reach=25):
    """The assignment of least squared distance between centroids, as LAP trackers make it."""
    tracked, last_names, last_centres = np.zeros_like(labels), [], np.zeros((0, 2))
    for frame, out in zip(labels, tracked, strict=True):
        numbers = np.unique(frame)[1:]
        centres = np.reshape(ndi.center_of_mass(frame > 0, frame, numbers), (-1, 2))
        costs = cdist(centres, last_centres).clip(0, reach) ** 2
        names = tracked.max() + 1 + np.arange(len(numbers))
        for i, j in zip(*linear_sum_assignment(costs), strict=True):
            if costs[i, j] < reach**2:
                names[i] = last_names[j]
        out[:], last_names, last_centres = ski.util.map_array(frame, numbers, names), names, centres
    return tracked


def tracks(data, rng):
    """F1 score of links; real nuclei in every 4th and 8th frame, then generated crowded sheets."""
    scenes = []
    for folder in sorted((data / "tracking").iterdir()):
        series, markers = (tifffile.imread(folder / f"{x}.tif") for x in ("image", "markers"))
        scenes += [(series[::step], markers[::step].astype(int)) for step in (4, 8)]
    scenes += [tuple(map(np.array, zip(*_sheet(rng), strict=True))) for _ in range(3)]
    cases = []
    for series, truth in scenes:
        shuffled = np.array([np.append(0, 1 + rng.permutation(truth.max()))[t] for t in truth])
        cases.append(((shuffled, series), partial(_f1_of_links, truth=truth)))
    return cases, {
        OURS: lambda labels, series: nv().track(labels, series, time_axis=0).labels,
        "nearest centroids": nearest,
    }


JOBS = (cells, films, tracks)

"""Whether strokes ask for "everything like this" or for "only what I marked".

Each label's strokes are cut into three parts, and each part is predicted from the others by both
models. That cannot see what no stroke touches, so strokes on a few of many objects are recognised
first, from how little of their class they cover.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import vq
from scipy.special import softmax

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.segmentation.classifier import train
from napari_variational.segmentation.numerics import k_means
from napari_variational.segmentation.regions import Scene, learn_costs
from napari_variational.segmentation.shapes import ball_radius

_FOLDS = 3


@dataclass(frozen=True)
class Constants:
    coverage: float = 0.32  # below it, a label's strokes are a sample of many objects
    margin: float = 0.08  # of the Brier score, by which the classifier must win


CONSTANTS = Constants()


def is_sample(partitions: list[Array], index: Array, seeds: Array, pitch: Array) -> bool:
    """Whether some label's strokes lie on a few of many objects, apart or in a crowd.

    ``partitions`` has the labels that each model favours, and ``index`` is that of the ``seeds``.
    """
    return any(
        np.mean([_coverage(each == label, index[:, seeds == label], pitch) for each in partitions])
        < CONSTANTS.coverage
        for label in np.unique(seeds)
    )


def _coverage(mask: Array, index: Array, pitch: Array) -> float:
    """The share that hangs together with the strokes, times its thickness beside a ball's.

    The second factor is one over the root of the number of balls, in any dimension.
    """
    parts = ndimage.label(mask)[0]
    touched = mask & np.isin(parts, parts[*index])
    if mask.all() or not touched.any():
        return float(touched.any())
    depth = ndimage.distance_transform_edt(mask, pitch)[touched].mean() - min(pitch) / 2
    radius = ball_radius(touched.sum() * math.prod(pitch), mask.ndim)
    return touched[mask].mean() * (depth * (mask.ndim + 1) / radius) ** (mask.ndim / 2)


def regions_predict(
    table: Array, unmarked: Array, scene: Scene, places: Array, seeds: Array
) -> bool:
    """Whether the regional model predicts left-out strokes about as well as the classifier.

    ``table`` has the features of the seeded pixels at the flat indices ``places``.
    """
    labels, folds = np.unique(seeds, return_inverse=True)[1], np.zeros(len(seeds), int)
    points, sizes = np.transpose(np.unravel_index(places, scene.groups.shape)), np.bincount(labels)
    for own in np.equal.outer(np.arange(len(sizes)), labels):
        folds[own] = vq(1.0 * points[own], k_means(1.0 * points[own], _FOLDS, 10)[0])[0]
    groups, lead = scene.groups.ravel()[places], 0.0
    for fold in range(_FOLDS):
        is_out = (folds == fold) & (sizes[labels] > 1)  # a label of one pixel cannot be left out
        if not is_out.any():
            continue
        known = np.append(labels[~is_out], np.full(unmarked.shape[1], -1))
        by_looks = np.empty((len(sizes), is_out.sum()), np.float32)
        classifier = train(np.hstack([table[:, ~is_out], unmarked]), known, len(sizes))
        classifier.predict(table[:, is_out], by_looks)
        costs = learn_costs(scene, groups[~is_out], labels[~is_out], 1.0)[:, groups[is_out]]
        right = labels[is_out], np.arange(is_out.sum())
        errors = [(1 - chances[right]) ** 2 for chances in (softmax(-2 * costs, axis=0), by_looks)]
        lead += np.sum((errors[0] - errors[1]) / sizes[right[0]]) / len(sizes)
        checkpoint()
    return bool(lead < CONSTANTS.margin)

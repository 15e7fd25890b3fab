"""Whole objects as examples: their checks, and what they teach about pixels and about shapes.

An example shows the inside of an object, each pixel's depth in it, and a ring that is not of it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import vq
from skimage.measure import label

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.crops import spread_indices
from napari_variational.convex.sums import serial_blas
from napari_variational.segmentation.classifier import telling_channels
from napari_variational.segmentation.features import FEATURE_SCALES, features_of
from napari_variational.segmentation.network import Network, train_network
from napari_variational.segmentation.shapes import Moments

_RING, _LEAST_RING = 0.25, 1.5  # its width: a share of the object's greatest depth; in pixels
_INSIDE, _OUTSIDE = 3000, 1500  # pixels that are taken from one item
_MOST = 12_000  # pixels that are kept
DEEPEST = 100


@dataclass(frozen=True)
class Constants:
    """The shares of the network's training pixels, against 1 for those of the rings."""

    inside: float = 2.0
    strokes: float = 1.0  # on the examples' class, and again on all others
    quiet: float = 0.3  # the unmarked pixels that are most like a plain background
    quietest: float = 0.05  # and how many of them are
    lookalikes: float = 0.2  # of other classes, at most, for as many pixels as the examples have


CONSTANTS = Constants()


class Lesson(NamedTuple):
    """What examples have taught. Lengths are in the finest pixels of the first image."""

    label: int  # the id of their class
    table: Array  # (features, pixels)
    depths: Array  # of each pixel, as int8: 0 in the ring, and up to DEEPEST inside
    shapes: Array  # (objects, 3): as `Moments.shapes`

    def joined(self, other: "Lesson") -> "Lesson":
        """Pixels and shapes that it has already count once."""
        columns = np.hstack([np.vstack([each.table, each.depths]) for each in (self, other)])
        first = np.sort(np.unique(columns, axis=1, return_index=True)[1])
        is_new = first >= len(self.depths)
        kept = np.concatenate([np.arange(len(self.depths)), first[is_new]])
        columns = columns[:, kept[spread_indices(len(kept), _MOST)] if len(kept) > _MOST else kept]
        shapes = np.unique(np.vstack([self.shapes, other.shapes]), axis=0)
        return Lesson(self.label, columns[:-1], columns[-1], shapes)

    def trained(self, table: Array, labels: Array) -> Network:
        """On the examples, and on pixels with the ``labels`` of strokes, or 0 if unmarked.

        Its outputs are whether a pixel is of the examples' class, and its depth.
        """
        c, is_inside, is_own = CONSTANTS, self.depths > 0, labels == self.label
        is_quiet = self._quiet(table, labels == 0)
        is_other, is_alike = (labels > 0) & ~is_own, np.zeros(len(labels), bool)
        is_alike[is_other] = self._resemble(table[:, is_other], table[:, is_quiet])
        # A deleted cell becomes background, but must not outvote the examples.
        alike, total = is_alike.sum(), max(is_other.sum(), 1)
        is_background = is_other & ~is_alike
        groups = (
            (is_own, c.strokes),
            (is_alike, min(c.strokes * alike / total, c.lookalikes * alike / is_inside.sum())),
            (is_background, c.strokes * is_background.sum() / total),
            (is_quiet, c.quiet if is_background.sum() > alike else c.strokes),
        )
        shares = np.concatenate(
            [_shared([(is_inside, c.inside), (~is_inside, 1)]), _shared(groups)]
        )
        depths = np.concatenate([self.depths / DEEPEST, np.where(is_own, np.nan, 0)])
        table, is_object = np.hstack([self.table, table]), np.concatenate([is_inside, is_own])
        used = features_of(telling_channels(table[:, shares > 0], is_object[shares > 0]))
        half_width = np.exp(self.shapes[:, 1].max()) if len(self.shapes) else np.inf
        targets = np.array([is_object, depths], np.float32)
        return train_network(table, targets, shares, used, half_width)

    def _quiet(self, table: Array, is_unmarked: Array) -> Array:
        """The pixels whose coarse features are nearest to 0, and nearer than the examples'."""
        is_coarse = np.resize(FEATURE_SCALES, len(table)) > 2
        own, activity = (
            np.abs(each[is_coarse], dtype=np.float32).sum(axis=0)
            for each in (self.table[:, self.depths > 0], table)
        )
        most = np.quantile(activity[is_unmarked], CONSTANTS.quietest)
        return is_unmarked & (activity <= min(most, np.quantile(own, 0.01)))

    def _resemble(self, table: Array, quiet: Array) -> Array:
        """Whether each pixel's nearest neighbour in the fine features lies inside an example."""
        is_fine = np.resize(FEATURE_SCALES, len(table)) < 5
        asked, known = (
            a[is_fine].T.astype(np.float32) for a in (table, np.hstack([self.table, quiet]))
        )
        with serial_blas():
            nearest = vq(asked, known)[0] if len(asked) else np.empty(0, int)
        return np.pad(self.depths > 0, (0, quiet.shape[1]))[nearest]


def _shared(groups: Iterable[tuple[Array, float]]) -> Array:
    """Each group's share, spread evenly over its pixels."""
    return np.sum([members * (share / max(members.sum(), 1)) for members, share in groups], axis=0)


def whole_objects(examples: Array) -> Array:
    """Numbered from 1. Parts that share a number but do not touch are objects of their own."""
    return label(examples, connectivity=examples.ndim).astype(np.int32, copy=False)


def is_section(box: tuple[slice, ...]) -> bool:
    """Whether an example was drawn on one plane of a volume, and so is no whole object."""
    return len(box) == 3 and box[0].stop - box[0].start == 1


def study(examples: Array, pitch: Array) -> tuple[Array, Array, Array]:
    """The flat indices of some pixels in and around an item's examples, their depths, and shapes.

    Each object gives about as many pixels, so that a large one does not drown the small ones.
    """
    objects = whole_objects(examples)
    places, depths, shapes, cut_shapes = (list[Array]() for _ in range(4))
    boxes = ndimage.find_objects(objects)
    for number, box in enumerate(boxes, 1):
        reach = _RING * min(
            (c.stop - c.start) * p for c, p in zip(box[-2:], pitch[-2:], strict=True)
        )
        margins = np.ceil(max(reach, _LEAST_RING) / pitch).astype(int)
        margins[0] *= not is_section(box)
        wide = tuple(
            slice(max(c.start - m, 0), c.stop + m) for c, m in zip(box, margins, strict=True)
        )
        inside = objects[wide] == number
        if inside.all():
            raise InputError("An example fills the whole image. Outline single objects.")
        depth, away = (ndimage.distance_transform_edt(side, pitch) for side in (inside, ~inside))
        width = max(_RING * depth.max(), _LEAST_RING * max(min(pitch), 1))
        ring = (objects[wide] == 0) & (away <= width)
        corner = [[cut.start] for cut in wide]
        for side, most in ((inside, _INSIDE), (ring, _OUTSIDE)):
            index = np.array(np.nonzero(side))
            index = index[:, spread_indices(index.shape[1], max(most // len(boxes), 1))]
            places.append(np.ravel_multi_index(tuple(index + corner), objects.shape))
            depths.append(np.ceil(DEEPEST * (depth[*index] / depth.max())).astype(np.int8))
        if not is_section(box):
            ends = zip(box, objects.shape, strict=True)
            is_cut = any(c.start == 0 or c.stop == n for c, n in ends)
            (cut_shapes if is_cut else shapes).append(Moments.of(1 * inside, pitch).shapes()[1])
    return np.concatenate(places), np.concatenate(depths), np.reshape(shapes or cut_shapes, (-1, 3))


def class_under(examples: Array, seeds: Array | None, background: int | None) -> int:
    """The id of the strokes on the examples, or 0 if there are none."""
    under = np.unique([] if seeds is None else seeds[(examples != 0) & (seeds != 0)]).tolist()
    if background and background in under:
        raise on_background(background)
    if len(under) > 1:
        raise InputError(
            f"The examples lie on strokes of the labels {under}, but must all be of one class. "
            "Erase the background strokes under them, or move the examples."
        )
    return under[0] if under else 0


def on_background(background: int) -> InputError:
    return InputError(
        f"The examples lie on strokes of the background (label {background}). An example is a "
        "whole object: erase the strokes under it, or move it."
    )

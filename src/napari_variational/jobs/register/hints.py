"""How the user helps: the arguments ``mask`` and ``landmarks``."""

from typing import NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.inputs import real_array
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.marks import read_marks
from napari_variational.jobs.register.options import Options
from napari_variational.motion.geometry import Geometry
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.linear import from_level, mapped

_SPANS = ("", "at one place", "on one line", "in one plane")


class Hints(NamedTuple):
    mask: Array | None  # (*batch, channels, *space)
    landmarks: Landmarks | None


def read_hints(
    mask: object, landmarks: object, layout: Layout, geometry: Geometry, options: Options
) -> Hints:
    marks = None if mask is None else read_marks("mask", mask, layout)
    if marks is not None and not marks.any():
        raise ValueError("mask is empty. Mark the part of the reference to match, or leave it out.")
    if landmarks is None:
        return Hints(marks, None)
    if options.model is None:
        raise ValueError(
            "landmarks cannot be used with a stated energy. Leave out method, regularizer, "
            "match='gradient', mismatch, levels and algorithm."
        )
    return Hints(marks, _read_landmarks(landmarks, options.model, geometry))


def pairs_needed(model: str, axes: int) -> int:
    return {"translation": 1, "rigid": axes, "similarity": max(axes, 2)}.get(model, axes + 1)


def _read_landmarks(value: object, model: str, geometry: Geometry) -> Landmarks:
    axes = len(geometry.space)
    if isinstance(value, list | tuple) and len(value) == 2 and np.ndim(value[0]) == 2:
        counts = [len(points) for points in value]
        if counts[0] != counts[1]:
            raise ValueError(
                f"landmarks has {counts[0]} points in the reference and {counts[1]} in the moving "
                "image. Each needs its partner."
            )
    points = real_array("landmarks", value).astype(np.float64)
    if points.ndim != 3 or points.shape[::2] != (2, axes):
        raise ValueError(
            f"landmarks has shape {points.shape}. Pass the points of the reference and those of "
            f"the moving image, of shape (2, pairs, {axes})."
        )
    if np.isnan(points).any():
        raise ValueError("landmarks contains NaN. Leave out the pairs that are not known.")
    count, needed = points.shape[1], pairs_needed(model, axes)
    if count < needed:
        raise ValueError(
            f"The {model} model needs {needed} pairs of landmarks, but has {count}. "
            "Add more, or choose a simpler model."
        )
    moving = mapped(np.linalg.inv(from_level(geometry.ratios)), points[1].T).T
    landmarks = Landmarks(points[0], moving, geometry.spacing)
    if landmarks.rank < needed - 1:
        raise ValueError(
            f"The landmarks lie {_SPANS[landmarks.rank + 1]}, which leaves the {model} model open. "
            "Add a pair away from there."
        )
    if len(np.unique(points[0], axis=0)) < count:
        raise ValueError("Two landmarks of the reference lie at one place. Remove one pair.")
    if np.linalg.det(landmarks.matrix("affine" if model == "deformable" else model)) <= 0:
        raise ValueError(
            "The landmarks mirror the image. Check that the pairs are in one order, or flip the "
            "moving image first."
        )
    return landmarks

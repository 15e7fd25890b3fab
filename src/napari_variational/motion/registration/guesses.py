"""What the user says of the motion: a guess, a bound, a mask and landmarks."""

from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.layout import Layout, read_marks
from napari_variational.core.warm import array_of
from napari_variational.motion.deformation import Landmarks
from napari_variational.motion.images import Geometry
from napari_variational.motion.linear import from_level, mapped

_SPANS = ("", "at one place", "on one line", "in one plane")


class Search(NamedTuple):
    """The best motion known so far, and how far to look about which other.

    ``is_done`` says that ``guess`` is the outcome of this very search.
    """

    guess: Array
    centre: Array
    reach: Array
    is_bounded: bool  # whether the user has set the reach
    is_done: bool = False


class Guesses:
    """The checked ``initial``, ``warm_start`` and ``max_displacement`` of a call."""

    def __init__(
        self,
        layout: Layout,
        geometry: Geometry,
        initial: object,
        warm_start: object,
        max_displacement: tuple[float, ...] | None,
    ) -> None:
        self.geometry, self._layout, axes = geometry, layout, len(geometry.space)
        self.initial = np.zeros(axes) if initial is None else self._read("initial", initial)
        self._warm = None if warm_start is None else self._read("warm_start", warm_start)
        self._centred = initial is None and max_displacement is None
        self._is_bounded = max_displacement is not None
        self.reach = (
            geometry.default_reach() if max_displacement is None else np.array(max_displacement)
        )

    def require_overlap(self) -> None:
        for index in self._layout.indices():
            if not self.geometry.overlaps(self.search(index).centre, self.reach):
                raise InputError(
                    "The images do not overlap: the initial guess puts the whole reference outside "
                    "moving, by more than max_displacement. Correct initial, or search further."
                )

    def parameters(self, is_everywhere: bool) -> dict[str, Any]:
        """``is_everywhere`` says that the search has no bounds unless the user sets some."""
        parameters: dict[str, Any] = {"moving_spacing": self.geometry.moving_spacing}
        # The default search lies about the centres, which a plain max_displacement does not.
        is_off_centre = self._centred and (
            self.geometry.centring().any() or self.initial_motion(()).any()
        )
        is_open = is_off_centre or (is_everywhere and not self._is_bounded)
        parameters["max_displacement"] = None if is_open else tuple(self.reach.tolist())
        if self.initial.ndim == 1:
            parameters["initial"] = None if self._centred else tuple(self.initial.tolist())
        return parameters

    def initial_motion(self, index: Index) -> Array:
        return self._motion(self.initial, index)

    def search(self, index: Index) -> Search:
        initial = self.initial_motion(index)
        guess = initial if self._warm is None else self._motion(self._warm, index)
        centre = self.geometry.centring() if self._centred else initial
        return Search(guess, centre, self.reach, self._is_bounded)

    def _motion(self, guess: Array, index: Index) -> Array:
        if guess.ndim == 1:
            return self.geometry.shift_to_motion(guess)
        return self.geometry.to_motion(self._layout.fields(guess)[index])

    def _read(self, name: str, value: object) -> Array:
        guess, shape = array_of(name, value, "displacement"), self._layout.field_shape
        if guess.shape not in (shape, shape[:1]):
            raise InputError(
                f"{name} has shape {guess.shape}. Pass a shift of {shape[0]} numbers, "
                f"or a displacement of shape {shape}."
            )
        if np.isnan(guess.min()):
            raise InputError(f"{name} contains NaN. Give every pixel a displacement.")
        return guess if guess.dtype == np.float32 else guess.astype(np.float64, copy=False)


def read_mask(mask: object, layout: Layout) -> Array | None:
    marks = None if mask is None else read_marks("mask", mask, layout)
    if marks is not None and not marks.any():
        raise InputError("mask is empty. Mark the part of the reference to match, or leave it out.")
    return marks


def pairs_needed(model: str, axes: int) -> int:
    return {"translation": 1, "rigid": axes, "similarity": max(axes, 2)}.get(model, axes + 1)


def read_landmarks(value: object, model: str, geometry: Geometry) -> Landmarks:
    axes = len(geometry.space)
    if isinstance(value, list | tuple) and len(value) == 2 and np.ndim(value[0]) == 2:
        counts = [len(points) for points in value]
        if counts[0] != counts[1]:
            raise InputError(
                f"landmarks has {counts[0]} points in the reference and {counts[1]} in the moving "
                "image. Each needs its partner."
            )
    points = real_array("landmarks", value).astype(np.float64)
    if points.ndim != 3 or points.shape[::2] != (2, axes):
        raise InputError(
            f"landmarks has shape {points.shape}. Pass the points of the reference and those of "
            f"the moving image, of shape (2, pairs, {axes})."
        )
    if np.isnan(points).any():
        raise InputError("landmarks contains NaN. Leave out the pairs that are not known.")
    count, needed = points.shape[1], pairs_needed(model, axes)
    if count < needed:
        raise InputError(
            f"The {model} model needs {needed} pairs of landmarks, but has {count}. "
            "Add more, or choose a simpler model."
        )
    moving = mapped(np.linalg.inv(from_level(geometry.ratios)), points[1].T).T
    landmarks = Landmarks(points[0], moving, geometry.spacing)
    if landmarks.rank < needed - 1:
        raise InputError(
            f"The landmarks lie {_SPANS[landmarks.rank + 1]}, which leaves the {model} model open. "
            "Add a pair away from there."
        )
    if len(np.unique(points[0], axis=0)) < count:
        raise InputError("Two landmarks of the reference lie at one place. Remove one pair.")
    if np.linalg.det(landmarks.matrix("affine" if model == "deformable" else model)) <= 0:
        raise InputError(
            "The landmarks mirror the image. Check that the pairs are in one order, or flip the "
            "moving image first."
        )
    return landmarks

"""The plan of a registration: the user's guess, bound, mask and landmarks, and its levels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.layout import Layout, read_marks
from napari_variational.arrays.memory import require_memory
from napari_variational.core.plan import Plan, array_of, listed_values
from napari_variational.motion.flow.refinement import refinement_bytes
from napari_variational.motion.images import Geometry
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.linear import from_level, mapped
from napari_variational.motion.registration.convex_model import window_size

_MOST_WEIGHTS = 150_000  # in the widest search
_USEFUL_SIDE = 12  # a smaller reference shows little, so more weights are allowed to avoid it
_ALLOWANCE = 10
_MOST_PASSES = 6
_PIXELS_A_LEVEL = 60_000  # small levels are solved again until they have cost this much
_METRICS = {
    "correlation": "local correlation",
    "information": "mutual information",
    "intensity": "a robust loss of the intensity differences",
}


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


def read_landmarks(value: object, geometry: Geometry) -> Landmarks:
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
    if len(np.unique(points[0], axis=0)) < points.shape[1]:
        raise InputError("Two landmarks of the reference lie at one place. Remove one pair.")
    moving = mapped(np.linalg.inv(from_level(geometry.ratios)), points[1].T).T
    return Landmarks(points[0], moving, geometry.spacing)


@dataclass(frozen=True, kw_only=True)
class RegistrationPlan(Plan):
    """``model`` is None for the stated energies of the convex and the hybrid method.

    ``reported`` has the arguments of the search as the result gives them.
    """

    weight: float
    method: str
    regularizer: str
    match: str
    mismatch: float | None
    levels: int | None
    model: str | None
    geometry: Geometry
    max_displacement: tuple[float, ...] | None
    landmarks: Landmarks | None
    reported: Mapping[str, Any]

    @property
    def tv(self) -> bool:
        return self.regularizer == "tv"

    @property
    def needs_estimates(self) -> bool:
        return self.method == "hybrid"

    @property
    def energy(self) -> dict[str, Any]:
        """The arguments that state it, but for the weight."""
        names = ("method", "regularizer", "match", "mismatch", "levels", "model")
        return {name: getattr(self, name) for name in names}

    @property
    def parameters(self) -> dict[str, Any]:
        return {"weight": self.weight, **self.energy, **super().parameters, **self.reported}

    def describe(self) -> str:
        if self.model is None:
            refined = "" if self.method == "convex" else ", refined by linearisation"
            values = listed_values(weight=self.weight, **self.energy)
            return f"Images were registered by a convex model (Esser 2010){refined} ({values})."
        start = "a search over shifts, rotations and reflections"
        if self.model == "translation":
            start = "a search over shifts"
        if self.landmarks is not None:
            start += (
                f" and {len(self.landmarks)} pair{'s' * (len(self.landmarks) > 1)} of landmarks"
            )
        metric = _METRICS.get(self.match, "local correlation or mutual information")
        fit = f"{self.model} transform"
        if self.model == "deformable":
            fit = (
                f"linear transform and a thin-plate deformation (stiffness factor {self.weight:g})"
            )
        return (
            f"Images were registered from {start}, followed by a coarse-to-fine Gauss-Newton fit "
            f"of the best {fit} under {metric}."
        )


def _widest_shrink(geometry: Geometry, reach: Array, plan: RegistrationPlan) -> float:
    """By how much the images are shrunk for the widest search: as little as is affordable."""
    smallest = geometry.shape_at(math.inf)
    if plan.levels is not None:
        return 2.0 ** min(plan.levels - 1, 30)
    shrink = 1.0
    while (shape := geometry.shape_at(shrink)) != smallest:
        allowance = _ALLOWANCE if max(shape) <= _USEFUL_SIDE else 1
        weights = math.prod(shape) * window_size(geometry.radii(shape, reach))
        if weights <= allowance * _MOST_WEIGHTS:
            break
        shrink *= 2**0.25
    return shrink


def convex_schedule(
    geometry: Geometry, reach: Array, plan: RegistrationPlan
) -> list[tuple[Shape, Shape]]:
    """The shape and the window radii of each solve of the convex model (Esser 4.4.2).

    Smooth weights prefer one shift for the whole image, so a single solve falls short of a
    rotation.
    Small windows, centred again on each answer, recover the rest.
    """
    shapes = geometry.shapes_from(_widest_shrink(geometry, reach, plan))
    schedule = [(shapes[0], geometry.radii(shapes[0], reach))]
    if plan.method == "convex" and plan.levels != 1:
        for shape in shapes:
            radii = tuple(min(radius, 1) for radius in geometry.radii(shape, reach))
            passes = min(max(_PIXELS_A_LEVEL // math.prod(shape), 1), _MOST_PASSES)
            schedule += [(shape, radii)] * passes
    return schedule


def require_room(
    layout: Layout,
    geometry: Geometry,
    reach: Array,
    plan: RegistrationPlan,
    working: np.dtype,
    output: np.dtype,
) -> None:
    """Refuse images, or search windows, that cannot fit."""
    axes = len(geometry.space)
    features = layout.item_shape[0] * (axes if plan.match == "gradient" else 1)
    pixels, moving_pixels = math.prod(geometry.space), math.prod(geometry.resampled_space)
    images = (axes + layout.item_shape[0]) * pixels * layout.item_count * output.itemsize
    images += features * (axes + 4) * moving_pixels * working.itemsize
    if plan.method == "hybrid" and plan.tv:
        images += refinement_bytes(layout.item_shape, working)
    else:
        images += (features * (axes + 10) + 4 * axes) * pixels * working.itemsize
    require_memory(
        images,
        f"Registering images of shapes {geometry.space} and {geometry.moving_space}",
        "Work on a crop, or solve the slices one by one with batch_axes. "
        "If the pixel sizes differ, check that spacing and moving_spacing have the same unit.",
    )
    for shape, radii in convex_schedule(geometry, reach, plan):
        # Measuring the residual takes most of these copies.
        weights = (2 * features + 4 * axes + 8) * math.prod(shape) * window_size(radii)
        require_memory(
            images + weights * working.itemsize,
            f"A search window of {' x '.join(str(2 * r + 1) for r in radii)} pixels "
            f"on an image of shape {shape}",
            "Lower max_displacement, raise levels, or use method='hybrid' without levels.",
        )

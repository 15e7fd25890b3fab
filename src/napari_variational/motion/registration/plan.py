"""The plan of a registration, and the levels and the memory that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.core.plan import Plan, listed_values
from napari_variational.motion.deformation import Landmarks
from napari_variational.motion.flow.refinement import refinement_bytes
from napari_variational.motion.images import Geometry
from napari_variational.motion.registration.windows import window_size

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
        return {"weight": self.weight, **self.energy, **self.reported, **super().parameters}

    def describe(self) -> str:
        if self.model is None:
            refined = "" if self.method == "convex" else ", refined by linearisation"
            values = listed_values(weight=self.weight, **self.energy)
            return f"Images were registered by a convex model (Esser 2010){refined} ({values})."
        start = "a search over shifts and rotations"
        if self.landmarks is not None:
            start = f"{len(self.landmarks.reference)} pairs of landmarks"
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

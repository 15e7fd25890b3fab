"""The settings of a registration, and the levels and the memory that follow from them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.motion.flow.refinement import refinement_bytes
from napari_variational.motion.images import Geometry
from napari_variational.motion.registration.windows import window_size

_MOST_WEIGHTS = 150_000  # in the widest search
_USEFUL_SIDE = 12  # a smaller reference shows little, so more weights are allowed to avoid it
_ALLOWANCE = 10
_MOST_PASSES = 6
_PIXELS_A_LEVEL = 60_000  # small levels are solved again until they have cost this much


@dataclass(frozen=True)
class Options:
    weight: float
    method: str
    regularizer: str
    match: str
    mismatch: float | None
    levels: int | None
    model: str | None  # None for the stated energies of the convex and the hybrid method

    @property
    def tv(self) -> bool:
        return self.regularizer == "tv"

    def settled(self, has_weight: bool, has_hints: bool, has_algorithm: bool) -> "Options":
        """With a model, or else as a stated energy."""
        stating = {
            "method='convex'": self.method == "convex",
            "regularizer='tv'": self.tv,
            "match='gradient'": self.match == "gradient",
            "mismatch": self.mismatch is not None,
            "levels": self.levels is not None,
            "algorithm": has_algorithm,
        }
        stated = next((name for name, is_given in stating.items() if is_given), None)
        is_metric = self.match in ("correlation", "information")
        if stated and self.model not in (None, "deformable"):
            raise ValueError(f"{stated} is for deformations, not for model={self.model!r}.")
        if stated and is_metric:
            raise ValueError(f"{stated} matches brightness, so it cannot use match={self.match!r}.")
        is_plain = self.model is None and not (has_hints or is_metric)
        if stated or (is_plain and (has_weight or self.match == "intensity")):
            match = "intensity" if self.match == "auto" else self.match
            return replace(self, model=None, match=match)
        return replace(self, model=self.model or "deformable")


def search_shrink(geometry: Geometry, reach: Array, options: Options) -> float:
    """By how much the images are shrunk for the widest search: as little as is affordable."""
    smallest = geometry.shape_at(math.inf)
    if options.levels is not None:
        return 2.0 ** min(options.levels - 1, 30)
    shrink = 1.0
    while (shape := geometry.shape_at(shrink)) != smallest:
        allowance = _ALLOWANCE if max(shape) <= _USEFUL_SIDE else 1
        weights = math.prod(shape) * window_size(geometry.radii(shape, reach))
        if weights <= allowance * _MOST_WEIGHTS:
            break
        shrink *= 2**0.25
    return shrink


def convex_schedule(
    geometry: Geometry, reach: Array, options: Options
) -> list[tuple[Shape, Shape]]:
    """The shape and the window radii of each solve of the convex model (Esser 4.4.2).

    Smooth weights prefer one shift for the whole image, so a single solve falls short of a turn.
    Small windows, centred again on each answer, recover the rest.
    """
    shapes = geometry.shapes_from(search_shrink(geometry, reach, options))
    schedule = [(shapes[0], geometry.radii(shapes[0], reach))]
    if options.method == "convex" and options.levels != 1:
        for shape in shapes:
            radii = tuple(min(radius, 1) for radius in geometry.radii(shape, reach))
            passes = min(max(_PIXELS_A_LEVEL // math.prod(shape), 1), _MOST_PASSES)
            schedule += [(shape, radii)] * passes
    return schedule


def require_room(
    layout: Layout,
    geometry: Geometry,
    reach: Array,
    options: Options,
    working: np.dtype,
    output: np.dtype,
) -> None:
    """Refuse images, or search windows, that cannot fit."""
    axes = len(geometry.space)
    features = layout.item_shape[0] * (axes if options.match == "gradient" else 1)
    pixels, moving_pixels = math.prod(geometry.space), math.prod(geometry.resampled_space)
    images = (axes + layout.item_shape[0]) * pixels * layout.item_count * output.itemsize
    images += features * (axes + 4) * moving_pixels * working.itemsize
    if options.method == "hybrid" and options.tv:
        images += refinement_bytes(layout.item_shape, working)
    else:
        images += (features * (axes + 10) + 4 * axes) * pixels * working.itemsize
    require_memory(
        images,
        f"Registering images of shapes {geometry.space} and {geometry.moving_space}",
        "Work on a crop, or solve the slices one by one with batch_axes. "
        "If the pixel sizes differ, check that spacing and moving_spacing have the same unit.",
    )
    for shape, radii in convex_schedule(geometry, reach, options):
        # Measuring the residual takes most of these copies.
        weights = (2 * features + 4 * axes + 8) * math.prod(shape) * window_size(radii)
        require_memory(
            images + weights * working.itemsize,
            f"A search window of {' x '.join(str(2 * r + 1) for r in radii)} pixels "
            f"on an image of shape {shape}",
            "Lower max_displacement, raise levels, or use method='hybrid' without levels.",
        )

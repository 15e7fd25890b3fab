"""The checked settings of one call, and the levels that follow from them."""

import math
from dataclasses import dataclass

from napari_variational._types import Array, Shape
from napari_variational.models.registration.geometry import Geometry
from napari_variational.models.registration.windows import window_size

# How many weights the widest search may have. The hybrid method needs only a rough answer.
_MOST_WEIGHTS = {"hybrid": 150_000, "convex": 1_500_000}
_USEFUL_SIDE = 12  # a smaller reference shows little, so more weights are allowed to avoid it
_ALLOWANCE = 10


@dataclass(frozen=True)
class Options:
    weight: float
    method: str
    regularizer: str
    match: str
    mismatch: float | None
    levels: int | None

    @property
    def tv(self) -> bool:
        return self.regularizer == "tv"


def search_shrink(geometry: Geometry, reach: Array, options: Options) -> float:
    """By how much the images are shrunk for the widest search: as little as is affordable."""
    smallest = geometry.shape_at(math.inf)
    if options.levels is not None:
        return 2.0 ** min(options.levels - 1, 30)
    shrink = 1.0
    while (shape := geometry.shape_at(shrink)) != smallest:
        allowance = _ALLOWANCE if max(shape) <= _USEFUL_SIDE else 1
        weights = math.prod(shape) * window_size(geometry.radii(shape, reach))
        if weights <= allowance * _MOST_WEIGHTS[options.method]:
            break
        shrink *= 2**0.25
    return shrink


def convex_schedule(
    geometry: Geometry, reach: Array, options: Options
) -> list[tuple[Shape, Shape]]:
    """The shape and the window radii of each solve of the convex model (Esser 4.4.2)."""
    first, *finer = geometry.shapes_from(search_shrink(geometry, reach, options))
    schedule = [(first, geometry.radii(first, reach))]
    if options.method == "convex":
        for shape in finer:
            most = 1 if shape == geometry.space or len(shape) == 3 else 2
            schedule.append((shape, tuple(min(r, most) for r in geometry.radii(shape, reach))))
    return schedule

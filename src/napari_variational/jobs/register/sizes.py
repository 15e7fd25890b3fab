"""The memory that a registration takes."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.jobs.register.options import Options, convex_schedule
from napari_variational.motion.geometry import Geometry
from napari_variational.motion.search.windows import window_size
from napari_variational.motion.tvl1.refinement import refinement_bytes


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

"""A new layer for the user to paint on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Labels
from napari.viewer import Viewer

from napari_variational.widgets.layers.region import (
    VISIBLE_REGION,
    WHOLE_LAYER,
    grid_shape,
    select_region,
)
from napari_variational.widgets.layers.world import to_viewer

# In pixels. napari holds a paintable layer in memory whole, and draws a slice as one texture.
_LARGEST_SLICE, _LARGEST_LAYER = 1 << 26, 1 << 30
_BRUSH = 12  # screen pixels
_THINNEST_BRUSH = 3  # pixels of the layer


def is_too_large_to_paint(source: Image) -> bool:
    shape = grid_shape(source)
    return math.prod(shape[-2:]) > _LARGEST_SLICE or math.prod(shape) > _LARGEST_LAYER


def new_labels_layer(
    viewer: Viewer, source: Image, roles: Sequence[str], name: str, **style: Any
) -> Labels:
    """Add an empty Labels layer on ``source``, selected, with the brush active.

    It has the source's grid; if that is too large, the grid of what is in view.
    """
    viewer.dims.ndisplay = 2  # in 3D the brush paints only on labels that are there already
    scope = VISIBLE_REGION if is_too_large_to_paint(source) else WHOLE_LAYER
    region = select_region(viewer, source, scope, roles)
    layer = Labels(np.zeros(region.shape, np.uint16), name=name, **region.placement, **style)
    point = viewer.dims.point
    viewer.add_layer(layer)
    viewer.dims.point = point
    viewer.layers.selection.active = layer
    pixel = np.linalg.norm(to_viewer(viewer, layer)[:-1, -2]) * viewer.scene.camera.zoom
    layer.brush_size = max(round(_BRUSH / pixel), _THINNEST_BRUSH)
    layer.mode = "paint"
    return layer

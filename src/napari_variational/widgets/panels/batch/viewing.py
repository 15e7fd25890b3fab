"""Showing a file of a batch with its result."""

import weakref
from pathlib import Path

import numpy as np
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational.batch.naming import Input
from napari_variational.samples import LayerData
from napari_variational.widgets.files.layer_data import file_layers
from napari_variational.widgets.layers.world import canvas_corners

Pair = tuple[list[LayerData], list[LayerData]]
_GAP, _FILL = 0.04, 0.95  # of the input's width, and of the canvas


def read_pair(given: Input, result: Path | None) -> Pair:
    """This runs in a worker."""
    return file_layers(given.path, given.scene), [] if result is None else file_layers(result)


class Beside:
    """Each pair replaces the one before, but for layers that the user has renamed."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._names = weakref.WeakKeyDictionary[Layer, str]()

    def show(self, pair: Pair) -> bool:
        """An image goes to the right of its input, labels over it. True if it hid other layers."""
        layers = self._viewer.layers
        before, after = ([Layer.create(*each) for each in part] for part in pair)
        for layer, name in list(self._names.items()):
            if layer in layers and layer.name == name:
                layers.remove(layer)
        others = [layer for layer in layers if layer.visible]
        for layer in others:
            layer.visible = False
        shift = (1 + _GAP) * np.ptp(before[0].extent.world[:, -1])
        for layer in after:
            layer.name += " result"
            if isinstance(layer, Image):
                # Not its translate, which is the file's calibration and would be saved.
                matrix = np.eye(layer.ndim + 1)
                matrix[-2, -1] = shift
                layer.affine = matrix
        layers.extend([*before, *after])
        self._names = weakref.WeakKeyDictionary({each: each.name for each in (*before, *after)})
        self._look_at([*before, *after])
        return bool(others)

    def _look_at(self, layers: list[Layer]) -> None:
        viewer = self._viewer
        viewer.reset_view()  # this takes in the hidden layers too
        if viewer.dims.ndisplay != 2:
            return
        low, high = viewer.layers.get_extent(layers).world[:, -2:]
        room = np.ptp(canvas_corners(viewer)[:, -2:], axis=0)
        if (high > low).all() and room.all():
            camera = viewer.scene.camera
            camera.center = tuple((low + high) / 2)
            camera.zoom *= _FILL * float(np.min(room / (high - low)))

"""The tools that give the Segment panel example objects."""

from collections.abc import Callable

import numpy as np
from napari.layers import Labels

from napari_variational._errors import InputError
from napari_variational.segmentation.corrections import Pixels
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.layers.marks import MarksChoice, start_painting
from napari_variational.widgets.layers.region import SPACE
from napari_variational.widgets.layers.world import data_to_world
from napari_variational.widgets.objects.live import LiveTable, first_channel, without, write
from napari_variational.widgets.objects.mouse import Gesture, Tool, ToolRow
from napari_variational.widgets.objects.sources import channel_axis_of, without_axis
from napari_variational.widgets.objects.tools import continued, rows_under

_PAINTING = "Paint a whole object, or its outline. Press M before one that touches the last."


class ExampleTools(ToolRow):
    """Adds to the Labels layer of ``examples``, which it makes if there is none."""

    def __init__(
        self, panel: JobPanel, examples: MarksChoice, objects: Callable[[], LiveTable]
    ) -> None:
        accepting = "Click objects that are right, to teach them. A second click takes one back."
        tools = (
            Tool("Outline", "Draw round a few whole objects.", self._outline, drags=True),
            Tool("Accept", accepting, self._accept),
        )
        super().__init__(panel, "Add examples", tools, self._examples_layer, panel.status.say)
        self._owner, self._examples, self._objects = panel, examples, objects
        self.add_button("Paint", _PAINTING, self._paint)

    def _examples_layer(self) -> Labels:
        layer = self._examples.layer
        if not (isinstance(layer, Labels) and isinstance(layer.data, np.ndarray)):
            if (layer := start_painting(self._owner, self._examples, "", opacity=1.0)) is None:
                raise InputError(self._owner.status.text)
            layer.contour = 1
        return layer

    def _channel_axis(self, layer: Labels) -> int | None:
        roles = self._owner.axes.roles
        return channel_axis_of(roles) if len(roles) == layer.ndim else None

    def _paint(self) -> None:
        layer = self._examples_layer()
        self._owner.viewer.layers.selection.active, layer.visible = layer, True
        layer.selected_label, layer.mode = int(layer.data.max()) + 1, "paint"
        self._say(_PAINTING)

    def _outline(self, gesture: Gesture) -> str:
        layer = self._examples_layer()
        axis = self._channel_axis(layer)
        gesture, roles = gesture.without(axis), without(self._owner.axes.roles, axis)
        outline, space = gesture.enclosed(), enumerate(roles[-len(gesture.shape) :])
        depth = [a for a, role in space if role == SPACE and a not in gesture.displayed]
        number = continued(first_channel(layer.data, axis), outline, depth)
        write(layer, [(outline, number or int(layer.data.max()) + 1)], axis)
        return ""

    def _accept(self, gesture: Gesture) -> str:
        layer, live = self._examples_layer(), self._objects()
        axis, to_objects = self._channel_axis(layer), np.linalg.inv(data_to_world(live.layer))
        is_alike = layer.ndim == live.layer.ndim
        matrix = to_objects @ data_to_world(layer) if is_alike else to_objects
        if not (is_alike and np.allclose(matrix[:-1, :-1], np.eye(layer.ndim))):
            raise InputError(f"'{layer.name}' has other pixels than the objects. Choose no layer.")
        path, shape = gesture.path + matrix[:-1, -1], live.layer.data.shape
        row = rows_under(live, Gesture(path, shape, gesture.displayed, gesture.direction))[0]
        known = first_channel(layer.data, axis)
        index = np.transpose(live.found.pixels(row)) - without_axis(matrix, axis)[:-1, -1].round()
        if ((index < 0) | (index >= known.shape)).any():
            raise InputError(f"That object reaches outside '{layer.name}'.")
        pixels: Pixels = tuple(index.astype(int).T)
        write(layer, [(pixels, 0 if known[pixels].all() else int(known.max()) + 1)], axis)
        return ""

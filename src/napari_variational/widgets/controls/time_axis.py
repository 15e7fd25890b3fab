"""The control that says along which axis a layer's frames follow each other."""

from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image

from napari_variational.widgets.controls.axis_roles import AxisRoles
from napari_variational.widgets.controls.basic import keep_narrow
from napari_variational.widgets.layers.region import CHANNEL, ONE_BY_ONE, default_roles

_TOOLTIP = "The axis along which the frames follow each other."


class TimeAxis(ComboBox):
    """It keeps that axis at "one by one" among ``axes``."""

    def __init__(self, axes: AxisRoles) -> None:
        def choices(_: object = None) -> list[tuple[str, int]]:
            return [(box.label, axis) for axis, box in enumerate(axes)] or [("axis 0", 0)]

        super().__init__(name="time_axis", label="Time axis", tooltip=_TOOLTIP, choices=choices)
        keep_narrow(self)
        self._axes = axes
        self._shown: tuple[Any, int] | None = None

    def show_layer(self, layer: Image | None, is_series: bool) -> None:
        earlier = self._shown
        series = layer if is_series else None
        with self.changed.blocked():
            self.reset_choices()
            if series is not None and (earlier is None or earlier[0] != series.unique_id):
                self.value = _likely_time(series)
        self._shown = None if series is None else (series.unique_id, self.value)
        if self._shown != earlier:
            self._axes.show_layer(layer)
            self.mark()

    def mark(self) -> None:
        if self._shown is not None and self.value < len(self._axes):
            with self._axes.changed.blocked():
                self._axes[self.value].value = ONE_BY_ONE


def _likely_time(layer: Image) -> int:
    roles, labels = default_roles(layer), [str(label).lower() for label in layer.axis_labels]
    named = [axis for axis, label in enumerate(labels) if label in ("t", "time", "frame")]
    alone = [axis for axis, role in enumerate(roles) if role == ONE_BY_ONE]
    stacked = [axis for axis, role in enumerate(roles[:-2]) if role != CHANNEL]
    return [*named, *alone, *stacked, 0][0]

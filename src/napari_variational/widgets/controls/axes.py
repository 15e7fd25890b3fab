"""The controls for the axes of a layer: their roles, the time axis and the voxel size."""

import math
import re
from collections.abc import Sequence
from typing import Any

from magicgui.widgets import ComboBox, Container, LineEdit, PushButton
from napari.layers import Image, Layer
from napari.viewer import Viewer
from qtpy.QtWidgets import QSizePolicy

from napari_variational._errors import InputError
from napari_variational.io.metadata import conversion, read_duration, symbol, unit_name
from napari_variational.widgets.controls.basic import choice, keep_narrow, pass_wheel_on
from napari_variational.widgets.layers.calibration import name_time_axis, set_voxel_size
from napari_variational.widgets.layers.region import (
    CHANNEL,
    ONE_BY_ONE,
    ROLES,
    SPACE,
    TIME,
    default_roles,
    grid_shape,
    lacks_step,
    named_time_axis,
    pixel_size,
)
from napari_variational.widgets.layers.world import frame_interval, has_length_unit

_ROLES_TOOLTIP = (
    "space: neighbours along this axis are treated together.\n"
    "channel: the slices are colours or stains that share their edges.\n"
    "one by one: each slice is solved alone, with the same settings (time points, say)."
)

_TIME_ROLE_TOOLTIP = (
    "\ntime: each frame is solved with the help of its neighbours, following the motion."
)
_TIME_TOOLTIP = "The axis along which the frames follow each other."
_VOXEL_TOOLTIP = (
    "The step along each axis of space, as the solve and the PSF use it.\n"
    "Type another, such as '0.4, 0.1, 0.1 um', to set the layer's scale."
)
_INTERVAL_TOOLTIP = (
    "The time from one frame to the next, from the file if it records that.\n"
    "Type another, such as '30 s' or '5 min', to set the layer's scale along time."
)
_WORDS = re.compile(r"([-+.\d]+(?:e[-+]?\d+)?)|([^\W\dx][^\W\d]*|[^\s,;x*\N{MULTIPLICATION SIGN}])")


class AxisRoles(Container):
    """With ``offers_time``, one of the axes that are not solved as one may be the time axis."""

    def __init__(self, *, offers_time: bool = False) -> None:
        tooltip = _ROLES_TOOLTIP + _TIME_ROLE_TOOLTIP * offers_time
        super().__init__(label="Axes", tooltip=tooltip, labels=False)
        self.offers_time = offers_time
        self._offered = (*ROLES, TIME) if offers_time else ROLES
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)

    @property
    def roles(self) -> list[str]:
        return [ONE_BY_ONE if box.value == TIME else box.value for box in self]

    @roles.setter
    def roles(self, roles: list[str]) -> None:
        for box, role in zip(self, roles, strict=True):
            box.value = role

    @property
    def time_axis(self) -> int | None:
        axes = [axis for axis, box in enumerate(self) if box.value == TIME]
        if len(axes) > 1:
            raise InputError("Only one axis can be time. Set the others to 'one by one'.")
        return axes[0] if axes else None

    def mark_time(self, axis: int | None) -> None:
        if axis is not None and TIME in self._offered and -len(self) <= axis < len(self):
            self[axis].value = TIME

    def show_layer(self, layer: Image | None) -> None:
        """Offer the layer's axes, in the roles that they most likely have."""
        for box in list(self):
            self.remove(box)
            box.native.deleteLater()
        if layer is None:
            return
        for axis, length in enumerate(grid_shape(layer)):
            name = str(layer.axis_labels[axis])
            name = name if name[:1].isalpha() else f"axis {axis}"
            label = f"{name} ({length})"
            roles = [(f"{label}: {role}", role) for role in self._offered]
            self.append(choice(f"axis_{axis}", label, self.tooltip, roles))
        pass_wheel_on(self.native)
        with self.changed.blocked():
            self.roles = default_roles(layer)
            self.mark_time(named_time_axis(layer))


class TimeAxis(ComboBox):
    """It keeps that axis at "one by one" among ``axes``."""

    def __init__(self, axes: AxisRoles) -> None:
        def choices(_: object = None) -> list[tuple[str, int]]:
            return [(box.label, axis) for axis, box in enumerate(axes)] or [("axis 0", 0)]

        super().__init__(
            name="time_axis", label="Time axis", tooltip=_TIME_TOOLTIP, choices=choices
        )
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
    if (named := named_time_axis(layer)) is not None:
        return named
    roles = default_roles(layer)
    alone = [axis for axis, role in enumerate(roles) if role == ONE_BY_ONE]
    stacked = [axis for axis, role in enumerate(roles[:-2]) if role != CHANNEL]
    return [*alone, *stacked, 0][0]


class VoxelSize(LineEdit):
    def __init__(self) -> None:
        super().__init__(label="Voxel size", tooltip=_VOXEL_TOOLTIP)
        self.native.setPlaceholderText("none: cubes of 1 pixel")

    def show_layer(self, layer: Image | None, axes: Sequence[int]) -> None:
        text = ""
        if layer is not None and any(has_length_unit(layer) or layer.scale[a] != 1 for a in axes):
            sizes = pixel_size(layer)
            numbers = ("?" if lacks_step(layer, axis) else f"{sizes[axis]:.5g}" for axis in axes)
            text = f"{', '.join(numbers)} {symbol(unit_name(layer.units[-1])) or ''}".strip()
        self.value = text
        self.native.setCursorPosition(0)

    def typed(self, layer: Image, count: int) -> tuple[list[float], str]:
        """``count`` sizes and their unit. Raises InputError in plain words."""
        found = _WORDS.findall(self.value.lower())
        if not found:
            return [1.0] * count, "pixel"
        units = {unit_name(word) for _, word in found if word} or {_usual_unit(layer)}
        try:
            sizes = [float(number) for number, _ in found if number]
        except ValueError:
            sizes = []
        unit = units.pop()
        is_length = not units and (not unit or conversion(unit, "meter"))
        if not (is_length and len(sizes) in (1, count) and all(0 < n < math.inf for n in sizes)):
            example = ", ".join(["0.4", "0.1", "0.1"][-count:])
            raise InputError(
                f"Voxel size needs {count} positive numbers and one unit of length, such as "
                f"'{example} um', but it was '{self.value}'."
            )
        return sizes * (count // len(sizes)), unit or "pixel"


def _usual_unit(layer: Image) -> str:
    own = unit_name(layer.units[-1])
    return own if conversion(own, "meter") else "micrometer"


class FrameInterval(LineEdit):
    def __init__(self) -> None:
        super().__init__(label="Frame interval", tooltip=_INTERVAL_TOOLTIP)
        self.native.setPlaceholderText("unknown: speeds per frame")

    def show_layer(self, layer: Layer | None, axis: int | None) -> None:
        step, unit = (1, "frame") if layer is None or axis is None else frame_interval(layer, axis)
        self.value = "" if unit == "frame" else f"{step:.6g} {symbol(unit) or unit}"

    def set_on(self, viewer: Viewer, layer: Layer, axis: int) -> None:
        """Put what was typed on the layer and those on its grid. Raises InputError."""
        step, unit = 1.0, "pixel"
        if self.value.strip():
            own = frame_interval(layer, axis)[1]
            step, unit = read_duration(self.label, self.value, "second" if own == "frame" else own)
        set_voxel_size(viewer, layer, [axis], [step], unit)
        name_time_axis(viewer, layer, axis)
        self.show_layer(layer, axis)


class AxesLine(PushButton):
    """One line for the axes' roles and the voxel size. A click shows or hides their controls."""

    def __init__(self) -> None:
        super().__init__(tooltip="The axes' roles and the voxel size. Click to change them.")
        self.native.setCheckable(True)
        self.native.setStyleSheet("QPushButton { text-align: left; padding-left: 8px; }")
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    @property
    def is_open(self) -> bool:
        return bool(self.native.isChecked())

    def show_axes(self, axes: AxisRoles, voxel_size: str) -> None:
        named = {
            role: [box.label.rpartition(" (")[0] for box in axes if box.value == role]
            for role in (*ROLES, TIME)
        }
        parts = [f"{len(named[SPACE])}D", voxel_size or "no voxel size"]
        parts[1:1] = [f"{', '.join(named[r])}: {r}" for r in named if r != SPACE and named[r]]
        arrow = (
            "\N{BLACK DOWN-POINTING SMALL TRIANGLE}"
            if self.is_open
            else "\N{BLACK RIGHT-POINTING SMALL TRIANGLE}"
        )
        self.text = f"{arrow} {'; '.join(parts) if len(axes) else 'Axes and voxel size'}"

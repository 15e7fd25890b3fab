"""The magicgui controls that panels share."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, Label, LineEdit, Slider
from napari.layers import Layer
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QFileDialog, QSizePolicy, QSlider, QWidget

from napari_variational._errors import InputError
from napari_variational.core.declaration import Argument

_TICKS_PER_DECADE = 50

_LONG_NAME, _KEPT = 22, 4  # characters
_WORD_START = re.compile(r"(?<![^\W_])\w|(?<=[a-z])[A-Z\d]")  # also within camelCase01


class _WheelGuard(QObject):
    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if is_wheel := event.type() == QEvent.Type.Wheel:
            event.ignore()
        return bool(is_wheel)


def pass_wheel_on(widget: QWidget) -> None:
    """Let the wheel scroll the panel. It would change whichever control came under the mouse."""
    for part in (widget, *widget.findChildren(QWidget)):
        if isinstance(part, QComboBox | QSlider | QAbstractSpinBox):
            part.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            part.installEventFilter(_WheelGuard(part))


def choice(
    name: str, label: str, tooltip: str, choices: Sequence[Any] | Callable[..., Any]
) -> ComboBox:
    """A drop-down list of values or (text, value) pairs that never widens the dock."""
    return keep_narrow(ComboBox(name=name, label=label, tooltip=tooltip, choices=choices))


def keep_narrow(box: ComboBox) -> ComboBox:
    box.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.native.setMinimumContentsLength(6)
    box.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return box


class OptionalNumber(LineEdit):
    """A number of any size, or None when the box is empty."""

    def __init__(
        self, name: str, label: str, tooltip: str, empty: str = "automatic", *, whole: bool = False
    ) -> None:
        super().__init__(name=name, label=label, tooltip=tooltip)
        self._whole = whole
        self.native.setPlaceholderText(empty)

    @property
    def number(self) -> float | None:
        text = self.value.strip()
        try:
            return (int if self._whole else float)(text) if text else None
        except ValueError:
            kind = "a whole number" if self._whole else "a number such as 0.25"
            raise InputError(f"{self.label} must be {kind}, but it is '{text}'.") from None

    @number.setter
    def number(self, value: float | None) -> None:
        self.value = "" if value is None else repr(value)


class Numbers(OptionalNumber):
    """One number, or several with commas."""

    @property
    def number(self) -> Any:
        try:
            values = [float(word) for word in re.split(r"[,;\s]+", self.value.strip(",; "))]
        except ValueError:
            raise InputError(
                f"{self.label} must be numbers with commas, but it is '{self.value}'."
            ) from None
        return values if len(values) > 1 else values[0]

    @number.setter
    def number(self, value: Any) -> None:
        self.value = ", ".join(f"{number:.10g}" for number in np.ravel(value))


class NumberList(Numbers):
    """A list of numbers, or None when the box is empty."""

    @property
    def number(self) -> Any:
        return np.ravel(super().number).tolist() if self.value.strip() else None

    @number.setter
    def number(self, value: Any) -> None:
        self.value = "" if value is None else ", ".join(f"{each:.10g}" for each in value)


class LogSlider(Container):
    """A slider on which equal distances are equal ratios."""

    moved = Signal(float)

    def __init__(
        self,
        name: str,
        label: str,
        tooltip: str,
        value: float = 1.0,
        limits: tuple[float, float] = (0.1, 10.0),
        text: str = "\N{MULTIPLICATION SIGN}{:.3g}",
    ) -> None:
        low, high = map(self._tick, limits)
        self.slider = Slider(min=low, max=high, readout=False, tooltip=tooltip)
        self._readout, self._text, self._number = Label(tooltip=tooltip), text, value
        self._readout.min_width = 48
        super().__init__(
            widgets=[self.slider, self._readout],
            layout="horizontal",
            labels=False,
            name=name,
            label=label,
            tooltip=tooltip,
        )
        self.margins = (0, 0, 0, 0)
        self.number = value
        self.slider.changed.connect(self._on_slide)

    @staticmethod
    def _tick(value: float) -> int:
        return round(math.log10(max(value, 1e-30)) * _TICKS_PER_DECADE)

    @property
    def number(self) -> float:
        return self._number

    @number.setter
    def number(self, value: float) -> None:
        """Takes any value exactly; the handle goes to the nearest tick."""
        self._number = float(value)
        with self.slider.changed.blocked():
            self.slider.value = min(max(self._tick(value), self.slider.min), self.slider.max)
        self._readout.value = self._text.format(value)
        self.moved.emit(self._number)

    def _on_slide(self, tick: int) -> None:
        self.number = float(f"{10 ** (tick / _TICKS_PER_DECADE):.3g}")


def control_for(argument: Argument) -> Any:
    """The plain control of a declared argument."""
    words, kinds, default = (
        (argument.name, argument.label, argument.plain_help),
        argument.kinds,
        argument.default,
    )
    if argument.choices:
        offered = [(text, value) for value, text in argument.choices.items() if text]
        is_open = default is None and "text" in kinds
        return choice(*words, [("automatic", None)] * is_open + offered)
    if "switch" in kinds:
        return CheckBox(name=words[0], text=words[1], tooltip=words[2], value=bool(default))
    if argument.slider is not None:
        return LogSlider(*words, default or 1.0, argument.slider)
    empty = argument.empty or ("automatic" if default is None else f"{default:g}")
    if not kinds & {"whole", "number"}:
        return NumberList(*words, empty)
    return OptionalNumber(*words, empty, whole="number" not in kinds)


def distinct_parts(names: Sequence[str]) -> list[str]:
    """Long names without the start that they share with another, which would fill a narrow list."""
    shown = []
    for place, name in enumerate(names):
        others = (*names[:place], *names[place + 1 :])
        shared = max(
            (n for n in range(len(name) + 1) for o in others if o.startswith(name[:n])), default=0
        )
        starts = [word.start() for word in _WORD_START.finditer(name[: shared + 1])]
        cut = max(starts, default=0) if len(name) > _LONG_NAME else 0
        shown.append(
            f"{name[:_KEPT]}\N{HORIZONTAL ELLIPSIS}{name[cut:]}" if cut > 2 * _KEPT else name
        )
    return shown if len(set(shown)) == len(shown) else list(names)


class LayerChoice(ComboBox):
    """The viewer's layers of some types. It keeps its layer for as long as that exists."""

    null_value = object()  # magicgui reports no change to its null value, by default None

    def __init__(
        self,
        viewer: Viewer,
        types: type[Layer] | tuple[type[Layer], ...],
        label: str,
        tooltip: str,
        *,
        none: str | None = None,
        accepts: Callable[[Any], bool] = lambda _: True,
    ) -> None:
        """``none`` is the text of an entry for no layer; it is chosen until a layer exists."""

        def choices(_: object = None) -> list[tuple[str, Layer | None]]:
            layers = [each for each in viewer.layers if isinstance(each, types) and accepts(each)]
            found = list(zip(distinct_parts([each.name for each in layers]), layers, strict=True))
            return found if none is None else [*found, (none, None)]

        super().__init__(label=label, tooltip=tooltip, choices=choices)
        keep_narrow(self)
        self._show_full_names()
        self._picked: object = None  # the id of the user's choice, or the text of no layer
        self._viewer = viewer
        self.native.activated.connect(self._on_activated)
        selected = [layer for layer in self.choices if layer in viewer.layers.selection]
        if selected:
            self.value = selected[0]

    @property
    def layer(self) -> Layer | None:
        return self.value if len(self.choices) else None

    @property
    def is_picked(self) -> bool:
        """Whether it shows what the user has picked from the list."""
        return self._picked == self._entry()

    def pick(self, layer: Layer | None) -> None:
        """Choose as the user would."""
        self.value = layer
        self._on_activated()

    def refresh(self) -> None:
        before = self.layer
        if not self._viewer.layers:  # a cleared viewer starts afresh
            self._picked = None
        with self.changed.blocked():
            self.native.clear()  # or magicgui would keep the old order
            self.reset_choices()
            self._show_full_names()
            if before in self.choices:
                self.value = before
        if self.layer is not before:
            self.changed.emit(self.layer)

    def _entry(self) -> object:
        return self.native.currentText() if self.layer is None else self.layer.unique_id

    def _on_activated(self) -> None:
        self._picked = self._entry()

    def _show_full_names(self) -> None:
        for index, layer in enumerate(self.choices):
            self.native.setItemData(index, getattr(layer, "name", ""), Qt.ItemDataRole.ToolTipRole)


def ask_to_save(parent: QWidget, kind: str, name: str) -> Path | None:
    """A path with the suffix of ``name``, or None if the user declines.

    Raises InputError if the suffix had to be added and such a file exists, because the dialog
    has then not asked whether to replace it.
    """
    suffix = Path(name).suffix
    typed, _ = QFileDialog.getSaveFileName(parent, f"Save the {kind}", name, f"{kind} (*{suffix})")
    if not typed or typed.lower().endswith(suffix):
        return Path(typed) if typed else None
    if (path := Path(typed + suffix)).exists():
        raise InputError(f"{path.name} exists. Choose it by its full name to replace it.")
    return path

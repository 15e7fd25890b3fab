"""A panel's controls, with the rare ones under "Advanced", and their state in a recipe."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from magicgui.widgets import LineEdit, PushButton, Widget
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QFormLayout,
    QLabel,
    QScrollArea,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import Recipe
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.controls.basic import (
    LayerChoice,
    LogSlider,
    OptionalNumber,
    pass_wheel_on,
)
from napari_variational.widgets.layers.region import CHANNEL, ONE_BY_ONE, ROLES, SPACE, is_rgb

_FROM_LAYERS = (
    "channel_axis",
    "batch_axes",
    "spacing",
    "moving_spacing",
    "initial",
    "landmarks",
    "time_unit",
)


@dataclass(frozen=True)
class _Row:
    control: Widget
    label: QLabel | None
    when: Callable[[], bool]
    is_option: bool
    is_live: bool
    on_change: Callable[[], object] | None


def _new_rows(parent: QWidget) -> QFormLayout:
    rows = QFormLayout(parent)
    rows.setContentsMargins(0, 0, 0, 0)
    rows.setVerticalSpacing(4)
    rows.setLabelAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
    rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return rows


def value_name(control: Widget) -> str:
    """The attribute that holds a control's setting."""
    return "number" if isinstance(control, LogSlider | OptionalNumber) else "value"


class Form(QScrollArea):
    """Scrolls when it must, so that the buttons below it stay on a small screen."""

    option_changed = Signal()  # of an option, or of another control that is live

    def __init__(self) -> None:
        super().__init__()
        self._rows: list[_Row] = []
        plain, advanced, page = QWidget(), QWidget(), QWidget()
        self._plain, self._advanced = _new_rows(plain), _new_rows(advanced)
        self.advanced_button = QToolButton()
        self.advanced_button.setText("Advanced")
        self.advanced_button.setToolTip("Show the settings of the model and the solver.")
        self.advanced_button.setCheckable(True)
        self.advanced_button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.advanced_button.toggled.connect(self._show_advanced)
        column = QVBoxLayout(page)
        column.setContentsMargins(0, 0, 4, 0)
        for widget in (plain, self.advanced_button, advanced):
            column.addWidget(widget)
        column.addStretch()
        self._reveal_timer = QTimer(self, singleShot=True, interval=20)
        self._reveal_timer.timeout.connect(self._reveal_advanced)
        self._show_advanced(False)
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def add(
        self,
        control: Any,
        *,
        option: bool = False,
        live: bool | None = None,
        advanced: bool = False,
        when: Callable[[], bool] = lambda: True,
        labelled: bool = True,
        on_change: Callable[[], object] | None = None,
    ) -> Any:
        """Add a magicgui control, shown only ``when()``, and return it.

        The value of an ``option`` goes to the job as the keyword that is the control's name.
        A change of a ``live`` control is solved at once; by default options and numbers are live.
        Neither that nor ``on_change`` happens for a text that is half typed.
        """
        rows = self._advanced if advanced else self._plain
        label = None
        if labelled and not hasattr(control, "text"):  # buttons and switches label themselves
            label = QLabel(control.label)
            label.setToolTip(control.tooltip)
            label.setMinimumWidth(96)
            rows.addRow(label, control.native)
        else:
            rows.addRow(control.native)
        if live is None:
            live = option or isinstance(control, OptionalNumber)
        self._rows.append(_Row(control, label, when, option, live, on_change))
        native = control.native
        pass_wheel_on(native)
        for box in (native, *native.findChildren(QAbstractSpinBox)):
            if isinstance(box, QAbstractSpinBox):
                box.setKeyboardTracking(False)
        if isinstance(control, LineEdit):
            native.editingFinished.connect(self._on_typed)
        elif hasattr(control, "changed"):
            signal = control.moved if isinstance(control, LogSlider) else control.changed
            signal.connect(self._on_live if live else self.refresh)
            if on_change is not None:
                signal.connect(on_change)
        return control

    def add_view(self, view: QWidget) -> None:
        """A row that shows something, and sets nothing."""
        self._plain.addRow(view)

    def applies(self, control: Widget) -> bool:
        """Whether a control's row is shown, at least when Advanced is open."""
        return all(row.when() for row in self._rows if row.control is control)

    def refresh(self) -> None:
        """Show the rows that apply."""
        for row in self._rows:
            applies = row.when()
            row.control.native.setVisible(applies)
            if row.label is not None:
                row.label.setVisible(applies)

    def options(self) -> dict[str, Any]:
        """The options that apply; empty number boxes are left to the job's defaults."""
        controls = [row.control for row in self._rows if row.is_option and row.when()]
        values = {control.name: getattr(control, value_name(control)) for control in controls}
        return {name: value for name, value in values.items() if value is not None}

    def controls(self, *, options: bool) -> dict[str, Any]:
        """The named controls that are options, or those that are not."""
        rows = (row for row in self._rows if row.is_option == options and row.control.name)
        return {row.control.name: row.control for row in rows}

    def with_labels(self, text: str) -> str:
        """A job's message, with the keywords that are no plain words named as the panel does."""
        for control in (row.control for row in self._rows):
            if "_" in control.name or control.name in ("sigma", "tol"):
                label = getattr(control, "text", control.label)
                text = re.sub(rf"(?<!\S){control.name}(?=[.,;:]?(\s|$))", f"'{label}'", text)
        return text

    def set_options(self, values: Mapping[str, Any]) -> None:
        """Set the options that ``values`` names, without reporting a change."""
        blocked = self.blockSignals(True)
        try:
            for row in self._rows:
                if row.is_option and row.control.name in values:
                    setattr(row.control, value_name(row.control), values[row.control.name])
        finally:
            self.blockSignals(blocked)
        self.refresh()

    def _on_typed(self) -> None:
        box = self.sender()
        if box.isModified():
            box.setText(box.text())  # this is now what Escape goes back to
            row = next(row for row in self._rows if row.control.native is box)
            (self._on_live if row.is_live else self.refresh)()
            if row.on_change is not None:
                row.on_change()

    def _on_live(self) -> None:
        self.refresh()
        self.option_changed.emit()

    def _reveal_advanced(self) -> None:
        self.verticalScrollBar().setValue(self.advanced_button.y())

    def _show_advanced(self, shown: bool) -> None:
        self._advanced.parentWidget().setVisible(shown)
        if shown:
            self._reveal_timer.start()  # once the page has grown
        self.advanced_button.setArrowType(
            Qt.ArrowType.DownArrow if shown else Qt.ArrowType.RightArrow
        )


def state_of(panel: Any) -> dict[str, Any]:
    """The settings that are not the job's own arguments."""
    state: dict[str, Any] = {"axes": panel.axes.roles}
    for name, control in panel.form.controls(options=False).items():
        if isinstance(control, LayerChoice):
            state[name] = None if control.layer is None else control.layer.name
        elif not isinstance(control, PushButton):
            # It has no value; or it holds no number, which the panel says if that matters.
            with suppress(AttributeError, ValueError):
                state[name] = getattr(control, value_name(control))
    return state


def restore(panel: Any, recipe: Recipe) -> list[str]:
    """Set the controls, and give sentences on whatever they cannot express."""
    with panel.status.not_live():
        others = panel.form.controls(options=False)
        for name, control in others.items():
            for values in (recipe.panel, recipe.parameters):  # an edited parameter wins
                if name in values:
                    _set(control, values[name])
        for name, control in panel.form.controls(options=True).items():
            empty = None if isinstance(control, OptionalNumber) else _default(recipe.job, name)
            _set(control, recipe.parameters.get(name, empty))
        _set_roles(panel, recipe)
        if name := JOBS[recipe.job].learned:
            panel.take_learned(recipe.files().get(name))
        panel.form.refresh()
    return _differences(panel, recipe)


def _default(job: str, name: str) -> Any:
    argument = JOBS[job].arguments.get(name)
    return None if argument is None or argument.is_required else argument.default


def _set(control: Any, value: Any) -> None:
    """A value that the control refuses is left out; `_differences` then names it."""
    if isinstance(control, LayerChoice):
        named = [layer for layer in control.choices if getattr(layer, "name", None) == value]
        if named:
            control.value = named[0]
        return
    with suppress(ValueError, TypeError, AttributeError):
        setattr(control, value_name(control), tuple(value) if isinstance(value, list) else value)


def _set_roles(panel: Any, recipe: Recipe) -> None:
    count, parameters = len(panel.axes), recipe.parameters
    roles = recipe.panel.get("axes")
    if roles is None and count and {"channel_axis", "batch_axes"} & set(parameters):
        ndim, batch = count + is_rgb(panel.source.layer), parameters.get("batch_axes")
        named = dict.fromkeys(batch if isinstance(batch, list) else [batch], ONE_BY_ONE)
        named[parameters.get("channel_axis")] = CHANNEL
        roles = [named.get(axis, named.get(axis - ndim, SPACE)) for axis in range(count)]
    if isinstance(roles, list) and len(roles) == count and all(role in ROLES for role in roles):
        panel.axes.roles = roles
    if isinstance(time := parameters.get("time_axis"), int):
        panel.axes.mark_time(time)


def _differences(panel: Any, recipe: Recipe) -> list[str]:
    sentences = [
        f"Its {name} is the file {path}; here the chosen layer is used."
        for name, path in recipe.files().items()
        if name != JOBS[recipe.job].learned
    ]
    if (device := recipe.parameters.get("device", "cpu")) != "cpu":
        sentences.append(f"It runs on the device '{device}' (under Advanced).")
    try:
        request = panel.make_request()
        options: Mapping[str, Any] = request.options
        wanted = Generated.parse(recipe.inputs.get("psf", ""))
        if wanted is not None and str(wanted) != str(request.inputs.get("psf")):
            sentences.append(f"The panel does not show its PSF, {wanted}.")
    except ValueError:  # there is no layer yet
        options = {**recipe.parameters, **panel.form.options()}
    now = Recipe(recipe.job, dict(options)).parameters
    lost = [
        f"{name} = {value!r}"
        for name, value in recipe.parameters.items()
        if name not in _FROM_LAYERS and now.get(name, _default(recipe.job, name)) != value
    ]
    controls = panel.form.controls(options=False)
    state = Recipe(recipe.job, panel=state_of(panel)).panel
    lost += [
        f"{name} = {value!r}"
        for name, value in recipe.panel.items()
        if name not in ("axes", *recipe.parameters)
        and not isinstance(controls.get(name), LayerChoice)
        and state.get(name) != value
    ]
    if lost:
        sentences.append(f"The panel cannot take {', '.join(lost)}, so its result may differ.")
    return sentences

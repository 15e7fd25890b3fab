"""The Measure panel."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image, Labels, Layer
from napari.viewer import Viewer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QHBoxLayout, QVBoxLayout
from scipy.linalg import block_diag

from napari_variational._atomic import atomic_path
from napari_variational._errors import BAD_INPUT, FORESEEN, InputError, explain
from napari_variational.batch.tables import with_unit, write_csv
from napari_variational.io.metadata import symbol, unit_name
from napari_variational.io.picture import axis_letters
from napari_variational.segmentation.measurements import (
    Filter,
    Grid,
    Measurements,
    mask_warnings,
    named,
    read_labels,
)
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.status import Message, apply_theme
from napari_variational.widgets.controls.axes import AxesLine, AxisRoles, VoxelSize
from napari_variational.widgets.controls.basic import LayerChoice, OptionalNumber, ask_to_save
from napari_variational.widgets.controls.form import Form
from napari_variational.widgets.controls.lists import ChannelSwitch
from napari_variational.widgets.layers.calibration import set_voxel_size
from napari_variational.widgets.layers.marks import EditWatcher, purpose_of
from napari_variational.widgets.layers.region import (
    CHANNEL,
    ONE_BY_ONE,
    SPACE,
    default_roles,
    grid_shape,
    is_lazy,
    pixel_size,
)
from napari_variational.widgets.layers.stacking import likely_image
from napari_variational.widgets.layers.world import from_viewer, is_calibrated, to_viewer, to_world
from napari_variational.widgets.objects.live import (
    LiveTable,
    counts_in_words,
    first_channel,
    frame_in_view,
    on_all_channels,
    without,
)
from napari_variational.widgets.objects.mouse import Gesture, Tool, ToolRow, point_at
from napari_variational.widgets.objects.sources import (
    Intensities,
    channel_axis_of,
    finest,
    grid_of,
    loaded,
    raw_of,
)
from napari_variational.widgets.objects.tools import CorrectionTools, rows_under
from napari_variational.widgets.objects.views import Curve, TableView, TimePlot
from napari_variational.widgets.recipes.made import made_of

_DELAY_MS = 50
_NO_LABELS = (
    "Tick Count objects in the Segment panel, or open labels. If they open as an image, choose "
    "'Convert to Labels' in the menu of the layer list."
)
_POWERS = {1: "", 2: "\N{SUPERSCRIPT TWO}", 3: "\N{SUPERSCRIPT THREE}"}


@dataclass(frozen=True)
class Subject:
    """What is measured. The worker may use all but ``axes``."""

    name: str
    data: Any
    channel_axis: int | None
    grid: Grid
    images: list[Intensities]
    unit: str
    axes: list[tuple[Layer, int]]  # whose each axis of the grid is: an image may add frames

    def measure(self) -> tuple[Measurements, list[str]]:
        """With warnings."""
        whole = read_labels(f"'{self.name}'", loaded(self.data, self.name))
        labels, axis = first_channel(whole, self.channel_axis), self.channel_axis
        if axis is not None and (whole != np.expand_dims(labels, axis)).any():
            raise InputError(
                f"'{self.name}' differs from channel to channel. Set that axis to 'one by one'."
            )
        own = self.grid.to_world[-labels.ndim - 1 :, -labels.ndim - 1 :], labels.shape
        channels = [channel for image in self.images for channel in image.on(*own)]
        if channels and channels[0].shape != labels.shape:
            labels = np.broadcast_to(labels, channels[0].shape)
        found = Measurements(labels, self.grid, named(channels))
        return found, mask_warnings(found) + [
            f"'{image.name}' lies on another grid, so it was sampled at the pixels of the labels."
            for image in self.images[:1]
            if not image.is_on(*own)
        ]


def likely_labels(viewer: Viewer, layers: list[Labels]) -> Labels | None:
    """The selected or the topmost that are no marks. Classes stand for their objects."""
    plain = [layer for layer in layers if purpose_of(layer) != "seeds"] or layers
    plain = [layer for layer in plain if purpose_of(layer) != "examples"] or plain
    selected = [layer for layer in plain if layer in viewer.layers.selection]
    if (layer := next(reversed(selected or plain), None)) is None or made_of(layer) is None:
        return layer
    counted = (o for o in plain if made_of(o) is made_of(layer) and "label" in o.features)
    return next(counted, layer)


def _segmented(layer: Labels | None) -> tuple[Any, Any]:
    """The image and its region, if a panel made the layer."""
    made = None if layer is None else made_of(layer)
    return next(iter(made.regions.items() if made else ()), (None, None))


class MeasurePanel(DockPanel):
    """The table of any Labels layer. It follows every edit, and every choice, by itself."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.subject: Subject | None = None
        self.found: Measurements | None = None
        self.live: LiveTable | None = None  # if the labels can be edited in place
        self._passing = np.zeros(0, bool)
        self._worker, self._timer = BackgroundCall(self), self.timer(_DELAY_MS, self._measure)
        self._fit_timer = self.timer(_DELAY_MS, self._fit_form)
        self._inputs, self._watcher = Listeners(), EditWatcher(self.measure)
        self.message, self.count = Message(lines=2), Message(lines=1)
        self.plot, self.view = TimePlot("The count in each frame."), TableView()
        self._build_form()
        self._lay_out()
        self._worker.failed.connect(self._fail)
        self.view.chosen.connect(self.show_object)
        self.plot.clicked.connect(self._show_frame)
        self.listeners.add(self.viewer.dims.events.point, self._show_count)
        self.listeners.add(self.viewer.events.theme, self._on_theme)
        when_destroyed(self, self._let_go)
        self._on_theme()
        self._on_labels()

    def _build_form(self) -> None:
        self.form, viewer = Form(), self.viewer
        add = self.form.add
        tooltip = "A layer with a number for each object, from any program."
        self.source = add(LayerChoice(viewer, Labels, "Objects", tooltip))
        if (likely := likely_labels(viewer, list(self.source.choices))) is not None:
            self.source.value = likely
        tooltip = "The layer whose intensities are measured. By default the raw one."
        self.image = add(LayerChoice(viewer, Image, "Intensity of", tooltip, none="no image"))
        self.layer_choices += [self.source, self.image]
        self.all_channels = add(ChannelSwitch(viewer), when=lambda: bool(self.all_channels.offered))
        self.axes, self.voxel_size, line = AxisRoles(), VoxelSize(), AxesLine()
        self.axes_line = add(line, on_change=self._show_axes)
        add(self.axes, when=lambda: line.is_open and len(self.axes) > 2, on_change=self.measure)
        add(self.voxel_size, when=lambda: line.is_open, on_change=self._set_voxel_size)
        self.min_size, self.max_size = (
            add(OptionalNumber(name, label, f"Leave out {which} objects, by area or volume."))
            for name, label, which in (
                ("min_size", "Smallest", "smaller"),
                ("max_size", "Largest", "larger"),
            )
        )
        tooltip = "Objects that the border cuts are measured too small."
        self.exclude_border = add(CheckBox(text="Leave out those at the border", tooltip=tooltip))
        self.tools = add(CorrectionTools(self, self._live_table, self.message.say), labelled=False)
        self.form.advanced_button.hide()
        self.source.changed.connect(self._on_labels)
        self.image.changed.connect(self._on_image)
        self.all_channels.changed.connect(self.measure)
        self.form.option_changed.connect(self._show_table)
        self.exclude_border.changed.connect(self._show_table)

    def _lay_out(self) -> None:
        tool = Tool("Find row", "Click an object to see its row.", self._find_row)
        self.finder = ToolRow(self, "", [tool], lambda: self._live_table().layer, self.message.say)
        tooltip = "Add a layer of only the objects that are listed, to look at or to save."
        self.finder.add_button("New layer", tooltip, self._copy_listed)
        self.save_button = PushButton(text="Save CSV", tooltip="Save the rows that are listed.")
        self.save_button.native.clicked.connect(self._on_save)
        buttons, column = QHBoxLayout(), QVBoxLayout(self)
        buttons.addWidget(self.finder.native, 5)
        buttons.addWidget(self.save_button.native, 2)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 9)
        for widget, stretch in ((self.count, 0), (self.plot, 0), (self.view, 5), (self.message, 0)):
            column.addWidget(widget, stretch)
        column.addLayout(buttons)

    def sizeHint(self) -> QSize:
        return QSize(340, 620)

    @property
    def busy(self) -> bool:
        return self._worker.runner.busy or self._timer.isActive()

    def cancel(self) -> None:
        self._timer.stop()
        self._worker.cancel()

    def measure(self, *_: object) -> None:
        """Measure all objects again, soon. No old row stays meanwhile."""
        self._drop()
        self._show_axes()
        self._show_table()
        self._timer.start()

    def table(self) -> dict[str, Any]:
        """The rows that pass the filter."""
        if self.live is not None:
            self.live.flush()
        if self.found is None or self.subject is None:
            raise InputError("Still measuring." if self.busy else "There is no table.")
        return with_unit(self._filter().apply(self.found.table()), self.subject.unit)

    def save(self, path: Path) -> None:
        table = self.table()
        with atomic_path(path) as temporary:
            write_csv(temporary, table)
        self.message.say(f"Saved {len(table['label'])} rows to {path.name}.")

    def show_object(self, row: int) -> None:
        """Go to its slice, and point at it in the middle of the canvas."""
        if self.found is None or self.subject is None:
            return
        layer, box = self.source.layer, self.found.box(row)
        pixels = np.transpose(self.found.pixels(row))
        inner = pixels[np.argmin(np.square(pixels - self.found.centre(row)).sum(axis=1))]
        self._go_to(dict(enumerate(inner)))
        layer.selected_label, layer.visible = int(self.found.numbers[row]), True
        ends = np.zeros((2, layer.ndim))
        for (owner, axis), cut in zip(self.subject.axes, box, strict=True):
            if owner is layer:
                ends[:, axis] = cut.start - 0.5, cut.stop - 0.5
        point_at(self, layer, ends)

    # Following the viewer.

    def take_selection(self) -> None:
        if (likely := likely_labels(self.viewer, list(self.source.choices))) is not None:
            self.source.value = likely
        if not self.image.is_picked:
            self.image.value = self._likely_image()

    def refresh_layer_choices(self) -> None:
        super().refresh_layer_choices()
        earlier = self._images()
        self.all_channels.show_layer(self.image.layer)
        self.form.refresh()
        self._fit_timer.start()
        if self._images() != earlier:
            self.measure()

    def dock_closed(self) -> None:
        self.cancel()
        self.tools.release()
        self.finder.release()
        self._let_go()
        super().dock_closed()

    def _let_go(self) -> None:
        self._inputs.clear()
        self._watcher.stop()
        if self.live is not None:
            self.live.stop()

    def _drop(self) -> None:
        self._worker.cancel()
        self._let_go()
        self.subject = self.found = self.live = None

    def _on_labels(self) -> None:
        self.tools.release()
        self.finder.release()
        with self.image.changed.blocked():
            self.image.value = self._likely_image()
        self._guess_roles()
        self._on_image()

    def _likely_image(self) -> Layer | None:
        layer, images = self.source.layer, [each for each in self.image.choices if each]
        source = _segmented(layer)[0]
        if source not in images and layer is not None:
            alike = [each for each in images if grid_shape(each)[-2:] == grid_shape(layer)[-2:]]
            source = likely_image(self.viewer, alike or images)
        return None if source is None else raw_of(self.viewer, source)

    def _guess_roles(self) -> None:
        """Those that it was segmented with. Other labels have no channels, unless they say so."""
        region = _segmented(layer := self.source.layer)[1]
        with self.axes.changed.blocked():
            self.axes.show_layer(layer)
            if region is not None and len(region.roles) == layer.ndim:
                self.axes.roles = list(region.roles)
            elif layer is not None and not axis_letters(layer.axis_labels):
                self.axes.roles = [ONE_BY_ONE if r == CHANNEL else r for r in self.axes.roles]

    def _on_image(self) -> None:
        self.all_channels.show_layer(self.image.layer)
        self._adopt_calibration()
        self.form.refresh()
        self.measure()

    def _adopt_calibration(self) -> None:
        """Most programs save labels without the names of axes or a voxel size."""
        layer, image = self.source.layer, self.image.layer
        if layer is None or image is None or _segmented(layer)[0] is not None:
            return
        axes = list(without(range(image.ndim), self._channel_axis(image)))[-layer.ndim :]
        if tuple(grid_shape(image)[axis] for axis in axes) != grid_shape(layer):
            return
        if axis_letters(image.axis_labels) and not axis_letters(layer.axis_labels):
            layer.axis_labels = tuple(image.axis_labels[axis] for axis in axes)
            self._guess_roles()
        if is_calibrated(image) and not is_calibrated(layer):
            for name in ("scale", "translate", "units"):
                setattr(layer, name, tuple(getattr(image, name)[axis] for axis in axes))
            layer.metadata["calibration"] = f"'{layer.name}' got its voxel size from its image."
            self.viewer.fit_to_view()

    def _on_theme(self) -> None:
        apply_theme(self.plot, self.viewer.theme)

    def _spatial_axes(self) -> list[int]:
        return [axis for axis, role in enumerate(self.axes.roles) if role == SPACE]

    def _show_axes(self) -> None:
        layer = self.source.layer
        is_shown = layer is not None and layer.ndim == len(self.axes)
        self.voxel_size.show_layer(layer, self._spatial_axes() if is_shown else [])
        self.axes_line.show_axes(self.axes, self.voxel_size.value)
        self._fit_timer.start()

    def _fit_form(self) -> None:
        """The table gets the height that the controls do not need."""
        self.form.setMaximumHeight(self.form.widget().sizeHint().height() + 6)

    def _set_voxel_size(self) -> None:
        if (layer := self.source.layer) is not None and (axes := self._spatial_axes()):
            try:
                set_voxel_size(self.viewer, layer, axes, *self.voxel_size.typed(layer, len(axes)))
            except InputError as error:
                self._fail(str(error))
        self._show_axes()

    # Measuring.

    def _images(self) -> list[Image]:
        if self.all_channels.offered and self.all_channels.value:
            return self.all_channels.offered
        return [] if self.image.layer is None else [self.image.layer]

    def _channel_axis(self, image: Image) -> int | None:
        if grid_shape(image) == grid_shape(self.source.layer):
            return channel_axis_of(self.axes.roles)
        return channel_axis_of(default_roles(image))

    def _subject(self, layer: Labels) -> Subject:
        if len(self.axes) != layer.ndim:
            self.axes.show_layer(layer)
        roles, unit, layers = self.axes.roles, layer.units[-1], self._images()
        if roles.count(CHANNEL) > 1:
            raise InputError("Only one axis can hold channels. Set the others to 'one by one'.")
        images = [Intensities.of(each, self._channel_axis(each), unit) for each in layers]
        channel, matrix = channel_axis_of(roles), to_world(layer, [unit] * layer.ndim)
        axes = [(layer, axis) for axis in without(range(layer.ndim), channel)]
        sizes, names = list(pixel_size(layer)), list(layer.axis_labels)
        if images and (extra := len(images[0].shape) - len(axes)) > 0:  # one outline for all frames
            own = without(range(layers[0].ndim), images[0].channel_axis)[:extra]
            axes = [(layers[0], axis) for axis in own] + axes
            roles, sizes = [ONE_BY_ONE] * extra + roles, [1.0] * extra + sizes
            if not axis_letters(names):
                names = list(layers[0].axis_labels[-layer.ndim :])
            names = [layers[0].axis_labels[axis] for axis in own] + names
            matrix = block_diag(images[0].to_world[:extra, :extra], matrix)
            matrix[:extra, -1] = images[0].to_world[:extra, -1]
        grid = grid_of(roles, sizes, matrix, names)
        return Subject(layer.name, finest(layer), channel, grid, images, unit_name(unit), axes)

    def _measure(self) -> None:
        if (layer := self.source.layer) is None:
            self.message.say(_NO_LABELS)
            return
        self._watcher.watch(layer)
        self._inputs.add(layer.events.units, self.measure)
        for image in self._images():
            for name in ("data", "scale", "translate", "rotate", "affine", "units"):
                self._inputs.add(image.events[name], self.measure)
        try:
            subject = self._subject(layer)
        except BAD_INPUT as error:
            self._fail(explain(error))
            return
        self.message.say("Measuring\N{HORIZONTAL ELLIPSIS}")
        self._worker.start(subject.measure, partial(self._on_measured, subject))

    def _on_measured(self, subject: Subject, outcome: tuple[Measurements, list[str]]) -> None:
        self.subject, (self.found, warnings), layer = subject, outcome, self.source.layer
        if not is_lazy(layer) and all(owner is layer for owner, _ in subject.axes):
            self._watcher.stop()
            self.live = LiveTable(layer, self.found, subject.channel_axis)
            self.live.changed.connect(self._on_edit)
            for name in ("scale", "translate", "rotate", "affine"):
                self._inputs.add(layer.events[name], self.measure)
        unit = (symbol(subject.unit) or subject.unit) + _POWERS[len(subject.grid.spacing)]
        for box in (self.min_size, self.max_size):
            box.native.setPlaceholderText(f"any size, in {unit if subject.unit else 'pixels'}")
        names = [f"'{image.name}'" for image in subject.images]
        names = [f"{name} ({n})" for n, name in enumerate(names)] if len(names) > 1 else names
        words = f"Intensities are those of {', '.join(names)}." * bool(names)
        self.message.say(
            f"{words} {layer.metadata.get('calibration', '')}".strip(), warnings=warnings
        )
        self._show_table()

    def _on_edit(self, edit: object) -> None:
        (self.measure if edit is None else self._show_table)()

    def _filter(self) -> Filter:
        return Filter(self.min_size.number, self.max_size.number, self.exclude_border.value)

    def _live_table(self) -> LiveTable:
        if self.live is not None:
            return self.live
        if self.found is None:
            raise InputError("Still measuring." if self.busy else _NO_LABELS)
        raise InputError(
            "These tools need labels that are in memory, with no fewer axes than the image."
        )

    # Showing.

    def _show_table(self) -> None:
        table, self._passing = {}, np.zeros(len(self.found or ()), bool)
        try:
            if self.found is not None:
                self._passing = self._filter().passes(table := self.found.table())
        except BAD_INPUT as error:
            self._fail(self.form.with_labels(explain(error)))
        self.view.show_table(table, np.flatnonzero(self._passing))
        self.save_button.enabled = bool(table)
        is_series = self.found is not None and np.prod(self.found.frames) > 1
        self.plot.setVisible(bool(is_series))
        if self.found is not None and is_series:
            frames = np.arange(len(counts := self.found.counts(self._passing).ravel()))
            self.plot.show_curves([Curve(frames, counts)], "count", frames)
        self._show_count()

    def _show_count(self) -> None:
        if self.found is None or self.subject is None:
            self.count.say("")
            return
        frame = frame_in_view(self.viewer, self.found, self.subject.axes)
        words, left_out = counts_in_words(self.found.counts(self._passing), frame), ~self._passing
        self.count.say(words + f". Left out: {left_out.sum()}" * bool(left_out.any()) + ".")
        if frame:
            self.plot.show_frame(int(np.ravel_multi_index(frame, self.found.frames)))

    def _show_frame(self, frame: int) -> None:
        assert self.found is not None
        index = np.unravel_index(frame, self.found.frames)
        self._go_to(dict(zip(self.found.grid.batch_axes, index, strict=True)))

    def _go_to(self, index: dict[int, Any]) -> None:
        """Move the sliders to these indices of the measurements' axes."""
        assert self.subject is not None
        dims = self.viewer.dims
        for place, at in index.items():
            layer, axis = self.subject.axes[place]
            if (slider := axis + dims.ndim - layer.ndim) not in dims.displayed:
                point = from_viewer(self.viewer, layer, dims.point)
                point[axis] = at
                dims.set_point(slider, (to_viewer(self.viewer, layer) @ [*point, 1])[axis])

    def _find_row(self, gesture: Gesture) -> str:
        live = self._live_table()
        row = rows_under(live, gesture)[0]
        return f"Object {live.found.numbers[row]}{' is left out' * (not self.view.select(row))}."

    def _copy_listed(self) -> None:
        live = self._live_table()
        live.flush()
        data, settings, _ = live.layer.as_layer_data_tuple()
        kept = data.copy()
        for row in np.flatnonzero(~self._passing).tolist():
            kept[on_all_channels(live.found.pixels(row), data.shape, live.channel_axis)] = 0
        own = {
            "name": f"{live.layer.name} filtered",
            "metadata": {},
            "features": {},
            "visible": True,
        }
        settings.pop("properties", None)
        live.layer.visible = False
        self.message.say(f"Added '{self.viewer.add_labels(kept, **settings | own).name}'.")

    def _on_save(self) -> None:
        try:
            if path := ask_to_save(self, "table", f"{self.source.layer.name}.csv"):
                self.save(path)
        except FORESEEN as error:
            self._fail(explain(error))

    def _fail(self, words: str) -> None:
        self.message.say(words, error=True)

"""The Measure panel."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Labels
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QObject, QSize
from qtpy.QtWidgets import QVBoxLayout

from napari_variational._csv import with_unit
from napari_variational._errors import BAD_INPUT, InputError, explain
from napari_variational.segmentation.measurements import SIZES, Filter, Measurements, Table
from napari_variational.tracking.lineage import spans
from napari_variational.tracking.tables import by_track
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.status import Message
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.controls.axes import AxesLine, AxisRoles, FrameInterval, VoxelSize
from napari_variational.widgets.controls.basic import LayerChoice, OptionalNumber, ask_to_save
from napari_variational.widgets.controls.form import Form
from napari_variational.widgets.controls.lists import ChannelSwitch
from napari_variational.widgets.layers.calibration import adoption_words, set_voxel_size
from napari_variational.widgets.layers.marks import EditWatcher
from napari_variational.widgets.layers.region import ONE_BY_ONE, SPACE, is_lazy
from napari_variational.widgets.objects.curves import SeriesPlot, unit_of
from napari_variational.widgets.objects.live import (
    LiveTable,
    counts_in_words,
    frame_in_view,
    on_all_channels,
)
from napari_variational.widgets.objects.mouse import ButtonRow, Gesture, follow_clicks
from napari_variational.widgets.objects.sources import chosen_channels, raw_of
from napari_variational.widgets.objects.subject import (
    NO_LABELS,
    Subject,
    adopt_calibration,
    image_of,
    likely_labels,
    likely_roles,
)
from napari_variational.widgets.objects.tools import CorrectionTools
from napari_variational.widgets.objects.tracks import parents_of, save_table, track_table
from napari_variational.widgets.objects.views import TableView
from napari_variational.widgets.recipes.made import PARENTS_KEY

_DELAY_MS = 50
_HINT = "Click an object to find its row."
_FIRST = ("track", "frame", "speed", "mean_speed", "duration")
_PLACEMENT = ("scale", "translate", "rotate", "affine")


class MeasurePanel(DockPanel):
    """The table of any Labels layer. It follows every edit, and every choice, by itself."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.subject: Subject | None = None
        self.found: Measurements | None = None
        self.live: LiveTable | None = None  # if the labels can be edited in place
        self._passing = np.zeros(0, bool)
        self._listed = np.zeros(0, int)  # the object of each row of the table; a track's last
        self._worker, self._timer = BackgroundCall(self), self.timer(_DELAY_MS, self._measure)
        self._inputs, self._watcher = Listeners(), EditWatcher(self.measure)
        self.message, self.count = Message(lines=2), Message(lines=1)
        self.series, self.view = SeriesPlot(self), TableView()
        self._build_form()
        self._lay_out()
        self._worker.failed.connect(self._fail)
        self.view.chosen.connect(self.show_object)
        self.listeners.add(self.viewer.dims.events.point, self._show_count)
        follow_clicks(self, lambda: self.subject and self.subject.layer, self._on_click)
        when_destroyed(self, self._let_go)
        self._on_labels()

    def _build_form(self) -> None:
        self.form, viewer = Form(), self.viewer
        add = self.form.add
        tooltip = "A layer with a number for each object, from any program."
        self.source = add(LayerChoice(viewer, Labels, "Objects", tooltip))
        tooltip = "The layer whose intensities are measured. By default the raw one."
        self.image = add(LayerChoice(viewer, Image, "Intensity of", tooltip, none="no image"))
        self.layer_choices += [self.source, self.image]
        self.take_selection()
        self.all_channels = add(ChannelSwitch(viewer), when=lambda: bool(self.all_channels.offered))
        self.axes, self.voxel_size, line = AxisRoles(), VoxelSize(), AxesLine()
        self.axes_line = add(line, on_change=self._show_axes)
        add(self.axes, when=lambda: line.is_open and len(self.axes) > 2, on_change=self.measure)
        add(self.voxel_size, when=lambda: line.is_open, on_change=self._set_voxel_size)
        self.interval = add(
            FrameInterval(),
            when=lambda: line.is_open and self._time_axis() is not None,
            on_change=self._set_interval,
        )
        self.min_size, self.max_size = (
            add(OptionalNumber(name, label, f"Leave out {which} objects, by area or volume."))
            for name, label, which in (
                ("min_size", "Smallest", "smaller"),
                ("max_size", "Largest", "larger"),
            )
        )
        tooltip = "Objects that the border cuts are measured too small."
        self.exclude_border = add(CheckBox(text="Leave out those at the border", tooltip=tooltip))
        tooltip = "Tick it if another program has tracked these labels. Else use the Track panel."
        lasting = CheckBox(text="Each number is one cell in all frames", tooltip=tooltip)
        self.numbers_last = add(lasting, when=self._may_be_tracks)
        tooltip = "List each track's duration, path and mean speed, and not its objects."
        each_track = CheckBox(text="One row for each track", tooltip=tooltip)
        self.each_track = add(each_track, when=lambda: self._parents() is not None)
        self.tools = add(CorrectionTools(self, self._live_table, self.message.say), labelled=False)
        self.form.advanced_button.hide()
        self.source.changed.connect(self._on_labels)
        self.image.changed.connect(self._on_image)
        self.all_channels.changed.connect(self.measure)
        self.form.option_changed.connect(self._show_table)
        for box in (self.exclude_border, lasting, each_track):
            box.changed.connect(self._show_table)

    def _lay_out(self) -> None:
        self.buttons = ButtonRow("", "", self.message.say)
        tooltip = "Add a layer of only the objects that are listed, to look at or to save."
        self.buttons.add_button("New layer", tooltip, self._copy_listed)
        self.save_button = self.buttons.add_button("Save CSV", "Save the listed rows.", self._ask)
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        for widget, stretch in ((self.form, 9), (self.count, 0), (self.series, 0), (self.view, 5)):
            column.addWidget(widget, stretch)
        column.addWidget(self.message)
        column.addWidget(self.buttons.native)
        self.form.widget().installEventFilter(self)

    def eventFilter(self, page: QObject, event: QEvent) -> bool:
        """The table gets the height that the controls do not need."""
        if event.type() == QEvent.Type.LayoutRequest:
            self.form.setMaximumHeight(page.sizeHint().height() + 6)
        return False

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
        self._worker.cancel()
        self._let_go()
        self.subject = self.found = self.live = None
        self._show_axes()
        self._show_table()
        self._timer.start()

    def table(self) -> dict[str, Any]:
        """The rows that are listed, with their units."""
        if self.live is not None:
            self.live.flush()
        if self.found is None or self.subject is None:
            raise InputError("Still measuring." if self.busy else "There is no table.")
        table = self._with_tracks(self._filter().apply(self.found.table()), self.each_track.value)
        time_unit = self.subject.interval[1] if "track" in table else None
        return with_unit(table, self.subject.unit, time_unit)

    def save(self, path: Path) -> None:
        self.message.say(save_table(path, self.table()))

    def show_object(self, row: int) -> None:
        """Go to the object of a row of the table, and plot its track."""
        if self.found is not None and self.subject is not None:
            self.subject.show_object(self, self.found, self._listed[row])
            self.series.show_track(int(self.found.numbers[self._listed[row]]))

    # Following the viewer.

    def take_selection(self) -> None:
        if (likely := likely_labels(self.viewer, self.source.choices)) is not None:
            self.source.value = likely
        if not self.image.is_picked:
            self.image.value = self._likely_image()

    def refresh_layer_choices(self) -> None:
        super().refresh_layer_choices()
        earlier = self._images()
        self.all_channels.show_layer(self.image.layer)
        self.form.refresh()
        if self._images() != earlier:
            self.measure()

    def dock_closed(self) -> None:
        self.cancel()
        self.tools.release()
        self._let_go()
        super().dock_closed()

    def _let_go(self) -> None:
        self._inputs.clear()
        self._watcher.stop()
        if self.live is not None:
            self.live.stop()

    def _on_labels(self) -> None:
        self.tools.release()
        with self.image.changed.blocked(), self.numbers_last.changed.blocked():
            self.image.value = self._likely_image()
            self.numbers_last.value = False
        self.series.show_track(0)
        self._guess_roles()
        self._on_image()

    def _likely_image(self) -> Image | None:
        image = image_of(self.viewer, self.source.layer)
        return image and raw_of(self.viewer, image)

    def _guess_roles(self) -> None:
        with self.axes.changed.blocked():
            self.axes.show_layer(layer := self.source.layer)
            if layer is not None:
                self.axes.roles = likely_roles(layer)

    def _on_image(self) -> None:
        layer, image = self.source.layer, self.image.layer
        self.all_channels.show_layer(image)
        if layer and image and adopt_calibration(self.viewer, layer, image, self.axes.roles):
            self._guess_roles()
        self.measure()

    def _spatial_axes(self) -> list[int]:
        return [axis for axis, role in enumerate(self.axes.roles) if role == SPACE]

    def _time_axis(self) -> int | None:
        roles = self.axes.roles
        return roles.index(ONE_BY_ONE) if roles.count(ONE_BY_ONE) == 1 else None

    def _show_axes(self) -> None:
        layer = self.source.layer
        is_shown = layer is not None and layer.ndim == len(self.axes)
        self.voxel_size.show_layer(layer, self._spatial_axes() if is_shown else [])
        self.interval.show_layer(layer, self._time_axis() if is_shown else None)
        self.axes_line.show_axes(self.axes, self.voxel_size.value)

    def _set_voxel_size(self) -> None:
        if (layer := self.source.layer) is not None and (axes := self._spatial_axes()):
            try:
                set_voxel_size(self.viewer, layer, axes, *self.voxel_size.typed(layer, len(axes)))
            except InputError as error:
                self._fail(str(error))
        self._show_axes()

    def _set_interval(self) -> None:
        if (axis := self._time_axis()) is not None:
            self.buttons.attempt(
                partial(self.interval.set_on, self.viewer, self.source.layer, axis)
            )

    # Measuring.

    def _images(self) -> list[Image]:
        return chosen_channels(self.image, self.all_channels)

    def _measure(self) -> None:
        if (layer := self.source.layer) is None:
            self.message.say(NO_LABELS)
            return
        self._watcher.watch(layer)
        self._inputs.add(layer.events.units, self.measure)
        for image in self._images():
            for name in ("data", "units", *_PLACEMENT):
                self._inputs.add(image.events[name], self.measure)
        if len(self.axes) != layer.ndim:
            self._guess_roles()
        try:
            subject = Subject.of(layer, self.axes.roles, self._images())
        except BAD_INPUT as error:
            self._fail(explain(error))
            return
        self.message.say("Measuring\N{HORIZONTAL ELLIPSIS}")
        self._worker.start(subject.measure, partial(self._on_measured, subject))

    def _on_measured(self, subject: Subject, outcome: tuple[Measurements, list[str]]) -> None:
        self.subject, (self.found, warnings), layer = subject, outcome, subject.layer
        if not (is_lazy(layer) or subject.added_axes):
            self._watcher.stop()
            self.live = LiveTable(layer, self.found, subject.channel_axis)
            self.live.changed.connect(self._on_edit)
            for name in _PLACEMENT:
                self._inputs.add(layer.events[name], self.measure)
        self._inputs.add(layer.events.metadata, self._show_table)  # it holds the lineage
        unit = unit_of(SIZES[len(subject.grid.spacing)], subject) if subject.unit else "pixels"
        for box in (self.min_size, self.max_size):
            box.native.setPlaceholderText(f"any size, in {unit}")
        names = [f"'{image.name}'" for image in subject.images]
        names = [f"{name} ({n})" for n, name in enumerate(names)] if len(names) > 1 else names
        words = f"Intensities are those of {', '.join(names)}." * bool(names), adoption_words(layer)
        self.message.say(" ".join([*filter(None, words), _HINT]), warnings=warnings)
        self._show_table()

    def _on_edit(self, edit: object) -> None:
        (self.measure if edit is None else self._show_table)()

    def _filter(self) -> Filter:
        return Filter(self.min_size.number, self.max_size.number, self.exclude_border.value)

    def _is_series(self) -> bool:
        return self.found is not None and len(self.found.frames) == 1 and self.found.frames[0] > 1

    def _may_be_tracks(self) -> bool:
        """Whether only the user can tell."""
        if self.subject is None or not self._is_series():
            return False
        return PARENTS_KEY not in self.subject.layer.metadata and not self.subject.added_axes

    def _parents(self) -> dict[int, int] | None:
        """None unless the numbers are tracks, as they are if one outline serves all frames."""
        if self.subject is None or not self._is_series():
            return None
        is_stated = self.numbers_last.value or self.subject.added_axes
        parents = parents_of(self.subject.layer)
        return {} if parents is None and is_stated else parents

    def _with_tracks(self, table: Table, each_track: bool = False) -> Table:
        if self.subject is None or (parents := self._parents()) is None:
            return table
        return track_table(table, self.subject, parents, each_track=each_track)

    def _live_table(self) -> LiveTable:
        if self.live is not None:
            return self.live
        if self.found is None:
            raise InputError("Still measuring." if self.busy else NO_LABELS)
        raise InputError(
            "These tools need labels that are in memory, with no fewer axes than the image."
        )

    # Showing.

    def _show_table(self) -> None:
        table, self._passing = {}, np.zeros(len(self.found or ()), bool)
        try:
            if self.found is not None:
                self._passing = self._filter().passes(whole := self.found.table())
                table = {name: column[self._passing] for name, column in whole.items()}
        except BAD_INPUT as error:
            self._fail(self.form.with_labels(explain(error)))
        self._listed = np.flatnonzero(self._passing)
        if self.found is None or self.subject is None or not table:
            self.series.clear()
        else:
            objects = self._with_tracks(table)
            self.series.show_table(self.subject, self.found, objects, self._passing)
            if self.each_track.value and "track" in objects:
                self._listed = self._listed[spans(objects["track"], objects["frame"])[2]]
                objects = by_track(objects)
            first = [name for name in _FIRST if name in objects and "track" in objects]
            table = {name: objects[name] for name in first} | objects  # a dock shows few columns
        units = {name: unit_of(name, self.subject) for name in table if self.subject}
        order = np.argsort(table.get("track", self._listed), kind="stable")
        self.view.show_table(table, order, units)
        self.save_button.enabled = bool(table)
        self.form.refresh()
        self._show_count()

    def _show_count(self) -> None:
        if self.found is None or self.subject is None:
            self.count.say("")
            return
        frame = frame_in_view(self.viewer, self.found, self.subject.axes)
        words, left_out = counts_in_words(self.found.counts(self._passing), frame), ~self._passing
        self.count.say(words + f". Left out: {left_out.sum()}" * bool(left_out.any()) + ".")

    def _on_click(self, click: Gesture) -> None:
        """Select the row of the object, or of its track."""
        if self.live is not None:
            self.live.flush()
        found, subject, listed = self.found, self.subject, self._listed
        if found is None or subject is None:
            return
        if (row := subject.row_under(self.viewer, found, click)) is not None:
            subject.layer.selected_label = number = int(found.numbers[row])
            is_by_track = self.each_track.value and self._parents() is not None
            places = np.flatnonzero(
                found.numbers[listed] == number if is_by_track else listed == row
            )
            self.view.select(places[0] if len(places) else -1)
            self.series.show_track(number)
            self.message.say(f"Object {number}{' is left out' * (not self._passing[row])}.")

    def _copy_listed(self) -> str:
        live = self._live_table()
        live.flush()
        data, settings, _ = live.layer.as_layer_data_tuple()
        kept = data.copy()
        for row in np.flatnonzero(~self._passing).tolist():
            kept[on_all_channels(live.found.pixels(row), data.shape, live.channel_axis)] = 0
        lineage = {key: value for key, value in settings["metadata"].items() if key == PARENTS_KEY}
        own = {"name": f"{live.layer.name} filtered", "metadata": lineage, "features": {}}
        settings.pop("properties", None)
        live.layer.visible = False
        return f"Added '{self.viewer.add_labels(kept, **settings | own | {'visible': True}).name}'."

    def _ask(self) -> None:
        if path := ask_to_save(self, "table", file_name(self.source.layer, "table.csv")):
            self.save(path)

    def _fail(self, words: str) -> None:
        self.message.say(words, error=True)

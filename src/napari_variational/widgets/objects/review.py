"""The lower half of the Track panel, in which tracks are checked, corrected and saved."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Tracks
from qtpy.QtWidgets import QFileDialog

from napari_variational._csv import with_unit
from napari_variational._errors import BAD_INPUT, InputError, explain
from napari_variational.segmentation.measurements import Measurements, Table
from napari_variational.tracking.ctc import write_ctc
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.controls.basic import ask_to_save
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.region import is_lazy
from napari_variational.widgets.objects.curves import SeriesPlot
from napari_variational.widgets.objects.links import DoubtSteps, LinkTools
from napari_variational.widgets.objects.live import history_lengths
from napari_variational.widgets.objects.mouse import ButtonRow, Gesture, follow_clicks
from napari_variational.widgets.objects.sources import raw_of
from napari_variational.widgets.objects.subject import Subject
from napari_variational.widgets.objects.tracks import (
    LiveTracks,
    parents_of,
    save_table,
    track_table,
)

_NO_PATHS = "napari draws paths only with two or three axes after time, so there are none."


class TrackReview:
    """Adds its rows to ``panel``. All that it changes lives on the layers."""

    def __init__(self, panel: JobPanel, show_buttons: Callable[[], None]) -> None:
        self._panel, say = panel, panel.status.say
        self._tracks: LiveTracks | None = None
        self._layer: Labels | None = None
        self._paths: Tracks | None = None  # of the result that is being replaced
        self._listeners, self._paths_timer = Listeners(), panel.timer(0, self._restore_paths)
        self._reader, self._writer = BackgroundCall(panel), BackgroundCall(panel)
        for worker in (self._reader, self._writer):
            worker.failed.connect(partial(say, error=True))
            worker.runner.updated.connect(show_buttons)
        self.series = SeriesPlot(panel, 140)
        self.doubts = DoubtSteps(self.tracks, self._show_object, say)
        self.tools = LinkTools(panel, self.tracks, say)
        self.saving = ButtonRow("Save", "Save the tracks as they are now.", say)
        for text, tooltip, action in (
            ("Objects", "CSV: each object with its track and speed.", partial(self._ask, False)),
            ("Tracks", "CSV: each track with its mother and mean speed.", partial(self._ask, True)),
            ("CTC", "A folder in the Cell Tracking Challenge's layout.", self._ask_for_folder),
        ):
            self.saving.add_button(text, tooltip, action)
        panel.form.add_view(self.series)
        for row in (self.doubts, self.tools, self.saving):
            panel.form.add(row, labelled=row is not self.tools, when=lambda: bool(self._layer))
        follow_clicks(panel, lambda: self._tracks and self._tracks.layer, self._on_click)
        when_destroyed(panel, self._listeners.clear)

    @property
    def busy(self) -> bool:
        return self._reader.runner.busy or self._writer.runner.busy

    def tracks(self) -> LiveTracks:
        if self._tracks is None or self._tracks.live.is_stopped:
            raise InputError("Still measuring." if self.busy else "There are no tracks. Press Run.")
        self._tracks.live.flush()
        return self._tracks

    def show(
        self,
        layer: Labels,
        roles: Sequence[str],
        images: Sequence[Image],
        doubtful: Table | None = None,
    ) -> None:
        """Take up tracked labels. ``doubtful`` comes with those that have just been made."""
        if layer is not self._layer:
            self.close()
        self._layer, viewer = layer, self._panel.viewer
        if (known := LiveTracks.of(layer)) is not None:
            self._follow(known)
            self._paths_timer.start()  # a layer may be on its way out just now
        elif is_lazy(layer):
            self.close()  # Run loads them
        else:
            try:
                subject = Subject.of(layer, roles, [raw_of(viewer, image) for image in images])
            except BAD_INPUT as error:
                self._panel.status.say(explain(error), error=True)
            else:
                self._read(subject, roles, images, doubtful)
        self._panel.form.refresh()

    def take_back(self, layer: Labels) -> None:
        """The layer is about to get other tracks."""
        if (tracks := LiveTracks.of(layer)) is not None:
            self._paths = tracks.paths
            tracks.stop()

    def save_table(self, path: Path, *, each_track: bool = False) -> str:
        subject, table = self._table(self.tracks(), each_track)
        return save_table(path, with_unit(table, subject.unit, subject.interval[1]))

    def save_ctc(self, folder: Path) -> str:
        found, parents = self.tracks().live.found, parents_of(self._layer)
        labels = np.moveaxis(found.labels, found.grid.batch_axes[0], 0).copy()  # edits may go on
        words = f"Saved {len(labels)} frames and their lineage in {folder}."
        self._writer.start(
            partial(write_ctc, folder, labels, parents or {}, False),
            lambda _: self._panel.status.say(words),
        )
        return "Saving\N{HORIZONTAL ELLIPSIS}"

    def layer_removed(self, layer: Layer) -> None:
        if layer is self._layer:
            self.close()
            self._panel.form.refresh()

    def cancel(self) -> None:
        if self._writer.runner.busy:
            self._panel.status.say("Cancelled. Nothing was saved.")
        self._writer.cancel()

    def close(self) -> None:
        self._reader.cancel()
        stacking.hide([self._paths] if self._paths else [])  # nothing will bring them up to date
        self._listeners.clear()
        self.tools.release()
        self.series.clear()
        self._tracks = self._layer = self._paths = None

    def _read(
        self,
        subject: Subject,
        roles: Sequence[str],
        images: Sequence[Image],
        doubtful: Table | None,
    ) -> None:
        layer, history = subject.layer, history_lengths(subject.layer)

        def take(outcome: tuple[Measurements, list[str]]) -> None:
            if layer.data is not subject.data or history_lengths(layer) != history:
                self.show(layer, roles, images)  # it was edited meanwhile
                return
            tracks = LiveTracks.of(layer) or LiveTracks(subject, roles, outcome[0], doubtful)
            status, (found, warnings) = self._panel.status, outcome
            lacks_paths = len(found) and not tracks.show_paths(self._panel.viewer, self._paths)
            if lacks_paths or warnings:
                words = status.text + f" {_NO_PATHS}" * bool(lacks_paths)
                status.say(words, warnings=[*status.warnings, *warnings])
            self._follow(tracks)

        self._reader.start(partial(subject.measure, shapes=False), take)

    def _follow(self, tracks: LiveTracks) -> None:
        self._tracks, self._paths = tracks, None
        self._listeners.clear()
        for name in ("metadata", "scale", "units"):
            self._listeners.add(tracks.layer.events[name], self._plot)
        self._listeners.add(tracks.layer.events.selected_label, self._on_selected)
        self.series.show_track(0)
        self._plot()

    def _restore_paths(self) -> None:
        if self._tracks is not None and self._tracks.paths not in self._panel.viewer.layers:
            self._tracks.show_paths(self._panel.viewer)

    def _table(self, tracks: LiveTracks, each_track: bool = False) -> tuple[Subject, Table]:
        subject, parents = tracks.subject(), parents_of(tracks.layer) or {}
        return subject, track_table(
            tracks.live.found.table(), subject, parents, each_track=each_track
        )

    def _plot(self) -> None:
        if (tracks := self._tracks) is not None and not tracks.live.is_stopped:
            subject, table = self._table(tracks)
            self.series.show_table(subject, tracks.live.found, table)

    def _on_selected(self, event: Any) -> None:
        self.series.show_track(event.source.selected_label)

    def _show_object(self, row: int) -> None:
        tracks = self.tracks()
        tracks.subject().show_object(self._panel, tracks.live.found, row)
        self.series.show_track(tracks.layer.selected_label)

    def _on_click(self, click: Gesture) -> None:
        if (tracks := self._tracks) is None or tracks.live.is_stopped:
            return
        found = self.tracks().live.found
        if (row := tracks.subject().row_under(self._panel.viewer, found, click)) is not None:
            tracks.layer.selected_label = number = int(found.numbers[row])
            self.series.show_track(number)

    def _ask(self, each_track: bool) -> str:
        name = file_name(self.tracks().layer, "tracks.csv" if each_track else "objects.csv")
        path = ask_to_save(self._panel, "table", name)
        return self.save_table(path, each_track=each_track) if path else ""

    def _ask_for_folder(self) -> str:
        name = file_name(self.tracks().layer, "RES")
        folder, _ = QFileDialog.getSaveFileName(self._panel, "Name a new folder", name)
        return self.save_ctc(Path(folder)) if folder else ""

"""The Batch panel."""

import os
import queue
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Image, Layer
from napari.viewer import Viewer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QVBoxLayout

from napari_variational._errors import BAD_INPUT, FORESEEN, InputError, explain
from napari_variational._stopping import Stopped, stoppable
from napari_variational.batch.naming import Input, check_output
from napari_variational.batch.planning import Batch, Event, plan_batch
from napari_variational.batch.recipe import Recipe, with_device
from napari_variational.batch.roles import Reading
from napari_variational.batch.workspace import HIDDEN, Outcome, totals
from napari_variational.core.results import Progress, bare_progress
from napari_variational.samples import LayerData
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import BackgroundCall, Runner, Task, Update
from napari_variational.widgets.base.status import Message
from napari_variational.widgets.files.reader import file_layers
from napari_variational.widgets.layers.stacking import likely_result
from napari_variational.widgets.layers.world import canvas_corners
from napari_variational.widgets.panels.batch_form import (
    SOLVING,
    WAITING,
    BatchForm,
    Rows,
    warnings_of,
)
from napari_variational.widgets.panels.batch_thumbnails import Thumbnail, read_thumbnail
from napari_variational.widgets.recipes.chains import (
    Store,
    chain_recipe,
    in_words,
    requests_of,
    taken,
)
from napari_variational.widgets.recipes.made import made_of

Pair = tuple[list[LayerData], list[LayerData]]
Drawn = tuple[int, Thumbnail]  # with the number of its file
_GAP, _FILL = 0.04, 0.95  # of the input's width, and of the canvas
_NEWS_MS = 100
_HINT = "Choose the steps and a folder of images, and press Run."


@dataclass(frozen=True)
class Work:
    """``news`` gets the `Batch`, its events and thumbnails, as a runner would drop some of them."""

    recipe: Path | Sequence[Request]
    inputs: Path
    output: Path
    reading: Reading
    planning: dict[str, Any]
    cluster: tuple[int | None, str | None]
    device: str | None = None  # in place of that of each step
    news: "queue.SimpleQueue[Batch | Event | Drawn]" = field(default_factory=queue.SimpleQueue)
    # Unlike the runner's own stop, this ends only once the tiles and the cluster have.
    stop: threading.Event = field(default_factory=threading.Event)

    def steps(self) -> Iterator[Progress[Any]]:
        output = f"{self.output}{os.sep}"  # a folder, even if its name has a dot
        check_output(output)
        try:
            batch = plan_batch(self._recipe(), self.inputs, output, self.reading, **self.planning)
        except OSError as error:
            raise InputError(explain(error)) from error
        self.news.put(batch)
        with (
            closing(batch.events(*self.cluster)) as events,
            suppress(Stopped),
            stoppable(self.stop),
        ):
            while not self.stop.is_set() and (event := next(events, None)) is not None:
                self.news.put(event)
                number, news = event
                if number is not None and isinstance(news, Outcome) and news.counts:
                    with suppress(*FORESEEN):  # its row does without
                        self.news.put(
                            (number, read_thumbnail(batch.items[number], news.outputs[-1]))
                        )
                yield bare_progress()
        yield bare_progress(done=True)

    def _recipe(self) -> Recipe:
        if isinstance(self.recipe, Path):
            recipe = Recipe.load(self.recipe)
        else:
            # Beside the results, where a cluster sees them. Of the layers this reads only where
            # they came from; comparing and copying their pixels is too slow for the GUI thread.
            recipe = chain_recipe(self.recipe, Store(self.output / HIDDEN / "recipe"))
        return with_device(recipe, self.device)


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


class BatchPanel(DockPanel):
    """Runs the command's own batch in a worker, and shows how each file went."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.form = BatchForm(self.viewer)
        self.source = self.form.source
        self.layer_choices.append(self.source)
        self.rows = Rows(self.form.without_flags)
        self.runner, self._opener = Runner(self), BackgroundCall(self)
        self._beside = Beside(self.viewer)
        self._work: Work | None = None
        self._suggested = ""  # the folder of images, as long as the user has named none
        self._news_timer = self.timer(_NEWS_MS, self._take_news)
        self._lay_out()
        self.start.native.clicked.connect(self.run)
        self.stop.native.clicked.connect(self.cancel)
        self.runner.updated.connect(self._on_update)
        self._opener.failed.connect(self._fail)
        self.rows.opened.connect(self.open_row)
        self.source.changed.connect(self._on_source)
        self.take_selection()
        self._on_source()
        self._show_buttons("Run")
        self.message.say(_HINT)

    def _lay_out(self) -> None:
        tooltip = "Solve each file. What an earlier run finished with these steps is skipped."
        self.start = PushButton(text="Run", tooltip=tooltip)
        self.stop = PushButton(text="Cancel", tooltip="Stop. Finished files and steps are kept.")
        self.bar = QProgressBar()
        self.bar.setRange(0, 1000)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        self.message = Message(lines=2)
        buttons = QHBoxLayout()
        buttons.addWidget(self.start.native)
        buttons.addWidget(self.stop.native)
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form)
        column.addLayout(buttons)
        for widget in (self.bar, self.message, self.rows, self.rows.details):
            column.addWidget(widget)
        self._column = column
        self.form.advanced_button.toggled.connect(self._share_height)
        self._share_height(False)

    def _share_height(self, is_advanced: bool) -> None:
        self._column.setStretchFactor(self.form, 6 if is_advanced else 2)
        self._column.setStretchFactor(self.rows, 3)

    def sizeHint(self) -> QSize:
        return QSize(340, 560)

    @property
    def busy(self) -> bool:
        return self.runner.busy or self._opener.runner.busy

    def run(self) -> None:
        """Start the batch, or go on with it."""
        if self.runner.busy:
            return
        form = self.form
        try:
            reading, planning, cluster = form.reading(), form.planning(), form.cluster()
            recipe, (inputs, output) = self._recipe(), form.places()
            work = Work(recipe, inputs, output, reading, planning, cluster, form.device.value)
        except BAD_INPUT as error:
            self._fail(explain(error))
            return
        self._work = work
        self.rows.show_inputs([])
        self._show_fraction(0)
        self.message.say("Looking at the files\N{HORIZONTAL ELLIPSIS}")
        self.runner.submit(lambda: Task(work.steps, lambda _: []))
        self._news_timer.start()
        self._show_buttons("Run")

    def cancel(self) -> None:
        if self._work is not None:
            self._work.stop.set()
            self.message.say("Stopping\N{HORIZONTAL ELLIPSIS}")

    def open_row(self, number: int) -> None:
        """Show a file, with its result if it has one."""
        outcome, name = self.rows.outcomes.get(number), self.rows.name(number)
        result = None
        if outcome is not None and outcome.outputs:
            result = outcome.outputs[-1 if outcome.counts else 0]  # the objects that were counted
        reading = partial(read_pair, self.rows.inputs[number], result)
        self._opener.start(reading, partial(self._show_pair, name))

    def dock_closed(self) -> None:
        self.cancel()
        self._opener.cancel()
        super().dock_closed()

    # Choosing the steps.

    def _requests(self) -> list[Request]:
        layer = self.source.layer
        return requests_of(None if layer is None else made_of(layer), self.viewer.layers)

    def _recipe(self) -> Path | list[Request]:
        if recipe := self._requests() or self.form.recipe.path:
            return recipe
        raise InputError("Choose a recipe file, or run a job so that there is a result to repeat.")

    @property
    def is_untouched(self) -> bool:
        has_recipe = self.source.layer is None and self.form.recipe.path is not None
        return super().is_untouched and not (has_recipe or self._has_begun())

    def take_selection(self) -> None:
        self.source.value = likely_result(self.viewer, self.source.choices)

    def _has_begun(self) -> bool:
        return self.runner.busy or self.start.text == "Resume"

    def _on_source(self) -> None:
        requests, box = self._requests(), self.form.inputs.box
        channels = (taken(request).channel for request in requests)
        self.form.steps.value = in_words(
            [
                request.job_name + ("" if channel is None else f" (channel {channel})")
                for request, channel in zip(requests, channels, strict=True)
            ]
        )
        layer = requests[0].main_layer if requests else None
        file = None if layer is None else layer.metadata.get("path") or layer.source.path
        if file and box.value == self._suggested:
            box.value = self._suggested = str(Path(file).parent)
        self.form.refresh()

    # Following the batch.

    def _take_news(self) -> None:
        if (work := self._work) is None:
            return
        latest = None
        while not work.news.empty():
            news = work.news.get()
            if isinstance(news, Batch):
                self.rows.show_inputs(news.inputs)
                if any(work.cluster):
                    self.message.say("Waiting for the cluster\N{HORIZONTAL ELLIPSIS}")
            elif not isinstance(news, Event):
                self.rows.show_thumbnail(*news)
            elif isinstance(news.news, Outcome):
                assert news.number is not None
                self.rows.show_outcome(news.number, news.news)
                latest = None
            else:
                latest = news
        if latest is not None and not work.stop.is_set():
            self._show_step(latest)
        self._news_timer.start()

    def _show_step(self, event: Event) -> None:
        assert not isinstance(event.news, Outcome)
        fraction, stage = event.news
        if event.number is not None:
            self.rows.show_state(event.number, SOLVING, stage)
        self._show_fraction(fraction)
        count = f"{len(self.rows.outcomes)} of {len(self.rows.inputs)} done"
        self.message.say(f"{count}. {stage}\N{HORIZONTAL ELLIPSIS}")

    def _on_update(self, update: Update) -> None:
        if not update.is_last or (work := self._work) is None:
            return
        self._take_news()
        self._work, outcomes, count = None, self.rows.outcomes, len(self.rows.inputs)
        left = [number for number in range(count) if number not in outcomes]
        for number in left:
            self.rows.show_state(number, WAITING)
        self.rows.compare()
        self._show_fraction(len(outcomes) / max(count, 1))
        self._show_buttons("Resume" if left else "Run")
        if update.outcome == "failed":
            self._fail(update.error)
        elif left:
            self.message.say(f"Cancelled with {len(outcomes)} of {count} done. Resume goes on.")
        else:
            troubled = [number for number in sorted(outcomes) if warnings_of(outcomes[number])]
            words = totals(outcomes.values()).replace("skipped", "done earlier")
            if any(outcome.outputs for outcome in outcomes.values()):
                words += f" The results are in '{work.output.name}'."
            far = len(self.rows.outliers)
            warnings = [f"{far} {'count stands' if far == 1 else 'counts stand'} out."] * bool(far)
            has_failed = any(outcome.status == "failed" for outcome in outcomes.values())
            if troubled and not has_failed:
                warnings.append("See the warnings below.")
            self.message.say(words, error=has_failed, warnings=warnings)
            self.message.setToolTip(str(work.output))
            for number in [*troubled, *sorted(self.rows.outliers)][:1]:
                self.rows.setCurrentItem(self.rows.topLevelItem(number))

    def _show_pair(self, name: str, pair: Pair) -> None:
        hid = self._beside.show(pair)
        if not self.runner.busy:
            what = "with its result" if pair[1] else "alone, as it has no result"
            self.message.say(f"Opened {name} {what}." + " The other layers are hidden." * hid)

    def _show_fraction(self, fraction: float) -> None:
        # A bar repaints the whole window at once, canvas included, unless it is told to wait.
        self.bar.setUpdatesEnabled(False)
        self.bar.setValue(round(1000 * fraction))
        self.bar.setUpdatesEnabled(True)

    def _show_buttons(self, text: str) -> None:
        self.start.text = text
        self.start.enabled, self.stop.enabled = not self.runner.busy, self.runner.busy

    def _fail(self, words: str) -> None:
        self.message.say(self.form.without_flags(words), error=True)

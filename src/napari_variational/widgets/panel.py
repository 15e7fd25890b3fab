"""The base of every job's panel."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from napari.layers import Image, Layer
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize, QTimer
from qtpy.QtWidgets import QVBoxLayout, QWidget

import napari_variational as nv
from napari_variational.kernels.compilation import is_compiling
from napari_variational.models.results import Progress
from napari_variational.widgets.axis_roles import AxisRoles
from napari_variational.widgets.controls import LayerChoice, OptionalNumber, choice
from napari_variational.widgets.form import Form
from napari_variational.widgets.listeners import Listeners
from napari_variational.widgets.outputs import Output, ResultLayers, image_style
from napari_variational.widgets.plot import apply_theme
from napari_variational.widgets.region import (
    SCOPES,
    WHOLE_LAYER,
    Region,
    default_scope,
    select_region,
)
from napari_variational.widgets.request import Request
from napari_variational.widgets.runner import Runner, Task, Update, explain
from napari_variational.widgets.status import Status, convergence_words

_LIVE_DELAY_MS = 20
_VIEW_DELAY_MS = 200
_COMPILING = "Compiling the solver for this computer. This happens once for each kind of job."


class JobPanel(QWidget):
    """Reads layers, solves in a worker and streams the result into layers.

    A subclass names its job, adds its controls in `build`, and overrides what differs from
    "one image in, one image out": `inputs`, `options`, `outputs`, `describe`.
    """

    job_name: ClassVar[str]
    result_key: ClassVar[str]
    hint: ClassVar[str] = "Press Run."
    source_label: ClassVar[str] = "Image"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # napari's menu hands over a proxy, through which no layer is ever itself.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.form, self.status = Form(), Status()
        self.results = ResultLayers(self.viewer)
        self.runner = Runner(self)
        self.listeners = Listeners()
        self.request: Request | None = None  # the latest to be started
        self._last: Update | None = None  # the latest that held a result
        self._layer_choices: list[LayerChoice] = []
        self._warnings: list[str] = []
        self._discard = self._has_iterate = False
        self._live_timer = self._timer(_LIVE_DELAY_MS, self._run_warm)
        self._view_timer = self._timer(_VIEW_DELAY_MS, self._follow_view)
        self._compile_timer = self._timer(200, self._report_compiling)

        self.source = self.add_layer_choice(Image, self.source_label, "The layer to work on.")
        self.build()
        self._add_common_controls()
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 1)
        column.addWidget(self.status)
        self._connect()
        self._on_theme()
        self._on_source()

    # What a subclass provides.

    def build(self) -> None:
        """Add the job's controls to ``self.form``."""

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        """For each array argument of the job, a function that loads it in the worker."""
        return {"image": region.read}

    def options(self, region: Region) -> dict[str, Any]:
        """The job's other arguments, as plain values."""
        return {**self.form.options(), **region.axis_options}

    def display(self) -> dict[str, Any]:
        """Choices that `outputs` needs but the job does not."""
        return {}

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        """The layers of a result. This runs in the worker."""
        return [Output(cls.result_key, result.image, style=request.style)]

    def describe(self, result: Any) -> str:
        """The automatic choices in words."""
        return ""

    def can_warm_start(self, earlier: Request, request: Request) -> bool:
        return earlier.region == request.region

    # What a subclass, a script or a test calls.

    def add_layer_choice(
        self,
        types: Any,
        label: str,
        tooltip: str,
        *,
        none: str | None = None,
        name: str = "",
        **row: Any,
    ) -> LayerChoice:
        """A list of input layers. Deleting the chosen one stops the solve."""
        box = self.form.add(LayerChoice(self.viewer, types, label, tooltip, none=none), **row)
        box.name = name
        self._layer_choices.append(box)
        return box

    @property
    def busy(self) -> bool:
        return self.runner.busy or self._live_timer.isActive()

    @property
    def result(self) -> Any:
        """The result that the layers show."""
        return None if self._last is None else self._last.result

    def region(self) -> Region:
        layer = self.source.layer
        if layer is None:
            raise ValueError("There is no image. Open one, or try File > Open Sample.")
        if len(self.axes) != layer.ndim:
            self.axes.show_layer(layer)
        return select_region(self.viewer, layer, self.scope.value, self.axes.roles)

    def make_request(self) -> Request:
        """The solve that the controls describe now. Raises ValueError in plain words."""
        region, source = self.region(), self.source.layer
        return Request(
            job_name=self.job_name,
            source=source,
            layers=tuple(box.layer for box in self._layer_choices if box.layer is not None),
            region=region,
            inputs=self.inputs(region),
            options=self.options(region),
            style=image_style(source),
            display=self.display(),
        )

    def run(self) -> None:
        """Solve from scratch, so that the result does not depend on earlier ones."""
        self._live_timer.stop()
        self.runner.submit(partial(self._make_task, warm=False))
        self._show_buttons()

    def run_live(self, *_: object) -> None:
        """In live mode, solve again soon, from the last result."""
        if (
            self.status.live.value
            and self.source.layer is not None
            and not self._live_timer.isActive()
        ):
            self._live_timer.start()

    def redraw(self, *_: object) -> None:
        """Show the result under the present `display`, solving nothing again that is finished."""
        if self.runner.busy:
            self._run_warm()
        elif self._last is not None and self.results:
            self.runner.submit(self._redraw_task)

    def cancel(self) -> None:
        self._live_timer.stop()
        self._view_timer.stop()
        self.runner.cancel()

    def toggle_pause(self) -> None:
        self.runner.set_paused(not self.runner.paused)
        self._show_buttons()

    def keep(self) -> None:
        self.results.release()
        self.status.say("Kept. The next solve goes to a new layer.")
        self._show_buttons()

    # Set-up.

    def _timer(self, milliseconds: int, action: Callable[[], None]) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(action)
        return timer

    def _add_common_controls(self) -> None:
        add = self.form.add
        tooltip = "Try settings on one slice or on what is in view, then run the whole layer."
        self.scope = add(choice("scope", "Apply to", tooltip, SCOPES))
        self.axes = AxisRoles()
        add(self.axes, when=lambda: len(self.axes) > 2)
        tooltip = "'auto' takes the fastest method that fits the model."
        for control in (
            choice("algorithm", "Algorithm", tooltip, nv.list_algorithms()),
            OptionalNumber("tol", "Tolerance", "The relative duality gap or residual to stop at."),
            OptionalNumber(
                "max_iter", "Iteration limit", "Give up after this many iterations.", whole=True
            ),
        ):
            add(control, option=True, advanced=True)

    def _connect(self) -> None:
        status, viewer = self.status, self.viewer
        status.run.native.clicked.connect(self.run)
        status.pause.native.clicked.connect(self.toggle_pause)
        status.cancel.native.clicked.connect(self.cancel)
        status.keep.native.clicked.connect(self.keep)
        self.form.option_changed.connect(self.run_live)
        self.source.changed.connect(self._on_source)
        self.scope.changed.connect(self._on_view)
        self.axes.changed.connect(self._on_view)
        self.runner.updated.connect(self._on_update)
        self.runner.warned.connect(self._on_warning)
        events = viewer.layers.events
        self.listeners.add(events.removed, self._on_layer_removed)
        for emitter in (events.inserted, events.reordered, events.renamed):
            self.listeners.add(emitter, self._on_layers)
        camera = viewer.scene.camera.events
        for emitter in (
            viewer.dims.events.point,
            viewer.dims.events.order,
            camera.center,
            camera.zoom,
        ):
            self.listeners.add(emitter, self._on_view)
        self.listeners.add(viewer.events.theme, self._on_theme)
        self.destroyed.connect(partial(Listeners.clear, self.listeners))

    def sizeHint(self) -> QSize:
        return QSize(340, 620)

    def changeEvent(self, event: QEvent) -> None:
        # Closing a dock takes the panel out of it, and may send no close event.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._abandon()
            self.results.release()
            self.status.live.value = False
        super().changeEvent(event)

    def closeEvent(self, event: QEvent) -> None:
        self._abandon()
        super().closeEvent(event)

    # Solving.

    def _run_warm(self) -> None:
        self.runner.submit(partial(self._make_task, warm=True))
        self._show_buttons()

    def _make_task(self, warm: bool) -> Task | None:
        try:
            request = self.make_request()
        except Exception as error:
            self._fail(explain(error))
            return None
        earlier = None if self._last is None else self._last.request
        self.results.release_renamed()
        is_new_source = earlier is not None and earlier.source is not request.source
        if is_new_source or any(layer in self.results for layer in request.layers):
            self.results.release()
        warm = warm and earlier is not None and self.can_warm_start(earlier, request)
        self.request, self._discard, self._has_iterate = request, False, False
        self._warnings = []
        self.status.say("Starting\N{HORIZONTAL ELLIPSIS}")
        self.status.show_fraction(0)
        self._compile_timer.start()
        return self.task(request, self.result if warm else None)

    @classmethod
    def task(cls, request: Request, warm_start: Any, replay: Update | None = None) -> Task:
        """The work of a request. It is a class method so that the worker holds no widget."""
        arrays: dict[str, Any] = {}

        def steps() -> Iterator[Progress[Any]]:
            arrays.update((name, load()) for name, load in request.inputs.items())
            if replay is not None and replay.progress is not None:
                return iter([replace(replay.progress, done=True)])
            job = getattr(nv, request.job_name)
            return job.iterate(**arrays, **request.options, warm_start=warm_start)

        return Task(steps, partial(cls.outputs, request, arrays), request)

    def _redraw_task(self) -> Task | None:
        if (last := self._last) is None:
            return None
        request = replace(last.request, display=self.display())
        self._discard = False
        self.results.release_renamed()
        return self.task(request, None, replay=last)

    def _on_update(self, update: Update) -> None:
        try:
            if update.outcome == "failed":
                self._fail(update.error)
            elif not self._discard:
                self._show_update(update)
        except Exception as error:
            self._abandon()
            self._fail(explain(error))
        self._show_buttons()

    def _show_update(self, update: Update) -> None:
        request, progress, result = update.request, update.progress, update.result
        assert progress is not None
        if result is not None:
            # Without the job's own snapshot function, which would keep its buffers alive.
            still = replace(progress, _snapshot=lambda: result)
            self._last, self._has_iterate = replace(update, progress=still, outputs=[]), True
            placement = request.region.placement
            self.results.show(update.outputs, request.source, placement, request.metadata(result))
        tol = self.result.parameters.get("tol") if self._has_iterate else None
        self.status.plot.show_history(update.history, progress.criterion, tol)
        self.status.show_fraction(progress.fraction)
        if update.outcome == "running":
            count = f", iteration {progress.iterations}" if progress.iterations else ""
            self.status.say(f"{progress.stage}{count}\N{HORIZONTAL ELLIPSIS}")
        elif update.outcome == "paused":
            self.status.say(f"Paused at iteration {progress.iterations}; not converged yet.")
        elif update.outcome == "cancelled" and result is None:
            self.status.say("Cancelled before the first iterate.")
        elif update.outcome != "superseded":
            words = convergence_words(result, update.outcome == "cancelled")
            lines = (words, self.describe(result), *result.notes, *self._warnings)
            self.status.say(" ".join(line for line in lines if line))

    def _fail(self, message: str) -> None:
        self.status.say(message, error=True)
        self.status.show_fraction(0)

    def _abandon(self) -> None:
        """Stop, and show nothing more of this solve."""
        self._discard = True
        self.cancel()

    def _report_compiling(self) -> None:
        if self.runner.busy:
            if is_compiling() and not (self.runner.paused or self._discard):
                self.status.say(_COMPILING)
                self.status.show_fraction(None)
            self._compile_timer.start()

    def _show_buttons(self) -> None:
        runner = self.runner
        self.status.show_buttons(
            busy=runner.busy, paused=runner.paused, has_result=bool(self.results)
        )

    def _on_warning(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)

    # Following the viewer.

    def _on_source(self) -> None:
        layer: Layer | None = self.source.layer
        self.axes.show_layer(layer)
        if layer is not None:
            with self.scope.changed.blocked():
                self.scope.value = default_scope(layer)
        if not self.runner.busy:
            self.status.say(
                "Open an image, or try File > Open Sample." if layer is None else self.hint
            )
        self.form.refresh()

    def _on_layers(self) -> None:
        for box in self._layer_choices:
            box.refresh()

    def _on_layer_removed(self, event: Any) -> None:
        layer, request = event.value, self.request
        is_input = request is not None and any(layer is other for other in request.layers)
        stops = self.runner.busy and (is_input or layer in self.results)
        self.results.release(layer)
        self._on_layers()
        if stops:
            self._abandon()
            self.status.say(f"Stopped, because '{layer.name}' was deleted.")
            self.status.show_fraction(0)
        if is_input:  # let its memory go
            self.request = None
        if self._last is not None and self._last.request.source is layer:
            self.results.release()
            self._last = None
        self._show_buttons()

    def _on_view(self) -> None:
        if self.request is not None and self.status.live.value and not self.results.writing:
            self._view_timer.start()

    def _follow_view(self) -> None:
        """Keep a preview under the user's eyes. The whole layer waits for Run or a setting."""
        request = self.request
        if request is None or request.source is not self.source.layer or not self.results:
            return
        try:
            moved = self.scope.value != WHOLE_LAYER and self.region() != request.region
        except ValueError:  # out of view for now
            return
        if moved:
            self.run_live()

    def _on_theme(self) -> None:
        apply_theme(self.status.plot, self.viewer.theme)

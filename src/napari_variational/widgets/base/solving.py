"""The half of a panel that runs requests and shows what comes of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from napari.viewer import Viewer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

import napari_variational as nv
from napari_variational.kernels.compilation import is_compiling
from napari_variational.models.results import Progress
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Runner, Task, Update, explain
from napari_variational.widgets.base.status import Status, convergence_words
from napari_variational.widgets.base.streaming import Streamer
from napari_variational.widgets.layers.outputs import Output, ResultLayers

_LIVE_DELAY_MS = 20
_COMPILING = "Compiling the solver for this computer. This happens once for each kind of job."


class SolvingPanel(QWidget):
    """Solves in a worker and streams the result into layers. `JobPanel` adds the controls."""

    result_key: ClassVar[str]

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # napari's menu hands over a proxy, through which no layer is ever itself.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.status = Status()
        self.results = ResultLayers(self.viewer)
        self.runner = Runner(self)
        self.streamer = Streamer(self.viewer, self.status)
        self.request: Request | None = None  # the latest to be started
        self._last: Update | None = None  # the latest that held a result
        self._warnings: list[str] = []
        self._discard = self._has_iterate = False
        self._live_timer = self._timer(_LIVE_DELAY_MS, self._run_warm)
        self._compile_timer = self._timer(200, self._report_compiling)
        self.status.run.native.clicked.connect(self.run)
        self.status.pause.native.clicked.connect(self.toggle_pause)
        self.status.cancel.native.clicked.connect(self.cancel)
        self.status.keep.native.clicked.connect(self.keep)
        self.runner.updated.connect(self._on_update)
        self.runner.warned.connect(self._on_warning)

    # What a subclass provides.

    def make_request(self) -> Request:
        """The solve that the controls describe now. Raises ValueError in plain words."""
        raise NotImplementedError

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

    @property
    def busy(self) -> bool:
        return self.runner.busy or self._live_timer.isActive()

    @property
    def result(self) -> Any:
        """The result that the layers show."""
        return None if self._last is None else self._last.result

    def run(self) -> None:
        """Solve from scratch, so that the result does not depend on earlier ones."""
        self._live_timer.stop()
        self.runner.submit(partial(self._make_task, warm=False))
        self._show_buttons()

    def redraw(self, *_: object) -> None:
        """Show the result under the present `display`, solving nothing again that is finished."""
        if self.runner.busy:
            self._run_warm()
        elif self._last is not None and self.results:
            self.runner.submit(self._redraw_task)

    def cancel(self) -> None:
        self._live_timer.stop()
        self.runner.cancel()

    def toggle_pause(self) -> None:
        self.runner.set_paused(not self.runner.paused)
        self._show_buttons()

    def keep(self) -> None:
        self.results.release()
        self.status.say("Kept. The next solve goes to a new layer.")
        self._show_buttons()

    # Solving.

    def _run_warm(self) -> None:
        if not self.streamer.active:  # a slider must not end an hour's work
            self.runner.submit(partial(self._make_task, warm=True))
        self._show_buttons()

    def _make_task(self, warm: bool) -> Task | None:
        try:
            request = self.make_request()
            if self.streamer.takes(request):
                return self._stream_task(request, asked=not warm)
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

    def _stream_task(self, request: Request, asked: bool) -> Task | None:
        if not asked:
            self.status.say("Press Run to solve the whole layer into a file.")
            return None
        if (task := self.streamer.begin(request, self.result_key)) is not None:
            self.request, self._discard = request, False
        return task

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
                (self.streamer.show if self.streamer.active else self._show_update)(update)
        except Exception as error:
            self._abandon()
            self._fail(explain(error))
        self.streamer.active &= not update.is_last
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

    def _timer(self, milliseconds: int, action: Callable[[], None]) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(action)
        return timer

"""The half of a panel that runs requests and shows what comes of them."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from magicgui.widgets import CheckBox
from napari.layers import Layer
from napari.viewer import Viewer

import napari_variational as nv
from napari_variational._errors import explain
from napari_variational.core.results import Progress
from napari_variational.kernels.compilation import is_compiling
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.following import (
    STALE_KEY,
    Flip,
    InputFollower,
    Pace,
    stale_input_words,
)
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Runner, Task, Update
from napari_variational.widgets.base.status import Status, convergence_words, duration_words
from napari_variational.widgets.base.streaming import Streamer
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.outputs import BAD_PIXELS, Output, unusable_outputs
from napari_variational.widgets.layers.results import Provenance

_LIVE_DELAY_MS = 20
_COMPILING = "Compiling the solver for this computer. This happens once for each kind of job."

_CANCELLED = "Cancelled. The result so far is kept, but it has not converged."


class SolvingPanel(DockPanel):
    """Solves in a worker and streams the result into layers. `JobPanel` adds the controls."""

    result_key: ClassVar[str]
    seconds_per_megapixel: ClassVar[float] = 3.0  # a guess, until a solve has been timed

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.status = Status()
        self.runner = Runner(self)
        self.streamer = Streamer(self.viewer, self.status)
        self.pace = Pace(self.seconds_per_megapixel)
        self.flip = Flip(self.viewer, self.results, self.status.before)
        self.input_follower = InputFollower(self)
        self.is_previewing = False  # whether Live has solved a part in place of the whole
        self._provenance = Provenance()
        self._selects = self._is_following = False
        self.switches: dict[str, CheckBox] = {}  # by the key of the output that each shows
        self.request: Request | None = None  # the latest to be started
        self._last: Update | None = None  # the latest that held a result
        self._warnings: list[str] = []
        self._discard = self._has_iterate = self._is_redrawing = self.owes_redraw = False
        self._live_timer = self.timer(_LIVE_DELAY_MS, self._run_warm)
        self._waiting_timer = self.timer(200, self._report_waiting)
        self.status.run.native.clicked.connect(self.run)
        self.status.pause.native.clicked.connect(self.toggle_pause)
        self.status.cancel.native.clicked.connect(self._on_cancel)
        self.status.keep.native.clicked.connect(self.keep)
        self.status.label.said.connect(self._mark_tab)
        self.runner.updated.connect(self._on_update)
        self.runner.handed_over.connect(self._show_buttons)
        self.runner.warned.connect(self._on_warning)

    # What a subclass provides.

    def make_request(self) -> Request:
        """The solve that the controls describe now. Raises InputError in plain words."""
        raise NotImplementedError

    def make_preview(self, whole: Request) -> Request | None:
        """What Live solves if ``whole`` would be slow: a part, itself, or None to wait for Run."""
        return whole

    def provenance(self, request: Request) -> Provenance:
        """Called as the request is made."""
        return Provenance(request.job_name, request.layers, self.result_key, [request.source])

    def watched_layers(self, request: Request) -> list[Layer]:
        """The inputs whose changes no control reports."""
        return list(request.layers)

    def display(self) -> dict[str, Any]:
        """Choices that `outputs` needs but the job does not."""
        return {key: box.value for key, box in self.switches.items()}

    @classmethod
    def task(cls, request: Request, warm_start: Any, replay: Update | None = None) -> Task:
        """The work of a request. It is a class method so that the worker holds no widget."""
        arrays: dict[str, Any] = {}

        def steps() -> Iterator[Progress[Any]]:
            arrays.update(request.load())
            if replay is not None and replay.progress is not None:
                return iter([replace(replay.progress, done=True)])
            job = getattr(nv, request.job_name)
            return job.iterate(**arrays, **request.options, warm_start=warm_start)

        def outputs(result: Any) -> list[Output]:
            found = cls.outputs(request, arrays, result)
            if request.display.get(BAD_PIXELS):
                found += unusable_outputs(result, request.region.shape)
            return found

        return Task(steps, outputs, request, may_be_left=True)

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        """The layers of a result. This runs in the worker."""
        return [request.like_source(cls.result_key, result.image)]

    def before_show(self, update: Update) -> list[Output]:
        """The outputs to show now. Set ``owes_redraw`` to have the others made again."""
        return update.outputs

    def after_show(self, update: Update) -> None:
        """Called when the result of ``update`` has been shown."""

    def describe(self, result: Any) -> str:
        """What was found, in plain words."""
        return ""

    def details(self, result: Any) -> str:
        """The automatic choices, for those who open Details."""
        return ""

    def reword(self, text: str) -> str:
        """A message of the job, for someone who sees the panel and not the Python call."""
        return text

    def closing_words(self, update: Update) -> str:
        """What to say of a solve that has finished or was cancelled."""
        result = update.result
        if result is None:
            return "Cancelled before the first result."
        took = duration_words(self.pace.elapsed)
        if self.is_previewing:
            words = f"Preview of what is in view, in {took}. Press Run for the whole layer."
        else:
            words = f"Done in {took}." * (update.outcome != "cancelled")
        return f"{words} {self.describe(result)}".strip()

    def warnings(self, update: Update) -> list[str]:
        """What the status leads with, in the warning colour."""
        if update.result is None:
            return []
        found = [*update.result.warnings, *[_CANCELLED] * (update.outcome == "cancelled")]
        stale = [layer for layer in update.request.layers if layer.metadata.get(STALE_KEY)]
        return [*map(self.reword, found), *map(stale_input_words, stale[:1])]

    def convert(self, earlier: Request, request: Request, result: Any) -> Any:
        """The result of ``earlier`` in the units of ``request``; None if they differ in more."""

    def runs_warm(self) -> bool:
        """Whether Run, too, goes on from the last result."""
        return False

    def can_warm_start(self, earlier: Request, request: Request) -> bool:
        return earlier.region == request.region

    # What a subclass, a script or a test calls.

    @property
    def busy(self) -> bool:
        return self.runner.busy or self._live_timer.isActive() or self.input_follower.busy

    @property
    def result(self) -> Any:
        """The result that the layers show."""
        return None if self._last is None else self._last.result

    def run(self) -> None:
        """Solve from scratch, so that the result does not depend on earlier ones."""
        self._live_timer.stop()
        self.runner.submit(partial(self._make_task, warm=False))
        self._show_buttons()

    def run_live(self, *_: object) -> None:
        """In live mode, solve again soon, from the last result."""
        if self.status.live.value and not self._live_timer.isActive():
            self._live_timer.start()
        elif not (self.status.live.value or self.status.is_muted or self.busy) and self.results:
            self.input_follower.mark_stale("the settings have changed")

    def follow_input(self) -> bool:
        """Solve again for an input that has changed, if Live is on and that is quick."""
        request = self.request
        if request is None or not self.status.live.value or self.pace.is_slow(request.region):
            return False
        self.runner.submit(partial(self._make_task, warm=True, following=True))
        self._show_buttons()
        return True

    def redraw(self, *_: object) -> None:
        """Show the result under the present `display`, without disturbing or repeating a solve."""
        for key in self._switched_off():
            self.results.remove(key)
        if self.runner.busy and self.request is not None:
            self.request.display.update(self.display())  # for the iterates to come
            self.owes_redraw = True  # in case the last is on its way already
        elif self._last is not None and self.results:
            self.runner.submit(partial(self._redraw_task, self._last))
        self._show_buttons()

    def cancel(self) -> None:
        """Stop, and keep the last iterate."""
        self._live_timer.stop()
        self.input_follower.forget()
        self.runner.cancel()

    def stop(self, reason: str) -> None:
        """End any solve with these words, and show nothing more of it."""
        if self.runner.busy:
            self.status.say(reason)
            self.status.show_fraction(0)
        self._abandon()

    def toggle_pause(self) -> None:
        self.runner.set_paused(not self.runner.paused)
        self.pace.set_paused(self.runner.paused)
        self._show_buttons()

    def keep(self) -> None:
        self.results.select()
        self.release_results()
        self.status.say("Kept. The next solve goes to a new layer.")

    def release_results(self) -> None:
        """Leave the result layers to the user."""
        self.flip.end()
        self.results.release()
        self._show_buttons()

    # Following the viewer.

    @property
    def is_untouched(self) -> bool:
        return self.request is None and not self.busy and super().is_untouched

    def came_to_front(self) -> None:
        if self.results:
            self.flip.show_after(any_image=False)

    def layer_removed(self, layer: Layer) -> None:
        is_input = self.request is not None and layer in self.request.layers
        stops = self.runner.busy and (is_input or layer in self.results)
        super().layer_removed(layer)
        if stops:
            self.stop(f"Stopped, because '{layer.name}' was deleted.")
        if is_input:  # let its memory go
            self.request, self._provenance = None, Provenance()
            self.input_follower.watch(())
        if self._last is not None and self._last.request.source is layer:
            self.results.release()
            self._last = None
        self._show_buttons()

    def dock_closed(self) -> None:
        self._abandon()
        self.status.live.value = False
        self.flip.end()
        self.input_follower.stop()
        super().dock_closed()

    # Solving.

    def _on_cancel(self) -> None:
        self.cancel()
        if self.runner.busy and not (self._discard or self._is_redrawing):
            self.status.say("Stopping after the present step\N{HORIZONTAL ELLIPSIS}")
        self._show_buttons()

    def _run_warm(self) -> None:
        if not self.streamer.active:  # a slider must not end an hour's work
            self.runner.submit(partial(self._make_task, warm=True))
        self._show_buttons()

    def _make_task(self, warm: bool, following: bool = False) -> Task | None:
        self._is_redrawing = self.owes_redraw = False
        try:
            whole = request = self.make_request()
            replay = self._converted(whole) if warm and not following else None
            if warm and not replay and whole.is_whole_layer and self.pace.is_slow(whole.region):
                if (part := self.make_preview(whole)) is None:
                    return self._wait_for_run()
                request = part
            if self.streamer.takes(request):
                return self._stream_task(request, asked=not warm)
        except Exception as error:
            self._fail(explain(error))
            return None
        earlier = None if self._last is None else self._last.request
        self.results.release_renamed()
        is_new_source = earlier is not None and earlier.source is not request.source
        mine = [*self.results.layers, *self.results.set_aside]
        if (
            is_new_source
            or (earlier is not None and earlier.region.channels != request.region.channels)
            or any(stacking.depends_on(layer, own) for layer in request.layers for own in mine)
        ):
            self.results.release()
        self.is_previewing, self._is_following = request is not whole, following
        self._selects, self._provenance = not warm, self.provenance(request)
        self.input_follower.watch(self.watched_layers(request))
        self.pace.start()
        warm = self.runs_warm() or warm
        warm = warm and earlier is not None and self.can_warm_start(earlier, request)
        self.request, self._discard, self._has_iterate = request, False, False
        self._warnings = []
        self.status.say("Starting\N{HORIZONTAL ELLIPSIS}")
        self.status.details.say("")
        self.status.show_fraction(0)
        self._waiting_timer.start()
        must_import = "device" in request.options and "torch" not in sys.modules
        self.pace.is_fair = replay is None and not must_import
        return self.task(request, self.result if warm else None, replay)

    def _converted(self, request: Request) -> Update | None:
        """The last update, with the result for ``request`` if that takes no solve."""
        last = self._last
        if last is None or last.progress is None or last.outcome != "finished":
            return None
        if self.input_follower.has_changed or self.is_previewing:
            return None
        if (result := self.convert(last.request, request, last.result)) is None:
            return None
        return replace(last, progress=replace(last.progress, _snapshot=lambda: result))

    def _wait_for_run(self) -> Task | None:
        if self.results:
            self.input_follower.mark_stale("the whole layer is too large for Live")
        else:
            self.status.say("The whole layer is too large for Live. Press Run.")
        return None

    def _stream_task(self, request: Request, asked: bool) -> Task | None:
        if not asked:
            self.status.say("Press Run to solve the whole layer into a file.")
            return None
        if (task := self.streamer.begin(request, self.provenance(request))) is not None:
            self.request, self._discard, self.is_previewing = request, False, False
            self.input_follower.watch(())
            self.results.set_previewing(False)
        return task

    def _redraw_task(self, last: Update) -> Task:
        self._discard, self._is_redrawing, self.owes_redraw = False, True, False
        self._is_following = False
        self.results.release_renamed()
        return self.task(replace(last.request, display=self.display()), None, replay=last)

    def _switched_off(self) -> list[str]:
        return [key for key, box in self.switches.items() if not box.value]

    def _on_update(self, update: Update) -> None:
        try:
            if update.outcome == "failed":
                self._fail(self.reword(update.error))
            elif not self._discard:
                (self.streamer.show if self.streamer.active else self._show_update)(update)
        except Exception as error:
            self._abandon()
            self._fail(explain(error))
        self.streamer.active &= not update.is_last
        if update.is_last:
            self.input_follower.resume()
        if self.owes_redraw and update.outcome in ("finished", "cancelled"):
            self.redraw()
        self._show_buttons()

    def _show_update(self, update: Update) -> None:
        if update.result is not None:
            self._show_result(update)
        if not self._is_redrawing:
            self._show_progress(update)

    def _show_result(self, update: Update) -> None:
        update = replace(update, outputs=self.before_show(update))
        request, result = update.request, update.result
        assert update.progress is not None
        # Without the job's own snapshot function, which would keep its buffers alive.
        still = replace(update.progress, _snapshot=lambda: result)
        is_first = not (self._has_iterate or self._is_redrawing)
        self._last, self._has_iterate = replace(update, progress=still, outputs=[]), True
        outputs = [output for output in update.outputs if output.key not in self._switched_off()]
        if is_first:
            self.results.set_previewing(self.is_previewing)
            self.input_follower.flag(self.results.set_aside)
        earlier, metadata = self.results.layers, request.metadata(result)
        if not self._is_redrawing:
            metadata[STALE_KEY] = any(layer.metadata.get(STALE_KEY) for layer in request.layers)
        made = replace(self._provenance, style=request.style)
        self.results.show(outputs, request.source, request.region.placement, metadata, made)
        self.after_show(update)
        is_new = [layer for layer in self.results.layers if layer not in earlier]
        if (is_first or is_new) and not self._is_following:
            self.flip.show_after()
            is_wanted = (is_first and self._selects) or self.results.get(made.main_key) in is_new
            if is_wanted and not stacking.is_painting(self.viewer):
                self.results.select()
        elif is_first and self.tab.is_in_front and not self.status.before.value:
            self.results.present(any_image=False)

    def _show_progress(self, update: Update) -> None:
        progress = update.progress
        assert progress is not None
        tol = self.result.parameters.get("tol") if self._has_iterate else None
        self.status.plot.show_history(update.history, progress.criterion, tol)
        self.status.show_fraction(progress.fraction)
        if update.is_last and not self.is_previewing:
            self.pace.learn(update.request.region, finished=update.outcome == "finished")
        if update.outcome == "running":
            count = f", iteration {progress.iterations}" if progress.iterations else ""
            self.status.say(f"{progress.stage}{count}\N{HORIZONTAL ELLIPSIS}")
        elif update.outcome == "paused":
            self.status.say(f"Paused at iteration {progress.iterations}; not converged yet.")
        elif update.outcome != "superseded":
            warnings = [*self.warnings(update), *map(self.reword, self._warnings)]
            self.status.say(self.closing_words(update), warnings=warnings)
            if (result := update.result) is not None:
                notes = map(self.reword, result.notes[len(result.warnings) :])
                words = convergence_words(result), self.details(result), *notes
                self.status.details.say(" ".join(filter(None, words)))

    def _fail(self, message: str) -> None:
        self.status.say(message, error=True)
        self.status.show_fraction(0)

    def _abandon(self) -> None:
        """Stop, and show nothing more of this solve."""
        self._discard, self.owes_redraw = True, False
        self.cancel()

    def _report_waiting(self) -> None:
        if self.runner.busy and not self._is_redrawing:  # no words would follow a redraw's
            if self.runner.halted:
                self.status.say("Paused; not converged yet.")
            elif is_compiling() and not (self.runner.paused or self.runner.stopping):
                self.pace.is_fair = False
                self.status.say(_COMPILING)
                self.status.show_fraction(None)
            self._waiting_timer.start()

    def _show_buttons(self) -> None:
        is_busy = any(runner.busy for runner in self.findChildren(Runner))
        self.status.show_buttons(
            busy=is_busy, paused=self.runner.paused, has_result=bool(self.results)
        )

    def _mark_tab(self) -> None:
        self.tab.mark(self.status.is_error or bool(self.status.warnings))

    def _on_warning(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.append(text)

"""Run one job at a time in a worker thread, and pass on its iterates no faster than they show."""

import atexit
import math
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from qtpy.QtCore import QCoreApplication, QObject, QThreadPool, QTimer, Signal
from superqt.utils import thread_worker

from napari_variational._errors import explain
from napari_variational._stopping import Stopped, stoppable, watched
from napari_variational.algorithms import Record
from napari_variational.core.results import Progress, bare_progress
from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.layers.outputs import Output

Outcome = Literal["running", "paused", "finished", "cancelled", "superseded", "failed"]

_REPORT_SECONDS = 0.1
_ITERATE_SECONDS = 0.1
# Making and showing iterates may take about one part in this many of the time.
_DISPLAY_SHARE = 4
_LEAVE_MS = 100  # how long Cancel waits for a newer iterate than the one that shows
_ACTIVE: "weakref.WeakSet[_Signals]" = weakref.WeakSet()


@dataclass(frozen=True)
class Task:
    """Both functions run in the worker, so they must touch no widget or layer."""

    steps: Callable[[], Iterator[Progress[Any]]]
    outputs: Callable[[Any], list[Output]]
    request: Any = None  # comes back with every update
    may_be_left: bool = False  # it writes no file, so Cancel need not wait for it to end


@dataclass(frozen=True)
class Update:
    request: Any
    outcome: Outcome
    progress: Progress[Any] | None = None
    history: tuple[Record, ...] = ()
    result: Any = None
    outputs: list[Output] = field(default_factory=list)
    error: str = ""

    @property
    def is_last(self) -> bool:
        return self.outcome not in ("running", "paused")


class _Signals:
    """What the GUI thread tells one worker."""

    def __init__(self, task: Task) -> None:
        self.stop: Outcome | None = None
        self.may_be_left, self.left = task.may_be_left, threading.Event()
        self.latest = Update(task.request, "running", bare_progress())
        self.may_run, self.shown = threading.Event(), threading.Event()
        self.may_run.set()
        self.shown.set()
        self.is_halted = False  # paused between two reports
        self.display_seconds = self.report_seconds = 0.0
        _ACTIVE.add(self)

    def mark_shown(self, began: float, had_iterate: bool) -> None:
        if had_iterate:
            self.display_seconds = time.perf_counter() - began
        else:
            self.report_seconds = time.perf_counter() - began
        self.shown.set()

    def end(self, outcome: Outcome) -> None:
        self.stop = outcome
        self.may_run.set()


def _cancel_each(workers: list[_Signals]) -> None:
    for signals in workers:
        signals.end("cancelled")


@atexit.register
def _stop_all() -> None:
    """Let no worker, least of all a paused one, outlive the application."""
    if workers := list(_ACTIVE):
        _cancel_each(workers)
        if (pool := QThreadPool.globalInstance()) is not None:
            pool.waitForDone(10_000)


def _work(task: Task, signals: _Signals) -> Iterator[Update]:
    # A RuntimeError that escaped would end the worker without any signal.
    try:
        with np.errstate(all="ignore"), stoppable(signals.left):
            yield from _updates(task, signals)
    except Stopped:
        yield Update(task.request, "cancelled")
    except Exception as error:
        yield Update(task.request, "failed", error=explain(error))


def _watched_steps(task: Task, signals: _Signals) -> Iterator[Progress[Any]]:
    """A task's progress. Work between solves has no reports, so it pauses or ends at checkpoints.

    Its last progress then comes once more.
    """
    steps, last, worker = task.steps(), bare_progress(), threading.get_ident()

    def watcher() -> None:
        if last.iterations:
            return
        if threading.get_ident() == worker and not signals.may_run.is_set():
            signals.is_halted = True
            signals.may_run.wait()
            signals.is_halted = False
        if signals.stop is not None:
            raise Stopped

    while True:
        try:
            with watched(watcher):
                last = next(steps)
        except StopIteration:
            return
        except Stopped:
            if signals.left.is_set():
                raise
        yield last


def _updates(task: Task, signals: _Signals) -> Iterator[Update]:
    def update(outcome: Outcome, progress: Progress[Any], with_result: bool) -> Update:
        plain = Update(task.request, outcome, progress, tuple(progress.history))
        if not with_result:
            return plain
        result = progress.result()
        return replace(plain, result=result, outputs=task.outputs(result))

    reported, drawn, making = -math.inf, time.perf_counter(), 0.0
    has_iterate = False
    for progress in _watched_steps(task, signals):
        has_iterate = has_iterate or progress.iterations > 0
        if progress.done:
            yield update("finished", progress, True)
            return
        if not signals.may_run.is_set():
            yield update("paused", progress, has_iterate)
            signals.may_run.wait()
        if signals.stop is not None:
            yield update(signals.stop, progress, has_iterate)
            return
        now = time.perf_counter()
        pause = max(_REPORT_SECONDS, _DISPLAY_SHARE * signals.report_seconds)
        if signals.shown.is_set() and now - reported >= pause:
            rest = max(_ITERATE_SECONDS, _DISPLAY_SHARE * (making + signals.display_seconds))
            draw = has_iterate and now - drawn >= rest
            item = update("running", progress, draw)
            reported = time.perf_counter()
            if draw:
                drawn, making = reported, reported - now
            signals.shown.clear()
            yield item
    raise RuntimeError("the job ended without a result")


class Runner(QObject):
    """The newest task wins: it stops the running one and replaces any that was waiting."""

    updated = Signal(object)
    warned = Signal(str)
    handed_over = Signal()  # to the task that was waiting

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._running: list[_Signals] = []  # none or one
        self._waiting: Callable[[], Task | None] | None = None
        self._leave_timer = QTimer(self)
        self._leave_timer.setSingleShot(True)
        self._leave_timer.setInterval(_LEAVE_MS)
        self._leave_timer.timeout.connect(self._leave)
        when_destroyed(self, partial(_cancel_each, self._running))
        if (application := QCoreApplication.instance()) is not None:
            application.aboutToQuit.connect(self.cancel)

    @property
    def busy(self) -> bool:
        return any(self._waiting is not None or not s.left.is_set() for s in self._running)

    @property
    def has_worker(self) -> bool:
        """Also one that Cancel has left to end by itself."""
        return bool(self._running)

    @property
    def paused(self) -> bool:
        return any(not signals.may_run.is_set() for signals in self._running)

    @property
    def halted(self) -> bool:
        """Whether a pause has taken hold outside a solve, of which no update tells."""
        return any(signals.is_halted for signals in self._running)

    @property
    def stopping(self) -> bool:
        return any(signals.stop == "cancelled" for signals in self._running)

    def submit(self, make_task: Callable[[], Task | None]) -> None:
        """``make_task`` is called when the worker is free, so it sees the last result."""
        if self._running:
            self._waiting = make_task
            self._running[0].end("superseded")
        elif (task := make_task()) is not None:
            self._start(task)

    def cancel(self) -> None:
        self._waiting = None
        _cancel_each(self._running)
        if any(signals.may_be_left for signals in self._running):
            self._leave_timer.start()

    def _leave(self) -> None:
        """End with the iterate that shows. The worker stops at its next checkpoint."""
        for signals in self._running:
            if signals.stop == "cancelled" and not signals.left.is_set():
                signals.left.set()
                self.updated.emit(replace(signals.latest, outcome="cancelled"))

    def set_paused(self, paused: bool) -> None:
        for signals in self._running:
            if paused and signals.stop is None:
                signals.may_run.clear()
            else:
                signals.may_run.set()

    def _start(self, task: Task) -> None:
        self._leave_timer.stop()
        signals = _Signals(task)
        self._running.append(signals)
        # A paused worker holds its thread, and must not starve the other panels.
        pool = QThreadPool.globalInstance()
        pool.setMaxThreadCount(max(pool.maxThreadCount(), len(_ACTIVE) + 1))
        worker = thread_worker(_work, ignore_errors=True)(task, signals)
        worker.yielded.connect(self._on_update)
        worker.warned.connect(self._on_warning)
        worker.start()

    def _on_warning(self, arguments: tuple[Any, ...]) -> None:
        if issubclass(arguments[1], UserWarning | RuntimeWarning):
            self.warned.emit(str(arguments[0]))

    def _on_update(self, update: Update) -> None:
        signals, began = self._running[0], time.perf_counter()
        if update.is_last:
            self._running.clear()
            if update.outcome == "superseded" and self._waiting is None:
                update = replace(update, outcome="cancelled")
        elif update.result is not None or signals.latest.result is None:
            signals.latest = update
        if not signals.left.is_set():
            self.updated.emit(update)
        # The repaint is part of the cost, and is over only when the event loop has run.
        QTimer.singleShot(0, partial(signals.mark_shown, began, bool(update.outputs)))
        if update.is_last and (waiting := self._waiting) is not None:
            self._waiting = None
            self.submit(waiting)
            self.handed_over.emit()


def has_busy_runner(panel: QObject) -> bool:
    return any(runner.has_worker for runner in panel.findChildren(Runner))


class BackgroundCall(QObject):
    """The newest request wins. What an older one returns is dropped."""

    failed = Signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.runner = Runner(self)
        self.runner.updated.connect(self._on_update)
        self._deliver: Callable[[Any], None] | None = None

    @property
    def is_pending(self) -> bool:
        """Whether an outcome is still to be delivered."""
        return self._deliver is not None

    def start(self, work: Callable[[], Any], deliver: Callable[[Any], None]) -> None:
        """Call ``work`` in the worker, then ``deliver`` with its outcome on the GUI thread."""
        self._deliver = partial(deliver)  # a new object, by which this request is known

        def steps() -> Iterator[Progress[Any]]:
            outcome = work()
            yield bare_progress(done=True, result=lambda: outcome)

        task = Task(steps, lambda _: [], self._deliver)
        self.runner.submit(lambda: task)

    def cancel(self) -> None:
        self._deliver = None
        self.runner.cancel()

    def _on_update(self, update: Update) -> None:
        deliver = self._deliver
        if deliver is None or update.request is not deliver or update.outcome == "cancelled":
            return
        self._deliver = None
        if update.outcome == "failed":
            self.failed.emit(update.error)
            return
        try:
            deliver(update.result)
        except Exception as error:
            self.failed.emit(explain(error))

"""One piece of work in a worker thread, for a panel that runs no job."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_variational.widgets.base.runner import Runner, Task, Update, bare_progress, explain


class BackgroundCall(QObject):
    """The newest request wins. What an older one returns is dropped."""

    failed = Signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.runner = Runner(self)
        self.runner.updated.connect(self._on_update)
        self._deliver: Callable[[Any], None] | None = None

    def start(self, work: Callable[[], Any], deliver: Callable[[Any], None]) -> None:
        """Call ``work`` in the worker, then ``deliver`` with its outcome on the GUI thread."""
        self._deliver = partial(deliver)  # a new object, by which this request is known
        done = bare_progress(done=True, result=work)
        task = Task(lambda: iter([done]), lambda _: [], self._deliver)
        self.runner.submit(lambda: task)

    def cancel(self) -> None:
        self._deliver = None
        self.runner.cancel()

    def _on_update(self, update: Update) -> None:
        deliver = self._deliver
        if deliver is None or update.request is not deliver:
            return
        self._deliver = None
        if update.outcome == "failed":
            self.failed.emit(update.error)
            return
        try:
            deliver(update.result)
        except Exception as error:
            self.failed.emit(explain(error))

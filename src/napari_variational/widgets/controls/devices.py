"""The list of the devices that a job can run on.

Finding GPUs means importing PyTorch, which takes seconds and much memory, and would stall the
viewer even from a thread. So another process does it, once, when a list first shows.
"""

import json
import subprocess
import sys
import threading
from concurrent.futures import Future
from functools import cache
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtCore import QEvent, QObject, QTimer

from napari_variational.arrays.devices import INSTALL, has_torch, list_devices
from napari_variational.widgets.controls.basic import keep_narrow

_PROGRAM = (
    "import json; from napari_variational.arrays.devices import list_devices; "
    "print('\\n' + json.dumps(list_devices()))"
)
_PATIENCE_SECONDS, _POLL_MS = 120, 100
_TOOLTIP = "Where the iterations run: on the CPU, or on a GPU."


def find_devices() -> dict[str, str]:
    """What `list_devices` gives, without PyTorch in this process if that can be avoided."""
    if "torch" in sys.modules or getattr(sys, "frozen", False):  # frozen, there is no interpreter
        return list_devices()
    found = subprocess.run(
        [sys.executable, "-P", "-c", _PROGRAM],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=True,
        timeout=_PATIENCE_SECONDS,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    return dict(json.loads(found.stdout.splitlines()[-1]))


@cache
def search() -> "Future[dict[str, str]]":
    """The one search of this session."""
    future: Future[dict[str, str]] = Future()

    def work() -> None:
        try:
            future.set_result(find_devices())
        except Exception as error:  # such as a broken driver
            future.set_exception(error)

    if has_torch():
        threading.Thread(target=work, name="finding GPUs", daemon=True).start()
    else:
        future.set_result({})
    return future


class _OnShow(QObject):
    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Show:
            self.parent().start(0)
        return False


class DeviceChoice(ComboBox):
    """Its value is a name for ``device``, or None for the first entry.

    It takes any name, as from a recipe, and marks one that is absent. The job then says why.
    """

    null_value = object()  # magicgui reports no change to its null value, by default None

    def __init__(self, first: str | None = None) -> None:
        """``first`` is the text of an entry before the CPU, which is otherwise the first."""
        self._fixed = [("CPU", None)] if first is None else [(first, None), ("CPU", "cpu")]
        self._gpus: dict[str, str] | None = None  # until they are known
        self._given: str | None = None
        super().__init__(name="device", label="Device", tooltip=_TOOLTIP, choices=self._entries)
        keep_narrow(self)
        self._timer = QTimer(self.native, singleShot=True)
        self._timer.timeout.connect(self._look)
        self.native.installEventFilter(_OnShow(self._timer))

    @property
    def value(self) -> Any:
        return self.get_value()

    @value.setter
    def value(self, name: Any) -> None:
        name = None if name == "cpu" and len(self._fixed) == 1 else name
        if name not in self.choices:
            self._given = name
            self._refresh()
        ComboBox.value.fset(self, name)

    def _entries(self, _: object = None) -> list[tuple[str, str | None]]:
        gpus, given = self._gpus or {}, self._given
        entries = [*self._fixed, *((f"{model} ({name})", name) for name, model in gpus.items())]
        if given is not None and given not in gpus:
            is_there = given == "torch-cpu" or (given == "cuda" and "cuda:0" in gpus)
            is_absent = self._gpus is not None and not is_there
            entries.append((given + " (not found)" * is_absent, given))
        return entries

    def _refresh(self) -> None:
        chosen = self.value
        with self.changed.blocked():
            self.native.clear()  # or magicgui would keep the old order
            self.reset_choices()
            ComboBox.value.fset(self, chosen if chosen in self.choices else None)

    def _look(self) -> None:
        if not (future := search()).done():
            self.tooltip = f"{_TOOLTIP} Still looking for GPUs\N{HORIZONTAL ELLIPSIS}"
            self._timer.start(_POLL_MS)
            return
        found = {} if future.exception() else future.result()
        self._gpus = {name: model for name, model in found.items() if name != "cpu"}
        if not has_torch():
            self.tooltip = f"{_TOOLTIP} A GPU needs PyTorch: run {INSTALL} and restart napari."
        else:
            self.tooltip = _TOOLTIP + " PyTorch finds no GPU here." * (not self._gpus)
        self._refresh()

"""Headers that were parsed lately. A plate has thousands of scenes, and each opens its file."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

_KEPT = 8
# A file that is changed twice within one tick of its disk's clock keeps its time.
_TICK, _COARSE_TICK = 0.02, 2.0  # seconds


class Header:
    """What was learned from ``path``. It holds no open file while it is not in use."""

    def __init__(self, path: Path) -> None:
        self.path, self._states = path, dict[Path, object]()
        self.lock = threading.RLock()  # the libraries' files have one position
        self.watch([path])

    def watch(self, files: Iterable[Path]) -> None:
        """Note the state of files or folders that it was read from."""
        for file in files:
            is_settled, state = _state(file)
            self._states.setdefault(file, state if is_settled else object())

    def sources(self, scene: int | None) -> Iterable[Path]:
        """Those of the watched files that the list of scenes, and this scene, depend on."""
        return [self.path]

    def is_current(self, scene: int | None) -> bool:
        return all(self._states[file] == _state(file)[1] for file in self.sources(scene))


_H = TypeVar("_H", bound=Header)
_recent: dict[tuple[object, Path], Any] = {}
_lock = threading.Lock()


@contextmanager
def remembered(kind: Callable[[Path], _H], path: Path, scene: int | None = None) -> Iterator[_H]:
    """The header, for one thread at a time. It is parsed again if its files have changed."""
    header = _recent.get((kind, path))
    if header is None or not header.is_current(scene):
        header = kind(path)
    with _lock:
        _recent.pop((kind, path), None)
        _recent[kind, path] = header
        if len(_recent) > _KEPT:
            del _recent[next(iter(_recent))]
    with header.lock:
        yield header


def _state(path: Path) -> tuple[bool, object]:
    """Whether a further change would show, and what would then differ."""
    try:
        about = os.stat(path)
    except OSError:
        return True, None
    tick = _TICK if about.st_mtime_ns % 10**9 else _COARSE_TICK
    is_settled = abs(time.time() - about.st_mtime) > tick
    return is_settled, (about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns)

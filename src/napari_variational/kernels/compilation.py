"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from filelock import FileLock
from numba.core import event
from numba.core.caching import FunctionCache

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Serial and without the GIL: parallel=True can abort the process when two threads enter it.
# fastmath assumes that no value is NaN or infinite.
OPTIONS: dict[str, Any] = {"fastmath": True, "nogil": True, "error_model": "numpy"}

_LOCK_SECONDS = 20


class _TolerantCache(FunctionCache):
    """A cache that processes can share, and whose failures cost a compilation, never the solve.

    Numba picks a free file name and then writes the index and the code apart. Two processes that
    did so at once could file one signature's code under another's, so they take turns.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            with self._turn():
                return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise almost anything while it is unpickled
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception), self._turn():  # the disk may be full or read-only
            try:
                super().save_overload(sig, data)
            except Exception:  # saving reads the index first, so a damaged one must be emptied
                self.flush()
                super().save_overload(sig, data)

    def _turn(self) -> FileLock:
        return FileLock(Path(self.cache_path, "kernels.lock"), timeout=_LOCK_SECONDS)


@cache
def sources_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile an entry point on first use, and cache it on disk where that is possible."""
    compiled = numba.njit(**OPTIONS)(function)
    try:
        # Numba notices edits to the function's own file only, not to those of its callees.
        function.__qualname__ += f"_{sources_digest()}"
        compiled._cache = _TolerantCache(function)
    except (RuntimeError, OSError):  # no writable folder, or no source file
        pass
    return cast("Callable[_P, _R]", compiled)


def cache_folder() -> str | None:
    """Where compiled kernels are kept; None if there is no folder that can be written."""
    try:
        return str(FunctionCache(cache_folder).cache_path)
    except (RuntimeError, OSError):
        return None


def subroutine(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a function that only kernels call. Without Python wrappers it compiles faster.

    It is always inlined. A call would reach one copy of it after compiling and another after
    loading the cache, and the two round differently.
    """
    options = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast("Callable[_P, _R]", numba.njit(**options)(function))


class _CompileCounter(event.Listener):
    depth = 0

    def on_start(self, _: object) -> None:
        self.depth += 1

    def on_end(self, _: object) -> None:
        self.depth -= 1


_counter = _CompileCounter()
event.register("numba:compile", _counter)


def is_compiling() -> bool:
    """Whether some thread is compiling now, so that a panel can explain the wait."""
    return _counter.depth > 0

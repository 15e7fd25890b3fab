"""How kernels are compiled and cached."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import llvmlite
import numba
from filelock import FileLock
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Serial and without the GIL: parallel=True can abort the process when two threads enter it.
# fastmath assumes that no value is NaN or infinite.
OPTIONS: dict[str, Any] = {"fastmath": True, "nogil": True, "error_model": "numpy"}

_LOCK_SECONDS = 20


class _Entries:
    """The compiled code of one kernel on disk, in a file for each signature.

    Numba's own store has an index, which after a failed write can name the code of another
    signature. Here a file is named after its key, holds that key, and begins with a checksum.
    """

    def __init__(self, folder: str, name: str, source: object) -> None:
        self._folder, self._name = Path(folder), name
        self._version = (source, numba.__version__, llvmlite.__version__)

    def load(self, key: object) -> object:
        stored = self._path(key).read_bytes()
        checksum, content = stored[:32], stored[32:]
        if hashlib.sha256(content).digest() != checksum:
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == (self._version, key) else None

    def save(self, key: object, code: object) -> None:
        content = dumps(((self._version, key), code))
        partial = self._folder / "kernel.partial"  # one name, so that killed writers leave no heap
        with FileLock(self._folder / "kernels.lock", timeout=_LOCK_SECONDS):
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(self._path(key))
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr((self._version, key)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.kernel"


class _TolerantCache(FunctionCache):
    """A cache whose failures cost a compilation, never the solve."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        source = self._impl.locator.get_source_stamp()
        self._cache_file = _Entries(self.cache_path, self._impl.filename_base, source)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # absent, unreadable, or with a type that can no longer be unpickled
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the disk may be full or read-only, or the lock held for long
            super().save_overload(sig, data)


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

"""Have kernels compiled before they are needed, which takes seconds once for each installation.

Other processes fill Numba's cache. A thread would hold the compiler's lock against a solve, take
turns with the viewer, and leave garbage whose collection stalls it.
"""

import atexit
import hashlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import napari

from napari_variational._stopping import Stopped, checkpoint, stoppable
from napari_variational.jobs.rehearsal import Kind, rehearse
from napari_variational.kernels.compilation import cache_folder, sources_digest

_VARIABLE = "NAPARI_VARIATIONAL_PRECOMPILE"
_OURS = "import gc; gc.disable(); from napari_variational.jobs.rehearsal import *; {}({!r}, {!r})"
# napari would compile these on the GUI thread, at the first mask or shape.
_NAPARIS = """
import os
getattr(os, "nice", int)(10)
import numpy as np
from napari.layers import Labels, Shapes

for kind in (np.int32, np.uint32, np.int64):
    Labels(np.ones((8, 8), kind))
Shapes().add_polygons([[0, 0], [9, 0], [3, 3], [0, 9]])
"""

_exiting = threading.Event()
_threads: list[threading.Thread] = []
_processes: list["subprocess.Popen[bytes]"] = []


def precompile_job(job: str, kind: Kind) -> None:
    """Compile the job's kernels if need be, and then load them."""
    if os.environ.get(_VARIABLE, "").strip() != "0":
        _begin_job(job, kind)


@cache
def precompile_napari() -> None:
    source = Path(napari.__file__)
    stamp = _stamp(source, source.stat().st_mtime)
    if os.environ.get(_VARIABLE, "").strip() != "0" and stamp and not stamp.exists():
        _begin(lambda: _run([_NAPARIS], stamp))


@cache
def _begin_job(job: str, kind: Kind) -> None:
    def work() -> None:
        stamp = _stamp(sources_digest(), job, kind)
        if stamp and not stamp.exists():
            _run([_OURS.format(name, job, kind) for name in ("lead", "assist")], stamp)
        checkpoint()
        rehearse(job, kind)
        import_module("pandas")  # which napari would import for the first labels or vectors

    _begin(work)


def _begin(work: Callable[[], None]) -> None:
    def quietly() -> None:
        # Whatever fails here fails again in Run, where the panel explains it.
        with suppress(Stopped, Exception), stoppable(_exiting):
            work()

    _threads.append(thread := threading.Thread(target=quietly, name="precompiling", daemon=True))
    thread.start()


def _stamp(*facts: object) -> Path | None:
    """A file whose name changes with whatever empties the cache; None if nothing can fill that."""
    folder = cache_folder()
    if folder is None or getattr(sys, "frozen", False):  # then the executable is no interpreter
        return None
    text = repr((*facts, sys.version, version("numba")))
    return Path(folder, f"precompiled-{hashlib.sha256(text.encode()).hexdigest()[:12]}")


def _run(programs: list[str], stamp: Path) -> None:
    """Start them all, and wait for the first."""
    started = [
        subprocess.Popen(
            [sys.executable, "-P", "-c", program],  # -P: import nothing from the user's folder
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        for program in programs
    ]
    _processes.extend(started)
    if not _exiting.is_set() and started[0].wait() == 0:
        stamp.touch()


@atexit.register
def _finish() -> None:
    """Leave no process behind, and no thread within Numba while the interpreter is torn down."""
    _exiting.set()
    for _ in range(2):  # a thread may have been about to start one
        for process in _processes:
            process.terminate()
            process.wait()
        for thread in _threads:
            thread.join(10)

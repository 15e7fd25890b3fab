"""One run at a time for each output. Two would delete each other's unfinished work."""

import itertools
import os
import time
from collections.abc import Generator
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout

from napari_variational._errors import InputError
from napari_variational.batch.workspace import Step, work_folder

_R = TypeVar("_R")
_PATIENCE = 10.0  # seconds; a run that was cancelled may still be clearing up


class BusyError(InputError):
    """Another run is making this output."""


def in_turn(target: Path, work: Generator[Step, None, _R]) -> Generator[Step, None, _R]:
    """Do the work once no other run is making ``target``.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    path = work_folder(target).with_suffix(".lock")
    made = list(itertools.takewhile(lambda folder: not os.path.exists(folder), path.parents))
    lock = FileLock(path, thread_local=False)
    try:
        yield from _acquire(lock, target)
        with closing(work):
            return (yield from work)
    finally:
        if lock.is_locked:
            with suppress(OSError):  # Windows removes it on release
                path.unlink()
            lock.release()
        for folder in made:
            with suppress(OSError):  # unless it is empty
                folder.rmdir()


def _acquire(lock: FileLock, target: Path) -> Generator[Step, None, None]:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        try:
            lock.acquire(timeout=0.1)
        except Timeout:
            yield Step(0.0, "Waiting for another run")
        except FileNotFoundError:  # that run has just removed the empty folder
            time.sleep(0.01)
        except OSError:  # the disk has no locks; or it is full or read-only, which the work reports
            return
        else:
            return
    raise BusyError(
        f"Another run is writing {target}. Give the command again when it has ended, or choose "
        "another output."
    )

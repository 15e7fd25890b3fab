"""The subcommand that compiles the kernels ahead of time."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent import futures

from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.rehearsal import KINDS, rehearse
from napari_variational.kernels.compilation import cache_folder
from napari_variational.kernels.threads import THREADS_VARIABLE, thread_count

_MOST_PROCESSES = 4  # more would only compile the kernels that jobs share, each for itself


def compile_jobs(names: Sequence[str], axes: int | None) -> None:
    if (folder := cache_folder()) is None:
        raise OSError(
            "No folder for the compiled code can be written. Name one in NUMBA_CACHE_DIR."
        )
    began = time.perf_counter()
    for job in _compiled(list(dict.fromkeys(names or JOBS)), axes):
        print(
            f"{job.replace('_', '-')}: ready after {time.perf_counter() - began:.0f} s", flush=True
        )
    print(f"The compiled code is in {folder}.")


def _compiled(jobs: list[str], axes: int | None) -> Iterator[str]:
    """Each job, once it is ready. Numba compiles on one core, so processes share the jobs."""
    if (count := min(thread_count(), len(jobs), _MOST_PROCESSES)) == 1:
        yield from (_compile(job, axes) for job in jobs)
        return
    pool = futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _begin_worker)
    try:
        for done in futures.as_completed([pool.submit(_compile, job, axes) for job in jobs]):
            yield done.result()
    except futures.BrokenExecutor as error:
        raise OSError(
            "A compiling process was ended, perhaps for lack of memory. "
            f"Set {THREADS_VARIABLE}=1 to compile in one."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _compile(job: str, axes: int | None) -> str:
    for kind in KINDS:
        if axes in (None, kind.axes):
            rehearse(job, kind)
    return job


def _begin_worker() -> None:
    """It ends with the command, however that ends."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.environ[THREADS_VARIABLE] = "1"
    gc.set_threshold(100_000)  # the compiler makes so many objects that collecting them shows

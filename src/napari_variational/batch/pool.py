"""Where tasks run: on this process's threads, or on the workers of a Dask cluster."""

import itertools
import queue
import threading
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from napari_variational._errors import InputError
from napari_variational._stopping import stoppable
from napari_variational.arrays import checks
from napari_variational.arrays.memory import allowed_memory
from napari_variational.core.tiles.tiling import TILE_BYTES
from napari_variational.kernels.threads import limit_threads, thread_count

Task = Callable[[], Any]

_PATIENCE = 0.1  # seconds between two chances to cancel
_CONNECT_SECONDS = 20
# Ctrl+C reaches every process of the terminal. The cluster's owner ends the workers, and quietly.
_WORKER_SETUP = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


@dataclass(frozen=True)
class Pool:
    client: Any = None  # of dask.distributed; None for local threads
    threads: int = 1  # that a task on the cluster may use

    def each(
        self, tasks: Iterable[Task], size: float = 1.0
    ) -> Generator[tuple[int, Any] | None, None, None]:
        """Yield each task's number and future as it ends, and None while waiting.

        A task needs about ``size`` bytes. Only a few are submitted ahead, so that any number of
        them takes the same memory. Closing the generator stops them all.
        """
        waiting: Iterator[tuple[int, Task]] = enumerate(tasks)
        with ExitStack() as stack:
            if self.client is None:
                first = list(itertools.islice(waiting, thread_count()))
                waiting = itertools.chain(first, waiting)
                # All the tiles under way share one budget, so memory does not grow with the cores.
                width = max(min(len(first), int(min(TILE_BYTES, allowed_memory() / 2) // size)), 1)
                submit = stack.enter_context(_on_threads(width))
            else:
                # Workers may still be on their way, or be about to be replaced.
                width = max(sum(self.client.nthreads().values()), 4)
                submit = stack.enter_context(_on_cluster(self.client, self.threads))
            running: dict[Any, int] = {}
            ended = queue.SimpleQueue[Any]()
            while True:
                for number, task in itertools.islice(waiting, 2 * width + 1 - len(running)):
                    running[future := submit(task)] = number
                    future.add_done_callback(ended.put)
                if not running:
                    return
                try:
                    future = ended.get(timeout=_PATIENCE)
                except queue.Empty:
                    yield None
                else:
                    yield running.pop(future), future


@contextmanager
def _on_threads(width: int) -> Iterator[Callable[[Task], Any]]:
    threads, stop = max(thread_count() // width, 1), threading.Event()
    executor = futures.ThreadPoolExecutor(width, "variational tile")
    try:
        yield lambda task: executor.submit(_run, task, threads, stop)
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)


@contextmanager
def _on_cluster(client: Any, threads: int) -> Iterator[Callable[[Task], Any]]:
    """Not the client's executor: a future of that never ends if fetching its result fails."""
    submitted = weakref.WeakSet[Any]()

    def submit(task: Task) -> Any:
        submitted.add(future := client.submit(_run, task, threads, None, pure=False))
        return future

    try:
        yield submit
    finally:
        for future in list(submitted):
            future.release()  # the scheduler drops a task that nobody waits for


def _run(task: Task, threads: int, stop: threading.Event | None) -> Any:
    with limit_threads(threads), stoppable(stop or threading.Event()):
        return task()


@contextmanager
def open_pool(workers: int | None = None, scheduler: Any = None) -> Iterator[Pool]:
    """Local threads, a new cluster of ``workers`` processes, or the cluster at ``scheduler``."""
    if workers is None and scheduler is None:
        yield Pool()
        return
    if workers is not None and scheduler is not None:
        raise InputError("workers starts a cluster and scheduler joins one. Pass only one.")
    try:
        import distributed
    except ImportError as error:
        raise InputError("A cluster needs dask.distributed: pip install distributed.") from error
    if isinstance(scheduler, distributed.Client):
        yield Pool(scheduler)
        return
    with ExitStack() as stack:
        threads = 1
        if workers is not None:
            threads = max(thread_count() // checks.whole_number("workers", workers, at_least=1), 1)
            scheduler = stack.enter_context(local_cluster(workers))
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        yield Pool(stack.enter_context(client), threads)


def local_cluster(workers: int) -> Any:
    """Processes of one thread each, that listen on loopback alone and serve no dashboard."""
    import distributed

    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Without a dashboard the scheduler still serves health pages, by default on any interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
        preload=[_WORKER_SETUP],
        silence_logs="ERROR",
    )

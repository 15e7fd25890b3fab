"""Solving tile after tile into files, on threads or a Dask cluster, so that a run can resume."""

import itertools
import queue
import threading
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da

from napari_variational._errors import InputError, gravest_first
from napari_variational._stopping import stoppable
from napari_variational._types import Index
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask
from napari_variational.arrays.memory import allowed_memory
from napari_variational.batch.products import Destination
from napari_variational.batch.workspace import Step, Workspace, read_json, write_json
from napari_variational.core.tiles.grid import axes_of
from napari_variational.core.tiles.tiling import TILE_BYTES, Report, Tile, Tiling
from napari_variational.io.formats.zarr_store import Sink, finish, open_sink
from napari_variational.io.picture import with_filled
from napari_variational.io.pixels import convert, loss_notes
from napari_variational.kernels.threads import limit_threads, thread_count

Task = Callable[[], Any]

_PATIENCE = 0.1  # seconds between two chances to cancel
_CONNECT_SECONDS = 20
# Ctrl+C reaches every process of the terminal. The cluster's owner ends the workers, and quietly.
_WORKER_SETUP = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_SOLVING_SHARE = 0.97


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
            elif self.client.scheduler is None:
                raise ConnectionError("The connection to the cluster is closed.")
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


def stream(
    tiling: Tiling, destinations: Mapping[str, Destination], workspace: Workspace, pool: Pool
) -> Generator[Step, None, Report]:
    """Make the drafts of the outputs. Gives the worst tile's report, with every note."""
    for destination in destinations.values():
        destination.check()
    if tiling.job.name == "inpaint":  # a store's record is written before its tiles
        yield Step(0.0, "Recording the mask")
        picture = with_filled(destinations["image"].picture, _to_fill(tiling))
        destinations = {"image": replace(destinations["image"], picture=picture)}
    workspace.open([tiling.grid, tiling.plan.parameters])
    sinks = {name: _sink(name, each, tiling, workspace) for name, each in destinations.items()}
    marks = workspace.folder / "tiles"
    marks.mkdir(exist_ok=True)

    def mark(index: Index) -> Path:
        return marks / "-".join(map(str, index))

    def is_open(index: Index) -> bool:
        return read_json(mark(index)) is None

    count = tiling.grid.count
    found = count - sum(map(is_open, tiling.grid.indices()))
    tasks = (
        partial(_solve_into, tiling.tile(index), sinks, mark(index).absolute())
        for index in filter(is_open, tiling.grid.indices())
    )

    def solved(done: int) -> Step:
        done += found
        return Step(_SOLVING_SHARE * done / count, f"Solved {done} of {count} tiles")

    yield from _follow(pool, tasks, tiling.tile_bytes, solved)
    records = [read_json(mark(index)) for index in tiling.grid.indices()]
    report = Report.worst(Report.from_json(record["report"]) for record in records)
    notes = [*tiling.notes, *report.notes]
    if found:
        notes.append(f"Resumed: {found} of the {count} tiles were solved already.")
    for name, destination in destinations.items():
        lost = sum(record["lost"][name] for record in records)
        notes += loss_notes(lost, destination.size, destination.dtype)
        notes += yield from _finish(sinks[name], destination, workspace, pool)
    return report._replace(notes=gravest_first(notes))


def _to_fill(tiling: Tiling) -> Any:
    """The masked and the NaN elements of the image, lazily."""
    image, layout = as_dask(tiling.arrays["image"]), tiling.layout
    marked = da.zeros_like(image, bool)
    if "mask" in tiling.arrays:
        mask = as_dask(tiling.arrays["mask"]) != 0
        axes = axes_of(tiling.job.arguments["mask"], mask.shape, layout)
        marked |= mask[tuple(slice(None) if a in axes else None for a in range(image.ndim))]
    return marked | da.isnan(image) if image.dtype.kind == "f" else marked


def _is_zarr(destination: Destination) -> bool:
    return destination.path.suffix.lower() == ".zarr"


def _sink(name: str, destination: Destination, tiling: Tiling, workspace: Workspace) -> Sink:
    path, tile = sink_path(name, destination, workspace), tiling.outputs[name].tile
    return open_sink(path, destination.picture, tile, by_planes=not _is_zarr(destination))


def sink_path(name: str, destination: Destination, workspace: Workspace) -> Path:
    """Only Zarr takes tiles side by side, so the other formats are copied from one at the end."""
    is_final = _is_zarr(destination)
    return workspace.draft(destination.path) if is_final else workspace.folder / f"{name}.zarr"


def _solve_into(tile: Tile, sinks: Mapping[str, Sink], mark: Path) -> None:
    cores, report = tile.solve()
    lost = {}
    for name, sink in sinks.items():
        values, lost[name] = convert(cores[name], sink.levels[0].dtype)
        sink.put(tile.parts[name].place, values)
    write_json(mark, {"report": report.to_json(), "lost": lost})


def _follow(
    pool: Pool, tasks: Iterable[Task], size: float, step: Callable[[int], Step]
) -> Generator[Step, None, None]:
    done = 0
    with closing(pool.each(tasks, size)) as ends:
        for end in ends:
            if end is not None:
                end[1].result()
                done += 1
            yield step(done)


def _finish(
    sink: Sink, destination: Destination, workspace: Workspace, pool: Pool
) -> Generator[Step, None, list[str]]:
    draft = workspace.draft(destination.path)
    if not _is_zarr(destination):
        yield Step(_SOLVING_SHARE, f"Writing {destination.path.name}")
        return destination.write(draft, sink.levels[0])
    step = Step(_SOLVING_SHARE, "Making the overview levels")
    for level in range(1, len(sink.levels)):
        yield from _follow(pool, sink.shrinking(level), 1e8, lambda _: step)
    for leftover in draft.rglob("*.partial"):  # chunks that a killed worker was writing
        leftover.unlink()
    return finish(draft, destination.picture, sink)

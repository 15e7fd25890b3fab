"""Solving tile after tile into files, in bounded memory, so that a stopped run can go on."""

from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path

from napari_variational._errors import gravest_first
from napari_variational._types import Index
from napari_variational.batch.outcome import Step
from napari_variational.batch.pool import Pool, Task
from napari_variational.batch.products import Destination
from napari_variational.batch.workspace import Workspace, read_json, write_json
from napari_variational.core.tiles.tiling import Report, Tile, Tiling
from napari_variational.io.formats.zarr_store import Sink, finish, open_sink
from napari_variational.io.pixels import convert, loss_notes

_SOLVING_SHARE = 0.97


def stream(
    tiling: Tiling, destinations: Mapping[str, Destination], workspace: Workspace, pool: Pool
) -> Generator[Step, None, Report]:
    """Make the drafts of the outputs. Gives the worst tile's report, with every note."""
    for destination in destinations.values():
        destination.check()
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


def _is_zarr(destination: Destination) -> bool:
    return destination.path.suffix.lower() == ".zarr"


def _sink(name: str, destination: Destination, tiling: Tiling, workspace: Workspace) -> Sink:
    """Only Zarr takes tiles side by side, so the other formats are copied from one at the end."""
    is_final = _is_zarr(destination)
    path = workspace.draft(destination.path) if is_final else workspace.folder / f"{name}.zarr"
    return open_sink(path, destination.picture, tiling.outputs[name].tile, by_planes=not is_final)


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

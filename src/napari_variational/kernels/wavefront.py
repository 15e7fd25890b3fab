"""Several iterations in one pass over the rows, on several threads, with the serial result.

A "row" is one index of the first spatial axis. The dual step of row ``i`` reads the primal rows
``i`` and ``i + 1``; the primal step of row ``i`` reads the dual rows ``i - 1`` and ``i``. So
iteration ``k`` may trail ``k`` rows behind the first, which keeps the rows in cache. Threads each
take a strip that narrows by a row at either side per iteration; the wedges left between the
strips are filled afterwards. Every row sees the same arithmetic whatever the number of threads.
"""

from collections.abc import Callable
from typing import NamedTuple

from napari_variational.kernels.compilation import subroutine
from napari_variational.kernels.threads import parallel_map, split, thread_count

# Below this many element updates, waking another thread costs more than it saves.
_WORK_PER_THREAD = 150_000
_WORK_PER_TURN = 10_000_000


class Band(NamedTuple):
    """The rows of the first iteration, and how far each end moves with every further one."""

    dual_start: int
    dual_stop: int
    primal_start: int
    primal_stop: int
    start_slope: int = 0
    stop_slope: int = 0


@subroutine
def front_range(band: Band, depth: int) -> tuple[int, int]:
    """The values of ``row + iteration`` that occur in the band."""
    stop = max(band.dual_stop, band.primal_stop) + (depth - 1) * (1 + band.stop_slope)
    return min(band.dual_start, band.primal_start), stop


@subroutine
def steps_due(band: Band, row: int, iteration: int) -> tuple[bool, bool]:
    """Whether the band holds the dual step, and the primal step, of this row and iteration."""
    low, high = row - iteration * band.start_slope, row - iteration * band.stop_slope
    return (
        band.dual_start <= low and high < band.dual_stop,
        band.primal_start <= low and high < band.primal_stop,
    )


def row_strips(rows: int, work: int, least_rows: int = 1) -> list[tuple[int, int]]:
    """One run of rows for each thread that ``work`` element updates can keep busy.

    Much work is cut into several runs for each, so that it can be stopped between them.
    """
    turns = 1 + work // (_WORK_PER_TURN * thread_count())
    return split(rows, min(turns * thread_count(), work // _WORK_PER_THREAD, rows // least_rows))


def run_wavefront(sweep: Callable[[Band], None], rows: int, row_size: int, depth: int) -> None:
    """Call ``sweep`` on bands that together make ``depth`` iterations of every row."""
    strips = row_strips(rows, rows * row_size * depth, least_rows=2 * depth + 1)
    bands = []
    for start, stop in strips:
        above, below = int(start > 0), int(stop < rows)
        bands.append(Band(start, stop - below, start + above, stop - below, above, -below))
    parallel_map(sweep, bands)
    parallel_map(sweep, [Band(seam - 1, seam, seam - 1, seam + 1, -1, 1) for seam, _ in strips[1:]])

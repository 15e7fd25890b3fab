"""The primal-dual sweep of a pointwise data term with TV, Huber or TGV."""

from typing import Any, NamedTuple

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel
from napari_variational.kernels.dual_rows import coupled_row, grey_row, second_order_row
from napari_variational.kernels.grid import Grid
from napari_variational.kernels.pointers import at, only_with
from napari_variational.kernels.primal_rows import image_row, slope_row
from napari_variational.kernels.wavefront import Band, front_range, steps_due


class Regularizer(NamedTuple):
    radius: Any
    huber: Any
    second_radius: Any
    coupling: Any


@kernel
def sweep(
    grid: Grid,
    inside: Array,
    x: Array,
    ahead: Array | None,
    p: Array,
    q: Array | None,
    regularizer: Regularizer,
    separate: bool | None,
    grey: bool | None,
    coupled: bool | None,
    term: Any,
    target: Array,
    known: Array | None,
    missing_bounds: tuple[Any, Any],
    steps: Array,
    band: Band,
    scratch: Array,
) -> None:
    """Run one iteration for each line of ``steps`` on the band.

    A line is the dual step, the Huber damping, the primal step, the data term's step and theta.
    Exactly one of ``grey`` and ``coupled`` is not None. Without ``ahead``, theta is zero.
    """
    square, mask = at(scratch, 0), at(inside, 0)
    radius, _, second_radius, coupling = regularizer
    source = at(x, 0)
    if ahead is not None:
        source = at(ahead, 0)
    first, stop = front_range(band, len(steps))
    for front in range(first, stop):
        for k in range(len(steps)):
            row = front - k
            dual_due, primal_due = steps_due(band, row, k)
            start, step = row * grid.row, at(steps, 5 * k)
            if dual_due:
                u, dual = at(source, start), at(p, start)
                if grey is not None:
                    grey_row(grid, mask, row, u, dual, step[0], step[1], radius, separate)
                if coupled is not None:
                    slopes = only_with(q, at(u, grid.block))
                    coupled_row(
                        grid, mask, row, u, slopes, dual, square,
                        step[0], coupling, step[1], radius, separate,
                    )  # fmt: skip
                if q is not None:
                    second_order_row(
                        grid, mask, row, at(u, grid.block), at(q, start), square,
                        step[0], second_radius,
                    )  # fmt: skip
            if primal_due:
                for here in range(start, grid.block, grid.rows * grid.row):
                    image_row(
                        grid, at(x, here), at(ahead, here), at(p, here), term, at(target, here),
                        at(known, here), missing_bounds, step[2], step[3], step[4],
                    )  # fmt: skip
                    if q is not None:
                        slope_row(
                            grid, at(x, grid.block + here), at(ahead, grid.block + here),
                            at(p, here), at(q, here), square, step[2], coupling, step[4],
                        )  # fmt: skip

"""The pilot run, on a part of the image. It checks the arguments and fixes what all tiles share."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape, Window, Work
from napari_variational.arrays.layout import Layout
from napari_variational.engine.description import Description
from napari_variational.engine.tiles.grid import cut, fitting_sides
from napari_variational.engine.tiles.pieces import pieces

_SAMPLE = 1 << 21  # elements
_CANDIDATES = (0.5, 0.3, 0.7, 0.1, 0.9)  # places along the diagonal


class Pilot(NamedTuple):
    shape: Shape  # of the part that was tried
    sample: Array  # that part of the first array
    result: Any
    shared: dict[str, Any]  # arguments that leave nothing to estimate


def pilot_run(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    local: bool,
) -> Work[Pilot]:
    """``options`` has all of the job's other arguments."""
    first, rules = job.arrays[0], job.tiling
    window = yield from _richest_window(job, arrays, options, layout, local)
    found = pieces(job, arrays, options, layout, window)
    parts = rules.pilot_arrays({name: piece.read() for name, piece in found.items()})
    options = rules.within(options, window)
    job.function.iterate(**parts, **options)  # checks the arguments
    options |= yield from rules.estimates(arrays[first], options, layout)
    brief = {} if rules.pilot_must_converge(options, local) else {"max_iter": 1}
    for progress in job.function.iterate(**parts, **options | brief):  # noqa: B007
        yield
    result = progress.result()
    chosen = options | result.parameters  # a job reports only the parameters that its model has
    shared = {name: chosen[name] for name in job.shared}
    if "weight" in shared and "strength" in options:
        shared["strength"] = 1.0  # it is part of the weight now
    return Pilot(tuple(side.stop - side.start for side in window), parts[first], result, shared)


def _richest_window(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    local: bool,
) -> Work[Window]:
    """A small image whole; else, of a few parts, the one that is least like empty background."""
    if math.prod(layout.shape) <= _SAMPLE:
        return tuple(slice(0, n) for n in layout.shape)
    none = (0,) * len(layout.space)
    cores = fitting_sides(layout.space, none, _SAMPLE / layout.item_shape[0])
    sides = cut(layout, cores if local else layout.space, none).tile
    best: Window = ()
    most, first = -1.0, next(iter(arrays))
    for place in _CANDIDATES:
        starts = [round(place * (n - side)) for n, side in zip(layout.shape, sides, strict=True)]
        window = tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True))
        values = pieces(job, arrays, options, layout, window)[first].read()
        values = values[np.isfinite(values)]
        if (spread := float(values.std()) if values.size else -0.5) > most:
            best, most = window, spread
        yield
    return best

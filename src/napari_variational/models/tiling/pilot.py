"""A trial on a part of the image. It checks the arguments and fixes what all tiles share."""

import math
from collections.abc import Generator, Mapping
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.models.catalogue import JOBS
from napari_variational.models.denoising.automatic import Settings, complete
from napari_variational.models.layout import Layout
from napari_variational.models.tiling.grid import Window, fitting_sides
from napari_variational.models.tiling.pieces import Piece, as_dask, pieces

_SAMPLE = 1 << 21  # elements
_CANDIDATES = (0.5, 0.3, 0.7, 0.1, 0.9)  # places along the diagonal


class Pilot(NamedTuple):
    sample: Array  # the part of the first array that was tried
    result: Any
    shared: dict[str, Any]  # arguments that leave nothing to estimate


def fly(
    job: Any, arrays: Mapping[str, Any], options: Mapping[str, Any], layout: Layout, local: bool
) -> Generator[None, None, Pilot]:
    """``options`` has all of the job's other arguments. Yields often, so that it can be stopped."""
    first = next(iter(arrays))
    window = yield from _richest_window(arrays[first], layout, local)
    parts = {name: piece.read() for name, piece in pieces(arrays, layout, window).items()}
    options = dict(options)
    job.iterate(**parts, **options)  # checks the arguments
    if job.__name__ == "denoise":
        options |= yield from _denoising_settings(arrays[first], options, layout)
    # Only a finished solve tells the weight that a noise bound stands for.
    is_bound = local and options.get("sigma") is not None
    for progress in job.iterate(**parts, **options | ({} if is_bound else {"max_iter": 1})):  # noqa: B007
        yield
    result = progress.result()
    shared = {name: result.parameters[name] for name in JOBS[job.__name__].shared}
    if "weight" in shared and "strength" in options:
        shared["strength"] = 1.0  # it is part of the weight now
    return Pilot(parts[first], result, shared)


def _denoising_settings(
    image: Any, options: Mapping[str, Any], layout: Layout
) -> Generator[None, None, dict[str, Any]]:
    """The settings that the whole image gets in memory: they come from the same few crops."""
    given = Settings(**{field.name: options[field.name] for field in fields(Settings)})
    choice = yield from complete(given, as_dask(image), layout, None)
    return asdict(choice.settings)


def _richest_window(image: Any, layout: Layout, local: bool) -> Generator[None, None, Window]:
    """A small image whole; else, of a few parts, the one that is least like empty background."""
    if math.prod(layout.shape) <= _SAMPLE:
        return tuple(slice(0, n) for n in layout.shape)
    sides = [1 if axis in layout.batch_axes else n for axis, n in enumerate(layout.shape)]
    if local:
        cores = fitting_sides(
            layout.space, (0,) * len(layout.space), _SAMPLE / layout.item_shape[0]
        )
        for axis, side in zip(layout.spatial_axes, cores, strict=True):
            sides[axis] = min(side, sides[axis])
    best: Window = ()
    most = -1.0
    for place in _CANDIDATES:
        starts = [round(place * (n - side)) for n, side in zip(layout.shape, sides, strict=True)]
        window = tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True))
        values = Piece(image, window).read()
        values = values[np.isfinite(values)]
        if (spread := float(values.std()) if values.size else -0.5) > most:
            best, most = window, spread
        yield
    return best

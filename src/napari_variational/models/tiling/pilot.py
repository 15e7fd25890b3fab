"""A trial on a part of the image. It checks the arguments and fixes what all tiles share."""

import math
from collections.abc import Generator, Mapping
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.models.catalogue import JOBS
from napari_variational.models.denoising.automatic import denoising_choice
from napari_variational.models.layout import Layout
from napari_variational.models.restoration.settings import Settings
from napari_variational.models.tiling.grid import Window, cut, fitting_sides
from napari_variational.models.tiling.pieces import as_dask, pieces

_SAMPLE = 1 << 21  # elements
_CANDIDATES = (0.5, 0.3, 0.7, 0.1, 0.9)  # places along the diagonal


class Pilot(NamedTuple):
    shape: Shape  # of the part that was tried
    sample: Array  # that part of the first array
    result: Any
    shared: dict[str, Any]  # arguments that leave nothing to estimate


def fly(
    job: Any, arrays: Mapping[str, Any], options: Mapping[str, Any], layout: Layout, local: bool
) -> Generator[None, None, Pilot]:
    """``options`` has all of the job's other arguments. Yields often, so that it can be stopped."""
    first = next(iter(arrays))
    window = yield from _richest_window(arrays, options, layout, local)
    parts = {name: piece.read() for name, piece in pieces(arrays, options, layout, window).items()}
    if "mask" in parts:  # filling holes fixes nothing for the other tiles
        parts["mask"] = np.zeros_like(parts["mask"])
    options = dict(options)
    job.iterate(**parts, **options)  # checks the arguments
    if job.__name__ == "denoise":
        options |= yield from _denoising_settings(arrays[first], options, layout)
    # Only a finished solve tells the weight that a noise bound stands for, or where means settle.
    must_end = (local and options.get("sigma") is not None) or options.get("refine_means")
    for progress in job.iterate(**parts, **options | ({} if must_end else {"max_iter": 1})):  # noqa: B007
        yield
    result = progress.result()
    chosen = options | result.parameters  # a job reports only the parameters that its model has
    shared = {name: chosen[name] for name in JOBS[job.__name__].shared}
    if "weight" in shared and "strength" in options:
        shared["strength"] = 1.0  # it is part of the weight now
    if options.get("refine_means"):
        shared["refine_means"] = False
    return Pilot(tuple(side.stop - side.start for side in window), parts[first], result, shared)


def _denoising_settings(
    image: Any, options: Mapping[str, Any], layout: Layout
) -> Generator[None, None, dict[str, Any]]:
    """The settings that the whole image gets in memory: they come from the same few crops."""
    given = Settings(**{field.name: options[field.name] for field in fields(Settings)})
    choice = yield from denoising_choice(given, as_dask(image), layout)
    return asdict(choice.settings)


def _richest_window(
    arrays: Mapping[str, Any], options: Mapping[str, Any], layout: Layout, local: bool
) -> Generator[None, None, Window]:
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
        values = pieces(arrays, options, layout, window)[first].read()
        values = values[np.isfinite(values)]
        if (spread := float(values.std()) if values.size else -0.5) > most:
            best, most = window, spread
        yield
    return best

"""Reading a part of an array that may be in memory, on disk or in a Dask graph."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.layout import Layout
from napari_variational.engine.description import Argument, Description


class Piece(NamedTuple):
    """A part of an array, to be read where it is solved."""

    source: Any
    window: Window

    def read(self) -> Array:
        part = self.source[self.window]
        if hasattr(part, "__dask_graph__") and not _is_on_cluster(part):
            part = part.compute(scheduler="synchronous")  # this is one task of many already
        return np.asarray(part)


def _is_on_cluster(array: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and bool(distributed.futures_of(array))


def pieces(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    window: Window,
) -> dict[str, Piece]:
    """The part of each array that lies over a window of the image."""
    found = {}
    for name, array in arrays.items():
        stacked = int(job.is_stacked(name, options))
        shape = array.shape[stacked:]
        own = (slice(None),) * stacked + tuple(
            window[axis] if length == layout.shape[axis] else slice(None)
            for length, axis in zip(shape, _axes(job.arguments[name], shape, layout), strict=True)
        )
        # An array in memory is cut here, so that only its part travels to a worker.
        found[name] = Piece(array[own], ()) if isinstance(array, np.ndarray) else Piece(array, own)
    return found


def _axes(argument: Argument, shape: Shape, layout: Layout) -> Shape:
    """The image's axes that an array of this shape has: all, all but channels, or space."""
    every = tuple(range(len(layout.shape)))
    for axes in (every, tuple(a for a in every if a != layout.channel_axis), layout.spatial_axes):
        if len(axes) == len(shape) and all(
            length in (1, layout.shape[axis])
            or (argument.has_own_grid and axis in layout.spatial_axes)
            for length, axis in zip(shape, axes, strict=True)
        ):
            return axes
    raise ValueError(
        f"{argument.name} has shape {shape}, which does not lie over an image of shape "
        f"{layout.shape}. Give it the image's shape, with or without the channel and batch axes."
    )

"""Reading a part of an array that may be in memory, on disk or in a Dask graph."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.models.catalogue import is_stacked
from napari_variational.models.layout import Layout
from napari_variational.models.tiling.grid import Window

_CHUNK_BYTES = 1 << 23


def is_dask(source: Any) -> bool:
    return isinstance(source, da.Array)


def as_dask(source: Any) -> Any:
    """A Dask array of anything that has a shape and a dtype and can be sliced."""
    if is_dask(source):
        return source
    chunks = getattr(source, "chunks", None) or da.core.normalize_chunks(
        "auto", source.shape, _CHUNK_BYTES, source.dtype
    )
    return da.from_array(source, chunks, name=False, fancy=False, meta=np.empty(0, source.dtype))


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
    arrays: Mapping[str, Any], options: Mapping[str, Any], layout: Layout, window: Window
) -> dict[str, Piece]:
    """The part of each array that lies over a window of the image."""
    found = {}
    for name, array in arrays.items():
        stacked = int(is_stacked(name, options))
        shape = array.shape[stacked:]
        own = (slice(None),) * stacked + tuple(
            window[axis] if length == layout.shape[axis] else slice(None)
            for length, axis in zip(shape, _axes(name, shape, layout), strict=True)
        )
        # An array in memory is cut here, so that only its part travels to a worker.
        found[name] = Piece(array[own], ()) if isinstance(array, np.ndarray) else Piece(array, own)
    return found


def _axes(name: str, shape: Shape, layout: Layout) -> Shape:
    """The image's axes that an array of this shape has: all, all but channels, or space."""
    every = tuple(range(len(layout.shape)))
    for axes in (every, tuple(a for a in every if a != layout.channel_axis), layout.spatial_axes):
        if len(axes) == len(shape) and all(
            length in (1, layout.shape[axis]) or (name == "moving" and axis in layout.spatial_axes)
            for length, axis in zip(shape, axes, strict=True)
        ):
            return axes
    raise ValueError(
        f"{name} has shape {shape}, which does not lie over an image of shape {layout.shape}. "
        "Give it the image's shape, with or without the channel and batch axes."
    )

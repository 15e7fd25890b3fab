"""Layers that are the channels of one image."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational._types import Array
from napari_variational.arrays.checks import as_dask
from napari_variational.widgets.layers.calibration import OPTICS_KEY
from napari_variational.widgets.layers.region import Region, is_lazy
from napari_variational.widgets.layers.stacking import is_annotation, is_blended, origin_of
from napari_variational.widgets.layers.world import data_to_world


def channels_of(viewer: Viewer, layer: Layer) -> list[Layer]:
    """The layers that were opened, split off or computed together with this one, and itself."""
    if (whole := _whole_of(layer)) is None:
        return [layer]
    found = [o for o in viewer.layers if _whole_of(o) == whole and _is_alike(o, layer)]
    if "channel" in layer.metadata and origin_of(layer) is None:  # the file may be open twice
        count = [o for o in found if _channel(o) == _channel(layer)].index(layer)
        copies = [[o for o in found if _channel(o) == n] for n in sorted(set(map(_channel, found)))]
        return [each[count] for each in copies if count < len(each)]
    return found if sum(not is_blended(other) for other in found) <= 1 else [layer]


def composite_of(viewer: Viewer, layer: Layer) -> list[Layer]:
    """The layer's channels; failing those, the layers on its grid that are blended with it."""
    if len(found := channels_of(viewer, layer)) > 1:
        return found
    alike = (o for o in viewer.layers if _is_alike(o, layer) and not is_annotation(o))
    found = [other for other in alike if other.visible and other.colormap != layer.colormap]
    found = [other for other in viewer.layers if other is layer or other in found]
    return found if all(map(is_blended, found[1:])) else [layer]


def joined(region: Region, layers: Sequence[Image]) -> Region:
    """The same box of each of ``layers``, along a further, last axis."""
    arrays = [layer.data[region.level] if layer.multiscale else layer.data for layer in layers]
    is_loaded = not any(map(is_lazy, layers))
    data = _Stack(arrays) if is_loaded else da.stack(list(map(as_dask, arrays)), axis=-1)
    return replace(region, data=data, channels=tuple(layer.unique_id for layer in layers))


def layers_of(region: Region, layers: Sequence[Layer]) -> list[Layer]:
    """Those of ``layers`` that the region joins, in its order."""
    by_id = {layer.unique_id: layer for layer in layers}
    return [by_id[each] for each in region.channels]


def joint_optics(layers: Sequence[Layer]) -> dict[str, Any]:
    """What their file records of the microscope, with a wavelength for each layer."""
    each = [o if isinstance(o := x.metadata.get(OPTICS_KEY), dict) else {} for x in layers]
    optics = {name: value for name, value in each[0].items() if name != "emission"}
    if all(own.get("emission") for own in each):
        optics["emission"] = [length for own in each for length in own["emission"]]
    return optics


class _Stack:
    """Arrays along a last axis. They are copied when they are read, which is in the worker."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._arrays = arrays
        self.shape, self.dtype = (*arrays[0].shape, len(arrays)), np.result_type(*arrays)

    def __getitem__(self, box: tuple[slice, ...]) -> Array:
        return np.stack([array[box] for array in self._arrays], axis=-1)


def _channel(layer: Layer) -> Any:
    return layer.metadata.get("channel", -1)


def _whole_of(layer: Layer) -> object:
    """What all channels of one image have in common, or None."""
    if not isinstance(layer, Image) or layer.rgb:
        return None
    if (origin := origin_of(layer)) is not None:
        return origin.siblings
    if "path" in layer.metadata and isinstance(layer.metadata.get("channel"), int):
        return layer.metadata["path"], layer.metadata.get("scene")
    base = getattr(layer.data, "base", None)  # napari splits an array into views of it
    return layer.source.path or layer.source.sample or (None if base is None else id(base))


def _is_alike(other: Layer, layer: Layer) -> bool:
    if not all(isinstance(each, Image) and not each.rgb for each in (other, layer)):
        return False
    return (
        np.array_equal(other.level_shapes, layer.level_shapes)
        and other.units == layer.units
        and np.allclose(data_to_world(other), data_to_world(layer), atol=0)
    )

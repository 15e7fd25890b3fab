"""Zeiss's CZI. The tiles of a mosaic are put in their places, at full resolution."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from napari_variational._types import Array, Index
from napari_variational.io import metadata
from napari_variational.io.picture import Picture, Steps, named_axes, with_steps
from napari_variational.io.pixels import PlaneReader, Planes

_NAMES = {"0": "S", "R": "angle", "I": "illumination", "H": "phase", "V": "view", "B": "block"}
_IN_A_PLANE = "YX0"
_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6


class _Scene:
    """The subblocks of one scene, and the box that they fill."""

    def __init__(self, file: Any, scene: int) -> None:
        self.blocks = _by_scene(file)[scene]
        self.axes = self.blocks[0].axes
        self.start = np.min([block.start for block in self.blocks], axis=0)
        ends = np.max([np.add(block.start, block.shape) for block in self.blocks], axis=0)
        self.shape = tuple((ends - self.start).tolist())
        self.kept = [a for a, n in enumerate(self.shape) if n > 1 or self.axes[a] in "YX"]
        self.kept.sort(key=lambda axis: _IN_A_PLANE.find(self.axes[axis]))
        self.leading = [axis for axis in self.kept if self.axes[axis] not in _IN_A_PLANE]


def _by_scene(file: Any) -> list[list[Any]]:
    every = sorted(file.subblock_directory, key=lambda block: block.mosaic_index or 0)
    finest = [block for block in every if not block.pyramid_type] or every
    groups = defaultdict(list)
    for block in finest:
        groups[dict(zip(block.axes, block.start, strict=True)).get("S", 0)].append(block)
    return [groups[number] for number in sorted(groups)]


def scenes(path: Path) -> list[str]:
    with czifile.CziFile(path) as file:
        count, root = len(_by_scene(file)), ElementTree.fromstring(file.metadata() or "<a/>")
    names = [scene.get("Name", "") for scene in root.iterfind(".//Dimensions/S/Scenes/Scene")]
    return names if len(names) == count else [""] * count


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with czifile.CziFile(path) as file:
        box, dtype = _Scene(file, scene), np.dtype(file.dtype)
        root = ElementTree.fromstring(file.metadata() or "<a/>")
    shape = tuple(box.shape[axis] for axis in box.kept)
    data = Planes(partial(_opened, path.absolute(), scene), shape, dtype, len(box.leading))
    names = [_NAMES.get(box.axes[axis], box.axes[axis]) for axis in box.kept]
    picture = with_steps(named_axes(data, names, **_details(root)), _steps(root))
    first = [box.start[axis] * (box.axes[axis] in "YX") for axis in box.kept]
    return replace(picture, origin=tuple(np.multiply(first, picture.scale).tolist()))


@contextmanager
def _opened(path: Path, scene: int) -> Iterator[PlaneReader]:
    with czifile.CziFile(path) as file:
        box, dtype = _Scene(file, scene), file.dtype
        starts = np.array([block.start for block in box.blocks]) - box.start
        stops = starts + [block.shape for block in box.blocks]
        inner = [axis for axis, letter in enumerate(box.axes) if letter in _IN_A_PLANE]

        def read(index: Index) -> Array:
            place = np.zeros(len(box.axes), int)
            place[box.leading] = index
            holds = np.delete((starts <= place) & (place < stops), inner, axis=1).all(axis=1)
            plane = np.zeros([box.shape[axis] for axis in inner], dtype)
            for n in np.flatnonzero(holds):
                cuts = [slice(None) if a in inner else i for a, i in enumerate(place - starts[n])]
                tile = _decoded(box.blocks[n])[tuple(cuts)]
                plane[tuple(slice(starts[n, a], stops[n, a]) for a in inner)] = tile
            return plane.transpose(np.argsort([_IN_A_PLANE.index(box.axes[a]) for a in inner]))

        yield read


def _decoded(block: Any) -> Array:
    """czifile lacks Zstandard, the default of newer versions of ZEN, and its LZW needs NumPy 1."""
    if block.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return block.data_segment().data()
    packed = block.data_segment().data(raw=True)
    header = packed[: packed[0] if block.compression == _ZSTD_WITH_HEADER else 0]
    decode = imagecodecs.lzw_decode if block.compression == _LZW else imagecodecs.zstd_decode
    stream = np.frombuffer(decode(packed[len(header) :]), np.uint8)
    if header[1:] == b"\x01\x01":  # all the low bytes come first, then all the high ones
        stream = stream.reshape(2, -1).T.ravel()
    pixels = stream.view(np.dtype(block.dtype).base).reshape(block.shape)
    return pixels[..., [2, 1, 0, 3][: block.shape[-1]]] if block.shape[-1] > 2 else pixels  # BGR


def _steps(root: ElementTree.Element) -> Steps:
    steps = {
        distance.get("Id", ""): (float(distance.findtext("Value") or 0) * 1e6, "micrometer")
        for distance in root.iterfind(".//Scaling/Items/Distance")
    }
    interval = root.findtext(".//Dimensions/T/Positions/Interval/Increment")
    return steps | {"T": (float(interval or 0), "second")}


def _details(root: ElementTree.Element) -> dict[str, Any]:
    stains = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    shown = root.findall(".//DisplaySetting/Channels/Channel") or stains
    return metadata.described_optics(
        root.findtext(".//Instrument/Objectives/Objective/LensNA"),
        root.findtext(".//ObjectiveSettings/RefractiveIndex"),
        root.findtext(".//Instrument/Objectives/Objective/Immersion"),
        stains[0].findtext("AcquisitionMode") if stains else None,
        stains[0].findtext("PinholeSizeAiry") if stains else None,
    ) | metadata.described_channels(
        names=(stain.get("Name") for stain in stains),
        colors=(metadata.parsed_colour(stain.findtext("Color")) for stain in shown),
        emission=(metadata.positive(stain.findtext("EmissionWavelength")) for stain in stains),
    )

"""Zeiss's CZI. The tiles of a mosaic are put in their places, and only those in view are read."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.planes import PlaneReader, Planes
from napari_variational.io import metadata
from napari_variational.io.formats.zeiss_blocks import Block, Blocks
from napari_variational.io.headers import Header, remembered
from napari_variational.io.missing import with_missing
from napari_variational.io.picture import Picture, Steps, named_axes, with_steps

_NAMES = {"R": "angle", "I": "illumination", "H": "phase", "V": "view", "B": "block"}
_PART = 2048  # pixels across
_PROBES = 512  # places along each side at which a mosaic is tested for gaps
_COARSER = 1.5  # the levels of a pyramid are 2 or 3 times apart


class _Document(Header):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with warnings.catch_warnings(action="ignore"):  # of parts that it then finds by a search
            self.blocks = Blocks(path)
        groups = defaultdict(list)
        for block in self.blocks.every:
            groups[block.scene].append(block)
        numbers = [n for n in sorted(groups) if not all(b.is_coarse for b in groups[n])]
        self._groups = [groups[number] for number in numbers or sorted(groups)]
        self._scenes: dict[int, _Scene] = {}
        root = ElementTree.fromstring(self.blocks.xml or "<a/>")
        names = [scene.get("Name", "") for scene in root.iterfind(".//Dimensions/S/Scenes/Scene")]
        self.names = names if len(names) == len(self._groups) else [""] * len(self._groups)
        self.steps, self.details = _steps(root), _details(root)
        sizes = {a: root.findtext(f".//Information/Image/Size{a}", "") for a in "TZCM"}
        self.declared = {letter: int(text) for letter, text in sizes.items() if text.isdigit()}

    def scene(self, number: int) -> "_Scene":
        if number not in self._scenes:
            self._scenes = {number: _Scene(self._groups[number])}
        return self._scenes[number]


class _Scene:
    """The subblocks of one scene, by level and plane, and the box that they fill."""

    def __init__(self, blocks: list[Block]) -> None:
        # The pyramid's flag is optional, so a level also shows by being finer in the same plane.
        finest: dict[Index, float] = {}
        for block in [b for b in blocks if not b.is_coarse] or blocks:
            finest[block.plane] = min(block.shrinkage, finest.get(block.plane, math.inf))
        is_flagged = not all(block.is_coarse for block in blocks)
        fine, coarse = list[Block](), list[Block]()
        for block in blocks:
            is_fine = block.shrinkage < _COARSER * finest.get(block.plane, 0)
            (fine if is_fine and not (is_flagged and block.is_coarse) else coarse).append(block)
        self.start = np.min([block.start for block in fine], axis=0)
        ends = np.max([np.add(block.start, block.size) for block in fine], axis=0)
        self.size: Shape = tuple((ends - self.start).tolist())
        self.dtype = np.result_type(*{block.dtype for block in fine})
        self.samples = max(block.samples for block in fine)
        self.kept = [axis for axis, n in enumerate(self.size[:-2]) if n > 1]
        self.counts = tuple(self.size[axis] for axis in self.kept)
        self.is_cut = not all(block.is_there for block in fine)
        self.levels = {1: self._by_plane([block for block in fine if block.is_there])}
        largest = max(coarse, key=lambda block: min(block.stored), default=None)
        base = 3 if largest and round(largest.shrinkage) % 3 == 0 else 2
        factors = defaultdict(list)
        for block in coarse:
            factors[base ** round(math.log(max(block.shrinkage, 1), base))].append(block)
        for factor in sorted(set(factors) - {1}):
            level = self._by_plane([block for block in factors[factor] if block.is_there])
            if level.keys() >= self.levels[1].keys():
                self.levels[factor] = level

    def _by_plane(self, blocks: list[Block]) -> dict[Index, list[Block]]:
        """A subblock may span several planes."""
        planes, start = defaultdict(list), self.start.tolist()
        for block in blocks:
            for step in np.ndindex(*(block.size[axis] for axis in self.kept)):
                index = (
                    block.start[a] - start[a] + n for a, n in zip(self.kept, step, strict=True)
                )
                planes[tuple(index)].append(block)
        return dict(planes)

    def uncovered(self, blocks: list[Block]) -> float:
        """About what share of a plane these tiles leave empty."""
        sides = zip(self.start[-2:], self.size[-2:], strict=True)
        ys, xs = (first + np.linspace(0, n - 1, min(n, _PROBES)) // 1 for first, n in sides)
        is_empty = np.ones((len(ys), len(xs)), bool)
        for block in blocks:
            (y, x), (height, width) = block.start[-2:], block.size[-2:]
            rows, columns = ys.searchsorted((y, y + height)), xs.searchsorted((x, x + width))
            is_empty[slice(*rows), slice(*columns)] = False
        return float(is_empty.mean())

    def plane_shape(self, factor: int) -> Shape:
        shape = tuple(max(n // factor, 1) for n in self.size[-2:])
        return shape + (self.samples,) * (self.samples > 1)


def scenes(path: Path) -> list[str]:
    with remembered(_Document, path) as document:
        return document.names


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with remembered(_Document, path) as document:
        box, letters = document.scene(scene), document.blocks.letters
    if level >= len(box.levels):
        raise InputError(f"it has no level {level}, but levels 0 to {len(box.levels) - 1}.")
    factor, present = list(box.levels)[level], np.zeros(box.counts, bool)
    for index in box.levels[1]:
        present[index] = True
    # The sizes in the metadata are those of all scenes together.
    declared = dict(document.declared) if len(document.names) == 1 else {}
    fill, notes = _gaps(box, declared.pop("M", 0))
    dtype = np.result_type(box.dtype, np.float32) if math.isnan(fill) else box.dtype
    opened = partial(_opened, path, scene, factor, dtype, fill)
    shape, part = box.counts + box.plane_shape(factor), (1,) * present.ndim + (_PART, _PART, 4)
    data = Planes(opened, shape, dtype, present.ndim, part[: len(shape)])
    names = [*(_NAMES.get(letters[axis], letters[axis]) for axis in box.kept), *"YXS"][: data.ndim]
    picture = named_axes(data, names, levels=len(box.levels), **document.details)
    picture = with_steps(picture, document.steps)
    first = dict(zip("YX", box.start[-2:].tolist(), strict=True))
    steps = list(zip(picture.axes, picture.scale, strict=True))
    picture = replace(
        picture,
        scale=tuple(step * (factor if a in first else 1) for a, step in steps),
        origin=tuple(
            step * (first[a] + (factor - 1) / 2) if a in first else 0 for a, step in steps
        ),
        notes=notes,
    )
    sizes = dict(zip(letters[:-2], box.size, strict=False))
    sizes |= {letter: max(n, sizes.get(letter, 1)) for letter, n in declared.items()}
    return with_missing(picture, present, math.prod(sizes.values()))


def _gaps(scene: _Scene, declared: int) -> tuple[float, tuple[str, ...]]:
    """The value of what no tile covers, and a note on it. A slide's outline leaves gaps too."""
    planes = sorted(scene.levels[1].values(), key=len) or [[]]
    most, least = scene.uncovered(planes[0]), scene.uncovered(planes[-1])
    if not most:
        return 0, ()
    share = f"{100 * most:.3g} %"
    if (
        scene.is_cut
        or len(planes[-1]) < declared
        or (most > least and len(planes[0]) < len(planes[-1]))
    ):
        why = (
            f"The mosaic is incomplete or truncated: tiles are missing in up to {share} of a plane."
        )
        return math.nan, (Caution(f"{why} Its gaps are NaN."),)
    return 0, (f"In {share} of the mosaic the tiles are missing or do not meet. It is 0 there.",)


@contextmanager
def _opened(
    path: Path, scene: int, factor: int, dtype: np.dtype[Any], fill: float
) -> Iterator[PlaneReader]:
    with remembered(_Document, path) as document:
        box = document.scene(scene)
    with document.blocks.opened() as decode:  # threads decode side by side
        yield partial(_Mosaic, box, decode, factor, dtype, fill)


@dataclass(frozen=True)
class _Mosaic:
    """One plane of one level. Later tiles lie over earlier ones."""

    scene: _Scene
    decode: Any
    factor: int
    dtype: np.dtype[Any]
    fill: float
    index: Index

    def __getitem__(self, cuts: tuple[Any, ...]) -> Array:
        scene, shape = self.scene, self.scene.plane_shape(self.factor)
        ys, xs = (np.atleast_1d(range(n)[cut]) for n, cut in zip(shape[:2], cuts, strict=False))
        values = np.full((len(ys), len(xs), scene.samples), self.fill, self.dtype)
        place = scene.start.copy()
        place[scene.kept] += np.array(self.index, int)
        (top, left), bounds = scene.start[-2:].tolist(), (ys.min(), ys.max(), xs.min(), xs.max())
        low_y, high_y, low_x, high_x = map(int, bounds)
        for block in scene.levels[self.factor].get(self.index, ()):
            y, x = (block.start[-2] - top) // self.factor, (block.start[-1] - left) // self.factor
            height, width = block.size[-2:] if self.factor == 1 else block.stored
            if y > high_y or x > high_x or y + height <= low_y or x + width <= low_x:
                continue
            rows = np.flatnonzero((y <= ys) & (ys < y + height))
            columns = np.flatnonzero((x <= xs) & (xs < x + width))
            if rows.size and columns.size:
                tile = self.decode(block)[*(place[:-2] - block.start[:-2])]
                # Some modes store more or fewer pixels than they cover.
                tile = tile.take((ys[rows] - y) * tile.shape[0] // height, axis=0)
                tile = tile.take((xs[columns] - x) * tile.shape[1] // width, axis=1)
                values[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = tile
        return values[:, :, *cuts[2:]]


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

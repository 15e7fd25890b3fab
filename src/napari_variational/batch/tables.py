"""The table of measurements that goes beside a result, as CSV, and the objects that it lists."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._csv import with_names, with_unit, write_csv
from napari_variational._errors import Caution
from napari_variational._types import Array
from napari_variational.arrays.memory import allowed_memory
from napari_variational.batch import roles
from napari_variational.batch.products import Blank
from napari_variational.batch.sources import Sources
from napari_variational.core.tiles.tiling import Tiling
from napari_variational.io import formats
from napari_variational.io.metadata import conversion
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import suffix_of
from napari_variational.jobs.declarations import JOBS
from napari_variational.segmentation.measurements import Grid, Measurements, channels_of
from napari_variational.segmentation.result import SegmentationResult

# These change intensities and move nothing, so objects are measured on the image before them.
RESTORATIONS = ("denoise", "deconvolve", "inpaint")
_BYTES_TO_MEASURE = 24  # for each pixel, beside the image
_TOO_LARGE = Caution(
    "The result is too large to measure in memory. Measure parts of it, with --region."
)


def has_objects(job: str) -> bool:
    return job in JOBS and JOBS[job].products[0].name == "labels"


def table_paths(job: str, target: Path) -> tuple[Path, ...]:
    """The table, and any objects. The whole name is kept, to part ``a.tif`` from ``a.png``."""
    if job == "track":
        return tuple(target.with_name(target.name + end) for end in (".csv", ".tracks.csv"))
    own = suffix_of(target)
    suffix = own if own.endswith((".zarr", ".ome.tif")) else ".tif"
    endings = [".csv"] * JOBS[job].has_table + [f".objects{suffix}"] * has_objects(job)
    return tuple(target.with_name(target.name + ending) for ending in endings)


def grid_of(picture: Picture, kept: Sequence[int], space: Sequence[int]) -> Grid:
    """That of labels on the picture's axes ``kept``, in the unit of its last axis of space."""
    unit = picture.units[space[-1]]
    sizes = dict(zip(space, roles.pixel_size(picture, space, []), strict=True))
    to_world = np.diag([*(sizes.get(axis, picture.scale[axis]) for axis in kept), 1.0])
    for row, axis in enumerate(kept):
        factor = conversion(picture.units[axis], unit) if axis in space else None
        to_world[row, -1] = picture.origin[axis] * (factor or 1.0)
    names = [picture.axes[a].lower() if picture.axes[a] in "TZYX" else f"axis_{a}" for a in kept]
    batch = tuple(row for row, axis in enumerate(kept) if axis not in space)
    return Grid(batch, tuple(sizes.values()), to_world, names)


@dataclass(frozen=True)
class Tables:
    """Writes the ``drafts`` of `table_paths` for the input called ``name``.

    Both ways give the number of objects in each frame, and notes.
    """

    drafts: Sequence[Path]
    name: str
    sources: Sources
    raw: Any = None  # the pixels to measure, if they are not the job's input

    def of_result(self, result: Any, image: Any) -> tuple[tuple[int, ...], list[str]]:
        if has_objects(self.sources.job):
            return self._write_objects(result, image)
        if self.drafts:
            grid, tabulate = self._grid(), JOBS[self.sources.job].job.tabulate
            self._write(tabulate(result, grid.to_world, grid.names))
        return (), []

    def of_tiles(self, tiling: Tiling, product: Path) -> tuple[tuple[int, ...], list[str]]:
        """Objects cross the seams, so the finished ``product`` is measured whole."""
        if not has_objects(self.sources.job):  # its table is known before its frames are
            return self.of_result(tiling.pilot, None)
        grid, pilot = self.sources.grid, tiling.pilot
        need = math.prod(grid.shape) * (np.dtype(grid.data.dtype).itemsize + _BYTES_TO_MEASURE)
        if need > allowed_memory():
            write_csv(self.drafts[0], {"file": [self.name], "note": [_TOO_LARGE]})
            return (), [_TOO_LARGE]
        labels = formats.load(formats.open_picture(product).data, self.name)
        labels = labels.reshape(tiling.outputs["labels"].shape)
        image = formats.load(grid.data, self.name)
        layout = replace(pilot._layout, shape=image.shape)
        return self._write_objects(
            replace(pilot, labels=labels, _image=image, _layout=layout), image
        )

    def _write_objects(
        self, result: SegmentationResult, image: Array
    ) -> tuple[tuple[int, ...], list[str]]:
        """Those of every class but the background. Each class's numbers follow the last one's."""
        objects, classes, numbers = np.zeros(result.labels.shape, np.uint32), [0], [0]
        for label in sorted(set(result.ids) - {result.background}):
            own = result.objects(label)
            np.add(own, len(classes) - 1, out=objects, where=own > 0, casting="unsafe")
            classes += [label] * int(own.max())
            numbers += range(1, int(own.max()) + 1)
        objects = objects.astype(np.uint16) if len(classes) <= 1 << 16 else objects
        values = image if self.raw is None else formats.load(self.raw, self.name)
        found = Measurements(objects, self._grid(), channels_of(values, result._layout))
        table = found.table()
        number = table.pop("label")
        names = {"class": np.take(classes, number), "label": np.take(numbers, number)}
        self._write(names | table | {"object": number})
        blank = Blank(objects.shape, objects.dtype)
        notes = self.sources.destination("labels", self.drafts[1], blank).write(
            self.drafts[1], objects
        )
        return tuple(found.counts().ravel().tolist()), notes

    def _grid(self) -> Grid:
        picture, options = self.sources.grid, self.sources.options
        axes = JOBS[self.sources.job].products[0].axes(len(picture.axes), options["channel_axis"])
        return grid_of(picture, [axis for axis in axes if axis is not None], self.sources.space)

    def _write(self, columns: Mapping[str, Any]) -> None:
        unit = self.sources.grid.units[self.sources.space[-1]]
        write_csv(self.drafts[0], with_unit(with_names({"file": self.name}, columns), unit))

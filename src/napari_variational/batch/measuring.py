"""The command `measure`: files of labels, with their images, to one table."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._atomic import atomic_path, require_writable
from napari_variational._csv import rows_of, with_names, with_unit, write_rows
from napari_variational._errors import Caution, InputError
from napari_variational.arrays.checks import as_dask, read_labels
from napari_variational.batch import roles
from napari_variational.batch.naming import Input, find_inputs
from napari_variational.batch.plate import place_of
from napari_variational.batch.sources import as_marks
from napari_variational.batch.tables import grid_of
from napari_variational.io import formats
from napari_variational.io.picture import Picture, derived, one_channel
from napari_variational.io.suffixes import is_folder, stem_of
from napari_variational.segmentation.measurements import (
    Filter,
    Measurements,
    Table,
    mask_warnings,
    named,
)
from napari_variational.tracking.tables import with_tracks


@dataclass(frozen=True)
class Measured:
    table: dict[str, Any]
    counts: list[int]  # for each frame
    notes: list[str]


def check_table(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"The table's name must end in .csv, but it is {path}.")
    require_writable(path.parent)
    if path.is_dir() or (os.path.lexists(path) and not overwrite):
        advice = "It is a folder." if path.is_dir() else "Pass --overwrite to replace it."
        raise FileExistsError(f"{path} exists already. {advice}")


def write_table(path: Path, found: Sequence[Measured]) -> None:
    names = list(dict.fromkeys(name for each in found for name in each.table))
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        write_rows(temporary, names, (row for each in found for row in rows_of(each.table)))


def find_pairs(
    labels: Sequence[Path], image: Path | None, table: Path, recursive: bool
) -> Iterator[tuple[Input, list[Path] | None]]:
    """Each file of labels, with the images that may be its own. None if no image is given."""
    found, _ = find_inputs(labels, table, recursive, stack=False)
    if image is not None and not image.exists():
        raise FileNotFoundError(f"Cannot read {image}: there is no such file or folder.")
    if image is None or not is_folder(image):
        return ((each, None if image is None else [image]) for each in found)
    taken = {each.path.resolve() for each in found}
    images, _ = find_inputs([image], table, recursive, stack=False)
    images = [each for each in images if each.path.resolve() not in taken]
    return ((each, _namesakes(each, images)) for each in found)


def _namesakes(labels: Input, images: Sequence[Input]) -> list[Path]:
    """Those with the longest name that the labels' name begins with, as in ``a_cp_masks.png``."""

    def likeness(image: Input) -> tuple[int, bool, int]:
        name, stem = labels.path.name, stem_of(image.path)
        if not name.startswith(stem) or name[len(stem) : len(stem) + 1].isalnum():
            return 0, False, 0
        is_near = Path(place_of(image)).parent == Path(place_of(labels)).parent
        return len(stem), is_near, name.startswith(image.path.name)

    scores = [likeness(image) for image in images]
    best = max(scores, default=None)
    return [i.path for i, score in zip(images, scores, strict=True) if score == best and score[0]]


def only_image(images: Sequence[Path]) -> Path:
    if len(images) != 1:
        found = ", ".join(path.name for path in images) or "none"
        raise InputError(f"It needs one image whose name begins its own, but found {found}.")
    return images[0]


def open_labels(path: Path, reading: roles.Reading) -> Picture:
    labels = as_marks("seeds", path, formats.open_picture(path, reading.level, reading.scene))
    if reading.axes is not None:
        labels = replace(labels, axes=reading.axes, metadata=_lineage(labels))
    if "S" in labels.axes:
        raise InputError("It is a colour picture. Labels have one number for each pixel.")
    return labels


def _lineage(labels: Picture) -> dict[str, Any]:
    return {key: value for key, value in labels.metadata.items() if key == "parents"}


def with_image(
    labels: Picture, image: Picture, name: str, reading: roles.Reading
) -> tuple[Picture, list[Any]]:
    """The labels with the image's axes and voxel size, and its channels, which may be lazy."""
    grid, channels = _channels(image, labels.shape, name)
    # Most programs save labels without the names of the axes and the voxel size.
    if any(grid.units) or not any(labels.units):
        axes = labels.axes if reading.axes is not None or "Q" in grid.axes else grid.axes
        labels = replace(
            grid, data=labels.data, axes=axes, metadata=_lineage(labels), notes=labels.notes
        )
    return replace(labels, notes=(*labels.notes, *image.notes)), channels


def with_space(labels: Picture, space: Sequence[int], reading: roles.Reading) -> Picture:
    """With the user's voxel size, and the letters Z, Y and X on these axes if they are free."""
    if reading.spacing is not None or reading.unit is not None:
        labels = roles.recalibrated(labels, space, reading.spacing, reading.unit)
    letters = dict(zip(space[::-1], "XYZ", strict=False))
    if set(letters.values()) & {a for n, a in enumerate(labels.axes) if n not in space}:
        return labels
    return replace(labels, axes="".join(letters.get(*p) for p in enumerate(labels.axes)))


def tracked_table(table: Table, labels: Picture) -> dict[str, Any]:
    """With the track and the speed, if the labels are the result of tracking."""
    if "parents" not in labels.metadata or "frame" not in table or "T" not in labels.axes:
        return table
    axis = labels.axes.index("T")
    interval = labels.scale[axis]
    unit = labels.units[axis] or ("frame" if interval == 1 else "")
    table = with_tracks(table, dict(labels.metadata["parents"]), interval)
    table.pop("t", None)
    return table | {"time_unit": np.full(len(table["label"]), unit)}


def measure_file(
    given: Input, images: list[Path] | None, reading: roles.Reading, wanted: Filter
) -> Measured:
    labels = open_labels(given.path, reading)
    names, channels = {"file": place_of(given)}, list[Any]()
    if images is not None:
        image, names["image"] = formats.open_picture(only_image(images)), images[0].name
        if reading.channel is not None:
            image = one_channel(image, reading.channel)
        image = replace(image, data=formats.load(image.data, images[0].name))
        labels, channels = with_image(labels, image, images[0].name, reading)
    options, guesses = roles.axis_options("segment", labels, {"channel_axis": None})
    space = roles.spatial_axes(options, len(labels.axes))
    labels = with_space(labels, space, reading)
    notes = [
        *labels.notes,
        *(n for n in guesses if reading.spacing is None or "--spacing" not in n),
    ]
    numbers = read_labels("The file", formats.load(labels.data, str(given.path)))
    measured = Measurements(numbers, grid_of(labels, range(numbers.ndim), space), named(channels))
    table = tracked_table(measured.table(), labels)
    counts = measured.counts(wanted.passes(table)).ravel().tolist()
    table = with_unit(with_names(names, wanted.apply(table)), labels.units[space[-1]])
    return Measured(table, counts, [*notes, *map(Caution, mask_warnings(measured))])


def _channels(image: Picture, shape: tuple[int, ...], name: str) -> tuple[Picture, list[Any]]:
    """The image's grid, and its channels. They lie along the one axis that the labels lack."""
    values = image.data if isinstance(image.data, np.ndarray) else as_dask(image.data)
    every = range(len(image.axes))
    if values.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers, which are no intensities.")
    if image.shape == shape:
        return image, [values]
    for axis in sorted(every, key=lambda axis: image.axes[axis] not in "CS"):
        kept = [other for other in every if other != axis]
        if image.axes[axis] not in "TZ" and tuple(image.shape[a] for a in kept) == shape:
            channels = list(np.moveaxis(values, axis, 0))
            has_alpha = image.axes[axis] == "S" and len(channels) in (2, 4)
            grid = derived(image, channels[0], kept, [1] * len(kept))
            return grid, channels[: len(channels) - has_alpha]
    raise InputError(
        f"It has shape {shape}, but {name} has shape {image.shape} ({image.axes}). They must agree "
        "but for an axis of channels."
    )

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
    mask_warnings,
    named,
    read_labels,
)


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


def measure_file(
    given: Input, images: list[Path] | None, reading: roles.Reading, wanted: Filter
) -> Measured:
    labels = as_marks("seeds", given.path, formats.open_picture(given.path))
    names = {"file": place_of(given)}
    if reading.axes is not None:
        labels = replace(labels, axes=reading.axes, metadata={})
    if "S" in labels.axes:
        raise InputError("It is a colour picture. Labels have one number for each pixel.")
    notes, channels = list(labels.notes), list[Any]()
    if images is not None:
        if len(images) != 1:
            found = ", ".join(path.name for path in images) or "none"
            raise InputError(f"It needs one image whose name begins its own, but found {found}.")
        image, names["image"] = formats.open_picture(images[0]), images[0].name
        if reading.channel is not None:
            image = one_channel(image, reading.channel)
        grid, channels = _channels(image, labels.shape, images[0].name)
        labels = _calibrated_like(labels, grid, keeps_axes=reading.axes is not None)
        notes += image.notes
    options, guesses = roles.axis_options("segment", labels, {"channel_axis": None})
    space = roles.spatial_axes(options, len(labels.axes))
    if reading.spacing is not None or reading.unit is not None:
        labels = roles.recalibrated(labels, space, reading.spacing, reading.unit)
    notes += [note for note in guesses if reading.spacing is None or "--spacing" not in note]
    letters = dict(zip(space[::-1], "XYZ", strict=False))
    if not set(letters.values()) & {a for n, a in enumerate(labels.axes) if n not in space}:
        labels = replace(labels, axes="".join(letters.get(*p) for p in enumerate(labels.axes)))
    numbers = read_labels("The file", formats.load(labels.data, str(given.path)))
    measured = Measurements(numbers, grid_of(labels, range(numbers.ndim), space), named(channels))
    table = measured.table()
    counts = measured.counts(wanted.passes(table)).ravel().tolist()
    table = with_unit(with_names(names, wanted.apply(table)), labels.units[space[-1]])
    return Measured(table, counts, [*notes, *map(Caution, mask_warnings(measured))])


def _channels(image: Picture, shape: tuple[int, ...], name: str) -> tuple[Picture, list[Any]]:
    """The image's grid, and its channels. They lie along the one axis that the labels lack."""
    values, every = formats.load(image.data, name), range(len(image.axes))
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


def _calibrated_like(labels: Picture, image: Picture, *, keeps_axes: bool) -> Picture:
    """Most programs save labels without the names of the axes and the voxel size."""
    if any(labels.units) and not any(image.units):
        return labels
    is_named = keeps_axes or "Q" in image.axes
    return replace(image, data=labels.data, axes=labels.axes if is_named else image.axes)

"""The step "track": a file of labels, or the objects of a segmentation, to tracks and tables."""

from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import napari_variational as nv
from napari_variational._csv import with_names, with_unit, write_csv
from napari_variational._errors import Caution, InputError
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask
from napari_variational.batch import measuring, roles, timing
from napari_variational.batch.products import Blank, Destination
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.sources import Handed, Sources
from napari_variational.batch.tables import grid_of
from napari_variational.batch.workspace import Step
from napari_variational.io import formats
from napari_variational.io.picture import UNKNOWN, Picture, one_channel
from napari_variational.io.suffixes import is_folder
from napari_variational.segmentation.measurements import Measurements, named
from napari_variational.tracking.result import TrackingResult
from napari_variational.tracking.tables import by_track


def handed(segmenting: Sources, objects: Picture | None = None, image: Any = None) -> Handed:
    """The objects of a segmentation, with its image. Without them, blanks of their shapes."""
    grid, channel = segmenting.grid, segmenting.options["channel_axis"]
    kept = [a for a in range(len(grid.axes)) if channel is None or a != channel % len(grid.axes)]
    if objects is None:
        image = np.broadcast_to(np.uint8(0), grid.shape)
        blank = np.broadcast_to(np.uint8(0), [grid.shape[axis] for axis in kept])
        objects = segmenting.destination("labels", Path(), Blank(blank.shape, blank.dtype)).picture
        objects = replace(objects, data=blank)
    frames = [n for n, a in enumerate(kept) if a not in segmenting.space and grid.shape[a] > 1]
    if len(frames) != 1:
        raise InputError(
            f"It needs one axis of frames, but segment had {len(frames)}. Name the axes with "
            "--axes, such as TYX."
        )
    letters = ["T" if n == frames[0] else UNKNOWN for n in range(len(kept))]
    labels = replace(
        objects,
        data=as_dask(objects.data).reshape([image.shape[axis] for axis in kept]),
        axes="".join(letters) if objects.axes[frames[0]] != "T" else objects.axes,
        notes=(),
    )
    channels = [image] if channel is None else list(np.moveaxis(as_dask(image), channel, 0))
    channels = channels[: len(channels) - bool(segmenting.options.get("alpha"))]
    return Handed(replace(labels, metadata={"channels": channels}), labels.shape, ())


def open_tracking(
    recipe: Recipe, path: Path, reading: roles.Reading, handed: Handed | None = None
) -> Sources:
    """As `open_sources`. The image gets the axes of the labels, and then one of channels."""
    options, notes = dict(recipe.parameters), list[str]()
    if handed is None:
        labels, channels = _open_files(recipe, path, reading)
        time = _time_axis(labels, options.get("time_axis"), notes)
    else:
        labels, channels = handed.picture, handed.picture.metadata["channels"]
        time, reading = labels.axes.index("T"), replace(reading, region=None)
    box = reading.box(labels.shape)
    labels = roles.cropped(labels, box)
    # Axes of length 1 are dropped to solve.
    space = [
        a for a, n in enumerate(labels.shape) if a != time and (n > 1 or labels.axes[a] in "YX")
    ]
    if len(space) not in (2, 3) or "C" in (labels.axes[axis] for axis in space):
        raise InputError(
            f"The axes are {labels.axes}, but tracking needs time and 2 or 3 axes of space. "
            "Name them with --axes, or choose one series with --region."
        )
    letters = labels.axes.replace("T", UNKNOWN)
    labels = replace(labels, axes=f"{letters[:time]}T{letters[time + 1 :]}", metadata={})
    labels = measuring.with_space(labels, space, reading)
    is_bare = reading.spacing is None and not any(labels.units[axis] for axis in space)
    if is_bare and options.get("spacing") is not None:  # else a recipe's would scale the speeds
        labels = roles.recalibrated(labels, space, options["spacing"], None)
    single = set(range(len(box))) - {time, *space}
    options |= {"time_axis": time, "channel_axis": None, "batch_axes": sorted(single)}
    options["spacing"] = roles.pixel_size(labels, space, notes)
    pictures = {"labels": timing.calibrate(labels, options, notes)}
    if channels:
        pictures["image"] = Picture(np.stack([as_dask(each)[box] for each in channels], -1))
    return Sources("track", pictures, options, [*labels.notes, *notes])


def _open_files(recipe: Recipe, path: Path, reading: roles.Reading) -> tuple[Picture, list[Any]]:
    labels = measuring.open_labels(path, reading)
    if (file := recipe.files().get("image")) is None:
        return labels, []
    if is_folder(file) and not is_folder(path):  # else both are folders of frames
        ((_, images),) = measuring.find_pairs([path], file, path, recursive=False)
        file = measuring.only_image(images or [])
    image = formats.open_picture(file, reading.level, reading.scene)
    if (channel := recipe.channel if reading.channel is None else reading.channel) is not None:
        image = one_channel(image, channel)
    return measuring.with_image(labels, image, file.name, reading)


def _time_axis(labels: Picture, given: int | None, notes: list[str]) -> int:
    if given is not None:
        return checks.axis("time_axis", given, labels.shape, "labels")
    if "T" in labels.axes:
        return labels.axes.index("T")
    if (axis := labels.axes.find(UNKNOWN)) < 0:
        raise InputError(
            f"The axes are {labels.axes}, so there is no time series. If one of them is time, "
            "name it with --axes or --time-axis."
        )
    notes.append(Caution(f"Axis {axis} is unlabelled, and was taken as time. See --axes."))
    return axis


def solve(sources: Sources) -> Generator[Step, None, TrackingResult]:
    options = dict(sources.options)
    single = tuple(options.pop("batch_axes"))
    arrays = {name: as_dask(each.data).squeeze(single) for name, each in sources.pictures.items()}
    options["time_axis"] -= sum(axis < options["time_axis"] for axis in single)
    options["channel_axis"] = -1 if "image" in arrays else None
    for progress in nv.track.iterate(**arrays, **options):
        yield Step(0.7 * progress.fraction, progress.stage)
    return progress.result()


def write(
    result: TrackingResult, sources: Sources, to: Destination, drafts: Sequence[Path], name: str
) -> Generator[Step, None, tuple[tuple[int, ...], list[str]]]:
    """The labels, the two tables, and any folder of the challenge. Gives counts and notes."""
    if (top := result.tracks[:, 0].max(initial=0)) > _largest(to.dtype):
        raise InputError(f"{top:.0f} tracks do not fit into {to.dtype}. Leave out --dtype.")
    labels = as_dask(result.labels).reshape(to.picture.shape)
    metadata = to.picture.metadata | {"parents": sorted(map(list, result.parents.items()))}
    picture = replace(to.picture, metadata=metadata)
    notes = replace(to, picture=picture).write(drafts[0], labels.astype(to.dtype))
    time, parts = sources.options["time_axis"], []
    kept = sorted([time, *sources.space])
    grid = grid_of(picture, kept, sources.space)
    for index in range(count := labels.shape[time]):
        yield Step(0.7 + 0.3 * index / count, "Measuring the tracks")
        cut = tuple(
            slice(index, index + 1) if axis == time else slice(None) if axis in kept else 0
            for axis in range(labels.ndim)
        )
        image = sources.pictures.get("image")
        channels = [] if image is None else list(np.moveaxis(np.asarray(image.data[cut]), -1, 0))
        part = Measurements(np.asarray(labels[cut]), grid, named(channels)).table()
        parts.append(part | {"frame": part["frame"] + index})
    table = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    table = measuring.tracked_table(table, picture)
    tracks = by_track(table)
    tracks["time_unit"] = table["time_unit"][: len(tracks["track"])]
    for draft, columns in zip(drafts[1:], (table, tracks), strict=False):
        unit = picture.units[sources.space[-1]]
        write_csv(draft, with_unit(with_names({"file": name}, columns), unit))
    for draft in drafts[3:]:
        draft.parent.mkdir(exist_ok=True)
        result.write_ctc(draft, overwrite=True)
    return tuple(len(part["label"]) for part in parts), notes


def _largest(dtype: np.dtype[Any]) -> int:
    return int(np.iinfo(dtype).max if dtype.kind in "iu" else 2 ** np.finfo(dtype).nmant)

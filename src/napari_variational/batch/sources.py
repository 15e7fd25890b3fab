"""From files and a recipe to the arguments of a job."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import Caution, InputError, prefixed
from napari_variational._types import Shape, Window
from napari_variational.batch import roles, timing
from napari_variational.batch.generated import Generated
from napari_variational.batch.optics import starting_options
from napari_variational.batch.products import Blank, Destination
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.roles import Reading, cropped
from napari_variational.core.declaration import Description
from napari_variational.fields import load_landmarks
from napari_variational.io import formats
from napari_variational.io.formats.photos import palette_indices
from napari_variational.io.metadata import conversion
from napari_variational.io.picture import Picture, derived, one_channel, without_filled
from napari_variational.io.pixels import LookedUp
from napari_variational.io.suffixes import suffix_of
from napari_variational.jobs.declarations import STEPS


def as_marks(name: str, path: Path, picture: Picture) -> Picture:
    """One value for each pixel, if the colours of these marks mean one."""
    if isinstance(picture.data, LookedUp) and picture.axes.endswith("S"):  # a TIFF's palette
        count = len(picture.axes) - 1
        return replace(derived(picture, picture.data.stored, range(count), [1] * count), notes=())
    if picture.axes != "YXS":
        return picture
    values = formats.load(picture.data, str(path))
    colours, alpha = np.split(values, [3 if values.shape[-1] > 2 else 1], axis=-1)
    plane = palette_indices(path) if name == "seeds" and suffix_of(path) == ".png" else None
    if plane is None and (colours == colours[..., :1]).all() and (alpha == alpha[:1, :1]).all():
        plane = colours[..., 0]
    return picture if plane is None else derived(picture, plane, (0, 1), (1, 1))


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt")


def learned_options(recipe: Recipe) -> dict[str, Any]:
    """The job reads the file itself."""
    name, files = STEPS[recipe.job].learned, recipe.files()
    return {name: files[name]} if name in files else {}


def check_learned(recipe: Recipe) -> None:
    """Raise if the file cannot be read."""
    job = STEPS[recipe.job]
    job.job.load(recipe.files()[job.learned])


class Handed(NamedTuple):
    """A step's main input, and where it lies in the file that the region was cut from."""

    picture: Picture
    whole: Shape
    box: Window

    def one_channel(self, index: int | None) -> "Handed":
        if index is None:
            return self
        kept = [axis for axis, letter in enumerate(self.picture.axes) if letter != "C"]
        whole, box = tuple(self.whole[a] for a in kept), tuple(self.box[a] for a in kept)
        return Handed(one_channel(self.picture, index), whole, box)


@dataclass(frozen=True)
class Sources:
    """A job's arguments. The pictures are not loaded yet; the first defines the result's grid."""

    job: str
    pictures: dict[str, Picture]
    options: dict[str, Any]
    notes: list[str]
    extent: tuple[Shape, Window] = (), ()  # the main input's whole shape, and the region in it

    @property
    def grid(self) -> Picture:
        return _grid(self.job, self.pictures, self.options)

    @property
    def space(self) -> list[int]:
        return roles.spatial_axes(self.options, len(self.grid.axes))

    def narrowed(self, result: Any) -> "Sources":
        """With the grid cut to the ``window`` that the result of a series covers."""
        job = STEPS[self.job]
        if not job.is_series:
            return self
        whole = self.pictures[job.main]
        return replace(self, pictures={job.main: cropped(whole, result.window), "moving": whole})

    def destination(self, name: str, path: Path, blank: Blank) -> Destination:
        """The output for an array of the result, with the calibration that follows."""
        grid = self.grid
        (product,) = (each for each in STEPS[self.job].products if each.name == name)
        is_whole = len(blank.shape) == len(grid.axes) + product.components  # with its channels
        axes = product.axes(len(grid.axes), None if is_whole else self.options["channel_axis"])
        sizes = zip(axes, blank.shape, strict=True)
        is_cut = STEPS[self.job].is_series  # and not resampled
        factors = [1 if a is None or is_cut else n / grid.shape[a] for a, n in sizes]
        picture = derived(grid, blank, axes, factors)
        if name != "image" or picture.shape != grid.shape:
            picture = without_filled(picture)
        if not product.channels:  # nor their colours
            picture = replace(picture, metadata={"is_labels": True} if name == "labels" else {})
        field = _geometry(self, axes) if product.components else None
        return Destination(path, picture, field)


def _grid(job: str, pictures: dict[str, Picture], options: dict[str, Any]) -> Picture:
    name = STEPS[job].arrays[0]
    picture, ndim = pictures[name], len(pictures[name].axes)
    if not STEPS[job].is_stacked(name, options):
        return picture
    blank = Blank(picture.shape[1:], picture.data.dtype)
    return derived(picture, blank, range(1, ndim), [1] * (ndim - 1))


def main_argument(recipe: Recipe) -> str:
    """The argument that each file becomes. Without a reference, a file is its own."""
    entry = STEPS[recipe.job]
    is_optional = not entry.arguments[entry.main].is_required
    if "reference_channel" in entry.arguments:
        is_optional = recipe.parameters.get("reference_channel") is not None
    is_series = (
        entry.main != entry.arrays[0] and is_optional and entry.arrays[0] not in recipe.inputs
    )
    return entry.arrays[0] if is_series else entry.main


def open_sources(
    recipe: Recipe, path: Path, reading: Reading, handed: Handed | None = None
) -> Sources:
    """For one step. What an earlier one has ``handed`` on is cut and calibrated already."""
    job, main, first = recipe.job, main_argument(recipe), STEPS[recipe.job].arrays[0]
    if recipe.channel is not None and (handed is not None or reading.channel is None):
        reading = replace(reading, channel=recipe.channel)
    if handed is None:
        picture = formats.open_picture(path, reading.level, reading.scene)
        picture = _chosen_channel(picture, reading)
        whole, box, from_files = picture.shape, reading.box(picture.shape), {first, main}
    else:
        picture, whole, box = handed.one_channel(recipe.channel)
        from_files = {first} - {main}
    pictures = {main: picture, **_open_others(recipe, path, reading)}
    options = recipe.parameters | learned_options(recipe)
    for name in from_files:
        if reading.axes is not None:
            pictures[name] = replace(pictures[name], axes=reading.axes, metadata={})
        if pictures[name].shape == whole:
            pictures[name] = cropped(pictures[name], box)
    if "psf" in recipe.inputs and (generated := Generated.parse(recipe.inputs["psf"])):
        options["psf"] = generated()
    is_series = main != STEPS[job].main and "time_axis" in STEPS[job].arguments
    if is_series and options.get("time_axis") is None:
        options["time_axis"] = _time_axis(pictures[first])
    grid, assumed = _grid(job, pictures, options), list[str]()
    if STEPS[job].is_series and options.get("time_axis") is None:
        options["time_axis"] = _frames_axis(grid, options, assumed)
    options, notes = roles.axis_options(job, grid, options, relabelled=reading.axes is not None)
    for name in set(STEPS[job].arrays) & set(pictures) - {first, main}:
        pictures[name] = _cropped_alike(pictures[name], whole, box, options, STEPS[job], name)
    space = [
        a + STEPS[job].is_stacked(first, options)
        for a in roles.spatial_axes(options, len(grid.axes))
    ]
    for name in {first, main}:
        how = reading if name in from_files else replace(reading, spacing=None, unit=None)
        pictures[name] = _calibrated(pictures[name], grid, space, options, how)
    if reading.spacing is not None:
        options["spacing"] = roles.pixel_size(pictures[first], space, [])
        notes = [note for note in notes if "spacing" not in note]
    is_steps = options.get("time_axis") is not None and options.get("reference_frame") is None
    if is_steps and "interval" in STEPS[job].arguments:
        pictures[first] = timing.calibrate(pictures[first], options, notes)
    for name in [name for name in pictures if name != main]:
        notes += [prefixed(f"{name}: ", note) for note in pictures[name].notes]
    notes += assumed
    is_blind = job == "deconvolve" and "psf" not in pictures
    if is_blind and (start := starting_options(pictures[main], space, options)):
        options |= start
        notes.append("The PSF was estimated starting from the optics that the file records.")
    sources = Sources(job, pictures, options, [*pictures[main].notes, *notes], (whole, box))
    _add_other_spacings(sources)
    if (file := recipe.files().get("landmarks")) is not None and is_table(file):
        sizes = [roles.pixel_size(pictures[name], space, []) for name in (first, main)]
        options["landmarks"] = load_landmarks(file, spacing=sizes[0], moving_spacing=sizes[1])
    return sources


def _calibrated(
    picture: Picture, grid: Picture, space: list[int], options: dict[str, Any], reading: Reading
) -> Picture:
    """With the names of axes that their roles settle, and with the user's voxel size."""
    is_given = reading.spacing is not None or reading.unit is not None
    if len(picture.axes) == len(grid.axes):
        picture = roles.labelled(picture, options, has_depth=is_given)
    if not is_given:
        return picture
    return roles.recalibrated(picture, space, reading.spacing, reading.unit)


def _open_others(recipe: Recipe, path: Path, reading: Reading) -> dict[str, Picture]:
    level, pictures = reading.level, {}
    for name, file in recipe.files().items():
        if name == STEPS[recipe.job].learned or (name == "landmarks" and is_table(file)):
            continue
        picture = formats.open_picture(file)
        if level and picture.shape == formats.open_picture(path, 0, reading.scene).shape:
            with suppress(ValueError):  # it is no pyramid
                picture = formats.open_picture(file, level)
        if name == STEPS[recipe.job].arrays[0] and "C" in picture.axes:  # a reference
            picture = _chosen_channel(picture, reading)
        is_marks = STEPS[recipe.job].arguments[name].is_marks
        pictures[name] = as_marks(name, file, picture) if is_marks else picture
    return pictures


def _chosen_channel(picture: Picture, reading: Reading) -> Picture:
    return picture if reading.channel is None else one_channel(picture, reading.channel)


def _cropped_alike(
    picture: Picture,
    whole: Shape,
    box: Window,
    options: dict[str, Any],
    job: Description,
    name: str,
) -> Picture:
    """Cut an array that lies over the whole image: over all its axes, all but channels, or space.

    Any other is taken to lie over the region.
    """
    every, channel = range(len(whole)), options["channel_axis"]
    pixels = [axis for axis in every if channel is None or axis != channel % len(whole)]
    # What broadcasts against the first array has its further axis in ``whole`` already.
    leading = picture.shape[
        : job.is_stacked(name, options) and not job.arguments[name].is_broadcast
    ]
    for axes in (every, pixels, roles.spatial_axes(options, len(whole))):
        if picture.shape == (*leading, *(whole[axis] for axis in axes)):
            return cropped(picture, (*(slice(0, n) for n in leading), *(box[a] for a in axes)))
    return picture


def _time_axis(picture: Picture) -> int:
    if "T" not in picture.axes:
        raise InputError(
            f"The axes are {picture.axes}, so there is no time series. Pass --reference for a pair "
            "of images, or name the time axis with --axes or --time-axis."
        )
    return picture.axes.index("T")


def _frames_axis(picture: Picture, options: dict[str, Any], notes: list[str]) -> int:
    """Time; or else the first axis of a stack, as of serial sections."""
    if "T" in picture.axes:
        return picture.axes.index("T")
    free = roles.spatial_axes(options, len(picture.axes))
    if not (stacked := [axis for axis in free if picture.axes[axis] not in "CSYX"]):
        raise InputError(f"The axes are {picture.axes}: this is one frame, and no series.")
    notes.append(
        Caution(
            f"The file has no time axis, so axis {stacked[0]} was taken as its frames. "
            "Pass --time-axis to name another."
        )
    )
    return stacked[0]


def _add_other_spacings(sources: Sources) -> None:
    """A PSF or a moving image brings its own voxel size, if both files are calibrated."""
    grid, space = sources.grid, sources.space
    for name, picture in sources.pictures.items():
        key = f"{name}_spacing"
        if key not in STEPS[sources.job].arguments or key in sources.options:
            continue
        ndim = len(picture.axes)
        own = space if ndim == len(grid.axes) and name != "psf" else range(ndim)[-len(space) :]
        unit = grid.units[space[-1]]
        if unit and len(own) == len(space) and (factor := conversion(picture.units[own[-1]], unit)):
            ratios = np.divide(
                roles.pixel_size(picture, own, []), roles.pixel_size(grid, space, [])
            )
            if not np.allclose(factor * ratios, 1, rtol=1e-3):
                sources.options[key] = (factor * ratios * sources.options["spacing"]).tolist()
                sources.notes.append(f"The {name} file has another voxel size, which was used.")


def _geometry(sources: Sources, axes: tuple[int | None, ...]) -> dict[str, Any]:
    """What places a displacement in the world, as arguments of `fields.Field`."""
    grid, space, kept = sources.grid, sources.space, [axis for axis in axes if axis is not None]
    moving = sources.pictures.get("moving", grid)
    sizes = dict(zip(space, roles.pixel_size(grid, space, []), strict=True))
    steps = np.array([sizes.get(axis, grid.scale[axis]) for axis in kept])
    ratios = np.ones(len(kept))
    if (own := sources.options.get("moving_spacing")) is not None:
        ratios[[kept.index(axis) for axis in space]] = np.divide(own, sources.options["spacing"])

    def to_world(scale: Any, picture: Picture) -> Any:
        matrix = np.diag([*scale, 1.0])
        matrix[:-1, -1] = [picture.origin[axis] if axis in space else 0.0 for axis in kept]
        return matrix

    to_itk = [(grid.metadata | each.metadata).get("to_itk") for each in (grid, moving)]
    metadata: dict[str, Any] = {"to_itk": to_itk} if "to_itk" in grid.metadata else {}
    if (time := sources.options.get("time_axis")) is not None:  # which frames it pairs
        held, axis = sources.options.get("reference_frame"), time % len(grid.axes)
        if held is None and not STEPS[sources.job].is_series:
            metadata["next_frame"] = kept.index(axis)
        else:
            metadata["held_frame"] = kept.index(axis), (held or 0) % grid.shape[axis]
    return {
        "metadata": metadata,
        "reference_to_world": to_world(steps, grid),
        "moving_to_world": to_world(steps * ratios, moving),
        "moving_shape": [moving.shape[axis] for axis in space],
        "batch_axes": [index for index, axis in enumerate(kept) if axis not in space],
        "units": [grid.units[space[-1] if axis in space else axis] or "pixel" for axis in kept],
        "axis_labels": [grid.axes[axis].lower() for axis in kept],
    }

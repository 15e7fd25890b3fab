"""From files and a recipe to the arguments of a job."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational.batch import formats, roles
from napari_variational.batch.generated import Generated
from napari_variational.batch.picture import Picture, derived
from napari_variational.batch.products import Blank, Destination
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.signatures import signature
from napari_variational.batch.units import conversion
from napari_variational.models.catalogue import JOBS, is_stacked
from napari_variational.models.tiling.pieces import as_dask


@dataclass(frozen=True)
class Reading:
    """How the user wants the inputs read. See `run`."""

    axes: str | None = None
    spacing: float | Sequence[float] | None = None
    unit: str | None = None
    region: Sequence[slice] | None = None
    level: int = 0


@dataclass(frozen=True)
class Sources:
    """A job's arguments. The pictures are not loaded yet; the first defines the result's grid."""

    job: str
    pictures: dict[str, Picture]
    options: dict[str, Any]
    notes: list[str]

    @property
    def grid(self) -> Picture:
        return _grid(self.job, self.pictures, self.options)

    @property
    def space(self) -> list[int]:
        return roles.spatial_axes(self.options, len(self.grid.axes))

    def destination(self, name: str, path: Path, blank: Blank) -> Destination:
        """The output for an array of the result, with the calibration that follows."""
        grid = self.grid
        (product,) = (each for each in JOBS[self.job].products if each.name == name)
        axes = product.axes(len(grid.axes), self.options["channel_axis"])
        sizes = zip(axes, blank.shape, strict=True)
        picture = derived(
            grid, blank, axes, [1 if a is None else n / grid.shape[a] for a, n in sizes]
        )
        return Destination(path, picture, _geometry(self, axes) if product.components else None)


def _grid(job: str, pictures: dict[str, Picture], options: dict[str, Any]) -> Picture:
    name = JOBS[job].arrays[0]
    picture, ndim = pictures[name], len(pictures[name].axes)
    if not is_stacked(name, options):
        return picture
    blank = Blank(picture.shape[1:], picture.data.dtype)
    return derived(picture, blank, range(1, ndim), [1] * (ndim - 1))


def main_argument(recipe: Recipe) -> str:
    """The argument that each file becomes. Without a reference, a file is a time series."""
    entry = JOBS[recipe.job]
    is_optional = signature(recipe.job).arguments[entry.main].default is not None
    is_series = (
        entry.main != entry.arrays[0] and is_optional and entry.arrays[0] not in recipe.inputs
    )
    return entry.arrays[0] if is_series else entry.main


def open_sources(recipe: Recipe, path: Path, reading: Reading) -> Sources:
    job, main = recipe.job, main_argument(recipe)
    pictures = {main: formats.open_picture(path, reading.level)}
    pictures |= {name: formats.open_picture(file) for name, file in recipe.files().items()}
    whole, options = pictures[main].shape, dict(recipe.parameters)
    for name, picture in pictures.items():
        if reading.axes is not None and name in (main, JOBS[job].arrays[0]):
            picture = replace(picture, axes=reading.axes.upper())
        if reading.region is not None and name in JOBS[job].arrays and picture.shape == whole:
            picture = _cropped(picture, reading.region)
        pictures[name] = picture
    if "psf" in recipe.inputs and (generated := Generated.parse(recipe.inputs["psf"])):
        options["psf"] = generated()
    first = JOBS[job].arrays[0]
    if main != JOBS[job].main and options.get("time_axis") is None:
        options["time_axis"] = _time_axis(pictures[first])
    grid = _grid(job, pictures, options)
    options, notes = roles.axis_options(job, grid, options, relabelled=reading.axes is not None)
    space = [a + is_stacked(first, options) for a in roles.spatial_axes(options, len(grid.axes))]
    if reading.spacing is not None or reading.unit is not None:
        for name in {first, main}:
            pictures[name] = roles.recalibrated(
                pictures[name], space, reading.spacing, reading.unit
            )
    if reading.spacing is not None:
        options["spacing"] = roles.pixel_size(pictures[first], space, [])
        notes = [note for note in notes if "spacing" not in note]
    sources = Sources(job, pictures, options, [*pictures[main].notes, *notes])
    _add_other_spacings(sources)
    return sources


def _time_axis(picture: Picture) -> int:
    if "T" not in picture.axes:
        raise ValueError(
            f"The axes are {picture.axes}, so there is no time series. Pass --reference for a pair "
            "of images, or name the time axis with --axes or --time-axis."
        )
    return picture.axes.index("T")


def _cropped(picture: Picture, region: Sequence[slice]) -> Picture:
    if len(region) > len(picture.shape):
        raise ValueError(f"region has {len(region)} axes, but the image has shape {picture.shape}.")
    cuts = [*region, *[slice(None)] * (len(picture.shape) - len(region))]
    spans = [range(n)[cut] for n, cut in zip(picture.shape, cuts, strict=True)]
    if not all(spans) or any(span.step != 1 for span in spans):
        raise ValueError(f"region must be a box within the image, of shape {picture.shape}.")
    data = picture.data if isinstance(picture.data, np.ndarray) else as_dask(picture.data)
    origin = np.add(picture.origin, np.multiply(picture.scale, [span.start for span in spans]))
    return replace(picture, data=data[tuple(cuts)], origin=tuple(origin.tolist()))


def _add_other_spacings(sources: Sources) -> None:
    """A PSF or a moving image brings its own voxel size, if both files are calibrated."""
    grid, space = sources.grid, sources.space
    for name, picture in sources.pictures.items():
        key = f"{name}_spacing"
        if key not in signature(sources.job).arguments or key in sources.options:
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

    return {
        "reference_to_world": to_world(steps, grid),
        "moving_to_world": to_world(steps * ratios, moving),
        "moving_shape": [moving.shape[axis] for axis in space],
        "batch_axes": [index for index, axis in enumerate(kept) if axis not in space],
        "units": [grid.units[space[-1] if axis in space else axis] or "pixel" for axis in kept],
        "axis_labels": [grid.axes[axis].lower() for axis in kept],
    }

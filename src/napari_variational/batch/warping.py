"""The step "warp": a saved field or matrix applied to a file, tile by tile.

A pixel of the result is taken to the field's grid, through the field, and on to the input's
pixels. So a field that was found on a coarse level serves the full image, and is never enlarged
as a whole.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from napari_variational import fields
from napari_variational._errors import Caution, InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index, Shape, Window
from napari_variational.arrays.checks import per_axis, real_array, result_dtype, whole_number
from napari_variational.arrays.layout import Layout
from napari_variational.batch import roles
from napari_variational.batch.products import Blank, Destination
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.sources import Handed, Sources
from napari_variational.core.plan import Plan, joined_methods
from napari_variational.core.tiles.grid import Piece, cut
from napari_variational.core.tiles.tiling import Part, Report, Sides, TiledArray, Tiling
from napari_variational.fields.algebra import Mapping
from napari_variational.fields.files import IN_ITK
from napari_variational.fields.landmarks import numbers, read_table, width
from napari_variational.fields.placing import crop, pixel_sizes, stretch
from napari_variational.fields.warping import (
    anti_aliasing,
    holds_labels,
    read_fill,
    warp_item,
)
from napari_variational.io import formats
from napari_variational.io.metadata import conversion, unit_name
from napari_variational.io.picture import SPACE, Picture, axis_letters, axis_names, without_filled
from napari_variational.jobs.declarations import STEPS

_SIDES = {1: (1 << 20,), 2: (1024, 1024), 3: (32, 256, 256)}
_BYTES_A_PIXEL = 40  # and axis
_SAME = 0.01  # sizes that differ by a smaller share are equal
_NEARLY_ALL = 0.9
# For a batch axis of the field: the axis of the image that it follows, if any, and its first item.
_Paired = tuple[int | None, int]
_METHODS = {
    "auto": "cubic interpolation with anti-aliasing",
    "nearest": "nearest-neighbour interpolation",
}


def read_transform(recipe: Recipe) -> fields.Field | Array:
    """The step's field or matrix. Raises if its arguments cannot serve for any input."""
    given, files = recipe.parameters, recipe.files()
    named = [name for name in ("field", "matrix") if name in files or given.get(name) is not None]
    if len(named) != 1:
        raise InputError("warp needs either --field or --matrix, and only one of them.")
    whole_number("matrix_level", given.get("matrix_level", 0), at_least=0)
    if any(given.get(name) is not None for name in ("field", "reference")):
        raise InputError("field and reference must be names of files.")
    if named == ["field"]:
        if "reference" in files or given.get("matrix_level"):
            raise InputError("A field knows its grids. Leave out --reference and --matrix-level.")
        return fields.load(files["field"])
    matrix = real_array(
        "matrix", _read_matrix(files["matrix"]) if "matrix" in files else given["matrix"]
    )
    size = matrix.shape[-1] if matrix.ndim == 2 else 0
    last = np.eye(max(size, 1))[-1:]
    matrix = np.vstack([matrix, last]) if size and len(matrix) == size - 1 else matrix
    if size not in (3, 4) or len(matrix) != size or not np.allclose(matrix[-1], last):
        raise InputError(
            "matrix must be 3 x 3 or 4 x 4, with 0, ..., 0, 1 as its last row, but found "
            f"{matrix.tolist()}."
        )
    if not abs(np.linalg.det(np.nan_to_num(matrix))) > 0 or np.isnan(matrix).any():
        raise InputError(f"matrix must be invertible, but found {matrix.tolist()}.")
    return matrix.astype(np.float64)


def _read_matrix(path: Path) -> Array:
    if path.suffix.lower() == ".npy":
        return formats.load(formats.open_picture(path).data, str(path))
    try:
        table = read_table(path)
        return numbers(table, list(range(width(table))))
    except InputError as error:
        raise InputError(f"Cannot read a matrix from {path}: {error}") from None


class _Space(NamedTuple):
    """The spatial axes of an image: their lengths, and the matrix from pixels to its world."""

    shape: Shape
    to_world: Array
    unit: str

    @classmethod
    def of(cls, picture: Picture, ndim: int) -> "_Space":
        axes = _spatial_axes(picture, ndim)
        sizes, origin = roles.pixel_size(picture, axes, []), np.take(picture.origin, axes)
        shape = tuple(picture.shape[axis] for axis in axes)
        return cls(shape, stretch(np.array(sizes), origin), picture.units[axes[-1]])


def _spatial_axes(picture: Picture, ndim: int) -> list[int]:
    free = [axis for axis, letter in enumerate(picture.axes) if letter not in "CST"]
    named = [axis for axis in free if picture.axes[axis] in SPACE]
    if len(free) < ndim:
        raise InputError(
            f"The transform is {ndim}D, but the image has the axes {picture.axes}. "
            "Pass --axes if these are wrong."
        )
    return (named if len(named) >= ndim else free)[-ndim:]


def _from_level(own: _Space, level: _Space) -> Array:
    """From the pixels of another level of a pyramid. Levels share their outer edges."""
    factors = pixel_sizes(level.to_world) / pixel_sizes(own.to_world)
    return stretch(factors, (factors - 1) / 2)


def _onto_input(
    field: fields.Field, picture: Picture, own: _Space, levels: list[_Space], notes: list[str]
) -> Array:
    """From the pixels of the moving image that the field was found on, to those of the input."""
    ndim, sizes = len(own.shape), pixel_sizes(field.moving_to_world)
    if field.metadata == IN_ITK:
        to_itk = np.array(picture.metadata.get("to_itk", ()))
        to_itk = to_itk if len(to_itk) == ndim + 1 else np.eye(ndim + 1)
        return np.linalg.solve(to_itk @ own.to_world, field.moving_to_world)
    factor = conversion(unit_name(field.units[-1]), own.unit)
    for level in (own, *levels):
        if level.shape == field.moving_shape:
            theirs = pixel_sizes(level.to_world)
            if factor and own.unit and not np.allclose(factor * sizes, theirs, _SAME, 0):
                words = "The field was found at another pixel size, and was applied pixel by pixel."
                notes.append(Caution(words))
            return _from_level(own, level)
    ratios = np.divide(own.shape, field.moving_shape)
    is_placed = own.unit or not np.array_equal(field.moving_to_world, np.eye(ndim + 1))
    scaled = np.multiply(field.moving_shape, ratios[-1])
    is_scaled = ((abs(scaled - own.shape) <= max(ratios[-1], 1)) | (ratios == 1)).all()
    if is_scaled and not (factor and is_placed):
        notes.append(
            Caution(
                f"The field was found on an image of shape {field.moving_shape}, which was taken "
                "to show the same area as this one."
            )
        )
        return stretch(ratios, (ratios - 1) / 2)
    if not factor:
        raise InputError(
            f"The field was found on an image of shape {field.moving_shape} in "
            f"{field.units[-1]}s, and this has shape {own.shape} in {own.unit or 'pixel'}s. "
            "Pass --spacing and --unit to say how they lie."
        )
    in_unit = stretch(np.full(ndim, factor), np.zeros(ndim))
    matrix = np.linalg.solve(own.to_world, in_unit @ field.moving_to_world)
    by_edges = stretch(ratios, (ratios - 1) / 2)
    corners = np.array([[0] * ndim + [1], [*field.moving_shape, 1]]).T
    if is_scaled and (ratios >= abs((matrix - by_edges) @ corners)[:-1].T).all():
        return by_edges  # files differ on where a level's first pixel lies
    ends = (matrix @ corners)[:-1].T.clip(0, own.shape)
    covered = abs(ends[1] - ends[0]) / own.shape
    if covered.min() <= 0:
        raise InputError("The field lies elsewhere in the world, and covers none of this image.")
    if covered.min() < _NEARLY_ALL:
        notes.append(Caution("The result has only the part of the image that the field covers."))
    return matrix


def _refined(field: fields.Field, onto: Array, own: _Space) -> tuple[Shape, Array]:
    """The result's grid, as fine as the input: its shape, and the matrix to the field's pixels."""
    finer = pixel_sizes(onto)
    if field.metadata == IN_ITK or np.allclose(finer, 1, _SAME):
        return field.shape, np.eye(len(onto))
    # The reference may have been at full size already.
    ratios = pixel_sizes(field.reference_to_world) / pixel_sizes(field.moving_to_world)
    finer = np.minimum(finer, np.maximum(finer * ratios, 1))
    shape = np.maximum(np.rint(field.shape * finer), 1).astype(int)
    if field.shape == field.moving_shape:  # a level's length is rounded
        shape = np.where(abs(shape - own.shape) < finer, own.shape, shape)
    return tuple(shape.tolist()), stretch(1 / finer, (1 / finer - 1) / 2)


def _paired_axes(field: fields.Field, handed: Handed, channel: int | None) -> list[_Paired]:
    """Axes are counted as they will be once ``channel`` is chosen."""
    letters, shape = handed.picture.axes, handed.whole
    space = _spatial_axes(handed.picture, len(field.spatial_axes))
    free, paired = [a for a in range(len(shape)) if a not in space], list[_Paired]()
    dropped = letters.index("C") if channel is not None and "C" in letters else len(shape)
    for axis in field.batch_axes:
        length, label = field.shape[axis], field.axis_labels[axis]
        named = [a for a in free if letters[a] == axis_letters([label])]
        fitting = [a for a in named or free if shape[a] == length]
        if length == 1:
            paired.append((None, 0))
        elif not fitting:
            raise InputError(
                f"The field has {length} items along its axis '{label}', but the image "
                f"({letters}, {shape}) has no such axis."
            )
        else:
            free.remove(own := fitting[0])
            paired.append((None, channel or 0) if own == dropped else (own - (own > dropped), 0))
    return paired


@dataclass(frozen=True, kw_only=True)
class Warping(Sources):
    """One input with its transform."""

    result: Picture  # without pixels
    layout: Layout  # of the result
    field: fields.Field | None
    paired: list[_Paired]
    to_field: Array  # from the result's pixels
    to_input: Array  # from where the field points

    @property
    def grid(self) -> Picture:
        return self.result

    def destination(self, name: str, path: Path, blank: Blank) -> Destination:
        return Destination(path, without_filled(replace(self.result, data=blank)))

    @cached_property
    def interpolation(self) -> str:
        """Here "auto" is that of images."""
        picture = self.pictures["image"]
        if (asked := self.options.get("interpolation", "auto")) != "auto":
            return asked
        if np.dtype(picture.data.dtype).kind == "f" or "S" in picture.axes:
            return "auto"
        if picture.metadata.get("is_labels"):
            return "nearest"
        sides = [512 if axis in self.space[-2:] else 4 for axis in range(len(picture.axes))]
        starts = np.linspace(0, np.maximum(np.subtract(picture.shape, sides), 0), 5).astype(int)
        windows = (tuple(map(slice, start, start + sides)) for start in starts)
        parts = [np.moveaxis(Piece(picture.data, w).read(), self.space[-1], -1) for w in windows]
        return "nearest" if holds_labels(np.array(parts)) else "auto"

    @property
    def dtype(self) -> np.dtype[Any]:
        data = self.pictures["image"].data
        own = np.dtype(data.dtype).newbyteorder("=")
        return own if self.interpolation == "nearest" else result_dtype(np.empty(0, own))

    @property
    def parameters(self) -> dict[str, Any]:
        return {"interpolation": self.interpolation, "fill": self.options.get("fill")}

    @property
    def methods(self) -> str:
        what = "affine transform" if self.field is None else "displacement field"
        how = _METHODS.get(self.interpolation, f"{self.interpolation} interpolation")
        return joined_methods([f"Images were resampled through a stored {what}, by {how}."])

    def tiling(self, tile: Sides) -> Tiling:
        ndim = len(self.space)
        sides = _SIDES[ndim] if tile is None else tuple(per_axis("tile", tile, ndim))
        grid = cut(self.layout, sides, (0,) * ndim)
        read_fill(self.options.get("fill"), self.dtype)
        axes, plan = tuple(range(len(grid.shape))), cast("Plan", self)  # it has the parameters
        output = TiledArray(grid.shape, self.dtype, grid.tile, axes, (1,) * len(axes))
        size = math.prod(grid.tile) * _BYTES_A_PIXEL * ndim
        return _Tiling(
            STEPS[self.job], plan, {}, {}, self.layout, grid, {"image": output}, (), size
        )

    @cached_property
    def _last(self) -> dict[Index, tuple[Mapping | None, list[float]]]:
        return {}

    def mapping(self, index: Index) -> tuple[Mapping | None, list[float]]:
        """For one index of the image: its item of the field, and the blur against aliasing."""
        key = tuple(first + (0 if axis is None else index[axis]) for axis, first in self.paired)
        if (found := self._last.get(key)) is None:
            mapping, linear = None, self.to_input @ self.to_field
            if self.field is not None:
                item = self.field.item(*key)
                mapping = Mapping(item.displacement)
                linear = self.to_input @ item.affine_part().matrix @ self.to_field
            self._last.clear()
            self._last[key] = found = mapping, anti_aliasing(linear[:-1, :-1])
        return found

    def warped(self, window: Window) -> Array:
        """One window of the result."""
        data, space = self.pictures["image"].data, self.space
        out = np.empty([side.stop - side.start for side in window], self.dtype)
        shape, fill = [out.shape[a] for a in space], read_fill(self.options.get("fill"), out.dtype)
        pixels = np.indices(shape).reshape(len(shape), -1)
        places = _mapped(self.to_field, pixels + [[window[a].start] for a in space])
        singly = [axis for axis, _ in self.paired if axis is not None]
        for part in np.ndindex(*(n if a in singly else 1 for a, n in enumerate(out.shape))):
            checkpoint()
            index = tuple(side.start + i for side, i in zip(window, part, strict=True))
            mapping, blur = self.mapping(index)
            ends = _mapped(self.to_input, places if mapping is None else mapping.forward(places))
            displacement = (ends - pixels).reshape(-1, *shape)
            source, target = list(window), [slice(None)] * out.ndim
            for axis in singly:
                source[axis] = slice(index[axis], index[axis] + 1)
                target[axis] = slice(part[axis], part[axis] + 1)
            boxes = crop(displacement, [data.shape[a] for a in space], blur)
            for axis, box in zip(space, boxes, strict=True):
                source[axis] = box
            last = range(-len(space), 0)
            item = np.moveaxis(Piece(data, tuple(source)).read(), space, last)
            channels = item.reshape(-1, *item.shape[-len(space) :]).astype(out.dtype)
            warped = warp_item(channels, displacement, self.interpolation, fill, blur)
            if item.dtype.kind in "iu" and self.interpolation == "auto":
                warped = np.minimum(warped, np.iinfo(item.dtype).max)
            view = np.moveaxis(out[tuple(target)], space, last)
            view[...] = warped.reshape(view.shape)
        return out


class _Tiling(Tiling):
    def tile(self, index: Index) -> Any:
        return _Tile(cast("Warping", self.plan), self.grid.core(index))


class _Tile(NamedTuple):
    warping: Warping
    window: Window

    @property
    def parts(self) -> dict[str, Part]:
        return {"image": Part((), self.window, self.warping.dtype)}

    def solve(self) -> tuple[dict[str, Array], Report]:
        return {"image": self.warping.warped(self.window)}, Report()


def _mapped(matrix: Array, points: Array) -> Array:
    return matrix[:-1, :-1] @ points + matrix[:-1, -1:]


def open_warping(
    recipe: Recipe, path: Path, reading: roles.Reading, handed: Handed | None = None
) -> Warping:
    """As `open_sources`. A region is a box of the result."""
    transform, notes = read_transform(recipe), list[str]()
    field = transform if isinstance(transform, fields.Field) else None
    ndim = (
        len(transform.spatial_axes) if isinstance(transform, fields.Field) else len(transform) - 1
    )
    is_first = handed is None
    channel = reading.channel if is_first and reading.channel is not None else recipe.channel
    levels = _levels(path, reading, ndim) if handed is None else []
    if handed is None:
        picture = levels[reading.level]
        handed = Handed(picture, picture.shape, tuple(slice(0, n) for n in picture.shape))
    paired = [] if field is None else _paired_axes(field, handed, channel)
    picture, whole, held = handed.one_channel(channel)
    space = _spatial_axes(picture, ndim)
    # An earlier step may have kept only a region of the image that the field was found on.
    into_region = stretch(np.ones(ndim), -np.array([held[axis].start for axis in space]))
    own, pyramid = _Space.of(picture, ndim), [_Space.of(level, ndim) for level in levels]
    own = _Space(tuple(whole[axis] for axis in space), own.to_world @ into_region, own.unit)
    if isinstance(transform, fields.Field):
        grid, to_field, to_input = _through_field(transform, picture, own, pyramid, notes)
    else:
        grid, to_field, to_input = _through_matrix(transform, recipe, reading, own, pyramid)
    result = _on_grid(picture, whole, space, grid)
    box = reading.box(result.shape) if is_first else held
    if not is_first and grid.shape != own.shape:
        box = tuple(slice(0, n) if a in space else box[a] for a, n in enumerate(result.shape))
    if is_first:
        picture = roles.cropped(
            picture, tuple(held[a] if a in space else cut for a, cut in enumerate(box))
        )
    channels = next((picture.axes.index(c) for c in "SC" if c in picture.axes), None)
    batch = tuple(a for a in range(len(box)) if a not in space and a != channels)
    part = roles.cropped(result, box)
    return Warping(
        recipe.job,
        {"image": picture},
        recipe.parameters | {"channel_axis": channels, "batch_axes": batch},
        [*picture.notes, *notes],
        (result.shape, box),
        result=part,
        layout=Layout(part.shape, channels, batch, tuple(space), (1.0,) * ndim, False),
        field=field,
        paired=[(a, first if a is None else box[a].start) for a, first in paired],
        to_field=to_field @ stretch(np.ones(ndim), np.array([box[a].start for a in space])),
        to_input=into_region @ to_input,
    )


def _levels(path: Path, reading: roles.Reading, ndim: int) -> list[Picture]:
    """Every level of the file, with the user's axes and voxel size."""
    chosen, levels = formats.open_picture(path, reading.level, reading.scene), []
    for level in range(max(chosen.metadata.get("levels", 1), reading.level + 1)):
        picture = (
            chosen if level == reading.level else formats.open_picture(path, level, reading.scene)
        )
        if reading.axes is not None:
            picture = replace(picture, axes=reading.axes, metadata={})
        elif "" in axis_names(picture) and picture.axes[-1] == "X" and picture.shape[-1] in (3, 4):
            picture = replace(picture, axes=picture.axes[1:] + "S")
        levels.append(picture)
    if reading.spacing is None and reading.unit is None:
        return levels
    stored, space = levels[reading.level], _spatial_axes(levels[0], ndim)
    given = roles.recalibrated(stored, space, reading.spacing, reading.unit)
    factors = np.divide(given.scale, stored.scale)
    return [replace(x, scale=tuple(factors * x.scale), units=given.units) for x in levels]


def _through_field(
    field: fields.Field, picture: Picture, own: _Space, pyramid: list[_Space], notes: list[str]
) -> tuple[_Space, Array, Array]:
    """The result's grid in the input's world, and a `Warping`'s ``to_field`` and ``to_input``."""
    batch = list(field.batch_axes)
    if not np.allclose(field.moving_to_world[batch], field.reference_to_world[batch]):
        raise InputError("This field leads from each frame to the next, and so aligns no series.")
    item = field.item(*(0 for _ in batch))
    to_input = _onto_input(item, picture, own, pyramid, notes)
    shape, to_field = _refined(item, to_input, own)
    at_rest = np.linalg.solve(item.moving_to_world, item.reference_to_world)
    return _Space(shape, own.to_world @ to_input @ at_rest @ to_field, own.unit), to_field, to_input


def _through_matrix(
    matrix: Array, recipe: Recipe, reading: roles.Reading, own: _Space, pyramid: list[_Space]
) -> tuple[_Space, Array, Array]:
    """As `_through_field`."""
    grid, others, ndim = own, pyramid, len(own.shape)
    if (file := recipe.files().get("reference")) is not None:
        plain = roles.Reading(None, None, None, None, 0)
        others = [_Space.of(level, ndim) for level in _levels(file, plain, ndim)]
        grid = others[min(reading.level, len(others) - 1)]
    if not (level := recipe.parameters.get("matrix_level", 0)) and not reading.level:
        return grid, np.eye(ndim + 1), matrix
    if level >= min(len(pyramid), len(others)):
        raise InputError(
            f"The matrix is for level {level}, which the image or its reference lacks."
        )
    to_level = np.linalg.inv(_from_level(grid, others[level]))
    return grid, to_level, _from_level(own, pyramid[level]) @ matrix


def _on_grid(picture: Picture, whole: Shape, space: list[int], grid: _Space) -> Picture:
    """The whole result, without its pixels."""
    shape, units = list(whole), list(picture.units)
    scale, origin = list(picture.scale), list(picture.origin)
    for place, axis in enumerate(space):
        shape[axis], scale[axis] = grid.shape[place], pixel_sizes(grid.to_world)[place]
        origin[axis] = grid.to_world[place, -1]
        units[axis] = grid.unit if picture.units[axis] or not picture.units[space[-1]] else ""
        scale[axis] = scale[axis] if units[axis] == grid.unit else picture.scale[axis]
    return replace(
        picture,
        data=np.broadcast_to(np.float32(0), shape),
        scale=tuple(scale),
        origin=tuple(origin),
        units=tuple(units),
    )

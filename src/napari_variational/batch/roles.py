"""How the user wants the inputs read, and the roles and the spacing of their axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError, InputTypeError
from napari_variational._types import Shape, Window
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask, number
from napari_variational.io.metadata import conversion, of_channels
from napari_variational.io.picture import (
    SPACE,
    UNKNOWN,
    Picture,
    axis_names,
    checked_axes,
    default_axes,
)
from napari_variational.jobs.declarations import JOBS

_KEYS = ("channel_axis", "batch_axes", "spacing")
_MEANINGS = {
    "S": "colour",
    "C": "channels",
    "Z": "depth (Z)",
    UNKNOWN: "slices to solve one by one",
}


@dataclass(frozen=True)
class Reading:
    """See `run`. What can be checked without a file is checked when it is made."""

    axes: str | None
    spacing: float | Sequence[float] | None
    unit: str | None
    region: Sequence[int | slice] | None
    level: int
    scene: int | str | None = None
    channel: int | None = None

    def __post_init__(self) -> None:
        checks.whole_number("level", self.level, at_least=0)
        if self.scene is not None and not isinstance(self.scene, str):
            checks.whole_number("scene", self.scene, at_least=0)
        if self.channel is not None:
            checks.whole_number("channel", self.channel, at_least=0)
        if self.axes is not None:
            checked_axes(self.axes)
        for size in () if self.spacing is None else np.ravel(self.spacing).tolist():
            checks.number("spacing", size, above=0)
        if self.region is not None:
            cuts = self.region if isinstance(self.region, Sequence) else [self.region]
            object.__setattr__(self, "region", [_as_slice(cut) for cut in cuts])

    def box(self, shape: Shape) -> Window:
        """The region within an image of this shape, with every bound filled in."""
        cuts: list[Any] = list(self.region or ())
        if len(cuts) > len(shape):
            raise InputError(f"region has {len(cuts)} axes, but the image has shape {shape}.")
        cuts += [slice(None)] * (len(shape) - len(cuts))
        spans = [range(n)[cut] for n, cut in zip(shape, cuts, strict=True)]
        if not all(spans):
            raise InputError(f"region must be a box within the image, of shape {shape}.")
        return tuple(slice(span.start, span.stop) for span in spans)


def _as_slice(cut: object) -> slice:
    """A lone index keeps its axis."""
    if isinstance(cut, Integral):
        return slice(int(cut), int(cut) + 1 or None)
    if not isinstance(cut, slice) or cut.step not in (None, 1):
        raise InputTypeError(
            f"region must be indices and slices without a step, but holds {cut!r}."
        )
    return cut


def cropped(picture: Picture, box: Window) -> Picture:
    shape = tuple(cut.stop - cut.start for cut in box)
    if shape == picture.shape:
        return picture
    data = picture.data if isinstance(picture.data, np.ndarray) else as_dask(picture.data)
    origin = np.add(picture.origin, np.multiply(picture.scale, [cut.start for cut in box]))
    channel = picture.axes.find("C")
    metadata = picture.metadata if channel < 0 else of_channels(picture.metadata, box[channel])
    return replace(picture, data=data[box], origin=tuple(origin), metadata=metadata)


def axis_options(
    job: str, picture: Picture, parameters: Mapping[str, Any], *, relabelled: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """The parameters with the roles of the axes filled in, and notes on whatever was assumed.

    What the parameters say wins over the file, unless a panel wrote them for other axes, or the
    user has ``relabelled`` these.
    """
    options, notes, most = dict(parameters), list[str](), 3
    if all(key in options for key in _KEYS) and isinstance(options["spacing"], list):
        options |= with_channels_in_place(options, picture)
        if not relabelled and not _fits(options, picture):
            most = len(options["spacing"])
            notes.append(
                Caution(
                    f"The recipe was made for other axes, so the file's ({picture.axes}) count."
                )
            )
        if relabelled or notes:
            stale = (*_KEYS, "time_axis") if notes and JOBS[job].follows_time({}) else _KEYS
            options = {key: value for key, value in options.items() if key not in stale}
        elif _is_absent(options):
            del options["spacing"]
    if JOBS[job].follows_time(options):
        _assign_time(options, picture, notes)
    _assign_roles(options, picture, most, notes, JOBS[job].arguments)
    space = spatial_axes(options, len(picture.axes))
    notes += [
        Caution(
            f"Axis {axis} ({picture.axes[axis]}) is solved as space. If that is not meant, add it "
            "to --batch-axes."
        )
        for axis in space
        if picture.axes[axis] in "TCS"
    ]
    if options.get("spacing") is None:
        options["spacing"] = pixel_size(picture, space, notes)
    elif any(picture.units[axis] for axis in space):
        own = np.array(pixel_size(picture, space, []))
        if np.size(options["spacing"]) == len(own) and not _same_ratios(options["spacing"], own):
            sizes = ", ".join(f"{size:.4g}" for size in own)
            notes.append(Caution(f"The recipe's spacing was used, but the file's is {sizes}."))
        elif np.size(options["spacing"]) == len(own) and JOBS[job].learned:
            options["spacing"] = own.tolist()  # what was learned allows for the pixel size
    return options, notes


def with_channels_in_place(options: Mapping[str, Any], picture: Picture) -> dict[str, Any]:
    """A panel puts channels last, and a file has them anywhere. Gives the file's numbers."""
    last, place, batch = len(picture.axes) - 1, picture.axes.find("C"), options["batch_axes"]
    if options["channel_axis"] != last or place in (-1, last) or not isinstance(batch, list):
        return {}
    if len(options["spacing"]) == len(picture.axes):
        return {}
    moved = {"channel_axis": place, "batch_axes": [axis + (axis >= place) for axis in batch]}
    time = options.get("time_axis")
    return moved if time is None else moved | {"time_axis": time + (time >= place)}


def _is_absent(options: Mapping[str, Any]) -> bool:
    """Whether a panel's spacing is that of a layer without any, and no other is relative to it."""
    others = (value for key, value in options.items() if key.endswith("_spacing"))
    return all(step == 1 for step in options["spacing"]) and all(v is None for v in others)


def spatial_axes(options: Mapping[str, Any], ndim: int) -> list[int]:
    return sorted(set(range(ndim)) - {axis % ndim for axis in _named_axes(options)})


def _same_ratios(spacing: Any, other: Any) -> bool:
    """Whether two voxel sizes have the same ratios, which is all that a job sees of them."""
    return bool(np.allclose(np.divide(spacing, np.min(spacing)), np.divide(other, np.min(other))))


def pixel_size(picture: Picture, space: Sequence[int], notes: list[str]) -> list[float]:
    """The step along each spatial axis, in the unit of the last."""
    sizes = []
    for axis in space:
        factor = conversion(picture.units[axis], picture.units[space[-1]])
        if factor is None:
            notes.append(
                Caution(
                    f"The file gives no step along axis {axis}, so voxels count as cubes. "
                    "Pass --spacing to set it."
                )
            )
        sizes.append(picture.scale[space[-1]] if factor is None else factor * picture.scale[axis])
    return sizes


def labelled(picture: Picture, options: Mapping[str, Any], *, has_depth: bool) -> Picture:
    """A picture without names of its own, with those that its roles settle.

    A third spatial axis may be a wrong guess. It becomes Z only once the user has given it a size.
    """
    if not _is_bare(picture):
        return picture
    ndim, channel = len(picture.axes), options["channel_axis"]
    letters = [UNKNOWN] * ndim
    space = reversed(spatial_axes(options, ndim))
    for axis, letter in zip(space, "XYZ" if has_depth else "XY", strict=False):
        letters[axis] = letter
    if channel in (-1, ndim - 1):
        letters[-1] = "S" if picture.shape[-1] in (3, 4) else "C"
    elif channel is not None and has_depth:
        letters[channel % ndim] = "C"
    return replace(picture, axes="".join(letters))


def _is_bare(picture: Picture) -> bool:
    """Whether it has more than a plane, and Y and X are its last axes only by default."""
    axes = picture.axes
    return "" in axis_names(picture) and axes == default_axes(len(axes)) and not any(picture.units)


def recalibrated(picture: Picture, space: Sequence[int], spacing: Any, unit: str | None) -> Picture:
    """The picture with the user's voxel size, or unit, or both."""
    scale, units = list(picture.scale), list(picture.units)
    named = [axis for axis, letter in enumerate(picture.axes) if letter in SPACE]
    if np.size(spacing) == len(named) > len(space):  # a stack that is solved slice by slice
        space = named
    sizes = [scale[axis] for axis in space] if spacing is None else spacing
    for axis, size in zip(space, checks.per_axis("spacing", sizes, len(space)), strict=True):
        scale[axis] = number("spacing", size, above=0)
        units[axis] = picture.units[space[-1]] if unit is None else unit
    return replace(picture, scale=tuple(scale), units=tuple(units))


def _named_axes(options: Mapping[str, Any]) -> list[int]:
    """The axes that are said not to be space."""
    batch = options.get("batch_axes")
    listed = batch if isinstance(batch, list | tuple) else [batch]
    axes = [options.get("channel_axis"), options.get("time_axis"), *listed]
    return [axis for axis in axes if axis is not None]


def _fits(options: Mapping[str, Any], picture: Picture) -> bool:
    ndim, named = len(picture.axes), _named_axes(options)
    if len(options["spacing"]) not in (ndim, ndim - len(named)):
        return False
    if not all(isinstance(axis, int) and -ndim <= axis < ndim for axis in named):
        return False
    if "" in axis_names(picture):  # the letters are a guess, and the recipe is not
        return True
    channel = options["channel_axis"]
    is_colour_in_space = "S" in (picture.axes[axis] for axis in spatial_axes(options, ndim))
    return not is_colour_in_space and (channel is None or picture.axes[channel] not in "YX")


def _assign_time(options: dict[str, Any], picture: Picture, notes: list[str]) -> None:
    """Take the file's time axis for ``time_axis``, unless ``options`` gives it a role."""
    axis, ndim = picture.axes.find("T"), len(picture.axes)
    is_open = not {"time_axis", "batch_axes"} & set(options)
    is_free = axis not in (named % ndim for named in _named_axes(options))
    if is_open and is_free and axis >= 0 and picture.shape[axis] > 1:
        options["time_axis"] = axis
        notes.append(
            f"Axis {axis} is time, so each frame is solved with the help of its neighbours. "
            "Pass --time-axis none to solve the frames one by one."
        )


def _assign_roles(
    options: dict[str, Any], picture: Picture, most: int, notes: list[str], known: Mapping[str, Any]
) -> None:
    """Set the roles that ``options`` leaves open. At most ``most`` axes become space."""
    shape, ndim = picture.shape, len(picture.shape)
    taken = {axis % ndim for axis in _named_axes(options)}
    is_told = "channel_axis" in options and "batch_axes" in options
    letters = picture.axes if is_told else _guess(picture, taken, "channel_axis" in options, notes)
    free = [axis for axis in range(ndim) if axis not in taken]
    if "channel_axis" not in options:
        found = [axis for letter in "SC" for axis in free if letters[axis] == letter]
        options["channel_axis"] = channel = found[0] if found else None
        if channel is not None:
            free.remove(channel)
            if "alpha" in known:
                options.setdefault("alpha", letters[channel] == "S" and shape[channel] in (2, 4))
    if "batch_axes" not in options:
        space = [axis for axis in free if letters[axis] in SPACE]
        space = [axis for axis in space if shape[axis] > 1 or letters[axis] != "Z"][-most:]
        options["batch_axes"] = [axis for axis in free if axis not in space]


def _guess(picture: Picture, taken: set[int], has_channel: bool, notes: list[str]) -> str:
    """The letters, with a role for each axis that the file leaves open. Each guess is reported."""
    letters, shape = list(picture.axes), picture.shape
    is_bare, names = _is_bare(picture), axis_names(picture)
    if is_bare and taken & {len(shape) - 1, len(shape) - 2}:  # Y and X were only a default
        rest = [axis for axis in range(len(shape)) if axis not in taken]
        letters = [UNKNOWN] * len(shape)
        for axis, letter in zip(reversed(rest), "XY", strict=False):
            letters[axis] = letter
    elif is_bare and not has_channel and shape[-1] in (3, 4):
        letters[-3:] = "YXS"
    guessed = [len(shape) - 1] if "S" in letters and "S" not in picture.axes else []
    for axis in reversed(range(len(shape))):
        is_open = letters[axis] == UNKNOWN and (is_bare or not names[axis])
        if is_open and axis not in taken and shape[axis] > 1:
            if shape[axis] <= 4 and not (has_channel or {"C", "S"} & set(letters)):
                letters[axis] = "C"
            elif "Z" not in letters and set(picture.axes) <= set("QYXSC"):
                letters[axis] = "Z"
            guessed.append(axis)
    notes += [
        Caution(
            f"Axis {axis} (length {shape[axis]}) is unlabelled, and was taken as "
            f"{_MEANINGS[letters[axis]]}. Pass --axes, such as ZYX, TYX or CYX, to say what it is."
        )
        for axis in sorted(guessed)
    ]
    return "".join(letters)

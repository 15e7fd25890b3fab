"""Pixels together with what a file knows about their axes."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask
from napari_variational.io.metadata import described_channels, listed, of_channels, unit_name
from napari_variational.io.packed_mask import pack, unpack

SPACE, UNKNOWN = "ZYX", "Q"
Steps = dict[str, tuple[float, str]]  # an axis's letter: its step and unit

_LETTERS = {
    **dict.fromkeys(("time", "frame"), "T"),
    **dict.fromkeys(("channel", "channels", "ch"), "C"),
    **dict.fromkeys(("depth", "plane", "slice"), "Z"),
    **dict.fromkeys(("height", "row"), "Y"),
    **dict.fromkeys(("width", "col", "column"), "X"),
    "rgb": "S",
}
# What programs call an axis of which they know nothing.
_PLACEHOLDER = re.compile(r"(none|q|dim|axis|other|sequence)?[ _]?-?\d*")


@dataclass(frozen=True, eq=False)
class Picture:
    """An array with its calibration: what `read` returns and `write` takes.

    Attributes
    ----------
    data : array
    axes : str
        A letter for each axis: Z, Y and X for space, T for time, C for channels, S for the
        colours of an RGB picture, and Q where the file does not say. By default the last two
        are Y and X.
    scale, origin : tuple of float
        The step along each axis, and the place of the first element. By default 1 and 0.
    units : tuple of str
        For each axis, such as "micrometer" or "second"; "" where there is none. Spellings such
        as "um" become these names.
    notes : tuple of str
        What the reader wants its user to know.
    metadata : dict
        The file's channel names, colours and optics, for `write` to carry over. Pass it on as it
        is: its keys may change.
    """

    data: Any
    axes: str = ""
    scale: tuple[float, ...] = ()
    units: tuple[str, ...] = ()
    _: KW_ONLY
    origin: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.data, np.ndarray) or not hasattr(self.data, "shape"):
            object.__setattr__(self, "data", np.asarray(self.data))
        axes = checked_axes(self.axes)
        if axes and len(axes) != len(self.shape):
            raise InputError(
                f"axes is {axes!r}, but the image has {len(self.shape)} axes: {self.shape}."
            )
        checked = {
            "axes": axes or default_axes(len(self.shape)),
            "scale": tuple(checks.number("scale", n, above=0) for n in self._each("scale", 1)),
            "units": tuple(map(unit_name, self._each("units", ""))),
            "origin": tuple(checks.number("origin", n) for n in self._each("origin", 0)),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _each(self, name: str, default: object) -> Sequence[Any]:
        given, ndim = getattr(self, name), len(self.shape)
        if np.ndim(given) != 1 or len(given) not in (0, ndim):
            raise InputError(
                f"{name} is {given!r}, but needs one entry for each axis of {self.shape}."
            )
        return given if len(given) else [default] * ndim

    @property
    def shape(self) -> Shape:
        return tuple(int(n) for n in self.data.shape)

    @property
    def filled(self) -> Array | None:
        """Where `inpaint` has filled the picture, as a mask of its shape. None if nowhere."""
        axes, shape = _one_channel_grid(self)
        records = listed(self.metadata, "filled", channel_count(self))
        masks = [record and unpack(record, axes, shape) for record in records]
        if all(mask is None for mask in masks):
            return None
        whole = [np.zeros(shape, bool) if mask is None else mask for mask in masks]
        return np.stack(whole, self.axes.index("C")) if "C" in self.axes else whole[0]


def with_filled(picture: Picture, mask: Any) -> Picture:
    """With a record of these filled pixels, and of earlier ones. ``mask`` has its shape."""
    earlier, (axes, _) = picture.filled, _one_channel_grid(picture)
    mask = mask if earlier is None else mask | earlier
    channel, count = picture.axes.find("C"), channel_count(picture)
    masks = [mask] if channel < 0 else [mask[(slice(None),) * channel + (n,)] for n in range(count)]
    found = described_channels(filled=[pack(each, axes) for each in masks])
    return replace(picture, metadata=without_filled(picture).metadata | found)


def without_filled(picture: Picture) -> Picture:
    """For pixels that have moved."""
    return replace(picture, metadata={k: v for k, v in picture.metadata.items() if k != "filled"})


def _one_channel_grid(picture: Picture) -> tuple[str, Shape]:
    sides = zip(picture.axes, picture.shape, strict=True)
    return picture.axes.replace("C", ""), tuple(n for letter, n in sides if letter != "C")


def channel_count(picture: Picture) -> int:
    return picture.shape[picture.axes.index("C")] if "C" in picture.axes else 1


def other_axes(picture: Picture) -> list[str]:
    """What the file calls each axis Q, such as "lifetime"; "" where it does not say."""
    return listed(picture.metadata, "other_axes", picture.axes.count(UNKNOWN), "")


def axis_names(picture: Picture) -> list[str]:
    """A word or a small letter for each axis; "" where the file does not say."""
    others = iter(other_axes(picture))
    return [next(others) if letter == UNKNOWN else letter.lower() for letter in picture.axes]


def default_axes(ndim: int) -> str:
    return (UNKNOWN * ndim + "YX")[2:]


def checked_axes(axes: object) -> str:
    if isinstance(axes, str):
        known = axes.upper().replace(UNKNOWN, "")
        if set(known) <= set("TCSZYX") and len(set(known)) == len(known):
            return axes.upper()
    raise InputError(
        f"axes is {axes!r}, but needs the letters T, C, S, Z, Y and X, each at most once, and Q "
        "for any other axis."
    )


def axis_letters(names: Sequence[object]) -> str:
    """The letters for a file's or a layer's names of axes. Empty if none of them tells."""
    letters = ""
    for name in (str(name).lower() for name in names):
        letter = _LETTERS.get(name, name.upper())
        letters += letter if letter in set("TCSZYX") - set(letters) else UNKNOWN
    return letters if letters.strip(UNKNOWN) else ""


def is_other_axis(name: object) -> bool:
    """Whether a name says what an axis is, and that is not space, time or channels."""
    return not axis_letters([name]) and not _PLACEHOLDER.fullmatch(str(name).lower())


def named_axes(data: Any, names: Sequence[object], /, **metadata: Any) -> Picture:
    """A picture from a file's names of axes. Those without a letter keep their names."""
    letters = axis_letters(names)
    pairs = zip(names, letters, strict=False)
    others = [str(name) * is_other_axis(name) for name, letter in pairs if letter == UNKNOWN]
    return Picture(
        data, letters, metadata=metadata | ({"other_axes": others} if any(others) else {})
    )


def with_steps(picture: Picture, steps: Steps) -> Picture:
    """With this voxel size. A step that is not positive is the file's way to give none."""
    steps = {letter: pair for letter, pair in steps.items() if 0 < pair[0] < math.inf}
    scale, units = zip(*(steps.get(letter, (1.0, "")) for letter in picture.axes), strict=True)
    return replace(picture, scale=scale, units=units)


def transposed(picture: Picture, order: Sequence[int]) -> Picture:
    if list(order) == sorted(order):
        return picture
    data = picture.data if isinstance(picture.data, np.ndarray) else as_dask(picture.data)
    return _with_axes(picture, data.transpose(order), order)


def one_channel(picture: Picture, index: int) -> Picture:
    """Without the channel axis."""
    if not 0 <= index < (count := channel_count(picture)):
        raise InputError(f"There is no channel {index}, but channels 0 to {count - 1}.")
    if (axis := picture.axes.find("C")) < 0:
        return picture
    data = picture.data if isinstance(picture.data, np.ndarray) else as_dask(picture.data)
    kept = [other for other in range(len(picture.axes)) if other != axis]
    picture = _with_axes(picture, data[(slice(None),) * axis + (index,)], kept)
    return replace(picture, metadata=of_channels(picture.metadata, slice(index, index + 1)))


def _with_axes(picture: Picture, data: Any, axes: Sequence[int]) -> Picture:
    rows = list(zip(picture.axes, picture.scale, picture.units, picture.origin, strict=True))
    letters, scale, units, origin = zip(*(rows[axis] for axis in axes), strict=True)
    return replace(
        picture, data=data, axes="".join(letters), scale=scale, units=units, origin=origin
    )


def derived(
    source: Picture, data: Any, axes: Sequence[int | None], factors: Sequence[float]
) -> Picture:
    """A result that lies over ``source``. Each axis comes from one of its axes, or is new (None).

    It has ``factors`` times the pixels along each, with the same outer edges.
    """
    rows = []
    for axis, factor in zip(axes, factors, strict=True):
        if axis is None:
            rows.append(("C", 1.0, "", 0.0))
            continue
        step = source.scale[axis] / factor
        origin = source.origin[axis] + (step - source.scale[axis]) / 2
        rows.append((source.axes[axis], step, source.units[axis], origin))
    letters, scale, units, origins = zip(*rows, strict=True)
    kept = source.metadata if list(axes) == list(range(len(source.axes))) else {}
    kept = {key: value for key, value in kept.items() if key not in ("recipes", "is_labels")}
    named = axis_letters(letters)
    return Picture(data, named, scale, units, origin=origins, notes=source.notes, metadata=kept)

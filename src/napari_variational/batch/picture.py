"""Pixels together with what a file knows about their axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_variational._types import Shape

SPACE, UNKNOWN = "ZYX", "Q"
_LETTERS = {"time": "T", "channel": "C", "channels": "C", "ch": "C", "depth": "Z", "rgb": "S"}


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
        For each axis, such as "micrometer" or "second"; "" where there is none.
    notes : tuple of str
        What the reader wants its user to know.
    """

    data: Any
    axes: str = ""
    scale: tuple[float, ...] = ()
    units: tuple[str, ...] = ()
    origin: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    _look: dict[str, Any] = field(default_factory=dict, repr=False)  # channel colours and names

    def __post_init__(self) -> None:
        ndim = len(self.shape)
        defaults: dict[str, Any] = {
            "axes": (UNKNOWN * ndim + "YX")[2:],
            "scale": (1.0,) * ndim,
            "units": ("",) * ndim,
            "origin": (0.0,) * ndim,
        }
        for name, default in defaults.items():
            given = getattr(self, name)
            if len(given) not in (0, ndim):
                raise ValueError(
                    f"{name} is {given!r}, but the image has {ndim} axes: {self.shape}."
                )
            value = type(default)(given) if len(given) else default
            object.__setattr__(self, name, value)
        known = self.axes.replace(UNKNOWN, "")
        if set(known) - set("TCSZYX") or len(set(known)) < len(known):
            raise ValueError(
                f"axes is {self.axes!r}, but needs the letters T, C, S, Z, Y and X, each at most "
                "once, and Q for any other axis."
            )

    @property
    def shape(self) -> Shape:
        return tuple(int(n) for n in self.data.shape)


def axis_letters(names: Sequence[object]) -> str:
    """The letters for a file's or a layer's names of axes. Empty if none of them tells."""
    letters = ""
    for name in (str(name).lower() for name in names):
        letter = _LETTERS.get(name, name.upper())
        letters += letter if letter in set("TCSZYX") - set(letters) else UNKNOWN
    return letters if letters.strip(UNKNOWN) else ""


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
    look = source._look if list(axes) == list(range(len(source.axes))) else {}
    named = axis_letters(letters)
    return replace(
        source, data=data, axes=named, scale=scale, units=units, origin=origins, _look=look
    )

"""What a job takes and gives. Descriptions import no solver, so that the command starts at once."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, NamedTuple

# The kinds of JSON value that an argument may take. An "array" comes from a file.
SWITCH, TEXT, WHOLE, LIST = ({kind} for kind in ("switch", "text", "whole", "list"))
NUMBER, ARRAY = {"whole", "number"}, {"list", "array"}
TABLE = {"table"}  # a list of objects
REQUIRED = ...


@dataclass(frozen=True)
class Argument:
    """An argument of a job, as recipes and the command see it.

    Attributes
    ----------
    default
        That of the function, or `REQUIRED`.
    is_marks : bool
        Whether the array marks pixels, so that a colour picture of it stands for one plane.
    is_broadcast : bool
        Whether the array broadcasts against the job's first.
    has_own_grid : bool
        Whether its spatial axes may have other lengths than those of the job's first array.
    is_stacked : bool or callable
        Whether it has a further, first axis, as of labels; or a test of the other arguments.
    """

    name: str
    takes: set[str]
    default: Any
    help: str
    choices: Collection[str] = ()
    is_marks: bool = False
    is_broadcast: bool = False
    has_own_grid: bool = False
    is_stacked: bool | Callable[[Mapping[str, Any]], bool] = False

    @property
    def kinds(self) -> set[str]:
        return self.takes | {"null"} if self.default is None else self.takes

    @property
    def is_required(self) -> bool:
        return self.default is REQUIRED


class Product(NamedTuple):
    """An array of a result. It has the axes of the job's first input, but for these changes."""

    name: str
    channels: bool = True  # it keeps the channel axis
    components: bool = False  # it has a further, first axis with one entry per spatial axis

    def axes(self, ndim: int, channel_axis: int | None) -> tuple[int | None, ...]:
        """The input's axis that each axis comes from; None for the components."""
        dropped = None if self.channels or channel_axis is None else channel_axis % ndim
        return (None,) * self.components + tuple(a for a in range(ndim) if a != dropped)


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """One job.

    Attributes
    ----------
    package : str
        Its module ``job`` has the function, and its module ``tiling`` a class ``Tiling``.
    takes : tuple of Argument
        The function's arguments in order, but for ``callback`` and ``warm_start``.
    arrays : tuple of str
        The array arguments that have the image's batch axes. The first defines the grid.
    products : tuple of Product
        The arrays of the result.
    shared : tuple of str
        The automatic choices that are made once for all tiles.
    local : bool
        Whether a pixel depends on its surroundings alone, so that space can be cut.
    local_with : tuple of str
        If there are any, it is local only when one of these arguments is given.
    varying : str
        The array that differs from file to file in a batch, if that is not the first.
    learned : str
        The argument, and attribute of the result, that carries what marks taught to other images.
        It is given to the job as an object or as the name of its file, which is no image. The
        job's module of this name has a function ``load`` for that.
    has_table : bool
        Whether its module ``table`` has a function ``tabulate``, which measures a result.
    is_series : bool
        Whether it always has a ``time_axis``, along which tiles may cut. Its products cover the
        result's ``window`` of the input.
    """

    name: str
    package: str
    summary: str
    takes: tuple[Argument, ...]
    arrays: tuple[str, ...] = ("image",)
    products: tuple[Product, ...] = (Product("image"),)
    shared: tuple[str, ...] = ()
    local: bool = False
    local_with: tuple[str, ...] = ()
    varying: str = ""
    learned: str = ""
    has_table: bool = False
    is_series: bool = False

    @cached_property
    def arguments(self) -> dict[str, Argument]:
        return {argument.name: argument for argument in self.takes}

    @property
    def main(self) -> str:
        """The argument that each file of a batch becomes."""
        return self.varying or self.arrays[0]

    @property
    def function(self) -> Any:
        return resolve_name(f"{self.package}.job:{self.name}")

    @property
    def tiling(self) -> Any:
        """Its `TilingRules`."""
        return resolve_name(f"{self.package}.tiling:Tiling")()

    def may_be_cut(self, given: Collection[str]) -> bool:
        """Whether space can be cut, as far as the names of the given arrays tell."""
        return self.local and (not self.local_with or any(n in given for n in self.local_with))

    def is_stacked(self, name: str, options: Mapping[str, Any]) -> bool:
        """Whether an array has a further, first axis under these options."""
        rule = self.arguments[name].is_stacked
        return rule(options) if callable(rule) else rule

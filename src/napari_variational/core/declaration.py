"""How a job declares its arguments and its products.

An argument is declared once, as a field of the job's `Arguments`. The signature and the docstring
of the call, the checks, the command's options, the recipe's checks and the panel's controls are
made from that. Nothing here imports NumPy, so that the command starts at once.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple, TypeVar

from napari_variational._errors import logger

_T = TypeVar("_T")
REQUIRED: Any = ...
# The kinds of JSON value that a type stands for in a recipe. An "array" comes from a file.
_KINDS = {
    "bool": "switch",
    "int": "whole",
    "float": "whole number",
    "str": "text",
    "None": "null",
    "ArrayLike": "list array",
    "Appearance": "list array",
    "Axes": "whole list null",
    "Spacing": "whole number list null",
    "Sequence": "list",
    "Rows": "table",
}


@dataclass(frozen=True, kw_only=True)
class Argument:
    """One argument of a job.

    Attributes
    ----------
    in_files : str
        What the command's help says in place of ``help``, if that differs.
    choices : mapping
        The allowed values, each with its text in a panel. One without a text is not offered there.
    at_least, above : float, optional
        The bounds of a number. With ``is_checked`` off, the job checks the value itself.
    label : str
        That of its control in a panel. Without one it gets no control of its own.
    empty : str
        What an empty box stands for, if that is not the default or "automatic".
    slider : tuple of float, optional
        The ends of a logarithmic slider, to use in place of a box.
    is_marks : bool
        Whether the array marks pixels, so that a colour picture of it stands for one plane.
    is_broadcast : bool
        Whether the array broadcasts against the job's first.
    has_own_grid : bool
        Whether its spatial axes may have other lengths than those of the job's first array.
    is_stacked : bool or callable
        Whether it has a further, first axis, as of labels; or a test of the other arguments.
    """

    default: Any
    help: str
    name: str = ""
    annotation: str = ""
    is_positional: bool = False
    in_files: str = ""
    choices: Mapping[Any, str] = field(default_factory=dict)
    at_least: float | None = None
    above: float | None = None
    is_checked: bool = True
    label: str = ""
    empty: str = ""
    slider: tuple[float, float] | None = None
    is_marks: bool = False
    is_broadcast: bool = False
    has_own_grid: bool = False
    is_stacked: bool | Callable[[Mapping[str, Any]], bool] = False

    @cached_property
    def kinds(self) -> set[str]:
        types = re.sub(r"\[.*?\]+", "", self.annotation).split(" | ")
        return {kind for name in types for kind in _KINDS.get(name, "").split()}

    @property
    def is_required(self) -> bool:
        return self.default is REQUIRED

    @property
    def plain_help(self) -> str:
        """Without the markup of a docstring."""
        return self.help.replace("`", "")


def option(default: Any, help: str, **facts: Any) -> Any:
    """A field of a dataclass that declares an argument. ``facts`` are those of `Argument`."""
    declared = {"argument": Argument(default=default, help=help, **facts)}
    return field(default=default, metadata=declared)


def arguments_of(owner: type[Any]) -> dict[str, Argument]:
    """Those that a dataclass declares: its own first, and then those of its bases."""
    order = [name for base in owner.__mro__ for name in inspect.get_annotations(base)]
    found = {}
    for each in sorted(fields(owner), key=lambda each: order.index(each.name)):
        if "argument" in each.metadata:
            kind = each.type if isinstance(each.type, str) else inspect.formatannotation(each.type)
            found[each.name] = replace(
                each.metadata["argument"],
                name=each.name,
                annotation=kind,
                is_positional=not each.kw_only,
            )
    return found


class Product(NamedTuple):
    """An array of a result. It has the axes of the job's first input, but for these changes."""

    name: str
    channels: bool = True  # it keeps the channel axis
    components: bool = False  # it has a further, first axis with one entry per spatial axis

    def axes(self, ndim: int, channel_axis: int | None) -> tuple[int | None, ...]:
        """The input's axis that each axis comes from; None for the components."""
        dropped = None if self.channels or channel_axis is None else channel_axis % ndim
        return (None,) * self.components + tuple(a for a in range(ndim) if a != dropped)


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The base of a job's declaration. A subclass's docstring becomes that of the call.

    Attributes
    ----------
    arrays : tuple of str
        The array arguments that have the image's batch axes. The first defines the grid.
    products : tuple of Product
        The arrays of the result.
    varying : str
        The array that differs from file to file in a batch, if that is not the first.
    learned : str
        The argument, and attribute of the result, that carries what marks taught to other images.
        It is given to the job as an object or as the name of its file, which is no image.
    local : bool
        Whether a pixel depends on its surroundings alone, so that space can be cut into tiles.
    local_with : tuple of str
        If there are any, it is local only when one of these arguments is given.
    has_table : bool
        Whether the job measures its result.
    is_series : bool
        Whether it always has a ``time_axis``, along which tiles may cut. Its products cover the
        result's ``window`` of the input.
    registries : tuple of Registry
        Those whose plugins may bring further arguments. Their values are in ``plugin_values``.
    """

    arrays: ClassVar[tuple[str, ...]] = ("image",)
    products: ClassVar[tuple[Product, ...]] = (Product("image"),)
    varying: ClassVar[str] = ""
    learned: ClassVar[str] = ""
    local: ClassVar[bool] = False
    local_with: ClassVar[tuple[str, ...]] = ()
    has_table: ClassVar[bool] = False
    is_series: ClassVar[bool] = False
    registries: ClassVar[tuple["Registry[Any]", ...]] = ()

    callback: "Callable[..., object] | None" = option(
        None, "Called with each `Progress`. If it returns True, the job stops."
    )
    warm_start: Any = option(None, "An earlier result, or its main array, to start from.")
    plugin_values: Mapping[str, Any] = field(default_factory=dict)

    def why_whole(self) -> str:
        """Why a local job cannot cut space with these arguments, if it cannot."""
        return ""

    # How many frames on each side help a frame, if no others do. Tiles then cut a series too.
    time_reach: ClassVar[int | None] = None
    least_frames: ClassVar[int] = 1  # of such a series

    @classmethod
    def follows_time(cls, options: Mapping[str, Any]) -> bool:
        """Whether panels and the command pass a file's time axis as ``time_axis``.

        ``options`` holds every argument, with its default where none was given.
        """
        return False


class Description:
    """What is known of a job without loading it: its name, and all that it declares."""

    def __init__(self, name: str, declaration: type[Arguments]) -> None:
        self.name, self.declaration = name, declaration
        self.arrays, self.products = declaration.arrays, declaration.products
        self.varying, self.learned = declaration.varying, declaration.learned
        self.local, self.is_series = declaration.local, declaration.is_series
        self.has_table = declaration.has_table
        self.summary = (declaration.__doc__ or "").partition("\n")[0].replace("`", "")

    @cached_property
    def keywords(self) -> dict[str, Argument]:
        """Every argument of the call, those of plugins too."""
        found = arguments_of(self.declaration)
        for registry in self.declaration.registries:
            for plugin in registry.plugins.values():
                found |= {k: v for k, v in arguments_of(plugin).items() if k not in found}
        return found

    @cached_property
    def arguments(self) -> dict[str, Argument]:
        """Those that a recipe or a command can hold."""
        return {k: v for k, v in self.keywords.items() if k not in ("callback", "warm_start")}

    @property
    def main(self) -> str:
        """The argument that each file of a batch becomes."""
        return self.varying or self.arrays[0]

    @property
    def job(self) -> Any:
        """Its `Job`, which loads the solvers."""
        return resolve_name(f"napari_variational.jobs.{self.name}:JOB")

    def may_be_cut(self, given: Collection[str]) -> bool:
        """Whether space can be cut, as far as the names of the given arrays tell."""
        needed = self.declaration.local_with
        return self.local and (not needed or any(name in given for name in needed))

    def follows_time(self, options: Mapping[str, Any]) -> bool:
        """Whether frames help each other under these options, unless they are told not to."""
        defaults = {name: argument.default for name, argument in self.arguments.items()}
        return self.declaration.follows_time({**defaults, **options})

    def time_reach(self, options: Mapping[str, Any]) -> int | None:
        """None if any frame may be compared with any other."""
        return self.declaration.time_reach if options.get("reference_frame") is None else None

    def is_stacked(self, name: str, options: Mapping[str, Any]) -> bool:
        """Whether an array has a further, first axis under these options."""
        rule = self.arguments[name].is_stacked
        return rule(options) if callable(rule) else rule

    def signature(self, result: type) -> inspect.Signature:
        kind = inspect.Parameter
        parameters = [
            kind(
                name,
                kind.POSITIONAL_OR_KEYWORD if argument.is_positional else kind.KEYWORD_ONLY,
                default=kind.empty if argument.is_required else argument.default,
                annotation=argument.annotation or kind.empty,
            )
            for name, argument in self.keywords.items()
        ]
        return inspect.Signature(sorted(parameters, key=lambda p: p.kind), return_annotation=result)

    def docstring(self) -> str:
        """The declaration's, with a section on the parameters."""
        head, _, tail = inspect.cleandoc(self.declaration.__doc__ or "").partition("Returns\n--")
        lines = [
            f"{head}``{self.name}.iterate`` takes the same arguments and yields `Progress`.\n",
            "Parameters\n----------",
        ]
        for name, argument in self.keywords.items():
            listed = ", ".join(f'"{choice}"' for choice in argument.choices)
            kind = f"{{{listed}}}" if listed and "text" in argument.kinds else argument.annotation
            lines += [
                f"{name} : {kind}",
                textwrap.indent(textwrap.fill(argument.help, 92), " " * 4),
            ]
        return "\n".join([*lines, f"\nReturns\n--{tail}"])


class Registry(Mapping[str, _T]):
    """Classes by name: ours, which load on first use, and those of the entry points in ``group``.

    ``own`` gives the class in ``module`` for each name. A plugin must derive from ``base``.
    """

    def __init__(self, group: str, base: str, module: str, own: dict[str, str]) -> None:
        self._group, self._base, self._module, self._own = group, base, module, own

    @cached_property
    def plugins(self) -> dict[str, Any]:
        """One that cannot be used is logged and left out, so that it breaks no other call."""
        found = {}
        for point in entry_points(group=self._group):
            try:
                if point.name in ("auto", *self._own):
                    raise ValueError("its name is taken")
                if not issubclass(plugin := point.load(), resolve_name(self._base)):
                    raise TypeError(f"it does not derive from {self._base}")
                plugin()  # each of its parameters needs a default
            except Exception:
                logger.exception("The plugin %r in %s was left out.", point.name, self._group)
            else:
                found[point.name] = plugin
        return found

    def __getitem__(self, name: str) -> _T:
        if name in self._own:
            return resolve_name(f"{self._module}:{self._own[name]}")
        return self.plugins[name]

    def __contains__(self, name: object) -> bool:
        return name in self._own or name in self.plugins

    def __iter__(self) -> Iterator[str]:
        return iter((*self._own, *self.plugins))

    def __len__(self) -> int:
        return len(self._own) + len(self.plugins)


class Choices(Mapping[str, str]):
    """The ``choices`` of an argument that names a class of a registry, or is "auto"."""

    def __init__(self, registry: Registry[Any]) -> None:
        self._registry = registry

    def __getitem__(self, name: str) -> str:
        return "automatic" if name == "auto" else self._registry[name].label

    def __contains__(self, name: object) -> bool:
        return name == "auto" or name in self._registry

    def __iter__(self) -> Iterator[str]:
        return iter(("auto", *self._registry))

    def __len__(self) -> int:
        return 1 + len(self._registry)

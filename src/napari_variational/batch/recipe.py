"""A job and its settings, or a chain of them, as a versioned JSON file."""

import difflib
import json
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from napari_variational._atomic import atomic_path
from napari_variational._errors import BAD_INPUT, InputError, InputTypeError
from napari_variational.batch.generated import Generated
from napari_variational.core.declaration import Argument, Product
from napari_variational.io.suffixes import typed_path
from napari_variational.jobs.declarations import JOBS, STEPS

LARGEST = 1 << 24  # bytes
_DEEPEST = 32  # lists and braces within one another
_TOO_DEEP = f"It is nested more than {_DEEPEST} deep, which is a recipe's limit."
_WORDS = {
    "switch": "true or false",
    "number": "a number",
    "whole": "a whole number",
    "text": "text",
    "list": "a list of numbers",
    "table": "a list of objects",
    "null": "null",
}
VERSION, CHAIN_VERSION, STEPS_VERSION = 1, 2, 3  # one job; a chain; with warp or track
_SECTIONS = ("parameters", "inputs", "panel")
_KEYS: dict[float, tuple[str, ...]] = {
    VERSION: ("version", "job", *_SECTIONS),
    CHAIN_VERSION: ("version", "steps"),
    STEPS_VERSION: ("version", "steps"),
}
_MOST_STEPS = 100
_NO_IMAGES = ("coefficients",)  # main arguments that no job gives


def parse(content: bytes) -> Any:
    if len(content) > LARGEST:
        raise InputError(f"It is larger than {LARGEST >> 20} MB, which is a recipe's limit.")
    try:  # json finds UTF-8, -16 and -32 by itself, with or without a byte-order mark
        return json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error
    except json.JSONDecodeError as error:
        near = error.doc[max(error.pos - 20, 0) : error.pos + 20]
        raise InputError(
            f"It is not JSON at line {error.lineno}, column {error.colno}, "
            f"near {' '.join(near.split())!r}: {error.msg}."
        ) from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"The key '{key}' appears twice. Remove one.")
        found[key] = value
    return found


def check_name(what: str, name: object, known: Collection[str]) -> None:
    if isinstance(name, str) and name in known:
        return
    if close := difflib.get_close_matches(str(name).lower(), known, n=1):
        advice = f"Did you mean '{close[0]}'?"
    else:
        advice = f"Choose from: {', '.join(sorted(known))}." if known else "It has none."
    raise InputError(f"{name!r} is no {what}. {advice}")


def plain(value: Any, depth: int = 0) -> Any:
    """As JSON would give it back."""
    if depth > _DEEPEST:
        raise InputError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _kind(value: Any) -> str:
    if isinstance(value, float):
        return "number" if math.isfinite(value) else ""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return "table"
    if isinstance(value, list):
        return "list" if all(_kind(item) in ("whole", "number", "list") for item in value) else ""
    return {type(None): "null", bool: "switch", int: "whole", str: "text"}.get(type(value), "")


def recipe_value(argument: Argument, value: Any) -> Any:
    kinds = argument.kinds
    if isinstance(value, float) and value.is_integer() and kinds & {"whole", "number"} == {"whole"}:
        return int(value)  # as in 1e4
    if _kind(value) not in kinds:
        named = kinds - {"whole"} if "number" in kinds else kinds
        allowed = " or ".join(words for kind, words in _WORDS.items() if kind in named)
        raise InputTypeError(f"'{argument.name}' must be {allowed}, but found {value!r}.")
    if isinstance(value, str) and argument.choices:
        check_name(f"choice for '{argument.name}'", value, argument.choices)
    return value


@dataclass(frozen=True)
class Recipe:
    """A job and its settings, and any steps before it. All are checked when it is made.

    Attributes
    ----------
    job : str
        The name of the function, such as "denoise"; or "warp".
    parameters : dict
        Its keyword arguments, as JSON values.
    inputs : dict of str
        Its further arrays: the path of a file, or for a PSF a call of a function in
        `napari_variational.psf`, such as ``"gaussian(sigma=2)"``.
    panel : dict
        The state of a panel's other controls. It has no effect outside napari, and its keys may
        change between releases.
    channel : int or None
        Solve only this channel of the input, counted from 0.
    before : tuple of Recipe
        The steps that make this job's input from a file. See `chain`.
    """

    job: str
    parameters: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    panel: dict[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    channel: int | None = None
    before: tuple["Recipe", ...] = ()

    def __post_init__(self) -> None:
        check_name("job", self.job, STEPS)
        for section in _SECTIONS:
            if not isinstance(value := getattr(self, section), Mapping):
                raise InputTypeError(
                    f"'{section}' must be names and values in braces, not {value!r}."
                )
        arguments = STEPS[self.job].arguments
        settings = [name for name in arguments if name not in STEPS[self.job].arrays]
        parameters = {}
        for name, value in self.parameters.items():
            if name in arguments and "array" in arguments[name].kinds and isinstance(value, str):
                raise InputTypeError(f"'{name}' names a file, so it belongs under 'inputs'.")
            check_name(f"parameter of {self.job}", name, settings)
            parameters[name] = recipe_value(arguments[name], plain(value))
        arrays = [name for name, argument in arguments.items() if "array" in argument.kinds]
        for name, value in self.inputs.items():
            check_name(f"input of {self.job}", name, set(arrays) - {STEPS[self.job].main})
            if not isinstance(value, str | os.PathLike):
                raise InputTypeError(
                    f"The input '{name}' must be a file's name, but found {value!r}."
                )
            if name in parameters:
                raise InputError(f"'{name}' is under both 'parameters' and 'inputs'. Remove one.")
        object.__setattr__(self, "parameters", parameters)
        object.__setattr__(self, "inputs", {k: os.fspath(v) for k, v in self.inputs.items()})
        object.__setattr__(self, "panel", plain(self.panel))
        self._check_chain()

    @classmethod
    def chain(cls, steps: Iterable["Recipe"]) -> "Recipe":
        """The recipe that runs these in turn, each on the image that the one before gave."""
        if not (steps := list(steps)) or not isinstance(steps[-1], Recipe):
            raise InputTypeError(f"A chain needs one or more recipes, but found {steps!r}.")
        return replace(steps[-1], before=(*steps[:-1], *steps[-1].before))

    @property
    def steps(self) -> tuple["Recipe", ...]:
        """Each step as a recipe of its own, in the order in which they run."""
        return (*self.before, replace(self, before=())) if self.before else (self,)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recipe":
        """Read a recipe. The names of its inputs are taken relative to its folder."""
        with open(path, "rb") as stream:
            content = stream.read(LARGEST + 1)
        folder = Path(path).absolute().parent
        try:
            return with_files(cls.from_dict(parse(content)), lambda file: str(folder / file))
        except BAD_INPUT as error:
            raise InputError(f"Cannot use the recipe {path}: {error}") from error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe. Inputs within its folder get relative names, and so move with it."""
        folder = Path(path).absolute().parent

        def name(file: Path) -> str:
            is_near = (whole := file.absolute()).is_relative_to(folder)
            return whole.relative_to(folder).as_posix() if is_near else str(whole)

        text = json.dumps(with_files(self, name).to_dict(), indent=2, ensure_ascii=False) + "\n"
        try:
            plain(parse(text.encode()))
        except ValueError as error:  # it could not be read again
            raise InputError(f"Cannot save the recipe {path}: {error}") from error
        with atomic_path(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Recipe":
        """The recipe that a file's JSON, or a result layer's ``metadata["recipe"]``, holds."""
        if not isinstance(content, Mapping):
            raise InputTypeError("A recipe must be names and values in braces.")
        content = plain(content)
        version = content.get("version", VERSION)
        if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
            raise InputTypeError(f"'version' must be a whole number, but found {version!r}.")
        if version not in _KEYS:  # first, as a newer version may have other keys
            advice = " Upgrade napari-variational." if version > STEPS_VERSION else ""
            raise InputError(
                f"'version' is {version}, but this release reads versions {VERSION} to "
                f"{STEPS_VERSION}.{advice}"
            )
        if version == VERSION and "steps" in content:
            raise InputError(f"A recipe with 'steps' needs \"version\": {CHAIN_VERSION}.")
        if version != VERSION and "job" in content:
            raise InputError(
                f"In version {version}, each 'job' belongs in the list 'steps'. For one job "
                f'alone, write "version": {VERSION}.'
            )
        _check_keys("a recipe", content, _KEYS[version], required=2)
        del content["version"]
        if version == VERSION:
            return cls(**content)
        if not isinstance(steps := content["steps"], list) or not steps:
            raise InputTypeError("'steps' must be a list of one or more steps, in square brackets.")
        return cls.chain(_step(number, step) for number, step in enumerate(steps, 1))

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`, in the oldest version that can hold the recipe."""
        return joined([_as_step(step) for step in self.steps])

    def files(self) -> dict[str, Path]:
        """The inputs that are files. Those of earlier steps are in `steps`."""
        return {
            name: typed_path(text)
            for name, text in self.inputs.items()
            if name != "psf" or Generated.parse(text) is None
        }

    def _check_chain(self) -> None:
        if self.channel is not None:
            if isinstance(channel := plain(self.channel), float) and channel.is_integer():
                channel = int(channel)
            if type(channel) is not int or channel < 0:
                raise InputError(f"'channel' must be a whole number from 0, but found {channel!r}.")
            object.__setattr__(self, "channel", channel)
        given = self.before
        if not isinstance(given, list | tuple) or not all(isinstance(r, Recipe) for r in given):
            raise InputTypeError(f"The steps of a chain must be recipes, but found {given!r}.")
        object.__setattr__(self, "before", tuple(step for each in given for step in each.steps))
        if len(self.before) >= _MOST_STEPS:
            raise InputError(f"It has more than {_MOST_STEPS} steps, which is a recipe's limit.")
        is_single = False
        for number, (first, then) in enumerate(pairwise((*self.before, self)), 2):
            is_single = is_single or first.channel is not None
            why = obstacle(first.job, then.job)
            if is_single and then.channel:
                why = f"it takes channel {then.channel}, but an earlier step kept only one"
            if then.job == "track" and (then.channel is not None or then.inputs):
                why = why or "it takes the image of that step, so it has no 'channel' or 'inputs'"
            if why:
                raise InputError(f"Step {number} ({then.job}) cannot follow {first.job}: {why}.")


def main_product(job: str) -> Product:
    """The array of a result that is the next step's input."""
    return next(product for product in STEPS[job].products if not product.components)


def obstacle(first: str, then: str) -> str:
    """Why one job cannot take what another gives. Empty if it can."""
    if then == "track":
        return (
            "" if first == "segment" else "it takes labels, so it must follow segment or be first"
        )
    if not (product := main_product(first)).channels:
        but = ", but for track" * (first == "segment")
        return f"that gives {product.name} and no image, so it must be the last step{but}"
    if (main := STEPS[then].main) in _NO_IMAGES:
        return f"it takes {main} and no image, so it must be the first step"
    return ""


def joined(steps: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The JSON of a recipe from that of its steps."""
    is_tracked = len(steps) > 1 and steps[-1]["job"] == "track"
    if is_tracked or any(step["job"] not in JOBS for step in steps):
        return {"version": STEPS_VERSION, "steps": list(steps)}
    if len(steps) == 1 and "channel" not in steps[0]:
        return {"version": VERSION, **steps[0]}
    return {"version": CHAIN_VERSION, "steps": list(steps)}


def with_files(recipe: Recipe, rename: Callable[[Path], str]) -> Recipe:
    """With another name for each file of each step."""
    return Recipe.chain(
        replace(step, inputs=step.inputs | {k: rename(file) for k, file in step.files().items()})
        for step in recipe.steps
    )


def without_panels(recipe: Recipe) -> Recipe:
    """Only what has an effect on the result."""
    return Recipe.chain(replace(step, panel={}) for step in recipe.steps)


def with_device(recipe: Recipe, device: str | None) -> Recipe:
    """With this device in each step that takes one. None leaves those that the steps name."""

    def changed(step: Recipe) -> Recipe:
        if device is None or "device" not in STEPS[step.job].arguments:
            return step
        others = {name: value for name, value in step.parameters.items() if name != "device"}
        return replace(step, parameters=others | ({} if device == "cpu" else {"device": device}))

    return Recipe.chain(map(changed, recipe.steps))


def all_files(recipe: Recipe) -> list[Path]:
    return [file for step in recipe.steps for file in step.files().values()]


def _as_step(step: Recipe) -> dict[str, Any]:
    channel = {} if step.channel is None else {"channel": step.channel}
    optional = {name: value for name in _SECTIONS[1:] if (value := getattr(step, name))}
    return {"job": step.job, **channel, "parameters": step.parameters, **optional}


def _step(number: int, content: Any) -> Recipe:
    try:
        if not isinstance(content, Mapping):
            raise InputTypeError(f"It must be names and values in braces, but found {content!r}.")
        # So that a recipe of one job can be pasted in whole.
        content = {k: v for k, v in content.items() if (k, v) != ("version", VERSION)}
        _check_keys("a step", content, ("job", "channel", *_SECTIONS), required=1)
        return Recipe(**content)
    except BAD_INPUT as error:
        raise type(error)(f"Step {number}: {error}") from error


def _check_keys(what: str, content: Mapping[str, Any], keys: Sequence[str], required: int) -> None:
    """The first ``required`` of the keys must be there."""
    for key in content:
        check_name(f"key of {what}", key, keys)
    for key in keys[:required]:
        if key not in content:
            raise InputError(f"The key '{key}' is missing.")

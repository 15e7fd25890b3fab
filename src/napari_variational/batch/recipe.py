"""A job and its settings, as a versioned JSON file."""

import difflib
import json
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_variational._atomic import atomic_path
from napari_variational.batch.generated import Generated
from napari_variational.engine.description import Argument
from napari_variational.jobs.catalogue import JOBS

VERSION = 1
_SECTIONS = ("parameters", "inputs", "panel")
_LARGEST = 1 << 24  # bytes
_DEEPEST = 32  # lists and braces within one another
_TOO_DEEP = f"It is nested more than {_DEEPEST} deep, which is a recipe's limit."
_WORDS = {
    "switch": "true or false",
    "number": "a number",
    "whole": "a whole number",
    "text": "text",
    "list": "a list of numbers",
    "null": "null",
}


@dataclass(frozen=True)
class Recipe:
    """A job and its settings. Names and types are checked when it is made.

    Attributes
    ----------
    job : str
        The name of the function, such as "denoise".
    parameters : dict
        Its keyword arguments, as JSON values.
    inputs : dict of str
        Its further arrays: the path of a file, or for a PSF a call of a function in
        `napari_variational.psf`, such as ``"gaussian(sigma=2)"``.
    panel : dict
        The state of a panel's other controls. It has no effect outside napari, and its keys may
        change between releases.
    """

    job: str
    parameters: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    panel: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_name("job", self.job, JOBS)
        for section in _SECTIONS:
            if not isinstance(value := getattr(self, section), Mapping):
                raise TypeError(f"'{section}' must be names and values in braces, not {value!r}.")
        arguments = JOBS[self.job].arguments
        settings = [name for name in arguments if name not in JOBS[self.job].arrays]
        parameters = {}
        for name, value in self.parameters.items():
            if name in arguments and "array" in arguments[name].kinds and isinstance(value, str):
                raise TypeError(f"'{name}' names a file, so it belongs under 'inputs'.")
            _check_name(f"parameter of {self.job}", name, settings)
            parameters[name] = _checked_value(arguments[name], _plain(value))
        arrays = [name for name, argument in arguments.items() if "array" in argument.kinds]
        for name, value in self.inputs.items():
            _check_name(f"input of {self.job}", name, set(arrays) - {JOBS[self.job].main})
            if not isinstance(value, str | os.PathLike):
                raise TypeError(f"The input '{name}' must be a file's name, but found {value!r}.")
            if name in parameters:
                raise ValueError(f"'{name}' is under both 'parameters' and 'inputs'. Remove one.")
        object.__setattr__(self, "parameters", parameters)
        object.__setattr__(self, "inputs", {k: os.fspath(v) for k, v in self.inputs.items()})
        object.__setattr__(self, "panel", _plain(self.panel))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recipe":
        """Read a recipe. The names of its inputs are taken relative to its folder."""
        with open(path, "rb") as stream:
            content = stream.read(_LARGEST + 1)
        try:
            recipe = cls.from_dict(_parse(content))
            folder = Path(path).absolute().parent
            files = {name: str(folder / file) for name, file in recipe.files().items()}
        except (ValueError, TypeError) as error:
            raise ValueError(f"Cannot use the recipe {path}: {error}") from error
        return replace(recipe, inputs=recipe.inputs | files)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe. Inputs within its folder get relative names, and so move with it."""
        folder, inputs = Path(path).absolute().parent, dict(self.inputs)
        for name, file in self.files().items():
            whole = file.absolute()
            is_near = whole.is_relative_to(folder)
            inputs[name] = whole.relative_to(folder).as_posix() if is_near else str(whole)
        text = json.dumps(replace(self, inputs=inputs).to_dict(), indent=2, ensure_ascii=False)
        with atomic_path(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Recipe":
        """The recipe that a file's JSON, or a result layer's ``metadata["recipe"]``, holds."""
        if not isinstance(content, Mapping):
            raise TypeError("A recipe must be names and values in braces.")
        content = _plain(content)
        version = content.get("version", VERSION)
        if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
            raise TypeError(f"'version' must be a whole number, but found {version!r}.")
        if version != VERSION:  # first, as a newer version may have other keys
            advice = " Upgrade napari-variational." if version > VERSION else ""
            raise ValueError(
                f"'version' is {version}, but this release reads version {VERSION}.{advice}"
            )
        for key in content:
            _check_name("key of a recipe", key, ("version", "job", *_SECTIONS))
        for key in ("version", "job"):
            if key not in content:
                raise ValueError(f"The key '{key}' is missing.")
        return cls(**{key: value for key, value in content.items() if key != "version"})

    def to_dict(self) -> dict[str, Any]:
        """The inverse of `from_dict`."""
        optional = {name: value for name in _SECTIONS[1:] if (value := getattr(self, name))}
        return {"version": VERSION, "job": self.job, "parameters": self.parameters, **optional}

    def files(self) -> dict[str, Path]:
        """The inputs that are files."""
        return {
            name: Path(text).expanduser()
            for name, text in self.inputs.items()
            if name != "psf" or Generated.parse(text) is None
        }


def _parse(content: bytes) -> Any:
    if len(content) > _LARGEST:
        raise ValueError(f"It is larger than {_LARGEST >> 20} MB, which is a recipe's limit.")
    try:  # json finds UTF-8, -16 and -32 by itself, with or without a byte-order mark
        return json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error
    except json.JSONDecodeError as error:
        near = error.doc[max(error.pos - 20, 0) : error.pos + 20]
        raise ValueError(
            f"It is not JSON at line {error.lineno}, column {error.colno}, "
            f"near {' '.join(near.split())!r}: {error.msg}."
        ) from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"The key '{key}' appears twice. Remove one.")
        found[key] = value
    return found


def _check_name(what: str, name: object, known: Collection[str]) -> None:
    if isinstance(name, str) and name in known:
        return
    if close := difflib.get_close_matches(str(name).lower(), known, n=1):
        advice = f"Did you mean '{close[0]}'?"
    else:
        advice = f"Choose from: {', '.join(sorted(known))}." if known else "It has none."
    raise ValueError(f"{name!r} is no {what}. {advice}")


def _plain(value: Any, depth: int = 0) -> Any:
    """As JSON would give it back."""
    if depth > _DEEPEST:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _kind(value: Any) -> str:
    if isinstance(value, float):
        return "number" if math.isfinite(value) else ""
    if isinstance(value, list):
        return "list" if all(_kind(item) in ("whole", "number", "list") for item in value) else ""
    return {type(None): "null", bool: "switch", int: "whole", str: "text"}.get(type(value), "")


def _checked_value(argument: Argument, value: Any) -> Any:
    kinds = argument.kinds
    if isinstance(value, float) and value.is_integer() and kinds & {"whole", "number"} == {"whole"}:
        return int(value)  # as in 1e4
    if _kind(value) not in kinds:
        named = kinds - {"whole"} if "number" in kinds else kinds
        allowed = " or ".join(words for kind, words in _WORDS.items() if kind in named)
        raise TypeError(f"'{argument.name}' must be {allowed}, but found {value!r}.")
    if isinstance(value, str) and argument.choices:
        _check_name(f"choice for '{argument.name}'", value, argument.choices)
    return value

"""A recipe's JSON and its limits, and the names and values in it."""

import difflib
import json
import math
from collections.abc import Collection, Mapping
from typing import Any

from napari_variational.engine.description import Argument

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


def parse(content: bytes) -> Any:
    if len(content) > LARGEST:
        raise ValueError(f"It is larger than {LARGEST >> 20} MB, which is a recipe's limit.")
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


def check_name(what: str, name: object, known: Collection[str]) -> None:
    if isinstance(name, str) and name in known:
        return
    if close := difflib.get_close_matches(str(name).lower(), known, n=1):
        advice = f"Did you mean '{close[0]}'?"
    else:
        advice = f"Choose from: {', '.join(sorted(known))}." if known else "It has none."
    raise ValueError(f"{name!r} is no {what}. {advice}")


def plain(value: Any, depth: int = 0) -> Any:
    """As JSON would give it back."""
    if depth > _DEEPEST:
        raise ValueError(_TOO_DEEP)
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


def checked_value(argument: Argument, value: Any) -> Any:
    kinds = argument.kinds
    if isinstance(value, float) and value.is_integer() and kinds & {"whole", "number"} == {"whole"}:
        return int(value)  # as in 1e4
    if _kind(value) not in kinds:
        named = kinds - {"whole"} if "number" in kinds else kinds
        allowed = " or ".join(words for kind, words in _WORDS.items() if kind in named)
        raise TypeError(f"'{argument.name}' must be {allowed}, but found {value!r}.")
    if isinstance(value, str) and argument.choices:
        check_name(f"choice for '{argument.name}'", value, argument.choices)
    return value

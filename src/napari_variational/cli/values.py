"""A job's arguments as words of a command, and back."""

import argparse
import json
from typing import Any

from napari_variational.engine.description import Argument


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_value(argument: Argument, text: str) -> Any:
    """Numbers, lists with commas, or "none". What is left is text, or the name of a file."""
    kinds = argument.kinds
    if text.lower() == "none" and "null" in kinds:
        return None
    try:
        value = json.loads(text) if text.startswith("[") else parse_numbers(text)
    except (ValueError, RecursionError, argparse.ArgumentTypeError):
        if kinds & {"text", "array"}:
            return text
        raise argparse.ArgumentTypeError(f"expected {metavar(argument)}, not {text!r}") from None
    if isinstance(value, list) or kinds & {"whole", "number"}:
        return value
    return [value] if "list" in kinds else text


def format_value(value: Any) -> str:
    """The inverse of `parse_value`."""
    if not isinstance(value, list):
        return "none" if value is None else str(value)
    is_flat = len(value) > 1 and not any(isinstance(item, list | dict) for item in value)
    return ",".join(map(str, value)) if is_flat else json.dumps(value, separators=(",", ":"))


def parse_numbers(text: str) -> Any:
    """One number, or a list of them."""
    try:
        values = [
            int(w) if w.strip().lstrip("+-").isdecimal() else float(w) for w in text.split(",")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas, not {text!r}") from None
    return values if len(values) > 1 else values[0]


def parse_region(text: str) -> list[int | slice]:
    cuts: list[int | slice] = []
    try:
        for part in text.split(","):
            start, colon, stop = part.strip().partition(":")
            if colon:
                cuts.append(slice(int(start) if start else None, int(stop) if stop else None))
            else:
                cuts.append(int(start))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected ranges such as 5,0:256,: not {text!r}"
        ) from None
    return cuts


def metavar(argument: Argument) -> str:
    kinds = argument.kinds
    if argument.choices:
        return "{" + ",".join(argument.choices) + "}"
    if "array" in kinds:
        return "FILE"
    if "table" in kinds:
        return "JSON"
    if "text" in kinds:
        return "NAME"
    word = "N" if "whole" in kinds and "number" not in kinds else "NUMBER"
    return f"{word}[,...]" if "list" in kinds else word

"""Tables as CSV files that a spreadsheet opens safely."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# Without the byte-order mark, Excel reads the file in the system's own code page.
ENCODING = "utf-8-sig"
_FORMULA_STARTS = ("=", "+", "-", "@")


def with_names(names: Mapping[str, Any], columns: Mapping[str, Any]) -> dict[str, Any]:
    """With first columns that hold the same in every row."""
    rows = len(next(iter(columns.values())))
    return {key: [value] * rows for key, value in names.items()} | dict(columns)


def with_unit(columns: Mapping[str, Any], unit: str, time: str | None = None) -> dict[str, Any]:
    """With last columns for the unit of length and, if given, that of time."""
    rows = len(next(iter(columns.values())))
    times = {} if time is None else {"time_unit": [time] * rows}
    return {**columns, "unit": [unit or "pixel"] * rows, **times}


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    write_rows(path, list(columns), rows_of(columns))


def rows_of(columns: Mapping[str, Any]) -> Iterable[dict[str, str]]:
    for row in zip(*columns.values(), strict=True):
        yield dict(zip(columns, map(cell, row), strict=True))


def write_rows(path: Path, names: Sequence[str], rows: Iterable[Mapping[str, str]]) -> None:
    """A row is empty in the columns that it lacks."""
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="", encoding=ENCODING, errors="replace") as stream:
        writer = csv.DictWriter(stream, names)
        writer.writerow({name: cell(name) for name in names})
        writer.writerows(rows)


def cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if isinstance(value, str):
        return "'" * (value[:1].isspace() or value.startswith(_FORMULA_STARTS)) + value
    if isinstance(value, np.integer):
        return str(value)
    return "" if math.isnan(value) else f"{value:.10g}"

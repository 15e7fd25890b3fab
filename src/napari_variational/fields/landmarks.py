"""Pairs of landmarks as CSV files, and the reading of small tables as spreadsheets save them."""

import csv
import io
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError
from napari_variational._types import Array, Spacing
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array

_LARGEST = 1 << 24  # bytes
# A spreadsheet rewrites BigWarp's "true" and "false" in its own language.
_TRUE = {"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro", "sant", "prawda", "1"}
_FALSE = {"false", "falsch", "faux", "falso", "onwaar", "falskt", "fałsz", "0"}
_SIDES = ("ref|fix|target|tgt", "mov|mvg|source|src")
_NUMBER = re.compile(
    r"[+-]?((\d+(\.\d*|,\d+)?|[.,]\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE
)
_Path = str | os.PathLike[str]


class Table(NamedTuple):
    """``titles`` is the last row before the numbers begin. Rows come with their line numbers."""

    titles: list[str]
    rows: list[tuple[int, list[str]]]


class OneSidedError(InputError):
    """A file holds the points of one image, and no pairs."""


def read_table(path: _Path) -> Table:
    """Cells apart by tabs, semicolons, commas or spaces, in UTF-8, UTF-16 or Latin-1."""
    with open(path, "rb") as stream:
        content = stream.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise InputError(f"it is larger than {_LARGEST >> 20} MB.")
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    text = text.replace("\N{MINUS SIGN}", "-").replace("\0", "").replace("\x1a", "")
    # A decimal comma is no separator, so of two that fit, the comma loses.
    tables = [_split(text, separator) for separator in "\t; ,"]
    table = max(tables, key=lambda table: sum(_count_numbers(row) for _, row in table.rows))
    if not table.rows:
        raise InputError("it holds no rows of numbers.")
    return table


def _split(text: str, separator: str) -> Table:
    """Only where a row has numbers in half of its cells does a table begin."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    titles, rows = list[str](), list[tuple[int, list[str]]]()
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            filled = sum(map(bool, cells))
            if not filled or (rows and cells[0].startswith("#")):
                continue
            if rows or (_count_numbers(cells) >= max(2, filled / 2) and cells[0][:1] != "#"):
                rows.append((reader.line_num, cells))
            elif filled > 1 and not _columns(titles, _SIDES[0]):  # a row of units may follow
                titles = cells
    except csv.Error:
        return Table([], [])
    return Table(titles, rows)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def numbers(table: Table, columns: list[int]) -> Array:
    """These columns of every row. An empty cell is NaN."""
    values = np.full((len(table.rows), len(columns)), np.nan)
    for target, (line, cells) in zip(values, table.rows, strict=True):
        for place, column in enumerate(columns):
            if column >= len(cells):
                raise InputError(f"line {line} has only {len(cells)} cells.")
            if cells[column] and not _NUMBER.fullmatch(cells[column]):
                raise InputError(f"line {line} has {cells[column]!r} in place of a number.")
            target[place] = float(cells[column].replace(",", ".") or "nan")
    return values


def width(table: Table) -> int:
    """The number of columns, without empty ones at the end."""
    return max(i + 1 for _, cells in table.rows for i, cell in enumerate(cells) if cell)


def load_landmarks(
    path: _Path,
    moving_path: _Path | None = None,
    *,
    spacing: Spacing = None,
    moving_spacing: Spacing = None,
) -> Array:
    """Read pairs of landmarks from a CSV file, as `register` takes them.

    Semicolons, tabs, decimal commas and title rows are understood. Pairs that are switched off
    or lack a partner are left out.

    Parameters
    ----------
    path : str or path-like
        A file of `save_landmarks` or of BigWarp; or any table in pixels whose titles name the
        image and the axis, such as "fixed x" and "moving x". Without titles, the columns are the
        reference's (z,) y, x and then the moving image's.
    moving_path : str or path-like, optional
        If given, each file has the points of one image, as ImageJ and napari save them, in one
        order. ``path`` is then the reference's.
    spacing, moving_spacing : float or sequence of float, optional
        The pixel sizes of the two images in Fiji. They count only for BigWarp, whose files are
        in calibrated units. ``moving_spacing`` is ``spacing`` by default.

    Returns
    -------
    ndarray
        Of shape ``(2, pairs, ndim)``, in pixels and array-axis order; the reference's first.
    """
    sides = []
    for each in (path,) if moving_path is None else (path, moving_path):
        try:
            table = read_table(each)
            sides += [_points(table)] if moving_path else _pairs(table, spacing, moving_spacing)
        except InputError as error:
            raise type(error)(f"Cannot read landmarks from {each}: {error}") from None
    if sides[0].shape != sides[1].shape:
        found = (f"{len(side)} points in {side.shape[1]}D" for side in sides)
        raise InputError("{} has {}, but {} has {}.".format(path, next(found), moving_path, *found))
    pairs = np.stack(sides)
    pairs = pairs[:, np.isfinite(pairs).all(axis=(0, 2))]
    if not pairs.size:
        raise InputError(f"Cannot read landmarks from {path}: no pair is complete and switched on.")
    return pairs


def _pairs(table: Table, spacing: Spacing, moving_spacing: Spacing) -> list[Array]:
    count, (_, first) = width(table), table.rows[0]
    is_named = not _NUMBER.fullmatch(first[0])
    is_switch = first[1].lower() in _TRUE | _FALSE and (is_named or not first[1].isdigit())
    if count in (6, 8) and is_switch and not (first[1].isdigit() and table.titles):
        return _bigwarp(table, count // 2 - 1, spacing, moving_spacing)
    named = [_columns(table.titles, side) for side in _SIDES]
    if len(named[0]) == len(named[1]) > 1:
        return [numbers(table, columns) for columns in named]
    if count < 4 or _columns(table.titles):
        raise OneSidedError("it has the points of one image. Give the other image's file too.")
    if table.titles and len(table.titles) >= count and all(table.titles[count - 4 : count]):
        raise InputError(
            f"its titles ({', '.join(table.titles)}) do not say which column is which. Name them "
            "reference_y, reference_x, moving_y and moving_x."
        )
    if count - is_named not in (4, 6):
        raise InputError(f"it has {count} columns and no titles. Pairs need 4, or in 3D 6.")
    return np.hsplit(numbers(table, list(range(is_named, count))), 2)


def _bigwarp(table: Table, ndim: int, spacing: Spacing, moving_spacing: Spacing) -> list[Array]:
    """Name, switch, the moving x, y, (z), and the reference's."""
    values = numbers(table, list(range(2, 2 + 2 * ndim)))
    for row, (line, cells) in zip(values, table.rows, strict=True):
        if cells[1].lower() not in _TRUE | _FALSE:
            raise InputError(f"line {line} has {cells[1]!r} in place of true or false.")
        row += 0 if cells[1].lower() in _TRUE else math.nan
    sizes = _sizes(spacing, moving_spacing, ndim)
    return [side / size for side, size in zip(np.hsplit(values[:, ::-1], 2), sizes, strict=True)]


def _points(table: Table) -> Array:
    if not (columns := _columns(table.titles)):
        raise InputError("it has no columns with the titles X and Y, or axis-0 and axis-1.")
    return numbers(table, columns)


def _columns(titles: list[str], side: str = "") -> list[int]:
    """Those of the coordinates, in array-axis order. None unless each title is there once."""
    words = [re.sub(r"\s*[(\[].*", "", title.lower()).lstrip("# ") for title in titles]
    if not side and (axes := [i for i, word in enumerate(words) if word.startswith("axis-")]):
        return axes
    columns = []
    for axis in "zyx":
        pattern = rf"({side})[a-z]*[\W_]*{axis}|{axis}[\W_]*({side})[a-z]*" if side else axis
        found = [i for i, word in enumerate(words) if re.fullmatch(pattern, word)]
        if len(found) > 1 or not (found or axis == "z"):
            return []
        columns += found
    return columns


def _sizes(spacing: Spacing, moving_spacing: Spacing, ndim: int) -> list[list[float]]:
    spacing = 1.0 if spacing is None else spacing
    given = {"spacing": spacing, "moving_spacing": moving_spacing}
    return [
        [
            checks.number(name, size, above=0)
            for size in checks.per_axis(name, spacing if value is None else value, ndim)
        ]
        for name, value in given.items()
    ]


def save_landmarks(
    path: _Path,
    landmarks: ArrayLike,
    *,
    bigwarp: bool = False,
    spacing: Spacing = None,
    moving_spacing: Spacing = None,
) -> None:
    """Write pairs of landmarks as a CSV file. It is never left half-written.

    Parameters
    ----------
    path : str or path-like
    landmarks : array_like
        Of shape ``(2, pairs, ndim)`` with ``ndim`` 2 or 3, in pixels; the reference's first.
    bigwarp : bool
        Write BigWarp's layout, in calibrated units. Otherwise the file is in pixels, under the
        titles reference_y, reference_x, moving_y and moving_x.
    spacing, moving_spacing : float or sequence of float, optional
        For BigWarp: the pixel sizes of the two images in Fiji.
    """
    pairs = real_array("landmarks", landmarks).astype(np.float64)
    if pairs.ndim != 3 or len(pairs) != 2 or (ndim := pairs.shape[2]) not in (2, 3):
        raise InputError(f"landmarks must have shape (2, pairs, 2 or 3), but found {pairs.shape}.")
    if bigwarp:
        values = np.hstack(list(pairs * np.array(_sizes(spacing, moving_spacing, ndim))[:, None]))
        rows = [[f"Pt-{n}", "true", *row] for n, row in enumerate(values[:, ::-1].tolist())]
    else:
        titles = [f"{side}_{axis}" for side in ("reference", "moving") for axis in "zyx"[-ndim:]]
        rows = [titles, *np.hstack(list(pairs)).tolist()]
    with atomic_path(Path(path)) as temporary, temporary.open("w", newline="") as stream:
        csv.writer(
            stream, quoting=csv.QUOTE_ALL if bigwarp else csv.QUOTE_MINIMAL, lineterminator="\n"
        ).writerows(rows)

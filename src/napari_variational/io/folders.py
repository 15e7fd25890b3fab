"""A series of files as one image. Whatever varies in their names becomes an axis."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Index, Shape
from napari_variational.arrays.planes import PlaneReader, Planes
from napari_variational.io.metadata import conversion, symbol, unit_name
from napari_variational.io.picture import UNKNOWN, Picture, other_axes
from napari_variational.io.suffixes import stem_of

_Open = Callable[[Path], Picture]
_POSITION = "position"
_WORDS = {
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("t", "tp", "time", "timepoint", "frame"), "T"),
    **dict.fromkeys(("c", "ch", "chan", "channel", "w", "cy", "af", "alexa", "atto"), "C"),
    **dict.fromkeys(("p", "pos", "position", "xy", "tile", "site"), _POSITION),
}
_STAIN = re.compile(
    r"dapi|hoechst|[bcgry]fp|fitc|tritc|cherry|tomato|texas|rhod|cy\d|alexa|atto|af\d{3}"
    r"|(?<![a-z])(bf|dic|brightfield|phase|trans|red|green|blue)(?![a-z])",
    re.IGNORECASE,
)
_MOST_CHANNELS, _MOST_PARTS = 8, 10
_WAVELENGTHS, _BAND = (340, 850), 20  # nanometres; channels lie at least a band apart
_DECIMAL = r"((?<!\d\.)-?\d+[.,]\d+(?![.,]?\d)|-?\d+)"
_WHOLE = r"(-?\d+)"
_MICRO_MANAGER = re.compile(r"img_(\d{9})_(.+)_(\d{3})")  # version 1 has no words in its names


@dataclass(frozen=True)
class _Part:
    """A part of the names that varies: a number, or a text such as a channel's name."""

    values: tuple[Any, ...]  # one for each file
    kind: str = ""  # T, Z, C or a position, if the name says so
    unit: str = ""
    word: str = ""
    labels: tuple[str, ...] = ()  # for each file, the text that goes with its value

    @property
    def levels(self) -> list[Any]:
        return sorted(set(self.values))

    @property
    def is_text(self) -> bool:
        return not isinstance(self.values[0], float)

    def determines(self, other: Sequence[Hashable]) -> bool:
        return len(set(zip(self.values, other, strict=True))) == len(set(self.values))


def stacked(files: Sequence[Path], open_file: _Open) -> Picture:
    """The new axes come first. Only the first file is opened now."""
    files = sorted((file.absolute() for file in files), key=lambda file: _natural(stem_of(file)))
    parts, notes = _grid([stem_of(file) for file in files])
    files = [
        files[n] for n in sorted(range(len(files)), key=lambda n: [p.values[n] for p in parts])
    ]
    first, letters = open_file(files[0]), ""
    for part in parts:
        # A number without a word counts planes; or time points, if each file is a volume.
        wanted = [part.kind] if part.kind else ["Z", "T"] * (sum(not p.kind for p in parts) == 1)
        taken = first.axes + letters + "".join(p.kind for p in parts if not part.kind)
        letters += next((a for a in wanted if a in "TZC" and a not in taken), UNKNOWN)
    notes.append(
        f"{len(files)} files, {files[0].name} to {files[-1].name}, were joined along {letters}."
    )
    about = dict(first.metadata)
    if "C" in letters:
        about = {key: about[key] for key in ("optics",) if key in about}
        if (channel := parts[letters.index("C")]).labels:
            names = dict(zip(channel.values, channel.labels, strict=True))
            about["names"] = [names[level] for level in channel.levels]
    others = [_POSITION * bool(p.kind) for p, a in zip(parts, letters, strict=True) if a == UNKNOWN]
    counts, dtype = tuple(len(part.levels) for part in parts), np.dtype(first.data.dtype)
    opened = partial(_opened, tuple(files), counts, open_file, first.shape, dtype)
    scale, units = zip(*map(_step, parts, letters), strict=True)
    return Picture(
        Planes(opened, counts + first.shape, dtype, len(counts)),
        letters + first.axes,
        scale + first.scale,
        units + first.units,
        origin=(0.0,) * len(counts) + first.origin,
        notes=(*first.notes, *notes),
        metadata=about | {"other_axes": others + other_axes(first), "levels": 1},
    )


def _natural(text: str) -> tuple[str | int, ...]:
    """Puts z2 before z10."""
    parts = re.split(r"([0-9]+)", text.casefold())
    return tuple(int(part) if place % 2 else part for place, part in enumerate(parts))


def _step(part: _Part, letter: str) -> tuple[float, str]:
    """Names such as z1.5um give the step, if it is even."""
    if not part.unit or letter not in "ZT" or _jump(part) is not None:
        return 1.0, ""
    return round((part.levels[-1] - part.levels[0]) / (len(part.levels) - 1), 9), part.unit


def _jump(part: _Part) -> float | None:
    """The number after which a step is unlike the others. Decimals may have been rounded."""
    if part.is_text or part.kind == "C" or len(levels := part.levels) < 3:
        return None
    gaps = np.diff(levels)
    slack = 1 if all(level.is_integer() for level in levels) else 1.4
    return levels[gaps.argmax()] if gaps.max() > slack * gaps.min() else None


def _grid(stems: Sequence[str]) -> tuple[list[_Part], list[str]]:
    """The parts of the names that count the files, and notes."""
    stems = [m.expand(r"t\1_\2_z\3") if (m := _MICRO_MANAGER.fullmatch(s)) else s for s in stems]
    readings = [_parts(stems, number) for number in (_DECIMAL, _WHOLE)]
    grids = [grid for parts in readings if (grid := _complete(parts, len(stems)))]
    if grids:  # the dot in "1.005" may part two numbers, but only if the decimals are uneven
        grid = min(grids, key=lambda each: any(_jump(part) is not None for part in each))
        if len(grid) > 1 or not grid[0].is_text or grid[0].kind:
            return _described(grid)
    elif len(worded := _independent([part for part in readings[0] if part.kind])) > 1:
        counts = [len(part.levels) for part in worded]
        if math.prod(counts) > len(stems):
            raise InputError(
                f"its names count {' x '.join(map(str, counts))} files along "
                f"{', '.join(part.word or 'channel' for part in worded)}, "
                f"but there are {len(stems)}."
            )
    notes: list[str] = [Caution("The names follow no one pattern, so they were sorted.")]
    return [_Part(tuple(map(float, range(len(stems)))))], notes * (len(stems) > 1)


def _described(grid: list[_Part]) -> tuple[list[_Part], list[str]]:
    notes: list[str] = [
        Caution(f"The files' numbers jump after {after:g}: some may be missing.")
        for after in map(_jump, grid)
        if after is not None
    ]
    for place, part in enumerate(grid):
        if part.is_text and not part.kind:
            # Single letters are the rows of a plate.
            are_few = len(names := sorted(set(part.labels))) <= _MOST_CHANNELS
            kind = "C" if are_few and min(map(len, names)) > 1 else _POSITION
            kind = _POSITION if any(other.kind == "C" for other in grid) else kind
            grid[place] = replace(part, kind=kind)
            notes.append(
                Caution(
                    f"The names {', '.join(names[:_MOST_CHANNELS])} were taken as "
                    f"{'channels' if kind == 'C' else 'positions'}. Pass --axes if they are not."
                )
            )
    return grid, notes


def _parts(stems: Sequence[str], number: str) -> list[_Part]:
    """The numbers in the start and the end that all names share, and the text between them."""
    rows = [[t for t in re.split(f"{number}|([^\\W\\d_]+)", stem) if t] for stem in stems]

    def shared(rows: list[list[str]]) -> int:
        forms = (
            {"0" if re.fullmatch(number, token) else token.casefold() for token in column}
            for column in zip(*rows, strict=False)
        )
        return sum(1 for _ in itertools.takewhile(lambda found: len(found) == 1, forms))

    start = shared(rows)
    end = shared([row[start:][::-1] for row in rows])
    rows = [[*r[:start], "".join(r[start : len(r) - end]), *r[len(r) - end :]] for r in rows]
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    parts = []
    for place, column in enumerate(columns):
        if len({token.casefold() for token in column}) == 1:
            continue
        part = (
            _number(columns, place)
            if all(re.fullmatch(number, token) for token in column)
            else _Part(tuple(map(_natural, column)))
        )
        parts.append(_labelled(part, columns, place))
    return [part for part in parts if len(part.levels) > 1]


def _number(columns: list[tuple[str, ...]], place: int) -> _Part:
    """With what the word before it, or the unit after it, says that it counts."""
    tokens = [column[0].casefold() if len(set(column)) == 1 else "0" for column in columns]
    before, after = ["", "", *tokens[:place]], [*tokens[place + 1 :], "", ""]
    word = before[-1] if before[-1].isalpha() else before[-2] * (before[-1] in ("_", " ", "="))
    values = np.array([token.replace(",", ".") for token in columns[place]], float)
    if all(token.startswith("-") for token in columns[place]) and before[-1][-1:].isalnum():
        values = -values  # a hyphen
    unit = unit_name(after[0]) if after[0].isalpha() and not after[1][-1:].isdigit() else ""
    unit = unit if symbol(unit) else ""
    kind = _WORDS.get(word, _POSITION * (word == "s" and "w" in tokens))  # MetaMorph's stage
    levels = np.unique(values)
    if not kind and levels.size > 1:
        is_light = _WAVELENGTHS[0] <= levels[0] and levels[-1] <= _WAVELENGTHS[1]
        gaps = np.diff(levels)
        if is_light and gaps.min() >= _BAND and (np.ptp(gaps) or levels.size == 2):
            kind = "C"
        elif unit:
            kind = "T" if conversion(unit, "meter") is None else "Z"
    return _Part(tuple(values.tolist()), kind, unit, word)


def _labelled(part: _Part, columns: list[tuple[str, ...]], place: int) -> _Part:
    """With the text that goes with each value: its own, and the adjoining that follows from it."""

    def joins(column: tuple[str, ...]) -> bool:
        return any(token[:1].isalnum() for token in column) and part.determines(column)

    first = place - sum(1 for _ in itertools.takewhile(joins, columns[:place][::-1]))
    last = place + sum(1 for _ in itertools.takewhile(joins, columns[place + 1 :]))
    texts = list(map("".join, zip(*columns[first : last + 1], strict=True)))
    labels = tuple(
        re.sub(r"^w\d(?=\D)|(?<![^\W\d_])[tz]$", "", text).strip("_- ") for text in texts
    )
    is_stain = any(map(_STAIN.search, set(labels)))
    if part.is_text or len({re.sub(r"[\d.,-]", "", label) for label in labels}) > 1:
        return _Part(
            tuple(map(_natural, texts)), part.kind or "C" * is_stain, "", part.word, labels
        )
    return replace(part, labels=labels * (is_stain or part.word not in _WORDS))


def _complete(parts: list[_Part], count: int) -> list[_Part]:
    """The parts of which every combination is there once. The others follow from them."""
    sizes = [len(part.levels) for part in parts[:_MOST_PARTS]]
    choices = (
        choice
        for n in range(1, len(sizes) + 1)
        for choice in itertools.combinations(range(len(sizes)), n)
        if math.prod(sizes[i] for i in choice) == count
    )
    grids = [[parts[i] for i in choice] for choice in choices]
    grids = [g for g in grids if len(set(zip(*(p.values for p in g), strict=True))) == count]
    return max(
        grids,
        key=lambda g: (sum(bool(p.kind) for p in g), len(g), -sum(p.is_text for p in g)),
        default=[],
    )


def _independent(parts: list[_Part]) -> list[_Part]:
    return [p for n, p in enumerate(parts) if not any(q.determines(p.values) for q in parts[:n])]


@contextmanager
def _opened(
    files: Sequence[Path], counts: Shape, open_file: _Open, shape: Shape, dtype: object
) -> Iterator[PlaneReader]:
    def read(index: Index) -> Any:
        data = open_file(file := files[int(np.ravel_multi_index(index, counts))]).data
        if (tuple(data.shape), data.dtype) != (shape, dtype):
            raise InputError(
                f"{file.name} holds {data.dtype} of shape {data.shape}, "
                f"but {files[0].name} holds {dtype} of shape {shape}."
            )
        return data

    yield read

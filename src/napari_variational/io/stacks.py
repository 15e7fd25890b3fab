"""Files of one shape, joined into one image by the numbers in their names."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.io.picture import UNKNOWN, Picture, other_axes
from napari_variational.io.pixels import PlaneReader, Planes
from napari_variational.io.suffixes import format_of, stem_of

_Open = Callable[[Path], Picture]
_WORDS = {
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("t", "tp", "time", "frame"), "T"),
    **dict.fromkeys(("c", "ch", "channel", "w"), "C"),
    **dict.fromkeys(("p", "pos", "position", "xy", "tile"), UNKNOWN),
}


def images_in(folder: Path) -> list[Path]:
    return [p for p in sorted(folder.iterdir()) if not p.name.startswith(".") and format_of(p)]


def stacked(files: Sequence[Path], open_file: _Open) -> Picture:
    """The new axes come first. Only the first file is opened now."""
    files = sorted((file.absolute() for file in files), key=_natural)
    first = open_file(files[0])
    words, counts, notes = _grid(files)
    letters = ""
    for word in words:
        # A number without a word counts planes; or time points, if each file is a volume.
        wanted = [_WORDS[word]] if word in _WORDS else ["Z", "T"] * (len(words) == 1)
        letters += next((a for a in wanted if a not in first.axes + letters), UNKNOWN)
    notes.append(
        f"{len(files)} files, {files[0].name} to {files[-1].name}, were joined along {letters}."
    )
    others = ["position" * (w in _WORDS) for w, a in zip(words, letters, strict=True) if a == "Q"]
    kept = {} if "C" in letters else first.metadata
    dtype = np.dtype(first.data.dtype)
    opened = partial(_opened, tuple(files), counts, open_file, first.shape, dtype)
    return Picture(
        Planes(opened, counts + first.shape, dtype, len(counts)),
        letters + first.axes,
        (1.0,) * len(counts) + first.scale,
        ("",) * len(counts) + first.units,
        origin=(0.0,) * len(counts) + first.origin,
        notes=(*first.notes, *notes),
        metadata=kept | {"other_axes": others + other_axes(first), "levels": 1},
    )


def _natural(path: Path) -> list[str | int]:
    """Puts z2 before z10."""
    parts = re.split(r"([0-9]+)", stem_of(path).casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _grid(files: Sequence[Path]) -> tuple[list[str], Shape, list[str]]:
    """The word before each number that varies, how many values it takes, and notes."""
    names = list(map(_natural, files))
    if any(name[::2] != names[0][::2] for name in names):
        return [""], (len(files),), ["The names follow no one pattern, so they were sorted."]
    words, counts, notes = [], [], list[str]()
    for place in range(1, len(names[0]), 2):
        if len(values := sorted({int(name[place]) for name in names})) > 1:
            words.append(["", *re.findall("[a-z]+", str(names[0][place - 1]))][-1])
            counts.append(len(values))
            if len(set(gaps := np.diff(values).tolist())) > 1:
                after = values[gaps.index(max(gaps))]
                notes.append(
                    Caution(f"The files' numbers jump after {after}: some may be missing.")
                )
    if math.prod(counts) == len(files) and counts:
        return words, tuple(counts), notes
    if len(words) > 1 and all(word in _WORDS for word in words):
        raise InputError(
            f"its names count {' x '.join(map(str, counts))} files along {', '.join(words)}, "
            f"but there are {len(files)}."
        )
    return [""], (len(files),), []  # such as a number and a time stamp, which rise together


@contextmanager
def _opened(
    files: Sequence[Path], counts: Shape, open_file: _Open, shape: Shape, dtype: object
) -> Iterator[PlaneReader]:
    def read(index: Index) -> Array:
        data = open_file(file := files[int(np.ravel_multi_index(index, counts))]).data
        if (tuple(data.shape), data.dtype) != (shape, dtype):
            raise InputError(
                f"{file.name} holds {data.dtype} of shape {data.shape}, "
                f"but {files[0].name} holds {dtype} of shape {shape}"
            )
        return np.asarray(data[()])

    yield read

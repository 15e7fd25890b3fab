"""Pixels that are read where they are sliced, from one file or from a numbered series of files."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.io.picture import UNKNOWN, Picture, other_axes
from napari_variational.io.suffixes import format_of, stem_of

PlaneReader = Callable[[Index], Array]
_Open = Callable[[Path], Picture]
_WORDS = {
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("t", "tp", "time", "frame"), "T"),
    **dict.fromkeys(("c", "ch", "channel", "w"), "C"),
    **dict.fromkeys(("p", "pos", "position", "xy", "tile"), UNKNOWN),
}


@dataclass(frozen=True)
class Planes:
    """An image that is stored plane by plane. ``opened`` gives the function that reads one."""

    opened: Callable[[], AbstractContextManager[PlaneReader]]
    shape: Shape
    dtype: np.dtype[Any]
    leading: int  # the axes that count the planes

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunks(self) -> Shape:
        return (1,) * self.leading + self.shape[self.leading :]

    def __getitem__(self, window: Any) -> Array:
        cuts = window if isinstance(window, tuple) else (window,)
        outer = (*cuts, *[slice(None)] * self.leading)[: self.leading]
        spans = [np.atleast_1d(np.arange(n)[c]) for n, c in zip(self.shape, outer, strict=False)]
        values = np.empty(np.broadcast_to(0, self.shape)[cuts].shape, self.dtype)
        if not values.size:
            return values
        planes = values.reshape(np.prod([len(span) for span in spans], dtype=int), -1)
        with self.opened() as read:
            for place, index in enumerate(itertools.product(*(s.tolist() for s in spans))):
                plane = np.reshape(read(index), self.shape[self.leading :])
                planes[place] = plane[cuts[self.leading :]].ravel()
        return values


@dataclass(frozen=True, eq=False)
class LookedUp:
    """Stored numbers that stand for the entries of a table."""

    stored: Any
    table: Array

    @property
    def shape(self) -> Shape:
        return (*self.stored.shape, *self.table.shape[1:])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.table.dtype

    def __getitem__(self, window: Any) -> Array:
        cuts, count = window if isinstance(window, tuple) else (window,), len(self.stored.shape)
        return self.table.take(self.stored[cuts[:count]], axis=0)[..., *cuts[count:]]


@dataclass(frozen=True, eq=False)
class Subsampled:
    """Every n-th pixel along each axis. Unlike Dask's slices, it asks the file for no others."""

    whole: Any
    steps: Shape

    @property
    def shape(self) -> Shape:
        return tuple(-(-n // step) for n, step in zip(self.whole.shape, self.steps, strict=True))

    @property
    def ndim(self) -> int:
        return len(self.steps)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.whole.dtype)

    def __getitem__(self, window: Any) -> Array:
        cuts = (*(window if isinstance(window, tuple) else (window,)), *[slice(None)] * self.ndim)
        axes = zip(self.whole.shape, self.steps, cuts, strict=False)
        spans = (range(0, n, step)[cut] for n, step, cut in axes)
        wider = (s if isinstance(s, int) else slice(s.start, s.stop, s.step) for s in spans)
        return np.asarray(self.whole[tuple(wider)])


def convert(values: Array, dtype: np.dtype[Any]) -> tuple[Array, int]:
    """Round to ``dtype``. Also gives the number of values that were clipped, or NaN and so 0."""
    if dtype.kind in "fc" or values.dtype == dtype:
        if dtype != np.float16:
            return values.astype(dtype, copy=False), 0
        limit = float(np.finfo(dtype).max)
        return np.clip(values, -limit, limit).astype(dtype), int(np.sum(abs(values) > limit))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    rounded = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
    top = float(high) if float(high) == high else np.nextafter(float(high), 0)  # for 64 bits
    lost = rounded.size - np.count_nonzero((rounded >= low) & (rounded <= top))
    np.clip(rounded, low, top, out=rounded)
    return np.nan_to_num(rounded, copy=False).astype(dtype), int(lost)


def loss_notes(lost: int, size: int, dtype: np.dtype[Any]) -> list[str]:
    if not lost:
        return []
    return [
        Caution(
            f"{lost} values ({100 * lost / size:.2g} %) did not fit {dtype} and were clipped "
            "(NaN becomes 0). --dtype float32 keeps them."
        )
    ]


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

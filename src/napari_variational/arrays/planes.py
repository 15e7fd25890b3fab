"""Pixels that stay in a file until they are sliced."""

import bz2
import io
import itertools
import math
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape

PlaneReader = Callable[[Index], Any]  # gives an array, or something that reads where it is sliced

_BLOCK = 1 << 20  # bytes
_DEFLATE_LIMIT = 1032  # no stream unpacks to more than this many times its size


@dataclass(frozen=True, eq=False)
class Planes:
    """An image that is stored plane by plane. ``opened`` gives the function that reads one."""

    opened: Callable[[], AbstractContextManager[PlaneReader]]
    shape: Shape
    dtype: np.dtype[Any]
    leading: int  # the axes that count the planes
    part: Shape | None = None  # what is worth reading at once, if that is not one plane
    present: Array | None = None  # for each plane; those that the file lacks are NaN

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunks(self) -> Shape:
        whole = (1,) * self.leading + self.shape[self.leading :]
        return tuple(map(min, self.part or whole, self.shape))

    def __getitem__(self, window: Any) -> Array:
        given = window if isinstance(window, tuple) else (window,)
        cuts = (*given, *[slice(None)] * (self.ndim - len(given)))
        values = np.empty(np.broadcast_to(0, self.shape)[cuts].shape, self.dtype)
        if not values.size:
            return values
        chosen = (range(n)[cut] for n, cut in zip(self.shape[: self.leading], cuts, strict=False))
        indices = list(itertools.product(*([c] if isinstance(c, int) else c for c in chosen)))
        rows = values.reshape(len(indices), -1)
        with self.opened() as read:
            for place in sorted(range(len(indices)), key=indices.__getitem__):  # a stream's order
                if self.present is not None and not self.present[indices[place]]:
                    rows[place] = np.nan
                    continue
                plane = read(indices[place])
                if isinstance(plane, np.ndarray):
                    plane = plane.reshape(self.shape[self.leading :])
                rows[place] = np.ravel(plane[cuts[self.leading :]])
        return values


@dataclass(frozen=True, eq=False)
class Slab:
    """``whole[index]``, of which only what is sliced is read."""

    whole: Any
    index: Index

    def __getitem__(self, cuts: tuple[Any, ...]) -> Array:
        return self.whole[(*self.index, *cuts)]


def planes_of(whole: Any, leading: int) -> Planes:
    """Any lazy array, plane by plane."""
    opened = partial(ready, partial(Slab, whole))
    return Planes(opened, tuple(whole.shape), np.dtype(whole.dtype), leading)


def ready(read: PlaneReader) -> AbstractContextManager[PlaneReader]:
    """For a reader that has nothing to open."""
    return nullcontext(read)


def raw_pixels(
    files: Sequence[Path],
    shape: Shape,
    stored: np.dtype[Any],
    *,
    start: int = 0,
    encoding: str = "raw",
    skip: int = 0,
    inner: int = 2,
) -> Planes:
    """Values in C order, divided evenly among the files. Files that are too short are refused.

    From byte ``start`` each file is "raw", "text", "deflate" (zlib or gzip) or "bzip2". The values
    begin ``skip`` bytes into what that holds; -1 puts raw ones at its end. A plane has ``inner``
    axes.
    """
    leading = max(len(shape) - inner, 0)
    if min(shape) < 1 or not files or math.prod(shape[:leading]) % len(files):
        raise InputError(f"it is damaged: {len(files)} files cannot hold the shape {shape}.")
    count = math.prod(shape) // len(files)
    size = count * (1 if encoding == "text" else stored.itemsize) + max(skip, 0)
    growth = {"deflate": _DEFLATE_LIMIT, "bzip2": math.inf}.get(encoding, 1)
    for file in files:
        if not file.is_file():
            raise InputError(f"its pixels are in {file.name}, which is missing.")
        if not (file.stat().st_size - start) * growth >= size:
            raise InputError(
                f"it is truncated: its header claims {stored.name} of shape {shape}, "
                f"which is more than {file.name} holds."
            )
    source = _Raw(tuple(f.absolute() for f in files), shape, leading, stored, start, encoding, skip)
    # A stream is unpacked from its start for each part, so it has few and large ones.
    part = None if encoding == "raw" else (max(shape[0] // 8, 1), *shape[1:])
    return Planes(source.opened, shape, stored.newbyteorder("="), leading, part)


@dataclass(eq=False)
class _Raw:
    files: tuple[Path, ...]
    shape: Shape
    leading: int
    stored: np.dtype[Any]
    start: int
    encoding: str
    skip: int
    is_verified: bool = False

    @contextmanager
    def opened(self) -> Iterator[PlaneReader]:
        """Planes must be asked for in their order."""
        counts = self.shape[: self.leading]
        each, done = math.prod(counts) // len(self.files), 0

        def read(index: Index) -> Array:
            nonlocal done
            number = int(np.ravel_multi_index(index, counts)) if counts else 0
            if self.encoding == "raw":
                return self._mapped(self.files[number // each], number % each, each)
            plane = next(itertools.islice(planes, number - done, None))
            done = number + 1
            return plane

        with closing(self._unpacked_planes(each)) as planes:
            yield read
            if self.encoding != "raw" and not self.is_verified:
                for _ in planes:  # only at its end does a stream show whether it is intact
                    pass
                self.is_verified = True

    def _mapped(self, file: Path, number: int, count: int) -> Array:
        plane = self.shape[self.leading :]
        size = math.prod(plane) * self.stored.itemsize
        first = file.stat().st_size - count * size if self.skip < 0 else self.start + self.skip
        return np.memmap(file, self.stored, "r", first + number * size, plane)

    def _unpacked_planes(self, count: int) -> Generator[Array, None, None]:
        size = math.prod(self.shape[self.leading :]) * self.stored.itemsize
        for file in self.files:
            with file.open("rb") as packed:
                packed.seek(self.start)
                try:
                    stream = self._unpacked(packed)
                    stream.read(max(self.skip, 0))
                    for _ in range(count):
                        if len(content := stream.read(size)) < size:
                            raise EOFError("it ends before its last pixel")
                        yield np.frombuffer(content, self.stored)
                    while stream.read(_BLOCK):
                        pass
                except (EOFError, OSError, OverflowError, ValueError, zlib.error) as error:
                    raise InputError(f"{file.name} is damaged or truncated: {error}.") from error

    def _unpacked(self, packed: io.BufferedReader) -> io.BufferedIOBase:
        if self.encoding == "deflate":
            return io.BufferedReader(_Inflated(packed))
        if self.encoding == "bzip2":
            return bz2.open(packed)
        words = packed.read().replace(b",", b" ").split()
        return io.BytesIO(np.array(words).astype(self.stored).tobytes())


class _Inflated(io.RawIOBase):
    """A zlib stream or the members of a gzip stream, each checked against its checksum."""

    def __init__(self, packed: io.BufferedReader) -> None:
        self._packed, self._member = packed, zlib.decompressobj(32 + zlib.MAX_WBITS)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = b""
        while not content:
            if self._member.eof:
                packed = self._member.unused_data + self._packed.read(2)
                if not packed.startswith(b"\x1f\x8b"):
                    return 0
                self._member = zlib.decompressobj(32 + zlib.MAX_WBITS)
            else:
                packed = self._member.unconsumed_tail or self._packed.read(_BLOCK // 16)
            content = self._member.decompress(packed, len(buffer))
            if not (packed or content or self._member.eof):
                raise EOFError("its compressed stream breaks off")
        buffer[: len(content)] = content
        return len(content)

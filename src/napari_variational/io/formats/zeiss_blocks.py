"""The subblocks of a CZI, alike from either generation of czifile.

Its releases since 2026 need Python 3.12. Python 3.11 gets that of 2019, which has other names and
lacks some codecs. All that depends on the difference is here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import czifile
import imagecodecs
import numpy as np
import tifffile

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape

_IS_OLD = hasattr(czifile, "DirectoryEntryDV")
_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6


class Block(NamedTuple):
    entry: Any  # czifile's
    scene: int
    start: Index  # along the file's letters, of which Y and X are the last
    size: Shape  # that it covers
    stored: Shape  # its rows and columns
    samples: int
    dtype: np.dtype[Any]
    is_coarse: bool  # flagged as a part of the pyramid
    is_there: bool = True

    @property
    def plane(self) -> Index:
        return self.start[:-2]

    @property
    def shrinkage(self) -> float:
        return max(self.size[-2] / self.stored[0], self.size[-1] / self.stored[1])


class Blocks:
    """``every`` is in the order in which the tiles of a mosaic are laid down."""

    def __init__(self, path: Path) -> None:
        with czifile.CziFile(path) as file:
            self.path = Path(file._fh.path) if _IS_OLD else path  # it may turn to a set's first
            entries = sorted(file.subblock_directory, key=lambda e: max(e.mosaic_index or 0, 0))
            self.xml = file.metadata()
        if any(entry.file_part for entry in entries):
            raise InputError("its pixels are spread over several files. Save it as one in ZEN.")
        found = dict.fromkeys(letter for entry in entries for letter in _letters(entry))
        self.letters = "".join(letter for letter in found if letter not in "SYX") + "YX"
        self.every = [self._described(entry) for entry in entries]
        # The directory may precede the pixels, and outlast them in a truncated copy.
        size = self.path.stat().st_size
        with self._segments() as segment:
            for n in sorted(range(len(entries)), key=lambda n: -entries[n].file_position):
                if entries[n].file_position + 288 <= size:  # the least that a segment's head takes
                    last = segment(entries[n])
                    if last.data_offset + last.data_size <= size:
                        break
                self.every[n] = self.every[n]._replace(is_there=False)

    def _described(self, entry: Any) -> Block:
        start, size, stored = (
            dict(zip(_letters(entry), values, strict=False))
            for values in (entry.start, entry.shape, entry.stored_shape)
        )
        return Block(
            entry,
            start.get("S", 0) if _IS_OLD else max(entry.scene_index, 0),
            tuple(start.get(letter, 0) for letter in self.letters),
            tuple(size.get(letter, 1) for letter in self.letters),
            (stored.get("Y", 1), stored.get("X", 1)),
            entry.shape[-1],
            np.dtype(entry.dtype).base,
            bool(entry.pyramid_type),
        )

    @contextmanager
    def _segments(self) -> Iterator[Callable[[Any], Any]]:
        if _IS_OLD:
            with tifffile.FileHandle(self.path) as handle:
                yield lambda entry: czifile.Segment(handle, entry.file_position).data()
        else:
            with czifile.CziFile(self.path) as file:
                yield lambda entry: entry.read_segment_data(file)

    @contextmanager
    def opened(self) -> Iterator[Callable[[Block], Array]]:
        """Gives what decodes a subblock, as stored, along the letters and then the samples."""
        with self._segments() as segment:

            def decode(block: Block) -> Array:
                entry, own = block.entry, _letters(block.entry)
                pixels = _decoded_by_old(segment(entry)) if _IS_OLD else segment(entry).data()
                order = sorted(range(len(own)), key=lambda axis: self.letters.find(own[axis]))
                pixels = pixels.reshape(entry.stored_shape).transpose(*order, -1)
                return pixels.reshape(*block.size[:-2], *block.stored, block.samples)

            yield decode


def _letters(entry: Any) -> str:
    """Without the last, which is that of the samples."""
    return "".join(entry.axes if _IS_OLD else entry.dims)[:-1]


def _decoded_by_old(segment: Any) -> Array:
    """It lacks Zstandard, the default of newer versions of ZEN, and its LZW needs NumPy 1."""
    if segment.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        if segment.compression not in czifile.czifile.DECOMPRESS:
            raise InputError(
                f"its compression, number {segment.compression}, needs a newer czifile than this "
                "Python can have. Use Python 3.12 or later."
            )
        return segment.data(resize=False)
    packed = segment.data(raw=True)
    header = packed[: packed[0] if segment.compression == _ZSTD_WITH_HEADER else 0]
    decode = imagecodecs.lzw_decode if segment.compression == _LZW else imagecodecs.zstd_decode
    stream = np.frombuffer(decode(packed[len(header) :]), np.uint8)
    if header[1:] == b"\x01\x01":  # all the low bytes come first, then all the high ones
        stream = stream.reshape(2, -1).T.ravel()
    pixels = stream.view(np.dtype(segment.dtype).base).reshape(segment.stored_shape)
    return pixels[..., [2, 1, 0, 3][: pixels.shape[-1]]] if pixels.shape[-1] > 2 else pixels  # BGR

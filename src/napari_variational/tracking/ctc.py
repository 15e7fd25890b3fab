"""Tracks in the layout of the Cell Tracking Challenge: ``maskTTT.tif`` and ``res_track.txt``."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import DTypeLike

from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.tracking.lineage import sources, spans

_MOST = 2**16 - 1


def is_ctc_file(name: str) -> bool:
    return bool(re.fullmatch(r"mask\d+\.tif|res_track\.txt|\.DS_Store", name))


def renumbered(frame: Array, old: Array, new: Array, dtype: DTypeLike) -> Array:
    """``old`` must hold each number of the frame."""
    out, inside, order = np.zeros(frame.shape, dtype), frame != 0, np.argsort(old)
    out[inside] = new[order][np.searchsorted(old[order], frame[inside].astype(np.int64))]
    return out


def write_ctc(
    folder: Path, labels: Any, parents: Mapping[int, int], overwrite: bool = False
) -> None:
    """``labels`` are numbered by track, with time first. They are read twice, a frame at a time."""
    if os.path.lexists(folder):
        names = os.listdir(folder) if folder.is_dir() else [""]
        if not all(map(is_ctc_file, names)):
            raise FileExistsError(
                f"{folder} exists, and holds more than tracks. Name a new folder."
            )
        if names and not overwrite:
            raise FileExistsError(f"{folder} holds tracks already. Pass overwrite to replace them.")
    present = []
    for index in range(len(labels)):
        checkpoint()
        frame = np.asarray(labels[index])
        present.append(np.unique(frame[frame != 0]).astype(np.int64))
    frames = np.repeat(np.arange(len(present)), list(map(len, present)))
    numbers, lines = _without_gaps(np.concatenate(present), frames, parents)
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        digits, start = max(len(str(len(present) - 1)), 3), 0
        for index, old in enumerate(present):
            checkpoint()
            mask = renumbered(
                np.asarray(labels[index]), old, numbers[start:][: len(old)], np.uint16
            )
            name, start = f"mask{index:0{digits}}.tif", start + len(old)
            tifffile.imwrite(temporary / name, mask, photometric="minisblack", compression="zlib")
        np.savetxt(temporary / "res_track.txt", lines, "%d")


def _without_gaps(numbers: Array, frames: Array, parents: Mapping[int, int]) -> tuple[Array, Array]:
    """Each object's number, and the lines: number, first frame, last frame and parent.

    A track keeps its number up to its first gap, unless the numbers exceed 16 bits.
    """
    source, order = sources(numbers, frames, parents), np.lexsort([frames, numbers])
    resumes = (source >= 0) & (numbers[source] == numbers) & (frames - frames[source] > 1)
    begins = ((source < 0) | (numbers[source] != numbers) | resumes)[order]
    first, top = order[begins], int(numbers.max(initial=0))
    names = np.where(resumes[first], top + np.cumsum(resumes[first]), numbers[first])
    if len(names) > _MOST:
        raise InputError(f"There are {len(names)} tracks, but this layout holds {_MOST} at most.")
    if names.max(initial=0) > _MOST:
        names = np.arange(1, len(names) + 1)
    renamed = np.zeros(len(numbers) + 1, np.int64)
    renamed[order] = names[np.cumsum(begins) - 1]
    tracks, first, last = spans(renamed[:-1], frames)
    return renamed, np.column_stack([tracks, frames[first], frames[last], renamed[source[first]]])

"""Recognise what an earlier result can spare a new solve."""

import zlib
from typing import TypeVar

import numpy as np

from napari_variational._types import Array
from napari_variational.models.results import Result

_T = TypeVar("_T")

KEPT_BYTES = 1 << 28  # beyond this, further items of a batch start from their result alone


def kept_by(warm_start: object, kind: type[_T]) -> _T:
    """What a result of the same job has kept for a warm start; else an empty ``kind``."""
    kept = warm_start._warm if isinstance(warm_start, Result) else None
    return kept if isinstance(kept, kind) else kind()


def fingerprint(*arrays: Array | None) -> object:
    """Equal for equal arrays."""
    return tuple(
        None if a is None else (a.shape, a.dtype.str, zlib.crc32(np.ascontiguousarray(a).data))
        for a in arrays
    )

"""Arrays that are read only where they are sliced."""

from typing import Any

import dask.array as da
import numpy as np

_CHUNK_BYTES = 1 << 23


def is_dask(source: Any) -> bool:
    return isinstance(source, da.Array)


def as_dask(source: Any) -> Any:
    """A Dask array of anything that has a shape and a dtype and can be sliced."""
    if is_dask(source):
        return source
    chunks = getattr(source, "chunks", None) or da.core.normalize_chunks(
        "auto", source.shape, _CHUNK_BYTES, source.dtype
    )
    return da.from_array(source, chunks, name=False, fancy=False, meta=np.empty(0, source.dtype))

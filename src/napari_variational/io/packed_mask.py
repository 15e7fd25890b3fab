"""A mask in a file's JSON record: its blocks that are not empty, as compressed bits.

The record is ``{"version": 1, "axes": "TYX", "shape": [...], "blocks": [...]}``. A block is its
corner, its shape, and the Base64 of the zlib of its bits in C order, the first bit highest.
"""

import base64
import itertools
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory

_VERSION = 1


def pack(mask: Any, axes: str) -> dict[str, Any] | None:
    """For a NumPy or a Dask array. None if nothing is marked."""
    chunks = getattr(mask, "chunks", [(n,) for n in mask.shape])
    blocks = []
    for ends in itertools.product(*(itertools.pairwise(np.cumsum([0, *c])) for c in chunks)):
        if (block := np.asarray(mask[tuple(slice(*pair) for pair in ends)], bool)).any():
            bits = base64.b64encode(zlib.compress(np.packbits(block).tobytes())).decode()
            blocks.append([[int(start) for start, _ in ends], list(block.shape), bits])
    record = {"version": _VERSION, "axes": axes, "shape": list(mask.shape), "blocks": blocks}
    return record if blocks else None


def unpack(record: Mapping[str, Any], axes: str, shape: Shape) -> Array | None:
    """The mask on a grid with these axes. None if it is of another, as after a crop."""
    try:
        if record["version"] != _VERSION:
            raise InputError(
                f"The mask of what was filled is stored in version {record['version']}, but this "
                f"release reads version {_VERSION}. Upgrade napari-variational."
            )
        # Formats drop axes of length one, and some have an order of their own.
        stored = [pair for pair in zip(record["axes"], record["shape"], strict=True) if pair[1] > 1]
        wanted = [pair for pair in zip(axes, shape, strict=True) if pair[1] > 1]
        order = list(range(len(stored)))
        if sorted(stored) == sorted(wanted) and len(set(stored)) == len(stored):
            order = [stored.index(pair) for pair in wanted]
        if [stored[axis][1] for axis in order] != [n for _, n in wanted]:
            return None
        require_memory(math.prod(shape), "The mask of what was filled")
        mask = np.zeros(record["shape"], bool)
        for corner, sides, bits in record["blocks"]:
            block = mask[tuple(slice(at, at + n) for at, n in zip(corner, sides, strict=True))]
            data = zlib.decompressobj().decompress(base64.b64decode(bits), block.size // 8 + 1)
            block[...] = np.unpackbits(np.frombuffer(data, np.uint8))[: block.size].reshape(sides)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise InputError("The file's mask of what was filled is damaged.") from error
    return mask.squeeze().transpose(order).reshape(shape)

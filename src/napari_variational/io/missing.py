"""Planes and chunks that a file declares but lacks, as after an acquisition that was stopped."""

from dataclasses import replace

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array
from napari_variational.arrays.planes import Planes, planes_of
from napari_variational.io.metadata import of_channels
from napari_variational.io.picture import Picture


def with_missing(picture: Picture, present: Array, declared: int = 0) -> Picture:
    """With a warning, unless each plane is ``present``, which has the picture's first axes.

    An axis ends with its last plane. Gaps are NaN, which no job takes for a measurement.
    ``declared`` is the number of planes that there should be, if that is more than the shape says.
    """
    count, declared = int(present.sum()), max(declared, present.size)
    if count == declared:
        return picture
    if not count:
        raise InputError("it is truncated, or its acquisition was stopped: it holds no pixels.")
    ends = (np.argwhere(present).max(axis=0) + 1).tolist()
    present = present[tuple(map(slice, ends))]
    data = picture.data if isinstance(picture.data, Planes) else planes_of(picture.data, len(ends))
    data = replace(data, shape=(*ends, *data.shape[len(ends) :]))
    told = f"Those that are there were read, with the shape {data.shape}"
    if gaps := present.size - count:
        data = replace(data, dtype=np.result_type(data.dtype, np.float32), present=present)
        told += f"; the {gaps} missing within it are NaN"
    note = Caution(
        f"The file is incomplete: {declared - count} of its {declared} planes are missing, as when "
        f"an acquisition is stopped or a copy is truncated. {told}."
    )
    known = picture.metadata
    if 0 <= (channel := picture.axes.find("C")) < len(ends):
        known = of_channels(known, slice(ends[channel]))
    return replace(picture, data=data, notes=(*picture.notes, note), metadata=known)


def absent_chunks_note(share: float, fill: object) -> str:
    """Chunked formats may leave out what is empty, so a lost chunk cannot be told from that."""
    return (
        f"{100 * share:.3g} % of the file's chunks are missing, and were read as {fill or 0}. That "
        "is right if those parts are empty; otherwise the file is incomplete."
    )

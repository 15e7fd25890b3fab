"""What holes are filled from: measurements, and neither defects nor padding."""

import numpy as np

from napari_variational._types import Array, Index, Window
from napari_variational.analysis.kinds import DEFECTS, FOREIGN
from napari_variational.analysis.survey import Survey

_ONE_ENDED = 1e6  # added to the length of a line that meets the frame
_REACH = 160  # pixels from a hole; no method looks further


def window_around(unknown: Array, axes: int) -> Window:
    """The box of the last ``axes`` that holds every hole and all that its fill can depend on."""
    box = []
    for axis in range(unknown.ndim - axes, unknown.ndim):
        places = np.flatnonzero(
            unknown.any(axis=tuple(a for a in range(unknown.ndim) if a != axis))
        )
        box.append(slice(max(int(places[0]) - _REACH, 0), int(places[-1]) + 1 + _REACH))
    return tuple(box)


def padding_of(survey: Survey, index: Index, unknown: Array, output: Array) -> Array | None:
    """An item's padding, with the masked pixels that lie in it. These get its value.

    A masked pixel lies in it if the shortest line across its hole has padding at both ends.
    Lines with like ends come first, then those with unlike ends, then those that meet the frame.
    """
    if (padding := survey.marked(FOREIGN, index)) is None:
        return None
    defects = survey.marked(DEFECTS, index)
    known = ~np.broadcast_to(unknown if defects is None else unknown | defects, padding.shape)
    for _ in range(2):  # where two long holes cross, no line meets a known pixel at first
        shortest, values = np.full(padding.shape, np.inf, np.float32), output.copy()
        inside = padding.copy()
        for axis in range(1, padding.ndim):
            first, last, length = _ends(known, axis)
            one, other = (np.take_along_axis(padding, end, axis) for end in (first, last))
            length += (one != other) * np.float32(_ONE_ENDED / 2)
            is_shorter = ~known & (length < shortest)
            np.copyto(inside, one & other, where=is_shorter)
            np.copyto(values, np.take_along_axis(output, first, axis), where=is_shorter)
            np.copyto(shortest, length, where=is_shorter)
        np.copyto(output, values, where=inside)
        padding, known = inside, known | np.isfinite(shortest)
    return padding


def _ends(known: Array, axis: int) -> tuple[Array, Array, Array]:
    """The nearest known places before and after each pixel, and how far apart they are.

    A line that meets the frame has one end twice. With no known pixel its length is infinite.
    """
    count = known.shape[axis]
    places = np.arange(count, dtype=np.int32).reshape(-1, *[1] * (known.ndim - 1 - axis))
    before = np.maximum.accumulate(np.where(known, places, -1), axis)
    after = np.flip(
        np.minimum.accumulate(np.flip(np.where(known, places, count), axis), axis), axis
    )
    is_first, is_last = before < 0, after == count
    length = np.where(
        is_first & is_last, np.inf, after - before + _ONE_ENDED * (is_first | is_last)
    )
    first, last = np.where(is_first, after, before), np.where(is_last, before, after)
    return first.clip(0, count - 1), last.clip(0, count - 1), length.astype(np.float32)

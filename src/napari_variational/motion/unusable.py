"""What motion makes of the pixels that are no measurements."""

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.analysis.kinds import DEFECTS, PADDING, SATURATED
from napari_variational.analysis.survey import Survey
from napari_variational.analysis.treatment import Treatment

_ON_FRAME = 0.25  # the share of its outline that a cut-out object may have on the frame
_MOVED = 0.35  # pixels, on average along an outline


def treated_pair(
    surveys: tuple[Survey, Survey], indices: tuple[Index, Index]
) -> tuple[Array, Array]:
    """Two items, ready to be matched.

    The edge of a border, of a field of view or of a glare does not move with the specimen, so
    such areas are missing. The silhouette of a cut-out or saturated object does, and stays.
    """
    missing = capped = 0
    for kind in (PADDING, SATURATED):
        first, second = (s.marked(kind, index) for s, index in zip(surveys, indices, strict=True))
        if first is not None and second is not None and _are_silhouettes(first, second, kind):
            capped |= kind
        else:
            missing |= kind
    treatment = Treatment(missing, DEFECTS, capped)
    return surveys[0].item(indices[0], treatment), surveys[1].item(indices[1], treatment)


def _are_silhouettes(first: Array, second: Array, kind: int) -> bool:
    objects = [~mask if kind == PADDING else mask for mask in (first, second)]
    outlines = [_outline(mask) for mask in objects]
    if kind == PADDING and any(
        on_frame > _ON_FRAME * (on_frame + free) for free, on_frame in outlines
    ):
        return False
    return (
        first.shape != second.shape
        or int(np.count_nonzero(first != second)) > _MOVED * outlines[0][0]
    )


def _outline(mask: Array) -> tuple[int, int]:
    """Its length within the frame and on it, along the last two axes."""
    free = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in (-2, -1))
    return int(free), int(sum(np.count_nonzero(mask.take([0, -1], axis)) for axis in (-2, -1)))

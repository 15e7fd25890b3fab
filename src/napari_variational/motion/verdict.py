"""Whether a match can be trusted."""

from napari_variational._types import Array
from napari_variational.motion.descriptors import Agreement
from napari_variational.motion.matching import Matching
from napari_variational.motion.placement import agreement_of, level_at, search_shrink
from napari_variational.motion.pyramid import Pyramid


def judged(pyramid: Pyramid, motion: Array) -> Agreement:
    level = level_at(pyramid, search_shrink(pyramid) / 2)
    return agreement_of(Matching(level, "correlation"), level.from_motion(motion))

"""Whether a match can be trusted."""

from napari_variational.motion.metrics import Agreement
from napari_variational.motion.placement import CONVINCING, Placement

# A deformation can bring unrelated images to a fair agreement, so it must earn a good one.
_BENT_CORRELATION = 0.7


def is_right(placement: Placement, final: Agreement) -> bool:
    """By the linear map that the search found, or by the ``final`` deformation."""
    if placement.is_convincing:
        return True
    return final.evidence >= CONVINCING and final.correlation >= _BENT_CORRELATION

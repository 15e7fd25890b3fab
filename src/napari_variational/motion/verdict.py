"""Whether a match can be trusted, and if not, why."""

from collections.abc import Sequence

from napari_variational._types import Index
from napari_variational.motion.descriptors import Agreement
from napari_variational.motion.placement import CONVINCING, Placement

# A bend can bring unrelated images to a fair agreement, so it must earn a good one.
_BENT_CORRELATION = 0.7
_MOST_NAMED = 8

BLANK = "An image that is constant or wholly missing cannot be registered."


def is_borne_out(placement: Placement, final: Agreement) -> bool:
    """By the linear map that the search found, or by the ``final`` deformation."""
    if placement.is_convincing:
        return True
    return final.evidence >= CONVINCING and final.correlation >= _BENT_CORRELATION


def doubt(placement: Placement, final: Agreement) -> str:
    """Empty for a match that can be trusted."""
    if not is_borne_out(placement, final):
        return (
            "No match was found: the images still differ widely. They may show different things, "
            "or overlap too little. Try landmarks, or a mask of what they share."
        )
    if placement.rival:
        return (
            f"The match is ambiguous: another one, {placement.rival:.0f} pixels away, is as good. "
            "The nearest was taken. Set max_displacement, or give landmarks."
        )
    return ""


def with_places(text: str, places: Sequence[Index]) -> str:
    """A doubt, with the slices of a batch that it is about."""
    names = [" ".join(map(str, index)) for index in places if index]
    return f"{text} Slices: {listing(names)}." if names else text


def listing(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:_MOST_NAMED])) + ", ..." * (len(names) > _MOST_NAMED)

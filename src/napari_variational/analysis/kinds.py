"""The kinds of pixel that are no measurements, and how a job tells of them."""

from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array

# Bits, so that several kinds are one number. A pixel has at most one.
HOT, DEAD, TOPPED, GLARE, CLIPPED, PADDING = (1 << bit for bit in range(6))
SATURATED = TOPPED | GLARE  # the picture runs up to the one, and lies far below the other
FOREIGN = PADDING | GLARE  # areas that have nothing to do with the picture around them
DEFECTS = HOT | DEAD
ANY = DEFECTS | SATURATED | CLIPPED | PADDING
NAMES = {HOT: "hot", DEAD: "dead", SATURATED: "saturated", CLIPPED: "clipped", PADDING: "padding"}

NOTE_START = "Not measurements"
_SET_ASIDE = "They were set aside; mask_unusable can turn that off."
_KEPT = (
    "They were kept out of the automatic choices, but not out of the energy that you stated; "
    "mask_unusable can set them aside."
)


def count(kinds: Array) -> dict[str, int]:
    """How many pixels each kind has, by its name."""
    flagged = kinds[kinds != 0]
    return {name: int(np.count_nonzero(flagged & kind)) for kind, name in NAMES.items()}


def listing(maps: Sequence[Array | None]) -> str:
    """Such as "3 hot and 1,200 padding pixels"; empty if there are none."""
    counts = [count(kinds) for kinds in maps if kinds is not None]
    totals = {name: sum(each[name] for each in counts) for name in NAMES.values()}
    if not (parts := [f"{total:,} {name}" for name, total in totals.items() if total]):
        return ""
    words = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
    return f"{words} pixel{'s' * (sum(totals.values()) > 1)}"


def note(what: str, is_masked: bool) -> str:
    return f"{NOTE_START}: {what}. {_SET_ASIDE if is_masked else _KEPT}"

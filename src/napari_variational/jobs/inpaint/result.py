"""What `inpaint` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from napari_variational.core.results import ImageResult


class FilledHole(NamedTuple):
    """One hole, or several that lie close enough to be solved together."""

    item: tuple[int, ...]
    bounds: tuple[tuple[int, int], ...]
    method: str
    reused: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InpaintResult(ImageResult):
    """The result of `inpaint`.

    Attributes
    ----------
    holes : tuple of named tuples
        For each hole, or group of close holes, that is filled: ``item``, its index along the
        batch axes; ``bounds``, a start and a stop for each spatial axis; the ``method`` used;
        and ``reused``, whether the fill was taken over from ``warm_start``.
    convex : bool
        Whether every model was convex. If not, ``converged`` and ``gap`` speak of the last
        convex step, and the fill need not be the best one there is.
    """

    holes: tuple[FilledHole, ...]
    convex: bool

"""What `segment` returns."""

from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.convex.problem import relative_gap
from napari_variational.engine.results import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SegmentationResult(Result):
    """The `Result` of `segment`.

    Attributes
    ----------
    labels : ndarray of int
        The id of each pixel's label. It has the image's shape without the channel axis.
    ids : tuple of int
        In increasing order: those of the seeds, or 1, 2, 3 and so on.
    assignment : ndarray
        The minimiser of the convex model, of shape ``(len(ids), *labels.shape)``. Each pixel's
        shares sum to one, and ``labels`` takes the largest.
    uncertainty : ndarray
        From 0, where the data alone clearly favour the assigned label, to 1, where they favour
        another and only the boundary length decided.
    energy : float
        The energy of ``labels``; infinite until the job is done.
    lower_bound : float
        No partition has less energy than this.
    """

    labels: Array
    ids: tuple[int, ...]
    assignment: Array
    uncertainty: Array
    energy: float
    lower_bound: float

    @property
    def suboptimality(self) -> float:
        """The certificate: ``energy`` exceeds the least possible by at most this share."""
        return relative_gap(self.energy, self.lower_bound)

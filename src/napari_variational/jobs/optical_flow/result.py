"""What `optical_flow` returns."""

from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.core.results import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FlowResult(Result):
    """The `Result` of `optical_flow`.

    ``converged`` and ``gap`` describe the last linearised problem of each pair of images.

    Attributes
    ----------
    displacement : ndarray
        In pixels: ``moving[x + displacement[:, x]]`` matches ``reference[x]``. The first axis has
        one component for each spatial axis; the others are the reference's, without its channels.
    warped : ndarray
        The moving image, brought onto the reference.
    illumination : ndarray
        The change of brightness, in the images' units: ``warped`` is close to
        ``reference + illumination``.
    """

    displacement: Array
    warped: Array
    illumination: Array

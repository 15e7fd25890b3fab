"""What `register` returns."""

from dataclasses import dataclass, field

import numpy as np

from napari_variational._types import Array
from napari_variational.core.results import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegistrationResult(Result):
    """The `Result` of `register`.

    ``converged`` and ``gap`` describe the last solve of each pair, at full resolution.

    Attributes
    ----------
    displacement : ndarray
        In pixels: ``moving[x + displacement[:, x]]`` matches ``reference[x]``, so it includes any
        change of pixel size. The first axis has one component for each spatial axis; the others
        are the reference's, without its channels.
    warped : ndarray
        The moving image on the reference's grid, interpolated linearly.
    matrix : ndarray
        The linear part of the displacement, of shape ``(*batch, ndim + 1, ndim + 1)``. It takes
        ``(*x, 1)`` of the reference to the place in ``moving``, in pixels, as
        `scipy.ndimage.affine_transform` expects.
    matched : bool
        Whether the match of every pair can be trusted. If not, the first note says why.
    """

    displacement: Array
    warped: Array
    matrix: Array = field(default_factory=lambda: np.empty((0, 0)))
    matched: bool = True

"""What `register` returns."""

from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.engine.results import Result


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
    """

    displacement: Array
    warped: Array

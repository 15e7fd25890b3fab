"""What `stabilize` returns."""

from dataclasses import dataclass

from napari_variational._types import Array, Window
from napari_variational.core.results import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StabilizationResult(Result):
    """The `Result` of `stabilize`.

    ``frames`` below stands for the time axis and any batch axes, in the series' order.

    Attributes
    ----------
    displacement : ndarray
        In pixels: ``frame[x + displacement[:, x]]`` holds still. The first axis has one component
        for each spatial axis; the others are those of ``warped``, without its channels.
    warped : ndarray
        The series without its motion, interpolated linearly.
    scores : ndarray
        Of shape ``frames``: the correlation of each frame's detail with the template, under its
        linear map. It is 0 for a frame that was not found.
    bad_frames : ndarray of bool
        The frames that were not found, or score under half of what those around them do. They
        move as their neighbours do.
    drift : ndarray
        Of shape ``(*frames, ndim)``: how far the centre of the view has moved, in pixels.
    matrices : ndarray
        Of shape ``(*frames, ndim + 1, ndim + 1)``: the linear maps from the reference frame.
    window : tuple of slice
        The part of the series that ``warped`` covers; all of it, unless ``crop`` is set.
    matched : bool
        False if there are bad frames, or if the specimen was lost. The first note says where.
    """

    displacement: Array
    warped: Array
    scores: Array
    bad_frames: Array
    drift: Array
    matrices: Array
    window: Window
    matched: bool

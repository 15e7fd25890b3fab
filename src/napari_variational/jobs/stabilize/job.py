"""The public call."""

from collections.abc import Iterator

from numpy.typing import ArrayLike

from napari_variational._types import Axes, Spacing
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.core.job import Callback, job
from napari_variational.core.results import Progress
from napari_variational.jobs.stabilize.description import DESCRIPTION
from napari_variational.jobs.stabilize.options import read_options
from napari_variational.jobs.stabilize.plan import Plan
from napari_variational.jobs.stabilize.result import StabilizationResult
from napari_variational.jobs.stabilize.run import Stabilization


@job(DESCRIPTION)
def stabilize(
    series: ArrayLike,
    time_axis: int | None = None,
    *,
    model: str | None = None,
    stiffness: float = 1.0,
    match_channel: int | None = None,
    reference_frame: int = 0,
    crop: bool = False,
    fill: float | None = None,
    mask_unusable: bool | None = None,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    tol: float | None = None,
    max_iter: int = 100,
    callback: Callback = None,
    warm_start: StabilizationResult | None = None,
) -> Iterator[Progress[StabilizationResult]]:
    """Hold a time series still, and score each frame.

    Each frame is matched to a mean of the others by local correlation, so bleaching and cells
    that light up do not move it. ``stabilize.iterate`` takes the same arguments and yields
    `Progress`.

    Parameters
    ----------
    series : array
        Frames with 1, 2 or 3 spatial axes. NaN marks a missing pixel. A Dask or Zarr array is read
        twice for its drift, a few frames at a time, and gives a lazy result.
    time_axis : int, optional
        By default the first axis that has no other role.
    model : {"translation", "rigid", "similarity", "affine", "deformable"}, optional
        By default the simplest that explains the frames; ``parameters["model"]`` names it.
        "deformable" too bends only as far as the frames call for.
    stiffness : float
        Multiplies the stiffness that is chosen for bends.
    match_channel : int, optional
        The channel in which motion is found; by default all. Every channel is moved.
    reference_frame : int
        The frame at whose place the series is held.
    crop : bool
        Whether to keep only the area that every good frame shows.
    fill : float, optional
        The value beyond a frame's edge, which may be NaN. By default that at the edge.
    mask_unusable : bool, optional
        Whether hot and dead pixels, padding, stripes and the edge of a round field of view are
        kept out of the match. By default they are. The frames themselves keep them.
    channel_axis : int, optional
        Channels along this axis move alike.
    batch_axes : int or sequence of int, optional
        Axes whose slices are series of their own, such as stage positions.
    spacing : sequence of float, optional
        The pixel size along each spatial axis.
    alpha : bool, optional
        Whether the last channel is opacity, which is warped but not matched. By default it is
        when ``channel_axis`` is the last axis and has length 4.
    tol : float, optional
        The length of a step, in pixels, at which a frame's fit stops; 0.03 by default.
    max_iter : int
        Steps for each frame. Reaching it first gives ``converged=False`` and a
        `ConvergenceWarning`.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the job stops.
    warm_start : StabilizationResult, optional
        An earlier result for the same series. If only ``reference_frame``, ``crop`` or ``fill``
        differ, the drift is not followed again.

    Returns
    -------
    StabilizationResult
        With ``warped``, ``displacement``, and ``scores``, ``bad_frames`` and ``drift``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> import napari_variational as nv
    >>> scene = ndimage.gaussian_filter(np.random.default_rng(0).random((64, 80)), 2)
    >>> film = np.stack([scene[:, 8 - 2 * t : 72 - 2 * t] for t in range(4)])
    >>> nv.stabilize(film).drift[:, 1].round(1) + 0
    array([0., 2., 4., 6.])
    """
    arguments = dict(locals())
    values, is_tile = real_array("series", series), isinstance(warm_start, Plan)
    if not (warm_start is None or is_tile or isinstance(warm_start, StabilizationResult)):
        raise TypeError(
            f"warm_start must be a result of stabilize, but found {type(warm_start).__name__}."
        )
    if not is_tile:
        require_usable("series", values)
    options = read_options(values.shape, arguments, is_tile)
    return Stabilization(values, options, warm_start).steps()

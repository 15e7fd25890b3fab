"""The public call."""

import math
from collections.abc import Iterator
from dataclasses import replace

from numpy.typing import ArrayLike

from napari_variational._types import Array, Axes, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import known_mask, real_array, require_usable
from napari_variational.arrays.layout import read_layout
from napari_variational.core.job import Callback, job
from napari_variational.core.results import Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.jobs.optical_flow.description import DESCRIPTION
from napari_variational.jobs.optical_flow.result import FlowResult
from napari_variational.jobs.optical_flow.run import Flow, Options
from napari_variational.motion.flow.settings import MATCHES, QUALITIES
from napari_variational.motion.series import Pairs, paired_frames, with_time_axis


@job(DESCRIPTION)
def optical_flow(
    reference: ArrayLike,
    moving: ArrayLike | None = None,
    weight: float | None = None,
    *,
    quality: str = "accurate",
    strength: float = 1.0,
    illumination: bool = True,
    match: str | None = None,
    huber: float | None = None,
    blur: float | None = None,
    time_axis: int | None = None,
    reference_frame: int | None = None,
    mask_unusable: bool | None = None,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int = 20_000,
    callback: Callback = None,
    warm_start: FlowResult | ArrayLike | None = None,
) -> Iterator[Progress[FlowResult]]:
    """Find the motion between two images, or within a time series, by TV-L1 optical flow.

    ``optical_flow.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    reference : array
        With 1, 2 or 3 spatial axes; or the whole series, if ``time_axis`` is given. NaN marks a
        missing pixel, whose motion follows from its neighbours'.
    moving : array, optional
        Of the same shape. Leave it out for a time series.
    weight : float, optional
        More gives smoother motion. It does not depend on the units of intensity, and is usually
        between 0.3 and 10. By default it grows with the noise in the images.
    quality : {"accurate", "fast"}
        "fast" warps less often, and solves large images at half their resolution.
    strength : float
        Multiplies the weight, whether given or automatic.
    illumination : bool
        Whether brightness may change between the images, as it does with bleaching or shading.
    match : {"structure", "brightness"}, optional
        What is compared. "structure" is the gradient over its local strength, which shading,
        debris, stripes and changing activity do not move. It is the default, unless a ``weight``
        or an ``algorithm`` is given, or ``illumination`` is off.
    huber : float, optional
        The slope of the motion, in pixels per pixel, below which its penalty is quadratic. Take
        0.01 for objects that slide past each other and 0.3 for tissue that bends. By default it
        grows with the noise.
    blur : float, optional
        The standard deviation, in pixels, of the blur on the images before they are compared.
        By default it grows with the noise.
    time_axis : int, optional
        The axis of ``reference`` along which its frames lie. Frame ``t`` of the result holds the
        motion from frame ``t`` to frame ``t + 1``, and the last holds none.
    reference_frame : int, optional
        With ``time_axis``: find the motion from this frame to each frame instead. ``warped`` is
        then the series with its motion removed.
    mask_unusable : bool, optional
        Whether to set aside the pixels that are no measurements; see `analyze`. By default they
        are, unless a ``weight`` or an ``algorithm`` is given: then they are only kept out of the
        automatic choices. With False they are not looked for.
    channel_axis : int, optional
        Channels along this axis move together.
    batch_axes : int or sequence of int, optional
        Axes whose slices are solved one by one, with the same parameters.
    spacing : sequence of float, optional
        The pixel size along each spatial axis. Only the ratios matter.
    alpha : bool, optional
        Whether the last channel is opacity, which is warped but not matched. By default it is
        when ``channel_axis`` is the last axis and has length 4.
    algorithm : str
        See `list_algorithms`. Only "auto" runs on compiled kernels.
    tol : float, optional
        The relative duality gap at which the last linearised problem stops: by default 1e-3 for
        "accurate" and 2e-2 for "fast", or 0.1 where that matches the structure of large images.
    max_iter : int
        Reaching it first gives ``converged=False`` and a `ConvergenceWarning`.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the job stops.
    warm_start : FlowResult or array, optional
        An earlier result, or a displacement, to start from.

    Returns
    -------
    FlowResult
        Its arrays are float64 for float64 input and float32 otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> y, x = np.indices((48, 48))
    >>> def spot(row, column):
    ...     return np.exp(-((y - row) ** 2 + (x - column) ** 2) / 50)
    >>> nv.optical_flow(spot(24, 24), spot(26, 23)).displacement[:, 24, 24].round(1)
    array([ 2., -1.])
    """
    first = require_usable("reference", real_array("reference", reference))
    if time_axis is None:
        layout = read_layout(first.shape, channel_axis, batch_axes, spacing, alpha, "reference")
        pairs = Pairs(first, _second(first, moving, reference_frame), layout)
    elif moving is not None:
        raise ValueError(
            "moving and time_axis were both given. Pass two images, or one series with its "
            "time_axis; to solve two series frame by frame, use batch_axes."
        )
    else:
        axes = with_time_axis("reference", first.shape, time_axis, batch_axes, channel_axis)
        layout = read_layout(first.shape, channel_axis, axes, spacing, alpha, "reference")
        pairs = paired_frames(first, layout, axes[0], reference_frame)
    quality = checks.choice("quality", quality, QUALITIES)
    illumination = checks.flag("illumination", illumination)
    solver = Solver.checked(algorithm, 0 if tol is None else tol, max_iter)
    if match is None:
        is_open = weight is None and solver.is_automatic and illumination
        match = "structure" if is_open else "brightness"
    elif checks.choice("match", match, MATCHES) == "structure" and not illumination:
        raise ValueError(
            'illumination=False holds brightness constant, but match="structure" ignores '
            'brightness. Pass match="brightness", or leave one out.'
        )
    if tol is None:
        solver = replace(solver, tol=QUALITIES[quality].tolerance(match, math.prod(layout.space)))
    options = Options(
        weight=checks.optional_number("weight", weight, above=0),
        huber=checks.optional_number("huber", huber, above=0),
        blur=checks.optional_number("blur", blur, at_least=0),
        quality=quality,
        strength=checks.number("strength", strength, above=0),
        illumination=illumination,
        match=match,
    )
    masking = read_masking(mask_unusable, solver, weight)
    return Flow(pairs, options, solver, warm_start, masking).steps()


def _second(reference: Array, moving: object, reference_frame: object) -> Array:
    if moving is None:
        raise ValueError(
            "moving is missing. Pass a second image, or time_axis if reference is a time series."
        )
    if reference_frame is not None:
        raise ValueError("reference_frame needs a time series. Pass time_axis instead of moving.")
    second = require_usable("moving", real_array("moving", moving))
    if second.shape != reference.shape:
        raise ValueError(
            f"reference has shape {reference.shape}, but moving has shape {second.shape}. "
            "Optical flow needs the same dimensions; register takes images of different sizes."
        )
    masks = known_mask(reference), known_mask(second)
    if masks[0] is not None and masks[1] is not None and not (masks[0] & masks[1]).any():
        raise ValueError(
            "reference and moving do not overlap: each is NaN wherever the other is known. "
            "Pass images of the same region."
        )
    return second

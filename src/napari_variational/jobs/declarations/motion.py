"""The arguments of `optical_flow`, `register` and `stabilize`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from napari_variational.core.declaration import REQUIRED, Product, option
from napari_variational.jobs.declarations.shared import (
    WithAlpha,
    algorithm_option,
    device_option,
    masking_option,
    max_iter_option,
    strength_option,
    tol_option,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational._types import Spacing
    from napari_variational.algorithms import Algorithm

_MOTION = Product("warped"), Product("displacement", channels=False, components=True)
_MODELS = {
    "translation": "translation",
    "rigid": "rigid (with rotation)",
    "similarity": "similarity (with scale)",
    "affine": "affine (with shear)",
    "deformable": "deformable (non-rigid)",
}


@dataclass(frozen=True)
class FlowArguments(WithAlpha):
    """Find the motion between two images, or within a time series.

    This is TV-L1 optical flow, from coarse to fine.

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

    arrays, varying = ("reference", "moving", "labels"), "moving"
    products = (*_MOTION, Product("confidence", channels=False), Product("speed", channels=False))
    time_reach, least_frames = 1, 2

    reference: ArrayLike = option(
        REQUIRED,
        "With 1, 2 or 3 spatial axes; or the whole series, if ``time_axis`` is given. NaN marks a "
        "missing pixel, whose motion follows from its neighbours'.",
        in_files="The image that stays put. Without it, each input is a time series.",
    )
    moving: ArrayLike | None = option(
        None, "Of the same shape. Leave it out for a time series.", has_own_grid=True
    )
    weight: float | None = option(
        None,
        "More gives smoother motion. It does not depend on the units of intensity, and is usually "
        "between 0.3 and 20. By default it is chosen by cross-validation.",
        above=0,
        label="Weight",
    )
    _: KW_ONLY
    quality: str = option(
        "accurate",
        "'fast' warps less often, and solves large images at half their resolution.",
        choices={"accurate": "accurate", "fast": "fast"},
        label="Quality",
    )
    strength: float = strength_option("Smoothness", above=0)
    match: str | None = option(
        None,
        "What is compared. 'structure' is the gradient over its local strength, which shading, "
        "debris, stripes and changing activity do not move. It is the default, unless a "
        "``weight`` or an ``algorithm`` is given, or ``illumination`` is off.",
        choices={"structure": "structure", "brightness": "brightness"},
        label="Match",
    )
    adaptive: bool | None = option(
        None,
        "Whether the weight is lowered where it would flatten a motion, and areas that show only "
        "noise are left out of the match. It needs 'structure', and is the default unless a "
        "``weight`` or an ``algorithm`` is given.",
    )
    illumination: bool = option(
        True,
        "Whether brightness may change between the images, as it does with bleaching or shading.",
        label="Brightness may change",
    )
    huber: float | None = option(
        None,
        "The slope of the motion, in pixels per pixel, below which its penalty is quadratic. Take "
        "0.01 for objects that slide past each other and 0.3 for tissue that deforms. By default "
        "it is chosen from the images.",
        above=0,
    )
    blur: float | None = option(
        None,
        "The standard deviation, in pixels, of the blur on the images before they are compared. "
        "By default it is chosen from the images.",
        at_least=0,
    )
    time_axis: int | None = option(
        None,
        "The axis of ``reference`` along which its frames lie. Frame ``t`` of the result holds "
        "the motion from frame ``t`` to frame ``t + 1``, and the last holds none.",
        in_files="The axis of a series' frames; by default the file's T. Frame t of the result "
        "holds the motion from frame t to frame t + 1.",
    )
    reference_frame: int | None = option(
        None,
        "For a time series: find the motion from this frame to each frame instead. ``warped`` is "
        "then the series with its motion removed.",
    )
    interval: float | None = option(
        None,
        "The time between two frames. Speeds are in the unit of ``spacing`` per unit of this; "
        "without the two, in pixels per frame.",
        above=0,
        in_files="The time between two frames, instead of the file's.",
    )
    time_unit: str | None = option(
        None,
        "The name of the interval's unit, such as 's' or 'min', for the record.",
        in_files="The unit of time for speeds and for --interval, such as s, min or h. By default "
        "the file's, or else seconds.",
    )
    labels: ArrayLike | None = option(
        None,
        "A mask, or a number for each object, within which the result's ``table`` is measured: "
        "for each frame, or one for all. It does not change the motion.",
        is_marks=True,
        in_files="A mask or labels, for each frame or for all, within which speeds are tabulated.",
    )
    mask_unusable: bool | None = masking_option("a ``weight`` or an ``algorithm``")
    algorithm: str | Algorithm = algorithm_option("Only 'auto' runs on compiled kernels.")
    tol: float | None = tol_option(
        "The relative duality gap at which the last linearised problem stops: by default 1e-3 for "
        "'accurate' and 2e-2 for 'fast', or 0.1 to 0.3 if that matches large images by structure."
    )
    max_iter: int = max_iter_option(20_000)
    device: str = device_option("Cross-validation and small levels of the pyramid stay on the CPU.")


@dataclass(frozen=True)
class RegisterArguments(WithAlpha):
    """Find the rigid, affine or non-rigid transform that brings an image onto a reference.

    It searches over all shifts, rotations and mirror images, and then fits ``model`` by a metric
    that survives a change of stain or shading. A call that states an energy gets that energy's
    minimiser instead, which matches brightness.

    An energy is stated by ``method="convex"``, ``regularizer="tv"``, ``match="gradient"``,
    ``mismatch``, ``levels`` or ``algorithm``; and, if there is no ``model``, ``mask`` or
    ``landmarks``, by ``weight`` or ``match="intensity"``. A finished ``warm_start`` for the same
    images spares the search.

    Returns
    -------
    RegistrationResult
        With ``displacement`` and ``warped`` on the reference's grid, ``matrix`` and ``matched``.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> y, x = np.indices((48, 48))
    >>> spot = np.exp(-((y - 20) ** 2 + (x - 18) ** 2) / 30)
    >>> moved = np.roll(spot, (5, 9), axis=(0, 1))
    >>> nv.register(spot, moved).displacement[:, 20, 18].round(1)
    array([5., 9.])
    """

    arrays, products, varying = ("reference", "moving", "mask"), _MOTION, "moving"

    reference: ArrayLike = option(
        REQUIRED, "The image that stays put, with 1, 2 or 3 spatial axes. NaN is missing."
    )
    moving: ArrayLike | None = option(
        None,
        "The image to bring onto it. Its size may differ. Leave it out with ``reference_channel``.",
        has_own_grid=True,
    )
    weight: float | None = option(
        None,
        "More is smoother. With a ``model``, ``mask`` or ``landmarks`` it multiplies the stiffness "
        "that is chosen from the data. Without, it states the 'hybrid' energy, and is its weight.",
        above=0,
        label="Stiffness",
        slider=(0.01, 100),
    )
    _: KW_ONLY
    model: str | None = option(
        None,
        "The kind of transform. By default 'deformable', which deforms only as far as the images "
        "call for.",
        choices=_MODELS,
        label="Motion",
    )
    reference_channel: int | None = option(
        None,
        "Align the channels of ``reference`` to this one, counted from 0. ``warped`` has all of "
        "them, and the displacement keeps the channel axis, as each channel has its own.",
        in_files="In place of --reference: align the channels of each input to this one, counted "
        "from 0. The result has all of them.",
        at_least=0,
        label="Reference channel",
    )
    mask: ArrayLike | None = option(
        None,
        "Nonzero on the part of the reference to match. It has the reference's shape, with or "
        "without the channel and batch axes.",
        is_marks=True,
    )
    landmarks: ArrayLike | None = option(
        None,
        "Of shape ``(2, pairs, ndim)``: points of the reference, and their partners in the moving "
        "image, in pixels. They correct the match near them, or lead the way if none is found. "
        "One pair is enough.",
        in_files="Pairs of points that correct the match: a CSV file, ours or BigWarp's.",
    )
    max_displacement: Spacing = option(
        None,
        "How far to search about ``initial`` along each axis, in pixels of the reference. Finer "
        "levels may move a little further. By default the search goes everywhere; for a stated "
        "energy, over a quarter of the image and as much more as the images differ in size.",
        label="Search range",
        empty="everywhere",
    )
    initial: ArrayLike | None = option(
        None,
        "A guess: a displacement like the result's, or one number for each spatial axis, the "
        "position in the moving image of the reference's first pixel.",
    )
    match: str = option(
        "auto",
        "What is compared. 'auto' takes local correlation or mutual information, whichever finer "
        "detail bears out better; both survive a change of stain or shading. 'intensity' allows "
        "one change of brightness and contrast, and 'gradient' slow changes across the image.",
        choices={
            "auto": "automatic",
            "correlation": "local correlation",
            "information": "mutual information",
            "intensity": "brightness",
            "gradient": "edges (gradients)",
        },
        label="Match",
    )
    regularizer: str = option(
        "smooth",
        "'tv' lets the displacement jump, and a few pixels differ widely (the TV-L1 model).",
        choices={"smooth": "smooth (thin plate)", "tv": "slides and tears (TV)"},
        label="Deformation",
    )
    method: str = option(
        "hybrid",
        "The default, 'hybrid', searches all rotations and then fits ``model``. Only if another "
        "argument states an energy does it solve Esser's convex model (2010, equation 4.7) on the "
        "coarsest level and refine that. 'convex' solves it on every level, which is slower.",
        choices={"hybrid": "search, then refine (hybrid)", "convex": "search only (convex, slow)"},
        label="Method",
    )
    mismatch: float | None = option(
        None,
        "The error that the convex model allows, in the images' units: its root mean square, or "
        "with 'tv' its mean size. By default it follows the reference's finest detail. A bound "
        "that cannot be met is loosened, with a note.",
        above=0,
        label="Mismatch",
    )
    levels: int | None = option(
        None,
        "The widest search runs on images that are halved ``levels - 1`` times. By default they "
        "are shrunk as little as is affordable. With 1, 'convex' solves the model once, as it is.",
        at_least=1,
    )
    moving_spacing: Spacing = option(
        None, "The moving image's pixel size, in the unit of the reference's. By default the same."
    )
    mask_unusable: bool | None = masking_option("an argument that states the energy")
    algorithm: str | Algorithm = algorithm_option("It solves the convex model.")
    tol: float | None = tol_option(
        "The fit stops when a step, in pixels, times the images' correlation is this small; 0.02 "
        "by default. For 'convex' it is the relative residual, 3e-3 by default. For a stated "
        "'hybrid' it is the share of the energy that one more step may remove, 1e-3 by default."
    )
    max_iter: int | None = max_iter_option(
        None, "For each solve: by default 200 steps, or 10,000 for 'convex' and 'tv'."
    )


@dataclass(frozen=True)
class StabilizeArguments(WithAlpha):
    """Correct drift and motion in a time series, and score each frame.

    Each frame is matched to a mean of the others by local correlation, so bleaching and cells
    that light up do not move it. The slices along ``batch_axes`` are series of their own, such as
    stage positions. If only ``reference_frame``, ``crop`` or ``fill`` differ from those of a
    ``warm_start``, the drift is not followed again.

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
    >>> series = np.stack([scene[:, 8 - 2 * t : 72 - 2 * t] for t in range(4)])
    >>> nv.stabilize(series).drift[:, 1].round(1) + 0
    array([0., 2., 4., 6.])
    """

    arrays, products = ("series", "mask"), _MOTION
    has_table = is_series = True

    series: ArrayLike = option(
        REQUIRED,
        "Frames with 1, 2 or 3 spatial axes. NaN marks a missing pixel. A Dask or Zarr array is "
        "read twice for its drift, a few frames at a time, and gives a lazy result.",
    )
    time_axis: int | None = option(
        None,
        "The axis of the frames; by default the first that has no other role.",
        in_files="The axis of the frames; by default the file's T, or its first.",
    )
    _: KW_ONLY
    model: str | None = option(
        None,
        "How a frame may move. By default the simplest model that explains the frames. "
        "'deformable' too deforms only as far as the frames call for.",
        choices=_MODELS,
        label="Motion",
    )
    keep_changes: bool | None = option(
        None,
        "Whether lasting changes of size and shape, such as growth or contraction, stay in the "
        "series while drift and jitter are removed. By default they do, unless a ``model`` is "
        "given. With False the specimen is held at one shape, as far as the model can.",
        label="Lasting changes",
    )
    mask: ArrayLike | None = option(
        None,
        "Nonzero on the region to hold still, as it lies in the reference frame; by default "
        "everything. It has the shape of a frame or of the series. Of a series, only the marked "
        "frame that is nearest to the reference frame counts.",
        is_marks=True,
    )
    match_channel: int | None = option(
        None,
        "The channel in which motion is found, such as a stain that never changes; by default "
        "all. Every channel is moved.",
        label="Follow",
    )
    reference_frame: int = option(
        0, "The frame at whose place the series is held.", label="Hold at frame"
    )
    stiffness: float = option(
        1.0,
        "Multiplies the stiffness that is chosen for deformations.",
        above=0,
        label="Stiffness",
        slider=(0.01, 100),
    )
    crop: bool = option(
        False, "Keep only the area that every good frame shows.", label="Crop to the common area"
    )
    fill: float | None = option(
        None,
        "The value beyond a frame's edge, which may be NaN. By default that at the edge.",
        is_checked=False,
        label="Outside",
        empty="as at the edge",
    )
    mask_unusable: bool | None = option(
        None,
        "Whether hot and dead pixels, padding, stripes, dust and a sensor pattern are kept out of "
        "the match. By default they are. The frames themselves keep them.",
        choices={True: "mask them", False: "use as they are"},
        label="Bad pixels",
    )
    tol: float | None = tol_option(
        "The length of a step, in pixels, at which a frame's fit stops; 0.03 by default."
    )
    max_iter: int = max_iter_option(100, "The most steps for each frame.")

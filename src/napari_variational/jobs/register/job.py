"""The public call."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from napari_variational._types import Axes, Shape, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import Layout, read_layout, spatial_numbers
from napari_variational.core.job import Callback, job
from napari_variational.core.results import Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.jobs.common import MOTION_MODELS
from napari_variational.jobs.register.description import DESCRIPTION, MATCHES, METHODS, REGULARIZERS
from napari_variational.jobs.register.result import RegistrationResult
from napari_variational.jobs.register.run import Registration
from napari_variational.motion.images import Geometry
from napari_variational.motion.registration.guesses import Guesses, read_hints
from napari_variational.motion.registration.options import Options

_TOL = {"hybrid": 1e-3, "convex": 3e-3}
_STEP_TOL = 0.02  # pixels
_MAX_ITER = {"hybrid": 200, "convex": 10_000}


@job(DESCRIPTION)
def register(
    reference: ArrayLike,
    moving: ArrayLike,
    weight: float | None = None,
    *,
    model: str | None = None,
    mask: ArrayLike | None = None,
    landmarks: ArrayLike | None = None,
    method: str = "hybrid",
    max_displacement: float | Sequence[float] | None = None,
    initial: ArrayLike | None = None,
    regularizer: str = "smooth",
    match: str = "auto",
    mismatch: float | None = None,
    levels: int | None = None,
    mask_unusable: bool | None = None,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    moving_spacing: Spacing = None,
    alpha: bool | None = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callback = None,
    warm_start: RegistrationResult | ArrayLike | None = None,
) -> Iterator[Progress[RegistrationResult]]:
    """Find the deformation that brings ``moving`` onto ``reference``, even a large one.

    It searches over all shifts and turns, and then fits ``model`` by a metric that survives a
    change of stain or shading. A call that states an energy gets that energy's minimiser instead,
    which matches brightness: see ``method``. ``register.iterate`` takes the same arguments and
    yields `Progress`.

    Parameters
    ----------
    reference, moving : array
        With 1, 2 or 3 spatial axes, whose lengths may differ. NaN marks a missing pixel.
    weight : float, optional
        More is smoother; 1 by default. With a ``model`` it multiplies the stiffness that is
        chosen from the data.
    model : {"translation", "rigid", "similarity", "affine", "deformable"}, optional
        By default "deformable", which bends only as far as the images call for.
    mask : array, optional
        Nonzero on the part of the reference to match. It has the reference's shape, with or
        without the channel and batch axes.
    landmarks : array, optional
        Of shape ``(2, pairs, ndim)``: points of the reference, and their partners in ``moving``,
        in pixels. They take the place of the search, and hold the fit.
    method : {"hybrid", "convex"}
        For a stated energy. "convex" solves Esser's model (2010, equation 4.7) on every level.
        "hybrid" solves it on the coarsest and refines by linearising, which is faster, more
        precise, and allows for a change of brightness and contrast. An energy is stated by
        "convex", "tv", "gradient", ``mismatch``, ``levels`` or ``algorithm``; and, if there is no
        ``model``, ``mask`` or ``landmarks``, by ``weight`` or "intensity".
    max_displacement : float or sequence of float, optional
        How far to search about ``initial`` along each axis, in pixels of the reference. Finer
        levels may move a little further. By default the search goes everywhere; for a stated
        energy, over a quarter of the image and as much more as the images differ in size.
    initial : array, optional
        A guess: a displacement like the result's, or one number for each spatial axis, the
        position in ``moving`` of the reference's first pixel.
    regularizer : {"smooth", "tv"}
        "tv" lets the displacement jump, and a few pixels differ widely (the TV-L1 model).
    match : {"auto", "correlation", "information", "intensity", "gradient"}
        "auto" takes local correlation or mutual information, whichever finer detail bears out
        better. "intensity" allows one change of brightness and contrast, and "gradient" slow
        changes of brightness across the image.
    mismatch : float, optional
        The error that the convex model allows, in the images' units: its root mean square, or
        with "tv" its mean size. By default it follows the reference's finest detail. A bound that
        cannot be met is loosened, and the result's ``notes`` say so.
    levels : int, optional
        The widest search runs on images that are halved ``levels - 1`` times. By default they are
        shrunk as little as is affordable. With 1, "convex" solves the model once, as it stands.
    mask_unusable : bool, optional
        Whether to set aside the pixels that are no measurements; see `analyze`. By default they
        are, unless a ``weight``, ``method``, ``regularizer`` or ``algorithm`` is given: then they
        are only kept out of the automatic choices. With False they are not looked for.
    channel_axis : int, optional
        Channels along this axis move alike.
    batch_axes : int or sequence of int, optional
        Axes whose slices are registered pair by pair, with the same parameters.
    spacing, moving_spacing : sequence of float, optional
        The pixel size of each image along each spatial axis, in one unit. By default the moving
        image has the reference's.
    alpha : bool, optional
        Whether the last channel is opacity, which is warped but not matched. By default it is
        when ``channel_axis`` is the last axis and has length 4.
    algorithm : str
        For the convex model; see `list_algorithms`.
    tol : float, optional
        The fit stops when a step, in pixels, times the images' correlation is this small; 0.02 by
        default. For "convex" it is the relative residual, 3e-3 by default. For a stated "hybrid"
        it is the share of the energy that one more step may still remove, 1e-3 by default.
    max_iter : int, optional
        For each solve: by default 200 steps, or 10,000 for "convex" and "tv". Reaching it
        first gives ``converged=False`` and a `ConvergenceWarning`.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the job stops.
    warm_start : RegistrationResult or array, optional
        An earlier result or displacement. A finished result for the same images and search
        spares the search.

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
    arrays = (
        require_usable("reference", real_array("reference", reference)),
        require_usable("moving", real_array("moving", moving)),
    )
    layout = read_layout(arrays[0].shape, channel_axis, batch_axes, spacing, alpha, "reference")
    other = _moving_layout(layout, arrays[1].shape, moving_spacing)
    options = Options(
        weight=1.0 if weight is None else checks.number("weight", weight, above=0),
        method=checks.choice("method", method, METHODS),
        regularizer=checks.choice("regularizer", regularizer, REGULARIZERS),
        match=checks.choice("match", match, MATCHES),
        mismatch=checks.optional_number("mismatch", mismatch, above=0),
        levels=checks.optional_whole_number("levels", levels, at_least=1),
        model=None if model is None else checks.choice("model", model, MOTION_MODELS),
    )
    if max_iter is None:
        max_iter = _MAX_ITER["convex" if options.tv else method]
    solver = Solver.checked(algorithm, _TOL[method] if tol is None else tol, max_iter)
    is_helped = mask is not None or landmarks is not None
    options = options.settled(weight is not None, is_helped, not solver.is_automatic)
    geometry = Geometry(layout.space, layout.spacing, other.space, other.spacing)
    reach = _for_each_axis("max_displacement", max_displacement, layout, at_least=0)
    guesses = Guesses(layout, geometry, initial, warm_start, reach)
    if options.model is None:
        is_usual = (options.method, options.regularizer) == ("hybrid", "smooth")
        masking = read_masking(
            mask_unusable, solver, weight, mismatch, None if is_usual else method
        )
    else:
        solver = replace(solver, tol=_STEP_TOL) if tol is None else solver
        masking = read_masking(mask_unusable, solver)
    hints = read_hints(mask, landmarks, layout, geometry, options)
    layouts = layout, other
    return Registration(
        arrays, layouts, guesses, hints, options, solver, warm_start, masking
    ).steps()


def _moving_layout(layout: Layout, shape: Shape, spacing: Spacing) -> Layout:
    shapes = f"reference has shape {layout.shape}, but moving has shape {shape}."
    if len(shape) != len(layout.shape):
        raise ValueError(f"{shapes} Pass images with the same number of dimensions.")
    if any(n != layout.shape[a] for a, n in enumerate(shape) if a not in layout.spatial_axes):
        raise ValueError(f"{shapes} Only spatial axes may differ, not channel or batch axes.")
    steps = _for_each_axis("moving_spacing", spacing, layout, above=0)
    return replace(layout, shape=shape, spacing=steps or layout.spacing)


def _for_each_axis(
    name: str, value: Spacing, layout: Layout, **bounds: float
) -> tuple[float, ...] | None:
    if value is None:
        return None
    return spatial_numbers(name, value, layout.spatial_axes, len(layout.shape), **bounds)

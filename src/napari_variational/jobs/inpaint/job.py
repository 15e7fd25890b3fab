"""The public call."""

from collections.abc import Iterator

from numpy.typing import ArrayLike

from napari_variational._types import Axes, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.layout import read_layout, read_marks
from napari_variational.core.job import Callback, job
from napari_variational.core.results import ImageResult, Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.inpainting.holes import read_unknown
from napari_variational.inpainting.window import METHODS, PATCH_LOSSES, Settings
from napari_variational.jobs.inpaint.description import DESCRIPTION
from napari_variational.jobs.inpaint.result import InpaintResult
from napari_variational.jobs.inpaint.run import Inpainting


@job(DESCRIPTION)
def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    weight: float | None = None,
    *,
    method: str = "auto",
    huber: float | None = None,
    anisotropic: bool = False,
    ridge: float = 0.0,
    tgv_ratio: float = 2.0,
    source: ArrayLike | None = None,
    patch_size: int | None = None,
    candidates: int | None = 16,
    patch_loss: str = "l2",
    agreement: float = 2.0,
    correspondence: float | None = None,
    texture: float = 6.0,
    binary: bool = True,
    blend: bool = True,
    mask_unusable: bool | None = None,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int = 100_000,
    callback: Callback = None,
    warm_start: ImageResult | ArrayLike | None = None,
) -> Iterator[Progress[InpaintResult]]:
    """Fill the masked pixels from their surroundings.

    ``inpaint.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN pixels are filled too.
    mask : array, optional
        True or nonzero where to fill. It has the image's shape, with or without the channel
        axis, or the shape of the spatial axes alone.
    weight : float, optional
        Denoise the whole image as well; more is smoother. The energy is then
        ``weight * R(u) + sum((u - image)**2) / 2`` over the known pixels, and "auto" means "tv".
        By default the known pixels come back unchanged.
    method : {"auto", "tv", "huber", "tgv", "wavelet", "curvelet", "dct", "fourier", "patches"}
        The model of the image. "auto" takes "fourier" (few frequencies in overlapping blocks)
        for narrow holes, "patches" (copies of known patches, 2D only) for wide holes in texture,
        and "tgv" for other wide holes. The rest are convex: R is the total variation, its Huber
        or second-order form, or the L1 norm of a transform.
    huber : float, optional
        The gradient length, in intensity units, below which "huber" is quadratic. By default a
        tenth of the contrast around each hole, or a third of the weight.
    anisotropic : bool
        Make "tv" and "huber" a sum over the axes.
    ridge : float
        Adds ``ridge * sum(u**2)`` to R, for "tv" and "huber".
    tgv_ratio : float
        The weight of TGV's second-order term, relative to its first-order term.
    source : array, optional
        True or nonzero where patches may be copied from. By default, anywhere within 128 pixels
        of the hole's bounding box.
    patch_size : int, optional
        The side of a patch in pixels. By default it follows the width of each hole.
    candidates : int or None
        How many known patches each unknown patch chooses from. None keeps all of them.
    patch_loss : {"l2", "l1"}
        Whether patches are compared by squared or by absolute differences.
    agreement : float
        How much patches must agree with each other, relative to agreeing with known pixels.
    correspondence : float, optional
        How much neighbouring patches prefer neighbouring sources. By default it is the larger,
        the worse the known patches fit the hole.
    texture : float
        The weight of an added channel that holds the local amount of detail. Without it, patches
        of low contrast match best and the fill looks dull.
    binary : bool
        Drive each patch to a single source, which keeps texture sharp but is not convex.
    blend : bool
        Spread what the patches miss at the rim over the hole, so that no seam shows.
    mask_unusable : bool, optional
        Whether to set aside the pixels that are no measurements; see `analyze`. By default they
        are, unless a ``weight``, ``method`` or ``algorithm`` is given: then they are only kept out
        of the automatic choices. With False they are not looked for.
    channel_axis : int, optional
        Channels along this axis share their edges, frequencies and patches.
    batch_axes : int or sequence of int, optional
        Axes whose slices are solved one by one, with the same parameters.
    spacing : sequence of float, optional
        The pixel size along each spatial axis. It enters the gradient; transforms and patches
        work in pixels.
    alpha : bool, optional
        Whether the last channel is opacity, which is passed through. By default it is when
        ``channel_axis`` is the last axis and has length 4.
    algorithm : str
        See `list_algorithms`.
    tol : float, optional
        The relative duality gap, or residual, at which each hole stops. By default 1e-4 for "tv"
        and "huber", and 1e-3 otherwise.
    max_iter : int
        Reaching it first gives ``converged=False`` and a `ConvergenceWarning`.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the job stops.
    warm_start : InpaintResult or array, optional
        An earlier result, or an image, to start from. Holes that have not changed since an
        earlier result keep their fill and are not solved again.

    Returns
    -------
    InpaintResult
        Its ``image`` is float64 for float64 input and float32 otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> nv.inpaint([0, 1, np.nan, np.nan, 4, 5], method="tgv", tol=1e-8).image.round(3)
    array([0., 1., 2., 3., 4., 5.])
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    settings = Settings(
        method=checks.choice("method", method, METHODS),
        weight=checks.optional_number("weight", weight, at_least=0),
        huber=checks.optional_number("huber", huber, at_least=0),
        anisotropic=checks.flag("anisotropic", anisotropic),
        ridge=checks.number("ridge", ridge, at_least=0),
        tgv_ratio=checks.number("tgv_ratio", tgv_ratio, above=0),
        patch_size=checks.optional_whole_number("patch_size", patch_size, at_least=3),
        candidates=checks.optional_whole_number("candidates", candidates, at_least=1),
        patch_loss=checks.choice("patch_loss", patch_loss, PATCH_LOSSES),
        agreement=checks.number("agreement", agreement, at_least=0),
        correspondence=checks.optional_number("correspondence", correspondence, at_least=0),
        texture=checks.number("texture", texture, at_least=0),
        binary=checks.flag("binary", binary),
        blend=checks.flag("blend", blend),
    )
    _check_fit(settings, len(layout.space), source is not None)
    unknown = read_unknown(values, mask, layout)
    allowed = None if source is None else read_marks("source", source, layout)
    if tol is None:
        tol = 1e-4 if method in ("tv", "huber") or (method == "auto" and weight) else 1e-3
    solver = Solver.checked(algorithm, tol, max_iter)
    masking = read_masking(mask_unusable, solver, weight, None if method == "auto" else method)
    return Inpainting(
        values, unknown, allowed, layout, settings, solver, warm_start, masking
    ).steps()


def _check_fit(settings: Settings, axes: int, has_source: bool) -> None:
    method = settings.method
    if method == "patches" and axes != 2:
        raise ValueError(
            f"method 'patches' needs 2 spatial axes, but image has {axes}. "
            "Name the others in channel_axis or batch_axes, or choose another method."
        )
    if method == "curvelet" and axes == 1:
        raise ValueError("method 'curvelet' needs 2 or 3 spatial axes. Choose 'wavelet' for one.")
    if has_source and (method not in ("auto", "patches") or axes != 2 or settings.weight):
        raise ValueError(
            "source says where patches come from, so it needs method 'patches' or 'auto', "
            "2 spatial axes and no weight. Leave it out otherwise."
        )

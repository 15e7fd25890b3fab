"""The arguments of `inpaint` and `segment`, the jobs that take painted marks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from napari_variational.core.declaration import Product, option
from napari_variational.jobs.declarations.shared import (
    WithAlpha,
    algorithm_option,
    image_option,
    masking_option,
    max_iter_option,
    strength_option,
    tol_option,
)
from napari_variational.restoration.parts import TgvParameters

if TYPE_CHECKING:
    import os

    from numpy.typing import ArrayLike

    from napari_variational.algorithms import Algorithm
    from napari_variational.segmentation.appearance import Appearance


@dataclass(frozen=True)
class InpaintArguments(TgvParameters, WithAlpha):
    """Fill the masked pixels from their surroundings.

    ``spacing`` enters the gradient; transforms and patches work in pixels. With a ``warm_start``,
    holes that have not changed keep their fill and are not solved again.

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

    arrays = "image", "mask", "source"
    local = True

    image: ArrayLike = image_option("NaN pixels are filled too.")
    mask: ArrayLike | None = option(
        None,
        "Nonzero where to fill. It has the image's shape, with or without the channel axis, or "
        "the shape of the spatial axes alone.",
        is_marks=True,
    )
    weight: float | None = option(
        None,
        "Denoise the whole image as well; more is smoother. The energy is then "
        "``weight * R(u) + sum((u - image)**2) / 2`` over the known pixels, and 'auto' means "
        "'tv'. By default the known pixels come back unchanged.",
        at_least=0,
        label="Denoise weight",
        empty="keep known pixels",
    )
    _: KW_ONLY
    method: str = option(
        "auto",
        "The model of the image. 'auto' takes 'fourier' (few frequencies in overlapping blocks) "
        "for narrow holes, 'patches' (copies of known patches, 2D only) for wide holes in "
        "texture, and 'tgv' for other wide holes. The rest are convex: R is the total variation, "
        "its Huber or second-order form, or the L1 norm of a transform.",
        choices={
            "auto": "what suits each hole",
            "fourier": "fine detail (Fourier blocks)",
            "patches": "copied texture (patches)",
            "tgv": "smooth ramps (TGV)",
            "tv": "sharp edges (TV)",
            "huber": "soft shading (Huber)",
            "curvelet": "long lines (curvelets)",
            "wavelet": "wavelets",
            "dct": "cosine blocks (DCT)",
        },
        label="Fill with",
    )
    huber: float | None = option(
        None,
        "The gradient length, in intensity units, below which 'huber' is quadratic. By default a "
        "tenth of the contrast around each hole, or a third of the weight.",
        at_least=0,
        label="Huber threshold",
    )
    anisotropic: bool = option(
        False,
        "Make 'tv' and 'huber' a sum over the axes, which favours edges along them.",
        label="Anisotropic",
    )
    ridge: float = option(
        0.0, "Adds ``ridge * sum(u**2)`` to R, for 'tv' and 'huber'.", at_least=0, label="Ridge"
    )
    source: ArrayLike | None = option(
        None,
        "Nonzero where patches may be copied from. By default, anywhere within 128 pixels of the "
        "hole's bounding box.",
        is_marks=True,
    )
    patch_size: int | None = option(
        None,
        "The side of a patch in pixels. By default it follows the width of each hole.",
        at_least=3,
        label="Patch size",
    )
    candidates: int | None = option(
        16,
        "How many known patches each unknown patch chooses from. None keeps all of them.",
        at_least=1,
        label="Candidates",
    )
    patch_loss: str = option(
        "l2",
        "Whether patches are compared by squared differences, or by absolute ones, which mind "
        "outliers less.",
        choices={"l2": "squared differences", "l1": "absolute differences"},
        label="Compare by",
    )
    agreement: float = option(
        2.0,
        "How much patches must agree with each other, relative to agreeing with known pixels.",
        at_least=0,
        label="Agreement",
    )
    correspondence: float | None = option(
        None,
        "How much neighbouring patches prefer neighbouring sources. By default it is the larger, "
        "the worse the known patches fit the hole.",
        at_least=0,
        label="Continuity",
    )
    texture: float = option(
        6.0,
        "The weight of an added channel that holds the local amount of detail. Without it, "
        "patches of low contrast match best and the fill looks dull.",
        at_least=0,
        label="Keep detail",
    )
    binary: bool = option(
        True,
        "Drive each patch to a single source, which keeps texture sharp but is not convex.",
        label="One source for each patch",
    )
    blend: bool = option(
        True,
        "Spread what the patches miss at the rim over the hole, so that no seam shows.",
        label="Hide the seam",
    )
    mask_unusable: bool | None = masking_option("a ``weight``, ``method`` or ``algorithm``")
    algorithm: str | Algorithm = algorithm_option()
    tol: float | None = tol_option(
        "The relative duality gap, or residual, at which each hole stops. By default 1e-4 for "
        "'tv' and 'huber', and 1e-3 otherwise."
    )
    max_iter: int = max_iter_option(100_000)

    def why_whole(self) -> str:
        has_patches = self.method == "patches" or self.source is not None
        return "patches may come from anywhere in the image" if has_patches else ""


@dataclass(frozen=True)
class SegmentArguments(WithAlpha):
    """Partition an image.

    It minimises ``weight * boundary length + cost of the labels``. The costs come from ``means``,
    ``costs`` or ``probabilities`` if one is given; else they are learned from ``seeds`` and
    ``appearance``; else they come from ``n_labels`` means found by k-means. A slice of a batch
    with seeds of fewer than two labels learns their appearance from the other slices. The seeds
    may have changed since a ``warm_start``.

    Returns
    -------
    SegmentationResult

    Examples
    --------
    >>> import napari_variational as nv
    >>> nv.segment([0, 0, 1, 0, 9, 8, 9, 9], [7, 0, 0, 0, 0, 0, 0, 300]).labels
    array([  7,   7,   7,   7, 300, 300, 300, 300])
    """

    arrays = "image", "seeds", "costs", "probabilities", "boundary_costs"
    products = (Product("labels", channels=False),)
    local, local_with = True, ("seeds", "appearance")
    learned, has_table = "appearance", True

    image: ArrayLike = image_option("NaN marks a missing pixel, whose value favours no label.")
    seeds: ArrayLike | None = option(
        None,
        "The id of each marked pixel, and 0 elsewhere. Marked pixels keep their ids. The shape is "
        "the image's without the channel axis.",
        is_marks=True,
    )
    weight: float | None = option(
        None,
        "The cost of a unit of boundary; more is smoother. By default, chosen from the costs.",
        at_least=0,
        label="Weight",
    )
    _: KW_ONLY
    n_labels: int | None = option(
        None,
        "Without seeds, the number of classes to find. They get the ids 1, 2, ... from dark to "
        "bright.",
        at_least=1,
        label="Classes",
    )
    means: Sequence[float] | Sequence[Sequence[float]] | None = option(
        None,
        "Each label's value, or its values in all channels. The cost is half the squared distance.",
    )
    costs: ArrayLike | None = option(
        None,
        "Your own cost of each label at each pixel, with the labels along the first axis.",
        is_stacked=True,
    )
    probabilities: ArrayLike | None = option(
        None,
        "A classifier's output, with the labels along the first axis. The cost is ``-log``.",
        is_stacked=True,
    )
    appearance: Appearance | str | os.PathLike[str] | None = option(
        None,
        "What strokes taught on another image: a result's ``appearance``, or its file, as saved "
        "with a recipe. No seeds are needed; if there are some, they add to it.",
    )
    background: int | None = option(
        None,
        "The id of the class that is no object, or 0 for none. By default the largest connected "
        "class. It changes no label: the panel does not tint it, and no table counts it.",
        at_least=0,
        label="Background",
    )
    relaxation: str = option(
        "auto",
        "The convex form of the boundary length. 'simple' is half the sum of the labels' total "
        "variations. 'tight' is closer to the truth at junctions, and slower. 'auto' takes "
        "'two-label', the direct form to which both reduce, for two labels, and else 'simple'.",
        choices={
            "auto": "automatic",
            "two-label": "",
            "simple": "fast (simple)",
            "tight": "exact junctions (tight)",
        },
        label="Relaxation",
    )
    refine_means: bool = option(
        False,
        "Alternate between the partition and its means until they settle (Chan and Vese).",
        label="Refine the classes",
    )
    strength: float = strength_option("Smoothness", at_least=0)
    locality: float = option(
        1.0,
        "At 1 the strokes decide between 'everything like this' and 'only what I marked'. Towards "
        "0 only appearance counts; from 2 on, lookalikes far from the seeds are left out ever "
        "more readily.",
        at_least=0,
        label="Keep to strokes",
        slider=(0.1, 10),
    )
    edges: float | None = option(
        None,
        "The discount, from 0 to 1, for a boundary that follows an edge of the image. By default "
        "0.8 for costs learned from seeds, and else 0.",
        at_least=0,
        label="Follow edges",
    )
    boundary_costs: ArrayLike | None = option(
        None, "Your own factor for the cost of a boundary at each pixel."
    )
    label_weights: Sequence[float] | None = option(
        None,
        "A factor for each label's outline, in the order of the ids, such as 1, 1, 0.3. A "
        "boundary takes the mean of its two sides.",
        label="Label weights",
        empty="all 1",
    )
    mask_unusable: bool | None = masking_option("a ``weight``, an ``algorithm`` or the data term")
    algorithm: str | Algorithm = algorithm_option()
    tol: float | None = tol_option(
        "The relative duality gap at which to stop: by default 1e-3, or 3e-4 for 'tight', and "
        "5e-3 for more than four labels."
    )
    max_iter: int = max_iter_option(20_000)

    def why_whole(self) -> str:
        if self.appearance is None:
            return "without seeds or an appearance, segment is solved in tiles over batch axes only"
        return ""

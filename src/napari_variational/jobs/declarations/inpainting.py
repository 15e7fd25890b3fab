"""The arguments of `inpaint`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from napari_variational.core.declaration import option
from napari_variational.jobs.declarations.shared import (
    WithAlpha,
    algorithm_option,
    device_option,
    image_option,
    masking_option,
    max_iter_option,
    time_option,
    tol_option,
)
from napari_variational.restoration.parts import TgvParameters

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational._types import Rows
    from napari_variational.algorithms import Algorithm


@dataclass(frozen=True)
class InpaintArguments(TgvParameters, WithAlpha):
    """Fill the masked pixels from their surroundings.

    ``spacing`` enters the gradient; transforms and patches work in pixels. With a ``warm_start``,
    a hole keeps its fill, bit for bit, until its pixels, the image round it or a setting changes.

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
    time_reach = 3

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
        "The model of the image. 'auto' hides known pixels beside each hole, and takes the method "
        "that restores them best: 'kriging' (interpolation with a fitted covariance), 'copies' "
        "(the mean of similar places), or 'fourier' (few frequencies in overlapping blocks) from "
        "the mean of those two. 'patches' assembles known patches, in 2D only. The rest are "
        "convex: R is the total variation, its Huber or second-order form, or the L1 norm of a "
        "transform.",
        choices={
            "auto": "what suits each hole",
            "kriging": "smooth shapes (kriging)",
            "copies": "similar places (copies)",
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
    grain: bool = option(
        False,
        "Give the fill the noise and fine texture of its surroundings, so that it cannot be seen. "
        "Without it, the fill is smoother and has the least error.",
        label="Grain",
    )
    time_axis: int | None = time_option(
        "With method 'auto', a hole or a lost frame is filled from the frames beside it, following "
        "the motion.",
        "a method, a weight",
    )
    choices: Rows | None = option(
        None,
        "For single holes. Each has 'at', the index of a pixel in the hole (without the channel "
        "axis, or along the spatial axes alone for every slice), and one of: 'method'; 'attempt', "
        "from 1, for another fill; 'shift', the steps along the spatial axes from the hole to the "
        "place to copy. One that is in no hole has no effect.",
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
        "Nonzero where patches may be copied from; 'auto' then fills wide holes with them. By "
        "default, anywhere within 128 pixels of the hole's bounding box.",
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
    device: str = device_option(
        "It serves 'tv', 'huber', 'tgv', 'wavelet', 'curvelet' and 'dct'. The other methods stay "
        "on the CPU."
    )
    algorithm: str | Algorithm = algorithm_option()
    tol: float | None = tol_option(
        "The relative duality gap, or residual, at which each hole stops. By default 1e-4 for "
        "'tv' and 'huber', and 1e-3 otherwise."
    )
    max_iter: int = max_iter_option(100_000)

    def why_whole(self) -> str:
        chosen = (row for row in self.choices or () if isinstance(row, Mapping))
        is_pointed = any("shift" in row or row.get("method") == "patches" for row in chosen)
        has_patches = self.method == "patches" or self.source is not None or is_pointed
        return "patches may come from anywhere in the image" if has_patches else ""

    @classmethod
    def follows_time(cls, options: Mapping[str, Any]) -> bool:
        return options["method"] == "auto" and not options["weight"]

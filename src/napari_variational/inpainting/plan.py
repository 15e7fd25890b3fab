"""The plan of `inpaint`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.checks import is_all_nan
from napari_variational.core.plan import Plan, listed_values
from napari_variational.inpainting.keeping import Choice
from napari_variational.restoration.noise_models import Gaussian
from napari_variational.restoration.plan import DEPTH_PER_WEIGHT, MOST_DEPTH

_HALO = {1: 1024, 2: 128, 3: 24}
_ADAPTS = (
    "This method adapts to each hole's surroundings, so a hole on a seam is filled as well as, "
    "but not exactly as, in the whole image."
)
_WIDE_HOLE = Caution(
    "A hole is wider than the halo. If it lies on a seam, that may show: raise the halo."
)
_DESCRIPTIONS = {
    "auto": "kriging, the mean of similar places or sparse Fourier blocks, chosen for each hole "
    "by how well they restored hidden known pixels beside it",
    "kriging": "kriging with a covariance that was fitted around each hole",
    "copies": "the mean of similar places nearby, matched to the rim",
    "tv": "minimising the total variation (Rudin et al. 1992)",
    "huber": "minimising the Huber total variation",
    "tgv": "minimising the total generalised variation (Bredies et al. 2010)",
    "wavelet": "minimising the L1 norm of wavelet coefficients",
    "curvelet": "minimising the L1 norm of curvelet coefficients",
    "dct": "minimising the L1 norm of block DCT coefficients",
    "fourier": "sparse approximation of overlapping Fourier blocks",
    "patches": "copying known patches (Esser 2010)",
}
_IN_TIME = (
    "the frames before and after, following the motion by TV-L1 optical flow (Chambolle and Pock "
    "2010), or where those failed by "
)
ADAPTIVE = ("auto", "kriging", "copies")  # they learn from the surroundings of each hole
ON_DEVICE = ("tv", "huber", "tgv", "wavelet", "curvelet", "dct")
NEVER_DENOISING = ("kriging", "copies", "fourier", "patches")
_OF_PATCHES = ("patch_size", "candidates", "patch_loss", "agreement", "correspondence", "texture")
OWN_ARGUMENTS = {  # those that only some methods use
    "tv": ("anisotropic", "ridge"),
    "huber": ("huber", "anisotropic", "ridge"),
    "tgv": ("tgv_ratio",),
    "patches": (*_OF_PATCHES, "binary", "blend"),
}


@dataclass(frozen=True, kw_only=True)
class InpaintingPlan(Plan):
    has_device = True

    method: str
    weight: float | None
    huber: float | None
    anisotropic: bool
    ridge: float
    tgv_ratio: float
    patch_size: int | None
    candidates: int | None
    patch_loss: str
    agreement: float
    correspondence: float | None
    texture: float
    binary: bool
    blend: bool
    grain: bool
    choices: tuple[Choice, ...]
    origin: tuple[int, ...] = ()  # of a tile, in the image that the choices are for

    def __post_init__(self) -> None:
        if self.weight and (self.grain or self.choices):
            raise InputError(
                "weight denoises the whole image, so there is no grain to add and no single hole "
                "to choose for. Leave out the weight, or grain and choices."
            )
        if self.weight and self.method in NEVER_DENOISING:
            raise InputError(
                f"weight asks for joint denoising, which method {self.method!r} cannot do. "
                "Leave the weight out, or choose another method."
            )
        if (self.anisotropic or self.ridge) and self.method not in ("tv", "huber"):
            raise InputError(
                f"anisotropic and ridge belong to 'tv' and 'huber', but method is {self.method!r}. "
                "Choose one of those, or leave them out."
            )

    @property
    def parameters(self) -> dict[str, Any]:
        choices = [choice.as_row() for choice in self.choices] or None
        own = self.fill_settings | {"choices": choices, "time_axis": self.time_axis}
        return own | super().parameters

    @property
    def fill_settings(self) -> dict[str, Any]:
        """Those that all holes share."""
        return {k: v for k, v in self.own_values().items() if k not in ("choices", "origin")}

    @property
    def follows_time(self) -> bool:
        return self.time_axis is not None and self.method == "auto" and not self.weight

    def within(self, window: Window) -> Self:
        return replace(super().within(window), origin=tuple(cut.start for cut in window))

    def is_convex(self, method: str) -> bool:
        return method not in ("auto", "copies", "fourier") and not (
            method == "patches" and self.binary
        )

    @property
    def single_method(self) -> str:
        """The method of every hole, if one was named or there is a weight."""
        return "tv" if self.method == "auto" else self.method

    def describe(self) -> str:
        method = self.single_method if self.weight else self.method
        own = {name: getattr(self, name) for name in OWN_ARGUMENTS.get(method, ())}
        values = listed_values(weight=self.weight, **own)
        known = "denoised by the same energy" if self.weight else "left unchanged"
        how = _IN_TIME * self.follows_time + _DESCRIPTIONS[method]
        sentences = [f"Masked pixels were filled by {how}{values and f' ({values})'}."]
        sentences += ["For single holes the fill was chosen by hand."] * bool(self.choices)
        sentences += ["Noise and fine texture were copied in from nearby."] * self.grain
        sentences.append(
            "Filled pixels are no measurements, and their mask is kept with the result. "
            f"The other pixels were {known}."
        )
        return " ".join(sentences)

    def halo(self, sample: Array) -> tuple[Shape, list[str]]:
        axes = len(self.layout.space)
        depth = DEPTH_PER_WEIGHT[axes] * Gaussian().relative_weight(self.weight or 0.0, sample)
        adapts = self.method in (*ADAPTIVE, "fourier") and self.weight is None
        return (math.ceil(_HALO[axes] + min(depth, MOST_DEPTH[axes])),) * axes, [_ADAPTS] * adapts

    def is_unknown(self, arrays: Mapping[str, Array]) -> bool:
        return ("mask" in arrays and bool(arrays["mask"].all())) or is_all_nan(arrays["image"])

    def tile_notes(self, result: Any, arrays: Mapping[str, Array], reach: int) -> tuple[str, ...]:
        notes = result.notes if result.iterations else ()  # an empty mask here is no news
        holes = arrays["mask"] != 0 if "mask" in arrays else np.isnan(arrays["image"])
        is_wide = (
            0 < reach**2 <= np.count_nonzero(holes) and ndimage.minimum_filter(holes, reach).any()
        )
        return (*notes, _WIDE_HOLE) if is_wide else notes

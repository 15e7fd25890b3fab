"""The arguments of `denoise`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from napari_variational.core.declaration import option
from napari_variational.jobs.declarations.restoration import (
    RestorationArguments,
    weight_option,
)
from napari_variational.jobs.declarations.shared import (
    algorithm_option,
    device_option,
    image_option,
    max_iter_option,
    strength_option,
    time_option,
    tol_option,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational.algorithms import Algorithm


@dataclass(frozen=True)
class DenoiseArguments(RestorationArguments):
    """Remove noise and keep edges.

    It minimises ``weight * R(u) + data term``. By default it then refines the minimiser: region by
    region, it is mixed with other estimates in the shares of least estimated error.

    Returns
    -------
    ImageResult
        Its ``image`` is float64 for float64 input and float32 otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> nv.denoise(np.array([0.0, 0, 1, 1]), 0.5, tol=1e-9).image.round(3)
    array([0.25, 0.25, 0.75, 0.75])
    """

    time_reach: ClassVar[int] = 4

    image: ArrayLike = image_option("NaN marks a missing pixel, which is filled in.")
    weight: float | None = weight_option(at_least=0)
    _: KW_ONLY
    strength: float = strength_option(
        "Strength",
        "It multiplies ``sigma`` too, and the noise that ``refine`` assumes.",
        at_least=0,
    )
    refine: bool | None = option(
        None,
        "Whether to model the detector's noise, and to refine the minimiser. By default that is "
        "done for images and volumes, unless the energy is stated, as with a weight. "
        "``converged`` and ``gap`` describe the minimiser, not the refinement.",
    )
    noise_variance: Sequence[float] | Sequence[Sequence[float]] | None = option(
        None,
        "For ``refine``: gain, intercept and floor, for all channels or for each, such that the "
        "variance is ``max(gain * value + intercept, floor)``. Estimated by default.",
    )
    noise_correlation: Sequence[float] | Sequence[Sequence[float]] | None = option(
        None,
        "For ``refine``: the noise's correlation at the lags 0, 1, 2 and so on, for all spatial "
        "axes or for each. The last value holds for all further lags. Estimated by default.",
    )
    follow_noise: bool | None = option(
        None,
        "For ``refine``: whether a frame, slice or plane whose noise is clearly not that of the "
        "others gets its own. By default it does, unless the noise is given.",
    )
    time_axis: int | None = time_option(
        "Each frame is denoised with the help of its neighbours, following the motion.",
        "a weight, sigma, noise, regularizer",
    )
    device: str = device_option("The estimates and the refinement stay on the CPU.")
    algorithm: str | Algorithm = algorithm_option()
    tol: float | None = tol_option(
        "The relative duality gap at which to stop, 1e-4 by default. 'tgv' and 'hessian' have no "
        "finite gap, and stop at a relative residual, 1e-3 by default."
    )
    max_iter: int = max_iter_option(20_000)

    @classmethod
    def follows_time(cls, options: Mapping[str, Any]) -> bool:
        if options["refine"] is not None:
            return bool(options["refine"])
        is_open = all(options[name] == "auto" for name in ("noise", "regularizer", "algorithm"))
        return is_open and options["weight"] is None and options["sigma"] is None

"""What `denoise` takes and gives."""

from napari_variational.core.declaration import LIST, SWITCH, Argument, Description
from napari_variational.jobs import common

DESCRIPTION = Description(
    name="denoise",
    package=__name__.rpartition(".")[0],
    summary="Remove noise and keep edges.",
    takes=(
        common.IMAGE,
        common.WEIGHT,
        *common.MODEL,
        *common.MODEL_NUMBERS,
        Argument(
            "refine",
            SWITCH,
            None,
            "Whether to model the detector's noise and refine the result. By default that is "
            "done, unless you state the energy, as with a weight.",
        ),
        Argument(
            "noise_variance",
            LIST,
            None,
            "For --refine: gain,intercept,floor, such that the variance is max(gain * value + "
            "intercept, floor). Estimated by default.",
        ),
        Argument(
            "noise_correlation",
            LIST,
            None,
            "For --refine: the noise's correlation at the lags 0, 1, 2 and so on. Estimated by "
            "default.",
        ),
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative duality gap at which to stop, 1e-4 by default. For 'tgv', the relative "
            "residual, 1e-3 by default.",
            20_000,
        ),
    ),
    shared=(*common.MODEL_CHOICES, "refine", "noise_variance", "noise_correlation"),
    local=True,
)

"""What `denoise` takes and gives."""

from napari_variational.engine.description import (
    Description,
)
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
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative duality gap at which to stop, 1e-4 by default. For 'tgv', the relative "
            "residual, 1e-3 by default.",
            20_000,
        ),
    ),
    shared=common.MODEL_CHOICES,
    local=True,
)

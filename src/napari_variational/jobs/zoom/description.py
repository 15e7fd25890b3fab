"""What `zoom` takes and gives."""

from napari_variational.core.declaration import LIST, NUMBER, REQUIRED, WHOLE, Argument, Description
from napari_variational.jobs import common

DESCRIPTION = Description(
    name="zoom",
    package=__name__.rpartition(".")[0],
    summary="Enlarge an image: find the regular one whose blocks of pixels average to it.",
    takes=(
        common.IMAGE,
        Argument(
            "factor",
            WHOLE | LIST,
            REQUIRED,
            "How many pixels each one becomes, along every spatial axis or along each.",
        ),
        common.WEIGHT,
        Argument(
            "softness",
            NUMBER,
            0.25,
            "The width of the result's edges, in pixels of the input. 0 gives steps, for drawings.",
        ),
        Argument(
            "blur",
            NUMBER | LIST | {"null"},
            0.0,
            "The standard deviation, in pixels of the input, of a Gaussian blur to undo as well.",
        ),
        *common.MODEL,
        *common.MODEL_NUMBERS,
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative primal-dual residual at which to stop, 3e-3 by default.", 10_000
        ),
    ),
    shared=common.MODEL_CHOICES,
    local=True,
)

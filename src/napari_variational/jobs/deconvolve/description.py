"""What `deconvolve` takes and gives."""

from napari_variational.core.declaration import (
    ARRAY,
    LIST,
    NUMBER,
    REQUIRED,
    SWITCH,
    TABLE,
    TEXT,
    Argument,
    Description,
)
from napari_variational.jobs import common

ORIGINS = ("auto", "centre", "corner")
FORMS = ("auto", "resolvent", "dualised")

DESCRIPTION = Description(
    name="deconvolve",
    package=__name__.rpartition(".")[0],
    summary="Undo a known blur.",
    takes=(
        common.IMAGE,
        Argument(
            "psf",
            ARRAY,
            REQUIRED,
            "The image of a point, centred at shape // 2; a further, first axis gives each "
            "channel its own. Instead of a file, a formula: 'gaussian(sigma=2)', or "
            "'gaussian(sigma=(1,2,2))' in 3D.",
        ),
        common.WEIGHT,
        *common.MODEL,
        Argument(
            "boundary",
            TEXT,
            "unknown",
            "What lies beyond the frame. With 'unknown' the scene goes on, and is solved for too.",
            ("unknown", "reflect", "periodic"),
        ),
        Argument(
            "nonnegative",
            SWITCH,
            None,
            "Allow no negative value in the result. By default, only for Poisson noise.",
        ),
        Argument(
            "background",
            NUMBER,
            0.0,
            "The value of a pixel that gets no light from the specimen, camera offset included. "
            "The result is without it.",
        ),
        Argument(
            "recentre",
            SWITCH,
            False,
            "Take the PSF's bright core as its centre, so that the result is not shifted.",
        ),
        Argument(
            "psf_spacing",
            NUMBER | LIST,
            None,
            "The PSF's pixel size, in the unit of the image's. It is resampled to that.",
        ),
        Argument(
            "psf_background",
            NUMBER,
            None,
            "Subtracted from the PSF. By default the even floor of a measured PSF is removed.",
        ),
        Argument(
            "psf_origin",
            TEXT,
            "auto",
            "Whether the PSF's origin is its middle, or its corner as an FFT wants it. By "
            "default, where its light is.",
            ORIGINS,
        ),
        Argument(
            "form",
            TEXT,
            "auto",
            "Whether algorithms see the data term through its prox or through a dual variable. "
            "The minimiser is the same.",
            FORMS,
        ),
        *common.MODEL_NUMBERS,
        Argument(
            "per_channel",
            TABLE,
            None,
            "Solve the channels apart, each with its own settings, as in "
            """'[{"strength": 2}, {"offset": 100}]'. Automatic by default.""",
        ),
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative primal-dual residual at which to stop, 3e-3 by default.", 10_000
        ),
    ),
    shared=(*common.MODEL_CHOICES, "per_channel"),
    local=True,
)

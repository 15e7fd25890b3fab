"""What `stabilize` takes and gives."""

from napari_variational.core.declaration import (
    ARRAY,
    NUMBER,
    REQUIRED,
    SWITCH,
    TEXT,
    WHOLE,
    Argument,
    Description,
)
from napari_variational.jobs import common

DESCRIPTION = Description(
    name="stabilize",
    package=__name__.rpartition(".")[0],
    summary="Hold a time series still, and score each frame.",
    takes=(
        Argument("series", ARRAY, REQUIRED, "The frames. NaN marks a missing pixel."),
        Argument(
            "time_axis",
            WHOLE,
            None,
            "The axis of the frames; by default the file's T, or its first.",
        ),
        Argument(
            "model",
            TEXT,
            None,
            "How a frame may move. By default the simplest that explains the frames.",
            common.MOTION_MODELS,
        ),
        Argument("stiffness", NUMBER, 1.0, "Multiplies the stiffness that is chosen for bends."),
        Argument(
            "match_channel",
            WHOLE,
            None,
            "The channel in which motion is found; by default all. Every channel is moved.",
        ),
        Argument("reference_frame", WHOLE, 0, "The frame at whose place the series is held."),
        Argument("crop", SWITCH, False, "Keep only the area that every good frame shows."),
        Argument(
            "fill", NUMBER, None, "The value beyond a frame's edge; by default that at the edge."
        ),
        Argument(
            "mask_unusable",
            SWITCH,
            None,
            "Whether hot and dead pixels, padding, stripes and the edge of a round field of view "
            "are kept out of the match. By default they are.",
        ),
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The length of a step, in pixels, at which a fit stops; 0.03 by default.", 100
        )[1:],
    ),
    arrays=("series",),
    products=common.MOTION,
    has_table=True,
    is_series=True,
)

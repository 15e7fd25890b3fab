"""What `optical_flow` takes and gives."""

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
from napari_variational.motion.flow.settings import MATCHES, QUALITIES

DESCRIPTION = Description(
    name="optical_flow",
    package=__name__.rpartition(".")[0],
    summary="Find the motion between two images, or within a time series.",
    takes=(
        Argument(
            "reference",
            ARRAY,
            REQUIRED,
            "The image that stays put. Without it, each input is a time series.",
        ),
        Argument("moving", ARRAY, None, "Of the reference's shape.", has_own_grid=True),
        Argument(
            "weight",
            NUMBER,
            None,
            "More gives smoother motion; it is usually between 0.3 and 10. By default it grows "
            "with the noise.",
        ),
        Argument(
            "quality",
            TEXT,
            "accurate",
            "'fast' warps less often, and solves large images at half their resolution.",
            tuple(QUALITIES),
        ),
        common.STRENGTH,
        Argument(
            "illumination",
            SWITCH,
            True,
            "Whether brightness may change between the images, as it does with bleaching or "
            "shading.",
        ),
        Argument(
            "match",
            TEXT,
            None,
            "What is compared. Shading, debris, stripes and changing activity do not move "
            "'structure', which is the default unless you give a weight.",
            MATCHES,
        ),
        Argument(
            "huber",
            NUMBER,
            None,
            "The slope of the motion below which its penalty is quadratic: 0.01 for objects that "
            "slide past each other, 0.3 for tissue that bends. By default it grows with the "
            "noise.",
        ),
        Argument(
            "blur",
            NUMBER,
            None,
            "The standard deviation, in pixels, of the blur on the images before they are "
            "compared. By default it grows with the noise.",
        ),
        Argument(
            "time_axis",
            WHOLE,
            None,
            "The axis of a series' frames; by default the file's T. Frame t of the result holds "
            "the motion from frame t to frame t + 1.",
        ),
        Argument(
            "reference_frame",
            WHOLE,
            None,
            "For a series: find the motion from this frame to each frame instead. The warped "
            "series then has its motion removed.",
        ),
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative duality gap at which the last linearised problem stops: by default 1e-3 "
            "for 'accurate' and 2e-2 for 'fast', or 0.1 for the structure of large images.",
            20_000,
        ),
    ),
    arrays=("reference", "moving"),
    products=common.MOTION,
    shared=("weight", "match", "huber", "blur", "mask_unusable"),
    varying="moving",
)

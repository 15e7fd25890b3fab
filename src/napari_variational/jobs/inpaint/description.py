"""What `inpaint` takes and gives."""

from napari_variational.core.declaration import (
    ARRAY,
    NUMBER,
    SWITCH,
    TEXT,
    WHOLE,
    Argument,
    Description,
)
from napari_variational.inpainting.window import METHODS, PATCH_LOSSES
from napari_variational.jobs import common

DESCRIPTION = Description(
    name="inpaint",
    package=__name__.rpartition(".")[0],
    summary="Fill the masked pixels from their surroundings.",
    takes=(
        common.IMAGE,
        Argument(
            "mask", ARRAY, None, "Nonzero where to fill. NaN pixels are filled too.", is_marks=True
        ),
        Argument(
            "weight",
            NUMBER,
            None,
            "Denoise the whole image as well; more is smoother. By default the known pixels come "
            "back unchanged.",
        ),
        Argument(
            "method",
            TEXT,
            "auto",
            "The model of the image. 'auto' takes 'fourier' for narrow holes, 'patches' for wide "
            "holes in texture, and 'tgv' for other wide holes.",
            METHODS,
        ),
        Argument(
            "huber",
            NUMBER,
            None,
            "The gradient length, in intensity units, below which 'huber' is quadratic. By "
            "default a tenth of the contrast around each hole, or a third of the weight.",
        ),
        Argument("anisotropic", SWITCH, False, "Make 'tv' and 'huber' a sum over the axes."),
        Argument("ridge", NUMBER, 0.0, "Adds ridge * sum(u**2) to 'tv' and 'huber'."),
        common.TGV_RATIO,
        Argument(
            "source",
            ARRAY,
            None,
            "Nonzero where patches may be copied from. By default, anywhere within 128 pixels of "
            "the hole.",
            is_marks=True,
        ),
        Argument(
            "patch_size",
            WHOLE,
            None,
            "The side of a patch in pixels. By default it follows the width of each hole.",
        ),
        Argument(
            "candidates",
            WHOLE | {"null"},
            16,
            "How many known patches each unknown patch chooses from; 'none' keeps all.",
        ),
        Argument(
            "patch_loss",
            TEXT,
            "l2",
            "Whether patches are compared by squared or by absolute differences.",
            PATCH_LOSSES,
        ),
        Argument(
            "agreement",
            NUMBER,
            2.0,
            "How much patches must agree with each other, relative to agreeing with known pixels.",
        ),
        Argument(
            "correspondence",
            NUMBER,
            None,
            "How much neighbouring patches prefer neighbouring sources. By default it is the "
            "larger, the worse the known patches fit the hole.",
        ),
        Argument("texture", NUMBER, 6.0, "How much patches must match in their amount of detail."),
        Argument(
            "binary",
            SWITCH,
            True,
            "Drive each patch to a single source, which keeps texture sharp but is not convex.",
        ),
        Argument(
            "blend",
            SWITCH,
            True,
            "Spread what the patches miss at the rim over the hole, so that no seam shows.",
        ),
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative duality gap, or residual, at which each hole stops. By default 1e-4 for "
            "'tv' and 'huber', and 1e-3 otherwise.",
            100_000,
        ),
    ),
    arrays=("image", "mask", "source"),
    local=True,
)

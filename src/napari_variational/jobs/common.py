"""The arguments and products that several jobs describe alike."""

from napari_variational.core.declaration import (
    ARRAY,
    LIST,
    NUMBER,
    REQUIRED,
    SWITCH,
    TEXT,
    WHOLE,
    Argument,
    Product,
)
from napari_variational.restoration.registry import NOISE_MODELS, PRIORS

IMAGE = Argument("image", ARRAY, REQUIRED, "The image. NaN marks a missing pixel.")
STRENGTH = Argument("strength", NUMBER, 1.0, "Multiplies the weight, whether given or automatic.")
TGV_RATIO = Argument(
    "tgv_ratio",
    NUMBER,
    2.0,
    "The weight of TGV's second-order term, relative to its first-order term.",
)
MASK_UNUSABLE = Argument(
    "mask_unusable",
    SWITCH,
    None,
    "Whether to set aside hot, dead, saturated and padding pixels. By default they are, unless "
    "you state the energy, as with a weight.",
)
AXES = (
    Argument(
        "channel_axis",
        WHOLE,
        None,
        "The axis of channels, which are solved together. By default the file's C or RGB axis; "
        "'none' for no axis.",
    ),
    Argument(
        "batch_axes",
        WHOLE | LIST,
        None,
        "Axes whose slices are solved one by one, with the same parameters. By default the file's "
        "other axes that are not space, such as T.",
    ),
    Argument("spacing", NUMBER | LIST, None, "The pixel size along each spatial axis."),
)
ALPHA = Argument(
    "alpha",
    SWITCH,
    None,
    "Whether the last channel is opacity, which has no say. By default it is in RGBA files.",
)
MOTION_MODELS = ("translation", "rigid", "similarity", "affine", "deformable")
MOTION = (Product("warped"), Product("displacement", channels=False, components=True))

# Of denoising, deconvolution and zooming.
WEIGHT = Argument(
    "weight", NUMBER, None, "More is smoother. By default, the weight of least estimated error."
)
MODEL = (
    Argument(
        "sigma",
        NUMBER,
        None,
        "Instead of a weight: the root-mean-square distance allowed from the data. The printed "
        "weight is then the equivalent one.",
    ),
    Argument(
        "noise",
        TEXT,
        "auto",
        "The noise model, which gives the data term.",
        ("auto", *NOISE_MODELS),
    ),
    Argument(
        "regularizer",
        TEXT,
        "auto",
        "The prior: total variation or one of its kin.",
        ("auto", *PRIORS),
    ),
)
MODEL_NUMBERS = (
    STRENGTH,
    Argument(
        "noise_level",
        NUMBER,
        None,
        "The standard deviation of Gaussian noise, for the automatic weight. Estimated by default.",
    ),
    Argument(
        "gain", NUMBER, None, "For Poisson noise: the value of a photon. Estimated by default."
    ),
    Argument(
        "offset", NUMBER, None, "For Poisson noise: the value of no light. Estimated by default."
    ),
    Argument(
        "huber",
        NUMBER,
        None,
        "The gradient length, in intensity units, below which 'huber' is quadratic. By default a "
        "quarter of the noise level.",
    ),
    TGV_RATIO,
)
MODEL_CHOICES = (
    "noise",
    "regularizer",
    "weight",
    "sigma",
    "noise_level",
    "gain",
    "offset",
    "huber",
    "mask_unusable",
)


def solver(tol: str, max_iter: int | None) -> tuple[Argument, ...]:
    """``algorithm``, ``tol`` with this help, and ``max_iter`` with this default."""
    return (
        Argument("algorithm", TEXT, "auto", "See list_algorithms() in Python."),
        Argument("tol", NUMBER, None, tol),
        Argument(
            "max_iter", WHOLE, max_iter, "The limit for each solve. Reaching it gives exit code 3."
        ),
    )

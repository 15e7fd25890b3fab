"""What `register` takes and gives."""

from napari_variational.core.declaration import (
    ARRAY,
    LIST,
    NUMBER,
    REQUIRED,
    TEXT,
    WHOLE,
    Argument,
    Description,
)
from napari_variational.jobs import common

METHODS = ("hybrid", "convex")
REGULARIZERS = ("smooth", "tv")
MATCHES = ("auto", "intensity", "gradient", "correlation", "information")

DESCRIPTION = Description(
    name="register",
    package=__name__.rpartition(".")[0],
    summary="Find the deformation that brings an image onto a reference, even a large one.",
    takes=(
        Argument("reference", ARRAY, REQUIRED, "The image that stays put."),
        Argument("moving", ARRAY, REQUIRED, "The image to bring onto it.", has_own_grid=True),
        Argument("weight", NUMBER, None, "More is smoother; 1 by default."),
        Argument(
            "model",
            TEXT,
            None,
            "The kind of map; by default 'deformable', which bends only as far as the images "
            "call for.",
            common.MOTION_MODELS,
        ),
        Argument(
            "mask", ARRAY, None, "Nonzero on the part of the reference to match.", is_marks=True
        ),
        Argument(
            "landmarks",
            ARRAY,
            None,
            "Points of the reference and their partners in the moving image, in pixels, as an "
            "array of shape (2, pairs, axes).",
        ),
        Argument(
            "method",
            TEXT,
            "hybrid",
            "'convex' solves Esser's model on every level. 'hybrid' solves it on the coarsest, "
            "and refines by linearising, which is faster and more precise.",
            METHODS,
        ),
        Argument(
            "max_displacement",
            NUMBER | LIST,
            None,
            "How far to search along each axis, in pixels of the reference. By default "
            "everywhere, and at every turn.",
        ),
        Argument(
            "initial",
            ARRAY,
            None,
            "A guess: a displacement, or one number for each spatial axis, the position in the "
            "moving image of the reference's first pixel.",
        ),
        Argument(
            "regularizer",
            TEXT,
            "smooth",
            "'tv' lets the displacement jump, and a few pixels differ widely.",
            REGULARIZERS,
        ),
        Argument(
            "match",
            TEXT,
            "auto",
            "What is compared. Local 'correlation' and mutual 'information' survive a change of "
            "stain or shading; 'auto' takes whichever does better.",
            MATCHES,
        ),
        Argument(
            "mismatch",
            NUMBER,
            None,
            "The error that the convex model allows, in the images' units. By default it follows "
            "the reference's finest detail.",
        ),
        Argument(
            "levels",
            WHOLE,
            None,
            "The widest search runs on images that are halved levels - 1 times. By default they "
            "are shrunk as little as is affordable.",
        ),
        common.MASK_UNUSABLE,
        *common.AXES,
        Argument(
            "moving_spacing",
            NUMBER | LIST,
            None,
            "The pixel size of the moving image, in the unit of the reference's.",
        ),
        common.ALPHA,
        *common.solver(
            "The fit stops when a step, in pixels, times the images' correlation is this small: "
            "0.02 by default. Stated energies stop at a relative residual, 3e-3 for 'convex' "
            "and 1e-3 for 'hybrid'.",
            None,
        ),
    ),
    arrays=("reference", "moving", "mask"),
    products=common.MOTION,
    shared=("weight", "model", "match", "mask_unusable"),
    varying="moving",
)

"""What `segment` takes and gives."""

from napari_variational.core.declaration import (
    ARRAY,
    LIST,
    NUMBER,
    SWITCH,
    TEXT,
    WHOLE,
    Argument,
    Description,
    Product,
)
from napari_variational.jobs import common

RELAXATIONS = ("auto", "two-label", "simple", "tight")

DESCRIPTION = Description(
    name="segment",
    package=__name__.rpartition(".")[0],
    summary="Partition an image.",
    takes=(
        common.IMAGE,
        Argument(
            "seeds",
            ARRAY,
            None,
            "The id of each marked pixel, and 0 elsewhere. Marked pixels keep their ids.",
            is_marks=True,
        ),
        Argument(
            "weight",
            NUMBER,
            None,
            "The cost of a unit of boundary; more is smoother. By default, chosen from the costs.",
        ),
        Argument(
            "n_labels",
            WHOLE,
            None,
            "Without seeds, the number of classes to find. They get the ids 1, 2, ... from dark "
            "to bright.",
        ),
        Argument(
            "means",
            LIST,
            None,
            "Each label's value, or its values in all channels. The cost is half the squared "
            "distance.",
        ),
        Argument(
            "relaxation",
            TEXT,
            "auto",
            "The convex form of the boundary length. 'tight' is closer to the truth at junctions "
            "than 'simple', and slower.",
            RELAXATIONS,
        ),
        Argument(
            "costs",
            ARRAY,
            None,
            "Your own cost of each label at each pixel, with the labels along the first axis.",
            is_stacked=True,
        ),
        Argument(
            "probabilities",
            ARRAY,
            None,
            "A classifier's output, with the labels along the first axis. The cost is -log.",
            is_stacked=True,
        ),
        Argument(
            "appearance",
            ARRAY,
            None,
            "What strokes taught on another image, as saved with a recipe. Seeds add to it.",
        ),
        Argument(
            "background",
            WHOLE,
            None,
            "The id of the class that the table of objects leaves out, or 0 for none. By default "
            "the largest connected class.",
        ),
        Argument(
            "refine_means",
            SWITCH,
            False,
            "Alternate between the partition and its means until they settle (Chan and Vese).",
        ),
        common.STRENGTH,
        Argument(
            "locality",
            NUMBER,
            1.0,
            "At 1 the strokes decide between everything like them and only what they mark. At 0 "
            "only appearance counts, and from 2 on lookalikes are left out.",
        ),
        Argument(
            "edges",
            NUMBER,
            None,
            "The discount, from 0 to 1, for a boundary that follows an edge of the image. By "
            "default 0.8 for costs learned from seeds, and else 0.",
        ),
        Argument(
            "boundary_costs",
            ARRAY,
            None,
            "Your own factor for the cost of a boundary at each pixel.",
        ),
        Argument(
            "label_weights",
            LIST,
            None,
            "A factor for each label's outline, in the order of the ids.",
        ),
        common.MASK_UNUSABLE,
        *common.AXES,
        common.ALPHA,
        *common.solver(
            "The relative duality gap at which to stop: by default 1e-3, or 3e-4 for 'tight', and "
            "5e-3 for more than four labels.",
            20_000,
        ),
    ),
    arrays=("image", "seeds", "costs", "probabilities", "boundary_costs"),
    products=(Product("labels", channels=False),),
    shared=("weight", "means", "mask_unusable"),
    local=True,
    local_with=("seeds", "appearance"),
    learned="appearance",
    has_table=True,
)

"""The arguments of `segment`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from napari_variational.core.declaration import Product, option
from napari_variational.jobs.declarations.shared import (
    WithAlpha,
    algorithm_option,
    device_option,
    image_option,
    masking_option,
    max_iter_option,
    strength_option,
    tol_option,
)

if TYPE_CHECKING:
    import os

    from numpy.typing import ArrayLike

    from napari_variational.algorithms import Algorithm
    from napari_variational.segmentation.appearance import Appearance


@dataclass(frozen=True)
class SegmentArguments(WithAlpha):
    """Segment an image from scribbles, example objects or intensity classes.

    It minimises ``weight * boundary length + cost of the labels``. The costs come from ``means``,
    ``costs`` or ``probabilities`` if one is given; else they are learned from ``seeds``,
    ``examples`` and ``appearance``; else they come from ``n_labels`` means found by k-means. A
    slice of a batch with seeds of fewer than two labels learns their appearance from the other
    slices. Seeds and examples may have changed since a ``warm_start``.

    Returns
    -------
    SegmentationResult

    Examples
    --------
    >>> import napari_variational as nv
    >>> nv.segment([0, 0, 1, 0, 9, 8, 9, 9], [7, 0, 0, 0, 0, 0, 0, 300]).labels
    array([  7,   7,   7,   7, 300, 300, 300, 300])
    """

    arrays = "image", "seeds", "examples", "costs", "probabilities", "boundary_costs"
    products = (Product("labels", channels=False),)
    local, local_with = True, ("seeds", "examples", "appearance")
    learned, has_table = "appearance", True

    image: ArrayLike = image_option("NaN marks a missing pixel, whose value favours no label.")
    seeds: ArrayLike | None = option(
        None,
        "The id of each marked pixel, and 0 elsewhere. Marked pixels keep their ids. The shape is "
        "the image's without the channel axis.",
        is_marks=True,
    )
    weight: float | None = option(
        None,
        "The cost of a unit of boundary; more is smoother. By default, chosen from the costs.",
        at_least=0,
        label="Weight",
    )
    _: KW_ONLY
    examples: ArrayLike | None = option(
        None,
        "A few whole objects, each with its own number, and 0 elsewhere; shaped like ``seeds``. "
        "They teach the objects' inside, border, size and shape. Their class is that of the seeds "
        "on them, or else the one they look like, or a new one if only the background has seeds.",
        is_marks=True,
    )
    n_labels: int | None = option(
        None,
        "Without seeds, the number of classes to find. They get the ids 1, 2, ... from dark to "
        "bright.",
        at_least=1,
        label="Classes",
    )
    means: Sequence[float] | Sequence[Sequence[float]] | None = option(
        None,
        "Each label's value, or its values in all channels. The cost is half the squared distance.",
    )
    costs: ArrayLike | None = option(
        None,
        "Your own cost of each label at each pixel, with the labels along the first axis.",
        is_stacked=True,
    )
    probabilities: ArrayLike | None = option(
        None,
        "A classifier's output, with the labels along the first axis. The cost is ``-log``.",
        is_stacked=True,
    )
    appearance: Appearance | str | os.PathLike[str] | None = option(
        None,
        "What strokes taught on another image: a result's ``appearance``, or its file, as saved "
        "with a recipe. No seeds are needed; if there are some, they add to it.",
    )
    normalize: bool = option(
        False,
        "Stretch every image to the training image's contrast, however dim it is. That makes a "
        "negative control look positive, so by default only a modest change of exposure is made "
        "up for.",
        label="Normalise contrast",
    )
    background: int | None = option(
        None,
        "The id of the class that is no object, or 0 for none. By default the largest connected "
        "class. It changes no label: the panel does not tint it, and no table counts it.",
        at_least=0,
        label="Background",
    )
    relaxation: str = option(
        "auto",
        "The convex form of the boundary length. 'simple' is half the sum of the labels' total "
        "variations. 'tight' is closer to the truth at junctions, and slower. 'auto' takes "
        "'two-label', the direct form to which both reduce, for two labels, and else 'simple'.",
        choices={
            "auto": "automatic",
            "two-label": "",
            "simple": "fast (simple)",
            "tight": "exact junctions (tight)",
        },
        label="Relaxation",
    )
    refine_means: bool = option(
        False,
        "Alternate between the partition and its means until they settle (Chan and Vese).",
        label="Refine the classes",
    )
    strength: float = strength_option("Smoothness", at_least=0)
    scope: str = option(
        "auto",
        "What strokes ask for: 'similar' finds everything that looks like them, and 'marked' only "
        "the regions that they lie in. 'auto' takes whichever predicts left-out strokes better.",
        choices={
            "auto": "automatic",
            "similar": "everything like this",
            "marked": "only what I marked",
        },
        label="Find",
    )
    locality: float = option(
        1.0,
        "At 1, ``scope`` holds as it is. Towards 0 only appearance counts; from 2 on, lookalikes "
        "far from the seeds are left out ever more readily.",
        at_least=0,
        label="Keep to strokes",
        slider=(0.1, 10),
    )
    edges: float | None = option(
        None,
        "The discount, from 0 to 1, for a boundary that follows an edge of the image. By default "
        "0.8 for costs learned from seeds, and else 0.",
        at_least=0,
        label="Follow edges",
    )
    boundary_costs: ArrayLike | None = option(
        None, "Your own factor for the cost of a boundary at each pixel."
    )
    label_weights: Sequence[float] | None = option(
        None,
        "A factor for each label's outline, in the order of the ids, such as 1, 1, 0.3. A "
        "boundary takes the mean of its two sides.",
        label="Label weights",
        empty="all 1",
    )
    mask_unusable: bool | None = masking_option("a ``weight``, an ``algorithm`` or the data term")
    device: str = device_option("It serves the Potts solve. Learning stays on the CPU.")
    algorithm: str | Algorithm = algorithm_option()
    tol: float | None = tol_option(
        "The relative duality gap at which to stop: by default 1e-3, or 3e-4 for 'tight', and "
        "5e-3 for more than four labels."
    )
    max_iter: int = max_iter_option(20_000)

    def why_whole(self) -> str:
        if self.appearance is None:
            return "without marks or an appearance, segment is solved in tiles over batch axes only"
        return ""

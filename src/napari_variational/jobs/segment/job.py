"""The public call."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Array, Axes, Spacing, Work
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import read_layout
from napari_variational.core.job import Callback, job
from napari_variational.core.results import Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.jobs.segment.description import DESCRIPTION, RELAXATIONS
from napari_variational.segmentation import labelling as arguments
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.data_terms import Means
from napari_variational.segmentation.learned import LearnedCosts
from napari_variational.segmentation.numerics import by_item
from napari_variational.segmentation.result import SegmentationResult
from napari_variational.segmentation.run import Segmentation, Settings, check_memory

_SEEDED_EDGES = 0.8
_FEW_LABELS = 4


@job(DESCRIPTION)
def segment(
    image: ArrayLike,
    seeds: ArrayLike | None = None,
    weight: float | None = None,
    *,
    n_labels: int | None = None,
    means: Sequence[float] | Sequence[Sequence[float]] | None = None,
    relaxation: str = "auto",
    costs: ArrayLike | None = None,
    probabilities: ArrayLike | None = None,
    appearance: Appearance | str | os.PathLike[str] | None = None,
    background: int | None = None,
    refine_means: bool = False,
    strength: float = 1.0,
    locality: float = 1.0,
    edges: float | None = None,
    boundary_costs: ArrayLike | None = None,
    label_weights: Sequence[float] | None = None,
    mask_unusable: bool | None = None,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int = 20_000,
    callback: Callback = None,
    warm_start: SegmentationResult | ArrayLike | None = None,
) -> Iterator[Progress[SegmentationResult]]:
    """Partition an image, by minimising ``weight * boundary length + cost of the labels``.

    The costs come from ``means``, ``costs`` or ``probabilities`` if one is given; else they are
    learned from ``seeds`` and ``appearance``; else they come from ``n_labels`` means found by
    k-means.
    ``segment.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel, whose value favours no label.
    seeds : array of int, optional
        The id of each marked pixel, and 0 elsewhere. Marked pixels keep their ids. The shape is
        the image's without the channel axis.
    weight : float, optional
        The cost of a unit of boundary; more is smoother. By default, chosen from the costs.
    n_labels : int, optional
        Without seeds, the number of classes to find. They get the ids 1, 2, ... from dark to
        bright.
    means : sequence, optional
        Each label's value, or its values in all channels. The cost is half the squared distance.
    relaxation : {"auto", "two-label", "simple", "tight"}
        The convex form of the boundary length. "simple" is half the sum of the labels' total
        variations. "tight" is closer to the truth at junctions, and slower. "auto" takes
        "two-label", the direct form to which both reduce, for two labels, and else "simple".
    costs : array, optional
        Your own cost of each label at each pixel, with the labels along the first axis.
    probabilities : array, optional
        A classifier's output, with the labels along the first axis. The cost is ``-log``.
    appearance : Appearance or path, optional
        What strokes taught on another image: a result's ``appearance``, or its file. No seeds
        are needed; if there are some, they add to it.
    background : int, optional
        The id of the class that is no object, or 0 for none. By default the largest connected
        class. It changes no label: the panel does not tint it, and the command does not count it.
    refine_means : bool
        Alternate between the partition and its means until they settle (Chan and Vese).
    strength : float
        Multiplies the weight, whether given or automatic.
    locality : float
        At 1 the strokes decide between "everything like this" and "only what I marked". Towards
        0 only appearance counts; from 2 on, lookalikes far from the seeds are left out ever more
        readily.
    edges : float, optional
        The discount, from 0 to 1, for a boundary that follows an edge of the image. By default
        0.8 for costs learned from seeds, and else 0.
    boundary_costs : array, optional
        Your own factor for the cost of a boundary at each pixel.
    label_weights : sequence of float, optional
        A factor for each label's outline, in the order of the ids. A boundary takes the mean of
        its two sides.
    mask_unusable : bool, optional
        Whether to set aside the pixels that are no measurements; see `analyze`. By default they
        are, unless a ``weight``, an ``algorithm`` or the data term is given: then they are only
        kept out of the automatic choices. With False they are not looked for.
    channel_axis : int, optional
        The axis of colours or channels. The labels do not have it.
    batch_axes : int or sequence of int, optional
        Axes whose slices are solved one by one, with the same parameters. A slice with seeds of
        fewer than two labels learns their appearance from the other slices.
    spacing : sequence of float, optional
        The pixel size along each spatial axis. Only the ratios matter.
    alpha : bool, optional
        Whether the last channel is opacity, which is ignored. By default it is when
        ``channel_axis`` is the last axis and has length 4.
    algorithm : str
        See `list_algorithms`.
    tol : float, optional
        The relative duality gap at which to stop: by default 1e-3, or 3e-4 for "tight", and
        5e-3 for more than four labels.
    max_iter : int
        Reaching it first gives ``converged=False`` and a `ConvergenceWarning`.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the job stops.
    warm_start : SegmentationResult or array, optional
        An earlier result, or labels, to start from. The seeds may have changed since.

    Returns
    -------
    SegmentationResult

    Examples
    --------
    >>> import napari_variational as nv
    >>> nv.segment([0, 0, 1, 0, 9, 8, 9, 9], [7, 0, 0, 0, 0, 0, 0, 300]).labels
    array([  7,   7,   7,   7, 300, 300, 300, 300])
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    require_usable("image", layout.items(values))
    locality = checks.number("locality", locality, at_least=0)
    labelling = arguments.read_labelling(
        values,
        layout,
        None if seeds is None else arguments.read_seeds(seeds, layout),
        checks.optional_whole_number("n_labels", n_labels, at_least=1),
        {"means": means, "costs": costs, "probabilities": probabilities, "appearance": appearance},
        locality,
    )
    count = len(labelling.ids)
    if checks.flag("refine_means", refine_means) and not isinstance(labelling.data, Means):
        raise ValueError("refine_means needs means. Pass means, or n_labels and no seeds.")
    settings = Settings(
        weight=checks.optional_number("weight", weight, at_least=0),
        strength=checks.number("strength", strength, at_least=0),
        relaxation=_read_relaxation(relaxation, count),
        edges=_read_edges(edges, isinstance(labelling.data, LearnedCosts)),
        locality=locality,
        label_weights=tuple(arguments.read_label_weights(label_weights, count).tolist()),
        refine_means=bool(refine_means),
        background=arguments.read_background(background, labelling.ids),
    )
    if tol is None:
        # The tight relaxation gains little energy at a junction, so it must look more closely.
        tol = 5e-3 if count > _FEW_LABELS else 3e-4 if settings.relaxation == "tight" else 1e-3
    solver = Solver.checked(algorithm, tol, max_iter)
    check_memory(values, layout, count, solver.tol)
    edge_weights = arguments.read_boundary_costs(boundary_costs, layout)
    masking = read_masking(mask_unusable, solver, weight, means, costs, probabilities)
    return Segmentation(
        values, layout, labelling, edge_weights, settings, solver, warm_start, masking
    ).steps()


def learn(
    image: Array, seeds: Array, known: Appearance | None, options: Mapping[str, Any]
) -> Work[Appearance | None]:
    """Add seeds, which may be of one label, to an appearance, and solve nothing.

    ``options`` has the axes and ``mask_unusable``, as `segment` takes them.
    """
    values, keys = real_array("image", image), ("channel_axis", "batch_axes", "spacing", "alpha")
    layout = read_layout(values.shape, *(options[key] for key in keys))
    seeds = arguments.read_seeds(seeds, layout)
    ids = np.union1d(seeds[seeds != 0], np.array(known.ids if known else (), seeds.dtype))
    data = LearnedCosts(layout, by_item(layout, seeds), ids, 0.0, known)
    settings = Settings(None, 1.0, "simple", 0.0, 0.0, (1.0,) * len(ids), False, None)
    labelling, solver = arguments.Labelling(ids, data, seeds), Solver.checked("auto", 1.0, 1)
    masking = read_masking(options["mask_unusable"], solver, options["weight"])
    run = Segmentation(values, layout, labelling, None, settings, solver, None, masking)
    for _ in run.prepare():
        yield
    return data.appearance


def _read_relaxation(relaxation: object, count: int) -> str:
    name = checks.choice("relaxation", relaxation, RELAXATIONS)
    if name == "two-label" and count != 2:
        raise ValueError(f"relaxation is 'two-label', but there are {count} labels. Pass 'auto'.")
    if name != "auto":
        return name
    return "two-label" if count == 2 else "simple"


def _read_edges(edges: object, is_learned: bool) -> float:
    if edges is None:
        return _SEEDED_EDGES if is_learned else 0.0
    discount = checks.number("edges", edges, at_least=0)
    if discount > 1:
        raise ValueError(f"edges must be 1 or less, but found {discount:g}.")
    return discount

"""`segment`: its plan, and learning from strokes without a solve."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational.arrays.checks import require_usable
from napari_variational.arrays.layout import Layout, layout_of
from napari_variational.core.job import Job
from napari_variational.core.plan import WarmStart
from napari_variational.core.results import Solver, finish
from napari_variational.core.run import read_masking
from napari_variational.core.tiles.grid import cut, fitting_sides, pieces
from napari_variational.estimation.survey import Survey, find
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.segmentation import SegmentArguments
from napari_variational.segmentation.appearance import Appearance, read_appearance
from napari_variational.segmentation.labelling import (
    check_background,
    read_label_weights,
    read_labelling,
    read_lesson,
)
from napari_variational.segmentation.learned import Choices, LearnedCosts
from napari_variational.segmentation.plan import Reading, SegmentationPlan
from napari_variational.segmentation.potts import Means, on_kernels
from napari_variational.segmentation.result import SegmentationResult
from napari_variational.segmentation.run import Segmentation

_SEEDED_EDGES = 0.8
_STATED = "means", "costs", "probabilities"
_FEW_LABELS = 4
_ONE_PIECE = 1 << 20  # elements; so few are solved in one tile, unless tiles are asked for
_LESSON = 1 << 23  # elements that are read at a time to learn from their seeds


def draft(arguments: SegmentArguments) -> SegmentationPlan:
    a, image = arguments, np.asarray(arguments.image)
    layout = layout_of(a, image.shape)
    require_usable("image", layout.items(image))
    known = None if a.appearance is None else read_appearance(a.appearance, layout)
    labelling = read_labelling(
        replace(a, appearance=known), layout, Choices(a.scope, a.locality, a.normalize)
    )
    count, data = len(labelling.ids), labelling.data
    if a.refine_means and not isinstance(data, Means):
        raise InputError("refine_means needs means. Pass means, or n_labels and no seeds.")
    check_background(a.background, labelling.ids)
    relaxation, is_learned = _read_relaxation(a.relaxation, count), isinstance(data, LearnedCosts)
    # The tight relaxation gains little energy at a junction, so it must look more closely.
    solver = Solver.of(a, 5e-3 if count > _FEW_LABELS else 3e-4 if relaxation == "tight" else 1e-3)
    return SegmentationPlan.of(
        a,
        layout=layout,
        solver=replace(solver, algorithm=on_kernels(solver.algorithm, solver.tol)),
        masking=read_masking(a.mask_unusable, solver, a.weight, a.means, a.costs, a.probabilities),
        relaxation=relaxation,
        edges=_read_edges(a.edges, is_learned),
        label_weights=tuple(read_label_weights(a.label_weights, count).tolist()),
        appearance=known,
        has_examples=labelling.marks.examples is not None or bool(known and known._lesson),
        source="means" if isinstance(data, Means) else "strokes" if is_learned else "given",
    )


def resolve(plan: SegmentationPlan, run: Segmentation) -> SegmentationPlan:
    weight = run.natural_weight * run.data.unit if plan.weight is None else plan.weight
    return replace(plan, weight=weight * plan.strength, strength=1.0, **run.data.parameters)


def appearance_of(**arguments: Any) -> Appearance | None:
    """The ``appearance`` that `segment` would give for these arguments. Nothing is solved."""
    run = cast("Segmentation", JOB.begin(JOB.bind(**arguments)))
    finish(run.look())
    return run.data.appearance if isinstance(run.data, LearnedCosts) else None


def _learn_from_all(
    arrays: Mapping[str, Any], options: Mapping[str, Any], layout: Layout, must_cut: bool
) -> dict[str, Any]:
    """Learn from all seeds and examples first, because most tiles have none."""
    known = options["appearance"]
    known = None if known is None else read_appearance(known, layout)
    size, drawn = math.prod(layout.shape), [n for n in ("seeds", "examples") if n in arrays]
    is_whole = size <= (_LESSON if layout.item_count == 1 and known is None else _ONE_PIECE)
    is_stated = any({**options, **arrays}.get(n) is not None for n in _STATED)
    if is_stated or not drawn or (is_whole and not must_cut):
        return {"appearance": known}
    none, given = (0,) * len(layout.space), {name: arrays[name] for name in ("image", *drawn)}
    grid = cut(layout, fitting_sides(layout.space, none, _LESSON / layout.item_shape[0]), none)
    lessons = []
    for index in grid.indices():
        parts = pieces(JOB.description, given, options, layout, grid.core(index))
        for place, name in enumerate(drawn):  # seeds come first, as they decide the ids
            marks = parts[name].read()
            if variety := len(np.unique(marks[marks != 0])):
                lessons.append(
                    (place, -variety, {n: parts[n] for n in ("image", *drawn[: place + 1])})
                )
        checkpoint()
    for *_, parts in sorted(lessons, key=lambda each: each[:2]):
        known = _with_lesson(known, {**options, **{n: p.read() for n, p in parts.items()}})
    is_enough = known is not None and len(known.ids) > 1  # or else the pilot run says why not
    return {"appearance": known._changed(_is_final=True) if known and is_enough else None}


def _with_lesson(known: Appearance | None, arguments: Mapping[str, Any]) -> Appearance | None:
    """Add the marks on one part of the image, which may be of a single label."""
    a = JOB.checked(arguments)
    layout = layout_of(a, a.image.shape)
    marks, ids = read_lesson(a, layout, known)
    data = LearnedCosts(layout, marks, ids, Choices("similar", normalize=a.normalize), known)
    masking = read_masking(a.mask_unusable, Solver.of(a, 0.0), a.weight)
    survey = Survey(a.image, layout, find(a.image, layout, search=masking is not False))
    reading = Reading(survey, data, masking, partial(WarmStart().recall, WarmStart()))
    data.learn(layout.items(a.image), reading)
    return data.appearance


def _read_relaxation(name: str, count: int) -> str:
    if name == "two-label" and count != 2:
        raise InputError(f"relaxation is 'two-label', but there are {count} labels. Pass 'auto'.")
    if name != "auto":
        return name
    return "two-label" if count == 2 else "simple"


def _read_edges(edges: float | None, is_learned: bool) -> float:
    if edges is None:
        return _SEEDED_EDGES if is_learned else 0.0
    if edges > 1:
        raise InputError(f"edges must be 1 or less, but found {edges:g}.")
    return edges


JOB = Job(
    JOBS["segment"],
    SegmentArguments,
    SegmentationResult,
    draft=draft,
    resolve=resolve,
    run=Segmentation,
    learn=_learn_from_all,
    load=Appearance.load,
)
segment = JOB.function()

"""One run of `denoise`, `deconvolve` or `zoom`, in the order in which an item passes."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Index
from napari_variational.arrays.checks import result_dtype, value_range, working_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.convex.operators.convolution import enlarge
from napari_variational.core.results import Progress
from napari_variational.core.run import ImageRun, Outputs, Steps
from napari_variational.core.warm import KEPT_BYTES, start_array
from napari_variational.estimation.bad_pixels import FOREIGN
from napari_variational.restoration.choice import choose
from napari_variational.restoration.energy import Energy, Forward, Kept
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.plan import RestorationPlan
from napari_variational.restoration.refinement import refine


class Restoration(ImageRun[RestorationPlan]):
    """Each item has its bad pixels masked, is minimised, is refined, and gets its padding back."""

    lasting = ("choice",)

    def __init__(self, plan: RestorationPlan, arguments: Any) -> None:
        super().__init__(plan, arguments.warm_start)
        self.image: Array = arguments.image
        self.dtype = working_dtype(self.image, plan.solver.tol)
        self._factors = plan.forward.factors or (1,) * len(self.layout.space)
        self._require_memory()
        self.outputs = {"image": self._new_output()}
        self.start = start_array(arguments.warm_start, "image", self.outputs["image"].shape)
        self._equivalent_weights: list[float] = []

    def images(self) -> Iterable[tuple[Array, Layout]]:
        return [(self.image, self.layout)]

    def chosen(self, model: Model, forward: Forward, is_open: bool, channel: int | None) -> Choice:
        """The model, filled in from all channels or from one. A warm start may know it."""
        if model.is_complete:
            return Choice(model)
        survey = self.surveys[0] if channel is None else self.surveys[0].of_channel(channel)
        if math.isnan(survey.range()[0]):
            return Choice(model)
        key = model, is_open, forward.key, survey.key
        return self.recall(
            "choice", channel, key, lambda: choose(model, forward, survey.sample(), survey, is_open)
        )

    def prepare(self) -> Iterable[Progress[Any]]:
        self.tracker.parts *= len(self.plan.parts)
        return ()

    def solve_item(self, index: Index) -> Steps:
        plan, item = self.plan, self.layout.items(self.image)[index]
        if plan.masking:
            treatment = plan.forward.treatment
            treatment = treatment if plan.model.sigma is None else treatment.exact
            item = self.surveys[0].item(index, treatment)
        for channels, model, forward in plan.parts:
            yield from self._minimise((*index, channels), model, forward, item[channels])
        if plan.refinement is not None:
            yield self.tracker.report("Refining")
            variances, correlation = plan.refinement
            assert variances is not None
            assert correlation is not None
            pilots = self.layout.items(self.outputs["image"])[index]
            for noisy, pilot, variance in zip(item, pilots, variances, strict=True):
                refine(noisy, pilot, variance, correlation, self.layout.spacing)
        self._put_back_padding(self.outputs, index)

    def _minimise(
        self, place: tuple[Any, ...], model: Model, forward: Forward, item: Array
    ) -> Steps:
        out = self.layout.items(self.outputs["image"])[place]
        if math.isnan(value_range(item)[0]):
            out[...] = np.nan
            self.tracker.note("Slices that hold only NaN are left so.")
            self.tracker.skip()
            return
        energy = self.plan.energy(model, forward, item, self.dtype)
        if (closed := energy.closed_form(item, out)) is None:
            yield from self._iterate(place, energy, forward.stage)
        else:
            self.tracker.skip()
            if closed.note:
                self.tracker.note(Caution(closed.note))
            if closed.weight is not None:
                self._equivalent_weights.append(closed.weight)
        if energy.known is not None:
            out[~energy.known.any(axis=tuple(range(1, item.ndim)))] = np.nan

    def _iterate(self, place: tuple[Any, ...], energy: Energy, stage: str) -> Steps:
        problem, index = energy.problem(), (*place[:-1], place[-1].start)
        if self.start is None:
            start = energy.start(problem)
        else:
            kept = self.earlier.get("state", index, energy.state_key)
            start = energy.warm_start(problem, self.layout.items(self.start)[place], kept)
        solutions = energy.solver(self.tracker.solver).iterate(problem, start)
        del start
        state = (yield from self.follow(place, solutions, energy.write, stage, energy.scale)).state
        if energy.model.sigma is not None:
            self._equivalent_weights.append(energy.equivalent_weight(problem, state))
        # A large state would make the result several times its image's size.
        if (size := state.x.nbytes + sum(part.nbytes for part in state.y)) <= KEPT_BYTES:
            self.warm.put("state", index, energy.state_key, Kept(state, energy.weight), size)

    def _put_back_padding(self, outputs: Outputs, index: Index) -> None:
        survey = self.surveys[0] if self.plan.masking and self.surveys else None
        if survey is not None and (padding := survey.marked(FOREIGN, index)) is not None:
            item, out = (self.layout.items(a)[index] for a in (self.image, outputs["image"]))
            np.copyto(out, enlarge(item, self._factors), "unsafe", enlarge(padding, self._factors))

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        super().draw(outputs, index, is_current)
        if is_current:
            self._put_back_padding(outputs, index)

    def conclude(self) -> None:
        if self.plan.model.sigma is not None:
            weight = float(np.median(self._equivalent_weights or [0.0]))
            self.plan = replace(self.plan, equivalent_weight=weight)

    def _new_output(self) -> Array:
        """The image itself, which is what an item shows until its solve begins."""
        output = self.image.astype(result_dtype(self.image), order="C")
        factors = dict(zip(self.layout.spatial_axes, self._factors, strict=True))
        every = tuple(factors.get(axis, 1) for axis in range(output.ndim))
        return enlarge(output, every) if max(every) > 1 else output

    def _require_memory(self) -> None:
        forward, image, prior = self.plan.forward, self.image, self.plan.model.prior
        solve = forward.working_size(prior, self.layout.item_shape) * self.dtype.itemsize
        output = image.size * math.prod(self._factors) * result_dtype(image).itemsize
        require_memory(solve + output, f"{forward.stage} an image of shape {image.shape}")


def resolve_together(plan: RestorationPlan, run: Restoration) -> RestorationPlan:
    """With one model for all channels."""
    choice = run.chosen(plan.model, plan.forward, plan.is_open, None)
    return with_choice(plan, choice)


def with_choice(plan: RestorationPlan, choice: Choice) -> RestorationPlan:
    model = choice.model.scaled(plan.strength)
    return replace(plan, model=model, strength=1.0).noting(*choice.notes)

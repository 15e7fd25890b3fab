"""One call of `denoise`, `deconvolve` or `zoom`, in the order in which an image passes."""

import math
from collections.abc import Generator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.checks import known_mask, result_dtype, value_range, working_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import Problem
from napari_variational.convex.operators.convolution import enlarge
from napari_variational.core.results import Progress
from napari_variational.core.run import ImageLoop, Outputs, Steps
from napari_variational.core.tracking import Solver
from napari_variational.core.warm import start_array
from napari_variational.estimation.bad_pixels import FOREIGN
from napari_variational.estimation.survey import Survey
from napari_variational.restoration.choice import choose
from napari_variational.restoration.energy import Energy, Forward, Kept
from napari_variational.restoration.model import Choice, Model


class Restoration(ImageLoop):
    """Minimises ``weight * R(u) + data term of forward(u)`` for each item."""

    lasting = ("choice",)

    def __init__(
        self,
        image: Array,
        layout: Layout,
        forward: Forward,
        model: Model,
        strength: float,
        solver: Solver,
        warm_start: object,
        masking: bool | None,
        is_open: bool = False,
    ) -> None:
        super().__init__(layout, solver, warm_start, masking=masking)
        self.image, self.forward, self.model, self.strength = image, forward, model, strength
        self._is_open = is_open  # whether the noise model, prior and bound are to be chosen too
        self.dtype = working_dtype(image, solver.tol)
        self._is_enlarged = math.prod(forward.factors) > 1
        self._require_memory()
        solver.require_fit(self._miniature)
        self.outputs = {"image": self._new_output()}
        self.start = start_array(warm_start, "image", self.outputs["image"].shape)
        self.tracker.parameters = {**asdict(model), "mask_unusable": masking, **layout.parameters}
        self._survey: Survey | None = None
        self._equivalent_weights: list[float] = []

    def prepare(self) -> Steps:
        """Look at the image, fill in the model, and apply the strength."""
        if self._survey is None and (self.masking or not self.model.is_complete):
            (self._survey,) = yield from self.survey((self.image, self.layout))
        choice = yield from self._chosen(self.model, self.forward, self._survey, self._is_open)
        for note in choice.notes:
            self.tracker.note(note)
        self.model = choice.model.scaled(self.strength)
        self.tracker.parameters.update(asdict(self.model))

    def _chosen(
        self,
        model: Model,
        forward: Forward,
        survey: Survey | None,
        is_open: bool,
        place: Index = (),
    ) -> Generator[Progress[Any], None, Choice]:
        if survey is None or model.is_complete or math.isnan(survey.range()[0]):
            return Choice(model)
        key = model, is_open, forward.key, survey.key
        choice: Choice | None = self.earlier.get("choice", place, key)
        if choice is None:
            choosing = choose(model, forward, survey.sample(), survey, is_open)
            choice = yield from self.tracker.busy(choosing, "Estimating the noise")
        self.warm.put("choice", place, key, choice)
        return choice

    def solve_item(self, index: Index) -> Steps:
        item, out = self.layout.items(self.image)[index], self.item_of(self.outputs, index)
        if self._survey is not None:
            treatment = self.treatment(self.forward.treatment)
            item = self._survey.item(
                index, treatment if self.model.sigma is None else treatment.exact
            )
        yield from self._restore(index, item, out)
        self._put_back_padding(index, out)

    def _restore(self, index: Index, item: Array, out: Array) -> Steps:
        if math.isnan(value_range(item)[0]):
            out[...] = np.nan
            self.tracker.note("Slices that hold only NaN are left so.")
            self.tracker.skip()
            return
        energy = self.forward.energy(self.model, item, self.layout.spacing, self.dtype)
        if (closed := energy.closed_form(item, out)) is None:
            yield from self._iterate(energy, index)
        else:
            self.tracker.skip()
            if closed.note:
                self.tracker.note(closed.note)
            if closed.weight is not None:
                self._equivalent_weights.append(closed.weight)
        if energy.known is not None:
            out[~energy.known.any(axis=tuple(range(1, item.ndim)))] = np.nan

    def _iterate(self, energy: Energy, index: Index) -> Steps:
        problem = energy.problem()
        if self.start is None:
            start = energy.start(problem)
        else:
            kept = self.earlier.get("state", index, energy.state_key)
            start = energy.warm_start(problem, self.layout.items(self.start)[index], kept)
        solutions = energy.solver(self.tracker.solver).iterate(problem, start)
        del start
        stage = self.forward.stage
        state = (yield from self.follow(index, solutions, energy.write, stage, energy.scale)).state
        if self.model.sigma is not None:
            self._equivalent_weights.append(energy.equivalent_weight(problem, state))
        size = state.x.nbytes + sum(part.nbytes for part in state.y)
        self.warm.put("state", index, energy.state_key, Kept(state, energy.weight), size)

    def _put_back_padding(self, index: Index, out: Array) -> None:
        survey = self._survey if self.masking else None
        if survey is not None and (padding := survey.marked(FOREIGN, index)) is not None:
            factors = self.forward.factors or (1,) * len(self.layout.space)
            item = self.layout.items(self.image)[index]
            np.copyto(out, enlarge(item, factors), "unsafe", enlarge(padding, factors))

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        super().draw(outputs, index, is_current)
        if is_current:
            self._put_back_padding(index, self.item_of(outputs, index))

    def conclude(self) -> None:
        if self.model.sigma is not None:
            self.tracker.parameters["weight"] = float(np.median(self._equivalent_weights or [0.0]))

    def draw_waiting(self, index: Index, out: Array) -> None:
        if not self._is_enlarged:
            out[...] = self.layout.items(self.image)[index]

    def _new_output(self) -> Array:
        image, layout = self.image, self.layout
        if not self._is_enlarged:
            return layout.new_output(image, result_dtype(image))
        factors = dict(zip(layout.spatial_axes, self.forward.factors, strict=True))
        every = tuple(factors.get(axis, 1) for axis in range(image.ndim))
        return enlarge(image.astype(result_dtype(image)), every)

    def _require_memory(self) -> None:
        forward, image = self.forward, self.image
        solve = forward.working_size(self.model.prior, self.layout.item_shape) * self.dtype.itemsize
        output = image.size * math.prod(forward.factors) * result_dtype(image).itemsize
        require_memory(solve + output, f"{forward.stage} an image of shape {image.shape}")

    def _miniature(self) -> Problem:
        """A problem of this call's kind, to ask whether an algorithm can solve it."""
        axes = len(self.layout.space)
        probe = np.arange(self.layout.item_shape[0] * 2**axes, dtype=float)
        if self.masking or known_mask(self.image) is not None:
            probe[0] = np.nan
        sigma = None if self.model.sigma is None else 1.0
        offset = None if self.model.offset is None else 0.0
        model = replace(self.model, weight=1.0, sigma=sigma, offset=offset, huber=1.0)
        item = probe.reshape(-1, *[2] * axes)
        return self.forward.energy(model, item, self.layout.spacing, self.dtype).problem()

"""One run of `denoise`, `deconvolve` or `zoom`: choose what was left open, then solve each item."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index
from napari_variational.arrays.checks import result_dtype, value_range, working_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.convex.operators.convolution import enlarge
from napari_variational.core.plan import KEPT_BYTES, start_array
from napari_variational.core.results import Progress
from napari_variational.core.run import ImageRun, Outputs, Steps
from napari_variational.estimation.bad_pixels import FOREIGN, Treatment
from napari_variational.estimation.correlation import is_white
from napari_variational.estimation.noise import Noise, is_photon_limited
from napari_variational.estimation.survey import Sample, Survey
from napari_variational.restoration.energy import Energy, Forward, Kept
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.plan import RestorationPlan

NO_NOISE = Caution("No noise was found, so the image is unchanged. Give a weight to smooth it.")
_PHOTONS = Caution("These look like single photons. Choose Poisson noise for them.")
CORRELATED = (
    "Neighbouring pixels share their noise, as after resampling, and it was removed as such. "
    "If that grain is detail, lower the strength or give noise_level."
)


def choose(
    given: Model,
    forward: Forward,
    sample: Sample,
    survey: Survey | None = None,
    is_open: bool = False,
) -> Choice:
    """Fill in what is missing: if the model ``is_open``, its noise, prior and bound too."""
    checkpoint()
    is_blind = not given.has_strength and given.noise_level is None
    if is_open and is_blind and forward.takes_photons and (photons := sample.photons()):
        given = _fluorescent(given, sample, *photons)
    noise, crops = given.noise_model, sample.crops(forward.treatment.exact)
    least = float(np.nanmin(crops.values, initial=sample.range[0]))  # clipped pixels count too
    estimates: dict[str, Any] = noise.estimates(sample, least)
    known = given.sigma or None if given.noise_level is None else given.noise_level
    if known is not None:
        found = Noise.even(known, crops)
    elif noise.has_risk and max(forward.factors, default=1) > 1:
        found = sample.white_noise()  # in coarse pixels, texture would pass for correlated noise
    else:
        found = noise.measure(sample)
    level = found.level if known is None else known
    estimates |= given.prior.estimates(level, crops)
    model = given.changed(noise_level=level, **estimates)
    told: tuple[str, ...] = ()
    if not given.has_strength:
        checkpoint()
        # Impulses are that model's noise, and its weight must see them.
        tried = crops if noise.has_risk else sample.crops(Treatment(missing=FOREIGN))
        weighted = forward.weighted(model, survey, tried, found, is_open)
        model, told = weighted.model, weighted.notes

    may_be_photons = forward.is_identity and noise.is_quadratic and bool(level)
    notes = {
        NO_NOISE: model.weight == 0 and given.weight is None,
        _PHOTONS: may_be_photons and is_photon_limited(crops),
        CORRELATED: forward.is_identity and is_blind and not is_white(found.correlation),
    }
    return Choice(model, (*told, *(note for note, applies in notes.items() if applies)))


def _fluorescent(given: Model, sample: Sample, gain: float, offset: float) -> Model:
    """No light is negative, and specimens are more often smooth than flat.

    The Gaussian term solves sooner and does as well, unless most pixels get under one photon.
    """
    model = given.changed(
        regularizer="hessian", offset=offset if given.offset is None else given.offset
    )
    is_dim = np.nanmedian(sample.measurements.values) - offset < gain
    return model.changed(noise="shot", gain=gain) if is_dim else model


class Restoration(ImageRun[RestorationPlan]):
    """Each item has its bad pixels masked, is minimised, and gets its padding back."""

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
        item, spacing = self.item(index), self.layout.spacing
        for channels, model, forward in self.plan.parts:
            energy = partial(forward.energy, model, spacing=spacing, dtype=self.dtype)
            yield from self.minimise((*index, channels), item[channels], energy, forward.stage)
        self.put_back_padding(self.outputs, index)

    def item(self, index: Index) -> Array:
        """With its bad pixels treated."""
        if not self.plan.masking:
            return self.layout.items(self.image)[index]
        treatment = self.plan.forward.treatment
        return self.surveys[0].item(
            index, treatment if self.plan.model.sigma is None else treatment.exact
        )

    def minimise(
        self, place: tuple[Any, ...], item: Array, energy_of: Callable[[Array], Energy], stage: str
    ) -> Steps:
        out = self.layout.items(self.outputs["image"])[place]
        if math.isnan(value_range(item)[0]):
            out[...] = np.nan
            self.tracker.note("Slices that hold only NaN are left so.")
            self.tracker.skip()
            return
        energy = energy_of(item)
        if (closed := energy.closed_form(item, out)) is None:
            yield from self._iterate(place, energy, stage)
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
        solution = yield from self.follow(place, solutions, energy.write, stage, energy.scale)
        if energy.model.sigma is not None:
            self._equivalent_weights.append(energy.equivalent_weight(problem, solution.state))
        # A large state would make the result several times its image's size.
        duals = sum(math.prod(term.operator.output_shape) for term in problem.terms)
        if (size := solution.x.nbytes + duals * solution.x.itemsize) <= KEPT_BYTES:
            kept = Kept(solution.state, energy.weight)
            self.warm.put("state", index, energy.state_key, kept, size)

    def put_back_padding(self, outputs: Outputs, index: Index) -> None:
        survey = self.surveys[0] if self.plan.masking and self.surveys else None
        if survey is not None and (padding := survey.marked(FOREIGN, index)) is not None:
            item, out = (self.layout.items(a)[index] for a in (self.image, outputs["image"]))
            np.copyto(out, enlarge(item, self._factors), "unsafe", enlarge(padding, self._factors))

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        super().draw(outputs, index, is_current)
        if is_current:
            self.put_back_padding(outputs, index)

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

    def working_bytes(self) -> int:
        size = self.plan.forward.working_size(self.plan.model.prior, self.layout.item_shape)
        return size * self.dtype.itemsize

    def _require_memory(self) -> None:
        forward, image, solve = self.plan.forward, self.image, self.working_bytes()
        output = image.size * math.prod(self._factors) * result_dtype(image).itemsize
        require_memory(solve + output, f"{forward.stage} an image of shape {image.shape}")


def resolve_together(plan: RestorationPlan, run: Restoration) -> RestorationPlan:
    """With one model for all channels."""
    choice = run.chosen(plan.model, plan.forward, plan.is_open, None)
    return with_choice(plan, choice)


def with_choice(plan: RestorationPlan, choice: Choice) -> RestorationPlan:
    model = choice.model.scaled(plan.strength)
    return replace(plan, model=model, strength=1.0).noting(*choice.notes)

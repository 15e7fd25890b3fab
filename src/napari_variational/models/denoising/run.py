"""One call of `denoise`: choose the settings, then solve item after item."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Array
from napari_variational.algorithms.registry import find_algorithm
from napari_variational.convex import Problem, State
from napari_variational.models.denoising.automatic import Choice, Settings, complete
from napari_variational.models.denoising.energy import Energy, Model
from napari_variational.models.inputs import (
    known_mask,
    real_array,
    result_dtype,
    value_range,
    working_dtype,
)
from napari_variational.models.layout import Layout
from napari_variational.models.memory import require_memory
from napari_variational.models.results import ImageResult, Progress, Result
from napari_variational.models.tracking import Solver, Tracker

_Index = tuple[int, ...]
_KEPT_DUAL_BYTES = 1 << 28  # beyond this, further items of a batch warm-start from the image alone
_LEAST_WORKING_WEIGHT = 1e-12  # smaller weights change nothing that floating point can show


@dataclass
class _Warm:
    """What a result keeps for a warm start: its choices, and each item's state and weight."""

    choice: Choice | None = None
    states: dict[_Index, tuple[State, float, str]] = field(default_factory=dict)


class Denoising:
    def __init__(
        self,
        image: Array,
        layout: Layout,
        given: Settings,
        strength: float,
        solver: Solver,
        warm_start: ImageResult | ArrayLike | None,
    ) -> None:
        self.image, self.layout, self.given, self.strength = image, layout, given, strength
        self.dtype = working_dtype(image, solver.tol)
        self._check_fit(solver)
        self.start_image, self.earlier = _read_warm_start(warm_start, image)
        self.warm = _Warm()
        self.tracker = Tracker(solver, layout.item_count, self._snapshot)
        self.tracker.parameters = {**asdict(given), **layout.parameters}
        self.output = layout.new_output(image, result_dtype(image))
        self.pending = list(layout.indices())[::-1]
        self.energy: Energy | None = None
        self.equivalent_weights: list[float] = []

    def _check_fit(self, solver: Solver) -> None:
        """Refuse what cannot fit in memory, and an algorithm that cannot solve this model."""
        axes, has_holes = len(self.layout.space), self.image.dtype.kind == "f"
        copies = 3 + axes
        if self.given.regularizer == "tgv":  # measuring the residual takes a second state
            copies = 2 + axes + 2 * (2 + 3 * axes + axes * (axes + 1) // 2)
        item = math.prod(self.layout.item_shape) * self.dtype.itemsize
        output = self.image.size * result_dtype(self.image).itemsize
        require_memory(copies * item + output, f"Denoising an image of shape {self.image.shape}")
        if solver.algorithm.name != "auto":
            probe = np.arange(self.layout.item_shape[0] * 2**axes, dtype=float)
            if has_holes and known_mask(self.image) is not None:
                probe[0] = np.nan
            sigma = None if self.given.sigma is None else 1.0
            stand_in = replace(self.given, weight=1.0, sigma=sigma, offset=0.0, huber=1.0)
            model = stand_in.model(self.layout.spacing)
            energy = Energy(model, probe.reshape(-1, *[2] * axes), self.dtype)
            find_algorithm(solver.algorithm, energy.problem())

    def steps(self) -> Iterator[Progress[ImageResult]]:
        tracker = self.tracker
        choosing = complete(self.given, self.image, self.layout, self.earlier.choice)
        self.warm.choice = yield from tracker.busy(choosing, "Estimating the noise")
        settings = self.warm.choice.settings
        if settings.weight == 0 and self.given.weight is None:
            tracker.note(
                "No noise was found, so the image is unchanged. Give a weight to smooth it."
            )
        if settings.sigma is None:
            settings = replace(settings, weight=(settings.weight or 0.0) * self.strength)
        else:
            settings = replace(settings, sigma=settings.sigma * self.strength)
        tracker.parameters.update(asdict(settings))
        while self.pending:
            yield from self._solve_item(settings.model(self.layout.spacing), self.pending[-1])
            self.pending.pop()
            self.energy = None
        if settings.sigma is not None:
            tracker.parameters["weight"] = float(np.median(self.equivalent_weights or [0.0]))
        self.start_image, self.earlier = None, _Warm()
        yield tracker.finish()

    def _solve_item(self, model: Model, index: _Index) -> Iterator[Progress[ImageResult]]:
        tracker = self.tracker
        item, out = self.layout.items(self.image)[index], self.layout.items(self.output)[index]
        if math.isnan(value_range(item)[0]):
            out[...] = np.nan
            tracker.note("Slices that hold only NaN are left so.")
            tracker.skip()
            return
        self.energy = energy = Energy(model, item, self.dtype)
        if energy.is_constant or energy.prior.weight < _LEAST_WORKING_WEIGHT:
            energy.units.to_user(energy.target, out)
            np.copyto(out, item, "same_kind", where=True if energy.known is None else energy.known)
            tracker.skip()
        elif (flat := energy.flat_solution()) is not None:
            energy.units.to_user(flat, out)
            self.equivalent_weights.append(math.inf)
            tracker.note("sigma is as large as the image's own variation, so the result is flat.")
            tracker.skip()
        else:
            problem = energy.problem()
            solutions = tracker.solver.iterate(problem, self._start(energy, problem, index))
            solution = yield from tracker.follow(solutions, "Denoising", energy_scale=energy.scale)
            energy.units.to_user(energy.prior.image(solution.x), out)
            if model.sigma is not None:
                self.equivalent_weights.append(energy.equivalent_weight(problem, solution.state))
            size = solution.x.nbytes + sum(part.nbytes for part in solution.y)
            if size * len(self.warm.states) < _KEPT_DUAL_BYTES:
                self.warm.states[index] = solution.state, energy.prior.weight, model.regularizer
        if energy.known is not None:
            out[~energy.known.any(axis=tuple(range(1, item.ndim)))] = np.nan

    def _start(self, energy: Energy, problem: Problem, index: _Index) -> State:
        if self.start_image is None:
            return energy.start(problem)
        guess = energy.units.to_working(self.layout.items(self.start_image)[index], self.dtype)
        np.copyto(guess, energy.target, where=np.isnan(guess))
        start = problem.start(energy.prior.variable(guess))
        state, weight, regularizer = self.earlier.states.get(index, (start, 1.0, ""))
        if regularizer != energy.model.regularizer or state.x.shape != start.x.shape:
            return start
        if regularizer == "tgv":
            start.x[1:] = state.x[1:]
        ratio = energy.prior.weight / weight
        return State(start.x, [np.multiply(part, ratio, dtype=self.dtype) for part in state.y])

    def _snapshot(self) -> ImageResult:
        output, now = self.output, self.tracker.current
        if not self.tracker.done:
            output = output.copy()
            items = self.layout.items(output)
            fallback = self.layout.items(self.image)
            for index in self.pending:
                if now is not None and self.energy is not None and index == self.pending[-1]:
                    self.energy.units.to_user(self.energy.prior.image(now.x), items[index])
                else:
                    items[index] = fallback[index]
        warm = _Warm(self.warm.choice, dict(self.warm.states))
        return ImageResult(image=output, _warm=warm, **self.tracker.summary())


def _read_warm_start(warm_start: object, image: Array) -> tuple[Array | None, _Warm]:
    if warm_start is None:
        return None, _Warm()
    if isinstance(warm_start, Result) and not isinstance(warm_start, ImageResult):
        raise TypeError(f"warm_start must hold an image, but found {type(warm_start).__name__}.")
    warm = warm_start._warm if isinstance(warm_start, ImageResult) else None
    start = real_array(
        "warm_start", warm_start.image if isinstance(warm_start, ImageResult) else warm_start
    )
    if start.shape != image.shape:
        raise ValueError(
            f"warm_start has shape {start.shape}, but image has shape {image.shape}. "
            "Pass a result for an image of the same shape, or leave it out."
        )
    return start, warm if isinstance(warm, _Warm) else _Warm()

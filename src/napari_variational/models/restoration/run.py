"""One call of a restoring job: choose the settings, then solve each item."""

import math
from abc import abstractmethod
from dataclasses import asdict, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._arrays import result_dtype, value_range
from napari_variational._types import Array, Index, Work
from napari_variational.models.inputs import known_mask, working_dtype
from napari_variational.models.items import ItemLoop, Kept, Steps, read_warm_start
from napari_variational.models.layout import Layout
from napari_variational.models.restoration.energy import Energy, Model
from napari_variational.models.restoration.settings import Choice, Settings
from napari_variational.models.results import ImageResult
from napari_variational.models.tracking import Solver


class Restoration(ItemLoop):
    stage: ClassVar[str]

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
        self.check_memory()
        solver.require_fit(lambda: self._miniature().problem())
        output = self.new_output()
        super().__init__(layout, output, solver, read_warm_start(warm_start, output.shape))
        self.tracker.parameters = {**asdict(given), **layout.parameters}
        self._model = given.model(layout.spacing)
        self._equivalent_weights: list[float] = []

    @abstractmethod
    def check_memory(self) -> None:
        """Refuse what cannot fit."""

    @abstractmethod
    def choose(self, earlier: Choice | None) -> Work[Choice]:
        """Fill in the settings that were left open."""

    @abstractmethod
    def energy(self, model: Model, item: Array) -> Energy: ...

    def _miniature(self) -> Energy:
        """An energy of this job's kind, to ask whether an algorithm can solve it."""
        axes = len(self.layout.space)
        probe = np.arange(self.layout.item_shape[0] * 2**axes, dtype=float)
        if known_mask(self.image) is not None:
            probe[0] = np.nan
        sigma = None if self.given.sigma is None else 1.0
        stand_in = replace(self.given, weight=1.0, sigma=sigma, offset=0.0, huber=1.0)
        return self.energy(stand_in.model(self.layout.spacing), probe.reshape(-1, *[2] * axes))

    def new_output(self) -> Array:
        return self.layout.new_output(self.image, result_dtype(self.image))

    def placeholder(self, index: Index) -> Array:
        return self.layout.items(self.image)[index]

    def steps(self) -> Steps:
        tracker = self.tracker
        choosing = self.choose(self.earlier.choice)
        self.warm.choice = yield from tracker.busy(choosing, "Estimating the noise")
        settings = self.warm.choice.settings
        if settings.sigma is None:
            settings = replace(settings, weight=(settings.weight or 0.0) * self.strength)
        else:
            settings = replace(settings, sigma=settings.sigma * self.strength)
        tracker.parameters.update(asdict(settings))
        self._model = settings.model(self.layout.spacing)
        yield from self.solve_items()
        if settings.sigma is not None:
            tracker.parameters["weight"] = float(np.median(self._equivalent_weights or [0.0]))
        yield tracker.finish()

    def solve_item(self, index: Index, out: Array) -> Steps:
        item = self.layout.items(self.image)[index]
        if math.isnan(value_range(item)[0]):
            out[...] = np.nan
            self.tracker.note("Slices that hold only NaN are left so.")
            self.tracker.skip()
            return
        energy = self.energy(self._model, item)
        if self.solve_at_once(energy, item, out):
            self.tracker.skip()
        else:
            yield from self._solve(energy, index)
        if energy.known is not None:
            out[~energy.known.any(axis=tuple(range(1, item.ndim)))] = np.nan

    def solve_at_once(self, energy: Energy, item: Array, out: Array) -> bool:
        """Write the result if it needs no iterations, and say whether that was so."""
        if (flat := energy.flat_solution()) is None:
            return False
        energy.units.to_user(flat, out)
        self._equivalent_weights.append(math.inf)
        self.tracker.note("sigma is as large as the image's own variation, so the result is flat.")
        return True

    def _solve(self, energy: Energy, index: Index) -> Steps:
        problem = energy.problem()
        if self.start_image is None:
            start = energy.start(problem)
        else:
            image = self.layout.items(self.start_image)[index]
            start = energy.warm_start(problem, image, self.earlier.states.get(index))
        solutions = energy.solver(self.tracker.solver).iterate(problem, start)
        del start
        solution = yield from self.follow(solutions, energy.write, self.stage, energy.scale)
        if energy.model.sigma is not None:
            self._equivalent_weights.append(energy.equivalent_weight(problem, solution.state))
        self.keep(index, Kept(solution.state, energy.prior.weight, energy.kind))

"""Coarse to fine: warp, linearise, solve, and hand the motion on to the next level."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.algorithms import Solution
from napari_variational.arrays.checks import least_dtype, result_dtype, value_range
from napari_variational.arrays.devices import Device
from napari_variational.arrays.portable import Place, beside, to_host
from napari_variational.arrays.values import Units
from napari_variational.convex import State
from napari_variational.core.results import Progress, Result, Solver, Tracker
from napari_variational.fields.warping import pyramid_shapes, resize, resize_displacement, shape_at
from napari_variational.motion.correlation import (
    ShiftSearch,
    correlation_at,
    local_contrast,
    shape_within,
)
from napari_variational.motion.flow.adaptive import AdaptiveLevel, noise_density
from napari_variational.motion.flow.evidence import HASTY_STEPS, STEPS, Evidence
from napari_variational.motion.flow.level import FlowLevel
from napari_variational.motion.flow.problem import LinearisedFlow, flow_method
from napari_variational.motion.flow.settings import LEAST_HASTY, LEAST_SKIPPED_TO, Settings
from napari_variational.motion.flow.structure import StructureLevel
from napari_variational.motion.images import (
    Frame,
    Level,
    Pyramid,
    Stage,
    coarse_to_fine,
    per_component,
)

_R = TypeVar("_R", bound=Result)

# Pixels. The CPU solves a smaller level in less time than it takes to instruct a GPU to.
_LEAST_ON_DEVICE = 300 * 300
_EXPOSED = 100 * 100  # pixels; on finer levels, noise would bias the gain
_COARSE_STEP_RATIO = 3.0  # on coarse levels, longer primal steps carry large motions farther
_NAMED_ITERATIONS_FACTOR = 20
_LOOSE_TOLERANCE = 1e-2
_SEARCHED = 256 * 256, 96 * 96  # pixels, with and without proposals
_CLEAR_PEAK = 6.0  # standard deviations
_REPEATING = 0.5  # the least correlation at which equal peaks mean a pattern, and not chance
_PIXELS_A_PERIOD = 4
_LEAST_AGREEMENT, _SPARSE_AGREEMENT = 0.3, 0.6  # of the images, and of what is more than noise


def refinement_bytes(
    item_shape: Shape, dtype: DTypeLike = np.float32, structure: bool = False
) -> int:
    """The most memory that refining images of shape ``(channels, *space)`` takes."""
    channels, *space = item_shape
    axes = max(len(space), 2)
    fields = axes + channels
    arrays = fields * (2 * axes + 4) + channels * (axes + 16)
    if structure:
        arrays = axes * (2 * axes + 4) + channels * axes * (axes + 16)
    return arrays * math.prod(space) * np.dtype(dtype).itemsize


class FlowRefinement:
    """The motion between two images of shape ``(channels, *space)``, in which NaN is missing.

    The images share their origin and pixel size, but may differ in shape. ``start`` is a
    displacement on the reference's grid. ``coarsest`` is the greatest factor by which the images
    are shrunk; the default uses the whole pyramid. Adaptive settings match only the ``counted``
    pixels. Only a refinement that ``is_judged`` has `evidence`.
    """

    def __init__(
        self,
        reference: Array,
        moving: Array,
        spacing: tuple[float, ...],
        settings: Settings,
        *,
        start: Array | None = None,
        coarsest: float | None = None,
        counted: Array | None = None,
        is_judged: bool = False,
    ) -> None:
        self._item_shape = reference.shape
        # Sizes are rounded at halves, where the last bit of the unit of length would decide.
        spacing = tuple(round(step / min(spacing), 9) for step in spacing)
        if len(spacing) == 1:  # a line is an image of one row
            reference, moving, spacing = reference[:, None], moving[:, None], spacing * 2
            start = None if start is None else np.stack([np.zeros_like(start), start])
        self._reference, self._moving, self._spacing = reference, moving, spacing
        self._settings, self._start, self._counted = settings, start, counted
        self._space: Shape = reference.shape[1:]
        self._shapes = pyramid_shapes(self._space, spacing, settings.ratio)
        self._finest = sum(
            math.prod(shape) >= LEAST_SKIPPED_TO for shape in self._shapes[1 : settings.finest + 1]
        )
        if coarsest is not None:
            self._drop_levels(coarsest)
        self._units = Units(0.0, 1.0)
        self._now: tuple[FlowLevel, Array] | None = None
        self._duals: Sequence[Array] | None = None
        self._shifts: list[Array] = []  # of large parts of the image
        self._first = np.zeros(len(spacing))  # the shift to begin with
        self._is_judged = is_judged
        self._judges: list[Level] = []
        self._noise = 0.0
        self.is_done = False
        self.period = math.inf  # in pixels, if the images repeat themselves

    def displacement(self) -> Array:
        """The displacement so far, at full resolution, in a new array.

        Once it is found, adaptive settings keep only what the `evidence` supports.
        """
        if self._now is not None:
            level, x = self._now
            field = self._found if self.is_done else to_host(level.displacement(x))
            if self._is_judged and self.is_done and isinstance(level, AdaptiveLevel):
                field = self.evidence.supported(to_host(level.signal))
            field = resize_displacement(field, self._space)
        elif self._start is not None:
            field = np.array(self._start)
        else:
            field = np.zeros((len(self._space), *self._space), np.float32)
        space = self._item_shape[1:]
        return field[-len(space) :].reshape(-1, *space)

    @cached_property
    def evidence(self) -> Evidence:
        """For the motion, once it is found."""
        return Evidence(self._judges, self._found)

    @cached_property
    def _found(self) -> Array:
        assert self._now is not None
        level, x = self._now
        return to_host(level.displacement(x))

    def confidence(self) -> Array:
        return resize(self.evidence.confidence, self._space).reshape(self._item_shape[1:])

    def illumination(self) -> Array:
        """How much brighter the warped image is than the reference, by the model; a new array."""
        if self._now is None or (light := self._now[0].light(self._now[1])) is None:
            return np.zeros(self._item_shape, np.float32)
        gain, (shift, scale) = to_host(self._now[0].gain), self._units
        # A missing pixel has no brightness for the gain to act on.
        change = np.subtract(self._reference, shift, dtype=result_dtype(self._reference))
        change[np.isnan(change)] = 0
        change *= gain - 1
        light = resize(to_host(light) * gain, self._space)
        change += np.multiply(light, scale, dtype=change.dtype)
        return change.reshape(self._item_shape)

    def is_lost(self) -> bool:
        """Whether structure was compared, and correlates too little under the motion."""
        assert self._now is not None
        level, x = self._now
        if not isinstance(level, StructureLevel) or level.agreement(x) >= _LEAST_AGREEMENT:
            return False
        if isinstance(level, AdaptiveLevel) and self.evidence.confidence.max() == 1:
            return level.agreement(x, level.signal) < _SPARSE_AGREEMENT  # the rest may be empty
        return True

    def steps(self, tracker: Tracker[_R], solver: Solver) -> Iterator[Progress[_R]]:
        """Refine. Each warp of the finest level is one part of ``tracker``; the last decides.

        The finest level and all large ones are on the solver's device, and so is their motion.
        """
        solver = solver.tuned(flow_method)
        # float32 places a pixel far more finely than any image does.
        yield tracker.report("Preparing")
        pyramid = self._pyramid(least_dtype(solver.tol))
        shapes = self._shapes[self._finest :][::-1]
        if not solver.device.is_host:
            largest = self._item_shape[0], *shapes[-1]
            need = refinement_bytes(largest, least_dtype(solver.tol), self._settings.structure)
            solver.device.require_memory(need)

        def refine(images: Level, _: None, stage: Stage) -> Generator[Progress[_R], None, None]:
            yield tracker.report(stage.words)
            is_large = stage.is_last or math.prod(images.shape) >= _LEAST_ON_DEVICE
            own = solver if is_large else replace(solver, device=Device())
            self._descend(images, own.device.place)
            del images
            yield tracker.report(stage.words)
            yield from self._warps(tracker, own, stage.words, is_finest=stage.is_last)

        # The estimate stays in this object, from which iterates are drawn.
        yield from coarse_to_fine(
            pyramid, shapes, refine, None, "Matching, level {number} of {count}"
        )
        self.is_done = True

    def _pyramid(self, dtype: np.dtype[Any]) -> Pyramid:
        ends = [*value_range(self._reference), *value_range(self._moving)]
        self._units = Units.spanning(min(ends), max(ends))
        reference, moving = (
            Frame.of(image, self._units, self._spacing, dtype)
            for image in (self._reference, self._moving)
        )
        pyramid = Pyramid(reference, moving, self._spacing)
        pyramid.build(self._shapes, self._shapes[self._finest :])
        if self._is_judged or self._settings.adaptive:
            steps = HASTY_STEPS if self._finest else STEPS
            sizes = (shape_at(self._space, self._spacing, step) for step in steps)
            self._judges = [pyramid.level(shape, keep=True) for shape in sizes]
        if self._settings.adaptive:
            self._noise = noise_density(self._judges[0])
        if self._settings.structure and (self._start is None or self._counted is None):
            checkpoint()
            self._search(pyramid)
        return pyramid

    def _search(self, pyramid: Pyramid) -> None:
        """Find the shift of the whole image, and drop levels too coarse for a repeating pattern."""
        pixels = _SEARCHED[0 if self._settings.proposals else 1]
        level = pyramid.level(shape_within(self._space, self._spacing, pixels), keep=True)
        blur = max(self._settings.blur / min(level.steps), 1.0)
        first, second = (
            local_contrast(frame.values, frame.known, level.sides.tolist(), blur)
            for frame in (level.reference, level.moving)
        )
        peaks = ShiftSearch(first).peaks(second)
        self._shifts = [p.shift * level.steps for p in peaks if p.evidence > _CLEAR_PEAK]
        best = [p.shift for p in peaks if p.is_best]
        if len(best) > 2 and all(correlation_at(first, second, s) > _REPEATING for s in best):
            self._shifts = [best[0] * level.steps]
            steps = (np.array(best[1:]) - best[0]) * level.steps
            self.period = float(np.linalg.norm(steps, axis=1).min())
        if self._start is None and self._shifts and (len(best) == 1 or self.period < math.inf):
            self._first = self._shifts[0]
        if self.period < math.inf:
            self._drop_levels(self.period / _PIXELS_A_PERIOD)

    def _drop_levels(self, coarsest: float) -> None:
        count = sum(max(np.divide(self._space, s)) <= 1.1 * coarsest for s in self._shapes)
        del self._shapes[max(count, self._finest + 1) :]

    def _descend(self, images: Level, place: Place) -> None:
        """Carry the motion, the light and the gain over to this level."""
        shape = images.shape
        blur = self._settings.blur * min(self._spacing) / min(images.spacing)
        settings = replace(self._settings, blur=blur)
        if settings.hasty:  # proposals pay most on the last level but one
            settings = replace(settings, proposals=shape in self._shapes[self._finest + 1 :][:1])
            # The first has seen too little motion to judge by, and half resolution is costly.
            if self._now is None or (self._finest and shape == self._shapes[self._finest]):
                settings = replace(settings, finds_noise=False)
        if settings.lean and shape == self._shapes[self._finest]:  # the coarser levels have done it
            settings = replace(settings, finds_covered=False)
        if settings.adaptive and shape in self._shapes[:2]:  # a wide median gains nothing there
            settings = replace(settings, median=min(settings.median, 1))
        noise = self._noise / math.prod(images.steps)
        parts = images.reference.at(place), images.moving.at(place), images.spacing, settings
        if settings.adaptive:
            level: FlowLevel = AdaptiveLevel(
                *parts, self._now and self._now[0], noise, self._counted
            )
        else:
            level = (StructureLevel if settings.structure else FlowLevel)(*parts)
        checkpoint()
        if self._now is None:
            motion = self._start
            if motion is None:
                motion = np.zeros((len(shape), *shape)) + per_component(self._first / images.steps)
            x = level.unknown(motion.astype(images.reference.values.dtype), None)
        else:
            coarser, x = self._now
            x = level.unknown(coarser.displacement(x), coarser.light(x))
            if self._settings.illumination and not settings.structure:
                level.gain = beside(coarser.gain, x)
        if isinstance(level, StructureLevel):
            is_late = self._is_hasty(shape) or (settings.lean and shape not in self._shapes[-2:])
            shifts = [] if is_late else self._shifts
            x = level.mended(x, [shift / images.steps for shift in shifts])
        elif self._settings.illumination and (self._now is None or math.prod(shape) <= _EXPOSED):
            level.fit_exposure(x)
        self._now = level, x

    def _is_hasty(self, shape: Shape) -> bool:
        return self._settings.hasty and math.prod(shape) >= LEAST_HASTY

    def _warps(
        self, tracker: Tracker[_R], solver: Solver, stage: str, *, is_finest: bool
    ) -> Iterator[Progress[_R]]:
        assert self._now is not None
        level, settings = self._now[0], self._settings
        brief = _brief(solver, settings.iterations)
        step_ratio = 1.0 if is_finest else _COARSE_STEP_RATIO
        self._duals = None
        warps = 1 if self._is_hasty(level.shape) else settings.warps
        tracker.skip((settings.warps - warps) * is_finest)
        for warp in range(1, warps + 1):
            if warp > 1:
                self._now = level, level.without_outliers(self._now[1])
            yield tracker.report(stage)
            decisive = is_finest and warp == warps
            problem = level.linearise(
                self._now[1], step_ratio, settings.relaxation if decisive else 1.0
            )
            yield tracker.report(stage)
            if solver.is_automatic and not is_finest:
                counts = self._advance(level, problem, brief.max_iter)
                yield from (tracker.report(stage) for _ in counts)
            else:
                solutions = self._solve(level, problem, solver if decisive else brief)
                if is_finest:
                    yield from tracker.follow(solutions, stage, decisive=decisive)
                else:
                    yield from (tracker.report(stage) for _ in solutions)
            if isinstance(level, AdaptiveLevel) and not decisive:
                level.learn(problem, self._now[1])
            del problem  # so that it is freed before the next is made
        self._duals = None

    def _first_state(self, problem: LinearisedFlow) -> State:
        x = problem.damping.centre
        return problem.start(x) if self._duals is None else State(x, self._duals)

    def _advance(self, level: FlowLevel, problem: LinearisedFlow, count: int) -> Iterator[None]:
        """So many iterations, whose gap would be measured for nobody."""
        method = flow_method(problem, self._first_state(problem))
        self._now, self._duals = (level, method.x), method.y
        for done in range(0, count, method.stride):
            method.advance(min(method.stride, count - done))
            self._now, self._duals = (level, method.x), method.y
            yield

    def _solve(
        self, level: FlowLevel, problem: LinearisedFlow, solver: Solver
    ) -> Iterator[Solution]:
        solutions = solver.iterate(problem, self._first_state(problem))
        for solution in solutions:
            self._now, self._duals = (level, solution.x), solution.y
            yield solution


def _brief(solver: Solver, iterations: int) -> Solver:
    """The solver of a warp that only prepares the next."""
    if not solver.is_automatic:  # the count suits the fused method; others need longer
        solver, iterations = (
            replace(solver, tol=_LOOSE_TOLERANCE),
            _NAMED_ITERATIONS_FACTOR * iterations,
        )
    return replace(solver, max_iter=min(iterations, solver.max_iter))

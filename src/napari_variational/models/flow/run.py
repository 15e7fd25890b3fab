"""One call of `optical_flow`: choose the settings, then refine pair after pair."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._arrays import result_dtype
from napari_variational._types import Array, Index, Shape
from napari_variational.fields.warping import warp_item
from napari_variational.models.flow.automatic import automatic_settings
from napari_variational.models.flow.level import Level
from napari_variational.models.flow.linearised import LinearisedFlow
from napari_variational.models.flow.pairs import Pairs
from napari_variational.models.flow.refinement import Refinement, refinement_bytes
from napari_variational.models.flow.result import FlowResult
from napari_variational.models.flow.settings import QUALITIES, Settings
from napari_variational.models.inputs import least_dtype
from napari_variational.models.memory import require_memory
from napari_variational.models.motion import Frame, displacement_of, has_blank
from napari_variational.models.results import Progress
from napari_variational.models.tracking import Solver, Tracker
from napari_variational.models.warm import fingerprint, kept_by

_AUTOMATIC = ("weight", "huber", "blur")
# A finished result for the same images and a similar weight has no use for coarse levels.
_SIMILAR_WEIGHT = 2.0
_WARM_SHRINK = 1.25
_VOLUME_RATIO = 1.5  # volumes take long, and a denser pyramid gains them little


@dataclass(frozen=True)
class Options:
    weight: float | None
    huber: float | None
    blur: float | None
    quality: str
    strength: float
    illumination: bool


@dataclass
class _Warm:
    """What a result keeps for a warm start: the checksum and weight of each pair it has solved."""

    solved: dict[Index, tuple[object, float]] = field(default_factory=dict)

    def is_close(self, index: Index, checksum: object, weight: float) -> bool:
        images, earlier = self.solved.get(index, (None, weight))
        return images == checksum and max(earlier / weight, weight / earlier) <= _SIMILAR_WEIGHT


class _Outputs(NamedTuple):
    displacement: Array
    warped: Array
    illumination: Array


class Flow:
    def __init__(self, pairs: Pairs, options: Options, solver: Solver, warm_start: object) -> None:
        self.pairs, self.options, self.layout = pairs, options, pairs.layout
        shape, field_shape = self.layout.shape, self.layout.field_shape
        dtype = np.result_type(result_dtype(pairs.reference), result_dtype(pairs.moving))
        outputs = (math.prod(field_shape) + 2 * math.prod(shape)) * dtype.itemsize
        require_memory(
            outputs + refinement_bytes(self.layout.item_shape, least_dtype(solver.tol)),
            f"Optical flow on images of shape {shape}",
            "Work on a crop or on fewer frames, or solve the slices one by one with batch_axes.",
        )
        solver.require_fit(_miniature)
        self.start, self.earlier = _read_warm_start(warm_start, field_shape)
        self.warm = _Warm()
        self.outputs = _Outputs(*(np.zeros(s, dtype) for s in (field_shape, shape, shape)))
        self.pending = list(self.layout.indices())[::-1]
        self.refinement: Refinement | None = None
        self.settings = _fixed_settings(options, len(self.layout.space))
        self.tracker = Tracker(solver, len(self.pending) * self.settings.warps, self._snapshot)
        self.tracker.parameters = {**asdict(options), **pairs.parameters}

    def steps(self) -> Iterator[Progress[FlowResult]]:
        options, tracker = self.options, self.tracker
        chosen: dict[str, Any] = {name: getattr(options, name) for name in _AUTOMATIC}
        if None in chosen.values():
            yield tracker.report("Estimating the noise")
            given = {name: value for name, value in chosen.items() if value is not None}
            chosen = automatic_settings(self.pairs) | given
        chosen["weight"] *= options.strength
        self.settings = replace(self.settings, **chosen)
        tracker.parameters.update(chosen, strength=1.0)
        while self.pending:
            yield from self._solve(self.pending[-1])
            self._write(self.outputs, self.pending.pop(), self.refinement)
            self.refinement = None
        self.start = None
        yield tracker.finish()

    def _solve(self, index: Index) -> Iterator[Progress[FlowResult]]:
        reference, moving = self.pairs.images(index)
        is_same = np.array_equal(reference, moving, equal_nan=True)
        if is_same or has_blank(reference, moving):
            if not is_same:
                self.tracker.note("An image that is constant or wholly missing shows no motion.")
            self.tracker.skip(self.settings.warps)
            yield self.tracker.report("Matching")
            return
        checksum = fingerprint(reference, moving)
        is_close = self.earlier.is_close(index, checksum, self.settings.weight)
        self.refinement = Refinement(
            reference,
            moving,
            self.layout.spacing,
            self.settings,
            start=None if self.start is None else self.layout.fields(self.start)[index],
            coarsest=_WARM_SHRINK if is_close else None,
        )
        yield from self.refinement.steps(self.tracker)
        self.warm.solved[index] = checksum, self.settings.weight

    def _write(self, outputs: _Outputs, index: Index, refinement: Refinement | None) -> None:
        with_alpha = replace(self.layout, alpha=False)
        moving = with_alpha.items(self.pairs.moving)[self.pairs.sources(index)[1]]
        if refinement is not None:
            displacement = refinement.displacement().astype(outputs.warped.dtype, copy=False)
            self.layout.fields(outputs.displacement)[index] = displacement
            self.layout.items(outputs.illumination)[index] = refinement.illumination()
            moving = warp_item(moving.astype(displacement.dtype), displacement, "linear")
        with_alpha.items(outputs.warped)[index] = moving

    def _snapshot(self) -> FlowResult:
        outputs = self.outputs
        if not self.tracker.done:
            outputs = _Outputs(*(array.copy() for array in outputs))
            for index in self.pending:
                self._write(outputs, index, self.refinement if index == self.pending[-1] else None)
        warm = _Warm(dict(self.warm.solved))
        return FlowResult(**outputs._asdict(), _warm=warm, **self.tracker.summary())


def _fixed_settings(options: Options, axes: int) -> Settings:
    """The settings that do not depend on the images' content."""
    # A line is quick either way, and has too few neighbours to recover from a hasty step.
    settings = QUALITIES["accurate" if axes == 1 else options.quality].settings
    if axes == 3:
        settings = replace(settings, ratio=max(settings.ratio, _VOLUME_RATIO))
    return settings if options.illumination else replace(settings, illumination=0.0)


def _miniature() -> LinearisedFlow:
    frame = Frame(np.eye(2, dtype=np.float32)[None], None)
    return Level(frame, frame, (1.0, 1.0), Settings()).linearise(np.zeros((3, 2, 2), np.float32))


def _read_warm_start(warm_start: object, shape: Shape) -> tuple[Array | None, _Warm]:
    if warm_start is None:
        return None, _Warm()
    start = displacement_of("warm_start", warm_start)
    if start.shape != shape:
        raise ValueError(
            f"warm_start has shape {start.shape}, but the displacement will have shape {shape}. "
            "Pass a result for images of the same shape, or leave it out."
        )
    return np.nan_to_num(start), kept_by(warm_start, _Warm)

"""One call of `optical_flow`: choose the settings, then refine pair after pair."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms.registry import find_algorithm
from napari_variational.fields.warping import warp_item
from napari_variational.models.flow.automatic import automatic_settings
from napari_variational.models.flow.level import Frame, Level
from napari_variational.models.flow.pairs import Index, Pairs
from napari_variational.models.flow.refinement import Refinement, refinement_bytes, working_type
from napari_variational.models.flow.result import FlowResult
from napari_variational.models.flow.settings import QUALITIES, Settings
from napari_variational.models.inputs import real_array, result_dtype, value_range
from napari_variational.models.memory import require_memory
from napari_variational.models.results import Progress, Result
from napari_variational.models.tracking import Solver, Tracker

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

    solved: dict[Index, tuple[int, float]] = field(default_factory=dict)

    def is_close(self, index: Index, checksum: int, weight: float) -> bool:
        images, earlier = self.solved.get(index, (None, weight))
        return images == checksum and max(earlier / weight, weight / earlier) <= _SIMILAR_WEIGHT


class _Outputs(NamedTuple):
    displacement: Array
    warped: Array
    illumination: Array


class Flow:
    def __init__(self, pairs: Pairs, options: Options, solver: Solver, warm_start: object) -> None:
        self.pairs, self.options, self.layout = pairs, options, pairs.layout
        shape, channel = self.layout.shape, self.layout.channel_axis
        field_shape = (len(self.layout.space), *(n for a, n in enumerate(shape) if a != channel))
        dtype = np.result_type(result_dtype(pairs.reference), result_dtype(pairs.moving))
        outputs = (math.prod(field_shape) + 2 * math.prod(shape)) * dtype.itemsize
        require_memory(
            outputs + refinement_bytes(self.layout.item_shape, working_type(solver.tol)),
            f"Optical flow on images of shape {shape}",
            "Work on a crop or on fewer frames, or solve the slices one by one with batch_axes.",
        )
        _check_algorithm(solver)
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
        if np.array_equal(reference, moving, equal_nan=True) or self._is_blank(reference, moving):
            for _ in range(self.settings.warps):
                self.tracker.skip()
            yield self.tracker.report("Matching")
            return
        checksum = zlib.crc32(np.ascontiguousarray(reference).data)
        checksum = zlib.crc32(np.ascontiguousarray(moving).data, checksum)
        is_close = self.earlier.is_close(index, checksum, self.settings.weight)
        self.refinement = Refinement(
            reference,
            moving,
            self.layout.spacing,
            self.settings,
            start=None if self.start is None else self._fields(self.start)[index],
            coarsest=_WARM_SHRINK if is_close else None,
        )
        yield from self.refinement.steps(self.tracker)
        self.warm.solved[index] = checksum, self.settings.weight

    def _is_blank(self, *images: Array) -> bool:
        if all(low < high for low, high in map(value_range, images)):
            return False
        self.tracker.note("An image that is constant or wholly missing shows no motion.")
        return True

    def _fields(self, displacement: Array) -> Array:
        """A view of shape ``(*batch, ndim, *space)``."""
        channel = self.layout.channel_axis
        if channel is None:
            as_channels = np.moveaxis(displacement, 0, -1)
            return replace(self.layout, channel_axis=displacement.ndim - 1).items(as_channels)
        return replace(self.layout, alpha=False).items(np.moveaxis(displacement, 0, channel))

    def _write(self, outputs: _Outputs, index: Index, refinement: Refinement | None) -> None:
        with_alpha = replace(self.layout, alpha=False)
        moving = with_alpha.items(self.pairs.moving)[self.pairs.sources(index)[1]]
        if refinement is not None:
            displacement = refinement.displacement().astype(outputs.warped.dtype, copy=False)
            self._fields(outputs.displacement)[index] = displacement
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


def _check_algorithm(solver: Solver) -> None:
    if solver.algorithm.name != "auto":
        frame = Frame(np.eye(2, dtype=np.float32)[None], None)
        problem = Level(frame, frame, (1.0, 1.0), Settings()).linearise(np.zeros((3, 2, 2), "f"))
        find_algorithm(solver.algorithm, problem)


def _read_warm_start(warm_start: object, shape: Shape) -> tuple[Array | None, _Warm]:
    if warm_start is None:
        return None, _Warm()
    warm = warm_start._warm if isinstance(warm_start, Result) else None
    if isinstance(warm_start, Result) and not hasattr(warm_start, "displacement"):
        raise TypeError(
            f"warm_start must hold a displacement, but found {type(warm_start).__name__}."
        )
    start = real_array("warm_start", getattr(warm_start, "displacement", warm_start))
    if start.shape != shape:
        raise ValueError(
            f"warm_start has shape {start.shape}, but the displacement will have shape {shape}. "
            "Pass a result for images of the same shape, or leave it out."
        )
    return np.nan_to_num(start), warm if isinstance(warm, _Warm) else _Warm()

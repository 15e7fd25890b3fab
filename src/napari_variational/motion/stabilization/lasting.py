"""Tell non-rigid jitter from lasting changes of size and shape, such as growth or a crawling cell.

Jitter is what sets a frame apart from the frames before it and from those after it alike. A lasting
change sets it apart from the two in opposite ways, or from only one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.fields.warping import resize, shape_at, smooth
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion import linear
from napari_variational.motion.deformation import Deformation
from napari_variational.motion.series import spread
from napari_variational.motion.stabilization.frames import Frames
from napari_variational.motion.stabilization.template import Template
from napari_variational.motion.stiffness import Sample

_PROBES = 8  # frames that are compared with their neighbours
_NEIGHBOURS = 2  # on each side
_CELL = 8  # pixels of the grid on which the motions are compared
_LEAST_AREA = 0.1  # of a template
_DEGREES = 4  # of the polynomials in time, each of which needs three frames


@dataclass(frozen=True)
class Constants:
    """Scored on drawn cases (benchmarks/constants.py)."""

    pooled: float = 2.0  # cells over which the evidence is averaged
    better: float = 0.9  # of a simpler trend's error, what a freer one must stay below
    clear: float = 0.6  # and somewhere below this, if there is a trend at all
    least: float = 0.1  # the share of jitter in the motion from which on some is removed
    whole: float = 0.3  # and all


CONSTANTS = Constants()


class Probe(NamedTuple):
    time: int
    before: list[int]
    after: list[int]


def _probes(template: Template, times: Sequence[int]) -> list[Probe]:
    """Frames with as many neighbours on each side, so that a steady change cancels."""
    reach = min(_NEIGHBOURS, (len(times) - 1) // 2)
    places = [n for n in range(reach, len(times) - reach) if times[n] in template.members]
    return [
        Probe(times[n], list(times[n - reach : n]), list(times[n + 1 : n + 1 + reach]))
        for n in spread(places, _PROBES * bool(reach))
    ]


def jitter_samples(
    template: Template, frames: Frames, times: Sequence[int], matrices: Array
) -> list[Sample]:
    """Frames beside the mean of their neighbours, which has their share of a lasting change."""
    return [
        template.of_frames(frames, before + after, matrices).sample(
            frames, time, template.members[time]
        )
        for time, before, after in _probes(template, times)
    ]


@dataclass(frozen=True)
class Lasting:
    """The ``trend`` of the non-rigid motion at some ``times``, on a coarse grid of a template.

    ``share`` is 1 where the rest of that motion is jitter, and 0 where it is the specimen's own.
    """

    times: list[int]
    trend: Array
    share: Array
    has_trend: bool

    @classmethod
    def of(
        cls, template: Template, frames: Frames, times: Sequence[int], matrices: Array
    ) -> "Lasting":
        """The members have been fitted freely, and ``matrices`` are the rigid maps."""
        shape = shape_at(template.shape, template.spacing, _CELL * min(template.spacing))
        free = next(iter(template.members.values()))
        sides = np.divide(template.spacing, min(template.spacing)).reshape(-1, *[1] * len(shape))

        def field(time: int, fit: Deformation) -> Array:
            return _beyond(template.start(matrices[time], "rigid").matrix, fit, template, shape)

        def pooled(products: Array) -> Array:
            """The mean over frames and near places. A linear map is one for all places."""
            values = np.mean(np.sum(products * sides**2, axis=1), axis=0)
            if not free.is_bent:
                return np.full(shape, values.mean())
            return smooth(values, [CONSTANTS.pooled] * len(shape))

        def against(time: int, others: list[int]) -> Array:
            level = template.of_frames(frames, others, matrices).level(frames.tracked(time), time)
            start = replace(template.start(matrices[time], free.model), weight=free.weight)
            return field(time, template.approach(level, start))

        known = list(template.members)
        fields = np.array([field(*member) for member in template.members.items()])
        trend, least = np.zeros_like(fields), np.full(shape, np.inf)
        trends = [(x, pooled(errors**2)) for x, errors in _trends(np.array(known), fields)]
        for fitted, error in trends:
            is_better = error < CONSTANTS.better * least
            trend += smooth(is_better.astype(np.float32), [1.0] * len(shape)) * (fitted - trend)
            least = np.where(is_better, error, least)
        # Of the many places of a deformation, some show a slight trend by chance.
        clear = CONSTANTS.clear if free.is_bent else 1.0
        has_trend = bool(np.any(least < clear * trends[0][1]))
        if not (probes := _probes(template, times)):
            return cls(known, trend, np.zeros(shape, np.float32), has_trend)
        past = np.array(parallel_map(lambda probe: against(probe.time, probe.before), probes))
        future = np.array(parallel_map(lambda probe: against(probe.time, probe.after), probes))
        motion = np.maximum(pooled((fields - trend) ** 2), pooled((past + future) ** 2) / 4)
        share = pooled(past * future) / (motion + 1e-12)
        share = np.interp(share, (CONSTANTS.least, CONSTANTS.whole), (0, 1))
        return cls(known, trend, share.astype(np.float32), has_trend)

    @property
    def is_found(self) -> bool:
        """Whether any of the motion lasts."""
        return self.has_trend or bool(np.mean(self.share == 0) > _LEAST_AREA)

    @property
    def has_jitter(self) -> bool:
        return bool(np.mean(self.share > 0.5) > _LEAST_AREA)

    def jitter(self, time: int, field: Array) -> Array:
        """The part of a frame's non-rigid motion that is to be removed."""
        place = float(np.interp(time, self.times, range(len(self.times))))
        before, after = self.trend[int(place)], self.trend[int(np.ceil(place))]
        trend = before + place % 1 * (after - before)
        return resize(self.share, field.shape[1:]) * (field - resize(trend, field.shape[1:]))

    def steadied(self, time: int, rigid: Array, fit: Deformation, template: Template) -> Array:
        """The matrix of a linear fit, without its lasting excess over the ``rigid`` one."""
        shape = self.share.shape
        steps = np.divide(template.shape, shape)
        field = self.jitter(time, _beyond(rigid, fit, template, shape))
        change = linear.linear_part(field / steps.reshape(-1, *[1] * len(shape)))
        to_template = linear.from_level(steps.tolist())
        matrix = rigid @ to_template @ change @ np.linalg.inv(to_template)
        return linear.nearest_map(matrix, fit.model, template.shape, template.spacing)


def _beyond(rigid: Array, fit: Deformation, template: Template, shape: Shape) -> Array:
    """How far a fit goes beyond a rigid map, in the template's pixels, on a grid of ``shape``."""
    if fit.bend is not None:
        return resize(fit.bend, shape)
    to_template = linear.from_level(np.divide(template.shape, shape).tolist())
    places = linear.mapped(to_template, np.indices(shape))
    return (linear.mapped(np.linalg.solve(rigid, fit.matrix), places) - places).astype(np.float32)


def _trends(times: Array, fields: Array) -> list[tuple[Array, Array]]:
    """Polynomials in time, each with the errors that it makes in a frame that it has not seen."""
    count, found = len(times), []
    for degree in range(min(_DEGREES, max(count // 3, 1))):
        powers = np.vander((times - times.mean()) / max(np.ptp(times), 1), degree + 1)
        hat = powers @ np.linalg.pinv(powers)
        fitted = np.tensordot(hat, fields, 1)
        unseen = np.maximum(1 - hat.diagonal(), 1e-6).reshape(-1, *[1] * (fields.ndim - 1))
        found.append((fitted, (fields - fitted) / unseen))
    return found

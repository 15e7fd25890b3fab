"""One run of `denoise`: minimise each item, refine it, and let neighbouring frames help."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.crops import Crops
from napari_variational.arrays.values import Units
from napari_variational.core.plan import KEPT_BYTES
from napari_variational.core.run import Steps
from napari_variational.denoising.frames import PIECE, PIECE_COPIES, Frame, working_units
from napari_variational.denoising.plan import DenoisingPlan
from napari_variational.denoising.refinement import ChannelNoise, weight_by_rule
from napari_variational.denoising.series import Neighbour, denoise_with, motion_between
from napari_variational.denoising.stabiliser import StabilisedEnergy, Stabiliser
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN, SATURATED
from napari_variational.estimation.noise import Variance
from napari_variational.kernels.threads import thread_count
from napari_variational.restoration.denoising import DenoisingEnergy
from napari_variational.restoration.model import Model
from napari_variational.restoration.run import Restoration

_CHANGES = "The noise changes from one frame or plane to another, and was followed."


class _Link(NamedTuple):
    """A refined frame of a series, and the motion to it from the one before."""

    place: Index
    frame: Frame
    motion: Array | None


class Denoising(Restoration):
    """A series is held only as far as its frames still help others."""

    plan: DenoisingPlan

    def __init__(self, plan: DenoisingPlan, arguments: Any) -> None:
        super().__init__(plan, arguments)
        self._links: list[_Link] = []
        self._waiting = 0  # the last links, whose results are not final
        self._units: dict[int, Units] = {}

    def order(self) -> list[Index]:
        """One series after another."""
        if self.plan.time_axis is None:
            return super().order()
        place = self.layout.batch_axes.index(self.plan.time_axis)
        return sorted(super().order(), key=lambda index: index[:place] + index[place + 1 :])

    def working_bytes(self) -> int:
        if self.plan.refinement is None:
            return super().working_bytes()
        channels, *space = self.layout.item_shape
        pixels, frames = math.prod(space), 1 + 2 * self.plan.time_reach
        held = pixels * (channels * (3 * frames - 1) + (frames - 1) * (1 + len(space) / 2))
        state = min(4 * math.prod(self.layout.shape) * (1 + len(space)), KEPT_BYTES)
        copies = PIECE_COPIES + 4 * (min(thread_count(), 8) - 2) + 20 * (channels - 1)
        refining = state + 4 * min(pixels, PIECE) * copies
        return int(4 * held + max(refining, super().working_bytes()))

    def solve_item(self, index: Index) -> Steps:
        if self.plan.refinement is None:
            yield from super().solve_item(index)
            return
        item, out = self.item(index), self.layout.items(self.outputs["image"])[index]
        model, noises = self._noise_of(index, item)

        def energy(item: Array) -> DenoisingEnergy:
            arguments = model, item, self.layout.spacing, self.dtype
            if not model.noise_level:
                return DenoisingEnergy(*arguments)
            stabiliser = Stabiliser([noise.variance for noise in noises], model.noise_level)
            return StabilisedEnergy(*arguments, stabiliser)

        yield from self.minimise((*index, slice(None)), item, energy, self.plan.forward.stage)
        yield self.tracker.report("Refining")
        frame = self._frame(index, item, out, noises)
        if frame is not None:
            frame.refine(model, None if self.plan.time_reach else out)
        self.put_back_padding(self.outputs, index)
        if self.plan.time_reach:
            yield from self._extend_series(index, frame)

    def _noise_of(self, index: Index, item: Array) -> tuple[Model, list[ChannelNoise]]:
        """The plan's noise, unless this item's is clearly another."""
        plan, spacing = self.plan, self.layout.spacing
        assert plan.refinement is not None
        model, usual, (variances, correlation) = plan.model, plan.usual, plan.refinement
        assert variances is not None
        assert correlation is not None
        if usual is None:
            return model, [ChannelNoise(variance, correlation) for variance in variances]
        if self.layout.batch_axes and not usual.fits(item, spacing):
            if not self.surveys:
                self.survey(*self.images())
            key = self.surveys[0].key
            own = self.recall("choice", index, key, lambda: self.surveys[0].sample(index).usual)
            if own is not None:
                # What the plan makes of the usual noise, as by its strength, holds for this too.
                triples = zip(
                    own.noise.variances, variances, usual.noise.variances, item, strict=True
                )
                variances = tuple(_in_proportion(*each) for each in triples)
                usual, correlation = own, own.noise.correlation
                weight = weight_by_rule(model, Crops(item[None], spacing), correlation)
                model = replace(model, weight=weight if own.noise.level else 0.0)
                self.tracker.note(_CHANGES)
        factors = [usual.depth_factors(item, n, spacing) for n in range(len(item))]
        if any(np.ndim(each) for each in factors):
            self.tracker.note(_CHANGES)
        return model, [
            ChannelNoise(v, correlation, f) for v, f in zip(variances, factors, strict=True)
        ]

    def _frame(
        self, index: Index, item: Array, pilots: Array, noises: list[ChannelNoise]
    ) -> Frame | None:
        """None if no channel has both values and noise."""
        usable = {
            n: each
            for n, each in enumerate(noises)
            if each.variance.floor and not np.isnan(pilots[n].flat[0])
        }
        if not usable:
            return None
        # The frames of a series share their units.
        own = {n: working_units(pilots[n], noise.variance) for n, noise in usable.items()}
        self._units = own | self._units if self._links else own
        survey = self.surveys[0] if self.plan.masking else None
        noiseless = None if survey is None else survey.marked(FOREIGN | SATURATED | DEFECTS, index)
        return Frame(
            item, pilots, usable, self._units, self.layout.spacing, self.plan.origin, noiseless
        )

    def _extend_series(self, index: Index, frame: Frame | None) -> Steps:
        """Finish the frames whose neighbours are all there. None helps across an empty frame."""
        links, reach, axis = self._links, self.plan.time_reach, self.plan.time_axis
        assert axis is not None
        if links and (frame is None or frame.numbers != links[-1].frame.numbers):
            yield from self._finish(0)
        if frame is not None:
            links.append(
                _Link(index, frame, motion_between(links[-1].frame, frame) if links else None)
            )
            self._waiting += 1
        is_last = index[self.layout.batch_axes.index(axis)] == self.layout.shape[axis] - 1
        yield from self._finish(0 if is_last else reach)

    def _finish(self, left: int) -> Steps:
        links, reach = self._links, self.plan.time_reach
        while self._waiting > left:
            yield self.tracker.report("Borrowing from neighbouring frames")
            at = len(links) - self._waiting
            later = [Neighbour(link.frame, link.motion, 1) for link in links[at + 1 :][:reach]]
            earlier = [
                Neighbour(links[n - 1].frame, links[n].motion, -1)
                for n in range(at, max(at - reach, 0), -1)
            ]
            index, frame, _ = links[at]
            denoise_with(frame, (earlier, later), self.layout.items(self.outputs["image"])[index])
            self.put_back_padding(self.outputs, index)
            self._waiting -= 1
        del links[: -2 * reach if left else None]


def _in_proportion(own: Variance, planned: Variance, usual: Variance, values: Array) -> Variance:
    """``own`` times ``planned`` over ``usual``, at the mean of the ``values``."""
    known = values[~np.isnan(values)]
    if not (usual.floor and known.size):
        return own
    mean = known.mean(dtype=np.float64)
    return own.times(float(planned.at(mean) / usual.at(mean)))

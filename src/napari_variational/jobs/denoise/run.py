"""One call of `denoise` with a refinement: total variation first, then what it has taught."""

from dataclasses import replace

from napari_variational._types import Array, Index
from napari_variational.core.run import Steps
from napari_variational.estimation.detector import is_white
from napari_variational.jobs.denoise.detector import Choice, Given
from napari_variational.restoration.choice import NO_NOISE
from napari_variational.restoration.denoising import Stabilised, Stabiliser
from napari_variational.restoration.pipeline import Restoration
from napari_variational.restoration.refinement import refine

_CORRELATED = (
    "Neighbouring pixels share their noise, as after resampling, and it was removed as such. "
    "If that grain is detail, lower the strength or give noise_level."
)


class RefinedDenoising(Restoration):
    given: Given  # set by the job
    _choice: Choice
    _is_refining = False

    def prepare(self) -> Steps:
        given, tracker = self.given, self.tracker
        choice = given.known(self.model)
        if self.masking or choice is None:
            (self._survey,) = yield from self.survey((self.image, self.layout))
        if choice is None:
            assert self._survey is not None
            key = repr(given), self.model, self._survey.key
            if (choice := self.earlier.get("choice", "detector", key)) is None:
                choosing = given.choose(self.model, self._survey.sample(), self.layout)
                choice = yield from tracker.busy(choosing, "Estimating the noise")
            self.warm.put("choice", "detector", key, choice)
            if not choice.weight and self.model.weight is None:
                tracker.note(NO_NOISE)
            if given.correlation is None and not is_white(choice.correlation):
                tracker.note(_CORRELATED)
        self._choice = choice = choice.scaled(self.strength)
        self.model = replace(self.model, weight=choice.weight, noise_level=choice.level)
        if choice.level:
            self.forward = Stabilised(Stabiliser(choice.variances, choice.level))
        tracker.parameters.update(choice.parameters)

    def _restore(self, index: Index, item: Array, out: Array) -> Steps:
        yield from super()._restore(index, item, out)
        self._is_refining = True
        for noisy, pilot, variance in zip(item, out, self._choice.variances, strict=True):
            work = refine(noisy, pilot, variance, self._choice.correlation, self.layout.spacing)
            yield from self.tracker.busy(work, "Refining")
        self._is_refining = False

    def draw_waiting(self, index: Index, out: Array) -> None:
        if not (self._is_refining and index == self._pending[-1]):  # else it holds the first stage
            super().draw_waiting(index, out)

"""The automatic fill: hide known pixels of the hole's shape, and see which method restores them.

The methods are kriging, the mean of similar places, and Fourier blocks that sharpen the mean of
those two; in a time series, the other frames as well.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.core.results import finish
from napari_variational.inpainting.holes import Box
from napari_variational.inpainting.kriging import KrigingModel, Spectrum
from napari_variational.inpainting.sparsity import SpectralModel, block_for
from napari_variational.inpainting.surroundings import Surroundings, shifted_crop
from napari_variational.inpainting.window import Monitor, Steps, Window

_MARGIN = 4  # known pixels round a hole; they screen it from those further out
_SAMPLED = {1: 200, 2: 40, 3: 12}  # pixels round a hole, from which its spectrum is fitted
_LEAST_SEEN = 0.3  # the share of a hole that other frames must show


@dataclass(frozen=True)
class Constants:
    slack: float = 0.15  # see `Surroundings.bounds`
    growth: float = 2.0
    copies: int = 16  # similar places that are averaged
    trials: int = 3  # at most; the next is run only while the favourite is behind
    handicap: float = 0.5  # a trial is noisy, so a rival needs this share of the favourite's error
    frame_noise: float = 2.0  # variances of the noise, by which other frames may lose and be taken


CONSTANTS = Constants()


class Methods:
    """The fills of one hole. Each is ``(channels, pixels)``, in the units of the surroundings.

    ``guide`` is what other frames show of the surroundings, with NaN where they show nothing.
    """

    def __init__(self, around: Surroundings, guide: Array | None = None) -> None:
        self.around, self.guide = around, guide
        self._model_of, self._rough = self, dict[str, Array]()

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return self.around.bounds(CONSTANTS.slack, CONSTANTS.growth)

    @cached_property
    def limited(self) -> Surroundings:
        """Without what the rim does not suggest, such as a bright spot a few pixels away."""
        return replace(self.around, values=np.clip(self.around.values, *self._bounds))

    def fill(self, method: str, monitor: Monitor) -> Steps[Array]:
        run: Callable[[Monitor], Steps[Array]] = getattr(self, f"_{method}")
        return run(monitor)

    def first(self, monitor: Monitor) -> Steps[Array]:
        """A quick fill, to show while the trials run."""
        self._rough["kriging"] = yield from self.fill("kriging", monitor.rough(is_shown=True))
        return self._rough["kriging"]

    def rough(self, method: str, monitor: Monitor) -> Array:
        """The same fill, quickly and on the side."""
        if method not in self._rough:
            self._rough[method] = finish(self.fill(method, monitor.rough()), lambda _: checkpoint())
        return self._rough[method]

    def alternative(self, attempt: int, monitor: Monitor) -> Steps[tuple[Array, str]]:
        """Another fill and its method: a copy of one similar place, or else one method alone."""
        if self._similar:
            place = self._similar[(attempt - 1) % len(self._similar)]
            return (yield from self._mean_of([place], monitor)), "copies"
        method = ("kriging", "fourier")[(attempt - 1) % 2]
        return (yield from self.fill(method, monitor)), method

    @cached_property
    def _offsets(self) -> list[Array]:
        """To the places of the trials."""
        apart = max(self.around.depth, 4)
        return [at for at, _ in self.around.similar_places(CONSTANTS.trials, apart, to_copy=False)]

    def hidden_in_time(self) -> Array:
        """The pixels of the trial of other frames, which must have no say in the motion."""
        own = self.around.own
        whole = tuple(slice(0, n) for n in own.shape)
        return np.any([own, *(shifted_crop(own, whole, -at) for at in self._offsets[:1])], axis=0)

    def best(self, monitor: Monitor) -> str:
        """The winner of the trials. Without room for any, it is the favourite."""
        trials = [trial for at in self._offsets if (trial := self._hiding(at)) is not None]
        if self._is_seen_in_time():
            # Other frames bring their own noise, but also what the rim cannot tell.
            allowed = CONSTANTS.frame_noise * np.mean(np.square(self.around.noise))
            errors = [trials[0].error(name, monitor) for name in ("time", "kriging") if trials]
            if not errors or errors[0] - allowed <= errors[1]:
                return "time"
        names, scores = ("fourier", "kriging", "copies"), np.zeros(3)
        for trial in trials:
            scores += np.log([trial.error(name, monitor) + 1e-12 for name in names])
            scores[0] += np.log(CONSTANTS.handicap)
            if scores.argmin() == 0:
                break
        return names[scores.argmin()]

    def _is_seen_in_time(self) -> bool:
        """Whether other frames show enough of the hole, and known pixels to compare them by."""
        if self.guide is None:
            return False
        is_seen = ~np.isnan(self.guide)
        is_shared = all(channel.any() for channel in is_seen & ~self.around.unknown)
        return is_shared and bool(is_seen[:, self.around.own].mean() >= _LEAST_SEEN)

    def error(self, method: str, monitor: Monitor) -> float:
        """The mean squared error of a trial."""
        truth = self.around.values[:, self.around.own]
        return float(np.mean(np.square(self.rough(method, monitor) - truth), dtype=np.float64))

    def _hiding(self, offset: Array) -> "Methods | None":
        hidden, guide = self.around.hiding(offset), self.guide
        if not hidden.own.any() or any(channel.all() for channel in hidden.unknown):
            return None
        if guide is not None:
            guide = replace(self.around, values=guide).hiding(offset).values
        trial = Methods(hidden, guide)
        trial._model_of = self  # fitting a spectrum again would change little
        return trial

    @cached_property
    def _similar(self) -> list[tuple[float, Array]]:
        """Misfits and crops of the most similar places, the best first.

        Each takes the level of the rim, and then keeps only what the rim suggests.
        """
        if not (places := self.around.similar_places(CONSTANTS.copies, 4, to_copy=True)):
            return []
        box, (offsets, misfits) = self.paste_box, zip(*places, strict=True)
        near, (low, high) = self.limited.cropped(box), (end[:, *box] for end in self._bounds)
        crops = self.around.shifted(list(offsets), box)
        on_rim, axes = (
            ~np.isnan(crops) & ~near.unknown & (near.distances <= 2),
            range(2, crops.ndim),
        )
        levels = np.where(on_rim, near.values - crops, 0).sum(tuple(axes), keepdims=True)
        crops += levels / np.maximum(on_rim.sum(tuple(axes), keepdims=True), 1)
        kept = np.clip(crops, low, high)
        excess = np.nansum(np.square(crops - kept)[:, :, near.own], axis=1).mean(axis=1)
        return sorted(zip((excess + misfits).tolist(), kept, strict=True), key=lambda pair: pair[0])

    @cached_property
    def spectrum(self) -> Spectrum:
        return _spectrum_of(self.limited)

    @cached_property
    def _spectrum_of_change(self) -> Spectrum:
        assert self.guide is not None
        is_unseen = np.isnan(self.guide)
        change = np.where(is_unseen, 0, self.around.values - self.guide)
        unknown = self.around.unknown | is_unseen
        return _spectrum_of(replace(self.around, values=change, unknown=unknown))

    def _kriging(self, monitor: Monitor) -> Steps[Array]:
        return _krige(self.limited.window(self._margin), self._model_of.spectrum, monitor)

    def _fourier(self, monitor: Monitor) -> Steps[Array]:
        first = self.rough("kriging", monitor) + self.rough("copies", monitor)
        block = block_for(self.around.own)
        window = self.limited.window(3 * block // 4)
        picture = window.values
        if not window.is_constant:
            picture = yield from SpectralModel(window, block, window.to_working(first / 2)).fill(
                monitor
            )
        return window.to_user(picture)[:, window.own]

    def _copies(self, monitor: Monitor) -> Steps[Array]:
        return self._mean_of(self._similar, monitor)

    def _mean_of(self, similar: list[tuple[float, Array]], monitor: Monitor) -> Steps[Array]:
        """Those that fit better count more."""
        if not similar:
            return (yield from self._kriging(monitor))
        box, crops = self.paste_box, np.array([crop for _, crop in similar])
        near, (low, high) = self.limited.cropped(box), (end[:, *box] for end in self._bounds)
        says = np.array([(similar[0][0] / misfit) ** 2 for misfit, _ in similar], crops.dtype)
        is_seen = ~np.isnan(crops)
        weights = is_seen * says.reshape(-1, *[1] * near.values.ndim)
        with np.errstate(invalid="ignore"):
            mean = np.where(is_seen, crops * weights, 0).sum(axis=0) / weights.sum(axis=0)
        fill = yield from self._pasted(near, mean, self._model_of.spectrum, monitor)
        return np.clip(fill, low[:, near.own], high[:, near.own])

    def _time(self, monitor: Monitor) -> Steps[Array]:
        assert self.guide is not None
        near, piece = self.around.cropped(self.paste_box), self.guide[:, *self.paste_box]
        return self._pasted(near, piece, self._model_of._spectrum_of_change, monitor)

    def pasted(self, piece: Array, monitor: Monitor) -> Steps[Array]:
        """A copy of ``piece``, which covers `paste_box` and has NaN where it is unknown."""
        return self._pasted(self.around.cropped(self.paste_box), piece, self.spectrum, monitor)

    def _pasted(
        self, near: Surroundings, piece: Array, mismatch: Spectrum, monitor: Monitor
    ) -> Steps[Array]:
        """The piece's mismatch on the rim is kriged over the hole, so that no seam shows."""
        is_unseen = np.isnan(piece)
        if any(channel.all() for channel in is_unseen):
            return (yield from self._kriging(monitor))
        if is_unseen.any():
            gaps = Window(piece, is_unseen, np.asarray(is_unseen.any(axis=0)), near.values.dtype)
            piece = piece.copy()
            piece[:, gaps.own] = finish(_krige(gaps, self._model_of.spectrum, monitor.rough()))
        window = Window(near.values - piece, near.unknown, near.own, near.values.dtype)
        return piece[:, near.own] + (yield from _krige(window, mismatch, monitor))

    @property
    def paste_box(self) -> Box:
        return self.around.box(self._margin)

    @cached_property
    def _margin(self) -> int:
        """A piece of a longer hole has no rim where it was cut."""
        near = self.around.cropped(self.around.pixels.box(1))
        is_cut = (near.missing & (near.distances == 1)).any()
        return _MARGIN + 2 * self.around.depth * bool(is_cut)


def _spectrum_of(around: Surroundings) -> Spectrum:
    reach = _SAMPLED[around.own.ndim]
    near = around.cropped(around.box(reach))
    weights = np.exp(-2 * (near.distances / max(reach, near.distances.max() / 2)) ** 2)
    return Spectrum(near.values, weights * ~near.unknown)


def _krige(window: Window, spectrum: Spectrum, monitor: Monitor) -> Steps[Array]:
    picture = window.values
    if not window.is_constant:
        picture = yield from KrigingModel(window, spectrum).fill(monitor)
    return window.to_user(picture)[:, window.own]

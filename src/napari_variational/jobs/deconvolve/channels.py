"""Deconvolving each channel under a model of its own, as different dyes need."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout
from napari_variational.core.run import Steps
from napari_variational.estimation.survey import Sample
from napari_variational.restoration.deblurring_weight import Blur
from napari_variational.restoration.model import Model
from napari_variational.restoration.pipeline import Restoration

_OWN = ("noise", "regularizer", "noise_level", "gain", "offset", "huber")
# The colours of a photo share their edges and their noise level, and gain from one prior.
_LEAST_CORRELATION, _MOST_NOISE_RATIO = 0.7, 1.5


class Channel(NamedTuple):
    model: Model  # with the weight of the whole call
    strength: float = 1.0
    is_stated: bool = False


def read_channels(
    per_channel: object, model: Model, image: Array, layout: Layout
) -> list[Channel] | None:
    if per_channel is None:
        return None
    count = layout.item_shape[0]
    rows = [] if isinstance(per_channel, Mapping) else checks.listed(per_channel)
    if layout.channel_axis is None:
        raise ValueError("per_channel was given, but the image has no channel_axis. Pass one.")
    if len(rows) != count or not all(isinstance(row, Mapping) for row in rows):
        raise ValueError(
            f"per_channel needs a dict for each of the {count} channels, but found {per_channel!r}."
        )
    channels = []
    for number, row in enumerate(rows):
        try:
            own = {checks.choice("a key", name, (*_OWN, "strength")): row[name] for name in row}
            strength = checks.number("strength", own.pop("strength", 1.0), above=0)
            values = image.take(number, layout.channel_axis)
            checked = replace(model, **own).checked(values, takes_bound=True)
        except (ValueError, TypeError) as error:
            raise type(error)(f"per_channel[{number}]: {error}") from None
        channels.append(Channel(checked, strength, bool({"noise", "regularizer"} & set(own))))
    return channels


class Deconvolution(Restoration):
    """Solves the channels together, or else one after the other, as items."""

    channels: list[Channel] | None = None  # set by the job
    forward: Blur
    _apart: tuple[tuple[Model, Blur], ...] = ()

    def prepare(self) -> Steps:
        channels, count = self.channels, self.layout.item_shape[0]
        may_part = channels is None and self._is_open and count > 1
        if (
            may_part
            or (channels and not all(c.model.is_complete for c in channels))
            or self.masking
        ):
            (self._survey,) = yield from self.survey((self.image, self.layout))
        if may_part and self._survey is not None and not _are_colours(self._survey.sample()):
            channels = [Channel(self.model)] * count
        self.tracker.parameters["per_channel"] = None
        yield from super().prepare() if channels is None else self._prepare_apart(channels)

    def _prepare_apart(self, channels: list[Channel]) -> Steps:
        blurs, models = [self.forward.of_channel(n) for n in range(len(channels))], []
        for number, (channel, blur) in enumerate(zip(channels, blurs, strict=True)):
            survey = None if self._survey is None else self._survey.of_channel(number)
            is_open = self._is_open and not channel.is_stated
            choice = yield from self._chosen(channel.model, blur, survey, is_open, (number,))
            models.append(choice.model)
            for note in choice.notes:
                self.tracker.note(f"Channel {number}: {note}")
        strengths, common = [channel.strength for channel in channels], self.model
        if not common.has_strength:
            weights = [model.weight or 1.0 for model in models]
            common = replace(common, weight=(mean := math.prod(weights) ** (1 / len(weights))))
            strengths = [s * weight / mean for s, weight in zip(strengths, weights, strict=True)]
        rows = [{name: getattr(model, name) for name in _OWN} for model in models]
        alike = {name: rows[0][name] for name in _OWN[:2] if len({r[name] for r in rows}) == 1}
        self.model = common = replace(common, **alike).scaled(self.strength)
        self.tracker.parameters |= asdict(common)
        self.tracker.parameters["per_channel"] = [
            {"strength": strength} | {k: v for k, v in row.items() if v != getattr(common, k)}
            for strength, row in zip(strengths, rows, strict=True)
        ]
        models = [replace(common, **row).scaled(s) for row, s in zip(rows, strengths, strict=True)]
        self._apart = tuple(zip(models, blurs, strict=True))
        self._survey = None if self._survey is None else self._survey.channels_apart()
        self.layout = self.layout.channels_apart()
        self.tracker.parts *= len(channels)

    def order(self) -> list[Index]:
        """Without the alpha channel."""
        return [at for at in super().order() if not self._apart or at[-1] < len(self._apart)]

    def solve_item(self, index: Index) -> Steps:
        if self._apart:
            self.model, self.forward = self._apart[index[-1]]
        return super().solve_item(index)


def _are_colours(sample: Sample) -> bool:
    levels, values = sample.noise().levels, sample.measurements().values
    if not values.size:
        return True
    values = values.reshape(*values.shape[:2], -1)
    known = np.isfinite(values).all(axis=1, keepdims=True)
    means = np.sum(values, 2, keepdims=True, where=known) / np.maximum(known.sum(2)[..., None], 1)
    detail = np.where(known, values - means, 0)
    products = np.einsum("ick,idk->cd", detail, detail, dtype=np.float64)
    return max(levels) <= _MOST_NOISE_RATIO * min(levels) and all(
        products[a, b] >= _LEAST_CORRELATION * math.sqrt(products[a, a] * products[b, b])
        for a, b in combinations(range(len(products)), 2)
    )

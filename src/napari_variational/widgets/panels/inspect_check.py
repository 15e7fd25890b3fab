"""The Inspect displacement panel's estimate of the error that is left, and its worst places."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from napari.layers import Image, Vectors

from napari_variational._errors import InputError
from napari_variational.fields import Field
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.displacement import arrows, views
from napari_variational.widgets.displacement.layers import (
    FIELD_KEY,
    field_for,
    field_of,
    look_at,
    placed,
)
from napari_variational.widgets.displacement.wording import unit_words
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.panels.inspect_form import NO_FIELD, NO_PICTURE

if TYPE_CHECKING:
    from napari_variational.widgets.panels.inspect_displacement import InspectPanel

_CHECKED_AT_ONCE = 1 << 22  # pixels; in a larger field the error is estimated when asked for
_ACROSS = 160  # pixels in view round a bad place


class ErrorCheck:
    def __init__(self, panel: "InspectPanel") -> None:
        self._panel, self._form = panel, panel.form
        self.worker = BackgroundCall(panel)
        self._check: views.Check | None = None
        self._waiting: list[Callable[[views.Check], None]] = []
        self._visited = 0  # of the worst places
        self.worker.failed.connect(self._fail)
        self._form.worst.changed.connect(self.go_to_worst)

    def pair(self) -> views.Pair:
        """The field with its two images. Raises InputError."""
        images = self._form.reference.layer, self._form.moving.layer
        if None in images:
            raise InputError("Open the two images to compare them.")
        field = field_for(field_of(self._form.source.layer), images[0])
        if images[0] is images[1] and not field.batch_axes:
            raise InputError("Reference and Moving are the same layer. Choose the two images.")
        wholes = [channels_of(self._panel.viewer, image) for image in images]
        if wholes[0] == wholes[1] and images[0] is not images[1]:  # two channels of one image
            wholes = [[image] for image in images]
        sides = (
            [_channel(layer, field) for layer in dict.fromkeys((image, *whole))]
            for image, whole in zip(images, wholes, strict=True)
        )
        return views.Pair(field, *sides)

    def forget(self) -> None:
        """The field or one of its images is another one."""
        self.worker.cancel()
        self._check, self._waiting, self._visited = None, [], 0
        self._form.worst.text = "Go to the worst place"
        self._form.error.say("")

    def estimate(self, then: Callable[[views.Check], None] | None = None) -> None:
        """If nothing waits for it, only where that is quick and the panel is in view."""
        if (layer := self._form.source.layer) is None:
            return
        if self._check is not None:
            if then is not None:
                then(self._check)
            return
        if then is not None and then not in self._waiting:
            self._waiting.append(then)
        if self.worker.is_pending:
            return
        try:
            pair = self.pair()
        except InputError as error:
            self._fail(str(error))
            return
        is_quick = math.prod(pair.field.shape) <= _CHECKED_AT_ONCE
        if self._waiting or (is_quick and self._panel.tab.is_in_front):
            self._form.error.say("Estimating\N{HORIZONTAL ELLIPSIS}")
            self.worker.start(partial(views.check, pair), partial(self._take, layer))
        else:
            self._form.error.say("Not estimated yet.")

    def go_to_worst(self) -> None:
        """Show the place with the largest error; each further call, the next largest."""
        if self._form.source.layer is None:
            self._panel.message.say(NO_FIELD, error=True)
        self.estimate(self._visit)

    def _visit(self, check: views.Check) -> None:
        form, layer, say = self._form, self._form.source.layer, self._panel.message.say
        if not check.places:
            say(check.words)
            return
        if form.picture.value == NO_PICTURE:
            form.picture.value = views.MISALIGNMENT
        number, self._visited = self._visited % len(check.places), self._visited + 1
        look_at(self._panel.viewer, layer, check.places[number], _ACROSS)
        form.worst.text = "Go to the next place"
        say(
            f"Place {number + 1} of {len(check.places)}, in the middle of the view, is about "
            f"{check.error[check.places[number]]:.3g} {unit_words(field_of(layer))} off. A pair of "
            "landmarks there, in the Register panel, corrects it."
        )

    def _take(self, layer: Vectors, check: views.Check) -> None:
        self._check, waiting, self._waiting = check, self._waiting, []
        self._form.error.say(check.words)
        arrows.evidence[layer.metadata[FIELD_KEY]] = ~np.isnan(check.error)
        self._panel.follower.draw(layer)
        for then in waiting:
            then(check)

    def _fail(self, message: str) -> None:
        self._form.error.say(message)
        if self._waiting:
            self._panel.message.say(message, error=True)
        self._waiting = []


def _channel(layer: Image, field: Field) -> views.Channel:
    colours = None if layer.rgb else layer.colormap.map(np.linspace(0, 1, 256))[:, :3]
    image = placed(layer, field.reference_to_world, field.units)
    low, high = layer.contrast_limits
    return views.Channel(
        image, None if colours is None else colours.astype(np.float32), (low, high)
    )

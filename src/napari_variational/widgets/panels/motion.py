"""The bases of the panels whose result is a displacement."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational._types import Array
from napari_variational.fields import Field, pictures
from napari_variational.fields.placing import is_inside
from napari_variational.motion.speed import CONFIDENT
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.displacement import arrows
from napari_variational.widgets.displacement.arrows import Follower, length_slider, look_of
from napari_variational.widgets.displacement.layers import FIELD_KEY, raise_above, to_itk_of
from napari_variational.widgets.displacement.pairing import Pairing, other_axes
from napari_variational.widgets.displacement.views import COLOUR_STYLE, grey
from napari_variational.widgets.displacement.wording import reach_words
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.outputs import Output, image_style
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.panels.inspect_displacement import open_inspector

_REFERENCE_WORDS, _MOVING_WORDS = ("ref", "fixed", "target"), ("moving",)


@dataclass(frozen=True, kw_only=True)
class MotionRequest(Request):
    pairing: Pairing
    names: dict[str, str]  # of the reference and the moving layer
    to_itk: list[Any] | None = None  # likewise, if their files say how ITK places them


@dataclass(frozen=True, kw_only=True)
class _FieldOutput(Output):
    """The arrows depend on the view, so the GUI thread draws them from ``content``."""

    content: Field
    known: Array | None  # where the images show the motion, if the job tells


def field_output(
    request: MotionRequest, pairing: Pairing, result: Any, **updates: Any
) -> _FieldOutput:
    metadata = {"job": request.job_name, "parameters": request.options, **request.names}
    metadata |= {} if request.to_itk is None else {"to_itk": request.to_itk}
    field = pairing.make_field(result.displacement, metadata)
    corners = arrows.corners(field.shape)
    known = None
    if hasattr(result, "confidence"):
        known = pairing.on_grid(result.confidence >= CONFIDENT)
    style = arrows.STYLE
    return _FieldOutput(FIELD_KEY, corners, "vectors", style, updates, content=field, known=known)


class MotionPanel(JobPanel):
    """Draws the arrows of a `field_output`, and hands it to Inspect displacement."""

    joins_channels = True

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.follower = Follower(self.viewer, self)

    def add_arrow_length(self, **row: Any) -> None:
        self.arrow_length = self.form.add(length_slider(), **row)
        self.arrow_length.moved.connect(self._on_arrow_length)

    def add_inspect_button(self) -> None:
        tooltip = "Open the panel that measures, compares, applies and saves the result."
        inspect = PushButton(text="Inspect displacement\N{HORIZONTAL ELLIPSIS}", tooltip=tooltip)
        self.inspect = self.form.add(inspect)
        self.inspect.changed.connect(self.open_inspector)

    def after_show(self, update: Update) -> None:
        layer = self.results.get(FIELD_KEY)
        fields = [out for out in update.outputs if isinstance(out, _FieldOutput)]
        if layer is None or not fields:
            return
        is_new = FIELD_KEY not in layer.metadata
        layer.metadata[FIELD_KEY] = fields[0].content
        if fields[0].known is not None:
            arrows.evidence[fields[0].content] = fields[0].known
        look = replace(look_of(layer), length=self.arrow_length.number)
        self.follower.draw(layer, look if is_new else None)
        mine = [other for other in self.viewer.layers if other in self.results]
        raise_above(self.viewer, mine if is_new else [], update.request.layers)
        raise_above(self.viewer, [layer], mine)

    def _on_arrow_length(self, length: float) -> None:
        if (layer := self.results.get(FIELD_KEY)) is not None:
            self.follower.draw(layer, replace(look_of(layer), length=length))

    def open_inspector(self) -> None:
        open_inspector(self.viewer, self.results.get(FIELD_KEY))


class PairPanel(MotionPanel):
    """Streams the warped image, an overlay and arrows. A subclass provides `pairing`."""

    result_key = "warped"
    source_label = "Reference"
    no_moving: ClassVar[str]  # the text of the entry for no moving layer

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.source.tooltip = "The image that stays put. Arrows start on its features."
        self.listeners.add(self.viewer.layers.events.inserted, self._on_inserted)
        self.moving.changed.connect(self._on_moving)
        self.take_selection()

    def build(self) -> None:
        tooltip = "The image that is warped onto the reference. Arrows end on its features."
        self.moving = self.add_layer_choice(
            Image, "Moving", tooltip, none=self.no_moving, name="moving"
        )
        self.build_model()
        self.add_arrow_length()
        tooltip = "The reference in magenta and the warped image in green: grey where they agree."
        self.add_output_switch("overlay", "Show overlay", tooltip, value=True)
        self.build_switches()
        self.add_inspect_button()

    def build_model(self) -> None:
        """Add the job's own controls."""

    def build_switches(self) -> None:
        """Add a switch for each of `more_outputs`."""

    def pairing(self, region: Region) -> Pairing:
        raise NotImplementedError

    def has_channels(self) -> bool:
        """Only if the moving image has as many; two channels of one image may be a pair too."""
        if not super().has_channels():
            return False
        own, moving = self.all_channels.offered, self.moving.layer
        if moving in (None, self.source.layer):
            return True
        return moving not in own and len(channels_of(self.viewer, moving)) == len(own)

    def input_layers(self) -> tuple[Layer, ...]:
        layers, moving = super().input_layers(), self.moving.layer
        is_joined = moving is not None and len(self.channel_layers()) > 1
        return (
            *dict.fromkeys((*layers, *(channels_of(self.viewer, moving) if is_joined else ()))),
        )

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        return self.pairing(region).inputs

    def options(self, region: Region) -> dict[str, Any]:
        return super().options(region) | self.pairing(region).options

    def make_request(self) -> MotionRequest:
        request = super().make_request()
        pairing, moving = self.pairing(request.region), self.moving.layer or request.source
        if pairing.channel is not None and request.region.channels:
            moving = request.layers_of(request.region)[pairing.channel]
        style = {**image_style(moving), "name": f"{moving.name} {self.result_key}"}
        return MotionRequest(
            **{**vars(request), "style": style},
            pairing=pairing,
            to_itk=to_itk_of(request.source, moving),
            names={"reference": request.source.name, "moving": moving.name},
        )

    def can_warm_start(self, earlier: Any, request: Any) -> bool:
        old, new = earlier.pairing, request.pairing
        return (
            earlier.region == request.region
            and earlier.layers == request.layers
            and (old.options, old.moving_shape) == (new.options, new.moving_shape)
        )

    @classmethod
    def outputs(cls, request: Any, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        region = request.region
        outputs = [Output(cls.result_key, result.warped, style=request.style)]
        shown = field_output(request, request.pairing, result)
        if request.display["overlay"]:
            reference, warped = _compared(request, arrays, result)
            # The warped image repeats its edge there, which would show as streaks.
            warped = np.where(is_inside(shown.content), warped, np.float32(np.nan))
            picture = pictures.overlay(reference, warped, other_axes(region))
            outputs.append(Output("overlay", picture, style=COLOUR_STYLE))
        return [*outputs, *cls.more_outputs(request, result), shown]

    @classmethod
    def more_outputs(cls, request: MotionRequest, result: Any) -> list[Output]:
        return []

    def describe(self, result: Any) -> str:
        if not isinstance(self.request, MotionRequest):
            return ""
        return reach_words(self.request.pairing.make_field(result.displacement, {}))

    @property
    def is_untouched(self) -> bool:
        return super().is_untouched and not self.moving.is_picked

    def take_selection(self) -> None:
        """Pair up the likeliest images. A result pairs with other images' latest versions."""
        images = [layer for layer in self.source.choices if not stacking.is_annotation(layer)]
        selected = [layer for layer in images if layer in self.viewer.layers.selection]
        if (anchor := stacking.likely_image(self.viewer, images, self.source.layer)) is None:
            return
        alike = [layer for layer in images if layer.ndim == anchor.ndim]
        standing = []  # one version of each image, in the order of the first ones
        for versions in (stacking.versions_of(layer, alike) for layer in alike):
            other = stacking.newest(versions) if stacking.origin_of(anchor) else versions[0]
            standing.append(anchor if anchor in versions else other)
        pair = self.likely_pair(anchor, selected, list(dict.fromkeys(standing)))
        self.source.value, self.moving.value = pair

    def likely_pair(
        self, anchor: Image, selected: list[Image], alike: list[Image]
    ) -> tuple[Image, Image | None]:
        """Two selected layers, or the selected one and its neighbour; by name, else in order."""
        if len(selected) != 2 or selected[0] in channels_of(self.viewer, selected[1]):
            # Of each image one channel, the anchor's if there is such a one.
            place = channels_of(self.viewer, anchor).index(anchor)
            wholes = (channels_of(self.viewer, layer) for layer in alike)
            alike = list(dict.fromkeys(whole[min(place, len(whole) - 1)] for whole in wholes))
            selected = []
        if len(alike) < 2:
            return anchor, None
        first = max(alike.index(anchor) - 1, 0)
        pair = selected if len(selected) == 2 else alike[first : first + 2]
        reference, moving = sorted(pair, key=_moving_score)
        return reference, moving

    def _on_inserted(self, event: Any) -> None:
        """An image that the user opens may be the other half of the pair."""
        if isinstance(event.value, Image) and stacking.origin_of(event.value) is None:
            self.follow_selection()

    def _on_moving(self) -> None:
        """The results bear the name and the look of the earlier moving image."""
        self.stop("Stopped, because the moving image changed.")
        self.release_results()
        self.form.refresh()


def _compared(request: MotionRequest, arrays: Mapping[str, Any], result: Any) -> list[Any]:
    """The reference and the warped image, in grey."""
    pair, pairing = [arrays["reference"], result.warped], request.pairing
    if pairing.channel is not None:
        return [pair[0][..., request.options["reference_channel"]], pair[1][..., pairing.channel]]
    if pairing.held_frame is not None and "moving" not in arrays:
        pair[0] = pair[0].take([pairing.held_frame[1]], pairing.held_frame[0])
    if request.region.channels:
        return [pictures.blend(list(np.moveaxis(image, -1, 0))) for image in pair]
    return [grey(image, request.region) for image in pair]


def _moving_score(layer: Image) -> int:
    name = layer.name.lower()
    return any(word in name for word in _MOVING_WORDS) - any(w in name for w in _REFERENCE_WORDS)

"""The Register panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Labels, Layer, Shapes

from napari_variational._errors import InputError
from napari_variational.fields.placing import with_ndim
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.displacement.arrows import Look, Part
from napari_variational.widgets.displacement.layers import FIELD_KEY
from napari_variational.widgets.displacement.pairing import Pairing, between_channels, with_layer
from napari_variational.widgets.displacement.wording import affine_words, reach_words
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.marks import MarksChoice, solve_edit
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import CHANNEL, WHOLE_LAYER, Region
from napari_variational.widgets.layers.world import unit_change
from napari_variational.widgets.panels.landmarks import LandmarkRows
from napari_variational.widgets.panels.motion import MotionRequest, PairPanel

# How far beyond the region the moving image is read, in lengths of the region.
_WHOLE_MARGIN, _PREVIEW_MARGIN = 4, 0.5


class RegisterPanel(PairPanel):
    job_name = "register"
    hint = "Press Run. If the match fails, add landmarks."
    no_moving = "none, or its own channels"

    def build_model(self) -> None:
        add = self.form.add
        self.reference_channel = self.add_option("reference_channel")
        self.reference_channel.native.setPlaceholderText("counted from 0")
        kinds = [(text, name) for name, text in JOBS["register"].arguments["model"].choices.items()]
        self.model = self.add_option("model", choice("", "", "", kinds))  # None would be no model
        self.model.value = "deformable"
        self.weight = self.add_option("weight")
        tooltip = "A Labels or Shapes layer that marks the part of the reference to match."
        self.mask_layer = MarksChoice(
            self, (Labels, Shapes), "part", "Match only", tooltip, none="the whole image"
        )
        self.mask_layer.edited.connect(self._on_mask)
        self.mask_layer.changed.connect(self._on_other_mask)
        self.landmarks = LandmarkRows(self)
        tooltip = "Move the moving layer itself by the linear map. No pixel is resampled."
        self.apply_affine = add(
            PushButton(text="Apply as the layer's affine", tooltip=tooltip),
            when=lambda: self.model.value != "deformable",
        )
        self.apply_affine.native.clicked.connect(self._apply_affine)

    def applies(self, name: str) -> bool:
        if name == "reference_channel":  # of channels that are layers, it is the Reference
            layer = self.source.layer
            has_axis = layer is not None and (layer.rgb or CHANNEL in self.axes.roles)
            return has_axis and self.moving.layer is None
        of_deformations = ("weight", "regularizer", "method", "mismatch")
        return name not in of_deformations or self.model.value == "deformable"

    @property
    def busy(self) -> bool:
        return super().busy or self.landmarks.busy

    def own_channels(self) -> list[Layer]:
        """The reference's channel layers, if they are to be aligned to it."""
        layers, moving = self.all_channels.offered, self.moving.layer
        if moving is self.source.layer or moving not in (None, *layers):
            return []
        return [] if CHANNEL in self.axes.roles or self.landmarks.are_given else layers

    def has_channels(self) -> bool:
        return self.moving.layer is not None and super().has_channels()

    def channel_layers(self) -> list[Layer]:
        return self.own_channels() or super().channel_layers()

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        layer = self.mask_layer.layer
        return super().inputs(region) | (
            {} if layer is None else {"mask": rasterise(layer, region)}
        )

    def options(self, region: Region) -> dict[str, Any]:
        points = self.landmarks.points(self.pairing(region))
        return super().options(region) | ({} if points is None else {"landmarks": points})

    def after_show(self, update: Update) -> None:
        super().after_show(update)
        if update.is_last:
            self.landmarks.show_residuals(update.result, update.request.pairing)

    def describe(self, result: Any) -> str:
        request = self.request
        if not result.matched or not isinstance(request, MotionRequest):
            return ""
        pairing = request.pairing
        if pairing.channel is not None:
            return self._describe_channels(request, result)
        field = pairing.make_field(result.displacement, {})
        if any(
            field.shape[axis] > 1
            for axis in field.batch_axes
            if pairing.region.roles[axis] != CHANNEL
        ):
            return super().describe(result)
        field = field.item(*(0 for _ in field.batch_axes))
        deformation = Part.of(field, Look(is_deformation=True)).field
        words = "; ".join(affine_words(field))
        return f"S{words[1:]}. {reach_words(deformation, 'deformation')}"

    def _describe_channels(self, request: MotionRequest, result: Any) -> str:
        names = [layer.name for layer in request.layers_of(request.region)]
        names = names if request.region.channels else ["red", "green", "blue"]
        words = []
        for channel, name in enumerate(names):
            field = replace(request.pairing, channel=channel).make_field(result.displacement, {})
            if channel != request.options["reference_channel"]:
                first = field.item(*(0 for _ in field.batch_axes))
                words.append(f"'{name}': {affine_words(first)[0]}.")
        return " ".join(words) + " These are of the first slice." * (
            result.matrix[..., 0, 0].size > len(names)
        )

    def _on_mask(self) -> None:
        solve_edit(self)

    def _on_other_mask(self) -> None:
        if self.results:
            self.run_live()

    def _apply_affine(self) -> None:
        request, result, moving = self.request, self.result, self.moving.layer
        if (
            not isinstance(request, MotionRequest)
            or not self.results
            or self.busy
            or (moving is None and "moving" in request.inputs)
        ):
            self.status.say("Press Run first, and wait for the result.", error=True)
            return
        pairing, space = request.pairing, [*request.region.spatial_axes, -1]
        matrices = result.matrix.reshape(-1, len(space), len(space))
        if pairing.channel is not None and request.region.channels:
            groups = [[layer] for layer in request.layers_of(request.region)]
        else:
            images = channels_of(self.viewer, moving or request.source)
            groups = [
                [*([moving] if request.source in images else images), *self.landmarks.layers[1:]]
            ]
        if len(matrices) > len(groups):
            advice = "Each slice has a map of its own, and a layer has one. Apply to this slice."
            self.status.say(advice, error=True)
            return
        for key in (FIELD_KEY, "overlay", self.result_key):
            self.results.remove(key)
        self.release_results()
        with self.status.not_live():
            for layers, own in zip(groups, matrices, strict=True):
                matrix = np.eye(len(pairing.to_world))
                matrix[np.ix_(space, space)] = own
                to_moving = pairing.to_world @ pairing.moving_to_reference @ matrix
                back = pairing.to_world @ np.linalg.inv(to_moving)
                for layer in layers:
                    units = unit_change(layer, pairing.units)
                    change = np.linalg.solve(units, with_ndim(back, layer.ndim) @ units)
                    layer.affine = change @ layer.affine.affine_matrix
        self.landmarks.rest()
        images = [x for layers in groups for x in layers if x not in self.landmarks.layers]
        stacking.uncover(self.viewer, images, (), any_image=False)
        what = f"'{images[0].name}' now lies" if len(groups) == 1 else "Each channel now lies"
        self.status.say(f"{what} on the reference. Its pixels are unchanged.")

    def pairing(self, region: Region) -> Pairing:
        if layers := self.own_channels():
            others = [layer for layer in layers if layer is not self.source.layer]
            shown = layers.index(self.moving.layer or others[0])
            return between_channels(
                region, self.source.layer, layers.index(self.source.layer), shown
            )
        if self.applies("reference_channel") and (n := self.reference_channel.number) is not None:
            return between_channels(region, self.source.layer, int(n), int(not n))
        if self.moving.layer is None:
            raise InputError(
                "There is no moving image. Open a second one, and choose it as Moving."
                + " Or give a Reference channel." * self.applies("reference_channel")
            )
        space = list(region.spatial_axes)
        extent = max(region.shape[axis] for axis in space)
        share = _WHOLE_MARGIN if self.scope.value == WHOLE_LAYER else _PREVIEW_MARGIN
        margin = max(self.controls.max_displacement.number or 0, share * extent)
        pairing = with_layer(self.viewer, region, self.source.layer, self.moving.layer, margin)
        scale = pairing.moving_to_reference.diagonal()[space]
        start = -pairing.moving_to_reference[space, -1] / scale
        options: dict[str, Any] = {"initial": tuple(start.round(9).tolist())}
        if not np.allclose(scale, 1):
            options["moving_spacing"] = tuple((scale * region.axis_options["spacing"]).tolist())
        return replace(pairing, options=options)

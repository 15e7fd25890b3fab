"""The Register panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Labels, Shapes

from napari_variational.fields.placing import with_ndim
from napari_variational.jobs.register.hints import pairs_needed
from napari_variational.widgets.controls.basic import LogSlider, OptionalNumber, choice
from napari_variational.widgets.displacement.layers import FIELD_KEY
from napari_variational.widgets.displacement.pairing import Pairing, with_layer
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.region import SPACE, WHOLE_LAYER, Region
from napari_variational.widgets.layers.world import unit_change
from napari_variational.widgets.marks.choice import MarksChoice, solve_edit
from napari_variational.widgets.marks.rasterise import rasterise
from napari_variational.widgets.panels.motion import MODELS, MotionRequest
from napari_variational.widgets.panels.pair import PairPanel
from napari_variational.widgets.panels.register.landmarks import LandmarkRows

_METHODS = (("search, then refine (hybrid)", "hybrid"), ("search only (convex, slow)", "convex"))
_REGULARIZERS = (("smooth bends", "smooth"), ("slides and tears (TV)", "tv"))
_MATCHES = (
    ("automatic", "auto"),
    ("local correlation", "correlation"),
    ("mutual information", "information"),
    ("brightness", "intensity"),
    ("edges (gradients)", "gradient"),
)
# How far beyond the region the moving image is read, in lengths of the region.
_WHOLE_MARGIN, _PREVIEW_MARGIN = 4, 0.5


class RegisterPanel(PairPanel):
    job_name = "register"
    hint = "Press Run. If the match fails, add landmarks."
    no_moving = "choose an image"

    def build_model(self) -> None:
        add = self.form.add
        tooltip = "How the moving image may differ. A bend is used only as far as it is needed."
        self.model = add(choice("model", "Motion", tooltip, MODELS), option=True)
        self.model.value = "deformable"
        bends: dict[str, Any] = {"option": True, "when": lambda: self.model.value == "deformable"}
        tooltip = "A multiple of the stiffness that is chosen from the images."
        self.weight = add(LogSlider("weight", "Stiffness", tooltip, limits=(0.01, 100)), **bends)
        tooltip = "A Labels or Shapes layer that marks the part of the reference to match."
        self.mask_layer = MarksChoice(
            self, (Labels, Shapes), "part", "Match only", tooltip, none="the whole image"
        )
        self.mask_layer.edited.connect(self._on_mask)
        self.mask_layer.changed.connect(self._on_other_mask)
        self.landmarks = LandmarkRows(self, self._pairs_needed)
        tooltip = "Move the moving layer itself by the linear map. No pixel is resampled."
        self.apply_affine = add(
            PushButton(text="Apply as the layer's affine", tooltip=tooltip),
            when=lambda: self.model.value != "deformable",
        )
        self.apply_affine.native.clicked.connect(self._apply_affine)
        tooltip = "The farthest that anything has moved, in pixels of the reference."
        search = OptionalNumber("max_displacement", "Search range", tooltip, "everywhere")
        self.search = add(search, option=True, advanced=True)
        tooltip = "Correlation and information survive a change of stain or shading."
        self.match = add(choice("match", "Match", tooltip, _MATCHES), option=True, advanced=True)
        tooltip = "What kind of deformation to expect. Slides and tears match brightness."
        add(choice("regularizer", "Deformation", tooltip, _REGULARIZERS), advanced=True, **bends)
        tooltip = "The convex search alone solves Esser's model, which matches brightness."
        self.method = add(choice("method", "Method", tooltip, _METHODS), advanced=True, **bends)
        tooltip = "The mean difference of intensity that the convex search may leave."
        add(OptionalNumber("mismatch", "Mismatch", tooltip), advanced=True, **bends)

    @property
    def busy(self) -> bool:
        return super().busy or self.landmarks.busy

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        layer = self.mask_layer.layer
        return super().inputs(region) | (
            {} if layer is None else {"mask": rasterise(layer, region)}
        )

    def options(self, region: Region) -> dict[str, Any]:
        points = self.landmarks.points(self.pairing(region))
        return super().options(region) | ({} if points is None else {"landmarks": points})

    def describe(self, result: Any) -> str:
        return super().describe(result) if result.matched else ""

    def _pairs_needed(self) -> int:
        return pairs_needed(self.model.value, self.axes.roles.count(SPACE))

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
            or moving is None
        ):
            self.status.say("Press Run first, and wait for the result.", error=True)
            return
        pairing, space = request.pairing, [*request.region.spatial_axes, -1]
        if result.matrix.size > len(space) ** 2:
            advice = "Each slice has a map of its own, and a layer has one. Apply to this slice."
            self.status.say(advice, error=True)
            return
        matrix = np.eye(len(pairing.to_world))
        matrix[np.ix_(space, space)] = result.matrix.reshape(len(space), -1)
        to_moving = pairing.to_world @ pairing.moving_to_reference @ matrix
        back = pairing.to_world @ np.linalg.inv(to_moving)
        images = channels_of(self.viewer, moving)
        images = [moving] if request.source in images else images
        for key in (FIELD_KEY, "overlay", self.result_key):
            self.results.remove(key)
        self.release_results()
        with self.status.not_live():
            for layer in (*images, *self.landmarks.layers[1:]):
                units = unit_change(layer, pairing.units)
                change = np.linalg.solve(units, with_ndim(back, layer.ndim) @ units)
                layer.affine = change @ layer.affine.affine_matrix
        self.landmarks.rest()
        stacking.uncover(self.viewer, images, (), any_image=False)
        self.status.say(f"'{moving.name}' now lies on the reference. Its pixels are unchanged.")

    def pairing(self, region: Region) -> Pairing:
        if self.moving.layer is None:
            raise ValueError(
                "There is no moving image. Open a second one, and choose it as Moving."
            )
        space = list(region.spatial_axes)
        extent = max(region.shape[axis] for axis in space)
        share = _WHOLE_MARGIN if self.scope.value == WHOLE_LAYER else _PREVIEW_MARGIN
        margin = max(self.search.number or 0, share * extent)
        pairing = with_layer(self.viewer, region, self.source.layer, self.moving.layer, margin)
        scale = pairing.moving_to_reference.diagonal()[space]
        start = -pairing.moving_to_reference[space, -1] / scale
        options: dict[str, Any] = {"initial": tuple(start.round(9).tolist())}
        if not np.allclose(scale, 1):
            options["moving_spacing"] = tuple((scale * region.axis_options["spacing"]).tolist())
        return replace(pairing, options=options)

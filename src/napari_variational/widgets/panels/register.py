"""The Register panel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Labels, Layer, Points, Shapes

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.fields.placing import transformed, with_ndim
from napari_variational.jobs.declarations import JOBS
from napari_variational.motion.registration.plan import pairs_needed
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.displacement.layers import FIELD_KEY, placement_of
from napari_variational.widgets.displacement.pairing import Pairing, with_layer
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.marks import MarksChoice, add_new_button, solve_edit
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import SPACE, WHOLE_LAYER, Region, grid_shape
from napari_variational.widgets.layers.world import to_world, unit_change
from napari_variational.widgets.panels.motion import MotionRequest, PairPanel

_COLOURS = ("yellow", "cyan")  # which show on the overlay's magenta and green
_SIZE = 0.035  # of the image's side
# How far beyond the region the moving image is read, in lengths of the region.
_WHOLE_MARGIN, _PREVIEW_MARGIN = 4, 0.5


class LandmarkRows:
    """Rows of ``panel``. While points are added, the canvas shows the image whose turn it is."""

    def __init__(self, panel: PairPanel, needed: Callable[[], int]) -> None:
        """``needed()`` gives the least number of pairs."""
        self._panel, self._needed = panel, needed
        tooltip = "Click a feature in the reference, then the same one in the moving image."
        self.new = add_new_button(panel, "New landmarks", tooltip, self._on_new)
        tooltip = "A Points layer on the {} image. Points pair up in their order."
        self.choices = [
            MarksChoice(
                panel,
                (Points,),
                f"{side}_landmarks",
                f"{side.title()} points",
                tooltip.format(side),
                when=lambda: any(isinstance(x, Points) for x in panel.viewer.layers),
            )
            for side in ("reference", "moving")
        ]
        self._turn_timer = panel.timer(0, self._take_turn)  # once the click has been handled
        for box in self.choices:
            box.edited.connect(self._on_edit)
            box.changed.connect(self._on_chosen)
        panel.listeners.add(panel.viewer.layers.selection.events.active, self._on_active)

    @property
    def busy(self) -> bool:
        return bool(self._turn_timer.isActive())

    @property
    def layers(self) -> list[Any]:
        """Both, or none."""
        layers = [choice.layer for choice in self.choices]
        return [] if None in layers else layers

    def points(self, pairing: Pairing) -> list[Any] | None:
        """As `register` takes them, in the pixels of the two arrays."""
        layers = [choice.layer for choice in self.choices]
        if not any(layer is not None and len(layer.data) for layer in layers):
            return None
        if None in layers or layers[0] is layers[1]:
            raise InputError("Landmarks need two Points layers: one on each image.")
        grids = pairing.to_world, pairing.to_world @ pairing.moving_to_reference
        space = list(pairing.region.spatial_axes)
        found = [_in_pixels(*each, pairing)[:, space] for each in zip(layers, grids, strict=True)]
        return [points.round(6).tolist() for points in found]

    def rest(self) -> None:
        """The last change of the layers was no edit."""
        self._turn_timer.stop()

    def _on_new(self) -> None:
        panel = self._panel
        images: list[Any] = [panel.source.layer, panel.moving.layer]
        if None in images:
            panel.status.say("Choose a reference and a moving image first.", error=True)
            return
        with panel.status.not_live():
            for image, box, colour in zip(images, self.choices, _COLOURS, strict=True):
                box.value = panel.viewer.add_points(
                    name=f"{image.name} landmarks",
                    ndim=image.ndim,
                    size=max(_SIZE * max(grid_shape(image)[-2:]), 2),
                    face_color="transparent",
                    border_color=colour,
                    border_width=0.2,
                    blending="translucent_no_depth",
                    **placement_of(image),
                )
                box.value.current_border_color, box.value.mode = colour, "add"
        self._take_turn()

    def _on_edit(self) -> None:
        self._turn_timer.start()

    def _on_chosen(self) -> None:
        if self._panel.results and (self.layers or not any(c.layer for c in self.choices)):
            self._panel.run_live()

    def _take_turn(self) -> None:
        panel, layers = self._panel, self.layers
        if not layers:
            return
        counts = [len(layer.data) for layer in layers]
        side = int(counts[0] > counts[1])
        active = panel.viewer.layers.selection.active
        if active in layers and active.mode == "add":
            panel.viewer.layers.selection.active = layers[side]
            self._show(side)
            layers[side].mode = "add"  # which a hidden layer refuses
        for layer in layers:
            numbers = [str(n + 1) for n in range(len(layer.data))]
            if numbers and np.ravel(layer.text.values).tolist() != numbers:
                colour = layer.current_border_color
                layer.text = {"string": numbers, "color": colour, "anchor": "upper_left"}
        if counts[0] != counts[1]:
            image = ("reference", "moving image")[side]
            panel.status.say(f"Now click the partner of point {min(counts) + 1} in the {image}.")
        elif (lacking := self._needed() - counts[0]) > 0:
            more = f"{lacking} more pair{'s are' if lacking > 1 else ' is'} needed."
            panel.status.say(f"Click a feature in the reference. {more}")
        else:
            solve_edit(panel)

    def _on_active(self) -> None:
        active = self._panel.viewer.layers.selection.active
        if active in self.layers and not self._panel.results.writing:
            self._show(self.layers.index(active))

    def _show(self, side: int) -> None:
        panel = self._panel
        if (image := (panel.source, panel.moving)[side].layer) is not None:
            stacking.hide(panel.results.layers)
            front = channels_of(panel.viewer, image)
            other = (panel.moving, panel.source)[side].layer
            if other is not None and other not in front:
                stacking.hide(channels_of(panel.viewer, other))
            stacking.uncover(panel.viewer, front, (), any_image=True)
            self.layers[side].visible, self.layers[1 - side].visible = True, False


def _in_pixels(layer: Layer, grid: Array, pairing: Pairing) -> Array:
    ndim = len(grid) - 1
    points = np.zeros((len(layer.data), ndim))
    shared = min(layer.ndim, ndim)
    points[:, -shared:] = layer.data[:, -shared:]
    return transformed(
        np.linalg.solve(grid, with_ndim(to_world(layer, pairing.units), ndim)), points
    )


class RegisterPanel(PairPanel):
    job_name = "register"
    hint = "Press Run. If the match fails, add landmarks."
    no_moving = "choose an image"

    def build_model(self) -> None:
        add = self.form.add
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
        self.landmarks = LandmarkRows(self, self._pairs_needed)
        tooltip = "Move the moving layer itself by the linear map. No pixel is resampled."
        self.apply_affine = add(
            PushButton(text="Apply as the layer's affine", tooltip=tooltip),
            when=lambda: self.model.value != "deformable",
        )
        self.apply_affine.native.clicked.connect(self._apply_affine)

    def applies(self, name: str) -> bool:
        of_deformations = ("weight", "regularizer", "method", "mismatch")
        return name not in of_deformations or self.model.value == "deformable"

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
            raise InputError(
                "There is no moving image. Open a second one, and choose it as Moving."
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

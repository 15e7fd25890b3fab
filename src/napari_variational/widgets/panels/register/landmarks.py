"""Two Points layers, whose points pair up in their order."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Layer, Points

from napari_variational._types import Array
from napari_variational.fields.placing import transformed, with_ndim
from napari_variational.widgets.displacement.layers import placement_of
from napari_variational.widgets.displacement.pairing import Pairing
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.region import grid_shape
from napari_variational.widgets.layers.world import to_world
from napari_variational.widgets.marks.choice import MarksChoice, add_new_button, solve_edit
from napari_variational.widgets.panels.pair import PairPanel

_COLOURS = ("yellow", "cyan")  # which show on the overlay's magenta and green
_SIZE = 0.035  # of the image's side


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
        for choice in self.choices:
            choice.edited.connect(self._on_edit)
            choice.changed.connect(self._on_chosen)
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
            raise ValueError("Landmarks need two Points layers: one on each image.")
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
            for image, choice, colour in zip(images, self.choices, _COLOURS, strict=True):
                choice.value = panel.viewer.add_points(
                    name=f"{image.name} landmarks",
                    ndim=image.ndim,
                    size=max(_SIZE * max(grid_shape(image)[-2:]), 2),
                    face_color="transparent",
                    border_color=colour,
                    border_width=0.2,
                    blending="translucent_no_depth",
                    **placement_of(image),
                )
                choice.value.current_border_color, choice.value.mode = colour, "add"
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

"""Brush and Shapes masks that count together."""

import re
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.controls.layer_ticks import LayerTicks
from napari_variational.widgets.marks.choice import MASK, MarksChoice, purpose_of, solve_edit
from napari_variational.widgets.marks.watcher import EditWatcher

MARK_LAYERS = (Labels, Shapes)
OUTLINE = "#00e5ff"  # napari's first label is dark brown, and a thin line of it is lost
_UNNAMED = re.compile(r"(Shapes|Labels)( \[\d+\])?")


class Masks:
    """Two rows of ``panel``: the chosen mask, and those that are filled along with it."""

    def __init__(self, panel: JobPanel) -> None:
        self._panel = panel
        self._watchers: list[EditWatcher] = []
        tooltip = (
            "The Labels or Shapes layer that marks what to fill. NaN pixels are always filled."
        )
        self.chosen = MarksChoice(panel, MARK_LAYERS, MASK, "Mask", tooltip)
        tooltip = "Further masks to fill. A mask or a Shapes layer that you add is ticked."
        self.others = LayerTicks("And", tooltip, self._offered)
        panel.form.add(self.others, when=lambda: bool(self._offered()))
        self._last = self.chosen.layer
        self.chosen.changed.connect(self._on_chosen)
        self.others.ticked.connect(self._on_ticked)
        events = panel.viewer.layers.events
        panel.listeners.add(events.inserted, self._on_inserted)
        for emitter in (events.removed, events.renamed):
            panel.listeners.add(emitter, self._refresh)
        when_destroyed(panel, self._stop)
        panel.source.changed.connect(self._take_up)
        self._take_up()

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in (self.chosen.layer, *self.others.layers) if layer is not None]

    def spare(self, layer: Layer | None) -> None:
        """This layer marks something else."""
        self._tick([other for other in self.others.layers if other is not layer])

    def make_clear(self) -> None:
        """napari's shapes are white, and would cover their own fill."""
        for layer in self.layers:
            if isinstance(layer, Shapes) and layer.current_face_color in ("white", "#ffffffff"):
                with layer.events.blocker_all():  # this is no edit
                    faces, edges = np.array(layer.face_color), np.array(layer.edge_color)
                    is_white = (faces == 1).all(axis=1)
                    faces[is_white], edges[is_white] = 0, (0, 0.9, 1, 1)
                    if len(faces):
                        layer.face_color, layer.edge_color = faces, edges
                    layer.current_face_color, layer.current_edge_color = "transparent", OUTLINE
                for name in ("current_face_color", "current_edge_color", "set_data"):
                    layer.events[name]()

    def _offered(self) -> list[Layer]:
        layers = (layer for layer in self._panel.viewer.layers if isinstance(layer, MARK_LAYERS))
        return [layer for layer in layers if layer is not self.chosen.layer]

    def _take_up(self) -> None:
        """Of the layers that are there, those that were made for this image or have no name."""
        source = self._panel.source.layer
        name = "" if source is None else source.name
        masks = [layer for layer in self._offered() if layer.name.startswith(f"{name} {MASK}")]
        self._tick(masks + [o for o in self._offered() if _UNNAMED.fullmatch(o.name)])

    def _on_inserted(self, event: Any) -> None:
        layer = event.value
        is_meant = self._panel.tab.is_in_front and layer in self._offered() and _is_new_mask(layer)
        self._tick([*self.others.layers, *[layer] * is_meant])
        if is_meant and isinstance(layer, Shapes) and layer.nshapes and self._panel.results:
            solve_edit(self._panel)
        if self._panel.tab.is_in_front:
            self.make_clear()

    def _on_chosen(self) -> None:
        """Going from one mask in use to another loses neither."""
        earlier, self._last = self._last, self.chosen.layer
        was_ticked = self._last is not None and self.others.has(self._last)
        self._tick([*self.others.layers, earlier] if was_ticked and earlier else [])

    def _on_ticked(self) -> None:
        self._refresh()
        solve_edit(self._panel)

    def _tick(self, layers: list[Layer]) -> None:
        self.others.layers = layers
        self._refresh()

    def _refresh(self) -> None:
        self._stop()
        for layer in self.others.layers:
            self._watchers.append(EditWatcher(self.chosen.edited.emit))
            self._watchers[-1].watch(layer)
        self.others.refresh()
        self._panel.form.refresh()

    def _stop(self) -> None:
        while self._watchers:
            self._watchers.pop().stop()


def _is_new_mask(layer: Layer) -> bool:
    """Labels that come with content are more likely a segmentation."""
    if "recipe" in layer.metadata or purpose_of(layer) not in (MASK, None):
        return False
    if isinstance(layer, Shapes) or purpose_of(layer) == MASK:
        return True
    return isinstance(layer.data, np.ndarray) and not layer.data.any()

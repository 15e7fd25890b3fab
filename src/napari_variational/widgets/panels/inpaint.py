"""The Inpaint panel."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Labels, Layer, Shapes

from napari_variational._types import Array
from napari_variational.arrays.layout import read_layout
from napari_variational.inpainting.holes import find_defects, grow
from napari_variational.inpainting.plan import OWN_ARGUMENTS
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.controls.basic import OptionalNumber, choice
from napari_variational.widgets.controls.lists import LayerTicks
from napari_variational.widgets.layers.marks import (
    MASK,
    EditWatcher,
    MarksChoice,
    add_new_button,
    purpose_of,
    solve_edit,
    start_painting,
)
from napari_variational.widgets.layers.outputs import Output, highlight_style, label_colours
from napari_variational.widgets.layers.rasterise import rasterise, require_room
from napari_variational.widgets.layers.region import Region

MARK_LAYERS = (Labels, Shapes)
OUTLINE = "#00e5ff"  # napari's first label is dark brown, and a thin line of it is lost
_UNNAMED = re.compile(r"(Shapes|Labels)( \[\d+\])?")
_DEFECTS = (
    ("nothing else", "none"),
    ("hot pixels", "hot"),
    ("bright or saturated pixels", "bright"),
    ("dark or dead pixels", "dark"),
)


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


class InpaintPanel(JobPanel):
    job_name = "inpaint"
    result_key = "inpainted"
    hint = "Press New mask and paint over a blemish, or choose a mask and press Run."
    joins_channels = True
    seconds_per_megapixel = 0.1  # the holes count, not the image

    def build(self) -> None:
        self._add_mask_controls()
        self.method = self.add_option("method")
        tooltip = "A layer that marks where patches may be taken from."
        self.copy_from = MarksChoice(
            self,
            MARK_LAYERS,
            "source",
            "Copy from",
            tooltip,
            none="around each hole",
            when=lambda: self.method.value == "patches",
        )
        for marks in (self.mask_layer, self.copy_from):
            marks.edited.connect(self._on_edit)
            marks.changed.connect(self._on_other_marks)
        self.copy_from.changed.connect(self.masks.spare)
        tooltip = "Add a red layer on the pixels that were filled, after threshold and growing."
        self.show_filled = self.add_output_switch("filled", "Show what was filled", tooltip)

    def _add_mask_controls(self) -> None:
        add = self.form.add
        self.masks = Masks(self)
        self.mask_layer = self.masks.chosen
        tooltip = "Add an empty mask on this image and take the brush. Each stroke is then filled."
        self.new_mask = add_new_button(self, "New mask", tooltip, self._on_new_mask)
        tooltip = "Add the pixels that a threshold finds to the mask."
        self.defects = add(choice("defects", "Also fill", tooltip, _DEFECTS), live=True)
        tooltip = (
            "Bright or dark pixels reach this value; by default the image's greatest or least. "
            "Hot pixels exceed their neighbours by this much."
        )
        self.threshold = add(
            OptionalNumber("threshold", "Threshold", tooltip),
            when=lambda: self.defects.value != "none",
        )
        tooltip = "Widen the mask by this many pixels, to take in a blemish's soft edge."
        margin = SpinBox(name="grow", label="Grow by", tooltip=tooltip, min=0, max=100)
        self.margin = add(margin, live=True)

    def applies(self, name: str) -> bool:
        if name == "weight":
            return self.method.value not in ("fourier", "patches")
        users = [method for method, own in OWN_ARGUMENTS.items() if name in own]
        return not users or self.method.value in users

    def input_layers(self) -> tuple[Layer, ...]:
        return (*super().input_layers(), *self.masks.others.layers)

    def after_show(self, update: Update) -> None:
        self.masks.make_clear()

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        layer, source = self.mask_layer.layer, self.copy_from.layer
        require_room(region)
        marks = [rasterise(each, region) for each in self.masks.layers]
        defects = self.defects.value
        threshold = None if defects == "none" else self.threshold.number
        mask = partial(_load_mask, region, marks, defects, threshold, self.margin.value)
        inputs: dict[str, Callable[[], Any]] = {"image": region.read, "mask": mask}
        if source is not None and source is not layer and self.method.value == "patches":
            inputs["source"] = rasterise(source, region)
        return inputs

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        outputs = super().outputs(request, arrays, result)
        if request.display["filled"]:
            mask = arrays["mask"]
            mask = mask.any(axis=-1) if mask.ndim > len(request.region.shape) else mask
            style = highlight_style("red", (0, 1))
            outputs.append(Output("filled", mask.astype(np.uint8), style=style))
        return outputs

    def describe(self, result: Any) -> str:
        counts = Counter(hole.method for hole in result.holes)
        words = {**JOBS["inpaint"].arguments["method"].choices, "biharmonic": "smooth shading"}
        parts = [f"{n} area{'s' * (n > 1)} with {words[name]}" for name, n in counts.items()]
        kept = sum(hole.reused for hole in result.holes)
        return f"Filled {', '.join(parts)}{f'; {kept} unchanged' * (kept > 0)}." if parts else ""

    def _on_new_mask(self) -> None:
        then = "It is filled when the stroke ends." if self.status.live.value else "Then press Run."
        colours = label_colours({}, others=OUTLINE)
        advice = f"Paint over a blemish. {then}"
        layer = start_painting(self, self.mask_layer, advice, colormap=colours)
        if layer is not None:
            layer.contour = 1  # so that the fill shows

    def _on_edit(self) -> None:
        solve_edit(self)

    def _on_other_marks(self) -> None:
        """Deleting a mask that has done its work must not undo that work."""
        used = () if self.request is None else self.request.layers
        if self.results and used and all(layer in self.viewer.layers for layer in used):
            self.run_live()


def _load_mask(
    region: Region,
    marks: list[Callable[[], Array]],
    defects: str,
    threshold: float | None,
    margin: int,
) -> Array:
    mask = np.zeros(region.shape, bool)
    for draw in marks:
        mask |= draw() != 0
    options = region.axis_options
    if defects != "none":
        image = region.read()
        found = find_defects(image, read_layout(image.shape, **options), defects, threshold)
        mask = found | (mask[..., None] if region.has_colours else mask)
    return grow(mask, region.spatial_axes, options["spacing"], margin) if margin else mask

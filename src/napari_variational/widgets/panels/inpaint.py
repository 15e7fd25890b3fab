"""The Inpaint panel."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Layer, Shapes

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.layout import read_layout
from napari_variational.fields.placing import transformed
from napari_variational.inpainting.holes import find_defects, grow
from napari_variational.inpainting.plan import NEVER_DENOISING, OWN_ARGUMENTS
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.controls.basic import OptionalNumber, choice
from napari_variational.widgets.layers.marks import MarksChoice, add_new_button, solve_edit
from napari_variational.widgets.layers.outputs import Output, highlight_style
from napari_variational.widgets.layers.rasterise import rasterise, require_room
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.layers.world import to_world
from napari_variational.widgets.panels.inpaint_holes import SELECTED, Holes, outline_of
from napari_variational.widgets.panels.inpaint_masks import MARK_LAYERS, Brush, Masks

_DUST = "If the blemish is in those frames too, paint on every frame."
_DEFECTS = (
    ("nothing else", "none"),
    ("hot pixels", "hot"),
    ("bright or saturated pixels", "bright"),
    ("dark or dead pixels", "dark"),
)


class InpaintPanel(JobPanel):
    job_name = "inpaint"
    result_key = "inpainted"
    hint = "Press New mask and paint over a blemish, or choose a mask and press Run."
    joins_channels = True
    seconds_per_megapixel = 0.1  # the holes count, not the image
    _is_refilling = False

    def build(self) -> None:
        self._add_mask_controls()
        self.method = self.add_option("method")
        with self.status.not_live():
            self.add_option("grain").value = True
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
        self.holes = Holes(self, self.brush, lambda: not self.is_denoising)
        tooltip = (
            "Fills stay as they were when they were painted. This solves them again, each with "
            "the whole mask in view, as the call and the command do."
        )
        self.refill = add_new_button(self, "Fill all again", tooltip, self._refill, advanced=True)

    def _add_mask_controls(self) -> None:
        add = self.form.add
        self.masks = Masks(self)
        self.mask_layer = self.masks.chosen
        self.brush = Brush(self, self.masks)
        self.new_mask = self.brush.new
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

    @property
    def busy(self) -> bool:
        return super().busy or self.brush.search.runner.busy

    @property
    def is_denoising(self) -> bool:
        """Whether there is a weight. A text that is no number counts as one."""
        weight = getattr(self.controls, "weight", None)
        try:
            return weight is not None and self.applies("weight") and bool(weight.number)
        except InputError:
            return True

    def applies(self, name: str) -> bool:
        if name == "weight":
            return self.method.value not in NEVER_DENOISING
        if name == "grain":
            return not self.is_denoising
        users = [method for method, own in OWN_ARGUMENTS.items() if name in own]
        return not users or self.method.value in users

    def input_layers(self) -> tuple[Layer, ...]:
        return (*super().input_layers(), *self.masks.others.layers)

    def after_show(self, update: Update) -> None:
        self.masks.make_clear()
        if not any(output.key == SELECTED for output in update.outputs):
            self.results.remove(SELECTED)

    def display(self) -> dict[str, Any]:
        return super().display() | {SELECTED: self.holes.selected}

    def options(self, region: Region) -> dict[str, Any]:
        rows = [] if self.is_denoising else self.holes.rows(region)
        return super().options(region) | ({"choices": rows} if rows else {})

    def runs_warm(self) -> bool:
        """A fill that was accepted stays."""
        is_refilling, self._is_refilling = self._is_refilling, False
        return not (is_refilling or self.is_denoising)

    def make_preview(self, whole: Request) -> Request | None:
        """Going on from the last result costs only the new stroke, and keeps the other fills."""
        goes_on = self.request is not None and self.request.region == whole.region
        return whole if goes_on and not self.is_denoising else super().make_preview(whole)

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
            mask = result.filled.any(axis=-1) if request.region.has_colours else result.filled
            style = highlight_style("red", (0, 1))
            outputs.append(Output("filled", mask.astype(np.uint8), style=style))
        if (place := request.display[SELECTED]) is not None:
            outputs += outline_of(result.filled, request.region, place)
        return outputs

    def describe(self, result: Any) -> str:
        counts = Counter(hole.method for hole in result.holes)
        words = {**JOBS["inpaint"].arguments["method"].choices, "time": "the frames beside it"}
        parts = [f"{n} area{'s' * (n > 1)} with {words[name]}" for name, n in counts.items()]
        kept = sum(hole.reused for hole in result.holes)
        told = f"Filled {', '.join(parts)}{f'; {kept} unchanged' * (kept > 0)}." if parts else ""
        return f"{told} {_DUST}" if counts["time"] and not self.brush.everywhere.value else told

    def warnings(self, update: Update) -> list[str]:
        found = super().warnings(update)
        if update.result is not None and not update.result.holes:
            away = [
                each.name for each in self.masks.layers if _lies_outside(each, self.source.layer)
            ]
            found[:0] = [f"What '{name}' marks lies outside the image." for name in away]
        return found

    def _refill(self) -> None:
        self._is_refilling = True
        self.run()

    def _on_edit(self) -> None:
        solve_edit(self)

    def _on_other_marks(self) -> None:
        """Deleting a mask that has done its work must not undo that work."""
        used = () if self.request is None else self.request.layers
        if self.results and used and all(layer in self.viewer.layers for layer in used):
            self.run_live()


def _lies_outside(marks: Layer, source: Layer | None) -> bool:
    """Whether the layer has marks, none of which is within the image's last two axes."""
    points = np.empty((0, marks.ndim))
    if isinstance(marks, Shapes):
        points = np.vstack([points, *marks.data])
    elif isinstance(marks.data, np.ndarray):
        points = np.argwhere(marks.data)
    if source is None or not len(points):
        return False
    world = transformed(to_world(marks, source.units), points)[:, -2:]
    low, high = source.extent.world[:, -2:]
    return not ((low <= world) & (world <= high)).all(axis=1).any()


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

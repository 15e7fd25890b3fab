"""The Inpaint panel."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, PushButton, SpinBox
from napari.layers import Labels, Shapes

from napari_variational._types import Array
from napari_variational.models.inpainting.detection import find_defects, grow
from napari_variational.models.layout import read_layout
from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.controls.basic import OptionalNumber, choice
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.painting import EditWatcher, new_labels_layer
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import Region

_METHODS = {
    "auto": "what suits each hole",
    "fourier": "fine detail (Fourier blocks)",
    "patches": "copied texture (patches)",
    "tgv": "smooth ramps (TGV)",
    "tv": "sharp edges (TV)",
    "huber": "soft shading (Huber)",
    "curvelet": "long lines (curvelets)",
    "wavelet": "wavelets",
    "dct": "cosine blocks (DCT)",
}
_DEFECTS = (
    ("nothing else", "none"),
    ("hot pixels", "hot"),
    ("bright or saturated pixels", "bright"),
    ("dark or dead pixels", "dark"),
)
_LOSSES = (("squared differences", "l2"), ("absolute differences", "l1"))
_PATCHES, _GRADIENTS = ("patches",), ("tv", "huber")
# Each: the job's keyword, the label, the tooltip, the text when empty, and its methods.
_NUMBERS = (
    ("huber", "Huber threshold", "Gradients below this are smoothed.", "automatic", ("huber",)),
    ("ridge", "Ridge", "The factor of a quadratic term that pulls to zero.", "0", _GRADIENTS),
    ("tgv_ratio", "TGV ratio", "The cost of bends relative to that of steps.", "2", ("tgv",)),
    ("patch_size", "Patch size", "The side of a patch, in pixels.", "automatic", _PATCHES),
    ("candidates", "Candidates", "How many sources each patch chooses from.", "16", _PATCHES),
    ("agreement", "Agreement", "How much overlapping patches must agree.", "2", _PATCHES),
    ("correspondence", "Continuity", "More copies larger pieces as one.", "automatic", _PATCHES),
    ("texture", "Keep detail", "More prefers sources with as much detail.", "6", _PATCHES),
)
_SWITCHES = (
    ("anisotropic", "Treat each axis apart", "Favours upright edges.", False, _GRADIENTS),
    ("binary", "One source for each patch", "Sharper, but not convex.", True, _PATCHES),
    ("blend", "Hide the seam", "Spread the mismatch at the rim over the hole.", True, _PATCHES),
)


class InpaintPanel(JobPanel):
    job_name = "inpaint"
    result_key = "inpainted"
    hint = "Press New mask and paint over a blemish, or choose a mask and press Run."

    def build(self) -> None:
        self._watchers: list[EditWatcher] = []
        self._add_mask_controls()
        tooltip = "The automatic choice goes by each hole's width and the texture around it."
        methods = [(text, name) for name, text in _METHODS.items()]
        self.method = self.form.add(choice("method", "Fill with", tooltip, methods), option=True)
        self.copy_from = self._add_marks(
            "source",
            "Copy from",
            "A layer that marks where patches may be taken from.",
            "around each hole",
            when=self._uses(*_PATCHES),
        )
        self.copy_from.value = None
        self.listeners.add(self.viewer.layers.events.inserted, self._on_layer_added)
        tooltip = "Add a red layer on the pixels that were filled, after threshold and growing."
        self.show_filled = self.form.add(
            CheckBox(name="show_filled", text="Show what was filled", tooltip=tooltip)
        )
        self.show_filled.changed.connect(self._on_show_filled)
        self._add_model_controls()

    def _add_mask_controls(self) -> None:
        add = self.form.add
        tooltip = (
            "The Labels or Shapes layer that marks what to fill. NaN pixels are always filled."
        )
        self.mask_layer = self._add_marks("mask", "Mask", tooltip, "no layer")
        tooltip = "Add an empty mask on this image and take the brush. Each stroke is then filled."
        self.new_mask = add(PushButton(text="New mask", tooltip=tooltip))
        self.new_mask.native.clicked.connect(self._on_new_mask)
        tooltip = "Add the pixels that a threshold finds to the mask."
        self.defects = add(choice("defects", "Also fill", tooltip, _DEFECTS))
        tooltip = (
            "Bright or dark pixels reach this value; by default the image's greatest or least. "
            "Hot pixels exceed their neighbours by this much."
        )
        self.threshold = add(
            OptionalNumber("threshold", "Threshold", tooltip),
            when=lambda: self.defects.value != "none",
        )
        tooltip = "Widen the mask by this many pixels, to take in a blemish's soft edge."
        self.margin = add(SpinBox(name="grow", label="Grow by", tooltip=tooltip, min=0, max=100))
        for control in (self.defects, self.margin):
            control.changed.connect(self.run_live)

    def _add_marks(self, name: str, label: str, tooltip: str, none: str, **row: Any) -> Any:
        """A list of Labels and Shapes layers. An edit of the chosen one is solved live."""
        box = self.add_layer_choice((Labels, Shapes), label, tooltip, none=none, name=name, **row)
        watcher = EditWatcher(self.run_live)
        box.changed.connect(watcher.watch)
        box.changed.connect(self._on_other_marks)
        watcher.watch(box.layer)
        self._watchers.append(watcher)
        when_destroyed(self, watcher.stop)
        return box

    def _add_model_controls(self) -> None:
        add = partial(self.form.add, option=True, advanced=True)
        tooltip = "Denoise the whole image while filling it. More is smoother."
        add(
            OptionalNumber("weight", "Denoise weight", tooltip, "keep known pixels"),
            when=lambda: self.method.value not in ("fourier", "patches"),
        )
        for name, label, tooltip, empty, methods in _NUMBERS:
            whole = name in ("patch_size", "candidates")
            add(OptionalNumber(name, label, tooltip, empty, whole=whole), when=self._uses(*methods))
        tooltip = "How patches are compared. Absolute differences mind outliers less."
        add(choice("patch_loss", "Compare by", tooltip, _LOSSES), when=self._uses(*_PATCHES))
        for name, text, tooltip, value, methods in _SWITCHES:
            add(
                CheckBox(name=name, text=text, tooltip=tooltip, value=value),
                when=self._uses(*methods),
            )

    def _uses(self, *methods: str) -> Callable[[], bool]:
        return lambda: self.method.value in methods

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        layer, source = self.mask_layer.layer, self.copy_from.layer
        marks = None if layer is None else rasterise(layer, region)
        defects = self.defects.value
        threshold = None if defects == "none" else self.threshold.number
        mask = partial(_load_mask, region, marks, defects, threshold, self.margin.value)
        inputs: dict[str, Callable[[], Any]] = {"image": region.read, "mask": mask}
        if source is not None and source is not layer and self.method.value == "patches":
            inputs["source"] = rasterise(source, region)
        return inputs

    def display(self) -> dict[str, Any]:
        return {"filled": self.show_filled.value}

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        outputs = super().outputs(request, arrays, result)
        if request.display["filled"]:
            mask = arrays["mask"]
            mask = mask.any(axis=-1) if mask.ndim > len(request.region.shape) else mask
            style = {"colormap": "red", "blending": "additive", "contrast_limits": (0, 1)}
            outputs.append(Output("filled", mask.astype(np.uint8), style={**style, "rgb": False}))
        return outputs

    def describe(self, result: Any) -> str:
        counts = Counter(hole.method for hole in result.holes)
        parts = [f"{n} area{'s' * (n > 1)} with {_METHODS[name]}" for name, n in counts.items()]
        kept = sum(hole.reused for hole in result.holes)
        return f"Filled {', '.join(parts)}{f'; {kept} unchanged' * (kept > 0)}." if parts else ""

    def _on_new_mask(self) -> None:
        source = self.source.layer
        if source is None:
            self.status.say("There is no image. Open one, or try File > Open Sample.", error=True)
            return
        layer = new_labels_layer(self.viewer, source, f"{source.name} mask")
        layer.contour = 1  # so that the fill shows
        self.mask_layer.value = layer
        self.status.live.value = True
        self.status.say("Paint over a blemish. It is filled when the stroke ends.")

    def _on_layer_added(self, event: Any) -> None:
        if self.mask_layer.layer is None and isinstance(event.value, Labels | Shapes):
            self.mask_layer.refresh()
            self.mask_layer.value = event.value

    def _on_other_marks(self) -> None:
        if self.results and self.request is not None and not self._lost_marks():
            self.run_live()

    def _lost_marks(self) -> bool:
        """Deleting a mask that has done its work must not undo that work."""
        assert self.request is not None
        return any(layer not in self.viewer.layers for layer in self.request.layers)

    def _on_show_filled(self) -> None:
        if not self.show_filled.value:
            self.results.remove("filled")
        self.redraw()


def _load_mask(
    region: Region,
    marks: Callable[[], Array] | None,
    defects: str,
    threshold: float | None,
    margin: int,
) -> Array:
    mask = np.zeros(region.shape, bool) if marks is None else marks() != 0
    options = region.axis_options
    if defects != "none":
        image = region.read()
        found = find_defects(image, read_layout(image.shape, **options), defects, threshold)
        mask = found | (mask[..., None] if region.rgb else mask)
    return grow(mask, region.spatial_axes, options["spacing"], margin) if margin else mask

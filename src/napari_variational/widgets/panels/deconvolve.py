"""The Deconvolve panel."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.viewer import Viewer

from napari_variational._errors import InputError, explain
from napari_variational._types import Array
from napari_variational.psf.blind import BlurEstimate
from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.layers.channels import joint_optics
from napari_variational.widgets.layers.marks import EditWatcher
from napari_variational.widgets.layers.outputs import Limits, Output, visible_range
from napari_variational.widgets.layers.region import Region, lacks_step
from napari_variational.widgets.layers.world import has_length_unit
from napari_variational.widgets.panels.psf_controls import (
    ESTIMATED,
    BlurControls,
    PsfPreview,
    level_factors,
    looks_like_psf,
)
from napari_variational.widgets.panels.restoration import RestorationPanel

_PREVIEW_DELAY_MS = 30
_FWHM = 2.355  # standard deviations
_LARGEST_PREVIEW = 1 << 23  # elements of a layer that the GUI thread may read


class DeconvolvePanel(RestorationPanel):
    job_name = "deconvolve"
    result_key = "deconvolved"
    hint = "Press Run. The blur is estimated from the image, unless you describe it."

    seconds_per_megapixel = 15.0

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._adopt_psf_layer()
        self.listeners.add(self.viewer.layers.events.inserted, self._on_inserted)
        self.source.changed.connect(self._on_new_source)
        for control in (self.scope, self.axes):
            control.changed.connect(self._preview_soon)
        self.all_channels.changed.connect(self._on_channels_chosen)
        self._channels = self.channel_layers()
        self._on_new_source()
        self._show_preview()

    def build(self) -> None:
        self._preview_timer = self.timer(_PREVIEW_DELAY_MS, self._show_preview)
        self._watcher = EditWatcher(self._on_blur)
        when_destroyed(self, self._watcher.stop)
        self.blur = BlurControls(self, self._on_blur)
        self.blur.draw.changed.connect(self._begin_line)
        self.preview = self.form.add(PsfPreview())
        self.add_model()
        self.nonnegative = self.add_option("nonnegative")
        self.background = self.add_option("background")

    def applies(self, name: str) -> bool:
        if name == "nonnegative":
            return bool(self.controls.noise.value != "poisson")
        if name == "form":
            return bool(self.controls.boundary.value == "periodic")
        return super().applies(name)

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        psf = self.blur.loader(self.source.layer, region)
        return {"image": region.read} | ({} if psf is None else {"psf": psf})

    def options(self, region: Region) -> dict[str, Any]:
        return {**super().options(region), **self.blur.options(self.source.layer, region)}

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        limits = request.style["contrast_limits"]
        contrast = partial(_contrast, bool(np.any(result.parameters["background"])))
        limits = limits if request.region.has_colours else contrast(result.image, limits)
        output = request.like_source(cls.result_key, result.image, contrast_limits=limits)
        return [replace(output, contrast=contrast)]

    def describe(self, result: Any) -> str:
        rows, request = _widths(result), self.request
        if request is None or not rows.any():
            return ""
        region, source = request.region, request.source
        axes, parts = ", ".join("zyx"[-rows.shape[1] :]), []
        has_size = has_length_unit(source) and not any(
            lacks_step(source, a) for a in region.spatial_axes
        )
        for number, row in enumerate(rows):
            words = f"sigma {_listed(row)} pixels" if row.any() else "not found"
            if has_size and row.any():
                sizes = _listed(_FWHM * row * region.axis_options["spacing"])
                words += f" (FWHM {sizes} {source.units[-1]:~P})"
            parts.append(f"channel {number}, " * (len(rows) > 1) + words)
        return f"Blur along {axes}: {'; '.join(parts)}."

    def after_show(self, update: Update) -> None:
        if not update.is_last or not (rows := _widths(update.result)).size:
            return
        request, shape = update.request, update.result.parameters["psf_shape"]
        if self.blur.kind.value != ESTIMATED or request.source is not self.source.layer:
            return
        start = request.inputs["psf"]() if shape == "auto" else None
        starts = None if start is None else start.reshape(-1, *start.shape[-rows.shape[1] :])
        kernels = BlurEstimate(shape, tuple(map(tuple, rows))).kernels(starts)
        self._preview_timer.stop()
        self.preview.show_psf(kernels, request.region.axis_options["spacing"])
        if (known := rows[rows.any(axis=1)]).size:
            self.blur.take_widths(
                known.mean(axis=0) * level_factors(request.source, request.region)
            )

    def _adopt_psf_layer(self) -> None:
        """A layer that is called a PSF is meant as one, and not as the image."""
        layers = [layer for layer in self.source.choices if layer not in self.results]
        psfs = [layer for layer in layers if looks_like_psf(layer)]
        images = [layer for layer in layers if not looks_like_psf(layer)]
        if psfs and images:
            with self.status.not_live():
                if self.source.layer in psfs:
                    self.source.value = images[-1]
                self.blur.layer.value, self.blur.kind.value = psfs[-1], "layer"

    def _on_inserted(self, event: Any) -> None:
        source = self.source.layer
        involves_psf = looks_like_psf(event.value) or (
            source is not None and looks_like_psf(source)
        )
        if involves_psf and not self.results.writing:
            self._adopt_psf_layer()

    def _on_new_source(self) -> None:
        if (layer := self.source.layer) is not None:
            low, high = layer.contrast_limits_range
            self.form.set_options({"nonnegative": bool(low >= -0.01 * high)})
            with self.status.not_live():
                words = self.blur.start_from(joint_optics(self.channel_layers()))
            if words and not self.runner.busy:
                self.status.say(f"{self.status.text} {words}")
        self._preview_soon()

    def refresh_layer_choices(self) -> None:
        super().refresh_layer_choices()
        if self.channel_layers() != self._channels:  # a file's channels arrive one by one
            self._on_channels_chosen()

    def _on_channels_chosen(self) -> None:
        self._channels = self.channel_layers()
        if self._channels and (lengths := joint_optics(self._channels).get("emission")):
            self.blur.emission.number = [round(length, 1) for length in lengths]
        self._preview_soon()

    def voxel_size_changed(self) -> None:
        super().voxel_size_changed()
        self._preview_soon()

    def _on_blur(self) -> None:
        self._watcher.watch(self.blur.shapes.layer if self.blur.kind.value == "line" else None)
        self._preview_soon()
        if self.results or self.runner.busy:  # a blur is described in several steps before Run
            self.run_live()

    def _begin_line(self) -> None:
        if (source := self.require_source()) is None:
            return
        place = {name: getattr(source, name)[-2:] for name in ("scale", "units")}
        layer = self.viewer.add_shapes(name="motion line", ndim=2, edge_color="yellow", **place)
        layer.mode = "add_line"
        self.blur.shapes.value = layer

    def _preview_soon(self) -> None:
        self._preview_timer.start()

    def _show_preview(self) -> None:
        try:
            region = self.region()
            self.blur.is_volume = len(region.spatial_axes) == 3
            self.form.refresh()
            load = self.blur.loader(self.source.layer, region)
            if load is None or self.blur.kind.value == ESTIMATED:
                raise InputError("It is estimated when you press Run.")
            if self.blur.kind.value == "beads":  # too slow for this thread
                raise InputError("The beads are found and averaged when you press Run.")
            layer = self.blur.layer.layer if self.blur.kind.value == "layer" else None
            if layer is not None and np.prod(layer.data.shape, dtype=float) > _LARGEST_PREVIEW:
                raise InputError("This layer is too large to preview.")
            options = self.blur.options(self.source.layer, region)
            self.preview.show_psf(
                load(), options.get("psf_spacing", region.axis_options["spacing"])
            )
        except Exception as error:
            self.preview.say(self.reword(explain(error)))


def _widths(result: Any) -> Array:
    """The blur's, of shape ``(channels, axes)``; empty if the PSF was used as it was given."""
    return np.array(result.parameters["psf_width"] or [], float, ndmin=2)


def _listed(sizes: Array) -> str:
    return " x ".join(np.format_float_positional(size, 2, False, False, "-") for size in sizes)


def _contrast(has_background: bool, image: Array, limits: Limits) -> Limits:
    """Light that the blur had spread comes together, and can far outshine the source."""
    (low, high), own = limits, visible_range(image)
    return own if has_background or own[1] > high + 0.3 * (high - low) else limits

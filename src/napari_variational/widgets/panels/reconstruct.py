"""The Reconstruct panel."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import known_mask, real_array, result_dtype
from napari_variational.arrays.layout import read_layout
from napari_variational.restoration.reconstruction import (
    PATTERNS,
    Domain,
    back_projection,
    sampling_mask,
)
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.controls.basic import LogSlider, choice
from napari_variational.widgets.layers.outputs import Output, visible_range
from napari_variational.widgets.layers.region import (
    ONE_BY_ONE,
    SPACE,
    VISIBLE_REGION,
    Region,
    grid_shape,
)

_MODES = (("an image to sample", "simulate"), ("measured coefficients", "measured"))
_PLAIN = "back-projection"
_GAP = 1.04  # the back-projection starts this many widths to the side


class ReconstructPanel(JobPanel):
    job_name = "reconstruct"
    result_key = "reconstructed"
    hint = "Press Run to rebuild the image from a few of its coefficients."
    source_label = "Layer"
    joins_channels = True
    seconds_per_megapixel = 20.0
    _framed: object = None  # the id of the back-projection that was last brought into view

    def build(self) -> None:
        add = self.form.add
        tooltip = "Simulate the measurement of an image, or use coefficients that were measured."
        self.mode = add(choice("layer_holds", "It holds", tooltip, _MODES))
        self.domain = self.add_option("domain")
        tooltip = "Which coefficients are kept. Radial lines, as in MRI, need the Fourier domain."
        pattern = choice("pattern", "Sampling", tooltip, PATTERNS[::-1])
        self.pattern = add(pattern, live=True, when=self._simulates)
        tooltip = "The share of the coefficients that is kept."
        share = LogSlider("share", "Share kept", tooltip, 10, (0.5, 100), "{:.3g} %")
        self.share = add(share, live=True, when=self._simulates)
        self._add_measured()
        self.prior, self.sigma = self.add_option("prior"), self.add_option("sigma")
        self.domain.changed.connect(self._on_domain)

    def applies(self, name: str) -> bool:
        if name in ("centred", "complex_image"):
            return self._is_k_space()
        return name != "levels" or "haar" in self.domain.value

    def _is_k_space(self) -> bool:
        return not self._simulates() and self.domain.value == "fourier"

    def _add_measured(self) -> None:

        tooltip = "The imaginary part of k-space, if the first layer holds its real part."
        self.imaginary = self.add_layer_choice(
            Image, "Imaginary part", tooltip, none="none", name="imaginary", when=self._is_k_space
        )
        tooltip = "A layer of the same shape that is nonzero where a coefficient was measured."
        self.mask = self.add_layer_choice(
            (Image, Labels),
            "Sampling mask",
            tooltip,
            none="all that are not zero",
            name="known",
            when=lambda: not self._simulates(),
        )
        self.imaginary.value = self.mask.value = None
        self.centred = self.add_option("centred")
        self.centred.value = True
        self.add_option("complex_image")

    def _simulates(self) -> bool:
        return bool(self.mode.value == "simulate")

    def channel_layers(self) -> list[Layer]:
        """Measured layers that came together are more likely a real and an imaginary part."""
        layers = super().channel_layers()
        return layers if self._simulates() else [x for x in layers if x is self.source.layer]

    def _has_band_axis(self) -> bool:
        return not self._simulates() and self.domain.value == "undecimated-haar"

    def _on_domain(self) -> None:
        if self.domain.value != "fourier" and self.pattern.value == "radial":
            self.pattern.value = "random"

    def region(self) -> Region:
        if self._has_band_axis() and len(self.axes) and self.axes.roles[0] != ONE_BY_ONE:
            self.axes.roles = [ONE_BY_ONE, *self.axes.roles[1:]]
        return super().region()

    def options(self, region: Region) -> dict[str, Any]:
        options = super().options(region)
        if self._has_band_axis():  # the job counts the image's axes
            channel = options["channel_axis"]
            options["channel_axis"] = None if channel is None else channel - 1
            options["batch_axes"] = tuple(axis - 1 for axis in options["batch_axes"][1:])
        return options

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        if self._simulates():
            colours = region.data.shape[len(region.shape) :]
            domain = _domain(self.options(region), (*region.shape, *colours))
            known = partial(sampling_mask, domain, self.pattern.value, self.share.number / 100)
            return {"coefficients": partial(_simulated, region, domain, known), "known": known}
        whole = grid_shape(self.source.layer)
        cut = [axis for axis, n in enumerate(whole) if region.shape[axis] != n]
        if region.level or any(region.roles[a] == SPACE or self._has_band_axis() for a in cut):
            raise InputError("A part of the coefficients is no image. Apply to the whole layer.")
        read: Callable[[], Array] = region.read
        if self.domain.value == "fourier" and self.imaginary.layer is not None:
            read = partial(_complex, region.read, _reader(self.imaginary.layer, region, whole))
        marks = read if self.mask.layer is None else _reader(self.mask.layer, region, whole)
        return {"coefficients": read, "known": lambda: marks() != 0}

    def display(self) -> dict[str, Any]:
        return {"simulated": self._simulates()}

    def can_warm_start(self, earlier: Request, request: Request) -> bool:
        same = (
            earlier.display == request.display
            and earlier.options["domain"] == request.options["domain"]
        )
        return same and super().can_warm_start(earlier, request)

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        region, domain = request.region, _domain(result.parameters, result.image.shape)
        plain = back_projection(domain, arrays["coefficients"], arrays["known"])
        shape = (*region.shape, *result.image.shape[-1:] * region.has_colours)  # with any bands
        image, plain = (
            np.broadcast_to(np.abs(values) if domain.complex_image else values, shape)
            for values in (result.image, plain)
        )
        step, across = np.zeros(len(region.shape)), region.spatial_axes[-1]
        step[across] = _GAP * region.shape[across]
        beside = region.translate_to(step)
        limits = request.style["contrast_limits"]
        limits = limits if request.display["simulated"] else visible_range(image)
        plain_limits = visible_range(plain) if domain.has_bands else limits
        return [
            request.like_source(cls.result_key, image, contrast_limits=limits),
            request.like_source(_PLAIN, plain, translate=beside, contrast_limits=plain_limits),
        ]

    def describe(self, result: Any) -> str:
        return "The plain back-projection is beside it."

    def after_show(self, update: Update) -> None:
        layer = self.results.get(_PLAIN)
        if layer is not None and layer.unique_id != self._framed:
            self._framed = layer.unique_id
            if self.scope.value != VISIBLE_REGION:
                self.viewer.reset_view()


def _domain(options: Mapping[str, Any], shape: Shape) -> Domain:
    layout = read_layout(shape, options["channel_axis"], options["batch_axes"], alpha=False)
    more = {
        name: options[name] for name in ("levels", "centred", "complex_image") if name in options
    }
    return Domain(options["domain"], layout, **more)


def _simulated(region: Region, domain: Domain, known: Callable[[], Array]) -> Array:
    image = real_array("The image", region.read())
    if known_mask(image) is not None:
        raise InputError("The image has NaN pixels, so it has no coefficients. Inpaint it first.")
    return domain.coefficients(image, result_dtype(image)) * known()


def _complex(real: Callable[[], Array], imaginary: Callable[[], Array]) -> Array:
    return real() + np.complex64(1j) * imaginary()


def _reader(layer: Image | Labels, region: Region, whole: Shape) -> Callable[[], Array]:
    """A loader of the region from a layer of the same shape, or that of its last axes."""
    shape = grid_shape(layer)
    if shape != whole[-len(shape) :]:
        raise InputError(f"'{layer.name}' has shape {shape}, but the coefficients have {whole}.")
    data = layer.data[0] if layer.multiscale else layer.data
    part = tuple(slice(*pair) for pair in region.bounds[-len(shape) :])
    colours = (None,) * (region.rgb and data.ndim == len(shape))
    return lambda: np.array(data[part])[(..., *colours)]

"""The controls that describe a PSF, PSFs that layers give, and a small picture of one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, FloatSpinBox, Label, PushButton
from napari.layers import Image, Layer, Shapes
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QSizePolicy

import napari_variational as nv
from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.batch.generated import Generated
from napari_variational.batch.optics import recorded_psf
from napari_variational.io.formats import load
from napari_variational.psf.shapes import stacked
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.controls.basic import LogSlider, Numbers, OptionalNumber, choice
from napari_variational.widgets.layers.channels import channels_of, joint_optics
from napari_variational.widgets.layers.region import CHANNEL, SPACE, Region, lacks_step
from napari_variational.widgets.layers.world import has_length_unit, is_calibrated, to_world

_SIDE = 72
_GAP = 6
_GAMMA = 0.5  # faint tails matter
ESTIMATED = "estimated"
_KINDS = (
    ("estimated from the image", ESTIMATED),
    ("soft (Gaussian)", "gaussian"),
    ("out of focus (disc)", "disc"),
    ("motion", "motion"),
    ("motion, from a drawn line", "line"),
    ("widefield microscope", "widefield"),
    ("confocal microscope", "confocal"),
    ("measured, from a layer", "layer"),
    ("from the beads in a stack", "beads"),
)
MEASURED = ("layer", "beads")
_MICROSCOPES = ("widefield", "confocal")
_MEDIA = (("oil", 1.515), ("glycerol", 1.47), ("silicone", 1.406), ("water", 1.333), ("air", 1.0))
_PIXELS = "{:.3g} px"


class PsfPreview(Label):
    def __init__(self) -> None:
        tooltip = "The PSF from above and, for a volume, from the side. Faint parts are brightened."
        super().__init__(label="PSF", tooltip=tooltip)
        policy = QSizePolicy.Policy
        self.native.setSizePolicy(policy.Expanding, policy.Preferred)  # a message must not widen it
        self.native.setWordWrap(True)
        self.native.setMinimumHeight(_SIDE)
        self.picture: Array | None = None

    def show_psf(self, psf: Array, spacing: Sequence[float]) -> None:
        """Maximum projections, in true proportions. Leading axes may be channels."""
        light = np.nan_to_num(np.maximum(psf.astype(float), 0), posinf=0)
        light = light.reshape(-1, *(1, 1, *light.shape[-len(spacing) :])[-3:]).max(axis=0)
        depth, height, width = (*[spacing[0]] * 2, *spacing)[-3:]
        views = [_thumbnail(light.max(axis=0), height, width)]
        if len(light) > 1:
            views += [np.zeros((_SIDE, _GAP)), _thumbnail(light.max(axis=1), depth, width)]
        grey = (255 * (np.hstack(views) / (light.max() or 1)) ** _GAMMA).astype(np.uint8)
        rows, columns = grey.shape
        image = QImage(grey.tobytes(), columns, rows, columns, QImage.Format.Format_Grayscale8)
        self.native.setPixmap(QPixmap.fromImage(image.copy()))
        self.picture = grey

    def say(self, text: str) -> None:
        self.native.setText(text)
        self.picture = None


def _thumbnail(view: Array, *steps: float) -> Array:
    extent = max((n + 2) * step for n, step in zip(view.shape, steps, strict=True))
    places = ((np.arange(_SIDE) + 0.5) / _SIDE - 0.5) * extent
    indices = (
        np.clip(np.rint(places / step) + n // 2 + 1, 0, n + 1).astype(int)
        for n, step in zip(view.shape, steps, strict=True)
    )
    return np.pad(view, 1)[np.ix_(*indices)]


def looks_like_psf(layer: Layer) -> bool:
    return isinstance(layer, Image) and any(w in layer.name.lower() for w in ("psf", "kernel"))


def level_factors(source: Image, region: Region) -> list[float]:
    """How many full-resolution pixels one of the region spans, along each spatial axis."""
    return [float(source.downsample_factors[region.level][axis]) for axis in region.spatial_axes]


def _roles(psf: Image, region: Region) -> tuple[str, ...]:
    """A PSF's axes are the image's last ones, unless there is just one for each of space."""
    if psf.ndim <= len(region.spatial_axes) or psf.ndim > len(region.roles):
        return (SPACE,) * psf.ndim
    return region.roles[-psf.ndim :]


def read_psf(channels: list[Image], region: Region) -> Callable[[], Array]:
    """A loader of the layers as `deconvolve` takes them for this region."""
    return _loader(_arranged, channels, region)


def psf_of_beads(channels: list[Image], region: Region) -> Callable[[], Array]:
    """A loader of the mean bead in the layers; with channels, of each channel's own."""
    return _loader(_from_beads, channels, region)


def _loader(
    make: Callable[..., Array], channels: list[Image], region: Region
) -> Callable[[], Array]:
    arrays = [layer.data[0] if layer.multiscale else layer.data for layer in channels]
    roles = _roles(channels[0], region)
    if len(arrays) == 1:
        return partial(make, arrays[0], roles, region)
    return lambda: make(np.stack([load(a, "the PSF") for a in arrays]), (CHANNEL, *roles), region)


def _from_beads(data: Any, roles: tuple[str, ...], region: Region) -> Array:
    stack = load(data, "the beads")
    if stack.ndim > len(roles):  # a colour picture
        stack = stack[..., :3].mean(axis=-1)
    # Beads are found in the whole volume, even if only one slice of the image is solved.
    each = np.moveaxis(stack, roles.index(CHANNEL), 0) if CHANNEL in roles else stack[None]
    psfs = stacked([nv.psf.from_beads(channel) for channel in each])
    values = np.moveaxis(psfs, 0, roles.index(CHANNEL)) if CHANNEL in roles else psfs[0]
    return _arranged(values, roles, region)


def _arranged(data: Any, roles: tuple[str, ...], region: Region) -> Array:
    values = np.asarray(data)
    if values.ndim > len(roles):  # a colour picture
        if region.rgb:
            values, roles = values[..., :3], (*roles, CHANNEL)
        else:
            values = values[..., :3].mean(axis=-1)
    # A slice of the image is blurred by the plane of the PSF that is in focus.
    peak = np.unravel_index(np.argmax(values), values.shape)
    kept = [role for role in roles if role in (SPACE, CHANNEL)]
    values = values[
        tuple(slice(None) if r in kept else i for r, i in zip(roles, peak, strict=True))
    ]
    if CHANNEL in kept:
        values = np.moveaxis(values, kept.index(CHANNEL), 0)
    lacking = len(region.spatial_axes) - kept.count(SPACE)  # a flat PSF blurs each plane alone
    return np.expand_dims(values, tuple((CHANNEL in kept) + n for n in range(lacking)))


def psf_pixel_size(psf: Image, source: Image, region: Region) -> tuple[float, ...] | None:
    """The PSF's pixel size in the region's unit, or None if they are alike.

    Where either layer has no calibration, the PSF is taken to have the image's own pixels.
    """
    spacing = np.array(region.axis_options["spacing"])
    sizes = spacing / level_factors(source, region)
    if is_calibrated(psf) and is_calibrated(source):
        own = np.linalg.norm(to_world(psf, [source.units[-1]] * psf.ndim)[:-1, :-1], axis=0)
        own = own[np.equal(_roles(psf, region), SPACE)][-len(sizes) :]
        sizes[len(sizes) - len(own) :] = own
    return None if np.allclose(sizes, spacing, rtol=1e-4, atol=0) else tuple(map(float, sizes))


def drawn_motion(shapes: Shapes | None, source: Image, region: Region) -> dict[str, float]:
    """The length and the angle of the newest line, in the region's pixels."""
    drawn = () if shapes is None else zip(shapes.data, shapes.shape_type, strict=True)
    lines = [corners for corners, kind in drawn if kind in ("line", "path")]
    if shapes is None or not lines:
        raise InputError("There is no line yet. Draw one along a streak, from end to end.")
    shared = min(shapes.ndim, source.ndim)
    in_world = to_world(shapes, source.units)[:-1, :-1] @ (lines[-1][-1] - lines[-1][0])
    span = np.zeros(source.ndim)
    span[-shared:] = np.linalg.solve(
        region.to_world[:-1, :-1][-shared:, -shared:], in_world[-shared:]
    )
    plane = list(region.spatial_axes[-2:])
    if len(plane) < 2 or np.abs(np.delete(span, plane)).max(initial=0) > 0.5:
        raise InputError("Draw the line in the plane of the last two axes of space.")
    down, right = span[plane]
    angle = math.degrees(math.atan2(-down, right)) % 180
    return {"length": round(math.hypot(down, right), 2), "angle": round(angle, 1)}


class BlurControls:
    """``changed`` is called whenever the PSF that they describe may have changed."""

    def __init__(self, panel: JobPanel, changed: Callable[..., None]) -> None:
        self._viewer, self._form, self._changed = panel.viewer, panel.form, changed
        self._channel_layers, self.is_volume = panel.channel_layers, False
        tooltip = "What blurred the image: its point spread function (PSF)."
        self.kind = self._form.add(choice("blur", "Blur", tooltip, _KINDS), on_change=changed)
        self._add_simple_blurs()
        self._add_microscope()
        self._add_layers(panel)
        tooltip = "Take this PSF as a start, and stretch it along each axis as the image demands."
        box = CheckBox(name="fit_psf", text="Fit to the image", tooltip=tooltip)
        self.fit = self._add(box, "gaussian", *_MICROSCOPES, *MEASURED, option=True)

    def _add(self, control: Any, *kinds: str, volume: bool = False, **row: Any) -> Any:
        def applies() -> bool:
            return self.kind.value in kinds and (self.is_volume or not volume)

        live = row.get("option", False)
        return self._form.add(control, when=applies, live=live, on_change=self._changed, **row)

    def _add_simple_blurs(self) -> None:
        def slider(name: str, label: str, tooltip: str, value: float, most: float) -> LogSlider:
            return LogSlider(name, label, tooltip, value, (most / 50, most), _PIXELS)

        tooltip = "The Gaussian's standard deviation. It starts from the last estimate."
        self.width = self._add(slider("blur_width", "Width", tooltip, 1.5, 15), "gaussian")
        tooltip = "The Gaussian's standard deviation along the first axis, in planes."
        depth = slider("blur_depth", "Depth", tooltip, 1.5, 15)
        self.depth = self._add(depth, "gaussian", volume=True)
        tooltip = "The radius of the disc that a point of light has become."
        self.radius = self._add(slider("blur_radius", "Radius", tooltip, 3, 40), "disc")
        tooltip = "The length of the streak that a point of light has become."
        self.length = self._add(slider("blur_length", "Length", tooltip, 10, 100), "motion")
        tooltip = "The streak's direction in degrees, anticlockwise from the horizontal."
        self.angle = self._add(
            _spin_box("blur_angle", "Angle", tooltip, 0, (-180, 180), 1), "motion"
        )

    def _add_microscope(self) -> None:
        tooltip = "The objective's numerical aperture (NA), as written on its barrel."
        box = _spin_box("numerical_aperture", "Aperture", tooltip, 1.4, (0.02, 1.7), 0.01)
        self.aperture = self._add(box, *_MICROSCOPES)
        tooltip = "What lies between the objective and the specimen; it sets the refractive index."
        media = [(f"{name} ({index})", index) for name, index in _MEDIA]
        self.medium = self._add(
            choice("refractive_index", "Immersion", tooltip, media), *_MICROSCOPES
        )
        tooltip = (
            "The wavelength of the emitted light, in nanometres: one, or one for each channel."
        )
        box = Numbers("wavelength", "Emission (nm)", tooltip, empty="such as 450, 520")
        box.number = 520
        self.emission = self._add(box, *_MICROSCOPES)
        tooltip = "The pinhole's diameter, in Airy units."
        box = _spin_box("pinhole", "Pinhole", tooltip, 1, (0, 20), 0.1)
        self.pinhole = self._add(box, "confocal")

    def _add_layers(self, panel: JobPanel) -> None:
        tooltip = (
            "The image of a bead, or of many. It is resampled if its layer has another pixel size."
        )
        self.layer = panel.add_layer_choice(
            Image, "PSF layer", tooltip, name="psf", when=lambda: self.kind.value in MEASURED
        )
        tooltip = "Take the PSF's bright core as its centre, so that the result is not shifted."
        box = CheckBox(name="recentre", text="Recentre the PSF", tooltip=tooltip)
        self.recentre = self._add(box, "layer", option=True)
        tooltip = "Subtracted from the PSF. By default an even floor is removed, if there is one."
        level = OptionalNumber("psf_background", "PSF background", tooltip)
        self._add(level, "layer", option=True, advanced=True)
        tooltip = "The layer whose newest line gives the length and the direction of the motion."
        self.shapes = panel.add_layer_choice(
            Shapes, "Line layer", tooltip, none="none", when=lambda: self.kind.value == "line"
        )
        tooltip = "Add a Shapes layer, then drag along a streak from one end to the other."
        self.draw = self._form.add(
            PushButton(text="Draw a line", tooltip=tooltip), when=lambda: self.kind.value == "line"
        )
        for layers in (self.layer, self.shapes):
            layers.changed.connect(self._changed)

    def start_from(self, optics: dict[str, Any]) -> str:
        """Take what the layer's file records of the microscope. Gives a sentence on that."""
        taken = []
        if "numerical_aperture" in optics:
            self.aperture.value = min(max(optics["numerical_aperture"], 0.02), self.aperture.max)
            taken.append("aperture")
        if index := optics.get("refractive_index"):
            if index not in self.medium.choices:
                self.medium.set_choice(f"as recorded ({index:.4g})", index)
            self.medium.value = index
            taken.append("immersion")
        if "emission" in optics:
            self.emission.number = [round(length, 1) for length in optics["emission"]]
            taken.append("emission")
        if "pinhole" in optics:
            self.pinhole.value = min(optics["pinhole"], self.pinhole.max)
            taken.append("pinhole")
        return f"From the file: {', '.join(taken)}." if taken else ""

    def take_widths(self, widths: Sequence[float]) -> None:
        """Let the Gaussian start from an estimate, so that it can be corrected."""
        with self.width.moved.blocked(), self.depth.moved.blocked():
            self.width.number = round(float(np.mean(widths[-2:])), 2)
            if len(widths) == 3:
                self.depth.number = round(widths[0], 2)

    def loader(self, source: Image, region: Region) -> Callable[[], Array] | None:
        """None if there is nothing to start the estimate from. Raises InputError in plain words."""
        kind, axes = self.kind.value, len(region.spatial_axes)
        factors = level_factors(source, region)
        if kind == ESTIMATED:
            return self._recorded(source, region)
        if kind == "beads":
            if self.layer.layer is None:
                raise InputError("Choose the layer with the beads as the PSF layer.")
            return psf_of_beads(self._measured(region), region)
        if kind == "layer":
            if self.layer.layer in (None, source):
                raise InputError("Choose a PSF layer other than the image itself.")
            return read_psf(self._measured(region), region)
        if kind == "gaussian":
            widths = (self.depth.number, self.width.number, self.width.number)[-axes:]
            return Generated(kind, {"sigma": [w / f for w, f in zip(widths, factors, strict=True)]})
        if axes == 1:
            raise InputError("This blur needs at least two axes of space. Change them under Axes.")
        if kind in _MICROSCOPES:
            return Generated(kind, self._microscope(source, region))
        if kind == "disc":
            return Generated(kind, {"radius": self.radius.number / factors[-1], "ndim": axes})
        streak = {"length": self.length.number / factors[-1], "angle": self.angle.value}
        if kind == "line":
            streak = drawn_motion(self.shapes.layer, source, region)
        return Generated("motion", {**streak, "ndim": axes})

    def options(self, source: Image, region: Region) -> dict[str, Any]:
        if self.kind.value == ESTIMATED:
            return {"fit_psf": True} if self._recorded(source, region) else {}
        if self.kind.value not in MEASURED or self.layer.layer is None:
            return {}
        size = psf_pixel_size(self.layer.layer, source, region)
        return {} if size is None else {"psf_spacing": size}

    def _recorded(self, source: Image, region: Region) -> Generated | None:
        if not has_length_unit(source) or any(lacks_step(source, a) for a in region.spatial_axes):
            return None
        optics = joint_optics(self._channel_layers())
        return recorded_psf(optics, _nanometres(source, region), _channel_count(region))

    def _measured(self, region: Region) -> list[Image]:
        """The PSF's layer; or its channels, if it has one for each of the image's."""
        layers = channels_of(self._viewer, self.layer.layer)
        return layers if len(layers) == len(region.channels) else [self.layer.layer]

    def _microscope(self, source: Image, region: Region) -> dict[str, Any]:
        if not is_calibrated(source):
            raise InputError(f"'{source.name}' has no pixel size. Fill in Voxel size.")
        if any(lacks_step(source, axis) for axis in region.spatial_axes):
            raise InputError(f"'{source.name}' has no step between planes. Fill in Voxel size.")
        lens = {
            "numerical_aperture": self.aperture.value,
            "wavelength": self._wavelengths(region),
            "refractive_index": self.medium.value,
            "spacing": _nanometres(source, region),
        }
        return {**lens, "pinhole": self.pinhole.value} if self.kind.value == "confocal" else lens

    def _wavelengths(self, region: Region) -> Any:
        lengths, count = self.emission.number, _channel_count(region)
        if isinstance(lengths, list) and len(lengths) != count:
            raise InputError(
                f"{self.emission.label} has {len(lengths)} wavelengths, but needs one"
                + (f", or one for each of the {count} channels." if count > 1 else ".")
            )
        return lengths


def _nanometres(source: Image, region: Region) -> list[float]:
    """The voxel size. A scale without a unit is in micrometres, by custom."""
    unit = float((1 * source.units[-1]).to("nm").magnitude) if has_length_unit(source) else 1e3
    return [round(step * unit, 6) for step in region.axis_options["spacing"]]


def _channel_count(region: Region) -> int:
    count = region.shape[region.roles.index(CHANNEL)] if CHANNEL in region.roles else 1
    return 3 if region.rgb else len(region.channels) or count


def _spin_box(
    name: str, label: str, tooltip: str, value: float, limits: tuple[float, float], step: float
) -> FloatSpinBox:
    low, high = limits
    box = FloatSpinBox(
        value=value, name=name, label=label, tooltip=tooltip, min=low, max=high, step=step
    )
    box.native.setDecimals(1 if step >= 1 else 2)
    return box

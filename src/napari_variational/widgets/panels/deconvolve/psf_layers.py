"""PSFs that layers give: the image of a bead, or a line drawn along a streak."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Shapes

import napari_variational as nv
from napari_variational._types import Array
from napari_variational.io.formats import load
from napari_variational.widgets.layers.region import CHANNEL, SPACE, Region
from napari_variational.widgets.layers.world import is_calibrated, to_world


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
    psfs = [nv.psf.from_beads(channel) for channel in each]
    shape = np.max([psf.shape for psf in psfs], axis=0)
    padded = []
    for psf in psfs:
        before = shape // 2 - np.array(psf.shape) // 2
        padded.append(np.pad(psf, list(zip(before, shape - psf.shape - before, strict=True))))
    values = np.stack(padded, roles.index(CHANNEL)) if CHANNEL in roles else padded[0]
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
        raise ValueError("There is no line yet. Draw one along a streak, from end to end.")
    shared = min(shapes.ndim, source.ndim)
    in_world = to_world(shapes, source.units)[:-1, :-1] @ (lines[-1][-1] - lines[-1][0])
    span = np.zeros(source.ndim)
    span[-shared:] = np.linalg.solve(
        region.to_world[:-1, :-1][-shared:, -shared:], in_world[-shared:]
    )
    plane = list(region.spatial_axes[-2:])
    if len(plane) < 2 or np.abs(np.delete(span, plane)).max(initial=0) > 0.5:
        raise ValueError("Draw the line in the plane of the last two axes of space.")
    down, right = span[plane]
    angle = math.degrees(math.atan2(-down, right)) % 180
    return {"length": round(math.hypot(down, right), 2), "angle": round(angle, 1)}

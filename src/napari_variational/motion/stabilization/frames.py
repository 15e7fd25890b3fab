"""The frames of a series as they are matched, and the region that is to hold still."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.checks import real_array, value_range
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.arrays.values import Units
from napari_variational.core.tiles.grid import Piece
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.bad_pixels import Treatment
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.warping import resize, sample_displaced, smooth
from napari_variational.motion import linear
from napari_variational.motion.correlation import shape_within
from napari_variational.motion.images import Frame, has_blank
from napari_variational.motion.matching import BLUR, usable
from napari_variational.motion.stabilization.fixed_pattern import FixedPattern

MOST_HELD = 32  # frames
_PIXELS = {1: 2**18, 2: 2**18, 3: 2**19}  # larger frames are matched at this size
_FINEST = 8  # times as many pixels, for the sake of a small region
_LEAST_SIDE = 5  # pixels of a region
_TREATMENT = Treatment(missing=bad_pixels.FOREIGN, repaired=bad_pixels.DEFECTS)


class Region(NamedTuple):
    """What is to hold still, as it lies in the frame at ``time``."""

    time: int
    mask: Array

    def resized(self, shape: Shape) -> "Region":
        shares = resize(self.mask.astype(np.float32), shape)
        return self._replace(mask=shares >= 0.5 * shares.max())

    def box(self, margin: Array | float = 0.0) -> tuple[Array, Shape]:
        """The first corner and the shape of a box round it, within the frame."""
        (cuts,) = ndimage.find_objects(self.mask.view(np.uint8))
        low = np.maximum(np.subtract([cut.start for cut in cuts], np.ceil(margin)), 0)
        high = np.minimum(np.add([cut.stop for cut in cuts], np.ceil(margin)), self.mask.shape)
        return low, tuple((high - low).astype(int).tolist())

    def within(self, corner: Array, shape: Shape) -> Array:
        return self.mask[*map(slice, corner.astype(int), corner.astype(int) + shape)]


def read_region(
    mask: Any, layout: Layout, place: Callable[[int], Index], times: Sequence[int]
) -> Region:
    """From the first of ``times`` at which the mask, which may be lazy, marks anything."""
    mask = mask if hasattr(mask, "dtype") else real_array("mask", mask)
    shape = tuple(mask.shape)
    if shape not in (allowed := dict.fromkeys((layout.space, layout.pixel_shape, layout.shape))):
        raise InputError(
            f"mask has shape {shape}, but must have that of a frame or of the series: "
            f"{' or '.join(map(str, allowed))}."
        )
    for time in times[:1] if shape == layout.space else times:
        window, kept = _window(layout, place(time)), range(len(layout.shape))
        if shape != layout.shape:
            others = (layout.channel_axis, *layout.batch_axes * (shape == layout.space))
            kept = [axis for axis in kept if axis not in others]  # type: ignore[assignment]
        marks = real_array("mask", Piece(mask, tuple(window[axis] for axis in kept)).read())
        others = tuple(n for n, axis in enumerate(kept) if axis not in layout.spatial_axes)
        region = Region(time, (np.nan_to_num(marks) != 0).any(axis=others))
        if not region.mask.any():
            continue
        if min(sides := region.box()[1][-2:]) < min(_LEAST_SIDE, *layout.space[-2:]):
            raise InputError(
                f"mask marks only {' x '.join(map(str, sides))} pixels, which is too little to "
                "follow. Mark a larger region."
            )
        return region
    raise InputError("mask is empty. Mark the region to hold still, or leave it out.")


def _window(layout: Layout, index: Index) -> tuple[slice, ...]:
    cuts = {axis: slice(at, at + 1) for axis, at in zip(layout.batch_axes, index, strict=True)}
    return tuple(cuts.get(axis, slice(None)) for axis in range(len(layout.shape)))


def matched_shape(layout: Layout, region: Region | None) -> Shape:
    """That of a frame as it is matched."""
    share = 1.0 if region is None else math.prod(region.box()[1]) / region.mask.size
    pixels = _PIXELS[len(layout.space)] * min(1 / share, _FINEST)
    return shape_within(layout.space, layout.spacing, round(pixels))


class Frames:
    """``series`` may be lazy. ``place`` gives the index of each frame among the layout's items.

    Attributes
    ----------
    shape, spacing
        Of a frame as it is matched.
    to_full : array
        The map from its pixels to those of the series.
    """

    def __init__(
        self,
        series: Any,
        layout: Layout,
        place: Callable[[int], Index],
        shape: Shape,
        channel: int | None,
        masking: bool,
        survey: Survey | None = None,
    ) -> None:
        self._series, self._layout, self._place = series, layout, place
        self._channels = slice(None) if channel is None else slice(channel, channel + 1)
        self._masking, self._survey = masking, survey
        self.pattern = FixedPattern()
        self.has_unusable = False
        self.shape, self.steps = shape, np.divide(layout.space, shape).tolist()
        self.spacing = tuple(np.multiply(layout.spacing, self.steps).tolist())
        self.to_full = linear.from_level(self.steps)
        self._held: dict[int, Frame | None] = {}

    def __getitem__(self, time: int) -> Frame | None:
        """With each channel's values mostly from 0 to 1; None if it is blank."""
        if time in self._held:
            return self._held[time]
        plain = self.plain(time)
        frame = None if plain is None else self._prepared(self.pattern.remove(plain[0]))
        if len(self._held) < MOST_HELD:
            self._held[time] = frame
        return frame

    def tracked(self, time: int) -> Frame:
        """A frame that the first pass has found, and which is therefore not blank."""
        frame = self[time]
        assert frame is not None
        return frame

    def hold_next(self) -> None:
        """Let go of the frames that are held, and hold those that are asked for next."""
        self._held = {}

    def plain(self, time: int) -> tuple[Frame, Units] | None:
        """Shrunk, but with the camera's pattern and its noise."""
        if has_blank(image := self._image(time)):
            return None
        units, spacing = Units.spanning(*value_range(image)), self._layout.spacing
        return Frame.of(image, units, spacing, np.dtype(np.float32)).shrunk(self.steps), units

    def _image(self, time: int) -> Array:
        index, layout = self._place(time), self._layout
        if self._survey is not None:
            return self._survey.item(index, _TREATMENT)[self._channels]
        part = real_array("series", Piece(self._series, _window(layout, index)).read())
        image = layout.items(part)[(0,) * len(index)][self._channels]
        if not self._masking:
            return image
        own = read_layout(image.shape, 0, spacing=layout.spacing, alpha=False)
        survey = Survey(image, own, find(image, own))
        self.has_unusable |= survey.kinds is not None
        return survey.item((), _TREATMENT)

    def _prepared(self, frame: Frame) -> Frame:
        values = smooth(frame.values, [BLUR * min(self.spacing) / side for side in self.spacing])
        for channel in values:  # so that bleaching does not show in the template
            sample = channel.ravel()[:: 1 + 2 * (channel.size // 8000)]
            low, high = np.quantile(sample, (0.05, 0.95))
            channel -= low
            channel /= max(high - low, 0.1 * np.ptp(channel), 1e-6)
        return replace(frame, values=values)


def onto(frame: Frame, displacement: Array) -> tuple[Array, Array]:
    """A frame's values times their weights at ``x + displacement[x]``, and those weights."""
    weights = usable(frame.values, frame.known)
    inner = (slice(None), *[slice(1, -1)] * len(displacement))
    padded = np.zeros((len(weights), *np.add(weights.shape[1:], 2)), weights.dtype)
    padded[inner] = weights
    weights = sample_displaced(padded, displacement + 1)
    return sample_displaced(frame.values, displacement, cubic=True) * weights, weights


def mean_frame(total: Array, weights: Array, mask: Array | None = None) -> Frame:
    """Only the ``mask`` counts as known, but the values beyond it are kept."""
    known = np.clip(weights, 0, 1) * (True if mask is None else mask)
    known = np.ascontiguousarray(np.broadcast_to(known, total.shape))
    return Frame(total / np.maximum(weights, 1e-3), known)


def filled(frame: Frame) -> Array:
    """With the mean where nothing is known, which makes the least edge there."""
    if frame.known is None:
        return frame.values
    axes = tuple(range(1, frame.values.ndim))
    sums = [x.sum(axis=axes, keepdims=True) for x in (frame.values * frame.known, frame.known)]
    return np.where(frame.known > 0.01, frame.values, sums[0] / (sums[1] + 1e-6))


def corner_of(matrix: Array, shape: Shape) -> Array:
    """Where an upright grid begins that has its centre where the frame has."""
    centre = (np.array(shape) - 1) / 2
    corner: Array = linear.mapped(np.linalg.inv(matrix), centre) - centre
    return corner

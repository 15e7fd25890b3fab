"""The one look at an input: its bad pixels, its range and its noise, channel by channel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Index, Window
from napari_variational.arrays.checks import known_mask, value_range
from napari_variational.arrays.crops import BUDGET, Crops, sample_crops, without_empty
from napari_variational.arrays.layout import Layout
from napari_variational.estimation.bad_pixels import (
    ANY,
    DEFECTS,
    FOREIGN,
    LEAST_SIDE,
    Treatment,
    as_planes,
    mark_defects,
    sample_blocks,
)
from napari_variational.estimation.changes import UsualNoise, without_still_texture
from napari_variational.estimation.noise import (
    Noise,
    Variance,
    estimate_noise,
    has_patches,
    robust_noise_level,
)
from napari_variational.estimation.plateaus import mark_plateaus

_QUICK_BUDGET, _QUICK_EFFORT = 1 << 15, 0.12
_LAG = 4


def range_where(values: Array, where: Array | None) -> tuple[float, float]:
    """The range of the chosen values; NaN if there are none."""
    if where is None:
        return value_range(values)
    chosen = [plane[mask] for plane, mask in zip(values, where, strict=True) if mask.any()]
    return value_range(np.array([value_range(part) for part in chosen] or [(np.nan, np.nan)]))


def mark_unusable(planes: Array, kinds: Array, ignored: Array | None = None) -> tuple[float, float]:
    """Write each pixel's kind into ``kinds``, which is zero. Gives the range of the others.

    All three are ``(planes, rows, columns)``. NaN and ``ignored`` pixels have no say.
    """
    known = known_mask(planes)
    if ignored is not None:
        known = ~ignored if known is None else known & ~ignored
    ends = value_range(planes) if ignored is None else range_where(planes, known)
    if not ends[0] < ends[1] or planes.dtype.kind == "b" or min(planes.shape[1:]) < LEAST_SIDE:
        return ends

    def usable_range() -> tuple[float, float]:
        return range_where(planes, kinds == 0 if known is None else known & (kinds == 0))

    blocks = sample_blocks(planes, known)
    inner = usable_range() if (mark_defects(planes, known, blocks, ends, kinds)) else ends
    has_plateaus = mark_plateaus(planes, known, blocks, [*ends, *inner], kinds)
    return usable_range() if has_plateaus else inner


class Findings(NamedTuple):
    kinds: Array | None  # in the image's shape; None if every pixel is a measurement
    ranges: Array  # (*batch, channels, 2): of the measurements


def find(
    image: Array,
    layout: Layout,
    *,
    search: bool = True,
    ignored: Array | None = None,
    window: Window = (),
) -> Findings:
    """Look at each channel of each item alone.

    Without ``search`` every pixel counts as a measurement. ``ignored`` pixels have no say; the
    mask broadcasts against the items. Only the ``window`` of the spatial axes is looked at.
    """
    kinds, items = np.zeros(image.shape, np.uint8), layout.items(image)
    ranges = np.empty((*layout.batch_shape, layout.item_shape[0], 2))
    for index in np.ndindex(ranges.shape[:-1]):
        masks = [] if ignored is None else [np.broadcast_to(ignored, items.shape)]
        planes, out, *unknown = (
            as_planes(array[index][window], layout.spacing)
            for array in (items, layout.items(kinds), *masks)
        )
        if search:
            ranges[index] = mark_unusable(planes, out, *unknown)
        else:
            ranges[index] = value_range(planes)
    return Findings(kinds if search and kinds.any() else None, ranges)


class Survey:
    """An image with its `Findings`. Jobs take their estimates, and their data, from here."""

    def __init__(
        self, image: Array, layout: Layout, findings: Findings, key: object = None
    ) -> None:
        self.image, self.layout = image, layout
        self.key = key  # equal for equal surveys
        self.kinds, self._ranges = findings

    def range(self, index: Index = ()) -> tuple[float, float]:
        """Of the measurements in one item, or in all."""
        return value_range(self._ranges[index])

    def channel_range(self, channel: int) -> tuple[float, float]:
        return value_range(self._ranges[..., channel, :])

    def of_channel(self, channel: int) -> "Survey":
        """That of one channel, which keeps its axis."""
        assert self.layout.channel_axis is not None
        part = (slice(None),) * self.layout.channel_axis + (slice(channel, channel + 1),)
        image, kinds = self.image[part], None if self.kinds is None else self.kinds[part]
        findings = Findings(kinds, self._ranges[..., channel : channel + 1, :])
        layout = replace(self.layout, shape=image.shape, alpha=False)
        return Survey(image, layout, findings, (self.key, channel))

    def marked(self, kinds: int, index: Index = ()) -> Array | None:
        """Where one item, or all, has pixels of these kinds; None if nowhere."""
        if self.kinds is None:
            return None
        mask = self.layout.items(self.kinds)[index] & kinds != 0
        return mask if mask.any() else None

    def item(self, index: Index, treatment: Treatment) -> Array:
        """One item ``(channels, *space)``, treated. It is a copy only if something changes."""
        item = self.layout.items(self.image)[index]
        if self.marked(treatment.kinds, index) is None:
            return item
        return self._treat(item.astype(np.result_type(item, np.float32)), index, treatment)

    def treated(self, treatment: Treatment) -> Array:
        """As `item`, for the whole image."""
        if self.marked(treatment.kinds) is None:
            return self.image
        image = self.image.astype(np.result_type(self.image, np.float32))
        for index in self.layout.indices():
            self._treat(self.layout.items(image)[index], index, treatment)
        return image

    def _treat(self, item: Array, index: Index, treatment: Treatment) -> Array:
        assert self.kinds is not None
        for channel in zip(
            item, self.layout.items(self.kinds)[index], self._ranges[index], strict=True
        ):
            treatment.apply(*channel, self.layout.spacing)
        return item

    def sample(self, index: Index | None = None, *, quick: bool = False) -> "Sample":
        """Crops of one item, or of all. A ``quick`` sample gives the noise within some percent."""
        image, kinds, layout = self.image, self.kinds, self.layout
        if index is not None:
            image = layout.items(image)[index]
            kinds = None if kinds is None else layout.items(kinds)[index]
            space = tuple(range(1, image.ndim))
            layout = replace(
                layout,
                shape=image.shape,
                channel_axis=0,
                batch_axes=(),
                spatial_axes=space,
                alpha=False,
            )
        crops = sample_crops(image, layout, _QUICK_BUDGET if quick else BUDGET, kinds)
        ranges = np.array([self.channel_range(c) for c in range(layout.item_shape[0])])
        return Sample(
            crops, ranges if index is None else self._ranges[index], _QUICK_EFFORT if quick else 1.0
        )


class Sample:
    """Crops of an image, marked with the kinds of their pixels."""

    def __init__(self, crops: Crops, ranges: Array, effort: float = 1.0) -> None:
        self._crops, self._ranges, self._effort = crops, ranges, effort

    @classmethod
    def of_lazy(cls, image: Any, layout: Layout, search: bool) -> "Sample":
        """For an image that is too large to search: the crops are searched instead."""
        return cls.of_crops(sample_crops(image, layout), search)

    @classmethod
    def of_crops(cls, crops: Crops, search: bool) -> "Sample":
        kinds = np.zeros(crops.values.shape, np.uint8)
        ranges = np.full((crops.values.shape[1], 2), np.nan)
        for channel in range(len(ranges) if len(kinds) else 0):
            values = crops.values[:, channel]
            planes = values.reshape(-1, *(1, *values.shape[1:])[-2:])
            found = np.zeros(planes.shape, np.uint8)
            ranges[channel] = (mark_unusable(planes, found)) if search else value_range(planes)
            kinds[:, channel] = found.reshape(values.shape)
        return cls(crops._replace(marks=kinds if kinds.any() else None), ranges)

    @property
    def range(self) -> tuple[float, float]:
        return value_range(self._ranges)

    def crops(self, treatment: Treatment, keeps_empty: bool = False) -> Crops:
        values, spacing, marks, _ = self._crops
        if marks is None:
            return self._crops
        values = values.copy()
        for index in zip(
            *np.nonzero((marks & treatment.kinds).reshape(*marks.shape[:2], -1).any(axis=2)),
            strict=True,
        ):
            treatment.apply(values[index], marks[index], self._ranges[index[1]], spacing)
        crops = self._crops._replace(values=values, marks=None)
        return crops if keeps_empty else without_empty(crops)

    @cached_property
    def measurements(self) -> Crops:
        """With NaN for every bad pixel, unless they lie so densely that no patch is left."""
        crops = self.crops(Treatment(missing=ANY))
        if self._crops.marks is None or has_patches(crops):
            return crops
        return self.crops(Treatment(missing=FOREIGN, repaired=DEFECTS))

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.measurements, self._effort)

    @cached_property
    def usual(self) -> UsualNoise | None:
        return UsualNoise.of(self.measurements, self.noise)

    def white_noise(self) -> Noise:
        """For a job in which correlated noise could not be told from detail."""
        return estimate_noise(self.measurements, self._effort, white=True)

    def photons(self) -> tuple[float, float] | None:
        """The gain and the offset, if the noise is shot noise."""
        values = self.crops(Treatment(missing=FOREIGN, repaired=DEFECTS)).values
        if not values.size:
            return None
        return self.noise.photons(float(np.nanmean(values)), float(np.nanquantile(values, 0.005)))

    def level_under(self, variances: Sequence[Variance]) -> float:
        """The root-mean-square noise level that these variances of the channels give."""
        channels = zip(variances, self.measurements.values.swapaxes(0, 1), strict=True)
        return float(np.sqrt(np.nanmean([variance.at(values) for variance, values in channels])))

    def rough_level(self) -> float:
        """The noise level in a tenth of the time. Fine texture raises it."""
        return robust_noise_level(self.measurements)


def noise_between_frames(image: Any, layout: Layout, axis: int, search: bool) -> Noise | None:
    """The noise in which frames along a batch ``axis`` differ; None for a single frame.

    They lie a few frames apart, as some cameras carry one frame's noise over into the next.
    """
    if (lag := min(_LAG, layout.shape[axis] // 2)) < 1:
        return None
    first, later = (
        image[(slice(None),) * axis + (part,)] for part in (slice(-lag), slice(lag, None))
    )
    crops = sample_crops(first, replace(layout, shape=first.shape), BUDGET // 2, later)
    if crops.marks is None or not crops.values.size:
        return None
    measured = Sample.of_crops(crops._replace(marks=None), search).crops(
        Treatment(missing=ANY), keeps_empty=True
    )
    return estimate_noise(without_empty(without_still_texture(measured, crops.marks)))

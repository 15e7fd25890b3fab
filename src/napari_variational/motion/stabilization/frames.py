"""The frames of one series, read one at a time and made ready to be matched."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.checks import real_array, value_range
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.arrays.values import Units
from napari_variational.core.tiles.grid import Piece
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.bad_pixels import Treatment
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.sampling import smooth
from napari_variational.motion import artefacts
from napari_variational.motion.correlation import shape_within
from napari_variational.motion.images import Frame, has_blank
from napari_variational.motion.linear import from_level
from napari_variational.motion.matching import BLUR

MOST_HELD = 32  # frames
_PIXELS = {1: 2**18, 2: 2**18, 3: 2**19}  # larger frames are matched at this size
_TREATMENT = Treatment(missing=bad_pixels.FOREIGN, repaired=bad_pixels.DEFECTS)
_STOP_SLIP = 0.005  # the share of the pixels in which the stops of two frames may differ


class Fixtures:
    """What belongs to the instrument rather than to the specimen, from a few frames."""

    def __init__(self, images: list[Array]) -> None:
        self.striped_axes = artefacts.striped_axes(*images)
        stops = [artefacts.outside_stop(image) for image in images]
        found = [stop for stop in stops if stop is not None]
        is_still = len(found) == len(stops) > 1 and all(
            np.mean(stop != found[0]) <= _STOP_SLIP for stop in found
        )
        self.outside = found[0] if is_still else None

    @property
    def notes(self) -> list[str]:
        return [artefacts.STRIPES_NOTE] * bool(self.striped_axes) + [artefacts.STOP_NOTE] * (
            self.outside is not None
        )

    def remove(self, image: Array) -> Array:
        image = artefacts.without_stripes(image, self.striped_axes)
        return image if self.outside is None else np.where(self.outside, np.float32(np.nan), image)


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
        channel: int | None,
        masking: bool,
        survey: Survey | None = None,
    ) -> None:
        self._series, self._layout, self._place = series, layout, place
        self._channels = slice(None) if channel is None else slice(channel, channel + 1)
        self._masking, self._survey = masking, survey
        self.fixtures = Fixtures([])
        self.has_unusable = False
        space = layout.space
        self.shape: Shape = shape_within(space, layout.spacing, _PIXELS[len(space)])
        self.steps = np.divide(space, self.shape).tolist()
        self.spacing = tuple(np.multiply(layout.spacing, self.steps).tolist())
        self.to_full = from_level(self.steps)
        self._held: dict[int, Frame | None] = {}

    def look_for_fixtures(self, count: int) -> None:
        if self._masking:
            images = map(self._image, sorted({0, count // 2, count - 1}))
            self.fixtures = Fixtures([image for image in images if not has_blank(image)])

    def __getitem__(self, time: int) -> Frame | None:
        """With each channel's values mostly from 0 to 1; None if it is blank."""
        if time in self._held:
            return self._held[time]
        frame = self._prepared(self.fixtures.remove(self._image(time)))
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

    def _image(self, time: int) -> Array:
        index, layout = self._place(time), self._layout
        if self._survey is not None:
            return self._survey.item(index, _TREATMENT)[self._channels]
        window = [slice(None)] * len(layout.shape)
        for axis, at in zip(layout.batch_axes, index, strict=True):
            window[axis] = slice(at, at + 1)
        part = real_array("series", Piece(self._series, tuple(window)).read())
        image = layout.items(part)[(0,) * len(index)][self._channels]
        if not self._masking:
            return image
        own = read_layout(image.shape, 0, spacing=layout.spacing, alpha=False)
        survey = Survey(image, own, find(image, own))
        self.has_unusable |= survey.kinds is not None
        return survey.item((), _TREATMENT)

    def _prepared(self, image: Array) -> Frame | None:
        if has_blank(image):
            return None
        units, spacing = Units.spanning(*value_range(image)), self._layout.spacing
        frame = Frame.of(image, units, spacing, np.dtype(np.float32)).shrunk(self.steps)
        values = smooth(frame.values, [BLUR * min(self.spacing) / side for side in self.spacing])
        for channel in values:  # so that bleaching does not show in the template
            sample = channel.ravel()[:: 1 + 2 * (channel.size // 8000)]
            low, high = np.quantile(sample, (0.05, 0.95))
            channel -= low
            channel /= max(high - low, 0.1 * np.ptp(channel), 1e-6)
        return Frame(values, frame.known)

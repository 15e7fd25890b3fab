"""`analyze`: the noise and the bad pixels of an image."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Array, Axes, Spacing
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import read_layout
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.bad_pixels import NAMES
from napari_variational.estimation.correlation import is_white
from napari_variational.estimation.survey import Survey, find


@dataclass(frozen=True, kw_only=True)
class ChannelAnalysis:
    """What one channel is like.

    Attributes
    ----------
    noise_level : float
        The noise's standard deviation, in the image's units. If it follows the brightness, this
        is its root mean square. It is zero for a drawing.
    range : tuple of float
        The least and the greatest measurement.
    counts : dict
        How many pixels are "hot", "dead", "saturated", "clipped" and "padding".
    """

    noise_level: float
    range: tuple[float, float]
    counts: dict[str, int]


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """What an image is like.

    Attributes
    ----------
    channels : tuple of ChannelAnalysis
        One for each channel, without alpha; or one for an image that has no channel axis.
    unusable : ndarray of bool
        The bad pixels, in the image's shape. NaN is not among them.
    notes : tuple of str
        The findings in words.
    """

    channels: tuple[ChannelAnalysis, ...]
    unusable: Array = field(repr=False)
    notes: tuple[str, ...]
    _kinds: Array = field(repr=False)

    def mask(self, kind: str) -> Array:
        """The pixels of one kind: "hot", "dead", "saturated", "clipped" or "padding"."""
        codes = {name: code for code, name in NAMES.items()}
        return self._kinds & codes[checks.choice("kind", kind, codes)] != 0


def analyze(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
) -> Analysis:
    """Find each channel's noise and its bad pixels, as every job does.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel. It is loaded whole.
    channel_axis, batch_axes, spacing, alpha
        As in `denoise`. Defects are looked for in the planes of the two finest axes.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> image[20, 30] = 4095
    >>> found = nv.analyze(image)
    >>> round(found.channels[0].noise_level), np.argwhere(found.unusable).tolist()
    (5, [[20, 30]])
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    require_usable("image", layout.items(values))
    survey = Survey(values, layout, find(values, layout))
    noise = survey.sample().noise
    marks = np.zeros(values.shape, np.uint8) if survey.kinds is None else survey.kinds
    by_channel = np.moveaxis(layout.items(marks), len(layout.batch_axes), 0)
    channels = tuple(
        ChannelAnalysis(
            noise_level=level, range=survey.channel_range(c), counts=bad_pixels.count(by_channel[c])
        )
        for c, level in enumerate(noise.levels)
    )
    notes = [f"{bad_pixels.NOTE_START}: {what}."] if (what := bad_pixels.listing([marks])) else []
    if not is_white(noise.correlation):
        notes.append("Neighbouring pixels share their noise, as after resampling.")
    return Analysis(channels=channels, unusable=marks != 0, notes=tuple(notes), _kinds=marks)

"""The public call."""

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Axes, Spacing
from napari_variational.analysis import kinds
from napari_variational.analysis.survey import Survey, find
from napari_variational.arrays.inputs import real_array, require_usable
from napari_variational.arrays.layout import read_layout
from napari_variational.engine.work import finish
from napari_variational.jobs.analyze.result import Analysis, ChannelAnalysis


def analyze(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
) -> Analysis:
    """Find each channel's noise, and its pixels that are no measurements, as every job does.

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
    survey = Survey(values, layout, finish(find(values, layout)))
    sample, length = survey.sample().decorrelated()
    marks = np.zeros(values.shape, np.uint8) if survey.kinds is None else survey.kinds
    by_channel = np.moveaxis(layout.items(marks), len(layout.batch_axes), 0)
    channels = tuple(
        ChannelAnalysis(
            noise_level=level, range=survey.channel_range(c), counts=kinds.count(by_channel[c])
        )
        for c, level in enumerate(sample.noise().levels)
    )
    notes = [f"{kinds.NOTE_START}: {what}."] if (what := kinds.listing([marks])) else []
    if length > 1:
        notes.append(f"Pixels less than {length} apart share their noise, as after resampling.")
    return Analysis(channels=channels, unusable=marks != 0, notes=tuple(notes), _kinds=marks)

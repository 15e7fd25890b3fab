"""The frame interval, from the times at which the frames were taken.

The interval that a file declares is the one that was asked for. A microscope that cannot keep up
takes longer, and every speed would be wrong by as much.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import Caution
from napari_variational.io.metadata import conversion
from napari_variational.io.picture import Picture

_JITTER = 0.5  # of the usual interval; a dropped frame or a pause differs by more
_SAME = 0.01


def with_times(picture: Picture, seconds: ArrayLike) -> Picture:
    """With the step along T that these times give. Times that do not rise say nothing."""
    axis, gaps = picture.axes.find("T"), np.diff(np.ravel(seconds).astype(float))
    if axis < 0 or not gaps.size or not (np.isfinite(gaps) & (gaps > 0)).all():
        return picture
    usual = np.quantile(gaps, 0.5, method="lower")
    is_even = np.abs(gaps - usual) <= _JITTER * usual
    interval, notes = float(f"{gaps[is_even].mean():.6g}"), list(picture.notes)
    if not is_even.all():
        notes.append(
            Caution(
                f"The frames are {gaps.min():.3g} to {gaps.max():.3g} s apart, and were taken to "
                f"be {interval:.3g} s apart. Speeds are wrong wherever that is not so, first from "
                f"frame {is_even.argmin()} to the next."
            )
        )
    scale, units = list(picture.scale), list(picture.units)
    declared = scale[axis] * (conversion(units[axis], "second") or 0)
    if abs(declared - interval) > _SAME * interval:
        scale[axis], units[axis] = interval, "second"
        if declared:
            notes.append(
                f"The frame interval is {interval:.4g} s by the frames' time stamps, "
                f"and not the {declared:.4g} s that the file declares."
            )
    return replace(picture, scale=tuple(scale), units=tuple(units), notes=tuple(notes))

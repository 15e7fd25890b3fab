"""The time axis of a series, and which image is matched with which."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Axes, Index, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout

_T = TypeVar("_T")


def with_time_axis(
    name: str, shape: Shape, time_axis: object, batch_axes: Axes, channel_axis: int | None
) -> list[int]:
    """The checked time axis, followed by the batch axes."""
    axis = checks.axis("time_axis", time_axis, shape, name)
    others = checks.listed(batch_axes)
    if any(other in (axis, axis - len(shape)) for other in (*others, channel_axis)):
        raise InputError(
            f"time_axis is {time_axis}, which batch_axes or channel_axis names too. "
            "Give each axis one role."
        )
    if shape[axis] < 2:
        raise InputError(f"time_axis {time_axis} has one frame, but motion needs at least two.")
    return [axis, *others]


def spread(frames: Sequence[_T], most: int) -> list[_T]:
    """At most so many, evenly spaced from the first to the last."""
    places = np.linspace(0, len(frames) - 1, min(most, len(frames))).round().astype(int)
    return [frames[place] for place in places]


@dataclass(frozen=True)
class Pairs:
    """For each item of the layout, an item of ``reference`` and one of ``moving``."""

    reference: Array
    moving: Array
    layout: Layout
    time_axis: int | None = None
    reference_frame: int | None = None

    @property
    def arrays(self) -> list[Array]:
        """The two images, or the one series."""
        return [self.reference] if self.time_axis is not None else [self.reference, self.moving]

    def sources(self, index: Index) -> tuple[Index, Index]:
        """The indices of the reference and of the moving item."""
        if self.time_axis is None:
            return index, index
        if self.reference_frame is not None:
            return self._at(index, self.reference_frame), index
        last = self.layout.shape[self.time_axis] - 1
        return index, self._at(index, min(index[self._place] + 1, last))

    def order(self) -> list[Index]:
        """Outwards from the reference frame, so that each frame can start from its neighbour."""
        indices, frame = list(self.layout.indices()), self.reference_frame
        if frame is None:
            return indices
        place = self._place
        return sorted(indices, key=lambda i: (self._at(i, 0), abs(i[place] - frame)))

    def towards_reference(self, index: Index) -> list[Index]:
        """The frames between this one and the reference frame, the nearest first."""
        if self.reference_frame is None:
            return []
        frame = index[self._place]
        step = 1 if frame < self.reference_frame else -1
        return [self._at(index, t) for t in range(frame + step, self.reference_frame, step)]

    def name(self, index: Index) -> str:
        """What a note calls an item."""
        if self.time_axis is not None:
            return f"frame {index[self._place]}"
        return f"slice {', '.join(map(str, index))}" if index else ""

    def images(self, index: Index) -> tuple[Array, Array]:
        """The reference and the moving item, as ``(channels, *space)``."""
        first, second = self.sources(index)
        return self.layout.items(self.reference)[first], self.layout.items(self.moving)[second]

    @property
    def _place(self) -> int:
        return self.layout.batch_axes.index(self.time_axis)

    def _at(self, index: Index, frame: int) -> Index:
        return (*index[: self._place], frame, *index[self._place + 1 :])

"""How the user wants the inputs read: which part, and with what axes and voxel size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from napari_variational._types import Shape, Window
from napari_variational.arrays import checks
from napari_variational.arrays.lazy import as_dask
from napari_variational.io import channels
from napari_variational.io.picture import Picture, checked_axes


@dataclass(frozen=True)
class Reading:
    """See `run`. What can be checked without a file is checked when it is made."""

    axes: str | None
    spacing: float | Sequence[float] | None
    unit: str | None
    region: Sequence[int | slice] | None
    level: int
    scene: int | str | None = None
    channel: int | None = None

    def __post_init__(self) -> None:
        checks.whole_number("level", self.level, at_least=0)
        if self.scene is not None and not isinstance(self.scene, str):
            checks.whole_number("scene", self.scene, at_least=0)
        if self.channel is not None:
            checks.whole_number("channel", self.channel, at_least=0)
        if self.axes is not None:
            checked_axes(self.axes)
        for size in () if self.spacing is None else np.ravel(self.spacing).tolist():
            checks.number("spacing", size, above=0)
        if self.region is not None:
            cuts = self.region if isinstance(self.region, Sequence) else [self.region]
            object.__setattr__(self, "region", [_as_slice(cut) for cut in cuts])

    def box(self, shape: Shape) -> Window:
        """The region within an image of this shape, with every bound filled in."""
        cuts: list[Any] = list(self.region or ())
        if len(cuts) > len(shape):
            raise ValueError(f"region has {len(cuts)} axes, but the image has shape {shape}.")
        cuts += [slice(None)] * (len(shape) - len(cuts))
        spans = [range(n)[cut] for n, cut in zip(shape, cuts, strict=True)]
        if not all(spans):
            raise ValueError(f"region must be a box within the image, of shape {shape}.")
        return tuple(slice(span.start, span.stop) for span in spans)


def _as_slice(cut: object) -> slice:
    """A lone index keeps its axis."""
    if isinstance(cut, Integral):
        return slice(int(cut), int(cut) + 1 or None)
    if not isinstance(cut, slice) or cut.step not in (None, 1):
        raise TypeError(f"region must be indices and slices without a step, but holds {cut!r}.")
    return cut


def cropped(picture: Picture, box: Window) -> Picture:
    shape = tuple(cut.stop - cut.start for cut in box)
    if shape == picture.shape:
        return picture
    data = picture.data if isinstance(picture.data, np.ndarray) else as_dask(picture.data)
    origin = np.add(picture.origin, np.multiply(picture.scale, [cut.start for cut in box]))
    channel = picture.axes.find("C")
    metadata = (
        picture.metadata if channel < 0 else channels.selected(picture.metadata, box[channel])
    )
    return replace(picture, data=data[box], origin=tuple(origin), metadata=metadata)

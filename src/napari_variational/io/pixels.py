"""Pixels that are read where they are sliced. They hold no open file, so workers can take them."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._types import Array, Index, Shape

PlaneReader = Callable[[Index], Array]


@dataclass(frozen=True)
class Planes:
    """An image that is stored plane by plane. ``opened`` gives the function that reads one."""

    opened: Callable[[], AbstractContextManager[PlaneReader]]
    shape: Shape
    dtype: np.dtype[Any]
    leading: int  # the axes that count the planes

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunks(self) -> Shape:
        return (1,) * self.leading + self.shape[self.leading :]

    def __getitem__(self, window: Any) -> Array:
        cuts = window if isinstance(window, tuple) else (window,)
        outer = (*cuts, *[slice(None)] * self.leading)[: self.leading]
        spans = [np.atleast_1d(np.arange(n)[c]) for n, c in zip(self.shape, outer, strict=False)]
        values = np.empty(np.broadcast_to(0, self.shape)[cuts].shape, self.dtype)
        if not values.size:
            return values
        planes = values.reshape(np.prod([len(span) for span in spans], dtype=int), -1)
        with self.opened() as read:
            for place, index in enumerate(itertools.product(*(s.tolist() for s in spans))):
                plane = np.reshape(read(index), self.shape[self.leading :])
                planes[place] = plane[cuts[self.leading :]].ravel()
        return values


@dataclass(frozen=True, eq=False)
class LookedUp:
    """Stored numbers that stand for the entries of a table."""

    stored: Any
    table: Array

    @property
    def shape(self) -> Shape:
        return (*self.stored.shape, *self.table.shape[1:])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.table.dtype

    def __getitem__(self, window: Any) -> Array:
        cuts, count = window if isinstance(window, tuple) else (window,), len(self.stored.shape)
        return self.table.take(self.stored[cuts[:count]], axis=0)[..., *cuts[count:]]


@dataclass(frozen=True, eq=False)
class Subsampled:
    """Every n-th pixel along each axis. Unlike Dask's slices, it asks the file for no others."""

    whole: Any
    steps: Shape

    @property
    def shape(self) -> Shape:
        return tuple(-(-n // step) for n, step in zip(self.whole.shape, self.steps, strict=True))

    @property
    def ndim(self) -> int:
        return len(self.steps)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.whole.dtype)

    def __getitem__(self, window: Any) -> Array:
        cuts = (*(window if isinstance(window, tuple) else (window,)), *[slice(None)] * self.ndim)
        axes = zip(self.whole.shape, self.steps, cuts, strict=False)
        spans = (range(0, n, step)[cut] for n, step, cut in axes)
        wider = (s if isinstance(s, int) else slice(s.start, s.stop, s.step) for s in spans)
        return np.asarray(self.whole[tuple(wider)])

"""Type aliases shared by every layer."""

from collections.abc import Generator, Sequence
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

_T = TypeVar("_T")

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int, ...]  # of an item along the batch axes, or of a tile
Window: TypeAlias = tuple[slice, ...]
Axes: TypeAlias = int | Sequence[int] | None
Spacing: TypeAlias = float | Sequence[float] | None
Work: TypeAlias = Generator[None, None, _T]  # yields now and then, so that it can be stopped

"""Type aliases shared by every layer."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int, ...]  # of an item along the batch axes, or of a tile
Window: TypeAlias = tuple[slice, ...]
Axes: TypeAlias = int | Sequence[int] | None
Spacing: TypeAlias = float | Sequence[float] | None

Rows: TypeAlias = Sequence[Mapping[str, Any]]

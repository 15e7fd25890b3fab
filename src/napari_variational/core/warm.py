"""Warm starts: what a result keeps, so that a later call can skip work."""

import zlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import real_array
from napari_variational.core.results import Result

KEPT_BYTES = 1 << 28  # for each kind of value; further items start from their result alone


class WarmStart:
    """Values by kind and place, each with a cache key for all that it depends on.

    A kind is a name such as "dual", and a place is usually the index of an item.
    """

    def __init__(self) -> None:
        self._kinds: dict[str, dict[Hashable, tuple[object, Any]]] = {}

    @classmethod
    def of(cls, warm_start: object) -> "WarmStart":
        """What the argument ``warm_start`` has kept. An array has kept nothing."""
        kept = warm_start._warm if isinstance(warm_start, Result) else None
        return kept if isinstance(kept, cls) else cls()

    def get(self, kind: str, place: Hashable, key: object) -> Any:
        """The value that was kept under an equal key, or None."""
        found = self._kinds.get(kind, {}).get(place)
        return found[1] if found is not None and found[0] == key else None

    def put(self, kind: str, place: Hashable, key: object, value: Any, nbytes: int = 0) -> None:
        """Keep a value of ``nbytes``, unless those of its kind have used up their room."""
        places = self._kinds.setdefault(kind, {})
        if place in places or nbytes * len(places) < KEPT_BYTES:
            places[place] = key, value

    def recall(
        self, earlier: "WarmStart", kind: str, place: Hashable, key: object, make: Callable[[], Any]
    ) -> Any:
        """The value that is kept here or in ``earlier``, or else a new one. It is then kept."""
        value = self.get(kind, place, key)
        value = earlier.get(kind, place, key) if value is None else value
        value = make() if value is None else value
        self.put(kind, place, key, value, getattr(value, "nbytes", 0))
        return value

    def merged(self, earlier: "WarmStart", kinds: Iterable[str]) -> "WarmStart":
        """A copy that also has what ``earlier`` has of these kinds."""
        copy = WarmStart()
        copy._kinds = {kind: dict(earlier._kinds.get(kind, {})) for kind in kinds}
        for kind, places in self._kinds.items():
            copy._kinds.setdefault(kind, {}).update(places)
        return copy


def array_of(
    name: str, value: object, product: str, read: Callable[[str, object], Array] = real_array
) -> Array:
    """The argument as an array: itself, or the ``product`` of a result, such as its image."""
    if isinstance(value, Result) and not hasattr(value, product):
        article = "an" if product[0] in "aeiou" else "a"
        raise InputTypeError(
            f"{name} must hold {article} {product}, but found {type(value).__name__}."
        )
    return read(name, getattr(value, product, value))


def start_array(
    warm_start: object,
    product: str,
    shape: Shape,
    read: Callable[[str, object], Array] = real_array,
) -> Array | None:
    """The ``product`` to start from, which must have the result's ``shape``."""
    if warm_start is None:
        return None
    start = array_of("warm_start", warm_start, product, read)
    if start.shape != shape:
        raise InputError(
            f"warm_start has shape {start.shape}, but the result's {product} has shape {shape}. "
            "Pass a result of the same shape, or leave it out."
        )
    return start


def fingerprint(*arrays: Array | None) -> object:
    """Equal for equal arrays."""
    return tuple(
        None if a is None else (a.shape, a.dtype.str, zlib.crc32(np.ascontiguousarray(a).data))
        for a in arrays
    )

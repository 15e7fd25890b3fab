"""Arrays of NumPy, PyTorch or CuPy, through the array API: where they lie, and how they move.

Portable code takes its functions from `namespace`, and keeps to the standard: ``x[0, ...]`` and
not ``x[0]``, no iteration over an array, no ``len``, ``.size`` or methods. The tests run it on
array-api-strict, which allows nothing else. Only `to_place` and `to_host` move an array, and
turning one into a Python number waits for the device.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape

_LIBRARIES = ("torch", "cupy", "array_api_strict")
_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32"}


def _library(x: Any) -> str:
    """Found without importing any. Empty for all that NumPy is to take."""
    return _library_of(x.__class__)


@cache
def _library_of(kind: Any) -> str:
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((name for name in packages if name in _LIBRARIES), "")


def on_device(x: object) -> bool:
    """Whether this is an array of another library than NumPy, even one in the host's memory."""
    return bool(_library(x)) and hasattr(x, "shape")


def namespace(x: object) -> Any:
    if not on_device(x):
        return np
    from array_api_compat import array_namespace  # the CPU's path does without it

    return array_namespace(x)


class Place(NamedTuple):
    """An array library, and one of its devices."""

    xp: Any
    device: Any

    @property
    def key(self) -> tuple[str, str]:
        return self.xp.__name__, str(self.device)

    def dtype(self, name: str) -> Any:
        """The type of this name, or the narrower one if the device lacks it, as Apple's do."""
        if (found := _TYPES.get((self.key, name))) is None:
            found = getattr(self.xp, name)
            try:
                self.xp.empty((0,), dtype=found, device=self.device)
            except (TypeError, ValueError):
                found = getattr(self.xp, _NARROWER[name])
            _TYPES[self.key, name] = found
        return found

    @property
    def has_float64(self) -> bool:
        return bool(self.dtype("float64") == self.xp.float64)


HOST = Place(np, "cpu")
_TYPES: dict[tuple[object, str], Any] = {}


def place_of(x: Any) -> Place:
    return Place(namespace(x), x.device) if on_device(x) else HOST


def dtype_name(x: Array) -> str:
    """Such as "float32", in any library."""
    return str(x.dtype).rpartition(".")[2]


def as_array(values: Any) -> Array:
    """An array stays where it lies; anything else becomes NumPy's."""
    if not on_device(values):
        return np.asarray(values)
    return values.detach() if hasattr(values, "detach") else values  # or iterations build a graph


def to_host(x: Any) -> Array:
    """A NumPy array; a new one if ``x`` is on a device."""
    if not on_device(x):
        return np.asarray(x)
    match _library(x):
        case "torch":
            return x.detach().to("cpu", copy=True).resolve_conj().numpy()
        case "cupy":
            return x.get()
    return np.from_dlpack(x.to_device(namespace(x).Device("CPU_DEVICE"))).copy()


def to_place(values: Any, place: Place) -> Array:
    """The array at that place: itself, if it lies there. A broadcast one stays so."""
    if place_of(values).key == place.key:
        return as_array(values)
    values, xp = to_host(values), place.xp
    if xp is np:
        return values
    name = values.dtype.name
    name = name if place.dtype(name) == getattr(xp, name) else _NARROWER[name]
    distinct = values[(..., *(slice(None if stride else 1) for stride in values.strides))]
    moved = xp.asarray(np.require(distinct, name, ("C", "W")), device=place.device, copy=True)
    return moved if distinct.shape == values.shape else xp.broadcast_to(moved, values.shape)


def beside(values: Any, x: Array) -> Array:
    """The array at the place of ``x``."""
    return to_place(values, place_of(x))


class Constant:
    """An array that never changes, which is made or moved once for each place and type.

    ``make`` takes an array that shows both. What it returns is brought to that place.
    """

    def __init__(self, make: Callable[[Array], Any] | Array) -> None:
        self._make, self._copies = make, dict[object, Array]()

    @classmethod
    def typed(cls, values: Array) -> "Constant":
        """Real values that take on the precision of the array beside them."""
        return cls(partial(_as_precise, values))

    def beside(self, x: Array) -> Array:
        key = (place_of(x).key, str(x.dtype)) if on_device(x) else x.dtype
        if key not in self._copies:
            self._copies[key] = beside(self._make(x) if callable(self._make) else self._make, x)
        return self._copies[key]


def _as_precise(values: Array, x: Array) -> Array:
    return values.astype(f"float{namespace(x).finfo(x.dtype).bits}")


def size(x: Array) -> int:
    return math.prod(x.shape)


def zeros(shape: Shape, like: Array) -> Array:
    return namespace(like).zeros(tuple(shape), dtype=like.dtype, device=like.device)


def empty(shape: Shape, like: Array) -> Array:
    return namespace(like).empty(tuple(shape), dtype=like.dtype, device=like.device)


def copy(x: Array) -> Array:
    """A new array in C order, also of a broadcast one."""
    result = empty(x.shape, x)
    result[...] = x
    return result


def dot(a: Array, b: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """``sum(a * b, axis)``. The host does without the product's memory; the API has no einsum."""
    if on_device(a):
        return namespace(a).sum(a * b, axis=axis)
    summed = (axis,) if isinstance(axis, int) else axis
    leading = range(max(summed) + 1)
    kept = (each for each in leading if each not in summed)
    return np.einsum(a, [*leading, ...], b, [*leading, ...], [*kept, ...])


def contiguous(x: Array) -> Array:
    """Only kernels need C order, and they run on the host."""
    return x if on_device(x) else np.ascontiguousarray(x)


def cast(values: Any, like: Array) -> Any:
    """In the type of ``like``, without a needless copy. A Python number stays as it is."""
    if isinstance(values, int | float):
        return float(values)
    return namespace(like).astype(values, like.dtype, copy=False)


def widened(x: Array) -> Array:
    """In float64, where there is one."""
    return namespace(x).astype(x, place_of(x).dtype("float64"), copy=False)


def is_floating(x: Array) -> bool:
    return bool(namespace(x).isdtype(x.dtype, "real floating"))


def epsilon(x: Array) -> float:
    return float(namespace(x).finfo(x.dtype).eps)


def at_least(x: Array, bound: Array | float) -> Array:
    """PyTorch's ``maximum`` would copy a Python number to the device at every call."""
    if _library(x) == "torch" and not on_device(bound):
        return namespace(x).clip(x, float(bound), None)
    return namespace(x).maximum(x, bound)


def at_most(x: Array, bound: Array | float) -> Array:
    if _library(x) == "torch" and not on_device(bound):
        return namespace(x).clip(x, None, float(bound))
    return namespace(x).minimum(x, bound)


def clipped(x: Array, low: float, high: float) -> Array:
    """CuPy's ``clip`` is replaced by one with masks, which wait for the device."""
    if _library(x) in ("", "torch"):
        return namespace(x).clip(x, low, high)
    return at_most(at_least(x, low), high)


def largest(values: Array | float) -> float:
    return float(namespace(values).max(as_array(values)))


def least(values: Array | float) -> float:
    return float(namespace(values).min(as_array(values)))


def peak(values: Array) -> float:
    """The largest magnitude."""
    return largest(namespace(values).abs(values))


def is_zero(x: Array) -> bool:
    if on_device(x):
        return not bool(namespace(x).any(x != 0))
    return not x[tuple(slice(None if stride else 1) for stride in x.strides)].any()


def wait_for(x: Array) -> None:
    """Return once the device has computed ``x``. Until then its work is only queued."""
    if on_device(x) and size(x):
        float(x[(0,) * x.ndim])

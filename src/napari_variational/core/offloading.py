"""A job's solve on a device: the problem goes there once, and iterates come back on demand."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.algorithms import Solution
from napari_variational.arrays.devices import Device
from napari_variational.arrays.portable import (
    HOST,
    dtype_name,
    is_floating,
    on_device,
    size,
    to_host,
)
from napari_variational.convex import Problem, State
from napari_variational.convex.placing import held_arrays, moved, moved_state, place_of_problem

# Arrays of the primal's and of the dual's size that any algorithm holds at once.
_LEAST_COPIES = 3, 2
_OWN = "napari_variational."


def offloaded(
    device: Device,
    iterate: Callable[[Problem, State], Iterator[Solution]],
    problem: Problem,
    start: Array | State,
) -> Iterator[Solution]:
    """The solutions of ``iterate`` on the device. They look like the host's, if the problem does.

    The start may lie there already.
    """
    start = start if isinstance(start, State) else problem.start(start)
    if place_of_problem(problem) is not HOST:
        yield from iterate(problem, start)
        return
    held = (
        a.dtype for a in (start.x, *held_arrays(problem)) if not on_device(a) and is_floating(a)
    )
    dtype, (primals, duals) = next(held, np.dtype(dtype_name(start.x))), _LEAST_COPIES
    count = primals * size(start.x) + duals * sum(map(size, start.y))
    device.require_memory(count * (dtype.itemsize if device.place.has_float64 else 4))
    solutions = iterate(moved(problem, device.place), moved_state(start, device.place))
    del start
    try:
        for solution in solutions:
            yield _Remote.of(solution, dtype)
    except (TypeError, AttributeError) as error:
        parts = problem.g, *(part for term in problem.terms for part in term)
        if foreign := [type(p).__name__ for p in parts if not type(p).__module__.startswith(_OWN)]:
            raise InputError(
                f"{' or '.join(foreign)} cannot run on device {device.name!r} ({error}). "
                "It must be written against the array API. Use the CPU."
            ) from error
        raise


def state_in_place(solution: Solution) -> State:
    """The start for a further solve on the same device, without a trip to the host."""
    if not isinstance(solution, _Remote):
        return solution.state
    return State(solution._there["x"][0], solution._there["y"])


class _Remote(Solution):
    """Copies ``x`` or ``y`` to the host when it is first read."""

    @classmethod
    def of(cls, solution: Solution, dtype: np.dtype[Any]) -> Solution:
        remote = object.__new__(cls)
        plain = (each.name for each in fields(solution) if each.name not in ("x", "y"))
        vars(remote).update({name: getattr(solution, name) for name in plain})
        vars(remote).update(_there={"x": [solution.x], "y": solution.y}, _dtype=dtype)
        return remote

    def __getattr__(self, name: str) -> Any:
        if name not in ("x", "y"):
            raise AttributeError(name)
        parts = [to_host(a).astype(self._dtype, "C", copy=False) for a in self._there[name]]
        vars(self)[name] = value = parts if name == "y" else parts[0]
        return value

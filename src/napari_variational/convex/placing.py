"""Where a problem lies, and its copy at another place.

Functions hold their data as arrays, which are moved here. Operators bring their own tables to
whatever array they are given.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.portable import HOST, Place, on_device, place_of, to_place
from napari_variational.convex.functions.base import Function
from napari_variational.convex.problem import Problem, State, Term


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray) or on_device(value)


def held_arrays(problem: Problem) -> Iterator[Array]:
    """Those of its functions."""
    waiting: list[Any] = [*(term.function for term in problem.terms), problem.g]
    while waiting:
        if _is_array(value := waiting.pop()):
            yield value
        elif isinstance(value, Function):
            waiting += reversed(vars(value).values())


def place_of_problem(problem: Problem, *others: object) -> Place:
    """The device of its arrays and of the ``others``; the host if all are NumPy's."""
    arrays = (a for a in (*held_arrays(problem), *others) if on_device(a))
    places = {place.key: place for place in map(place_of, arrays)}
    if len(places) > 1:
        found = " and ".join(sorted({f"{device} ({name})" for name, device in places}))
        raise InputError(f"A problem and its start must lie on one device, but are on {found}.")
    return next(iter(places.values()), HOST)


def moved(problem: Problem, place: Place) -> Problem:
    """A copy whose arrays lie at this place, or the problem itself if they do already."""
    if all(place_of(array).key == place.key for array in held_arrays(problem)):
        return problem
    done: dict[int, Any] = {}  # an array that two functions share is moved once

    def move(value: Any) -> Any:
        if id(value) not in done:
            if isinstance(value, Function):
                done[id(value)] = twin = copy.copy(value)
                vars(twin).update({name: move(part) for name, part in vars(value).items()})
            else:
                done[id(value)] = to_place(value, place) if _is_array(value) else value
        return done[id(value)]

    result = copy.copy(problem)
    result.g = move(problem.g)
    result.terms = tuple(Term(move(function), operator) for function, operator in problem.terms)
    return result


def moved_state(state: State, place: Place) -> State:
    return State(to_place(state.x, place), [to_place(part, place) for part in state.y])

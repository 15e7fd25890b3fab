"""The minimiser that a race measures distances from, and how far it can be trusted.

As in Chambolle and Pock (2010, section 6), it comes from a fast method that runs far longer than
the race. Its error is estimated by how far it moved in the second half of that run, which is at
least the error at any rate from 1/N up. Without strong convexity there may be many minimisers, so
a second run from another start must agree with it.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.core.results import ImageResult, Progress

# The steps of a job, from its limit of iterations and whether it starts from a constant.
Solve = Callable[[int, bool], Iterator[Progress[Any]]]
EXACT = 1e-15  # a tolerance that makes a job work in float64, and stop only at rounding
_AT_EXACT = 1e-6  # the error there, over the result's spread: some times the root of the gap
MARGIN = 10  # a distance is reported if it is this many times the minimiser's error
_LONGER = 40  # times the iterations to the race's tolerance: at 1/N, that leaves twice the margin
_LEAST_ITERATIONS = 1000
_MORE_ITERATIONS, _MORE_SECONDS = 10, 3  # times the race's limits


class Minimizer(NamedTuple):
    point: Array
    error: float
    energy: float


def distance(a: Array, b: Array) -> float:
    """The root-mean-square difference, without the slices that hold only NaN."""
    return math.sqrt(np.nanmean(np.square(np.abs(a - b), dtype=np.float64)))


def point_of(now: Progress[Any]) -> Any:
    """The image or the relaxed labels. None for motion, whose energy is not convex."""
    result = now.result()
    return result.image if isinstance(result, ImageResult) else getattr(result, "assignment", None)


def is_at_check(now: Progress[Any]) -> bool:
    return bool(now.history) and now.history[-1].iteration == now.iterations


def find_minimizer(
    solve: Solve, tol: float, max_iter: int, max_seconds: float, *, is_unique: bool
) -> Generator[float, None, Minimizer]:
    """For a race with this tolerance and these limits. It yields the share that is done."""

    def run(is_flat: bool, done: float, share: float) -> Generator[float, None, Minimizer]:
        last = max(_MORE_ITERATIONS * max_iter, _LEAST_ITERATIONS)
        seen: list[tuple[int, Array]] = []  # the first is from half the iterations ago, or more
        for now in solve(last, is_flat):
            if not is_at_check(now):
                yield done + share * min(now.iterations / last, 1)
                continue
            count, gap, energy, seconds, _ = now.history[-1]
            seconds -= now.history[0].seconds  # those may have gone into compiling
            if gap <= tol:
                last = min(last, max(_LONGER * count, _LEAST_ITERATIONS))
            if not seen or count >= 1.2 * seen[-1][0]:
                seen.append((count, point_of(now)))
            while len(seen) > 1 and 2 * seen[1][0] <= count:
                del seen[0]
            if count >= last or (seconds >= _MORE_SECONDS * max_seconds and len(seen) > 1):
                break
            yield done + share * count / last
        point = point_of(now)
        rounding = float(np.finfo(point.dtype).eps) * distance(point, np.zeros(()))
        error = distance(point, seen[0][1])
        if gap <= EXACT:  # at a linear rate the drift is far more than the error
            error = min(error, _AT_EXACT * float(np.nanstd(point)))
        return Minimizer(point, max(error, rounding), energy)

    found = yield from run(False, 0, 1 if is_unique else 0.5)
    if is_unique:
        return found
    other = yield from run(True, 0.5, 0.5)
    error = max(found.error, distance(found.point, other.point))
    return Minimizer(found.point, error, min(found.energy, other.energy))

"""The tight relaxation at one pixel: the set ``|q_l - q_m| <= radii[l] + radii[m]``.

Vectors have three components, of which the middle one is zero in 2D. Component ``a`` of label
``l`` is element ``a * labels + l``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import subroutine
from napari_variational.kernels.pointers import Pointer, at, like

# Few pairs of labels are at their limit at once. Listing only those keeps memory linear.
_PAIRS_PER_LABEL = 6
_MAX_SEARCHES = 12


class Pairs(NamedTuple):
    """One thread's working memory."""

    point: Array  # (3, labels): the dual
    slope: Array  # (3, labels): the gradient of the assignment
    rest: Array  # (3, labels)
    pulls: Array  # (pairs, 3): Dykstra's corrections
    ends: Array  # (pairs, 2): the labels of each listed pair


def make_pairs(labels: int, dtype: np.dtype[Any]) -> Pairs:
    room = _PAIRS_PER_LABEL * labels
    point, slope, rest = np.zeros((3, 3 * labels), dtype)
    return Pairs(point, slope, rest, np.zeros(3 * room, dtype), np.zeros(2 * room, np.intp))


@subroutine
def _list_violations(
    labels: int, q: Pointer, radii: Pointer, pulls: Pointer, ends: Pointer, count: int, slack: Any
) -> tuple[int, Any]:
    """List each label's worst pair. Return the list's length and the worst ratio to a limit."""
    worst, allowed = like(slack, 1), like(slack, (1 + slack) ** 2)
    for a in range(labels - 1):
        most, partner = like(slack, 1), -1
        for b in range(a + 1, labels):
            x, y = q[a] - q[b], q[labels + a] - q[labels + b]
            z, limit = q[2 * labels + a] - q[2 * labels + b], radii[a] + radii[b]
            square = x * x + y * y + z * z
            if square > most * limit * limit:
                most, partner = square / (limit * limit), b
        worst = most if most > worst else worst
        is_new = most > allowed and count < _PAIRS_PER_LABEL * labels
        for pair in range(count if is_new else 0):
            is_new &= ends[2 * pair] != a or ends[2 * pair + 1] != partner
        if is_new:
            ends[2 * count], ends[2 * count + 1] = a, partner
            pulls[3 * count] = pulls[3 * count + 1] = pulls[3 * count + 2] = 0
            count += 1
    return count, math.sqrt(worst)


@subroutine
def _sweep(
    labels: int, q: Pointer, radii: Pointer, pulls: Pointer, ends: Pointer, count: int
) -> Any:
    """Project onto each listed pair in turn. Return the squared length of the moves."""
    moved, half = like(q[0], 0), like(q[0], 0.5)
    for pair in range(count):
        a, b, pull = ends[2 * pair], ends[2 * pair + 1], at(pulls, 3 * pair)
        x = half * (q[a] - q[b]) + pull[0]
        y = half * (q[labels + a] - q[labels + b]) + pull[1]
        z = half * (q[2 * labels + a] - q[2 * labels + b]) + pull[2]
        square, limit = x * x + y * y + z * z, half * (radii[a] + radii[b])
        share = like(x, 1) - limit / math.sqrt(square) if square > limit * limit else like(x, 0)
        for axis, value in enumerate((x, y, z)):
            move = share * value - pull[axis]
            pull[axis] += move
            q[axis * labels + a] -= move
            q[axis * labels + b] += move
            moved += move * move
    return moved


@subroutine
def project(
    labels: int, q: Pointer, radii: Pointer, pulls: Pointer, ends: Pointer, slack: Any
) -> int:
    """Dykstra's projection of ``q``, to within ``slack``. Return the number of pairs that pull.

    A last rescaling leaves ``q`` inside the set however rough the projection was, so the dual
    energy is always a lower bound.
    """
    count, worst = 0 * labels, like(slack, 1)
    sweeps = int(20 + min(2e-3 / slack, 5e3))  # nearly parallel pairs converge slowly
    for search in range(_MAX_SEARCHES + 1):
        count, worst = _list_violations(labels, q, radii, pulls, ends, count, slack)
        if worst <= 1 + slack or search == _MAX_SEARCHES:
            break
        for _ in range(sweeps):
            moved = _sweep(labels, q, radii, pulls, ends, count)
            if count == 1 or moved < like(slack, 0.05) * slack * slack:
                break
    if worst > 1:
        for j in range(3 * labels):
            q[j] /= worst
    return count


@subroutine
def _through_one_label(labels: int, p: Pointer, radii: Pointer) -> tuple[Any, int]:
    """An upper bound on the support function, and how many labels ``p`` involves.

    Every label trades with the one that changes most, which is exact for two labels.
    """
    weighted = lengths = longest = hub = like(p[0], 0)
    involved = 0
    for a in range(labels):
        x, y, z = p[a], p[labels + a], p[2 * labels + a]
        length = math.sqrt(x * x + y * y + z * z)
        weighted += radii[a] * length
        lengths += length
        involved += length > 0
        if length > longest:
            longest, hub = length, radii[a]
    return weighted + hub * (lengths - longest - longest), involved


@subroutine
def support(
    labels: int,
    q: Pointer,
    p: Pointer,
    rest: Pointer,
    radii: Pointer,
    pulls: Pointer,
    ends: Pointer,
    slack: Any,
    ascents: int,
) -> Any:
    """An upper bound on ``sup <p, q>`` over the set, by ascent from the given ``q``.

    The pulls of a projection write most of ``p`` as trades between pairs, each at a known price.
    The rest vanishes as ``q`` nears the maximiser, and the bound is then exact.
    """
    best, involved = _through_one_label(labels, p, radii)
    if involved < 3 or best < 1e-20:
        return best
    step = like(best, 1) / best
    for _ in range(ascents):
        for j in range(3 * labels):
            rest[j] = step * p[j]
            q[j] += rest[j]
        price = reached = like(best, 0)
        for pair in range(project(labels, q, radii, pulls, ends, slack)):
            a, b, pull = ends[2 * pair], ends[2 * pair + 1], at(pulls, 3 * pair)
            length = math.sqrt(pull[0] * pull[0] + pull[1] * pull[1] + pull[2] * pull[2])
            price += (radii[a] + radii[b]) * length
            for axis in range(3):
                rest[axis * labels + a] -= pull[axis]
                rest[axis * labels + b] += pull[axis]
        bound = (price + _through_one_label(labels, rest, radii)[0]) / step
        best = bound if bound < best else best
        for j in range(3 * labels):
            reached += p[j] * q[j]
        if best - reached <= like(best, 4) * slack * best:
            break
    return best

"""The two passes over the weights in one primal-dual iteration of convex registration.

Pixels are flattened: weights are ``(window, pixels)`` and their dual ``(axes, window, pixels)``.
Both have a margin of zeros (see `padded_empty`), and the dual is zero at the last index of its
own axis, so that a step back along that axis needs no test for the border.
"""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import Pointer, at, like

BLOCK = 128  # pixels whose whole windows stay in cache while they are projected
_MOST_PASSES = 50


@subroutine
def _add_scaled(out: Pointer, values: Pointer, factor: float, count: int) -> None:
    for i in range(count):
        out[i] += factor * values[i]


@subroutine
def _add_product(out: Pointer, first: Pointer, second: Pointer, count: int) -> None:
    for i in range(count):
        out[i] += first[i] * second[i]


@subroutine
def _find_thresholds(trial: Array, work: Array, thresholds: Pointer, count: int) -> None:
    """Newton's method on ``sum(max(trial - threshold, 0)) = 1``, from the last thresholds."""
    sums, members, before = at(work, 0), at(work, BLOCK), at(work, 2 * BLOCK)
    zero, one = like(sums[0], 0), like(sums[0], 1)
    for i in range(count):
        before[i] = -one
    for _ in range(_MOST_PASSES):
        for i in range(count):
            sums[i] = members[i] = zero
        for w in range(len(trial)):
            row = at(trial, w * BLOCK)
            for i in range(count):
                excess = row[i] - thresholds[i]
                sums[i] += excess if excess > zero else zero
                members[i] += one if excess > zero else zero
        changes = 0
        for i in range(count):
            changes += (members[i] != before[i]) | (members[i] == zero)
            before[i] = members[i]
            thresholds[i] += (sums[i] - one) / max(members[i], one)
        if not changes:
            return


@kernel
def primal_pass(
    weights: Array,
    ahead: Array,
    dual: Array,
    strides: Array,
    scales: Array,
    values: Array,
    offsets: Array,
    pulls: Array,
    averages: Array,
    thresholds: Array,
    step: float,
    first: int,
    last: int,
) -> None:
    """Step the weights of blocks ``first`` to ``last``, project them, and extrapolate.

    ``values`` is ``(channels, window, pixels)`` and ``offsets`` is ``(axes, window)``. ``pulls``
    holds the dual of each of their averages, and ``averages`` receives those of ``ahead``.
    """
    window, pixels = weights.shape
    channels = len(values)
    trial, work = np.empty((window, BLOCK), weights.dtype), np.empty(3 * BLOCK, weights.dtype)
    tau, zero = like(weights[0, 0], step), like(weights[0, 0], 0)
    for start in range(first * BLOCK, min(last * BLOCK, pixels), BLOCK):
        count = min(BLOCK, pixels - start)
        for w in range(window):
            row, old = at(trial, w * BLOCK), at(weights, w * pixels + start)
            for i in range(count):
                row[i] = zero
            for k in range(channels):
                value = at(values, (k * window + w) * pixels + start)
                _add_product(row, value, at(pulls, k * pixels + start), count)
            for a in range(len(strides)):
                here = at(dual, (a * window + w) * pixels + start)
                behind, pull = at(here, -strides[a]), at(pulls, (channels + a) * pixels + start)
                scale, offset = scales[a], offsets[a, w]
                for i in range(count):
                    row[i] += scale * (behind[i] - here[i]) + offset * pull[i]
            for i in range(count):
                row[i] = old[i] - tau * row[i]
        level = at(thresholds, start)
        _find_thresholds(trial, work, level, count)
        for k in range(len(averages)):
            average = at(averages, k * pixels + start)
            for i in range(count):
                average[i] = zero
        for w in range(window):
            row, old = at(trial, w * BLOCK), at(weights, w * pixels + start)
            out = at(ahead, w * pixels + start)
            for i in range(count):
                new = max(row[i] - level[i], zero)
                out[i] = new + new - old[i]
                old[i] = new
            for k in range(channels):
                value = at(values, (k * window + w) * pixels + start)
                _add_product(at(averages, k * pixels + start), value, out, count)
            for a in range(len(strides)):
                average = at(averages, (channels + a) * pixels + start)
                _add_scaled(average, out, offsets[a, w], count)


@kernel
def dual_pass(
    ahead: Array,
    dual: Array,
    strides: Array,
    steps: Array,
    pixelwise: bool,
    first: int,
    last: int,
) -> None:
    """Step the dual of window positions ``first`` to ``last``, and project it onto unit balls.

    ``steps`` is ``(axes, pixels)`` and zero at the last index of each axis. There is a ball for
    each pixel if ``pixelwise``, and else one for each window position.
    """
    window, pixels = ahead.shape
    one = like(ahead[0, 0], 1)
    work = np.empty(pixels, ahead.dtype)
    squares = at(work, 0)
    for w in range(first, last):
        here = at(ahead, w * pixels)
        work[:] = 0
        for a in range(len(strides)):
            part, step = at(dual, (a * window + w) * pixels), at(steps, a * pixels)
            beyond = at(here, strides[a])
            for i in range(pixels):
                moved = part[i] + step[i] * (beyond[i] - here[i])
                part[i] = moved
                squares[i] += moved * moved
        if pixelwise:
            for i in range(pixels):
                squares[i] = one / np.sqrt(max(squares[i], one))
        else:
            square = 0.0
            for i in range(pixels):
                square += squares[i]
            work[:] = 1 / np.sqrt(max(square, 1.0))
        for a in range(len(strides)):
            part = at(dual, (a * window + w) * pixels)
            for i in range(pixels):
                part[i] *= squares[i]

"""Gauss-Seidel sweeps on the dual of ROF. They keep ``x = f - K* y`` as they change ``y``."""

import math

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine

_NEWTON_STEPS = 20


@kernel
def relax_blocks(x: Array, y: Array, bound: float, scale: float, down: bool, size: int) -> None:
    """Add the best constant to each square block of one component of ``y``, within the bound."""
    di, dj = (1, 0) if down else (0, 1)
    rows, columns = x.shape[0] - di, x.shape[1] - dj
    for top in range(0, rows, size):
        bottom = min(top + size, rows)
        for left in range(0, columns, size):
            right = min(left + size, columns)
            # The constant moves only the block's first line of pixels, and the line beyond it.
            width = right - left if down else bottom - top
            far_i, far_j = (bottom, left) if down else (top, right)
            rise = 0.0
            for k in range(width):
                rise += x[far_i + k * dj, far_j + k * di] - x[top + k * dj, left + k * di]
            sign = 1.0 if rise > 0 else -1.0
            room = abs(rise) / (2 * width * scale)
            for i in range(top, bottom):
                for j in range(left, right):
                    room = min(room, bound - sign * y[i, j])
                if room <= 0:
                    break
            if room <= 0:
                continue
            change = sign * room
            for i in range(top, bottom):
                for j in range(left, right):
                    y[i, j] += change
            for k in range(width):
                x[top + k * dj, left + k * di] += scale * change
                x[far_i + k * dj, far_j + k * di] -= scale * change


@subroutine
def _in_disc(
    a: float, b: float, c: float, r: float, s: float, radius: float
) -> tuple[float, float]:
    """The minimiser of ``(a p^2 + 2 b p q + c q^2) / 2 - r p - s q`` in a disc."""
    p = q = norm = 0.0
    for _ in range(_NEWTON_STEPS):
        determinant = a * c - b * b
        p, q = (c * r - b * s) / determinant, (a * s - b * r) / determinant
        norm = math.sqrt(p * p + q * q)
        if norm <= radius * (1 + 1e-9):
            break
        # Newton's method on 1 / norm raises the multiplier towards its root from below.
        inverse_form = (c * p * p - 2 * b * p * q + a * q * q) / determinant
        multiplier = (norm / radius - 1) * norm * norm / inverse_form
        a, c = a + multiplier, c + multiplier
    shrink = radius / max(norm, radius)
    return p * shrink, q * shrink


@kernel
def relax_pixels(x: Array, y: Array, radius: float, down_scale: float, right_scale: float) -> None:
    """Give each pixel in turn its best dual vector."""
    rows, columns = x.shape
    a, c = 2 * down_scale**2, 2 * right_scale**2
    for i in range(rows):
        below = min(i + 1, rows - 1)
        for j in range(columns):
            beside = min(j + 1, columns - 1)
            # A component that points off the grid is zero, and stays so.
            p, q = y[0, i, j] * (below - i), y[1, i, j] * (beside - j)
            b = down_scale * right_scale * (below - i) * (beside - j)
            r = a * p + b * q + down_scale * (x[below, j] - x[i, j])
            s = b * p + c * q + right_scale * (x[i, beside] - x[i, j])
            y[0, i, j], y[1, i, j] = _in_disc(a, b, c, r, s, radius)
            down, right = down_scale * (y[0, i, j] - p), right_scale * (y[1, i, j] - q)
            x[i, j] += down + right
            x[below, j] -= down
            x[i, beside] -= right

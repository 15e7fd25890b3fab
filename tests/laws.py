"""Checks that every operator and every function must pass."""

import numpy as np
import pytest


def check_operator(operator, rng):
    x, y = rng.normal(size=operator.input_shape), rng.normal(size=operator.output_shape)
    x.flags.writeable = y.flags.writeable = False
    forward, backward = operator.apply(x), operator.adjoint(y)
    assert (forward.shape, backward.shape) == (y.shape, x.shape)
    assert abs(np.vdot(forward, y)) > 1e-6
    assert np.vdot(forward, y) == pytest.approx(np.vdot(x, backward), rel=1e-9)
    assert operator.apply(x.astype(np.float32)).dtype == np.float32
    assert operator.adjoint(y.astype(np.float32)).dtype == np.float32
    for _ in range(40):
        x = operator.adjoint(operator.apply(x / np.linalg.norm(x)))
    assert np.sqrt(np.linalg.norm(x)) <= operator.norm * (1 + 1e-9)


def check_function(function, shape, rng, step=0.7):
    """The prox beats its feasible rivals, and Fenchel-Young is tight at it, on both sides."""
    for f in (function, function.conjugate):
        x = 2 * rng.normal(size=shape)
        x.flags.writeable = False
        z = f.prox(x, step)

        def objective(point, f=f, x=x):
            return step * f(point) + np.sum((point - x) ** 2) / 2

        assert np.isfinite(objective(z))
        for size in (1e-3, 1e-1, 1.0):
            rival = f.prox(x + size * rng.normal(size=shape), step)
            assert objective(z) <= objective(rival) + 1e-9
        assert f.prox(x.astype(np.float32), step).dtype == np.float32 or _holds_float64(function)

    x = 2 * rng.normal(size=shape)
    z, slope = function.prox(x, step), function.conjugate_prox(x / step, 1 / step)
    np.testing.assert_allclose(z + step * slope, x, atol=1e-9)
    assert function(z) + function.conjugate_value(slope) == pytest.approx(
        np.vdot(z, slope), abs=1e-7
    )
    other = function.prox(rng.normal(size=shape), step)
    assert function(other) + function.conjugate_value(slope) >= np.vdot(other, slope) - 1e-7
    if np.isfinite(function.smoothness):
        np.testing.assert_allclose(function.gradient(z), slope, atol=1e-7)


def _holds_float64(function):
    return any(getattr(value, "dtype", None) == np.float64 for value in vars(function).values())

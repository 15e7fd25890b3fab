"""The fused solve with the Hessian's norm, against the NumPy path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_variational import convex as cx
from napari_variational.algorithms.primal_dual import PrimalDual, adaptive_steps, fixed_steps
from napari_variational.convex.operators.derivatives import Hessian
from napari_variational.kernels.hessian import has_hessian_form
from napari_variational.kernels.threads import limit_threads


def solved(problem, rule, start, count=9, **options):
    method = PrimalDual(problem, start, rule(problem), **options)
    method.advance(count)
    return method


@given(st.lists(st.integers(1, 7), min_size=3, max_size=4), st.booleans(), st.booleans())
def test_the_iterates_are_those_of_numpy(shape, has_holes, is_weighted):
    rng = np.random.default_rng(0)
    image, hessian = rng.normal(size=shape), Hessian(tuple(shape), [2, 1, 1.5][: len(shape) - 1])
    data = cx.SquaredDistance(image, known=rng.random(shape) < 0.8 if has_holes else None)
    weight = rng.uniform(0.1, 1, shape[1:]) if is_weighted else 0.4
    problem = cx.Problem(data, [(cx.GroupNorm(weight, (0, 1)), hessian)])
    assert has_hessian_form(problem)
    rule = fixed_steps if has_holes else adaptive_steps
    warm = solved(problem, rule, problem.start(image), fused=False)
    ours, plain = (solved(problem, rule, cx.State(warm.x, warm.y), fused=f) for f in (True, False))
    np.testing.assert_allclose(ours.x, plain.x, atol=1e-12)
    np.testing.assert_allclose(ours.y[0], plain.y[0], atol=1e-12)
    assert ours.measure() == pytest.approx(plain.measure(), abs=1e-9)


def test_threads_change_nothing(rng):
    image = rng.normal(size=(1, 301, 600)).astype("f4")
    terms = [(cx.GroupNorm(0.5, (0, 1)), Hessian(image.shape, (1, 1)))]
    problem, results = cx.Problem(cx.SquaredDistance(image), terms), []
    for count in (1, 3):
        with limit_threads(count):
            results.append(solved(problem, adaptive_steps, problem.start(image), 20).x)
    np.testing.assert_array_equal(*results)

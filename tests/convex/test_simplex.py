import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from laws import check_function

from napari_variational.convex.functions.partitions import Simplex

SHAPE = (5, 3, 4)
COSTS = np.random.default_rng(0).normal(size=SHAPE)


@pytest.mark.parametrize("costs", [None, COSTS, COSTS[:, :1]])
@given(seed=st.integers(0, 999), axis=st.integers(-3, 2))
def test_prox_and_conjugate(costs, seed, axis):
    check_function(Simplex(axis, costs), SHAPE, np.random.default_rng(seed))


def test_prox_is_the_minimiser(rng):
    x, costs = rng.normal(size=(2, 6, 5))
    z = cp.Variable(x.shape, nonneg=True)
    energy = 0.3 * cp.sum(cp.multiply(costs, z)) + cp.sum_squares(z - x) / 2
    cp.Problem(cp.Minimize(energy), [cp.sum(z, axis=0) == 1]).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(Simplex(0, costs).prox(x, 0.3), z.value, atol=1e-4)


def test_large_single_precision_values_project_onto_the_simplex(rng):
    x = (1e4 + rng.random((50, 9))).astype(np.float32)
    assert Simplex()(x) == np.inf
    assert Simplex()(Simplex().prox(x, 1.0)) == 0

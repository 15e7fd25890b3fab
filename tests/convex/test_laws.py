import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from laws import check_function, check_operator

from napari_variational import convex as cx
from napari_variational.convex.operators.derivatives import joint_norm

SHAPE = (2, 3, 4)
TARGET = np.random.default_rng(1).poisson(2, SHAPE).astype(np.float32)
KNOWN = np.random.default_rng(2).random(SHAPE) < 0.7
WEIGHTS = np.random.default_rng(3).integers(0, 3, (1, 3, 4)).astype(np.float32)
POINTWISE = (cx.SquaredDistance, cx.AbsoluteDistance, cx.KullbackLeibler, cx.FixedValues)
VARIANTS = ({}, {"known": KNOWN}, {"bounds": (0, 9)}, {"known": KNOWN, "bounds": (0, 9)})
FUNCTIONS = [
    cx.Zero(),
    cx.Box(0),
    cx.Box(-1, 0.5),
    cx.OnFirst(cx.SquaredDistance(TARGET[0])),
    *(cx.GroupNorm(0.8, axes, huber=h) for axes in ((), (0,), (0, 1)) for h in (0, 0.5)),
    *(cx.GroupNorm(WEIGHTS, huber=h) for h in (0, 0.5)),
    *(kind(TARGET, **variant) for kind in POINTWISE for variant in VARIANTS),
    *(cx.NoiseBall(TARGET, 1.5, **variant) for variant in VARIANTS),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: type(f).__name__)
@given(seed=st.integers(0, 999), step=st.sampled_from([0.125, 0.5, 4.0]))
def test_prox_and_conjugate(function, seed, step):
    check_function(function, SHAPE, np.random.default_rng(seed), step)


@given(
    space=st.lists(st.integers(3, 6), min_size=1, max_size=3),
    spacing=st.lists(st.floats(0.2, 5), min_size=3, max_size=3),
)
def test_operators(space, spacing):
    rng, shape = np.random.default_rng(0), (2, *space)
    gradient = cx.Gradient(shape, spacing[: len(space)])
    first, second = cx.GradientMinusSlope(gradient, 0.5), cx.SymmetricGradient(gradient)
    for operator in (gradient, first, second, cx.Identity(shape), cx.OfFirst(gradient, 3)):
        check_operator(operator, rng)

    x = rng.normal(size=first.input_shape)
    for _ in range(60):
        x /= np.linalg.norm(x)
        x = first.adjoint(first.apply(x)) + second.adjoint(second.apply(x))
    assert np.sqrt(np.linalg.norm(x)) <= joint_norm(first)


def test_gradient_is_the_forward_difference(rng):
    x = rng.normal(size=(3, 4, 5))
    expected = [d @ x.ravel() for d in oracle.differences(x.shape, (6, 2, 3))]
    found = cx.Gradient(x.shape, (6, 2, 3)).apply(x)
    np.testing.assert_allclose(found.reshape(3, -1), expected, atol=1e-12)


def test_problem_refuses_operators_of_different_shapes():
    terms = [(cx.GroupNorm(), cx.Gradient(shape)) for shape in ((3, 3), (4, 4))]
    with pytest.raises(ValueError, match="same shape"):
        cx.Problem(cx.Zero(), terms)

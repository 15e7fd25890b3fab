"""The convex registration model and its parts, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from laws import check_function, check_operator
from scipy import ndimage

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms import Algorithm, solve
from napari_variational.convex.functions.norms import WeightedBall
from napari_variational.convex.functions.simple import Translated
from napari_variational.convex.functions.spectral import SquaredGradient
from napari_variational.convex.operators.motion import GradientOfAverage, WindowAverage
from napari_variational.kernels.threads import limit_threads
from napari_variational.motion.lattice import Lattice, Plate
from napari_variational.motion.registration.convex_model import (
    Restarted,
    Tolerances,
    WeightsProblem,
    Windows,
    attainable,
    least_errors,
)

FUSED = Algorithm("auto", Restarted, exact_count=False)

SHAPE = (2, 4, 5)
CENTRE, WEIGHTS = np.random.default_rng(0).uniform(0.2, 2, (2, *SHAPE))


@pytest.mark.parametrize(
    "function",
    [
        *(WeightedBall(CENTRE, WEIGHTS, 1.5, order) for order in (1, 2, np.inf)),
        SquaredGradient(0.6, CENTRE, (2, 1)),
        Translated(cx.GroupNorm(0.7), CENTRE),
        Translated(cx.SquaredDistance(2 * CENTRE), CENTRE),
    ],
    ids=lambda function: type(function).__name__,
)
@given(seed=st.integers(0, 999), step=st.sampled_from([0.125, 0.5, 4.0]))
def test_prox_and_conjugate(function, seed, step):
    check_function(function, SHAPE, np.random.default_rng(seed), step)


@pytest.mark.parametrize("space", [(4, 5), (1, 1)])
def test_window_averages(space, rng):
    average = WindowAverage(rng.normal(size=(2, 6, *space)), (4, 5))
    check_operator(average, rng)
    check_operator(GradientOfAverage(average, (1, 3)), rng)
    x = rng.normal(size=average.input_shape)
    u = average.resolvent(x)
    np.testing.assert_allclose(u + average.adjoint(average.apply(u)), x, atol=1e-10)


def offsets_of(axes):
    return np.indices((3,) * axes).reshape(axes, -1) - 1.0


def tiny(tv=False, space=(4, 5), channels=1, spacing=(1.0, 2.0), dtype=float):
    """A random instance whose constraints are active: its problem, windows and bounds."""
    rng, offsets = np.random.default_rng(1), offsets_of(len(space))
    errors = rng.normal(size=(channels, offsets.shape[1], *space)) + 0.5
    guess = 0.3 * rng.normal(size=(len(space), *space))
    windows = Windows(*(a.astype(dtype) for a in (errors, offsets, guess)), spacing)
    local = None if tv else rng.uniform(0.02, 0.4, (channels, *space)).astype(dtype)
    bounds, _ = attainable(Tolerances(0.5, local), windows.errors)
    return WeightsProblem(windows, bounds, 0.7, tv), windows, bounds


def esser(errors, offsets, guess, spacing, weight, overall, local):
    """(4.7), or with no local bound its TV-L1 variant: the displacement and the least energy."""
    window, *space = errors.shape[1:]
    c = cp.Variable((window, int(np.prod(space))), nonneg=True)
    steps = oracle.differences(space, spacing)
    moves = [offsets[a] @ c + guess[a].ravel() for a in range(len(space))]
    error = cp.hstack([cp.sum(cp.multiply(e.reshape(window, -1), c), axis=0) for e in errors])
    if local is None:
        energy = sum(oracle.regularizer([c[w]], space, "tv", spacing) for w in range(window))
        energy += weight * sum(oracle.regularizer([v], space, "tv", spacing) for v in moves)
        constraints = [cp.norm1(error) <= overall]
    else:
        energy = sum(cp.norm(cp.hstack([d @ c[w] for d in steps])) for w in range(window))
        energy += weight / 2 * sum(cp.sum_squares(d @ v) for d in steps for v in moves)
        constraints = [cp.norm(error) <= overall, cp.abs(error) <= local.ravel()]
    least = oracle.minimise(energy, [cp.sum(c, axis=0) == 1, *constraints])
    return np.reshape([v.value for v in moves], guess.shape), least


@pytest.mark.parametrize("tv", [False, True])
@pytest.mark.parametrize("algorithm", [FUSED, "admm-consensus", "relaxed-simplex"])
def test_each_splitting_reaches_the_minimiser(algorithm, tv):
    problem, windows, bounds = tiny(tv)
    expected, least = esser(*vars(windows).values(), 0.7, *bounds)
    solution = solve(problem, algorithm=algorithm, tol=1e-5)
    assert problem.energy(solution.x) == pytest.approx(least, rel=3e-4)
    np.testing.assert_allclose(windows.displacement(solution.x), expected, atol=0.01)


@pytest.mark.parametrize("algorithm", ["auto", "admm-consensus", "relaxed-simplex"])
def test_the_public_call_solves_the_model_of_the_thesis(algorithm, rng):
    moving = ndimage.gaussian_filter(rng.random((10, 11)), 1)
    y, x = np.indices((6, 7))
    reference = ndimage.map_coordinates(moving, [y + 1.5 + x / 6, x + 2.6 - y / 5], order=1)
    offsets = offsets_of(2)
    errors = np.array([moving[y + 2 + a, x + 2 + b] - reference for a, b in offsets.T.astype(int)])
    spread = ndimage.maximum_filter(reference, 3) - ndimage.minimum_filter(reference, 3)
    local = 0.75 * spread + np.ptp(reference) / 510
    guess, mismatch = np.full((2, 6, 7), 2.0), 0.002
    expected, least = esser(errors[None], offsets, guess, (1, 1), 0.5, mismatch * 42**0.5, local)

    search = {"initial": (2, 2), "max_displacement": 1, "levels": 1, "mismatch": mismatch}
    result = nv.register(
        reference, moving, 0.5, method="convex", algorithm=algorithm, tol=1e-4, **search
    )
    assert not result.notes
    assert result.history[-1].energy == pytest.approx(least, rel=2e-3)
    np.testing.assert_allclose(result.displacement, expected, atol=0.01)


@pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")
@pytest.mark.parametrize("tv", [False, True])
@pytest.mark.parametrize(
    ("space", "spacing"), [((9,), (1,)), ((13, 23), (1, 2)), ((3, 1, 5), (3, 1, 1))]
)
def test_the_kernels_follow_the_plain_iteration(space, spacing, tv):
    problem, *_ = tiny(tv, space, 2, spacing)
    fused, plain = (solve(problem, algorithm=a, max_iter=25) for a in (FUSED, "chambolle-pock-1"))
    for ours, theirs in zip([fused.x, *fused.y], [plain.x, *plain.y], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert fused.gap == pytest.approx(plain.gap)


@pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")
def test_the_kernels_give_the_same_on_any_number_of_threads():
    problem, *_ = tiny(space=(300, 301), dtype=np.float32)
    results = []
    for count in (1, 3):
        with limit_threads(count):
            start = np.zeros(problem.shape, np.float32)
            results.append(solve(problem, start, algorithm=FUSED, max_iter=4).x)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0].sum(axis=0), 1, atol=1e-5)


def test_least_errors_are_the_nearest_points_of_the_hull(rng):
    errors = rng.normal(size=(1, 3, 50))
    nearest = np.clip(0, errors.min(axis=1), errors.max(axis=1))
    np.testing.assert_allclose(least_errors(errors), nearest, atol=1e-12)
    triangle = np.array([[1.0, 1, 3], [-1, 2, 0]])[..., None]
    np.testing.assert_allclose(least_errors(triangle)[:, 0], [1, 0], atol=1e-12)


def test_the_lattice_holds_planes_and_gathers_by_its_adjoint(rng):
    lattice = Lattice((23, 31), np.array([2.0, 1.0]), np.dtype(float))
    nodes = (np.indices(lattice.shape) - 1) * lattice.gaps[:, None, None]
    y, x = np.indices((23, 31))
    np.testing.assert_allclose(lattice.expand(2 * nodes[0] - nodes[1]), 2 * y - x, atol=1e-12)
    a, b = rng.normal(size=lattice.shape), rng.normal(size=(23, 31))
    assert np.vdot(lattice.expand(a), b) == pytest.approx(np.vdot(a, lattice.gather(b)))


def test_the_plate_measures_bending_and_next_to_nothing_else():
    lattice = Lattice((200, 200), np.ones(2), np.dtype(float))
    plate, (y, x) = Plate(lattice, 3.0), 5.0 * np.indices(lattice.shape)

    def energy(field):
        return np.vdot(field, plate.gradient(field[None])) / 2

    wave, area = np.sin(0.1 * (x + y) / 2**0.5), 25 * x.size
    assert energy(wave) == pytest.approx(3 / 2 * 0.1**4 / 2 * area, rel=0.1)
    assert energy(np.ones_like(x)) == pytest.approx(0, abs=1e-9)
    assert energy(0.1 * x) < 0.03 * energy(wave)

import itertools

import numpy as np
import oracle
import pytest
import skimage

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms import ConvergenceWarning, iterate, solve
from napari_variational.algorithms.primal_dual import Automatic

IMAGE = np.random.default_rng(0).random((9, 8))


def rof(huber=0.0):
    terms = [(cx.GroupNorm(0.2, huber=huber), cx.Gradient(IMAGE.shape))]
    return cx.Problem(cx.SquaredDistance(IMAGE), terms)


@pytest.mark.parametrize(
    "name", ["auto", "chambolle-pock-1", "chambolle-pock-2", "chambolle-pock-3", "pdhg-adaptive"]
)
def test_algorithms_reach_the_minimiser_and_bracket_its_energy(name):
    best, least = oracle.denoise(IMAGE[None], 0.2, kind="huber", huber=0.05)
    problem = rof(0.05)
    solution = solve(problem, IMAGE, algorithm=name, tol=1e-8)
    np.testing.assert_allclose(solution.x, best[0], atol=3e-4)
    early = next(itertools.islice(iterate(problem, IMAGE, algorithm=name), 1, None))
    assert problem.dual_energy(early.y) <= least + 1e-7 <= problem.energy(early.x) + 2e-7


def test_a_named_algorithm_stops_at_the_first_iteration_within_tol():
    solution = solve(rof(), IMAGE, algorithm="chambolle-pock-2", tol=1e-4)
    assert [r.iteration for r in solution.history] == list(range(1, solution.iterations + 1))
    assert solution.gap <= 1e-4 < min(r.gap for r in solution.history[:-1])


def test_max_iter_warns():
    with pytest.warns(ConvergenceWarning, match="after 3 iterations"):
        solution = solve(rof(), IMAGE, max_iter=3)
    assert (solution.converged, solution.iterations) == (False, 3)


def test_a_callback_can_stop_the_solve():
    solution = solve(rof(), IMAGE, tol=1e-12, callback=lambda now: now.iterations > 0)
    assert not solution.converged
    assert 0 < solution.iterations < 20


def test_a_warm_start_is_quicker_and_is_left_unchanged():
    first = solve(rof(), IMAGE, algorithm="chambolle-pock-1", tol=1e-6)
    kept = first.x.copy(), first.y[0].copy()
    second = solve(rof(), first.state, algorithm="chambolle-pock-1", tol=2e-6)
    assert second.iterations < first.iterations / 10
    np.testing.assert_array_equal(first.x, kept[0])
    np.testing.assert_array_equal(first.y[0], kept[1])


@pytest.mark.parametrize(
    ("huber", "fallback"), [(0, "chambolle-pock-2"), (0.01, "chambolle-pock-3")]
)
def test_auto_falls_back_when_the_gap_stalls(huber, fallback):
    problem = rof(huber)
    method = Automatic(problem, problem.start(IMAGE))
    method.steps = itertools.repeat((50.0, 1.0, 0.0))  # far too long: the iterates oscillate
    for _ in range(30):
        method.advance(100)
        gap = method.measure().gap
    assert method.name == fallback
    assert gap < 1e-5


def test_auto_recovers_from_a_wrong_curvature():
    terms = [(cx.GroupNorm(0.6), cx.Gradient(IMAGE.shape))]
    problem = cx.Problem(cx.AbsoluteDistance(IMAGE, bounds=(0, 1)), terms, curvature=1e4)
    assert solve(problem, IMAGE).algorithm == "chambolle-pock-1"


def test_without_a_finite_gap_the_residual_decides():
    terms = [(cx.GroupNorm(0.6), cx.Gradient(IMAGE.shape))]
    problem = cx.Problem(cx.AbsoluteDistance(IMAGE), terms)
    solution = solve(problem, tol=1e-6, max_iter=100_000)
    assert solution.criterion == "residual"
    least = oracle.denoise(IMAGE[None], 0.6, noise="impulse")[1]
    assert problem.energy(solution.x) == pytest.approx(least, rel=1e-5)


def test_an_algorithm_that_does_not_fit_says_why_and_lists_those_that_do():
    with pytest.raises(ValueError, match=r"smooth regulariser.*chambolle-pock-2"):
        solve(rof(), algorithm="chambolle-pock-3")
    with pytest.raises(ValueError, match="'newtonian' is unknown"):
        solve(rof(), algorithm="newtonian")
    with pytest.raises(ValueError, match="start must have"):
        solve(rof(), np.zeros(3))


def test_auto_does_not_accelerate_on_a_small_ridge():
    g = cx.WithRidge(cx.SquaredDistance(IMAGE, known=IMAGE > 0.5), 1e-4)
    problem = cx.Problem(g, [(cx.GroupNorm(0.05, huber=0.05), cx.Gradient(IMAGE.shape))])
    fixed = solve(problem, IMAGE, algorithm="chambolle-pock-1")
    assert solve(problem, IMAGE).iterations < 1.5 * fixed.iterations


def test_auto_learns_the_curvature_of_a_loose_noise_bound():
    image = skimage.data.camera()[64:320:2, 128:384:2]
    noisy = image + np.random.default_rng(0).normal(0, 20, image.shape)
    assert nv.denoise(noisy, sigma=35).iterations < 2500  # 10,000 with the first guess


@pytest.mark.parametrize(
    ("g", "terms", "error", "words"),
    [
        (None, [(cx.GroupNorm(), cx.Identity((3,)))], TypeError, "g must be a Function"),
        (cx.Zero(), (cx.GroupNorm(), cx.Identity((3,))), TypeError, "list of .* pairs"),
        (cx.Zero(), [(cx.Identity((3,)), cx.GroupNorm())], TypeError, "list of .* pairs"),
        (cx.Zero(), [(cx.GroupNorm(), cx.Convolution([0.0], (3,)))], ValueError, "norm must be"),
    ],
)
def test_a_misstated_problem_is_refused(g, terms, error, words):
    with pytest.raises(error, match=words):
        cx.Problem(g, terms)


def test_a_constraint_that_is_nearly_met_leaves_the_energy_finite():
    smooth, fit = (cx.GroupNorm(), cx.Gradient(IMAGE.shape)), cx.NoiseBall(IMAGE, 0.5)
    solution = solve(cx.Problem(cx.Zero(), [smooth, (fit, cx.Identity(IMAGE.shape))]), tol=1e-6)
    exact = solve(cx.Problem(fit, [smooth]), tol=1e-7)
    assert np.isfinite([record.energy for record in solution.history]).all()
    assert solution.history[-1].energy == pytest.approx(exact.history[-1].energy, rel=1e-4)

import numpy as np
import pytest
from laws import check_function
from scipy import ndimage

from napari_variational.algorithms.primal_dual import PrimalDual, fixed_steps
from napari_variational.convex.functions.partitions import PairedDifferences, TwoLabels
from napari_variational.kernels.threads import limit_threads
from napari_variational.segmentation.potts import Potts


def make_problem(rng, space, relaxation, dtype=np.float32):
    """Clear regions, so that parts of the grid fall asleep, and a start that must wake them."""
    labels = 2 if relaxation == "two-label" else 4
    costs = ndimage.gaussian_filter(rng.normal(size=(labels, *space)), (0, *np.divide(space, 6)))
    costs = (costs - costs.min(axis=0)) / costs.std()
    edges, spacing = rng.uniform(0.3, 1, space), rng.uniform(1, 2, len(space))
    weights = rng.uniform(0.5, 1, labels)
    problem = Potts(costs.astype(dtype), edges.astype(dtype), weights, spacing, relaxation)
    first = np.zeros(costs.shape, dtype)
    first[0] = 1
    return problem, problem.start(problem.variable(first))


@pytest.mark.parametrize(
    ("space", "relaxation"),
    [
        *[(space, "two-label") for space in [(700,), (23, 401), (9, 31, 53), (5, 6, 300), (7, 1)]],
        *[(space, "simple") for space in [(23, 401), (9, 31, 53), (1, 9)]],
        ((6, 140), "tight"),
        ((4, 5, 7), "tight"),
    ],
)
def test_kernels_give_the_iterates_and_energies_of_numpy(rng, space, relaxation):
    problem, start = make_problem(rng, space, relaxation)
    plain = PrimalDual(problem, start, fixed_steps(problem), fused=False)
    engine = problem.start_engine(start, tol=0)
    count = 12 if relaxation == "tight" else 60
    plain.advance(count)
    engine.run(count, *problem.steps)
    np.testing.assert_allclose(engine.x, plain.x, atol=2e-4)
    np.testing.assert_allclose(engine.y[0], plain.y[0], atol=2e-4)
    primal, dual = engine.energies(ascents=200)
    assert primal == pytest.approx(problem.energy(plain.x), rel=2e-4)
    assert dual == pytest.approx(problem.dual_energy(plain.y), rel=2e-4)
    assert engine.energies(ascents=1)[0] >= primal * (1 - 1e-6)


@pytest.mark.parametrize("relaxation", ["two-label", "simple", "tight"])
def test_threads_change_nothing(rng, relaxation):
    problem, start = make_problem(rng, (150, 300), relaxation)
    outcomes = []
    for threads in (1, 3):
        with limit_threads(threads):
            engine = problem.start_engine(start, tol=1e-3)
            engine.run(40, *problem.steps)
            outcomes.append((engine.x.tobytes(), engine.y[0].tobytes(), engine.energies()))
    assert outcomes[0] == outcomes[1]


def test_a_rough_projection_still_leaves_the_dual_feasible(rng):
    costs = rng.uniform(0, 3, (16, 12, 12)).astype(np.float32)
    problem = Potts(costs, np.ones_like(costs[0]), np.ones(16), (1, 1), "tight")
    engine = problem.start_engine(problem.start(np.float32(costs == costs.min(0))), tol=1)
    engine.run(30, *problem.steps)
    (dual,) = engine.y
    assert 0.99 < np.linalg.norm(dual[:, :, None] - dual[:, None], axis=0).max() <= 1 + 1e-6


def test_the_functions_obey_the_laws(rng):
    check_function(TwoLabels(rng.normal(size=(1, 5, 4))), (1, 5, 4), rng)
    check_function(PairedDifferences(rng.uniform(0.3, 1, 4), rng.uniform(1, 2, 5)), (2, 4, 5), rng)

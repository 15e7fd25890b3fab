"""One linearised problem: against CVXPY, and the fused sweep against plain NumPy."""

import cvxpy as cp
import numpy as np
import oracle
import pytest
from laws import check_function, check_operator

from napari_variational.algorithms import Algorithm, solve
from napari_variational.convex.functions.motion import Damping, Mismatch, MotionVariation
from napari_variational.convex.operators.motion import Constancy
from napari_variational.kernels.threads import limit_threads
from napari_variational.motion.flow.problem import FusedFlow, LinearisedFlow

FUSED = Algorithm("auto", FusedFlow, exact_count=False)

HUBER, CORNER, DAMPING = 0.1, 0.05, 0.2
CASES = [
    ((5, 6), (1, 1), 1, 0.5),
    ((5, 6), (1, 2), 3, 0.5),
    ((5, 6), (1, 1), 2, 0.0),
    ((3, 4, 3), (3, 1, 1.5), 1, 0.5),
    ((3, 4, 3), (1, 1, 1), 2, 0.5),
]


def random_problem(rng, space, spacing, channels, beta, dtype=np.float32):
    def draw(*shape):
        return rng.normal(size=(*shape, *space)).astype(dtype)

    constancy = Constancy(draw(len(space), channels), beta)
    return LinearisedFlow(
        Damping(draw(constancy.input_shape[0]), DAMPING),
        MotionVariation(0.2 + abs(draw()) / 4, HUBER),
        Mismatch(draw(channels), np.clip(draw(channels) + 1, 0, 1), CORNER),
        constancy,
        spacing,
        balance=1.0,
    )


def least_energy(problem, spacing, beta):
    slopes = problem.constancy.slopes
    axes, channels, *space = slopes.shape
    fields = [cp.Variable(np.prod(space)) for _ in range(problem.shape[0])]
    energy = DAMPING / 2 * cp.sum_squares(cp.hstack(fields) - problem.damping.centre.ravel())
    for group in filter(None, (fields[:axes], fields[axes:])):
        steps = cp.vstack([d @ f for d in oracle.differences(space, spacing) for f in group])
        cost = cp.huber(cp.norm(steps, 2, axis=0), HUBER) / (2 * HUBER)
        energy += problem.variation.weight.ravel() @ cost
    for c in range(channels):
        residual = problem.mismatch.offset[c].ravel() - (beta * fields[axes + c] if beta else 0)
        residual = sum(
            (cp.multiply(slopes[a, c].ravel(), fields[a]) for a in range(axes)), residual
        )
        cost = cp.huber(residual, CORNER) / (2 * CORNER)
        energy += problem.mismatch.trust[c].ravel() @ cost + CORNER / 2 * cost.size
    return oracle.minimise(energy), np.reshape([f.value for f in fields], problem.shape)


@pytest.mark.parametrize("beta", [0.0, 0.5])
def test_the_parts_obey_the_laws(rng, beta):
    problem = random_problem(rng, (4, 5), (1, 2), 2, beta, np.float64)
    check_operator(problem.constancy, rng)
    check_function(problem.damping, problem.shape, rng)
    for function, operator in problem.terms:
        check_function(function, operator.output_shape, rng)


@pytest.mark.parametrize("algorithm", [FUSED, "chambolle-pock-3"], ids=["fused", "numpy"])
@pytest.mark.parametrize(("space", "spacing", "channels", "beta"), CASES)
def test_the_minimiser_is_that_of_cvxpy(rng, space, spacing, channels, beta, algorithm):
    problem = random_problem(rng, space, spacing, channels, beta)
    problem.relaxation = 1.8  # only the fused method takes it
    least, best = least_energy(problem, spacing, beta)
    solution = solve(problem, problem.damping.centre, algorithm=algorithm, tol=2e-6)
    assert solution.history[-1].energy == pytest.approx(least, rel=1e-5)
    np.testing.assert_allclose(solution.x, best, atol=0.02)
    for record in solution.history:
        if record.gap < 1:  # else the dual energy may be negative, and bound no ratio
            assert record.energy / least - 1 <= record.gap + 1e-6


def numpy_iterations(problem, count):
    """Algorithm 1, with each channel's dual found in turn from the prox of its mismatch."""
    sigma = tau = 1 / problem.gradient.norm
    step = tau / (1 + tau * DAMPING)
    x = ahead = problem.damping.centre.astype(float)
    p, s = (np.zeros(term.operator.output_shape) for term in problem.terms)
    constancy, mismatch = problem.constancy, problem.mismatch
    reach = step * (np.sum(constancy.slopes**2, axis=0) + constancy.illumination**2)
    for relaxation in [problem.relaxation] * (count - 1) + [1]:
        q = problem.variation.conjugate_prox(p + sigma * problem.gradient.apply(ahead), sigma)
        p = p + relaxation * (q - p)
        free = problem.damping.prox(x - tau * problem.gradient.adjoint(p), tau)
        for c in range(len(s)):
            s[c] = 0
            residual = constancy.apply(free - step * constancy.adjoint(s)) + mismatch.offset
            bound = mismatch.trust[c]
            s[c] = np.clip(bound * residual[c] / (bound * reach[c] + CORNER), -bound, bound)
        new = free - step * constancy.adjoint(s)
        x, ahead = x + relaxation * (new - x), 2 * new - x
    return x, p, s


@pytest.mark.parametrize(
    ("space", "spacing", "channels", "beta"),
    [*CASES, ((1, 9), (1, 1), 1, 0.5), ((9, 1), (1, 1), 1, 0.5), ((3, 1100), (1, 1), 2, 0.5)],
)
@pytest.mark.parametrize("relaxation", [1.0, 1.8])
def test_the_sweep_and_its_gap_are_those_of_numpy(rng, space, spacing, channels, beta, relaxation):
    problem = random_problem(rng, space, spacing, channels, beta)
    problem.relaxation = relaxation
    method = FusedFlow(problem, problem.start(problem.damping.centre))
    method.advance(7)
    for found, expected in zip((method.x, *method.y), numpy_iterations(problem, 7), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4)
    assert method.measure() == pytest.approx(problem.measure(method.x, method.y), rel=1e-3)


@pytest.mark.parametrize("space", [(150, 300), (40, 30, 30)])
def test_threads_do_not_change_the_sweep(rng, space):
    problem = random_problem(rng, space, (1,) * len(space), 2, 0.5)
    outcomes = []
    for threads in (1, 3):
        with limit_threads(threads):
            method = FusedFlow(problem, problem.start(problem.damping.centre))
            method.advance(9)
            outcomes.append((method.x.tobytes(), method.measure()))
    assert outcomes[0] == outcomes[1]

"""Every algorithm, by family: its name, its method, what it needs and a line about it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from napari_variational._errors import InputError
from napari_variational.algorithms import base as needs
from napari_variational.algorithms import direct, dual, primal_dual, splitting
from napari_variational.algorithms import proximal_gradient as gradient
from napari_variational.algorithms.base import (
    Algorithm,
    Generated,
    Iteration,
    Method,
    Obstacle,
    first_of,
)
from napari_variational.algorithms.primal_dual import Automatic, PrimalDual, Steps
from napari_variational.convex import Problem, State

_CONVEX, _SMOOTH = needs.strong_convexity, needs.smooth_terms
_BALLS = first_of(needs.quadratic, needs.one_norm)
_ROF = first_of(needs.quadratic, needs.norm_of_gradient)
_GREY_ROF = first_of(needs.plain_distance, needs.total_variation, needs.grey)
_PLANE_ROF = first_of(_GREY_ROF, needs.at_most_two_axes)
_SMALL_ROF = first_of(_ROF, needs.small(1024))
# Other names for the same iterates.
ALIASES = {
    "pdhgmu": "chambolle-pock-1",
    "split-inexact-uzawa": "pdhgmp",
    "admm-dual": "admm",
    "douglas-rachford": "admm",
    "split-bregman": "admm",
    "method-of-multipliers": "bregman",
    "proximal-gradient-dual": "ama",
    "graph-pdhg": "bos",
    "gradient-projection-dual": "gpcl",
}


def with_rule(
    name: str, summary: str, rule: Callable[[Problem], Steps], *checks: Obstacle
) -> Algorithm:
    """`PrimalDual` under a rule for its steps."""

    def start(problem: Problem, state: State) -> Method:
        return PrimalDual(problem, state, rule(problem))

    return Algorithm(name, start, first_of(*checks), summary=summary)


def generated(
    name: str, summary: str, iteration: Iteration, *checks: Obstacle, float64: bool = False
) -> Algorithm:
    """A method that is written as a generator. Those in ``float64`` use SciPy or kernels."""
    checks += (needs.on_host,) * float64
    start = partial(Generated, iteration, needs_float64=float64)
    return Algorithm(name, start, first_of(*checks), summary=summary)


def _adaptive(problem: Problem, start: State) -> Method:
    if needs.is_noise_bound(problem):
        return PrimalDual(problem, start, primal_dual.constrained_steps(problem))
    if problem.curvature > 0:
        return PrimalDual(problem, start, primal_dual.adaptive_steps(problem))
    return Generated(primal_dual.explicit_pdhg, problem, start)


# fmt: off
FAMILIES: dict[str, tuple[Algorithm, ...]] = {
    "Automatic": (
        Algorithm("auto", Automatic, exact_count=False,
                  summary="The fastest method that fits the model."),
    ),
    "Primal-dual": (
        with_rule("chambolle-pock-1", "Fixed steps with extrapolation.", primal_dual.fixed_steps),
        with_rule("chambolle-pock-2", "Accelerated by strong convexity.",
                  primal_dual.accelerated_steps, _CONVEX),
        with_rule("chambolle-pock-3", "A linear rate on smooth, strongly convex models.",
                  primal_dual.linear_rate_steps, _SMOOTH, _CONVEX),
        with_rule("chambolle-pock-4", "Accelerated by restarts.", primal_dual.restarted_steps,
                  _CONVEX),
        with_rule("arrow-hurwicz", "Fixed steps without extrapolation.",
                  primal_dual.arrow_hurwicz_steps, _CONVEX),
        with_rule("ahmod", "Arrow-Hurwicz, accelerated.", primal_dual.ahmod_steps, _CONVEX),
        Algorithm("pdhg-adaptive", _adaptive, needs.adaptive_form,
                  summary="Zhu and Chan's growing dual step; also constrained and deblurring."),
        with_rule("pdhgmu-adaptive", "Primal extrapolation with Esser's falling step.",
                  primal_dual.harmonic_steps, _CONVEX),
        generated("pdhgmp", "Fixed steps with extrapolation of the dual.", primal_dual.pdhgmp),
        generated("pdhgmp-adaptive", "Dual extrapolation with Esser's falling step.",
                  partial(primal_dual.pdhgmp, rule=primal_dual.harmonic_steps), _CONVEX),
        generated("pdhg-reversed", "PDHGMu with the data term on the dual side.",
                  primal_dual.reversed_roles),
        generated("pdhg-dual", "PDHG on the dual problem.", primal_dual.dual_pdhg, needs.quadratic),
        generated("extragradient", "Korpelevich's predictor and corrector.",
                  primal_dual.extragradient),
        generated("popov", "Extragradient that reuses its slopes.",
                  partial(primal_dual.extragradient, popov=True)),
        generated("pcpm", "Chen and Teboulle's predictor-corrector proximal method.",
                  partial(splitting.graph_pdhg, pcpm=True)),
    ),
    "Splitting": (
        generated("admm", "Alternating directions, with a DCT, FFT or CG solve.", splitting.admm),
        generated("bregman", "Bregman iteration: ADMM with a joint minimisation.",
                  partial(splitting.admm, sweeps=10)),
        generated("ama", "Alternating minimisation.", gradient.ama, _CONVEX),
        generated("bos", "Bregman operator splitting: no linear solve.", splitting.graph_pdhg),
        generated("graph-pdhg-dual", "PDHG on the split dual problem.", splitting.dual_graph_pdhg),
        generated("davis-yin", "Three-operator splitting.",
                  splitting.davis_yin, needs.some_smooth_part),
        generated("admm-consensus", "ADMM with a copy of the simplex weights for each term.",
                  splitting.consensus_admm, splitting.needs_simplex),
        generated("relaxed-simplex", "Split inexact Uzawa that need not sort onto the simplex.",
                  splitting.relaxed_simplex, splitting.needs_simplex),
    ),
    "Dual": (
        generated("chambolle", "Chambolle's semi-implicit projection.",
                  dual.chambolle, _BALLS),
        generated("fista", "Accelerated proximal gradient.", gradient.fista, _CONVEX),
        generated("nesterov", "Nesterov's method with gathered gradients.",
                  gradient.nesterov, _CONVEX),
        generated("nesterov-restarted", "Nesterov's method with a linear rate.",
                  gradient.restarted_nesterov, _SMOOTH, _CONVEX),
        generated("gpcl", "Gradient projection with a constant step.", dual.gpcl, _BALLS),
        generated("gpls", "Gradient projection with a line search.", dual.gpls, _BALLS),
        generated("gpbb-nm", "Barzilai-Borwein steps, non-monotone.",
                  dual.gpbb_nonmonotone, _BALLS),
        generated("gpbb-m", "Barzilai-Borwein steps, monotone.", dual.gpbb_monotone, _BALLS),
        generated("gpbb-cyclic", "Half the Barzilai-Borwein step, renewed every third iteration.",
                  partial(dual.gpbb_monotone, cycle=3, scale=0.5), _BALLS),
        generated("gpabb", "The two Barzilai-Borwein steps in turn.", dual.gpabb, _BALLS),
        generated("sqpbb", "Barzilai-Borwein steps that follow the constraints' curvature.",
                  dual.sqpbb, _BALLS),
        generated("bcd", "Block coordinate descent, for 1D and 2D grey images.",
                  dual.bcd, _PLANE_ROF, float64=True),
        generated("multilevel", "A V-cycle, for 1D and anisotropic 2D grey images.",
                  dual.multilevel, _PLANE_ROF, needs.anisotropic, float64=True),
    ),
    "Second order and direct": (
        generated("cgm", "Chan, Golub and Mulet's Newton method.",
                  direct.cgm, _SMALL_ROF, float64=True),
        generated("interior-point", "Newton's method with a predictor and a corrector.",
                  direct.interior_point, _SMALL_ROF, needs.total_variation, float64=True),
        generated("socp", "A cone program, solved by Clarabel in one step.", direct.socp,
                  needs.total_variation, needs.cone_program, needs.small(512), float64=True),
        generated("graph-cut", "Exact, for anisotropic grey images.", direct.graph_cut,
                  _GREY_ROF, needs.anisotropic, needs.small(1024), float64=True),
    ),
    "Primal": (
        generated("gradient-descent", "Steepest descent on a smooth energy.",
                  gradient.gradient_descent, _SMOOTH, needs.smooth_data),
        generated("proximal-gradient", "Descent on the regulariser, and the data term's prox.",
                  gradient.proximal_gradient, _SMOOTH),
        generated("nesterov-smoothed", "Nesterov's method on a smoothed energy.",
                  gradient.smoothed_nesterov, needs.finite_terms),
        generated("subgradient", "Subgradient descent. Slow.",
                  gradient.subgradient_descent, _CONVEX, needs.one_norm),
        generated("time-marching", "Rudin, Osher and Fatemi's diffusion. Slow.",
                  direct.time_marching, _BALLS),
        generated("marquina-osher", "Time marching at a local speed. Slow.",
                  partial(direct.time_marching, local=True), _ROF, needs.on_host),
        generated("lagged-diffusivity", "Vogel and Oman's fixed point.",
                  direct.lagged_diffusivity, _SMALL_ROF, float64=True),
    ),
}
# fmt: on


class MisfitError(InputError):
    """An algorithm cannot solve a model. ``obstacle`` is the reason alone."""

    def __init__(self, message: str, obstacle: str = "") -> None:
        super().__init__(message)
        self.obstacle = obstacle


def by_family() -> Iterator[tuple[str, Algorithm]]:
    """Each algorithm with its family, followed by its aliases."""
    for family, members in FAMILIES.items():
        for member in members:
            yield family, member
            for alias in (alias for alias, name in ALIASES.items() if name == member.name):
                summary = f"The same method as {member.name}. {member.summary}"
                yield family, replace(member, name=alias, summary=summary)


_ALGORITHMS = {algorithm.name: algorithm for _, algorithm in by_family()}


def list_algorithms(problem: Problem | None = None) -> list[str]:
    """The names that ``algorithm=`` accepts; given a problem, those that can solve it."""
    return [
        name
        for name, algorithm in _ALGORITHMS.items()
        if problem is None or algorithm.obstacle(problem) is None
    ]


def find_algorithm(algorithm: str | Algorithm, problem: Problem | None = None) -> Algorithm:
    """Look up a name, and refuse an algorithm that does not fit the problem."""
    if not isinstance(algorithm, Algorithm):
        if not isinstance(algorithm, str) or algorithm not in _ALGORITHMS:
            raise InputError(
                f"algorithm {algorithm!r} is unknown. "
                f"Choose one of: {', '.join(list_algorithms(problem))}."
            )
        algorithm = _ALGORITHMS[algorithm]
    if problem is not None and (obstacle := algorithm.obstacle(problem)):
        raise MisfitError(
            f"algorithm {algorithm.name!r} does not fit this model: {obstacle}. "
            f"These fit: {', '.join(list_algorithms(problem))}.",
            obstacle,
        )
    return algorithm

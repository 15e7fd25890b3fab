"""What an algorithm may need of a problem. Each check says in words what is missing, or None."""

import importlib.util
import math
from collections.abc import Callable

from napari_variational.convex import Gradient, GroupNorm, NoiseBall, Problem

Obstacle = Callable[[Problem], str | None]

_GAUSSIAN = "such as Gaussian noise with a weight and no missing pixels"


def first_of(*checks: Obstacle) -> Obstacle:
    """Later checks may rely on the earlier ones."""
    return lambda problem: next(filter(None, (check(problem) for check in checks)), None)


def _unless(fits: object, words: str) -> str | None:
    return None if fits else words


def smoothness(problem: Problem) -> float:
    """The Lipschitz constant of the gradient of F."""
    return max(term.function.smoothness for term in problem.terms)


def strong_convexity(problem: Problem) -> str | None:
    fits = problem.g.strong_convexity > 0
    return _unless(fits, f"it needs a strongly convex data term, {_GAUSSIAN}")


def quadratic(problem: Problem) -> str | None:
    fits = problem.g.hessian is not None and problem.g.strong_convexity > 0
    return _unless(fits, f"it needs a strongly convex, quadratic data term, {_GAUSSIAN}")


def plain_distance(problem: Problem) -> str | None:
    fits = problem.g.strong_convexity == problem.g.smoothness == 1
    return _unless(fits, f"it needs the plain squared distance as its data term, {_GAUSSIAN}")


def smooth_data(problem: Problem) -> str | None:
    fits = problem.g.smoothness < math.inf
    return _unless(fits, f"it needs a smooth data term without bounds, {_GAUSSIAN}")


def smooth_terms(problem: Problem) -> str | None:
    fits = 0 < smoothness(problem) < math.inf
    return _unless(fits, "it needs a smooth regulariser, such as Huber's, and no other rough term")


def finite_terms(problem: Problem) -> str | None:
    fits = all(term.function.is_finite for term in problem.terms)
    return _unless(fits, "it cannot smooth a constraint on the output of an operator")


def some_smooth_part(problem: Problem) -> str | None:
    parts = [problem.g, *(term.function for term in problem.terms)]
    fits = any(0 < part.smoothness < math.inf for part in parts)
    return _unless(fits, "it needs one smooth term, such as Gaussian noise or Huber's regulariser")


def one_norm(problem: Problem) -> str | None:
    (norm, _), *others = problem.terms
    fits = not others and type(norm) is GroupNorm and isinstance(norm.weight, float) and norm.weight
    return _unless(fits, "it needs a single regulariser with one weight, such as TV or Huber's")


def norm_of_gradient(problem: Problem) -> str | None:
    fits = type(problem.terms[0].operator) is Gradient
    return one_norm(problem) or _unless(fits, "it needs a regulariser of the plain gradient")


def total_variation(problem: Problem) -> str | None:
    fits = smoothness(problem) == math.inf
    return norm_of_gradient(problem) or _unless(fits, "it needs total variation, not Huber's form")


def _axes(problem: Problem) -> int:
    """The number of spatial axes, in a problem that passes `norm_of_gradient`."""
    return problem.terms[0].operator.output_shape[0]


def grey(problem: Problem) -> str | None:
    fits = math.prod(problem.shape[: -_axes(problem)]) == 1
    return _unless(fits, "it is for grey images only")


def at_most_two_axes(problem: Problem) -> str | None:
    return _unless(_axes(problem) <= 2, "it is for 1D signals and 2D images only")


def anisotropic(problem: Problem) -> str | None:
    norm, gradient = problem.terms[0]
    assert isinstance(norm, GroupNorm)
    fits = all(gradient.output_shape[axis] == 1 for axis in norm.axes)
    return _unless(fits, "it needs anisotropic total variation, or a 1D signal")


def small(side: int) -> Obstacle:
    """For direct methods: at most a square of this side. Volumes fill in far more."""

    def check(problem: Problem) -> str | None:
        channels = math.prod(problem.shape[: -_axes(problem)])
        most = side**2 // channels // (16 if _axes(problem) > 2 else 1)
        words = f"it is a direct method, too slow beyond {most:,} values of this kind; use a crop"
        return _unless(math.prod(problem.shape) <= most, words)

    return check


def is_noise_bound(problem: Problem) -> bool:
    """Whether this is Zhu's constrained model."""
    g = problem.g
    return type(g) is NoiseBall and g.known is None and g.radius > 0 and not one_norm(problem)


def is_deblurring(problem: Problem) -> bool:
    """Whether the terms are a regulariser and a squared distance behind an operator."""
    return {term.function.hessian is None for term in problem.terms} == {True, False}


def adaptive_form(problem: Problem) -> str | None:
    fits = problem.curvature > 0 or is_noise_bound(problem) or is_deblurring(problem)
    words = "it needs a strongly convex data term, a bound on the noise or least-squares deblurring"
    return _unless(fits, words)


def cone_program(problem: Problem) -> str | None:
    if not is_noise_bound(problem) and quadratic(problem):
        return "it needs Gaussian noise with no missing pixels"
    words = "it needs Clarabel: pip install clarabel"
    return _unless(importlib.util.find_spec("clarabel"), words)

"""What the driver asks of an algorithm, and what an algorithm may need of a problem.

Such a generator takes the `Form` and a start ``x, y``, and yields ``x, y`` after each iteration.
It writes to neither, and yields points inside the domains of G and F*, so that the gap is finite.
"""

import importlib.util
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.arrays.portable import (
    cast,
    contiguous,
    namespace,
    on_device,
    widened,
)
from napari_variational.convex import (
    Gradient,
    GroupNorm,
    Identity,
    Measure,
    NoiseBall,
    Problem,
    State,
    Term,
    Zero,
)
from napari_variational.convex.placing import held_arrays

Iterates = Iterator[tuple[Array, Array]]
Iteration = Callable[["Form", Array, Array], Iterates]
Obstacle = Callable[[Problem], str | None]
_GAUSSIAN = "such as Gaussian noise with a weight and no missing pixels"


class Method(ABC):
    """An algorithm at work on one problem: its state, and how to advance it.

    Attributes
    ----------
    x, y
        The current primal point, and a dual point for each term. The arrays of the starting
        state are never written to.
    stride : int
        How many iterations may run before the driver must be able to stop.
    name : str
        The algorithm that is running, if it differs from the one that was asked for.
    exhausted : bool
        Set by a finite method that has no step left.
    """

    stride: int = 1
    name: str = ""
    exhausted: bool = False
    _will_be_measured = True  # after the next `advance`; if not, its sums may be left out

    def __init__(self, problem: Problem, start: State) -> None:
        self.problem = problem
        self.x: Array = start.x
        self.y: Sequence[Array] = start.y

    @abstractmethod
    def step(self) -> None:
        """Run one iteration."""

    def advance(self, count: int) -> None:
        """Run ``count`` iterations."""
        for _ in range(count):
            self.step()

    def measure(self) -> Measure:
        """The gap or residual of the current state, and its energy."""
        return self.problem.measure(self.x, self.y)


def _fits_all(problem: Problem) -> str | None:
    return None


@dataclass(frozen=True)
class Algorithm:
    """A named way to solve problems.

    Attributes
    ----------
    name : str
    start : callable
        Makes the `Method` from a problem and a starting state.
    obstacle : callable
        Says in words what a problem lacks for this algorithm, or None if it fits.
    exact_count : bool
        Measure after every iteration, so that the count is the first that met the tolerance.
        Otherwise the driver spaces its checks to save time.
    summary : str
        One line for a menu.
    """

    name: str
    start: Callable[[Problem, State], Method]
    obstacle: Callable[[Problem], str | None] = _fits_all
    exact_count: bool = True
    summary: str = ""


class Form:
    """The dual array is the one term's own, or those of all terms laid end to end."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.g, self.norm = problem, problem.g, problem.norm
        self.sigma, self.tau = problem.steps
        self._shapes = [term.operator.output_shape for term in problem.terms]
        ends = itertools.accumulate(map(math.prod, self._shapes), initial=0)
        self._cuts = list(itertools.starmap(slice, itertools.pairwise(ends)))

    def join(self, parts: Iterable[Array]) -> Array:
        first, *others = parts
        return namespace(first).concat([first, *others], axis=None) if others else first

    def split(self, y: Array) -> Sequence[Array]:
        if len(self._cuts) == 1:
            return [y]
        pieces = zip(self._cuts, self._shapes, strict=True)
        return [namespace(y).reshape(y[cut], shape) for cut, shape in pieces]

    def apply(self, x: Array) -> Array:
        return self.join(term.operator.apply(x) for term in self.problem.terms)

    def adjoint(self, y: Array) -> Array:
        return self.problem.adjoint(self.split(y))

    def conjugate_prox(self, y: Array, step: float) -> Array:
        pairs = zip(self.problem.terms, self.split(y), strict=True)
        return self.join(term.function.conjugate_prox(part, step) for term, part in pairs)

    def slope(self, x: Array) -> Array:
        """The gradient of a smooth F at ``K x``."""
        return self.join(f.gradient(operator.apply(x)) for f, operator in self.problem.terms)

    def dual_step(self, y: Array, x: Array, step: float) -> Array:
        return self.conjugate_prox(y + step * self.apply(x), step)

    def primal_step(self, x: Array, y: Array, step: float) -> Array:
        return self.g.prox(x - step * self.adjoint(y), step)

    def best_primal(self, y: Array) -> Array:
        """The minimiser of ``G(x) + <K x, y>``, for a strongly convex G."""
        return self.g.conjugate_gradient(-self.adjoint(y))

    @property
    def dual_lipschitz(self) -> float:
        """The Lipschitz constant of the gradient of ``G*(-K* y)``."""
        return self.norm**2 / self.g.strong_convexity

    @property
    def hessian(self) -> float | Array:
        """That of a quadratic G."""
        hessian = self.g.hessian
        assert hessian is not None
        return hessian

    @property
    def regularizer(self) -> GroupNorm:
        """F, where it is a single norm."""
        function = self.problem.terms[0].function
        assert isinstance(function, GroupNorm)
        return function

    @property
    def weight(self) -> float:
        return float(self.regularizer.weight)

    def project(self, y: Array) -> Array:
        """The nearest point in the domain of F*, where F is a single norm."""
        return self.regularizer.conjugate_prox(y, 0.0)

    def group_inner(self, a: Array, b: Array) -> Array:
        """The inner product within each group of the norm."""
        return namespace(a).sum(a * b, axis=self.regularizer.axes, keepdims=True)


class Generated(Method):
    """Runs a generator. One that ``needs_float64`` gets it, whatever the type of the start."""

    def __init__(
        self, iteration: Iteration, problem: Problem, start: State, *, needs_float64: bool = False
    ) -> None:
        super().__init__(problem, start)
        self._form = form = Form(problem)
        x = contiguous(widened(start.x) if needs_float64 else start.x)
        y = contiguous(cast(form.join(start.y), x))
        self._iterates = iteration(form, x, y)

    def step(self) -> None:
        if (pair := next(self._iterates, None)) is None:
            self.exhausted = True
            return
        self.x, y = [cast(array, self.x) for array in pair]
        self.y = self._form.split(y)


def with_dual_data(
    iteration: Iteration, form: Form, x: Array, y: Array, *, exchange: bool = False
) -> Iterates:
    """Run ``iteration`` with G as one more term, which has a dual of its own.

    Its place is left empty or, with ``exchange``, goes to a term that acts on ``x`` directly.
    """
    problem, step = form.problem, 1 / form.sigma
    terms, parts = list(problem.terms), list(form.split(y))
    direct = [i for i, term in enumerate(terms) if exchange and type(term.operator) is Identity][:1]
    g = Zero() if not direct else terms.pop(direct[0]).function
    parts = [part for i, part in enumerate(parts) if i not in direct]
    terms.append(Term(form.g, Identity(problem.shape)))
    norm = None if direct else math.hypot(form.norm, 1)
    lifted = Form(Problem(g, terms, balance=problem.balance, norm=norm))
    for point, dual in iteration(lifted, x, lifted.join([*parts, -form.adjoint(y)])):
        *parts, pull = lifted.split(dual)
        for index in direct:
            parts.insert(index, g.conjugate_prox(point / step - lifted.adjoint(dual), 1 / step))
        # The iterate meets G's constraints only in the limit; this prox has the same limit.
        yield form.g.prox(point + step * pull, step), form.join(parts)


def first_of(*checks: Obstacle) -> Obstacle:
    """Later checks may rely on the earlier ones."""
    return lambda problem: next(filter(None, (check(problem) for check in checks)), None)


def _unless(fits: object, words: str) -> str | None:
    return None if fits else words


def on_host(problem: Problem) -> str | None:
    fits = not any(map(on_device, held_arrays(problem)))
    return _unless(fits, "it runs on the CPU only")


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

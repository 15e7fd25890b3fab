"""A problem as ``G(x) + F(K x)`` with one dual array, and methods that are written as generators.

Such a generator takes the `Form` and a start ``x, y``, and yields ``x, y`` after each iteration.
It writes to neither, and yields points inside the domains of G and F*, so that the gap is finite.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.base import Method
from napari_variational.convex import GroupNorm, Identity, Problem, State, Term, Zero

Iterates = Iterator[tuple[Array, Array]]
Iteration = Callable[["Form", Array, Array], Iterates]


class Form:
    """The dual array is the one term's own, or those of all terms laid end to end."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.g, self.norm = problem, problem.g, problem.norm
        self.sigma, self.tau = problem.steps
        self._shapes = [term.operator.output_shape for term in problem.terms]
        self._cuts = list(itertools.accumulate(map(math.prod, self._shapes)))[:-1]

    def join(self, parts: Iterable[Array]) -> Array:
        listed = list(parts)
        return np.concatenate(listed, axis=None) if self._cuts else listed[0]

    def split(self, y: Array) -> Sequence[Array]:
        if not self._cuts:
            return [y]
        pieces = zip(np.split(y, self._cuts), self._shapes, strict=True)
        return [piece.reshape(shape) for piece, shape in pieces]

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
        return np.sum(a * b, axis=self.regularizer.axes, keepdims=True)


class Generated(Method):
    """Runs a generator. One that ``needs_float64`` gets it, whatever the type of the start."""

    def __init__(
        self, iteration: Iteration, problem: Problem, start: State, *, needs_float64: bool = False
    ) -> None:
        super().__init__(problem, start)
        self._form = form = Form(problem)
        self._dtype = start.x.dtype
        dtype = np.float64 if needs_float64 else self._dtype
        x, y = (np.ascontiguousarray(a, dtype) for a in (start.x, form.join(start.y)))
        self._iterates = iteration(form, x, y)

    def step(self) -> None:
        if (pair := next(self._iterates, None)) is None:
            self.exhausted = True
            return
        self.x, y = (array.astype(self._dtype, copy=False) for array in pair)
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

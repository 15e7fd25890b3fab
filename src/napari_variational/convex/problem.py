"""The form that every model takes, and how far a point is from solving it."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    namespace,
    zeros,
)
from napari_variational.convex.functions.base import Function
from napari_variational.convex.functions.data_terms import FixedValues, NoiseBall
from napari_variational.convex.functions.norms import WeightedBall
from napari_variational.convex.functions.simple import Box
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.sums import inner

Criterion = Literal["gap", "residual"]

# The share of the primal size in the residual's denominator. The dual alone would do, but it
# is zero at the solution when the data cost the regulariser nothing.
PRIMAL_SHARE = 1e-4
_CONSTRAINTS = (Box, FixedValues, NoiseBall, WeightedBall)


class Term(NamedTuple):
    """``function(operator(x))``."""

    function: Function
    operator: Operator


class State(NamedTuple):
    """A primal point and one dual point for each term."""

    x: Array
    y: Sequence[Array]


class Measure(NamedTuple):
    """The relative gap or residual of a state, and its energy."""

    gap: float
    energy: float


def relative_gap(primal: float, dual: float) -> float:
    """``(primal - dual) / abs(dual)``, and 0 once the two have met."""
    if primal <= dual:
        return 0.0
    return (primal - dual) / abs(dual) if dual and math.isfinite(dual) else math.inf


class Problem:
    """``min G(x) + sum F_i(K_i x)``.

    If its functions hold arrays of PyTorch or CuPy, it is solved on their device.

    Parameters
    ----------
    g : Function
        The function of ``x`` itself.
    terms : iterable of (Function, Operator)
        The pairs ``(F_i, K_i)``; at least one.
    balance : float
        Roughly how far ``x`` has to move, divided by how far the dual has to. Fixed steps are
        ``balance / norm`` (primal) and ``1 / (balance * norm)`` (dual). It changes the speed,
        never the solution.
    norm : float, optional
        A bound on the norm of the stacked operators, if one is known that is tighter than the
        root of the sum of their squared norms.
    curvature : float, optional
        How strongly convex G is near the solution, for a G that is not so everywhere. The
        automatic algorithm accelerates on this guess, and stops doing so if the gap stalls.
    """

    def __init__(
        self,
        g: Function,
        terms: Iterable[tuple[Function, Operator]],
        *,
        balance: float = 1.0,
        norm: float | None = None,
        curvature: float | None = None,
    ) -> None:
        if not isinstance(g, Function):
            raise InputTypeError(
                f"g must be a Function, but found {type(g).__name__}. For none, pass Zero()."
            )
        self.g, self.terms = g, tuple(map(_checked_term, terms))
        shapes = {term.operator.input_shape for term in self.terms}
        if len(shapes) != 1:
            raise InputError(
                "terms needs at least one operator, and all must take the same shape, "
                f"but found the shapes {sorted(shapes)}."
            )
        if not 0 < balance < math.inf:
            raise InputError(f"balance must be a positive number, but found {balance}.")
        self.shape: Shape = shapes.pop()
        self.balance = float(balance)
        self.curvature = g.strong_convexity if curvature is None else float(curvature)
        self.norm = math.hypot(*(t.operator.norm for t in self.terms)) if norm is None else norm
        if not 0 < self.norm < math.inf:
            raise InputError(f"The operators' norm must be a positive number, but is {self.norm}.")

    @property
    def criterion(self) -> Criterion:
        """``"gap"`` if the duality gap is finite at every iterate, else ``"residual"``."""
        finite = self.g.conjugate_is_finite and all(t.function.is_finite for t in self.terms)
        return "gap" if finite else "residual"

    @property
    def steps(self) -> tuple[float, float]:
        """The dual and the primal step whose product is ``1 / norm**2``."""
        return 1 / (self.balance * self.norm), self.balance / self.norm

    def start(self, x: Array) -> State:
        """The state with primal point ``x`` and a zero dual (a view that takes no memory)."""
        xp, zero = namespace(x), zeros((), x)
        return State(x, [xp.broadcast_to(zero, t.operator.output_shape) for t in self.terms])

    def adjoint(self, y: Sequence[Array]) -> Array:
        """``sum K_i* y_i``."""
        result = self.terms[0].operator.adjoint(y[0])
        for term, part in zip(self.terms[1:], y[1:], strict=True):
            result += term.operator.adjoint(part)
        return result

    def dual_step(self, x: Array, y: Sequence[Array], step: float) -> list[Array]:
        """``prox of step * F*`` at ``y + step * K x``."""
        return [
            function.conjugate_prox(part + step * operator.apply(x), step)
            for (function, operator), part in zip(self.terms, y, strict=True)
        ]

    def primal_step(self, x: Array, y: Sequence[Array], step: float) -> Array:
        """``prox of step * G`` at ``x - step * K* y``."""
        return self.g.prox(x - step * self.adjoint(y), step)

    def energy(self, x: Array) -> float:
        """The primal energy."""
        return self.g(x) + sum(function(operator.apply(x)) for function, operator in self.terms)

    def dual_energy(self, y: Sequence[Array]) -> float:
        """A lower bound on the least energy."""
        conjugates = (t.function.conjugate_value(p) for t, p in zip(self.terms, y, strict=True))
        return -self.g.conjugate_value(-self.adjoint(y)) - sum(conjugates)

    def measure(self, x: Array, y: Sequence[Array]) -> Measure:
        """How far ``(x, y)`` is from a solution, by this problem's `criterion`.

        The residual is the distance that one dual and one primal step move the state, relative
        to its size, both in the metric of the steps. It is zero exactly at a saddle point.
        Iterates meet a constraint on ``K x`` only in the limit, so the energy leaves it out.
        """
        if self.criterion == "gap":
            energy = self.energy(x)
            return Measure(relative_gap(energy, self.dual_energy(y)), energy)
        costs = (f(k.apply(x)) for f, k in self.terms if not isinstance(f, _CONSTRAINTS))
        energy = self.g(x) + sum(costs)
        dual_step, primal_step = self.steps
        next_y = self.dual_step(x, y, dual_step)
        x_move = self.primal_step(x, next_y, primal_step) - x
        y_moves = (after - before for after, before in zip(next_y, y, strict=True))
        moved = inner(x_move, x_move), sum(inner(move, move) for move in y_moves)
        size = inner(x, x), sum(inner(part, part) for part in y)
        return Measure(relative_residual(moved, size, self.balance), energy)


def _checked_term(term: object) -> Term:
    match term:
        case (Function() as function, Operator() as operator):
            return Term(function, operator)
    raise InputTypeError(f"terms must be a list of (Function, Operator) pairs, but holds {term!r}.")


def relative_residual(
    moved: tuple[float, float], size: tuple[float, float], balance: float
) -> float:
    """The residual, from the (primal, dual) squared norms of one step and of the state."""
    top = moved[0] + balance**2 * moved[1]
    bottom = PRIMAL_SHARE * size[0] + balance**2 * size[1]
    if not top:
        return 0.0
    return math.sqrt(top / bottom) if bottom else math.inf

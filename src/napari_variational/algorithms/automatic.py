"""The default: the fastest rule that fits, backed by one that provably converges."""

from napari_variational.algorithms import obstacles, step_rules
from napari_variational.algorithms.primal_dual import PrimalDual
from napari_variational.convex import Measure, NoiseBall, Problem, State
from napari_variational.convex.sums import length

# The gap has stalled if it does not fall by this factor while the iteration count doubles.
_LEAST_PROGRESS = 0.6
_PATIENCE = 100
# A warm start skips the rule's first, long primal steps, which would undo it.
_WARM_START = 20
# Curvature that damps a fixed step by less than this is not worth accelerating on.
_LEAST_DAMPING = 3e-3


def _is_barely_convex(problem: Problem) -> bool:
    """Whether G is strongly convex only by a small ridge, as in Huber inpainting."""
    is_uneven = problem.curvature == problem.g.strong_convexity < problem.g.smoothness
    return is_uneven and problem.curvature * problem.steps[1] < _LEAST_DAMPING


class Automatic(PrimalDual):
    """Zhu and Chan's rule while it makes progress, else the best of Chambolle and Pock's."""

    def __init__(self, problem: Problem, start: State) -> None:
        if problem.curvature > 0 and not _is_barely_convex(problem):
            is_warm = any(any(part.strides) and part.any() for part in start.y)
            first = _WARM_START if is_warm else 0
            self.name, steps = "pdhg-adaptive", step_rules.adaptive_steps(problem, first)
        else:
            self.name, steps = "chambolle-pock-1", step_rules.fixed_steps(problem)
        super().__init__(problem, start, steps)
        self._count, self._curvature = 0, problem.curvature
        self._milestone = (0, float("inf"))

    def advance(self, count: int) -> None:
        super().advance(count)
        self._count += count

    def measure(self) -> Measure:
        measure = super().measure()
        then, gap_then = self._milestone
        if self.name == "pdhg-adaptive" and self._count >= max(2 * then, _PATIENCE):
            self._milestone = self._count, measure.gap
            if not self._revise_curvature() and not measure.gap < _LEAST_PROGRESS * gap_then:
                self._fall_back()
        return measure

    def _revise_curvature(self) -> bool:
        """A bound on the noise curves by its multiplier, which a loose bound makes very small."""
        ball = self.problem.g
        if not (isinstance(ball, NoiseBall) and ball.radius):
            return False
        multiplier = length(self.problem.adjoint(self.y)) / ball.radius
        if not 0 < multiplier < self._curvature / 2:
            return False
        self._curvature = multiplier
        self.steps = step_rules.adaptive_steps(self.problem, self._count, multiplier)
        return True

    def _fall_back(self) -> None:
        if obstacles.strong_convexity(self.problem):
            self.name, self.steps = "chambolle-pock-1", step_rules.fixed_steps(self.problem)
        elif obstacles.smooth_terms(self.problem):
            _, tau, _ = next(self.steps)
            self.name = "chambolle-pock-2"
            self.steps = step_rules.accelerated_steps(self.problem, tau)
        else:
            self.name, self.steps = "chambolle-pock-3", step_rules.linear_rate_steps(self.problem)

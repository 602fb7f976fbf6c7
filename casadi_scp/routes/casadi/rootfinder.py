"""Subproblems (8) and (16) by the Newton steps of CasADi's rootfinder, each checked by a line search on P."""

from __future__ import annotations

from ...model.expressions import Vector
from .bounds import BoundBarrier
from .layout import Layout
from .line_search import LineSearch
from .newton import NewtonSystem
from .penalty import Point
from .problem import ScaledProblem
from .subsolver import BOUND_GAP, Observer

_MOST_IDLE_STEPS = 3  # that neither lower the merit beyond its rounding nor halve the gradient
_MERIT_ROUNDING = 1e-13
_SHORT_STEP = 0.1
_DAMPING_FALL, _DAMPING_RISE, _LEAST_DAMPING = 0.1, 3.0, 1e-30
_MISSED_SHARE = 1e-3  # of the curvature that a short step shows, for the damping
_LONGEST_FLAT_STEP = 1e6  # times the largest extent of a variable
_BARRIER_DAMPING = 1e-8  # times mu


class RootfinderSubsolver:
    def __init__(self, layout: Layout) -> None:
        self._system = NewtonSystem(layout)

    def minimize(self, problem: ScaledProblem, start: Point, epsilon: float, steps: int, observe: Observer) -> Point:
        """The Hessian gets a `shift`, which makes it positive definite, and a `damping` after short steps."""
        point, bounds = start, BoundBarrier(problem, BOUND_GAP * epsilon)
        shift, damping = 0.0, 0.0
        least_stationarity, idle_steps = start.stationarity, 0
        for _ in range(steps):
            pressure = problem.gradient(point.expansion, point.predicted, point.penalty.weight)
            diagonal = bounds.curvature(point.x, pressure) + damping + _standing_damping(problem, point)
            bound_gradient = bounds.gradient(point.x)
            step = self._system.step(problem, point, bound_gradient, diagonal, shift)
            if step is None:
                break
            search = LineSearch(bounds, step, bound_gradient)
            found = search.run()
            if found is None:
                break
            point, trial = found
            shift, damping = step.shift, _next_damping(damping, step.direction, trial.length, search.slope)
            observe(point, trial.length, shift + damping)

            has_fallen = search.merit - trial.merit > _MERIT_ROUNDING * abs(search.merit)
            idle_steps = 0 if has_fallen or point.stationarity < 0.5 * least_stationarity else idle_steps + 1
            least_stationarity = min(least_stationarity, point.stationarity)
            if point.stationarity <= epsilon or idle_steps >= _MOST_IDLE_STEPS:
                break
        return point


def _next_damping(damping: float, direction: Vector, length: float, slope: float) -> float:
    """A short step shows curvature that the Newton model missed."""
    if length >= 1:
        return _DAMPING_FALL * damping if damping > _LEAST_DAMPING else 0.0
    if length >= _SHORT_STEP:
        return damping
    missed_curvature = -slope / float(length * direction @ direction)
    return max(_DAMPING_RISE * damping, _MISSED_SHARE * missed_curvature)


def _standing_damping(problem: ScaledProblem, point: Point) -> float:
    """Limits the step where P is flat, and where a barrier on an unbounded set would double x at every step."""
    longest = _LONGEST_FLAT_STEP * float(problem.extent(point.x).max())
    return min(1.0, point.stationarity) / longest + _BARRIER_DAMPING * point.penalty.mu

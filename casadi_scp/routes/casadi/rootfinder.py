"""Subproblems (8) and (16) by the Newton steps of CasADi's rootfinder, each checked by a line search on P."""

from __future__ import annotations

from .layout import Layout
from .line_search import BoundBarrier, LineSearch
from .newton import NewtonSystem
from .penalty import Point
from .problem import ScaledProblem
from .subsolver import Observer

_MOST_IDLE_STEPS = 3


class RootfinderSubsolver:
    def __init__(self, layout: Layout) -> None:
        self._system = NewtonSystem(layout)

    def minimize(self, problem: ScaledProblem, start: Point, epsilon: float, steps: int, observe: Observer) -> Point:
        point, penalty = start, start.penalty
        bounds = BoundBarrier(problem, 0.1 * epsilon)
        least = point.stationarity
        shift, damping, idle = 0.0, 0.0, 0
        for _ in range(steps):
            pressure = problem.gradient(point.expansion, point.predicted, penalty.weight)
            diagonal = bounds.curvature(point.x, pressure) + damping + _least_damping(problem, point)
            force = bounds.gradient(point.x)
            step = self._system.step(problem, point, force, diagonal, shift)
            if step is None or (found := (search := LineSearch(bounds, step, force)).run()) is None:
                break
            point, trial = found
            if trial.length >= 1:
                damping = 0.1 * damping if damping > 1e-30 else 0.0
            elif trial.length < 0.1:  # a short step shows curvature that the Newton model missed
                missed = -search.slope / float(trial.length * step.direction @ step.direction)
                damping = max(3 * damping, 1e-3 * missed)
            has_fallen = search.value - trial.value > 1e-13 * abs(search.value)
            idle = 0 if has_fallen or point.stationarity < 0.5 * least else idle + 1
            shift, least = step.shift, min(least, point.stationarity)
            observe(point, trial.length, shift + damping)
            if point.stationarity <= epsilon or idle >= _MOST_IDLE_STEPS:
                break
        return point


def _least_damping(problem: ScaledProblem, point: Point) -> float:
    """Limits the step where P is flat, and where a barrier on an unbounded set would double x at every step."""
    return 1e-6 * min(1.0, point.stationarity) / float(problem.extent(point.x).max()) + 1e-8 * point.penalty.mu

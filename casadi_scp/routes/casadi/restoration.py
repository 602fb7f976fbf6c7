"""Minimising the infeasibility Psi alone, which tells a stalled run from an infeasible problem."""

from __future__ import annotations

import numpy as np

from ...model.evaluator import Expansion
from .penalty import Penalty, Point
from .search import Search

_MOST_ROUNDS = 20
# The gradient of Psi, relative to the violation: what a Farkas proof needs, and what counts as stationary otherwise.
_GOAL, _STATIONARY = 1e-12, 1e-4


def minimize_violation(search: Search, start: Expansion) -> tuple[str, Point]:
    """Gives "feasible", "infeasible" at a stationary point of Psi, or "stalled", with the last point."""
    problem, tol = search.problem, search.options.tol
    infeasibility = search.progress.certifier.infeasibility
    point = problem.penalize(start, Penalty(np.zeros(problem.factor.size), 1.0, weight=0.0))
    if infeasibility(start) > tol:
        # A nudge, since a start with a symmetry may sit on a maximum or a saddle of Psi.
        nudge = 1e-4 * np.maximum(1.0, np.abs(point.x)) * np.random.default_rng(0).uniform(-1, 1, point.x.size)
        point = problem.start(problem.inside(point.x + nudge, 1e-6), point.penalty) or point
    last_size = np.inf
    for _ in range(_MOST_ROUNDS):
        size = float(np.abs(problem.violation(point.rows)).max(initial=0.0))
        if infeasibility(point.expansion) <= tol or size == 0:
            return "feasible", point
        if size > 0.999 * last_size:
            break
        # This rho gives multipliers of unit size, so that the gradient is relative to the violation.
        point = search.descend(point, Penalty(np.zeros_like(point.rows), 1 / size, weight=0.0), _GOAL)
        last_size = size
    else:
        return "stalled", point
    if infeasibility(point.expansion) <= 10 * tol:
        return "feasible", point
    return "infeasible" if point.stationarity <= _STATIONARY else "stalled", point

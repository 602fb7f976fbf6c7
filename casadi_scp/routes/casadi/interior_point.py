"""Algorithm 2, the interior point method for any spectral barrier.

The slack z and Lambda = mu grad Phi(z) come with each point, and `ScaledProblem.to_user` projects -Lambda to get sigma.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np

from .augmented_lagrangian import next_rho, project_onto_ball
from .layout import Layout
from .penalty import Penalty, Point
from .search import Search

_EPSILON_OVER_MU = 10.0  # times the option epsilon: no subproblem is solved far more finely than its mu
_LEAST_EPSILON = 1e-3  # times tol, for (18)


def interior_point(search: Search, point: Point, epsilon: float) -> NoReturn:
    """Starts from the mu of `point.penalty`. `search` ends the loop by raising `Finished`."""
    options, penalty = search.options, point.penalty
    while True:
        # Step 1: (x, z) that meets (17) and (18).
        least_epsilon = _EPSILON_OVER_MU * options.epsilon * penalty.mu
        point, penalty = _solve_barrier_problem(search, point, penalty, max(epsilon, least_epsilon))
        # Step 2.
        penalty = replace(penalty, mu=options.mu_decrease * penalty.mu)
        epsilon *= options.epsilon_decrease


def _solve_barrier_problem(search: Search, point: Point, penalty: Penalty, epsilon: float) -> tuple[Point, Penalty]:
    """Subproblem (16). Its equalities are carried as in Algorithm 1, which gives the CAKKT points that step 1 needs."""
    last_size = np.inf
    while True:
        point = search.minimize(point, penalty, epsilon)  # (17)
        size = float(np.linalg.norm(point.residual))
        done = _meets_18(search.problem.layout, point, max(epsilon, _LEAST_EPSILON * search.options.tol))
        rho = point.penalty.rho if done else next_rho(point, size, last_size, search.options)
        penalty = Penalty(project_onto_ball(point.multipliers, search.options), rho, point.penalty.mu)
        if done:
            return point, penalty
        last_size = size


def _meets_18(layout: Layout, point: Point, epsilon: float) -> bool:
    """Whether h, G - z, lambda * h and Lambda o (G - z) are small."""
    multipliers, residual = point.multipliers, point.residual
    of_cones = layout.cone.product(multipliers[layout.conic], residual[layout.conic])
    products = np.r_[(multipliers * residual)[layout.equalities], of_cones]
    # Where the feasible set has no interior, the products add up to the gap <sigma, z> for any rho.
    gap = 2 * layout.cone.rank * point.penalty.mu
    return bool((np.abs(residual) <= epsilon).all() and (np.abs(products) <= max(epsilon, gap)).all())

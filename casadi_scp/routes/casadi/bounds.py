"""The barrier by which the rootfinder's iterates stay strictly inside the bounds on x."""

from __future__ import annotations

import numpy as np

from ...algebra.arrays import EPSILON
from ...model.expressions import Vector
from .problem import ScaledProblem

_TO_BOUNDARY = 0.99  # of the distance to a bound, in one step
_LEAST_MULTIPLIER = 0.1  # of a bound, beside the barrier's own. It lets the distance grow tenfold in one step.
_FIXED_CURVATURE = 1e60  # holds a variable whose bounds are equal


class BoundBarrier:
    """The sum of weight * (s - 1 - log s) over each distance s to a bound that is below 1. All is in scaled units."""

    def __init__(self, problem: ScaledProblem, weight: float) -> None:
        self._weight, self._lower, self._upper = weight, problem.lower, problem.upper
        self._is_fixed = problem.lower == problem.upper

    def value(self, x: Vector) -> float:
        near = np.minimum(1.0, self._distances(x))
        return self._weight * float((near - 1 - np.log(near)).sum())

    def gradient(self, x: Vector) -> Vector:
        from_lower, from_upper = 1 / np.minimum(1.0, self._distances(x))
        return self._weight * (from_upper - from_lower)

    def curvature(self, x: Vector, pressure: Vector) -> Vector:
        """Multiplier over distance, as in a primal-dual method.

        `pressure` is the gradient of the Lagrangian without the bounds. A positive entry presses on the lower bound,
        and is its multiplier.
        """
        distances = self._distances(x)
        least = (distances < 1) * (_LEAST_MULTIPLIER * self._weight) / distances
        multipliers = np.maximum([pressure, -pressure], least)
        return np.where(self._is_fixed, _FIXED_CURVATURE, (multipliers / distances).sum(axis=0))

    def clip(self, x: Vector, trial: Vector) -> Vector:
        """Stops each variable short of its bounds, on the way from x to `trial`."""
        lowest, highest = x - _TO_BOUNDARY * (x - self._lower), x + _TO_BOUNDARY * (self._upper - x)
        return np.minimum(np.maximum(trial, lowest), highest)

    def _distances(self, x: Vector) -> Vector:
        """(2, n): to the lower and to the upper bounds. They stay positive where rounding puts x on a bound."""
        distances = np.array([x - self._lower, self._upper - x]) + (4 * EPSILON * np.abs(x) + 1e-100)
        return np.where(self._is_fixed, np.inf, distances)

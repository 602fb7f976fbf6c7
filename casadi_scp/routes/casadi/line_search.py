"""The safeguard on the rootfinder's steps: a search for lower values of P that stays inside the bounds on x."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...algebra.arrays import EPSILON
from ...model.expressions import Vector
from .newton import NewtonStep
from .penalty import Point, ScaledProblem

# Shares of the decrease that the slope promises.
_SUFFICIENT, _GOOD, _LINEAR = 0.1, 0.3, 0.9
_MOST_TRIALS, _MOST_BENDS = 50, 3
_LONGEST_STEP = 1e3  # relative to x


class BoundBarrier:
    """Keeps x strictly inside its bounds by the term weight * (s - 1 - log s) for each distance s below 1."""

    def __init__(self, problem: ScaledProblem, weight: float) -> None:
        self._weight, self._lower, self._upper = weight, problem.lower, problem.upper
        self._fixed = problem.lower == problem.upper

    def value(self, x: Vector) -> float:
        near = np.minimum(1.0, self._distances(x))
        return self._weight * float((near - 1 - np.log(near)).sum())

    def gradient(self, x: Vector) -> Vector:
        below, above = 1 / np.minimum(1.0, self._distances(x))
        return self._weight * (above - below)

    def curvature(self, x: Vector, pressure: Vector) -> Vector:
        """Multiplier over distance, as in a primal-dual method. The multiplier is what presses on the bound."""
        distances = self._distances(x)
        multipliers = np.maximum([pressure, -pressure], (distances < 1) * self._weight / distances)
        return np.where(self._fixed, 1e60, (multipliers / distances).sum(axis=0))

    def clip(self, x: Vector, trial: Vector) -> Vector:
        """Stops each variable short of its bounds."""
        share = 1 - max(1e-4, min(1e-2, self._weight))
        return np.clip(trial, x - share * (x - self._lower), x + share * (self._upper - x))

    def _distances(self, x: Vector) -> Vector:
        # Rounding may put x on a bound.
        distances = np.array([x - self._lower, self._upper - x]) + (4 * EPSILON * np.abs(x) + 1e-100)
        return np.where(self._fixed, np.inf, distances)


class Trial(NamedTuple):
    length: float
    x: Vector
    value: float  # NaN where the model is not defined, which fails every test
    rows: Vector


class LineSearch:
    """Armijo's rule along x + t direction + t^2 bend, where the bend follows the curvature of the constraints."""

    def __init__(
        self, problem: ScaledProblem, bounds: BoundBarrier, point: Point, value: float, step: NewtonStep
    ) -> None:
        self._problem, self._bounds, self._point, self._value, self._step = problem, bounds, point, value, step
        self.slope = float((point.gradient + bounds.gradient(point.x)) @ step.direction)
        self._size, self._noise = np.abs(step.direction).max(), problem.noise(point, value)
        self._bend = np.zeros_like(step.direction)

    def run(self) -> tuple[Point, Trial] | None:
        if not self.slope < 0:
            return None
        reach = _LONGEST_STEP * max(1.0, np.abs(self._point.x).max()) / self._size
        length = min(1.0, reach)
        for trials in range(_MOST_TRIALS):
            trial = self._bent(length)
            if trial.value <= self._goal(length, _SUFFICIENT) + self._noise:
                trial = self._refined(trial) if trials else self._extended(trial, reach)
                if point := self._problem.point(trial.x, self._point.penalty, self._step.multipliers):
                    return point, trial
            length *= 0.5 if trials < 6 else 0.2
        return None

    def _goal(self, length: float, share: float) -> float:
        return self._value + share * length * self.slope

    def _at(self, length: float, bend: Vector) -> Trial:
        start = self._point.x
        x = self._bounds.clip(start, start + length * (self._step.direction + length * bend))
        value, rows = self._problem.value(x, self._point.penalty)
        return Trial(length, x, value + self._bounds.value(x), rows)

    def _bent(self, length: float) -> Trial:
        """Second-order corrections, for as long as they are needed and help."""
        point, best = self._point, self._at(length, self._bend)
        for _ in range(_MOST_BENDS):
            if not best.value > self._goal(length, _GOOD) + self._noise:
                break
            error = best.rows - point.rows - self._problem.row_change(point, best.x - point.x)
            bend = self._step.bend(error / length**2)
            if not 1e-8 * self._size < length * np.abs(bend - self._bend).max() < self._size:
                break
            if not (trial := self._at(length, bend)).value < best.value:
                break
            best, self._bend = trial, bend
        return best

    def _extended(self, best: Trial, reach: float) -> Trial:
        """Along a ray on which P is linear, only the shift of the Hessian has limited the step."""
        while 4 * best.length < reach and best.value < self._goal(best.length, _LINEAR) - self._noise:
            if not (trial := self._at(4 * best.length, self._bend)).value < best.value:
                break
            best = trial
        return best

    def _refined(self, best: Trial) -> Trial:
        """The lowest point lies just past the kink that cut the step, where the next Hessian will see that kink."""
        for factor in 2 ** (1 / 2), 2 ** (1 / 4), 2 ** (1 / 8):
            for length in best.length * factor, best.length / factor:
                if (trial := self._at(length, self._bend)).value < best.value - self._noise:
                    best = trial
                    break
        return best

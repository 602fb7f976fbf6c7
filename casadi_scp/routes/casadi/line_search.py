"""The safeguard on the rootfinder's steps: a search for lower values of P that stays inside the bounds on x."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...algebra.arrays import EPSILON
from ...model.expressions import Vector
from .newton import NewtonStep
from .penalty import Point
from .problem import ScaledProblem

# Shares of the decrease that the slope promises.
_SUFFICIENT, _GOOD, _LINEAR = 0.1, 0.3, 0.9
_MOST_TRIALS = 50
_TRUSTED_LENGTH = 1e-2  # a step at least this long takes its whole change of the multipliers
_TO_BOUNDARY = 0.99  # of the distance to a bound, in one step
_LEAST_MULTIPLIER = 0.1  # of a bound, beside the barrier's own. It lets the distance grow tenfold in one step.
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
        least = (distances < 1) * (_LEAST_MULTIPLIER * self._weight) / distances
        multipliers = np.maximum([pressure, -pressure], least)
        return np.where(self._fixed, 1e60, (multipliers / distances).sum(axis=0))

    def clip(self, x: Vector, trial: Vector) -> Vector:
        """Stops each variable short of its bounds."""
        return np.minimum(np.maximum(trial, x - _TO_BOUNDARY * (x - self._lower)), x + _TO_BOUNDARY * (self._upper - x))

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
    """Armijo's rule along x + t direction + t^2 bend, where the bend follows the curvature of the constraints.

    Stiff equalities make P a narrow curved valley, in which any long step climbs a wall. So the values here count the
    equalities' distance from the end of the step without their stiffness. That is the augmented Lagrangian merit
    function of sequential quadratic programming, and it is P itself where nothing is stiff.
    """

    def __init__(self, bounds: BoundBarrier, step: NewtonStep, force: Vector) -> None:
        """`force` is the gradient of `bounds`."""
        problem, point = self._problem, self._point = step.problem, step.point
        self._bounds, self._step, equalities = bounds, step, problem.layout.equalities
        slope = float((point.gradient + force) @ step.direction)
        slope += float((point.implied - point.multipliers) @ step.row_change)
        change = step.row_change[equalities]
        self._aim, square = point.rows[equalities] + change, float(change @ change)
        rho, share = point.penalty.rho, problem.softness(point.penalty)
        # Where the rest of the Hessian is concave along the step, the penalty must outweigh that twice.
        if square:
            share = min(1.0, max(share, 2 * (1 + slope / (rho * square))))
        self._relief = rho * (1 - share)
        value = problem.value_at(point) + bounds.value(point.x)
        self.value, self.slope = value - self._relief * square / 2, slope + self._relief * square
        self._size, self._noise = np.abs(step.direction).max(), problem.noise(point, value)
        self._bend = np.zeros_like(step.direction)

    def run(self) -> tuple[Point, Trial] | None:
        if not self.slope < 0:
            return None
        reach = _LONGEST_STEP * self._problem.extent(self._point.x).max() / self._size
        length = min(1.0, reach)
        for trials in range(_MOST_TRIALS):
            trial = self._bent(length)
            if trial.value <= self._goal(length, _SUFFICIENT) + self._noise:
                if not trials:
                    trial = self._extended(trial, reach)
                elif not self._point.penalty.mu:
                    trial = self._refined(trial)
                before = self._point.predicted
                predicted = before + min(1.0, trial.length / _TRUSTED_LENGTH) * (self._step.multipliers - before)
                if point := self._problem.point(trial.x, self._point.penalty, predicted):
                    return point, trial
            length *= 0.5 if trials < 6 else 0.2
        return None

    def _goal(self, length: float, share: float) -> float:
        return self.value + share * length * self.slope

    def _at(self, length: float, bend: Vector) -> Trial:
        start = self._point.x
        x = self._bounds.clip(start, start + length * (self._step.direction + length * bend))
        value, rows = self._problem.value(x, self._point.penalty)
        miss = rows[: self._aim.size] - self._aim
        return Trial(length, x, value + self._bounds.value(x) - self._relief * float(miss @ miss) / 2, rows)

    def _bent(self, length: float) -> Trial:
        """With a second-order correction, where one is needed and helps."""
        point, plain = self._point, self._at(length, self._bend)
        if not plain.value > self._goal(length, _GOOD) + self._noise:
            return plain
        error = plain.rows - point.rows - self._problem.row_change(point, plain.x - point.x)
        bend = self._step.bend(error / length**2)
        if not 1e-8 * self._size < length * np.abs(bend - self._bend).max() < self._size:
            return plain
        if not (bent := self._at(length, bend)).value < plain.value:
            return plain
        self._bend = bend
        return bent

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

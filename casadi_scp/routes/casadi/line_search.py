"""The safeguard on the rootfinder's steps: a search for lower values of P that stays inside the bounds on x."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.expressions import Vector
from .bounds import BoundBarrier
from .newton import NewtonStep
from .penalty import Point

# Shares of the decrease that the slope promises: enough to accept, enough to need no bend, and enough to try further.
_SUFFICIENT, _GOOD, _LINEAR = 0.1, 0.3, 0.9
_MOST_TRIALS, _HALVINGS = 50, 6  # after these halvings, each trial is a fifth of the last
_EXTENSION = 4.0
_TRUSTED_LENGTH = 1e-2  # a step at least this long takes its whole change of the multipliers
_LONGEST_STEP = 1e3  # times the largest extent of a variable
_LEAST_BEND = 1e-8  # beside the step. A smaller one is not worth an evaluation.


class Trial(NamedTuple):
    length: float
    x: Vector
    merit: float  # NaN where the model is not defined, which fails every test
    rows: Vector


class LineSearch:
    """Armijo's rule along x + t direction + t^2 bend, where the bend follows the curvature of the constraints.

    Stiff equalities make P a narrow curved valley, in which any long step climbs a wall. So the search is on

        merit(x) = P(x) + bounds(x) - relief / 2 ||h(x) - aim||^2,

    where `aim` is the h that the whole step predicts, and `relief` is the part of rho that is only stiffness. That is
    the augmented Lagrangian merit function of sequential quadratic programming. Where nothing is stiff, relief is 0.

    Attributes:
        merit, slope: At t = 0.
    """

    def __init__(self, bounds: BoundBarrier, step: NewtonStep, bound_gradient: Vector) -> None:
        problem, point = self._problem, self._point = step.problem, step.point
        self._bounds, self._step, equalities = bounds, step, problem.layout.equalities
        value = problem.value_at(point) + bounds.value(point.x)
        slope = float((point.gradient + bound_gradient) @ step.direction)
        slope += float((point.implied - point.multipliers) @ step.row_change)  # the gradient of P has the implied ones

        change = step.row_change[equalities]
        self._aim, square = point.rows[equalities] + change, float(change @ change)
        rho, kept_share = point.penalty.rho, problem.softness(point.penalty)
        # Where the rest of the Hessian is concave along the step, the penalty must outweigh that twice.
        if square:
            kept_share = min(1.0, max(kept_share, 2 * (1 + slope / (rho * square))))
        self._relief = rho * (1 - kept_share)

        self.merit, self.slope = value - self._relief * square / 2, slope + self._relief * square
        self._step_size, self._noise = np.abs(step.direction).max(), problem.noise(point, value)
        self._bend = np.zeros_like(step.direction)

    def run(self) -> tuple[Point, Trial] | None:
        """None if no length lowers the merit."""
        if not self.slope < 0:
            return None
        longest = _LONGEST_STEP * self._problem.extent(self._point.x).max() / self._step_size
        length = min(1.0, longest)
        for failures in range(_MOST_TRIALS):
            trial = self._bent(length)
            if trial.merit <= self._goal(length, _SUFFICIENT) + self._noise:
                if failures == 0:
                    trial = self._extended(trial, longest)
                elif self._point.penalty.mu == 0:
                    trial = self._refined(trial)
                if point := self._point_at(trial):
                    return point, trial
            length *= 0.5 if failures < _HALVINGS else 0.2
        return None

    def _goal(self, length: float, share: float) -> float:
        return self.merit + share * length * self.slope

    def _point_at(self, trial: Trial) -> Point | None:
        before, share = self._point.predicted, min(1.0, trial.length / _TRUSTED_LENGTH)
        return self._problem.point(trial.x, self._point.penalty, before + share * (self._step.multipliers - before))

    def _at(self, length: float, bend: Vector) -> Trial:
        start = self._point.x
        x = self._bounds.clip(start, start + length * (self._step.direction + length * bend))
        value, rows = self._problem.value(x, self._point.penalty)
        miss = rows[self._problem.layout.equalities] - self._aim
        return Trial(length, x, value + self._bounds.value(x) - self._relief * float(miss @ miss) / 2, rows)

    def _bent(self, length: float) -> Trial:
        """With a new bend, where one is needed and helps. Later trials keep it."""
        point, plain = self._point, self._at(length, self._bend)
        if not plain.merit > self._goal(length, _GOOD) + self._noise:
            return plain
        second_order = plain.rows - point.rows - self._problem.row_change(point, plain.x - point.x)
        bend = self._step.bend(second_order / length**2)
        if not _LEAST_BEND * self._step_size < length * np.abs(bend - self._bend).max() < self._step_size:
            return plain
        bent = self._at(length, bend)
        if not bent.merit < plain.merit:
            return plain
        self._bend = bend
        return bent

    def _extended(self, best: Trial, longest: float) -> Trial:
        """Along a ray on which P is linear, only the shift of the Hessian has limited the step."""
        while _EXTENSION * best.length < longest and best.merit < self._goal(best.length, _LINEAR) - self._noise:
            trial = self._at(_EXTENSION * best.length, self._bend)
            if not trial.merit < best.merit:
                break
            best = trial
        return best

    def _refined(self, best: Trial) -> Trial:
        """The lowest point lies just past the kink that cut the step, where the next Hessian will see that kink."""
        for factor in 2 ** (1 / 2), 2 ** (1 / 4), 2 ** (1 / 8):
            for length in best.length * factor, best.length / factor:
                trial = self._at(length, self._bend)
                if trial.merit < best.merit - self._noise:
                    best = trial
                    break
        return best

"""One run of an algorithm from one start: its subproblems, and the tests that end it without a solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...analysis.certificate import almost_tolerance
from ...options import Options
from .penalty import Penalty, Point
from .problem import ScaledProblem
from .progress import REAL_FALL, Candidate, Finished, Progress, Streak
from .subsolver import Subsolver

_MOST_STEPS, _RESTORATION_STEPS = 200, 50  # for one call of the subsolver
_SHARP_STEPS = 16  # a subproblem with few kinks takes fewer, and smoothing would only lengthen the solve
_LEAST_SMOOTHING, _SMOOTHING_DECREASE = 1e-14, 0.1  # below the least, rounding would hide it
_WELL_WITHIN = 1e-3  # a start within this share of epsilon needs no step
_MOST_IDLE_SUBPROBLEMS = 30
# A run has stalled when rho is beyond the first of these, and the second times the last rho that lowered the violation.
_HARMLESS_RHO, _MOST_IDLE_GROWTH = 1e6, 1e4
_LARGEST_USEFUL_RHO = 1e16
_FAR = 1e6  # a change of the scaled f by this many times its first size shows a subproblem without a minimum
_DIVERGED_RHO, _REPELLED_MU = 100.0, 0.1  # the factors with which such a subproblem starts again
_GROSS_VIOLATION, _GROSS_SHARE = 0.1, 1e-2  # of a scaled row, and of its terms


class _Diverged(Exception):
    """The subproblem is unbounded below through f."""


class _Repelled(Exception):
    """The subproblem is unbounded below through the barrier."""


class Search:
    """Step 1 of both algorithms goes through `minimize`, which raises `Finished` when the run is over.

    Attributes:
        last: The latest iterate.
        latest: The same in the user's units, with its certificate.
    """

    last: Point
    latest: Candidate

    def __init__(self, problem: ScaledProblem, subsolver: Subsolver, progress: Progress, options: Options) -> None:
        self.problem, self.options, self.progress = problem, options, progress
        self._subsolver = subsolver

    def begin(self, start: Point, steps: float) -> None:
        """The run counts as stalled once it has taken `steps`."""
        self._start, self._last_step = start, self._steps + steps
        self._smoothing = 0.0  # the mu of Algorithm 1's last smoothed subproblem
        self._useful_rho, self._least_violation = start.penalty.rho, np.inf
        self._error, self._step_of_last_gain = Streak(REAL_FALL), self._steps
        if self.progress.history:
            self.certify(start)
        else:
            self._observe(start, 0.0, 0.0)

    def minimize(self, point: Point, penalty: Penalty, epsilon: float) -> Point:
        """Solves one subproblem. If it is unbounded below and the problem is not, rho is raised or mu lowered."""
        while penalty.rho <= max(_HARMLESS_RHO, _MOST_IDLE_GROWTH * self._useful_rho):
            try:
                result = self.descend(point, penalty, epsilon)
            except _Diverged:
                if self._shows_no_floor(self.last):
                    raise Finished("unbounded") from None
                penalty = replace(penalty, rho=_DIVERGED_RHO * penalty.rho)
            except _Repelled:
                penalty = replace(penalty, mu=_REPELLED_MU * penalty.mu)
            else:
                self._require_progress(result)
                return result
            self.certify(point)
        raise Finished("stalled")

    def descend(self, point: Point, penalty: Penalty, epsilon: float) -> Point:
        """Towards a minimiser of P. The result is `last`."""
        if penalty.is_restoring:
            point = self._call_subsolver(point, penalty, epsilon, _RESTORATION_STEPS)
        elif penalty.mu == 0 and self.problem.layout.cone.rank:
            point = self._cross_kinks(point, penalty, epsilon)
        else:
            point = self._call_subsolver(point, penalty, epsilon, _MOST_STEPS)
        if point is not self.last:  # it took no step, or is not IPOPT's latest iterate
            self.progress.finish_if_solved(self.certify(point))
        return point

    def certify(self, point: Point) -> Candidate:
        self.last, self.latest = point, self.progress.certify(point.expansion.x, self.problem.to_user(point))
        return self.latest

    @property
    def _steps(self) -> int:
        return len(self.progress.history)

    def _call_subsolver(self, point: Point, penalty: Penalty, epsilon: float, steps: int) -> Point:
        point = self.problem.restate(point, penalty)
        # A start that only just meets the tolerance gets a step, or rho would grow for an x that has not moved.
        if point.stationarity <= _WELL_WITHIN * epsilon:
            return point
        return self._subsolver.minimize(self.problem, point, epsilon, steps, self._observe)

    def _cross_kinks(self, point: Point, penalty: Penalty, epsilon: float) -> Point:
        """A Newton step on L_rho passes few kinks. Where many lie ahead, L_rho is smoothed, less each time."""
        self._smoothing *= _SMOOTHING_DECREASE
        if self._smoothing < _LEAST_SMOOTHING:
            last_step = self._steps + _SHARP_STEPS
            point = self._call_subsolver(point, penalty, epsilon, _SHARP_STEPS)
            if point.stationarity <= epsilon or self._steps < last_step:
                return point
            # The gap of the smoothed problem is then at most the size of f. A wider one would undo the steps so far.
            size_of_f = self.problem.scaling.objective * self.latest.assessment.objective_size
            self._smoothing = min(size_of_f / max(1, self.progress.rows.degree), point.stationarity)
        smoothed = replace(penalty, mu=self._smoothing)
        return self._call_subsolver(point, smoothed, max(epsilon, self._smoothing), _MOST_STEPS)

    def _observe(self, point: Point, length: float, shift: float) -> None:
        penalty, objective_scale = point.penalty, self.problem.scaling.objective
        phase = "restoration" if penalty.is_restoring else self.options.method
        self.progress.record(self.certify(point), phase, penalty.mu / objective_scale, penalty.rho, length, shift)
        if penalty.is_restoring:
            return
        if self._steps > self._last_step:
            raise Finished("stalled")
        first_f = objective_scale * self._start.expansion.f
        rise = (objective_scale * point.expansion.f - first_f) / max(1.0, abs(first_f))
        if self.progress.is_diverging(self.latest):
            raise _Diverged
        # A far point shows that P has no minimum only if P has fallen too. IPOPT's filter also accepts wild steps.
        if abs(rise) <= _FAR or self.problem.value_at(point) >= first_f:
            return
        if rise < 0 and self._is_grossly_violated(point):
            raise _Diverged
        if rise > 0 and phase == "ipm":  # the barrier has paid for the whole rise
            raise _Repelled

    def _shows_no_floor(self, far: Point) -> bool:
        """Whether most of the fall of f is left at a point near `far` that is almost feasible. That is then `last`."""
        if self._is_grossly_violated(far):
            return False
        tolerance, halfway = almost_tolerance(self.options), (self._start.expansion.f + far.expansion.f) / 2
        if self.latest.infeasibility > tolerance:
            self.descend(far, Penalty(np.zeros_like(far.rows), 1.0, weight=0.0), 1e-6)
        return self.latest.f < halfway and self.latest.infeasibility <= tolerance

    def _is_grossly_violated(self, point: Point) -> bool:
        allowed = _GROSS_VIOLATION + _GROSS_SHARE * point.terms
        return bool((np.abs(self.problem.violation(point.rows)) > allowed).any())

    def _require_progress(self, point: Point) -> None:
        """After each subproblem: notes the last rho that helped, and ends the run when nothing lowers the error."""
        # In fixed units, since beside its terms a violation also falls when x runs off.
        violation = self.problem.largest_violation(point.rows)
        if self.latest.infeasibility <= 10 * self.options.tol or violation < REAL_FALL * self._least_violation:
            self._useful_rho, self._least_violation = min(point.penalty.rho, _LARGEST_USEFUL_RHO), violation
        idle_subproblems = self._error.note(self.latest.error)
        if idle_subproblems == 0:
            self._step_of_last_gain = self._steps
        is_near = self._error.level <= almost_tolerance(self.options)
        is_at_rounding = is_near and self._steps > self._step_of_last_gain + _MOST_STEPS
        if is_at_rounding or idle_subproblems > _MOST_IDLE_SUBPROBLEMS:
            raise Finished("stalled")

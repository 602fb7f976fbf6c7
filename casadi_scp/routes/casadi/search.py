"""One run of an algorithm from one start: its subproblems, and the tests that end it without a solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...analysis.certificate import almost_tolerance
from ...options import Options
from .penalty import Penalty, Point, ScaledProblem, Subsolver
from .progress import Candidate, Finished, Progress

_HORIZON = 1e12
_MOST_STEPS, _RESTORATION_STEPS = 200, 50  # for one call of the subsolver
_SHARP_STEPS = 16  # a subproblem with few kinks takes fewer, and smoothing would only lengthen the solve
_LEAST_SMOOTHING, _SMOOTHING_DECREASE = 1e-14, 0.1  # below the least, rounding would hide it
_MOST_IDLE_ROUNDS = 30


class _Diverged(Exception):
    """The subproblem is unbounded below through f."""


class _Repelled(Exception):
    """The subproblem is unbounded below through the barrier."""


class Search:
    """Step 1 of both algorithms goes through `minimize`, which raises `Finished` when the run is over."""

    def __init__(self, problem: ScaledProblem, subsolver: Subsolver, progress: Progress, options: Options) -> None:
        self.problem, self.options, self.progress = problem, options, progress
        self._subsolver = subsolver
        self.last: Point  # the latest iterate
        self.latest: Candidate  # the same in the user's units, with its certificate

    def begin(self, start: Point, steps: float) -> None:
        """The run counts as stalled once it has taken `steps`."""
        self._last_step = len(self.progress.history) + steps
        self._start, self._idle_rounds, self._useful_rho = start, 0, start.penalty.rho
        self._last_gain = len(self.progress.history)
        self._smoothing = 0.0
        self._least_error = self._least_violation = np.inf
        if self.progress.history:
            self._certify(start)
        else:
            self._observe(start, 0.0, 0.0)

    def minimize(self, point: Point, penalty: Penalty, epsilon: float) -> Point:
        """Solves one subproblem. If it is unbounded below and the problem is not, rho is raised or mu lowered."""
        while penalty.rho <= max(1e6, 1e4 * self._useful_rho):
            try:
                result = self.descend(point, penalty, epsilon)
            except _Diverged:
                if self._shows_no_floor(self.last):
                    raise Finished("unbounded") from None
                self.last, penalty = point, replace(penalty, rho=100 * penalty.rho)
            except _Repelled:
                self.last, penalty = point, replace(penalty, mu=0.1 * penalty.mu)
            else:
                self._require_progress(result)
                return result
        raise Finished("stalled")

    def descend(self, point: Point, penalty: Penalty, epsilon: float) -> Point:
        self.last = point
        if penalty.weight and not penalty.mu and self.problem.layout.cone.rank:
            point = self._cross_kinks(point, penalty, epsilon)
        else:
            point = self._run(point, penalty, epsilon, _MOST_STEPS if penalty.weight else _RESTORATION_STEPS)
        if point is not self.last:  # it took no step, or is not IPOPT's latest iterate
            self._certify(point)
            self.progress.finish_if_solved(self.latest)
        return point

    def _run(self, point: Point, penalty: Penalty, epsilon: float, steps: int) -> Point:
        point = self.problem.restate(point, penalty)
        # A start that only just meets the tolerance gets a step, or rho would grow for an x that has not moved.
        if point.stationarity <= 1e-3 * epsilon:
            return point
        return self._subsolver.minimize(self.problem, point, epsilon, steps, self._observe)

    def _cross_kinks(self, point: Point, penalty: Penalty, epsilon: float) -> Point:
        """A Newton step on L_rho passes few kinks. Where many lie ahead, L_rho is smoothed, less each time."""
        before = len(self.progress.history)
        self._smoothing *= _SMOOTHING_DECREASE
        if self._smoothing < _LEAST_SMOOTHING:
            point = self._run(point, penalty, epsilon, _SHARP_STEPS)
            if point.stationarity <= epsilon or len(self.progress.history) < before + _SHARP_STEPS:
                return point
            most = self.problem.balanced_mu(self._start.rows, self._start.penalty.rho)
            self._smoothing = min(most, point.stationarity)
        return self._run(point, replace(penalty, mu=self._smoothing), max(epsilon, self._smoothing), _MOST_STEPS)

    def _certify(self, point: Point) -> None:
        self.last, self.latest = point, self.progress.certify(point.expansion, self.problem.to_user(point))

    def _observe(self, point: Point, length: float, shift: float) -> None:
        self._certify(point)
        penalty = point.penalty
        phase, mu = (
            self.options.method if penalty.weight else "restoration",
            penalty.mu / self.problem.scaling.objective,
        )
        self.progress.record(self.latest, phase, mu, penalty.rho, length, shift)
        if penalty.weight and len(self.progress.history) > self._last_step:
            raise Finished("stalled")
        if penalty.weight and self._is_diverging(point):
            raise _Diverged
        if phase == "ipm" and self._is_repelled(point):
            raise _Repelled

    def _is_repelled(self, point: Point) -> bool:
        """Whether f has risen far, and the barrier has paid for more than that."""
        first, now = (self.problem.scaling.objective * each.expansion.f for each in (self._start, point))
        return now > 1e6 * max(1.0, abs(first)) and self.problem.value_at(point) < 0

    def _is_diverging(self, point: Point) -> bool:
        """Whether f has fallen far, and has bought that with violation or gone beyond any plausible solution."""
        start, scaling = self._start, self.problem.scaling
        fall = scaling.objective * (start.expansion.f - point.expansion.f)
        if fall <= 1e6:
            return False
        fall /= max(1.0, scaling.objective * abs(start.expansion.f))
        size = np.abs(point.x).max()
        horizon = max(_HORIZON, 1e3 * np.abs(np.r_[start.x, start.rows]).max())
        return (fall > 1e6 and self._is_violated(point, 0.1, 1e-2)) or size > horizon or fall > 1e40

    def _shows_no_floor(self, far: Point) -> bool:
        """Whether most of the fall of f is left at a feasible point nearby."""
        if self._is_violated(far, 0.1, 1e-2):
            return False
        point = far
        if self._is_violated(far, 1e-4, 1e-13):
            point = self.descend(far, Penalty(np.zeros_like(far.rows), 1.0, weight=0.0), 1e-6)
        halfway = (self._start.expansion.f + far.expansion.f) / 2
        return point.expansion.f < halfway and not self._is_violated(point, 1e-4, 1e-13)

    def _is_violated(self, point: Point, absolute: float, relative: float) -> bool:
        allowed = absolute + relative * point.terms
        return bool((np.abs(self.problem.violation(point.rows)) > allowed).any())

    def _require_progress(self, point: Point) -> None:
        """Notes the last rho that lowered the violation, and ends the run when nothing lowers the error."""
        # In fixed units, since beside its terms a violation also falls when x runs off.
        violation = float(np.abs(self.problem.violation(point.rows)).max(initial=0.0))
        error = self.latest.certificate.error
        if self.latest.infeasibility <= 10 * self.options.tol or violation < 0.9 * self._least_violation:
            self._useful_rho, self._least_violation = min(point.penalty.rho, 1e16), violation
        steps = len(self.progress.history)
        self._idle_rounds += 1
        if error < 0.9 * self._least_error:
            self._idle_rounds, self._last_gain, self._least_error = 0, steps, error
        at_rounding = self._least_error <= almost_tolerance(self.options) and steps > self._last_gain + _MOST_STEPS
        if at_rounding or self._idle_rounds > _MOST_IDLE_ROUNDS:
            raise Finished("stalled")

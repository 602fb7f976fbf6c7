"""After each step of a CasADi route: certify, record, keep the best point, and decide whether the solve is over.

The rules follow runtime/methods/progress.c. All is in the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...analysis.certificate import USER_TOLERANCE, Assessment, almost_tolerance, assess
from ...analysis.outcome import Record
from ...analysis.rows import Rows, values_of
from ...analysis.units import Units
from ...model.evaluator import Evaluator, Expansion
from ...model.expressions import Vector
from ...options import Options
from ..monitor import Monitor

_MOST_IDLE_POLISH = 5  # steps after `solved` that do not halve the roughness
_NOTICEABLY_LOWER = 1e-3  # a feasible point this share of F lower shows that a nearly stationary one was no answer
_MOST_IDLE_ACCEPTABLE = 8  # steps; about two subproblems, within each of which the error need not fall
REAL_FALL = 0.9  # a number has fallen once it is below this share of what it was
# A run diverges once f has fallen by _FAR_FALL and x is beyond the horizon, or once f has fallen by _ENDLESS_FALL.
_FAR_FALL, _ENDLESS_FALL = 1e6, 1e25
_HORIZON, _HORIZON_OVER_DATA = 1e12, 1e3


class Finished(Exception):
    """Ends a run of either algorithm from wherever it is."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


@dataclass(frozen=True)
class Candidate:
    """A point that could be returned."""

    expansion: Expansion  # with the Hessian of the Lagrangian at `multipliers`
    multipliers: Vector  # over [x; c]
    assessment: Assessment

    @property
    def f(self) -> float:
        return self.expansion.f

    @property
    def error(self) -> float:
        return self.assessment.certificate.error

    @property
    def infeasibility(self) -> float:
        return self.assessment.infeasibility

    @property
    def violation(self) -> float:
        certificate = self.assessment.certificate
        return max(certificate.equality_violation, certificate.cone_violation)


class Progress:
    """The account of one solve, over all its restarts.

    Attributes:
        best, latest: Of the points certified so far.
        was_feasible: One of them was feasible, so the problem is.
        holds_saddle: `best` is a solution and a saddle. Only a lower point takes its place.
    """

    units: Units
    _start_f: float
    _horizon: float

    def __init__(self, rows: Rows, x0: Vector, evaluator: Evaluator, options: Options) -> None:
        self.rows, self._evaluator, self._options, self._monitor = rows, evaluator, options, Monitor(options)
        self._x0 = x0.clip(rows.lower[: rows.n], rows.upper[: rows.n])
        self.user_tolerance = max(USER_TOLERANCE, options.tol)
        self.history: list[Record] = []
        self.best: Candidate | None = None
        self.latest: Candidate | None = None
        self.was_feasible = self.holds_saddle = False
        self._roughness, self._error = Streak(0.5), Streak(REAL_FALL)

    @property
    def error(self) -> float:
        return self.best.error if self.best else np.inf

    def begin(self, start: Expansion, units: Units) -> None:
        """Before a warm or a cold start. The horizon, in these units, lies far beyond the start and every bound."""
        rows, values, unit = self.rows, values_of(start), np.r_[units.x, units.rows]
        rooms = np.abs(values - np.array([rows.lower, rows.upper])) / unit
        data = np.r_[rooms[np.isfinite(rooms)], np.abs(values / unit)[np.r_[: rows.n, rows.in_blocks]]]
        self.units, self._start_f, self._horizon = units, start.f, max(_HORIZON, _HORIZON_OVER_DATA * data.max())

    def candidate(self, x: Vector, multipliers: Vector) -> Candidate:
        expansion = self.rows.without_curvature_on_bounds(self._evaluator.expand(x, multipliers[x.size :]))
        return Candidate(expansion, multipliers, assess(self.rows, expansion, multipliers))

    def certify(self, x: Vector, multipliers: Vector) -> Candidate:
        """Judges an iterate, and keeps it if it is the best."""
        tol, candidate = self._options.tol, self.candidate(x, multipliers)
        if candidate.infeasibility <= tol and not candidate.expansion.gradient.any():
            candidate = self.candidate(x, np.zeros_like(multipliers))  # where f is flat, these certify any feasible x
        self.latest = candidate
        if self.best is None or self._replaces(candidate, self.best):
            self.best, self.holds_saddle = candidate, False
        # Far out, large terms would excuse any violation.
        distance = np.abs((x - self._x0) / self.units.x).max(initial=1.0)
        self.was_feasible |= bool(candidate.infeasibility * distance <= tol)
        return candidate

    def record(self, candidate: Candidate, phase: str, mu: float, rho: float, length: float, shift: float) -> None:
        """Counts one iteration. Raises `Finished` if the solve is over."""
        point, certificate = candidate.expansion, candidate.assessment.certificate
        multiplier_norm = float(np.abs(candidate.multipliers).max())
        record = Record(len(self.history), phase, point.f, certificate, multiplier_norm, mu, rho, length, shift)
        self.history.append(record)
        interruption = self._monitor.observe(record.at(self.rows.model, point.x, point.c, candidate.multipliers))
        if interruption != "stopped":
            self.finish_if_solved(candidate)
        if interruption:
            raise Finished(interruption)
        idle_steps = self._error.note(candidate.error)
        if idle_steps > _MOST_IDLE_ACCEPTABLE and candidate.error <= (self._options.acceptable_tol or 0.0):
            raise Finished("almost_solved")
        if record.iteration >= self._options.max_iter:
            raise Finished("max_iter")

    def finish_if_solved(self, candidate: Candidate) -> None:
        """Steps go on while they lower what the verdict excuses.

        It cannot tell a small solution from one that vanishes, nor the rounding that is there from what might be.
        """
        if candidate.error > self._options.tol:
            self._roughness = Streak(0.5)  # the next point that passes starts anew, and may be rougher than the last
            return
        roughness = self._roughness_of(candidate)
        if self._roughness.note(roughness) < _MOST_IDLE_POLISH and roughness > 1:
            return
        if not (self.holds_saddle and self.best and self.best.f <= candidate.f):
            self.best = candidate
        self._roughness = Streak(0.5)
        raise Finished("solved")

    def rank(self, candidate: Candidate) -> int:
        """2 near a solution, 1 at a feasible point, and 0 elsewhere."""
        if candidate.error <= almost_tolerance(self._options):
            return 2
        return int(candidate.infeasibility <= self.user_tolerance)

    def is_diverging(self, candidate: Candidate) -> bool:
        """Whether both x and f have gone far, in the user's units and in the fitted ones."""
        fall, f_unit = min(0.0, self._start_f) - candidate.f, max(1.0, self.units.objective)
        is_far = (np.abs(candidate.expansion.x) / np.maximum(1.0, self.units.x)).max() > self._horizon
        return bool(fall > _FAR_FALL * f_unit and is_far or fall > _ENDLESS_FALL * max(f_unit, abs(self._start_f)))

    def _replaces(self, candidate: Candidate, best: Candidate) -> bool:
        if self.holds_saddle:
            return self._refutes(candidate, best)
        is_better = self._standing(candidate) < self._standing(best)
        return is_better or best.error > self._options.tol and self._refutes(candidate, best)

    def _refutes(self, candidate: Candidate, best: Candidate) -> bool:
        """Whether it is feasible and lower.

        Where multipliers are huge, a violation within the tolerance buys a lower f, so it is charged at `best`'s.
        """
        gain = best.f - _NOTICEABLY_LOWER * best.assessment.objective_size - candidate.f
        charge = float(best.multipliers[self.rows.n :] @ (candidate.expansion.c - best.expansion.c))
        return candidate.infeasibility <= self._options.tol and gain > max(0.0, charge)

    def _standing(self, candidate: Candidate) -> tuple[int, float]:
        """Lower is better. Within a rank, points compare by their violation, their f or their error."""
        rank = self.rank(candidate)
        return -rank, (candidate.violation, candidate.f, candidate.error)[rank]

    def _roughness_of(self, candidate: Candidate) -> float:
        """What the verdict excuses, by its floors and its allowance for rounding. Up to 1, that is worth no step."""
        assessment, first_gap = candidate.assessment, self.units.objective * max(1, self.rows.degree)
        allowed_gap = max(self._options.tol * assessment.objective_size, self.user_tolerance * first_gap)
        residual = max(assessment.plain_stationarity, self._own_violation(candidate) / 100)
        # These iterates come from outside the cones, so what a user reads of that counts too.
        as_read = max(candidate.violation, assessment.certificate.complementarity / max(1.0, abs(candidate.f)))
        return max(assessment.inequality_gap / allowed_gap, max(residual, as_read) / self.user_tolerance)

    def _own_violation(self, candidate: Candidate) -> float:
        """The largest violation of a scalar row that has a constant term, beside its own terms and nothing else."""
        rows, point, terms = self.rows, candidate.expansion, candidate.assessment.terms[self.rows.n :]
        overshoot = rows.overshoot(values_of(point))[rows.n :]
        constant = overshoot - point.jacobian @ point.x
        counts = ~rows.is_settled & (np.abs(constant) > 0.1 * terms) & (np.abs(overshoot) > 1e-18)
        return float(np.abs(overshoot / terms)[counts].max(initial=0.0))


class Streak:
    """Follows a number that should keep falling. `level` is the last value that was a real fall."""

    def __init__(self, share: float) -> None:
        self._share, self.level, self._idle = share, np.inf, 0

    def note(self, value: float) -> int:
        """How many values have come since one was below `share` of `level`."""
        if value < self._share * self.level:
            self.level, self._idle = value, 0
        else:
            self._idle += 1
        return self._idle

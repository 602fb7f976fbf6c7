"""After each step of a CasADi route: certify, record, keep the best point, and decide whether the solve is over.

The rules are those of runtime/methods/progress.c.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...analysis.certificate import USER_TOLERANCE, Certificate, Certifier, almost_tolerance
from ...analysis.outcome import Outcome, Record
from ...analysis.units import Units
from ...model.evaluator import Expansion
from ...model.expressions import Vector
from ...model.model import Model
from ...options import Options
from ..monitor import Monitor

_MOST_IDLE_POLISH = 5
_NOTICEABLY_LOWER = 1e-3  # a feasible point this much lower shows that a nearly stationary one was no answer
_MOST_IDLE_ACCEPTABLE = 8  # steps; about two subproblems, within each of which the error need not fall


class Finished(Exception):
    """Ends a run of either algorithm from wherever it is."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


@dataclass(frozen=True)
class Candidate:
    """A point that could be returned, in the user's units."""

    expansion: Expansion
    multipliers: Vector
    certificate: Certificate
    certifier: Certifier

    @cached_property
    def infeasibility(self) -> float:
        return self.certifier.infeasibility(self.expansion)

    @property
    def roughness(self) -> float:
        """The largest residual as a user reads it, beside 1."""
        point, certificate = self.expansion, self.certificate
        return max(
            certificate.stationarity / np.abs(point.gradient).max(initial=1.0),
            certificate.equality_violation,
            certificate.cone_violation,
            max(certificate.gap, certificate.complementarity) / max(1.0, abs(point.f)),
        )


class Progress:
    """The account of one solve, over all its restarts."""

    def __init__(self, model: Model, options: Options, certifier: Certifier, units: Units) -> None:
        self._model, self._options, self._monitor = model, options, Monitor(options)
        self.certifier, self.units = certifier, units
        self.history: list[Record] = []
        self.best: Candidate | None = None
        self.latest: Candidate | None = None
        self.was_feasible = False
        self._user_tolerance = max(USER_TOLERANCE, options.tol)
        self._idle_polish, self._roughness, self._polished_f = 0, np.inf, np.inf
        self._idle, self._level = 0, np.inf

    @property
    def error(self) -> float:
        return self.best.certificate.error if self.best else np.inf

    def certify(self, expansion: Expansion, multipliers: Vector) -> Candidate:
        self.latest = candidate = Candidate(
            expansion, multipliers, self.certifier(expansion, multipliers), self.certifier
        )
        if self.best is None or self._replaces(candidate, self.best):
            self.best = candidate
        if not self.was_feasible and candidate.infeasibility <= self._options.tol:
            # Far out, large terms would excuse any violation.
            distance = np.abs(expansion.x / self.units.x).max(initial=1.0)
            self.was_feasible = bool(candidate.infeasibility * distance <= self._options.tol)
        return candidate

    def record(self, candidate: Candidate, phase: str, mu: float, rho: float, length: float, shift: float) -> None:
        """Counts one iteration."""
        size = float(np.abs(candidate.multipliers).max())
        record = Record(
            len(self.history), phase, candidate.expansion.f, candidate.certificate, size, mu, rho, length, shift
        )
        self.history.append(record)
        self._idle_polish += candidate.certificate.error <= self._options.tol
        point = candidate.expansion
        interruption = self._monitor.observe(record.at(self._model, point.x, point.c, candidate.multipliers))
        if interruption != "stopped":
            self.finish_if_solved(candidate)
        if interruption:
            raise Finished(interruption)
        if self._is_acceptable(candidate):
            raise Finished("almost_solved")
        if record.iteration >= self._options.max_iter:
            raise Finished("max_iter")

    def finish_if_solved(self, candidate: Candidate) -> None:
        if candidate.certificate.error <= self._options.tol and not self._needs_polish(candidate):
            self.best = candidate
            raise Finished("solved")

    def outcome(self, status: str, candidate: Candidate) -> Outcome:
        point, iterations = candidate.expansion, max(0, len(self.history) - 1)
        outcome = Outcome(
            status, point.x, candidate.multipliers, point.f, point.c, candidate.certificate, iterations, self.history
        )
        outcome.units = self.units.stacked
        return outcome

    def _replaces(self, candidate: Candidate, best: Candidate) -> bool:
        f = best.expansion.f
        return self._rank(candidate) < self._rank(best) or (
            candidate.expansion.f < f - _NOTICEABLY_LOWER * abs(f)
            and candidate.infeasibility <= self._options.tol
            and candidate.roughness > self._user_tolerance
        )

    def _rank(self, candidate: Candidate) -> tuple[int, float]:
        """A nearly solved point comes first, then the lowest feasible one, then the least violating."""
        if candidate.certificate.error <= almost_tolerance(self._options):
            return 0, candidate.certificate.error
        if candidate.infeasibility <= self._user_tolerance:
            return 1, candidate.expansion.f
        return 2, max(candidate.certificate.equality_violation, candidate.certificate.cone_violation)

    def _needs_polish(self, candidate: Candidate) -> bool:
        """In large units a small error can be a large number. Steps go on while they lower that number, or f."""
        roughness, f = candidate.roughness, candidate.expansion.f
        if roughness < 0.5 * self._roughness or f < self._polished_f - USER_TOLERANCE * abs(f):
            self._idle_polish, self._roughness, self._polished_f = 0, roughness, f
        return roughness > self._user_tolerance and self._idle_polish < _MOST_IDLE_POLISH

    def _is_acceptable(self, candidate: Candidate) -> bool:
        """Whether the error is below `acceptable_tol` and has stopped falling."""
        error = candidate.certificate.error
        self._idle, self._level = (0, error) if error < 0.9 * self._level else (self._idle + 1, self._level)
        return self._idle > _MOST_IDLE_ACCEPTABLE and error <= (self._options.acceptable_tol or 0.0)

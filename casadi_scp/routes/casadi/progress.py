"""After each step of a CasADi route: certify, record, keep the best point, and decide whether the solve is over."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...analysis.certificate import Certificate, Certifier
from ...analysis.outcome import Outcome, Record
from ...model.evaluator import Expansion
from ...model.expressions import Vector
from ...options import Options
from ..monitor import Monitor

_MOST_POLISH_STEPS = 5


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
    settled: bool = True  # stationary in the scaled variables too


class Progress:
    """The account of one solve, over all its restarts."""

    def __init__(self, options: Options) -> None:
        self._options, self._monitor = options, Monitor(options)
        self.history: list[Record] = []
        self.best: Candidate | None = None
        self.was_feasible = False
        self._polish_steps = 0

    @property
    def error(self) -> float:
        return self.best.certificate.error if self.best else np.inf

    def certify(self, certifier: Certifier, expansion: Expansion, multipliers: Vector, scaled: float = 0) -> Candidate:
        """In the user's units, a variable with tiny derivatives can still be far off.

        `scaled`, the relative stationarity in the scaled variables, shows it.
        """
        certificate, tol = certifier(expansion, multipliers), self._options.tol
        candidate = Candidate(expansion, multipliers, certificate, settled=scaled <= 100 * tol)
        if self.best is None or certificate.error < self.error:
            self.best = candidate
        return candidate

    def record(self, candidate: Candidate, phase: str, mu: float, rho: float, length: float, shift: float) -> None:
        """Counts one iteration."""
        size = float(np.abs(candidate.multipliers).max())
        record = Record(
            len(self.history), phase, candidate.expansion.f, candidate.certificate, size, mu, rho, length, shift
        )
        self.history.append(record)
        interruption = self._monitor.observe(replace(record, x=candidate.expansion.x.copy()))
        if interruption != "stopped":
            self.finish_if_solved(candidate)
        if interruption:
            raise Finished(interruption)
        if record.iteration >= self._options.max_iter:
            raise Finished("max_iter")

    def finish_if_solved(self, candidate: Candidate) -> None:
        """A point that is not yet settled gets a few more steps."""
        if candidate.certificate.error <= self._options.tol:
            self._polish_steps += 1
            if candidate.settled or self._polish_steps > _MOST_POLISH_STEPS:
                self.best = candidate
                raise Finished("solved")

    def outcome(self, status: str, candidate: Candidate) -> Outcome:
        point, iterations = candidate.expansion, max(0, len(self.history) - 1)
        return Outcome(
            status, point.x, candidate.multipliers, point.f, point.c, candidate.certificate, iterations, self.history
        )

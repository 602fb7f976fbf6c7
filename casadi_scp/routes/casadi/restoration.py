"""Minimising the violation Psi alone, which tells a stalled run from an infeasible problem."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...analysis.farkas import prove_infeasibility, reach_of_evidence
from ...model.evaluator import Expansion
from .penalty import Penalty
from .progress import Candidate
from .search import Search

_MOST_ROUNDS = 20
_LEVEL = 0.999  # a round that leaves this share of the violation is the last
_GOAL = 1e-12  # for the gradient of Psi, beside the violation. A Farkas proof needs that.
_LOCAL_REACH = 1e6  # evidence of infeasibility must reach this many times the size of x
# Shares of a variable's extent: enough to leave a maximum or a saddle of Psi, and to leave a basin.
_SMALL_NUDGE, _LARGE_NUDGE = 1e-4, 0.3


class Restoration:
    """Looks for feasible points of one instance. The rule for `witness` is that of runtime/methods/restoration.c.

    Attributes:
        witness: The least violating point that shows infeasibility. With affine constraints, its multipliers are a
            Farkas proof.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._progress = search, search.progress
        self._is_affine = search.problem.layout.model.derivatives().affine
        self._large_nudges = [_LARGE_NUDGE, -_LARGE_NUDGE]  # to both sides of an inflection; each is tried once
        self.witness: Candidate | None = None

    @property
    def has_proof(self) -> bool:
        return self._is_affine and self.witness is not None

    def find_feasible_point(self, *starts: Expansion) -> Candidate | None:
        """From the first start that leads to one. A local witness is then doubted, by starts beside it."""
        for start, nudge in self._starts(starts):
            if self.has_proof:
                break
            end = self._minimize_violation(start, nudge)
            if witness := self._evidence(end):
                self.witness = min(witness, self.witness or witness, key=lambda each: each.infeasibility)
            elif end.infeasibility <= self._progress.user_tolerance:
                return end
        return None

    def _starts(self, given: tuple[Expansion, ...]) -> Iterator[tuple[Expansion, float]]:
        for start in given:
            yield start, _SMALL_NUDGE
        while self.witness and self._large_nudges:
            yield self.witness.expansion, self._large_nudges.pop()

    def _minimize_violation(self, start: Expansion, nudge: float) -> Candidate:
        """Ends where x is feasible, or the violation stays level."""
        search, problem, tol = self._search, self._search.problem, self._search.options.tol
        nothing = np.zeros(problem.factor.size)
        point = problem.penalize(start, Penalty(nothing, 1.0, weight=0.0))
        if search.certify(point).infeasibility > tol:
            point = problem.start(problem.nudged(point.x, nudge), point.penalty) or point
        last_violation = np.inf
        for _ in range(_MOST_ROUNDS):
            violation = problem.largest_violation(point.rows)
            if search.latest.infeasibility <= tol or not 0 < violation <= _LEVEL * last_violation:
                break
            # This rho gives multipliers of unit size, so that the gradient is relative to the violation.
            point = search.descend(point, Penalty(nothing, 1 / violation, weight=0.0), _GOAL)
            last_violation = violation
        return search.certify(point)

    def _evidence(self, end: Candidate) -> Candidate | None:
        """Affine constraints need a proof. Curved ones need a violation that shows in the user's units too."""
        progress, problem, tol = self._progress, self._search.problem, self._search.options.tol
        point, unit = end.expansion, problem.scaling.x_unit
        if progress.was_feasible or end.infeasibility <= tol:
            return None
        x_size = np.maximum(1.0, unit * problem.extent(point.x / unit))
        if not reach_of_evidence(progress.rows, point, end.multipliers, x_size) > _LOCAL_REACH:
            return None
        if not self._is_affine:
            return end if end.violation > tol else None
        proof = prove_infeasibility(progress.rows, point, end.multipliers)
        return None if proof is None else progress.candidate(point.x, proof)

"""How a solver that stands behind a CasADi Function or an Opti reports the end of a solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..analysis.outcome import Outcome
from ..analysis.stats import stats_of

ACCEPTABLE_VIOLATION = 1e-2  # in the user's units: the most that IPOPT allows at its acceptable level, by default


@dataclass(frozen=True)
class Policy:
    error_on_fail: bool
    like_nlpsol: bool = False  # every call solves, and without `error_on_fail` a failure shows only in `stats()`
    use_multipliers: bool = True
    accepts_almost: bool = False  # IPOPT's acceptable level is a success

    def succeeds(self, outcome: Outcome) -> bool:
        return outcome.status == "solved" or self.accepts_almost and _is_acceptable(outcome)

    def is_silent(self, outcome: Outcome) -> bool:
        """Whether the call neither raises nor warns."""
        return self.succeeds(outcome) or self.like_nlpsol and not self.error_on_fail

    def raises(self, outcome: Outcome) -> bool:
        """For an outcome that is not silent. One that does not raise warns."""
        is_excused = _is_acceptable(outcome) if self.like_nlpsol else outcome.status == "almost_solved"
        return self.error_on_fail and not is_excused

    def stats(self, outcome: Outcome) -> dict[str, Any]:
        success = {"success": True, "unified_return_status": "SOLVER_RET_SUCCESS"}
        return stats_of(outcome) | (success if self.succeeds(outcome) else {})


def _is_acceptable(outcome: Outcome) -> bool:
    violation = max(outcome.certificate.equality_violation, outcome.certificate.cone_violation)
    return outcome.status == "almost_solved" and violation <= ACCEPTABLE_VIOLATION

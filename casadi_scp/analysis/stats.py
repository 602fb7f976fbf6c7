"""A solve's outcome as the `stats()` of CasADi's IPOPT plugin, for code that was written against those."""

from __future__ import annotations

import math
from typing import Any

from .outcome import Outcome

# IPOPT's nearest return status, and CasADi's unified one.
_RETURN_STATUSES = {
    "solved": ("Solve_Succeeded", "SUCCESS"),
    "almost_solved": ("Solved_To_Acceptable_Level", "LIMITED"),
    "infeasible": ("Infeasible_Problem_Detected", "INFEASIBLE"),
    "unbounded": ("Diverging_Iterates", "UNKNOWN"),
    "max_iter": ("Maximum_Iterations_Exceeded", "LIMITED"),
    "max_time": ("Maximum_WallTime_Exceeded", "LIMITED"),
    "not_finite": ("Invalid_Number_Detected", "NAN"),
    "stalled": ("Search_Direction_Becomes_Too_Small", "UNKNOWN"),
    "stopped": ("User_Requested_Stop", "UNKNOWN"),
    "error": ("NonIpopt_Exception_Thrown", "EXCEPTION"),
}


def stats_of(outcome: Outcome) -> dict[str, Any]:
    return_status, unified = _RETURN_STATUSES[outcome.status]
    records = outcome.records()
    return {
        "success": outcome.status == "solved",
        "status": outcome.status,
        "return_status": return_status,
        "unified_return_status": f"SOLVER_RET_{unified}",
        "iter_count": outcome.iterations,
        "t_wall_total": outcome.timings.get("solve", math.nan),
        "t_proc_total": outcome.timings.get("processor", math.nan),
        "iterations": {
            "obj": [record.f for record in records],
            "inf_pr": [record.violation for record in records],
            "inf_du": [record.certificate.stationarity for record in records],
            "mu": [record.mu for record in records],
            "alpha_pr": [record.step for record in records],
            "regularization_size": [record.regularization for record in records],
        },
    }

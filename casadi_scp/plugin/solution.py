"""What CasADi gives only after a solve of its own: an `OptiSol`, and the list of violated constraints."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np


class OptiSol(ca.OptiSol):
    """Only CasADi can make its own. Like that, this one asks a copy of the Opti as it was solved."""

    def __init__(self, opti: ca.Opti) -> None:
        self._solved = ca.Opti.copy(opti)

    def _opti(self) -> ca.Opti:
        return self._solved

    def value(self, *arguments: Any) -> Any:
        return self._solved.value(*arguments)

    def value_variables(self) -> list[ca.MX]:
        return self._solved.value_variables()

    def value_parameters(self) -> list[ca.MX]:
        return self._solved.value_parameters()

    def stats(self) -> dict[str, Any]:
        return self._solved.stats()

    def type_name(self) -> Any:
        return "OptiSol"

    def disp(self, *arguments: Any) -> None:
        self._solved.disp(*arguments)

    def __copy__(self) -> OptiSol:
        return self

    def __deepcopy__(self, memo: Any = None) -> OptiSol:
        return self  # CasADi's copies share their Opti too

    def __repr__(self) -> Any:
        return f"OptiSol({self._solved})"

    def __str__(self) -> Any:
        return self._solved.str()

    def str(self, *arguments: Any) -> Any:
        return self._solved.str(*arguments)


def show_infeasibilities(opti: ca.OptiAdvanced, tol: float = 0.0, options: Any = None) -> None:
    """Prints what `opti.debug.show_infeasibilities` does. A row that is NaN counts as violated."""
    lower, g, upper = (np.ravel(opti.value(ca.densify(rows))) for rows in (opti.lbg, opti.g, opti.ubg))
    violation = np.maximum(lower - g, g - upper)
    print(f"Violated constraints (tol {tol:g}), in order of declaration:")
    for row in np.flatnonzero(~(violation < tol)).tolist():
        print(f"------- i = {row}/{g.size} ------")
        print(f"{lower[row]:g} <= {g[row]:g} <= {upper[row]:g} (viol {violation[row]:g})")
        print(opti.g_describe(row, options or {}))

"""What `Opti.solve` returns."""

from __future__ import annotations

from typing import Any

import casadi as ca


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

    def __repr__(self) -> Any:
        return f"OptiSol({self._solved})"

    def __str__(self) -> Any:
        return self._solved.str()

    def str(self, *arguments: Any) -> Any:
        return self._solved.str(*arguments)

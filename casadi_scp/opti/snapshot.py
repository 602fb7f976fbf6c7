"""A copy of a `casadi.Opti` as it is now. Only copies of the user's Opti are ever changed."""

from __future__ import annotations

import os
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.expressions import Vector


class Snapshot:
    """Opti minimises f / scale, and `sense` is the sign of that scale."""

    def __init__(self, opti: ca.Opti) -> None:
        self.opti = opti.advanced
        self.constraints = self.opti.constraints()
        # Opti assembles its whole problem to answer almost anything, so this copy has no constraints.
        self._bare = self.opti.advanced
        self._bare.subject_to()
        self._bare.bake()
        self.f, scale = self._bare.objective(), self._bare.f_linear_scale
        if not 0 < abs(scale) < np.inf:
            raise ModelError(f"The objective's scale is {scale:g}. Give opti.minimize a finite scale other than 0.")
        self.sense = float(np.sign(scale))

    def values(self, expression: ca.MX) -> tuple[Vector, Vector]:
        """The initial values of the variables in `expression` and the values of its parameters, in Opti's order."""
        # Opti reports values only for the symbols of its own problem.
        self._bare.minimize(ca.sumsqr(expression))
        self._bare.bake()
        return self._stored(ca.OPTI_VAR, self._bare.x), self._stored(ca.OPTI_PAR, self._bare.p)

    def kind_of(self, symbol: ca.MX) -> int | None:
        """OPTI_VAR, OPTI_PAR or OPTI_DUAL_G, or None for a stranger."""
        try:
            return self.opti.get_meta(symbol).type
        except RuntimeError:
            return None

    def require_values(self, parameters: list[ca.MX], values: Vector) -> None:
        if not np.isfinite(values).all():
            owners = [symbol for symbol in parameters for _ in range(symbol.nnz())]
            symbol = owners[int(np.argmin(np.isfinite(values)))]
            raise ModelError(
                f"The parameter {symbol.name()} ({origin(self.opti.get_meta(symbol))}) has no value. "
                "Give it one with opti.set_value."
            )

    def require_real(self, variables: list[ca.MX]) -> None:
        for variable in variables:
            if (meta := self.opti.get_meta(variable)).domain == ca.OPTI_DOMAIN_INTEGER:
                raise ModelError(
                    f"The variable {variable.name()} ({origin(meta)}) is an integer, and only real variables are "
                    "supported. Relax it with set_domain(variable, 'real'), or make it a parameter."
                )

    def _stored(self, kind: int, symbols: ca.MX) -> Vector:
        """Opti keeps a value in the sparsity that it was given in, which need not be its symbol's."""
        if not symbols.nnz():
            return np.empty(0)
        return np.array(ca.project(ca.veccat(*self._bare.active_values(kind)), symbols.sparsity()).nonzeros())


def origin(meta: Any) -> str:
    """The line of the user's program that made a constraint or a symbol."""
    frames = meta.extra.get("stacktrace") or [{}]
    frame = frames[0] if isinstance(frames, list) else frames
    return f"{os.path.basename(frame['file'])}:{frame['line']}" if "file" in frame else "line unknown"

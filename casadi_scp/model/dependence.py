"""What the values of a Function depend on, which is more than its derivatives show.

CasADi's `which_depends`, `depends_on` and `jac_sparsity` give the pattern of a derivative. That misses the index of a
table, `find`, `low`, and whatever passes through `stop_diff` or `is_diff_in`. A value at a random point misses a
piece that starts elsewhere, as that of fmax(p - 5, 0) does. So each is trusted only for the operations listed here.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .expressions import Expression, callees, is_plain, is_transparent


def _operations(names: str) -> set[int]:
    """Those that this release of CasADi has."""
    return {getattr(ca, name) for word in names.split() if hasattr(ca, name := f"OP_{word.upper()}")}


# One formula holds wherever these are defined.
_ANALYTIC = _operations(
    "input output const call assign add sub mul div neg sq twice inv sqrt pow constpow exp expm1 log log1p "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfinv hypot logsumexp normf norm2 "
    "mtimes dot bilin rank1 einstein kron reshape sparsity_cast transpose project getnonzeros setnonzeros addnonzeros "
    "vertcat horzcat diagcat vertsplit horzsplit diagsplit horzrepmat horzrepsum"
)
# These have kinks or steps, but CasADi's patterns still hold each of their operands.
_PIECEWISE = _operations(
    "not sign fabs floor ceil lt le eq ne and or if_else_zero fmin fmax copysign fmod remainder atan2 "
    "mmin mmax norm1 norminf"
)


def _operations_in(function: ca.Function) -> set[int]:
    """At any depth of calls. `function` is transparent."""
    graphs = [inner for inner in (function, *callees(function)) if inner.is_a("SXFunction") or inner.is_a("MXFunction")]
    return {operation for graph in graphs for operation in map(graph.instruction_id, range(graph.n_instructions()))}


def is_analytic(function: ca.Function) -> bool:
    """True only if `function` has no kink, step or table, so that an identity at random points holds elsewhere."""
    return is_transparent(function) and _operations_in(function) <= _ANALYTIC


def reads_input(function: ca.Function, which: int) -> bool:
    """Whether an SX or MX Function reads any entry of this input."""
    if not function.nnz_in(which):
        return False
    reads = (k for k in range(function.n_instructions()) if function.instruction_id(k) == ca.OP_INPUT)
    return any(function.instruction_input(k)[0] == which for k in reads)


def vanishing_entries(column: Expression, symbols: list[Expression]) -> NDArray[np.bool_]:
    """The entries of a dense column that are proved to be zero for all values of its symbols. Some may be missed."""
    if isinstance(column, ca.SX):
        is_zero = np.ones(column.numel(), dtype=bool)
        is_zero[ca.sparsify(column).row()] = False
        return is_zero
    none = np.zeros(column.numel(), dtype=bool)
    is_fixed = ~np.array(ca.which_depends(column, ca.vcat(symbols), 1, True), dtype=bool)
    if not is_fixed.any():
        return none
    function = ca.Function("column", symbols, [column])
    if not is_plain(function) or not _operations_in(function) <= _ANALYTIC | _PIECEWISE:
        return none
    (values,) = function.call([ca.DM.zeros(symbol.sparsity()) for symbol in symbols])
    return is_fixed & (values.full().ravel() == 0)

"""Symbolic Jacobians of SX graphs, in time that suits matrix inequalities.

CasADi sweeps the whole graph once for each colour. The entries of A'P + PA need as many colours as P has entries, but
each has a small graph of its own, so a few rows at a time cost far less.
"""

from __future__ import annotations

import casadi as ca

from .expressions import Expression

_QUICK = 5e6  # nodes times sweeps that take CasADi about half a second
_ROWS_AT_A_TIME = 16


def jacobian(column: Expression, x: Expression) -> Expression:
    """As casadi.jacobian. Here a cost is the nodes that are swept, times the sweeps."""
    nodes = ca.n_nodes(column)
    if nodes * min(column.numel(), x.numel()) > _QUICK:
        pattern = ca.jacobian_sparsity(column, x)
        sweeps = min(pattern.uni_coloring().size2(), pattern.T.uni_coloring().size2())
        if (matrix := _by_rows(column, x, nodes * sweeps)) is not None:
            return matrix
    return ca.jacobian(column, x)


def hessian(gradient: Expression, x: Expression) -> Expression:
    """The whole symmetric Jacobian of a gradient."""
    nodes = ca.n_nodes(gradient)
    if nodes * x.numel() > _QUICK:
        pattern = ca.jacobian_sparsity(gradient, x)
        if (matrix := _by_rows(gradient, x, nodes * (pattern + pattern.T).star_coloring().size2())) is not None:
            return matrix
    return ca.jacobian(gradient, x, {"symmetric": True})


def _by_rows(column: Expression, x: Expression, whole_cost: float) -> Expression | None:
    """The Jacobian, unless differentiating the whole column at once is cheaper."""
    if whole_cost <= _QUICK:
        return None
    pieces, cost = ca.vertsplit(column, _ROWS_AT_A_TIME), 0
    for piece in pieces:
        cost += _ROWS_AT_A_TIME * (ca.n_nodes(piece) + x.numel())
        if cost > whole_cost:
            return None
    return ca.vertcat(*(ca.jacobian(piece, x) for piece in pieces))

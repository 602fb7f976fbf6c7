"""Symbolic Jacobians and Hessians, as CasADi gives them but sooner where its own way is slow.

CasADi sweeps the whole graph once for each colour. The entries of A'P + PA need as many colours as P has entries, but
each has a small SX graph of its own, so a few rows at a time cost far less.

Its colouring of a symmetric pattern takes time of the order d^4 for a dense block of order d, where it saves no sweeps.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from .expressions import Expression

_QUICK = 5e6  # nodes times sweeps that take CasADi about half a second
_ROWS_AT_A_TIME = 16
LARGE_BLOCK = 64  # below this order, the symmetric colouring takes a few milliseconds


def jacobian(column: Expression, x: Expression) -> Expression:
    """For SX without calls. Here a cost is the nodes that are swept, times the sweeps."""
    nodes = ca.n_nodes(column)
    if nodes * min(column.numel(), x.numel()) > _QUICK:
        pattern = ca.jacobian_sparsity(column, x)
        sweeps = min(pattern.uni_coloring().size2(), pattern.T.uni_coloring().size2())
        if (matrix := _by_rows(column, x, nodes * sweeps)) is not None:
            return matrix
    return ca.jacobian(column, x)


def hessian(gradient: Expression, x: Expression, by_rows: bool) -> Expression:
    """The whole Jacobian of a dense gradient, by forward sweeps. `by_rows` also allows a few rows at a time, for SX."""
    nodes = ca.n_nodes(gradient) if by_rows else 0
    may_be_slow = nodes * x.numel() > _QUICK
    if x.numel() < LARGE_BLOCK and not may_be_slow:
        return ca.jacobian(gradient, x, {"symmetric": True})
    pattern = ca.jacobian_sparsity(gradient, x)
    plain_colours = _colours_of_dense_blocks(pattern)
    if may_be_slow:
        sweeps = plain_colours or (pattern + pattern.T).star_coloring().size2()
        if (matrix := _by_rows(gradient, x, nodes * sweeps)) is not None:
            return matrix
    return ca.jacobian(gradient, x, {"allow_reverse": False} if plain_colours else {"symmetric": True})


def _colours_of_dense_blocks(pattern: ca.Sparsity) -> int | None:
    """The sweeps that ignore symmetry, if large dense blocks make nearly as many necessary in any case."""
    lengths = np.sort(np.diff(pattern.colind()))[::-1]
    # The largest d such that d columns have d entries or more. It bounds the order of a dense block.
    order = np.count_nonzero(lengths > np.arange(lengths.size))
    if order < LARGE_BLOCK or lengths[0] > 2 * order:  # a few long columns gain much from symmetry
        return None
    colours = pattern.uni_coloring().size2()
    return colours if colours <= 2 * order else None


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

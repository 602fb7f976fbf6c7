"""Rows of the form a x[j] + b, which can be passed as bounds on x[j] and then hold at every evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model.expressions import Vector, nonzeros, triplet

# Derivatives alone would take x + floor(x) for affine, so only polynomial and rational graphs are asked.
_PLAIN = {
    *(ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS),
    *(ca.OP_RESHAPE, ca.OP_TRANSPOSE, ca.OP_PROJECT, ca.OP_SPARSITY_CAST, ca.OP_HORZREPMAT),
    *(ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT, ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT),
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV, ca.OP_MTIMES),
}


@dataclass(frozen=True)
class SimpleBounds:
    """g[rows] = slopes * x[columns] + offsets."""

    rows: NDArray[np.int_] = field(default_factory=lambda: np.empty(0, int))
    columns: NDArray[np.int_] = field(default_factory=lambda: np.empty(0, int))
    slopes: Vector = field(default_factory=lambda: np.empty(0))
    offsets: Vector = field(default_factory=lambda: np.empty(0))

    def on_x(self, n: int, lbg: Vector, ubg: Vector) -> tuple[Vector, Vector]:
        """The tightest lower and upper bound that the rows put on each variable."""
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        lows, highs = self._limits(lbg, ubg)
        np.maximum.at(lower, self.columns, lows)
        np.minimum.at(upper, self.columns, highs)
        return lower, upper

    def holders(self, lam_x: Vector, lbg: Vector, ubg: Vector) -> NDArray[np.int_]:
        """For each bounded variable, the entry of `rows` that its multiplier belongs to: the tightest on that side."""
        lows, highs = self._limits(lbg, ubg)
        order = np.lexsort((np.where(lam_x[self.columns] < 0, -lows, highs), self.columns))
        return order[np.unique(self.columns[order], return_index=True)[1]]

    def _limits(self, lbg: Vector, ubg: Vector) -> Vector:
        return np.sort((np.array([lbg[self.rows], ubg[self.rows]]) - self.offsets) / self.slopes, axis=0)


def find_simple_bounds(x: ca.MX, candidates: Sequence[tuple[int, ca.MX]]) -> SimpleBounds:
    """Looks among columns that depend on x alone, each given with the index of its first row in g."""
    plain = [(start, column) for start, column in candidates if _is_plain(column)]
    if not plain:
        return SimpleBounds()
    index = np.concatenate([start + np.arange(column.numel()) for start, column in plain])
    g = ca.vertcat(*(column for _, column in plain))
    counts = np.bincount(triplet(ca.jacobian_sparsity(g, x))[0], minlength=g.numel())
    chosen = np.flatnonzero((counts == 1) & ~np.array(ca.which_depends(g, x, 2, True)))
    if not chosen.size:
        return SimpleBounds()
    g = nonzeros(g, chosen)
    offsets, jacobian = ca.Function("simple", [x], [g, ca.jacobian(g, x)])(0)
    rows, columns = triplet(jacobian.sparsity())
    slopes, offsets = np.array(jacobian.nonzeros()), offsets.full().ravel()[rows]
    usable = (slopes != 0) & np.isfinite(slopes) & np.isfinite(offsets)
    return SimpleBounds(index[chosen][rows][usable], columns[usable], slopes[usable], offsets[usable])


def _is_plain(column: ca.MX) -> bool:
    function = ca.Function("column", ca.symvar(column), [column])
    return all(function.instruction_id(k) in _PLAIN for k in range(function.n_instructions()))

"""Rows of the form a x[j] + b, which can be passed as bounds on x[j] and then hold at every evaluation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model.expressions import Vector, from_vector, nonzeros
from .entries import Entries, are_plain, single_entries


class SimpleBounds(Entries):
    """g[rows] = slopes * x[columns] + offsets. The `symbolic` methods are for exported solvers."""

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
        looseness = np.where(lam_x[self.columns] < 0, -lows, highs)
        by_variable_then_looseness = np.lexsort((looseness, self.columns))
        _, firsts = np.unique(self.columns[by_variable_then_looseness], return_index=True)
        return by_variable_then_looseness[firsts]

    def symbolic_on_x(self, n: int, lbg: ca.MX, ubg: ca.MX) -> tuple[ca.MX, ca.MX]:
        lows, highs = self._symbolic_limits(lbg, ubg)
        return self._tightest(n, lows, ca.fmax, -np.inf), self._tightest(n, highs, ca.fmin, np.inf)

    def symbolic_multipliers(self, lam_x: ca.MX, lbg: ca.MX, ubg: ca.MX) -> ca.MX:
        """Those of the `rows`. Rows that are equally tight share their variable's."""
        n, total = lam_x.numel(), ca.MX.zeros(self.rows.size)
        (lows, highs), (lbx, ubx) = self._symbolic_limits(lbg, ubg), self.symbolic_on_x(n, lbg, ubg)
        for limits, bound, multiplier in ((lows, lbx, ca.fmin(lam_x, 0)), (highs, ubx, ca.fmax(lam_x, 0))):
            is_tightest = limits == nonzeros(bound, self.columns)
            shares = multiplier / ca.fmax(self.sum_by_variable(n, is_tightest), 1)
            total += is_tightest * nonzeros(shares, self.columns)
        return total / from_vector(self.slopes)

    def sum_by_variable(self, n: int, values: ca.MX) -> ca.MX:
        """For each of the n variables, the sum of the `values` of its rows."""
        pattern = ca.Sparsity(n, self.rows.size, list(range(self.rows.size + 1)), self.columns.tolist())
        return ca.densify(ca.mtimes(ca.DM.ones(pattern), values))

    def _limits(self, lbg: Vector, ubg: Vector) -> Vector:
        """The least and the largest value that each row allows its variable, of shape (2, rows)."""
        return np.sort((np.array([lbg[self.rows], ubg[self.rows]]) - self.offsets) / self.slopes, axis=0)

    def _symbolic_limits(self, lbg: ca.MX, ubg: ca.MX) -> tuple[ca.MX, ca.MX]:
        sides, is_turned = ca.vertcat(lbg, ubg), self.slopes < 0
        in_lbg, in_ubg = self.rows, lbg.numel() + self.rows
        lows = nonzeros(sides, np.where(is_turned, in_ubg, in_lbg))
        highs = nonzeros(sides, np.where(is_turned, in_lbg, in_ubg))
        return self.solved_for(lows), self.solved_for(highs)

    def _tightest(self, n: int, limits: ca.MX, tighter: Callable[[ca.MX, ca.MX], ca.MX], default: float) -> ca.MX:
        """For each of the n variables, the tightest of its rows' `limits`, or `default` if it has none.

        With the rows sorted by variable, each holds the tightest of the `reach` rows from itself on that have its
        variable. Each round doubles `reach`, so the graph's size is logarithmic in the rows of a variable.
        """
        by_variable = np.argsort(self.columns, kind="stable")
        columns, tightest = self.columns[by_variable], nonzeros(limits, by_variable)
        first, last = np.searchsorted(columns, columns, "left"), np.searchsorted(columns, columns, "right") - 1
        here, reach = np.arange(columns.size), 1
        while (here + reach <= last).any():
            tightest = tighter(tightest, nonzeros(tightest, np.minimum(here + reach, last)))
            reach *= 2
        source = np.full(n, columns.size)  # the place of `default`
        source[columns] = first
        return nonzeros(ca.vertcat(tightest, default), source)


def find_simple_bounds(x: ca.MX, candidates: Sequence[tuple[slice, ca.MX]]) -> SimpleBounds:
    """Looks among dense expressions, each given with its rows in g."""
    if not candidates:
        return SimpleBounds()
    plain = list(compress(candidates, are_plain(x, [expression for _, expression in candidates])))
    if not plain:
        return SimpleBounds()
    index = np.concatenate([np.arange(rows.start, rows.stop) for rows, _ in plain])
    found, _ = single_entries(x, ca.veccat(*(expression for _, expression in plain)))
    return SimpleBounds(index[found.rows], found.columns, found.slopes, found.offsets)

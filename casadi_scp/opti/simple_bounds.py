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
        order = np.lexsort((np.where(lam_x[self.columns] < 0, -lows, highs), self.columns))
        return order[np.unique(self.columns[order], return_index=True)[1]]

    def symbolic_on_x(self, n: int, lbg: ca.MX, ubg: ca.MX) -> tuple[ca.MX, ca.MX]:
        lows, highs = self._symbolic_limits(lbg, ubg)
        return self._tightest(n, lows, ca.fmax, -np.inf), self._tightest(n, highs, ca.fmin, np.inf)

    def symbolic_multipliers(self, lam_x: ca.MX, lbg: ca.MX, ubg: ca.MX) -> ca.MX:
        """Those of the `rows`. Rows that are equally tight share their variable's."""
        n, total = lam_x.numel(), ca.MX.zeros(self.rows.size)
        sides = zip(self._symbolic_limits(lbg, ubg), self.symbolic_on_x(n, lbg, ubg), (ca.fmin, ca.fmax), strict=True)
        for limits, tightest, part in sides:
            holds = limits == nonzeros(tightest, self.columns)
            shares = part(lam_x, 0) / ca.fmax(self.sum_by_variable(n, holds), 1)
            total += holds * nonzeros(shares, self.columns)
        return total / from_vector(self.slopes)

    def sum_by_variable(self, n: int, values: ca.MX) -> ca.MX:
        pattern = ca.Sparsity(n, self.rows.size, list(range(self.rows.size + 1)), self.columns.tolist())
        return ca.densify(ca.mtimes(ca.DM.ones(pattern), values))

    def _limits(self, lbg: Vector, ubg: Vector) -> Vector:
        return np.sort((np.array([lbg[self.rows], ubg[self.rows]]) - self.offsets) / self.slopes, axis=0)

    def _symbolic_limits(self, lbg: ca.MX, ubg: ca.MX) -> tuple[ca.MX, ca.MX]:
        sides, turned = ca.vertcat(lbg, ubg), self.slopes < 0
        lows, highs = (nonzeros(sides, self.rows + lbg.numel() * is_upper) for is_upper in (turned, ~turned))
        return self.solved_for(lows), self.solved_for(highs)

    def _tightest(self, n: int, limits: ca.MX, tighter: Callable[[ca.MX, ca.MX], ca.MX], default: float) -> ca.MX:
        """Each round doubles the number of a variable's rows that its first row has been compared with."""
        order = np.argsort(self.columns, kind="stable")
        columns, places, limits = self.columns[order], np.arange(order.size), nonzeros(limits, order)
        last, reach = np.searchsorted(columns, columns, "right") - 1, 1
        while (places + reach <= last).any():
            limits, reach = tighter(limits, nonzeros(limits, np.minimum(places + reach, last))), 2 * reach
        source = np.full(n, order.size)
        source[columns] = np.searchsorted(columns, columns)
        return nonzeros(ca.vertcat(limits, default), source)


def find_simple_bounds(x: ca.MX, candidates: Sequence[tuple[slice, ca.MX]]) -> SimpleBounds:
    """Looks among dense expressions, each given with its rows in g."""
    plain = list(compress(candidates, are_plain(x, [expression for _, expression in candidates])))
    if not plain:
        return SimpleBounds()
    index = np.concatenate([np.arange(rows.start, rows.stop) for rows, _ in plain])
    found, _ = single_entries(x, ca.veccat(*(expression for _, expression in plain)))
    return SimpleBounds(index[found.rows], found.columns, found.slopes, found.offsets)

"""The sizes that residuals are measured by: the first table of "The verdict" in docs/results.md.

runtime/problem/sizes.c computes the same independently. All is in the user's units, and J is the Jacobian of c.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..model.evaluator import Expansion
from ..model.expressions import Indices, Vector
from ..model.instance import Instance
from ..model.model import Model
from ..model.ties import ties_of

_LEAST_SIZE = 1e-6  # where every term vanishes, a variable, a row or f counts as this large
_LEAST_BESIDE_OTHERS = 1e-3  # a variable counts as at least this large once any other is
_MOST_OVER_VARIATION = 1e4  # the floor of F is no more than this many times the variation of f


@dataclass(frozen=True)
class RowSizes:
    """Each is over the rows [x; c]."""

    terms: Vector  # A
    size: Vector  # X for each variable, then S for each row of c


@dataclass(frozen=True)
class ForceSizes:
    force: Vector  # T, over x
    curvature: Vector  # the magnitudes on the diagonal of the Lagrangian's Hessian
    price: Vector  # P, over the rows [x; c]
    objective: float  # F


class Sizer:
    """Measures points of one instance."""

    def __init__(self, model: Model, instance: Instance) -> None:
        patterns = model.derivatives()
        self._n, self._m, self._ties = model.n, model.m, ties_of(model)
        self._row, self._column = patterns.jacobian_row.astype(np.intp), patterns.jacobian_column.astype(np.intp)
        self.is_settled = _settled_rows(model, instance, self._row, self._column)

    def rows(self, point: Expansion) -> RowSizes:
        slopes, magnitudes = np.abs(point.jacobian.data), np.abs(point.x)
        terms = self._add_up(point, slopes, magnitudes)

        # A variable that happens to be near zero counts as large as it would be to match the terms of one of its rows.
        reach = np.full(self._n, np.clip(magnitudes.max(), _LEAST_SIZE, _LEAST_BESIDE_OTHERS))
        np.fmax.at(reach, self._column, terms[self._row] / np.where(slopes > 0, slopes, np.inf))
        x_size = np.maximum(magnitudes, reach.clip(max=1.0))

        # A row without variables has no terms to go by, and counts as at least 1.
        row_size = np.maximum(self._add_up(point, slopes, x_size), np.where(self.is_settled, 1.0, _LEAST_SIZE))
        return RowSizes(np.concatenate([magnitudes, terms]), np.concatenate([x_size, self._ties.tied(row_size)]))

    def forces(self, point: Expansion, multipliers: Vector, x_size: Vector) -> ForceSizes:
        n, slopes = self._n, np.abs(point.jacobian.data)
        from_rows = np.bincount(self._column, slopes * np.abs(multipliers[n:])[self._row], n)
        force = np.abs(point.gradient) + np.abs(multipliers[:n]) + from_rows

        # A row's price is the largest multiplier that would outweigh the forces on none of its variables, or else 1.
        x_price, leverage = np.maximum(1.0, force), np.zeros(self._m)
        np.fmax.at(leverage, self._row, slopes / x_price[self._column])
        row_price = np.divide(1.0, leverage, out=np.full(self._m, np.inf), where=leverage > 0).clip(min=1.0)

        curvature = np.abs(point.hessian.diagonal())
        objective = _objective_size(point, curvature, x_size)
        return ForceSizes(force, curvature, np.concatenate([x_price, row_price]), objective)

    def _add_up(self, point: Expansion, slopes: Vector, x_size: Vector) -> Vector:
        """|c_i| + the sum over j of |J_ij| x_size_j"""
        return np.abs(point.c) + np.bincount(self._row, slopes * x_size[self._column], self._m)


def _objective_size(point: Expansion, curvature: Vector, x_size: Vector) -> float:
    """|f|, unless that is mostly a constant or nearly zero."""
    slope, span = np.abs(point.gradient), np.maximum(1.0, x_size)
    if not slope.any():
        return 1.0
    variation = float((slope + curvature * span) @ span)
    largest_term = float(((slope + curvature * x_size) * x_size).max())
    floor = min(_LEAST_SIZE, _MOST_OVER_VARIATION * variation)
    return max(min(abs(point.f), variation), min(largest_term, 1.0), floor)


def _settled_rows(model: Model, instance: Instance, row: Indices, column: Indices) -> NDArray[np.bool_]:
    """For each row of c: no variable that can move enters it, nor the rest of its block."""
    is_free = (instance.lower != instance.upper)[column]
    is_settled, blocks = np.bincount(row[is_free], minlength=model.m) == 0, model.cone.block_sizes
    if blocks.size:
        whole = np.logical_and.reduceat(is_settled[model.cone_rows], np.cumsum(blocks) - blocks)
        is_settled[model.cone_rows] = whole.repeat(blocks)
    return is_settled

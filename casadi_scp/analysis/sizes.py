"""The sizes that residuals are measured by: the first table of "The verdict" in docs/results.md.

runtime/problem/sizes.c computes the same independently. All is in the user's units. J is the Jacobian of c, H the
Hessian of the Lagrangian, and y the multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.evaluator import Expansion
from ..model.expressions import Vector
from ..model.ties import Ties
from .rows import Rows

_LEAST_SIZE = 1e-6  # where every term vanishes, a variable, a row or f counts as this large
_LEAST_BESIDE_OTHERS = 1e-3  # a variable counts as at least this large once any other is
_MOST_OVER_VARIATION = 1e4  # the floor of F is no more than this many times the variation of f


@dataclass(frozen=True)
class RowSizes:
    """What the point alone decides. Both are over [x; c]."""

    terms: Vector  # A: |x_j| for a variable, and |c_i| + the sum over j of |J_ij x_j| for a row of c
    size: Vector  # X for each variable, then S for each row of c


@dataclass(frozen=True)
class ForceSizes:
    """What the multipliers decide as well."""

    force: Vector  # T, over x: the sum of the magnitudes that make up each entry of the Lagrangian's gradient
    curvature: Vector  # |H_jj|, over x
    price: Vector  # P, over [x; c]: what one unit of a row's slack is worth
    variation: float  # V: how much f changes when each variable moves by its size, or by 1 if that is more
    objective: float  # F


def measure_rows(rows: Rows, point: Expansion) -> RowSizes:
    slopes, x_terms = np.abs(point.jacobian.data), np.abs(point.x)
    c_terms = np.abs(point.c) + rows.by_row(slopes * x_terms[rows.entry_column])

    # X_j is |x_j|. A variable that happens to be near zero counts as large as it would be to match the terms of one of
    # its rows, which is A_i / |J_ij|, but not as more than 1.
    matching = np.full(rows.n, np.clip(x_terms.max(), _LEAST_SIZE, _LEAST_BESIDE_OTHERS))
    np.fmax.at(matching, rows.entry_column, c_terms[rows.entry_row] / np.where(slopes > 0, slopes, np.inf))
    x_size = np.maximum(x_terms, np.minimum(matching, 1.0))

    # S_i is A_i with X in place of |x|. A row without variables has no terms to go by, and counts as at least 1.
    c_size = np.abs(point.c) + rows.by_row(slopes * x_size[rows.entry_column])
    c_size = np.maximum(c_size, np.where(rows.is_settled, 1.0, _LEAST_SIZE))
    _shrink_zero_diagonals(rows.ties, c_terms, c_size)
    return RowSizes(np.concatenate([x_terms, c_terms]), np.concatenate([x_size, rows.ties.tied(c_size)]))


def _shrink_zero_diagonals(ties: Ties, terms: Vector, size: Vector) -> None:
    """A zero on the diagonal of a matrix asks for zeros in its whole row.

    Its size must be so small that each of those is measured by its own terms, however large the other diagonal grows.
    The violation goes with the entry's square, so that is what has the least size.
    """
    is_beside = (ties.left != ties.right) & (terms != 0)
    for zero, other in (ties.left, ties.right), (ties.right, ties.left):
        entries = is_beside & (terms[zero] == 0) & (terms[other] != 0)
        np.fmin.at(size, zero[entries], np.maximum(size[entries] ** 2, _LEAST_SIZE) / size[other[entries]])


def measure_forces(rows: Rows, point: Expansion, multipliers: Vector, sizes: RowSizes) -> ForceSizes:
    slope, curvature = np.abs(point.gradient), np.abs(point.hessian.diagonal())
    force = slope + np.abs(multipliers[: rows.n]) + rows.by_column(np.abs(rows.pulls(point, multipliers)))

    # P_j is max(1, T_j). A row's price is the largest multiplier that would outweigh that on none of its variables,
    # the least P_j / |J_ij|, or else 1.
    x_price, c_price = np.maximum(1.0, force), np.full(rows.m, np.inf)
    np.fmin.at(c_price, rows.entry_row, x_price[rows.entry_column] / np.abs(point.jacobian.data))
    price = np.concatenate([x_price, np.maximum(1.0, c_price)])

    x_size = sizes.size[: rows.n]
    span = np.maximum(1.0, x_size)
    variation = float((slope + curvature * span) @ span)
    largest_term = float(((slope + curvature * x_size) * x_size).max())
    objective = _objective_size(point.f, variation, largest_term) if slope.any() else 1.0
    return ForceSizes(force, curvature, price, variation, objective)


def _objective_size(f: float, variation: float, largest_term: float) -> float:
    """|f|, unless that is mostly a constant or nearly zero."""
    without_constant = min(abs(f), variation)
    floor = min(_LEAST_SIZE, _MOST_OVER_VARIATION * variation)
    return max(without_constant, min(largest_term, 1.0), floor)

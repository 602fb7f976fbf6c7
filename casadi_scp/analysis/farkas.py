"""Evidence that constraints cannot be met, as in runtime/problem/farkas.c.

Take multipliers y over [x; c] in the dual cones, and call the sum of y times (row - bound) their excess. At every
feasible point it is at most zero. If it is positive here and its gradient vanishes, it is positive nearby, and for
affine rows everywhere. Then y is a Farkas proof. Proofs are scaled so that their excess is 1.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..algebra.arrays import quiet
from ..model.evaluator import Expansion
from ..model.expressions import Indices, Vector, triplet
from ..model.model import Model
from .certificate import find_violations
from .rows import Mask, Rows, values_of
from .sizes import RowSizes, measure_rows

_CANCELLATION = 1e-9  # the share of its own terms by which an entry of the gradient may miss zero
_FAR_TERMS_SHARE = 1e-5  # a row's excess is doubted beside S, but at most beside 1 plus this share of its terms
_MOST_PASSES = 40


@quiet
def reach_of_evidence(rows: Rows, point: Expansion, multipliers: Vector, x_size: Vector) -> float:
    """How many times `x_size` the variables would have to move, to first order, before they could be feasible."""
    gradient = multipliers[: rows.n] + rows.by_column(rows.pulls(point, multipliers))
    change = (np.abs(gradient) * x_size)[~rows.is_equality[: rows.n]].sum()
    return float(_excesses(rows, point, multipliers).sum() / max(change, 1e-300))


@quiet
def prove_infeasibility(rows: Rows, point: Expansion, multipliers: Vector) -> Vector | None:
    """For affine constraints: a proof near `multipliers`, if there is one.

    Each entry of the gradient must vanish beside its own terms, which no change of units affects. A gradient that is
    only small would not do, since feasible points can be any distance away. Rows are dropped until that holds.
    """
    n, sizes = rows.n, measure_rows(rows, point)
    y = _without_rounding(rows, point, multipliers, sizes)
    affordable = _excesses(rows, point, y).sum() / (2 * n)  # so that the bounds on x cost at most half of the excess
    for _ in range(_MOST_PASSES):
        is_dropped = _balance_variables(rows, point, y, affordable) | _has_left_its_cone(rows, y, sizes)
        if not is_dropped.any():
            excess = _excesses(rows, point, y).sum()
            doubt = _CANCELLATION * np.abs(y[n:]) @ np.minimum(sizes.size, 1 + _FAR_TERMS_SHARE * sizes.terms)[n:]
            return y / excess if excess > doubt else None
        y[n:][is_dropped] = 0
    return None


@quiet
def refute_constant_row(rows: Rows, point: Expansion, tol: float) -> Vector | None:
    """A proof from the worst row or block that fails and that no variable can change, if there is one.

    The multipliers are its part outside the bounds or the cone, over the square of that.
    """
    error = np.where(rows.is_settled, find_violations(rows, point).error[rows.n :], 0.0)
    if (error > tol).any():  # only then is it worth asking CasADi for the dependences
        error *= constant_rows(rows)
    if not (error > tol).any():
        return None
    worst = rows.n + np.argmax(error)
    values, y = values_of(point), np.zeros(rows.n + rows.m)
    is_worst_block = (rows.heads == worst).repeat(rows.blocks.block_sizes)
    y[rows.in_blocks] = -rows.blocks.project(-values[rows.in_blocks]) * is_worst_block
    y[worst] += rows.overshoot(values)[worst]
    y /= y @ y
    y[: rows.n] = -rows.by_column(rows.pulls(point, y))  # only fixed variables enter
    return y


def constant_rows(rows: Rows) -> Mask:
    """Over c: the settled rows that cannot change. One with a step, such as floor(x), has no slope and yet can."""
    if rows.model.derivatives().affine or not rows.is_settled.any():
        return rows.is_settled
    row, variable = rows.model.once("dependences", lambda: _dependences(rows.model))
    return rows.is_settled & rows.is_free_of(row[~rows.is_equality[variable]])


def _dependences(model: Model) -> tuple[Indices, Indices]:
    """The pairs of a row of c and a variable that is among its operands."""
    return triplet(model.values.jac_sparsity(1, 0))


def _excesses(rows: Rows, point: Expansion, y: Vector) -> Vector:
    """Over [x; c]. A multiplier that pushes against no bound has minus infinity."""
    return y * np.where(y == 0, 0.0, values_of(point) - rows.bound_of(y))


def _without_rounding(rows: Rows, point: Expansion, multipliers: Vector, sizes: RowSizes) -> Vector:
    """Where only rounding is left of a variable's gradient, its last row takes that up, if that lies in a block.

    A matrix's multiplier is no more exact than its largest entries. So the gradient of a variable that meets only small
    ones may miss zero by more than their share. All is checked afterwards.
    """
    jacobian, y, c_size = point.jacobian, multipliers[rows.n :].copy(), sizes.size[rows.n :]
    rounding = _CANCELLATION * np.abs(y * c_size).max(initial=0.0) / c_size
    for first, end in pairwise(jacobian.indptr.tolist()):
        slopes, met = jacobian.data[first:end], jacobian.indices[first:end]
        if met.size > 1 and not rows.is_scalar[rows.n + met[-1]]:
            change = slopes @ y[met] / slopes[-1]
            if abs(change) < rounding[met[-1]]:
                y[met[-1]] -= change
    return np.concatenate([multipliers[: rows.n], y])


def _balance_variables(rows: Rows, point: Expansion, y: Vector, affordable: float) -> Mask:
    """Changes y so that each bound on x balances its variable's gradient, where that costs little of the excess.

    Returns the rows of c that meet a variable whose gradient is then left over.
    """
    n, pulls = rows.n, rows.pulls(point, y)
    y[:n] = -rows.by_column(pulls)
    has_no_bound = ~(_excesses(rows, point, y)[:n] >= -affordable)
    is_left_over = has_no_bound & ~(np.abs(y[:n]) <= _CANCELLATION * rows.by_column(np.abs(pulls)))
    y[:n][has_no_bound] = 0
    return rows.by_row(np.abs(point.jacobian.data) * is_left_over[rows.entry_column]) > 0


def _has_left_its_cone(rows: Rows, y: Vector, sizes: RowSizes) -> Mask:
    """Over c: the rows of each block whose multiplier is outside its cone."""
    cone, sigma = rows.blocks, -(y * sizes.size)[rows.in_blocks]
    is_outside = cone.block_norms(cone.project(-sigma)) > _CANCELLATION * cone.block_norms(sigma)
    has_left = np.zeros(rows.m, dtype=bool)
    has_left[rows.in_blocks - rows.n] = is_outside.repeat(cone.block_sizes)
    return has_left

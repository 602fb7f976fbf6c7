"""The constraints of one instance as the verdict sees them: scalar rows between bounds, and simple blocks in cones.

runtime/problem/layout.c reads them in the same way.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ..algebra import Cone, Hermitian, Nonnegative, Product
from ..algebra.arrays import EPSILON
from ..model.evaluator import Expansion
from ..model.expressions import Indices, Vector
from ..model.instance import Instance
from ..model.model import Model
from ..model.ties import ties_of

Mask = NDArray[np.bool_]

_SAME_BOUND = 8 * EPSILON  # bounds that differ by no more than this share are one


class Rows:
    """The n + m rows [x; c]. The entries of an orthant are scalar rows, and a block-diagonal matrix is its blocks.

    Attributes:
        lower, upper: Over [x; c]. Both are infinite for a row of a block, and for a zero between two blocks.
        is_equality: Over [x; c].
        is_scalar: Over [x; c]. True for x, g, h and the entries of orthants.
        blocks: The product of the blocks' cones.
        in_blocks: For each coordinate of `blocks`, its row in [x; c].
        heads: For each block, its first row in [x; c].
        is_settled: Over c. No variable that can move has a slope in this row, nor in the rest of its block.
        entry_row, entry_column: For each nonzero of the Jacobian of c, its row in c and its variable.
    """

    def __init__(self, model: Model, instance: Instance) -> None:
        self.model, self.n, self.m, self.ties = model, model.n, model.m, ties_of(model)
        patterns = model.derivatives()
        self.entry_row = patterns.jacobian_row.astype(np.intp)
        self.entry_column = patterns.jacobian_column.astype(np.intp)

        self.blocks, self.in_blocks, self.is_scalar = model.once("simple_blocks", lambda: _find_blocks(model))
        self._block_starts = np.cumsum(self.blocks.block_sizes) - self.blocks.block_sizes
        self.heads = self.in_blocks[self._block_starts]

        self.lower: Vector = np.r_[instance.lower, np.zeros(model.n_h + model.cone.dim)]
        self.lower[~self.is_scalar] = -np.inf
        upper = np.r_[instance.upper, np.zeros(model.n_h), np.full(model.cone.dim, np.inf)]
        width = upper - self.lower
        self.is_equality: Mask = (width < np.inf) & (
            width <= _SAME_BOUND * np.minimum(np.abs(self.lower), np.abs(upper))
        )
        self.upper: Vector = upper
        upper[self.is_equality] = self.lower[self.is_equality]

        can_move = ~self.is_equality[: self.n]
        self.is_settled = self.is_free_of(self.entry_row[can_move[self.entry_column]])

    @property
    def degree(self) -> int:
        """The number of eigenvalues that a barrier sees."""
        is_inequality = ~self.is_equality & ~np.r_[np.zeros(self.n, dtype=bool), self.is_settled]
        return int((np.isfinite([self.lower, self.upper]) & is_inequality).sum()) + self.blocks.rank

    def is_free_of(self, marked: Indices) -> Mask:
        """Over c: neither this row nor another of its block is among the `marked` rows of c."""
        is_free = np.bincount(marked, minlength=self.m) == 0
        rows = self.in_blocks - self.n
        is_free[rows] = self.by_block(np.logical_and, is_free[rows]).repeat(self.blocks.block_sizes)
        return is_free

    def by_row(self, entries: Vector) -> Vector:
        """Over c: the sums of numbers that are laid out as the Jacobian's nonzeros."""
        return np.bincount(self.entry_row, entries, self.m).astype(float, copy=False)

    def by_column(self, entries: Vector) -> Vector:
        """The same over x."""
        return np.bincount(self.entry_column, entries, self.n).astype(float, copy=False)

    def by_block(self, reduction: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        """One number for each block, from one for each coordinate of `blocks`."""
        return reduction.reduceat(values, self._block_starts) if values.size else values

    def pulls(self, point: Expansion, multipliers: Vector) -> Vector:
        """y_i J_ij, for each nonzero of the Jacobian. `multipliers` are over [x; c]."""
        return point.jacobian.data * multipliers[self.n :][self.entry_row]

    def overshoot(self, values: Vector) -> Vector:
        """Over [x; c]: how far each value is above its upper bound, or minus how far it is below its lower."""
        return values - values.clip(self.lower, self.upper)

    def bound_of(self, multipliers: Vector) -> Vector:
        """Over [x; c]: the bound that each multiplier pushes against. That is the lower one if it is negative."""
        return np.where(self.is_scalar, np.where(multipliers < 0, self.lower, self.upper), 0.0)

    def without_curvature_on_bounds(self, point: Expansion) -> Expansion:
        """A function such as x^1.5 has infinite curvature on its bound. Those entries of the Hessian become zero."""
        if np.isfinite(point.hessian.data).all():
            return point
        is_on_bound = (point.x == self.lower[: self.n]) | (point.x == self.upper[: self.n])
        hessian = point.hessian.copy()
        touches_bound = is_on_bound[hessian.indices] | is_on_bound[columns_of(hessian)]
        hessian.data[touches_bound & ~np.isfinite(hessian.data)] = 0
        return replace(point, hessian=hessian)


def values_of(point: Expansion) -> Vector:
    """[x; c]"""
    return np.concatenate([point.x, point.c])


def columns_of(matrix: sparse.csc_matrix) -> Indices:
    """The column of each nonzero."""
    return np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))


def _find_blocks(model: Model) -> tuple[Product, Indices, Mask]:
    """`blocks`, `in_blocks` and `is_scalar` of `Rows`."""
    first = model.n + model.cone_rows.start
    vanishes = model.derivatives().zero_rows[model.cone_rows]
    is_scalar = np.arange(model.n + model.m) < first
    cones, in_blocks = [], [np.zeros(0, dtype=np.intp)]
    for placement in model.simple_cones():
        for cone, coordinates in _diagonal_blocks(placement.cone, vanishes[placement.rows]):
            rows = first + placement.start + coordinates
            if isinstance(cone, Nonnegative) or cone.dim == 1:
                is_scalar[rows] = True
            else:
                cones.append(cone)
                in_blocks.append(rows)
    return Product(cones), np.concatenate(in_blocks), is_scalar


def _diagonal_blocks(cone: Cone, vanishes: Mask) -> list[tuple[Cone, Indices]]:
    """The cone and the coordinates of each block that a matrix falls into, given the entries that are always zero."""
    if not isinstance(cone, Hermitian) or cone.parts == 8 or not vanishes.any():  # octonions have one order
        return [(cone, np.arange(cone.dim))]
    _, row, column = cone.entries
    links = sparse.coo_matrix((np.ones((~vanishes).sum()), (row[~vanishes], column[~vanishes])), (cone.order,) * 2)
    _, block_of = csgraph.connected_components(links, directed=False)
    (inside,) = np.nonzero(block_of[row] == block_of[column])
    owner = block_of[row[inside]]
    coordinates = np.split(inside[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner))[:-1])
    cones = [Hermitian(order, cone.parts) for order in np.bincount(block_of).tolist()]
    return list(zip(cones, coordinates, strict=True))

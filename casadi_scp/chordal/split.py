"""The linear maps between one sparse matrix and its cliques.

A matrix G whose pattern the cliques of a tree cover is positive semidefinite just when it is a sum of positive
semidefinite matrices S_k on the cliques. Each entry of G goes to the first clique that has its place. Every later
clique that has the place adds an overlap variable there, which its parent subtracts. So the sum is G for any overlaps.

The multiplier of S_k is the block of sigma on its clique: stationarity in the overlaps makes the blocks agree.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse

from ..algebra import PSD, Hermitian, HermitianPSD
from ..model.expressions import Indices, Vector
from .pattern import coordinate_index
from .tree import Clique


@cache
def _cone(order: int, parts: int) -> Hermitian:
    return PSD(order) if parts == 1 else HermitianPSD(order)


class Split:
    """The rows are the coordinates of D S_k D for each clique in turn.

    D_ii squared is the number of cliques that have node i. If no D S_k D then has an eigenvalue below -e, neither has
    G: small violations cannot add up to a large one.

    Attributes:
        part, row, column: For each of the rows, its place in the whole matrix.
        weight: For each of the rows, D_ii D_jj.
        pattern: The coordinates of the whole cone that some clique has, ascending.
        entry: For each of the rows, which place of the pattern it has.
        first: For each place of the pattern, the first row that has it.
        overlaps: The rows' Jacobian in the overlap variables.
        overlap_rows: For each of those, the row that adds it.
    """

    def __init__(self, whole: Hermitian, cliques: list[Clique]) -> None:
        self.whole, self.cliques = whole, cliques
        self.cones = [self.cone_of(clique.nodes.size) for clique in cliques]
        dims = [cone.dim for cone in self.cones]
        self.starts = np.cumsum([0, *dims])
        places = [
            (cone.entries[0], clique.nodes[cone.entries[1]], clique.nodes[cone.entries[2]])
            for clique, cone in zip(cliques, self.cones, strict=True)
        ]
        self.part, self.row, self.column = np.hstack(places)
        cliques_at = np.bincount(self.row[self.row == self.column])
        self.weight = np.sqrt(cliques_at[self.row] * cliques_at[self.column])
        index = coordinate_index(whole.order, self.part, self.row, self.column)
        self.pattern, self.first, self.entry = np.unique(index, return_index=True, return_inverse=True)

        self.overlap_rows = np.delete(np.arange(index.size), self.first)
        clique_of = np.repeat(np.arange(len(cliques)), dims)
        parent_of = np.array([clique.parent for clique in cliques])[clique_of[self.overlap_rows]]
        keys = clique_of * self.pattern.size + self.entry  # ascending, since each clique keeps the order of the whole
        in_parent = np.searchsorted(keys, parent_of * self.pattern.size + self.entry[self.overlap_rows])
        weight, variables = self.weight[self.overlap_rows], np.arange(self.overlap_rows.size)
        self.overlaps = sparse.csc_matrix(
            (np.r_[weight, -weight], (np.r_[self.overlap_rows, in_parent], np.r_[variables, variables])),
            (index.size, variables.size),
        )

    def cone_of(self, order: int) -> Hermitian:
        return _cone(order, self.whole.parts)

    def rows_of(self, part: Indices, row: Indices, column: Indices) -> Indices:
        """The row that each of these entries of G goes to."""
        return self.first[np.searchsorted(self.pattern, coordinate_index(self.whole.order, part, row, column))]

    def total(self, rows: Vector) -> Vector:
        """The coordinates of G on the pattern."""
        return np.bincount(self.entry, rows / self.weight).astype(float)

    def gathering(self) -> sparse.csr_matrix:
        """The matrix that takes the rows to all coordinates of G. It is as large as the whole cone."""
        places = self.pattern[self.entry], np.arange(self.entry.size)
        return sparse.csr_matrix((1 / self.weight, places), (self.whole.dim, self.entry.size))

    def multiplier(self, duals: Vector) -> Vector:
        """The coordinates of sigma on the pattern. They are the ones that multiply the entries of G."""
        return (self.weight * duals)[self.first]

    def duals(self, multiplier: Vector) -> Vector:
        """The inverse of `multiplier`, with blocks that agree."""
        return multiplier[self.entry] / self.weight

    def blocks(self, rows: Vector) -> list[Vector]:
        """The real or complex matrix of each clique."""
        pieces = np.split(rows, self.starts[1:-1])
        unpacked = (cone.unpack(piece) for cone, piece in zip(self.cones, pieces, strict=True))
        return [parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1] for parts in unpacked]

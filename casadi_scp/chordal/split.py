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


def packed(cone: Hermitian, matrix: Vector) -> Vector:
    """The coordinates of a real or complex matrix."""
    return cone.pack(np.stack([matrix.real, matrix.imag])[: cone.parts])


@cache
def _cone(order: int, parts: int) -> Hermitian:
    return PSD(order) if parts == 1 else HermitianPSD(order)


class Split:
    """One matrix as the rows of its cliques: the coordinates of D S_k D for each clique in turn.

    D_ii squared is the number of cliques that have node i. If no D S_k D then has an eigenvalue below -e, neither has
    G: small violations cannot add up to a large one.

    A place is a coordinate of the whole cone that some clique has. Several rows may stand for one place.

    Attributes:
        cones: The cone of each clique.
        starts: The first row of each clique, and then the number of rows.
        part, i, j: For each row, its entry of the whole matrix, with i >= j. Part 1 is the imaginary one.
        weight: For each row, D_ii D_jj.
        pattern: For each place, its coordinate in the whole cone. They ascend.
        place: For each row, the place that it stands for.
        first: For each place, the first row that stands for it.
        overlap_rows: For each overlap variable, the row that adds it. These are all rows but the `first`.
        overlaps: The Jacobian of the rows in the overlap variables.
    """

    def __init__(self, whole: Hermitian, cliques: list[Clique]) -> None:
        self.whole, self.cliques = whole, cliques
        self.cones = [self.cone_of(clique.nodes.size) for clique in cliques]
        self.starts = np.cumsum([0, *(cone.dim for cone in self.cones)])
        entries = []
        for clique, cone in zip(cliques, self.cones, strict=True):
            part, i_in_clique, j_in_clique = cone.entries
            entries.append((part, clique.nodes[i_in_clique], clique.nodes[j_in_clique]))
        self.part, self.i, self.j = np.hstack(entries)
        cliques_at = np.bincount(self.i[self.i == self.j])
        self.weight = np.sqrt(cliques_at[self.i] * cliques_at[self.j])
        coordinate = coordinate_index(whole.order, self.part, self.i, self.j)
        self.pattern, self.first, self.place = np.unique(coordinate, return_index=True, return_inverse=True)
        self.overlap_rows = np.delete(np.arange(self.place.size), self.first)
        self.overlaps = self._overlap_jacobian()

    def _overlap_jacobian(self) -> sparse.csc_matrix:
        """Each variable is added in its own row, and subtracted in the parent's row for the same place."""
        adding = self.overlap_rows
        clique_of = np.repeat(np.arange(len(self.cliques)), np.diff(self.starts))
        parent = np.array([clique.parent for clique in self.cliques])[clique_of[adding]]
        # (clique, place) as one number. These ascend, since each clique keeps the order of the whole cone.
        keys = clique_of * self.pattern.size + self.place
        subtracting = np.searchsorted(keys, parent * self.pattern.size + self.place[adding])
        weight, variables = self.weight[adding], np.arange(adding.size)
        entries = np.r_[adding, subtracting], np.r_[variables, variables]
        return sparse.csc_matrix((np.r_[weight, -weight], entries), (self.place.size, variables.size))

    def has_cliques_of(self, other: Split) -> bool:
        """Whether the two have the same rows and overlap variables."""
        return (self.whole, len(self.cliques)) == (other.whole, len(other.cliques)) and all(
            ours.parent == theirs.parent and np.array_equal(ours.nodes, theirs.nodes)
            for ours, theirs in zip(self.cliques, other.cliques, strict=True)
        )

    def cone_of(self, order: int) -> Hermitian:
        return _cone(order, self.whole.parts)

    def rows_of(self, part: Indices, i: Indices, j: Indices) -> Indices:
        """The row that each of these entries of G goes to."""
        places = np.searchsorted(self.pattern, coordinate_index(self.whole.order, part, i, j))
        return self.first[places]

    def total(self, rows: Vector) -> Vector:
        """The coordinate of G at each place, from the values of the rows."""
        return np.bincount(self.place, rows / self.weight).astype(float)

    def gathering(self) -> sparse.csr_matrix:
        """The matrix that takes the rows to all coordinates of G. It is as high as the whole cone."""
        entries = self.pattern[self.place], np.arange(self.place.size)
        return sparse.csr_matrix((1 / self.weight, entries), (self.whole.dim, self.place.size))

    def multiplier(self, duals: Vector) -> Vector:
        """The coordinate of sigma at each place, from the multipliers of the rows: the one that multiplies G's."""
        return (self.weight * duals)[self.first]

    def duals(self, multiplier: Vector) -> Vector:
        """The inverse of `multiplier`, with blocks that agree."""
        return multiplier[self.place] / self.weight

    def blocks(self, rows: Vector) -> list[Vector]:
        """The real or complex matrix of each clique, from a number for each row."""
        pieces = np.split(rows, self.starts[1:-1])
        unpacked = (cone.unpack(piece) for cone, piece in zip(self.cones, pieces, strict=True))
        return [parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1] for parts in unpacked]

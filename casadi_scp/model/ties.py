"""Which rows of c must share their units, so that a change of units leaves every cone as it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..algebra import Hermitian, SecondOrder
from .expressions import Indices, Vector
from .model import Model


@dataclass(frozen=True)
class Ties:
    """The unit of row i is the geometric mean of those of rows left[i] and right[i].

    In a matrix these are the diagonal entries of its row and column, which gives D M D. In a second-order cone both
    are the first row, and elsewhere the row itself.
    """

    left: Indices
    right: Indices
    in_cone: NDArray[np.bool_]  # other than an orthant

    def tied(self, sizes: Vector) -> Vector:
        """Positive sizes of the rows, made into units that leave every cone as it is.

        The rows of a second-order cone share the largest. A matrix keeps those of its diagonal.
        """
        shares_head, heads = self.left == self.right, sizes.copy()
        np.fmax.at(heads, self.left[shares_head], sizes[shares_head])
        return np.where(shares_head, heads[self.left], np.sqrt(heads[self.left]) * np.sqrt(heads[self.right]))


def ties_of(model: Model) -> Ties:
    return model.once("ties", lambda: _find_ties(model))


def _find_ties(model: Model) -> Ties:
    left, right, in_cone = np.arange(model.m), np.arange(model.m), np.zeros(model.m, dtype=bool)
    for placement in model.simple_cones():
        cone, first = placement.cone, model.cone_rows.start + placement.start
        rows = slice(first, first + cone.dim)
        if isinstance(cone, SecondOrder):
            left[rows] = right[rows] = first
            in_cone[rows] = True
        elif isinstance(cone, Hermitian):
            _, row, column = cone.entries
            diagonal = first + np.flatnonzero(row == column)
            left[rows], right[rows], in_cone[rows] = diagonal[row], diagonal[column], True
    return Ties(left, right, in_cone)

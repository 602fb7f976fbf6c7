"""Linear algebra for systems that may be singular."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..algebra import Cone
from ..model.expressions import Vector
from ..model.memory import require_memory

_PROBE_ENTRIES = 2**20  # in one batch of products
_DENSE_ROW = 40  # at this many nonzeros in the mean row, a sparse factor fills in and LAPACK is faster
_LARGEST_DENSE = 6000  # rows
_REFINEMENTS = 20
# Refinement ends at the first residual, or when that keeps the second share. Up to the third, a solution exists.
_EXACT, _LEVEL, _CONSISTENT = 1e-12, 0.7, 1e-6


def diagonal(values: Vector) -> sparse.csr_matrix:
    return sparse.csr_matrix((values, np.arange(values.size), np.arange(values.size + 1)), (values.size, values.size))


def row_maxima(matrix: sparse.spmatrix) -> Vector:
    entries, maxima = matrix.tocoo(), np.zeros(matrix.shape[0])
    np.maximum.at(maxima, entries.row, np.abs(entries.data))
    return maxima


def reciprocal(sizes: Vector) -> Vector:
    """The factors that bring each size to 1. A size of 0 is left alone."""
    return 1 / np.where(sizes > 1e-300, sizes, 1.0)


def multiplication(cone: Cone, u: Vector, leading: Vector) -> sparse.csr_matrix:
    """The matrix of v -> u∘v, after the diagonal entries `leading`. One product gives a column of every block."""
    sizes = cone.block_sizes
    start = (np.cumsum(sizes) - sizes).repeat(sizes)  # for each coordinate: the first of its block
    place = np.arange(cone.dim) - start  # and its number within that block
    entries = [(leading, np.arange(leading.size), np.arange(leading.size))]
    widest, batch = sizes.max(initial=0), 1 + _PROBE_ENTRIES // max(1, cone.dim)
    for first in range(0, widest, batch):
        probes = place == np.arange(first, min(widest, first + batch))[:, None]  # each is one at one place
        columns = cone.product(u, probes)
        probe, row = np.nonzero(columns)
        entries.append((columns[probe, row], leading.size + row, leading.size + start[row] + first + probe))
    values, row, column = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (row, column)), (leading.size + cone.dim,) * 2)


class ShiftedSystem:
    """Solves with `matrix` through the LU factors of `matrix + shift`, which must be regular.

    Each row is first divided by its largest entry.
    """

    def __init__(self, matrix: sparse.spmatrix, shift: sparse.spmatrix) -> None:
        size = matrix.shape[0]
        self._weights = reciprocal(row_maxima(matrix + shift))[:, None]
        weights = diagonal(self._weights.ravel())
        self._matrix, shifted = weights @ matrix, weights @ (matrix + shift)
        self._dense = size <= _LARGEST_DENSE and shifted.nnz >= _DENSE_ROW * size
        self._factors: Any = None  # without factors, every solution is NaN
        if self._dense:
            require_memory(8 * size**2, "the KKT matrix")
            self._factors = linalg.lapack.dgetrf(shifted.toarray(order="F"), overwrite_a=True)[:2]
        elif np.isfinite(shifted.data).all():
            with suppress(RuntimeError):  # a zero pivot
                self._factors = splu(shifted.tocsc())

    def solve_shifted(self, right: Vector) -> Vector:
        """For one vector, with `matrix + shift` itself."""
        return self._substitute(self._weights[:, 0] * right, False)

    def solve(self, right: Vector, transposed: bool = False) -> tuple[Vector, bool]:
        """A solution for each column, and whether they all exist. Where one does not, it is a best fit."""
        matrix, right = (self._matrix.T, right) if transposed else (self._matrix, self._weights * right)
        solution, residual, error = np.zeros(right.shape), right, np.inf
        scale = reciprocal(np.abs(right).max(axis=0))
        for _ in range(_REFINEMENTS):
            solution += self._substitute(residual, transposed)
            residual = right - matrix @ solution
            error, last = (np.abs(residual) * scale).max(initial=0.0), error
            if not _EXACT < error < _LEVEL * last:
                break
        return self._weights * solution if transposed else solution, bool(error <= _CONSISTENT)

    def _substitute(self, right: Vector, transposed: bool) -> Vector:
        if self._dense:
            return linalg.lu_solve(self._factors, right, trans=int(transposed), check_finite=False)
        return np.nan * right if self._factors is None else self._factors.solve(right, "T" if transposed else "N")

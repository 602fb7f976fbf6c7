"""The least shift that makes a Newton matrix positive definite. The rootfinder does not show its own pivots."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ...model.expressions import Vector, triplet

_ROUNDING = 1e-14  # the diagonal grows by this share, so that a singular Hessian still has pivots
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-20, 1e30
_FIRST_SHIFT, _LEAST_FIRST_SHIFT = 1e-6, 1e-12
_SMALL_STRIDE, _LARGE_STRIDE = 4, 30
_WIDEST_BAND = 10  # times the nonzeros. Up to there, LAPACK's speed outweighs the zeros that it works on.

Solve = Callable[[Vector], Vector]


class Convexifier:
    """For symmetric matrices of one pattern, whose last `border` rows each bring one negative pivot."""

    def __init__(self, pattern: ca.Sparsity, border: int) -> None:
        (row, column), size = triplet(pattern), pattern.size1()
        self._border = border
        self._diagonal = np.flatnonzero(row == column)[: size - border]  # the nonzeros that are shifted
        self._matrix = sparse.csc_matrix((np.ones(row.size), row, pattern.colind()), shape=pattern.shape)

        # In LAPACK's band storage, row i stands at place[i], and the nonzeros `lower` stand at `in_band`.
        self._order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True).astype(np.intp)
        self._place = np.argsort(self._order)
        depth = self._place[row] - self._place[column]
        self._width = int(depth.max()) + 1
        self._is_banded = not border and self._width * size <= _WIDEST_BAND * row.size
        self._lower = np.flatnonzero(depth >= 0)
        self._in_band = (self._place[column] * self._width + depth)[self._lower]

        self.shift = 0.0
        self.solve: Solve | None = None  # with the latest matrix, shifted; None if no shift would do

    def __call__(self, entries: Vector, last_shift: Vector) -> list[Callable[[], Vector]]:
        """What to add to the diagonal of the matrix with these nonzeros, as a Callback gives it."""
        diagonal, shifted = entries[self._diagonal], entries.copy()
        least = _ROUNDING * np.abs(diagonal) + _LEAST_SHIFT
        self.shift, self.solve = 0.0, None
        while self.shift <= _LARGEST_SHIFT and np.isfinite(entries).all():
            shifted[self._diagonal] = diagonal + (least + self.shift)
            if solve := (self._factor_band if self._is_banded else self._factor_sparse)(shifted):
                self.solve = solve
                break
            self.shift = _next_shift(self.shift, last_shift.item())
        return [lambda: least + self.shift]

    def _factor_band(self, entries: Vector) -> Solve | None:
        band = np.zeros(self._order.size * self._width)
        band[self._in_band] = entries[self._lower]
        factor, failure = dpbtrf(band.reshape(-1, self._width).T, lower=1, overwrite_ab=1)
        return None if failure else partial(self._solve_band, factor)

    def _solve_band(self, factor: Vector, force: Vector) -> Vector:
        return dpbtrs(factor, force[self._order], lower=1)[0][self._place]

    def _factor_sparse(self, entries: Vector) -> Solve | None:
        self._matrix.data[:] = entries
        solve = factor_with_inertia(self._matrix, self._border)
        if solve is None:
            return None
        return lambda force: solve(np.concatenate([force, np.zeros(self._border)]))[: force.size]


def factor_with_inertia(matrix: sparse.csc_matrix, negative: int) -> Solve | None:
    """None unless the symmetric matrix has this many negative eigenvalues, and the rest are positive.

    With every pivot on the diagonal, LU is LDL', and the pivots have the signs of the eigenvalues.
    """
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return None
    is_symmetric = (factors.perm_r == factors.perm_c).all()
    return factors.solve if is_symmetric and (~(factors.U.diagonal() > 0)).sum() == negative else None


def _next_shift(shift: float, last: float) -> float:
    """Small strides near the shift that the last step needed, and large ones if it needed none."""
    if last == 0:
        return _LARGE_STRIDE * shift if shift else _FIRST_SHIFT
    return _SMALL_STRIDE * shift if shift else max(_LEAST_FIRST_SHIFT, last / _SMALL_STRIDE)

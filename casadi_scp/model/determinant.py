"""`log_det`, as a graph that CasADi can differentiate."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from .expressions import as_expression, nonzeros
from .lock import SYMBOLIC_WORK

_ASYMMETRY = 1e-6  # of the diagonal's size; it changes the result by its square


def log_det(M: Any) -> Any:
    """The logarithm of the determinant of the symmetric matrix M. It is NaN unless M is positive definite.

    SX, MX and DM give their own kind, and other numbers a float.
    """
    with SYMBOLIC_WORK:
        matrix = as_expression(M, "`M` of log_det")
        if matrix.size1() != matrix.size2() and matrix.numel():
            raise ModelError(f"`M` of log_det must be square, but has shape {matrix.shape}.")
        if not matrix.numel():
            matrix = type(matrix)(0, 0)
        symbol = ca.SX.sym("M", matrix.sparsity())
        value = ca.if_else(_is_symmetric(symbol), 0, np.nan) + _sum_of_log_pivots((symbol + symbol.T) / 2)
        result = ca.Function("log_det", [symbol], [ca.densify(value)])(matrix)
    return float(result) if isinstance(result, ca.DM) and not isinstance(M, ca.DM) else result


def _is_symmetric(matrix: ca.SX) -> ca.SX:
    skew, roots = ca.tril(matrix - matrix.T, False), ca.sqrt(ca.densify(ca.diag(matrix)))
    rows, columns = skew.sparsity().get_triplet()
    if not rows:
        return ca.SX(1)
    return ca.sum1(ca.fabs(nonzeros(skew)) > _ASYMMETRY * roots[rows] * roots[columns]) == 0


def _sum_of_log_pivots(matrix: ca.SX) -> ca.SX:
    """The pivots of LDL' are all positive just when the matrix is positive definite. Structural zeros cost nothing."""
    total, lower = ca.SX(0), ca.tril(matrix)
    while lower.numel():
        pivot, column = ca.densify(lower[0, 0]), lower[1:, 0]
        total += ca.log(ca.if_else(pivot > 0, pivot, np.nan))
        if lower.is_scalar():
            break
        lower = lower[1:, 1:] - ca.tril((column / pivot) @ column.T)
    return total

"""The entries of a matrix inequality that can be other than zero."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..algebra import Hermitian
from ..model.expressions import Expression, Indices, Vector, is_plain, triplet

_Flags = NDArray[np.bool_]


class Zeros:
    """The entries of a column that vanish although it stores them, as a sum with a NumPy array stores all.

    Attributes:
        suspected: Those that are zero at one point, which is cheap to find. They only tell whether to ask for `proved`.
    """

    def __init__(self, values: Expression, may_expand: bool) -> None:
        self._function: ca.Function | None = None
        self._proved: _Flags | None = None
        if not isinstance(values, ca.MX):
            self.suspected = self._proved = _are_zero_numbers(values)
            return
        self.suspected = np.zeros(values.numel(), dtype=bool)
        symbols = ca.symvar(values)
        self._function = ca.Function("entries", symbols, [values])
        if may_expand and is_plain(self._function):
            random = np.random.default_rng(0)
            point = [ca.DM(x.sparsity(), ca.DM(random.uniform(0.1, 0.9, x.nnz()).tolist())) for x in symbols]
            with suppress(RuntimeError):  # the model is undefined here
                self.suspected = np.array(self._function.call(point)[0].nonzeros()) == 0

    def proved(self) -> _Flags:
        """Those that SX simplifies to zero. CasADi's dependencies would not do, since they miss an index in a table."""
        if self._proved is None:
            self._proved = np.zeros_like(self.suspected)
            if self._function is not None and self.suspected.any():
                with suppress(RuntimeError):  # a node with no SX form
                    expanded = self._function.expand()
                    self._proved = _are_zero_numbers(expanded.call(expanded.sx_in())[0])
        return self._proved


def _are_zero_numbers(column: Expression) -> _Flags:
    zero = np.ones(column.numel(), dtype=bool)
    zero[ca.sparsify(column).row()] = False
    return zero


class Entries(NamedTuple):
    """Entry k lies at (row, column) in the real part's lower triangle, or in the imaginary part's strict one.

    The cone's coordinate there is `scale[k]` times the stored value number `source[k]`.
    """

    part: Indices
    row: Indices
    column: Indices
    scale: Vector
    source: Indices

    def chosen(self, mask: _Flags) -> Entries:
        return Entries._make(array[mask] for array in self)


def entries_of_matrices(parts: tuple[Expression, ...], first: int) -> Entries:
    """For matrices whose stored values are numbered in turn from `first` on."""
    row, column = np.hstack([triplet(matrix.sparsity()) for matrix in parts])
    part = np.repeat(np.arange(len(parts)), [matrix.nnz() for matrix in parts])
    entries = Entries(part, row, column, np.where(row == column, 1.0, 2**0.5), first + np.arange(row.size))
    return entries.chosen(np.where(part == 0, row >= column, row > column))


def entries_of_rows(cone: Hermitian, start: int, stored_rows: Indices) -> Entries:
    """For a cone that takes the rows of a sparse column from `start` on. This inverts `coordinate_index`."""
    source = np.arange(*np.searchsorted(stored_rows, [start, start + cone.dim]))
    part, in_triangle = np.divmod(stored_rows[source] - start, _triangle(cone.order))
    row_of_triangle = (np.sqrt(8 * in_triangle + 1).astype(int) - 1) // 2
    column = in_triangle - _triangle(row_of_triangle)
    return Entries(part, row_of_triangle + part, column, np.ones(source.size), source)


def coordinate_index(order: int, part: Indices, row: Indices, column: Indices) -> Indices:
    """The place of each entry among the coordinates of a real or complex cone.

    Those are the real part's lower triangle by rows, and then the imaginary part's, which starts in row 1.
    """
    return part * _triangle(order) + _triangle(row - part) + column


def _triangle(rows: Any) -> Any:
    return rows * (rows + 1) // 2

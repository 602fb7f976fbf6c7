"""Finds the rows of an expression that are one entry of a symbol, scaled and shifted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError
from ..model.expressions import Vector, as_column, dense, from_vector, nonzeros, triplet

# Derivatives alone would take x + floor(x) for affine, so only polynomial and rational graphs are asked.
_PLAIN = {
    *(ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS),
    *(ca.OP_RESHAPE, ca.OP_TRANSPOSE, ca.OP_PROJECT, ca.OP_SPARSITY_CAST, ca.OP_HORZREPMAT),
    *(ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT, ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT),
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV, ca.OP_MTIMES),
}


@dataclass(frozen=True)
class Entries:
    """expression[rows] = slopes * x[columns] + offsets."""

    rows: NDArray[np.int_] = field(default_factory=lambda: np.empty(0, int))
    columns: NDArray[np.int_] = field(default_factory=lambda: np.empty(0, int))
    slopes: Vector = field(default_factory=lambda: np.empty(0))
    offsets: Vector = field(default_factory=lambda: np.empty(0))

    def solved_for(self, rows: ca.MX) -> ca.MX:
        """x[columns], from the values of the `rows`."""
        return (rows - from_vector(self.offsets)) / from_vector(self.slopes)


def stacked(symbols: Iterable[ca.MX]) -> ca.MX:
    """The nonzeros of the symbols, as one column that can be a Function's input."""
    symbols = list(symbols)
    column = ca.veccat(ca.MX(0, 1), *symbols)
    return column if column.is_dense() else ca.vertcat(*(nonzeros(symbol) for symbol in symbols if symbol.nnz()))


def are_plain(x: ca.MX, expressions: Sequence[ca.MX]) -> list[bool]:
    """Which expressions are rational functions of x and of no other symbol."""
    function = ca.Function("expressions", [x], list(expressions), {"allow_free": True})
    plain = [True] * len(expressions)
    spoilt: set[int] = set()  # the registers of the Function that now hold what is not plain
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation in _PLAIN and not spoilt:
            continue
        # What an input reads and what an output writes are numbers of the Function's arguments, and no registers.
        reads = () if operation == ca.OP_INPUT else function.instruction_input(k)
        writes = function.instruction_output(k)
        is_plain = operation in _PLAIN and spoilt.isdisjoint(reads)
        if operation == ca.OP_OUTPUT:
            plain[writes[0]] &= is_plain
        elif is_plain:
            spoilt.difference_update(writes)
        else:
            spoilt.update(register for register in writes if register >= 0)  # -1 is a result that nothing reads
    return plain


def single_entries(x: ca.MX, column: ca.MX) -> tuple[Entries, int]:
    """Those rows of a plain, dense column, and how many other rows depend on x.

    Such a row depends on one entry of x, and its derivative on none. Its value at x = 0 is the offset.
    """
    derivative = dense(ca.jtimes(column, x, ca.MX.ones(x.sparsity())))
    function = ca.Function("entries", [x], [column, derivative])
    offsets, slopes = (np.array(value.nonzeros()) for value in function.call([ca.DM.zeros(x.sparsity())]))
    rows, columns = triplet(function.jac_sparsity(0, 0))
    variables_in_row = np.bincount(rows, minlength=offsets.size)
    is_single = (variables_in_row == 1) & (slopes != 0) & np.isfinite(slopes) & np.isfinite(offsets)
    curved_rows = function.jac_sparsity(1, 0).row()
    is_single[curved_rows] = False
    rows, columns = rows[is_single[rows]], columns[is_single[rows]]
    return Entries(rows, columns, slopes[rows], offsets[rows]), np.count_nonzero(variables_in_row) - rows.size


def entries_set_by(target: ca.MX, x: ca.MX, what: str) -> Entries:
    """What giving `target` a value means for x. Rows count all its entries, by columns."""
    column = dense(as_column(target))
    if column.numel() and are_plain(x, [column])[0]:
        entries, others = single_entries(x, column)
        if entries.rows.size and not others:
            return entries
    raise ModelError(
        f"{what} cannot be given a value. Each of its entries must be one entry of a variable or a parameter, "
        "which may be scaled and shifted."
    )

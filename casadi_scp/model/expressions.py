"""Turning what users pass into CasADi expressions and NumPy vectors."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..errors import ModelError
from .serialisation import may_have_own_derivatives

Expression = Any  # casadi.SX, casadi.MX or casadi.DM
Vector = NDArray[np.float64]
Indices = NDArray[np.int_]

_SYMBOLIC = ca.SX, ca.MX
_MAPS = {"Map", "OmpMap", "ThreadMap", "MapSum"}
_OPEN_FUNCTIONS = {"SXFunction", "MXFunction", *_MAPS}


def as_expression(value: Any, what: str) -> Expression:
    """`value` as SX, MX or DM. A flat list is stacked into a column; a list of lists gives a matrix."""
    if isinstance(value, _SYMBOLIC):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return ca.DM(value)
    for conversion in ("__SX__", "__MX__"):  # the structures of casadi.tools
        if not isinstance(value, ca.DM) and hasattr(value, conversion):
            return getattr(value, conversion)()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and _holds_casadi(value):
        return _stacked(value, what)
    numbers = np.array(value.nonzeros()) if isinstance(value, ca.DM) else as_numbers(value, what)
    if numbers.ndim > 2:
        raise ModelError(f"{what} has {numbers.ndim} dimensions; pass a scalar, a vector or a matrix.")
    if not np.isfinite(numbers).all():
        raise ModelError(f"{what} contains NaN or an infinity; pass finite numbers.")
    if isinstance(value, ca.DM):
        return value
    return ca.DM(numbers) if numbers.size else ca.DM(0, 1 if numbers.ndim < 2 else numbers.shape[1])


def refuse_comparison(expression: Expression, what: str) -> None:
    """CasADi takes `a >= b` for the number 0 or 1, which as a constraint would be ignored without a word."""
    if isinstance(expression, ca.DM) or not expression.nnz():
        return
    first = expression.nz[0] if isinstance(expression, ca.SX) else expression
    while first.is_op(ca.OP_VERTCAT):
        first = first.dep(0)
    if first.op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
        raise ModelError(f"{what} holds a comparison, whose value is 0 or 1. For a >= b or a == b, pass a - b.")


def _holds_casadi(items: Any) -> bool:
    if isinstance(items, list | tuple):
        return any(map(_holds_casadi, items))
    return isinstance(items, ca.SX | ca.MX | ca.DM)


def _stacked(items: list | tuple, what: str) -> Expression:
    rows = [
        [as_expression(entry, what) for entry in (row if isinstance(row, list | tuple) else [row])] for row in items
    ]
    try:
        return ca.vertcat(*(ca.horzcat(*row) for row in rows))
    except (RuntimeError, NotImplementedError, TypeError):
        raise ModelError(
            f"The entries of {what} cannot be stacked: their sizes differ, or they mix SX and MX."
        ) from None


def as_numbers(value: Any, what: str) -> Vector:
    """A new float64 array with the contents of a number, list, array or DM."""
    if isinstance(value, ca.SX | ca.MX):
        raise ModelError(f"{what} is symbolic; pass numbers.")
    if not isinstance(value, np.ndarray):
        if hasattr(value, "__DM__") and not isinstance(value, ca.DM):
            value = value.__DM__()
        if isinstance(value, list | tuple) and _holds_casadi(value):
            return as_numbers(_stacked(value, what), what)
        if isinstance(value, ca.DM):
            return np.array(value.full())
        if hasattr(value, "toarray"):  # SciPy's sparse matrices
            value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and value is not None:
            return np.array(array, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{what} must be a real number or a rectangular array of them, but is {value!r:.60}.")


def as_vector(value: Any, size: int, what: str, shape: tuple[int, int] | None = None) -> Vector:
    """A new vector of `size` numbers. A scalar is repeated; a matrix of the given `shape` is read by columns."""
    numbers = as_numbers(value, what)
    if numbers.shape == (size,):
        return numbers
    if numbers.size == 1:
        return np.full(size, numbers.item())
    if numbers.size == size and (size == 0 or size in numbers.shape or numbers.shape == shape):
        return numbers.ravel(order="F")
    raise ModelError(f"{what} has shape {numbers.shape}, but must be a scalar or have {size} entries.")


def mapped_function(function: ca.Function) -> ca.Function | None:
    """The Function that a map repeats."""
    return function.get_function("f") if function.class_name() in _MAPS else None


def callees(function: ca.Function) -> list[ca.Function]:
    """All Functions inside `function`, at any depth. CasADi 3.7 does not look into maps."""
    found: dict[int, ca.Function] = {}
    pending = [function]
    while pending:
        outer = pending.pop()
        inner = mapped_function(outer)
        listed = outer.find_functions() if inner is None else [inner, *inner.find_functions()]
        pending += [callee for callee in listed if hash(callee) not in found and callee.class_name() in _MAPS]
        found |= {hash(callee): callee for callee in listed}
    return [*found.values()]


def is_transparent(function: ca.Function) -> bool:
    """Whether `function` is plain arithmetic throughout: no integrator, interpolant, rootfinder or Callback."""
    return all(inner.class_name() in _OPEN_FUNCTIONS for inner in callees(function))


def is_plain(function: ca.Function) -> bool:
    """Whether `function` is transparent, and would keep its derivatives if the calls in it were expanded."""
    return all(map(is_open, callees(function)))


def is_open(function: ca.Function) -> bool:
    """Whether a call of `function` may be replaced by its graph, whatever that calls in turn."""
    if function.class_name() not in _OPEN_FUNCTIONS or not all([*function.is_diff_in(), *function.is_diff_out()]):
        return False
    return not may_have_own_derivatives(function)


# Passing a matrix to a function of CasADi costs as much as thirty calls of its own methods, so these two ask first.
def as_column(matrix: Expression) -> Expression:
    return matrix if matrix.is_column() else ca.vec(matrix)


def dense(matrix: Expression) -> Expression:
    return matrix if matrix.is_dense() else ca.densify(matrix)


def from_vector(values: Vector) -> ca.DM:
    return ca.DM(values) if values.size else ca.DM(0, 1)


def from_sparse(matrix: sparse.spmatrix) -> ca.DM:
    columns = sparse.csc_matrix(matrix).sorted_indices()
    # CasADi converts lists many times faster than it does arrays.
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, ca.DM(columns.data.tolist())) if columns.nnz else ca.DM(pattern)


def nonzeros(expression: Expression, indices: NDArray[np.int_] | None = None) -> Expression:
    """The chosen nonzeros of `expression`, or all of them, as a dense column."""
    if not (expression.nnz() if indices is None else indices.size):
        return type(expression)(0, 1)
    if expression.size2() != 1 or not expression.is_dense():
        expression = ca.sparsity_cast(expression, ca.Sparsity.dense(expression.nnz(), 1))
    if indices is None or indices.size == expression.nnz() and (indices == np.arange(indices.size)).all():
        return expression
    return expression[indices.tolist(), 0]


def triplet(sparsity: ca.Sparsity) -> tuple[NDArray[np.int_], NDArray[np.int_]]:
    """The row and the column of each nonzero."""
    return np.array(sparsity.row(), dtype=int), np.array(sparsity.get_col(), dtype=int)

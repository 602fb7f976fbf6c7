"""Reads the Jacobian of an affine MX graph, or the Hessian of a quadratic one, as a sparse matrix.

Differentiating A @ x takes one sweep for each colour of A, which a dense row or column makes quadratic.
Walking the graph takes time in proportion to the nonzeros.

The walk gives each node a slope S, such that its nonzeros are S [x; z] plus a constant. A product of two entries that
both depend on x counts as one more variable, z_k = (L_k x + a_k) (R_k x + b_k). An affine graph has none. In a
quadratic one, L and R have no z, and the Hessian of w . z is L' diag(w) R plus its transpose.
"""

from __future__ import annotations

from typing import TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from ..expressions import Expression, Indices, triplet
from ..memory import require_room_for_products
from .steps import JOINS, MOVES, SPLITS

_MOST_NODES = 20_000  # a graph of this many nodes is scalar code, which CasADi differentiates faster
_IN_ORDER = {ca.OP_RESHAPE, ca.OP_SPARSITY_CAST, *JOINS}  # their nonzeros are those of their operands in turn
_SELECTIONS = {ca.OP_HORZREPMAT, *MOVES} - _IN_ORDER

# [nonzero of a node, entry of [x; z]]. Columns past its width are zero. None if the node does not depend on x.
Slope: TypeAlias = sparse.csr_matrix | None


class _NoMatrix(Exception):
    """A coefficient depends on p, or a node is of a kind that is not read."""


def affine_jacobian(x: Expression, p: Expression, column: Expression) -> sparse.coo_matrix | None:
    """`column` is dense and known to be affine. None if its Jacobian is not made of numbers that can be read."""
    try:
        return _entries(_widened(_Reader(x.numel()).slope(x, p, column), x.numel()))
    except _NoMatrix:
        return None


def quadratic_hessian(x: Expression, p: Expression, terms: Expression) -> sparse.coo_matrix | None:
    """The same for the upper triangle of the Hessian of a sum of terms that are known to be quadratic."""
    n, reader = x.numel(), _Reader(x.numel())
    try:
        slope = reader.slope(x, p, terms)
    except _NoMatrix:
        return None
    weights = np.bincount(slope.indices, slope.data, reader.columns)[n:]  # of each z in the sum of all terms
    left, right = (_widened(_stacked(factors), n) for factors in (reader.left, reader.right))
    require_room_for_products(np.diff(left.indptr), np.diff(right.indptr))
    half = left.T @ right.multiply(weights[:, None]).tocsr()
    return _entries(sparse.triu(half + half.T))


def _entries(matrix: sparse.spmatrix) -> sparse.coo_matrix:
    matrix = matrix.tocoo()
    matrix.eliminate_zeros()
    return matrix


def _widened(slope: sparse.csr_matrix, width: int) -> sparse.csr_matrix:
    """With this many columns. Those that are added or dropped are empty."""
    if slope.shape[1] == width:
        return slope
    return sparse.csr_matrix((slope.data, slope.indices, slope.indptr), (slope.shape[0], width))


def _stacked(slopes: list[sparse.csr_matrix]) -> sparse.csr_matrix:
    width = max((slope.shape[1] for slope in slopes), default=1)
    return sparse.vstack([sparse.csr_matrix((0, width)), *(_widened(slope, width) for slope in slopes)], format="csr")


def _units(first: int, count: int) -> sparse.csr_matrix:
    """The slope of `count` entries of [x; z] themselves."""
    return sparse.eye(count, first + count, first, format="csr")


class _Reader:
    """`left` and `right` are the rows of L and R, in blocks. `columns` counts x and the z so far."""

    def __init__(self, n: int) -> None:
        self.columns = n
        self.left: list[sparse.csr_matrix] = []
        self.right: list[sparse.csr_matrix] = []

    def slope(self, x: Expression, p: Expression, column: Expression) -> sparse.csr_matrix:
        function = ca.Function("column", [x, p], [column])
        if function.n_instructions() > _MOST_NODES:
            raise _NoMatrix
        work: dict[int, Slope] = {}  # by the place in the Function's work vector
        pieces: list[tuple[int, sparse.csr_matrix]] = []  # of the output, each with its offset
        for k in range(function.n_instructions()):
            node, operation = function.instruction_MX(k), function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_INPUT:
                is_of_x = sources[0] == 0
                work[targets[0]] = _units(node.info()["offset"], node.nnz()) if is_of_x else None
            elif operation == ca.OP_OUTPUT:
                pieces.append((node.info()["offset"], _or_zero(work.get(sources[0]), node.dep(0).nnz())))
            else:
                slopes = [work.get(source) for source in sources]
                is_constant = all(slope is None for slope in slopes)
                results = [None] * len(targets) if is_constant else self._results(node, operation, slopes)
                work.update({target: slope for target, slope in zip(targets, results, strict=True) if target >= 0})
        return _stacked([slope for _, slope in sorted(pieces, key=lambda piece: piece[0])])

    def _results(self, node: Expression, operation: int, slopes: list[Slope]) -> list[Slope]:
        """The slope of each result of a node, from those of its operands, of which at least one is not None."""
        operands = [node.dep(i) for i in range(len(slopes))]
        full = [_or_zero(slope, operand.nnz()) for slope, operand in zip(slopes, operands, strict=True)]
        if operation in SPLITS:
            offsets = node.info()["offset"]
            return [full[0][start:stop] for start, stop in zip(offsets, offsets[1:], strict=False)]
        if operation in _IN_ORDER:
            return [_stacked(full)]
        if operation in _SELECTIONS:
            return [_selection(node, operands[0]) @ full[0]]
        if operation in (ca.OP_NEG, ca.OP_TWICE):
            return [(-1.0 if operation == ca.OP_NEG else 2.0) * full[0]]
        if operation in (ca.OP_ADD, ca.OP_SUB):
            left, right = (_broadcast(slope, node.nnz()) for slope in full)
            return [_sum(left, right if operation == ca.OP_ADD else -right)]
        if operation in (ca.OP_MUL, ca.OP_SQ):
            return [self._entrywise(operands, slopes, node.nnz())]
        if operation == ca.OP_DIV and (divisors := _numbers(operands[1])).all():
            return [_scaled(1 / divisors, _broadcast(full[0], node.nnz()))]
        if operation == ca.OP_DOT:
            return [_total(self._entrywise(operands, slopes, operands[0].nnz()))]
        if operation == ca.OP_BILIN:  # a' M b
            return [self._bilinear(_matrix(operands[0]), operands[1:], slopes[1:])]
        if operation == ca.OP_MTIMES:  # z + a @ b
            return [_sum(full[0], self._product(node, operands[1:], slopes[1:]))]
        raise _NoMatrix

    def _entrywise(self, operands: list[Expression], slopes: list[Slope], count: int) -> sparse.csr_matrix:
        """The first operand times the last, entry by entry, with `count` nonzeros. Either may be a scalar."""
        first, second = slopes[0], slopes[-1]
        if first is None or second is None:
            number, slope = (operands[0], second) if first is None else (operands[-1], first)
            return _scaled(_numbers(number), _broadcast(slope, count))
        return self._new_products(_broadcast(first, count), _broadcast(second, count))

    def _new_products(self, left: sparse.csr_matrix, right: sparse.csr_matrix) -> sparse.csr_matrix:
        """One more z for each row of the two slopes."""
        self.left.append(left)
        self.right.append(right)
        self.columns += left.shape[0]
        return _units(self.columns - left.shape[0], left.shape[0])

    def _bilinear(self, matrix: sparse.spmatrix, operands: list[Expression], slopes: list[Slope]) -> sparse.csr_matrix:
        """a' matrix b, for the dense columns a and b."""
        first, second = slopes
        if first is None:
            return sparse.csr_matrix(_numbers(operands[0])) @ matrix @ second
        if second is None:
            return sparse.csr_matrix(_numbers(operands[1])) @ matrix.T @ first
        return _total(self._new_products(first, matrix.tocsr() @ second))

    def _product(self, node: Expression, operands: list[Expression], slopes: list[Slope]) -> sparse.csr_matrix:
        """The matrix product a b, on the nonzeros of `node`. If both depend on x, it must be a row times a column."""
        (a, b), (first, second) = operands, slopes
        if first is None and second is None:
            return _or_zero(None, node.nnz())
        if first is not None and second is not None:
            if node.nnz() != 1 or not (a.is_row() and a.is_dense() and b.is_column() and b.is_dense()):
                raise _NoMatrix
            return _total(self._new_products(first, second))
        # `shares` is what each nonzero of the factor that varies adds to vec(a b), for a unit of its own.
        height = node.size1()
        if first is None:  # b[k, j] adds column k of a to column j
            k, j = triplet(b.sparsity())
            slope, shares = second, _matrix(a)[:, k].tocoo()
            positions = j[shares.col] * height + shares.row
        else:  # a[i, k] adds row k of b to row i
            i, k = triplet(a.sparsity())
            slope, shares = first, _matrix(b).T.tocsc()[:, k].tocoo()
            positions = shares.row.astype(int) * height + i[shares.col]
        nonzero = _nonzeros_at(node, positions)
        is_stored = nonzero >= 0
        entries = shares.data[is_stored], (nonzero[is_stored], shares.col[is_stored])
        return sparse.csr_matrix(entries, (node.nnz(), k.size)) @ slope


def _or_zero(slope: Slope, rows: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((rows, 1)) if slope is None else slope


def _sum(first: sparse.csr_matrix, second: sparse.csr_matrix) -> sparse.csr_matrix:
    width = max(first.shape[1], second.shape[1])
    return _widened(first, width) + _widened(second, width)


def _scaled(factors: np.ndarray, slope: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.diags(np.broadcast_to(factors, slope.shape[0]), format="csr") @ slope


def _total(slope: sparse.csr_matrix) -> sparse.csr_matrix:
    """The slope of the sum of all entries."""
    return sparse.csr_matrix(np.ones((1, slope.shape[0]))) @ slope


def _value(operand: Expression) -> ca.DM:
    """Of an operand that depends on no symbol."""
    if operand.is_constant():
        return operand.to_DM()
    if ca.symvar(operand):
        raise _NoMatrix
    return ca.evalf(operand)


def _numbers(operand: Expression) -> np.ndarray:
    return np.array(_value(operand).nonzeros())


def _broadcast(slope: sparse.csr_matrix, rows: int) -> sparse.csr_matrix:
    if slope.shape[0] == rows:
        return slope
    if slope.shape[0] != 1:
        raise _NoMatrix
    return slope[np.zeros(rows, dtype=int)]


def _selection(node: Expression, operand: Expression) -> sparse.csr_matrix:
    """The 0-1 matrix of a node that only moves nonzeros, found by passing their numbers through it."""
    symbol = ca.MX.sym("operand", operand.sparsity())
    move = ca.Function("move", [symbol], [ca.project(node.eval_mx([symbol])[0], node.sparsity())])
    # Nonzeros count from one, so that zero marks one that the node adds.
    sources = np.array(move(ca.DM(operand.sparsity(), np.arange(1.0, operand.nnz() + 1))).nonzeros(), dtype=int)
    (kept,) = np.nonzero(sources)
    return sparse.csr_matrix((np.ones(kept.size), (kept, sources[kept] - 1)), shape=(node.nnz(), operand.nnz()))


def _matrix(operand: Expression) -> sparse.csc_matrix:
    value = _value(operand)
    matrix = sparse.csc_matrix((value.nonzeros(), value.row(), value.colind()), value.shape, float)
    matrix.eliminate_zeros()
    return matrix


def _nonzeros_at(matrix: Expression, positions: Indices) -> Indices:
    """The nonzero at each of these positions in vec(matrix), or -1 where its pattern has none."""
    if matrix.is_dense():
        return positions
    rows, columns = triplet(matrix.sparsity())
    stored = np.append(columns * matrix.size1() + rows, matrix.numel())  # rising, with one past the end
    nonzero = np.searchsorted(stored, positions)
    return np.where(stored[nonzero] == positions, nonzero, -1)

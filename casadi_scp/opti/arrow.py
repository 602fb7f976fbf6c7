"""The arrow matrix [[t I, v], [v', t]] of `casadi.soc`, which is positive semidefinite just when ||v|| <= t."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.expressions import Expression, Vector

_MOVES = {ca.OP_TRANSPOSE, ca.OP_HORZCAT, ca.OP_VERTCAT, ca.OP_PROJECT, ca.OP_GETNONZEROS, ca.OP_RESHAPE}
_DEPTH = 12  # of moves that are followed; a deeper node counts as a source of its own


def arrow_parts(matrix: ca.MX) -> tuple[ca.MX, ca.MX] | None:
    """t and v, if the graph shows that `matrix` is an arrow. Equal values at sample points would prove nothing."""
    n = matrix.size1() - 1
    if matrix.nnz() > 3 * n + 1:
        return None
    labels = _Labels().of(matrix, _DEPTH)
    is_arrow = (labels - ca.soc(ca.densify(labels[:n, n]), labels[n, n])).is_zero()
    return (matrix[n, n], matrix[:n, n]) if is_arrow else None


def arrow_multiplier(sigma: Vector) -> Vector:
    """The positive semidefinite Z with <Z, arrow(t, v)> = sigma . (t, v), from the cone's multiplier.

    That asks for the trace sigma[0] and the last column sigma[1:] / 2. A matrix of rank one gives the column, and the
    trace that it lacks is spread over the leading diagonal.
    """
    head, tail = sigma[0], sigma[1:]
    if head == 0:
        return np.zeros((sigma.size, sigma.size))
    column = np.r_[tail, head]
    spare = np.r_[np.full(tail.size, (head**2 - tail @ tail) / tail.size), 0.0]
    return (np.outer(column, column) + np.diag(spare)) / (2 * head)


class _Labels:
    """Numbers the entries of a graph so that equal numbers mean copies of one entry, and 0 means zero."""

    def __init__(self) -> None:
        self._nodes: dict[int, ca.DM] = {}  # by a node's hash, the labels of its entries
        self._sources: dict[object, int] = {0.0: 0}  # the label of each constant, and of each (hash, nonzero)

    def of(self, node: Expression, depth: int) -> ca.DM:
        if hash(node) not in self._nodes:
            self._nodes[hash(node)] = self._new(node, depth)
        return self._nodes[hash(node)]

    def _new(self, node: Expression, depth: int) -> ca.DM:
        if depth and node.op() in _MOVES:
            operands = [ca.MX(self.of(node.dep(k), depth - 1)) for k in range(node.n_dep())]
            return ca.evalf(node.eval_mx(operands)[0])
        sources = node.to_DM().nonzeros() if node.is_constant() else [(hash(node), k) for k in range(node.nnz())]
        return ca.DM(node.sparsity(), ca.DM([self._sources.setdefault(key, len(self._sources)) for key in sources]))

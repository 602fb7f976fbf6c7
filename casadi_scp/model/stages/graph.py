"""The scalar graph of a model's values, as arrays."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ..degree import AFFINE, CONSTANT, degree_of
from ..expressions import Expression, Indices, nonzeros
from .tape import read_tape

NUMBER = 0  # the node that stands for every constant
_MOST_SIZE = 10**9


class Graph:
    """Node 0 is NUMBER. Then come x, p and the operations, each after its operands.

    Two nodes have the same `shape` if they are the same formula but for the variables, parameters and numbers in it.
    """

    def __init__(self, function: ca.Function) -> None:
        """`function` is SX, takes (x, p), has dense outputs and calls no other."""
        self.n, self.n_p = function.nnz_in(0), function.nnz_in(1)
        self.leaves = 1 + self.n + self.n_p
        tape = read_tape(function)
        steps, makers = tape.steps, tape.makers()
        (self._computed,) = np.nonzero(tape.is_computed)
        node = np.where(tape.operation == ca.OP_INPUT, 1 + steps[:, 2].astype(int) * self.n + steps[:, 3], NUMBER)
        node[self._computed] = self.leaves + np.arange(self._computed.size)
        number = np.where(tape.operation == ca.OP_CONST, tape.numbers, 0.0)

        self.operation = np.concatenate([np.full(self.leaves, ca.OP_INPUT), tape.operation[self._computed]])
        # An operation of one operand has it twice. `numbers` holds the value of each operand that is NUMBER.
        self.operands = np.concatenate([np.zeros((self.leaves, 2), dtype=int), node[makers[self._computed]]])
        self.numbers = np.concatenate([np.zeros((self.leaves, 2)), number[makers[self._computed]]])

        (outputs,) = np.nonzero(tape.operation == ca.OP_OUTPUT)
        results = makers[outputs[np.lexsort((steps[outputs, 3], steps[outputs, 1]))], 0]
        self.results, self.result_numbers = node[results], number[results]  # of all outputs in turn

        self.written = len(self)  # later nodes were appended
        self._own = ca.vcat([ca.SX(1), *function.sx_in()]), function.instructions_sx()
        self._shapes: dict[tuple[int, int, int], int] = {}
        self._shape = [0] + [1] * self.n + [2] * self.n_p
        self._traits = [(CONSTANT, 0, 1), (AFFINE, 0, 1), (CONSTANT, 0, 1)]
        self._classify()

    def __len__(self) -> int:
        return self.operation.size

    def is_variable(self, nodes: Indices) -> NDArray[np.bool_]:
        return (nodes > NUMBER) & (nodes <= self.n)

    def is_parameter(self, nodes: Indices) -> NDArray[np.bool_]:
        return (nodes > self.n) & (nodes < self.leaves)

    def has_guards(self, nodes: Indices) -> bool:
        return bool((self.operation[nodes] == ca.OP_IF_ELSE_ZERO).any())

    def append(self, operation: Indices, operands: Indices, numbers: NDArray[np.float64]) -> Indices:
        """New nodes, whose operands are the Function's own."""
        start = len(self)
        self.operation = np.concatenate([self.operation, operation])
        self.operands = np.concatenate([self.operands, operands])
        self.numbers = np.concatenate([self.numbers, numbers])
        self._classify()
        return np.arange(start, len(self))

    def below(self, nodes: Indices, is_open: NDArray[np.bool_] | None = None) -> Indices:
        """These nodes and all that they are computed from, in order. The search passes only through open nodes."""
        return reached(self.operands if is_open is None else self.operands * is_open[:, None], nodes)

    def expressions(self, *groups: Indices) -> list[Expression]:
        """CasADi's own SX for each group of nodes, as a column. NUMBER gives one."""
        return [*map(self._column, groups)]

    def _column(self, nodes: Indices) -> Expression:
        leaves, computed = self._own
        # Leaves, the Function's own operations, and then the appended ones by their kind.
        kind = np.where(nodes < self.leaves, -2, np.where(nodes < self.written, -1, self.operation[nodes]))
        columns = [ca.SX(0, 1)]
        for which in np.unique(kind).tolist():
            run = nodes[kind == which]
            if which < 0:
                columns.append(
                    nonzeros(leaves, run) if which == -2 else nonzeros(computed, self._computed[run - self.leaves])
                )
            else:
                factors = np.where(self.operands[run] == NUMBER, self.numbers[run], 1.0)
                sides = (self._column(self.operands[run, side]) * ca.DM(factors[:, side]) for side in range(2))
                columns.append(ca.SX.binary(which, *sides))
        if len(columns) <= 2:
            return columns[-1]
        return nonzeros(ca.vcat(columns), np.argsort(np.argsort(kind, kind="stable")))

    def _classify(self) -> None:
        """Gives each new node its shape, its degree as a polynomial in x, and the depth and size of its formula."""
        shapes, shape, traits = self._shapes, self._shape, self._traits
        new = slice(len(shape), None)
        for operation, first, second in zip(self.operation[new].tolist(), *self.operands[new].T.tolist(), strict=True):
            key = operation, shape[first], shape[second]
            found = shapes.get(key)
            if found is None:
                found = shapes[key] = len(traits)
                traits.append(_traits_of(operation, traits[key[1]], traits[key[2]]))
            shape.append(found)
        self.shape = np.array(shape)
        self.degree, self.depth, self.size = np.array(traits).T[:, self.shape]


def reached(operands: Indices, nodes: Indices) -> Indices:
    """These nodes and all that they are computed from, in order. Each node has two operands."""
    count = len(operands)
    starts = np.append(np.arange(0, 2 * count + 1, 2), 2 * count + nodes.size)
    targets = np.concatenate([operands.ravel(), nodes])
    links = sparse.csr_matrix((np.ones(targets.size), targets, starts), shape=(count + 1, count + 1))
    return np.sort(csgraph.breadth_first_order(links, count, return_predecessors=False)[1:])


def _traits_of(operation: int, first: tuple[int, int, int], second: tuple[int, int, int]) -> tuple[int, int, int]:
    degree = degree_of(operation, first[0], second[0])
    return degree, 1 + max(first[1], second[1]), min(1 + first[2] + second[2], _MOST_SIZE)

"""The scalar graph of a model's values, as arrays."""

from __future__ import annotations

from functools import cached_property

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
_Traits = tuple[int, int, int]  # degree, depth and size
_NUMBER_SHAPE, _VARIABLE_SHAPE, _PARAMETER_SHAPE = range(3)


class Graph:
    """The leaves are NUMBER, then x, then p. The operations follow, each after its operands.

    Attributes:
        operation: [node] CasADi's code. It is OP_INPUT for a leaf.
        operands: [node, side] The two nodes that it reads. An operation of one operand has it twice, a leaf NUMBER.
        numbers: [node, side] The value of each operand that is NUMBER.
        shape: [node] Equal for two nodes just if their formulas differ only in the variables, parameters and numbers
            at their leaves. It does not tell which leaves or inner nodes are used twice.
        degree: [node] In x, by degree.py.
        depth: [node] The operations on the longest path to a leaf.
        size: [node] The nodes of its formula written as a tree, up to a cap.
        results: The node of each entry of the Function's outputs, one output after another.
        result_numbers: The value of each result that is NUMBER.
        leaves: The number of leaves.
        written: The number of nodes that came from the Function. Later ones were appended.
    """

    def __init__(self, function: ca.Function) -> None:
        """`function` is SX, takes (x, p), has dense outputs and calls no other."""
        self._function = function
        self.n, self.n_p = function.nnz_in(0), function.nnz_in(1)
        self.leaves = 1 + self.n + self.n_p
        tape = read_tape(function)
        makers = tape.makers()
        (self._computing_steps,) = np.nonzero(tape.is_computed)
        input_node = 1 + self.n * tape.input.astype(int) + tape.entry
        node_of_step = np.where(tape.operation == ca.OP_INPUT, input_node, NUMBER)
        node_of_step[self._computing_steps] = self.leaves + np.arange(self._computing_steps.size)
        number_of_step = np.where(tape.operation == ca.OP_CONST, tape.numbers, 0.0)

        operand_steps = makers[self._computing_steps]
        self.operation = np.concatenate([np.full(self.leaves, ca.OP_INPUT), tape.operation[self._computing_steps]])
        self.operands = np.concatenate([np.full((self.leaves, 2), NUMBER), node_of_step[operand_steps]])
        self.numbers = np.concatenate([np.zeros((self.leaves, 2)), number_of_step[operand_steps]])
        self.written = len(self)

        result_steps = makers[tape.output_steps(), 0]
        self.results, self.result_numbers = node_of_step[result_steps], number_of_step[result_steps]

        self._shape_of_node = [_NUMBER_SHAPE] + [_VARIABLE_SHAPE] * self.n + [_PARAMETER_SHAPE] * self.n_p
        self._shape_of_formula: dict[tuple[int, int, int], int] = {}  # by its operation and its operands' shapes
        self._traits_of_shape: list[_Traits] = [(CONSTANT, 0, 1), (AFFINE, 0, 1), (CONSTANT, 0, 1)]
        self._classify_new_nodes()

    def __len__(self) -> int:
        return self.operation.size

    def is_variable(self, nodes: Indices) -> NDArray[np.bool_]:
        return (nodes > NUMBER) & (nodes <= self.n)

    def is_parameter(self, nodes: Indices) -> NDArray[np.bool_]:
        return (nodes > self.n) & (nodes < self.leaves)

    def is_computed(self, nodes: Indices) -> NDArray[np.bool_]:
        return nodes >= self.leaves

    def places_in_x(self, variables: Indices) -> Indices:
        return variables - 1

    def places_in_p(self, parameters: Indices) -> Indices:
        return parameters - 1 - self.n

    def has_guards(self, nodes: Indices) -> bool:
        return bool((self.operation[nodes] == ca.OP_IF_ELSE_ZERO).any())

    def append(self, operation: Indices, operands: Indices, numbers: NDArray[np.float64]) -> Indices:
        """Adds operations of two operands, which are nodes of the Function, and returns the new nodes."""
        start = len(self)
        self.operation = np.concatenate([self.operation, operation])
        self.operands = np.concatenate([self.operands, operands])
        self.numbers = np.concatenate([self.numbers, numbers])
        self._classify_new_nodes()
        return np.arange(start, len(self))

    def below(self, nodes: Indices, is_open: NDArray[np.bool_] | None = None) -> Indices:
        """These nodes and all that they are computed from, sorted. The search passes only through open nodes."""
        return reached(self.operands if is_open is None else self.operands * is_open[:, None], nodes)

    def expressions(self, nodes: Indices) -> Expression:
        """The nodes as an SX column. Those of the Function are CasADi's own, and NUMBER gives one."""
        is_leaf, is_appended = nodes < self.leaves, nodes >= self.written
        is_written = ~is_leaf & ~is_appended
        # Each piece is built by one call of CasADi: a mask of `nodes`, and their column.
        steps = self._computing_steps[nodes[is_written] - self.leaves]
        pieces = [
            (is_leaf, nonzeros(self._leaf_expressions, nodes[is_leaf])),
            (is_written, nonzeros(self._step_expressions, steps)),
        ]
        for operation in np.unique(self.operation[nodes[is_appended]]).tolist():
            is_chosen = is_appended & (self.operation[nodes] == operation)
            first, second = (self._operand_expressions(nodes[is_chosen], side) for side in range(2))
            pieces.append((is_chosen, ca.SX.binary(operation, first, second)))
        for is_chosen, column in pieces:
            if is_chosen.all():
                return column
        positions = np.concatenate([np.flatnonzero(is_chosen) for is_chosen, _ in pieces])
        return nonzeros(ca.vcat([column for _, column in pieces]), np.argsort(positions))

    @cached_property
    def _leaf_expressions(self) -> Expression:
        return ca.vcat([ca.SX(1), *self._function.sx_in()])

    @cached_property
    def _step_expressions(self) -> Expression:
        return self._function.instructions_sx()

    def _operand_expressions(self, nodes: Indices, side: int) -> Expression:
        operands = self.operands[nodes, side]
        return self.expressions(operands) * ca.DM(np.where(operands == NUMBER, self.numbers[nodes, side], 1.0))

    def _classify_new_nodes(self) -> None:
        """Extends `shape`, `degree`, `depth` and `size`. The last three follow from the shape."""
        shape_of_node, shape_of_formula, traits = self._shape_of_node, self._shape_of_formula, self._traits_of_shape
        new = slice(len(shape_of_node), None)
        for operation, first, second in zip(self.operation[new].tolist(), *self.operands[new].T.tolist(), strict=True):
            formula = operation, shape_of_node[first], shape_of_node[second]
            shape = shape_of_formula.get(formula)
            if shape is None:
                shape = shape_of_formula[formula] = len(traits)
                traits.append(_traits_of(operation, traits[formula[1]], traits[formula[2]]))
            shape_of_node.append(shape)
        self.shape = np.array(shape_of_node)
        self.degree, self.depth, self.size = np.array(traits).T[:, self.shape]


def reached(operands: Indices, nodes: Indices) -> Indices:
    """These nodes and all that they are computed from, sorted. `operands` is [node, side]."""
    # A search from one more node, numbered `count`, which links to each of `nodes`.
    count = len(operands)
    starts = np.append(np.arange(0, 2 * count + 1, 2), 2 * count + nodes.size)
    targets = np.concatenate([operands.ravel(), nodes])
    links = sparse.csr_matrix((np.ones(targets.size), targets, starts), shape=(count + 1, count + 1))
    return np.sort(csgraph.breadth_first_order(links, count, return_predecessors=False)[1:])


def _traits_of(operation: int, first: _Traits, second: _Traits) -> _Traits:
    degree = degree_of(operation, first[0], second[0])
    return degree, 1 + max(first[1], second[1]), min(1 + first[2] + second[2], _MOST_SIZE)

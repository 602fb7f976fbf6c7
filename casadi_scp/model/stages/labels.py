"""Marks each entry of a Function's dense columns as plain or foreign, and picks entries by their labels.

A label is PLAIN, or else the degree in x of an entry that is foreign.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Protocol

import casadi as ca
import numpy as np

from ..degree import CONSTANT, GENERAL
from ..expressions import Expression, Indices, from_vector, nonzeros
from ..matrices.steps import MOVES, Step

PLAIN = -1
_MIXED = -2  # of a node that moves entries of several labels


@dataclass(frozen=True)
class Rows:
    """Some entries of a column, and their places in it."""

    values: Expression
    places: Indices


class Labels(Protocol):
    entries: list[Indices]  # the labels of each output

    def plain(self, output: int) -> Expression:
        """The output with zeros for its foreign entries."""

    def rows(self, output: int, labels: list[int]) -> Rows:
        """The entries with one of these labels. Their expression computes none of the others."""


class ScalarLabels:
    """For SX. What comes from a call is foreign, and has no known degree if it depends on x."""

    def __init__(self, function: ca.Function, columns: list[Expression]) -> None:
        self._columns = columns
        self.entries = [np.full(column.numel(), PLAIN) for column in columns]
        called, varying = set[int](), set[int]()  # the registers whose values come from a call, and from x
        for k in range(function.n_instructions()):
            operation, targets = function.instruction_id(k), function.instruction_output(k)
            sources = [] if operation == ca.OP_CONST else function.instruction_input(k)
            if operation == ca.OP_OUTPUT:
                if sources[0] in called:
                    self.entries[targets[0]][targets[1]] = GENERAL if sources[0] in varying else CONSTANT
                continue
            is_input = operation == ca.OP_INPUT
            is_called = not is_input and (operation == ca.OP_CALL or not called.isdisjoint(sources))
            is_varying = sources[0] == 0 if is_input else not varying.isdisjoint(sources)
            for registers, is_marked in (called, is_called), (varying, is_varying):
                (registers.update if is_marked else registers.difference_update)(targets)
                registers.discard(-1)  # an output or an input that is left out

    def plain(self, output: int) -> Expression:
        return self._columns[output] * from_vector(1.0 * (self.entries[output] == PLAIN))

    def rows(self, output: int, labels: list[int]) -> Rows:
        places = np.flatnonzero(np.isin(self.entries[output], labels))
        return Rows(nonzeros(self._columns[output], places), places)


class MatrixLabels:
    """For MX, given a label for each step. MX computes whole nodes, so those that only move entries are rebuilt."""

    def __init__(self, steps: list[Step], labels: list[int], outputs: int) -> None:
        self._steps, self._labels = steps, list(labels)
        self._of_zeros = PLAIN if PLAIN in labels else CONSTANT  # the label of the zeros that a move adds
        self._pieces: list[list[tuple[int, Expression]]] = [[] for _ in range(outputs)]  # a step, and its result
        for k, step in enumerate(steps):
            if step.operation in MOVES:
                held = {self._labels[operand] for operand in step.operands}
                self._labels[k] = held.pop() if len(held) == 1 else _MIXED
            elif step.operation == ca.OP_OUTPUT:
                self._pieces[step.port].append((step.operands[0], step.node.dep(0)))
        self._of_pieces = [[*map(self._entries_of, own)] for own in self._pieces]
        self.entries = [np.concatenate([np.zeros(0, dtype=int), *own]) for own in self._of_pieces]

    def plain(self, output: int) -> Expression:
        return ca.vcat([ca.MX(0, 1), *(self._only(piece, [PLAIN]) for piece in self._pieces[output])])

    def rows(self, output: int, labels: list[int]) -> Rows:
        columns = [ca.MX(0, 1)]
        for (step, node), entries in zip(self._pieces[output], self._of_pieces[output], strict=True):
            if self._labels[step] in labels:
                columns.append(nonzeros(node))
            elif self._labels[step] == _MIXED and (places := np.flatnonzero(np.isin(entries, labels))).size:
                columns.append(nonzeros(self._only((step, node), labels), places))
        return Rows(ca.vcat(columns), np.flatnonzero(np.isin(self.entries[output], labels)))

    def _entries_of(self, piece: tuple[int, Expression]) -> Indices:
        """Labels pass through the moves as numbers."""
        if (label := self._labels[piece[0]]) != _MIXED:
            return np.full(piece[1].nnz(), label)
        marks = self._rebuilt(piece, lambda node, label: ca.MX(ca.DM(node.sparsity(), label - self._of_zeros)))
        return np.array(ca.evalf(marks).nonzeros(), dtype=int) + self._of_zeros

    def _only(self, piece: tuple[int, Expression], labels: Container[int]) -> Expression:
        return self._rebuilt(piece, lambda node, label: node if label in labels else ca.MX.zeros(node.sparsity()))

    def _rebuilt(self, piece: tuple[int, Expression], replace: Callable[[Expression, int], Expression]) -> Expression:
        """The nonzeros of a piece, after each node of one label under its moves has been replaced."""
        mixed, pending = set(), [piece[0]]
        while pending:
            if self._labels[k := pending.pop()] == _MIXED and k not in mixed:
                mixed.add(k)
                pending += self._steps[k].operands
        built: dict[int, Expression] = {}

        def version(k: int, node: Expression) -> Expression:
            return built[k] if k in built else replace(node, self._labels[k])

        for k in sorted(mixed):
            node = self._steps[k].node
            operands = [version(operand, node.dep(i)) for i, operand in enumerate(self._steps[k].operands)]
            built[k] = ca.project(node.eval_mx(operands)[0], node.sparsity())
        return nonzeros(version(*piece))

"""Marks each entry of a Function's dense columns as plain or foreign, and picks entries by their labels.

A label is PLAIN, or else the degree in x of an entry that is foreign.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from ..degree import CONSTANT, GENERAL
from ..expressions import Expression, Indices, nonzeros
from ..matrices.steps import MOVES, Step

PLAIN = -1
_MIXED = -2  # of a node that moves entries of several labels


@dataclass(frozen=True)
class Rows:
    """Some entries of a column, and their places in it."""

    values: Expression
    places: Indices


class Labels(Protocol):
    entries: list[Indices]  # for each output, the label of each entry

    def plain(self, output: int) -> Expression:
        """The output with zeros for its foreign entries."""

    def rows(self, output: int, labels: list[int]) -> Rows:
        """The entries with one of these labels. Their expression computes none of the others."""


class ScalarLabels:
    """For SX. What comes from a call is foreign, and has no known degree if it depends on x."""

    def __init__(self, function: ca.Function, columns: list[Expression]) -> None:
        self._columns = columns
        self.entries = [np.full(column.numel(), PLAIN) for column in columns]
        called, varying = set[int](), set[int]()  # the registers whose values now come from a call, and from x
        for k in range(function.n_instructions()):
            operation, targets = function.instruction_id(k), function.instruction_output(k)
            sources = [] if operation == ca.OP_CONST else function.instruction_input(k)
            if operation == ca.OP_OUTPUT:
                (register,), (output, entry) = sources, targets
                if register in called:
                    self.entries[output][entry] = GENERAL if register in varying else CONSTANT
                continue
            if operation == ca.OP_INPUT:  # its sources are the input and the entry
                is_called, is_varying = False, sources[0] == 0
            else:
                is_called = operation == ca.OP_CALL or not called.isdisjoint(sources)
                is_varying = not varying.isdisjoint(sources)
            written = {target for target in targets if target >= 0}  # an output of a call may be left out
            (called.update if is_called else called.difference_update)(written)
            (varying.update if is_varying else varying.difference_update)(written)

    def plain(self, output: int) -> Expression:
        column = self._columns[output]
        with_zero = ca.vertcat(column, 0)
        return nonzeros(with_zero, np.where(self.entries[output] == PLAIN, np.arange(column.numel()), column.numel()))

    def rows(self, output: int, labels: list[int]) -> Rows:
        places = np.flatnonzero(np.isin(self.entries[output], labels))
        return Rows(nonzeros(self._columns[output], places), places)


class _Piece(NamedTuple):
    """CasADi gives an output in consecutive pieces, one for each node that it joins."""

    step: int
    node: Expression


class MatrixLabels:
    """For MX, given a label for each step.

    MX computes whole nodes, so picking entries of one would still compute the others. A node that only moves entries,
    such as a concatenation, can hold several labels. It is built again, with zeros for the unwanted operands.
    """

    def __init__(self, steps: list[Step], labels: list[int], outputs: int) -> None:
        self._steps, self._labels = steps, list(labels)
        self._label_of_zeros = PLAIN if PLAIN in labels else CONSTANT  # those that a move adds
        self._pieces: list[list[_Piece]] = [[] for _ in range(outputs)]
        for k, step in enumerate(steps):
            if step.operation in MOVES:
                held = {self._labels[operand] for operand in step.operands}
                self._labels[k] = held.pop() if len(held) == 1 else _MIXED
            elif step.operation == ca.OP_OUTPUT:
                self._pieces[step.port].append(_Piece(step.operands[0], step.node.dep(0)))
        self._entries_of_pieces = [*map(self._entry_labels, self._pieces)]
        self.entries = [np.concatenate([np.zeros(0, dtype=int), *own]) for own in self._entries_of_pieces]

    def plain(self, output: int) -> Expression:
        return ca.vcat([ca.MX(0, 1), *self._only(self._pieces[output], [PLAIN])])

    def rows(self, output: int, labels: list[int]) -> Rows:
        pieces, places = [], []  # those with a wanted entry, and the places of such entries in each
        for piece, entries in zip(self._pieces[output], self._entries_of_pieces[output], strict=True):
            if (own := self._labels[piece.step]) in labels:
                pieces.append(piece)
                places.append(np.arange(entries.size))
            elif own == _MIXED and (wanted := np.flatnonzero(np.isin(entries, labels))).size:
                pieces.append(piece)
                places.append(wanted)
        values = ca.vcat([ca.MX(0, 1), *map(nonzeros, self._only(pieces, labels), places)])
        return Rows(values, np.flatnonzero(np.isin(self.entries[output], labels)))

    def _entry_labels(self, pieces: list[_Piece]) -> list[Indices]:
        """Labels pass through the moves as numbers, which are shifted so that zero is the label of added zeros."""
        entries = [np.full(piece.node.nnz(), self._labels[piece.step]) for piece in pieces]
        mixed = [k for k, piece in enumerate(pieces) if self._labels[piece.step] == _MIXED]
        if not mixed:
            return entries
        shift = self._label_of_zeros
        marks = self._rebuilt([pieces[k] for k in mixed], lambda node, own: ca.MX(ca.DM(node.sparsity(), own - shift)))
        for k, values in zip(mixed, ca.Function("marks", [], marks).call([]), strict=True):
            entries[k] = np.array(values.nonzeros(), dtype=int) + shift
        return entries

    def _only(self, pieces: list[_Piece], labels: Container[int]) -> list[Expression]:
        """The nonzeros of each piece, with zeros for those of other labels."""
        return self._rebuilt(pieces, lambda node, label: node if label in labels else ca.MX.zeros(node.sparsity()))

    def _rebuilt(self, pieces: list[_Piece], replacement: Callable[[Expression, int], Expression]) -> list[Expression]:
        """The nonzeros of each piece, in which replacement(node, label) stands for each topmost node of one label.

        A mixed node is built once, however many pieces are cut from it.
        """
        mixed, pending = set(), [piece.step for piece in pieces]
        while pending:
            if self._labels[k := pending.pop()] == _MIXED and k not in mixed:
                mixed.add(k)
                pending += self._steps[k].operands
        built: dict[int, Expression] = {}

        def version(k: int, node: Expression) -> Expression:
            return built[k] if k in built else replacement(node, self._labels[k])

        for k in sorted(mixed):
            node = self._steps[k].node
            operands = [version(operand, node.dep(i)) for i, operand in enumerate(self._steps[k].operands)]
            built[k] = ca.project(node.eval_mx(operands)[0], node.sparsity())
        return [nonzeros(version(*piece)) for piece in pieces]

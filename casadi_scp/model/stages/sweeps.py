"""The Jacobian and the Hessian of a large stage, as a tape that is written without CasADi's expressions.

CasADi gives the gradient of the Lagrangian. Its derivative in one variable repeats the same steps, each with a
tangent, so all forward sweeps follow from one short tape by array operations. Building the second derivatives as
expressions, and reading them back as text, costs twenty times as much.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, nonzeros
from .graph import reached
from .tape import Tape, is_unary, read_tape

# The outputs of `first_order`. Those of the sweeps are the same gradient, and the derivatives of the other two.
GRADIENT, ROWS, LAGRANGIAN = range(3)

_RING = 64  # registers that short-lived values take in turn, and that stay in the first cache


@dataclass(frozen=True)
class Sweeps:
    """`jacobian` and `hessian` have the row and the column of each entry. The Hessian has one of each mirrored pair."""

    first_order: ca.Function
    tape: Tape
    jacobian: Indices
    hessian: Indices

    def function(self) -> ca.Function:
        """The same outputs by CasADi's own differentiation, for use without the C library."""
        inputs = self.first_order.sx_in()
        gradient, *columns = self.first_order.call(inputs, True, False)
        matrices = [ca.jacobian(column, inputs[0]) for column in columns]
        outputs = [
            nonzeros(matrix, np.array(matrix.sparsity().get_nz((row + column * matrix.size1()).tolist()), dtype=int))
            for matrix, (row, column) in zip(matrices, (self.jacobian, self.hessian), strict=True)
        ]
        return ca.Function("stage", inputs, [gradient, *outputs])


def sweep(first_order: ca.Function) -> Sweeps | None:
    """`first_order` is SX, with x as its first input and dense outputs.

    None if C lacks one of its operations, or if there is nothing to sweep.
    """
    tape = read_tape(first_order)
    if not tape.is_arithmetic:
        return None
    linear, n = _Linearisation(tape), first_order.nnz_in(0)
    depends = linear.dependence()
    jacobian = _entries(_as_table([depends[k] for k in linear.outputs(ROWS)], n), n)
    hessian = _one_of_each_pair(_entries(_as_table([depends[k] for k in linear.outputs(LAGRANGIAN)], n), n), n)
    if not jacobian.size and not hessian.size:
        return None
    needs = linear.needs({ROWS: jacobian, LAGRANGIAN: hessian})
    is_live = _as_table([*map(int.__and__, depends, needs)], n)

    pieces, start = [], linear.size
    for j in range(n):
        pieces.append(linear.tangents(is_live[j // 8] >> j % 8 & 1 > 0, start))
        start += len(pieces[-1])
    return Sweeps(first_order, linear.tape_with(pieces), jacobian, hessian)


def _as_table(sets: list[int], n: int) -> NDArray[np.uint8]:
    """Bit j of each set, as bit j % 8 in row j // 8 of its column."""
    width = (n + 7) // 8
    content = b"".join([bits.to_bytes(width, "little") for bits in sets])
    return np.frombuffer(content, np.uint8).reshape(len(sets), width).T.copy()


def _entries(table: NDArray[np.uint8], n: int) -> Indices:
    column, row = np.nonzero(np.unpackbits(table, axis=0, count=n, bitorder="little"))
    return np.stack([row, column])


def _one_of_each_pair(entries: Indices, n: int) -> Indices:
    """Of (i, j) and (j, i), the sweep of the variable with more partners gives one. The other's is then short."""
    row, column = entries
    rank = np.argsort(np.argsort(-np.bincount(column, minlength=n), kind="stable"))
    return entries[:, rank[column] <= rank[row]]


@cache
def _partials_of(operation: int) -> Tape:
    """The tape from an operation's two operands to its two partial derivatives."""
    operands = ca.SX.sym("operands", 2)
    first, second = ca.vertsplit(operands)
    result = ca.SX.unary(operation, first) if is_unary(operation) else ca.SX.binary(operation, first, second)
    return read_tape(ca.Function("partials", [operands], [ca.densify(ca.gradient(result, operands))]))


class _Linearisation:
    """The values of a tape, followed by the partial derivatives of its steps.

    Values are rows (operation, first operand, second operand), whose operands are the numbers of earlier rows. An
    output has the value that it gives as both. Inputs and constants name themselves.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape, self._count = tape, len(tape.steps)
        self._operation, self._operands = tape.operation, tape.makers()
        self._operands[self._operation == ca.OP_OUTPUT, 1] = self._operands[self._operation == ca.OP_OUTPUT, 0]
        self._values = [np.column_stack([self._operation, self._operands])]
        self._constants: dict[float, int] = {}
        self.size = self._count
        self._zero, self._one = self._constant(0.0), self._constant(1.0)

        self._partials = np.full((self._count, 2), self._zero)
        self._partials[self._operation == ca.OP_OUTPUT, 0] = self._one
        for operation in np.unique(self._operation[tape.is_computed]).tolist():
            self._add_partials(operation, np.flatnonzero(self._operation == operation))
        # The steps whose tangents each step takes. The spare number `count` stands for none.
        self._sources = np.where(self._partials == self._zero, self._count, self._operands)
        self._is_variable = (self._operation == ca.OP_INPUT) & (tape.steps[:, 2] == 0)

    def _constant(self, number: float) -> int:
        if number not in self._constants:
            self._constants[number] = int(self._append(ca.OP_CONST, np.array([self.size]), np.array([self.size]))[0])
        return self._constants[number]

    def _append(self, operation: int, first: Indices, second: Indices) -> Indices:
        self._values.append(np.column_stack([np.full(first.size, operation), first, second]))
        self.size += first.size
        return np.arange(self.size - first.size, self.size)

    def _add_partials(self, operation: int, steps: Indices) -> None:
        formula, operands = _partials_of(operation), self._operands[steps].T
        values: list[Indices] = []
        for (kind, _, _, entry), number, (first, second) in zip(
            formula.steps.tolist(), formula.numbers.tolist(), formula.makers().tolist(), strict=True
        ):
            if kind == ca.OP_INPUT:
                values.append(operands[entry])
            elif kind == ca.OP_CONST:
                values.append(np.full(steps.size, self._constant(number)))
            elif kind == ca.OP_OUTPUT:
                self._partials[steps, entry] = values[first]
                values.append(values[first])
            elif kind == operation and np.array_equal([values[first], values[second]], operands):
                values.append(steps)  # the result itself, as in the derivative of exp
            else:
                values.append(self._append(kind, values[first], values[second]))

    def outputs(self, which: int) -> list[int]:
        """The steps that give the entries of an output, in order."""
        steps = self._tape.steps
        (found,) = np.nonzero((self._operation == ca.OP_OUTPUT) & (steps[:, 1] == which))
        return found[np.argsort(steps[found, 3])].tolist()

    def dependence(self) -> list[int]:
        """For each step, the set of variables in which it has a tangent, as bits."""
        sets = [0] * (self._count + 1)
        for k in np.flatnonzero(self._is_variable).tolist():
            sets[k] = 1 << int(self._tape.steps[k, 3])
        for k, first, second in zip(range(self._count), *self._sources.T.tolist(), strict=True):
            sets[k] |= sets[first] | sets[second]
        return sets

    def needs(self, wanted: dict[int, Indices]) -> list[int]:
        """For each step, the variables in which its tangent reaches a wanted entry."""
        sets = [0] * (self._count + 1)
        for which, entries in wanted.items():
            steps = self.outputs(which)
            for row, column in entries.T.tolist():
                sets[steps[row]] |= 1 << column
        for k, first, second in zip(reversed(range(self._count)), *self._sources[::-1].T.tolist(), strict=True):
            sets[first] |= sets[k]
            sets[second] |= sets[k]
        return sets

    def tangents(self, is_live: NDArray[np.bool_], start: int) -> Indices:
        """The values of one sweep, numbered from `start`. An output has its step in the place of a second operand."""
        (steps,) = np.nonzero(is_live)
        operation, sources, partials = (
            self._operation[steps],
            self._sources.take(steps, 0),
            self._partials.take(steps, 0),
        )
        has_first, has_second = is_live[sources].T
        has_both, is_output = has_first & has_second, operation == ca.OP_OUTPUT
        source = np.where(has_first, sources[:, 0], sources[:, 1])
        partial = np.where(has_first, partials[:, 0], partials[:, 1])
        is_seed = self._is_variable[steps]
        is_copy = ~has_both & (partial == self._one) & ~is_output
        is_sum = has_both & ((operation == ca.OP_ADD) | (operation == ca.OP_SUB))
        is_double = has_both & ~is_sum  # two products and their sum
        lengths = np.where(is_double, 3, ~(is_copy | is_seed))
        last = np.cumsum(lengths) - 1

        origin, copies = np.arange(self._count + 1), steps[is_copy]
        origin[copies] = source[is_copy]
        while (copies := copies[origin[origin[copies]] != origin[copies]]).size:
            origin[copies] = origin[origin[copies]]
        made = np.zeros(self._count + 1, dtype=int)
        made[steps] = np.where(is_seed, self._one, start + last)
        first, second = made[origin[source]], made[origin[sources[:, 1]]]

        values = np.empty((int(lengths.sum()), 3), dtype=int)

        def put(chosen: NDArray[np.bool_], back: int, *columns: int | np.ndarray) -> None:
            (picked,) = np.nonzero(chosen)
            places = last[picked] - back
            for k, column in enumerate(columns):
                values[places, k] = column if isinstance(column, int) else column[picked]

        put(~has_both & (lengths > 0) & ~is_output, 0, ca.OP_MUL, partial, first)
        put(is_sum, 0, operation, first, second)
        put(is_double, 2, ca.OP_MUL, partial, first)
        put(is_double, 1, ca.OP_MUL, partials[:, 1], second)
        put(is_double, 0, ca.OP_ADD, start + last - 2, start + last - 1)
        put(is_output, 0, ca.OP_OUTPUT, first, steps)
        _accumulate_products(values, start, last[is_double])
        return values

    def tape_with(self, sweeps: list[Indices]) -> Tape:
        """The values that the gradient and the sweeps need, and then the sweeps. Their outputs count by columns."""
        steps, values = self._tape.steps, np.concatenate([*self._values, *sweeps])
        operation, operands = values[:, 0], values[:, 1:]
        stores = self.size + np.flatnonzero(operation[self.size :] == ca.OP_OUTPUT)
        which, row = steps[operands[stores, 1]][:, [1, 3]].T
        operands[stores, 1] = stores
        piece = np.repeat(np.arange(len(sweeps) + 1), [self.size, *map(len, sweeps)])

        is_read = np.zeros(len(values), dtype=bool)
        is_read[operands[self.size :]] = is_read[self.outputs(GRADIENT)] = True
        kept = reached(operands[: self.size], np.flatnonzero(is_read[: self.size]))
        fields = np.zeros((len(values), 4), dtype=np.intc)
        fields[: self._count] = steps
        fields.view(np.float64)[[*self._constants.values()], 1] = [*self._constants]
        fields[stores, 1] = which
        for output in (ROWS, LAGRANGIAN):
            own = stores[which == output]
            fields[own[np.lexsort((row[which == output], piece[own]))], 3] = np.arange(own.size)
        fields[:, 0] = operation

        kept = np.concatenate([kept, np.arange(self.size, len(values))])
        number = np.zeros(len(values), dtype=int)
        number[kept] = np.arange(kept.size)
        return _with_registers(fields.take(kept, 0), number[operands.take(kept, 0)], piece[kept])


def _accumulate_products(values: Indices, start: int, doubles: Indices) -> None:
    """Rewrites s + (a b + c d) as (s + a b) + c d, for which the interpreter needs two steps and not three.

    `doubles` are the places of the inner sums, each after its two products.
    """
    doubles = doubles[doubles + 1 < len(values)]
    operation, first, second = values.take(doubles + 1, 0).T
    reads = sum(np.bincount(np.maximum(side - start, 0), minlength=len(values)) for side in values.T[1:])
    is_read_once = np.take(reads, doubles) == 1
    is_first, is_sum = first == start + doubles, (operation == ca.OP_ADD) | (operation == ca.OP_SUB)
    chosen = is_sum & is_read_once & (is_first | (second == start + doubles))
    at, operation, is_first = doubles[chosen], operation[chosen], is_first[chosen]
    values[at], values[at - 1] = values.take(at - 1, 0), values.take(at + 1, 0)
    values[at - 1, np.where(is_first, 1, 2)] = start + at - 2
    values[at + 1] = np.column_stack([np.where(is_first, ca.OP_ADD, operation), start + at - 1, start + at])


def _with_registers(steps: NDArray[np.intc], makers: Indices, piece: Indices) -> Tape:
    """Values that outlive the ring get registers of their own. Those of a sweep are free again in the next one."""
    tape, place = Tape(steps, makers), np.arange(len(steps))
    is_output, is_computed = tape.operation == ca.OP_OUTPUT, tape.is_computed
    makers[is_output, 1] = place[is_output]
    is_lasting = np.zeros(len(steps), dtype=bool)
    is_lasting[makers[place[:, None] - makers >= _RING]] = True
    before = np.cumsum(is_lasting) - is_lasting
    shared = np.count_nonzero(is_lasting[piece == 0])
    at_start = before[np.minimum(np.searchsorted(piece, np.arange(piece[-1] + 1)), len(steps) - 1)]
    register = np.where(is_lasting, _RING + before - at_start[piece] + shared * (piece > 0), place % _RING)
    steps[:, 1] = np.where(is_output, steps[:, 1], register)
    steps[:, 2] = np.where(is_computed | is_output, register[makers[:, 0]], steps[:, 2])
    steps[:, 3] = np.where(is_computed, register[makers[:, 1]], steps[:, 3])
    return tape

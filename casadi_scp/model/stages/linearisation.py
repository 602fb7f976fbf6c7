"""A tape with the partial derivatives of its steps, from which forward sweeps follow.

The tangent of a step is  partial_0 * (tangent of operand 0) + partial_1 * (tangent of operand 1).  The partials are the
same in every sweep, so they are computed once.
"""

from __future__ import annotations

from functools import cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices
from .tape import Tape, is_unary, read_tape

# The columns of a table of values. Operands are the numbers of earlier values, so there are no registers yet.
OPERATION, FIRST, SECOND = range(3)


class Linearisation:
    """The first `n_steps` values are the steps of the tape, whose input 0 is x. Constants and partials follow.

    Attributes:
        values: [value, column] An output has the value that it gives as both operands. An input or a constant names
            itself.
        constants: The value that holds each number which the partials need.
        partials: [step, side] The value of each partial derivative. That of an output is one.
        sources: [step, side] The step whose tangent the partial multiplies, or `n_steps` if the partial is zero.
        is_variable: [step] It reads an entry of x.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape, self.n_steps = tape, len(tape.steps)
        is_output = tape.operation == ca.OP_OUTPUT
        self._operands = tape.makers()
        self._operands[is_output, 1] = self._operands[is_output, 0]
        self._tables, self._n_values = [np.column_stack([tape.operation, self._operands])], self.n_steps
        self.constants: dict[float, int] = {}
        zero, self.one = self._constant(0.0), self._constant(1.0)

        self.partials = np.full((self.n_steps, 2), zero)
        self.partials[is_output, 0] = self.one
        for operation in np.unique(tape.operation[tape.is_computed]).tolist():
            self._add_partials(operation, np.flatnonzero(tape.operation == operation))
        self.values = np.concatenate(self._tables)
        self.sources = np.where(self.partials == zero, self.n_steps, self._operands)
        self.is_variable = (tape.operation == ca.OP_INPUT) & (tape.input == 0)

    def _constant(self, number: float) -> int:
        if number not in self.constants:
            itself = np.array([self._n_values])
            self.constants[number] = int(self._append(ca.OP_CONST, itself, itself)[0])
        return self.constants[number]

    def _append(self, operation: int, first: Indices, second: Indices) -> Indices:
        self._tables.append(np.column_stack([np.full(first.size, operation), first, second]))
        self._n_values += first.size
        return np.arange(self._n_values - first.size, self._n_values)

    def _add_partials(self, operation: int, steps: Indices) -> None:
        """Runs CasADi's formula for the partials of an operation, on all steps with that operation at once."""
        formula, operands = _partials_of(operation), self._operands[steps].T  # operands: [side, step]
        results: list[Indices] = []  # for each step of the formula, its value for each of `steps`
        for kind, side, number, (first, second) in zip(
            *(column.tolist() for column in (formula.operation, formula.entry, formula.numbers, formula.makers())),
            strict=True,
        ):
            if kind == ca.OP_INPUT:
                results.append(operands[side])
            elif kind == ca.OP_CONST:
                results.append(np.full(steps.size, self._constant(number)))
            elif kind == ca.OP_OUTPUT:
                self.partials[steps, side] = results[first]
                results.append(results[first])
            elif kind == operation and np.array_equal([results[first], results[second]], operands):
                results.append(steps)  # the step's own result, as in the derivative of exp
            else:
                results.append(self._append(kind, results[first], results[second]))

    def variables_read(self) -> list[int]:
        """For each step, and for the spare one `n_steps`, the set of variables in which it has a tangent, as bits."""
        sets = [0] * (self.n_steps + 1)
        for step in np.flatnonzero(self.is_variable).tolist():
            sets[step] = 1 << int(self.tape.entry[step])
        for step, first, second in zip(range(self.n_steps), *self.sources.T.tolist(), strict=True):
            sets[step] |= sets[first] | sets[second]
        return sets

    def variables_needed(self, outputs: Indices, variables: Indices) -> list[int]:
        """Likewise the variables in which its tangent is needed, if that of step outputs[k] is in variables[k]."""
        sets = [0] * (self.n_steps + 1)
        for step, variable in zip(outputs.tolist(), variables.tolist(), strict=True):
            sets[step] |= 1 << variable
        for step, first, second in zip(reversed(range(self.n_steps)), *self.sources[::-1].T.tolist(), strict=True):
            sets[first] |= sets[step]
            sets[second] |= sets[step]
        return sets

    def sweep(self, is_live: NDArray[np.bool_], start: int) -> Indices:
        """The table of the tangents in one variable, whose values are numbered from `start`.

        `is_live` marks the steps whose tangent is both other than zero and needed. An output has its step as SECOND.
        """
        (steps,) = np.nonzero(is_live)
        # From here on, arrays have an entry for each live step.
        operation = self.tape.operation[steps]
        sources, partials = self.sources.take(steps, 0), self.partials.take(steps, 0)
        has_first, has_second = is_live[sources].T
        has_both = has_first & has_second
        source = np.where(has_first, sources[:, 0], sources[:, 1])  # the first that is live
        partial = np.where(has_first, partials[:, 0], partials[:, 1])

        # Each is of one of six kinds. With the tangents t and u of its operands, its own is:
        is_output = operation == ca.OP_OUTPUT  # t, stored
        is_seed = self.is_variable[steps]  # one
        is_copy = ~has_both & ~is_output & (partial == self.one)  # t
        is_product = ~(has_both | is_output | is_seed | is_copy)  # partial t
        is_sum = has_both & ((operation == ca.OP_ADD) | (operation == ca.OP_SUB))  # t + u or t - u
        is_pair = has_both & ~is_sum  # partial_0 t + partial_1 u, which takes three values
        n_values = np.where(is_pair, 3, ~(is_copy | is_seed))
        last = np.cumsum(n_values) - 1  # the position in the table of its last value

        tangent_of = np.zeros(self.n_steps + 1, dtype=int)  # [step] that is live and no copy
        tangent_of[steps] = np.where(is_seed, self.one, start + last)
        original = _originals(self.n_steps + 1, steps[is_copy], source[is_copy])
        t, u = tangent_of[original[source]], tangent_of[original[sources[:, 1]]]

        table = np.empty((int(n_values.sum()), 3), dtype=int)

        def put(is_chosen: NDArray[np.bool_], before_last: int, *columns: int | np.ndarray) -> None:
            (chosen,) = np.nonzero(is_chosen)
            positions = last[chosen] - before_last
            for k, column in enumerate(columns):
                table[positions, k] = column if isinstance(column, int) else column[chosen]

        put(is_output, 0, ca.OP_OUTPUT, t, steps)
        put(is_product, 0, ca.OP_MUL, partial, t)
        put(is_sum, 0, operation, t, u)
        put(is_pair, 2, ca.OP_MUL, partial, t)
        put(is_pair, 1, ca.OP_MUL, partials[:, 1], u)
        put(is_pair, 0, ca.OP_ADD, start + last - 2, start + last - 1)
        _accumulate_products(table, start, last[is_pair])
        return table


@cache
def _partials_of(operation: int) -> Tape:
    """The tape from an operation's two operands to its two partial derivatives."""
    operands = ca.SX.sym("operands", 2)
    first, second = ca.vertsplit(operands)
    result = ca.SX.unary(operation, first) if is_unary(operation) else ca.SX.binary(operation, first, second)
    return read_tape(ca.Function("partials", [operands], [ca.densify(ca.gradient(result, operands))]))


def _originals(count: int, copies: Indices, sources: Indices) -> Indices:
    """For each of `count` steps, the first that is no copy on the way from each copy to its source."""
    original = np.arange(count)
    original[copies] = sources
    while (copies := copies[original[original[copies]] != original[copies]]).size:
        original[copies] = original[original[copies]]
    return original


def _accumulate_products(table: Indices, start: int, pairs: Indices) -> None:
    """Reorders sums in place, so that each product is followed by its sum. The interpreter fuses those two steps.

    `pairs` are positions k of the first form below. It is rewritten if nothing else reads value k.

        k - 2   a b              a b
        k - 1   c d              s ± a b
        k       a b + c d        c d
        k + 1   s ± [k]          [k - 1] ± [k]

    Where s is the second operand, [k] ± s becomes (a b ± s) + c d.
    """
    pairs = pairs[pairs + 1 < len(table)]
    operation, first, second = table.take(pairs + 1, 0).T
    # Operands from before this sweep count for position 0, which is no pair's sum.
    n_reads = sum(np.bincount(np.maximum(table[:, side] - start, 0), minlength=len(table)) for side in (FIRST, SECOND))
    is_first, is_second = first == start + pairs, second == start + pairs
    is_sum = (operation == ca.OP_ADD) | (operation == ca.OP_SUB)
    is_chosen = is_sum & (is_first | is_second) & (np.take(n_reads, pairs) == 1)

    k, operation, is_first = pairs[is_chosen], operation[is_chosen], is_first[is_chosen]
    table[k], table[k - 1] = table.take(k - 1, 0), table.take(k + 1, 0)
    table[k - 1, np.where(is_first, FIRST, SECOND)] = start + k - 2
    table[k + 1] = np.column_stack([np.where(is_first, ca.OP_ADD, operation), start + k - 1, start + k])

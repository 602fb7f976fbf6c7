"""The passes of a model as the tables of runtime/stages/interpreter.c."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..expressions import Indices
from ..memory import require_memory
from .assembly import Secants
from .chain import Chain
from .kernels import DATA, ONE, Kernel, Pass, Sum
from .sweeps import Sweeps
from .tape import OPERATIONS, Tape

# As in runtime/stages/interpreter.c.
_LOAD, _DATA, _CONSTANT, _STORE, _CALL, _PRODUCT_PLUS, _PRODUCT_MINUS, _MINUS_PRODUCT, _FIRST_OPERATION = range(9)
_LANES, _PASS_OUTPUTS, _STEP_LENGTH, _CHAIN_FIELDS = 16, 4, 5, 8
_CODES = np.zeros(256, dtype=np.intc)
_CODES[list(OPERATIONS)] = _FIRST_OPERATION + np.arange(len(OPERATIONS))
_MULTIPLY = int(_CODES[ca.OP_MUL])

_SHORT_TAPE = 1000  # steps


@dataclass(frozen=True)
class Program:
    tables: dict[str, Any]
    calls: list[ca.Function]  # their inputs, and then their outputs, are the first registers
    registers: int
    scratch: int


def compile_program(passes: tuple[Pass, ...], secants: Secants) -> Program:
    builder, bounds = _Builder(), []
    # One copy runs no faster here than in CasADi. Reading its tape only spares Python's lock, so it must be cheap.
    repeated = sum(kernel.length for kernel in passes[-1].kernels if kernel.copies > 1)
    for evaluation in passes:
        start = len(builder.kernels)
        for kernel in evaluation.kernels:
            is_cheap = isinstance(kernel.formula, Sweeps) or kernel.length <= max(_SHORT_TAPE, repeated)
            if (kernel.copies > 1 or is_cheap) and (tape := kernel.tape()) is not None:
                builder.add_tape(kernel, tape)
            else:
                builder.add_call(kernel.as_one_copy())
        first_sum = len(builder.kernels)
        for term in evaluation.sums:
            builder.add_sum(term)
        sizes = (*evaluation.sizes, 0, 0)[:_PASS_OUTPUTS]
        bounds.append([start, first_sum, len(builder.kernels), *sizes, *builder.add_chain(evaluation.chain)])
    # The work array of the chains lies behind the registers.
    work = max(0 if evaluation.chain is None else evaluation.chain.size for evaluation in passes)
    bounds = [[*row, builder.registers] for row in bounds]
    tables = builder.tables() | {"passes": np.array(bounds, dtype=np.intc), "n_secants": secants.row.size}
    tables |= {f"secant_{name}": table.astype(np.intc) for name, table in vars(secants).items()}
    return Program(tables, builder.calls, builder.registers + work, secants.memory)


class _Builder:
    def __init__(self) -> None:
        self.kernels: list[tuple[int, int, int]] = []
        self.calls: list[ca.Function] = []
        self.registers = 2 * _LANES
        self._steps, self._places, self._numbers = _Store(np.intc), _Store(np.intc), _Store(np.float64)

    def add_sum(self, term: Sum) -> None:
        steps = [(_DATA, 0, 0, self._numbers.add(term.value))]
        if term.source != ONE:
            steps += (_LOAD, 1, term.source, self._places.add(term.column)), (_MULTIPLY, 0, 0, 1)
        self._add(np.array([*steps, (_STORE, term.output, 0, self._places.add(term.row))]), term.row.size)

    def add_chain(self, chain: Chain | None) -> list[int]:
        """The fields of an scp_stored_chain."""
        if chain is None:
            return [0] * _CHAIN_FIELDS
        tables = map(self._places.add, (chain.start, chain.slot, chain.partner))
        return [chain.n, chain.n_p, chain.first_row, chain.partner.size, *tables, self._numbers.add(chain.weight)]

    def add_tape(self, kernel: Kernel, tape: Tape) -> None:
        steps, copies = tape.steps.copy(), kernel.copies
        is_input, is_output, is_constant = (tape.operation == kind for kind in (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST))
        reads = np.array([*map(self._places.add, kernel.reads), self._numbers.add(kernel.numbers)])
        adds = np.array([*map(self._places.add, kernel.adds)])
        steps[:, 0] = _CODES[tape.operation]
        steps[is_input, 0] = np.where(steps[is_input, 2] == DATA, _DATA, _LOAD)
        steps[is_input, 3] = reads[steps[is_input, 2]] + copies * steps[is_input, 3]
        steps[is_output, 0] = _STORE
        steps[is_output, 3] = adds[steps[is_output, 1]] + copies * steps[is_output, 3]
        constants = tape.numbers[is_constant]
        steps[is_constant, 0] = _CONSTANT
        steps[is_constant, 3] = self._numbers.add(constants) + np.arange(constants.size)
        self._add(_fused(steps, tape) if copies > 1 or len(steps) > _SHORT_TAPE else steps, copies)
        self.registers = max(self.registers, tape.registers * (_LANES if copies > 1 else 1))

    def add_call(self, kernel: Kernel) -> None:
        """`kernel` has one copy."""
        steps, used = [], 0
        for source, table in enumerate([*kernel.reads, kernel.numbers]):
            entries, store = np.arange(table.size), self._numbers if source == DATA else self._places
            steps.append(_rows(_DATA if source == DATA else _LOAD, used + entries, source, store.add(table) + entries))
            used += table.size
        steps.append(np.array([[_CALL, 0, len(self.calls), 0]]))
        for output, table in enumerate(kernel.adds):
            entries = np.arange(table.size)
            steps.append(_rows(_STORE, output, used + entries, self._places.add(table) + entries))
            used += table.size
        self._add(np.concatenate(steps), 1)
        self.calls.append(kernel.function)
        self.registers = max(self.registers, used)

    def tables(self) -> dict[str, Any]:
        stores = {"steps": self._steps, "places": self._places, "numbers": self._numbers}
        require_memory(8 * sum(store.size for store in stores.values()), "the model's tables", "Use a smaller problem.")
        return {name: store.joined() for name, store in stores.items()} | {"kernels": np.array(self.kernels, np.intc)}

    def _add(self, steps: np.ndarray, copies: int) -> None:
        padded = np.zeros((len(steps), _STEP_LENGTH), dtype=np.intc)
        padded[:, : steps.shape[1]] = steps
        start = self._steps.add(padded) // _STEP_LENGTH
        self.kernels.append((start, start + len(steps), copies))


class _Store:
    """Arrays that will lie one after another."""

    def __init__(self, kind: type) -> None:
        self._kind, self.size = kind, 0
        self._parts: list[np.ndarray] = [np.zeros(0, kind)]

    def add(self, array: np.ndarray) -> int:
        self._parts.append(array.ravel())
        self.size += array.size
        return self.size - array.size

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts, dtype=self._kind)


def _fused(steps: np.ndarray, tape: Tape) -> np.ndarray:
    """Joins each product to the sum after it, where nothing else reads it. Derivatives lose a third of their steps."""
    makers, operation = tape.makers(), tape.operation
    is_sum = (operation == ca.OP_ADD) | (operation == ca.OP_SUB)
    is_single_product = (operation == ca.OP_MUL) & (np.bincount(makers.ravel(), minlength=len(steps)) == 1)
    sums = np.flatnonzero(is_single_product[:-1] & is_sum[1:]) + 1
    is_second = makers[sums, 1] == sums - 1
    is_joined = is_second | (makers[sums, 0] == sums - 1)
    sums, is_second = sums[is_joined], is_second[is_joined]
    fused = np.zeros((len(steps), _STEP_LENGTH), dtype=np.intc)
    fused[:, :4] = steps
    # The product's step takes the sum's target and its other operand.
    minus = np.where(is_second, _MINUS_PRODUCT, _PRODUCT_MINUS)
    fused[sums - 1, 0] = np.where(operation[sums] == ca.OP_ADD, _PRODUCT_PLUS, minus)
    fused[sums - 1, 1], fused[sums - 1, 4] = steps[sums, 1], steps[sums, 3 - is_second]
    is_kept = np.ones(len(steps), dtype=bool)
    is_kept[sums] = False
    return fused.compress(is_kept, axis=0)


def _rows(*columns: int | Indices) -> Indices:
    return np.column_stack(np.broadcast_arrays(*columns))

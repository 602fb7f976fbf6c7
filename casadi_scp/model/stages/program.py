"""The passes of a model as the tables of runtime/stages/interpreter.c."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..expressions import Indices
from ..memory import require_memory
from .chain import Chain
from .kernels import DATA, ONE, Kernel, Pass, Sum
from .secants import Secants
from .sweeps import Sweeps
from .tape import OPERATION_CODES, OPERATIONS, Tape

# As in runtime/stages/interpreter.c.
_LOAD, _DATA, _CONSTANT, _STORE, _CALL, _PRODUCT_PLUS, _PRODUCT_MINUS, _MINUS_PRODUCT, _FIRST_OPERATION = range(9)
_OPERATION, _TARGET, _FIRST, _SECOND, _THIRD = range(5)  # the fields of an scp_step
_LANES, _PASS_OUTPUTS, _STEP_LENGTH, _CHAIN_FIELDS = 16, 4, 5, 8
_CODES = np.zeros(OPERATION_CODES, dtype=np.intc)  # the interpreter's code for each of CasADi's
_CODES[list(OPERATIONS)] = _FIRST_OPERATION + np.arange(len(OPERATIONS))
_MULTIPLY = int(_CODES[ca.OP_MUL])

_SHORT_TAPE = 1000  # steps


@dataclass(frozen=True)
class Program:
    tables: dict[str, Any]  # the fields of scp_program and of scp_secants, by their names in the extension
    calls: list[ca.Function]  # their inputs, and then their outputs, are the first registers
    registers: int  # doubles, with the work array of the chains
    scratch: int  # doubles, for the secants


def compile_program(passes: tuple[Pass, ...], secants: Secants) -> Program:
    builder = _Builder()
    # One copy runs no faster here than in CasADi. Reading its tape only spares Python's lock, so it must be cheap.
    repeated = sum(kernel.length for kernel in passes[-1].kernels if kernel.copies > 1)
    pass_fields = [builder.add_pass(evaluation, max(_SHORT_TAPE, repeated)) for evaluation in passes]
    # The work array of the chains lies behind the registers.
    work_size = max(0 if evaluation.chain is None else evaluation.chain.size for evaluation in passes)
    tables = builder.tables()
    tables["passes"] = np.array([[*fields, builder.registers] for fields in pass_fields], dtype=np.intc)
    tables["n_secants"] = secants.row.size
    tables |= {f"secant_{name}": table.astype(np.intc) for name, table in vars(secants).items()}
    return Program(tables, builder.calls, builder.registers + work_size, secants.memory)


class _Builder:
    """A step that reads or stores names the offset of a row [copy] of a table, in `places` or in `numbers`."""

    def __init__(self) -> None:
        self.kernels: list[tuple[int, int, int]] = []  # the fields of each scp_kernel
        self.calls: list[ca.Function] = []
        self.registers = 2 * _LANES  # which a sum needs
        self._steps, self._places, self._numbers = _Store(np.intc), _Store(np.intc), _Store(np.float64)

    def add_pass(self, evaluation: Pass, longest_single_tape: int) -> list[int]:
        """The fields of an scp_pass, but for the last."""
        start = len(self.kernels)
        for kernel in evaluation.kernels:
            is_read = kernel.copies > 1 or isinstance(kernel.formula, Sweeps) or kernel.length <= longest_single_tape
            if is_read and (tape := kernel.tape()) is not None:
                self.add_tape(kernel, tape)
            else:
                self.add_call(kernel.as_one_copy())
        first_sum = len(self.kernels)
        for product in evaluation.sums:
            self.add_sum(product)
        sizes = [*evaluation.sizes] + [0] * (_PASS_OUTPUTS - len(evaluation.sizes))
        return [start, first_sum, len(self.kernels), *sizes, *self.add_chain(evaluation.chain)]

    def add_sum(self, product: Sum) -> None:
        """A kernel with a copy for each nonzero. Register 0 takes its value, and register 1 the source's entry."""
        steps = [(_DATA, 0, 0, self._numbers.add(product.value))]
        if product.source != ONE:
            steps += (_LOAD, 1, product.source, self._places.add(product.column)), (_MULTIPLY, 0, 0, 1)
        steps.append((_STORE, product.output, 0, self._places.add(product.row)))
        self._add(np.array(steps), product.row.size)

    def add_chain(self, chain: Chain | None) -> list[int]:
        """The fields of an scp_stored_chain."""
        if chain is None:
            return [0] * _CHAIN_FIELDS
        tables = map(self._places.add, (chain.start, chain.slot, chain.partner))
        return [chain.n, chain.n_p, chain.first_row, chain.partner.size, *tables, self._numbers.add(chain.weight)]

    def add_tape(self, kernel: Kernel, tape: Tape) -> None:
        """The steps of a tape have the interpreter's first four fields. Entries and numbers become offsets."""
        steps, copies = tape.steps.copy(), kernel.copies
        steps[:, _OPERATION] = _CODES[tape.operation]

        (loads,) = np.nonzero(tape.operation == ca.OP_INPUT)
        input_offsets = np.array([*map(self._places.add, kernel.reads), self._numbers.add(kernel.numbers)])
        steps[loads, _OPERATION] = np.where(tape.input[loads] == DATA, _DATA, _LOAD)
        steps[loads, _SECOND] = input_offsets[tape.input[loads]] + copies * tape.entry[loads]

        (stores,) = np.nonzero(tape.operation == ca.OP_OUTPUT)
        output_offsets = np.array([*map(self._places.add, kernel.adds)])
        steps[stores, _OPERATION] = _STORE
        steps[stores, _SECOND] = output_offsets[tape.output[stores]] + copies * tape.entry[stores]

        (constants,) = np.nonzero(tape.operation == ca.OP_CONST)
        steps[constants, _OPERATION] = _CONSTANT
        steps[constants, _SECOND] = self._numbers.add(tape.numbers[constants]) + np.arange(constants.size)

        self._add(_fused(steps, tape) if copies > 1 or len(steps) > _SHORT_TAPE else steps, copies)
        self.registers = max(self.registers, tape.registers * (_LANES if copies > 1 else 1))

    def add_call(self, kernel: Kernel) -> None:
        """Loads the inputs into consecutive registers, calls, and stores those that follow. `kernel` has one copy."""
        steps, used = [], 0  # registers
        for source, table in enumerate([*kernel.reads, kernel.numbers]):
            operation, store = (_DATA, self._numbers) if source == DATA else (_LOAD, self._places)
            entries = np.arange(table.size)
            steps.append(_steps_of(operation, used + entries, source, store.add(table) + entries))
            used += table.size
        steps.append(np.array([[_CALL, 0, len(self.calls), 0]]))
        for output, table in enumerate(kernel.adds):
            entries = np.arange(table.size)
            steps.append(_steps_of(_STORE, output, used + entries, self._places.add(table) + entries))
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
        """The offset at which it will lie."""
        self._parts.append(array.ravel())
        self.size += array.size
        return self.size - array.size

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts, dtype=self._kind)


def _fused(steps: np.ndarray, tape: Tape) -> np.ndarray:
    """Joins each product to the sum after it, where nothing else reads it. Derivatives lose a third of their steps."""
    makers, operation = tape.makers(), tape.operation
    is_sum = (operation == ca.OP_ADD) | (operation == ca.OP_SUB)
    n_reads = np.bincount(makers.ravel(), minlength=len(steps))
    is_private_product = (operation == ca.OP_MUL) & (n_reads == 1)
    (products,) = np.nonzero(is_private_product[:-1] & is_sum[1:])
    is_first, is_second = (makers[products + 1, side] == products for side in range(2))
    products, is_second = products[is_first | is_second], is_second[is_first | is_second]
    sums = products + 1

    # The product's step takes the sum's target and its other operand, and the sum's step goes.
    fused = np.zeros((len(steps), _STEP_LENGTH), dtype=np.intc)
    fused[:, :_THIRD] = steps
    difference = np.where(is_second, _MINUS_PRODUCT, _PRODUCT_MINUS)
    fused[products, _OPERATION] = np.where(operation[sums] == ca.OP_ADD, _PRODUCT_PLUS, difference)
    fused[products, _TARGET] = steps[sums, _TARGET]
    fused[products, _THIRD] = steps[sums, np.where(is_second, _FIRST, _SECOND)]
    is_kept = np.ones(len(steps), dtype=bool)
    is_kept[sums] = False
    return fused.compress(is_kept, axis=0)


def _steps_of(*fields: int | Indices) -> Indices:
    return np.column_stack(np.broadcast_arrays(*fields))

"""An SX Function's instructions as one array."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from ..serialisation import serialised

_FEW = 50  # instructions that cost less to ask for than to serialise
_SAMPLES = 5
_STEP_BYTES = 16

_UNARY = (
    "assign neg sq twice inv not sign fabs sqrt floor ceil exp expm1 log log1p "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
)
_BINARY = "add sub mul div lt le eq ne and or if_else_zero fmin fmax copysign pow constpow fmod remainder atan2 hypot"
UNARY, BINARY = _UNARY.split(), _BINARY.split()
# The operations that C has, by CasADi's numbers.
OPERATIONS: dict[int, str] = {getattr(ca, f"OP_{name.upper()}"): name for name in UNARY + BINARY}

OPERATION_CODES = 256  # all of CasADi's are below this
TARGET, ENTRY = 1, 3  # columns of a tape

_IN_C = np.zeros(OPERATION_CODES, dtype=bool)
_IN_C[[*OPERATIONS, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT]] = True


def is_unary(operation: int) -> bool:
    return operation == ca.OP_ERFINV or OPERATIONS.get(operation) in UNARY


@dataclass(frozen=True)
class Tape:
    """A row of `steps` is one of

    operation, register, first operand's register, second operand's register (the first again if there is none)
    OP_CONST,  register, the two halves of a double
    OP_INPUT,  register, which input, which entry
    OP_OUTPUT, which output, register, which entry
    """

    steps: NDArray[np.intc]
    known_makers: Indices | None = None  # the result of `makers`, if whoever wrote the tape had it

    @property
    def operation(self) -> NDArray[np.intc]:
        return self.steps[:, 0]

    @property
    def numbers(self) -> Vector:
        """The value of each OP_CONST. Like the next three, it is a view that means nothing at other steps."""
        return self.steps.view(np.float64)[:, 1]

    @property
    def input(self) -> NDArray[np.intc]:
        return self.steps[:, 2]

    @property
    def output(self) -> NDArray[np.intc]:
        return self.steps[:, TARGET]

    @property
    def entry(self) -> NDArray[np.intc]:
        """Of an input or an output."""
        return self.steps[:, ENTRY]

    @property
    def is_computed(self) -> NDArray[np.bool_]:
        return (self.operation != ca.OP_CONST) & (self.operation != ca.OP_INPUT) & (self.operation != ca.OP_OUTPUT)

    @property
    def is_arithmetic(self) -> bool:
        """Whether C has all its operations."""
        return bool(_IN_C[self.operation].all())

    @property
    def registers(self) -> int:
        return int(self.steps[self.operation != ca.OP_OUTPUT, TARGET].max(initial=-1)) + 1

    def output_steps(self, which: int | None = None) -> Indices:
        """The steps that give the entries of one output in order, or those of all outputs in turn."""
        (found,) = np.nonzero(self.operation == ca.OP_OUTPUT)
        if which is not None:
            found = found[self.output[found] == which]
        return found[np.lexsort((self.entry[found], self.output[found]))]

    def makers(self) -> Indices:
        """[step, side] The step that made each operand. Where a step lacks an operand, it names itself."""
        if self.known_makers is not None:
            return self.known_makers
        count, is_output, is_computed = len(self.steps), self.operation == ca.OP_OUTPUT, self.is_computed
        # Step k has up to three events: 3 k and 3 k + 1 read its operands' registers, and 3 k + 2 writes its own.
        happens = np.column_stack([is_computed | is_output, is_computed, ~is_output])
        (events,) = np.nonzero(happens.ravel())
        registers = self.steps[:, [2, 3, TARGET]].ravel()[events]
        # Sorted by register and then by time, a read sees the last write before it. Narrow integers sort fastest.
        events = events[np.argsort(registers.astype(np.min_scalar_type(self.registers)), kind="stable")]
        is_write = events % 3 == 2
        last_write = events[np.maximum.accumulate(np.arange(events.size) * is_write)]
        maker_of_event = np.repeat(np.arange(count), 3)
        maker_of_event[events] = last_write // 3
        return maker_of_event.reshape(count, 3)[:, :2].copy()


def read_tape(function: ca.Function) -> Tape:
    """The tape of an SX Function that calls no other."""
    count = function.n_instructions()
    steps = _serialised_steps(function, count) if count > _FEW else None
    return Tape(_asked_steps(function, range(count)) if steps is None else steps)


def _asked_steps(function: ca.Function, places: range | list[int]) -> NDArray[np.intc]:
    steps = np.zeros((len(places), 4), dtype=np.intc)
    for step, k in zip(steps, places, strict=True):
        step[0] = operation = function.instruction_id(k)
        made = function.instruction_output(k)
        if operation == ca.OP_CONST:
            step[1], step.view(np.float64)[1] = made[0], function.instruction_constant(k)
        else:
            read = function.instruction_input(k)
            step[1:] = made[0], read[0], made[1] if operation == ca.OP_OUTPUT else read[-1]
    return steps


def _serialised_steps(function: ca.Function, count: int) -> NDArray[np.intc] | None:
    """CasADi serialises the same table, several times faster than it answers for each step.

    The table counts as found only where it agrees with steps that were asked for, and is sound throughout.
    """
    if (content := serialised(function)) is None:
        return None
    places = [k * (count - 1) // (_SAMPLES - 1) for k in range(_SAMPLES)]
    samples = _asked_steps(function, places)
    # Each place where the first step's bytes occur is tried, from the last one at which the whole table would fit.
    end = len(content) - _STEP_BYTES * (count - 1)
    while end >= _STEP_BYTES and (start := content.rfind(samples[0].tobytes(), 0, end)) >= 0:
        steps = np.frombuffer(content, np.intc, 4 * count, start).reshape(count, 4)
        if np.array_equal(steps[places], samples) and _is_sound(function, steps):
            return steps.copy()
        end = start + _STEP_BYTES - 1
    return None


def _is_sound(function: ca.Function, steps: NDArray[np.intc]) -> bool:
    """Whether every register exists, every output is given, and one step of each kind is what CasADi says."""
    tape = Tape(steps)
    if not 0 <= tape.operation.min() <= tape.operation.max() < OPERATION_CODES:
        return False
    is_output = tape.operation == ca.OP_OUTPUT
    own_registers = np.where(is_output, steps[:, 2], steps[:, TARGET])
    operand_registers = steps[:, 2:] * tape.is_computed[:, None]
    if any(table.min() < 0 or table.max() >= function.sz_w() for table in (own_registers, operand_registers)):
        return False
    if np.count_nonzero(is_output) != function.nnz_out():
        return False
    last_with = np.full(OPERATION_CODES, -1)
    last_with[tape.operation] = np.arange(len(steps))
    places = last_with[last_with >= 0].tolist()
    return np.array_equal(steps[places], _asked_steps(function, places))

"""An SX Function's instructions as one array."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from ..serialisation import serialised

_FEW = 25  # instructions that cost less to ask for than to serialise
_SAMPLES = 5

_UNARY = (
    "assign neg sq twice inv not sign fabs sqrt floor ceil exp expm1 log log1p "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
)
_BINARY = "add sub mul div lt le eq ne and or if_else_zero fmin fmax copysign pow constpow fmod remainder atan2 hypot"
UNARY, BINARY = _UNARY.split(), _BINARY.split()
# The operations that C has, by CasADi's numbers.
OPERATIONS: dict[int, str] = {getattr(ca, f"OP_{name.upper()}"): name for name in UNARY + BINARY}

_IN_C = np.zeros(256, dtype=bool)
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
    known_makers: Indices | None = None

    @property
    def operation(self) -> NDArray[np.intc]:
        return self.steps[:, 0]

    @property
    def numbers(self) -> Vector:
        """The value of each OP_CONST."""
        return self.steps.view(np.float64)[:, 1]

    @property
    def is_computed(self) -> NDArray[np.bool_]:
        return (self.operation != ca.OP_CONST) & (self.operation != ca.OP_INPUT) & (self.operation != ca.OP_OUTPUT)

    @property
    def is_arithmetic(self) -> bool:
        return bool(_IN_C[self.operation].all())

    @property
    def registers(self) -> int:
        return int(self.steps[self.operation != ca.OP_OUTPUT, 1].max(initial=-1)) + 1

    def makers(self) -> Indices:
        """For each step, the two steps that made its operands. A step without operands names itself."""
        if self.known_makers is not None:
            return self.known_makers
        count, is_output, is_computed = len(self.steps), self.operation == ca.OP_OUTPUT, self.is_computed
        # Each step reads two registers and then writes one. Sorted by register, a read follows the write that it sees.
        is_used = np.column_stack([is_computed | is_output, is_computed, ~is_output])
        (events,) = np.nonzero(is_used.ravel())
        registers = self.steps[:, [2, 3, 1]].ravel()[events]
        events = events[np.argsort(registers.astype(np.min_scalar_type(self.registers)), kind="stable")]
        writers = np.repeat(np.arange(count), 3)
        writers[events] = events[np.maximum.accumulate(np.arange(events.size) * (events % 3 == 2))] // 3
        return writers.reshape(count, 3)[:, :2].copy()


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
    end = len(content) - 16 * (count - 1)
    while end >= 16 and (start := content.rfind(samples[0].tobytes(), 0, end)) >= 0:
        steps = np.frombuffer(content, np.intc, 4 * count, start).reshape(count, 4)
        if np.array_equal(steps[places], samples) and _is_sound(function, steps):
            return steps.copy()
        end = start + 15
    return None


def _is_sound(function: ca.Function, steps: NDArray[np.intc]) -> bool:
    """Whether every register exists, every output is given, and one step of each kind is what CasADi says."""
    tape = Tape(steps)
    if not 0 <= tape.operation.min() <= tape.operation.max() < _IN_C.size:
        return False
    is_output = tape.operation == ca.OP_OUTPUT
    registers = np.where(is_output, steps[:, 2], steps[:, 1]), steps[:, 2:] * tape.is_computed[:, None]
    if any(table.min() < 0 or table.max() >= function.sz_w() for table in registers):
        return False
    last = np.full(_IN_C.size, -1)
    last[tape.operation] = np.arange(len(steps))
    places = last[last >= 0].tolist()
    is_complete = np.count_nonzero(is_output) == function.nnz_out()
    return is_complete and np.array_equal(steps[places], _asked_steps(function, places))

"""An SX Function's instructions as one array."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector, serialised

_FEW = 12  # instructions that cost less to ask for than to serialise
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


@dataclass(frozen=True)
class Tape:
    """A row of `steps` is one of

    operation, register, first operand's register, second operand's register (the first again if there is none)
    OP_CONST,  register, the two halves of a double
    OP_INPUT,  register, which input, which entry
    OP_OUTPUT, which output, register, which entry
    """

    steps: NDArray[np.intc]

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
        count = len(self.steps)
        place, is_output, is_computed = np.arange(count), self.operation == ca.OP_OUTPUT, self.is_computed
        writes = np.sort((self.steps[:, 1].astype(int) * count + place)[~is_output])
        makers = np.column_stack([place, place])
        for side, reads in enumerate((is_computed | is_output, is_computed)):
            keys = self.steps[reads, 2 + side].astype(int) * count + place[reads]
            makers[reads, side] = writes[np.searchsorted(writes, keys) - 1] % count
        return makers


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

    The format is not promised, so the table counts as found only where it agrees with steps that were asked for.
    """
    content = serialised(function)
    places = [k * (count - 1) // (_SAMPLES - 1) for k in range(_SAMPLES)]
    samples = _asked_steps(function, places)
    end = len(content) - 16 * (count - 1)
    while end >= 16 and (start := content.rfind(samples[0].tobytes(), 0, end)) >= 0:
        steps = np.frombuffer(content, np.intc, 4 * count, start).reshape(count, 4)
        if np.array_equal(steps[places], samples):
            return steps.copy()
        end = start + 15
    return None

"""The Jacobian and the Hessian of a large stage, as a tape that is written without CasADi's expressions.

CasADi gives c and the gradient of the Lagrangian. One forward sweep through their tape, in variable j, gives column j
of the Jacobian and of the Hessian. All sweeps follow from that one short tape by array operations, which costs far less
than building the second derivatives as expressions and reading them back as text.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices
from .graph import reached
from .linearisation import FIRST, OPERATION, SECOND, Linearisation
from .tape import ENTRY, TARGET, Tape, read_tape

# The outputs of `first_order`. Those of the sweeps are the same gradient, and the derivatives of the other two.
GRADIENT, ROWS, LAGRANGIAN = range(3)

_RING = 64  # registers that short-lived values take in turn, and that stay in the first cache


@dataclass(frozen=True)
class Sweeps:
    """`jacobian` and `hessian` are the rows and the columns of the entries, sorted by column.

    The Hessian has one of each mirrored pair.
    """

    first_order: ca.Function
    tape: Tape
    jacobian: Indices
    hessian: Indices

    def function(self) -> ca.Function:
        """The same outputs by CasADi's own differentiation, for use without the C library."""
        inputs = self.first_order.sx_in()
        gradient, *columns = self.first_order.call(inputs, True, False)
        outputs = [gradient]
        for differentiated, (row, column) in zip(columns, (self.jacobian, self.hessian), strict=True):
            stacked = ca.vec(ca.jacobian(differentiated, inputs[0]))
            outputs.append(ca.densify(stacked[(column * differentiated.numel() + row).tolist(), 0]))
        return ca.Function("stage", inputs, outputs)


def sweep(first_order: ca.Function) -> Sweeps | None:
    """`first_order` is SX, with x as its first input and dense outputs.

    None if C lacks one of its operations, or if there is nothing to sweep.
    """
    tape, n = read_tape(first_order), first_order.nnz_in(0)
    if not tape.is_arithmetic:
        return None
    linear = Linearisation(tape)
    read = linear.variables_read()
    row_steps, lagrangian_steps = tape.output_steps(ROWS), tape.output_steps(LAGRANGIAN)
    jacobian = _pattern([read[step] for step in row_steps.tolist()], n)
    hessian = _one_of_each_pair(_pattern([read[step] for step in lagrangian_steps.tolist()], n), n)
    if not jacobian.size and not hessian.size:
        return None

    outputs = np.concatenate([row_steps[jacobian[0]], lagrangian_steps[hessian[0]]])
    needed = linear.variables_needed(outputs, np.concatenate([jacobian[1], hessian[1]]))
    live = _as_bytes([*map(int.__and__, read, needed)], n)
    sweeps, start = [], len(linear.values)
    for j in range(n):
        is_live = (live[j // 8] >> (j % 8)) & 1 > 0
        sweeps.append(linear.sweep(is_live, start))
        start += len(sweeps[-1])
    return Sweeps(first_order, _tape_of(linear, sweeps), jacobian, hessian)


def _as_bytes(sets: list[int], n: int) -> NDArray[np.uint8]:
    """A table [byte, set], in which bit j of a set is bit j % 8 of byte j // 8."""
    width = (n + 7) // 8
    content = b"".join([bits.to_bytes(width, "little") for bits in sets])
    return np.frombuffer(content, np.uint8).reshape(len(sets), width).T.copy()


def _pattern(sets: list[int], n: int) -> Indices:
    """The entries of the matrix whose row i has the columns sets[i]."""
    column, row = np.nonzero(np.unpackbits(_as_bytes(sets, n), axis=0, count=n, bitorder="little"))
    return np.stack([row, column])


def _one_of_each_pair(entries: Indices, n: int) -> Indices:
    """Of (i, j) and (j, i), the sweep of the variable with more partners gives one. The other's is then short.

    If the pattern has only the one that is dropped, the Hessian's symmetry makes it zero.
    """
    row, column = entries
    rank = np.argsort(np.argsort(-np.bincount(column, minlength=n), kind="stable"))  # [variable] 0 has most partners
    return entries[:, rank[column] <= rank[row]]


def _tape_of(linear: Linearisation, sweeps: list[Indices]) -> Tape:
    """The shared values that the gradient and the sweeps need, and then the sweeps."""
    first_order, n_shared = linear.tape, len(linear.values)
    values = np.concatenate([linear.values, *sweeps])
    operands = values[:, FIRST : SECOND + 1]
    section = np.repeat(np.arange(len(sweeps) + 1), [n_shared, *map(len, sweeps)])  # 0 if shared, and j + 1 in sweep j

    # The fields of each step, but for its registers.
    steps = np.zeros((len(values), 4), dtype=np.intc)
    steps[: linear.n_steps] = first_order.steps
    steps[:, 0] = values[:, OPERATION]
    Tape(steps).numbers[[*linear.constants.values()]] = [*linear.constants]
    stores = n_shared + np.flatnonzero(values[n_shared:, OPERATION] == ca.OP_OUTPUT)
    differentiated = values[stores, SECOND]  # the output steps of `first_order`
    steps[stores, TARGET] = first_order.output[differentiated]
    for output in (ROWS, LAGRANGIAN):
        is_own = first_order.output[differentiated] == output
        by_column = np.lexsort((first_order.entry[differentiated[is_own]], section[stores[is_own]]))
        steps[stores[is_own][by_column], ENTRY] = np.arange(by_column.size)
    values[stores, SECOND] = stores  # which now read only their first operand

    is_read = np.zeros(len(values), dtype=bool)
    is_read[operands[n_shared:]] = is_read[first_order.output_steps(GRADIENT)] = True
    shared = reached(operands[:n_shared], np.flatnonzero(is_read[:n_shared]))
    kept = np.concatenate([shared, np.arange(n_shared, len(values))])
    step_of_value = np.zeros(len(values), dtype=int)
    step_of_value[kept] = np.arange(kept.size)
    return _with_registers(steps.take(kept, 0), step_of_value[operands.take(kept, 0)], section[kept])


def _with_registers(steps: NDArray[np.intc], makers: Indices, section: Indices) -> Tape:
    """Fills in the registers of `steps`, given the steps that make their operands.

    Step k writes register k % _RING, unless its value is read _RING or more steps later. Such a lasting value gets a
    register behind the ring: first the shared values, and then those of one sweep, which are free again in the next.
    """
    tape, step = Tape(steps, makers), np.arange(len(steps))
    is_output, is_computed = tape.operation == ca.OP_OUTPUT, tape.is_computed
    makers[is_output, 1] = step[is_output]
    is_lasting = np.zeros(len(steps), dtype=bool)
    is_lasting[makers[step[:, None] - makers >= _RING]] = True

    lasting_before = np.concatenate([[0], np.cumsum(is_lasting)])  # [step + 1]
    before_section = lasting_before[np.searchsorted(section, np.arange(section[-1] + 1))]  # [section]
    first_register = np.full(before_section.size, _RING + np.count_nonzero(is_lasting[section == 0]))
    first_register[0] = _RING
    register = np.where(is_lasting, lasting_before[:-1] + (first_register - before_section)[section], step % _RING)

    steps[:, 1] = np.where(is_output, steps[:, 1], register)
    steps[:, 2] = np.where(is_computed | is_output, register[makers[:, 0]], steps[:, 2])
    steps[:, 3] = np.where(is_computed, register[makers[:, 1]], steps[:, 3])
    return tape

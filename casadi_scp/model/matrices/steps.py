"""The nodes of an MX Function, and their degrees in x."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import casadi as ca

from ..degree import AFFINE, CONSTANT, GENERAL, degree_of
from ..expressions import Expression, is_open, mapped_function
from ..stages.tape import read_tape

JOINS = {ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT}
SPLITS = {ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT}
# Nodes with one result, each of whose entries is an entry of an operand, or zero.
MOVES = {ca.OP_RESHAPE, ca.OP_SPARSITY_CAST, ca.OP_TRANSPOSE, ca.OP_PROJECT, ca.OP_GETNONZEROS, *JOINS}
_SUMS = {ca.OP_OUTPUT, ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS, ca.OP_HORZREPMAT, ca.OP_HORZREPSUM, *MOVES, *SPLITS}


@dataclass(frozen=True)
class Step:
    operation: int
    node: Expression
    operands: list[int]  # the steps that made them
    port: int = -1  # of an input or an output: which one it belongs to


def steps_of(function: ca.Function) -> list[Step]:
    steps, maker = [], dict[int, int]()  # of each place in the work vector
    for k in range(function.n_instructions()):
        operation, node = function.instruction_id(k), function.instruction_MX(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            steps.append(Step(operation, node, [], sources[0]))
        else:
            steps.append(
                Step(operation, node, [maker[s] for s in sources], targets[0] if operation == ca.OP_OUTPUT else -1)
            )
        if operation != ca.OP_OUTPUT:
            maker.update(dict.fromkeys(targets, k))
    return steps


class Degrees:
    """Applies the rule of degree.py to whole matrices, through calls. Each has the highest degree of its entries."""

    def __init__(self) -> None:
        self._of_calls: dict[tuple[int, tuple[int, ...]], int] = {}

    def of_steps(self, steps: list[Step], inputs: tuple[int, ...] = (AFFINE, CONSTANT)) -> list[int]:
        degrees: list[int] = []
        for step in steps:
            operands = tuple(degrees[k] for k in step.operands)
            degrees.append(inputs[step.port] if step.operation == ca.OP_INPUT else self._of_node(step, operands))
        return degrees

    def _of_node(self, step: Step, operands: tuple[int, ...]) -> int:
        if not any(operands):
            return CONSTANT
        if step.operation in _SUMS:
            return max(operands)
        if step.operation == ca.OP_MTIMES:  # z + a @ b
            return max(operands[0], degree_of(ca.OP_MUL, *operands[1:]))
        if step.operation in (ca.OP_DOT, ca.OP_BILIN):
            return reduce(lambda first, second: degree_of(ca.OP_MUL, first, second), operands)
        if step.operation == ca.OP_CALL:
            return self._of_call(step.node.which_function(), operands)
        return degree_of(step.operation, operands[0], operands[-1]) if len(operands) <= 2 else GENERAL

    def _of_call(self, callee: ca.Function, inputs: tuple[int, ...]) -> int:
        key = hash(callee), inputs
        if key not in self._of_calls:
            degree = self._of_function(callee, inputs)
            self._of_calls[key] = degree if degree < GENERAL and is_open(callee) else GENERAL
        return self._of_calls[key]

    def _of_function(self, function: ca.Function, inputs: tuple[int, ...]) -> int:
        if (inner := mapped_function(function)) is not None:
            return self._of_call(inner, inputs)
        if function.is_a("MXFunction"):
            return max(self.of_steps(steps_of(function), inputs), default=CONSTANT)
        is_tape = function.is_a("SXFunction") and not function.find_functions()
        return _highest_on_tape(function, inputs) if is_tape else GENERAL


def _highest_on_tape(function: ca.Function, inputs: tuple[int, ...]) -> int:
    registers, highest = [CONSTANT] * function.sz_w(), CONSTANT
    for operation, target, first, second in read_tape(function).steps.tolist():
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            registers[target] = inputs[first] if operation == ca.OP_INPUT else CONSTANT
        elif operation == ca.OP_OUTPUT:
            highest = max(highest, registers[first])
        else:
            registers[target] = degree_of(operation, registers[first], registers[second])
    return highest

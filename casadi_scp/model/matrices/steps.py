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
    """One node. A call or a split is one step, however many results it has."""

    operation: int
    node: Expression
    operands: list[int]  # for each of node.dep, the step that made it
    port: int = -1  # of an input or an output: which one it belongs to


def steps_of(function: ca.Function) -> list[Step]:
    """Each follows its operands."""
    steps = []
    maker: dict[int, int] = {}  # the last step that wrote each place of the work vector
    for k in range(function.n_instructions()):
        operation, node = function.instruction_id(k), function.instruction_MX(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            steps.append(Step(operation, node, [maker[sources[0]]], port=targets[0]))
            continue
        if operation == ca.OP_INPUT:
            steps.append(Step(operation, node, [], port=sources[0]))
        else:
            steps.append(Step(operation, node, [maker[source] for source in sources]))
        maker.update(dict.fromkeys(targets, k))
    return steps


class Degrees:
    """Applies the rule of degree.py to whole matrices, through calls.

    A step gets a degree that none of its entries exceeds. Whatever is not known to be a polynomial is GENERAL.
    """

    def __init__(self) -> None:
        self._of_calls: dict[tuple[int, tuple[int, ...]], int] = {}

    def of_steps(self, steps: list[Step], inputs: tuple[int, ...] = (AFFINE, CONSTANT)) -> list[int]:
        """`inputs` are the degrees of the Function's inputs, which by default are x and p."""
        degrees: list[int] = []
        for step in steps:
            operands = tuple(degrees[k] for k in step.operands)
            degrees.append(inputs[step.port] if step.operation == ca.OP_INPUT else self._of_node(step, operands))
        return degrees

    def _of_node(self, step: Step, operands: tuple[int, ...]) -> int:
        if all(degree == CONSTANT for degree in operands):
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
        """A Function with derivatives of its own is GENERAL, since they need not be those of its operations."""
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
    """The highest degree among the outputs of an SX Function without calls."""
    registers, highest = [CONSTANT] * function.sz_w(), CONSTANT  # the degree of what each register holds
    for operation, target, first, second in read_tape(function).steps.tolist():
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            registers[target] = inputs[first] if operation == ca.OP_INPUT else CONSTANT
        elif operation == ca.OP_OUTPUT:
            highest = max(highest, registers[first])
        else:
            registers[target] = degree_of(operation, registers[first], registers[second])
    return highest

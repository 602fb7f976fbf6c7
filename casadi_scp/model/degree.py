"""The one rule for what is constant, affine or quadratic in x.

It reads operations, never derivatives: those of |x|, floor(x) and x > 0 look like a polynomial's wherever they exist.
"""

from __future__ import annotations

import casadi as ca

CONSTANT, AFFINE, QUADRATIC, GENERAL = range(4)

_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN}
_PRODUCTS = {ca.OP_MUL, ca.OP_SQ}


def degree_of(operation: int, first: int, second: int) -> int:
    """The degree of a result, given those of the operands. An operation of one operand has it twice."""
    if operation in _SUMS:
        return max(first, second)
    if operation in _PRODUCTS:
        return min(first + second, GENERAL)
    if operation == ca.OP_DIV and second == CONSTANT:
        return first
    if operation == ca.OP_IF_ELSE_ZERO and first == CONSTANT:
        return second
    return CONSTANT if first == second == CONSTANT else GENERAL

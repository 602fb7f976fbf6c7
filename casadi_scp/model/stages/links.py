"""The operations of a graph that are weighted sums of their operands: +, -, and products with a number."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from .graph import NUMBER, Graph
from .records import Records
from .tape import OPERATION_CODES

# [operation, side]: the weights of the two operands, for the operations that are always sums.
_WEIGHTS = np.zeros((OPERATION_CODES, 2))
_WEIGHTS[[ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN]] = (1, 1), (1, -1), (-1, 0), (2, 0), (1, 0)


@dataclass(frozen=True)
class Links(Records):
    """Each link adds weight * (the value of node `operand`) to node `user`. The value of NUMBER counts as one."""

    user: Indices
    operand: Indices
    weight: Vector


def are_sums(graph: Graph) -> NDArray[np.bool_]:
    """For each node, whether it is a weighted sum."""
    first_is_number, second_is_number = (graph.operands == NUMBER).T
    is_multiple = (graph.operation == ca.OP_MUL) & (first_is_number | second_is_number)
    is_fraction = (graph.operation == ca.OP_DIV) & second_is_number
    return (_WEIGHTS[:, 0] != 0)[graph.operation] | is_multiple | is_fraction


def links_of_sums(graph: Graph, sums: Indices) -> Links:
    """The one or two links of each of these sums, in their order. a / number has the weight 1 / number."""
    operation = graph.operation[sums]
    operands, numbers = graph.operands[sums], graph.numbers[sums]  # [sum, side], as the next three
    is_number = operands == NUMBER
    weights = _WEIGHTS[operation]
    is_link = weights != 0

    (multiples,) = np.nonzero(operation == ca.OP_MUL)
    scaled_side = np.where(is_number[multiples, 1], 0, 1)
    weights[multiples, scaled_side] = numbers[multiples, 1 - scaled_side]
    is_link[multiples, scaled_side] = True

    is_fraction = operation == ca.OP_DIV
    is_link[is_fraction, 0] = True
    with np.errstate(all="ignore"):  # a weight that is not finite stays so
        weights[is_fraction, 0] = 1 / numbers[is_fraction, 1]
        weights[is_number] *= numbers[is_number]
    return Links(sums[np.nonzero(is_link)[0]], operands[is_link], weights[is_link])


def dissolved(links: Links, is_inner: NDArray[np.bool_], count: int) -> Links:
    """Puts the links of each inner link's operand in the place of that link: u = 2 v, v = a + b gives u = 2 a + 2 b.

    The operand of an inner link has no other user. Nodes are below `count`. The links that remain keep their order.
    """
    inner, others = links[is_inner], links[~is_inner]
    # Node k adds factor[k] times its value to node top[k]. Each round doubles the length of the paths that are known.
    top, factor = np.arange(count), np.ones(count)
    top[inner.operand], factor[inner.operand] = inner.user, inner.weight
    climbing = inner.operand
    while (climbing := climbing[top[top[climbing]] != top[climbing]]).size:
        above = top[climbing]
        factor[climbing] *= factor[above]
        top[climbing] = top[above]
    return Links(top[others.user], others.operand, factor[others.user] * others.weight)

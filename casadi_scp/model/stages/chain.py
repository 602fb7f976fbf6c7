"""The sums and products above the stages, in the order in which they were written.

Derivatives may multiply sums out. Values may not: A @ x - A @ origin loses the digits that A @ (x - origin) keeps.
Each node starts as one line of the chain, and lines are joined only in ways that leave every rounding as it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from .graph import NUMBER, Graph
from .links import Links, are_sums, dissolved, links_of_sums
from .tape import OPERATION_CODES

_IS_ARITHMETIC = np.zeros(OPERATION_CODES, dtype=bool)
_IS_ARITHMETIC[[ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN, ca.OP_MUL, ca.OP_SQ, ca.OP_DIV]] = True


@dataclass(frozen=True)
class Chain:
    """Fills the work array [1; x; p; what kernels have added; lines], as runtime/stages/chain.c does.

    Line i is the sum of weight[k] * work[slot[k]] over start[i] <= k < start[i + 1], taken in that order. It is then
    multiplied by work[partner[i]] if that index is positive, or divided by work[-partner[i]] if it is negative.
    """

    n: int
    n_p: int
    first_row: int  # the slot of line 0
    start: Indices  # [line + 1]
    slot: Indices
    weight: Vector
    partner: Indices  # [line]

    @property
    def size(self) -> int:
        """Of the work array."""
        return self.first_row + self.partner.size


def is_arithmetic(graph: Graph, roots: Indices) -> bool:
    """Whether a chain can compute `roots` with no kernel."""
    reached = graph.below(roots)
    return bool(_IS_ARITHMETIC[graph.operation[reached[graph.is_computed(reached)]]].all())


def chain_of(graph: Graph, roots: Indices, is_given: NDArray[np.bool_] | None = None) -> tuple[Chain, Indices, Indices]:
    """A chain that computes `roots`, the slot of each node of the graph, and the nodes that kernels must supply.

    It stops at nodes that are given, and at operations other than arithmetic. Only leaves, roots and supplied nodes are
    sure to have a slot.
    """
    is_open = _IS_ARITHMETIC[graph.operation] if is_given is None else _IS_ARITHMETIC[graph.operation] & ~is_given
    reached = graph.below(roots, is_open)
    supplied = reached[~is_open[reached] & graph.is_computed(reached)]
    # Dividing by a number does not round as multiplying by its reciprocal does, so here it is no sum.
    is_sum = is_open & are_sums(graph) & (graph.operation != ca.OP_DIV)
    sums, products = reached[is_sum[reached]], reached[is_open[reached] & ~is_sum[reached]]

    links = links_of_sums(graph, sums).followed_by(_first_factors(graph, products))
    links = links[np.argsort(links.user, kind="stable")]
    partners = graph.operands[products[graph.operation[products] != ca.OP_SQ], 1]
    needs_slot = np.zeros(len(graph), dtype=bool)
    needs_slot[roots] = needs_slot[partners] = True
    links = _with_multiples_as_weights(links, is_sum, needs_slot)
    links = _with_sums_joined(links, is_sum, needs_slot)
    chain, slots = _laid_out(graph, links, is_sum, supplied)
    return chain, slots, supplied


def _first_factors(graph: Graph, products: Indices) -> Links:
    """The line of a product, a square or a quotient adds up its first operand alone."""
    first = graph.operands[products, 0]
    return Links(products, first, np.where(first == NUMBER, graph.numbers[products, 0], 1.0))


def _with_multiples_as_weights(links: Links, is_sum: NDArray[np.bool_], needs_slot: NDArray[np.bool_]) -> Links:
    """In a + w b, the multiple w b needs no line. The weights of a sum of two are 1 or -1, so w changes only its sign.

    `links` are sorted by user, and stay so.
    """
    n_links = np.bincount(links.user, minlength=is_sum.size)  # [node]
    is_multiple = is_sum & (n_links == 1)
    (outer,) = np.nonzero(is_multiple[links.operand] & (n_links[links.user] == 2))
    inner = np.searchsorted(links.user, links.operand[outer])  # the one link of each multiple
    operand, weight = links.operand.copy(), links.weight.copy()
    operand[outer] = links.operand[inner]
    weight[outer] *= links.weight[inner]

    is_read = needs_slot.copy()
    is_read[operand] = True
    return Links(links.user, operand, weight)[is_read[links.user]]


def _with_sums_joined(links: Links, is_sum: NDArray[np.bool_], needs_slot: NDArray[np.bool_]) -> Links:
    """(a + b) + c and c - (a + b) are one line each, which starts with a and b. So is (a + b) * c.

    `links` are sorted by user, and stay so. An inner sum is an earlier node than its user, so its links come first.
    """
    has_one_user = np.bincount(links.operand, minlength=is_sum.size) == 1
    is_private = is_sum & has_one_user & ~needs_slot
    is_inner = is_private[links.operand] & (np.abs(links.weight) == 1)
    # Only one operand can come first, so in (a + b) + (c + d) the second keeps its line.
    follows_inner = is_inner[:-1] & (links.user[1:] == links.user[:-1])
    is_inner[1:] &= ~follows_inner
    links = dissolved(links, is_inner, is_sum.size)
    return links[np.argsort(links.user, kind="stable")]


def _laid_out(graph: Graph, links: Links, is_sum: NDArray[np.bool_], supplied: Indices) -> tuple[Chain, Indices]:
    """The chain, and the slot of each node. The first lines are the distinct numbers that are divided by."""
    nodes, n_links = np.unique(links.user, return_counts=True)  # [line], not counting those of the divisors
    operation, second = graph.operation[nodes], graph.operands[nodes, 1]
    is_quotient = operation == ca.OP_DIV
    divides_by_number = is_quotient & (second == NUMBER)
    divisors, which_divisor = np.unique(graph.numbers[nodes[divides_by_number], 1], return_inverse=True)

    first_line = graph.leaves + supplied.size
    slots = np.arange(len(graph))  # which is right for the leaves
    slots[supplied] = graph.leaves + np.arange(supplied.size)
    slots[nodes] = first_line + divisors.size + np.arange(nodes.size)

    partner = slots[np.where(operation == ca.OP_SQ, nodes, second)]  # a square is its own partner
    partner[is_sum[nodes]] = 0
    partner[divides_by_number] = first_line + which_divisor
    partner[is_quotient] *= -1

    zeros = np.zeros(divisors.size, dtype=int)  # a divisor's line is divisor * work[0], with no partner
    chain = Chain(
        graph.n,
        graph.n_p,
        first_line,
        start=np.concatenate([[0], np.ones_like(zeros), n_links]).cumsum(),
        slot=np.concatenate([zeros, slots[links.operand]]),
        weight=np.concatenate([divisors, links.weight]),
        partner=np.concatenate([zeros, partner]),
    )
    return chain, slots

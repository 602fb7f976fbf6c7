"""The sums and products above the stages, in the order in which they were written.

Derivatives may multiply sums out. Values may not: A @ x - A @ origin loses the digits that A @ (x - origin) keeps.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from .graph import NUMBER, Graph
from .terms import Terms, follow_to_tops, sum_weights

_IS_ARITHMETIC = np.zeros(256, dtype=bool)
_IS_ARITHMETIC[[ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN, ca.OP_MUL, ca.OP_SQ, ca.OP_DIV]] = True


@dataclass(frozen=True)
class Chain:
    """Fills the work array [1; x; p; what kernels have added; rows], as runtime/stages/chain.c does.

    Row i is the sum of weight[k] * work[slot[k]] over start[i] <= k < start[i + 1], taken in that order.
    It is then multiplied by work[partner[i]], or divided by work[-partner[i]] if that is negative.
    """

    n: int
    n_p: int
    first_row: int
    start: Indices
    slot: Indices
    weight: Vector
    partner: Indices

    @property
    def size(self) -> int:
        return self.first_row + self.partner.size


def is_arithmetic(graph: Graph, roots: Indices) -> bool:
    """Whether a chain can compute `roots` with no kernel."""
    reached = graph.below(roots)
    return bool(_IS_ARITHMETIC[graph.operation[reached[reached >= graph.leaves]]].all())


def chain_of(graph: Graph, roots: Indices, is_given: NDArray[np.bool_] | None = None) -> tuple[Chain, Indices, Indices]:
    """A chain that computes `roots`, the slot of each node in it, and the nodes that kernels must supply.

    It stops at nodes that are given, and at operations other than arithmetic. It rounds as the graph does.
    """
    is_open = _IS_ARITHMETIC[graph.operation] if is_given is None else _IS_ARITHMETIC[graph.operation] & ~is_given
    reached = graph.below(roots, is_open)
    supplied, nodes = reached[~is_open[reached] & (reached >= graph.leaves)], reached[is_open[reached]]
    entries, has_partner = _entries(graph, nodes)
    operation, partner = graph.operation[nodes], graph.operands[nodes, 1]
    reads_partner = has_partner & (operation != ca.OP_SQ)
    others = np.concatenate([roots, partner[reads_partner]])
    entries = _with_multiples_as_weights(len(graph), entries, nodes[~has_partner], others)
    entries = _joined(len(graph), entries, nodes[~has_partner], others)

    rows, counts = np.unique(entries.row, return_counts=True)
    own = np.searchsorted(nodes, rows)
    operation, partner, has_partner = operation[own], partner[own], has_partner[own]
    # Dividing by a number does not round as multiplying by its reciprocal does, so each divisor is a row.
    by_number = (operation == ca.OP_DIV) & (partner == NUMBER)
    divisors, divisor = np.unique(graph.numbers[rows[by_number], 1], return_inverse=True)

    first_row = graph.leaves + supplied.size
    slots = np.arange(len(graph))
    slots[supplied] = graph.leaves + np.arange(supplied.size)
    slots[rows] = first_row + divisors.size + np.arange(rows.size)
    partner = np.where(has_partner, slots[np.where(operation == ca.OP_SQ, rows, partner)], NUMBER)
    partner[by_number] = first_row + divisor
    partner[operation == ca.OP_DIV] *= -1
    none = np.zeros(divisors.size, dtype=int)
    chain = Chain(
        graph.n,
        graph.n_p,
        first_row,
        start=np.concatenate([[0], none + 1, counts]).cumsum(),
        slot=np.concatenate([none, slots[entries.node]]),
        weight=np.concatenate([divisors, entries.weight]),
        partner=np.concatenate([none, partner]),
    )
    return chain, slots, supplied


def _entries(graph: Graph, nodes: Indices) -> tuple[Terms, NDArray[np.bool_]]:
    """What each node adds up, and whether it then multiplies or divides that by its second operand."""
    weights, is_used = sum_weights(graph, nodes)
    has_partner = ~(is_used[:, 0] | is_used[:, 1]) | (graph.operation[nodes] == ca.OP_DIV)
    products = nodes[has_partner]
    weights[has_partner, 0] = np.where(graph.operands[products, 0] == NUMBER, graph.numbers[products, 0], 1.0)
    is_used[has_partner, 0] = True
    return Terms(nodes[np.nonzero(is_used)[0]], graph.operands[nodes][is_used], weights[is_used]), has_partner


def _with_multiples_as_weights(count: int, entries: Terms, sums: Indices, others: Indices) -> Terms:
    """In a + w * b, the product needs no row. `others` are the nodes that are read outside `entries`."""
    sizes = np.bincount(entries.row, minlength=count)
    is_multiple = np.zeros(count, dtype=bool)
    is_multiple[sums] = sizes[sums] == 1
    (folded,) = np.nonzero(is_multiple[entries.node] & (sizes[entries.row] == 2))
    inner = np.searchsorted(entries.row, entries.node[folded])
    node, weight = entries.node.copy(), entries.weight.copy()
    node[folded], weight[folded] = entries.node[inner], entries.weight[folded] * entries.weight[inner]
    is_read = np.zeros(count, dtype=bool)
    is_read[node] = is_read[others] = True
    return Terms(entries.row, node, weight)[is_read[entries.row]]


def _joined(count: int, entries: Terms, sums: Indices, others: Indices) -> Terms:
    """(a + b) + c and c - (a + b) are one row each, which starts with a and b. Only one operand can come first."""
    is_single = np.zeros(count, dtype=bool)
    is_single[sums] = np.bincount(entries.node, minlength=count)[sums] == 1
    is_single[others] = False
    joins = is_single[entries.node] & (np.abs(entries.weight) == 1)
    joins[1:] &= ~(joins[:-1] & (entries.row[1:] == entries.row[:-1]))
    top, sign = follow_to_tops(count, entries[joins])
    entries = entries[~joins]
    entries = Terms(top[entries.row], entries.node, sign[entries.row] * entries.weight)
    return entries[np.argsort(entries.row, kind="stable")]

"""Rows as weighted sums of nodes that are no sums themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from .graph import NUMBER, Graph

_SMALL_FACTOR = 32  # size of a formula that every term of a sum can afford to repeat
_LONG_SUM = 8  # terms

# The weights of the two operands of each operation that is always a sum.
_WEIGHTS = np.zeros((256, 2))
_WEIGHTS[[ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN]] = (1, 1), (1, -1), (-1, 0), (2, 0), (1, 0)


@dataclass(frozen=True)
class Terms:
    """Each term adds weight times node to its row. NUMBER counts as one."""

    row: Indices
    node: Indices
    weight: Vector

    def __len__(self) -> int:
        return self.row.size

    def __getitem__(self, chosen: Any) -> Terms:
        return Terms(self.row[chosen], self.node[chosen], self.weight[chosen])

    @classmethod
    def joined(cls, *parts: Terms) -> Terms:
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "node", "weight")))

    @classmethod
    def whole(cls, nodes: Indices, numbers: Vector) -> Terms:
        """One row for each node. `numbers` has the values of those that are NUMBER."""
        return cls(np.arange(nodes.size), nodes, np.where(nodes == NUMBER, numbers, 1.0))

    def merged(self) -> Terms:
        """One term for each row and node, in that order, and none of weight zero."""
        width = int(self.node.max(initial=0)) + 1
        keys, inverse = np.unique(self.row * width + self.node, return_inverse=True)
        weight = np.bincount(inverse, self.weight, keys.size).astype(float)
        return Terms(*np.divmod(keys, width), weight)[weight != 0]

    def substituted(self, sums: Terms) -> Terms:
        """Replaces each node by the row of that number in `sums`, which is sorted by row."""
        start = np.searchsorted(sums.row, self.node)
        counts = np.searchsorted(sums.row, self.node, "right") - start
        owner = np.repeat(np.arange(len(self)), counts)
        chosen = np.arange(owner.size) + (start + counts - np.cumsum(counts))[owner]
        return Terms(self.row[owner], sums.node[chosen], self.weight[owner] * sums.weight[chosen])


def multiplied_out(graph: Graph, terms: Terms) -> Terms:
    """The same rows, with every sum and every constant factor dissolved."""
    with np.errstate(all="ignore"):  # a weight that is not finite stays so
        is_sum, links = _sum_links(graph, terms.node)
        # A sum with one user joins that user.
        count = len(graph)
        links = Terms.joined(links, Terms(count + np.arange(len(terms)), terms.node, terms.weight))
        joins = (is_sum & (np.bincount(links.node, minlength=count) == 1))[links.node]
        top, factor = follow_to_tops(count + len(terms), links[joins])
        links = links[~joins]
        links = Terms(top[links.row], links.node, factor[links.row] * links.weight)
        pending, shared = links[links.row >= count], links[links.row < count]
        pending, shared = Terms(terms.row[pending.row - count], pending.node, pending.weight), shared.merged()

        # The others are opened from the top down, so that each is opened once.
        finished = []
        while (is_open := is_sum[pending.node]).any():
            finished.append(pending[~is_open])
            pending = pending[is_open]
            is_highest = graph.depth[pending.node] == graph.depth[pending.node].max()
            pending = Terms.joined(pending[~is_highest], pending[is_highest].merged().substituted(shared))
        return Terms.joined(*finished, pending).merged()


def follow_to_tops(count: int, links: Terms) -> tuple[Indices, Vector]:
    """Where each of `count` nodes ends if it follows links from node to row, and the product of their weights.

    The number of rounds is logarithmic in the length of the longest path.
    """
    top, factor, moving = np.arange(count), np.ones(count), links.node
    top[moving], factor[moving] = links.row, links.weight
    while (moving := moving[top[top[moving]] != top[moving]]).size:
        factor[moving], top[moving] = factor[moving] * factor[top[moving]], top[top[moving]]
    return top, factor


def sum_weights(graph: Graph, nodes: Indices) -> tuple[Vector, NDArray[np.bool_]]:
    """The weights with which each node adds up its two operands, and which of them it adds. Other nodes add none."""
    operation, is_number, numbers = graph.operation[nodes], graph.operands[nodes] == NUMBER, graph.numbers[nodes]
    weights = _WEIGHTS[operation]
    is_used = weights != 0
    for side in range(2):
        scaled = (operation == ca.OP_MUL) & is_number[:, 1 - side] & ~is_used[:, 0]
        weights[scaled, side], is_used[scaled, side] = numbers[scaled, 1 - side], True
    divided = (operation == ca.OP_DIV) & is_number[:, 1]
    with np.errstate(all="ignore"):
        weights[divided, 0], is_used[divided, 0] = 1 / numbers[divided, 1], True
        weights[is_number] *= numbers[is_number]
    return weights, is_used


def _sum_links(graph: Graph, roots: Indices) -> tuple[NDArray[np.bool_], Terms]:
    """Which nodes are sums, and the operands of those that `roots` open, as terms of the row with the node's number."""
    operation, is_number = graph.operation, graph.operands == NUMBER
    is_scaled = (operation == ca.OP_MUL) & (is_number[:, 0] | is_number[:, 1])
    is_sum = (_WEIGHTS[:, 0] != 0)[operation] | is_scaled | (operation == ca.OP_DIV) & is_number[:, 1]
    nodes = graph.below(roots, is_sum)
    weights, is_used = sum_weights(graph, nodes)
    return is_sum, Terms(nodes[np.nonzero(is_used)[0]], graph.operands[nodes][is_used], weights[is_used])


def with_factors_spread(graph: Graph, terms: Terms) -> Terms:
    """Turns a lone product such as T (a + b + ...) into T a + T b + ..., whose terms may repeat."""
    operation, size = graph.operation[terms.node], graph.size[graph.operands[terms.node]]
    side = np.where(operation == ca.OP_DIV, 0, size.argmax(axis=1))  # of the sum
    (lone,) = np.nonzero(
        ((operation == ca.OP_MUL) | (operation == ca.OP_DIV))
        & (size[np.arange(side.size), 1 - side] <= _SMALL_FACTOR)
        & (size[np.arange(side.size), side] > _SMALL_FACTOR)
    )
    lone = lone[np.bincount(graph.shape[terms.node])[graph.shape[terms.node[lone]]] < _LONG_SUM]
    if not lone.size:
        return terms
    inner = multiplied_out(graph, Terms(lone, graph.operands[terms.node[lone], side[lone]], terms.weight[lone]))
    inner = inner[np.bincount(inner.row)[inner.row] >= _LONG_SUM]
    inner = inner[np.argsort(operation[inner.row], kind="stable")]
    operands = graph.operands[terms.node[inner.row]]
    operands[np.arange(len(inner)), side[inner.row]] = inner.node
    products = graph.append(operation[inner.row], operands, np.ones(operands.shape))
    kept = terms[~np.isin(np.arange(len(terms)), inner.row)]
    return Terms.joined(kept, Terms(terms.row[inner.row], products, inner.weight))

"""The objective and the rows as flat sums of terms, in which a term can be matched with its copies.

Multiplying out reorders the sums and merges their numbers: a (x - origin) becomes a x - (a origin). The result is the
same function in exact arithmetic, but rounds in another way. So it serves for derivatives only, and chain.py gives the
values.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..degree import AFFINE, CONSTANT
from ..expressions import Indices, Vector
from .graph import NUMBER, Graph
from .links import Links, are_sums, dissolved, links_of_sums
from .records import Records, ranges, summed_by_pair

# The totals of a model. Row i of c is total FIRST_ROW + i. A term of RESIDUAL adds half its square to the objective.
RESIDUAL, OBJECTIVE, FIRST_ROW = -1, 0, 1

_SMALL_FACTOR = 32  # size of a formula that every term of a sum can afford to repeat
_LONG_SUM = 8  # terms
_TERMS_A_SWEPT_NODE = 32  # that can be multiplied out while CasADi sweeps one node in one variable


@dataclass(frozen=True)
class Terms(Records):
    """Each term adds weight * (the value of `node`) to the sum numbered `total`. The value of NUMBER counts as one."""

    total: Indices
    node: Indices
    weight: Vector

    @classmethod
    def of_nodes(cls, nodes: Indices, numbers: Vector) -> Terms:
        """Total k is nodes[k], or numbers[k] where that is NUMBER."""
        return cls(np.arange(nodes.size), nodes, np.where(nodes == NUMBER, numbers, 1.0))

    def merged(self) -> Terms:
        """One term for each total and node, sorted in that order, and none of weight zero."""
        return Terms(*summed_by_pair(self.total, self.node, self.weight))


def multiplied_out(graph: Graph, terms: Terms, may_open: NDArray[np.bool_] | None = None) -> Terms:
    """The same totals, merged, with their weighted sums opened.

    Nodes outside `may_open` stay whole. So does a sum with several users, if it is constant, or if differentiating
    such sums is cheaper than opening them.
    """
    is_open = are_sums(graph) if may_open is None else are_sums(graph) & may_open
    with np.errstate(all="ignore"):  # a weight that is not finite stays so
        terms, shared = _with_private_sums_opened(graph, terms, is_open)
        return _with_shared_sums_opened(graph, terms, is_open & (graph.degree > CONSTANT), shared).merged()


def _with_private_sums_opened(graph: Graph, terms: Terms, is_open: NDArray[np.bool_]) -> tuple[Terms, Links]:
    """Opens all sums that have one user at once. Gives the new terms, and the links of the other sums, by user."""
    reached = graph.below(terms.node, is_open)
    # Term k counts as one more user, with the number `count + k`.
    count = len(graph)
    of_terms = Links(count + np.arange(len(terms)), terms.node, terms.weight)
    links = links_of_sums(graph, reached[is_open[reached]]).followed_by(of_terms)
    is_private = is_open & (np.bincount(links.operand, minlength=count) == 1)
    links = dissolved(links, is_private[links.operand], count + len(terms))

    of_terms, of_sums = links[links.user >= count], links[links.user < count]
    opened = Terms(terms.total[of_terms.user - count], of_terms.operand, of_terms.weight)
    return opened, Links(*summed_by_pair(of_sums.user, of_sums.operand, of_sums.weight))


def _with_shared_sums_opened(graph: Graph, terms: Terms, is_open: NDArray[np.bool_], shared: Links) -> Terms:
    """Opens the deepest formulas first. All paths to a sum have then been merged, so each total opens it once.

    The work grows with the totals, and that of CasADi's sweeps with the variables. A long simulation with a few
    unknowns has far more of the first, so `terms` come back as they are once the sweeps would have been cheaper.
    """
    if not is_open[terms.node].any():
        return terms
    n_variables = np.count_nonzero(graph.is_variable(graph.below(shared.user)))
    budget = _TERMS_A_SWEPT_NODE * len(graph) * max(1, int(n_variables))  # the terms that may still be handled
    n_links = np.bincount(shared.user, minlength=len(graph))  # [node], as the next
    first_link = np.cumsum(n_links) - n_links

    pending, finished = terms, []
    while (is_sum := is_open[pending.node]).any():
        finished.append(pending[~is_sum])
        sums = pending[is_sum]
        depth = graph.depth[sums.node]
        is_deepest = depth == depth.max()
        deepest, waiting = sums[is_deepest].merged(), sums[~is_deepest]
        budget -= len(waiting) + int(n_links[deepest.node].sum())
        if budget < 0:
            return terms
        term, link = ranges(first_link[deepest.node], n_links[deepest.node])
        opened = Terms(deepest.total[term], shared.operand[link], deepest.weight[term] * shared.weight[link])
        pending = waiting.followed_by(opened)
    return pending.followed_by(*finished)


def with_factors_spread(graph: Graph, terms: Terms) -> Terms:
    """Turns T (a + b + ...) into T a + T b + ..., and (a + b + ...) / T likewise, so that the terms may repeat.

    T is no number. The new products are appended to the graph. An affine part of the sum stays whole: it has no
    curvature to share, and T (p - q) keeps digits that T p - T q loses.
    """
    candidates, sum_side = _lone_products(graph, terms.node)
    if not candidates.size:
        return terms
    products = terms[candidates]
    # Here and in `parts`, the total is a position in `products`.
    sums = Terms(np.arange(len(products)), graph.operands[products.node, sum_side], products.weight)
    parts = multiplied_out(graph, sums, may_open=graph.degree > AFFINE)
    is_long = np.bincount(parts.total, minlength=len(products)) >= _LONG_SUM
    parts = parts[is_long[parts.total]]

    original = products[parts.total]
    operands = graph.operands[original.node]  # [part, side]
    operands[np.arange(len(parts)), sum_side[parts.total]] = parts.node
    nodes = graph.append(graph.operation[original.node], operands, numbers=np.ones(operands.shape))
    is_kept = np.ones(len(terms), dtype=bool)
    is_kept[candidates[is_long]] = False
    return terms[is_kept].followed_by(Terms(original.total, nodes, parts.weight))


def _lone_products(graph: Graph, nodes: Indices) -> tuple[Indices, Indices]:
    """The positions of the nodes that are a large formula times, or over, a small one, and that have few copies.

    The second result is the side of each one's large operand.
    """
    operation, sizes = graph.operation[nodes], graph.size[graph.operands[nodes]]  # sizes: [node, side]
    large_side = np.where(operation == ca.OP_DIV, 0, sizes.argmax(axis=1))
    each = np.arange(nodes.size)
    has_number = (graph.operands[nodes] == NUMBER).any(axis=1)
    is_product = ((operation == ca.OP_MUL) | (operation == ca.OP_DIV)) & ~has_number
    is_lopsided = (sizes[each, large_side] > _SMALL_FACTOR) & (sizes[each, 1 - large_side] <= _SMALL_FACTOR)
    shape = graph.shape[nodes]
    is_lone = np.bincount(shape)[shape] < _LONG_SUM
    (positions,) = np.nonzero(is_product & is_lopsided & is_lone)
    return positions, large_side[positions]

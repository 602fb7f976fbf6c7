"""Finds the groups of terms that are copies of one another.

Grouping is a guess, which affects speed alone. That two groups are copies is checked node by node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..expressions import Indices, Vector
from .graph import NUMBER, Graph
from .terms import Terms

# Row 0 is f, and row i + 1 is c[i]. A term of row RESIDUAL adds half its square to f.
OBJECTIVE, RESIDUAL = 0, -1

_LEAST_SAVING = 200  # nodes; setting up one more stage costs about as much as differentiating these
_LEAST_REGROUPED = 1000  # nodes
_MOST_REPEATED_WORK = 8  # all copies together, in multiples of the graph
_MOST_VARIANTS = 16  # of equal formulas that share their nodes differently
_MOST_VARIABLES = 256  # of a term that is grouped by them
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Copies:
    """Every array but `output` has a column for each copy."""

    nodes: Indices  # all that the terms are computed from
    term_node: Indices
    term_row: Indices
    term_weight: Vector
    output: Indices  # for each term, the first with the same row


def find_copies(graph: Graph, terms: Terms) -> tuple[list[Copies], Terms]:
    """The repeated groups of `terms`, and the terms that are left."""
    found: list[Copies] = []
    if len(graph) - graph.leaves + len(terms) < _LEAST_SAVING:
        return found, terms
    search = _Search(graph, found)
    terms = search.take(terms, _by_shared_work(graph, terms.node))
    # Stages that share work, as collocation's do, were one group.
    repeats = np.bincount(graph.shape[np.unique(terms.node)])[graph.shape[terms.node]] > 1
    if repeats.any() and graph.below(terms.node[repeats]).size >= _LEAST_REGROUPED:
        candidates = terms[repeats]
        terms = Terms.joined(terms[~repeats], search.take(candidates, _by_variables(graph, candidates.node)))
    return found, terms


def _by_shared_work(graph: Graph, nodes: Indices) -> Indices:
    """Labels that are equal for nodes which share a nonlinear operation."""
    inner = graph.below(nodes)
    users, operands = np.repeat(inner, 2), graph.operands[inner].ravel()
    is_link = graph.degree[operands] > 1
    links = sparse.csr_matrix((np.ones(is_link.sum()), (users[is_link], operands[is_link])), (len(graph),) * 2)
    return csgraph.connected_components(links, directed=False)[1][nodes].astype(int)


def _by_variables(graph: Graph, nodes: Indices) -> Indices:
    """Labels by which a node joins one that depends on all its variables."""
    inner = graph.below(nodes)
    support: dict[int, frozenset[int] | None] = {}  # None if there are too many
    unions: dict[tuple[frozenset[int], frozenset[int]], frozenset[int]] = {}
    for node, first, second in zip(inner.tolist(), *graph.operands[inner].T.tolist(), strict=True):
        if node < graph.leaves:
            support[node] = frozenset([node] if NUMBER < node <= graph.n else [])
        elif (a := support[first]) is None or (b := support[second]) is None:
            support[node] = None
        else:
            union = a if b <= a else b if a <= b else unions.get((a, b)) or unions.setdefault((a, b), a | b)
            support[node] = union if len(union) <= _MOST_VARIABLES else None
    supports = [support[node] for node in nodes.tolist()]
    label: dict[frozenset[int] | None, int] = {None: 0, frozenset(): 1}
    holders: dict[int, list[frozenset[int]]] = {}
    for variables in sorted(dict.fromkeys(filter(None, supports)), key=len, reverse=True):
        rarest = min((holders.get(variable, []) for variable in variables), key=len)
        holder = next((other for other in rarest if variables <= other), None)
        label[variables] = len(label) if holder is None else label[holder]
        for variable in variables if holder is None else ():
            holders.setdefault(variable, []).append(variables)
    return np.array([label[variables] for variables in supports])


class _Search:
    def __init__(self, graph: Graph, found: list[Copies]) -> None:
        self._graph, self._found = graph, found
        self._budget = _MOST_REPEATED_WORK * len(graph)

    def take(self, terms: Terms, group: Indices) -> Terms:
        """Records the groups that repeat, and returns the other terms."""
        if not len(terms):
            return terms
        shape = self._graph.shape[terms.node]
        order = np.lexsort((terms.row, terms.node, shape, group))
        terms, shape, group = terms[order], shape[order], group[order]
        (starts,) = np.nonzero(np.diff(group, prepend=-1))
        counts = np.diff(starts, append=group.size)
        place = np.arange(group.size) - np.repeat(starts, counts)
        row_keys = group * (terms.row.max() + 2) + terms.row + 1
        _, first, same = np.unique(row_keys, return_index=True, return_inverse=True)
        output = np.where(terms.row == RESIDUAL, place, place[first[same]])
        traits = np.stack([shape, output, np.sign(terms.row) + 1, place])

        likeness = np.add.reduceat(_hashed(traits), starts)
        by_likeness = np.lexsort((counts, likeness))
        differs = (np.diff(likeness[by_likeness]) != 0) | (np.diff(counts[by_likeness]) != 0)
        bounds = np.concatenate([[0], np.flatnonzero(differs) + 1, [starts.size]])
        is_left = np.ones(len(terms), dtype=bool)
        for k in np.flatnonzero(np.diff(bounds) > 1).tolist():
            alike = by_likeness[bounds[k] : bounds[k + 1]]
            members = starts[alike] + np.arange(counts[alike[0]])[:, None]
            members = members[:, (traits[:, members] == traits[:, members[:, :1]]).all(axis=(0, 1))]
            self._compare(terms, members, output[members[:, 0]], lambda taken: is_left.put(taken, False))
        return terms[is_left]

    def _compare(self, terms: Terms, members: Indices, output: Indices, mark: Callable[[Indices], None]) -> None:
        """`members` has a column of terms for each group. The groups have equal formulas, but may share differently."""
        for _ in range(_MOST_VARIANTS):
            count = members.shape[1]
            if count < 2 or (count - 1) * self._graph.size[terms.node[members[:, 0]]].sum() < _LEAST_SAVING:
                return
            walk = _walk(self._graph, terms.node[members[:, count // 2]], self._budget // count)
            if walk is None or (count - 1) * (len(walk.order) + len(members)) < _LEAST_SAVING:
                return
            nodes, matches = walk.follow(self._graph, terms.node[members])
            same, members = members[:, matches], members[:, ~matches]
            if (same.shape[1] - 1) * (len(nodes) + len(same)) >= _LEAST_SAVING:
                self._found.append(
                    Copies(nodes[:, matches], terms.node[same], terms.row[same], terms.weight[same], output)
                )
                self._budget -= len(nodes) * same.shape[1]
                mark(same)


def _hashed(traits: Indices) -> np.ndarray:
    """A number for each column, such that sums of different ones seldom agree."""
    number = np.zeros(traits.shape[1], dtype=np.uint64)
    for trait in traits.astype(np.uint64):
        number = (number + trait + np.uint64(1)) * _MIXER
        number ^= number >> np.uint64(29)
    return number


@dataclass(frozen=True)
class _Walk:
    """How the nodes of one group are reached from its terms. The same steps from other terms lead to their nodes."""

    order: list[int]  # NUMBER, then the nodes as they were met
    roots: list[int]  # the place in `order` of each term
    steps: list[tuple[int, int, int]]  # a new place, its user's place, and which operand it is
    operands: list[int]  # the two places that each place reads

    def follow(self, graph: Graph, roots: Indices) -> tuple[Indices, np.ndarray]:
        """The nodes below each column of `roots`, and whether they are wired alike, with no variable met twice."""
        nodes = np.zeros((len(self.order), roots.shape[1]), dtype=int)
        nodes[self.roots] = roots
        sides = graph.operands.T
        for place, user, side in self.steps:
            nodes[place] = sides[side][nodes[user]]
        matches = (nodes[self.roots] == roots).all(axis=0)
        for side in range(2):
            matches &= (sides[side][nodes] == nodes[self.operands[side::2]]).all(axis=0)
        variables = np.sort(nodes[graph.is_variable(np.array(self.order))], axis=0)
        return nodes[np.argsort(self.order)][1:], matches & (variables[1:] != variables[:-1]).all(axis=0)


def _walk(graph: Graph, roots: Indices, most: int) -> _Walk | None:
    order = [NUMBER, *dict.fromkeys(roots.tolist())]
    place_of = {node: place for place, node in enumerate(order)}
    steps, operands = [], []
    for user, node in enumerate(order):
        for side, operand in enumerate(graph.operands[node].tolist()):
            if operand not in place_of:
                place_of[operand] = len(order)
                steps.append((len(order), user, side))
                order.append(operand)
            operands.append(place_of[operand])
        if len(order) > most:
            return None
    return _Walk(order, [place_of[root] for root in roots.tolist()], steps, operands)

"""Finds the groups of terms that are copies of one another.

1. grouping.py guesses the groups.
2. Groups are alike if their terms, taken in order, have the same shapes and add to their totals in the same way.
3. Alike groups are copies if they are also wired alike, which is checked node by node.

The axes of the tables are `copy` or `group`, `term` within one group, and `place`, which counts the nodes of one group.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..expressions import Indices, Vector
from .graph import NUMBER, Graph
from .grouping import by_shared_work, by_variables
from .terms import RESIDUAL, Terms

_LEAST_SAVING = 200  # nodes; setting up one more stage costs about as much as differentiating these
_LEAST_REGROUPED = 1000  # nodes
_MOST_REPEATED_WORK = 8  # all copies together, in multiples of the graph
_MOST_VARIANTS = 16  # of equal formulas that are wired differently
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, and with well-mixed bits


@dataclass(frozen=True)
class Copies:
    """Groups of terms that one formula computes.

    In every copy, the node at a place has the same operation and reads the same places. Places are ordered so that
    each follows its operands. No variable stands at two places of one copy, but another node may.
    """

    nodes: Indices  # [place, copy] all that the terms are computed from, but NUMBER
    term_node: Indices  # [term, copy]
    term_total: Indices  # [term, copy] A term is in f, in c or a residual alike in all copies.
    term_weight: Vector  # [term, copy]
    leader: Indices  # [term] the first term with the same total. A residual is its own leader.


def find_copies(graph: Graph, terms: Terms) -> tuple[list[Copies], Terms]:
    """The repeated groups of `terms`, and the terms that are in none of them."""
    if len(graph) - graph.leaves + len(terms) < _LEAST_SAVING:
        return [], terms
    search = _Search(graph)
    rest = search.take_copies(terms, by_shared_work(graph, terms.node))

    # Stages that share work with their neighbours, as collocation's do, were one group. Their shapes still repeat.
    nodes_of_shape = np.bincount(graph.shape[np.unique(rest.node)])
    repeats = nodes_of_shape[graph.shape[rest.node]] > 1
    if repeats.any() and graph.below(rest.node[repeats]).size >= _LEAST_REGROUPED:
        candidates = rest[repeats]
        rest = rest[~repeats].followed_by(search.take_copies(candidates, by_variables(graph, candidates.node)))
    return search.found, rest


class _Search:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._budget = _MOST_REPEATED_WORK * len(graph)  # the nodes that further copies may compute
        self.found: list[Copies] = []

    def take_copies(self, terms: Terms, group: Indices) -> Terms:
        """Adds the groups that repeat to `found`, and returns the other terms. `group` has a label for each term."""
        if not len(terms):
            return terms
        shape = self._graph.shape[terms.node]
        order = np.lexsort((terms.total, terms.node, shape, group))
        terms, shape, group = terms[order], shape[order], group[order]

        (starts,) = np.nonzero(np.diff(group, prepend=-1))  # [group] its first position in `terms`
        lengths = np.diff(starts, append=group.size)
        term = np.arange(group.size) - np.repeat(starts, lengths)  # the number of each within its group
        leader = _leaders(terms.total, group, term)
        role = np.sign(terms.total) - RESIDUAL  # residual, objective or row, counted from zero
        traits = np.stack([shape, leader, role, term])

        is_left = np.ones(len(terms), dtype=bool)
        for members in _alike_groups(traits, starts, lengths):
            for taken in self._take_variants(terms, members, leader[members[:, 0]]):
                is_left[taken] = False
        return terms[is_left]

    def _take_variants(self, terms: Terms, members: Indices, leader: Indices) -> Iterator[Indices]:
        """Splits alike groups by their wiring, adds those that pay to `found`, and yields the members of these.

        `members` is [term, group], and holds positions in `terms`.
        """
        graph = self._graph
        for _ in range(_MOST_VARIANTS):
            n_terms, n_groups = members.shape
            if n_groups < 2 or not _pays(n_groups, graph.size[terms.node[members[:, 0]]].sum()):
                return
            # The ends of a trajectory often differ from the rest, so the middle group is the pattern.
            wiring = _wiring_of(graph, terms.node[members[:, n_groups // 2]], most_places=self._budget // n_groups)
            if wiring is None or not _pays(n_groups, len(wiring.nodes) + n_terms):
                return
            nodes, is_copy = wiring.match(graph, terms.node[members])
            taken, members = members[:, is_copy], members[:, ~is_copy]
            n_places, n_copies = len(nodes), taken.shape[1]
            if _pays(n_copies, n_places + n_terms):
                copies = Copies(nodes[:, is_copy], terms.node[taken], terms.total[taken], terms.weight[taken], leader)
                self.found.append(copies)
                self._budget -= n_places * n_copies
                yield taken


def _pays(copies: int, nodes: int) -> bool:
    """Whether a stage saves enough, by differentiating one copy for all."""
    return (copies - 1) * nodes >= _LEAST_SAVING


def _leaders(total: Indices, group: Indices, term: Indices) -> Indices:
    """For each term, the number within its group of the first with the same total. Residuals are not added up."""
    shifted = total - RESIDUAL
    pair = group * (shifted.max() + 1) + shifted
    _, first_with_pair, which_pair = np.unique(pair, return_index=True, return_inverse=True)
    return np.where(total == RESIDUAL, term, term[first_with_pair[which_pair]])


def _alike_groups(traits: Indices, starts: Indices, lengths: Indices) -> Iterator[Indices]:
    """Sets of groups whose terms have equal traits, each as a table [term, group] of positions.

    `traits` is [trait, position]. A hash brings the groups together, and one that only hashes alike is left out.
    """
    digest = np.add.reduceat(_hashed(traits), starts)  # [group]
    order = np.lexsort((lengths, digest))
    differs_from_next = (np.diff(digest[order]) != 0) | (np.diff(lengths[order]) != 0)
    bounds = np.concatenate([[0], np.flatnonzero(differs_from_next) + 1, [starts.size]])
    for k in np.flatnonzero(np.diff(bounds) > 1).tolist():
        groups = order[bounds[k] : bounds[k + 1]]
        members = starts[groups] + np.arange(lengths[groups[0]])[:, None]
        is_like_first = (traits[:, members] == traits[:, members[:, :1]]).all(axis=(0, 1))
        yield members[:, is_like_first]


def _hashed(traits: Indices) -> NDArray[np.uint64]:
    """A number for each column, such that sums of different ones seldom agree."""
    number = np.zeros(traits.shape[1], dtype=np.uint64)
    for trait in traits.astype(np.uint64):
        number = (number + trait + np.uint64(1)) * _MIXER
        number ^= number >> np.uint64(29)
    return number


@dataclass(frozen=True)
class _Wiring:
    """How the nodes of one group, the pattern, are reached from its terms. Place 0 is NUMBER."""

    nodes: list[int]  # [place] the pattern's nodes, as a breadth-first search met them
    roots: list[int]  # [term] its place
    operands: list[int]  # [2 * place + side] the place that is read
    paths: list[tuple[int, int, int]]  # for each place below the roots: itself, the place of a user, and the side

    def match(self, graph: Graph, roots: Indices) -> tuple[Indices, NDArray[np.bool_]]:
        """Follows the same paths from `roots`, which is [term, group] and has the pattern's shapes.

        Gives the nodes as `Copies` holds them, and for each group whether it is a copy of the pattern.
        """
        nodes = np.full((len(self.nodes), roots.shape[1]), NUMBER)  # [place, group]
        nodes[self.roots] = roots
        operand_on = graph.operands.T  # [side, node]
        for place, user, side in self.paths:
            nodes[place] = operand_on[side][nodes[user]]

        # Wherever the pattern uses one node twice, a copy must do so too.
        is_copy = (nodes[self.roots] == roots).all(axis=0)
        for side in range(2):
            is_copy &= (operand_on[side][nodes] == nodes[self.operands[side::2]]).all(axis=0)
        # A stage gives one of the entries (i, j) and (j, i) of its Hessian. For i = j, both would be needed.
        variables = np.sort(nodes[graph.is_variable(np.array(self.nodes))], axis=0)
        is_copy &= (variables[1:] != variables[:-1]).all(axis=0)
        return nodes[np.argsort(self.nodes)[1:]], is_copy


def _wiring_of(graph: Graph, roots: Indices, most_places: int) -> _Wiring | None:
    """None if the group has too many nodes."""
    nodes = [NUMBER, *dict.fromkeys(roots.tolist())]
    place_of = {node: place for place, node in enumerate(nodes)}
    paths, operands = [], []
    for user, node in enumerate(nodes):  # which grows as the loop goes
        for side, operand in enumerate(graph.operands[node].tolist()):
            if operand not in place_of:
                place_of[operand] = len(nodes)
                paths.append((len(nodes), user, side))
                nodes.append(operand)
            operands.append(place_of[operand])
        if len(nodes) > most_places:
            return None
    return _Wiring(nodes, [place_of[root] for root in roots.tolist()], operands, paths)

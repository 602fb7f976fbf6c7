"""From a symmetric pattern to a tree of cliques that covers it."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.expressions import Indices
from .cost import clique_cost, coordinates

_LEAST_GAIN = 1.5  # the estimate is rough, and a split problem takes a few more steps


class Clique(NamedTuple):
    """A tree lists parents first. All that a clique has in common with earlier ones, its parent has."""

    nodes: Indices  # rows of the matrix, ascending
    own: Indices  # the places in `nodes` of those that no earlier clique has
    shared: Indices  # the places of the others
    parent: int  # -1 for a root


def may_gain(order: int, parts: int) -> bool:
    """Whether even the best pattern could make a split pay."""
    least_for_a_node = min(clique_cost(size, parts) / size for size in (1, 2, 4, 8))
    return _pays(order * least_for_a_node, order, parts)


def _pays(split_cost: float, order: int, parts: int) -> bool:
    return _LEAST_GAIN * split_cost <= clique_cost(order, parts)


def clique_tree(order: int, parts: int, row: Indices, column: Indices, *, always: bool) -> list[Clique]:
    """Cliques that hold each entry (row, column). There are none if the matrix is best left whole.

    With `always`, that is so only if the pattern's chordal extension is complete.
    """
    forest = _Forest(_maximal_cliques(order, row, column), parts)
    unmerged = forest.cliques() if always else []
    forest.join_siblings(fan_out=1)  # in a chain, siblings can merge with each other
    forest.merge()
    if not always:
        forest.collapse_without_gain()
        if not _pays(sum(map(forest.cost, forest.members)), order, parts):
            return []
    forest.join_siblings(fan_out=2)  # rounding and residuals add up along a path, so it should be short
    cliques = forest.cliques() if len(forest.members) > 1 else unmerged
    return cliques if len(cliques) > 1 else []


@dataclass(eq=False)
class _Member:
    """A clique while the tree is being shaped."""

    own: list[int]  # nodes, in any order
    shared: tuple[int, ...]  # nodes, ascending
    parent: _Member | None
    below: int = 0  # the overlap variables of its children
    merged: bool = False  # into its parent

    def living_parent(self) -> _Member:
        """Not for a root."""
        while self.parent is not None and self.parent.merged:
            self.parent = self.parent.parent
        assert self.parent is not None
        return self.parent


def _maximal_cliques(order: int, row: Indices, column: Indices) -> list[_Member]:
    """Those of the Cholesky factor's pattern in the order of minimum degree, which is chordal. Parents come first."""
    diagonal = np.arange(order)
    entries = np.r_[row, column, diagonal].tolist(), np.r_[column, row, diagonal].tolist()
    upper, node_at = ca.Sparsity.triplet(order, order, *entries).ldl(True)  # node_at[k] is the k-th pivot
    factor = upper.T  # strictly lower triangular, with pivots for rows and columns
    starts, rows = factor.colind(), factor.row()
    members: list[_Member] = []
    holder: dict[int, _Member] = {}  # for each pivot, the clique whose own node it is
    for pivot in reversed(range(order)):
        # A pivot and its later neighbours are a clique. The holder of the first of those has them all.
        later = rows[starts[pivot] : starts[pivot + 1]]
        parent = holder[later[0]] if later else None
        if parent is not None and len(later) == len(parent.own) + len(parent.shared):
            holder[pivot] = parent  # the node meets all of that clique, and so extends it
        else:
            holder[pivot] = _Member([], tuple(sorted(node_at[k] for k in later)), parent)
            members.append(holder[pivot])
        holder[pivot].own.append(node_at[pivot])
    return members


class _Forest:
    """One tree for each connected part of the pattern. `members` lists parents first."""

    def __init__(self, members: list[_Member], parts: int) -> None:
        self.members, self._parts = members, parts

    def cost(self, member: _Member) -> float:
        return self._cost(len(member.own), len(member.shared), member.below)

    def join_siblings(self, fan_out: int) -> None:
        """Cliques that share the same nodes with their parents can hang from each other, `fan_out` from each.

        That spares an arrow one clique with all the overlap variables. It also counts `below` anew.
        """
        groups: dict[tuple[int, ...], list[_Member]] = {}
        for member in self.members:
            member.below = 0
            if member.shared:
                group = groups.setdefault(member.shared, [])
                if group:
                    member.parent = group[(len(group) - 1) // fan_out]
                group.append(member)
            if member.parent is not None:
                member.parent.below += coordinates(len(member.shared), self._parts)

    def merge(self) -> None:
        """Merges cliques into their parents while one costs less than the two, the largest saving first.

        A merge changes the savings of its neighbours. Each is brought up to date when its turn comes.
        """
        count_before = 0
        while count_before != len(self.members):
            count_before = len(self.members)
            queue = [(self._change(child), k) for k, child in enumerate(self.members) if child.parent is not None]
            heapq.heapify(queue)
            while queue:
                _, k = heapq.heappop(queue)
                child = self.members[k]
                change = self._change(child)
                if queue and change > queue[0][0]:
                    heapq.heappush(queue, (change, k))
                elif change <= 0:
                    parent = child.living_parent()
                    parent.own += child.own
                    parent.below, child.merged = self._below_both(child), True
            self._drop_merged()

    def collapse_without_gain(self) -> None:
        """Makes one clique of each tree whose split does not pay."""
        root_of: dict[_Member, _Member] = {}
        trees: dict[_Member, list[_Member]] = {}
        for member in self.members:
            root_of[member] = member if member.parent is None else root_of[member.parent]
            trees.setdefault(root_of[member], []).append(member)
        for root, tree in trees.items():
            nodes = [node for member in tree for node in member.own]
            if not _pays(sum(map(self.cost, tree)), len(nodes), self._parts):
                root.own, root.below = nodes, 0
                for member in tree[1:]:
                    member.merged = True
        self._drop_merged()

    def cliques(self) -> list[Clique]:
        number = {member: k for k, member in enumerate(self.members)}
        cliques = []
        for member in self.members:
            nodes = np.array([*member.own, *member.shared])
            ascending = nodes.argsort()
            is_own = ascending < len(member.own)
            parent = -1 if member.parent is None else number[member.parent]
            cliques.append(Clique(nodes[ascending], is_own.nonzero()[0], (~is_own).nonzero()[0], parent))
        return cliques

    def _change(self, child: _Member) -> float:
        """In the cost, if the child joins its parent."""
        parent = child.living_parent()
        together = self._cost(len(child.own) + len(parent.own), len(parent.shared), self._below_both(child))
        return together - self.cost(child) - self.cost(parent)

    def _below_both(self, child: _Member) -> int:
        """The overlap variables of the children of the child and its parent, but for the child's own."""
        return child.living_parent().below + child.below - coordinates(len(child.shared), self._parts)

    def _cost(self, own: int, shared: int, below: int) -> float:
        return clique_cost(own + shared, self._parts, coordinates(shared, self._parts), below)

    def _drop_merged(self) -> None:
        self.members = [member for member in self.members if not member.merged]
        for member in self.members:
            if member.parent is not None:
                member.parent = member.living_parent()

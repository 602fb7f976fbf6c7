"""Symbolic analysis of the Newton matrix: a fill-reducing order, supernodes, and who updates whom."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ...model.derivatives import Indices

_STRIP = 32  # as in runtime/ldl.c
_LARGE_CLIQUE = 100
_FREE_ZEROS, _ZERO_SHARE = 8, 0.15  # what a panel may store beyond its nonzeros


@dataclass(frozen=True)
class Supernodes:
    """The factor as dense panels. Panel s has columns start[s]:start[s+1] and rows pattern[pattern_start[s]:...]."""

    place: Indices  # of each node in the order of elimination
    start: Indices
    pattern_start: Indices
    pattern: Indices

    @property
    def heights(self) -> Indices:
        return np.diff(self.pattern_start)

    @property
    def offset(self) -> Indices:
        return np.r_[0, np.cumsum(self.heights * np.diff(self.start))]

    @property
    def owner(self) -> Indices:
        """The supernode of each column."""
        return np.repeat(np.arange(self.start.size - 1), np.diff(self.start))

    @property
    def scratch(self) -> int:
        return int(_STRIP * (self.heights + np.diff(self.start)).max())

    def positions(self, first: Indices, second: Indices) -> Indices:
        """Where the entries that join these nodes lie in the factor."""
        row, column = (
            np.maximum(self.place[first], self.place[second]),
            np.minimum(self.place[first], self.place[second]),
        )
        panel, size = self.owner[column], self.place.size
        keys = np.repeat(np.arange(self.heights.size), self.heights) * size + self.pattern
        within = np.searchsorted(keys, panel * size + row) - self.pattern_start[panel]
        return self.offset[panel] + (column - self.start[panel]) * self.heights[panel] + within

    def updates(self) -> tuple[Indices, Indices, Indices, Indices]:
        """By target panel: where its list starts, then each source, its first row there and how many follow."""
        source = np.repeat(np.arange(self.heights.size), self.heights)
        target = self.owner[self.pattern]
        (runs,) = np.nonzero(np.r_[True, (source[1:] != source[:-1]) | (target[1:] != target[:-1])])
        counts = np.diff(np.r_[runs, source.size])
        (foreign,) = np.nonzero(source[runs] != target[runs])
        foreign = foreign[np.argsort(target[runs[foreign]], kind="stable")]
        runs, counts = runs[foreign], counts[foreign]
        starts = np.searchsorted(target[runs], np.arange(self.heights.size + 1))
        return starts, source[runs], runs - self.pattern_start[source[runs]], counts


def analyze(size: int, first: Indices, second: Indices, cliques: list[Indices]) -> Supernodes:
    """The factor's structure for a symmetric matrix with these off-diagonal entries and these dense blocks."""
    order, dense = _minimum_degree_order(size, first, second, cliques)
    parent, heights = _elimination_tree(_neighbours(np.argsort(order), first, second, cliques, size - dense), dense)
    after = _postorder(parent, heights)
    place = np.argsort(order[after])
    renumbered = np.r_[np.argsort(after), -1]
    start = _partition(renumbered[np.array(parent)[after]].tolist(), np.array(heights)[after].tolist())
    patterns = _patterns(start, _neighbours(place, first, second, cliques, size))
    return Supernodes(place, np.array(start), np.cumsum([0, *map(len, patterns)]), np.concatenate(patterns))


def _minimum_degree_order(size: int, first: Indices, second: Indices, cliques: list[Indices]) -> tuple[Indices, int]:
    """The order, and how many of its last nodes form one dense block.

    A clique that holds most nodes goes last without being listed entry by entry.
    """
    largest = max(cliques, key=len, default=first[:0])
    last = largest if largest.size >= max(_LARGE_CLIQUE, size / 2) else largest[:0]
    rest = np.setdiff1d(np.arange(size), last)
    if not rest.size:
        return last, last.size
    owners = np.repeat(np.arange(len(cliques)), [clique.size for clique in cliques])
    members = sparse.csr_matrix(
        (np.ones(owners.size), (np.concatenate([first[:0], *cliques]), owners)), (size, len(cliques))
    )[rest]
    edges = sparse.csr_matrix((np.ones(first.size), (first, second)), (size, size))[rest][:, rest]
    graph = sparse.csc_matrix(edges + edges.T + members @ members.T + sparse.identity(rest.size))
    graph.sort_indices()
    order = ca.Sparsity(rest.size, rest.size, graph.indptr.tolist(), graph.indices.tolist()).amd()
    return np.r_[rest[order], last], last.size


def _neighbours(place: Indices, first: Indices, second: Indices, cliques: list[Indices], count: int) -> list[list[int]]:
    """For the first `count` columns, their rows below the diagonal. A clique is listed at its first column only."""
    rows, columns = np.maximum(place[first], place[second]), np.minimum(place[first], place[second])
    by_column = np.argsort(columns, kind="stable")
    ends = np.searchsorted(columns[by_column], np.arange(count + 1)).tolist()
    listed = rows[by_column].tolist()
    neighbours = [listed[start:end] for start, end in zip(ends, ends[1:], strict=False)]
    for clique in cliques:
        places = place[clique].tolist()
        if places and min(places) < count:
            neighbours[min(places)] += places
    return neighbours


def _elimination_tree(neighbours: list[list[int]], dense: int) -> tuple[list[int], list[int]]:
    """Each column's parent (or -1) and its number of nonzeros."""
    size = len(neighbours) + dense
    inherited: dict[int, set[int]] = {}
    parent, heights = [], []
    for column, own in enumerate(neighbours):
        rows = inherited.pop(column, None) or set()
        rows.update(own)
        rows.discard(column)
        heights.append(len(rows) + 1)
        parent.append(column + 1 if column + 1 in rows else min(rows, default=-1))
        other = inherited.get(parent[-1], set())
        smaller, larger = (rows, other) if len(rows) < len(other) else (other, rows)
        larger |= smaller
        inherited[parent[-1]] = larger
    tail = range(len(neighbours), size)
    return parent + [column + 1 if column + 1 < size else -1 for column in tail], heights + [
        size - column for column in tail
    ]


def _postorder(parent: list[int], heights: list[int]) -> Indices:
    """Children before parents, and the tallest child directly before, where it can join the parent's supernode."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]
    for node in np.argsort(heights, kind="stable").tolist():
        children[parent[node]].append(node)
    backwards, stack = [], children[-1]
    while stack:
        backwards.append(stack.pop())
        stack += children[backwards[-1]]
    return np.array(backwards[::-1])


def _partition(parent: list[int], heights: list[int]) -> list[int]:
    """Runs of columns that share a panel. A few stored zeros are the price of wider panels."""
    start, nonzeros = [0], heights[0]
    for column in range(1, len(parent)):
        width = column - start[-1] + 1
        nonzeros += heights[column]
        stored = width * (heights[column] - 1) + width * (width + 1) // 2
        new_zeros = (width - 1) * (heights[column] + 1 - heights[column - 1])
        if parent[column - 1] != column or new_zeros and stored - nonzeros > max(_FREE_ZEROS, _ZERO_SHARE * stored):
            start.append(column)
            nonzeros = heights[column]
    return [*start, len(parent)]


def _patterns(start: list[int], neighbours: list[list[int]]) -> list[list[int]]:
    owner = np.repeat(np.arange(len(start) - 1), np.diff(start)).tolist()
    inherited: dict[int, set[int]] = {}
    patterns = []
    for panel, (first, end) in enumerate(zip(start, start[1:], strict=False)):
        rows = inherited.pop(panel, set())
        rows.update(range(first, end), *neighbours[first:end])
        patterns.append(sorted(rows))
        if below := patterns[-1][end - first :]:
            inherited.setdefault(owner[below[0]], set()).update(below)
    return patterns

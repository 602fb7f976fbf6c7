"""Symbolic analysis of the Newton matrix: a fill-reducing order, supernodes, and who updates whom."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...extension.library import extension
from ...model.expressions import Indices
from ...model.memory import require_memory

_STRIP = 32  # as in runtime/linear/ldl.c
_LARGE_CLIQUE = 100


@dataclass(frozen=True)
class Supernodes:
    """The factor as dense panels. Panel s has columns start[s]:start[s+1] and rows pattern[pattern_start[s]:...]."""

    place: Indices  # of each node in the order of elimination
    start: Indices
    pattern_start: Indices
    pattern: Indices

    @cached_property
    def heights(self) -> Indices:
        return np.diff(self.pattern_start)

    @cached_property
    def offset(self) -> Indices:
        return offsets(self.heights * np.diff(self.start))

    @cached_property
    def owner(self) -> Indices:
        """The supernode of each column."""
        return np.repeat(np.arange(self.start.size - 1), np.diff(self.start))

    @property
    def scratch(self) -> int:
        return int(_STRIP * (self.heights + np.diff(self.start)).max())

    @cached_property
    def _keys(self) -> Indices:
        return np.repeat(np.arange(self.heights.size), self.heights) * self.place.size + self.pattern

    def positions(self, first: Indices, second: Indices) -> Indices:
        """Where the entries that join these nodes lie in the factor."""
        first, second = self.place[first], self.place[second]
        row, column = np.maximum(first, second), np.minimum(first, second)
        panel = self.owner[column]
        within = np.searchsorted(self._keys, panel * self.place.size + row) - self.pattern_start[panel]
        return self.offset[panel] + (column - self.start[panel]) * self.heights[panel] + within

    def updates(self) -> tuple[Indices, Indices, Indices, Indices]:
        """By target panel: where its list starts, then each source, its first row there and how many follow."""
        source = np.repeat(np.arange(self.heights.size), self.heights)
        target = self.owner[self.pattern]
        (runs,) = np.nonzero(np.diff(source * self.heights.size + target, prepend=-1))
        counts = np.diff(runs, append=source.size)
        (foreign,) = np.nonzero(source[runs] != target[runs])
        foreign = foreign[np.argsort(target[runs[foreign]], kind="stable")]
        runs, counts = runs[foreign], counts[foreign]
        starts = np.searchsorted(target[runs], np.arange(self.heights.size + 1))
        return starts, source[runs], runs - self.pattern_start[source[runs]], counts


def analyze(size: int, first: Indices, second: Indices, members: Indices, counts: Indices) -> Supernodes:
    """The factor's structure for a symmetric matrix with these off-diagonal entries, and with dense blocks.

    `members` has the nodes of each block in turn and in order, and `counts` how many each has.
    """
    counts = counts[counts > 0]
    place = np.argsort(_minimum_degree_order(size, first, second, members, counts))
    # Joining a block's nodes to the one that goes first gives the same factor as joining them all.
    hubs = np.argsort(place)[np.minimum.reduceat(place[members], np.cumsum(counts) - counts)].repeat(counts)
    given = {"first": np.concatenate([first, members]), "second": np.concatenate([second, hubs]), "place": place}
    lengths = {
        "head": size,
        "next": first.size + members.size,
        "start": size + 1,
        "heights": size,
        "work": 6 * size + 6,
    }
    arrays = {name: array.astype(np.intc) for name, array in given.items()}
    arrays |= {name: np.empty(length, dtype=np.intc) for name, length in lengths.items()}
    count = extension.panels(arrays)
    start, heights = arrays["start"][: count + 1].astype(int), arrays["heights"][:count].astype(int)
    require_memory(16 * int(heights @ np.diff(start)), "the Newton matrix and its factor")
    pattern_start = offsets(heights)
    arrays |= {"end": pattern_start[:-1].astype(np.intc), "rows": np.empty(pattern_start[-1], dtype=np.intc)}
    extension.panel_rows(arrays)
    return Supernodes(arrays["place"].astype(int), start, pattern_start, arrays["rows"].astype(int))


def offsets(counts: np.ndarray) -> Indices:
    """Where each of some runs starts, and where the last ends."""
    starts = np.zeros(len(counts) + 1, dtype=int)
    np.add.accumulate(counts, dtype=int, out=starts[1:])
    return starts


def _minimum_degree_order(size: int, first: Indices, second: Indices, members: Indices, counts: Indices) -> Indices:
    """A block that holds most nodes goes last, without being listed entry by entry."""
    starts, is_last = offsets(counts), np.zeros(size, dtype=bool)
    if counts.max(initial=0) >= max(_LARGE_CLIQUE, size / 2):
        is_last[members[starts[counts.argmax()] : starts[counts.argmax() + 1]]] = True
    (rest,), (last,) = np.nonzero(~is_last), np.nonzero(is_last)
    if not rest.size:
        return last
    # Every block and every entry is a column of one pattern, whose rows meet where the nodes are neighbours.
    ends = np.column_stack([np.minimum(first, second), np.maximum(first, second)])[first != second]
    nodes = np.concatenate([members, ends.ravel()])
    starts = np.concatenate([starts, members.size + 2 + 2 * np.arange(len(ends))])
    if last.size:
        nodes, starts = (np.cumsum(~is_last) - 1)[nodes[~is_last[nodes]]], offsets(~is_last[nodes])[starts]
    groups = ca.Sparsity(rest.size, starts.size - 1, starts.tolist(), nodes.tolist())
    order = (ca.mtimes(groups, groups.T) + ca.Sparsity.diag(rest.size)).amd()
    return np.concatenate([rest[order], last])

"""Symbolic analysis of the Newton matrix: a fill-reducing order, supernodes, and who updates whom."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...extension.library import extension
from ...model.expressions import Indices
from ...model.memory import require_memory

QUAD = 4  # SCP_QUAD in runtime/base/lanes.h
_BLAS_COLUMNS = 32  # as in runtime/linear/ldl_factor.c
_LARGE_CLIQUE = 100


@dataclass(frozen=True)
class Supernodes:
    """The factor as dense panels, laid out as runtime/linear/ldl.h says. Rows and columns are places."""

    place: Indices  # of each node in the order of elimination
    start: Indices  # panel s has the columns start[s]:start[s + 1]
    pattern_start: Indices
    pattern: Indices  # and the rows pattern[pattern_start[s]:pattern_start[s + 1]], in rising order

    @cached_property
    def widths(self) -> Indices:
        return np.diff(self.start)

    @cached_property
    def heights(self) -> Indices:
        return np.diff(self.pattern_start)

    @cached_property
    def leads(self) -> Indices:
        """The heights with their padding."""
        return self.heights + np.where(self.widths > QUAD, (self.widths - self.heights) % QUAD, 0)

    @cached_property
    def offset(self) -> Indices:
        """Where each panel starts in the factor, and where the last ends."""
        return offsets(self.leads * self.widths)

    @cached_property
    def owner(self) -> Indices:
        """The panel of each column."""
        return np.repeat(np.arange(self.widths.size), self.widths)

    @cached_property
    def diagonal(self) -> Indices:
        """Where each column's diagonal entry lies in the factor."""
        panel = self.owner
        return self.offset[panel] + (np.arange(panel.size) - self.start[panel]) * (self.leads[panel] + 1)

    @cached_property
    def batch_start(self) -> Indices:
        """Where each run of panels of one shape starts, and where the last ends."""
        is_new = (np.diff(self.widths, prepend=0) != 0) | (np.diff(self.heights, prepend=0) != 0)
        return np.append(np.flatnonzero(is_new), self.widths.size)

    @property
    def scratch(self) -> int:
        """The doubles that the products of a wide panel need."""
        return int(_BLAS_COLUMNS * (self.leads + self.widths)[self.widths > QUAD].max(initial=0))

    def positions(self, first: Indices, second: Indices) -> Indices:
        """Where the entries that join these nodes lie in the factor."""
        first, second = self.place[first], self.place[second]
        row, column = np.maximum(first, second), np.minimum(first, second)
        panel = self.owner[column]
        return self.offset[panel] + (column - self.start[panel]) * self.leads[panel] + self._row_within(panel, row)

    def links(self, members: Indices, starts: Indices) -> tuple[Indices, Indices]:
        """Where the entries of some dense blocks lie in the factor. Block b joins members[starts[b]:starts[b + 1]].

        Returns `link`, which is as long as `members`, and `within`. For a block's members j <= i, counted from its
        first, within[link[starts[b] + j] + i] is the row of member i in the panel of member j. Members of one panel
        share their list.
        """
        block = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        panel = self.owner[members]
        opens_list = (np.diff(block, prepend=-1) != 0) | (np.diff(panel, prepend=-1) != 0)
        (opener,) = np.nonzero(opens_list)
        lengths = starts[block[opener] + 1] - opener
        list_start = offsets(lengths)[:-1]
        listed = np.repeat(opener - list_start, lengths) + np.arange(lengths.sum())
        within = self._row_within(np.repeat(panel[opener], lengths), members[listed])
        link_of_list = list_start - (opener - starts[block[opener]])
        return link_of_list[np.cumsum(opens_list) - 1], within

    @cached_property
    def _keys(self) -> Indices:
        """One rising number for each row of each panel."""
        return np.repeat(np.arange(self.heights.size), self.heights) * self.place.size + self.pattern

    def _row_within(self, panel: Indices, row: Indices) -> Indices:
        return np.searchsorted(self._keys, panel * self.place.size + row) - self.pattern_start[panel]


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
        "levels": size,
        "work": 6 * size + 6,
    }
    arrays = {name: array.astype(np.intc) for name, array in given.items()}
    arrays |= {name: np.empty(length, dtype=np.intc) for name, length in lengths.items()}
    count = extension.panels(arrays)
    heights, levels = (arrays[name][:count].astype(int) for name in ("heights", "levels"))
    start, heights, new_place = _in_batches(np.diff(arrays["start"][: count + 1]), heights, levels)
    arrays |= {"place": new_place[arrays["place"]].astype(np.intc), "start": start.astype(np.intc)}
    require_memory(16 * int(heights @ np.diff(start)), "the Newton matrix and its factor")
    pattern_start = offsets(heights)
    arrays |= {"end": pattern_start[:-1].astype(np.intc), "rows": np.empty(pattern_start[-1], dtype=np.intc)}
    extension.panel_rows(arrays)
    return Supernodes(arrays["place"].astype(int), start, pattern_start, arrays["rows"].astype(int))


def _in_batches(widths: Indices, heights: Indices, levels: Indices) -> tuple[Indices, Indices, Indices]:
    """Sorts the panels of each level by shape. They do not update each other, so the fill stays as it is.

    Returns the new `start` and heights, and the new place of each column.
    """
    order = np.lexsort((heights, widths, levels))
    start = offsets(widths[order])
    moves = start[np.argsort(order)] - offsets(widths)[:-1]
    return start, heights[order], np.arange(start[-1]) + np.repeat(moves, widths)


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

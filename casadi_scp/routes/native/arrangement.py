"""The order of the blocks in the runtime: first those that are packed, then other condensed ones, then kept ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...model.derivatives import Derivatives
from ...model.expressions import Indices
from .blocks import MATRIX, SECOND_ORDER, Block
from .ordering import QUAD, offsets

# As in runtime/cones/second_order.h.
PACKED_DIMS = (3, 4)
MOST_PACKED_DIM = 4


@dataclass(frozen=True)
class Arrangement:
    blocks: list[Block]
    start: Indices  # block b has the entries start[b]:start[b + 1] of the slack vector
    rows: Indices  # the row of c for each entry
    n_packed: int
    n_condensed: int  # with the packed ones
    group_start: Indices  # a group is all packed blocks of one dimension, or one other block

    @cached_property
    def owner(self) -> Indices:
        """The block of each entry."""
        return np.repeat(np.arange(len(self.blocks)), np.diff(self.start))

    def matrix_places(self) -> Indices:
        """`Block.places` for all entries."""
        packed = np.zeros((2, self.start[self.n_packed]), dtype=int)
        return np.hstack([packed, *(block.places for block in self.blocks[self.n_packed :])])


def arrange(blocks: list[Block], derivatives: Derivatives, n: int, m: int) -> Arrangement:
    dims = np.array([block.rows.size for block in blocks], dtype=int)
    kinds = np.array([block.kind for block in blocks], dtype=int)
    is_kept = _is_better_kept(kinds, dims, _count_variables(blocks, dims, derivatives, n, m))
    groups = []
    is_single = ~is_kept
    for dim in PACKED_DIMS:
        (equal,) = np.nonzero(is_single & (kinds == SECOND_ORDER) & (dims == dim))
        if packed := equal.size - equal.size % QUAD:
            groups.append(equal[:packed])
            is_single[equal[:packed]] = False
    order = np.concatenate([*groups, np.flatnonzero(is_single), np.flatnonzero(is_kept)])
    n_packed = sum(group.size for group in groups)
    group_sizes = [group.size for group in groups] + [1] * (len(blocks) - n_packed)
    ordered = [blocks[b] for b in order.tolist()]
    return Arrangement(
        blocks=ordered,
        start=offsets(dims[order]),
        rows=_rows_of(ordered),
        n_packed=n_packed,
        n_condensed=int((~is_kept).sum()),
        group_start=offsets(np.array(group_sizes, dtype=int)),
    )


def _rows_of(blocks: list[Block]) -> Indices:
    return np.concatenate([np.zeros(0, dtype=int), *(block.rows for block in blocks)])


def _count_variables(blocks: list[Block], dims: Indices, derivatives: Derivatives, n: int, m: int) -> Indices:
    """How many variables enter each block."""
    block_of_row = np.full(m, -1)
    block_of_row[_rows_of(blocks)] = np.repeat(np.arange(dims.size), dims)
    block = block_of_row[derivatives.jacobian_row]
    pairs = np.unique((block * n + derivatives.jacobian_column)[block >= 0])
    return np.bincount(pairs // n, minlength=dims.size)


def _is_better_kept(kinds: Indices, dims: Indices, variables: Indices) -> NDArray[np.bool_]:
    """Condensing a block joins all its variables; keeping its rows joins each variable to the rows alone.

    The choice compares the entries of the two forms, and leans to condensing, whose entries lie in dense panels.
    """
    kept_entries = np.where(kinds == SECOND_ORDER, 3.0, dims) * (dims + variables)
    return ((kinds == SECOND_ORDER) | (kinds == MATRIX)) & (variables**2.0 / 2 > 2 * kept_entries + 100)

"""The integer tables that describe one problem to the runtime. runtime/scp.h says what each holds.

Until the factor is analysed, the rows of the Newton matrix are "nodes" in their natural order: the variables, the kept
rows of c, and two more for each kept second-order cone. The tables have their places in the order of elimination.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.derivatives import Derivatives
from ...model.expressions import Indices
from ...model.memory import require_memory
from ...model.model import Model
from ...model.ties import ties_of
from .arrangement import MOST_PACKED_DIM, Arrangement, arrange
from .blocks import ROW_IN_BLOCK, SECOND_ORDER, Block, split_cones
from .ordering import Supernodes, analyze, offsets

Tables = dict[str, Any]

_NO_PAIRS = np.zeros((2, 0), dtype=int)


def build_tables(model: Model, derivatives: Derivatives) -> Tables:
    row_kind, found = split_cones(model, derivatives.zero_rows)
    blocks = arrange(found, derivatives, model.n, model.m)
    columns = _CondensedColumns.of(blocks, derivatives, model.n, model.m)
    largest = int(columns.counts.max(initial=0))
    require_memory(16 * largest**2, f"a cone that couples {largest} variables")
    matrix = _NewtonMatrix.of(model.n, row_kind, blocks, derivatives)
    first, second = np.hstack([matrix.jacobian_pairs, matrix.hessian_pairs, *matrix.kept_pairs])
    factor = analyze(matrix.signs.size, first, second, columns.variables, columns.counts)
    tables = (
        _model_tables(model, derivatives, row_kind)
        | _block_tables(blocks)
        | columns.tables(blocks, factor)
        | matrix.tables(blocks, factor)
        | _factor_tables(factor)
    )
    return {
        name: np.ascontiguousarray(table, dtype=np.intc) if np.ndim(table) else int(table)
        for name, table in tables.items()
    }


def _joined(arrays: Iterable[Indices]) -> Indices:
    return np.concatenate([_NO_PAIRS[0], *arrays])


def _scalar_rows(row_kind: Indices) -> int:
    """How many rows of c there are up to the last that lies in no block."""
    return int(np.flatnonzero(row_kind != ROW_IN_BLOCK).max(initial=-1)) + 1


@dataclass(frozen=True)
class _CondensedColumns:
    """The Jacobian's nonzeros that lie in condensed blocks. The first four have one entry for each."""

    nonzero: Indices  # its index in the Jacobian
    block: Indices
    slack: Indices  # its row, as an entry of the slack vector
    variable: Indices
    variables: Indices  # those of each block in turn
    counts: Indices  # how many each block has; none if it is kept

    @classmethod
    def of(cls, blocks: Arrangement, derivatives: Derivatives, n: int, m: int) -> _CondensedColumns:
        rows = blocks.rows[: blocks.start[blocks.n_condensed]]
        slack_of_row = np.full(m, -1)
        slack_of_row[rows] = np.arange(rows.size)
        (nonzero,) = np.nonzero(slack_of_row[derivatives.jacobian_row] >= 0)
        slack, variable = slack_of_row[derivatives.jacobian_row[nonzero]], derivatives.jacobian_column[nonzero]
        block = blocks.owner[slack]
        owners, variables = np.divmod(np.unique(block * n + variable), n)
        return cls(nonzero, block, slack, variable, variables, np.bincount(owners, minlength=len(blocks.blocks)))

    def tables(self, blocks: Arrangement, factor: Supernodes) -> Tables:
        n_nodes = factor.place.size
        keys = self.block * n_nodes + factor.place[self.variable]
        order = np.argsort(keys, kind="stable")
        column_keys, lengths = np.unique(keys, return_counts=True)
        column_node, block_column_start = column_keys % n_nodes, offsets(self.counts)
        column_link, column_place = factor.links(column_node, block_column_start)
        slack, block = self.slack[order], self.block[order]
        coordinate = slack - blocks.start[block]
        dense_index = MOST_PACKED_DIM * np.repeat(np.arange(lengths.size), lengths) + coordinate
        entry_row, entry_column = blocks.matrix_places()[:, slack]
        return {
            "block_column_start": block_column_start,
            "column_node": column_node,
            "column_start": offsets(lengths),
            "column_link": column_link,
            "column_place": column_place,
            "entry_nonzero": self.nonzero[order],
            "entry_node": keys[order] % n_nodes,
            "entry_slack": slack,
            "entry_coordinate": coordinate,
            "entry_row": entry_row,
            "entry_column": entry_column,
            "entry_packed": dense_index[block < blocks.n_packed],
        }


@dataclass(frozen=True)
class _NewtonMatrix:
    """The nodes, and the entries that are not in a condensed block. Pairs of nodes are the columns of two rows."""

    row_kind: Indices
    node: Indices  # of each row of [x; c], or -1
    signs: Indices  # of each node's pivot
    in_matrix: np.ndarray  # for each nonzero of the Jacobian: whether its row is a node
    jacobian_pairs: Indices  # of those nonzeros
    hessian_pairs: Indices
    kept_pairs: list[Indices]  # of each kept block

    @classmethod
    def of(cls, n: int, row_kind: Indices, blocks: Arrangement, derivatives: Derivatives) -> _NewtonMatrix:
        kept_blocks = blocks.blocks[blocks.n_condensed :]
        is_node = np.concatenate([np.ones(n, dtype=bool), row_kind != ROW_IN_BLOCK])
        is_node[n + _joined(block.rows for block in kept_blocks)] = True
        node = np.where(is_node, np.cumsum(is_node) - 1, -1)
        signs = [1] * n + [-1] * int(is_node[n:].sum())
        kept_pairs = []
        for block in kept_blocks:
            kept_pairs.append(_pairs_of_kept_block(block, node[n + block.rows], len(signs)))
            signs += [-1, 1] if block.kind == SECOND_ORDER else []
        in_matrix = is_node[n + derivatives.jacobian_row]
        jacobian_pairs = np.stack([node[n + derivatives.jacobian_row], derivatives.jacobian_column])[:, in_matrix]
        hessian_pairs = np.stack([derivatives.hessian_row, derivatives.hessian_column])
        return cls(row_kind, node, np.array(signs), in_matrix, jacobian_pairs, hessian_pairs, kept_pairs)

    def tables(self, blocks: Arrangement, factor: Supernodes) -> Tables:
        n, nowhere = self.node.size - self.row_kind.size, factor.offset[-1]
        row_node = np.where(self.node >= 0, factor.place[self.node], -1)
        is_scalar = np.concatenate([np.ones(n, dtype=bool), self.row_kind != ROW_IN_BLOCK])
        row_position = np.where(is_scalar, factor.diagonal[row_node], nowhere)
        jacobian_position = np.full(self.in_matrix.size, nowhere)
        jacobian_position[self.in_matrix] = factor.positions(*self.jacobian_pairs)
        kept_counts = np.array([0] * blocks.n_condensed + [pairs.shape[1] for pairs in self.kept_pairs], dtype=int)
        return {
            "n_nodes": self.signs.size,
            "row_node": row_node,
            "row_position": row_position[: n + _scalar_rows(self.row_kind)],
            "node_sign": self.signs[np.argsort(factor.place)],
            "diagonal_position": factor.diagonal,
            "jacobian_position": jacobian_position,
            "hessian_position": factor.positions(*self.hessian_pairs),
            "block_kept_start": offsets(kept_counts)[:-1],
            "kept_position": factor.positions(*np.hstack([_NO_PAIRS, *self.kept_pairs])),
        }


def _pairs_of_kept_block(block: Block, nodes: Indices, first_extra: int) -> Indices:
    """The pairs that `add_kept` in kkt_blocks.c fills, in its order. A second-order cone has two extra nodes."""
    if block.kind != SECOND_ORDER:
        return nodes[np.stack(np.tril_indices(nodes.size))]
    extra = np.array([first_extra, first_extra + 1])
    partners = np.column_stack([nodes, np.tile(extra, (nodes.size, 1))])
    return np.stack([np.r_[np.repeat(nodes, 3), extra], np.r_[partners.ravel(), extra]])


def _model_tables(model: Model, derivatives: Derivatives, row_kind: Indices) -> Tables:
    ties = ties_of(model)
    return {
        "n": model.n,
        "m": model.m,
        "n_g": model.n_g,
        "n_p": model.n_p,
        "n_scalar_rows": _scalar_rows(row_kind),
        "quadratic": derivatives.quadratic,
        "affine": derivatives.affine,
        "n_jacobian_varying": derivatives.jacobian_varying.size,
        "n_hessian": derivatives.hessian_row.size,
        "n_hessian_constant": derivatives.n_hessian_constant,
        "row_kind": row_kind,
        "row_degree": derivatives.row_degree,
        "row_left": ties.left,
        "row_right": ties.right,
        "row_cone": ties.in_cone,
        "jacobian_start": np.searchsorted(derivatives.jacobian_column, np.arange(model.n + 1)),
        "jacobian_row": derivatives.jacobian_row,
        "jacobian_column": derivatives.jacobian_column,
        "jacobian_varying": derivatives.jacobian_varying,
        "hessian_row": derivatives.hessian_row,
        "hessian_column": derivatives.hessian_column,
    }


def _block_tables(blocks: Arrangement) -> Tables:
    return {
        "n_blocks": len(blocks.blocks),
        "n_condensed": blocks.n_condensed,
        "n_packed": blocks.n_packed,
        "n_groups": blocks.group_start.size - 1,
        "block_kind": np.array([block.kind for block in blocks.blocks], dtype=int),
        "block_order": np.array([block.order for block in blocks.blocks], dtype=int),
        "block_parts": np.array([block.parts for block in blocks.blocks], dtype=int),
        "block_start": blocks.start,
        "block_row": blocks.rows,
        "group_start": blocks.group_start,
    }


def _factor_tables(factor: Supernodes) -> Tables:
    update_link, update_place = factor.links(factor.pattern, factor.pattern_start)
    return {
        "n_supernodes": factor.widths.size,
        "n_batches": factor.batch_start.size - 1,
        "largest_update": factor.scratch,
        "supernode_start": factor.start,
        "supernode_offset": factor.offset,
        "pattern_start": factor.pattern_start,
        "pattern": factor.pattern,
        "update_link": update_link,
        "update_place": update_place,
        "batch_start": factor.batch_start,
    }

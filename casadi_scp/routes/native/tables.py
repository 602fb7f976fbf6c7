"""The integer tables that describe one problem to the runtime. runtime/scp.h lists them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.derivatives import Derivatives
from ...model.expressions import Indices
from ...model.memory import require_memory
from ...model.model import Model
from ...model.ties import ties_of
from .blocks import MATRIX, ROW_IN_BLOCK, SECOND_ORDER, Block, split_cones
from .ordering import Supernodes, analyze, offsets

Tables = dict[str, Any]


def build_tables(model: Model, derivatives: Derivatives) -> Tables:
    n, ties = model.n, ties_of(model)
    row_kind, blocks = split_cones(model, derivatives.zero_rows)
    columns = _BlockColumns.of(blocks, derivatives, model)
    expanded = _choose_expanded(blocks, columns.counts)
    largest = int(columns.counts[~expanded].max(initial=0))
    require_memory(16 * largest**2, f"a cone that couples {largest} variables")

    kept = np.concatenate([np.ones(n, dtype=bool), row_kind != ROW_IN_BLOCK])
    kept[n + _joined(block.rows for block, chosen in zip(blocks, expanded, strict=True) if chosen)] = True
    node = np.where(kept, np.cumsum(kept) - 1, -1)
    signs = [1] * n + [-1] * int(kept[n:].sum())
    pairs = [
        _expansion(block, node[n + block.rows], signs) if chosen else _NO_PAIRS
        for block, chosen in zip(blocks, expanded, strict=True)
    ]
    expanded_pairs = np.hstack([_NO_PAIRS, *pairs])
    in_matrix = kept[n + derivatives.jacobian_row]
    jacobian_pairs = np.stack([node[n + derivatives.jacobian_row[in_matrix]], derivatives.jacobian_column[in_matrix]])
    hessian_pairs = np.stack([derivatives.hessian_row, derivatives.hessian_column])

    first, second = np.hstack([jacobian_pairs, hessian_pairs, expanded_pairs])
    factor = analyze(len(signs), first, second, *columns.cliques(~expanded))
    jacobian_position = np.full(in_matrix.size, -1)
    jacobian_position[in_matrix] = factor.positions(*jacobian_pairs)
    order = np.argsort(factor.place)

    sizes = {
        "n": n,
        "m": model.m,
        "n_g": model.n_g,
        "n_p": model.n_p,
        "quadratic": derivatives.quadratic,
        "affine": derivatives.affine,
        "n_jacobian_varying": derivatives.jacobian_varying.size,
        "n_hessian": derivatives.hessian_row.size,
        "n_hessian_constant": derivatives.n_hessian_constant,
        "n_blocks": len(blocks),
        "n_nodes": len(signs),
        "n_supernodes": factor.heights.size,
        "n_batches": factor.batch_start.size - 1,
        "largest_update": factor.scratch,
    }
    arrays = {
        "row_kind": row_kind,
        "row_degree": derivatives.row_degree,
        "row_left": ties.left,
        "row_right": ties.right,
        "row_cone": ties.in_cone,
        "jacobian_start": np.searchsorted(derivatives.jacobian_column, np.arange(n + 1)),
        "jacobian_row": derivatives.jacobian_row,
        "jacobian_varying": derivatives.jacobian_varying,
        "hessian_row": derivatives.hessian_row,
        "hessian_column": derivatives.hessian_column,
        **_block_tables(blocks),
        "block_expanded": np.where(expanded, np.cumsum([0, *(pair.shape[1] for pair in pairs)])[:-1], -1),
        **columns.tables(blocks, ~expanded, factor.place),
        "row_node": np.where(kept, factor.place[node], -1),
        "node_sign": np.array(signs)[order],
        "diagonal_position": factor.positions(order, order),
        "jacobian_position": jacobian_position,
        "hessian_position": factor.positions(*hessian_pairs),
        "expanded_position": factor.positions(*expanded_pairs),
        **_factor_tables(factor),
    }
    return {name: int(size) for name, size in sizes.items()} | {
        name: np.ascontiguousarray(array, dtype=np.intc) for name, array in arrays.items()
    }


_NO_PAIRS, _NO_PLACES = np.zeros((2, 0), dtype=int), np.zeros((3, 0), dtype=int)


def _joined(arrays: Any) -> Indices:
    return np.concatenate([_NO_PAIRS[0], *arrays])


@dataclass(frozen=True)
class _BlockColumns:
    """The Jacobian's nonzeros that lie in cone blocks."""

    nonzero: Indices
    block: Indices
    slack: Indices  # the entry of the slack vector
    variable: Indices
    support: Indices  # the variables of each block in turn
    counts: Indices  # how many each block has

    @classmethod
    def of(cls, blocks: list[Block], derivatives: Derivatives, model: Model) -> _BlockColumns:
        rows = _joined(block.rows for block in blocks)
        slack_of = np.full(model.m, -1)
        slack_of[rows] = np.arange(rows.size)
        (nonzero,) = np.nonzero(slack_of[derivatives.jacobian_row] >= 0)
        slack, variable = slack_of[derivatives.jacobian_row[nonzero]], derivatives.jacobian_column[nonzero]
        block = np.repeat(np.arange(len(blocks)), [block.rows.size for block in blocks])[slack]
        owners, support = np.divmod(np.unique(block * model.n + variable), model.n)
        return cls(nonzero, block, slack, variable, support, np.bincount(owners, minlength=len(blocks)))

    def cliques(self, condensed: np.ndarray) -> tuple[Indices, Indices]:
        return self.support[condensed.repeat(self.counts)], self.counts[condensed]

    def tables(self, blocks: list[Block], condensed: np.ndarray, place: Indices) -> Tables:
        (chosen,) = np.nonzero(condensed[self.block])
        keys = self.block[chosen] * place.size + place[self.variable[chosen]]
        chosen = chosen[np.argsort(keys, kind="stable")]
        columns, counts = np.unique(keys, return_counts=True)
        coordinate, row, column = np.hstack([_NO_PLACES, *(block.places for block in blocks)])[:, self.slack[chosen]]
        return {
            "block_column_start": offsets(self.counts * condensed),
            "column_node": columns % place.size,
            "column_start": offsets(counts),
            "entry_nonzero": self.nonzero[chosen],
            "entry_coordinate": coordinate,
            "entry_row": row,
            "entry_column": column,
        }


def _choose_expanded(blocks: list[Block], supports: Indices) -> np.ndarray:
    """Condensing a block joins all its variables; keeping its rows joins each variable to the rows alone.

    The choice compares the entries of the two forms, and leans to condensing, whose entries lie in dense panels.
    """
    dims = np.array([block.rows.size for block in blocks], dtype=float)
    kinds = np.array([block.kind for block in blocks], dtype=int)
    kept_entries = np.where(kinds == SECOND_ORDER, 3 * (dims + supports), dims * (dims + supports))
    return np.isin(kinds, (SECOND_ORDER, MATRIX)) & (supports**2.0 / 2 > 2 * kept_entries + 100)


def _expansion(block: Block, nodes: Indices, signs: list[int]) -> Indices:
    """The pairs of nodes that `add_expanded` in kkt_matrix.c fills, in its order. New nodes join `signs`."""
    if block.kind != SECOND_ORDER:
        return nodes[np.stack(np.tril_indices(nodes.size))]
    extra = np.array([len(signs), len(signs) + 1])
    signs += [-1, 1]
    partners = np.column_stack([nodes, np.tile(extra, (nodes.size, 1))])
    return np.stack([np.r_[np.repeat(nodes, 3), extra], np.r_[partners.ravel(), extra]])


def _block_tables(blocks: list[Block]) -> Tables:
    return {
        "block_kind": [block.kind for block in blocks],
        "block_order": [block.order for block in blocks],
        "block_parts": [block.parts for block in blocks],
        "block_start": np.cumsum([0, *(block.rows.size for block in blocks)]),
        "block_row": _joined(block.rows for block in blocks),
    }


def _factor_tables(factor: Supernodes) -> Tables:
    return {
        "node_supernode": factor.owner,
        "supernode_start": factor.start,
        "supernode_offset": factor.offset,
        "pattern_start": factor.pattern_start,
        "pattern": factor.pattern,
        "batch_start": factor.batch_start,
        **dict(zip(("update_link", "update_place"), factor.links(factor.pattern, factor.pattern_start), strict=True)),
    }

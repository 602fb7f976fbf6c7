"""The model's cones as the runtime sees them: scalar rows, and simple blocks that are split as far as they go."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ...algebra import Hermitian, SecondOrder
from ...model.expressions import Indices
from ...model.model import Model

# As in runtime/scp.h.
ROW_BOUNDED, ROW_ZERO, ROW_NONNEGATIVE, ROW_IN_BLOCK = range(4)
SECOND_ORDER, MATRIX, ALBERT = 1, 2, 3

# Up to this many, a loop in Python takes less time than the checks with which SciPy starts.
_MOST_PLAIN_EDGES = 100


@dataclass(frozen=True)
class Block:
    kind: int
    cone: Any  # SecondOrder or Hermitian, as `kind` says
    rows: Indices  # of c, one for each coordinate

    @property
    def order(self) -> int:
        return 0 if self.kind == SECOND_ORDER else self.cone.order

    @property
    def parts(self) -> int:
        return 0 if self.kind == SECOND_ORDER else self.cone.parts

    @property
    def places(self) -> Indices:
        """Two rows: each coordinate's row and column in the first block column of the real embedding.

        A second-order cone has zeros.
        """
        return np.zeros((2, self.rows.size), dtype=int) if self.kind == SECOND_ORDER else _matrix_places(self.cone)


@lru_cache(16)
def _matrix_places(cone: Hermitian) -> Indices:
    part, row, column = cone.entries
    return np.stack([part * cone.order + row, column])


def split_cones(model: Model, zero_rows: NDArray[np.bool_]) -> tuple[Indices, list[Block]]:
    """The kind of each row of c, and the blocks. A row that is in no block keeps a zero multiplier."""
    kinds = np.repeat([ROW_BOUNDED, ROW_ZERO, ROW_IN_BLOCK], [model.n_g, model.n_h, model.cone.dim])
    blocks, cone_rows = [], np.arange(model.cone_rows.start, model.m)
    for placement in model.simple_cones():
        cone, rows = placement.cone, cone_rows[placement.rows]
        if isinstance(cone, SecondOrder):
            pieces = [Block(SECOND_ORDER, cone, rows)]
        elif isinstance(cone, Hermitian) and cone.parts == 8:
            pieces = [Block(ALBERT, cone, rows)]
        elif isinstance(cone, Hermitian):
            pieces = _diagonal_blocks(cone, rows, zero_rows[rows])
        else:
            kinds[rows], pieces = ROW_NONNEGATIVE, []
        for piece in pieces:
            if piece.rows.size > 1:
                blocks.append(piece)
            else:
                kinds[piece.rows] = ROW_NONNEGATIVE
    kinds[zero_rows & (kinds == ROW_NONNEGATIVE)] = ROW_IN_BLOCK  # 0 >= 0 has no interior, and needs none
    return kinds, blocks


def _diagonal_blocks(cone: Hermitian, rows: Indices, vanishes: NDArray[np.bool_]) -> list[Block]:
    """The principal submatrices that the entries which do not vanish connect."""
    if not vanishes.any():
        return [Block(MATRIX, cone, rows)]
    _, row, column = cone.entries
    component = _components(cone.order, row[~vanishes], column[~vanishes])
    if not component.any():
        return [Block(MATRIX, cone, rows)]
    (inside,) = np.nonzero(component[row] == component[column])
    # A stable sort keeps each principal submatrix's coordinates in their own order.
    inside = inside[np.argsort(component[row[inside]], kind="stable")]
    groups = np.split(rows[inside], np.cumsum(np.bincount(component[row[inside]]))[:-1])
    orders = np.bincount(component).tolist()
    return [Block(MATRIX, Hermitian(order, cone.parts), group) for order, group in zip(orders, groups, strict=True)]


def _components(order: int, first: Indices, second: Indices) -> Indices:
    """The connected component of each node of a graph with these edges, numbered as their least nodes come."""
    if max(order, first.size) > _MOST_PLAIN_EDGES:
        graph = sparse.coo_matrix((np.ones(first.size), (first, second)), (order, order))
        return csgraph.connected_components(graph, directed=False)[1]
    least = list(range(order))  # of the component of each node, among the edges so far
    for i, j in zip(first.tolist(), second.tolist(), strict=True):
        if least[i] != least[j]:
            kept, dropped = sorted((least[i], least[j]))
            least = [kept if node == dropped else node for node in least]
    number = {node: k for k, node in enumerate(dict.fromkeys(least))}
    return np.array([number[node] for node in least])

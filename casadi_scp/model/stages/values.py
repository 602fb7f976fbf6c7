"""The pass that gives f and c. Every result rounds as the model was written."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Expression, nonzeros
from .chain import chain_of
from .graph import Graph
from .kernels import WORK, WORK_OUTPUT, Kernel, Pass, Sum, kernel_of
from .search import OBJECTIVE
from .stage import Stage, stage_of_nodes
from .terms import Terms


def whole_values(stage: Stage, f: Expression | None) -> list[Kernel]:
    """For a stage of one copy whose rows are as written, and the objective in its symbols."""
    return kernel_of(stage, {0: (f, np.zeros((1, 1), dtype=int)), 1: (stage.c, stage.rows)})


def staged_values(graph: Graph, m: int, rows: Terms, stages: list[Stage], is_given: NDArray[np.bool_]) -> Pass:
    """`rows` add up to [f; c]. The stages supply the given nodes, and a chain does the arithmetic above them."""
    chain, slots, supplied = chain_of(graph, rows.node, is_given)
    is_missing = np.zeros(len(graph), dtype=bool)
    is_missing[supplied] = True
    kernels = [kernel for stage in stages for kernel in _supplier(stage, slots, is_missing)]
    if is_missing.any():
        kernels += _supplier(stage_of_nodes(graph, np.flatnonzero(is_missing)), slots, is_missing)
    f, c = rows[rows.row == OBJECTIVE], rows[rows.row > OBJECTIVE]
    sums = Sum(0, WORK, f.row, slots[f.node], f.weight), Sum(1, WORK, c.row - 1, slots[c.node], c.weight)
    return Pass((1, m), [term for term in sums if term.row.size], kernels, chain)


def _supplier(stage: Stage, slots: np.ndarray, is_missing: NDArray[np.bool_]) -> list[Kernel]:
    """Adds the stage's missing nodes to their slots, and marks them as supplied.

    Where several copies compute a node, all but the first add it to slot 0, which the chain then overwrites.
    """
    nodes = stage.offered_nodes
    _, first = np.unique(nodes, return_index=True)
    is_taken = np.zeros(nodes.shape, dtype=bool)
    is_taken.flat[first] = is_missing[nodes.flat[first]]
    is_missing[nodes] = False
    (used,) = np.nonzero(is_taken.any(axis=1))
    column = nonzeros(stage.offered, used) if used.size else ca.SX(0, 1)
    return kernel_of(stage, {WORK_OUTPUT: (column, np.where(is_taken, slots[nodes], 0)[used])})

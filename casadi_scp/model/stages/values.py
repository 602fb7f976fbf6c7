"""The pass that gives f and c. Every result rounds as the model was written."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Expression, Indices, nonzeros
from .chain import chain_of
from .graph import Graph
from .kernels import WORK, WORK_OUTPUT, Kernel, Pass, Sum, kernel_of
from .stage import Stage, stage_of_nodes
from .terms import FIRST_ROW, OBJECTIVE, Terms

_F, _C = range(2)  # the outputs of the pass
_SPARE_SLOT = 0  # the chain overwrites it with one, after the kernels have run


def whole_values(stage: Stage, f: Expression | None) -> list[Kernel]:
    """For a stage of one copy whose rows are as written, and the whole objective in its symbols."""
    return kernel_of(stage, {_F: (f, np.zeros((1, 1), dtype=int)), _C: (stage.c, stage.rows)})


def staged_values(graph: Graph, m: int, written: Terms, stages: list[Stage], is_given: NDArray[np.bool_]) -> Pass:
    """`written` are the totals f and c, not multiplied out.

    A chain does the arithmetic above the given nodes. The stages supply those that they offer, and one more the rest.
    """
    chain, slots, supplied = chain_of(graph, written.node, is_given)
    is_missing = np.zeros(len(graph), dtype=bool)
    is_missing[supplied] = True
    kernels = []
    for stage in stages:
        kernels += _supplier(stage, slots, is_missing)
        is_missing[stage.offered_nodes] = False
    if is_missing.any():
        kernels += _supplier(stage_of_nodes(graph, np.flatnonzero(is_missing)), slots, is_missing)

    f, c = written[written.total == OBJECTIVE], written[written.total >= FIRST_ROW]
    sums = [
        Sum(_F, WORK, np.zeros(len(f), dtype=int), slots[f.node], f.weight),
        Sum(_C, WORK, c.total - FIRST_ROW, slots[c.node], c.weight),
    ]
    return Pass((1, m), [product for product in sums if product.row.size], kernels, chain)


def _supplier(stage: Stage, slots: Indices, is_missing: NDArray[np.bool_]) -> list[Kernel]:
    """The kernel that adds each missing node which the stage offers to its slot, once.

    All copies run the same steps, so one that must not supply a node adds it to the spare slot.
    """
    nodes = stage.offered_nodes  # [entry, copy], as `is_supplied` and `targets`
    _, first_offer = np.unique(nodes, return_index=True)
    is_supplied = np.zeros(nodes.shape, dtype=bool)
    is_supplied.flat[first_offer] = is_missing[nodes.flat[first_offer]]
    targets = np.where(is_supplied, slots[nodes], _SPARE_SLOT)
    (entries,) = np.nonzero(is_supplied.any(axis=1))
    column = nonzeros(stage.offered, entries) if entries.size else ca.SX(0, 1)
    return kernel_of(stage, {WORK_OUTPUT: (column, targets[entries])})

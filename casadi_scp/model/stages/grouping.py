"""Guesses which terms belong to one copy of a stage. A poor guess costs only speed, since search.py checks the copies.

Each function gives a label for each node. Nodes with equal labels are one group.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..degree import AFFINE
from ..expressions import Indices
from .graph import NUMBER, Graph

_MOST_VARIABLES = 256  # of a node that is grouped by them
_Support = frozenset[int]  # the variables that a node is computed from


def by_shared_work(graph: Graph, nodes: Indices) -> Indices:
    """Two nodes are in one group if a path of nonlinear operations joins them, which is then computed once."""
    inner = graph.below(nodes)
    users, operands = np.repeat(inner, 2), graph.operands[inner].ravel()
    is_link = graph.degree[operands] > AFFINE
    links = sparse.csr_matrix((np.ones(is_link.sum()), (users[is_link], operands[is_link])), (len(graph),) * 2)
    _, component = csgraph.connected_components(links, directed=False)
    return component[nodes].astype(int)


def by_variables(graph: Graph, nodes: Indices) -> Indices:
    """A node joins the group of another that depends on all its variables.

    The nodes with too many variables are one group, and so are those with none.
    """
    supports = _supports(graph, nodes)
    label: dict[_Support | None, int] = {None: 0, frozenset(): 1}
    leaders_with: dict[int, list[_Support]] = {}  # for each variable, the supports that hold it and began a group
    for support in sorted(dict.fromkeys(filter(None, supports)), key=len, reverse=True):
        # A leader that holds this support is in the list of each of its variables, so the shortest list will do.
        candidates = min((leaders_with.get(variable, []) for variable in support), key=len)
        leader = next((candidate for candidate in candidates if support <= candidate), None)
        if leader is not None:
            label[support] = label[leader]
            continue
        label[support] = len(label)
        for variable in support:
            leaders_with.setdefault(variable, []).append(support)
    return np.array([label[support] for support in supports])


def _supports(graph: Graph, nodes: Indices) -> list[_Support | None]:
    """None stands for more than _MOST_VARIABLES."""
    inner = graph.below(nodes)
    support: dict[int, _Support | None] = {}
    unions: dict[tuple[_Support, _Support], _Support] = {}  # so that equal sets are mostly one object
    for node, first, second in zip(inner.tolist(), *graph.operands[inner].T.tolist(), strict=True):
        if node < graph.leaves:
            support[node] = frozenset([node] if NUMBER < node <= graph.n else [])
        elif (a := support[first]) is None or (b := support[second]) is None:
            support[node] = None
        elif b <= a:
            support[node] = a
        elif a <= b:
            support[node] = b
        else:
            if (a, b) not in unions:
                unions[a, b] = a | b
            support[node] = unions[a, b] if len(unions[a, b]) <= _MOST_VARIABLES else None
    return [support[node] for node in nodes.tolist()]

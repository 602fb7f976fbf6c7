"""One function, and the places where a model uses it."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..degree import AFFINE
from ..expressions import Expression, Indices, Vector, from_vector, nonzeros
from .graph import NUMBER, Graph
from .search import OBJECTIVE, RESIDUAL, Copies
from .tape import is_unary
from .terms import Terms


@dataclass(frozen=True)
class Stage:
    """Each copy adds sum(f) + |r|^2 / 2 to the objective, and c to some rows. The tables have a column a copy."""

    x: Expression
    p: Expression
    data: Expression  # the numbers in which the copies differ
    f: Expression
    c: Expression
    r: Expression
    variables: Indices
    parameters: Indices
    numbers: Vector
    rows: Indices
    is_foreign: bool = False  # it is MX, or calls Functions
    has_guards: bool = False  # an if_else may hide a branch that is not finite
    has_curved_rows: bool = False  # c is known not to be affine
    # Nodes of the graph that the values may take from this stage: their formulas, and the nodes in each copy.
    offered: Expression = None
    offered_nodes: Indices = field(default_factory=lambda: np.zeros((0, 1), dtype=int))

    @property
    def copies(self) -> int:
        return self.variables.shape[1]


def repeated_stage(graph: Graph, copies: Copies, is_offered: NDArray[np.bool_]) -> Stage:
    """The formula of one of the copies, with symbols for the numbers that differ. Each node follows its operands."""
    nodes = copies.nodes
    variables, parameters = nodes[graph.is_variable(nodes[:, 0])], nodes[graph.is_parameter(nodes[:, 0])]
    computed = nodes[nodes[:, 0] >= graph.leaves]
    # Where copies share more than others, a node of one may stand at several places. Those of `model` do not.
    model = int(np.argmax((np.diff(nodes, axis=0) > 0).all(axis=0)))
    own, offered_nodes = computed[:, model], computed[is_offered[computed].any(axis=1)]
    users, sides = np.nonzero(graph.operands[own] == NUMBER)
    table = graph.numbers[computed[users], sides[:, None]]
    is_rebuilt = _follows(graph, own, own[users[_varies(table)]])
    data, numbers, literals = _numbers(np.concatenate([table[is_rebuilt[users]], copies.term_weight]))

    rebuilt = own[is_rebuilt]
    wanted = np.concatenate([graph.operands[rebuilt].ravel(), copies.term_node[:, model], offered_nodes[:, model]])
    reused = np.setdiff1d(wanted[wanted != NUMBER], rebuilt)
    x, p, column = graph.expressions(variables[:, model], parameters[:, model], reused)
    value = dict(zip(reused.tolist(), _entries(column), strict=True))
    given, unary, binary = iter(literals), ca.SX.unary, ca.SX.binary
    for node, operation, pair in zip(
        rebuilt.tolist(), graph.operation[rebuilt].tolist(), graph.operands[rebuilt].tolist(), strict=True
    ):
        first, second = (value[operand] if operand else next(given) for operand in pair)
        value[node] = unary(operation, first) if is_unary(operation) else binary(operation, first, second)

    sums: dict[int, Expression] = {}
    for node, output in zip(copies.term_node[:, model].tolist(), copies.output.tolist(), strict=True):
        term = binary(ca.OP_MUL, next(given), value[node])
        sums[output] = binary(ca.OP_ADD, sums[output], term) if output in sums else term
    rows = copies.term_row[list(sums)]
    column = ca.vcat(list(sums.values()))
    f, c, r = (nonzeros(column, np.flatnonzero(np.sign(rows[:, 0]) == role)) for role in (OBJECTIVE, 1, RESIDUAL))
    tables = variables - 1, parameters - 1 - graph.n, numbers, rows[rows[:, 0] > 0] - 1
    offered = ca.vcat([value[node] for node in offered_nodes[:, model].tolist()])
    traits = _traits(graph, own, copies.term_node[copies.term_row[:, model] > OBJECTIVE, model])
    return Stage(x, p, data, f, c, r, *tables, False, *traits, offered, offered_nodes)


def _follows(graph: Graph, nodes: Indices, sources: Indices) -> NDArray[np.bool_]:
    """Which of `nodes`, in order, are among the sources or computed from them."""
    found = set(sources.tolist())
    if found:
        for node, first, second in zip(nodes.tolist(), *graph.operands[nodes].T.tolist(), strict=True):
            if first in found or second in found:
                found.add(node)
    return np.array([node in found for node in nodes.tolist()])


def _varies(table: Vector) -> NDArray[np.bool_]:
    bits = table.view(np.int64)
    return (bits != bits[:, :1]).any(axis=1)


def _traits(graph: Graph, nodes: Indices, terms_of_rows: Indices) -> tuple[bool, bool]:
    """`has_guards` and `has_curved_rows`."""
    return graph.has_guards(nodes), bool((graph.degree[terms_of_rows] > AFFINE).any())


def _entries(column: Expression) -> list[Expression]:
    return list(ca.vertsplit(column)) if column.numel() else []


def _numbers(table: Vector) -> tuple[Expression, Vector, list[Expression]]:
    """Symbols for the distinct rows of `table` that vary, those rows, and a constant or a symbol for every row."""
    varies = _varies(table).tolist()
    keys = [row.tobytes() if varying else row[:1].tobytes() for row, varying in zip(table, varies, strict=True)]
    place = {key: k for k, key in enumerate(keys)}
    varying = [k for k in place.values() if varies[k]]
    data = ca.SX.sym("data", len(varying))
    value = {keys[k]: symbol for k, symbol in zip(varying, _entries(data), strict=True)}
    value |= {key: ca.SX(float(table[k, 0])) for key, k in place.items() if not varies[k]}
    return data, table[varying], [value[key] for key in keys]


def single_stage(graph: Graph, terms: Terms) -> Stage:
    """Terms that do not repeat, as a stage with one copy."""
    terms = terms[np.argsort(terms.row, kind="stable")]
    used = graph.below(terms.node)
    variables, parameters = used[graph.is_variable(used)], used[graph.is_parameter(used)]
    roles = [terms[np.sign(terms.row) == role] for role in (OBJECTIVE, 1, RESIDUAL)]
    x, p, *columns = graph.expressions(variables, parameters, *(role.node for role in roles))
    f, c, r = (
        ca.SX.binary(ca.OP_MUL, ca.SX(from_vector(role.weight)), column) if len(role) else column
        for role, column in zip(roles, columns, strict=True)
    )
    rows, starts = np.unique(roles[1].row, return_index=True)
    if rows.size < c.numel():
        count = c.numel()
        adding = ca.Sparsity(count, rows.size, [*starts.tolist(), count], list(range(count))).T
        c = ca.mtimes(ca.SX.ones(adding), c)
    tables = variables[:, None] - 1, parameters[:, None] - 1 - graph.n, np.zeros((0, 1)), rows[:, None] - 1
    return Stage(x, p, ca.SX(0, 1), f, c, r, *tables, False, *_traits(graph, used, roles[1].node))


def stage_of_nodes(graph: Graph, nodes: Indices) -> Stage:
    """A stage with one copy and no rows, which only offers these nodes."""
    used = graph.below(nodes)
    variables, parameters = used[graph.is_variable(used)], used[graph.is_parameter(used)]
    x, p, offered = graph.expressions(variables, parameters, nodes)
    tables = variables[:, None] - 1, parameters[:, None] - 1 - graph.n, np.zeros((0, 1)), np.zeros((0, 1), dtype=int)
    none = ca.SX(0, 1)
    return Stage(x, p, none, none, none, none, *tables, offered=offered, offered_nodes=nodes[:, None])


def whole_stage(x: Expression, p: Expression, f: Expression, c: Expression, r: Expression, rows: Indices) -> Stage:
    """A stage with one copy, which takes all of x and p."""
    tables = np.arange(x.numel())[:, None], np.arange(p.numel())[:, None], np.zeros((0, 1)), rows[:, None]
    return Stage(x, p, type(x)(0, 1), f, c, r, *tables, is_foreign=True)

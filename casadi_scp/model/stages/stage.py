"""One formula, and the places where a model uses it."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ..degree import AFFINE
from ..expressions import Expression, Indices, Vector, from_vector
from .graph import Graph
from .terms import FIRST_ROW, OBJECTIVE, RESIDUAL, Terms


@dataclass(frozen=True, kw_only=True)
class Stage:
    """Dense columns f, c and r in the symbols x, p and data.

    Each copy fills the symbols from its column of the tables. It adds sum(f) + |r|^2 / 2 to the objective, and c to its
    rows. Several copies, and several stages, may add to one row.
    """

    x: Expression
    p: Expression
    data: Expression  # the numbers in which the copies differ
    f: Expression
    c: Expression
    r: Expression
    variables: Indices  # [entry of x, copy] its place in the model's x. A copy has none twice.
    parameters: Indices  # [entry of p, copy] its place in the model's p
    numbers: Vector  # [entry of data, copy]
    rows: Indices  # [entry of c, copy] the row of the model's c
    is_foreign: bool = False  # it is MX, or calls Functions
    has_guards: bool = False  # an if_else may hide a branch that is not finite
    has_curved_rows: bool = False  # c is known not to be affine
    # Nodes of the graph that the values may take from this stage: a column of their formulas, and [entry, copy].
    offered: Expression = None
    offered_nodes: Indices = field(default_factory=lambda: np.zeros((0, 1), dtype=int))

    @property
    def copies(self) -> int:
        return self.variables.shape[1]


def whole_stage(x: Expression, p: Expression, f: Expression, c: Expression, r: Expression, rows: Indices) -> Stage:
    """A foreign stage with one copy, which takes all of x and p."""
    return Stage(
        x=x,
        p=p,
        data=type(x)(0, 1),
        f=f,
        c=c,
        r=r,
        variables=np.arange(x.numel())[:, None],
        parameters=np.arange(p.numel())[:, None],
        numbers=np.zeros((0, 1)),
        rows=rows[:, None],
        is_foreign=True,
    )


def single_stage(graph: Graph, terms: Terms) -> Stage:
    """Terms that do not repeat, as a stage with one copy. f keeps an entry for each term."""
    terms = terms[np.argsort(terms.total, kind="stable")]
    of_rows = terms[terms.total >= FIRST_ROW]
    totals, starts = np.unique(of_rows.total, return_index=True)
    used = graph.below(terms.node)
    variables, parameters = used[graph.is_variable(used)], used[graph.is_parameter(used)]
    return Stage(
        x=graph.expressions(variables),
        p=graph.expressions(parameters),
        data=ca.SX(0, 1),
        f=_weighted(graph, terms[terms.total == OBJECTIVE]),
        c=_sums_of_runs(_weighted(graph, of_rows), starts),
        r=_weighted(graph, terms[terms.total == RESIDUAL]),
        variables=graph.places_in_x(variables)[:, None],
        parameters=graph.places_in_p(parameters)[:, None],
        numbers=np.zeros((0, 1)),
        rows=totals[:, None] - FIRST_ROW,
        has_guards=graph.has_guards(used),
        has_curved_rows=bool((graph.degree[of_rows.node] > AFFINE).any()),
    )


def stage_of_nodes(graph: Graph, nodes: Indices) -> Stage:
    """A stage with one copy and no terms, which only offers these nodes."""
    used, none = graph.below(nodes), ca.SX(0, 1)
    variables, parameters = used[graph.is_variable(used)], used[graph.is_parameter(used)]
    return Stage(
        x=graph.expressions(variables),
        p=graph.expressions(parameters),
        data=none,
        f=none,
        c=none,
        r=none,
        variables=graph.places_in_x(variables)[:, None],
        parameters=graph.places_in_p(parameters)[:, None],
        numbers=np.zeros((0, 1)),
        rows=np.zeros((0, 1), dtype=int),
        offered=graph.expressions(nodes),
        offered_nodes=nodes[:, None],
    )


def _weighted(graph: Graph, terms: Terms) -> Expression:
    """The column of weight * node."""
    if not len(terms):
        return ca.SX(0, 1)
    return ca.SX.binary(ca.OP_MUL, ca.SX(from_vector(terms.weight)), graph.expressions(terms.node))


def _sums_of_runs(column: Expression, starts: Indices) -> Expression:
    """Entry k is the sum of `column` from starts[k] up to the next start."""
    count = column.numel()
    if starts.size == count:
        return column
    runs = ca.Sparsity(count, starts.size, [*starts.tolist(), count], list(range(count)))
    return ca.mtimes(ca.SX.ones(runs.T), column)

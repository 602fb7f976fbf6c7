"""Divides the plain part of a model into stages and sparse matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..degree import AFFINE, QUADRATIC
from ..expressions import Indices
from .assembly import Numbers
from .chain import chain_of
from .foreign import Foreign, whole_objective
from .graph import NUMBER, Graph
from .kernels import Pass
from .quadratic import quadratic_form
from .search import OBJECTIVE, RESIDUAL, find_copies
from .stage import Stage, repeated_stage, single_stage, whole_stage
from .terms import Terms, multiplied_out, with_factors_spread
from .values import staged_values, whole_values

_TINY = 150  # instructions; such a model is differentiated sooner than searched
_MOST_TERMS_A_NODE = 2
_NO_TERMS = Terms(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
_NO_NUMBERS = Numbers(_NO_TERMS, _NO_TERMS, _NO_TERMS)


@dataclass(frozen=True)
class Plain:
    """Its values, and its derivatives as stages and numbers."""

    values: Pass
    stages: list[Stage]
    known: Numbers
    is_quadratic: bool  # the whole objective is
    row_degree: Indices
    affine_rows: Indices  # those with terms that are in no stage


def plain_part(function: ca.Function | None, foreign: Foreign | None, m: int, hessian: str) -> Plain:
    """`function` and `foreign` are what `separate` gave."""
    has_objective = foreign is None or foreign.objective is None
    may_be_quadratic = foreign is None or foreign.degree <= QUADRATIC
    if function is None:
        return Plain(Pass((1, m), [], []), [], _NO_NUMBERS, may_be_quadratic, np.zeros(m, dtype=int), _NO_TERMS.row)
    if function.n_instructions() <= _TINY and hessian != "quasi_newton":
        return _as_one_stage(function, m, has_objective, may_be_quadratic)
    return _as_stages(Graph(function), m, has_objective, may_be_quadratic)


def _is_quadratic(graph: Graph, m: int) -> bool:
    degree = graph.degree[graph.results]
    return bool(degree[0] <= QUADRATIC and (degree[1 + m :] <= AFFINE).all())


def _as_one_stage(function: ca.Function, m: int, has_objective: bool, may_be_quadratic: bool) -> Plain:
    """Without `has_objective`, f has foreign terms too, and its value comes from elsewhere."""
    graph, (x, p) = Graph(function), function.sx_in()
    f, c, r = [*function.call([x, p], True, False), ca.SX(0, 1)][:3]
    has_guards = graph.has_guards(np.arange(len(graph)))
    stage = replace(whole_stage(x, p, f, c, r, np.arange(m)), is_foreign=False, has_guards=has_guards)
    values = Pass((1, m), [], whole_values(stage, whole_objective(f, r) if has_objective else None))
    row_degree = graph.degree[graph.results[1 : 1 + m]]
    return Plain(values, [stage], _NO_NUMBERS, may_be_quadratic and _is_quadratic(graph, m), row_degree, _NO_TERMS.row)


def _as_stages(graph: Graph, m: int, has_objective: bool, may_be_quadratic: bool) -> Plain:
    written, terms = _terms_of(graph, m)
    affine, curved = terms[terms.node < graph.leaves], terms[terms.node >= graph.leaves]
    linear = affine[graph.is_variable(affine.node)]
    of_f, of_c = linear[linear.row == OBJECTIVE], linear[linear.row > OBJECTIVE]
    slope = Terms(of_f.node - 1, np.full(len(of_f), NUMBER), of_f.weight)
    known = Numbers(slope, Terms(of_c.row - 1, of_c.node - 1, of_c.weight), _NO_TERMS)

    is_quadratic = may_be_quadratic and _is_quadratic(graph, m)
    form = quadratic_form(graph, curved[curved.row == OBJECTIVE]) if is_quadratic else None
    if form is not None:
        curved = curved[curved.row != OBJECTIVE]
    if form is not None and len(form.slope):
        slope = Terms.joined(slope, form.slope)
        slope = slope[np.argsort(slope.node, kind="stable")]  # neighbours then add to different entries, at once
        chain, slots, _ = chain_of(graph, slope.node)
        known = Numbers(Terms(slope.row, slots[slope.node], slope.weight), known.jacobian, form.hessian, chain)

    # For the values, stages give their terms. Of a term that was appended, they give the operands too.
    is_given = np.zeros(len(graph), dtype=bool)
    is_given[curved.node] = is_given[graph.operands[curved.node[curved.node >= graph.written]]] = True
    copies, rest = find_copies(graph, curved)
    stages = [repeated_stage(graph, group, is_given) for group in copies]
    values = staged_values(graph, m, written[has_objective | (written.row > OBJECTIVE)], stages, is_given)
    stages += [single_stage(graph, rest)] if len(rest) else []
    row_degree = graph.degree[graph.results[1 : 1 + m]]
    return Plain(values, stages, known, is_quadratic, row_degree, affine.row[affine.row > OBJECTIVE] - 1)


def _terms_of(graph: Graph, m: int) -> tuple[Terms, Terms]:
    """The terms of [f; c] as they were written, and with their sums multiplied out."""
    results = Terms.whole(graph.results, graph.result_numbers)
    rows, residuals = results[: 1 + m], results[1 + m :]
    squares = residuals
    if len(residuals):
        twice = np.column_stack([residuals.node] * 2)
        nodes = graph.append(np.full(len(residuals), ca.OP_MUL), twice, np.column_stack([residuals.weight] * 2))
        squares = Terms(np.full(nodes.size, OBJECTIVE), nodes, np.full(nodes.size, 0.5))
    written = Terms.joined(squares, rows)
    # Gauss-Newton is exact for an affine residual, whose square may leave the objective quadratic.
    is_straight = graph.degree[residuals.node] <= AFFINE
    rows = Terms.joined(rows, squares[is_straight])
    terms = multiplied_out(graph, rows)
    # Running sums, as in single shooting, would be written out again for every row.
    if np.count_nonzero(terms.node >= graph.leaves) > _MOST_TERMS_A_NODE * len(graph):
        is_kept = (rows.row > OBJECTIVE) & (graph.degree[rows.node] > AFFINE)
        terms = Terms.joined(rows[is_kept], terms[~np.isin(terms.row, rows.row[is_kept])])
    curved = residuals[~is_straight]
    curved = Terms(np.full(len(curved), RESIDUAL), curved.node, curved.weight)
    return written, Terms.joined(with_factors_spread(graph, terms), curved)

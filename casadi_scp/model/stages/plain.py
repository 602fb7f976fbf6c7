"""Divides the plain part of a model into stages and sparse matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..degree import AFFINE, CONSTANT, QUADRATIC
from ..expressions import Indices
from .assembly import Known
from .chain import chain_of
from .foreign import Foreign, whole_objective
from .graph import NUMBER, Graph
from .kernels import Pass
from .quadratic import Quadratic, quadratic_form
from .records import NO_INDICES, Triplets
from .repeated import repeated_stage
from .search import find_copies
from .stage import Stage, single_stage, whole_stage
from .terms import FIRST_ROW, OBJECTIVE, RESIDUAL, Terms, multiplied_out, with_factors_spread
from .values import staged_values, whole_values

_TINY = 150  # instructions; such a model is differentiated sooner than searched
_MOST_TERMS_A_NODE = 2  # beyond this, multiplying out has made the model larger than it was written


@dataclass(frozen=True)
class Plain:
    """The values of the plain part, and its derivatives, which are the sum of those of `stages` and of `known`."""

    values: Pass
    stages: list[Stage]
    known: Known
    is_quadratic: bool  # the whole objective is, with its foreign terms
    row_degree: Indices  # [row of c] A foreign row counts as CONSTANT.
    rows_with_leaves: Indices  # those with a term that is a number, a variable or a parameter, and so in no stage


def plain_part(function: ca.Function | None, foreign: Foreign | None, m: int, hessian: str) -> Plain:
    """`function` and `foreign` are what `separate` gave."""
    gives_f = foreign is None or foreign.objective is None  # otherwise the value of f comes whole from the foreign part
    is_quadratic = foreign is None or foreign.degree <= QUADRATIC
    if function is None:
        return Plain(Pass((1, m), [], []), [], Known(), is_quadratic, np.full(m, CONSTANT), NO_INDICES)

    graph = Graph(function)
    of_f, of_rows, of_residuals = np.split(graph.degree[graph.results], [1, 1 + m])
    is_quadratic = is_quadratic and bool(of_f[0] <= QUADRATIC and (of_residuals <= AFFINE).all())
    # Quasi-Newton keeps an estimate for each term of f, so it needs the terms however few they are.
    if function.n_instructions() <= _TINY and hessian != "quasi_newton":
        stage, values = _as_one_stage(function, graph, m, gives_f)
        return Plain(values, [stage], Known(), is_quadratic, of_rows, NO_INDICES)

    written, terms = _terms_of(graph, m)
    leaves, computed = terms[~graph.is_computed(terms.node)], terms[graph.is_computed(terms.node)]
    known = _linear_derivatives(graph, leaves)
    if is_quadratic and (form := quadratic_form(graph, computed[computed.total == OBJECTIVE])) is not None:
        known = _with_quadratic(graph, known, form)
        computed = computed[computed.total != OBJECTIVE]

    copies, rest = find_copies(graph, computed)
    is_given = _given_by_stages(graph, computed.node)
    stages = [repeated_stage(graph, group, is_given) for group in copies]
    values = staged_values(graph, m, written if gives_f else written[written.total >= FIRST_ROW], stages, is_given)
    if len(rest):
        stages.append(single_stage(graph, rest))
    return Plain(values, stages, known, is_quadratic, of_rows, leaves.total[leaves.total >= FIRST_ROW] - FIRST_ROW)


def _as_one_stage(function: ca.Function, graph: Graph, m: int, gives_f: bool) -> tuple[Stage, Pass]:
    """The Function as it was written, and the pass of its values."""
    x, p = function.sx_in()
    f, c, r = [*function.call([x, p], True, False), ca.SX(0, 1)][:3]
    has_guards = graph.has_guards(np.arange(len(graph)))
    stage = replace(whole_stage(x, p, f, c, r, np.arange(m)), is_foreign=False, has_guards=has_guards)
    return stage, Pass((1, m), [], whole_values(stage, whole_objective(f, r) if gives_f else None))


def _terms_of(graph: Graph, m: int) -> tuple[Terms, Terms]:
    """The totals of the model as they were written, for its values, and as flat sums, for its derivatives."""
    results = Terms.of_nodes(graph.results, graph.result_numbers)
    f_and_c, residuals = results[: FIRST_ROW + m], results[FIRST_ROW + m :]
    half_squares = _half_squares(graph, residuals)
    written = half_squares.followed_by(f_and_c)

    # Gauss-Newton is exact for an affine residual, whose square may leave the objective quadratic.
    is_affine = graph.degree[residuals.node] <= AFFINE
    curved = residuals[~is_affine]
    flat = _flattened(graph, f_and_c.followed_by(half_squares[is_affine]))
    return written, flat.followed_by(Terms(np.full(len(curved), RESIDUAL), curved.node, curved.weight))


def _half_squares(graph: Graph, residuals: Terms) -> Terms:
    """The terms r * r / 2 of the objective, whose nodes are appended to the graph."""
    count = len(residuals)
    if not count:
        return residuals
    operands, numbers = np.column_stack([residuals.node] * 2), np.column_stack([residuals.weight] * 2)
    squares = graph.append(np.full(count, ca.OP_MUL), operands, numbers)
    return Terms(np.full(count, OBJECTIVE), squares, np.full(count, 0.5))


def _flattened(graph: Graph, written: Terms) -> Terms:
    """Multiplied out and with factors spread, but for nonlinear rows of running sums, as single shooting has.

    Each of those would repeat all the terms of the row before it, so they stay one term each.
    """
    terms = multiplied_out(graph, written)
    if np.count_nonzero(graph.is_computed(terms.node)) <= _MOST_TERMS_A_NODE * len(graph):
        return with_factors_spread(graph, terms)
    whole = written[(written.total >= FIRST_ROW) & (graph.degree[written.node] > AFFINE)]
    return whole.followed_by(with_factors_spread(graph, terms[~np.isin(terms.total, whole.total)]))


def _linear_derivatives(graph: Graph, leaves: Terms) -> Known:
    """The weight of a term that is a variable is an entry of the gradient or of the Jacobian."""
    linear = leaves[graph.is_variable(leaves.node)]
    of_f, of_c = linear[linear.total == OBJECTIVE], linear[linear.total >= FIRST_ROW]
    gradient = Triplets(graph.places_in_x(of_f.node), np.full(len(of_f), NUMBER), of_f.weight)
    return Known(gradient, Triplets(of_c.total - FIRST_ROW, graph.places_in_x(of_c.node), of_c.weight))


def _with_quadratic(graph: Graph, linear: Known, form: Quadratic) -> Known:
    if not len(form.gradient):
        return linear
    constant = Terms(linear.gradient.row, np.full(len(linear.gradient), NUMBER), linear.gradient.value)
    terms = constant.followed_by(form.gradient)
    terms = terms[np.argsort(terms.node, kind="stable")]  # neighbours then add to different entries, which is faster
    chain, slots, _ = chain_of(graph, terms.node)
    return Known(Triplets(terms.total, slots[terms.node], terms.weight), linear.jacobian, form.hessian, chain)


def _given_by_stages(graph: Graph, term_nodes: Indices) -> NDArray[np.bool_]:
    """For each node, whether the values take it from a stage.

    These are the terms. An appended term such as T a is no part of the model as written, so its operands count too.
    """
    is_given = np.zeros(len(graph), dtype=bool)
    is_given[term_nodes] = True
    is_given[graph.operands[term_nodes[term_nodes >= graph.written]]] = True
    return is_given

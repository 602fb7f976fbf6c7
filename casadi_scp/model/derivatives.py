"""Sparse derivatives, split into what changes with x and what is evaluated once a solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .degree import AFFINE, CONSTANT, GENERAL, QUADRATIC
from .expressions import Indices, is_plain
from .lock import SYMBOLIC_WORK
from .matrices.forms import affine_jacobian, quadratic_hessian
from .stages.assembly import Assembly, Numbers, Secants
from .stages.calculus import StageDerivatives, differentiate_polynomial, differentiate_stage
from .stages.chain import chain_of
from .stages.foreign import Foreign, separate, whole_objective
from .stages.graph import NUMBER, Graph
from .stages.kernels import WEIGHT, Kernel, P, Pass, X, Y
from .stages.program import Program, compile_program
from .stages.quadratic import quadratic_form
from .stages.search import OBJECTIVE, RESIDUAL, find_copies
from .stages.stage import Stage, repeated_stage, single_stage, whole_stage
from .stages.terms import Terms, multiplied_out, with_factors_spread
from .stages.values import staged_values, whole_values

_TINY = 150  # instructions; such a model is differentiated sooner than searched
_MOST_TERMS_A_NODE = 2
_NO_TERMS = Terms(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
_NO_NUMBERS = Numbers(_NO_TERMS, _NO_TERMS, _NO_TERMS)


@dataclass(frozen=True)
class Derivatives:
    """Three passes with dense vector outputs, and the patterns that those vectors fill.

    constants:  (p) -> every nonzero of the Jacobian that is constant; the Hessian of a quadratic f
    values:     (x, p) -> f, c, rounded as they were written
    varying:    (x, p, w, y) -> the gradient of f; the Jacobian's other nonzeros; the rest of the Hessian

    The Hessian is that of w f + y . c. It is a list of upper-triangle entries which add up, the constant ones first.
    The curvature of `secants` is missing from it; the runtime estimates that.
    """

    passes: tuple[Pass, Pass, Pass]
    secants: Secants
    values: ca.Function
    jacobian_row: Indices  # sorted by column, then by row
    jacobian_column: Indices
    jacobian_varying: Indices
    hessian_row: Indices
    hessian_column: Indices
    n_hessian_constant: int
    quadratic: bool  # f is at most quadratic
    row_degree: Indices  # of each row of c, by degree.py. A row with a step is GENERAL, though its slope is constant.
    zero_rows: NDArray[np.bool_]  # rows of c that vanish identically
    _built: dict[str, Any] = field(default_factory=dict)

    @property
    def affine(self) -> bool:
        """Whether all of c is."""
        return bool((self.row_degree <= AFFINE).all())

    @property
    def program(self) -> Program:
        """The passes for the runtime's interpreter."""
        return self._once("program", lambda: compile_program(self.passes, self.secants))

    @property
    def constants(self) -> ca.Function:
        return self._once("constants", lambda: self._function("constants", self.passes[0], [P]))

    @property
    def varying(self) -> ca.Function:
        return self._once("varying", lambda: self._function("varying", self.passes[2], [X, P, WEIGHT, Y]))

    def _function(self, name: str, evaluation: Pass, sources: list[int]) -> ca.Function:
        sizes = {X: self.values.nnz_in(0), P: self.values.nnz_in(1), WEIGHT: 1, Y: self.values.nnz_out(1)}
        symbols = {source: ca.MX.sym("source", sizes[source]) for source in sources}
        outputs = evaluation.expressions(symbols)[:3]
        if evaluation.chain is not None:  # CasADi's gradient takes the place of the chain's
            f, _ = self.values.call([symbols[X], symbols[P]], self.values.is_a("MXFunction"), False)
            outputs[0] = ca.gradient(f, symbols[X])
        return ca.Function(name, [*symbols.values()], [*map(ca.densify, outputs)])

    def _once(self, key: str, build: Callable[[], Any]) -> Any:
        """Not `cached_property`, whose own lock could deadlock with this one."""
        with SYMBOLIC_WORK:
            if key not in self._built:
                self._built[key] = build()
            return self._built[key]


@dataclass(frozen=True)
class _Plain:
    """The plain part of a model: its values, and its derivatives as stages and numbers."""

    values: Pass
    stages: list[Stage]
    known: Numbers
    is_quadratic: bool
    row_degree: Indices
    affine_rows: Indices  # those with terms that are in no stage


def differentiate(values: ca.Function, expand: bool | None, hessian: str, parts: ca.Function | None) -> Derivatives:
    """`parts` maps (x, p) to f without |r|^2 / 2, c and r. Only Gauss-Newton needs it."""
    n, m = values.nnz_in(0), values.nnz_out(1)
    function, foreign = separate(parts or values, expand)
    has_objective = foreign is None or foreign.objective is None
    may_be_quadratic = foreign is None or foreign.degree <= QUADRATIC
    if function is None:
        plain = _Plain(Pass((1, m), [], []), [], _NO_NUMBERS, may_be_quadratic, np.zeros(m, dtype=int), _NO_TERMS.row)
    elif function.n_instructions() <= _TINY and hessian != "quasi_newton":
        plain = _as_one_stage(function, m, has_objective, may_be_quadratic)
    else:
        plain = _as_stages(Graph(function), m, has_objective, may_be_quadratic)

    stages = [(stage, differentiate_stage(stage, plain.is_quadratic, hessian)) for stage in plain.stages]
    value_pass, known, row_degree = plain.values, plain.known, plain.row_degree.copy()
    if foreign is not None:
        foreign_stages, known = _foreign_stages(foreign, plain.is_quadratic, hessian, known)
        stages += foreign_stages
        value_pass = replace(value_pass, kernels=value_pass.kernels + _foreign_values(foreign))
    elif function is not None and parts is None:
        values = function
    assembly = Assembly(n, m, known, stages)
    if foreign is not None:
        has_slope = np.isin(foreign.affine.places, assembly.jacobian_row)
        row_degree[foreign.affine.places] = np.where(has_slope, AFFINE, CONSTANT)
        row_degree[foreign.curved.places] = GENERAL
    return Derivatives(
        passes=(assembly.constants(), value_pass, assembly.varying()),
        secants=assembly.secants,
        values=values,
        jacobian_row=assembly.jacobian_row,
        jacobian_column=assembly.jacobian_column,
        jacobian_varying=assembly.jacobian_varying,
        hessian_row=assembly.hessian_row,
        hessian_column=assembly.hessian_column,
        n_hessian_constant=assembly.n_hessian_constant,
        quadratic=plain.is_quadratic,
        row_degree=row_degree,
        zero_rows=_zero_rows(m, plain.affine_rows, [stage for stage, _ in stages], assembly.jacobian_row),
    )


def _is_quadratic(graph: Graph, m: int) -> bool:
    degree = graph.degree[graph.results]
    return bool(degree[0] <= QUADRATIC and (degree[1 + m :] <= AFFINE).all())


def _as_one_stage(function: ca.Function, m: int, has_objective: bool, may_be_quadratic: bool) -> _Plain:
    """Without `has_objective`, f has foreign terms too, and its value comes from elsewhere."""
    graph, (x, p) = Graph(function), function.sx_in()
    f, c, r = [*function.call([x, p], True, False), ca.SX(0, 1)][:3]
    has_guards = graph.has_guards(np.arange(len(graph)))
    stage = replace(whole_stage(x, p, f, c, r, np.arange(m)), is_foreign=False, has_guards=has_guards)
    values = Pass((1, m), [], whole_values(stage, whole_objective(f, r) if has_objective else None))
    row_degree = graph.degree[graph.results[1 : 1 + m]]
    return _Plain(values, [stage], _NO_NUMBERS, may_be_quadratic and _is_quadratic(graph, m), row_degree, _NO_TERMS.row)


def _as_stages(graph: Graph, m: int, has_objective: bool, may_be_quadratic: bool) -> _Plain:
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

    is_given = np.zeros(len(graph), dtype=bool)
    is_given[curved.node] = is_given[graph.operands[curved.node[curved.node >= graph.written]]] = True
    copies, rest = find_copies(graph, curved)
    stages = [repeated_stage(graph, group, is_given) for group in copies]
    values = staged_values(graph, m, written[has_objective | (written.row > OBJECTIVE)], stages, is_given)
    stages += [single_stage(graph, rest)] if len(rest) else []
    row_degree = graph.degree[graph.results[1 : 1 + m]]
    return _Plain(values, stages, known, is_quadratic, row_degree, affine.row[affine.row > OBJECTIVE] - 1)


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


def _foreign_stages(
    foreign: Foreign, is_quadratic: bool, hessian: str, known: Numbers
) -> tuple[list[tuple[Stage, StageDerivatives]], Numbers]:
    """One stage for what has constant matrices and one for the rest, and `known` with the matrices that are numbers."""
    x, p, none = foreign.x, foreign.p, type(foreign.x)(0, 1)
    quadratic, general = (foreign.terms, none) if is_quadratic or foreign.degree <= AFFINE else (none, foreign.terms)
    affine, curved, is_mx = foreign.affine, foreign.curved, isinstance(x, ca.MX)
    jacobian = affine_jacobian(x, p, affine.values) if is_mx and affine.places.size else None
    curvature = quadratic_hessian(x, p, quadratic) if is_mx and foreign.degree == QUADRATIC and is_quadratic else None
    if jacobian is not None:
        known = replace(known, jacobian=Terms.joined(known.jacobian, _terms_of_matrix(jacobian, affine.places)))
    if curvature is not None:
        known = replace(known, hessian=Terms.joined(known.hessian, _terms_of_matrix(curvature, np.arange(x.numel()))))

    polynomial = whole_stage(x, p, quadratic, affine.values, none, affine.places)
    rest = whole_stage(x, p, general, curved.values, foreign.residuals, curved.places)
    with_hessian = curvature is None and foreign.degree == QUADRATIC
    first = differentiate_polynomial(polynomial, with_hessian, jacobian is None)
    return [(polynomial, first), (rest, differentiate_stage(rest, False, hessian))], known


def _terms_of_matrix(matrix: sparse.coo_matrix, rows: Indices) -> Terms:
    return Terms(rows[matrix.row], matrix.col.astype(int), matrix.data)


def _foreign_values(foreign: Foreign) -> list[Kernel]:
    none, affine, curved = type(foreign.x)(0, 1), foreign.affine, foreign.curved
    c, places = ca.vertcat(affine.values, curved.values), np.concatenate([affine.places, curved.places])
    return whole_values(whole_stage(foreign.x, foreign.p, none, c, none, places), foreign.objective)


def _zero_rows(m: int, affine_rows: Indices, stages: list[Stage], jacobian_row: Indices) -> NDArray[np.bool_]:
    zero = np.ones(m, dtype=bool)
    zero[affine_rows] = zero[jacobian_row] = False
    for stage in stages:
        if zero[stage.rows].any():
            zero[stage.rows] &= _vanishing(stage)[:, None]
    return zero


def _vanishing(stage: Stage) -> NDArray[np.bool_]:
    """The stage's rows that are zero whatever its inputs."""
    if isinstance(stage.c, ca.SX):
        flags = np.zeros(stage.c.numel(), dtype=bool)
        flags[ca.sparsify(stage.c).row()] = True
        return ~flags
    function = ca.Function("rows", [stage.x, stage.p], [stage.c])
    if not is_plain(function):
        return np.zeros(stage.c.numel(), dtype=bool)
    depends = np.array(ca.which_depends(stage.c, ca.vertcat(stage.x, stage.p), 1, True), dtype=bool)
    return ~depends & (function(0, 0).full().ravel() == 0)

"""Sparse derivatives, split into what changes with x and what is evaluated once a solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .expressions import Indices, is_plain
from .lock import SYMBOLIC_WORK
from .stages.assembly import Assembly, Numbers, Secants
from .stages.calculus import differentiate_stage
from .stages.foreign import Separation, separate
from .stages.graph import NUMBER, Graph
from .stages.kernels import WEIGHT, P, Pass, X, Y
from .stages.program import Program, compile_program
from .stages.quadratic import quadratic_form
from .stages.search import OBJECTIVE, RESIDUAL, find_copies
from .stages.stage import Stage, repeated_stage, single_stage, whole_stage
from .stages.terms import Terms, multiplied_out, with_factors_spread

_TINY = 150  # instructions; such a model is differentiated sooner than searched
_MOST_TERMS_A_NODE = 2
_NO_TERMS = Terms(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))


@dataclass(frozen=True)
class Derivatives:
    """Three passes with dense vector outputs, and the patterns that those vectors fill.

    constants:  (p) -> gradient at 0 and Hessian of a quadratic f; every nonzero of the Jacobian that is constant
    values:     (x, p) -> f, c
    varying:    (x, p, w, y) -> gradient of any other f; the Jacobian's other nonzeros; the rest of the Hessian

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
    quadratic: bool
    zero_rows: NDArray[np.bool_]  # rows of c that vanish identically
    _built: dict[str, Any] = field(default_factory=dict)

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
        return ca.Function(name, [*symbols.values()], [*map(ca.densify, evaluation.expressions(symbols)[:3])])

    def _once(self, key: str, build: Callable[[], Any]) -> Any:
        """Not `cached_property`, whose own lock could deadlock with this one."""
        with SYMBOLIC_WORK:
            if key not in self._built:
                self._built[key] = build()
            return self._built[key]


def differentiate(values: ca.Function, expand: bool | None, hessian: str, parts: ca.Function | None) -> Derivatives:
    """`parts` maps (x, p) to f without |r|^2 / 2, c and r. Only Gauss-Newton needs it."""
    n, m = values.nnz_in(0), values.nnz_out(1)
    separation = separate(parts or values, expand)
    plain, foreign = separation.plain, separation.foreign
    may_be_quadratic = foreign is None or not (foreign.f.numel() or foreign.r.numel())
    stages: list[Stage]
    if plain is None:
        stages, objective, known = [], "known" if may_be_quadratic else "general", Numbers(*[_NO_TERMS] * 4)
    elif plain.n_instructions() <= _TINY and hessian != "quasi_newton":
        stages, known = [_as_stage(plain)], Numbers(*[_NO_TERMS] * 4)
        objective = "quadratic" if may_be_quadratic and _is_quadratic(stages[0]) else "general"
    else:
        stages, objective, known = _stages_of(Graph(plain), m, may_be_quadratic)
    differentiated = [(stage, differentiate_stage(stage, objective, True, hessian)) for stage in stages]
    if foreign is not None:
        differentiated.append((foreign, differentiate_stage(foreign, objective, separation.slope is None, hessian)))
    assembly = Assembly(n, m, objective != "general", _with_slope(known, separation), differentiated)
    if plain is not None and foreign is None and parts is None:
        values = plain
    return Derivatives(
        passes=(assembly.constants(), assembly.values(), assembly.varying()),
        secants=assembly.secants,
        values=values,
        jacobian_row=assembly.jacobian_row,
        jacobian_column=assembly.jacobian_column,
        jacobian_varying=assembly.jacobian_varying,
        hessian_row=assembly.hessian_row,
        hessian_column=assembly.hessian_column,
        n_hessian_constant=assembly.n_hessian_constant,
        quadratic=objective != "general",
        zero_rows=_zero_rows(m, known.values, [stage for stage, _ in differentiated], assembly.jacobian_row),
    )


def _as_stage(plain: ca.Function) -> Stage:
    x, p = plain.sx_in()
    f, c, r = [*plain.call([x, p], True, False), ca.SX(0, 1)][:3]
    return whole_stage(x, p, f, c, r, np.arange(c.numel()), is_foreign=False)


def _is_quadratic(stage: Stage) -> bool:
    """|x| has a zero Hessian too, so a formula with kinks does not count."""
    residuals_are_affine = not stage.r.numel() or stage.r.is_smooth() and ca.is_linear(stage.r, stage.x)
    return bool(residuals_are_affine and stage.f.is_smooth() and ca.is_quadratic(stage.f, stage.x))


def _stages_of(graph: Graph, m: int, may_be_quadratic: bool) -> tuple[list[Stage], str, Numbers]:
    """The stages, how the objective is differentiated, and all that needs no stage."""
    terms = _terms_of(graph, m)
    affine, curved = terms[terms.node < graph.leaves], terms[terms.node >= graph.leaves]
    linear = affine[graph.is_variable(affine.node)]
    of_f, of_c = linear[linear.row == OBJECTIVE], linear[linear.row > OBJECTIVE]
    slope, hessian = Terms(of_f.node - 1, np.full(len(of_f), NUMBER), of_f.weight), _NO_TERMS

    objective, summands = "general", curved[curved.row <= OBJECTIVE]
    if may_be_quadratic and (summands.row == OBJECTIVE).all() and (graph.degree[summands.node] <= 2).all():
        form = quadratic_form(graph, summands)
        objective = "quadratic" if form is None else "known"
        if form is not None:
            slope, hessian = Terms.joined(slope, form.slope), form.hessian

    copies, rest = find_copies(graph, curved)
    stages = [repeated_stage(graph, group) for group in copies] + ([single_stage(graph, rest)] if len(rest) else [])
    return stages, objective, Numbers(affine, slope, Terms(of_c.row - 1, of_c.node - 1, of_c.weight), hessian)


def _terms_of(graph: Graph, m: int) -> Terms:
    results = Terms.whole(graph.results, graph.result_numbers)
    rows, residuals = results[: 1 + m], results[1 + m :]
    # Gauss-Newton is exact for an affine residual, whose square may leave the objective quadratic.
    is_straight = graph.degree[residuals.node] <= 1
    if (straight := residuals[is_straight]).row.size:
        twice = np.column_stack([straight.node] * 2)
        squares = graph.append(np.full(len(straight), ca.OP_MUL), twice, np.column_stack([straight.weight] * 2))
        rows = Terms.joined(rows, Terms(np.full(squares.size, OBJECTIVE), squares, np.full(squares.size, 0.5)))
    terms = multiplied_out(graph, rows)
    # Running sums, as in single shooting, would be written out again for every row.
    if np.count_nonzero(terms.node >= graph.leaves) > _MOST_TERMS_A_NODE * len(graph):
        is_kept = (rows.row > OBJECTIVE) & (graph.degree[rows.node] > 1)
        terms = Terms.joined(rows[is_kept], terms[~np.isin(terms.row, rows.row[is_kept])])
    curved = residuals[~is_straight]
    return Terms.joined(
        with_factors_spread(graph, terms), Terms(np.full(len(curved), RESIDUAL), curved.node, curved.weight)
    )


def _with_slope(known: Numbers, separation: Separation) -> Numbers:
    if separation.slope is None:
        return known
    entries = separation.slope.tocoo()
    jacobian = Terms(entries.row.astype(int), entries.col.astype(int), entries.data)
    return Numbers(known.values, known.slope, jacobian, known.hessian)


def _zero_rows(m: int, affine: Terms, stages: list[Stage], jacobian_row: Indices) -> NDArray[np.bool_]:
    zero = np.ones(m, dtype=bool)
    zero[affine.row[affine.row > OBJECTIVE] - 1] = zero[jacobian_row] = False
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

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
from .dependence import vanishing_entries
from .expressions import Indices
from .lock import SYMBOLIC_WORK
from .matrices.forms import affine_jacobian, quadratic_hessian
from .stages.assembly import Assembly, Known
from .stages.calculus import StageDerivatives, differentiate_polynomial, differentiate_stage
from .stages.foreign import Foreign, separate
from .stages.kernels import WEIGHT, Kernel, P, Pass, X, Y
from .stages.plain import Plain, plain_part
from .stages.program import Program, compile_program
from .stages.records import Triplets
from .stages.secants import Secants
from .stages.stage import Stage, whole_stage
from .stages.values import whole_values


@dataclass(frozen=True)
class Derivatives:
    """Three passes with dense vector outputs, and the patterns that those vectors fill.

    constants:  (p) -> every nonzero of the Jacobian that is constant; the Hessian of a quadratic f
    values:     (x, p) -> f, c, rounded as they were written
    varying:    (x, p, w, y) -> the gradient of f; the Jacobian's other nonzeros; the rest of the Hessian

    The Hessian is that of w f + y . c. It is a list of upper-triangle entries which add up, the constant ones first.
    The curvature of `secants` is missing from it; the runtime estimates that.
    """

    passes: tuple[Pass, Pass, Pass]  # constants, values and varying
    secants: Secants
    values: ca.Function  # the model's, or its expansion if all of it was expanded
    jacobian_row: Indices  # [nonzero] sorted by column, then by row
    jacobian_column: Indices
    jacobian_varying: Indices  # the nonzeros that the varying pass gives, in order
    hessian_row: Indices  # [entry]
    hessian_column: Indices
    n_hessian_constant: int  # these entries are still to be multiplied by w
    quadratic: bool  # f is at most quadratic
    row_degree: Indices  # of each row of c, by degree.py. A row with a step is GENERAL, though its slope is constant.
    zero_rows: NDArray[np.bool_]  # rows of c that are proved to vanish for all x and p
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
        """A pass as CasADi evaluates it, where there is no C library."""
        sizes = {X: self.values.nnz_in(0), P: self.values.nnz_in(1), WEIGHT: 1, Y: self.values.nnz_out(1)}
        symbols = {source: ca.MX.sym("source", sizes[source]) for source in sources}
        outputs = evaluation.expressions(symbols)[:3]  # without the slopes, which only the runtime uses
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


def differentiate(values: ca.Function, expand: bool | None, hessian: str, parts: ca.Function | None) -> Derivatives:
    """`parts` maps (x, p) to f without |r|^2 / 2, c and r. Only Gauss-Newton needs it."""
    n, m = values.nnz_in(0), values.nnz_out(1)
    function, foreign = separate(parts or values, expand)
    plain = plain_part(function, foreign, m, hessian)

    stages = [(stage, differentiate_stage(stage, plain.is_quadratic, hessian)) for stage in plain.stages]
    value_pass, known = plain.values, plain.known
    if foreign is not None:
        polynomial, known = _polynomial_stage(foreign, plain.is_quadratic, known)
        stages += [polynomial, _general_stage(foreign, plain.is_quadratic, hessian)]
        value_pass = replace(value_pass, kernels=value_pass.kernels + _foreign_values(foreign))
    elif function is not None and parts is None:
        values = function
    assembly = Assembly(n, m, known, stages)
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
        row_degree=_row_degrees(plain, foreign, assembly.jacobian_row),
        zero_rows=_zero_rows(m, plain.rows_with_leaves, [stage for stage, _ in stages], assembly.jacobian_row),
    )


def _has_polynomial_terms(foreign: Foreign, is_quadratic: bool) -> bool:
    """The Hessian of the objective is constant as a whole or not at all, but affine terms have none."""
    return is_quadratic or foreign.degree <= AFFINE


def _polynomial_stage(
    foreign: Foreign, is_quadratic: bool, known: Known
) -> tuple[tuple[Stage, StageDerivatives], Known]:
    """The foreign rows and terms whose matrices are constant. Matrices of numbers are added to `known`."""
    x, p, rows, none = foreign.x, foreign.p, foreign.affine, type(foreign.x)(0, 1)
    terms = foreign.terms if _has_polynomial_terms(foreign, is_quadratic) else none
    has_hessian = is_quadratic and foreign.degree == QUADRATIC
    is_mx = isinstance(x, ca.MX)
    jacobian = affine_jacobian(x, p, rows.values) if is_mx and rows.places.size else None
    hessian = quadratic_hessian(x, p, terms) if is_mx and has_hessian else None
    if jacobian is not None:
        known = replace(known, jacobian=known.jacobian.followed_by(_triplets(jacobian, rows.places)))
    if hessian is not None:
        known = replace(known, hessian=known.hessian.followed_by(_triplets(hessian, np.arange(x.numel()))))
    stage = whole_stage(x, p, terms, rows.values, none, rows.places)
    return (stage, differentiate_polynomial(stage, has_hessian and hessian is None, jacobian is None)), known


def _general_stage(foreign: Foreign, is_quadratic: bool, hessian: str) -> tuple[Stage, StageDerivatives]:
    """The other foreign rows and terms."""
    terms = type(foreign.x)(0, 1) if _has_polynomial_terms(foreign, is_quadratic) else foreign.terms
    stage = whole_stage(foreign.x, foreign.p, terms, foreign.curved.values, foreign.residuals, foreign.curved.places)
    return stage, differentiate_stage(stage, False, hessian)


def _triplets(matrix: sparse.coo_matrix, rows: Indices) -> Triplets:
    """`rows` has the model's row for each of the matrix."""
    return Triplets(rows[matrix.row], matrix.col.astype(int), matrix.data)


def _row_degrees(plain: Plain, foreign: Foreign | None, jacobian_row: Indices) -> Indices:
    degree = plain.row_degree.copy()
    if foreign is not None:
        # The operations say that these rows are affine. Only then does the lack of a slope make one constant.
        has_slope = np.isin(foreign.affine.places, jacobian_row)
        degree[foreign.affine.places] = np.where(has_slope, AFFINE, CONSTANT)
        degree[foreign.curved.places] = GENERAL
    return degree


def _foreign_values(foreign: Foreign) -> list[Kernel]:
    none, affine, curved = type(foreign.x)(0, 1), foreign.affine, foreign.curved
    c, places = ca.vertcat(affine.values, curved.values), np.concatenate([affine.places, curved.places])
    return whole_values(whole_stage(foreign.x, foreign.p, none, c, none, places), foreign.objective)


def _zero_rows(m: int, rows_with_leaves: Indices, stages: list[Stage], jacobian_row: Indices) -> NDArray[np.bool_]:
    """The rows of c to which nothing adds but what is proved to be zero."""
    is_zero = np.ones(m, dtype=bool)
    is_zero[rows_with_leaves] = is_zero[jacobian_row] = False
    for stage in stages:
        if is_zero[stage.rows].any():
            is_zero[stage.rows[~vanishing_entries(stage.c, [stage.x, stage.p])]] = False
    return is_zero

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
from .stages.assembly import Assembly, Numbers, Secants
from .stages.calculus import StageDerivatives, differentiate_polynomial, differentiate_stage
from .stages.foreign import Foreign, separate
from .stages.kernels import WEIGHT, Kernel, P, Pass, X, Y
from .stages.plain import plain_part
from .stages.program import Program, compile_program
from .stages.stage import Stage, whole_stage
from .stages.terms import Terms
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


def differentiate(values: ca.Function, expand: bool | None, hessian: str, parts: ca.Function | None) -> Derivatives:
    """`parts` maps (x, p) to f without |r|^2 / 2, c and r. Only Gauss-Newton needs it."""
    n, m = values.nnz_in(0), values.nnz_out(1)
    function, foreign = separate(parts or values, expand)
    plain = plain_part(function, foreign, m, hessian)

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
    """The rows of c to which nothing adds but what is proved to be zero."""
    is_zero = np.ones(m, dtype=bool)
    is_zero[affine_rows] = is_zero[jacobian_row] = False
    for stage in stages:
        if is_zero[stage.rows].any():
            is_zero[stage.rows[~vanishing_entries(stage.c, [stage.x, stage.p])]] = False
    return is_zero

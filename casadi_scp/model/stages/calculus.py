"""CasADi's derivatives of one stage, in the stage's own symbols and numbering."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError
from .. import symbolic
from ..expressions import Expression, Indices, nonzeros, triplet
from .stage import Stage
from .sweeps import Sweeps, sweep

_MOST_SHARED_SWEEPS = 40  # a variable that meets many others needs CasADi's symmetric colouring
# Sweeps have a fixed cost, and one for each variable. They pay from this many nodes for each twenty variables.
_LEAST_SWEPT_NODES = 300
_MOST_SWEPT_VARIABLES = 500  # more are seldom coupled, and colouring then needs far fewer sweeps

_NO_FIRST = "has no derivatives ({}). Give it a Jacobian, or the option enable_fd=True."
_NO_SECOND = (
    "has no second derivatives ({}). "
    "Solve it with hessian='auto' or 'quasi_newton', or give that Function the option enable_fd=True."
)


@dataclass(frozen=True)
class Entries:
    """Nonzeros of a symbolic matrix. `values` is a dense column, or None if `Sweeps` computes them."""

    row: Indices
    column: Indices
    values: Expression

    @classmethod
    def of(cls, matrix: Expression) -> Entries:
        return cls(*triplet(matrix.sparsity()), nonzeros(matrix))

    def __getitem__(self, chosen: NDArray[np.bool_]) -> Entries:
        if chosen.all():
            return self
        return Entries(self.row[chosen], self.column[chosen], nonzeros(self.values, np.flatnonzero(chosen)))


@dataclass(frozen=True)
class StageDerivatives:
    """With F = sum(f) + |r|^2 / 2, the stage's Lagrangian is weight F + y . c. What a stage lacks is None.

    Hessians have one of each pair of mirrored entries. That of the Lagrangian is weight `constant_hessian` + `hessian`.
    """

    weight: Expression
    y: Expression
    gradient: Expression | None = None  # of F, dense
    jacobian: Entries | None = None  # of c
    varies: NDArray[np.bool_] | None = None  # [entry of the Jacobian] False only if its formula has no x
    hessian: Entries | None = None
    constant_hessian: Entries | None = None  # of a quadratic F
    # For quasi-Newton: the entries of the Jacobian of [f; c] that vary. Row 0 is c[0], so those of f are negative.
    slopes: Entries | None = None
    sweeps: Sweeps | None = None  # computes the gradient, `jacobian` and `hessian`


def differentiate_stage(stage: Stage, is_quadratic: bool, hessian: str) -> StageDerivatives:
    """`is_quadratic` speaks of the whole objective, and `hessian` is the solver's option."""
    if not stage.x.numel():
        return StageDerivatives(*_multipliers(stage))
    if not stage.is_foreign:
        return _Calculus(stage, is_quadratic).derivatives(hessian)
    # A Callback may lack second derivatives, or all, which shows only when CasADi is asked for them.
    if hessian == "auto":
        with suppress(RuntimeError):
            return _Calculus(stage, is_quadratic).derivatives("exact")
    if hessian in ("auto", "quasi_newton"):
        with _lack_named(_NO_FIRST):
            return _Calculus(stage, is_quadratic).derivatives("quasi_newton")
    try:
        with _lack_named(_NO_SECOND):
            return _Calculus(stage, is_quadratic).derivatives(hessian)
    except ModelError:
        differentiate_stage(stage, is_quadratic, "quasi_newton")  # the graver lack is the one to name
        raise


def differentiate_polynomial(stage: Stage, with_hessian: bool, with_jacobian: bool) -> StageDerivatives:
    """For a foreign stage with affine rows and quadratic terms. The matrices are constants, and are taken at zero."""
    x = stage.x
    gradient = jacobian = hessian = varies = None
    with _lack_named(_NO_FIRST):  # CasADi also differentiates a call that takes only parameters
        if stage.f.numel():
            gradient = ca.densify(ca.gradient(ca.sum1(stage.f), x))
            if with_hessian:
                hessian = _at_zero(ca.triu(symbolic.hessian(gradient, x, by_rows=False)), x)
        if with_jacobian and stage.c.numel():
            jacobian = _at_zero(ca.jacobian(stage.c, x), x)
            varies = np.zeros(jacobian.row.size, dtype=bool)
    return StageDerivatives(*_multipliers(stage), gradient, jacobian, varies, constant_hessian=hessian)


@contextmanager
def _lack_named(lack: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = " ".join(str(error).strip().splitlines()[-1].split())[-200:]
        raise ModelError("A Function in the model " + lack.format(reason)) from None


def _multipliers(stage: Stage) -> tuple[Expression, Expression]:
    kind = type(stage.x)
    return kind.sym("weight"), kind.sym("y", stage.c.numel())


def _at_zero(matrix: Expression, x: Expression) -> Entries:
    entries = Entries.of(matrix)
    return replace(entries, values=ca.densify(ca.substitute(entries.values, x, type(x).zeros(x.numel()))))


class _Calculus:
    """Has a method for each kind of Hessian, which completes what all kinds share."""

    def __init__(self, stage: Stage, is_quadratic: bool) -> None:
        self._stage, self._x, self._c = stage, stage.x, stage.c
        self._weight, self._y = _multipliers(stage)
        self._f: Expression | None = None  # the sum of the terms, if `hessian` must hold the objective's curvature
        self._gradient: Expression | None = None
        constant_hessian = None
        if stage.f.numel() or stage.r.numel():
            f = ca.sum1(stage.f) if stage.f.numel() else type(stage.x)(0)
            self._gradient = ca.densify(ca.gradient(f + ca.sumsqr(stage.r) / 2 if stage.r.numel() else f, stage.x))
            if is_quadratic:
                constant_hessian = _upper(self._hessian_from(self._gradient))
            else:
                self._f = f
        self._shared = StageDerivatives(self._weight, self._y, self._gradient, constant_hessian=constant_hessian)

    def derivatives(self, hessian: str) -> StageDerivatives:
        if hessian == "quasi_newton":
            return self._quasi_newton()
        return self._gauss_newton() if hessian == "gauss_newton" else self._exact()

    def _exact(self) -> StageDerivatives:
        """A stage has residuals only for Gauss-Newton."""
        if (sweeps := self._sweeps()) is not None:
            jacobian, hessian = (Entries(row, column, None) for row, column in (sweeps.jacobian, sweeps.hessian))
            varies = np.ones(jacobian.row.size, dtype=bool)
            return replace(
                self._shared, gradient=None, jacobian=jacobian, varies=varies, hessian=hessian, sweeps=sweeps
            )
        if not self._c.numel():
            return replace(self._shared, hessian=self._objective_hessian())
        jacobian, matrix = self._jacobian_and_hessian()
        return replace(self._shared, jacobian=jacobian, varies=self._varies(jacobian), hessian=_upper(matrix))

    def _gauss_newton(self) -> StageDerivatives:
        """The rows add no curvature."""
        derivatives = replace(self._shared, hessian=self._objective_hessian())
        if not self._c.numel():
            return derivatives
        jacobian = Entries.of(self._jacobian(self._c))
        return replace(derivatives, jacobian=jacobian, varies=self._varies(jacobian))

    def _quasi_newton(self) -> StageDerivatives:
        terms = type(self._x)(0, 1) if self._f is None else self._stage.f
        if not terms.numel() and not self._c.numel():
            return self._shared
        both = Entries.of(self._jacobian(ca.vertcat(terms, self._c)))
        both = replace(both, row=both.row - terms.numel())
        is_of_c, varies = both.row >= 0, self._varies(both)
        return replace(self._shared, jacobian=both[is_of_c], varies=varies[is_of_c], slopes=both[varies])

    def _sweeps(self) -> Sweeps | None:
        """Only for a large stage. Affine rows stay with CasADi, which tells the entries that are constant."""
        stage, x, c = self._stage, self._x, self._c
        is_curved = stage.has_curved_rows if c.numel() else self._f is not None
        if stage.is_foreign or stage.has_guards or not is_curved or x.numel() > _MOST_SWEPT_VARIABLES:
            return None
        lagrangian = self._lagrangian()
        if ca.n_nodes(lagrangian) < _LEAST_SWEPT_NODES * max(1, x.numel() / 20):
            return None
        gradient = ca.SX(0, 1) if self._gradient is None else self._gradient
        outputs = [gradient, ca.densify(c), ca.densify(ca.gradient(lagrangian, x))]
        return sweep(ca.Function("first_order", [x, stage.p, self._weight, self._y, stage.data], outputs))

    def _lagrangian(self) -> Expression:
        rows = ca.dot(self._y, self._c) if self._c.numel() else 0
        return rows if self._f is None else self._weight * self._f + rows

    def _varies(self, entries: Entries) -> NDArray[np.bool_]:
        """In SX without calls, `which_depends` follows every operand, also that of a step. Elsewhere it may not."""
        if self._stage.is_foreign or not entries.row.size:
            return np.ones(entries.row.size, dtype=bool)
        return np.array(ca.which_depends(entries.values, self._x, 1, True), dtype=bool)

    def _jacobian(self, column: Expression) -> Expression:
        return ca.jacobian(column, self._x) if self._stage.is_foreign else symbolic.jacobian(column, self._x)

    def _hessian_from(self, gradient: Expression) -> Expression:
        """Rows take reverse sweeps. A second one would multiply a branch that is not finite by zero, unguarded."""
        return symbolic.hessian(gradient, self._x, by_rows=not self._stage.is_foreign and not self._stage.has_guards)

    def _hessian_of(self, scalar: Expression) -> Expression:
        return self._hessian_from(ca.densify(ca.gradient(scalar, self._x)))

    def _objective_hessian(self) -> Entries | None:
        """weight (f'' + r'^T r')"""
        if self._f is None:
            return None
        if self._stage.r.numel():
            slope = self._jacobian(self._stage.r)
            matrix = self._hessian_of(self._f) + slope.T @ slope
        else:
            matrix = self._hessian_from(self._gradient)
        return _upper(self._weight * matrix)

    def _jacobian_and_hessian(self) -> tuple[Entries, Expression]:
        x, c, lagrangian = self._x, self._c, self._lagrangian()
        if self._stage.is_foreign:
            jacobian = Entries.of(ca.jacobian(c, x))
            # Short rows seldom make a large dense block, and looking for one costs a fifth of the derivatives.
            is_sparse = self._f is None and np.bincount(jacobian.row).max(initial=0) < symbolic.LARGE_BLOCK
            return jacobian, ca.hessian(lagrangian, x)[0] if is_sparse else self._hessian_of(lagrangian)
        gradient, x_and_y = ca.densify(ca.gradient(lagrangian, x)), ca.vertcat(x, self._y)
        if self._stage.has_guards or _needs_many_sweeps(gradient, x_and_y):
            return Entries.of(symbolic.jacobian(c, x)), self._hessian_from(gradient)
        # The derivative of the gradient in [x; y] is [Hessian, Jacobian^T]. One set of reverse sweeps gives both, with
        # about a fifth fewer operations than two separate passes.
        both = ca.jacobian(gradient, x_and_y, {"allow_forward": False})
        hessian, transposed = ca.horzsplit(both, [0, x.numel(), x_and_y.numel()])
        column, row = triplet(transposed.sparsity())
        return Entries(row, column, nonzeros(transposed)), hessian


def _upper(matrix: Expression) -> Entries:
    return Entries.of(ca.triu(matrix))


def _needs_many_sweeps(column: Expression, symbols: Expression) -> bool:
    if column.numel() <= _MOST_SHARED_SWEEPS:
        return False
    return ca.jacobian_sparsity(column, symbols).T.uni_coloring().size2() > _MOST_SHARED_SWEEPS

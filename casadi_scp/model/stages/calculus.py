"""CasADi's derivatives of one stage."""

from __future__ import annotations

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


@dataclass(frozen=True)
class Entries:
    """Nonzeros of a matrix, with their values as a column."""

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
    """Hessians have one of each pair of mirrored entries. What a stage lacks is None."""

    weight: Expression
    y: Expression
    gradient: Expression | None = None
    jacobian: Entries | None = None
    varies: NDArray[np.bool_] | None = None  # for each entry of the Jacobian: it depends on x
    hessian: Entries | None = None  # of weight f + y . c, apart from `constant_hessian`
    constant_hessian: Entries | None = None  # of a quadratic f
    slopes: Entries | None = None  # what varies in the Jacobian of [f; c], from which their curvature is estimated
    sweeps: Sweeps | None = None  # gives the gradient, `jacobian` and `hessian`, which then have no expressions


def differentiate_stage(stage: Stage, is_quadratic: bool, hessian: str) -> StageDerivatives:
    """`is_quadratic` speaks of the whole objective."""
    kind = type(stage.x)
    weight, y = kind.sym("weight"), kind.sym("y", stage.c.numel())
    if not stage.x.numel():
        return StageDerivatives(weight, y)
    calculus = _Calculus(stage, is_quadratic, weight, y)
    modes = ("exact", "quasi_newton") if hessian == "auto" else (hessian,)
    for mode in modes:
        try:
            return calculus.derivatives(mode)
        except RuntimeError as error:
            if calculus.is_plain:
                raise
            reason = " ".join(str(error).strip().splitlines()[-1].split())[-200:]
    if modes[-1] != "quasi_newton":
        differentiate_stage(stage, is_quadratic, "quasi_newton")  # the graver lack is the one to name
        raise ModelError(
            f"A Function in the model has no second derivatives ({reason}). "
            "Solve it with hessian='auto' or 'quasi_newton', or give that Function the option enable_fd=True."
        )
    raise ModelError(
        f"A Function in the model has no derivatives ({reason}). Give it a Jacobian, or the option enable_fd=True."
    )


def differentiate_polynomial(stage: Stage, with_hessian: bool, with_jacobian: bool) -> StageDerivatives:
    """For a foreign stage with affine rows and quadratic terms. The matrices are constants, and are taken at zero."""
    x, kind = stage.x, type(stage.x)
    gradient = jacobian = hessian = varies = None
    if stage.f.numel():
        gradient = ca.densify(ca.gradient(ca.sum1(stage.f), x))
        if with_hessian:
            hessian = _at_zero(ca.triu(ca.jacobian(gradient, x, {"symmetric": True})), x)
    if with_jacobian and stage.c.numel():
        jacobian = _at_zero(ca.jacobian(stage.c, x), x)
        varies = np.zeros(jacobian.row.size, dtype=bool)
    weight, y = kind.sym("weight"), kind.sym("y", stage.c.numel())
    return StageDerivatives(weight, y, gradient, jacobian, varies, constant_hessian=hessian)


def _at_zero(matrix: Expression, x: Expression) -> Entries:
    entries = Entries.of(matrix)
    return replace(entries, values=ca.densify(ca.substitute(entries.values, x, type(x).zeros(x.numel()))))


class _Calculus:
    def __init__(self, stage: Stage, is_quadratic: bool, weight: Expression, y: Expression) -> None:
        self._stage = stage
        self._x, self._weight, self._y = stage.x, weight, y
        self._terms, self._c, self._r = stage.f, stage.c, stage.r
        self._is_quadratic, self._has_guards = is_quadratic, stage.has_guards
        self.is_plain = not stage.is_foreign

    def derivatives(self, mode: str) -> StageDerivatives:
        x, c, terms = self._x, self._c, self._terms
        gradient = constant = f = None
        if terms.numel() or self._r.numel():
            f = ca.sum1(terms) if terms.numel() else type(x)(0)
            gradient = ca.densify(ca.gradient(f + ca.sumsqr(self._r) / 2 if self._r.numel() else f, x))
            if self._is_quadratic:
                constant = Entries.of(ca.triu(self._hessian(gradient)))
                f, terms = None, ca.SX(0, 1)

        if mode == "exact" and (sweeps := self._sweeps(f, gradient)) is not None:
            first, second = (Entries(row, column, None) for row, column in (sweeps.jacobian, sweeps.hessian))
            everywhere = np.ones(first.row.size, dtype=bool)
            return StageDerivatives(self._weight, self._y, None, first, everywhere, second, constant, sweeps=sweeps)

        jacobian = hessian = slopes = None
        if mode == "quasi_newton" and (terms.numel() or c.numel()):
            both = Entries.of(self._jacobian(ca.vertcat(terms, c)))
            # Rows of slopes count from the stage's first row of c, so that the terms of f have negative ones.
            both = Entries(both.row - terms.numel(), both.column, both.values)
            jacobian, slopes = both[both.row >= 0], both[self._varies(both)]
        elif mode == "exact" and c.numel():
            jacobian, hessian = self._jacobian_and_hessian(f)
        elif mode != "quasi_newton":
            jacobian = Entries.of(self._jacobian(c)) if c.numel() else None
            hessian = None if f is None else self._weight * self._objective_hessian(f, gradient)
        varies = None if jacobian is None else self._varies(jacobian)
        upper = None if hessian is None else Entries.of(ca.triu(hessian))
        return StageDerivatives(self._weight, self._y, gradient, jacobian, varies, upper, constant, slopes)

    def _sweeps(self, f: Expression | None, gradient: Expression | None) -> Sweeps | None:
        """Only for a large stage. Affine rows stay with CasADi, which tells the entries that are constant."""
        stage, x, c = self._stage, self._x, self._c
        is_curved = stage.has_curved_rows if c.numel() else f is not None
        if not self.is_plain or stage.has_guards or not is_curved or x.numel() > _MOST_SWEPT_VARIABLES:
            return None
        lagrangian = self._lagrangian(f)
        if ca.n_nodes(lagrangian) < _LEAST_SWEPT_NODES * max(1, x.numel() / 20):
            return None
        outputs = [ca.SX(0, 1) if gradient is None else gradient, ca.densify(c), ca.densify(ca.gradient(lagrangian, x))]
        return sweep(ca.Function("first_order", [x, stage.p, self._weight, self._y, stage.data], outputs))

    def _lagrangian(self, f: Expression | None) -> Expression:
        rows = ca.dot(self._y, self._c) if self._c.numel() else 0
        return rows if f is None else self._weight * f + rows

    def _varies(self, entries: Entries) -> NDArray[np.bool_]:
        if not self.is_plain or not entries.row.size:
            return np.ones(entries.row.size, dtype=bool)
        return np.array(ca.which_depends(entries.values, self._x, 1, True), dtype=bool)

    def _jacobian(self, column: Expression) -> Expression:
        return symbolic.jacobian(column, self._x) if self.is_plain else ca.jacobian(column, self._x)

    def _hessian(self, gradient: Expression) -> Expression:
        """A second reverse sweep would multiply a branch that is not finite by zero, outside its guard."""
        if self._has_guards:
            return ca.jacobian(gradient, self._x, {"symmetric": True})
        return symbolic.hessian(gradient, self._x)

    def _objective_hessian(self, f: Expression, gradient: Expression) -> Expression:
        if not self._r.numel():
            return self._hessian(gradient) if self.is_plain else ca.hessian(f, self._x)[0]
        slope = self._jacobian(self._r)
        return ca.hessian(f, self._x)[0] + slope.T @ slope

    def _jacobian_and_hessian(self, f: Expression | None) -> tuple[Entries, Expression]:
        x, c, y = self._x, self._c, self._y
        lagrangian = self._lagrangian(f)
        if not self.is_plain:
            return Entries.of(ca.jacobian(c, x)), ca.hessian(lagrangian, x)[0]
        gradient, both = ca.densify(ca.gradient(lagrangian, x)), ca.vertcat(x, y)
        if self._has_guards or _needs_many_sweeps(gradient, both):
            return Entries.of(symbolic.jacobian(c, x)), self._hessian(gradient)
        # The same reverse sweeps give both matrices, with about a fifth fewer operations than two separate passes.
        hessian, transposed = ca.horzsplit(
            ca.jacobian(gradient, both, {"allow_forward": False}), [0, x.numel(), both.numel()]
        )
        column, row = triplet(transposed.sparsity())
        return Entries(row, column, nonzeros(transposed)), hessian


def _needs_many_sweeps(column: Expression, symbols: Expression) -> bool:
    if column.numel() <= _MOST_SHARED_SWEEPS:
        return False
    return ca.jacobian_sparsity(column, symbols).T.uni_coloring().size2() > _MOST_SHARED_SWEEPS

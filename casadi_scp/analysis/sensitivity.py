"""Derivatives of a solution in p and in the bounds, by the implicit function theorem on the KKT equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..algebra.arrays import quiet
from ..model.expressions import Vector
from .linear import diagonal, reciprocal, row_maxima
from .parameters import parameter_curvature, parameter_jacobian
from .refinement import NEGLIGIBLE, Refinement

_NAMED = 3  # constraints in one doubt
_TRUSTED = 1e-3  # the relative error up to which a derivative raises no doubt


class Data(NamedTuple):
    """Changes in what a solve takes, or weights on them. Each column is one direction."""

    p: Vector
    bounds: Vector  # [lbx; lbg; ubx; ubg]


class Results(NamedTuple):
    """The same for what a solve gives."""

    x: Vector
    f: Vector
    c: Vector
    multipliers: Vector  # over [x; c]


class Sensitivity:
    """The KKT system, factored once. `doubts` lists the reasons why the solution may have no derivative.

    With R the residual of a `StandardForm` and u its scaled (x, duals), a change d of [p; bounds] moves u by the
    solution of (dR/du) du = -forcing d, and [x; multipliers] by unscaling du.
    """

    @quiet
    def __init__(self, refinement: Refinement) -> None:
        form, point = refinement.form, refinement.point
        self._model = model = form.model
        n, x_unit = model.n, diagonal(form.x_unit)
        self._at = form.user_x(point.x), refinement.p, form.multipliers(point.duals)  # x, p and multipliers
        self._system, in_rows = form.linearize(point, *refinement.complementary_pair())

        # In the user's units: the Jacobians of the Lagrangian's gradient, c and f in p, and of f and c in x.
        in_p = parameter_jacobian(model, *self._at)
        self._gradient_in_p, self._c_in_p, self._f_in_p = in_p[:n], in_p[n:-1], in_p[-1]
        self._gradient, self._jacobian = form.derivatives(point.x)
        self._rows_in_p = form.selection[:, n:] @ self._c_in_p

        self._forcing = sparse.bmat(
            [
                [x_unit @ self._gradient_in_p / form.f_unit, None],
                [in_rows @ self._rows_in_p, -in_rows @ form.bound_selection],
            ],
            "csc",
        )
        self._unscaling = sparse.block_diag([x_unit, -form.f_unit * form.selection.T], "csr")
        self._finite = point.finite and bool(np.isfinite(in_p.data).all())
        self.doubts = self._diagnose(refinement)

    @quiet
    def in_parameters(self) -> Vector:
        """dx/dp."""
        n, n_p = self._model.n_user, self._model.n_p
        return self._unscaling[:n] @ self._solve(-self._forcing[:, :n_p].toarray())[0]

    @quiet
    def forward(self, change: Data) -> tuple[Results, bool]:
        """The results' derivatives along each direction, and whether the linearised conditions have a solution."""
        unknowns, exists = self._solve(-(self._forcing @ np.vstack(change)))
        x, multipliers = np.split(self._unscaling @ unknowns, [self._model.n])
        f, c = self._gradient @ x + self._f_in_p @ change.p, self._jacobian @ x + self._c_in_p @ change.p
        return Results(x, f, c, multipliers), exists

    @quiet
    def forward_lam_p(self, p: Vector, x: Vector, multipliers: Vector) -> Vector:
        """The derivative of lam_p, from those of its arguments. It alone needs second derivatives in p."""
        mixed = self._gradient_in_p.T @ x + self._c_in_p.T @ multipliers[self._model.n :]
        return -mixed - parameter_curvature(self._model, *self._at, p)

    @quiet
    def reverse(self, weight: Results, lam_p: Vector) -> tuple[Data, bool]:
        """The transpose of `forward` and `forward_lam_p`. `lam_p` is the weight on that result."""
        on_x = weight.x + self._gradient[:, None] * weight.f + self._jacobian.T @ weight.c
        on_x -= self._gradient_in_p @ lam_p
        on_multipliers = weight.multipliers.copy()
        on_multipliers[self._model.n :] -= self._c_in_p @ lam_p
        adjoint, exists = self._solve(self._unscaling.T @ np.vstack([on_x, on_multipliers]), transposed=True)
        on_p, on_bounds = np.split(-(self._forcing.T @ adjoint), [self._model.n_p])
        on_p += self._f_in_p.T @ weight.f + self._c_in_p.T @ weight.c
        return Data(on_p - parameter_curvature(self._model, *self._at, lam_p), on_bounds), exists

    def _solve(self, right: Vector, transposed: bool = False) -> tuple[Vector, bool]:
        return self._system.solve(right, transposed) if self._finite else (np.nan * right, False)

    def _diagnose(self, refinement: Refinement) -> list[str]:
        if refinement.status != "solved":
            return [f"the status is {refinement.status!r}, so this is not known to be a solution"]
        if not self._finite:
            return ["a derivative of the model is NaN or infinite there"]
        # Two random probes: a force on x, and a change of p in which each entry has a like effect.
        # Redundant rows and overlaps make the system singular too, but any force on the user's x still has an answer.
        random, n = np.random.default_rng(0), self._model.n_user
        force = np.zeros((self._forcing.shape[0], 1))
        force[:n] = random.normal(size=(n, 1))
        in_p = self._forcing[:, : self._model.n_p]
        direction = reciprocal(row_maxima(in_p.T)) * random.normal(size=self._model.n_p)
        response, exists = self._solve(force)

        doubts, weak, is_split = [], refinement.weak, n < self._model.n
        is_harmless = bool(weak) and is_split and self._ignores_weak_pairs(refinement, force, direction)
        if weak and not is_harmless:
            more = f" and {len(weak) - _NAMED} more" if len(weak) > _NAMED else ""
            doubts.append(f"strict complementarity fails at {', '.join(weak[:_NAMED])}{more}")
        # The Hessian is no more exact than the point, so a curvature near the point's error counts as none.
        if not exists or np.abs(response[:n]).max() * refinement.error > _TRUSTED:
            doubts.append("x is not unique, or the objective has no curvature along a feasible direction")
        elif not self._solve(in_p @ direction[:, None])[1]:
            doubts.append("the active constraints are dependent, and a change in p pulls them apart")
        if not doubts and not refinement.converged and not is_harmless:
            doubts.append("the KKT system is singular or nearly so, since Newton's method does not converge on it")
        if doubts and is_split:
            doubts.append("a split matrix is judged by its cliques, and chordal=False judges the whole")
        return doubts

    def _ignores_weak_pairs(self, refinement: Refinement, force: Vector, direction: Vector) -> bool:
        """Whether x answers a force and a change of p alike, with the undecided eigenvalues held at zero or left free.

        Where the multiplier of a split matrix fades along the tree, some clique always has such an eigenvalue, though
        the whole matrix may have none.
        """
        form, point, n = refinement.form, refinement.point, self._model.n_user
        G, sigma = form.in_cone(point.rows), form.in_cone(point.duals)
        gradient_change = self._forcing[: point.x.size, : direction.size] @ direction
        row_change = self._rows_in_p @ direction

        def response(is_free: NDArray[np.bool_]) -> Vector:
            slack = form.cone.spectral_map(G, lambda values: is_free * values.clip(min=NEGLIGIBLE))
            multiplier = form.cone.spectral_map(-sigma, lambda values: ~is_free * (-values).clip(min=NEGLIGIBLE))
            system, in_rows = form.linearize(point, slack, multiplier)
            return system.solve(np.column_stack([force, np.r_[gradient_change, in_rows @ row_change]]))[0][:n]

        held, free = response(refinement.inactive), response(~refinement.binding)
        return bool((np.abs(held - free).max(axis=0) <= _TRUSTED * np.abs(free).max(axis=0, initial=1.0)).all())


def describe_doubts(doubts: list[str]) -> str:
    return f"The solution may not be differentiable: {'; '.join(doubts)}."

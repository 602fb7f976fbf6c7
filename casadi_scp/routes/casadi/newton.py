"""One Newton step on grad P = 0 by CasADi's rootfinder, with the Hessian shifted until the step descends."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...model.evaluator import BoundFunction
from ...model.expressions import Expression, Vector, triplet
from .callbacks import reraising
from .graph import PenaltyGraph
from .penalty import Layout

_ROUNDING = 1e-14  # the diagonal grows by this share, so that a singular Hessian still has pivots
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-20, 1e30


@dataclass(frozen=True)
class NewtonStep:
    direction: Vector
    multipliers: Vector  # at the end of the step, to first order
    shift: float
    response: sparse.csc_matrix  # the derivative of the multipliers in x
    factors: Any

    def bend(self, curvature: Vector) -> Vector:
        """The second-order term of a path that cancels this curvature of the rows."""
        force = np.zeros(self.factors.shape[0])
        force[: self.direction.size] = self.response.T @ curvature
        return -self.factors.solve(force)[: self.direction.size]


class NewtonSystem:
    """The equations grad P(x + d) + force + diagonal * d = 0 in d.

    The rootfinder takes one step a call. Left alone, it would leave the bounds, run to maxima and call NaN a success.
    """

    def __init__(self, layout: Layout) -> None:
        n, dense = layout.model.n, _dense_rows(layout)
        unknowns, center = ca.MX.sym("unknowns", n + len(dense)), ca.MX.sym("center", layout.source.size)
        x, force, diagonal = (ca.MX.sym(name, n) for name in ("x", "force", "diagonal"))
        d, border = ca.vertsplit(unknowns, [0, n, n + len(dense)])
        graph = PenaltyGraph(layout)
        _, multipliers, slopes = graph.penalty(graph.values(x + d)[1])
        gradient, jacobian, hessian = graph.derivatives(x + d, graph.to_rows.T @ center)
        jacobian = graph.to_rows @ jacobian
        response = slopes @ jacobian
        matrix = _newton_matrix(hessian + ca.diag(diagonal), jacobian, slopes, response, dense)
        residual = ca.densify(ca.vertcat(gradient + jacobian.T @ multipliers + force + diagonal * d, -border))
        inputs = [unknowns, x, graph.parameters, center, force, diagonal]
        settings = {
            "jacobian_function": ca.Function("newton_jacobian", inputs, [matrix, residual]),
            "linear_solver": "ldl",
            "max_iter": 1,
            "line_search": False,
            "abstol": 0.0,
            "abstolStep": 0.0,
            "error_on_fail": False,
            "show_eval_warnings": False,
        }
        equations = ca.Function("equations", inputs, [residual])
        self._rootfinder = BoundFunction(ca.rootfinder("newton_step", "newton", equations, settings))
        self._matrices = BoundFunction(ca.Function("matrices", inputs, [matrix, response, multipliers]))
        self._patterns = [_compressed(expression.sparsity()) for expression in (matrix, response)]
        row, column = triplet(matrix.sparsity())
        self._diagonal, self._n_dense = np.flatnonzero(row == column)[:n], len(dense)

    def step(
        self, x: Vector, parameters: Vector, center: Vector, force: Vector, diagonal: Vector, last_shift: float
    ) -> NewtonStep | None:
        """`center` holds the multipliers for the Hessian of the Lagrangian. None if no finite step is found."""
        with reraising():
            entries, response, multipliers = self._matrices(0.0, x, parameters, center, force, diagonal)
        if not np.isfinite(entries).all():
            return None
        least = _ROUNDING * np.abs(entries[self._diagonal]) + _LEAST_SHIFT
        shift = 0.0
        while (factors := self._convex_factors(entries, least + shift)) is None:
            shift = _next_shift(shift, last_shift)
            if shift > _LARGEST_SHIFT:
                return None
        with reraising():
            (root,) = self._rootfinder(0.0, x, parameters, center, force, diagonal + least + shift)
        if not np.isfinite(root).all():
            return None
        direction, response = root[: x.size], self._matrix(1, response)
        return NewtonStep(direction, multipliers + response @ direction, shift, response, factors)

    def _convex_factors(self, entries: Vector, shift: Vector) -> Any:
        """The factors, if the shifted Hessian is positive definite. The rootfinder does not show its own."""
        entries = entries.copy()
        entries[self._diagonal] += shift
        try:
            factors = splu(self._matrix(0, entries), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # singular
            return None
        symmetric = (factors.perm_r == factors.perm_c).all()
        return factors if symmetric and (~(factors.U.diagonal() > 0)).sum() == self._n_dense else None

    def _matrix(self, which: int, entries: Vector) -> sparse.csc_matrix:
        row, starts, shape = self._patterns[which]
        return sparse.csc_matrix((entries, row, starts), shape=shape)


def _next_shift(shift: float, last: float) -> float:
    """Small strides near the shift that the last step needed, and large ones if it needed none."""
    if last:
        return 4 * shift or max(1e-12, last / 4)
    return 30 * shift or 1e-6


def _dense_rows(layout: Layout) -> list[int]:
    """Scalar rows with so many variables that their outer products would fill the Hessian."""
    model, sizes = layout.model, layout.cone.block_sizes
    counts = np.bincount(model.derivatives().jacobian_row, minlength=model.m)[layout.source]
    dense = np.r_[np.ones(layout.conic.start, dtype=bool), sizes.repeat(sizes) == 1] & (counts > 100)
    (rows,) = np.nonzero(dense & (counts > 5 * np.sqrt(model.n)))
    return rows.tolist() if rows.size < model.n / 2 else []


def _newton_matrix(
    hessian: Expression, jacobian: Expression, slopes: Expression, response: Expression, dense: list[int]
) -> Expression:
    """The Hessian of P. Dense rows border it, each with an unknown of its own, and its Schur complement has them."""
    if not dense:
        return hessian + jacobian.T @ response
    others = np.setdiff1d(np.arange(jacobian.size1()), dense).tolist()
    if others:
        hessian += jacobian[others, :].T @ response[others, :]
    border = ca.sqrt(slopes[dense, dense]) @ jacobian[dense, :]
    return ca.blockcat(hessian, border.T, border, -ca.MX.eye(len(dense)))


def _compressed(pattern: ca.Sparsity) -> tuple[Any, Any, tuple[int, int]]:
    return np.array(pattern.row(), dtype=np.intc), np.array(pattern.colind(), dtype=np.intc), pattern.shape

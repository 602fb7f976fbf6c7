"""The function P of `penalty.py` and its derivatives as a CasADi graph, which reaches the cones through Callbacks."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...model.derivatives import Indices
from ...model.expressions import Expression, Vector, nonzeros
from ...model.memory import require_memory
from .callbacks import BufferCallback, proximal_jacobian, proximal_map
from .penalty import Layout, Penalty, ScaledProblem


def pack(problem: ScaledProblem, penalty: Penalty) -> Vector:
    """The numbers for `PenaltyGraph.parameters`."""
    scaling = problem.scaling
    scalars = penalty.rho, penalty.mu, penalty.weight * scaling.objective
    factor = problem.factor / scaling.rows[problem.layout.source]
    offset = penalty.estimate / penalty.rho - problem.factor * problem.offset
    return np.concatenate([problem.p, scaling.x_unit, scaling.rows, factor, offset, scalars])


class PenaltyGraph:
    """The two halves of P(x) = f(x) + penalty(c(x)), in scaled units and in terms of the symbol `parameters`."""

    def __init__(self, layout: Layout) -> None:
        model, size = layout.model, layout.source.size
        require_memory(64 * int((layout.cone.block_sizes**2).sum()), "the Jacobians of the cones' projections")
        offsets = np.cumsum([0, model.n_p, model.n, model.m, size, size, 1, 1, 1]).tolist()
        self._layout, self.parameters = layout, ca.MX.sym("parameters", offsets[-1])
        self._p, self._unit, self._scale, factor, self._offset, self._rho, self._mu, self._weight = ca.vertsplit(
            self.parameters, offsets
        )
        self.to_rows = ca.diag(factor) @ ca.DM.ones(_pattern(size, model.m, np.arange(size), layout.source))
        self._envelope = BufferCallback(
            "envelope",
            {"u": ca.Sparsity.dense(size, 1), "mu": ca.Sparsity.scalar()},
            {"value": ca.Sparsity.scalar()},
            lambda u, mu: [lambda: layout.envelope(u, mu.item())],
            lambda _, argument: ca.Sparsity.dense(1, 1 if argument else size),
        )

    def values(self, x: Expression) -> tuple[Expression, Expression]:
        """f and c."""
        f, c = self._layout.model.derivatives().values(self._unit * x, self._p)
        return self._weight * f, self._scale * c

    def derivatives(self, x: Expression, y: Expression, weight: Expression = 1.0) -> tuple[Expression, ...]:
        """The gradient of f, the Jacobian of c, and the Hessian of weight f + y . c."""
        gradient, jacobian, hessian = _derivatives(
            self._layout, self._unit * x, self._p, weight * self._weight, self._scale * y
        )
        unit = ca.diag(self._unit)
        return self._weight * self._unit * gradient, ca.diag(self._scale) @ jacobian @ unit, unit @ hessian @ unit

    def penalty(self, c: Expression) -> tuple[Expression, Expression, Expression]:
        """The penalty, the multipliers over r, and their block-diagonal derivative in r."""
        shifted, mu = ca.densify(self.to_rows @ c + self._offset), self._mu / self._rho
        excess, slopes = _excess(self._layout, shifted, mu)
        return self._rho * self._envelope(shifted, mu), self._rho * excess, self._rho * slopes


def _excess(layout: Layout, shifted: Expression, mu: Expression) -> tuple[Expression, Expression]:
    """shifted - (0, z), and its Jacobian."""
    count = layout.conic.start
    if not layout.cone.dim:
        return shifted, ca.MX.eye(count) if count else ca.MX(0, 0)
    equalities, conic = ca.vertsplit(shifted, [0, count, layout.conic.stop])
    _, shift = proximal_map(layout.cone, layout.barrier)(conic, mu)
    _, shift_jacobian = proximal_jacobian(layout.cone, layout.barrier)(conic, mu)
    return ca.vertcat(equalities, -shift), ca.diagcat(ca.DM.eye(count), -shift_jacobian)


def _derivatives(layout: Layout, x: Expression, p: Expression, weight: Expression, y: Expression) -> tuple[Any, ...]:
    """The gradient of f, the Jacobian of c and the Hessian of weight f + y . c, as `Evaluator.expand` builds them."""
    n, m, patterns = layout.model.n, layout.model.m, layout.model.derivatives()
    slope, entries, fixed = patterns.constants(p)
    gradient, changing, moving = patterns.varying(x, p, weight, y)
    place = np.arange(patterns.jacobian_row.size)
    place[patterns.jacobian_varying] = place.size + np.arange(patterns.jacobian_varying.size)
    entries = nonzeros(ca.vertcat(entries, changing), place)
    jacobian = _matrix(_pattern(m, n, patterns.jacobian_row, patterns.jacobian_column), entries)
    constant, varying = (
        ca.triu2symm(_matrix(_pattern(n, n, patterns.hessian_row[part], patterns.hessian_column[part]), values))
        for part, values in ((slice(0, fixed.numel()), fixed), (slice(fixed.numel(), None), moving))
    )
    return slope + constant @ x if patterns.quadratic else gradient, jacobian, weight * constant + varying


def _pattern(height: int, width: int, row: Indices, column: Indices) -> ca.Sparsity:
    return ca.Sparsity.triplet(height, width, row.tolist(), column.tolist())


def _matrix(pattern: ca.Sparsity, values: Expression) -> Expression:
    return ca.sparsity_cast(ca.densify(values), pattern) if pattern.nnz() else ca.MX(pattern.size1(), pattern.size2())

"""The penalty of `penalty.py` and its derivatives as a CasADi graph, which reaches the cones through Callbacks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from ...algebra.spectrum import Blocks
from ...model.expressions import Expression, Indices, Vector, nonzeros
from ...model.memory import require_memory
from .callbacks import BlockDiagonal, plain_callback
from .layout import Layout
from .penalty import Penalty
from .problem import ScaledProblem


class PenaltyGraph:
    """The penalty as a function of the change s of the scaled c, and of the symbol `parameters`."""

    def __init__(self, layout: Layout) -> None:
        model, size = layout.model, layout.source.size
        require_memory(64 * int((layout.cone.block_sizes**2).sum()), "the Jacobians of the cones' projections")
        self._layout, self.parameters = layout, ca.MX.sym("parameters", 2 * size + 2)
        self._sign, self._origin, self._rho, self._mu = ca.vertsplit(
            self.parameters, [0, size, 2 * size, 2 * size + 1, 2 * size + 2]
        )
        self._copies = ca.DM.ones(_pattern(model.m, size, layout.source, np.arange(size)))
        self._blocks = BlockDiagonal(layout.cone)
        self._latest: list[list[Blocks]] = [[]]
        element, scalar = ca.Sparsity.dense(size, 1), ca.Sparsity.scalar()
        point = {"u": element, "mu": scalar}
        self._envelope = plain_callback(
            "envelope", point, {"value": scalar, "excess": element}, partial(_values, layout)
        )
        self._slopes = plain_callback(
            "slopes",
            point | {"predicted": element},
            {"slopes": ca.Sparsity.dense(self._blocks.pattern.nnz(), 1)},
            partial(_slopes, layout, self._blocks, self._latest),
        )

    @staticmethod
    def pack(problem: ScaledProblem, penalty: Penalty, rows: Vector) -> Vector:
        """The numbers for `parameters`. `rows` is r at s = 0."""
        return np.concatenate([problem.sign, penalty.shifted(rows), [penalty.rho, penalty.mu / penalty.rho]])

    def value(self, s: Expression) -> Expression:
        return self._rho * self._envelope(self._shifted(s), self._mu)[0]

    def value_and_gradient(self, s: Expression) -> tuple[Expression, Expression]:
        value, excess = self._envelope(self._shifted(s), self._mu)
        return self._rho * value, self._rho * (self._copies @ (self._sign * excess))

    def hessian(self, s: Expression, predicted: Expression) -> Expression:
        """Block diagonal, with the slopes of `Envelope` towards the `predicted` multipliers over r."""
        layout, model = self._layout, self._layout.model
        slopes = self._slopes(self._shifted(s), self._mu, predicted / self._rho)
        sides, blocks = ca.vertsplit(slopes, [0, 2 * model.n_g, slopes.numel()])
        scalars = ca.vertcat(ca.DM.ones(layout.conic.start), sides, ca.DM.zeros(model.cone.dim))
        diagonal = nonzeros(self._copies @ (self._sign**2 * scalars), np.arange(layout.conic.start))
        pattern = ca.diagcat(ca.Sparsity.diag(layout.conic.start), BlockDiagonal(model.cone).pattern)
        return matrix(pattern, self._rho * ca.vertcat(diagonal, blocks))

    @property
    def latest_slopes(self) -> list[Blocks]:
        """Those behind the last evaluation of `hessian`."""
        return self._latest[0]

    def _shifted(self, s: Expression) -> Expression:
        return ca.densify(self._origin + self._sign * nonzeros(s, self._layout.source))


def _values(layout: Layout, u: Vector, mu: Vector) -> list[Callable[[], Vector | float]]:
    envelope = layout.envelope(u, mu.item())
    return [lambda: envelope.value, lambda: envelope.excess]


def _slopes(
    layout: Layout, blocks: BlockDiagonal, latest: list[list[Blocks]], u: Vector, mu: Vector, predicted: Vector
) -> list[Callable[[], Vector]]:
    latest[0] = layout.envelope(u, mu.item()).slopes(predicted)
    return [partial(blocks.nonzeros, latest[0])]


def model_patterns(layout: Layout) -> tuple[ca.Sparsity, ca.Sparsity]:
    """Those of the Jacobian and the Hessian of an `Expansion`."""
    n, m, patterns = layout.model.n, layout.model.m, layout.model.derivatives()
    upper = _pattern(n, n, patterns.hessian_row, patterns.hessian_column)
    return _pattern(m, n, patterns.jacobian_row, patterns.jacobian_column), upper + upper.T


def matrix(pattern: ca.Sparsity, values: Expression) -> Expression:
    return ca.sparsity_cast(ca.densify(values), pattern) if pattern.nnz() else ca.MX(pattern.size1(), pattern.size2())


def _pattern(height: int, width: int, row: Indices, column: Indices) -> ca.Sparsity:
    return ca.Sparsity.triplet(height, width, row.tolist(), column.tolist())

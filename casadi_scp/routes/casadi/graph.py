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
    """rho * Envelope(u) with u = origin + sign * s[layout.source], as a function of s and of `parameters`.

    s has an entry for each row of c. It is the scaled c for IPOPT, and the change of that for the rootfinder.
    `parameters` is the symbol [sign; origin; rho; mu / rho], whose first two parts are over r.
    """

    def __init__(self, layout: Layout) -> None:
        model, size = layout.model, layout.source.size
        require_memory(64 * int((layout.cone.block_sizes**2).sum()), "the Jacobians of the cones' projections")
        self._layout, self.parameters = layout, ca.MX.sym("parameters", 2 * size + 2)
        self._sign, self._origin, self._rho, self._mu = ca.vertsplit(
            self.parameters, [0, size, 2 * size, 2 * size + 1, 2 * size + 2]
        )
        # (m, size): adds up the copies that each row of c has in r.
        self._copies = ca.DM.ones(_pattern(model.m, size, layout.source, np.arange(size)))
        self._blocks = BlockDiagonal(layout.cone)
        # The Callback holds this box and not the graph, or the two would keep each other alive.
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
        model = self._layout.model
        n_scalars = model.cone_rows.start  # the rows g and h, each of which has one equality in r
        slopes = self._slopes(self._shifted(s), self._mu, predicted / self._rho)
        of_sides, of_cones = ca.vertsplit(slopes, [0, 2 * model.n_g, slopes.numel()])
        of_copies = self._sign**2 * ca.vertcat(ca.DM.ones(n_scalars), of_sides, ca.DM.zeros(model.cone.dim))
        of_scalars = nonzeros(self._copies @ of_copies, np.arange(n_scalars))
        pattern = ca.diagcat(ca.Sparsity.diag(n_scalars), BlockDiagonal(model.cone).pattern)
        return matrix(pattern, self._rho * ca.vertcat(of_scalars, of_cones))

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
    """The matrix with these nonzeros."""
    return ca.sparsity_cast(ca.densify(values), pattern) if pattern.nnz() else ca.MX(pattern.size1(), pattern.size2())


def _pattern(height: int, width: int, row: Indices, column: Indices) -> ca.Sparsity:
    return ca.Sparsity.triplet(height, width, row.tolist(), column.tolist())

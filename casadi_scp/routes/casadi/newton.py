"""One Newton step on grad P = 0 by CasADi's rootfinder, with the Hessian shifted until the step descends."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...algebra.spectrum import Blocks
from ...model.evaluator import BoundFunction
from ...model.expressions import Expression, Vector
from .callbacks import plain_callback, reraising
from .convexity import Convexifier, Solve
from .graph import PenaltyGraph, matrix, model_patterns
from .layout import Layout
from .penalty import Point
from .problem import ScaledProblem

# A row is dense if it has more variables than the first of these, and than the second times the root of n.
_DENSE_COUNT, _DENSE_OVER_ROOT = 100, 5


@dataclass(frozen=True)
class NewtonStep:
    """In scaled units."""

    problem: ScaledProblem
    point: Point  # where it starts
    direction: Vector  # over x
    shift: float  # what the diagonal needed to be positive definite
    slopes: list[Blocks]  # of the conic multipliers in r, over rho
    solve: Solve  # with the shifted Newton matrix

    @cached_property
    def row_change(self) -> Vector:
        """Of r, to first order."""
        return self.problem.row_change(self.point, self.direction)

    @cached_property
    def multipliers(self) -> Vector:
        """At the end of the step, to first order."""
        return self.point.implied + self._response(self.row_change)

    def bend(self, curvature: Vector) -> Vector:
        """The second-order term of a path that cancels this curvature of the rows."""
        return -self.solve(self.problem.gradient(self.point.expansion, self._response(curvature), weight=0.0))

    def _response(self, change: Vector) -> Vector:
        """Of the multipliers, to a change of the rows."""
        response = self.point.penalty.rho * change
        conic = response[self.problem.layout.conic]
        for rows, values in self.slopes:
            conic[rows] = np.einsum("kij,kj->ki", values, conic[rows])
        return response


class NewtonSystem:
    """The equations grad P(x + d) + force + diagonal * d = 0 in d, with f and c expanded at x. They read

        grad f + force + (H + diagonal) d + J' grad penalty(J d) = 0,

    with H the Hessian of the Lagrangian and J the Jacobian of the scaled c. Each dense row adds one unknown.
    The rootfinder takes one step a call. Left alone, it would leave the bounds, run to maxima and call NaN a success.
    """

    def __init__(self, layout: Layout) -> None:
        n, dense = layout.model.n, _dense_rows(layout)
        self._graph = graph = PenaltyGraph(layout)
        unknowns, predicted = ca.MX.sym("unknowns", n + len(dense)), ca.MX.sym("predicted", layout.source.size)
        gradient, diagonal, last_shift = ca.MX.sym("gradient", n), ca.MX.sym("diagonal", n), ca.MX.sym("last_shift")
        patterns = model_patterns(layout)
        entries = [ca.MX.sym("entries", pattern.nnz()) for pattern in patterns]
        jacobian, hessian = map(matrix, patterns, entries)

        # The equations.
        d, border = ca.vertsplit(unknowns, [0, n, n + len(dense)])
        change, transposed = ca.densify(jacobian @ d), jacobian.T
        forces = transposed @ graph.value_and_gradient(change)[1]
        residual = ca.densify(ca.vertcat(gradient + hessian @ d + diagonal * d + forces, -border))

        # Their Jacobian, which a Callback shifts.
        slopes = graph.hessian(change, predicted)
        newton = _newton_matrix(hessian + ca.diag(diagonal), jacobian, transposed, slopes, dense)
        self._convexifier = Convexifier(newton.sparsity(), len(dense))
        given = {"matrix": newton.sparsity(), "last_shift": ca.Sparsity.scalar()}
        self._shift = plain_callback("shift", given, {"shift": ca.Sparsity.dense(n)}, self._convexifier)
        newton += ca.diag(ca.vertcat(self._shift(newton, last_shift), ca.DM.zeros(len(dense))))

        inputs = [unknowns, graph.parameters, predicted, gradient, *entries, diagonal, last_shift]
        settings = {
            "jacobian_function": ca.Function("newton_jacobian", inputs, [newton, residual]),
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

    def step(
        self, problem: ScaledProblem, point: Point, force: Vector, diagonal: Vector, last_shift: float
    ) -> NewtonStep | None:
        """`force` and `diagonal` are over x. None if no finite step is found."""
        expansion, penalty, scaling = point.expansion, point.penalty, problem.scaling
        gradient = force + penalty.weight * scaling.objective * scaling.x_unit * expansion.gradient
        model = gradient, problem.jacobian(expansion), problem.hessian(expansion)
        parameters = self._graph.pack(problem, penalty, point.rows)
        with reraising():
            (root,) = self._rootfinder(0.0, parameters, point.predicted, *model, diagonal, last_shift)
        shift, solve = self._convexifier.shift, self._convexifier.solve
        if solve is None or not np.isfinite(root).all():
            return None
        return NewtonStep(problem, point, root[: point.x.size], shift, self._graph.latest_slopes, solve)


def _dense_rows(layout: Layout) -> list[int]:
    """Scalar rows of c with so many variables that their outer products would fill the Hessian."""
    model, sizes = layout.model, layout.model.cone.block_sizes
    counts = np.bincount(model.derivatives().jacobian_row, minlength=model.m)
    is_scalar = np.r_[np.ones(model.cone_rows.start, dtype=bool), sizes.repeat(sizes) == 1]
    (rows,) = np.nonzero(is_scalar & (counts > max(_DENSE_COUNT, _DENSE_OVER_ROOT * np.sqrt(model.n))))
    return rows.tolist() if rows.size < model.n / 2 else []


def _newton_matrix(
    hessian: Expression, jacobian: Expression, transposed: Expression, slopes: Expression, dense: list[int]
) -> Expression:
    """H + J' W J, with W the `slopes`. The dense rows B = sqrt(W) J border it as [., B'; B, -1]."""
    if not dense:
        return hessian + transposed @ (slopes @ jacobian)
    others = np.setdiff1d(np.arange(jacobian.size1()), dense).tolist()
    if others:
        hessian += transposed[:, others] @ (slopes @ jacobian)[others, :]
    border = ca.sqrt(slopes[dense, dense]) @ jacobian[dense, :]
    return ca.blockcat(hessian, border.T, border, -ca.MX.eye(len(dense)))

"""The scaled f and c as Callbacks, so that IPOPT shares the stage-wise derivatives and each evaluation with Python."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from ...model.expressions import Vector
from .callbacks import BufferCallback, plain_callback
from .graph import model_patterns
from .layout import Layout
from .penalty import Point
from .problem import ScaledProblem

_Outputs = list[Callable[[], Any]]


class ScaledModel:
    """Answers IPOPT during one subproblem. IPOPT asks for each part separately, so the last results are kept.

    x is scaled, and y holds the multipliers of the scaled c. `latest` is IPOPT's last iterate.
    """

    def __init__(self, problem: ScaledProblem, start: Point) -> None:
        self.problem, self.latest = problem, start
        self._weight = start.penalty.weight * problem.scaling.objective
        self._x_of_values, self._values = start.x, (start.expansion.f, start.expansion.c)
        self._x_of_slopes, self._expansion = start.x, start.expansion

    def move_to(self, x: Vector, y: Vector) -> Point | None:
        """IPOPT's iterate as a point of P."""
        point = self.problem.point(self._inside(x), self.latest.penalty, self._predicted(y))
        self.latest = point or self.latest
        return point

    def values(self, x: Vector) -> _Outputs:
        """f and c."""
        x = self._inside(x)
        if (self._x_of_values != x).any():
            self._x_of_values, self._values = x, self.problem.values(x)
        f, c = self._values
        return [lambda: self._weight * f, lambda: self.problem.scaling.rows * c]

    def slopes(self, x: Vector) -> _Outputs:
        """The gradient of f, and the nonzeros of the Jacobian of c."""
        x = self._inside(x)
        if (self._x_of_slopes != x).any():
            self._x_of_slopes, self._expansion = x, self.problem.expand(x, self.latest.predicted, 1.0)
        problem, expansion = self.problem, self._expansion
        return [lambda: self._weight * problem.scaling.x_unit * expansion.gradient, lambda: problem.jacobian(expansion)]

    def curvature(self, x: Vector, y: Vector, weight: Vector) -> _Outputs:
        """The nonzeros of the Hessian of weight * f + y . c, and y as multipliers over r."""
        x, expansion, predicted = self._inside(x), self.latest.expansion, self.latest.predicted
        if weight != 1 or (self.latest.x != x).any():
            predicted = self._predicted(y)
            expansion = self.problem.expand(x, predicted, weight.item() * self.latest.penalty.weight)
        return [lambda: self.problem.hessian(expansion), lambda: predicted]

    def _inside(self, x: Vector) -> Vector:
        """IPOPT moves a bound a little when rounding puts x on it, but the model must not see that."""
        return np.minimum(np.maximum(x, self.problem.lower), self.problem.upper)

    def _predicted(self, y: Vector) -> Vector:
        """IPOPT has one multiplier for both sides of a row. What the two have in common comes from the last point."""
        predicted, sides = self.problem.gather(y * self.problem.scaling.rows), self.problem.layout.sides
        common = self.latest.multipliers[sides].reshape(2, -1).max(axis=0)  # neither is positive
        predicted[sides] += np.tile(common, 2)
        return predicted


class ModelCallbacks:
    """The methods of whichever `ScaledModel` is being shown."""

    def __init__(self, layout: Layout) -> None:
        # The Callbacks hold this list and not their owner, or the two would keep each other alive.
        shown: list[ScaledModel] = []
        self._shown, (jacobian, hessian) = shown, model_patterns(layout)
        x, c, r, scalar = map(ca.Sparsity.dense, (layout.model.n, layout.model.m, layout.source.size, 1))

        def callback(method: Callable[..., _Outputs], inputs: dict[str, Any], **outputs: Any) -> BufferCallback:
            return plain_callback(method.__name__, inputs, outputs, lambda *given: method(shown[0], *given))

        self.values = callback(ScaledModel.values, {"x": x}, f=scalar, c=c)
        self.slopes = callback(ScaledModel.slopes, {"x": x}, gradient=x, jacobian=jacobian)
        self.curvature = callback(
            ScaledModel.curvature, {"x": x, "y": c, "weight": scalar}, hessian=hessian, predicted=r
        )

    @contextmanager
    def showing(self, model: ScaledModel) -> Iterator[None]:
        self._shown.append(model)
        try:
            yield
        finally:
            self._shown.clear()

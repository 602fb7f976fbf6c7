"""The function that both algorithms minimise over the bounds on x, and its numbers at a point.

The scaled rows are r = (h, G), with the multipliers m = (lambda, Lambda) and Lambda = -sigma. For estimates of m,

    P(x) = f(x) + min over z of  mu Phi(z) + rho/2 ||r(x) + estimate/rho - (0, z)||^2.

At mu = 0 this is the augmented Lagrangian L_rho of Algorithm 1. At mu > 0 it is the augmented Lagrangian of subproblem
(16), minimised over the slack. The minimiser z is a proximal point, so it lies inside the cone whatever x is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...algebra.arrays import EPSILON
from ...model.evaluator import Evaluator, Expansion
from ...model.expressions import Vector
from ...model.instance import Instance
from .layout import Layout
from .scaling import Scaling

_ROUNDING = 4 * EPSILON  # of a row, beside its terms
_FIRST_MU = 1.0, 100.0  # at 1 the gap is as large as f. Far above that, the barrier drives x off to infinity.


@dataclass(frozen=True)
class Penalty:
    """The parameters of P. With `weight` 0 in place of 1, f is left out."""

    estimate: Vector
    rho: float
    mu: float = 0.0
    weight: float = 1.0

    def shifted(self, rows: Vector) -> Vector:
        return rows + self.estimate / self.rho


@dataclass(frozen=True)
class Point:
    """P at one x. All but `expansion` is in scaled units."""

    x: Vector
    penalty: Penalty
    expansion: Expansion
    rows: Vector
    terms: Vector  # the size of what adds up to each row, or to its cone block
    implied: Vector  # the multipliers of step 2 of Algorithm 1; Lambda = mu grad Phi(z) holds exactly
    # Those that the last step predicted, for second derivatives. The implied ones carry rho times the second-order
    # error of that step, and would make the next one short.
    predicted: Vector
    multipliers: Vector  # the implied ones, but for that error
    residual: Vector  # (h, G - z), which at mu = 0 is V of step 3 but for the sign of its second part
    gradient: Vector  # (7)
    stationarity: float  # its size, allowing for the bounds


# Takes a point, the length of the step that led there and the shift of its Hessian. It may raise to end the solve.
Observer = Callable[[Point, float, float], None]


class Subsolver(Protocol):
    """Built once for a layout. For one thread at a time."""

    def minimize(self, problem: ScaledProblem, start: Point, epsilon: float, steps: int, observe: Observer) -> Point:
        """Descends on P until its stationarity is at most `epsilon`, no step helps, or `steps` are spent."""


class ScaledProblem:
    """One instance in the form: minimise f(x) over the bounds with r(x) = factor * (c(x) - offset) in {0} x K."""

    def __init__(self, layout: Layout, instance: Instance, evaluator: Evaluator, scaling: Scaling) -> None:
        model, n, patterns = layout.model, layout.model.n, layout.model.derivatives()
        self.layout, self.scaling, self._evaluator = layout, scaling, evaluator
        self.lower, self.upper = instance.lower[:n] / scaling.x_unit, instance.upper[:n] / scaling.x_unit
        low, high = instance.lower[n:], instance.upper[n:]
        equal, zeros = low == high, np.zeros
        offset = np.r_[low, zeros(model.n_h), low, high, zeros(model.cone.dim)]
        self.sign = np.r_[equal, np.ones(model.n_h), ~equal, -1.0 * ~equal, np.ones(model.cone.dim)]
        self.sign *= np.isfinite(offset)
        self.sign[layout.equalities] *= scaling.equalities
        self.factor = self.sign * scaling.rows[layout.source]
        self.offset = np.where(self.factor == 0, 0.0, offset)
        self._row, self._column = patterns.jacobian_row.astype(np.intp), patterns.jacobian_column.astype(np.intp)
        self._jacobian_scale = scaling.rows[self._row] * scaling.x_unit[self._column]

    def inside(self, x: Vector, margin: float) -> Vector:
        """The nearest point that keeps a relative `margin` from each bound."""
        x = np.clip(x, self.lower, self.upper)
        gap = margin * np.minimum(np.maximum(1.0, np.abs(x)), self.upper - self.lower)
        return np.clip(x, self.lower + gap, self.upper - gap)

    def values(self, x: Vector) -> tuple[float, Vector]:
        """f and c, in the user's units."""
        return self._evaluator.values(x * self.scaling.x_unit)

    def value(self, x: Vector, penalty: Penalty) -> tuple[float, Vector]:
        """P and r. P is NaN where the model is not defined."""
        f, c = self.values(x)
        rows = self.rows(c)
        return self._value(f, rows, penalty), rows

    def value_at(self, point: Point) -> float:
        return self._value(point.expansion.f, point.rows, point.penalty)

    def noise(self, point: Point, value: float) -> float:
        """The rounding error of P, which comes from the terms that cancel in f and in the rows."""
        expansion, weight = point.expansion, point.penalty.weight * self.scaling.objective
        objective = weight * (abs(expansion.f) + np.abs(expansion.gradient) @ np.abs(expansion.x))
        return float(10 * EPSILON * (abs(value) + objective + np.abs(point.multipliers) @ point.terms))

    def expand(self, x: Vector, multipliers: Vector, weight: float) -> Expansion:
        """In the user's units, with the Hessian of the Lagrangian."""
        y = self.scatter(multipliers) / self.scaling.objective
        return self._evaluator.expand(x * self.scaling.x_unit, y, weight)

    def point(self, x: Vector, penalty: Penalty, predicted: Vector) -> Point | None:
        """Where a step leads. None where the model or a derivative is not finite."""
        expansion = self.expand(x, predicted, penalty.weight)
        return self.penalize(expansion, penalty, predicted, _ROUNDING) if expansion.is_finite else None

    def start(self, x: Vector, penalty: Penalty) -> Point | None:
        """A point that no step has led to."""
        multipliers = penalty.estimate
        if not penalty.weight:  # the violation is all the curvature that there is
            multipliers = penalty.rho * self.violation(self.rows(self.values(x)[1]))
        expansion = self.expand(x, multipliers, penalty.weight)
        return self.penalize(expansion, penalty) if expansion.is_finite else None

    def restate(self, point: Point, penalty: Penalty) -> Point:
        """The same x in the next subproblem. The prediction stays, unless it was made for another kind of P."""
        if not (penalty.weight and point.penalty.weight):
            return self.start(point.x, penalty) or self.penalize(point.expansion, penalty)
        return self.penalize(point.expansion, penalty, None if penalty.mu > point.penalty.mu else point.predicted)

    def penalize(
        self, expansion: Expansion, penalty: Penalty, predicted: Vector | None = None, rounding: float = 0.0
    ) -> Point:
        """rho magnifies the errors of r: rounding, and in the stiff equalities the curvature along the last step.

        So within `rounding` the multipliers are the `predicted` ones, and beyond it the stiffness is left out.
        """
        layout, x, rows = self.layout, expansion.x / self.scaling.x_unit, self.rows(expansion.c)
        excess = layout.envelope(penalty.shifted(rows), penalty.mu / penalty.rho).excess * (self.factor != 0)
        implied, residual = penalty.rho * excess, excess - penalty.estimate / penalty.rho
        if predicted is None:
            predicted = implied.copy()
            if penalty.weight:
                predicted[layout.equalities] = penalty.estimate[layout.equalities]
        terms = self._terms(expansion)
        noise = rounding * penalty.rho * terms
        multipliers = np.minimum(np.maximum(predicted, implied - noise), implied + noise)
        if (share := self.share(penalty)) < 1:
            multipliers[layout.equalities] = (predicted + share * (multipliers - predicted))[layout.equalities]
        gradient = self.gradient(expansion, multipliers, penalty.weight)
        size = self.stationarity(x, gradient)
        return Point(x, penalty, expansion, rows, terms, implied, predicted, multipliers, residual, gradient, size)

    def share(self, penalty: Penalty) -> float:
        """What is left of the equalities' penalty without their stiffness."""
        return self.scaling.equalities**-2 if penalty.weight else 1.0

    def stationarity(self, x: Vector, gradient: Vector) -> float:
        """The largest entry of a gradient, each shrunk by its distance to the bound that it presses on."""
        return float(np.abs(gradient * np.minimum(1.0, self._room(x, gradient))).max())

    def gradient(self, expansion: Expansion, multipliers: Vector, weight: float = 1.0) -> Vector:
        """The gradient of the Lagrangian."""
        forces = np.bincount(
            self._column, expansion.jacobian.data * self.scatter(multipliers)[self._row], self.lower.size
        )
        return self.scaling.x_unit * (weight * self.scaling.objective * expansion.gradient + forces)

    def jacobian(self, expansion: Expansion) -> Vector:
        """The nonzeros of the Jacobian of the scaled c."""
        return self._jacobian_scale * expansion.jacobian.data

    def hessian(self, expansion: Expansion) -> Vector:
        """The nonzeros of the scaled Hessian."""
        hessian, unit = expansion.hessian, self.scaling.x_unit
        return hessian.data * unit[hessian.indices] * (self.scaling.objective * unit).repeat(np.diff(hessian.indptr))

    def row_change(self, point: Point, move: Vector) -> Vector:
        """The change of r to first order."""
        return self.factor * (point.expansion.jacobian @ (self.scaling.x_unit * move))[self.layout.source]

    def scatter(self, multipliers: Vector) -> Vector:
        """Multipliers over c from those over r."""
        return np.bincount(self.layout.source, self.factor * multipliers, self.layout.model.m).astype(float)

    def gather(self, y: Vector) -> Vector:
        """Multipliers over r from those over c. Each side of an inequality takes the sign that belongs to it."""
        rows, sides = y[self.layout.source], self.layout.sides
        multipliers = np.divide(rows, self.factor, out=np.zeros_like(rows), where=self.factor != 0)
        multipliers[sides] = np.minimum(multipliers[sides], 0.0)
        return multipliers

    def violation(self, rows: Vector) -> Vector:
        """(h, -projection of -G), so that Psi is half its squared norm. As multipliers, the nearest valid ones."""
        conic = self.layout.conic
        return np.concatenate([rows[self.layout.equalities], -self.layout.cone.project(-rows[conic])])

    def balanced_mu(self, rows: Vector, rho: float) -> float:
        """The barrier that weighs as much as the penalty on violated cones, so that one is not traded for another."""
        outside = self.violation(rows)[self.layout.conic]
        return float(np.clip(rho * (outside @ outside) / (2 * max(1, self.layout.cone.rank)), *_FIRST_MU))

    def to_user(self, point: Point) -> Vector:
        """Multipliers over [x; c] with sigma = projection of -Lambda. Near bounds take up what presses on them."""
        multipliers = self.violation(point.multipliers)
        gradient = self.gradient(point.expansion, multipliers, point.penalty.weight)
        on_bounds = np.where(self._room(point.x, gradient) < 1, -gradient, 0.0) / self.scaling.x_unit
        return np.concatenate([on_bounds, self.scatter(multipliers)]) / self.scaling.objective

    def from_user(self, multipliers: Vector) -> Vector:
        return self.violation(self.gather(self.scaling.objective * multipliers[self.layout.model.n :]))

    def rows(self, c: Vector) -> Vector:
        return self.factor * (c[self.layout.source] - self.offset)

    def _terms(self, expansion: Expansion) -> Vector:
        layout, model = self.layout, self.layout.model
        products = np.abs(expansion.jacobian.data * expansion.x[self._column])
        sizes = np.abs(expansion.c) + np.bincount(self._row, products, model.m)
        terms, blocks = np.abs(self.factor) * sizes[layout.source], slice(layout.sides.stop, None)
        terms[blocks] = model.cone.block_norms(terms[blocks]).repeat(model.cone.block_sizes)
        return terms

    def _room(self, x: Vector, gradient: Vector) -> Vector:
        return np.where(gradient > 0, x - self.lower, self.upper - x)

    def _value(self, f: float, rows: Vector, penalty: Penalty) -> float:
        least = self.layout.envelope(penalty.shifted(rows), penalty.mu / penalty.rho).value
        value = float(penalty.weight * self.scaling.objective * f + penalty.rho * least)
        return value if abs(value) < np.inf else np.nan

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

from ...algebra import Barrier, Nonnegative, Product
from ...algebra.arrays import EPSILON, TINY
from ...model.evaluator import Evaluator, Expansion
from ...model.expressions import Vector
from ...model.instance import Instance
from ...model.model import Model
from .scaling import Scaling


class Layout:
    """Which row of c is behind each row of r.

    Which bounds are equal or infinite changes from call to call. So each row of g appears three times, as an equality
    and as two inequalities, and a call switches off the copies that it does not need.
    """

    def __init__(self, model: Model, barrier: Barrier) -> None:
        self.model, self.barrier = model, barrier
        rows = np.arange(model.m)
        g = rows[model.g_rows]
        self.source = np.r_[g, rows[model.h_rows], g, g, rows[model.cone_rows]]
        self.cone = Product([Nonnegative(2 * model.n_g), model.cone])
        self.equalities = slice(0, model.cone_rows.start)
        self.conic = slice(model.cone_rows.start, self.source.size)

    def envelope(self, u: Vector, mu: float) -> float:
        """The least value of mu Phi(z) + ||u - (0, z)||^2 / 2."""
        weight = self.cone.trace_weight
        z = self.barrier.proximal_eigenvalues(self.cone.eigenvalues(u[self.conic]), weight * mu)
        square = (u[self.equalities] ** 2).sum() + (z.shift**2 / weight).sum()
        # Phi comes from the eigenvalues of z, the smallest of which would not survive in z's coordinates.
        return square / 2 + (mu * self.barrier.value(np.maximum(z.point, TINY)).sum() if mu else 0.0)


@dataclass(frozen=True)
class Penalty:
    """The parameters of P. With `weight` 0 in place of 1, f is left out."""

    estimate: Vector
    rho: float
    mu: float = 0.0
    weight: float = 1.0


@dataclass(frozen=True)
class Point:
    """P at one x. All but `expansion` is in scaled units."""

    x: Vector
    penalty: Penalty
    expansion: Expansion
    rows: Vector
    multipliers: Vector  # step 2 of Algorithm 1; Lambda = mu grad Phi(z) holds exactly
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
        model, n = layout.model, layout.model.n
        self.layout, self.scaling, self.p, self._evaluator = layout, scaling, instance.p, evaluator
        self.lower, self.upper = instance.lower[:n] / scaling.x_unit, instance.upper[:n] / scaling.x_unit
        low, high = instance.lower[n:], instance.upper[n:]
        equal, zeros = low == high, np.zeros
        offset = np.r_[low, zeros(model.n_h), low, high, zeros(model.cone.dim)]
        sign = np.r_[equal, np.ones(model.n_h), ~equal, -1.0 * ~equal, np.ones(model.cone.dim)]
        sign[layout.equalities] *= scaling.equalities
        self.factor = sign * np.isfinite(offset) * scaling.rows[layout.source]
        self.offset = np.where(self.factor == 0, 0.0, offset)

    def inside(self, x: Vector, margin: float) -> Vector:
        return push_inside(x, self.lower, self.upper, margin)

    def value(self, x: Vector, penalty: Penalty) -> tuple[float, Vector]:
        """P and r. P is NaN where the model is not defined."""
        f, c = self._evaluator.values(x * self.scaling.x_unit)
        rows = self.rows(c)
        return self._value(f, rows, penalty), rows

    def value_at(self, point: Point) -> float:
        return self._value(point.expansion.f, point.rows, point.penalty)

    def noise(self, point: Point, value: float) -> float:
        """The rounding error of P, which comes from the terms that cancel in f and in the rows."""
        expansion, weight = point.expansion, point.penalty.weight * self.scaling.objective
        objective = weight * (abs(expansion.f) + np.abs(expansion.gradient) @ np.abs(expansion.x))
        return float(10 * EPSILON * (abs(value) + objective + np.abs(point.multipliers) @ self.terms(expansion)))

    def point(self, x: Vector, penalty: Penalty, predicted: Vector | None = None) -> Point | None:
        """None where the model or a derivative is not finite."""
        expansion = self._evaluator.expand(x * self.scaling.x_unit, 1.0)
        return self.penalize(expansion, penalty, predicted) if is_finite(expansion) else None

    def penalize(self, expansion: Expansion, penalty: Penalty, predicted: Vector | None = None) -> Point:
        """rho magnifies the rounding error of r. Within that error, the multipliers are those `predicted` by a step."""
        layout, x, rows = self.layout, expansion.x / self.scaling.x_unit, self.rows(expansion.c)
        excess = rows + penalty.estimate / penalty.rho
        excess[layout.conic] = -layout.barrier.proximal(
            layout.cone, excess[layout.conic], penalty.mu / penalty.rho
        ).shift()
        if predicted is not None:
            noise = 4 * EPSILON * self.terms(expansion)
            excess = np.clip(predicted / penalty.rho, excess - noise, excess + noise)
        excess[self.factor == 0] = 0.0
        multipliers, residual = penalty.rho * excess, excess - penalty.estimate / penalty.rho
        gradient = self.gradient(expansion, multipliers, penalty.weight)
        return Point(x, penalty, expansion, rows, multipliers, residual, gradient, self.stationarity(x, gradient))

    def stationarity(self, x: Vector, gradient: Vector) -> float:
        """The largest entry of a gradient, each shrunk by its distance to the bound that it presses on."""
        return float(np.abs(gradient * np.minimum(1.0, self._room(x, gradient))).max())

    def gradient(self, expansion: Expansion, multipliers: Vector, weight: float = 1.0) -> Vector:
        """The gradient of the Lagrangian."""
        objective = weight * self.scaling.objective * expansion.gradient
        return self.scaling.x_unit * (objective + expansion.jacobian.T @ self.scatter(multipliers))

    def terms(self, expansion: Expansion) -> Vector:
        """The size of what adds up to each row of r, or to its cone block."""
        sizes = np.abs(expansion.c) + abs(expansion.jacobian) @ np.abs(expansion.x)
        terms, cone = np.abs(self.factor) * sizes[self.layout.source], self.layout.cone
        terms[self.layout.conic] = cone.block_norms(terms[self.layout.conic]).repeat(cone.block_sizes)
        return terms

    def row_change(self, point: Point, move: Vector) -> Vector:
        """The change of r to first order."""
        return self.factor * (point.expansion.jacobian @ (self.scaling.x_unit * move))[self.layout.source]

    def scatter(self, multipliers: Vector) -> Vector:
        """Multipliers over c from those over r."""
        return np.bincount(self.layout.source, self.factor * multipliers, self.layout.model.m).astype(float)

    def violation(self, rows: Vector) -> Vector:
        """(h, -projection of -G), so that Psi is half its squared norm. As multipliers, the nearest valid ones."""
        conic = self.layout.conic
        return np.r_[rows[self.layout.equalities], -self.layout.cone.project(-rows[conic])]

    def to_user(self, point: Point) -> Vector:
        """Multipliers over [x; c] with sigma = projection of -Lambda. Near bounds take up what presses on them."""
        multipliers = self.violation(point.multipliers)
        gradient = self.gradient(point.expansion, multipliers, point.penalty.weight)
        on_bounds = np.where(self._room(point.x, gradient) < 1, -gradient, 0.0) / self.scaling.x_unit
        return np.r_[on_bounds, self.scatter(multipliers)] / self.scaling.objective

    def from_user(self, multipliers: Vector) -> Vector:
        return self.gather(self.scaling.objective * multipliers[self.layout.model.n :])

    def gather(self, y: Vector) -> Vector:
        """Valid multipliers over r from those over c."""
        rows = y[self.layout.source]
        return self.violation(np.divide(rows, self.factor, out=np.zeros_like(rows), where=self.factor != 0))

    def rows(self, c: Vector) -> Vector:
        return self.factor * (c[self.layout.source] - self.offset)

    def _room(self, x: Vector, gradient: Vector) -> Vector:
        return np.where(gradient > 0, x - self.lower, self.upper - x)

    def _value(self, f: float, rows: Vector, penalty: Penalty) -> float:
        least = self.layout.envelope(rows + penalty.estimate / penalty.rho, penalty.mu / penalty.rho)
        value = penalty.weight * self.scaling.objective * f + penalty.rho * least
        return float(value) if np.isfinite(value) else np.nan


def push_inside(x: Vector, lower: Vector, upper: Vector, margin: float) -> Vector:
    """The nearest point that keeps a relative `margin` from each bound."""
    x = np.clip(x, lower, upper)
    gap = margin * np.minimum(np.maximum(1.0, np.abs(x)), upper - lower)
    return np.clip(x, lower + gap, upper - gap)


def is_finite(expansion: Expansion) -> bool:
    parts = expansion.f, expansion.c, expansion.gradient, expansion.jacobian.data, expansion.hessian.data
    return all(np.isfinite(part).all() for part in parts)

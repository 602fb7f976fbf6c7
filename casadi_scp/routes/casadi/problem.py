"""One instance in scaled units: the values and derivatives of P, and the way to and from the user's units."""

from __future__ import annotations

import numpy as np

from ...algebra.arrays import EPSILON
from ...analysis.rows import Rows
from ...analysis.units import inside_bounds
from ...model.evaluator import Evaluator, Expansion
from ...model.expressions import Vector
from .layout import Layout
from .penalty import Penalty, Point
from .scaling import Scaling

_ROUNDING = 4 * EPSILON  # of a row, beside its terms
_FIRST_MU = 1.0, 100.0  # at 1 the gap is as large as f. Far above that, the barrier drives x off to infinity.


class ScaledProblem:
    """Minimise f(x) over the bounds on x, with r(x) = factor * (c(x)[layout.source] - offset) in {0} x K.

    x, r and their multipliers are scaled. An `Expansion`, f and c are in the user's units.

    Attributes:
        lower, upper: The bounds on x.
        sign: Over r, the factor on the scaled c: -1 for an upper bound, the stiffness for an equality, 0 for a row
            that is switched off, and otherwise 1. Rows that no variable can change are switched off.
        factor: Over r, the same with the scaling.
        offset: Over r, each row's bound in the user's units.
    """

    def __init__(self, layout: Layout, rows: Rows, x0: Vector, evaluator: Evaluator, scaling: Scaling) -> None:
        self.layout, self.scaling, self._user_rows, self._evaluator = layout, scaling, rows, evaluator
        n, source = rows.n, layout.source
        self.lower, self.upper = rows.lower[:n] / scaling.x_unit, rows.upper[:n] / scaling.x_unit
        self._origin = self.inside(x0 / scaling.x_unit)

        lower, upper, is_equality = rows.lower[n + source], rows.upper[n + source], rows.is_equality[n + source]
        self.sign, self.offset = np.ones(source.size), np.zeros(source.size)
        for copies, bound, sign in (
            (layout.equalities, lower, scaling.equalities * is_equality),
            (layout.lower_sides, lower, 1.0 * ~is_equality),
            (layout.upper_sides, upper, -1.0 * ~is_equality),
        ):
            self.sign[copies] = (sign * np.isfinite(bound))[copies]
            self.offset[copies] = np.where(self.sign[copies] == 0, 0.0, bound[copies])
        self.sign[rows.is_settled[source]] = 0
        self.factor = self.sign * scaling.rows[source]
        self._jacobian_scale = scaling.rows[rows.entry_row] * scaling.x_unit[rows.entry_column]

    # Places

    def inside(self, x: Vector, margin: float = 0.0) -> Vector:
        return inside_bounds(x, self.lower, self.upper, margin)

    def extent(self, x: Vector) -> Vector:
        """How large each variable counts as: its unit, or its distance from x0. Unlike |x|, this has no origin."""
        return np.maximum(1.0, np.abs(x - self._origin))

    def nudged(self, x: Vector, size: float) -> Vector:
        """Moves each variable by up to `size` of its extent, in a fixed pseudo-random way, and off its bounds."""
        move = size * self.extent(x) * np.random.default_rng(0).uniform(-1, 1, x.size)
        is_blocked = (x + move < self.lower) | (x + move > self.upper)
        return self.inside(x + np.where(is_blocked, -move, move), 1e-2 * abs(size))

    # Values

    def values(self, x: Vector) -> tuple[float, Vector]:
        """f and c."""
        return self._evaluator.values(x * self.scaling.x_unit)

    def rows(self, c: Vector) -> Vector:
        """r"""
        return self.factor * (c[self.layout.source] - self.offset)

    def value(self, x: Vector, penalty: Penalty) -> tuple[float, Vector]:
        """P and r. P is NaN where the model is not defined."""
        f, c = self.values(x)
        rows = self.rows(c)
        return self._value(f, rows, penalty), rows

    def value_at(self, point: Point) -> float:
        return self._value(point.expansion.f, point.rows, point.penalty)

    def noise(self, point: Point, value: float) -> float:
        """The rounding error of `value`, which is P. It comes from the terms that cancel in f and in the rows."""
        expansion, weight = point.expansion, point.penalty.weight * self.scaling.objective
        of_objective = weight * (abs(expansion.f) + np.abs(expansion.gradient) @ np.abs(expansion.x))
        return float(10 * EPSILON * (abs(value) + of_objective + np.abs(point.multipliers) @ point.terms))

    def violation(self, rows: Vector) -> Vector:
        """(h, the projection of G onto -K), so that Psi is half its squared norm."""
        conic = self.layout.conic
        return np.concatenate([rows[self.layout.equalities], -self.layout.cone.project(-rows[conic])])

    def largest_violation(self, rows: Vector) -> float:
        return float(np.abs(self.violation(rows)).max(initial=0.0))

    def balanced_mu(self, rows: Vector, rho: float) -> float:
        """The barrier that weighs as much as the penalty on violated cones, so that one is not traded for another."""
        outside = self.violation(rows)[self.layout.conic]
        return float(np.clip(rho * (outside @ outside) / (2 * max(1, self.layout.cone.rank)), *_FIRST_MU))

    # Points

    def expand(self, x: Vector, multipliers: Vector, weight: float) -> Expansion:
        """With the Hessian of the Lagrangian, in which f has this `weight`."""
        y = self.scatter(multipliers) / self.scaling.objective
        return self._user_rows.without_curvature_on_bounds(self._evaluator.expand(x * self.scaling.x_unit, y, weight))

    def point(self, x: Vector, penalty: Penalty, predicted: Vector) -> Point | None:
        """Where a step leads. None where the model or a derivative is not finite."""
        expansion = self.expand(x, predicted, penalty.weight)
        return self.penalize(expansion, penalty, predicted, _ROUNDING) if expansion.is_finite else None

    def start(self, x: Vector, penalty: Penalty) -> Point | None:
        """The same for a point that no step has led to."""
        multipliers = penalty.estimate
        if penalty.is_restoring:  # the violation is all the curvature that there is
            multipliers = penalty.rho * self.violation(self.rows(self.values(x)[1]))
        expansion = self.expand(x, multipliers, penalty.weight)
        return self.penalize(expansion, penalty) if expansion.is_finite else None

    def restate(self, point: Point, penalty: Penalty) -> Point:
        """The same x in the next subproblem. The prediction stays, unless it was made for another kind of P."""
        if penalty.is_restoring or point.penalty.is_restoring:
            return self.start(point.x, penalty) or self.penalize(point.expansion, penalty)
        return self.penalize(point.expansion, penalty, None if penalty.mu > point.penalty.mu else point.predicted)

    def penalize(
        self, expansion: Expansion, penalty: Penalty, predicted: Vector | None = None, rounding: float = 0.0
    ) -> Point:
        """P at an expanded x. `rounding` is the share of its terms by which a row may be off.

        The multipliers are the predicted ones as far as that rounding explains the difference from the implied ones.
        Of the rest of the difference, an equality takes what it would without its stiffness.
        """
        equalities, x, rows = self.layout.equalities, expansion.x / self.scaling.x_unit, self.rows(expansion.c)
        excess = self.layout.envelope(penalty.shifted(rows), penalty.mu / penalty.rho).excess * (self.factor != 0)
        implied, residual = penalty.rho * excess, excess - penalty.estimate / penalty.rho
        if predicted is None:
            predicted = implied.copy()
            if not penalty.is_restoring:
                predicted[equalities] = penalty.estimate[equalities]

        terms = self._terms(expansion)
        noise = rounding * penalty.rho * terms
        multipliers = np.minimum(np.maximum(predicted, implied - noise), implied + noise)
        if (softness := self.softness(penalty)) < 1:
            multipliers[equalities] = (predicted + softness * (multipliers - predicted))[equalities]

        gradient = self.gradient(expansion, multipliers, penalty.weight)
        stationarity = float(np.abs(gradient * np.minimum(1.0, self._room(x, gradient))).max())
        return Point(
            x, penalty, expansion, rows, terms, implied, predicted, multipliers, residual, gradient, stationarity
        )

    def softness(self, penalty: Penalty) -> float:
        """The share of the equalities' penalty that is left without their stiffness."""
        return 1.0 if penalty.is_restoring else self.scaling.equalities**-2

    # Derivatives

    def gradient(self, expansion: Expansion, multipliers: Vector, weight: float) -> Vector:
        """The gradient of weight * f + multipliers . r."""
        rows = self._user_rows
        forces = rows.by_column(expansion.jacobian.data * self.scatter(multipliers)[rows.entry_row])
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

    # Multipliers

    def scatter(self, multipliers: Vector) -> Vector:
        """From multipliers over r, those of the user's c in the Lagrangian of the scaled f."""
        return np.bincount(self.layout.source, self.factor * multipliers, self.layout.model.m).astype(float)

    def gather(self, y: Vector) -> Vector:
        """The inverse of `scatter`. Each side of an inequality takes the sign that belongs to it."""
        copies, sides = y[self.layout.source], self.layout.sides
        multipliers = np.divide(copies, self.factor, out=np.zeros_like(copies), where=self.factor != 0)
        multipliers[sides] = np.minimum(multipliers[sides], 0.0)
        return multipliers

    def to_user(self, point: Point) -> Vector:
        """The user's multipliers over [x; c]. A bound within one unit of x takes up what presses on it."""
        multipliers = self._nearest_valid(point.multipliers)
        gradient = self.gradient(point.expansion, multipliers, point.penalty.weight)
        on_bounds = np.where(self._room(point.x, gradient) < 1, -gradient, 0.0) / self.scaling.x_unit
        return np.concatenate([on_bounds, self.scatter(multipliers)]) / self.scaling.objective

    def from_user(self, multipliers: Vector) -> Vector:
        """Multipliers over r, from the user's over [x; c]."""
        return self._nearest_valid(self.gather(self.scaling.objective * multipliers[self.layout.model.n :]))

    def _nearest_valid(self, multipliers: Vector) -> Vector:
        """Lambda lies in -K, as a violation does."""
        return self.violation(multipliers)

    def _terms(self, expansion: Expansion) -> Vector:
        rows, cone, conic = self._user_rows, self.layout.model.cone, self.layout.user_cones
        of_c = np.abs(expansion.c) + rows.by_row(np.abs(expansion.jacobian.data * expansion.x[rows.entry_column]))
        terms = np.abs(self.factor) * of_c[self.layout.source]
        terms[conic] = cone.block_norms(terms[conic]).repeat(cone.block_sizes)
        return terms

    def _room(self, x: Vector, gradient: Vector) -> Vector:
        """The distance to the bound towards which each variable descends."""
        return np.where(gradient > 0, x - self.lower, self.upper - x)

    def _value(self, f: float, rows: Vector, penalty: Penalty) -> float:
        least = self.layout.envelope(penalty.shifted(rows), penalty.mu / penalty.rho).value
        value = float(penalty.weight * self.scaling.objective * f + penalty.rho * least)
        return value if abs(value) < np.inf else np.nan

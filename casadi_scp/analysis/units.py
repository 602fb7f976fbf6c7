"""The sizes that the data of an instance suggest for its variables, its rows and its objective.

This is runtime/problem/units.c in NumPy, which gives the reason for each constant. docs/methods.md explains the fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.evaluator import Evaluator, Expansion
from ..model.expressions import Indices, Vector
from ..model.instance import INFINITE, Instance
from ..model.model import Model
from ..model.ties import ties_of

_SPREAD = 4.0
_SWEEPS = 12
_NOISE = 1e-13
_DOUBT_BESIDE_START, _DOUBT = 1e3, 32.0
_ROUNDING_SHIFT = 0.4571
_LARGEST_TERM_SHARE = 0.3
_CURVATURE_SHARE = 0.1
_BOUND_MARGIN, _FIT_MARGIN = 1e-2, 0.3
_COEFFICIENT, _CONSTANT, _START, _LIMIT, _SLOPE, _CURVATURE = range(6)


@dataclass(frozen=True)
class Units:
    x: Vector  # powers of two
    rows: Vector  # of c
    objective: float
    least_term: float  # of f at the start; infinite where f is flat

    @property
    def stacked(self) -> Vector:
        """As runtime/scp.h lays them out."""
        return np.r_[self.x, self.rows, self.objective, self.least_term]

    @classmethod
    def from_stacked(cls, model: Model, stacked: Vector) -> Units:
        return cls(stacked[: model.n], stacked[model.n : -2], float(stacked[-2]), float(stacked[-1]))


def units_at_start(model: Model, instance: Instance, evaluator: Evaluator) -> Units:
    """Those of a cold solve. With curved rows it fits again off the bounds, which make products vanish."""
    lower, upper = instance.lower[: model.n], instance.upper[: model.n]
    x0 = np.clip(instance.x0, lower, upper)
    start = evaluator.expand(x0)
    if not start.is_finite:
        start = evaluator.expand(_leave_bounds(x0, lower, upper, _BOUND_MARGIN, 1.0))
    units = fit_units(model, instance, start)
    moved = _leave_bounds(x0, lower, upper, _FIT_MARGIN, units.x)
    if not model.derivatives().affine and (moved != x0).any():
        inside = evaluator.expand(moved)
        return fit_units(model, instance, inside) if inside.is_finite else units
    return units


def fit_units(model: Model, instance: Instance, start: Expansion) -> Units:
    """`start` is an expansion with zero multipliers, so its Hessian is that of f."""
    with np.errstate(all="ignore"):
        return _Fit(model, instance, start).units()


def bounds_of_rows(model: Model, instance: Instance) -> tuple[Vector, Vector]:
    """Over [x; c]. The rows of a cone other than an orthant have none."""
    in_cone = ties_of(model).in_cone[model.cone_rows]
    lower = np.r_[instance.lower, np.zeros(model.n_h), np.where(in_cone, -np.inf, 0.0)]
    return lower, np.r_[instance.upper, np.zeros(model.n_h), np.full(model.cone.dim, np.inf)]


def largest_terms(point: Expansion, values: Vector, x_size: Vector) -> Vector:
    """For each row of c, the largest of its value and of its derivatives times the variables' sizes."""
    jacobian, sizes = point.jacobian, np.abs(values)
    np.fmax.at(sizes, jacobian.indices, np.abs(jacobian.data) * x_size.repeat(np.diff(jacobian.indptr)))
    return sizes


def _leave_bounds(x: Vector, lower: Vector, upper: Vector, share: float, unit: Vector | float) -> Vector:
    margin = share * np.minimum(np.maximum(unit, np.abs(x)), upper - lower)
    return x + margin * (x == lower) - margin * (x == upper)


def _mean_by(groups: Indices, pull: Vector, weight: Vector, count: int) -> Vector:
    total = np.bincount(groups, weight, count)
    return np.where(total > 0, np.bincount(groups, pull, count) / total, 0.0)


class _Fit:
    """Datum k asks that log[k] + power[k] * column_log[column[k]] - row_log[row[k]] be zero.

    Column n and row m + 1 stand for none, and row m is the objective.
    """

    def __init__(self, model: Model, instance: Instance, point: Expansion) -> None:
        n, m = self._n, self._m = model.n, model.m
        self._model, self._point, self._ties = model, point, ties_of(model)
        self._lower, self._upper = bounds_of_rows(model, instance)
        self._start = np.where((point.x == instance.x0) & (np.abs(point.x) > 1 / INFINITE), np.abs(point.x), 0.0)
        self._plain_size = np.maximum(1.0, np.abs(instance.x0))
        self._curvature = point.hessian.diagonal()
        self._jacobian_column = np.arange(n).repeat(np.diff(point.jacobian.indptr))
        groups = [np.broadcast_arrays(*group) for group in self._data()]
        value, column, row, kind = map(np.concatenate, zip(*groups, strict=True))
        known = (value != 0) & np.isfinite(value)
        self._log, self._column, self._row, self._kind = (
            np.log2(abs(value[known])),
            column[known],
            row[known],
            kind[known],
        )
        self._power = np.where(self._kind == _CURVATURE, 2.0, 1.0)
        self._column_log = np.r_[np.where(self._start > 0, np.log2(self._start), 0.0), 0.0]
        self._row_log = np.zeros(m + 2)

    def units(self) -> Units:
        self._fit_rows()
        self._fit_rows()
        for _ in range(_SWEEPS):
            self._fit_columns()
            self._fit_common_factor()
            self._fit_rows()
        x = self._variable_units()
        terms = (np.abs(self._point.gradient) + _CURVATURE_SHARE * np.abs(self._curvature) * x) * x
        terms = terms[terms > 0]
        objective = min(_LARGEST_TERM_SHARE * terms.max(initial=0.0), terms.sum() / max(1, self._degree())) or 1.0
        return Units(x, self._row_units(x), float(objective), float(terms.min(initial=np.inf)))

    def _data(self) -> list[tuple[Vector, Indices | int, Indices | int, Indices | int]]:
        n, m, point, in_cone = self._n, self._m, self._point, self._ties.in_cone
        variables, has_start = np.arange(n), self._start > 0
        lower, upper = self._lower[n:], self._upper[n:]
        constant, terms = point.c - point.jacobian @ point.x, abs(point.jacobian) @ np.abs(point.x)
        first_guess = np.where(has_start, 1 / self._start, self._curvature / point.gradient)
        slopes, coefficients, largest = np.abs(point.gradient), np.abs(point.jacobian.data), np.zeros(m)
        np.fmax.at(largest, point.jacobian.indices, coefficients)
        slopes[slopes <= _NOISE * slopes.max(initial=0.0)] = 0.0
        coefficients[coefficients <= _NOISE * largest[point.jacobian.indices]] = 0.0
        data: list[tuple[Vector, Indices | int, Indices | int, Indices | int]] = [
            (first_guess, variables, m + 1, np.where(has_start, _START, _LIMIT)),
            (1 / self._lower[:n], variables, m + 1, _LIMIT),
            (1 / self._upper[:n], variables, m + 1, _LIMIT),
            (slopes, variables, m, _SLOPE),
            (self._curvature, variables, m, _CURVATURE),
            (coefficients, self._jacobian_column, point.jacobian.indices, _COEFFICIENT),
        ]
        for room in (constant - np.where(in_cone, 0.0, lower), np.where(lower == upper, 0.0, upper - constant)):
            is_real = (np.abs(room) > _NOISE * terms) & (np.abs(room) < INFINITE)
            kind = np.where((room > 0) & ~in_cone & (lower != upper), _LIMIT, _CONSTANT)
            data.append((np.where(is_real, room, 0.0), n, np.arange(m), kind))
        return data

    def _misfit_and_weight(self) -> tuple[Vector, Vector]:
        kind = self._kind
        misfit = self._log + self._power * self._column_log[self._column] - self._row_log[self._row]
        trust = _SPREAD / np.maximum(_SPREAD, np.abs(misfit))
        weight = np.select(
            [kind == _COEFFICIENT, kind == _LIMIT, kind >= _SLOPE, (kind == _START) != (misfit < 0)],
            [np.where(misfit < 0, trust, 1.0), 0.5 * trust**4, 0.5 * trust, 0.3 * trust],
            1.0,
        )
        return misfit, weight

    def _fit_rows(self) -> None:
        m, (misfit, weight) = self._m, self._misfit_and_weight()
        left, right = np.r_[self._ties.left, m, m + 1], np.r_[self._ties.right, m, m + 1]
        groups = np.r_[left[self._row], right[self._row]]
        change = _mean_by(groups, np.tile(weight * misfit, 2), np.tile(weight, 2), m + 2)
        self._row_log[:-1] += (change[left] + change[right])[:-1] / 2

    def _fit_columns(self) -> None:
        misfit, weight = self._misfit_and_weight()
        weight *= self._power
        self._column_log[:-1] -= _mean_by(self._column, weight * misfit, weight * self._power, self._n + 1)[:-1]

    def _fit_common_factor(self) -> None:
        misfit, weight = self._misfit_and_weight()
        side = (self._column == self._n).astype(float) - (self._row == self._m + 1)
        if total := weight @ np.abs(side):
            change = weight @ (side * misfit) / total
            self._column_log[:-1] += change
            self._row_log[:-1] += change

    def _variable_units(self) -> Vector:
        n, point, ties = self._n, self._point, self._ties
        fitted = np.exp2(self._column_log[:n].clip(-200, 200))
        units = self._plain_size.clip(fitted / np.where(self._start > 0, _DOUBT_BESIDE_START, _DOUBT), fitted)
        box = np.maximum(np.abs(self._lower[:n]), np.abs(self._upper[:n]))
        units = np.where(box > 0, np.minimum(units, box), units)
        reach = np.where(ties.in_cone, largest_terms(point, point.c, units), 0.0)
        room = np.sqrt(reach[ties.left] * reach[ties.right])[point.jacobian.indices]
        np.fmin.at(units, self._jacobian_column, np.where(room > 0, room / np.abs(point.jacobian.data), np.inf))
        return np.exp2(np.floor(np.log2(np.maximum(units, np.abs(point.x) / 8)) + _ROUNDING_SHIFT))

    def _row_units(self, x_units: Vector) -> Vector:
        n, c, ties = self._n, self._point.c, self._ties
        violation = c - np.where(ties.in_cone, 0.0, c.clip(self._lower[n:], self._upper[n:]))
        units = np.exp2(self._row_log[:-2].clip(-400, 400))
        size, largest = largest_terms(self._point, 0.1 * violation, x_units) / units, np.zeros(self._m)
        np.fmax.at(largest, ties.left, size)
        np.fmax.at(largest, ties.right, size)
        root = np.where(largest > 0, np.sqrt(largest), 1.0)
        return units * root[ties.left] * root[ties.right]

    def _degree(self) -> int:
        """The number of eigenvalues that the barrier sees."""
        scalars = slice(self._n + self._model.cone_rows.start)
        lower, upper = self._lower[scalars], self._upper[scalars]
        return int((np.isfinite([lower, upper]) & (lower != upper)).sum()) + self._model.cone.rank

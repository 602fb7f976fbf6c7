"""The units that the methods work in, from the fit of fit.py. No verdict depends on them.

runtime/problem/units.c and `choose_units` in runtime/methods/start.c compute the same independently.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import quiet
from ..model.evaluator import Evaluator, Expansion
from ..model.expressions import Vector
from .fit import fit_logarithms
from .rows import Rows, values_of

BOUND_MARGIN = 0.05  # a cold start keeps this share of a variable's unit between it and its bounds
_NOISE_IN_START = 1e-4  # in the user's units. The fit takes a smaller start for noise about zero.
_DOUBT = 32.0  # small coefficients make the fit err upwards, so a unit is lowered by up to this factor
_VIOLATION_SHARE = 0.1  # a curved row may be flat at the start, so this share of its violation counts as a term
_ROUNDING_SHIFT = 0.4571  # rounds to the nearest power of two, with a threshold that simple data do not hit
_LARGEST_TERM_SHARE = 0.3  # the objective's unit is no more than this share of its largest term
_CURVATURE_SHARE = 0.1  # how much a second derivative counts in a term, beside a first


@dataclass(frozen=True)
class Units:
    """A scaled number is the user's number over its unit."""

    x: Vector  # powers of two, so that bounds hold exactly
    rows: Vector  # of c
    objective: float

    @property
    def stacked(self) -> Vector:
        """n + m + 1 numbers, as runtime/scp.h lays them out."""
        return np.r_[self.x, self.rows, self.objective]

    @classmethod
    def from_stacked(cls, n: int, stacked: Vector) -> Units:
        return cls(stacked[:n], stacked[n:-1], float(stacked[-1]))


@quiet
def units_at_start(rows: Rows, x0: Vector, evaluator: Evaluator) -> Units | None:
    """Those of a cold solve. None if the model is not finite at the start."""
    point = _expand_for_fit(rows, x0, evaluator)
    if point is None:
        return None
    x_log, row_log = fit_logarithms(rows, point, x0)
    x_units = _variable_units(rows, point, x0, np.exp2(x_log.clip(-200, 200)))
    row_units = _row_units(rows, point, x_units, np.exp2(row_log.clip(-400, 400)))
    return Units(x_units, row_units, _objective_unit(rows, point, x_units))


def inside_bounds(x: Vector, lower: Vector, upper: Vector, margin: float) -> Vector:
    """The nearest point that is `margin` away from each bound, or that share of a width below 1."""
    distance = margin * np.minimum(1.0, upper - lower)
    return np.clip(x, lower + distance, upper - distance)


def _expand_for_fit(rows: Rows, x0: Vector, evaluator: Evaluator) -> Expansion | None:
    """The first of these at which the model is finite: x0 without its noise, x0, and x0 moved off its bounds."""
    lower, upper = rows.lower[: rows.n], rows.upper[: rows.n]
    start = x0.clip(lower, upper)
    is_noise = (np.abs(start) < _NOISE_IN_START) & (lower <= 0) & (upper >= 0)
    for x in np.where(is_noise, 0.0, start), start, inside_bounds(x0, lower, upper, BOUND_MARGIN):
        point = rows.without_curvature_on_bounds(evaluator.expand(x))
        if point.is_finite:
            return point
    return None


def _variable_units(rows: Rows, point: Expansion, x0: Vector, fitted: Vector) -> Vector:
    width, in_cone = (rows.upper - rows.lower)[: rows.n], rows.ties.in_cone

    # Towards the user's unit or the start, and within the bounds.
    units = np.maximum(1.0, np.abs(x0)).clip(fitted / _DOUBT, fitted)
    units = np.where(width > 0, np.minimum(units, width), units)

    # In a long chain, the coefficients make the states far smaller than the inputs. A violation shows how far they
    # must go. So a unit that rests on coefficients alone is raised towards the user's.
    reach = _largest_terms(rows, point, np.zeros(rows.m), units)
    shortfall = (_violation(rows, point) / reach)[~in_cone & (reach > 0)]
    has_own_data = (point.gradient != 0) | (point.hessian.diagonal() != 0) | (x0 != 0)
    units = np.where(has_own_data, units, np.minimum(1.0, width).clip(units, shortfall.max(initial=1.0) * units))

    # One unit of a variable changes no entry of a cone by more than the diagonal entries that bound it.
    size = _largest_terms(rows, point, point.c, units)
    room = np.where(in_cone, np.sqrt(size[rows.ties.left] * size[rows.ties.right]), 0.0)[rows.entry_row]
    np.fmin.at(units, rows.entry_column, np.where(room > 0, room / np.abs(point.jacobian.data), np.inf))
    return np.exp2(np.floor(np.log2(units) + _ROUNDING_SHIFT))


def _row_units(rows: Rows, point: Expansion, x_units: Vector, fitted: Vector) -> Vector:
    """Makes the largest term of each row one, or of each row of a matrix."""
    left, right = rows.ties.left, rows.ties.right
    value = np.where(rows.ties.in_cone, point.c, _violation(rows, point))
    scaled_size = _largest_terms(rows, point, _VIOLATION_SHARE * value, x_units) / fitted
    largest = np.zeros(rows.m)
    np.fmax.at(largest, left, scaled_size)
    np.fmax.at(largest, right, scaled_size)
    root = np.where(largest > 0, np.sqrt(largest), 1.0)
    return fitted * root[left] * root[right]


def _objective_unit(rows: Rows, point: Expansion, x_units: Vector) -> float:
    """At mu = 1, the gap is then about the sum of the objective's terms."""
    terms = (np.abs(point.gradient) + _CURVATURE_SHARE * np.abs(point.hessian.diagonal()) * x_units) * x_units
    if not terms.any():
        return 1.0
    return float(min(_LARGEST_TERM_SHARE * terms.max(), terms.sum() / max(1, rows.degree)))


def _violation(rows: Rows, point: Expansion) -> Vector:
    """Over c. It is zero for the rows of a block."""
    return np.abs(rows.overshoot(values_of(point))[rows.n :])


def _largest_terms(rows: Rows, point: Expansion, values: Vector, x_units: Vector) -> Vector:
    """Over c: the largest of |values_i| and of each |J_ij| x_units_j."""
    largest = np.abs(values)
    np.fmax.at(largest, rows.entry_row, np.abs(point.jacobian.data) * x_units[rows.entry_column])
    return largest

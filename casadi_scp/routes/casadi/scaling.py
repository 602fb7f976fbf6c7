"""Units for rows, variables and the objective, from the derivatives at the start.

Factors are powers of two, so that scaling rounds nothing and bounds hold exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.evaluator import Expansion
from ...model.expressions import Vector
from ...model.instance import Instance
from ...model.model import Model

_DEAD_ZONE = 16.0  # a start says too little about sizes this close to one
_LARGEST_GRADIENT = 100.0
_STIFFNESS = 1024.0


@dataclass(frozen=True)
class Scaling:
    """The scaled problem has the variables x / x_unit, the rows `rows` * c and the objective `objective` * f."""

    x_unit: Vector
    rows: Vector
    objective: float
    equalities: float = 1.0  # a further factor on the rows that are equalities


def choose_scaling(model: Model, instance: Instance, start: Expansion) -> Scaling:
    """`start` is an expansion with zero multipliers, so its Hessian is that of f."""
    rows = _row_factors(model, instance, start)
    x_unit = _variable_units(model, start, rows)
    return Scaling(x_unit, rows, _objective_factor(start, x_unit))


def stiffen_satisfied_cones(model: Model, scaling: Scaling, start: Expansion) -> Scaling:
    """More weight on the blocks that hold at the start, so that they are not traded against the others."""
    cone, rows = model.cone, scaling.rows.copy()
    holds = cone.block_norms(cone.project(-start.c[model.cone_rows])) == 0
    rows[model.cone_rows] *= np.where(holds, _STIFFNESS, 1.0).repeat(cone.block_sizes)
    return replace(scaling, rows=rows)


def _row_factors(model: Model, instance: Instance, start: Expansion) -> Vector:
    patterns = model.derivatives()
    size = np.zeros(model.m)
    np.maximum.at(size, patterns.jacobian_row, np.abs(start.jacobian.data))
    # A curved row may happen to be flat at the start, so a small gradient counts only beside a small value.
    value, g = np.abs(start.c), start.c[model.g_rows]
    distance = np.abs(g - np.clip(g, instance.lower[model.n :], instance.upper[model.n :]))
    value[model.g_rows] = np.maximum(value[model.g_rows], distance)
    curved = patterns.jacobian_row[patterns.jacobian_varying]
    size[curved] = np.maximum(size[curved], np.minimum(1.0, value[curved]))
    if model.cone.dim:
        sizes = model.cone.block_sizes
        size[model.cone_rows] = np.maximum.reduceat(size[model.cone_rows], np.cumsum(sizes) - sizes).repeat(sizes)
    return _inverse_size(size)


def _variable_units(model: Model, start: Expansion, rows: Vector) -> Vector:
    """A variable takes its unit from its column of the Jacobian, or from its curvature if that column is empty."""
    patterns = model.derivatives()
    size = np.zeros(model.n)
    np.maximum.at(size, patterns.jacobian_column, np.abs(start.jacobian.data) * rows[patterns.jacobian_row])
    curved = patterns.jacobian_column[patterns.jacobian_varying]
    size[curved] = np.maximum(size[curved], 1 / np.maximum(1.0, np.abs(start.x[curved])))
    units = _inverse_size(size)
    curvature = np.abs(start.hessian.diagonal())
    if patterns.quadratic and curvature.any():
        typical = np.exp(np.log((curvature * units**2)[curvature > 0]).mean())
        units = np.where(size > 0, units, _inverse_size(np.sqrt(curvature / typical)))
    return units


def _objective_factor(start: Expansion, x_unit: Vector) -> float:
    hessian = start.hessian.tocoo()
    slope = np.abs(start.gradient * x_unit).max()
    size = np.abs(hessian.data * x_unit[hessian.row] * x_unit[hessian.col]).max(initial=slope)
    slope = max(slope, 1e-3 * size)
    if slope > _LARGEST_GRADIENT:
        return float(power_of_two_near(_LARGEST_GRADIENT / slope))
    return float(_inverse_size(size)) if size < 1 else 1.0


def _inverse_size(size: Vector) -> Vector:
    alone = (size == 0) | (size < _DEAD_ZONE) & (size * _DEAD_ZONE > 1)
    return np.where(alone, 1.0, 1 / power_of_two_near(size))


def power_of_two_near(value: Vector) -> Vector:
    return np.exp2(np.round(np.log2(np.clip(value, 1e-15, 1e15))))

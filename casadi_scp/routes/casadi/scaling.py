"""The factors that take an instance to its fitted units, and the weights that the penalty gives to its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...analysis.rows import Rows
from ...analysis.units import Units
from ...model.evaluator import Expansion
from ...model.expressions import Vector
from ...model.model import Model

_STIFFNESS = 1024.0  # on the rows of a cone that is not to be traded
_STEEPEST = 1e7  # the largest slope of a scaled row at a cold start. Its square leaves a Newton matrix some digits.


@dataclass(frozen=True)
class Scaling:
    """The scaled problem has the variables x / x_unit, the rows `rows` * c and the objective `objective` * f."""

    x_unit: Vector  # powers of two, so that bounds hold exactly
    rows: Vector
    objective: float
    equalities: float = 1.0  # a further factor on the rows that are equalities

    @classmethod
    def from_units(cls, units: Units) -> Scaling:
        return cls(units.x, 1 / units.rows, 1 / units.objective)


def limit_slopes(rows: Rows, units: Units, start: Expansion) -> Units:
    """Raises the unit of a row that is steep at the start. A product is flat on the bounds, where the fit was made.

    The penalty squares that slope, and unlike a Newton step on the row it does not cancel it.
    """
    slopes = np.abs(start.jacobian.data) * units.x[rows.entry_column] / units.rows[rows.entry_row]
    excess = np.ones(rows.m)
    np.fmax.at(excess, rows.entry_row, slopes / _STEEPEST)
    return replace(units, rows=units.rows * rows.ties.tied(excess))


def stiffen_satisfied_cones(model: Model, scaling: Scaling, start: Expansion) -> Scaling:
    """More weight on the blocks that hold at the start, so that they are not traded against the others."""
    cone, rows = model.cone, scaling.rows.copy()
    holds = cone.block_norms(cone.project(-(rows * start.c)[model.cone_rows])) == 0
    rows[model.cone_rows] *= np.where(holds, _STIFFNESS, 1.0).repeat(cone.block_sizes)
    return replace(scaling, rows=rows)

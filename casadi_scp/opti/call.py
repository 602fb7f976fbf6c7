"""Between the rows of an Opti and the bounds and rows that the solver got for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.expressions import Vector
from .problem import OptiProblem
from .simple_bounds import SimpleBounds
from .snapshot import Snapshot


@dataclass(frozen=True)
class OptiCall:
    """How one solve took the rows of opti.g: `simple` ones as bounds on x, and the other `rows` as g."""

    snapshot: Snapshot
    problem: OptiProblem
    cones: list[Any]  # the user's own objects
    simple: SimpleBounds
    rows: NDArray[np.int_]
    lbg: Vector  # of all rows of opti.g, as is ubg
    ubg: Vector

    def vectors(self, point: Any) -> dict[str, Vector]:
        """x, g, lam_x and lam_g of a solution or a record, as the Opti has them: every bound is a row."""
        simple, problem = self.simple, self.problem
        g = np.zeros(self.lbg.size)
        g[self.rows] = point.g
        g[simple.rows] = simple.slopes * point.x[simple.columns] + simple.offsets
        lam_g = problem.sense * self.row_multipliers(point.lam_x, point.lam_g)
        return {"x": point.x[: problem.nx], "g": g, "lam_x": np.zeros(problem.nx), "lam_g": lam_g}

    def row_multipliers(self, lam_x: Vector, lam_g: Vector) -> Vector:
        """One for each row of opti.g, from the solver's and with their signs."""
        simple, multipliers = self.simple, np.zeros(self.lbg.size)
        holders = simple.holders(lam_x, self.lbg, self.ubg)
        multipliers[self.rows] = lam_g
        multipliers[simple.rows[holders]] = lam_x[simple.columns[holders]] / simple.slopes[holders]
        return multipliers

    def multipliers(self, duals: Vector) -> Vector:
        """Those of the solver's x and g, from values of `opti.lam_g`."""
        simple, problem = self.simple, self.problem
        lam_g = np.zeros(self.lbg.size)
        lam_g[np.unique(problem.last_rows)] = problem.sense * duals
        lam_x = np.bincount(simple.columns, weights=simple.slopes * lam_g[simple.rows], minlength=problem.x.numel())
        return np.concatenate([lam_x, lam_g[self.rows]])

"""Farkas proofs that affine constraints cannot be met, as in runtime/problem/farkas.c.

Take multipliers y in the dual cones. At every feasible point the sum of y times (row - bound) is at most zero. If that
sum is positive at one point and its gradient vanishes, it is positive everywhere.
"""

from __future__ import annotations

import numpy as np

from ..model.evaluator import Expansion
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model
from .certificate import Certifier
from .units import bounds_of_rows

_CANCELLATION = 1e-9  # the share of its own terms by which an entry of the gradient may miss zero
_MOST_PASSES = 40


def prove_infeasibility(
    model: Model, instance: Instance, certifier: Certifier, point: Expansion, multipliers: Vector
) -> Vector | None:
    """A proof near `multipliers`, scaled so that its sum is 1 in the user's units.

    A variable's bound balances what is left of its gradient, or else its rows are dropped, as is a block that this
    takes out of its cone. A gradient that is only small would not do: feasible points can be any distance away.
    """
    n, cone, magnitudes = model.n, model.cone, abs(point.jacobian)
    lower, upper = bounds_of_rows(model, instance)
    rows, y = np.r_[point.x, point.c], multipliers.copy()
    for bounds in (lower, upper):
        bounds[n + model.cone_rows.start :] = 0

    def excesses() -> Vector:
        return y * np.where(y == 0, 0.0, rows - np.where(y < 0, lower, upper))

    affordable, row_size = excesses().sum() / (2 * n), certifier.sizer.rows(point).size[n:]
    for _ in range(_MOST_PASSES):
        y[:n] = -(point.jacobian.T @ y[n:])
        is_free = ~(excesses()[:n] >= -affordable)
        is_unbalanced = is_free & (np.abs(y[:n]) > _CANCELLATION * (magnitudes.T @ np.abs(y[n:])))
        y[:n][is_free] = 0
        dropped = magnitudes @ is_unbalanced > 0
        sigma = -(y[n:] * row_size)[model.cone_rows]
        has_left = cone.block_norms(cone.project(-sigma)) > _CANCELLATION * cone.block_norms(sigma)
        dropped[model.cone_rows] |= has_left.repeat(cone.block_sizes)
        if not dropped.any():
            excess = excesses().sum()
            return y / excess if excess > _CANCELLATION * (np.abs(y[n:]) @ row_size) else None
        y[n:][dropped] = 0
    return None

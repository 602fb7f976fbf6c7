"""Derivatives in the parameters that stand in an Opti's bounds.

The solver got the bounds as numbers, so its model does not know that they depend on p. Let the bound that presses on
a row move by B (q - p) at the parameters q, and the one on a variable by S (q - p). In the variables z = x - S (q - p)
and the rows g - B (q - p), all those bounds stand still. That model has the same solution at q = p, and
dx/dp = dz/dp + S.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.expressions import Vector, from_vector
from ..model.model import Model
from .call import OptiCall


def moving_model(
    call: OptiCall, model: Model, p: Vector, multipliers: Vector, expand: bool | None
) -> tuple[Model, Vector] | None:
    """The model in z and q, and S for the user's variables. None if no bound depends on p."""
    z, q = ca.MX.sym("x", model.n), ca.MX.sym("p", model.n_p)
    sides = ca.vertcat(*call.problem.bounds(q))  # [lbg; ubg]
    if not ca.depends_on(sides, q):
        return None
    side_slopes = ca.Function("slopes", [q], [ca.jacobian(sides, q)])(from_vector(p))
    lam_x, n_rows = multipliers[: model.n], call.lbg.size
    is_at_upper = call.row_multipliers(lam_x, multipliers[model.n :][model.g_rows]) > 0
    row_slopes = side_slopes[(np.arange(n_rows) + n_rows * is_at_upper).tolist(), :]
    variable_slopes = _rows_to_variables(call, lam_x) @ row_slopes

    change = q - from_vector(p)
    f, c = model.values(z + variable_slopes @ change, q)
    g, G = ca.vertsplit(c, [0, model.n_g, model.m])  # an Opti has no h
    if model.n_g:
        g -= row_slopes[call.rows.tolist(), :] @ change
    sets = [placement.cone for placement in model.placements]
    moving = Model({"x": z, "p": q, "f": f, "g": g, "G": G}, sets, expand)
    moving.n_user = model.n_user
    return moving, variable_slopes[: model.n_user, :].full()


def _rows_to_variables(call: OptiCall, lam_x: Vector) -> ca.DM:
    """The matrix that takes moves of the bounds of opti.g to moves of the bounds that press on the variables."""
    simple = call.simple
    holders = simple.holders(lam_x, call.lbg, call.ubg)
    variables, rows = simple.columns[holders].tolist(), simple.rows[holders].tolist()
    return ca.DM.triplet(variables, rows, from_vector(1 / simple.slopes[holders]), lam_x.size, call.lbg.size)

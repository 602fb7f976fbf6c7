"""A point of a split model as a point of the user's own, for what is said about the whole matrices."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from ..analysis.outcome import Outcome
from ..model.constraints import Placement
from ..model.expressions import Vector, dense, from_sparse
from ..model.instance import Instance
from ..model.model import Model
from .model import SplitModel, SplitPlacement
from .split import packed


def as_whole(
    model: Model, instance: Instance, outcome: Outcome, largest_order: int
) -> tuple[Model, Instance, Outcome] | None:
    """The user's model with dense matrices, and the point in its terms. None unless a matrix is split.

    None too if the split ones have more entries than one of `largest_order`. The outcome keeps its status, certificate
    and history.
    """
    if not isinstance(model, SplitModel) or sum(each.split.whole.order**2 for each in model.splits) > largest_order**2:
        return None
    whole, summing = model.once("whole", lambda: _whole_model(model))
    overlaps, first_cone_row = slice(model.n_user, model.n), model.n + model.cone_rows.start
    scalar_multipliers, cone_multipliers = np.split(outcome.multipliers, [first_cone_row])
    sigma = [_whole_coordinates(entry, -cone_multipliers[entry.rows]) for entry in model.placements]
    multipliers = np.concatenate([np.delete(scalar_multipliers, overlaps), -np.concatenate(sigma)])
    x0, lower, upper = (np.delete(vector, overlaps) for vector in (instance.x0, instance.lower, instance.upper))
    # Messages ask of the starting multipliers only whether there were any.
    starting_multipliers = None if instance.multipliers is None else multipliers
    return (
        whole,
        Instance(x0, instance.p, lower, upper, starting_multipliers),
        replace(outcome, x=outcome.x[: model.n_user], multipliers=multipliers, c=summing @ outcome.c, units=None),
    )


def _whole_coordinates(entry: Placement, duals: Vector) -> Vector:
    return packed(entry.split.whole, entry.to_user(duals)) if isinstance(entry, SplitPlacement) else duals


def _whole_model(model: SplitModel) -> tuple[Model, sparse.csc_matrix]:
    """Also the matrix that takes the split model's rows to the whole one's."""
    pieces = [
        entry.split.gathering() if isinstance(entry, SplitPlacement) else sparse.identity(entry.cone.dim)
        for entry in model.placements
    ]
    summing = sparse.block_diag([sparse.identity(model.cone_rows.start), *pieces], "csc")
    kind = ca.SX if model.values.is_a("SXFunction") else ca.MX
    x, p = kind.sym("x", model.n_user), kind.sym("p", model.n_p)
    overlaps = kind.zeros(model.n - model.n_user)  # the sum is the same for any
    f, c = model.values.call([ca.vertcat(x, overlaps), p], True, False)  # inlined
    g, h, G = ca.vertsplit(dense(from_sparse(summing) @ c), [0, model.n_g, model.cone_rows.start, summing.shape[0]])
    nlp = {"x": x, "p": p, "f": f, "g": g, "h": h, "G": G}
    whole = Model(nlp, [entry.user_cone for entry in model.placements], model._expand, model._hessian)
    whole.g_names = model.g_names
    whole.placements = [
        replace(placement, label=entry.label, rotated=entry.rotated)
        for placement, entry in zip(whole.placements, model.placements, strict=True)
    ]
    return whole, summing

"""The model's derivatives in p. They are built when first asked for, so that a plain solve never pays for them."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy import sparse

from ..model.evaluator import BoundFunction
from ..model.expressions import Expression, Vector, triplet
from ..model.model import SYMBOLIC_WORK, Model


def parameter_multipliers(model: Model, x: Vector, p: Vector, multipliers: Vector) -> Vector:
    """lam_p, which is minus the gradient of the Lagrangian in p."""
    if not model.n_p:
        return np.zeros(0)
    function = _function(model, "lam_p", lambda x, p, f, c, lagrangian, v: ca.densify(ca.gradient(lagrangian, p)))
    return 0.0 - _bound(function)(x, p, multipliers[model.n :], 0.0)[0]


def parameter_jacobian(model: Model, x: Vector, p: Vector, multipliers: Vector) -> sparse.csr_matrix:
    """The Jacobian in p of [the gradient of the Lagrangian in x; c; f]."""
    shape = model.n + model.m + 1, model.n_p
    if not model.n_p:
        return sparse.csr_matrix(shape)
    function = _function(
        model,
        "jacobian_in_p",
        lambda x, p, f, c, lagrangian, v: ca.jacobian(ca.vertcat(ca.gradient(lagrangian, x), c, f), p),
    )
    with SYMBOLIC_WORK:
        places = triplet(function.sparsity_out(0))
    return sparse.csr_matrix((_bound(function)(x, p, multipliers[model.n :], 0.0)[0], places), shape)


def parameter_curvature(model: Model, x: Vector, p: Vector, multipliers: Vector, directions: Vector) -> Vector:
    """The Hessian of the Lagrangian in p, times each column of `directions`."""
    if not directions.any():
        return np.zeros(directions.shape)
    function = _function(
        model,
        "curvature_in_p",
        lambda x, p, f, c, lagrangian, v: ca.densify(ca.gradient(ca.dot(ca.gradient(lagrangian, p), v), p)),
    )
    product = _bound(function)
    return np.column_stack([product(x, p, multipliers[model.n :], direction)[0] for direction in directions.T])


def _function(model: Model, name: str, formula: Callable[..., Expression]) -> ca.Function:
    """The Function (x, p, multipliers of c, a direction v in p) -> formula(x, p, f, c, the Lagrangian, v)."""

    def build() -> ca.Function:
        values = model.derivatives().values
        kind = ca.SX if values.is_a("SXFunction") else ca.MX
        x, p, y, v = (kind.sym("input", size) for size in (model.n, model.n_p, model.m, model.n_p))
        f, c = values.call([x, p], True, False)[:2]
        return ca.Function(name, [x, p, y, v], [formula(x, p, f, c, f + ca.dot(y, c), v)])

    return model.once(name, build)


def _bound(function: ca.Function) -> BoundFunction:
    with SYMBOLIC_WORK:
        return BoundFunction(function)

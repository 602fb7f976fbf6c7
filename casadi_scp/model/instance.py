"""The numbers of one call: start, parameters, bounds and multipliers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ModelError, suggestion
from .expressions import Vector, as_vector
from .model import Model

INFINITE = 1e19
ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0", "lam_h0", "sigma0")


@dataclass(frozen=True)
class Instance:
    """`lower` and `upper` bound [x; g]. `multipliers`, over [x; c], and stacked `units` belong to a warm start."""

    x0: Vector
    p: Vector
    lower: Vector
    upper: Vector
    multipliers: Vector | None = None
    units: Vector | None = None


def read_instance(model: Model, arguments: Mapping[str, Any]) -> Instance:
    for name in arguments:
        if name not in ARGUMENTS:
            raise ModelError(f"{name!r} is not an argument of a solver call. {suggestion(name, [*ARGUMENTS, 'warm'])}")
    given = {name: value for name, value in arguments.items() if value is not None}
    x0 = np.zeros(model.n)
    x0[: model.n_user] = read_finite(given.get("x0", 0.0), model.n_user, "x0", model.x_shape)
    p = read_finite(given.get("p", 0.0), model.n_p, "p", model.p_shape)
    lower, upper = _read_bounds(model, given)
    model.check_symmetry_near(x0, p, lower[: model.n], upper[: model.n])
    starts = [given.get(name) for name in ("lam_x0", "lam_g0", "lam_h0", "sigma0")]
    warm = any(start is not None for start in starts)
    return Instance(x0, p, lower, upper, read_multipliers(model, starts, "0") if warm else None)


def read_finite(value: Any, size: int, name: str, shape: tuple[int, int] | None = None) -> Vector:
    vector = as_vector(value, size, name, shape)
    if not np.isfinite(vector).all():
        k = int(np.argmin(np.isfinite(vector)))
        raise ModelError(f"{name}[{k}] is {vector[k]}; it must be finite, not NaN or infinite.")
    return vector


def read_multipliers(model: Model, values: list[Any], suffix: str = "") -> Vector:
    """One vector over [x; c] from lam_x, lam_g, lam_h and sigma, each of which may be None."""
    *scalars, sigma = values
    sizes = {"lam_x": model.n_user, "lam_g": model.n_g, "lam_h": model.n_h}
    shapes = {"lam_x": model.x_shape, "lam_g": model.g_shape}
    parts = [
        read_finite(0.0 if value is None else value, size, name + suffix, shapes.get(name))
        for value, (name, size) in zip(scalars, sizes.items(), strict=True)
    ]
    parts.insert(1, np.zeros(model.n - model.n_user))
    if sigma is None:
        return np.concatenate([*parts, np.zeros(model.cone.dim)])
    if not isinstance(sigma, list | tuple) or len(sigma) != len(model.placements):
        raise ModelError(f"sigma{suffix} must be a list with one entry for each of the {len(model.placements)} cones.")
    for placement, value in zip(model.placements, sigma, strict=True):
        parts.append(-read_finite(placement.from_user(value), placement.cone.dim, f"sigma for {placement.label}"))
    return np.concatenate(parts)


def _read_bounds(model: Model, given: Mapping[str, Any]) -> tuple[Vector, Vector]:
    n, n_user = model.n, model.n_user
    bounds = np.empty((2, n + model.n_g))
    for side, (prefix, default) in enumerate((("lb", -np.inf), ("ub", np.inf))):
        bounds[side, :n_user] = as_vector(given.get(prefix + "x", default), n_user, prefix + "x", model.x_shape)
        bounds[side, n_user:n] = default
        bounds[side, n:] = as_vector(given.get(prefix + "g", default), model.n_g, prefix + "g", model.g_shape)
    bounds[np.abs(bounds) >= INFINITE] *= np.inf
    lower, upper = bounds
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        k = int(np.argmin(valid))
        place = f"x[{k}]" if k < n else f"g[{k - n}]"
        for prefix, side in (("lb", lower), ("ub", upper)):
            if np.isnan(side[k]):
                raise ModelError(f"{prefix}{place} is NaN. Use an infinity where there is no bound.")
        raise ModelError(f"lb{place} = {lower[k]:g} and ub{place} = {upper[k]:g} leave no value for {place}.")
    return lower, upper

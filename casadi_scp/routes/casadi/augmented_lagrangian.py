"""Algorithm 1, the safeguarded augmented Lagrangian method."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from ...model.expressions import Vector
from ...options import Options
from .penalty import Penalty, Point
from .search import Search

_NEGLIGIBLE = 1e-13  # a ||V|| this small is rounding


def augmented_lagrangian(search: Search, point: Point, epsilon: float) -> NoReturn:
    """Starts from the multipliers and the rho of `point.penalty`. `search` ends the loop by raising `Finished`."""
    options, penalty = search.options, point.penalty
    last_size = np.inf
    while True:
        # Step 1: x with ||grad L_rho|| <= epsilon, condition (8).
        point = search.minimize(point, penalty, epsilon)
        # Step 2: the updated multipliers, and their projection onto B.
        estimate = project_onto_ball(point.multipliers, options)
        # Step 3: ||V||.
        size = float(np.linalg.norm(point.residual))
        # Step 4: rho stays if V has contracted.
        penalty = Penalty(estimate, next_rho(point, size, last_size, options))
        last_size, epsilon = size, options.epsilon_decrease * epsilon


def project_onto_ball(multipliers: Vector, options: Options) -> Vector:
    """B is a ball intersected with the cone, so the projection of multipliers in the cone only shortens them."""
    return multipliers / max(1.0, float(np.linalg.norm(multipliers)) / options.multiplier_bound)


def next_rho(point: Point, size: float, last_size: float, options: Options) -> float:
    """Step 4, from ||V|| now and last time. Rounding cannot contract, and a larger rho would magnify it."""
    contracted = size <= max(options.contraction * last_size, _NEGLIGIBLE)
    return point.penalty.rho * (1.0 if contracted else options.rho_increase)

"""What a route asks of IPOPT or the rootfinder."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from .penalty import Point
from .problem import ScaledProblem

BOUND_GAP = 0.1  # times epsilon: the weight of the barrier on the bounds on x, at least when a subproblem starts

# Takes a point, the length of the step that led there and the shift of its Hessian. It may raise to end the solve.
Observer = Callable[[Point, float, float], None]


class Subsolver(Protocol):
    """Built once for a layout. For one thread at a time."""

    def minimize(self, problem: ScaledProblem, start: Point, epsilon: float, steps: int, observe: Observer) -> Point:
        """Descends on P until its stationarity is at most `epsilon`, no step helps, or `steps` are spent."""

"""Which constraints are active, found by going on with Newton's method from the solver's point.

A solver stops with small numbers where the solution has zeros, and what is small depends on the units. Under Newton's
method on the KKT equations, a quantity that is zero at the solution keeps falling, and any other stays where it is.
That test needs no units.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algebra.arrays import quiet
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model
from .form import Point, StandardForm
from .outcome import Outcome

_MOST_STEPS = 10
_NEAR = 1e-3  # the scaled error up to which a point counts as near a solution
_EXACT = 1e-12
_CONVERGED = 1e-9
NEGLIGIBLE = 1e-9


def settled(value: Any, before: Any) -> Any:
    """What is sure to remain of a value if it goes on changing as it did: 0 if it is on its way to 0."""
    return np.maximum(0.0, value - 4 * np.abs(value - before))


class Refinement:
    """The refined point, and the eigenvalues of G and sigma in complementary pairs.

    Attributes:
        point, neighbour: The best point, and one whose distance from it estimates its error.
        error: The largest residual of the KKT equations at `point`.
        inactive: Whether each eigenvalue of G, in ascending order within its block, is positive at the solution.
        binding: Whether its partner in sigma is.
        margins: The positive one of each pair, or 0.
    """

    point: Point
    neighbour: Point
    error: float
    inactive: NDArray[np.bool_]
    binding: NDArray[np.bool_]
    margins: Vector

    @quiet
    def __init__(self, model: Model, instance: Instance, outcome: Outcome) -> None:
        self.status, self.p = outcome.status, instance.p
        self.form = StandardForm(model, instance, outcome)
        self._move(self.form.start, self.form.start)
        if self.point.finite and (outcome.status == "solved" or outcome.certificate.error <= _NEAR):
            self._iterate()

    @property
    def converged(self) -> bool:
        return self.error <= _CONVERGED

    @property
    def weak(self) -> list[str]:
        """The constraints at which strict complementarity fails."""
        return list(dict.fromkeys(map(self.form.describe, np.flatnonzero(~self.inactive & ~self.binding).tolist())))

    def complementary_pair(self) -> tuple[Vector, Vector]:
        """G and sigma, with exact zeros for the eigenvalues that are known to vanish."""
        cone, in_cone = self.form.cone, self.form.in_cone
        G = cone.spectral_map(in_cone(self.point.rows), lambda values: values.clip(min=0) * ~self.binding)
        sigma = cone.spectral_map(-in_cone(self.point.duals), lambda values: -values.clip(max=0) * ~self.inactive)
        return G, sigma

    def _iterate(self) -> None:
        form, n = self.form, self.point.x.size
        for _ in range(_MOST_STEPS):
            point = self.point
            G, sigma = (form.cone.project(form.in_cone(part)) for part in (point.rows, point.duals))
            step = form.linearize(point, G, sigma)[0].solve_shifted(-form.residual(point))
            if not np.isfinite(step).all():
                return
            trial = form.at(point.x + step[:n], point.duals + step[n:])
            if not trial.finite:  # the model may be undefined on a bound itself
                trial = form.at(point.x + 0.999 * step[:n], point.duals + 0.999 * step[n:])
            if not trial.finite:
                return
            if self._error_at(trial) > max(100 * self.error, _CONVERGED):
                # No multiplier may exist. A short step still shows how far x is from its limit.
                if np.abs(step[:n]).max() <= 1:
                    self.neighbour = trial
                return
            self._move(point, trial)
            if self.error <= _EXACT and ((self.inactive | self.binding).all() or self._error_at(point) <= _EXACT):
                return

    def _move(self, before: Point, point: Point) -> None:
        self.neighbour, self.point, self.error = before, point, self._error_at(point)
        (g, s), (old_g, old_s) = self._pairs(point), self._pairs(before)
        slack, force = settled(g, old_g) - 4 * np.abs(s), settled(s, old_s) - 4 * np.abs(g)
        self.inactive, self.binding = slack > NEGLIGIBLE, force > NEGLIGIBLE
        self.margins = np.maximum(slack, force).clip(min=0)

    def _pairs(self, point: Point) -> tuple[Vector, Vector]:
        cone, in_cone = self.form.cone, self.form.in_cone
        return cone.eigenvalues(in_cone(point.rows)), -cone.eigenvalues(-in_cone(point.duals))

    def _error_at(self, point: Point) -> float:
        return float(np.abs(self.form.residual(point)).max())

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
_NEAR = 1e-3  # the certificate's error up to which a point counts as near a solution
_EXACT, _CONVERGED = 1e-12, 1e-9  # residuals of the KKT equations: no step can lower it, and derivatives can rest on it
_MOST_GROWTH = 100.0  # of that residual, in one step
_SHORT_OF_BOUND = 0.999
_OVERLAP_DAMPING = 1e-4  # a curvature that holds the overlaps where the equations leave them open
_SAFETY = 4.0  # a number counts only by what it has beyond this many times its uncertainty
NEGLIGIBLE = 1e-9  # an eigenvalue, in the units of the form


def settled(value: Any, before: Any) -> Any:
    """What is sure to remain of a value if it goes on changing as it did: 0 if it is on its way to 0."""
    return np.maximum(0.0, value - _SAFETY * np.abs(value - before))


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
        """G and sigma, with exact zeros for the eigenvalues that are known to vanish.

        The other eigenvalues of G are at least NEGLIGIBLE. Where both of a pair are only rounding, their ratio would
        otherwise decide the derivative. The constraint then counts as inactive.
        """
        cone, in_cone = self.form.cone, self.form.in_cone
        G = cone.spectral_map(in_cone(self.point.rows), lambda values: values.clip(min=NEGLIGIBLE) * ~self.binding)
        sigma = cone.spectral_map(-in_cone(self.point.duals), lambda values: -values.clip(max=0) * ~self.inactive)
        return G, sigma

    def _iterate(self) -> None:
        """Newton's method, until the pairs are decided or a step does harm."""
        model = self.form.model
        for _ in range(_MOST_STEPS):
            point, trial = self.point, self._newton_point(0.0)
            if model.n_user < model.n and not (trial and self._is_sound(trial)):
                trial = self._newton_point(_OVERLAP_DAMPING)
            if trial is None:
                return
            if not self._is_sound(trial):
                # No multiplier may exist. A short step still shows how far x is from its limit.
                if np.abs(trial.x - point.x).max() <= 1:
                    self.neighbour = trial
                return
            self._move(point, trial)
            is_decided = (self.inactive | self.binding).all()
            if self.error <= _EXACT and (is_decided or self._error_at(point) <= _EXACT):
                return

    def _newton_point(self, overlap_damping: float) -> Point | None:
        """Where a step leads, if that is finite. Its matrix takes G and sigma inside their cone, the right branch."""
        form, point, n = self.form, self.point, self.point.x.size
        G, sigma = (form.cone.project(form.in_cone(part)) for part in (point.rows, point.duals))
        step = form.linearize(point, G, sigma, overlap_damping)[0].solve_shifted(-form.residual(point))
        if not np.isfinite(step).all():
            return None
        # The model may be undefined on a bound itself.
        trials = (form.at(point.x + t * step[:n], point.duals + t * step[n:]) for t in (1.0, _SHORT_OF_BOUND))
        return next((trial for trial in trials if trial.finite), None)

    def _is_sound(self, trial: Point) -> bool:
        """Whether the step to `trial` keeps the residual small, and the overlaps of split matrices from straying.

        The equations also hold at a negative eigenvalue whose partner is zero. Overlaps need not be unique, so rounding
        can send them far that way. A sound step leaves a cone by no more than about its length in the other unknowns.
        """
        point, n_user = self.point, self.form.model.n_user
        allowed = max(_MOST_GROWTH * self.error, _CONVERGED)
        if self._error_at(trial) > allowed:
            return False
        if n_user == point.x.size:
            return True
        length = np.abs(np.r_[(trial.x - point.x)[:n_user], trial.duals - point.duals]).max()
        return bool(-np.min(self._pairs(trial)) <= max(allowed, _SAFETY * length))

    def _move(self, before: Point, point: Point) -> None:
        """An eigenvalue is positive at the solution if it has settled, and is well above its partner."""
        self.neighbour, self.point, self.error = before, point, self._error_at(point)
        (of_G, of_sigma), (of_G_before, of_sigma_before) = self._pairs(point), self._pairs(before)
        slack = settled(of_G, of_G_before) - _SAFETY * np.abs(of_sigma)
        force = settled(of_sigma, of_sigma_before) - _SAFETY * np.abs(of_G)
        self.inactive, self.binding = slack > NEGLIGIBLE, force > NEGLIGIBLE
        self.margins = np.maximum(slack, force).clip(min=0)

    def _pairs(self, point: Point) -> tuple[Vector, Vector]:
        """The eigenvalues of G in ascending order, and those of sigma in descending order, within each block."""
        cone, in_cone = self.form.cone, self.form.in_cone
        return cone.eigenvalues(in_cone(point.rows)), -cone.eigenvalues(-in_cone(point.duals))

    def _error_at(self, point: Point) -> float:
        return float(np.abs(self.form.residual(point)).max())

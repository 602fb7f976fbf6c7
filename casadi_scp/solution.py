"""The result of a solve."""

from __future__ import annotations

import warnings
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .analysis.certificate import Certificate
from .analysis.diagnosis import explain
from .analysis.outcome import Outcome, Record, Route
from .analysis.parameters import parameter_multipliers
from .analysis.point import certify_point
from .analysis.qualifications import Qualifications, qualify
from .analysis.refinement import Refinement
from .analysis.sensitivity import Sensitivity, describe_doubts
from .analysis.stats import stats_of
from .chordal.whole import as_whole
from .display import html_table, plot_history
from .errors import DerivativeWarning
from .model.expressions import Vector
from .model.instance import Instance
from .model.model import Model
from .model.value import value_at
from .options import Options
from .routes.choice import build_route, resolve_subsolver

_KEYS = ("x", "f", "g", "lam_x", "lam_g", "lam_h", "lam_p", "sigma")
# Up to these orders, a split matrix is put together again to be judged, which costs n^3 and n^6.
_CERTIFIED_WHOLE, _QUALIFIED_WHOLE = 500, 50


def _auxiliary_route(model: Model) -> Route:
    return build_route(model, resolve_subsolver(Options(max_iter=200)), None)


class Solution:
    """A point, its multipliers and its certificate. `sol["x"]` works as it does for `nlpsol`.

    L = f + lam_h . h + lam_g . g + lam_x . x - sum <sigma_i, G_i>.
    """

    def __init__(self, model: Model, options: Options, instance: Instance, outcome: Outcome) -> None:
        self._model, self._options, self._instance, self._outcome = model, options, instance, outcome
        # Copies, so that a user who shifts these for the next start does not change what is computed later.
        multipliers = outcome.multipliers.copy()
        rows = multipliers[model.n :]
        self.x: Vector = outcome.x[: model.n_user].copy()
        self.f: float = outcome.f
        self.g: Vector = outcome.c[model.g_rows]
        self.lam_x: Vector = multipliers[: model.n_user]
        self.lam_g: Vector = rows[model.g_rows]
        self.lam_h: Vector = rows[model.h_rows]
        self.status: str = outcome.status
        self.success: bool = outcome.status == "solved"
        self.iterations: int = outcome.iterations
        self.timings: dict[str, float] = outcome.timings
        self.method: str = options.method
        self.subsolver: str = options.subsolver
        self.recovered: bool = outcome.recovered
        self.cold_restart: bool = outcome.cold_restart

    @classmethod
    def _of_error(cls, model: Model, options: Options, message: str) -> Solution:
        """The entry of a sweep for a case that raised an exception. Its numbers are NaN, in the usual shapes."""
        x, p, c = (np.full(size, np.nan) for size in (model.n, model.n_p, model.m))
        bounds, multipliers = np.full(model.n + model.n_g, np.nan), np.full(model.n + model.m, np.nan)
        certificate = Certificate(**{field.name: np.nan for field in fields(Certificate)} | {"error": np.inf})
        outcome = Outcome("error", x, multipliers, np.nan, c, certificate, 0, [])
        solution = cls(model, replace(options, callback=None), Instance(x, p, bounds, bounds), outcome)
        solution.message = message
        return solution

    @cached_property
    def certificate(self) -> Certificate:
        """The residuals at this point, and the error on which the status rests."""
        found = self._outcome.certificate
        if self._whole is None:
            return found
        model, instance, outcome = self._whole
        return replace(certify_point(model, instance, outcome.x, outcome.multipliers), error=found.error)

    @cached_property
    def lam_p(self) -> Vector:
        """Minus the gradient of L in p, as in `nlpsol`. At a solution, the optimal f has the gradient -lam_p."""
        return parameter_multipliers(self._model, self._outcome.x, self._instance.p, self._outcome.multipliers)

    @cached_property
    def sigma(self) -> list[Any]:
        """One multiplier for each entry of `cones`, in its shape."""
        return self._model.split_sigma(self._outcome.multipliers)

    @cached_property
    def message(self) -> str:
        """What the status means here, and what to try next."""
        whole = None if self.success else self._whole
        return explain(*(whole or (self._model, self._instance, self._outcome)))

    @cached_property
    def history(self) -> list[Record]:
        return self._outcome.records()

    def stats(self) -> dict[str, Any]:
        """The outcome under the names of `nlpsol`'s `stats()`."""
        return stats_of(self._outcome)

    def value(self, expression: Any) -> Any:
        """An expression of x and p at this point: a float, a 1-D array or a matrix."""
        overlaps = self._outcome.x[self._model.n_user :]
        return value_at(self._model, expression, np.r_[self.x, overlaps], self._instance.p)

    def sensitivity(self) -> Vector:
        """dx/dp, of shape (n, n_p). A `DerivativeWarning` says when the solution may not be differentiable."""
        if not self._model.n_p:
            return np.zeros((self._model.n_user, 0))
        sensitivity = Sensitivity(self._refinement)
        if sensitivity.doubts:
            warnings.warn(describe_doubts(sensitivity.doubts), DerivativeWarning, stacklevel=2)
        return sensitivity.in_parameters()

    def qualifications(self) -> Qualifications:
        """Whether nondegeneracy, Robinson's condition and strict complementarity hold here, and by what margins."""
        whole = as_whole(self._model, self._instance, self._outcome, _QUALIFIED_WHOLE)
        qualifications, doubts = qualify(Refinement(*whole) if whole else self._refinement, _auxiliary_route)
        if doubts:
            warnings.warn(f"These verdicts may be wrong: {'; '.join(doubts)}.", RuntimeWarning, stacklevel=2)
        return qualifications

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self._model, self._instance, self._outcome)

    @cached_property
    def _whole(self) -> tuple[Model, Instance, Outcome] | None:
        """This point with its split matrices put together, if it has any and they are not too large."""
        if self.status == "error":
            return None
        return as_whole(self._model, self._instance, self._outcome, _CERTIFIED_WHOLE)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_refinement", "_whole")}

    def plot(self) -> Any:
        """A matplotlib figure of the certificate's residuals and the multiplier norm by iteration."""
        return plot_history(self.history, f"{self.status} after {self.iterations} iterations", self._options.tol)

    def _repr_html_(self) -> str:
        route = f"{self.iterations} of {self.method}/{self.subsolver}"
        summary = {"status": self.status, "f": f"{self.f:.8g}", "iterations": route}
        return html_table(summary, self.certificate, self.message)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str) or name.startswith("_") or not hasattr(self, name):
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: str) -> bool:
        return name in _KEYS

    def keys(self) -> tuple[str, ...]:
        return _KEYS

    def __repr__(self) -> str:
        return (
            f"Solution({self.status}, f={self.f:.8g}, error={self._outcome.certificate.error:.1e}, "
            f"{self.iterations} iterations of {self.method}/{self.subsolver})"
        )

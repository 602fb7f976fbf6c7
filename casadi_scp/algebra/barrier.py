"""Spectral barriers Phi(z) = sum_j phi(lambda_j(z)), equation (14), and their proximal maps."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError
from . import conditions, proximal
from .arrays import TINY, Array, ScalarFunction, as_reals, check_broadcast, quiet
from .cone import Cone
from .proximal import ScalarProximal
from .spectrum import Blocks, Spectrum


@dataclass(frozen=True, repr=False)
class Barrier:
    """A scalar function phi on s > 0 with its two derivatives. Each must work on NumPy arrays, entry by entry.

    Condition (13) is required: phi'' > 0, and phi'(s) tends to -inf as s tends to 0. Without condition (15), that
    s phi'(s) is bounded below near 0, there is a warning. Gradients and proximal maps are those of the plain dot
    product of a cone's coordinates.
    """

    value: ScalarFunction = field(hash=False)
    derivative: ScalarFunction = field(hash=False)
    second_derivative: ScalarFunction = field(hash=False)
    name: str = "custom"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ModelError(f"The name of a Barrier must be a string, but is {self.name!r}.")
        title = f"Barrier {self.name!r}"
        conditions.require_barrier(title, self.value, self.derivative, self.second_derivative)
        if not conditions.keeps_complementarity(self.derivative):
            warnings.warn(
                f"{title} breaks condition (15): s phi'(s) is not bounded below near 0. Theorem 5.1 then does not "
                "guarantee that the Jordan product of sigma and G tends to 0, so a limit point of the interior point "
                "method need not be a CAKKT point. Check the complementarity in the solution's certificate.",
                stacklevel=3,
            )

    def __repr__(self) -> str:
        return f"<Barrier {self.name!r}>"

    @quiet
    def evaluate(self, cone: Cone, z: ArrayLike) -> Array:
        """Phi(z), which is +inf outside the cone."""
        eigenvalues = _spectrum(cone, z).eigenvalues
        terms = self.value(np.where(eigenvalues >= 0, eigenvalues, 1.0))
        # A formula such as s log s has a limit at 0 but no value.
        terms = np.where((eigenvalues == 0) & np.isnan(terms), self.value(np.full(1, TINY)), terms)
        return (np.where(eigenvalues < 0, np.inf, terms) + 0 * eigenvalues).sum(axis=-1)

    @quiet
    def gradient(self, cone: Cone, z: ArrayLike) -> Array:
        """The gradient of Phi, which is NaN in each block that is not in the interior of its cone."""
        spectrum = _spectrum(cone, z)
        return spectrum.map(cone.trace_weight * _inside(self.derivative, spectrum.eigenvalues))

    @quiet
    def hessian(self, cone: Cone, z: ArrayLike) -> list[Blocks]:
        """The diagonal blocks of the Hessian of Phi, in the form of `Cone.spectral_jacobian`."""
        spectrum = _spectrum(cone, z)
        values, slopes = (_inside(f, spectrum.eigenvalues) for f in (self.derivative, self.second_derivative))
        return spectrum.jacobian(cone.trace_weight * values, cone.trace_weight * slopes)

    def proximal(self, cone: Cone, u: ArrayLike, mu: float) -> Proximal:
        """The z that minimises mu Phi(z) + ||z - u||^2 / 2, and its derivatives. At mu = 0 it is the projection."""
        return Proximal(self, cone, u, mu)

    @quiet
    def proximal_eigenvalues(self, t: ArrayLike, mu: ArrayLike) -> ScalarProximal:
        """Solves z + mu phi'(z) = t entry by entry. Gives (point, shift, point_slope, shift_slope).

        These are z, z - t and their derivatives in t, each accurate relative to its own size.
        """
        t, mu = as_reals(t, "t"), as_reals(mu, "mu")
        if (mu < 0).any():
            raise ModelError(f"mu must not be negative, but is {np.nanmin(mu)}.")
        zero = np.zeros(check_broadcast(t.shape, mu.shape, "t and mu"))
        t, mu = t + zero + 0 * mu, mu + zero
        if mu.all():
            return self._solve(t, mu)
        if not mu.any():
            return proximal.projection(t)
        pairs = zip(proximal.projection(t), self._solve(t, np.where(mu == 0, 1.0, mu)), strict=True)
        return ScalarProximal(*(np.where(mu == 0, sharp, smooth) for sharp, smooth in pairs))

    def _solve_or_project(self, t: Array, weight: Array | float, mu: float) -> ScalarProximal:
        """`proximal_eigenvalues` at `weight` * mu, without the checks of a user's input."""
        return self._solve(t, np.full(t.shape, mu) * weight) if mu else proximal.projection(t)

    def _solve(self, t: Array, mu: Array) -> ScalarProximal:
        flat = proximal.newton(np.ravel(t), np.ravel(mu), self.derivative, self.second_derivative)
        return ScalarProximal(*(array.reshape(t.shape) for array in flat))


class Proximal:
    """The proximal map at one u and mu. All that it gives comes from one spectral decomposition."""

    @quiet
    def __init__(self, barrier: Barrier, cone: Cone, u: ArrayLike, mu: float) -> None:
        weight = as_reals(mu, "mu")
        if weight.size != 1 or weight.item() < 0:
            raise ModelError(f"mu must be one number that is not negative, but is {mu!r}.")
        self._spectrum = _spectrum(cone, u)
        self._barrier, self._mu, self._trace_weight = barrier, weight.item(), cone.trace_weight
        self._scalars = self._scalars_at(self._mu)

    @quiet
    def point(self) -> Array:
        """z."""
        return self._spectrum.map(self._scalars.point)

    @quiet
    def shift(self) -> Array:
        """z - u, which is -mu times the gradient of Phi at z, free of cancellation."""
        return self._spectrum.map(self._scalars.shift)

    @quiet
    def point_jacobian(self) -> list[Blocks]:
        """The derivative of z in u, in the form of `Cone.spectral_jacobian`."""
        return self._spectrum.jacobian(self._scalars.point, self._scalars.point_slope)

    @quiet
    def shift_jacobian(self) -> list[Blocks]:
        """The derivative of z - u in u."""
        return self._spectrum.jacobian(self._scalars.shift, self._scalars.shift_slope)

    @quiet
    def mu_derivative(self) -> Array:
        """The derivative of z, and of z - u, in mu. At mu = 0 it is taken just above 0, to keep it finite."""
        mu = self._mu or 1e-100
        scalars = self._scalars if self._mu else self._scalars_at(mu)
        return self._spectrum.map(scalars.shift * scalars.point_slope / mu)

    def _scalars_at(self, mu: float) -> ScalarProximal:
        return self._barrier.proximal_eigenvalues(self._spectrum.eigenvalues, self._trace_weight * mu)


def _spectrum(cone: Cone, u: ArrayLike) -> Spectrum:
    if not isinstance(cone, Cone):
        raise ModelError(f"cone must be a cone such as PSD(2) or Product([...]), but is {cone!r}.")
    return cone._spectrum(u)


def _inside(function: ScalarFunction, eigenvalues: Array) -> Array:
    inside = eigenvalues > 0
    return np.where(inside, function(np.where(inside, eigenvalues, 1.0)), np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class _Classical(Barrier):
    """A barrier whose proximal map has a formula of its own. It is pickled by name, so it stays one object."""

    _formula: Callable[[Array, Array], ScalarProximal] = field(kw_only=True)

    def _solve(self, t: Array, mu: Array) -> ScalarProximal:
        return self._formula(t, mu)

    def __reduce__(self) -> tuple[Any, ...]:
        return _classical, (self.name,)


def _classical(name: str) -> Barrier:
    return BARRIERS[name]


BARRIERS: Mapping[str, Barrier] = MappingProxyType(
    {
        name: _Classical(value, derivative, second_derivative, name, _formula=formula)
        for name, value, derivative, second_derivative, formula in [
            ("log", lambda s: -np.log(s), lambda s: -1 / s, lambda s: 1 / s**2, proximal.log),
            ("modified_log", lambda s: s - np.log(s), lambda s: (s - 1) / s, lambda s: 1 / s**2, proximal.modified_log),
            ("entropy", lambda s: s * np.log(s) - s, lambda s: np.log(s), lambda s: 1 / s, proximal.entropy),
            ("power", lambda s: -2 * np.sqrt(s), lambda s: -1 / np.sqrt(s), lambda s: 0.5 / s**1.5, proximal.power),
        ]
    }
)

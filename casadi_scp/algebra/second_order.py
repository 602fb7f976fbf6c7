"""The second-order cone, whose spectral decomposition has a closed form."""

from __future__ import annotations

import numpy as np

from .arrays import Array, as_size, norm
from .cone import Cone
from .orthant import OrthantSpectrum
from .spectrum import Blocks, PeirceRule, Spectrum, single_block

_SIDES = np.array([-1.0, 1.0])


class SecondOrder(Cone):
    """The vectors (t, v) of n entries in all with ||v|| <= t. The eigenvalues are t - ||v|| and t + ||v||.

    `SecondOrder(1)` is the half-line t >= 0, which has one eigenvalue and a `trace_weight` of 1.
    """

    def __init__(self, n: int) -> None:
        n = as_size(n, "The size of SecondOrder", least=1)
        vars(self).update(dim=n, rank=min(n, 2), trace_weight=float(min(n, 2)))

    def identity(self) -> Array:
        return np.eye(1, self.dim)[0]

    def _product(self, u: Array, v: Array) -> Array:
        result = u[..., :1] * v + v[..., :1] * u
        result[..., 0] = (u * v).sum(axis=-1)
        return result

    def _decompose(self, u: Array) -> Spectrum:
        return _SecondOrderSpectrum(u) if self.dim > 1 else OrthantSpectrum(u)

    @property
    def _arguments(self) -> tuple[int]:
        return (self.dim,)


class _SecondOrderSpectrum(Spectrum):
    def __init__(self, u: Array) -> None:
        tail = u[..., 1:]
        radius = norm(tail)[..., None]
        self.eigenvalues = u[..., :1] + radius * _SIDES
        self._direction = tail / radius
        if not radius.all():  # on the axis, any unit vector gives a frame
            self._direction[radius[..., 0] == 0] = np.arange(tail.shape[-1]) == 0

    def combine(self, values: Array) -> Array:
        halves = 0.5 * values
        low, high = halves[..., :1], halves[..., 1:]
        return np.concatenate([high + low, (high - low) * self._direction], axis=-1)

    def congruence(self, values: Array, v: Array) -> Array:
        along = (self._direction * v[..., 1:]).sum(axis=-1, keepdims=True)
        result = self.combine(values * values * (v[..., :1] + along * _SIDES))
        result[..., 1:] += values[..., :1] * values[..., 1:] * (v[..., 1:] - along * self._direction)
        return result

    def frame(self) -> Array:
        ones = np.ones_like(self.eigenvalues)
        return np.stack([self.combine(ones * unit) for unit in np.eye(2)], axis=-2)

    def operator(self, rule: PeirceRule, *arrays: Array) -> list[Blocks]:
        factors, direction = rule(*arrays), self._direction
        low, high, across = 0.5 * factors[..., 0, :1], 0.5 * factors[..., 1, 1:], factors[..., 0, 1:]
        size = direction.shape[-1] + 1
        matrix = np.empty((*direction.shape[:-1], size, size))
        matrix[..., 0, :1] = high + low
        matrix[..., 0, 1:] = matrix[..., 1:, 0] = (high - low) * direction
        np.multiply(((high + low - across) * direction)[..., :, None], direction[..., None, :], out=matrix[..., 1:, 1:])
        diagonal = np.arange(1, size)
        matrix[..., diagonal, diagonal] += across
        return single_block(matrix)

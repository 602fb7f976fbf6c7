"""What every symmetric cone offers, written once above its Jordan product and spectral decomposition."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError
from .arrays import Array, Indices, ScalarFunction, as_reals, check_broadcast, quiet
from .spectrum import Blocks, Spectrum, outer_products


class Cone(ABC):
    """The cone of squares of a Euclidean Jordan algebra. Cones are immutable, and compare by value.

    Elements are coordinate vectors of shape (..., dim), batched over the leading axes. A block that is not finite
    gives NaN.

    Attributes:
        dim: The number of coordinates.
        rank: The number of eigenvalues.
        trace_weight: tr(u∘v) divided by the dot product of the coordinates. A `Product` has one per eigenvalue.
    """

    dim: int
    rank: int
    trace_weight: float | Array = 1.0

    @abstractmethod
    def identity(self) -> Array:
        """The element e with e∘u = u."""

    @abstractmethod
    def _product(self, u: Array, v: Array) -> Array:
        """The Jordan product of checked elements."""

    @abstractmethod
    def _decompose(self, u: Array) -> Spectrum:
        """The spectrum of checked elements."""

    @property
    @abstractmethod
    def _arguments(self) -> tuple[Any, ...]:
        """What the constructor needs to make this cone again."""

    @property
    def block_sizes(self) -> Indices:
        """The dimension of each simple block, in order. Each entry of an orthant is a block."""
        return np.array([self.dim] if self.dim else [], dtype=np.intp)

    @quiet
    def product(self, u: ArrayLike, v: ArrayLike) -> Array:
        """The Jordan product u∘v."""
        first, second = self._element(u), self._element(v, "v")
        check_broadcast(first.shape[:-1], second.shape[:-1], "u and v")
        return self._product(first, second)

    @quiet
    def eigenvalues(self, u: ArrayLike) -> Array:
        """The eigenvalues, of shape (..., rank): block after block, and ascending within each."""
        return self._spectrum(u).eigenvalues

    @quiet
    def spectral_decomposition(self, u: ArrayLike) -> tuple[Array, Array]:
        """The eigenvalues and a Jordan frame of shape (..., rank, dim), so that u = eigenvalues @ frame."""
        spectrum = self._spectrum(u)
        return spectrum.eigenvalues, spectrum.frame() + 0 * spectrum.eigenvalues[..., None]

    @quiet
    def project(self, u: ArrayLike) -> Array:
        """The nearest point of the cone."""
        spectrum = self._spectrum(u)
        return spectrum.combine(np.maximum(spectrum.eigenvalues, 0.0))

    @quiet
    def spectral_map(self, u: ArrayLike, function: ScalarFunction) -> Array:
        """sum_j function(lambda_j) c_j. The function is called once, on the array of all eigenvalues."""
        spectrum = self._spectrum(u)
        return spectrum.map(_apply(function, spectrum.eigenvalues))

    @quiet
    def spectral_jacobian(self, u: ArrayLike, function: ScalarFunction, derivative: ScalarFunction) -> list[Blocks]:
        """The diagonal blocks of the Jacobian of `spectral_map`: a pair (rows, values) for each kind of block.

        `rows` has shape (count, size), and `values` has shape (..., count, size, size).
        """
        spectrum = self._spectrum(u)
        return spectrum.jacobian(_apply(function, spectrum.eigenvalues), _apply(derivative, spectrum.eigenvalues))

    @quiet
    def quadratic_representation(self, u: ArrayLike, v: ArrayLike | None = None) -> Array:
        """The matrix P(u) of v -> 2 u∘(u∘v) - (u∘u)∘v, which is UVU for matrices. With `v`, just the vector P(u)v."""
        if v is not None:
            return 2 * self.product(u, self.product(u, v)) - self.product(self.product(u, u), v)
        spectrum = self._spectrum(u)
        matrix = np.zeros((*spectrum.eigenvalues.shape[:-1], self.dim, self.dim))
        for rows, values in spectrum.operator(outer_products, spectrum.eigenvalues):
            matrix[..., rows[:, :, None], rows[:, None, :]] = values
        return matrix

    @quiet
    def block_norms(self, u: ArrayLike) -> Array:
        """The Euclidean norm of each simple block, in the order of `block_sizes`."""
        magnitudes = np.abs(self._element(u))
        return np.hypot.reduceat(magnitudes, self._block_starts, axis=-1) if self.dim else magnitudes

    @cached_property
    def _block_starts(self) -> Indices:
        return np.cumsum(self.block_sizes) - self.block_sizes

    def _spectrum(self, u: ArrayLike) -> Spectrum:
        return self._decompose(self._element(u))

    def _element(self, u: ArrayLike, name: str = "u") -> Array:
        element = as_reals(u, name)
        if element.shape[-1:] != (self.dim,):
            raise ModelError(f"An element of {self!r} has shape (..., {self.dim}), but {name} has {element.shape}.")
        return element

    @property
    def _key(self) -> Hashable:
        return type(self), self._arguments

    def __eq__(self, other: object) -> bool:
        return self._key == other._key if isinstance(other, Cone) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments))})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{self!r} is immutable.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{self!r} is immutable.")


def _apply(function: ScalarFunction, eigenvalues: Array) -> Array:
    values = np.asarray(function(eigenvalues), dtype=float)
    if values.shape not in ((), eigenvalues.shape):
        raise ModelError(f"The function must work entry by entry, but maps {eigenvalues.shape} to {values.shape}.")
    return values

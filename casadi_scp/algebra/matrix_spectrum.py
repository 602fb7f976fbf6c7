"""The spectral decomposition of real, complex and quaternion matrices, by LAPACK."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from . import fields
from .arrays import Array, Indices
from .spectrum import Blocks, PeirceRule, Spectrum, single_block


class Packing(Protocol):
    """How a cone's coordinates map to matrices of `parts` real parts."""

    dim: int
    parts: int

    @property
    def entries(self) -> tuple[Indices, Indices, Indices]: ...

    @property
    def _scales(self) -> Array: ...

    def _unpack(self, u: Array) -> Array: ...

    def _pack_hermitian_part(self, matrix: Array) -> Array: ...


class MatrixSpectrum(Spectrum):
    def __init__(self, cone: Packing, u: Array) -> None:
        self._cone = cone
        # The complex form of a quaternion matrix has each eigenvalue twice.
        self._copies = 2 if cone.parts == 4 else 1
        undefined = np.isnan(u).any(axis=-1, keepdims=True)
        values, self._vectors = np.linalg.eigh(fields.embed(cone._unpack(np.where(undefined, 0.0, u))))
        self.eigenvalues = np.where(undefined, np.nan, values[..., :: self._copies])

    def combine(self, values: Array) -> Array:
        scaled = self._vectors * values.repeat(self._copies, axis=-1)[..., None, :]
        return self._coordinates(scaled @ _adjoint(self._vectors))

    def congruence(self, values: Array, v: Array) -> Array:
        scaled, adjoint = self._vectors * values.repeat(self._copies, axis=-1)[..., None, :], _adjoint(self._vectors)
        inner = adjoint @ fields.embed(self._cone._unpack(v)) @ self._vectors
        return self._coordinates(scaled @ inner @ _adjoint(scaled))

    def frame(self) -> Array:
        vectors = self._vectors.swapaxes(-1, -2)
        if self._copies == 2:
            vectors = _one_of_each_pair(vectors)
        return self._copies * self._coordinates(vectors[..., :, None] * vectors[..., None, :].conj())

    def operator(self, rule: PeirceRule, *arrays: Array) -> list[Blocks]:
        if self._cone.parts == 1:
            return single_block(self._real_operator(rule(*arrays)))
        factors = rule(*arrays).repeat(self._copies, axis=-1).repeat(self._copies, axis=-2)[..., None, :, :]
        basis = fields.embed(self._cone._unpack(np.eye(self._cone.dim)))
        vectors = self._vectors[..., None, :, :]
        adjoint = _adjoint(vectors)
        return single_block(self._coordinates(vectors @ (factors * (adjoint @ basis @ vectors)) @ adjoint))

    def _real_operator(self, factors: Array) -> Array:
        """The products of two eigenvectors are an orthonormal basis in which the operator is diagonal."""
        _, row, column = self._cone.entries
        first, second = self._vectors.take(row, axis=-1), self._vectors.take(column, axis=-1)
        basis = first.take(row, axis=-2) * second.take(column, axis=-2)
        basis += second.take(row, axis=-2) * first.take(column, axis=-2)
        scales = self._cone._scales
        basis *= scales[:, None]
        weights = factors[..., row, column] * (0.25 * scales * scales)
        return (basis * weights[..., None, :]) @ basis.swapaxes(-1, -2)

    def _coordinates(self, matrix: NDArray[Any]) -> Array:
        return self._cone._pack_hermitian_part(fields.extract(matrix, self._cone.parts))


def _adjoint(matrix: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(matrix.conj().swapaxes(-1, -2))


def _one_of_each_pair(vectors: NDArray[Any]) -> NDArray[Any]:
    """From 2n complex eigenvectors in rows, n that are orthonormal over the quaternions, in the same order.

    Every other row will not do: at a repeated eigenvalue, LAPACK's basis mixes the pairs. So this is Gram-Schmidt with
    pivoting, which removes both a chosen vector and its multiple by j from the rest.
    """
    n = vectors.shape[-1] // 2
    pivots, chosen = [], []
    for _ in range(n):
        pivot = np.linalg.norm(vectors, axis=-1, keepdims=True).argmax(axis=-2, keepdims=True)
        vector = np.take_along_axis(vectors, pivot, axis=-2)
        vector /= np.linalg.norm(vector, axis=-1, keepdims=True)
        partner = np.concatenate([-vector[..., n:], vector[..., :n]], axis=-1).conj()
        pair = np.concatenate([vector, partner], axis=-2)
        vectors = vectors - vectors @ _adjoint(pair) @ pair
        pivots.append(pivot)
        chosen.append(vector)
    order = np.concatenate(pivots, axis=-2).argsort(axis=-2)
    return np.take_along_axis(np.concatenate(chosen, axis=-2), order, axis=-2)

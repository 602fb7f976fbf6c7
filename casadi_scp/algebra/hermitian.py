"""Positive semidefinite Hermitian matrices, in one implementation over the scalar field."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError
from . import fields
from .arrays import Array, Indices, as_reals, as_size, quiet, read_only
from .cone import Cone
from .exceptional import AlbertSpectrum
from .matrix_spectrum import MatrixSpectrum
from .orthant import OrthantSpectrum
from .spectrum import Spectrum


class Hermitian(Cone):
    """Positive semidefinite matrices of a given `order`, whose entries have 1, 2, 4 or 8 real `parts`.

    The Jordan product is (UV + VU)/2. The coordinates are the real part's lower triangle by rows, then each imaginary
    part's strict lower triangle by rows. Off-diagonal entries are multiplied by sqrt(2), so that the dot product is
    the trace product.
    """

    order: int
    parts: int

    def __init__(self, order: int, parts: int) -> None:
        order, parts = as_size(order, f"The order of {type(self).__name__}"), as_size(parts, "parts", least=1)
        if parts not in (1, 2, 4, 8):
            raise ModelError(f"parts must be 1, 2, 4 or 8, but is {parts}.")
        if parts == 8 and order != 3:
            raise ModelError(f"Octonion matrices must have order 3, but the order is {order}.")
        vars(self).update(order=order, parts=parts, rank=order, dim=order + parts * order * (order - 1) // 2)

    @cached_property
    def entries(self) -> tuple[Indices, Indices, Indices]:
        """The part, row and column of the matrix entry behind each coordinate."""
        stored = np.stack([np.tri(self.order, k=-1 if part else 0, dtype=bool) for part in range(self.parts)])
        part, row, column = (read_only(np.ascontiguousarray(indices)) for indices in np.nonzero(stored))
        return part, row, column

    @quiet
    def pack(self, matrix: ArrayLike) -> Array:
        """The coordinates of Hermitian matrices of shape (..., parts, order, order). Only lower triangles are read."""
        array, shape = as_reals(matrix, "The matrix"), (self.parts, self.order, self.order)
        if array.shape[-3:] != shape:
            raise ModelError(f"{self!r} packs arrays whose shape ends in {shape}, but the shape is {array.shape}.")
        part, row, column = self.entries
        return array[..., part, row, column] * self._scales

    def unpack(self, u: ArrayLike) -> Array:
        """The matrices with these coordinates, of shape (..., parts, order, order)."""
        return self._unpack(self._element(u))

    def identity(self) -> Array:
        _, row, column = self.entries
        return (row == column).astype(float)

    @cached_property
    def _scales(self) -> Array:
        return np.sqrt(2 - self.identity())

    @cached_property
    def _mirror_signs(self) -> Array:
        return np.where(self.entries[0] == 0, 1.0, -1.0)

    @cached_property
    def _places(self) -> tuple[Indices, Indices]:
        """Where each coordinate stands in the flattened matrix, and where its mirror image does."""
        part, row, column = self.entries
        return (part * self.order + row) * self.order + column, (part * self.order + column) * self.order + row

    def _unpack(self, u: Array) -> Array:
        place, mirror = self._places
        matrix = np.zeros((*u.shape[:-1], self.parts * self.order**2))
        lower = u / self._scales
        matrix[..., mirror] = lower * self._mirror_signs
        matrix[..., place] = lower
        return matrix.reshape(*u.shape[:-1], self.parts, self.order, self.order)

    def _pack_hermitian_part(self, matrix: Array) -> Array:
        place, mirror = self._places
        flat = 0.5 * matrix.reshape(*matrix.shape[:-3], self.parts * self.order**2)
        return (flat.take(place, axis=-1) + self._mirror_signs * flat.take(mirror, axis=-1)) * self._scales

    def _product(self, u: Array, v: Array) -> Array:
        return self._pack_hermitian_part(fields.multiply(self._unpack(u), self._unpack(v)))

    def _decompose(self, u: Array) -> Spectrum:
        if self.order <= 1:
            return OrthantSpectrum(u)
        return AlbertSpectrum(u, _albert_table()) if self.parts == 8 else MatrixSpectrum(self, u)

    @property
    def _arguments(self) -> tuple[int, ...]:
        return self.order, self.parts

    @property
    def _key(self) -> Hashable:
        return Hermitian, self.order, self.parts


class _OverField(Hermitian):
    _PARTS: int

    def __init__(self, n: int) -> None:
        super().__init__(n, self._PARTS)

    @property
    def _arguments(self) -> tuple[int, ...]:
        return (self.order,)


class PSD(_OverField):
    """Real symmetric positive semidefinite n x n matrices, with n(n + 1)/2 coordinates."""

    _PARTS = 1


class HermitianPSD(_OverField):
    """Complex Hermitian positive semidefinite n x n matrices, with n^2 coordinates."""

    _PARTS = 2


class QuaternionPSD(_OverField):
    """Quaternion Hermitian positive semidefinite n x n matrices, with n(2n - 1) coordinates. Here ij = k."""

    _PARTS = 4


class Albert(Hermitian):
    """Octonion Hermitian positive semidefinite 3 x 3 matrices, with 27 coordinates.

    Octonions are pairs of quaternions with (a, b)(c, d) = (ac - conj(d) b, d a + b conj(c)). The units e1 to e7 are
    (i, 0), (j, 0), (k, 0), (0, 1), (0, i), (0, j) and (0, k).
    """

    def __init__(self) -> None:
        super().__init__(3, 8)

    @property
    def _arguments(self) -> tuple[int, ...]:
        return ()


@cache
def _albert_table() -> Array:
    basis = np.eye(27)
    return np.ascontiguousarray(Albert()._product(basis[:, None], basis))

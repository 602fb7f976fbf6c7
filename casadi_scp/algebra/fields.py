"""Matrices over the reals, complex numbers, quaternions and octonions, as real arrays of shape (..., parts, n, n)."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Array


def _conjugate(x: Array) -> Array:
    return np.concatenate([x[:1], -x[1:]])


def _times(x: Array, y: Array) -> Array:
    """Cayley-Dickson doubling: (a, b)(c, d) = (ac - conj(d) b, d a + b conj(c))."""
    if len(x) == 1:
        return x * y
    (a, b), (c, d) = np.split(x, 2), np.split(y, 2)
    return np.concatenate([_times(a, c) - _times(_conjugate(d), b), _times(d, a) + _times(b, _conjugate(c))])


@cache
def _table(parts: int) -> Array:
    """table[c, a, b] is part c of the product of the units a and b."""
    units = np.eye(parts)
    return _times(units[:, :, None], units[:, None, :])


def multiply(left: Array, right: Array) -> Array:
    """The matrix product."""
    if left.shape[-3] == 1:
        return left @ right
    pairs = left[..., :, None, :, :] @ right[..., None, :, :, :]
    return np.moveaxis(np.tensordot(pairs, _table(left.shape[-3]), axes=([-4, -3], [1, 2])), -1, -3)


def embed(matrix: Array) -> NDArray[Any]:
    """A real or complex matrix that multiplies alike. The quaternion matrix A + Bj becomes one of twice the order."""
    if matrix.shape[-3] == 1:
        return matrix[..., 0, :, :]
    first = matrix[..., 0, :, :] + 1j * matrix[..., 1, :, :]
    if matrix.shape[-3] == 2:
        return first
    second = matrix[..., 2, :, :] + 1j * matrix[..., 3, :, :]
    return np.block([[first, second], [-second.conj(), first.conj()]])


def extract(matrix: NDArray[Any], parts: int) -> Array:
    """The inverse of `embed`. It averages the two copies of each part of a quaternion matrix."""
    if parts == 1:
        return matrix[..., None, :, :]
    if parts == 2:
        return np.stack([matrix.real, matrix.imag], axis=-3)
    n = matrix.shape[-1] // 2
    first = 0.5 * matrix[..., :n, :n] + 0.5 * matrix[..., n:, n:].conj()
    second = 0.5 * matrix[..., :n, n:] - 0.5 * matrix[..., n:, :n].conj()
    return np.stack([first.real, first.imag, second.real, second.imag], axis=-3)

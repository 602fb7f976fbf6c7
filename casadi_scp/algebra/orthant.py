"""The nonnegative orthant, whose Jordan product is the entrywise one."""

from __future__ import annotations

import numpy as np

from .arrays import Array, Indices, as_size
from .cone import Cone
from .spectrum import Blocks, PeirceRule, Spectrum


class Nonnegative(Cone):
    """The vectors of n nonnegative entries. The eigenvalues are the entries, in their own order."""

    def __init__(self, n: int) -> None:
        n = as_size(n, "The size of Nonnegative")
        vars(self).update(dim=n, rank=n)

    @property
    def block_sizes(self) -> Indices:
        return np.ones(self.dim, dtype=np.intp)

    def identity(self) -> Array:
        return np.ones(self.dim)

    def _product(self, u: Array, v: Array) -> Array:
        return u * v

    def _decompose(self, u: Array) -> Spectrum:
        return OrthantSpectrum(u)

    @property
    def _arguments(self) -> tuple[int]:
        return (self.dim,)


class OrthantSpectrum(Spectrum):
    def __init__(self, u: Array) -> None:
        self.eigenvalues = u

    def combine(self, values: Array) -> Array:
        return values

    def congruence(self, values: Array, v: Array) -> Array:
        return values * values * v

    def frame(self) -> Array:
        size = self.eigenvalues.shape[-1]
        return np.broadcast_to(np.eye(size), (*self.eigenvalues.shape, size))

    def operator(self, rule: PeirceRule, *arrays: Array) -> list[Blocks]:
        rows = np.arange(self.eigenvalues.shape[-1])[:, None]
        return [Blocks(rows, rule(*(array[..., None] for array in arrays)))] if rows.size else []

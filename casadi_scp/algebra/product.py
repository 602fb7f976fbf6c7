"""A product of cones, which is a cone. Equal factors are computed as one batch, wherever they stand."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from .arrays import Array, Indices, read_only
from .cone import Cone
from .orthant import Nonnegative
from .spectrum import Blocks, PeirceRule, Spectrum

_HALF_LINE = Nonnegative(1)
_SHOWN = 4


class _Group(NamedTuple):
    """All the blocks that are one simple cone, and where their coordinates and eigenvalues stand."""

    cone: Cone
    rows: Indices  # (count, cone.dim)
    slots: Indices  # (count, cone.rank)


class Product(Cone):
    """The Cartesian product of `cones`. Its coordinates and eigenvalues are theirs, one after another.

    Attributes:
        cones: The factors. One that is itself a `Product` is replaced by its own factors.
        offsets: `cones[k]` has the coordinates `offsets[k]:offsets[k + 1]`.
    """

    cones: tuple[Cone, ...]
    offsets: Indices

    def __init__(self, cones: Iterable[Cone] = ()) -> None:
        if not isinstance(cones, Iterable):
            raise ModelError(f"Product takes a list of cones such as [PSD(2), Nonnegative(3)], but got {cones!r}.")
        factors: list[Cone] = []
        for k, cone in enumerate(cones):
            if not isinstance(cone, Cone):
                raise ModelError(f"cones[{k}] must be a cone such as PSD(2) or Nonnegative(3), but is {cone!r}.")
            factors.extend(cone.cones if isinstance(cone, Product) else [cone])
        offsets = read_only(np.cumsum([0, *(cone.dim for cone in factors)], dtype=np.intp))
        ranks = np.array([cone.rank for cone in factors], dtype=np.intp)
        weights = read_only(np.array([cone.trace_weight for cone in factors], dtype=float).repeat(ranks))
        vars(self).update(
            cones=tuple(factors), offsets=offsets, dim=int(offsets[-1]), rank=len(weights), trace_weight=weights
        )

    @cached_property
    def block_sizes(self) -> Indices:
        return read_only(np.concatenate([np.zeros(0, dtype=np.intp), *(cone.block_sizes for cone in self.cones)]))

    def identity(self) -> Array:
        result = np.empty(self.dim)
        for cone, rows, _ in self._groups:
            result[rows] = cone.identity()
        return result

    @cached_property
    def _groups(self) -> list[_Group]:
        starts: dict[Cone, tuple[list[int], list[int]]] = {}
        row = slot = 0
        for cone in self.cones:
            if cone.dim:
                simple = _HALF_LINE if isinstance(cone, Nonnegative) else cone
                rows, slots = starts.setdefault(simple, ([], []))
                rows.extend(range(row, row + cone.dim, simple.dim))
                slots.extend(range(slot, slot + cone.rank, simple.rank))
            row, slot = row + cone.dim, slot + cone.rank
        return [
            _Group(cone, np.add.outer(rows, np.arange(cone.dim)), np.add.outer(slots, np.arange(cone.rank)))
            for cone, (rows, slots) in starts.items()
        ]

    @cached_property
    def _reversed_slots(self) -> Indices:
        """Takes the eigenvalues of each block in the opposite order."""
        order = np.empty(self.rank, dtype=np.intp)
        for group in self._groups:
            order[group.slots] = group.slots[:, ::-1]
        return order

    def _product(self, u: Array, v: Array) -> Array:
        result = np.empty(np.broadcast(u, v).shape)
        for cone, rows, _ in self._groups:
            result[..., rows] = cone._product(u.take(rows, axis=-1), v.take(rows, axis=-1))
        return result

    def _decompose(self, u: Array) -> Spectrum:
        return _ProductSpectrum(self, u)

    @property
    def _arguments(self) -> tuple[tuple[Cone, ...]]:
        return (self.cones,)

    def __repr__(self) -> str:
        names = [repr(cone) for cone in self.cones[:_SHOWN]]
        if len(self.cones) > _SHOWN:
            names.append(f"... {len(self.cones) - _SHOWN} more")
        return f"Product([{', '.join(names)}])"


class _ProductSpectrum(Spectrum):
    def __init__(self, product: Product, u: Array) -> None:
        self._shape = u.shape
        self._spectra = [(group, group.cone._decompose(u.take(group.rows, axis=-1))) for group in product._groups]
        self.eigenvalues = np.empty((*u.shape[:-1], product.rank))
        for group, spectrum in self._spectra:
            self.eigenvalues[..., group.slots] = spectrum.eigenvalues

    def combine(self, values: Array) -> Array:
        result = np.empty(self._shape)
        for group, spectrum in self._spectra:
            result[..., group.rows] = spectrum.combine(values.take(group.slots, axis=-1))
        return result

    def congruence(self, values: Array, v: Array) -> Array:
        result = np.empty(self._shape)
        for (_, rows, slots), spectrum in self._spectra:
            result[..., rows] = spectrum.congruence(values.take(slots, axis=-1), v.take(rows, axis=-1))
        return result

    def frame(self) -> Array:
        frame = np.zeros((*self.eigenvalues.shape, self._shape[-1]))
        for group, spectrum in self._spectra:
            frame[..., group.slots[:, :, None], group.rows[:, None, :]] = spectrum.frame()
        return frame

    def operator(self, rule: PeirceRule, *arrays: Array) -> list[Blocks]:
        result = []
        for group, spectrum in self._spectra:
            (blocks,) = spectrum.operator(rule, *(array.take(group.slots, axis=-1) for array in arrays))
            result.append(Blocks(group.rows.copy(), blocks.values[..., 0, :, :]))
        return result

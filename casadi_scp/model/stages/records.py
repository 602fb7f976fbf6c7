"""Lists of records that are stored as one array for each field, and the array operations that they share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..expressions import Indices, Vector

_Self = TypeVar("_Self", bound="Records")


class Records:
    """The base of dataclasses whose fields are arrays of one length. Entry k of each field belongs to record k."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self: _Self, chosen: Any) -> _Self:
        """The records that a mask, a slice or an array of positions chooses."""
        return type(self)(*(field[chosen] for field in vars(self).values()))

    def followed_by(self: _Self, *others: _Self) -> _Self:
        fields = zip(*(vars(records).values() for records in (self, *others)), strict=True)
        return type(self)(*map(np.concatenate, fields))


@dataclass(frozen=True)
class Triplets(Records):
    """A sparse matrix of numbers. Values with the same row and column add up."""

    row: Indices
    column: Indices
    value: Vector


NO_INDICES = np.zeros(0, dtype=int)
NO_TRIPLETS = Triplets(NO_INDICES, NO_INDICES, np.zeros(0))


def summed_by_pair(first: Indices, second: Indices, values: Vector) -> tuple[Indices, Indices, Vector]:
    """The distinct pairs (first, second) in that order, and the sum of each one's values. Sums of zero are left out.

    `second` is not negative.
    """
    width = int(second.max(initial=0)) + 1
    keys, pair_of_value = np.unique(first * width + second, return_inverse=True)
    sums = np.bincount(pair_of_value, values, keys.size).astype(float)
    is_kept = sums != 0
    return keys[is_kept] // width, keys[is_kept] % width, sums[is_kept]


def ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """The ranges starts[k] : starts[k] + lengths[k], one after another: the k of each entry, and the entry."""
    owner = np.repeat(np.arange(starts.size), lengths)
    entries_before = np.cumsum(lengths) - lengths
    return owner, np.arange(owner.size) + (starts - entries_before)[owner]

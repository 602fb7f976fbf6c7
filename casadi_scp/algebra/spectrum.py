"""A spectral decomposition u = sum_j lambda_j c_j, held in whatever form is cheapest for its algebra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import EPSILON, Array, Indices

# Takes arrays of shape (..., rank) for a simple block, and gives one factor per Peirce space: (..., rank, rank).
PeirceRule = Callable[..., Array]


class Blocks(NamedTuple):
    """Equally sized diagonal blocks of a symmetric matrix: `values[..., k, :, :]` has rows and columns `rows[k]`."""

    rows: Indices  # (count, size)
    values: Array  # (..., count, size, size)


class Spectrum(ABC):
    """The eigenvalues of a batch of elements, with NaN for each block that is not finite, and what they map to."""

    eigenvalues: Array

    @abstractmethod
    def combine(self, values: Array) -> Array:
        """sum_j values_j c_j, for values that agree wherever the eigenvalues of a block do."""

    @abstractmethod
    def frame(self) -> Array:
        """The idempotents c_j, of shape (..., rank, dim)."""

    @abstractmethod
    def operator(self, rule: PeirceRule, *arrays: Array) -> list[Blocks]:
        """The linear map that scales the Peirce space (i, j) of each block by `rule(*arrays)[..., i, j]`."""

    def congruence(self, values: Array, v: Array) -> Array:
        """P(a) v for a = `combine(values)`, which scales the Peirce space (i, j) of v by values_i values_j."""
        result = np.empty(v.shape)
        for rows, blocks in self.operator(outer_products, values):
            result[..., rows] = (blocks @ v[..., rows, None])[..., 0]
        return result

    def map(self, values: Array) -> Array:
        # The added zero is NaN for a block that is not finite, whatever the function made of it.
        return self.combine(values + 0 * self.eigenvalues)

    def jacobian(self, values: Array, slopes: Array) -> list[Blocks]:
        """The derivative of `map`, from the scalar function's values and slopes at the eigenvalues."""
        zero = 0 * self.eigenvalues
        return self.operator(_divided_differences, self.eigenvalues, values + zero, slopes + zero)


def outer_products(values: Array) -> Array:
    return values[..., :, None] * values[..., None, :]


def single_block(matrix: Array) -> list[Blocks]:
    return [Blocks(np.arange(matrix.shape[-1])[None], matrix[..., None, :, :])]


def _divided_differences(points: Array, values: Array, slopes: Array) -> Array:
    if points.shape[-1] == 1:
        return slopes[..., None]
    gap = points[..., :, None] - points[..., None, :]
    rise = values[..., :, None] - values[..., None, :]
    mean_slope = 0.5 * slopes[..., :, None] + 0.5 * slopes[..., None, :]
    # Where the mean slope explains the rise to within its rounding error, the quotient knows no better. Unlike a
    # threshold on the gap, this holds at every scale and across a kink.
    noise = 8 * EPSILON * (np.abs(values) + np.abs(points * slopes))
    explained = np.abs(rise - mean_slope * gap) <= noise[..., :, None] + noise[..., None, :]
    return np.where((gap == 0) | explained & np.isfinite(mean_slope), mean_slope, rise / gap)

"""The linear map from the cones' coordinates to the shapes of `sol.sigma`, as tables for C."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chordal.model import SplitPlacement
from ..chordal.split import Split
from ..model.constraints import Placement
from ..model.derivatives import Indices
from ..model.expressions import Vector


@dataclass(frozen=True)
class Shapes:
    """Entry `entry[k]` of the flattened shapes has the term `weight[k]` times coordinate `coordinate[k]`."""

    dimensions: list[tuple[int, ...]]
    start: Indices  # of each cone among the entries
    first_term: Indices  # of each cone
    entry: Indices
    coordinate: Indices
    weight: Vector


def read_shapes(placements: list[Placement]) -> Shapes:
    dimensions, start, terms = [], [0], [np.zeros((3, 0))]
    for placement in placements:
        shape, own = (
            _split_terms(placement.split) if isinstance(placement, SplitPlacement) else _probed_terms(placement)
        )
        terms.append(own + [[start[-1]], [placement.start], [0]])
        dimensions.append(shape)
        start.append(start[-1] + math.prod(shape))
    entry, coordinate, weight = np.hstack(terms)
    first_term = np.cumsum([own.shape[1] for own in terms])
    return Shapes(dimensions, np.array(start), first_term, entry.astype(int), coordinate.astype(int), weight)


def _probed_terms(placement: Placement) -> tuple[tuple[int, ...], Vector]:
    """Probes `Placement.to_user`, in which no entry has two terms with coordinates of the same parity."""
    numbers, terms = np.arange(1.0, placement.cone.dim + 1), []
    for chosen in (numbers % 2, 1 - numbers % 2):
        weights, numbered = _as_real(placement.to_user(chosen)), _as_real(placement.to_user(chosen * numbers))
        entry = np.flatnonzero(weights)
        coordinate = np.rint(numbered.flat[entry] / weights.flat[entry]) - 1
        terms.append(np.stack([entry, coordinate, weights.flat[entry]]))
    return weights.shape, np.hstack(terms)


def _split_terms(split: Split) -> tuple[tuple[int, ...], Vector]:
    """They sum the cliques to G, in the order of the cliques."""
    shape, rows = (split.whole.parts, split.whole.order, split.whole.order), np.arange(split.weight.size)
    is_mirrored = split.row != split.column
    weight = np.where(is_mirrored, 0.5**0.5, 1.0) / split.weight
    lower = np.stack([np.ravel_multi_index((split.part, split.row, split.column), shape), rows, weight])
    upper = np.stack([np.ravel_multi_index((split.part, split.column, split.row), shape), rows, weight])
    upper[2] *= 1 - 2 * split.part
    terms = np.hstack([lower, upper[:, is_mirrored]])
    return shape[1:] if split.whole.parts == 1 else shape, terms[:, terms[1].argsort(kind="stable")]


def flattened(values: list[Any]) -> Vector:
    """Arrays shaped as in `sol.sigma`, as C has them."""
    return np.concatenate([np.zeros(0), *(_as_real(value).ravel() for value in values)])


def _as_real(value: Any) -> Vector:
    return np.stack([value.real, value.imag]) if np.iscomplexobj(value) else value

"""The linear map from the cones' coordinates to the shapes of `sol.sigma`, as tables for C."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..chordal.model import SplitPlacement
from ..chordal.split import Split
from ..model.constraints import Placement
from ..model.expressions import Indices, Vector


class Terms(NamedTuple):
    """Entry `entry[k]` of the flattened shapes has the term `weight[k]` times coordinate `coordinate[k]`."""

    entry: Indices
    coordinate: Indices
    weight: Vector


@dataclass(frozen=True)
class Shapes:
    dimensions: list[tuple[int, ...]]  # of each cone
    start: Indices  # of each cone among the entries, and then their number
    first_term: Indices  # of each cone, and then the number of terms
    terms: Terms


def read_shapes(placements: list[Placement]) -> Shapes:
    dimensions, start, first_term, all_terms = [], [0], [0], []
    for placement in placements:
        if isinstance(placement, SplitPlacement):
            shape, terms = _split_terms(placement.split)
        else:
            shape, terms = _probed_terms(placement)
        all_terms.append(Terms(start[-1] + terms.entry, placement.start + terms.coordinate, terms.weight))
        dimensions.append(shape)
        start.append(start[-1] + math.prod(shape))
        first_term.append(first_term[-1] + terms.entry.size)
    return Shapes(dimensions, np.array(start), np.array(first_term), _joined(all_terms))


def _joined(pieces: list[Terms]) -> Terms:
    none = Terms(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    return Terms._make(map(np.concatenate, zip(none, *pieces, strict=True)))


def _probed_terms(placement: Placement) -> tuple[tuple[int, ...], Terms]:
    """Probes `Placement.to_user`, in which no entry has two terms with coordinates of the same parity.

    With ones at the coordinates of one parity, an entry is its term's weight. With each coordinate's number from 1
    there instead, it is that weight times the number.
    """
    numbers, pieces = np.arange(1.0, placement.cone.dim + 1), []
    for ones in (numbers % 2, 1 - numbers % 2):
        weights, numbered = _as_real(placement.to_user(ones)), _as_real(placement.to_user(ones * numbers))
        entry = np.flatnonzero(weights)
        coordinate = np.rint(numbered.flat[entry] / weights.flat[entry]).astype(int) - 1
        pieces.append(Terms(entry, coordinate, weights.flat[entry]))
    return weights.shape, _joined(pieces)


def _split_terms(split: Split) -> tuple[tuple[int, ...], Terms]:
    """They sum the cliques to G. They are in the order of the cliques, on which the completion in C relies."""
    shape, rows = (split.whole.parts, split.whole.order, split.whole.order), np.arange(split.weight.size)
    is_mirrored = split.i != split.j
    weight = np.where(is_mirrored, 0.5**0.5, 1.0) / split.weight
    mirror_weight = np.where(split.part == 0, weight, -weight)
    lower = np.ravel_multi_index((split.part, split.i, split.j), shape)
    upper = np.ravel_multi_index((split.part, split.j, split.i), shape)
    mirrored = Terms(upper[is_mirrored], rows[is_mirrored], mirror_weight[is_mirrored])
    terms = _joined([Terms(lower, rows, weight), mirrored])
    by_row = terms.coordinate.argsort(kind="stable")
    return shape[1:] if split.whole.parts == 1 else shape, Terms._make(array[by_row] for array in terms)


def flattened(values: list[Any]) -> Vector:
    """Arrays shaped as in `sol.sigma`, as C has them."""
    return np.concatenate([np.zeros(0), *(_as_real(value).ravel() for value in values)])


def _as_real(value: Any) -> Vector:
    return np.stack([value.real, value.imag]) if np.iscomplexobj(value) else value

"""The elements of partitioned quasi-Newton: the terms of f and the rows of c whose Hessians the runtime estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..expressions import Indices
from ..memory import require_memory
from .calculus import StageDerivatives
from .records import NO_INDICES, ranges
from .stage import Stage

_VECTORS = 6  # SECANT_VECTORS in runtime/stages/secants.c
_BYTES_AN_ESTIMATE = 64  # in the tables that are built for each entry of an estimated Hessian
_TERM_OF_F = -1


@dataclass(frozen=True)
class Secants:
    """Element e has the slopes start[e] : start[e + 1], which the varying pass gives as its fourth output."""

    start: Indices  # [element + 1]
    variable: Indices  # [slope] its place in x
    row: Indices  # [element] the row of c whose multiplier weighs it, or -1 for a term of f
    place: Indices  # in the varying Hessian, for each element's lower triangle by rows

    @property
    def memory(self) -> int:
        """The doubles that runtime/stages/secants.c keeps."""
        return _VECTORS * self.variable.size + self.place.size


def elements_of(stages: list[tuple[Stage, StageDerivatives]]) -> tuple[Secants, list[Indices]]:
    """The elements, still without `place`, and for each stage the numbers of its slopes as a table [entry, copy].

    Each row of a stage's `slopes` is one element in each copy. They are numbered by stage, by copy and then by row.
    """
    sizes, variables, rows, tables = [NO_INDICES], [NO_INDICES], [NO_INDICES], []
    first_slope = 0
    for stage, derivatives in stages:
        slopes = derivatives.slopes
        if slopes is None:
            tables.append(np.zeros((0, stage.copies), dtype=int))
            continue
        by_row = np.argsort(slopes.row, kind="stable")
        own_rows, row_sizes = np.unique(slopes.row, return_counts=True)
        model_rows = np.full((own_rows.size, stage.copies), _TERM_OF_F)
        model_rows[own_rows >= 0] = stage.rows[own_rows[own_rows >= 0]]
        sizes.append(np.tile(row_sizes, stage.copies))
        variables.append(stage.variables[slopes.column[by_row]].ravel(order="F"))
        rows.append(model_rows.ravel(order="F"))
        first_of_copy = first_slope + by_row.size * np.arange(stage.copies)
        tables.append(first_of_copy + np.argsort(by_row)[:, None])
        first_slope += by_row.size * stage.copies
    start = np.concatenate([[0], np.cumsum(np.concatenate(sizes))])
    return Secants(start, np.concatenate(variables), np.concatenate(rows), NO_INDICES), tables


def estimated_entries(secants: Secants) -> tuple[Indices, Indices]:
    """The two variables of each entry that `place` counts."""
    if not secants.row.size:
        return NO_INDICES, NO_INDICES
    sizes = np.diff(secants.start)
    require_memory(
        _BYTES_AN_ESTIMATE * int((sizes * (sizes + 1) // 2).sum()),
        f"estimating the curvature of a row or a term of f with {sizes.max():,} variables",
        "Write it as a sum of smaller terms.",
    )
    # Slope i meets those from the first of its element up to itself.
    first = np.repeat(secants.start[:-1], sizes)
    i, j = ranges(first, np.arange(first.size) - first + 1)
    return secants.variable[i], secants.variable[j]

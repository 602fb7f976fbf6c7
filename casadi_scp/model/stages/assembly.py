"""Lays the stages' derivatives out in the model's patterns."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from ..expressions import Expression, Indices
from ..memory import require_memory
from .calculus import Entries, StageDerivatives
from .chain import Chain
from .kernels import ONE, WORK, Pass, Sum, kernel_of, swept_kernel
from .stage import Stage
from .terms import Terms

_NONE = np.zeros(0, dtype=int)
_SECANT_VECTORS = 6
_BYTES_AN_ESTIMATE = 64  # in the tables that are built for each entry of an estimated Hessian


@dataclass(frozen=True)
class Secants:
    """The terms of f and the rows of c whose Hessians are estimated, each on its own variables."""

    start: Indices  # of each element in `variable`, and in the fourth output of the varying pass
    variable: Indices
    row: Indices  # of c, or -1 for a term of f
    place: Indices  # in the varying Hessian, for each element's lower triangle by rows

    @property
    def memory(self) -> int:
        """The doubles that runtime/stages/secants.c keeps."""
        return _SECANT_VECTORS * self.variable.size + self.place.size


@dataclass(frozen=True)
class Numbers:
    """The derivatives that are known without CasADi. In the two matrices, `node` is a column."""

    slope: Terms  # a part of f's gradient. `node` is a slot of `chain`, or else NUMBER.
    jacobian: Terms
    hessian: Terms
    chain: Chain | None = None


class Assembly:
    """The patterns, and the passes that fill them, as `Derivatives` describes."""

    def __init__(self, n: int, m: int, known: Numbers, stages: list[tuple[Stage, StageDerivatives]]) -> None:
        self._n, self._m, self._known, self._stages = n, m, known, stages
        self._lay_out_jacobian()
        self._lay_out_hessian()

    def _lay_out_jacobian(self) -> None:
        known, m = self._known.jacobian, max(self._m, 1)
        keys = [
            _no_entries(stage)
            if d.jacobian is None
            else stage.variables[d.jacobian.column] * m + stage.rows[d.jacobian.row]
            for stage, d in self._stages
        ]
        pattern, (self._known_place, *self._jacobian_places) = _merged([known.node * m + known.row, *keys])
        self.jacobian_column, self.jacobian_row = np.divmod(pattern, m)
        # A nonzero is filled by one pass. So what adds to one that varies, in any copy, counts as varying too.
        self._varies = [_NONE > 0 if d.varies is None else d.varies for _, d in self._stages]
        self._is_varying, marked = np.zeros(pattern.size, dtype=bool), -1
        while marked < sum(map(np.count_nonzero, self._varies)):
            marked = sum(map(np.count_nonzero, self._varies))
            for varies, places in zip(self._varies, self._jacobian_places, strict=True):
                self._is_varying[places[varies]] = True
            self._varies = [self._is_varying[places].sum(axis=1) > 0 for places in self._jacobian_places]
        (self.jacobian_varying,) = np.nonzero(self._is_varying)

    def _lay_out_hessian(self) -> None:
        known, n = self._known.hessian, self._n

        def keys(first: Indices, second: Indices) -> Indices:
            return np.maximum(first, second) * n + np.minimum(first, second)

        def keys_of(stage: Stage, entries: Entries | None) -> Indices:
            if entries is None:
                return _no_entries(stage)
            return keys(stage.variables[entries.row], stage.variables[entries.column])

        constant, (self._known_curvature, *self._constant_places) = _merged(
            [keys(known.row, known.node), *(keys_of(stage, d.constant_hessian) for stage, d in self._stages)]
        )
        start, variable, row, self._slope_places = self._elements()
        varying, (place, *self._hessian_places) = _merged(
            [keys(*variable[_triangles(start)]), *(keys_of(stage, d.hessian) for stage, d in self._stages)]
        )
        self.secants = Secants(start, variable, row, place)
        self.hessian_column, self.hessian_row = np.divmod(np.concatenate([constant, varying]), n)
        self.n_hessian_constant = constant.size

    def _elements(self) -> tuple[Indices, Indices, Indices, list[Indices]]:
        sizes, variables, rows, places, used = [_NONE], [_NONE], [_NONE], [], 0
        for stage, d in self._stages:
            if d.slopes is None:
                places.append(_no_entries(stage))
                continue
            order = np.argsort(d.slopes.row, kind="stable")
            own, counts = np.unique(d.slopes.row, return_counts=True)
            sizes.append(np.tile(counts, stage.copies))
            variables.append(stage.variables[d.slopes.column[order]].ravel(order="F"))
            rows.append(np.vstack([stage.rows, np.full(stage.copies, -1)])[np.maximum(own, -1)].ravel(order="F"))
            places.append(used + np.argsort(order)[:, None] + order.size * np.arange(stage.copies))
            used += order.size * stage.copies
        start = np.concatenate([[0], np.cumsum(np.concatenate(sizes))])
        return start, np.concatenate(variables), np.concatenate(rows), places

    def constants(self) -> Pass:
        known, is_fixed = self._known, ~self._is_varying[self._known_place]
        sums = [
            _constant_sum(0, self._known_place[is_fixed], known.jacobian.weight[is_fixed]),
            _constant_sum(1, self._known_curvature, known.hessian.weight),
        ]
        kernels = []
        for (stage, d), varies, jacobian, hessian in zip(
            self._stages, self._varies, self._jacobian_places, self._constant_places, strict=True
        ):
            outputs = {0: (_chosen(d.jacobian, ~varies), jacobian[~varies]), 1: (_chosen(d.constant_hessian), hessian)}
            kernels += kernel_of(stage, outputs, reads_x=False)
        return Pass((self._is_varying.size, self.n_hessian_constant), _filled(sums), kernels)

    def varying(self) -> Pass:
        known, is_moved = self._known, self._is_varying[self._known_place]
        rank = np.cumsum(self._is_varying) - 1
        sums = [
            Sum(0, ONE if known.chain is None else WORK, known.slope.row, known.slope.node, known.slope.weight),
            _constant_sum(1, rank[self._known_place[is_moved]], known.jacobian.weight[is_moved]),
        ]
        kernels = []
        for (stage, d), varies, jacobian, hessian, slopes in zip(
            self._stages, self._varies, self._jacobian_places, self._hessian_places, self._slope_places, strict=True
        ):
            if d.sweeps is not None:
                kernels.append(swept_kernel(stage, d.sweeps, rank[jacobian], hessian))
                continue
            outputs = {
                0: (d.gradient, stage.variables),
                1: (_chosen(d.jacobian, varies), rank[jacobian[varies]]),
                2: (_chosen(d.hessian), hessian),
                3: (_chosen(d.slopes), slopes),
            }
            kernels += kernel_of(stage, outputs, (d.weight, d.y))
        n_hessian = self.hessian_row.size - self.n_hessian_constant
        sizes = self._n, self.jacobian_varying.size, n_hessian, self.secants.variable.size
        return Pass(sizes, _filled(sums), kernels, known.chain)


def _no_entries(stage: Stage) -> Indices:
    return np.zeros((0, stage.copies), dtype=int)


def _merged(tables: list[Indices]) -> tuple[Indices, list[Indices]]:
    """The distinct keys in order, and each table with its keys replaced by their places."""
    keys = np.concatenate([table.ravel() for table in tables])
    pattern, places = np.unique(keys, return_inverse=True) if keys.size else (keys, keys)
    ends = accumulate(table.size for table in tables)
    return pattern, [
        places[end - table.size : end].reshape(table.shape) for table, end in zip(tables, ends, strict=True)
    ]


def _triangles(start: Indices) -> Indices:
    """The pairs (i, j) with j <= i inside each range start[k]:start[k + 1], by rows."""
    if start.size == 1:
        return np.zeros((2, 0), dtype=int)
    sizes = np.diff(start)
    require_memory(
        _BYTES_AN_ESTIMATE * int((sizes * (sizes + 1) // 2).sum()),
        f"estimating the curvature of a row or a term of f with {sizes.max(initial=0):,} variables",
        "Write it as a sum of smaller terms.",
    )
    first = np.repeat(start[:-1], sizes)
    lengths = np.arange(first.size) - first + 1
    i = np.repeat(np.arange(first.size), lengths)
    return np.stack([i, np.arange(i.size) - (np.cumsum(lengths) - lengths - first)[i]])


def _constant_sum(output: int, row: Indices, value: NDArray[np.float64]) -> Sum:
    return Sum(output, ONE, row, np.zeros_like(row), value)


def _chosen(entries: Entries | None, chosen: NDArray[np.bool_] | None = None) -> Expression | None:
    if entries is None or chosen is not None and not chosen.any():
        return None
    return entries.values if chosen is None else entries[chosen].values


def _filled(sums: list[Sum]) -> list[Sum]:
    return [term for term in sums if term.row.size]

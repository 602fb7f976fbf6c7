"""Lays the stages' derivatives out in the model's patterns."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..expressions import Expression, Indices
from ..memory import require_memory
from .calculus import Entries, StageDerivatives
from .kernels import ONE, Kernel, P, Pass, Sum, X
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
    """What is known without CasADi. Nodes count [1; x; p]."""

    values: Terms  # the affine part of [f; c]
    slope: Terms  # the constant part of f's gradient
    jacobian: Terms  # here and below, `node` is a column
    hessian: Terms


class Assembly:
    """The patterns, and the passes that fill them, as `Derivatives` describes."""

    def __init__(
        self, n: int, m: int, quadratic: bool, known: Numbers, stages: list[tuple[Stage, StageDerivatives]]
    ) -> None:
        self._n, self._m, self._quadratic, self._known, self._stages = n, m, quadratic, known, stages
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
            *self._affine_sums(0, known.slope if self._quadratic else known.slope[:0]),
            _constant_sum(1, self._known_place[is_fixed], known.jacobian.weight[is_fixed]),
            _constant_sum(2, self._known_curvature, known.hessian.weight),
        ]
        kernels = [
            _kernel(
                stage,
                None,
                [
                    (d.gradient if self._quadratic else None, stage.variables),
                    (_chosen(d.jacobian, ~varies), jacobian[~varies]),
                    (_chosen(d.constant_hessian), hessian),
                ],
                reads_x=False,
            )
            for (stage, d), varies, jacobian, hessian in zip(
                self._stages, self._varies, self._jacobian_places, self._constant_places, strict=True
            )
        ]
        return _pass((self._n * self._quadratic, self._is_varying.size, self.n_hessian_constant), sums, kernels)

    def values(self) -> Pass:
        terms = self._known.values
        f, c = terms[terms.row == 0], terms[terms.row > 0]
        sums = [*self._affine_sums(0, f), *self._affine_sums(1, Terms(c.row - 1, c.node, c.weight))]
        kernels = [
            _kernel(stage, None, [(_objective(stage), np.zeros((1, stage.copies), dtype=int)), (stage.c, stage.rows)])
            for stage, _ in self._stages
        ]
        return _pass((1, self._m), sums, kernels)

    def varying(self) -> Pass:
        known, is_moved = self._known, self._is_varying[self._known_place]
        rank = np.cumsum(self._is_varying) - 1
        sums = [
            *self._affine_sums(0, known.slope[:0] if self._quadratic else known.slope),
            _constant_sum(1, rank[self._known_place[is_moved]], known.jacobian.weight[is_moved]),
        ]
        kernels = [
            _kernel(
                stage,
                d,
                [
                    (None if self._quadratic else d.gradient, stage.variables),
                    (_chosen(d.jacobian, varies), rank[jacobian[varies]]),
                    (_chosen(d.hessian), hessian),
                    (_chosen(d.slopes), slopes),
                ],
            )
            for (stage, d), varies, jacobian, hessian, slopes in zip(
                self._stages, self._varies, self._jacobian_places, self._hessian_places, self._slope_places, strict=True
            )
        ]
        n_hessian = self.hessian_row.size - self.n_hessian_constant
        sizes = self._n * (not self._quadratic), self.jacobian_varying.size, n_hessian, self.secants.variable.size
        return _pass(sizes, sums, kernels)

    def _affine_sums(self, output: int, terms: Terms) -> list[Sum]:
        if not len(terms):
            return []
        sources = np.searchsorted([1, 1 + self._n], terms.node, "right")
        parts = ((ONE, 0, terms[sources == 0]), (X, 1, terms[sources == 1]), (P, 1 + self._n, terms[sources == 2]))
        return [Sum(output, source, part.row, part.node - first, part.weight) for source, first, part in parts]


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


def _objective(stage: Stage) -> Expression | None:
    terms = ca.vertcat(stage.f, stage.r**2 / 2) if stage.r.numel() else stage.f
    return None if not terms.numel() else terms if terms.numel() == 1 else ca.sum1(terms)


def _kernel(
    stage: Stage,
    multipliers: StageDerivatives | None,
    outputs: list[tuple[Expression | None, Indices]],
    reads_x: bool = True,
) -> Kernel | None:
    if not any(column is not None and column.numel() for column, _ in outputs):
        return None
    none, no_places = type(stage.x)(0, 1), _no_entries(stage)
    inputs = [stage.x if reads_x else none, stage.p, none, none, stage.data]
    reads = [stage.variables if reads_x else no_places, stage.parameters, no_places, no_places]
    if multipliers is not None:
        inputs[2:4] = multipliers.weight, multipliers.y
        reads[2:4] = np.zeros((1, stage.copies), dtype=int), stage.rows
    function = ca.Function("stage", inputs, [none if column is None else column for column, _ in outputs])
    adds = tuple(no_places if column is None else places for column, places in outputs)
    return Kernel(function, tuple(reads), stage.numbers, adds)


def _pass(sizes: tuple[int, ...], sums: list[Sum], kernels: list[Kernel | None]) -> Pass:
    return Pass(sizes, [term for term in sums if term.row.size], [kernel for kernel in kernels if kernel is not None])

"""One robust least-squares fit to the logarithms of an instance's data, as in runtime/problem/fit.c.

It looks for a unit of each variable, of each row and of f in which the data are near one. Only the start depends on the
origin, and it counts only as far as the other data agree with it.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..model.evaluator import Expansion
from ..model.expressions import Indices, Vector
from ..model.instance import INFINITE
from .rows import Rows

_SPREAD = 4.0  # a datum that is this many powers of two off the fit may be an accident, and loses weight beyond
_SWEEPS = 12  # each carries information one stage further; many would let a long chain drift off exponentially
_NOISE = 1e-13  # a coefficient or a residual below this share of the others in its row is rounding, such as cos(pi / 2)


class _Kind(IntEnum):
    COEFFICIENT = 0  # an entry of the Jacobian
    RESIDUAL = 1  # of an equality, a violated inequality or an entry of a cone
    USER_UNIT = 2  # the number 1, for each variable
    START = 3
    LIMIT = 4  # the width of a variable's bounds, or the room that an inequality has at the start
    SLOPE = 5  # of f
    CURVATURE = 6  # of f, on the diagonal


@dataclass(frozen=True)
class _Data:
    """Datum k asks that log[k] + power[k] * column_log[column[k]] - row_log[row[k]] be zero.

    Column n and row m + 1 stand for none, and row m is the objective. Logarithms are to base 2.
    """

    log: Vector
    power: Vector  # 2 for a second derivative, and otherwise 1
    column: Indices
    row: Indices
    kind: Indices


def fit_logarithms(rows: Rows, point: Expansion, x0: Vector) -> tuple[Vector, Vector]:
    """The logarithms of the units of x, and of those of c. `point` carries the Hessian of f."""
    fit = _Fit(rows, _collect_data(rows, point, x0))
    fit.move_rows()
    fit.move_rows()
    for _ in range(_SWEEPS):
        fit.move_columns()
        fit.move_common_factor()
        fit.move_rows()
    return fit.column_log[: rows.n], fit.row_log[: rows.m]


def _collect_data(rows: Rows, point: Expansion, x0: Vector) -> _Data:
    n, m, variables = rows.n, rows.m, np.arange(rows.n)
    objective_row, no_row, no_column = m, m + 1, n
    slopes, coefficients, largest_in_row = np.abs(point.gradient), np.abs(point.jacobian.data), np.zeros(m)
    np.fmax.at(largest_in_row, rows.entry_row, coefficients)
    terms = rows.by_row(coefficients * np.abs(point.x)[rows.entry_column])
    is_real = coefficients > _NOISE * largest_in_row[rows.entry_row]

    # Each group is (values, columns, rows, kinds). A value that is zero or infinite is no datum.
    groups: list[tuple[Vector, Indices | int, Indices | int, Indices | int]] = [
        (np.ones(n), variables, no_row, _Kind.USER_UNIT),
        ((point.x == x0) / point.x, variables, no_row, _Kind.START),
        (1 / (rows.upper - rows.lower)[:n], variables, no_row, _Kind.LIMIT),
        (slopes * (slopes > _NOISE * slopes.max()), variables, objective_row, _Kind.SLOPE),
        (point.hessian.diagonal(), variables, objective_row, _Kind.CURVATURE),
        (coefficients * is_real, rows.entry_column, rows.entry_row, _Kind.COEFFICIENT),
    ]
    in_cone, is_equality = rows.ties.in_cone, rows.is_equality[n:]
    room_below = point.c - np.where(in_cone, 0.0, rows.lower[n:])
    room_above = np.where(is_equality, 0.0, rows.upper[n:] - point.c)
    for room in room_below, room_above:
        counts = ~rows.is_settled & (np.abs(room) > _NOISE * terms) & (np.abs(room) < INFINITE)
        kinds = np.where((room > 0) & ~in_cone & ~is_equality, _Kind.LIMIT, _Kind.RESIDUAL)
        groups.append((np.where(counts, room, 0.0), no_column, np.arange(m), kinds))

    value, column, row, kind = map(np.concatenate, zip(*(np.broadcast_arrays(*each) for each in groups), strict=True))
    kept = (value != 0) & np.isfinite(value)
    power = np.where(kind[kept] == _Kind.CURVATURE, 2.0, 1.0)
    return _Data(np.log2(np.abs(value[kept])), power, column[kept], row[kept], kind[kept])


def _weights(kind: Indices, misfit: Vector) -> Vector:
    """A positive misfit asks for a smaller unit of the variable, or a larger one of the row.

    Anything can be small by accident, but a large coefficient or residual is real. A limit may only mean "none", a
    start may be noise or lie in another origin, and an objective's terms may be penalties.
    """
    trust, is_small = _SPREAD / np.maximum(_SPREAD, np.abs(misfit)), misfit < 0
    by_kind = {
        _Kind.COEFFICIENT: np.where(is_small, trust, 1.0),
        _Kind.RESIDUAL: np.where(is_small, 0.3 * trust**2, 1.0),
        _Kind.USER_UNIT: 0.01 * trust,
        _Kind.START: np.where(is_small, 1.0, 0.3) * trust**4,
        _Kind.LIMIT: 0.5 * trust**4,
        _Kind.SLOPE: 0.5 * trust,
        _Kind.CURVATURE: 0.5 * trust,
    }
    return np.choose(kind, [by_kind[each] for each in _Kind])


class _Fit:
    """Each move is the weighted mean of the misfits that it can change, with the weights of the present fit."""

    def __init__(self, rows: Rows, data: _Data) -> None:
        self._n, self._m, self._ties, self._data = rows.n, rows.m, rows.ties, data
        self.column_log, self.row_log = np.zeros(rows.n + 1), np.zeros(rows.m + 2)  # the last of each stays 0

    def move_rows(self) -> None:
        """A row moves by the mean of the moves of the two rows that it is tied to, and so pulls on both."""
        m, (misfit, weight) = self._m, self._misfits()
        left, right = np.r_[self._ties.left, m, m + 1], np.r_[self._ties.right, m, m + 1]
        pulled = np.r_[left[self._data.row], right[self._data.row]]
        move = _mean_by(pulled, np.tile(misfit, 2), np.tile(weight, 2), m + 2)
        self.row_log[:-1] += (move[left] + move[right])[:-1] / 2

    def move_columns(self) -> None:
        data, (misfit, weight) = self._data, self._misfits()
        self.column_log[:-1] -= _mean_by(data.column, misfit / data.power, weight * data.power**2, self._n + 1)[:-1]

    def move_common_factor(self) -> None:
        """Coefficients leave one factor common to all units open, which sweeps would find only slowly."""
        data, (misfit, weight) = self._data, self._misfits()
        side = (data.column == self._n).astype(float) - (data.row == self._m + 1)
        move = weight @ (side * misfit) / (weight @ np.abs(side))
        self.column_log[:-1] += move
        self.row_log[:-1] += move

    def _misfits(self) -> tuple[Vector, Vector]:
        """And their weights."""
        data = self._data
        misfit = data.log + data.power * self.column_log[data.column] - self.row_log[data.row]
        return misfit, _weights(data.kind, misfit)


def _mean_by(groups: Indices, values: Vector, weights: Vector, count: int) -> Vector:
    """The weighted mean of each of `count` groups, or 0 for an empty one."""
    total = np.bincount(groups, weights, count)
    return np.where(total > 0, np.bincount(groups, weights * values, count) / total, 0.0)

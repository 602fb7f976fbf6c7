"""Cone constraints as users write them, and their coordinates in a Jordan algebra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..algebra import PSD, Albert, Cone, Hermitian, HermitianPSD, Nonnegative, Product, QuaternionPSD, SecondOrder
from ..errors import ModelError
from .expressions import (
    Expression,
    Vector,
    as_column,
    as_expression,
    as_numbers,
    as_vector,
    dense,
    from_vector,
    is_transparent,
    refuse_comparison,
)
from .symmetry import Mirror, SymmetryCheck

_HALF_ROOT = 0.5**0.5


class Batch(Product):
    """`count` second-order cones that are one entry of `cones`: the columns of a matrix, or with axis 1 its rows."""

    size: int
    axis: int

    def __init__(self, size: int, count: int, axis: int) -> None:
        super().__init__([_second_order(size)] * count)
        vars(self).update(size=size, axis=axis)

    @property
    def _arguments(self) -> tuple[Any, ...]:
        return self.size, len(self.cones), self.axis

    def __repr__(self) -> str:
        return f"{len(self.cones)} x {_second_order(self.size)!r}"


@dataclass(frozen=True, eq=False)
class Constraint:
    """Expressions that must lie in a cone. Made by `nonneg`, `soc`, `psd` and their kin."""

    kind: str
    cone: Cone
    parts: tuple[Expression, ...]
    name: str | None = None

    def __repr__(self) -> str:
        return f"<{_title(self.kind, self.name)} in {self.cone!r}>"

    def _coordinates(self) -> tuple[Expression, ...]:
        """Columns that stack to the cone's coordinates."""
        if isinstance(self.cone, Hermitian):
            indices, weights = _packing(self.cone)
            entries = self.parts[0] if len(self.parts) == 1 else ca.veccat(*self.parts)
            return (weights * dense(entries).nz[indices],)
        parts = self.parts
        if self.kind == "rotated_soc":
            a, b, v = parts
            parts = _HALF_ROOT * (a + b), _HALF_ROOT * (a - b), v
        if isinstance(self.cone, Batch):
            return (ca.vec(ca.vertcat(*parts)),) if self.cone.dim else ()
        return parts

    def _mirrors(self, label: str) -> Iterator[tuple[Mirror, Expression]]:
        if isinstance(self.cone, Hermitian):
            for k, part in enumerate(self.parts):
                which = f"Imaginary part {k}" if k else "The real part" if len(self.parts) > 1 else "The matrix"
                yield Mirror(f"{which} of {label}", self.cone.order, -1 if k else 1), part


@dataclass(frozen=True)
class Placement:
    """Where one entry of `cones` sits among the rows of G, and the shape of its multiplier."""

    label: str
    cone: Cone
    start: int
    rotated: bool = False

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.cone.dim)

    def pieces(self) -> list[Placement]:
        """Each cone of a batch, or else this one."""
        cone = self.cone
        if not isinstance(cone, Batch):
            return [self]
        line = "row" if cone.axis else "column"
        return [
            Placement(f"{line} {k} of {self.label}", simple, self.start + k * cone.size, self.rotated)
            for k, simple in enumerate(cone.cones)
        ]

    @property
    def user_cone(self) -> Cone:
        return self.cone

    def to_user(self, coordinates: Vector) -> NDArray[Any]:
        if isinstance(self.cone, Batch):
            columns = self._turned(coordinates.reshape(-1, self.cone.size).T)
            return columns.T if self.cone.axis else columns
        if not isinstance(self.cone, Hermitian):
            return self._turned(coordinates)
        parts = self.cone.unpack(coordinates)
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1] if len(parts) == 2 else parts

    def from_user(self, value: Any) -> Vector:
        what = f"sigma for {self.label}"
        if isinstance(self.cone, Batch):
            matrix = as_numbers(value, what)
            columns, needed = matrix.T if self.cone.axis else matrix, (self.cone.size, len(self.cone.cones))
            if matrix.size != 1 and columns.shape != needed:
                raise ModelError(f"{what} has shape {matrix.shape}; give it the shape that it has in `sol.sigma`.")
            return self._turned(np.broadcast_to(columns, needed)).ravel("F")
        if not isinstance(self.cone, Hermitian):
            return self._turned(as_vector(value, self.cone.dim, what))
        shape = (self.cone.parts, self.cone.order, self.cone.order)
        with suppress(ValueError):  # a ragged list, which as_numbers refuses
            if self.cone.parts == 2 and np.ndim(value) == 2:
                matrix = value.full() if isinstance(value, ca.DM) else np.asarray(value)
                value = np.stack([matrix.real, matrix.imag])
        parts = as_numbers(value, what)
        if parts.size != np.prod(shape):
            raise ModelError(f"{what} has shape {parts.shape}; give it the shape that it has in `sol.sigma`.")
        return self.cone.pack(parts.reshape(shape))

    def _turned(self, vector: Vector) -> Vector:
        """The rotation between (a, b, v) and the second-order cone, which is its own inverse. Columns are cones."""
        turned = vector.copy()
        if self.rotated:
            turned[:2] = _HALF_ROOT * (vector[0] + vector[1]), _HALF_ROOT * (vector[0] - vector[1])
        return turned


_second_order = cache(SecondOrder)  # cones are immutable, and a model may have thousands of one size


@cache
def _packing(cone: Hermitian) -> tuple[list[int], ca.DM]:
    part, row, column = cone.entries
    indices = (part * cone.order + column) * cone.order + row
    return indices.tolist(), from_vector(np.where(row == column, 1.0, 2**0.5))


def _title(kind: str, name: str | None) -> str:
    return kind if name is None else f"{kind} {name!r}"


def _scalar(value: Any, argument: str, title: str) -> Expression:
    scalar = as_expression(value, f"`{argument}` of {title}")
    if not scalar.is_scalar():
        raise ModelError(f"`{argument}` of {title} must be a scalar, but has shape {scalar.shape}. `v` comes last.")
    return scalar


def _column(value: Any, title: str) -> Expression:
    vector = as_expression(value, f"`v` of {title}")
    if vector.is_column():
        return vector
    if min(vector.shape) > 1:
        raise ModelError(
            f"`v` of {title} must be a vector, but has shape {vector.shape}. Give axis=0 for a cone on each column, "
            "or axis=1 on each row. For one cone on all entries, use casadi.vec on it."
        )
    return ca.vec(vector)


def _row(value: Any, count: int, argument: str, title: str) -> Expression:
    entries = as_expression(value, f"`{argument}` of {title}")
    if entries.is_scalar():
        return ca.repmat(entries, 1, count)
    if entries.numel() != count or min(entries.shape) > 1:
        raise ModelError(
            f"`{argument}` of {title} must be a scalar or have one entry for each of the {count} cones, but has shape "
            f"{entries.shape}. axis=0 makes a cone of each column, and axis=1 of each row."
        )
    return ca.reshape(entries, 1, count)


def _second_order_constraint(kind: str, heads: dict[str, Any], v: Any, axis: Any, name: str | None) -> Constraint:
    """The parts are the heads and then v. In a batch, each has a column for each cone."""
    title = _title(kind, name)
    if axis is None:
        parts = *(_scalar(head, argument, title) for argument, head in heads.items()), _column(v, title)
        return Constraint(kind, _second_order(len(heads) + parts[-1].numel()), parts, name)
    if not isinstance(axis, int | np.integer) or isinstance(axis, bool) or axis not in (0, 1):
        raise ModelError(f"`axis` of {title} must be 0 for columns or 1 for rows, but is {axis!r}.")
    matrix = as_expression(v, f"`v` of {title}")
    columns = matrix.T if axis else matrix
    length, count = columns.shape
    parts = *(_row(head, count, argument, title) for argument, head in heads.items()), columns
    return Constraint(kind, Batch(len(heads) + length, count, int(axis)), parts, name)


def _matrices(values: dict[str, Any], title: str) -> tuple[Expression, ...]:
    matrices = [as_expression(value, f"`{argument}` of {title}") for argument, value in values.items()]
    shape = matrices[0].shape if matrices[0].numel() else (0, 0)
    for k, (argument, matrix) in enumerate(zip(values, matrices, strict=True)):
        if not matrix.numel() and shape == (0, 0) or k and matrix.is_scalar() and matrix.is_zero():
            matrices[k] = ca.DM(*shape)
        elif matrix.shape != (shape[0], shape[0]):
            need = f"have the real part's shape {shape}" if k else "be square"
            raise ModelError(f"`{argument}` of {title} must {need}, but has shape {matrix.shape}.")
    return tuple(matrices)


def nonneg(v: Any, *, name: str | None = None) -> Constraint:
    """v >= 0, entry by entry. A matrix is read by columns."""
    what = f"`v` of {_title('nonneg', name)}"
    entries = as_expression(v, what)
    refuse_comparison(entries, what)
    column = as_column(entries)
    return Constraint("nonneg", Nonnegative(column.numel()), (column,), name)


def soc(t: Any, v: Any, *, axis: int | None = None, name: str | None = None) -> Constraint:
    """The second-order cone constraint ||v|| <= t.

    With `axis=0`, v is a matrix with a cone on each column, and with `axis=1` on each row. t is then a scalar, or has
    one entry for each cone.
    """
    return _second_order_constraint("soc", {"t": t}, v, axis, name)


def rotated_soc(a: Any, b: Any, v: Any, *, axis: int | None = None, name: str | None = None) -> Constraint:
    """The rotated second-order cone constraint ||v||^2 <= 2ab with a, b >= 0. `axis` is as for `soc`."""
    return _second_order_constraint("rotated_soc", {"a": a, "b": b}, v, axis, name)


def psd(M: Any, *, name: str | None = None) -> Constraint:
    """The real symmetric matrix M is positive semidefinite."""
    parts = _matrices({"M": M}, _title("psd", name))
    refuse_comparison(parts[0], f"`M` of {_title('psd', name)}")
    return Constraint("psd", PSD(parts[0].size1()), parts, name)


def hermitian_psd(real: Any, imag: Any, *, name: str | None = None) -> Constraint:
    """The complex Hermitian matrix real + i imag is positive semidefinite."""
    parts = _matrices({"real": real, "imag": imag}, _title("hermitian_psd", name))
    return Constraint("hermitian_psd", HermitianPSD(parts[0].size1()), parts, name)


def quaternion_psd(real: Any, i: Any, j: Any, k: Any, *, name: str | None = None) -> Constraint:
    """The quaternion Hermitian matrix with these four parts is positive semidefinite."""
    parts = _matrices({"real": real, "i": i, "j": j, "k": k}, _title("quaternion_psd", name))
    return Constraint("quaternion_psd", QuaternionPSD(parts[0].size1()), parts, name)


def albert(
    real: Any, e1: Any, e2: Any, e3: Any, e4: Any, e5: Any, e6: Any, e7: Any, *, name: str | None = None
) -> Constraint:
    """The 3x3 octonion Hermitian matrix with these eight parts lies in the Albert cone."""
    title = _title("albert", name)
    units = {f"e{k}": part for k, part in enumerate((e1, e2, e3, e4, e5, e6, e7), start=1)}
    parts = _matrices({"real": real, **units}, title)
    if parts[0].shape != (3, 3):
        raise ModelError(f"The parts of {title} must be 3x3, but have shape {parts[0].shape}.")
    return Constraint("albert", Albert(), parts, name)


def svec(M: Any) -> Any:
    """The n(n+1)/2 rows of `PSD(n)` for a symmetric M: its lower triangle by rows, off-diagonals times sqrt(2).

    A CasADi matrix gives a CasADi column, and anything else a NumPy vector.
    """
    (matrix,) = _matrices({"M": M}, "svec")
    constraint = Constraint("psd", PSD(matrix.size1()), (matrix,))
    graph = ca.MX(matrix) if isinstance(matrix, ca.DM) else matrix
    check = SymmetryCheck(ca.symvar(graph), [(Mirror("`M` of svec", matrix.size1(), 1), graph)])
    if check.pending and is_transparent(check.function):
        check.run(check.generic_points())
    (rows,) = constraint._coordinates()
    return rows.full().ravel() if isinstance(rows, ca.DM) and not isinstance(M, ca.DM) else rows

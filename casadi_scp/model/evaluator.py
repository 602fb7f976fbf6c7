"""Numerical evaluation of a model by the runtime's interpreter and CasADi's buffers."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ..extension.library import extension
from .derivatives import Derivatives
from .expressions import Indices, Vector, is_transparent
from .lock import SYMBOLIC_WORK
from .stages.program import Program

_ALIGNMENT = 64  # bytes, so that no vector of registers straddles two cache lines


class BoundFunction:
    """A Function tied to NumPy arrays: fill `inputs`, call `run`, read `outputs`. For one thread at a time.

    If the Function fails, as an integrator may, its outputs are NaN and `failure` holds the reason.
    The arrays lie one after another in `memory`, if that is given.
    """

    def __init__(self, function: ca.Function, memory: Vector | None = None) -> None:
        count = function.n_in()
        sizes = [*map(function.nnz_in, range(count)), *map(function.nnz_out, range(function.n_out()))]
        ends = list(accumulate(sizes))
        memory = np.zeros(ends[-1]) if memory is None else memory
        arrays = [memory[end - size : end] for size, end in zip(sizes, ends, strict=True)]
        self.inputs, self.outputs = arrays[:count], arrays[count:]
        self.failure = ""
        self._buffer, self._trigger = function.buffer()
        for i, array in enumerate(self.inputs):
            self._buffer.set_arg(i, memoryview(array))  # type: ignore[arg-type]
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, memoryview(array))  # type: ignore[arg-type]
        self.run = self._trigger if function.is_a("SXFunction") and is_transparent(function) else self._run_guarded

    def __call__(self, *arguments: Vector | float) -> list[Vector]:
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[:] = argument
        self.run()
        return [array.copy() for array in self.outputs]

    def _run_guarded(self) -> None:
        try:
            self._trigger()
            if not self._buffer.ret():
                return
            self.failure = "a Function inside the model reported failure"
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi passes on only the text of a Callback's exception
                raise KeyboardInterrupt from None
            self.failure = str(error).strip().splitlines()[-1]
        for array in self.outputs:
            array[:] = np.nan


def bind_program(program: Program) -> dict[str, Any]:
    """A program with memory of its own, as the extension takes it. For one thread at a time."""
    spare = np.empty(program.registers + _ALIGNMENT // 8)
    bytes_to_boundary = -spare.ctypes.data % _ALIGNMENT
    registers = spare[bytes_to_boundary // 8 :]
    with SYMBOLIC_WORK:
        bound = [BoundFunction(function, registers) for function in program.calls]
    memory = {"registers": registers, "scratch": np.empty(program.scratch)}
    # CasADi's trigger does not keep its buffer alive, so `bound` stays too.
    return program.tables | memory | {"address": 0, "calls": [function.run for function in bound], "bound": bound}


class _BoundPass:
    """One pass of a bound program, called as a BoundFunction is."""

    def __init__(self, program: dict[str, Any], which: int, sizes: tuple[int, ...], inputs: tuple[int, ...]) -> None:
        self._program, self._which, self._sizes = program, which, sizes[:3]
        self._inputs = [np.zeros(size) for size in inputs]

    @property
    def failure(self) -> str:
        return next((function.failure for function in self._program["bound"] if function.failure), "")

    def __call__(self, *arguments: Vector | float) -> list[Vector]:
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument
        outputs = [np.empty(size) for size in self._sizes]
        extension.evaluate(self._program, self._which, _padded(self._inputs, 4), _padded(outputs, 3))
        return outputs


def _padded(arrays: list[Vector], count: int) -> tuple[Vector | None, ...]:
    return *arrays, *[None] * (count - len(arrays))


def _bound_passes(derivatives: Derivatives) -> list[BoundFunction | _BoundPass]:
    if extension is None:
        with SYMBOLIC_WORK:
            return [*map(BoundFunction, (derivatives.constants, derivatives.values, derivatives.varying))]
    program = bind_program(derivatives.program) | {"n_secants": 0}  # a result must not depend on earlier calls
    n, n_p, m = derivatives.values.nnz_in(0), derivatives.values.nnz_in(1), derivatives.values.nnz_out(1)
    inputs = (n_p,), (n, n_p), (n, n_p, 1, m)
    return [_BoundPass(program, k, derivatives.passes[k].sizes, inputs[k]) for k in range(3)]


@dataclass(frozen=True)
class Expansion:
    """The model at one point. `hessian` is the whole symmetric Hessian of w f + y . c."""

    x: Vector
    f: float
    c: Vector
    gradient: Vector
    jacobian: sparse.csc_matrix
    hessian: sparse.csc_matrix

    @property
    def is_finite(self) -> bool:
        parts = self.f, self.c, self.gradient, self.jacobian.data, self.hessian.data
        return all(np.isfinite(part).all() for part in parts)


class Evaluator:
    """Values and derivatives at fixed parameters, as NumPy and SciPy objects. For one thread at a time."""

    def __init__(self, derivatives: Derivatives, p: Vector) -> None:
        self._derivatives, self._p = derivatives, p
        constants, self._values, self._varying = _bound_passes(derivatives)
        self._jacobian, self._curvature = constants(p)
        n, m = derivatives.values.nnz_in(0), derivatives.values.nnz_out(1)
        self._jacobian_pattern, _ = _pattern((m, n), derivatives.jacobian_row, derivatives.jacobian_column)
        row, column = derivatives.hessian_row, derivatives.hessian_column
        # The whole matrix lists the upper triangle's entries, and then those off the diagonal again, mirrored.
        mirrored = np.flatnonzero(row != column)
        self._upper_entry = np.r_[np.arange(row.size), mirrored]
        self._hessian_pattern, self._places = _pattern(
            (n, n), np.r_[row, column[mirrored]], np.r_[column, row[mirrored]]
        )

    @property
    def failure(self) -> str:
        return self._values.failure or self._varying.failure

    def values(self, x: Vector) -> tuple[float, Vector]:
        f, c = self._values(x, self._p)
        return f.item(), c

    def expand(self, x: Vector, y: Vector | float = 0.0, weight: float = 1.0) -> Expansion:
        patterns = self._derivatives
        gradient, changing, hessian = self._varying(x, self._p, weight, y)
        entries = self._jacobian.copy()
        entries[patterns.jacobian_varying] = changing
        hessian = self._symmetric(np.concatenate([weight * self._curvature, hessian]))
        return Expansion(x, *self.values(x), gradient, _filled(self._jacobian_pattern, entries), hessian)

    def _symmetric(self, upper: Vector) -> sparse.csc_matrix:
        entries = np.bincount(self._places, upper[self._upper_entry], self._hessian_pattern.indices.size)
        return _filled(self._hessian_pattern, entries.astype(float, copy=False))


def _pattern(shape: tuple[int, int], row: Indices, column: Indices) -> tuple[sparse.csc_matrix, Indices]:
    """A matrix with these entries, and the nonzero that each of them adds to."""
    keys, places = np.unique(column.astype(np.int64) * shape[0] + row, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
    return sparse.csc_matrix((np.zeros(keys.size), keys % max(1, shape[0]), starts), shape=shape), places


def _filled(pattern: sparse.csc_matrix, entries: Vector) -> sparse.csc_matrix:
    """It shares the pattern's indices, since SciPy's constructor takes longer than the derivatives."""
    matrix = copy(pattern)
    matrix.data = entries
    return matrix

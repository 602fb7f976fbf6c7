"""Values for symbols or parts of them: a dict, or a list of `x == value` such as `opti.initial()`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.expressions import Vector
from ..model.instance import read_finite
from .entries import entries_set_by, stacked


def assigned(given: Any, what: str, current: Callable[[ca.MX], Vector]) -> dict[int, Vector]:
    """The nonzeros of each symbol that `given` touches, by its hash. The rest of a symbol keeps its `current` value."""
    result: dict[int, Vector] = {}
    for target, value in _pairs(given, what):
        label = f"{what} for {str(target):.40}"
        numbers = read_finite(value, target.numel(), label, target.shape)
        if target.is_symbolic():
            result[hash(target)] = numbers[target.sparsity().find()]
            continue
        symbols = ca.symvar(target)
        entries = entries_set_by(target, stacked(symbols), f"{str(target):.40} in {what}")
        values = np.concatenate([result[hash(s)] if hash(s) in result else current(s) for s in symbols])
        values[entries.columns] = (numbers[entries.rows] - entries.offsets) / entries.slopes
        result |= by_symbol(symbols, values)
    return result


def by_symbol(symbols: list[ca.MX], values: Vector) -> dict[int, Vector]:
    """Stacked nonzeros, cut up by the hashes of their symbols."""
    ends = np.cumsum([symbol.nnz() for symbol in symbols], dtype=int)
    return dict(zip(map(hash, symbols), np.split(values, ends)[:-1], strict=True))


def comparison_in(equation: ca.MX) -> ca.MX:
    """For sparse matrices, CasADi wraps `a == b` in nodes that fill the gaps with ones. Opti cannot read those."""
    while equation.op() in (ca.OP_SETNONZEROS, ca.OP_GETNONZEROS, ca.OP_SPARSITY_CAST):
        equation = equation.dep(equation.n_dep() - 1)
    return equation


def _pairs(given: Any, what: str) -> Iterator[tuple[ca.MX, Any]]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = list(map(_sides, given if isinstance(given, list | tuple) else [given]))
    for target, value in pairs:
        if not isinstance(target, ca.MX):
            raise ModelError(f"{what} must be a dict such as {{x: value}}, or a list of `x == value`.")
        if target.nnz():
            yield target, value


def _sides(equation: Any) -> tuple[ca.MX | None, Any]:
    """The target and the value of `target == value`, written either way round. None for anything else."""
    if not isinstance(equation, ca.MX):
        return None, None
    if equation.is_empty():
        return equation, None
    equation = comparison_in(equation)
    if equation.is_op(ca.OP_EQ):
        left, right = equation.dep(0), equation.dep(1)
        for target, value in ((right, left), (left, right)):
            if not ca.symvar(value):
                return target, ca.evalf(value)
    return None, None

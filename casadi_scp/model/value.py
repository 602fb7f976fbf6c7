"""Evaluating a user's expression at a solution."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ..errors import ModelError
from .expressions import Expression, Vector, as_expression, from_vector
from .lock import SYMBOLIC_WORK
from .model import Model


def value_at(model: Model, expression: Any, x: Vector, p: Vector) -> Any:
    with SYMBOLIC_WORK:
        value = as_expression(expression, "The expression")
        if not isinstance(value, ca.DM):
            value = _function(model, value)(from_vector(x), from_vector(p))
        return as_result(value)


def as_result(value: ca.DM) -> Any:
    """A float, a 1-D array or a matrix."""
    array = value.full()
    return array.item() if array.size == 1 else array.ravel() if 1 in array.shape else array


def _function(model: Model, expression: Expression) -> ca.Function:
    is_sx = model.values.is_a("SXFunction")
    if isinstance(expression, ca.SX) != is_sx:
        raise ModelError(f"The expression is {type(expression).__name__}, but the model is not.")
    symbols = model.values.sx_in() if is_sx else model.values.mx_in()
    if model.symbols is None:
        expression = _renamed(expression, ca.symvar(ca.veccat(*symbols)))
    else:
        symbols = [ca.vec(symbol) for symbol in model.symbols]
    function = ca.Function("value", symbols, [expression], {"allow_free": True})
    if function.has_free():
        raise ModelError(f"The expression depends on {function.get_free()[0]!r}, which is not in nlp['x'] or nlp['p'].")
    return function


def _renamed(expression: Expression, symbols: list[Expression]) -> Expression:
    """`expression` in the unpickled model's own symbols, wherever a name picks out just one of them."""
    namesakes: dict[str, list[Expression]] = {}
    for symbol in symbols:
        namesakes.setdefault(symbol.name(), []).append(symbol)
    old = [symbol for symbol in ca.symvar(expression) if len(namesakes.get(symbol.name(), ())) == 1]
    return ca.substitute([expression], old, [namesakes[symbol.name()][0] for symbol in old])[0] if old else expression

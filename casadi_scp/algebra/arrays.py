"""How numbers enter the spectral module."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
ScalarFunction = Callable[[Array], Any]

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def quiet(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Solvers try points where the answer is NaN or overflows. That is a result to them, and no cause to warn."""

    @wraps(function)
    def silenced(*arguments: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return silenced


def as_size(value: Any, what: str, least: int = 0) -> int:
    try:
        size = operator.index(value)
    except TypeError:
        size = None
    if size is None or size < least or isinstance(value, bool):
        raise ModelError(f"{what} must be an integer of at least {least}, but is {value!r}.")
    return size


def as_reals(value: Any, what: str) -> Array:
    """A new float array, with NaN for infinities so that they spread as NaN does. A `casadi.DM` column is a vector."""
    if type(value) is np.ndarray and value.dtype == np.float64 and np.isfinite(value).all():
        return value.copy()
    try:
        if hasattr(value, "full"):
            value = value.full()
            value = value[:, 0] if value.shape[1] == 1 else value
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(float, copy=False)
    except Exception as error:  # CasADi's symbols raise a bare Exception
        raise ModelError(f"{what} must be an array of real numbers: {str(error).strip()}") from None
    return np.where(np.isfinite(array), array, np.nan)


def check_broadcast(first: tuple[int, ...], second: tuple[int, ...], what: str) -> tuple[int, ...]:
    try:
        return first if first == second else np.broadcast_shapes(first, second)
    except ValueError:
        raise ModelError(f"{what} have the batch shapes {first} and {second}, which do not broadcast.") from None


def norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis, free of overflow and underflow."""
    return np.hypot.reduce(vectors, axis=-1, initial=0.0)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array

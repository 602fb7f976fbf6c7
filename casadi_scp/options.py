"""The solver's options, checked once."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .algebra import BARRIERS, Barrier
from .errors import ModelError, suggestion

_LARGEST_C_INT = 2**31 - 1
_CHOICES = {
    "method": ("ipm", "al"),
    "subsolver": ("auto", "native", "rootfinder", "ipopt"),
    "hessian": ("auto", "exact", "gauss_newton", "quasi_newton"),
}
_OTHER_NAMES = {
    "tolerance": "tol",
    "print_level": "verbose",
    "print_time": "verbose",
    "max_cpu_time": "max_time",
    "max_wall_time": "max_time",
    "time_limit": "max_time",
    "iteration_callback": "callback",
    "hessian_approximation": "hessian",
    "mu_init": "mu",
    "warm_start_init_point": "warm",
}
OPEN_RANGES = {
    "tol": (0, 1),
    "acceptable_tol": (0, 1),
    "mu": (0, math.inf),
    "mu_decrease": (0, 1),
    "rho": (0, math.inf),
    "rho_increase": (1, math.inf),
    "contraction": (0, 1),
    "multiplier_bound": (0, math.inf),
    "epsilon": (0, math.inf),
    "epsilon_decrease": (0, 1),
}


@dataclass(frozen=True)
class Options:
    """Every option and its default. `None` leaves the choice to the route."""

    method: str = "ipm"
    subsolver: str = "auto"
    barrier: str | Barrier = "log"
    hessian: str = "auto"
    tol: float = 1e-8
    acceptable_tol: float | None = None
    max_iter: int = 3000
    max_time: float = math.inf
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None
    jit: bool = False
    expand: bool | None = None
    chordal: bool | str = "auto"
    mu: float | None = None  # Algorithm 2: mu_0
    mu_decrease: float = 0.2  # theta
    rho: float | None = None  # Algorithm 1: rho_0
    rho_increase: float = 10.0  # tau
    contraction: float = 0.5  # sigma in step 4
    multiplier_bound: float = 1e12  # the radius of B
    epsilon: float = 0.1  # epsilon_0
    epsilon_decrease: float = 0.1  # epsilon_{k+1} / epsilon_k

    @property
    def barrier_function(self) -> Barrier:
        return BARRIERS[self.barrier] if isinstance(self.barrier, str) else self.barrier


NAMES = tuple(field.name for field in fields(Options))


def read_options(given: Mapping[str, Any], also_known: tuple[str, ...] = ()) -> Options:
    for name in given:
        if name not in NAMES:
            raise ModelError(f"{name!r} is not an option. {_advice(name, NAMES + also_known)}")
    options = Options(**{name: _checked(name, value) for name, value in given.items() if value is not None})
    if options.subsolver == "ipopt" and options.method != "al":
        raise ModelError("subsolver='ipopt' solves the subproblem of method='al'. Add that, or use 'rootfinder'.")
    if options.method == "ipm" and options.subsolver == "native" and options.barrier_function is not BARRIERS["log"]:
        raise ModelError("subsolver='native' has only barrier='log'. Use subsolver='rootfinder' for other barriers.")
    return options


def _advice(name: str, known: tuple[str, ...]) -> str:
    if name in ("ipopt", "options", "opts"):
        return "Pass each option as a keyword, such as tol=1e-6 or max_iter=100."
    plain = name.lower().removeprefix("ipopt.")
    return suggestion(_OTHER_NAMES.get(plain, plain), known)


def _checked(name: str, value: Any) -> Any:
    """The value as `Options` holds it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if name == "barrier":
        return value if isinstance(value, Barrier) else _one_of(tuple(BARRIERS), name, value)
    if name in _CHOICES:
        return _one_of(_CHOICES[name], name, value)
    if name in OPEN_RANGES:
        low, high = OPEN_RANGES[name]
        _require(is_number and low < value < high, name, value, f"a number strictly between {low} and {high}")
        return float(value)
    if name == "max_iter":
        _require(is_number and 0 <= value < math.inf and value == int(value), name, value, "a whole number, 0 or more")
        return min(int(value), _LARGEST_C_INT)
    if name == "max_time":
        _require(is_number and value >= 0, name, value, "a number of seconds, 0 or more")
        return float(value)
    if name == "callback":
        _require(callable(value), name, value, "a function of one iteration's record")
        return value
    if name == "chordal":
        is_auto = isinstance(value, str) and value == "auto"
        return value if is_auto else _flag(name, value, "'auto', True or False")
    return _flag(name, value, "True or False")


def _one_of(choices: tuple[str, ...], name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name}={value!r} is not known. {suggestion(str(value).lower(), choices)}")
    return value


def _flag(name: str, value: Any, need: str) -> bool:
    _require(isinstance(value, numbers.Number | np.bool_) and value in (0, 1), name, value, need)
    return bool(value)


def _require(holds: bool, name: str, value: Any, need: str) -> None:
    if not holds:
        raise ModelError(f"The option {name} must be {need}, but is {value!r}.")

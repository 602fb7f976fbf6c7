"""An options dictionary that was written for `casadi.nlpsol` with IPOPT, in our terms."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from .errors import ModelError, suggestion, warn_caller
from .export.function import Policy
from .model.instance import INFINITE
from .model.model import SYMBOLIC_WORK, as_cone_list
from .options import NAMES

_RENAMED = {"ipopt.max_iter": "max_iter", "ipopt.mu_init": "mu", "ipopt.mu_linear_decrease_factor": "mu_decrease"}
_TOLERANCES = {"ipopt.tol": "tol", "ipopt.acceptable_tol": "acceptable_tol"}
_LOOSEST = 1e-2  # IPOPT takes any tolerance, but by default accepts no larger violation than this
_TIME_LIMITS = ("ipopt.max_wall_time", "ipopt.max_cpu_time")
_INFINITIES = ("ipopt.nlp_lower_bound_inf", "ipopt.nlp_upper_bound_inf")
_TABLE_LEVEL = 5  # the print_level from which IPOPT shows its iterations
_PRINTING = re.compile(r"print|verbose|output|warn|time$|timing_statistics|^ipopt\.sb$")
_COMMON = ("print_time", "ipopt.sb")  # known without loading IPOPT to ask
_OURS = (*NAMES, "cones")


@dataclass
class Translation:
    options: dict[str, Any] = field(default_factory=dict)
    cones: list[Any] = field(default_factory=list)
    error_on_fail: bool = False
    use_multipliers: bool = True
    ignored: list[str] = field(default_factory=list)

    def policy(self, accepts_almost: bool) -> Policy:
        return Policy(
            self.error_on_fail, like_nlpsol=True, use_multipliers=self.use_multipliers, accepts_almost=accepts_almost
        )

    def warn_of_ignored(self) -> None:
        if self.ignored:
            warn_caller(f"These options have no effect on casadi_scp: {', '.join(self.ignored)}.")


def translate(given: Mapping[str, Any], names_ipopt: bool = False) -> Translation:
    """Our own options take precedence over IPOPT's.

    A program that `names_ipopt` has had its options checked by it, so IPOPT is not loaded to ask about them.
    """
    if not isinstance(given, Mapping):
        raise ModelError(f"options must be a dict, but is a {type(given).__name__}. Pass cones as cones=[...].")
    result, own = Translation(), {}
    for label, value in _flattened(given):
        name = _meaning_of(label)
        if name in _OURS:
            own[name] = value
        elif not _apply(name, value, result):
            if not names_ipopt:
                _require_known(name, label)
            if not _PRINTING.search(name):
                result.ignored.append(label)
    if names_ipopt and not own.get("expand", True):
        del own["expand"]  # to CasADi, False is the same as no choice
    result.cones = as_cone_list(own.pop("cones", None))
    result.options |= own
    return result


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if name in ("ipopt", "scp"):
            if not isinstance(value, Mapping):
                raise ModelError(f"The option {name} must be a dict of options, but is {value!r}.")
            yield from ((f"{name}.{inner}", entry) for inner, entry in value.items())
        else:
            yield str(name), value


def _meaning_of(label: str) -> str:
    """Under "scp" stand our options, and IPOPT's where a program has changed nothing but the plugin's name."""
    if not label.startswith("scp."):
        return label
    name = label.removeprefix("scp.")
    return name if name in _OURS else f"ipopt.{name}"


def _apply(name: str, value: Any, result: Translation) -> bool:
    """Returns whether the option has a counterpart."""
    options = result.options
    if name in _RENAMED:
        options[_RENAMED[name]] = value
    elif name in _TOLERANCES:
        options[_TOLERANCES[name]] = min(_number(name, value), _LOOSEST)
    elif name in _TIME_LIMITS:
        options["max_time"] = min(_number(name, value), options.get("max_time", math.inf))
    elif name == "ipopt.print_level":
        options["verbose"] = _number(name, value) >= _TABLE_LEVEL
    elif name == "ipopt.hessian_approximation":
        options["hessian"] = _choice(name, value, {"exact": "exact", "limited-memory": "quasi_newton"})
    elif name == "ipopt.warm_start_init_point":
        result.use_multipliers = _choice(name, value, {"yes": True, "no": False})
    elif name == "error_on_fail":
        result.error_on_fail = _choice(name, value, {True: True, False: False})
    elif name == "iteration_callback":
        options["callback"] = _observer(value)
    else:
        _refuse_another_problem(name, value)
        return False
    return True


def _refuse_another_problem(name: str, value: Any) -> None:
    if name == "discrete" and np.any(value):
        raise ModelError("The option 'discrete' makes variables integers, and only real variables are supported.")
    if name == "ipopt.obj_scaling_factor" and _number(name, value) < 0:
        raise ModelError(f"A negative {name!r} maximises f. Minimise -f instead; scaling is automatic.")
    if name == "ipopt.mu_target" and _number(name, value) > 0:
        raise ModelError(f"A positive {name!r} asks for the minimum of a barrier problem. Add the barrier to f.")
    if name in _INFINITIES and abs(_number(name, value)) < INFINITE:
        raise ModelError(f"{name!r} drops the bounds beyond {value:g}. Make those bounds infinite instead.")


def _require_known(name: str, label: str) -> None:
    if name in _COMMON or _is_known_to_casadi(name):
        return
    known = [*_OURS, *_RENAMED, *_TOLERANCES, *_TIME_LIMITS, "ipopt.print_level", "print_time", "error_on_fail"]
    advice = suggestion(label.removeprefix("scp."), known)
    raise ModelError(f"{label!r} is no option of casadi_scp, nlpsol or IPOPT. {advice}")


def _number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise ModelError(f"The option {name} must be a number, but is {value!r}.")
    return float(value)


def _choice(name: str, value: Any, meanings: Mapping[Any, Any]) -> Any:
    choice = value.lower() if isinstance(value, str) else value
    if isinstance(choice, str | numbers.Number | np.bool_) and choice in meanings:
        return meanings[choice]
    raise ModelError(f"The option {name} must be {' or '.join(map(repr, meanings))}, but is {value!r}.")


@cache
def _is_known_to_casadi(name: str) -> bool:
    """IPOPT's options cannot be listed. It checks a name before its value, so a list as the value starts nothing."""
    is_for_ipopt = name.startswith("ipopt.")
    with SYMBOLIC_WORK:
        x = ca.SX.sym("x")
        try:
            ca.nlpsol("probe", "ipopt", {"x": x, "f": x}, {name if is_for_ipopt else name.split(".")[0]: [0.5, 1.5]})
        except RuntimeError as error:
            return ("No such IPOPT option" if is_for_ipopt else "Unknown option") not in str(error)
    return True


def _observer(callback: Any) -> Callable[[Any], bool]:
    if not isinstance(callback, ca.Function):
        raise ModelError("iteration_callback must be a casadi.Callback. For a Python function, use 'callback'.")
    return partial(_call_back, callback)


def _call_back(callback: ca.Function, record: Any) -> bool:
    """A record holds every output of nlpsol but lam_p, which is NaN."""
    known = {name: record[name] for name in ("x", "f", "g", "lam_x", "lam_g")}
    shapes = [callback.size_in(k) for k in range(callback.n_in())]
    inputs = [
        np.reshape(known[name], shape, order="F") if name in known and 0 not in shape else np.full(shape, np.nan)
        for name, shape in zip(ca.nlpsol_out(), shapes, strict=False)
    ]
    return any(not output.is_zero() for output in callback.call(inputs)[:1])

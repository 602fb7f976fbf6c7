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

from .algebra import Cone
from .errors import ModelError, suggestion, warn_caller
from .export.policy import ACCEPTABLE_VIOLATION, Policy
from .model.constraints import Constraint
from .model.instance import INFINITE
from .model.model import SYMBOLIC_WORK, as_cone_list
from .options import NAMES

_RENAMED = {"ipopt.max_iter": "max_iter", "ipopt.mu_init": "mu", "ipopt.mu_linear_decrease_factor": "mu_decrease"}
_TOLERANCES = {"ipopt.tol": "tol", "ipopt.acceptable_tol": "acceptable_tol"}
_TIME_LIMITS = ("ipopt.max_wall_time", "ipopt.max_cpu_time")
_INFINITIES = ("ipopt.nlp_lower_bound_inf", "ipopt.nlp_upper_bound_inf")
_TABLE_LEVEL = 5  # the print_level from which IPOPT shows its iterations
_PRINTING = re.compile(r"print|verbose|output|warn|time$|timing_statistics|^ipopt\.sb$")
_COMMON = ("print_time", "ipopt.sb")  # known without loading IPOPT to ask
_OURS = (*NAMES, "cones")


@dataclass
class Translation:
    """What a dictionary of options asks for."""

    plugin: str | None  # the name by which the program chose this solver, or None if it called `scp.nlpsol`
    options: dict[str, Any] = field(default_factory=dict)  # of `Solver`
    cones: list[Any] = field(default_factory=list)
    error_on_fail: bool = False
    use_multipliers: bool = True
    ignored: list[str] = field(default_factory=list)  # the labels of the options that have no effect

    @property
    def policy(self) -> Policy:
        by_name = self.plugin is not None
        return Policy(
            self.error_on_fail, like_nlpsol=True, use_multipliers=self.use_multipliers, accepts_almost=by_name
        )

    def warn_of_ignored(self) -> None:
        if self.ignored:
            warn_caller(self.describe_ignored())

    def describe_ignored(self) -> str:
        return f"These options have no effect on casadi_scp: {', '.join(self.ignored)}."


def translate(given: Mapping[str, Any], plugin: str | None = None) -> Translation:
    """Our own options take precedence over IPOPT's. Cones add up, wherever they stand.

    An option's label is its path as the user wrote it, and its name is what that stands for.
    """
    if not isinstance(given, Mapping):
        raise ModelError(f"options must be a dict, but is a {type(given).__name__}. Pass cones as cones=[...].")
    result, own = Translation(plugin), {}
    for label, value in _flattened(given):
        name = _name_of(label, value)
        if name == "cones":
            result.cones += as_cone_list(value)
        elif name in NAMES:
            own[name] = value
        elif not _apply(name, value, result):
            _require_harmless(name, label, value, plugin)
            if not _PRINTING.search(name):
                result.ignored.append(label)
    if plugin == "ipopt" and not own.get("expand", True):
        del own["expand"]  # to CasADi, False is the same as no choice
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


def _name_of(label: str, value: Any) -> str:
    """Under "scp" stand our options, and IPOPT's where a program has changed nothing but the plugin's name."""
    if label == "ipopt.cones":
        return "cones"
    if not label.startswith("scp."):
        return label
    name = label.removeprefix("scp.")
    suits_ipopt_alone = name in _TOLERANCES.values() and isinstance(value, numbers.Real) and float(value) >= 1
    return name if name in _OURS and not suits_ipopt_alone else f"ipopt.{name}"


def _apply(name: str, value: Any, result: Translation) -> bool:
    """Returns whether `result` now does what the option asks for."""
    options = result.options
    if name in _RENAMED:
        options[_RENAMED[name]] = value
    elif name in _TOLERANCES:
        options[_TOLERANCES[name]] = _tolerance(name, value, result.plugin)
    elif value is None or isinstance(value, ca.Function) and value.is_null():
        pass  # as in CasADi, these leave an option at its default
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
        return False
    return True


def _tolerance(name: str, value: Any, plugin: str | None) -> float | None:
    """IPOPT takes any tolerance, since it limits the violation too. `scp.nlpsol` passes on all that `Solver` takes."""
    if value is None:
        return None
    tolerance = _number(name, value)
    return tolerance if plugin is None and tolerance < 1 else min(tolerance, ACCEPTABLE_VIOLATION)


def _require_harmless(name: str, label: str, value: Any, plugin: str | None) -> None:
    """Raises if an option that has no counterpart would change the problem, or is misspelt."""
    if any(isinstance(entry, Constraint | Cone) for entry in (value if isinstance(value, list | tuple) else [value])):
        raise ModelError(f"The option {label!r} holds cones. Call it 'cones'.")
    if name == "discrete" and np.any(value):
        raise ModelError("The option 'discrete' makes variables integers, and only real variables are supported.")
    if name == "ipopt.obj_scaling_factor" and _number(name, value) < 0:
        raise ModelError(f"A negative {name!r} maximises f. Minimise -f instead; scaling is automatic.")
    # Programs rely on `scp.nlpsol` taking these two with a warning.
    if plugin is not None and name == "ipopt.mu_target" and _number(name, value) > 0:
        raise ModelError(f"A positive {name!r} asks for the minimum of a barrier problem. Add the barrier to f.")
    if plugin is not None and name in _INFINITIES and abs(_number(name, value)) < INFINITE:
        raise ModelError(f"{name!r} drops the bounds beyond {value:g}. Make those bounds infinite instead.")
    # A program that names IPOPT has had its options checked by it, so IPOPT is not loaded to ask about them.
    if plugin != "ipopt":
        _require_known(name, label)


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
    """Returns whether the callback asks to stop. It takes the outputs of nlpsol.

    It gets NaN for lam_p, which a record lacks, and for an input that it has given another size.
    """
    inputs = []
    for k, name in enumerate(ca.nlpsol_out()[: callback.n_in()]):
        shape = callback.size_in(k)
        fits = name != "lam_p" and np.size(record[name]) == math.prod(shape)
        inputs.append(np.reshape(record[name], shape, order="F") if fits else np.full(shape, np.nan))
    outputs = callback.call(inputs)
    return bool(outputs) and not outputs[0].is_zero()

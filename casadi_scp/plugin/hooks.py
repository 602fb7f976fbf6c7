"""Leads CasADi's calls to the plugins that are registered in Python.

A compiled plugin would need one binary for each build of CasADi. But each of CasADi's Python functions and methods
looks its counterpart up in the extension module when it is called. A hook there also catches names that were imported
earlier, and methods of subclasses. Hooks stay once they are set, and hand CasADi every call that is for no plugin here.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol

import casadi as ca

from ..errors import CasadiError, ModelError, package_of, warn_caller
from ..model.model import SYMBOLIC_WORK
from .solution import show_infeasibilities
from .state import live, pass_on, state_of


class Plugin(Protocol):
    def nlpsol(self, name: str, problem: Any, options: Mapping[str, Any]) -> ca.Function: ...

    def solve(self, opti: ca.Opti, accepts_limit: bool) -> ca.OptiSol: ...

    def to_function(self, opti: ca.Opti, name: str, *signature: Any) -> ca.Function: ...


class Registration:
    """Plugins by name, from now until the end of a `with` statement. The latest registration of a name counts."""

    def __init__(self, plugins: Mapping[str, Plugin]) -> None:
        self.plugins = plugins
        _set_hooks()
        ACTIVE.append(self)

    def __enter__(self) -> Registration:
        return self

    def __exit__(self, *exception: object) -> None:
        if self in ACTIVE:
            ACTIVE.remove(self)

    def __repr__(self) -> str:
        return f"<casadi_scp as {' and '.join(map(repr, self.plugins))}>"


ACTIVE: list[Registration] = []


def _set_hooks() -> None:
    with SYMBOLIC_WORK:
        if vars(CASADI):
            return
        vars(CASADI).update({name: getattr(_EXTENSION, name) for name in _HOOKS})
        vars(_EXTENSION).update(_HOOKS)
        # The extension's constructor never sees the new Python object, so this one hook is on the class.
        CASADI.Opti_init, ca.Opti.__init__ = ca.Opti.__init__, _initialise


def _initialise(opti: ca.Opti, *arguments: Any) -> None:
    """`Opti(other)` and `copy.copy` give a second object for the same Opti, which may outlive the first."""
    CASADI.Opti_init(opti, *arguments)
    if arguments and isinstance(arguments[0], ca.Opti):
        state_of(arguments[0])  # first, since only that object shows a callback from before the hooks
        state_of(opti)


def _plugin_named(name: Any) -> Plugin | None:
    if not isinstance(name, str):
        return None
    return next((entry.plugins[name] for entry in reversed(ACTIVE) if name in entry.plugins), None)


def _as_casadi(method: Callable[..., Any], *arguments: Any) -> Any:
    """Bad input raises RuntimeError, as it does in CasADi."""
    try:
        return method(*arguments)
    except ModelError as error:
        raise CasadiError(*error.args) from None


def _nlpsol(*arguments: Any) -> ca.Function:
    plugin = _plugin_named(arguments[1]) if len(arguments) in (3, 4) else None
    # Frame 1 is casadi.nlpsol, and frame 2 its caller. Where this package asks for IPOPT, it means IPOPT.
    if plugin is None or package_of(sys._getframe(2)) == "casadi_scp":
        return CASADI.nlpsol(*arguments)
    name, _, problem, *options = arguments
    return _as_casadi(plugin.nlpsol, name, problem, options[0] if options else {})


def _has_nlpsol(name: Any) -> bool:
    return _plugin_named(name) is not None or CASADI.has_nlpsol(name)


def _load_nlpsol(name: Any) -> None:
    if _plugin_named(name) is None:
        CASADI.load_nlpsol(name)


def _choose_solver(opti: ca.Opti, *arguments: Any) -> None:
    """`opti.solver`. CasADi is told too, so that the Opti still has its solver once the name is CasADi's again."""
    arguments = tuple(map(_copied, arguments))
    try:
        CASADI.Opti_solver(opti, *arguments)
    except (NotImplementedError, TypeError):
        is_ours = 1 < len(arguments) <= 3 and _plugin_named(arguments[0])
        if not is_ours or not all(isinstance(options, Mapping) for options in arguments[1:]):
            raise
        CASADI.Opti_solver(opti, "scp")  # the options hold Python objects, such as cones, which no other plugin takes
    state = state_of(opti)
    state.plugin, state.options = arguments[0], _nlpsol_options(*arguments)


def _nlpsol_options(plugin: str, options: Any = (), solver_options: Any = ()) -> dict[str, Any]:
    """The two dicts of `opti.solver` as the one that `nlpsol` takes."""
    return dict(options) | ({plugin: solver_options} if solver_options else {})


def _copied(value: Any) -> Any:
    """As in CasADi, a later change to the user's dicts and lists has no effect. An iterator must last many solves."""
    if isinstance(value, Mapping):
        return {name: _copied(entry) for name, entry in value.items()}
    return list(value) if isinstance(value, list | Iterator) else value


def _set_callback(opti: ca.Opti, *callback: Any) -> None:
    CASADI.Opti_callback_class(opti, *callback)
    state_of(opti).callback = callback[0] if callback else None


def _solve(opti: ca.Opti, accepts_limit: bool) -> ca.OptiSol:
    state = state_of(opti)
    state.stats = None
    if plugin := _plugin_named(state.plugin):
        return _as_casadi(plugin.solve, opti, accepts_limit)
    if state.plugin is None and ACTIVE:
        return _solve_with_unseen_choice(opti, accepts_limit)
    return casadi_solve(opti, accepts_limit)


def _solve_with_unseen_choice(opti: ca.Opti, accepts_limit: bool) -> ca.OptiSol:
    """An Opti does not tell what `opti.solver` was given before there were hooks. Only its solve shows the name."""
    advice = "since opti.solver came before scp.register. Call opti.solver again."
    try:
        solution = casadi_solve(opti, accepts_limit)
    except RuntimeError as error:
        if "'scp' is not found" in str(error):
            raise CasadiError(f"CasADi does not find the plugin 'scp', {advice}") from None
        raise
    if _plugin_named("ipopt") and _EXTENSION.OptiAdvanced__casadi_solver(opti.debug).class_name() == "IpoptInterface":
        warn_caller(f"IPOPT solved this Opti, {advice}")
    return solution


def casadi_solve(opti: ca.Opti, accepts_limit: bool) -> ca.OptiSol:
    return (CASADI.Opti_solve_limited if accepts_limit else CASADI.Opti_solve)(opti)


def _to_function(opti: ca.Opti, *arguments: Any) -> ca.Function:
    plugin = _plugin_named(state_of(opti).plugin) if len(arguments) >= 3 else None
    return _as_casadi(plugin.to_function, opti, *arguments) if plugin else CASADI.Opti_to_function(opti, *arguments)


def _stats(opti: ca.Opti) -> dict[str, Any]:
    stats = state_of(opti).stats
    return stats() if stats and live(opti).is_solved() else CASADI.Opti_stats(opti)


def _return_status(opti: ca.Opti) -> str:
    try:
        return _stats(opti).get("return_status", "unknown")
    except RuntimeError:
        return "unknown"


def _show_infeasibilities(opti: ca.OptiAdvanced, *arguments: Any) -> None:
    """CasADi's own asks its solver for stats."""
    show = show_infeasibilities if state_of(opti).stats else CASADI.OptiAdvanced_show_infeasibilities
    show(opti, *arguments)


def _copy(method: str, opti: ca.Opti) -> ca.Opti:
    copy = getattr(CASADI, method)(opti)
    pass_on(opti, copy)
    return copy


_HOOKS: dict[str, Callable[..., Any]] = {
    "nlpsol": _nlpsol,
    "has_nlpsol": _has_nlpsol,
    "load_nlpsol": _load_nlpsol,
    "Opti_solver": _choose_solver,
    "Opti_callback_class": _set_callback,
    "Opti_solve": partial(_solve, accepts_limit=False),
    "Opti_solve_limited": partial(_solve, accepts_limit=True),
    "Opti_to_function": _to_function,
    "Opti_stats": _stats,
    "Opti_return_status": _return_status,
    "OptiAdvanced_show_infeasibilities": _show_infeasibilities,
    **{method: partial(_copy, method) for method in ("Opti_copy", "Opti__debug", "Opti__advanced")},
}
_EXTENSION = ca.casadi._casadi
CASADI = SimpleNamespace()  # what the hooks stand in for, once they are set

"""The plugin: our solver, with the results and the failures that CasADi's IPOPT has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ..analysis.outcome import Outcome, Record
from ..analysis.stats import stats_of
from ..drop_in import solver_function
from ..ipopt_options import Translation, translate
from ..opti.live import LiveOpti
from ..opti.model import OptiModel, read_signature
from ..opti.solution import OptiSolution
from .solution import OptiSol
from .state import OptiState, live, state_of


@dataclass(frozen=True)
class ByName:
    plugin: str  # the name that it answers to: "scp" or "ipopt"

    def nlpsol(self, name: str, problem: Any, options: Mapping[str, Any]) -> ca.Function:
        translation = translate(options, self.plugin)
        function = solver_function(name, problem, translation)
        translation.warn_of_ignored()
        return function

    def solve(self, opti: ca.Opti, accepts_limit: bool) -> ca.OptiSol:
        state, live_opti = state_of(opti), live(opti)
        translation = self._translation(state)
        if state.callback is not None:
            translation.options["callback"] = _Watcher(state, live_opti, translation.options.get("callback"))
        state.stats = _no_stats  # which stays if the solve raises
        solution = solve_translated(opti, translation)
        policy, outcome = translation.policy, solution._outcome
        live_opti.show(state.kept.problem, solution.x, solution.lam_g)
        state.stats = partial(policy.stats, outcome)
        is_limit_accepted = accepts_limit and not policy.error_on_fail and outcome.status in ("max_iter", "max_time")
        if not (policy.succeeds(outcome) or is_limit_accepted):
            raise _failure(state.stats(), solution.message)
        return OptiSol(opti)

    def to_function(self, opti: ca.Opti, name: str, *signature: Any) -> ca.Function:
        return function_translated(opti, self._translation(state_of(opti)), name, *signature)

    def _translation(self, state: OptiState) -> Translation:
        """Warns of ignored options once for an Opti, and not at each solve."""
        translation = translate(state.options, self.plugin)
        if translation.ignored != state.warned_of:
            translation.warn_of_ignored()
            state.warned_of = translation.ignored
        return translation


def solve_translated(opti: ca.Opti, translation: Translation) -> OptiSolution:
    """From the Opti's initial values and duals. Its results stay as they are."""
    duals = live(opti).initial_duals() if translation.use_multipliers else None
    return state_of(opti).kept.solve(opti, translation.cones, translation.options, duals=duals)


def function_translated(opti: ca.Opti, translation: Translation, name: str, *signature: Any) -> ca.Function:
    model = OptiModel(opti, translation.cones, **translation.options)
    return model._function(name, read_signature(*signature), translation.policy)


def _no_stats() -> dict[str, Any]:
    raise RuntimeError("There are no stats: the solve has not ended, or was cut short.")


def _failure(stats: Mapping[str, Any], cause: str) -> RuntimeError:
    """In the words of CasADi, which programs look for."""
    return RuntimeError(
        "Solver failed. You may use opti.debug.value to investigate the latest values of variables. "
        f"return_status is {stats['return_status']!r}\n{cause}"
    )


class _Watcher:
    """For one solve: runs `opti.callback` at each iterate, and then the callback among the options.

    The Opti then has that iterate as its solution, and the stats of a solve that is stopped there. Both stay if
    `opti.callback` raises, which is how a program stops IPOPT.
    """

    def __init__(self, state: OptiState, opti: LiveOpti, among_options: Callable[[Record], Any] | None) -> None:
        self._state, self._opti, self._among_options = state, opti, among_options
        self._history: list[Record] = []

    def __call__(self, record: Record) -> Any:
        state = self._state
        self._opti.show(state.kept.problem, record["x"], record["lam_g"])
        self._history.append(replace(record, x=None, g=None, lam_x=None, lam_g=None))
        state.stats = stats = partial(_stats_of_stopped, self._history)
        try:
            if state.callback is not None:  # it may have removed itself
                state.callback.call(record.iteration)
        except Exception as error:
            raise _failure(stats(), f"opti.callback raised {error!r}.") from error
        return self._among_options is not None and self._among_options(record)


def _stats_of_stopped(history: list[Record]) -> dict[str, Any]:
    last, unread = history[-1], np.empty(0)  # stats hold no vector of the point
    return stats_of(Outcome("stopped", unread, unread, last.f, unread, last.certificate, last.iteration, history))

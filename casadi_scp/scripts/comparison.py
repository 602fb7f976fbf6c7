"""A plugin that gives each solve to both solvers, and IPOPT's results to the script.

Each side's point is judged by the same CasADi expressions of the script's own model, never by a solver's report.
"""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca

from ..drop_in import solver_function
from ..ipopt_options import Translation, translate
from ..model.expressions import as_expression
from ..nlp_forms import as_nlp_dict
from ..opti.model import read_signature
from ..opti.solution import OptiSolution
from ..plugin.by_name import function_translated, solve_translated
from ..plugin.hooks import CASADI, casadi_solve
from ..plugin.state import OptiState, live, state_of
from .tally import IN_A_GRAPH, Row, Side, Solve

_MEASURES = "casadi_scp_measures"
_Measure = Callable[[dict[str, Any], dict[str, Any]], Any]  # of a Function's arguments and results


class Comparison:
    def __init__(self) -> None:
        self.rows: list[Row] = []
        self._opti_rows: WeakKeyDictionary[OptiState, Row] = WeakKeyDictionary()

    def nlpsol(self, name: str, problem: Any, options: Mapping[str, Any]) -> ca.Function:
        side = Side()
        theirs = side.set_up(lambda: CASADI.nlpsol(name, "ipopt", problem, options))
        row = self._new_row(name, theirs.numel_in("x0"), theirs.numel_in("lbg"), side)
        ours = judge = None
        with row.noting_our_errors():
            judge = _judge_of(theirs, as_nlp_dict(problem))
            ours = row.ours.set_up(lambda: solver_function(name, problem, _quiet(options, row)))
        return _Compared(theirs, row, theirs, ours, partial(_judged, judge))

    def solve(self, opti: ca.Opti, accepts_limit: bool) -> ca.OptiSol:
        state = state_of(opti)
        live(opti).bake()  # at neither side's cost
        if live(opti).needs_new_solver() or state not in self._opti_rows:
            self._opti_rows[state] = self._new_row("Opti", opti.nx, opti.ng, Side())
            CASADI.Opti_solver(opti, "ipopt", state.options | {"record_time": True})  # for t_wall_total
        row, measures = self._opti_rows[state], _measures_of(opti)
        # Ours is first, since the script's callback may change the Opti.
        with row.noting_our_errors():
            solution = row.ours.solve(
                lambda: solve_translated(opti, _quiet(state.options, row)),
                OptiSolution.stats,
                lambda solution: solution.value(measures),
            )
            _split_first_solve(row.ours, solution.stats)
            if solution.sigma:
                row.note("The violation leaves out the matrix inequalities.")
        stats = partial(CASADI.Opti_stats, opti)
        try:
            return row.ipopt.solve(
                lambda: casadi_solve(opti, accepts_limit), lambda _: stats(), lambda _: ca.Opti.value(opti, measures)
            )
        finally:
            _split_first_solve(row.ipopt, stats)

    def to_function(self, opti: ca.Opti, name: str, *signature: Any) -> ca.Function:
        """The script's outputs need not hold the point, so both sides get one more output: its measures."""
        plain = CASADI.Opti_to_function(opti, name, *signature)
        inputs, outputs, _, options = read_signature(*signature)
        extended = inputs, [*outputs, _measures_of(opti)], plain.name_in(), [*plain.name_out(), _MEASURES], options
        row = self._new_row(name, opti.nx, opti.ng, Side())
        theirs = row.ipopt.set_up(lambda: CASADI.Opti_to_function(opti, name, *extended))
        ours = None
        if not (opti.x_linear_scale.is_one() and opti.x_linear_scale_offset.is_zero()):
            row.note("CasADi's to_function may ignore set_linear_scale, which would spoil IPOPT's figures.")
        with row.noting_our_errors():
            translation = _quiet(state_of(opti).options, row)
            ours = row.ours.set_up(lambda: function_translated(opti, translation, name, *extended))
        return _Compared(plain, row, theirs, ours, lambda arguments, results: results[_MEASURES].full())

    def _new_row(self, name: str, variables: int, constraints: int, ipopt: Side) -> Row:
        row = Row(name + _place_in_script(), variables, constraints, ipopt)
        self.rows.append(row)
        return row


class _Compared(ca.Function):
    """IPOPT's own `function`. A call with numbers goes to `theirs` and `ours`, which may have further outputs."""

    def __init__(
        self, function: ca.Function, row: Row, theirs: ca.Function, ours: ca.Function | None, measure: _Measure
    ) -> None:
        super().__init__(function)
        self._row, self._theirs, self._ours, self._measure = row, theirs, ours, measure
        self._last_called = function

    def call(self, arguments: Any, *flags: Any) -> Any:
        is_named = isinstance(arguments, Mapping)
        values = list(arguments.values() if is_named else arguments)
        if not all(map(_is_numeric, values)):
            self._row.note(IN_A_GRAPH)
            return super().call(arguments, *flags)
        if not is_named and len(values) != self.n_in():
            return super().call(arguments, *flags)  # which raises CasADi's own error
        named = dict(arguments) if is_named else dict(zip(self.name_in(), values, strict=True))
        with self._row.noting_our_errors():
            if self._ours is None:
                self._row.ours.solves.append(Solve())
            else:
                self._solve(self._row.ours, self._ours, named)
        results = self._solve(self._row.ipopt, self._theirs, named)
        results.pop(_MEASURES, None)
        if any(result.size2() > self.size2_out(name) for name, result in results.items()):
            self._row.note("A call with several columns shows the last one's solve, and the time of all.")
        return results if is_named else [results[name] for name in self.name_out()]

    def _solve(self, side: Side, function: ca.Function, arguments: dict[str, Any]) -> dict[str, Any]:
        self._last_called = function
        measure = partial(self._measure, arguments)
        return side.solve(lambda: function.call(arguments), lambda _: function.stats(), measure)

    def stats(self, *memory: int) -> dict[str, Any]:
        return self._last_called.stats(*memory)

    def __copy__(self) -> _Compared:
        return self

    def __deepcopy__(self, memo: Any = None) -> _Compared:
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return copy.copy, (ca.Function(self),)


def _quiet(options: Mapping[str, Any], row: Row) -> Translation:
    """Ours must not print, raise for a status, or run the script's callbacks."""
    translation = translate(options, "ipopt")
    translation.options |= {"verbose": False, "callback": None}
    translation.error_on_fail = False
    if translation.ignored:
        row.note(translation.describe_ignored())
    return translation


def _split_first_solve(side: Side, stats: Callable[[], dict[str, Any]]) -> None:
    """An Opti's first solve builds the solver too, and only its stats tell the two apart."""
    if len(side.solves) == 1 and side.solves[0].status != "error":
        side.count_as_setup_all_but(stats().get("t_wall_total", side.solve_seconds))


def _measures(f: ca.MX, rows: ca.MX, lower: ca.MX, upper: ca.MX) -> ca.MX:
    """The column that `Solve.read_measures` reads."""
    return ca.densify(ca.veccat(f, lower - rows, rows - upper))


def _measures_of(opti: ca.Opti) -> ca.MX:
    return _measures(opti.f, opti.g, opti.lbg, opti.ubg)


def _judge_of(solver: ca.Function, nlp: Mapping[str, Any]) -> ca.Function:
    """The measures, from the inputs of `solver` and a point `x`."""
    given = {key: as_expression(value, f"nlp[{key!r}]") for key, value in nlp.items()}
    empty = type(given["x"])(0, 1)
    model = ca.Function("model", [given["x"], given.get("p", empty)], [given.get("f", 0), given.get("g", empty)])
    inputs = dict(zip(solver.name_in(), solver.mx_in(), strict=True))
    inputs["x"] = x = ca.MX.sym("x", solver.sparsity_out("x"))
    f, g = model(x, inputs["p"])
    lower, upper = ca.veccat(inputs["lbx"], inputs["lbg"]), ca.veccat(inputs["ubx"], inputs["ubg"])
    measures = _measures(f if f.numel() else ca.MX(0), ca.veccat(x, g), lower, upper)
    defaults = {"default_in": [*ca.nlpsol_default_in(), 0]}
    return ca.Function("judge", list(inputs.values()), [measures], list(inputs), [_MEASURES], defaults)


def _judged(judge: Any, arguments: dict[str, Any], results: dict[str, Any]) -> Any:
    return judge.call(arguments | {"x": results["x"]})[_MEASURES].full()


def _is_numeric(value: Any) -> bool:
    try:
        return not isinstance(value, ca.SX | ca.MX) and ca.DM(value) is not None
    except (NotImplementedError, TypeError, RuntimeError):
        return False


def _place_in_script() -> str:
    """The line of the script that led here, through however many libraries."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__") != "__main__":
        frame = frame.f_back
    return f" ({os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno})" if frame else ""

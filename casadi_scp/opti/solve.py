"""`solve_opti`: solving a `casadi.Opti`, with one solver kept for each Opti."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..analysis.outcome import Outcome
from ..errors import ModelError
from ..export.function import warm_instance
from ..model.expressions import Vector, nonzeros
from ..model.instance import ARGUMENTS
from ..model.model import SYMBOLIC_WORK, as_cone_list
from ..options import Options, read_options
from ..solution import Solution
from ..solver import Solver
from .assignments import assigned, by_symbol
from .call import OptiCall
from .problem import OptiProblem, advising_on_matrices
from .simple_bounds import SimpleBounds
from .snapshot import Snapshot
from .solution import OptiSolution

_WATCHER: ContextVar[tuple[Any, OptiCall]] = ContextVar("watcher")


class Kept:
    """The problem last read from one Opti, and its solvers: with simple bounds on x, and with all of them as rows."""

    def __init__(self) -> None:
        self._problem: OptiProblem | None = None
        self._solvers: dict[int, tuple[Options, Solver]] = {}  # by the number of rows, which tells the two apart
        self._outcomes: WeakKeyDictionary[Solver, Outcome] = WeakKeyDictionary()  # of each one's last solve

    @property
    def problem(self) -> OptiProblem:
        assert self._problem is not None, "no Opti has been read"
        return self._problem

    def read(self, opti: ca.Opti, cones: list[Any]) -> tuple[Snapshot, OptiProblem]:
        snapshot = Snapshot(opti)
        if self._problem is None or not self._problem.matches(snapshot, cones):
            self._problem, self._solvers = OptiProblem(snapshot, cones), {}
        snapshot.require_real(self._problem.variables)
        return snapshot, self._problem

    def solver(self, problem: OptiProblem, rows: NDArray[np.int_], options: dict[str, Any]) -> Solver:
        """For the problem that was read last, with these `rows` of opti.g as its g."""
        checked = read_options(options)
        if rows.size not in self._solvers or self._solvers[rows.size][0] != checked:
            f = problem.f if problem.sense > 0 else -problem.f
            nlp = {"x": problem.x, "p": problem.p, "f": f, "g": nonzeros(problem.g, rows)}
            with advising_on_matrices():
                solver = Solver(nlp, problem.cones, **options)
            solver._model.g_names = [problem.row_names[row] for row in rows]
            self._solvers[rows.size] = checked, solver
        return self._solvers[rows.size][1]

    def solve(
        self,
        opti: ca.Opti,
        cones: list[Any],
        options: dict[str, Any],
        warm: Any = None,
        initial: Any = None,
        duals: Vector | None = None,
    ) -> OptiSolution:
        """`duals` are values of `opti.lam_g` to start from, as `nlpsol` would from `lam_g0`."""
        callback = options.get("callback")
        with SYMBOLIC_WORK:
            snapshot, problem = self.read(opti, cones)
            x0, p = problem.values(snapshot)
            snapshot.require_values(problem.parameters, p)
            if warm is not None:
                x0 = _point_of(warm, x0.size)
            if initial is not None:
                x0 = _overridden(x0, initial, snapshot, problem)
            lbg, ubg = problem.bounds_at(p)
            simple = problem.simple
            lbx, ubx = simple.on_x(x0.size, lbg, ubg)
            if (lbx > ubx).any():
                simple = SimpleBounds()  # as rows, constraints that contradict each other give `infeasible`
                lbx, ubx = simple.on_x(x0.size, lbg, ubg)
            rows = np.delete(np.arange(lbg.size), simple.rows)
            solver = self.solver(problem, rows, options | {"callback": _relay} if callable(callback) else options)

        call = OptiCall(snapshot, problem, cones, simple, rows, lbg, ubg)
        arguments = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg[rows], "ubg": ubg[rows]}
        with advising_on_matrices():
            instance = solver._instance(_fitting(warm, solver), arguments)
        if duals is not None and duals.any():
            instance = warm_instance(solver._model, instance, call.multipliers(duals), self._outcomes.get(solver))
        token = _WATCHER.set((callback, call))
        try:
            self._outcomes[solver] = outcome = solver._run(instance)
        finally:
            _WATCHER.reset(token)
        return OptiSolution(solver._solution(instance, outcome), call)


_KEPT: WeakKeyDictionary[ca.Opti, Kept] = WeakKeyDictionary()


def solve_opti(
    opti: ca.Opti, cones: Any = (), *, warm: Solution | None = None, initial: Any = None, **options: Any
) -> OptiSolution:
    """Solves an Opti, its matrix inequalities included, subject to further `cones`. Takes the options of `Solver`.

    The start is the Opti's initial values, or else the point and multipliers of `warm`. `initial`, a dict such as
    {x: shifted} or a list such as `opti.initial()`, replaces parts of that point. The Opti is not changed.
    A later call reuses the solver if the objective, constraints, cones and options are the same.
    """
    check_arguments("solve_opti", opti, options, ("warm", "initial"))
    return _KEPT.setdefault(opti, Kept()).solve(opti, as_cone_list(cones), options, warm, initial)


def check_arguments(caller: str, opti: Any, options: dict[str, Any], also_known: tuple[str, ...] = ()) -> None:
    if not isinstance(opti, ca.Opti):
        raise ModelError(f"opti must be a casadi.Opti, but is a {type(opti).__name__}. For a dict, use scp.solve.")
    if misplaced := sorted(options.keys() & {*ARGUMENTS, "warm", "initial"}):
        raise ModelError(
            f"{caller} takes no {misplaced[0]!r}. Use opti.set_initial, opti.set_value and opti.subject_to, or a "
            "solve's warm= and initial=."
        )
    read_options(options, also_known)


def _relay(record: Any) -> Any:
    """Stands in for the callback, so that a new one needs no new solver and the kept solver holds no Opti."""
    callback, call = _WATCHER.get()
    return callback(replace(record, **call.vectors(record)))


def _point_of(warm: Any, size: int) -> Vector:
    if not isinstance(warm, Solution):
        raise ModelError(f"warm must be the Solution of an earlier solve, but is a {type(warm).__name__}.")
    if (theirs := warm._model.n_user) != size:
        raise ModelError(f"warm has {theirs} variables, but the Opti has {size}. Use opti.set_initial instead.")
    return warm.x if warm.x.size else np.zeros(size)  # an Opti without variables has a placeholder


def _overridden(point: Vector, initial: Any, snapshot: Snapshot, problem: OptiProblem) -> Vector:
    values = by_symbol(problem.variables, np.ravel(point))
    given = assigned(initial, "initial", lambda symbol: values.get(hash(symbol), np.zeros(symbol.nnz())))
    # Lists such as opti.initial() also hold variables that are not in use, and duals.
    allowed = {hash(symbol) for symbol in snapshot.opti.symvar() if snapshot.kind_of(symbol) != ca.OPTI_PAR}
    if not given.keys() <= allowed:
        raise ModelError("initial holds a symbol that is no variable of this Opti. For a parameter, use set_value.")
    return np.concatenate([given.get(key, value) for key, value in values.items()]) if values else point


def _fitting(warm: Solution | None, solver: Solver) -> Solution | None:
    """After a change of constraints the multipliers no longer fit, though the old point is still a good start."""
    if warm is None:
        return None
    ours, theirs = solver._model, warm._model
    return warm if (ours.n_g, ours.n_h, ours.user_cone) == (theirs.n_g, theirs.n_h, theirs.user_cone) else None

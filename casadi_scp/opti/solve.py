"""`solve_opti`: solving a `casadi.Opti`, with one solver kept for each Opti."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.expressions import nonzeros
from ..model.instance import ARGUMENTS
from ..model.model import SYMBOLIC_WORK, as_cone_list
from ..options import Options, read_options
from ..solution import Solution
from ..solver import Solver
from .problem import MATRIX_INEQUALITY, OptiProblem
from .simple_bounds import SimpleBounds
from .solution import OptiCall, OptiSolution

_CALLBACK: ContextVar[Any] = ContextVar("callback")


class _Kept:
    """The problem last read from one Opti, and its solvers: with simple bounds on x, and with all of them as rows."""

    def __init__(self, problem: OptiProblem, options: Options) -> None:
        self.problem, self.options = problem, options
        self._solvers: dict[int, Solver] = {}

    def solver(self, rows: Any, options: dict[str, Any]) -> Solver:
        if rows.size not in self._solvers:
            problem = self.problem
            nlp = {"x": problem.x, "p": problem.p, "f": problem.sense * problem.f, "g": nonzeros(problem.g, rows)}
            solver = self._solvers[rows.size] = Solver(nlp, problem.cones, **options)
            solver._model.g_names = [problem.row_names[row] for row in rows]
        return self._solvers[rows.size]


_KEPT: WeakKeyDictionary[ca.Opti, _Kept] = WeakKeyDictionary()


def solve_opti(opti: ca.Opti, cones: Any = (), *, warm: Solution | None = None, **options: Any) -> OptiSolution:
    """Solves an Opti, its matrix inequalities included, subject to further `cones`. Takes the options of `Solver`.

    The start is the Opti's initial values, or else the point and multipliers of `warm`. The Opti is not changed.
    A later call reuses the solver if the objective, constraints, cones and options are the same.
    """
    if not isinstance(opti, ca.Opti):
        raise ModelError(f"opti must be a casadi.Opti, but is a {type(opti).__name__}. For a dict, use scp.solve.")
    if misplaced := sorted(options.keys() & ARGUMENTS):
        raise ModelError(
            f"solve_opti takes no {misplaced[0]!r}. Use opti.set_initial, opti.set_value and opti.subject_to, or warm=."
        )
    callback = options.get("callback")
    if callable(callback):
        options["callback"] = _relay
    checked, cones = read_options(options, ("warm",)), as_cone_list(cones)
    with SYMBOLIC_WORK:
        snapshot = opti.advanced  # a copy
        kept = _KEPT.get(opti)
        if kept is None or not kept.problem.matches(snapshot, cones):
            kept = _KEPT[opti] = _Kept(OptiProblem(snapshot, cones), checked)
        elif kept.options != checked:
            kept = _KEPT[opti] = _Kept(kept.problem, checked)
        problem, simple = kept.problem, kept.problem.simple
        x0, p = problem.numbers(snapshot)
        lbg, ubg = problem.bounds_at(p)
        if np.greater(*simple.on_x(x0.size, lbg, ubg)).any():
            simple = SimpleBounds()  # as rows, constraints that contradict each other give `infeasible`
        rows = np.delete(np.arange(lbg.size), simple.rows)
        with _advising_on_matrices():
            solver = kept.solver(rows, options)

    lbx, ubx = simple.on_x(x0.size, lbg, ubg)
    arguments: dict[str, Any] = {"p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg[rows], "ubg": ubg[rows]}
    token = _CALLBACK.set(callback)
    try:
        with _advising_on_matrices():
            solution = solver(**arguments, **_start(solver, x0, warm))
    finally:
        _CALLBACK.reset(token)
    return OptiSolution(solution, OptiCall(snapshot, problem, cones, simple, rows, lbg, ubg))


@contextmanager
def _advising_on_matrices() -> Iterator[None]:
    """An inequality between square matrices that are not symmetric was most likely meant entry by entry."""
    try:
        yield
    except ModelError as error:
        if MATRIX_INEQUALITY not in str(error) or "not symmetric" not in str(error):
            raise
        raise ModelError(
            f"{error} Opti reads A <= B on square matrices as 'B - A is positive semidefinite'. To compare entry by "
            "entry, write casadi.vec(A) <= casadi.vec(B)."
        ) from None


def _relay(record: Any) -> Any:
    """Stands in for the callback, so that a new one needs no new solver and the kept solver holds no Opti."""
    return _CALLBACK.get()(record)


def _start(solver: Solver, x0: Any, warm: Solution | None) -> dict[str, Any]:
    if warm is None:
        return {"x0": x0}
    if not isinstance(warm, Solution):
        return {"warm": warm}  # for the solver to refuse
    ours, theirs = solver._model, warm._model
    if theirs.n != ours.n:
        raise ModelError(f"warm has {theirs.n} variables, but the Opti has {ours.n}. Use opti.set_initial instead.")
    # After a change of constraints, the old point is still a good start.
    return {"warm": warm} if (ours.n_g, 0, ours.cone) == (theirs.n_g, theirs.n_h, theirs.cone) else {"x0": warm.x}

"""Each solver of the file benchmark, given the form of the problem that suits it and left at its default tolerances.

A solver is a function that converts the file's data, which is not timed, and returns the function that makes one run.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from harness import Result, Run
from scipy import sparse

import casadi_scp as scp
from casadi_scp.algebra import PSD, Cone, Nonnegative, SecondOrder
from casadi_scp.formats.reader import read_program

ALMOST = 1e-4  # the accuracy up to which a peer that gives up counts as almost_solved
SWAPPED = {"infeasible": "unbounded", "unbounded": "infeasible"}


@dataclass(frozen=True)
class Form:
    """Minimise c . x with A x + b = 0 and B x + d in `cones`. The file's objective is sign * c . x + constant."""

    c: np.ndarray
    A: sparse.csr_matrix
    b: np.ndarray
    B: sparse.csr_matrix
    d: np.ndarray
    cones: list[Cone]
    sign: float
    constant: float
    dualized: bool = False

    def result(self, status: str, value: float, iterations: int, setup: float, solve: float) -> Result:
        status = SWAPPED.get(status, status) if self.dualized else status
        return Result(status, self.sign * value + self.constant, iterations, setup, solve)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    """In processor time, which other work on the machine disturbs less."""
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def read_form(path: Path) -> Form:
    """The file's problem, with its bounds, which are all zero, as rows."""
    program = read_program(path)
    sign, n = -1.0 if program.maximize else 1.0, program.lower.size
    x = sparse.eye(n, n + 1, format="csr")
    above, below = program.lower == 0, program.upper == 0
    signs = sparse.vstack([x[above & ~below], -x[below & ~above]])
    equalities = sparse.vstack([program.equalities, x[above & below]]).tocsr()
    conic = sparse.vstack([signs, program.conic]).tocsr()
    cones = [Nonnegative(signs.shape[0]), *program.cones] if signs.shape[0] else program.cones
    b, d = (matrix[:, -1].toarray().ravel() for matrix in (equalities, conic))
    return Form(
        sign * program.objective[:-1], equalities[:, :-1], b, conic[:, :-1], d, cones, sign, program.objective[-1]
    )


def inequality_form(form: Form) -> Form:
    """The dual, if every variable is in a cone: a dense factorisation then has one row for each equality."""
    if form.B.shape[0] != form.B.shape[1] or not form.b.size or form.d.any():
        return form
    gram = form.B.T @ form.B
    if not gram.diagonal().all() or abs(gram - sparse.diags(gram.diagonal())).max() > 1e-14:
        return form
    # Maximise -b . y with the multiplier B^-T (c - A^T y) in the cones.
    inverse = form.B @ sparse.diags(1 / gram.diagonal())
    A, B = sparse.csr_matrix((0, form.b.size)), sparse.csr_matrix(-inverse @ form.A.T)
    return replace(form, c=form.b, A=A, b=np.empty(0), B=B, d=inverse @ form.c, sign=-form.sign, dualized=True)


def full_matrices(form: Form) -> tuple[sparse.csr_matrix, np.ndarray, dict[str, Any]]:
    """B and d with the cones sorted by kind and each matrix in full, and the sizes of the cones."""
    ends = np.cumsum([cone.dim for cone in form.cones])
    rows, weights = [np.empty(0, dtype=int)], [np.empty(0)]
    for kind in (Nonnegative, SecondOrder, PSD):
        for cone, end in zip(form.cones, ends, strict=True):
            if isinstance(cone, kind) and isinstance(cone, PSD):
                j, i = np.sort(np.indices((cone.order, cone.order)).reshape(2, -1), axis=0)
                rows.append(end - cone.dim + i * (i + 1) // 2 + j)
                weights.append(np.where(i == j, 1.0, np.sqrt(0.5)))
            elif isinstance(cone, kind):
                rows.append(np.arange(end - cone.dim, end))
                weights.append(np.ones(cone.dim))
    source = np.concatenate(rows)
    unpack = sparse.csr_matrix((np.concatenate(weights), (np.arange(source.size), source)), (source.size, form.d.size))
    sizes = {
        "l": sum(cone.dim for cone in form.cones if isinstance(cone, Nonnegative)),
        "q": [cone.dim for cone in form.cones if isinstance(cone, SecondOrder)],
        "s": [cone.order for cone in form.cones if isinstance(cone, PSD)],
    }
    return unpack @ form.B, unpack @ form.d, sizes


def prepare_ours(path: Path, **options: Any) -> Run:
    problem = scp.read(path)

    def run() -> Result:
        solver, setup = timed(scp.Solver, problem.nlp, problem.cones, **options)
        solution, solve = timed(solver, **problem.args)
        return Result(solution.status, problem.objective(solution), solution.iterations, setup, solve)

    return run


def prepare_clarabel(path: Path) -> Run:
    return clarabel_on(read_form(path))


def clarabel_on(form: Form) -> Run:
    clarabel = import_module("clarabel")
    cones = [clarabel.ZeroConeT(form.b.size)] if form.b.size else []
    for cone in form.cones:
        vector = clarabel.NonnegativeConeT if isinstance(cone, Nonnegative) else clarabel.SecondOrderConeT
        cones.append(clarabel.PSDTriangleConeT(cone.order) if isinstance(cone, PSD) else vector(cone.dim))
    quadratic = sparse.csc_matrix((form.c.size, form.c.size))
    data = quadratic, form.c, -sparse.vstack([form.A, form.B]).tocsc(), np.r_[form.b, form.d], cones
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    statuses = {
        "Solved": "solved",
        "AlmostSolved": "almost_solved",
        "PrimalInfeasible": "infeasible",
        "AlmostPrimalInfeasible": "infeasible",
        "DualInfeasible": "unbounded",
        "AlmostDualInfeasible": "unbounded",
    }

    def run() -> Result:
        solver, setup = timed(clarabel.DefaultSolver, *data, settings)
        answer, solve = timed(solver.solve)
        return form.result(statuses.get(str(answer.status), "stalled"), answer.obj_val, answer.iterations, setup, solve)

    return run


def prepare_cvxopt(path: Path) -> Run:
    cvxopt = import_module("cvxopt")

    def column(vector: np.ndarray) -> Any:
        return cvxopt.matrix(vector.tolist(), (vector.size, 1), "d")

    def matrix(given: sparse.csr_matrix) -> Any:
        entries = given.tocoo()
        return cvxopt.spmatrix(entries.data.tolist(), entries.row.tolist(), entries.col.tolist(), given.shape, "d")

    form = inequality_form(read_form(path))
    B, d, sizes = full_matrices(form)
    data = column(form.c), matrix(-B), column(d), sizes, matrix(form.A), column(-form.b)
    statuses = {"optimal": "solved", "primal infeasible": "infeasible", "dual infeasible": "unbounded"}

    def run() -> Result:
        answer, solve = timed(cvxopt.solvers.conelp, *data, options={"show_progress": False})
        errors = [answer[key] for key in ("primal infeasibility", "dual infeasibility", "relative gap")]
        close = all(error is not None and error <= ALMOST for error in errors)
        status = statuses.get(answer["status"], "almost_solved" if close else "stalled")
        value = np.nan if answer["primal objective"] is None else answer["primal objective"]
        return form.result(status, value, answer["iterations"], 0.0, solve)

    return run


def prepare_sdpa(path: Path) -> Run:
    sdpap, sdpacall = import_module("sdpap"), import_module("sdpap.sdpacall.sdpacall")
    form = inequality_form(read_form(path))
    B, d, sizes = full_matrices(form)
    if sizes["q"]:
        return lambda: Result("unsupported")
    # SDPA has no equalities in this form, so each becomes two inequalities. It is handed the dual's data, from which
    # it recovers the matrices of an SDPA file unchanged.
    rows, constants = sparse.vstack([form.A, -form.A, B]), np.r_[form.b, -form.b, d]
    cone = sdpap.SymCone(l=2 * form.b.size + sizes["l"], s=tuple(sizes["s"]))
    data = sparse.csc_matrix(-rows.T), sparse.csc_matrix(-form.c[:, None]), sparse.csc_matrix(constants[:, None]), cone
    options = sdpap.param({"print": "no", "numThreads": 1})
    statuses = {  # p is that dual, and d our problem
        "pdOPT": "solved",
        "pFEAS_dINF": "infeasible",
        "pUNBD": "infeasible",
        "pINF_dFEAS": "unbounded",
        "dUNBD": "unbounded",
    }

    def run() -> Result:
        (_, x, _, answer), whole = timed(sdpacall.solve_sdpa, *data, options)
        value = float(form.c @ x.toarray().ravel())
        gap = abs(answer["primalObj"] - answer["dualObj"]) / max(1.0, abs(value))
        close = max(gap, answer["primalError"], answer["dualError"]) <= ALMOST
        status = statuses.get(answer["phasevalue"], "almost_solved" if close else "stalled")
        # Its own clock leaves out the copying of data in and out, but runs on while it waits for a processor.
        return form.result(status, value, answer["iteration"], 0.0, min(whole, answer["solveTime"]))

    return run


# Each solver's module, and its function.
SOLVERS: dict[str, tuple[str, Callable[[Path], Run]]] = {
    "casadi_scp": ("casadi_scp", prepare_ours),
    "unsplit": ("casadi_scp", partial(prepare_ours, chordal=False)),
    "clarabel": ("clarabel", prepare_clarabel),
    "cvxopt": ("cvxopt", prepare_cvxopt),
    "sdpa": ("sdpap", prepare_sdpa),
}

"""What a user would run instead of casadi_scp, and a judge that trusts no solver."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import casadi as ca
import numpy as np
from case import Case, lower
from scipy import sparse

FEASIBLE = 1e-5
CONIC = ("clarabel", "qoco", "piqp")  # these are handed matrices, and the others CasADi's graphs


@dataclass(frozen=True)
class Peer:
    """A built solver. `run(**args)` gives x, success and iterations; its `args` replace the case's own."""

    run: Callable[..., tuple[np.ndarray, bool, int]]
    setup: float  # seconds in the solver's constructor; rewriting the cones for it is not counted


def real_matrix(cone: tuple) -> ca.SX:
    if cone[0] == "psd":
        return cone[1]
    _, real, imag = cone
    return ca.blockcat([[real, -imag], [imag, real]])


def at(case: Case, expressions: list, x: Any) -> list[np.ndarray]:
    function = ca.Function("at", [case.nlp["x"], case.nlp.get("p", ca.SX(0, 1))], expressions)
    return [value.full() for value in function.call([x, case.args.get("p", [])])]


def judge(case: Case, x: Any) -> tuple[float, float]:
    """The objective at x, and the largest violation of any bound, row or cone (a cone's relative to its size)."""
    x, args = np.asarray(x, float).ravel(), case.args
    blocks = [ca.vertcat(*cone[1:]) if cone[0] == "soc" else real_matrix(cone) for cone in case.cones]
    f, g, *values = at(case, [case.nlp["f"], case.nlp["g"], *blocks], x)
    if not all(np.isfinite(value).all() for value in (x, f, g, *values)):
        return np.nan, np.inf
    gaps = [0.0, *(args["lbx"] - x), *(x - args["ubx"]), *(args["lbg"] - g.ravel()), *(g.ravel() - args["ubg"])]
    for cone, value in zip(case.cones, values, strict=True):
        gap = np.linalg.norm(value[1:]) - value[0, 0] if cone[0] == "soc" else -np.linalg.eigvalsh(value)[0]
        gaps.append(gap / max(1.0, abs(value).max()))
    return f.item(), float(max(gaps))


def is_right(case: Case, x: Any) -> bool:
    """Whether x is feasible and reaches the known optimum, whatever status came with it."""
    f, violation = judge(case, x)
    return violation <= FEASIBLE and f <= case.best + case.accuracy * max(1.0, abs(case.best))


def smooth_problem(case: Case, form: str) -> tuple[dict[str, Any], dict[str, ca.DM]]:
    """`nlp` and `args` with the cones as smooth rows: `squared` or `smoothed` norms, and M = L L' for matrices."""
    args = case.args
    variables, x0, rows, lbg, ubg, done = [case.nlp["x"]], [*args["x0"]], [], [], [], 0
    # Each cone's rows go where the cone was written, which keeps the stage order for Fatrop.
    for cone, row in [*zip(case.cones, case.after_row, strict=True), (None, len(args["lbg"]))]:
        if row > done:
            rows.append(case.nlp["g"][done:row])
            lbg.extend(args["lbg"][done:row])
            ubg.extend(args["ubg"][done:row])
            done = row
        if cone is None:
            break
        if cone[0] == "soc":
            rows.append(norm_rows(*cone[1:], form))
        else:
            matrix = real_matrix(cone)
            factor = ca.SX.sym("L", ca.Sparsity.lower(matrix.size1()))
            values, vectors = np.linalg.eigh(at(case, [matrix], args["x0"])[0])
            guess = np.linalg.cholesky((vectors * np.maximum(values, 1e-2)) @ vectors.T)
            variables.append(lower(factor))
            x0.extend(guess[np.tril_indices(len(values))])
            rows.append(lower(matrix - factor @ factor.T))
        lbg += [0.0] * rows[-1].numel()
        ubg += [np.inf if cone[0] == "soc" else 0.0] * rows[-1].numel()
    free = np.full(len(x0) - len(args["x0"]), np.inf)
    args = {**args, "x0": x0, "lbx": [*args["lbx"], *-free], "ubx": [*args["ubx"], *free], "lbg": lbg, "ubg": ubg}
    nlp = {**case.nlp, "x": ca.vertcat(*variables), "g": ca.vertcat(*rows)}
    return nlp, {key: ca.DM(value) for key, value in args.items()}


def norm_rows(t: ca.SX, v: ca.SX, form: str) -> ca.SX:
    if form == "smoothed":
        return t - ca.sqrt(ca.sumsqr(v) + 1e-12) + 1e-6
    return t**2 - ca.sumsqr(v) if t.is_constant() else ca.vertcat(t**2 - ca.sumsqr(v), t)


def reformulated(case: Case, plugin: str, form: str, compiled: bool = False) -> Peer:
    """IPOPT or Fatrop on `smooth_problem`. With `compiled`, its functions and derivatives run as machine code."""
    nlp, args = smooth_problem(case, form)
    options: dict[str, Any] = {"print_time": False, plugin: {"print_level": 0, "tol": 1e-8, "max_iter": 1000}}
    if plugin == "ipopt":
        options["ipopt"] |= {"sb": "yes", "max_wall_time": 20.0}
    else:
        equality = (args["lbg"].full() == args["ubg"].full()).ravel().tolist()
        options |= {"structure_detection": "auto", "equality": equality}
    start = time.perf_counter()
    solver = (compiled_nlpsol if compiled else ca.nlpsol)("peer", plugin, nlp, options)
    setup = time.perf_counter() - start

    def run(**changed: Any) -> tuple[np.ndarray, bool, int]:
        x = solver(**args | changed)["x"].full().ravel()[: case.nlp["x"].numel()]
        stats = solver.stats()
        return x, stats["success"], stats["iter_count"]

    return Peer(run, setup)


def compiled_nlpsol(name: str, plugin: str, nlp: dict[str, Any], options: dict[str, Any]) -> ca.Function:
    # Above -O1, these long straight-line functions take many minutes to compile.
    shell = {"flags": ["-O1"], "cleanup": False}
    jit = {"jit": True, "compiler": "shell", "jit_cleanup": False, "jit_options": shell}
    home = os.getcwd()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.chdir(folder)  # CasADi writes its sources and libraries to the working directory
        try:
            return ca.nlpsol(name, plugin, nlp, options | jit)
        finally:
            os.chdir(home)


def conic_form(case: Case) -> tuple[list[Any], int, int, list[tuple[str, int]]]:
    """A convex case, at its parameters' values, as: minimise x'Px/2 + q'x with b - Ax in some cones.

    Returns P, q, A and b, the numbers of zero and of nonnegative rows, and the kind and size of each other cone.
    """
    x, args = case.nlp["x"], case.args
    values = ca.vertcat(x, case.nlp["g"])
    lb, ub = np.r_[args["lbx"], args["lbg"]].tolist(), np.r_[args["ubx"], args["ubg"]].tolist()
    equal = [values[i] - lb[i] for i in range(len(lb)) if lb[i] == ub[i]]
    signed = [values[i] - lb[i] for i in range(len(lb)) if -np.inf < lb[i] < ub[i]]
    signed += [ub[i] - values[i] for i in range(len(lb)) if lb[i] < ub[i] < np.inf]
    rows, blocks = equal + signed, []
    for cone in case.cones:
        if cone[0] == "soc":
            rows.append(ca.vertcat(*cone[1:]))
            blocks.append(("soc", rows[-1].numel()))
        else:
            matrix = real_matrix(cone)
            rows.append(lower(matrix * ca.DM(np.sqrt(2) + (1 - np.sqrt(2)) * np.eye(matrix.size1()))))
            blocks.append(("psd", matrix.size1()))
    s, (hessian, gradient) = ca.vertcat(*rows), ca.hessian(case.nlp["f"], x)
    form = ca.Function("form", [x, case.nlp.get("p", ca.SX(0, 1))], [ca.triu(hessian), gradient, -ca.jacobian(s, x), s])
    P, q, A, b = form(0, args.get("p", []))
    P, A = (sparse.csc_matrix(ca.sparsify(matrix).sparse()) for matrix in (P, A))
    return [P, q.full().ravel(), A, b.full().ravel()], len(equal), len(signed), blocks


def clarabel(case: Case) -> Peer:
    cl = import_module("clarabel")
    data, equal, signed, blocks = conic_form(case)
    kinds = {"soc": cl.SecondOrderConeT, "psd": cl.PSDTriangleConeT}
    cones = [cl.ZeroConeT(equal), cl.NonnegativeConeT(signed), *(kinds[kind](size) for kind, size in blocks)]
    settings = cl.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    start = time.perf_counter()
    solver = cl.DefaultSolver(*data, cones, settings)
    setup = time.perf_counter() - start

    def run() -> tuple[np.ndarray, bool, int]:
        result = solver.solve()
        return np.array(result.x), result.status == cl.SolverStatus.Solved, result.iterations

    return Peer(run, setup)


def qoco(case: Case) -> Peer:
    (P, q, A, b), equal, signed, blocks = conic_form(case)
    solver, sizes = import_module("qoco").QOCO(), [size for _, size in blocks]
    rows = A[:equal], b[:equal], A[equal:], b[equal:]
    start = time.perf_counter()
    solver.setup(
        q.size, b.size - equal, equal, P, q, *rows, signed, len(sizes), sizes, abstol=1e-8, reltol=1e-8, verbose=0
    )
    setup = time.perf_counter() - start

    def run() -> tuple[np.ndarray, bool, int]:
        result = solver.solve()
        return np.array(result.x), result.status == "QOCO_SOLVED", result.iters

    return Peer(run, setup)


def piqp(case: Case) -> Peer:
    """For a case without cones. Bounds on x and rows with two bounds are passed as such."""
    library, x, args = import_module("piqp"), case.nlp["x"], case.args
    hessian, gradient = ca.hessian(case.nlp["f"], x)
    parts = [ca.triu(hessian), ca.jacobian(case.nlp["g"], x), gradient, case.nlp["g"]]
    P, A, q, offset = ca.Function("form", [x, case.nlp.get("p", ca.SX(0, 1))], parts)(0, args.get("p", []))
    P, A = (sparse.csc_matrix(ca.sparsify(matrix).sparse()) for matrix in (P, A))
    low, high = (args[bound] - offset.full().ravel() for bound in ("lbg", "ubg"))
    equal = args["lbg"] == args["ubg"]
    rows = A[equal], low[equal], A[~equal], low[~equal], high[~equal]
    solver = library.SparseSolver()
    start = time.perf_counter()
    solver.setup(P, q.full().ravel(), *rows, args["lbx"], args["ubx"])
    setup = time.perf_counter() - start

    def run() -> tuple[np.ndarray, bool, int]:
        status = solver.solve()
        return np.array(solver.result.x), status == library.PIQP_SOLVED, solver.result.info.iter

    return Peer(run, setup)


def is_installed(peer: str) -> bool:
    """Takes a name from `peers`, with or without its form."""
    solver = peer.split("/")[0]
    return find_spec(solver) is not None if solver in CONIC else ca.has_nlpsol(solver)


def peers(case: Case, compiled: bool = False) -> dict[str, Callable[[], Peer]]:
    """Builders for every peer that can take this case, by name. The conic ones have no derivatives to compile."""
    has_norms = any(cone[0] == "soc" for cone in case.cones)
    forms = ["squared", "smoothed"] if has_norms else ["factored" if case.cones else "plain"]
    plugins = ("ipopt", "fatrop") if case.staged else ("ipopt",)
    found = {
        f"{plugin}/{form}": partial(reformulated, case, plugin, form, compiled) for plugin in plugins for form in forms
    }
    if case.convex:
        found["clarabel"] = partial(clarabel, case)
        if all(cone[0] == "soc" for cone in case.cones):
            found["qoco"] = partial(qoco, case)
        if not case.cones:
            found["piqp"] = partial(piqp, case)
    return found

"""Times one sparse matrix inequality at growing orders, split and whole, and beside Clarabel where it is affine.

Times are processor times. The objectives of one problem and order should agree.
"""

from __future__ import annotations

import argparse
import importlib.util
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from file_solvers import Form, clarabel_on, timed
from harness import Result, Run, figure, measure, milliseconds, print_header, print_row, seconds
from scipy import sparse

import casadi_scp as scp

LARGEST_WHOLE, LARGEST_FOR_CLARABEL = 300, 3000  # beyond these, the dense matrix takes minutes or gigabytes

Problem = tuple[dict[str, Any], ca.SX, dict[str, Any]]  # nlp, the matrix, and the arguments of the call


def banded(diagonal: ca.SX, *bands: Any) -> ca.SX:
    """A sparse symmetric matrix, from its diagonal and the bands above it."""
    n, matrix = diagonal.numel(), ca.diag(diagonal)
    for offset, band in enumerate(bands, 1):
        upper = ca.SX(ca.Sparsity.triplet(n, n, list(range(n - offset)), list(range(offset, n))), ca.SX(band))
        matrix += upper + upper.T
    return matrix


def chain_data(n: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [-rng.uniform(0, 1, n), rng.normal(size=n - 1), rng.normal(size=n - 2)]


def chain(n: int) -> Problem:
    """Affine: the least total damping that makes a chain of unstable nodes decay."""
    x, (diagonal, *bands) = ca.SX.sym("x", n), chain_data(n)
    return {"x": x, "f": ca.sum1(x)}, banded(x + diagonal, *bands), {}


def platoon(n: int) -> Problem:
    """Bilinear: local gains and a diagonal Lyapunov function for a string of coupled first-order vehicles."""
    gain, weight = ca.SX.sym("gain", n), ca.SX.sym("weight", n)
    ahead, behind = np.random.default_rng(1).uniform(0.2, 1, (2, n - 1))
    matrix = banded(2 * weight * (gain - 0.5) - 1, -weight[:-1] * ahead - weight[1:] * behind)
    return {"x": ca.vertcat(gain, weight), "f": ca.sumsqr(gain) + ca.sum1(weight)}, matrix, {"x0": 1, "lbx": 0}


def mast(n: int) -> Problem:
    """Nonlinear: the lightest stack of springs that each carry the weight above them without toppling."""
    size = ca.SX.sym("size", n)
    stiffness = size**2
    diagonal = stiffness + ca.vertcat(stiffness[1:], 0) + 0.3 * size - np.linspace(1, 0.2, n)
    nlp = {"x": size, "f": ca.sum1(size) + 0.5 * ca.sumsqr(size)}
    return nlp, banded(diagonal, -stiffness[1:]), {"x0": 4, "lbx": 0.1}


PROBLEMS = {"chain": chain, "platoon": platoon, "mast": mast}


def prepare_ours(name: str, n: int, chordal: bool | str) -> Run:
    nlp, matrix, arguments = PROBLEMS[name](n)

    def run() -> Result:
        solver, setup = timed(scp.Solver, nlp, [scp.psd(matrix)], chordal=chordal)
        solution, solve = timed(solver, **arguments)
        return Result(solution.status, solution.f, solution.iterations, setup, solve)

    return run


def prepare_clarabel(n: int) -> Run:
    """For the chain. Its rows are the lower triangle by rows, as ours are."""
    cone, nodes = scp.PSD(n), np.arange(n)
    on_diagonal, constant = nodes * (nodes + 3) // 2, np.zeros(cone.dim)
    for offset, band in enumerate(chain_data(n)):
        constant[on_diagonal[offset:] - offset] = band * (2**0.5 if offset else 1)
    slope = sparse.csr_matrix((np.ones(n), (on_diagonal, nodes)), (cone.dim, n))
    return clarabel_on(Form(np.ones(n), sparse.csr_matrix((0, n)), np.zeros(0), slope, constant, [cone], 1.0, 0.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--orders", nargs="+", type=int, default=[200, 2000, 20000], metavar="N")
    parser.add_argument("--limit", type=seconds, default=60.0, help="seconds for one set-up and solve (default: 60)")
    given = parser.parse_args()
    if min(given.orders) < 3:
        parser.error("an order must be at least 3")

    print_header("Problem", "Order", "Solver", "Outcome", "Objective", "Iterations", "Set-up (ms)", "Solve (ms)", "MiB")
    for name in given.only:
        for n in given.orders:
            solvers = {"casadi_scp": partial(prepare_ours, name, n, "auto")}
            if n <= LARGEST_WHOLE:
                solvers["unsplit"] = partial(prepare_ours, name, n, False)
            if name == "chain" and n <= LARGEST_FOR_CLARABEL and importlib.util.find_spec("clarabel"):
                solvers["clarabel"] = partial(prepare_clarabel, n)
            for solver, prepare in solvers.items():
                result = measure(f"{solver} on {name}", prepare, given.limit)
                outcome = result.status, f"{result.objective:.7g}", figure(result.iterations, "d")
                cost = milliseconds(result.setup), milliseconds(result.solve), figure(result.memory, ".0f")
                print_row(name, n, solver, *outcome, *cost)


if __name__ == "__main__":
    main()

"""Set-up and one solve of models with large derivatives, beside IPOPT, in seconds of processor time.

python first_answers.py [--only trot network] [--limit 60]
"""

from __future__ import annotations

import argparse
import runpy
import sys
import time
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
from case import Case
from harness import Result, Run, figure, measure, print_header, print_row, seconds


def trot() -> Case:
    """The whole-body quadruped of the example."""
    sys.argv = sys.argv[:1]
    example = runpy.run_path(str(Path(__file__).parents[1] / "trot.py"))
    opti, friction = example["opti"], example["friction"]
    pushes = [
        force[:, leg]
        for force, lifted in zip(example["forces"], example["swinging"], strict=True)
        for leg in range(4)
        if leg not in lifted
    ]
    args = {"x0": opti.value(opti.x, opti.initial()), "lbg": opti.value(opti.lbg), "ubg": opti.value(opti.ubg)}
    return Case(
        {"x": opti.x, "f": opti.f, "g": opti.g}, args, [("soc", friction * push[2], push[:2]) for push in pushes]
    )


def _regulation(step: ca.Function, start: list[float], horizon: int = 20) -> Case:
    """MPC to the origin, with inputs between -1 and 1. `step` gives the next state and a cost."""
    states, inputs = ca.MX.sym("x", len(start), horizon + 1), ca.MX.sym("u", step.nnz_in(1), horizon)
    after, costs = step.map(horizon)(states[:, :-1], inputs)
    f = ca.sumsqr(states) + 0.1 * ca.sumsqr(inputs) + ca.sum2(costs)
    nlp = {"x": ca.veccat(states, inputs), "f": f, "g": ca.veccat(states[:, 0] - start, states[:, 1:] - after)}
    limits, zeros = np.r_[np.full(states.numel(), np.inf), np.ones(inputs.numel())], np.zeros(states.numel())
    return Case(nlp, {"lbx": -limits, "ubx": limits, "lbg": zeros, "ubg": zeros}, [])


def network(width: int = 128) -> Case:
    """Dynamics of four states and two inputs, by three hidden layers with random weights."""
    rng, state, control = np.random.default_rng(0), ca.MX.sym("x", 4), ca.MX.sym("u", 2)
    layer = ca.vertcat(state, control)
    for size in (width, width, width, 4):
        layer = ca.tanh(ca.DM(rng.normal(size=(size, layer.numel())) / np.sqrt(layer.numel())) @ layer)
    return _regulation(ca.Function("step", [state, control], [state + 0.2 * layer, ca.MX(0)]), [0.5, -0.5, 0.3, 0])


def gaussian_process(points: int = 300) -> Case:
    """The mean of a process gives the dynamics, and its variance is a cost."""
    data, state, control = np.random.default_rng(0).uniform(-2, 2, (points, 2)), ca.MX.sym("x"), ca.MX.sym("u")
    inverse = np.linalg.inv(np.exp(-((data[:, None] - data) ** 2).sum(2) / 2) + 1e-2 * np.eye(points))
    kernel = ca.exp(-((ca.DM(data[:, 0]) - state) ** 2 + (ca.DM(data[:, 1]) - control) ** 2) / 2)
    mean = ca.dot(ca.DM(inverse @ (np.sin(data[:, 0]) + data[:, 1])), kernel)
    variance = 1 - ca.dot(kernel, ca.DM(inverse) @ kernel)
    return _regulation(ca.Function("step", [state, control], [state + 0.2 * mean, 10 * variance]), [1])


SUITE = {build.__name__: build for build in (trot, network, gaussian_process)}


def ours(name: str) -> Run:
    case = SUITE[name]()

    def run() -> Result:
        start = time.process_time()
        solver = case.solver()
        built = time.process_time()
        sol = solver(**case.args)
        end = time.process_time()
        return Result(sol.status, sol.f, sol.iterations, built - start, end - built, first=end - start)

    return run


def ipopt(name: str, expand: bool) -> Run:
    """A cone becomes t >= 0 and t^2 >= |v|^2."""
    case = SUITE[name]()
    rows = [row for _, t, v in case.cones for row in (t, t**2 - ca.sumsqr(v))]
    nlp = case.nlp | {"g": ca.vertcat(case.nlp["g"], *rows)}
    args = case.args | {key: np.r_[case.args[key], [side] * len(rows)] for key, side in (("lbg", 0), ("ubg", np.inf))}
    ca.has_nlpsol("ipopt")  # which loads it

    def run() -> Result:
        start = time.process_time()
        solver = ca.nlpsol("peer", "ipopt", nlp, {"expand": expand})
        built = time.process_time()
        f = float(solver(**args)["f"])
        end, stats = time.process_time(), solver.stats()
        status = "solved" if stats["success"] else stats["return_status"]
        return Result(status, f, stats["iter_count"], built - start, end - built, first=end - start)

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SUITE, default=[*SUITE])
    parser.add_argument("--limit", type=seconds, default=60.0, help="seconds for one run")
    args = parser.parse_args()
    print_header("Problem", "Solver", "Status", "Objective", "Iterations", "Set-up (s)", "Solve (s)")
    for name in args.only:
        solvers = {"casadi_scp": partial(ours, name), "IPOPT": partial(ipopt, name, False)}
        if name == "trot":  # the others are matrix products, which nobody would expand
            solvers["IPOPT, expanded"] = partial(ipopt, name, True)
        for label, prepare in solvers.items():
            result = measure(f"{name}, {label}", prepare, args.limit)
            times = figure(result.setup, ".3f"), figure(result.solve, ".3f")
            print_row(name, label, result.status, f"{result.objective:.7g}", result.iterations, *times)


if __name__ == "__main__":
    main()

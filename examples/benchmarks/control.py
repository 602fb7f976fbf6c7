"""Times casadi_scp beside IPOPT, Fatrop, Clarabel, QOCO and PIQP, and prints Markdown tables.

The solve time is that of a solver which is already built. The first answer is its set-up and one solve.

A run is right if its point is feasible and reaches the known optimum. A peer's status does not matter; ours must be
solved. Every solver runs on one thread.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from case import Case
from harness import Result, Run, figure, mean_ratio, measure, milliseconds, print_header, print_row, seconds, timed
from large_problems import SUITE as LARGE
from large_problems import dionysus
from peers import CONIC, FEASIBLE, is_installed, is_right, judge, peers
from problems import SUITE as CONTROL
from quadratic_problems import SUITE as QUADRATIC

OURS = "casadi_scp"
PEERS = ("ipopt", "fatrop", *CONIC)
SUITE = CONTROL | LARGE | QUADRATIC
HORIZONS, SCALING_STEPS = (300, 3000), 20
MOST_SOLVES, SOLVING_SECONDS = 9, 0.3
PARTS = {
    "derivatives": "Derivatives",
    "values": "Values",
    "cones": "Cones",
    "factorization": "Factorisation",
    "solves": "Solves",
    "other": "Other C",
}

# Each solver's result on one problem.
Results = dict[str, Result]


def fastest_of(solve: Callable[[], Any]) -> tuple[Any, float, float]:
    """The answer and the time of the fastest of a few solves, and the time of the first."""
    runs = [timed(solve)]
    while len(runs) < MOST_SOLVES and sum(duration for _, duration in runs) < SOLVING_SECONDS:
        runs.append(timed(solve))
    return *min(runs, key=lambda run: run[1]), runs[0][1]


def outcome(case: Case, x: Any) -> tuple[str, float]:
    f, violation = judge(case, x)
    if not violation <= FEASIBLE:
        return f"violated by {violation:.0e}", f
    if case.best is None:
        return "feasible", f
    return "right" if is_right(case, x) else f"f = {f:.7g}, not {case.best:.7g}", f


def prepare_ours(problem: str, jit: bool) -> Run:
    case = SUITE[problem]()

    def run() -> Result:
        solver, setup = timed(case.solver, jit=jit)
        solution, solve, first = fastest_of(partial(solver, **case.args))
        status, f = outcome(case, solution.x) if solution.success else (solution.status, solution.f)
        return Result(status, f, solution.iterations, setup, solve, timings=solution.timings, first=setup + first)

    return run


def prepare_horizon(horizon: int, jit: bool) -> Run:
    case = dionysus(horizon)

    def run() -> Result:
        solver, setup = timed(case.solver, jit=jit, max_iter=SCALING_STEPS)
        solution, solve, _ = fastest_of(partial(solver, **case.args))
        return Result(solution.status, solution.f, solution.iterations, setup, solve)

    return run


def prepare_peer(problem: str, name: str, jit: bool) -> Run:
    case = SUITE[problem]()
    is_installed(name)  # loads CasADi's plugin, which is no part of the set-up

    def run() -> Result:
        peer = peers(case, jit)[name]()
        (x, _, iterations), solve, first = fastest_of(peer.run)
        return Result(*outcome(case, x), iterations, peer.setup, solve, first=peer.setup + first)

    return run


def benchmark(problem: str, chosen: list[str], jit: bool, limit: float) -> Results:
    jobs = {OURS: partial(prepare_ours, problem, jit)}
    for name in peers(SUITE[problem]()):
        if name.split("/")[0] in chosen:
            jobs[name] = partial(prepare_peer, problem, name, jit)
    results = {}
    for name, job in jobs.items():
        result = results[name] = measure(f"{name} on {problem}", job, limit)
        times = map(milliseconds, (result.setup, result.solve, result.first))
        print_row(problem if name == OURS else "", name, result.status, figure(result.iterations, "d"), *times)
    return results


def lead(results: Results, time: str, left_out: tuple[str, ...] = ()) -> tuple[str, list[tuple[float, float]]]:
    """The right peer with the least `time`, and that time beside ours if both are right."""
    right = {name: getattr(result, time) for name, result in results.items() if result.status == "right"}
    best = min((name for name in right if name not in (OURS, *left_out)), key=right.__getitem__, default=None)
    return best or "none", [(right[best], right[OURS])] if best and OURS in right else []


def print_ratios(table: dict[str, Results]) -> None:
    print("\n## Ratios\n")
    print_header("Problem", "Fastest solve", "Its time over ours", "Fastest first answer", "Its time over ours")
    solves: list[tuple[float, float]] = []
    firsts: list[tuple[float, float]] = []
    for problem, results in table.items():
        (solver, solve), (starter, first) = lead(results, "solve"), lead(results, "first", CONIC)
        print_row(problem, solver, mean_ratio(solve), starter, mean_ratio(first))
        solves += solve
        firsts += first
    print_row("Geometric mean", "", mean_ratio(solves), "", mean_ratio(firsts))
    counts = {
        solver: sum(
            any(name.startswith(solver) and result.status == "right" for name, result in results.items())
            for results in table.values()
        )
        for solver in (OURS, *PEERS)
        if any(name.startswith(solver) for results in table.values() for name in results)
    }
    print("\nAbove 1 we are faster. Only right peers count. The set-up of IPOPT and Fatrop is the call of nlpsol.")
    print("Clarabel, QOCO and PIQP are handed matrices, so their first answer is not compared.")
    print(f"Right, of {len(table)}: " + ", ".join(f"{solver} {count}" for solver, count in counts.items()) + ".")


def floor(result: Result) -> float:
    """Iterations times the cost of one derivative evaluation and one factorisation."""
    timings = result.timings
    derivatives = timings["derivatives"] / max(1, timings["derivative_calls"])
    return result.iterations * (derivatives + timings["factorization"] / max(1, timings["factorizations"]))


def print_split(table: dict[str, Results]) -> None:
    print("\n## Where our solve time goes\n")
    print_header("Problem", "Solve (ms)", *PARTS.values(), "Python", "Over the floor")
    ratios = []
    for problem, results in table.items():
        ours = results[OURS]
        if "factorizations" not in ours.timings:  # no answer, or no C library
            continue
        shares = [ours.timings[part] / ours.solve for part in PARTS]
        ratio = [(ours.solve, floor(ours))] if floor(ours) else []
        cells = (f"{share:.0%}" for share in (*shares, 1 - sum(shares)))
        print_row(problem, milliseconds(ours.solve), *cells, mean_ratio(ratio))
        ratios += ratio
    print_row("Geometric mean", *[""] * (len(PARTS) + 2), mean_ratio(ratios))
    print("\nValues are evaluations without derivatives.")
    print("The floor is iterations x (one derivative evaluation + one factorisation).")


def print_scaling(jit: bool, limit: float) -> None:
    print("## Scaling\n")
    print_header("Problem", "Iterations", "Set-up (ms)", "Per iteration (ms)", "Peak memory (MiB)")
    costs = []
    for horizon in HORIZONS:
        name = f"dionysus({horizon})"
        result = measure(name, partial(prepare_horizon, horizon, jit), limit)
        costs.append((result.setup, result.solve / max(1, result.iterations), result.memory))
        times = map(milliseconds, costs[-1][:2])
        print_row(name, figure(result.iterations, "d"), *times, figure(result.memory, ".0f"))
    ratios = (figure(long / short, ".1f") if short else "-" for short, long in zip(*costs, strict=True))
    print_row("Ratio", "", *ratios)
    print(f"\nEach solve ends after {SCALING_STEPS} iterations.")
    print("Peak memory includes the interpreter, its libraries and the model.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITE, metavar="NAME", help=", ".join(SUITE))
    parser.add_argument("--large", action="store_true", help=f"run {', '.join(LARGE)} and not the other ten")
    parser.add_argument("--quadratic", action="store_true", help=f"run {', '.join(QUADRATIC)}, which PIQP can take")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all that are installed")
    parser.add_argument("--jit", action="store_true", help="compile the derivatives, ours and IPOPT's and Fatrop's")
    parser.add_argument("--scaling", action="store_true", help="compare dionysus at 300 and 3000 stages instead")
    parser.add_argument("--limit", type=seconds, help="seconds for one set-up and solve (default: 60; 900 with --jit)")
    given = parser.parse_args()
    limit = given.limit or (900.0 if given.jit else 60.0)
    if given.scaling:
        print_scaling(given.jit, limit)
        return

    chosen = [peer for peer in given.peers if is_installed(peer)]
    for peer in sorted(set(given.peers) - set(chosen)):
        print(f"{peer} is not installed, and is left out.", file=sys.stderr)
    print("## Runs\n")
    print_header("Problem", "Solver", "Outcome", "Iterations", "Set-up (ms)", "Solve (ms)", "First answer (ms)")
    problems = given.only or (LARGE if given.large else QUADRATIC if given.quadratic else CONTROL)
    table = {problem: benchmark(problem, chosen, given.jit, limit) for problem in problems}
    if chosen:
        print_ratios(table)
    if given.jit:
        print("\nOur set-up may come from the cache of compiled models, and the peers' never does.")
    print_split(table)


if __name__ == "__main__":
    main()

"""Warm starts, generated C and compiled derivatives, beside compiled IPOPT and Fatrop. Prints Markdown tables.

loop       disturbed closed loops of a drone and a quadruped: iterations, latency, code size and workspace size
budget     the cost of those loops when each solve may take only a few steps
generated  the ten control problems, solved by their generated C
jit        the same problems with jit=True; compiling the peers' derivatives takes many minutes

Exits with 1 if one of our solves is not right. Needs a Unix-like system with cc.
"""

from __future__ import annotations

import argparse
import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import control
import numpy as np
from case import Case
from closed_loops import LOOPS
from harness import figure, mean_ratio, milliseconds, print_header, print_row, seconds, timed
from peers import is_installed, peers, smooth_problem
from problems import SUITE

FLIGHTS, BUDGETS, SEEDS = 9, (1, 2, 3, 4, 5), range(5)
WITH_FATROP = ("drone",)  # it fails on the quadruped, after seconds a step
REPLAY = Path(__file__).resolve().parent / "replay.c"
CC = ("cc", "-std=c99", "-O2", "-fno-math-errno")


@dataclass(frozen=True)
class Step:
    solved: bool
    iterations: int
    seconds: float


Flight = Callable[[], list[Step]]


def shell(*command: object, folder: Path) -> str:
    return subprocess.run(list(map(str, command)), cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def our_flight(case: Case, states: list[np.ndarray], warm: bool, jit: bool) -> Flight:
    solver = case.solver(jit=jit)

    def fly() -> list[Step]:
        solution, steps = solver(**case.args), []
        for state in states:
            start = {"x0": None, "warm": solution} if warm else {"x0": solution.x}
            solution, duration = timed(solver, **case.args | start | {"p": state})
            steps.append(Step(solution.success, solution.iterations, duration))
        return steps

    return fly


def peer_flight(case: Case, states: list[np.ndarray], name: str) -> Flight:
    """CasADi's interface to Fatrop takes no multipliers, so each step starts from the last x that it solved."""
    peer, guess = peers(case, compiled=True)[name](), case.solver()(**case.args).x

    def fly() -> list[Step]:
        start, steps = ca.DM(guess), []
        for state in map(ca.DM, states):
            (x, solved, iterations), duration = timed(peer.run, x0=start, p=state)
            steps.append(Step(solved, iterations, duration))
            start = ca.DM(x) if solved else start
        return steps

    return fly


def c_flight(folder: Path, states: list[np.ndarray]) -> Flight:
    shell(*CC, "-I.", REPLAY, "mpc.c", "-lm", "-o", "replay", folder=folder)
    text = " ".join(map(repr, np.ravel(states).tolist()))

    def fly() -> list[Step]:
        printed = subprocess.run([folder / "replay"], input=text, stdout=subprocess.PIPE, text=True, check=True).stdout
        return [Step(row[0] == "1", int(row[1]), float(row[2])) for row in map(str.split, printed.splitlines())]

    return fly


def fly_in_turns(solvers: dict[str, Flight]) -> dict[str, list[list[Step]]]:
    """Each solver's flights. They alternate, so that a slow spell of the machine does not fall on one solver alone."""
    rounds = [{name: fly() for name, fly in solvers.items()} for _ in range(FLIGHTS)]
    return {name: [flights[name] for flights in rounds] for name in solvers}


def report_flights(name: str, flights: list[list[Step]]) -> tuple[bool, float]:
    """Whether every step was solved, and the median latency."""
    times = np.min([[step.seconds for step in flight] for flight in flights], axis=0)
    solved, iterations = sum(step.solved for step in flights[0]), [step.iterations for step in flights[0]]
    latencies = map(milliseconds, np.percentile(times, [50, 99, 100]))
    print_row(name, f"{solved}/{times.size}", f"{np.mean(iterations):.1f}", max(iterations), *latencies)
    return solved == times.size, np.median(times)


def library_bytes(source: str, folder: Path, *flags: str) -> int:
    shell(*CC, *flags, "-fPIC", "-shared", "-s", source, "-lm", "-o", "library.so", folder=folder)
    return (folder / "library.so").stat().st_size


def workspace_bytes(name: str, folder: Path) -> int:
    program = f'#include <stdio.h>\n#include "{name}.h"\nint main(void) {{ printf("%zu", sizeof({name}_workspace)); }}'
    (folder / "size.c").write_text(program)
    shell(*CC, "size.c", "-o", "size", folder=folder)
    return int(shell("./size", folder=folder))


def heap_in_use() -> float:
    """By the GNU C library's own count; NaN elsewhere."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        return np.nan
    mallinfo.restype = type("Counts", (ctypes.Structure,), {"_fields_": [("values", ctypes.c_size_t * 10)]})
    counts = mallinfo().values
    return counts[4] + counts[7]  # mapped blocks, and blocks of the heap


def fatrop_sizes(case: Case, name: str, folder: Path) -> tuple[int, int, float]:
    """Its compiled derivatives, its libraries, and CasADi's work arrays plus the heap that a first solve keeps."""
    nlp, args = smooth_problem(case, name.split("/")[1])
    structure = {"structure_detection": "auto", "equality": [*map(bool, (args["lbg"] == args["ubg"]).nonzeros())]}
    solver = ca.nlpsol("sized", "fatrop", nlp, {"print_time": False, "fatrop": {"print_level": 0}, **structure})
    before = heap_in_use()
    solver(**args)
    memory = heap_in_use() - before + 8 * (solver.sz_w() + solver.sz_iw())
    generator = ca.CodeGenerator("fatrop_model")
    for function in solver.get_function():
        generator.add(solver.get_function(function))
    (folder / "fatrop_model.c").write_text(generator.dump())
    libraries = [next(Path(ca.__file__).parent.glob(f"lib{library}.*")) for library in ("fatrop", "blasfeo")]
    return library_bytes("fatrop_model.c", folder, "-O1"), sum(path.stat().st_size for path in libraries), memory


def kibibytes(size: float) -> str:
    return figure(size / 1024, ".0f")


def report_loop(title: str, scratch: Path) -> bool:
    case, states = LOOPS[title].case, LOOPS[title].fly().states
    folder = case.solver().generate(scratch / title, name="mpc", **case.args)
    print(f"## The {title} in closed loop\n")
    print_header("Solver", "Solved", "Mean iterations", "Most", "Median (ms)", "99th percentile (ms)", "Worst (ms)")
    ours = {
        "previous x only": our_flight(case, states, warm=False, jit=False),
        "warm": our_flight(case, states, warm=True, jit=False),
        "warm, jit=True": our_flight(case, states, warm=True, jit=True),
        "warm, generated C": c_flight(folder, states),
    }
    names = [name for name in peers(case) if name.startswith("fatrop") and is_installed(name) and title in WITH_FATROP]
    flights = fly_in_turns(ours | {name: peer_flight(case, states, name) for name in names})
    _, _, warm, in_c = results = [report_flights(name, flights[name]) for name in ours]
    fatrop = {name: report_flights(f"{name}, compiled", flights[name])[1] for name in names}
    print(f"\nAll solve the same instances. Each step's time is the best of {FLIGHTS} flights.")
    best = min(fatrop, key=fatrop.get, default=None)
    if best:
        ratios = (mean_ratio([(fatrop[best], median)]) for _, median in (warm, in_c))
        print("The faster Fatrop's median over ours: {} with jit=True, {} as generated C.\n".format(*ratios))

    print_header("Solver", "Generated code (KiB)", "Libraries beyond libm (KiB)", "Workspace (KiB)")
    print_row("generated C", kibibytes(library_bytes("mpc.c", folder)), 0, kibibytes(workspace_bytes("mpc", folder)))
    if best:
        print_row(best, *map(kibibytes, fatrop_sizes(case, best, folder)))
    print("\nCode is a stripped shared library. Fatrop's libraries are its own and BLASFEO, as CasADi ships them.\n")
    return all(solved for solved, _ in results)


def loop(given: argparse.Namespace, scratch: Path) -> bool:
    outcomes = [report_loop(title, scratch) for title in LOOPS]
    return all(outcomes)


def budget(given: argparse.Namespace, scratch: Path) -> bool:
    print("## Closed-loop cost under a budget\n")
    print_header("max_iter", *map(str, BUDGETS))
    solved = True
    for title, each in LOOPS.items():
        unhurried = [each.fly(seed=seed) for seed in SEEDS]
        solved &= all(solution.success for flown in unhurried for solution in flown.solutions)
        costs = np.array([[each.fly(seed=seed, max_iter=steps).cost for seed in SEEDS] for steps in BUDGETS])
        ratios = costs / [flown.cost for flown in unhurried]
        print_row(title, *(f"{row.mean():.2f} ({row.max():.2f})" for row in ratios))
    print(f"\nOver the cost with no budget: the mean of {len(SEEDS)} flights, and the worst in brackets.\n")
    return solved


def generated(given: argparse.Namespace, scratch: Path) -> bool:
    print("## Generated C\n")
    print_header("Problem", "Outcome", "Generate (s)", "Compile (s)", "Program (KiB)", "Workspace (KiB)")
    right = 0
    for name in given.only:
        case = SUITE[name]()
        folder, writing = timed(case.solver().generate, scratch / name, name="mpc", **case.args)
        _, compiling = timed(shell, *CC, "-s", "mpc.c", "mpc_demo.c", "-lm", "-o", "demo", folder=folder)
        printed = subprocess.run([folder / "demo"], stdout=subprocess.PIPE, text=True, check=False).stdout
        lines = {words[0]: words[1:] for words in map(str.split, printed.splitlines())}
        (status,) = lines.get("status", ["crashed"])
        outcome = control.outcome(case, np.array(lines["x"], float))[0] if status == "solved" else status
        sizes = (folder / "demo").stat().st_size, workspace_bytes("mpc", folder)
        print_row(name, outcome, f"{writing:.1f}", f"{compiling:.1f}", *map(kibibytes, sizes))
        right += outcome == "right"
    print(f"\nRight: {right} of {len(given.only)}.\n")
    return right == len(given.only)


def jit(given: argparse.Namespace, scratch: Path) -> bool:
    print("## Our compile times\n")
    print_header("Problem", "First time (s)", "From the cache (s)")
    os.environ["CASADI_SCP_CACHE"] = str(scratch / "empty cache")
    for name in given.only:
        case = SUITE[name]()
        times = (case.solver(jit=True, max_iter=0)(**case.args).timings["compile"] for _ in range(2))
        print_row(name, *(f"{time:.2f}" for time in times))
    print("\nBoth include building the derivatives. Below, our set-up uses the cache and a peer's compiles.\n")
    print("## Runs with compiled derivatives\n")
    print_header("Problem", "Solver", "Outcome", "Iterations", "Set-up (ms)", "Solve (ms)")
    chosen = [peer for peer in ("ipopt", "fatrop") if is_installed(peer)]
    table = {name: control.benchmark(name, chosen, True, given.limit) for name in given.only}
    control.print_ratios(table)
    return all(results[control.OURS].status == "right" for results in table.values())


PARTS = {"loop": loop, "budget": budget, "generated": generated, "jit": jit}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=PARTS, help="default: all")
    parser.add_argument("--only", nargs="+", choices=SUITE, default=SUITE, metavar="NAME", help=", ".join(SUITE))
    parser.add_argument("--limit", type=seconds, default=900.0, help="seconds for one set-up and solve in `jit`")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        right = [PARTS[part](given, Path(scratch)) for part in ([given.part] if given.part else PARTS)]
    sys.exit(not all(right))


if __name__ == "__main__":
    main()

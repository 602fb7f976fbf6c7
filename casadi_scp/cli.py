"""The `casadi-scp` command."""

from __future__ import annotations

import argparse
import dataclasses
import json
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from . import __version__
from .errors import ModelError
from .extension import library
from .formats import read
from .options import Options
from .scripts import compare, run
from .solution import Solution
from .solver import solve

_SOLVED, _UNSOLVED, _BAD_INPUT = 0, 1, 2
_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE
_OPTIONS = ("method", "tol", "max_iter", "max_time")
_SCRIPT_COMMANDS = {
    "run": (run, "run a Python script with this solver in IPOPT's place"),
    "compare": (compare, "run a Python script on IPOPT, give each solve to this solver too, and print a table"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments[:1] and arguments[0] in _SCRIPT_COMMANDS:
        return _script_command(arguments)
    try:
        try:
            with _default_interrupt():
                return _solve_file(_parser().parse_args(arguments))
        finally:
            sys.stdout.flush()
    except ModelError as error:
        return _fail(str(error), _BAD_INPUT)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "bad_alloc" not in str(error):  # CasADi's form of a MemoryError
            raise
        return _fail("the problem does not fit in memory.", _UNSOLVED)
    except OSError as error:
        # Python flushes again at exit, and would report the same failure there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE if isinstance(error, BrokenPipeError) else _fail(str(error), _UNSOLVED)


def _script_command(arguments: list[str]) -> int:
    """All that follows the script's name is the script's own, so the parser never sees it."""
    given = _parser().parse_args(arguments[:2])
    command, _ = _SCRIPT_COMMANDS[given.command]
    try:
        return command(given.script, arguments[2:])
    except ModelError as error:
        return _fail(str(error), _BAD_INPUT)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="casadi-scp",
        description="A solver for symmetric cone programs.",
        formatter_class=argparse.RawDescriptionHelpFormatter,  # which keeps the lines of the version
    )
    state = "present" if library.AVAILABLE else f"missing, so the slower CasADi routes run; {library.MISSING}"
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}\nC library: {state}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in _SCRIPT_COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, epilog="The exit code is the script's.")
        command.add_argument("script", metavar="SCRIPT", help="a Python file")
        command.add_argument("arguments", metavar="ARGUMENT", nargs="*", default=[], help="passed on as they are")
    command = commands.add_parser(
        "solve",
        help="solve an SDPA or CBF file",
        description="Solves an SDPA or CBF file. On a terminal, it shows the iterations.",
        epilog="Exit codes: 0 solved, 1 any other status, 2 bad input.",
        allow_abbrev=False,
    )
    add = command.add_argument
    add("file", metavar="FILE", help="an SDPA (.dat-s, .dat) or CBF (.cbf) file, plain or gzipped")
    add("--json", action="store_true", help="print the result, with x and the certificate, as JSON and nothing else")
    add("--method", choices=("ipm", "al"), help=f"interior point or augmented Lagrangian (default: {Options.method})")
    add("--tol", type=float, help=f"the largest scaled residual that counts as solved (default: {Options.tol:g})")
    add("--max-iter", type=int, metavar="N", help=f"stop after this many iterations (default: {Options.max_iter})")
    add("--max-time", type=float, metavar="SECONDS", help="stop after solving for this long (default: no limit)")
    return parser


def _solve_file(given: argparse.Namespace) -> int:
    options = {name: value for name in _OPTIONS if (value := getattr(given, name)) is not None}
    verbose = sys.stdout.isatty() and not given.json
    problem = read(given.file)
    solution = solve(problem.nlp, problem.cones, **problem.args, **options, verbose=verbose)
    objective = problem.objective(solution)
    if given.json:
        print(json.dumps(_report(solution, objective), allow_nan=False))
    else:
        # A verbose solve has printed its message already.
        print("" if verbose else solution.message)
        print(f"status      {solution.status}\nobjective   {objective:.10g}\niterations  {solution.iterations}")
    return _SOLVED if solution.success else _UNSOLVED


def _report(solution: Solution, objective: float) -> dict[str, Any]:
    return {
        "status": solution.status,
        "objective": _finite(objective),
        "x": [_finite(value) for value in solution.x.tolist()],
        "certificate": {name: _finite(value) for name, value in dataclasses.asdict(solution.certificate).items()},
        "iterations": int(solution.iterations),
        "message": solution.message,
    }


def _finite(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def _fail(message: str, code: int) -> int:
    print(f"casadi-scp: error: {message}", file=sys.stderr)
    return code


@contextmanager
def _default_interrupt() -> Iterator[None]:
    """Lets Ctrl-C end the process at once: a KeyboardInterrupt waits for C code, and CasADi may rewrap it."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

"""What the benchmarks share: isolated runs on one thread, and Markdown tables."""

from __future__ import annotations

import argparse
import math
import multiprocessing
import os
import signal
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection
from typing import Any

THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
MOST_RUNS, REPEAT_SECONDS = 5, 2.0
LOADING_SECONDS = 120.0  # for imports, reading and conversion, which the limit does not cover


@dataclass(frozen=True)
class Result:
    status: str
    objective: float = math.nan
    iterations: int = 0
    setup: float = 0.0  # seconds; CVXOPT and SDPA have no such phase
    solve: float = math.nan
    memory: float = math.nan  # MiB
    timings: dict[str, float] = field(default_factory=dict)  # the parts of `solve`, for casadi_scp
    first: float = math.nan  # to the first answer: a set-up, and the solve that follows it


Run = Callable[[], Result]


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def peak_memory() -> float:
    """The peak resident memory of this process in MiB, the interpreter and its libraries included."""
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def work(label: str, prepare: Callable[[], Run], pipe: Connection) -> None:
    """Sends None when the data is ready, and then the result of each run."""
    if sys.platform != "win32":
        os.setpgrp()  # so that a compiler started from here ends with this process
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some solvers print whatever their options say
    try:
        run, spent = prepare(), 0.0
        pipe.send(None)
        for _ in range(MOST_RUNS):
            result = run()
            pipe.send(replace(result, memory=peak_memory()))
            spent += result.setup + result.solve
            if not spent < REPEAT_SECONDS:
                break
    except Exception as error:  # a solver's failure is a result
        print(f"{label}: {type(error).__name__}: {error}", file=sys.stderr)


def measure(label: str, prepare: Callable[[], Run], limit: float) -> Result:
    """The best times of a few runs, in a child process so that a crash or a hang costs one result."""
    os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))  # the child loads its libraries afresh
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=work, args=(label, prepare, sender))
    child.start()
    sender.close()
    results: list[Result] = []
    failure = "time-out"
    try:
        if receiver.poll(LOADING_SECONDS):
            receiver.recv()
            while receiver.poll(limit):
                results.append(receiver.recv())
    except EOFError:
        failure = "error"
    finally:
        with suppress(AttributeError, OSError):  # Windows, or the group has ended
            os.killpg(child.pid, signal.SIGKILL)
        child.kill()
        child.join()
        receiver.close()
    if not results:
        return Result(failure)
    fastest = min(results, key=lambda run: run.solve)
    setup, first = min(run.setup for run in results), min(run.first for run in results)
    return replace(fastest, setup=setup, first=first, memory=results[0].memory)


def seconds(text: str) -> float:
    """The type of a --limit argument."""
    if not 0 < float(text) <= 1e6:
        raise argparse.ArgumentTypeError("must be a positive number of seconds, up to 1e6")
    return float(text)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print_row(*["---"] * len(titles))


def figure(value: float, style: str) -> str:
    return format(value, style) if value > 0 else "-"


def milliseconds(duration: float) -> str:
    return figure(1e3 * duration, ".2f")


def mean_ratio(pairs: Iterable[tuple[float, float]]) -> str:
    """The geometric mean of first over second."""
    ratios = [first / second for first, second in pairs]
    return f"{statistics.geometric_mean(ratios):.2f}" if ratios else "-"

"""Many solves of one solver, on any `concurrent.futures.Executor`."""

from __future__ import annotations

import pickle
import sys
import time
import uuid
import zlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import closing
from functools import cached_property, lru_cache
from queue import SimpleQueue
from typing import Any, Protocol

from .analysis.outcome import Outcome
from .errors import ModelError
from .model.instance import Instance
from .model.model import SYMBOLIC_WORK, Model
from .options import Options
from .solution import Solution

_MOST_IN_FLIGHT = 1024
_SOLVERS_PER_WORKER = 4
_BAR_WIDTH, _BAR_INTERVAL = 30, 0.1

# A case's number, and its outcome or the reason why it has none.
_Answer = tuple[int, Outcome | str]
_Submit = Callable[[Executor, int], Future[Outcome | str]]


class _Solver(Protocol):
    _model: Model
    _options: Options
    _token: str

    def _instance(self, warm: Solution | None, arguments: Mapping[str, Any]) -> Instance: ...

    def _run(self, instance: Instance) -> Outcome: ...

    def _solution(self, instance: Instance, outcome: Outcome) -> Solution: ...


def sweep(
    solver: _Solver, arguments: Iterable[Mapping[str, Any]], executor: Executor | None, progress: bool
) -> list[Solution]:
    """Arguments are read here and solutions are made here, so only numbers travel for each case."""
    if isinstance(arguments, Mapping | str) or not isinstance(arguments, Iterable):
        raise ModelError(f"map takes a list of dicts such as [{{'p': 1}}], but got a {type(arguments).__name__}.")
    if executor is not None and not isinstance(executor, Executor):
        raise ModelError(
            f"executor must be a concurrent.futures.Executor, but is {executor!r:.60}. "
            "For a Dask client, pass client.get_executor()."
        )
    cases = [_read(solver, case) for case in arguments]
    instances = {k: case for k, case in enumerate(cases) if isinstance(case, Instance)}
    solutions = {k: _failed(solver, k, case) for k, case in enumerate(cases) if isinstance(case, str)}
    with closing(_Bar(len(cases), progress)) as bar, closing(_answers(solver, instances, executor)) as answers:
        failures = len(solutions)
        bar.show(len(solutions), failures)
        for k, answer in answers:
            solutions[k] = (
                _failed(solver, k, answer) if isinstance(answer, str) else solver._solution(instances[k], answer)
            )
            failures += not solutions[k].success
            bar.show(len(solutions), failures)
    return [solutions[k] for k in range(len(cases))]


def _read(solver: _Solver, case: Any) -> Instance | str:
    try:
        if not isinstance(case, Mapping):
            raise ModelError(f"A case must be a dict of call arguments, but is a {type(case).__name__}.")
        return solver._instance(case.get("warm"), {name: case[name] for name in case if name != "warm"})
    except Exception as error:
        return _describe(error)


def _failed(solver: _Solver, k: int, reason: str) -> Solution:
    return Solution._of_error(solver._model, solver._options, f"Case {k} has no result. {reason}")


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


class _Parcel:
    """A solver on its way to the workers. It is pickled once, and only if it leaves this process."""

    def __init__(self, solver: _Solver) -> None:
        self._solver = solver

    def open(self) -> _Solver:
        return self._solver

    @cached_property
    def _payload(self) -> bytes | str:
        """The pickle, or why there is none. If raised here, the reason would be buried in the executor's error."""
        try:
            with SYMBOLIC_WORK:
                return zlib.compress(pickle.dumps(self._solver), 1)
        except Exception as error:
            return _describe(error)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Delivered, (self._solver._token, self._payload)


class _Delivered:
    """A parcel in a worker. It compares by token, so a solver is built once however many sweeps send it."""

    def __init__(self, token: str, payload: bytes | str) -> None:
        self._token, self.payload = token, payload

    def open(self) -> _Solver:
        with SYMBOLIC_WORK:
            return _unpack(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Delivered) and self._token == other._token

    def __hash__(self) -> int:
        return hash(self._token)


@lru_cache(_SOLVERS_PER_WORKER)
def _unpack(parcel: _Delivered) -> _Solver:
    reason = parcel.payload
    if isinstance(reason, bytes):
        try:
            return pickle.loads(zlib.decompress(reason))
        except Exception as error:
            reason = _describe(error)
    raise ModelError(
        "The solver could not be pickled for a worker. Define its callback and barrier in a module that workers can "
        f"import; for a model with a Python Callback, use threads. {reason}"
    )


def _solve(parcel: _Parcel | _Delivered, instance: Instance, ticket: str = "") -> Outcome | str:
    """An exception comes back as text, since it may not pickle. The ticket stops Dask from merging equal tasks."""
    try:
        return parcel.open()._run(instance)
    except Exception as error:
        return _describe(error)


def _answers(
    solver: _Solver, instances: dict[int, Instance], executor: Executor | None
) -> Generator[_Answer, None, None]:
    parcel = _Parcel(solver)
    if executor is None:
        yield from ((k, _solve(parcel, instance)) for k, instance in instances.items())
        return

    def submit(to: Executor, k: int) -> Future[Outcome | str]:
        return to.submit(_solve, parcel, instances[k], uuid.uuid4().hex)

    lost = yield from _in_parallel(executor, instances, submit)
    if isinstance(executor, ProcessPoolExecutor) and any(isinstance(error, BrokenExecutor) for error in lost.values()):
        yield from _in_new_pools(executor, sorted(lost), submit)
    elif len(lost) == 1:  # another try would only kill more workers
        yield from _given_up(lost)
    else:  # a dying worker takes innocent cases with it
        for k in sorted(lost):
            yield from _alone(executor, k, submit)


def _in_parallel(
    executor: Executor, cases: Iterable[int], submit: _Submit
) -> Generator[_Answer, None, dict[int, BaseException]]:
    """Yields answers as they come, and returns the cases that the executor itself failed on."""
    waiting = deque(cases)
    lost: dict[int, BaseException] = {}
    running: dict[Future[Outcome | str], int] = {}
    finished: SimpleQueue[Future[Outcome | str]] = SimpleQueue()
    try:
        while waiting or running:
            if waiting and len(running) < _MOST_IN_FLIGHT and finished.empty():
                k = waiting.popleft()
                try:
                    future = submit(executor, k)
                except Exception as error:
                    lost[k] = error
                else:
                    running[future] = k
                    future.add_done_callback(finished.put)
                continue
            future = finished.get()
            k = running.pop(future)
            if future.cancelled():
                yield k, "It was cancelled."
            elif (failure := future.exception()) is None:
                yield k, future.result()
            elif isinstance(failure, KeyboardInterrupt):
                raise failure
            else:
                lost[k] = failure
    finally:
        for future in reversed(running):
            future.cancel()
    return lost


def _alone(executor: Executor, k: int, submit: _Submit) -> Iterator[_Answer]:
    lost = yield from _in_parallel(executor, [k], submit)
    yield from _given_up(lost)


def _given_up(lost: dict[int, BaseException]) -> list[_Answer]:
    return [(k, f"The executor could not run it. {_describe(error)}") for k, error in lost.items()]


def _in_new_pools(broken: ProcessPoolExecutor, cases: list[int], submit: _Submit) -> Iterator[_Answer]:
    """One dead worker breaks a process pool for good. The cases that were running are tried alone, to find the culprit.

    None runs in this process, which it might kill as well.
    """
    workers = getattr(broken, "_max_workers", 1)
    settings: dict[str, Any] = {
        name: getattr(broken, f"_{name}", None) for name in ("mp_context", "initializer", "initargs")
    }
    while cases:
        for k in cases[:workers]:
            with ProcessPoolExecutor(1, **settings) as pool:
                yield from _alone(pool, k, submit)
        with ProcessPoolExecutor(workers, **settings) as pool:
            cases = sorted((yield from _in_parallel(pool, cases[workers:], submit)))


class _Bar:
    """A progress bar on standard error, if that is a terminal."""

    def __init__(self, total: int, wanted: bool) -> None:
        self._total, self._next = total, 0.0
        self._visible = wanted and total > 0 and sys.stderr is not None and sys.stderr.isatty()

    def show(self, done: int, failures: int) -> None:
        if self._visible and (done == self._total or time.monotonic() >= self._next):
            self._next = time.monotonic() + _BAR_INTERVAL
            bar = "#" * (_BAR_WIDTH * done // self._total)
            note = f", {failures} not solved" if failures else ""
            print(f"\r[{bar:{_BAR_WIDTH}}] {done}/{self._total}{note}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._visible:
            print(file=sys.stderr)

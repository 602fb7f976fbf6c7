"""What a comparison keeps of each solver and each solve."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..analysis.stats import _RETURN_STATUSES
from ..routes.casadi.callbacks import reraising

IN_A_GRAPH = "Solves inside a CasADi graph or a map are IPOPT's alone, and are not counted."
_SHORT_STATUSES = {names[0]: status for status, names in _RETURN_STATUSES.items()}
# What nlpsol, an Opti and our Functions raise for a status. After any other exception, stats are an earlier call's.
_RAISED_FOR_A_STATUS = re.compile("nlpsol process failed|Solver failed|The solve ended with the status")


@dataclass
class Solve:
    status: str = "error"
    objective: float = math.nan
    violation: float = math.nan
    steps: int = 0

    def read_stats(self, stats: Mapping[str, Any]) -> None:
        self.status = _SHORT_STATUSES.get(stats["return_status"], stats["return_status"])
        self.steps = stats.get("iter_count", 0)

    def read_measures(self, measures: Any) -> None:
        """`measures` are f, and then by how much each bound is exceeded.

        A call with several columns solves once for each. Its stats are those of the last, and so are its measures.
        """
        numbers = np.atleast_1d(measures)
        if numbers.ndim == 2:
            numbers = numbers[:, -1]
        self.objective, self.violation = float(numbers[0]), float(numbers[1:].max(initial=0.0))


@dataclass
class Side:
    setup_seconds: float = 0.0
    solve_seconds: float = 0.0
    solves: list[Solve] = field(default_factory=list)

    def set_up(self, build: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        try:
            return build()
        finally:
            self.setup_seconds += time.perf_counter() - start

    def solve(self, call: Callable[[], Any], stats: Callable[[Any], Any], measure: Callable[[Any], Any]) -> Any:
        """Returns or raises what `call` does. `stats` and `measure` get its result, or None if it raised."""
        solve, result, has_status = Solve(), None, False
        self.solves.append(solve)
        start = time.perf_counter()
        try:
            result, has_status = call(), True
            return result
        except RuntimeError as error:
            has_status = _RAISED_FOR_A_STATUS.search(str(error)) is not None
            raise
        finally:
            self.solve_seconds += time.perf_counter() - start
            if has_status:
                with suppress(Exception):  # what cannot be read stays unknown, and must not end the script
                    solve.read_stats(stats(result))
                    solve.read_measures(measure(result))

    def count_as_setup_all_but(self, solve_seconds: float) -> None:
        """For an Opti, whose first solve builds the solver too."""
        self.setup_seconds, self.solve_seconds = self.solve_seconds - solve_seconds, solve_seconds


@dataclass
class Row:
    """One solver of the script. Both sides have an entry for each of its solves."""

    label: str
    variables: int
    constraints: int
    ipopt: Side = field(default_factory=Side)
    ours: Side = field(default_factory=Side)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    @contextmanager
    def noting_our_errors(self) -> Iterator[None]:
        try:
            with reraising():
                yield
        except Exception as error:
            self.note(f"casadi_scp raised {type(error).__name__}: {' '.join(str(error).split())}")

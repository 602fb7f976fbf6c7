"""The iteration table, the user's callback and the clock."""

from __future__ import annotations

import time

from ..analysis.outcome import Record
from ..options import Options

_HEADER = "iter       objective   inf_pr   inf_du    compl       mu      rho      reg    alpha"
_MARKS = {"ipm": " ", "al": "a", "restoration": "r"}


class Monitor:
    """Watches one solve."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._deadline = time.perf_counter() + options.max_time
        self._lines = 0

    def observe(self, record: Record) -> str | None:
        """Shows the record, and returns the status to end with if the user or the clock says so."""
        if self._options.verbose:
            self._print(record)
        if self._options.callback is not None and self._options.callback(record):
            return "stopped"
        return "max_time" if time.perf_counter() >= self._deadline else None

    def _print(self, record: Record) -> None:
        if self._lines % 20 == 0:
            print(_HEADER)
        self._lines += 1
        residuals = record.violation, record.certificate.stationarity, record.certificate.complementarity
        settings = record.mu, record.rho, record.regularization, record.step
        cells = [f"{value:9.2e}" for value in residuals] + [
            f"{value:9.2e}" if value else f"{'-':>9}" for value in settings
        ]
        print(f"{record.iteration:4d}{_MARKS[record.phase]}{record.f:15.7e}{''.join(cells)}", flush=True)

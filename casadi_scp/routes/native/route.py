"""Both algorithms in the C runtime, whose loops are in runtime/methods/."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...analysis.certificate import Certificate
from ...analysis.outcome import STATUSES, Outcome, Record
from ...extension.library import extension
from ...model.instance import Instance
from ...model.model import Model
from ...options import Options
from ..monitor import Monitor
from ..pool import Pool
from .binding import CompiledModel, new_context

_TIMERS = ("other", "values", "derivatives", "cones", "factorization", "solves")
_COUNTS = ("derivative_calls", "factorizations")
_RECORD_LENGTH = 18


class NativeRoute:
    def __init__(self, model: Model, options: Options, compiled: CompiledModel | None = None) -> None:
        self._model, self._options = model, options
        self._contexts = Pool(partial(new_context, model, options, compiled))

    def solve(self, instance: Instance) -> Outcome:
        model = self._model
        context = self._contexts.take()
        inputs = instance.x0, instance.p, instance.lower, instance.upper, instance.multipliers, instance.units
        rows = model.n + model.m
        x, c, multipliers, units = outputs = np.empty(model.n), np.empty(model.m), np.empty(rows), np.empty(rows + 1)
        try:
            result = extension.solve(context, inputs, outputs, self._observer())
        finally:
            self._contexts.give_back(context)
        status, f, iterations, recovered, cold_restart, counts, certificate, seconds, history = result
        return Outcome(
            status=STATUSES[status],
            x=x,
            multipliers=multipliers,
            f=f,
            c=c,
            certificate=Certificate(*memoryview(certificate).cast("d")),
            iterations=iterations,
            history=np.frombuffer(history).reshape(-1, _RECORD_LENGTH),
            recovered=bool(recovered),
            cold_restart=bool(cold_restart),
            timings=dict(zip(_TIMERS + _COUNTS, (*memoryview(seconds).cast("d"), *counts), strict=True)),
            units=units if units[0] else None,
        )

    def _observer(self) -> Callable[[bytes, bytes, bytes], bool] | None:
        if not self._options.verbose and self._options.callback is None:
            return None
        monitor = Monitor(self._options)

        def should_stop(numbers: bytes, rows: bytes, multipliers: bytes) -> bool:
            record = Record.from_row(np.frombuffer(numbers).tolist())
            x, c = np.split(np.frombuffer(rows), [self._model.n])
            return monitor.observe(record.at(self._model, x, c, np.frombuffer(multipliers))) == "stopped"

        return should_stop

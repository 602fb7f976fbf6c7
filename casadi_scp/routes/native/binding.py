"""The binding to the C runtime: its settings, its memory and the model's Functions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ...model.evaluator import BoundFunction
from ...model.memory import require_memory
from ...model.model import SYMBOLIC_WORK, Model
from ...options import Options
from .library import extension
from .tables import Tables, build_tables

PARAMETERS = (
    "tol",
    "mu",
    "mu_decrease",
    "rho",
    "rho_increase",
    "contraction",
    "multiplier_bound",
    "epsilon",
    "epsilon_decrease",
)
_ROUTINES = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__


@dataclass(frozen=True)
class CompiledModel:
    """The address of a loaded `evaluate` function, and the bytes of scratch that it takes as its context."""

    address: int
    scratch_bytes: int
    library: Any  # keeps the code loaded


def tables_of(model: Model) -> Tables:
    return model.once("tables", lambda: build_tables(model, model.derivatives()))


def settings_of(options: Options) -> dict[str, float]:
    settings = {name: getattr(options, name) or 0.0 for name in PARAMETERS}
    return settings | {
        "method": int(options.method == "al"),
        "max_iter": options.max_iter,
        "max_time": options.max_time,
    }


def new_context(model: Model, options: Options, compiled: CompiledModel | None) -> Any:
    """What one thread needs to call `extension.solve`, any number of times."""
    tables = tables_of(model)
    reals, integers = extension.measure(tables, True)
    require_memory(8 * reals + 4 * integers, "the solver's workspace")
    memory = np.empty(reals), np.empty(integers, dtype=np.intc)
    evaluation: tuple[list[Any], int, Any]
    if compiled is not None:
        evaluation = [], compiled.address, np.empty(compiled.scratch_bytes // 8 + 1)
    else:
        with SYMBOLIC_WORK:
            bound = [BoundFunction(function) for function in model.derivatives().functions]
        evaluation = [(function.run, function.inputs, function.outputs) for function in bound], 0, None
        # CasADi's trigger does not keep its buffer alive.
        tables = tables | {"keep_alive": bound}
    return extension.prepare(tables, settings_of(options), _ROUTINES, *memory, *evaluation)

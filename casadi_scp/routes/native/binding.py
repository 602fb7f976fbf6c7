"""The binding to the C runtime: its settings, its memory and the model's Functions."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ...extension.library import extension
from ...model.evaluator import bind_program
from ...model.memory import require_memory
from ...model.model import Model
from ...options import Options
from .tables import Tables, build_tables

PARAMETERS = (
    "tol",
    "acceptable_tol",
    "mu",
    "mu_decrease",
    "rho",
    "rho_increase",
    "contraction",
    "multiplier_bound",
    "epsilon",
    "epsilon_decrease",
)


def _routines() -> dict[str, Any]:
    """SciPy's BLAS and LAPACK, unless their integers are not the runtime's. Plain loops then take their place."""
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    routines = {name: capsules[name] for name in ("dgemm", "dtrsm", "dpotrf", "dsyevd")}
    # A capsule's name is its signature, and it shows in the repr.
    types = set(re.findall(r"(\w+) \*", " ".join(map(repr, routines.values()))))
    return routines if all(name in ("char", "int", "double") or name.endswith("_d") for name in types) else {}


_ROUTINES = _routines()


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
    reals, integers = extension.measure(tables, bool(_ROUTINES))
    require_memory(8 * reals + 4 * integers, "the solver's workspace")
    # Filled now, so that the first solve does not wait for the system to map each page.
    memory = np.full(reals, 0.0), np.full(integers, 0, dtype=np.intc)
    if compiled is None:
        evaluation = bind_program(model.derivatives().program)
    else:
        evaluation = {"address": compiled.address, "scratch": np.empty(compiled.scratch_bytes // 8 + 1)}
    return extension.prepare(tables, settings_of(options), _ROUTINES, *memory, evaluation)

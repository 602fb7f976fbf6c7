"""Which code runs for each method and subsolver."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cache

from ..algebra import BARRIERS
from ..analysis.outcome import Route
from ..errors import ModelError
from ..extension import library
from ..model.model import Model
from ..options import Options
from .casadi.route import CasadiRoute
from .native.binding import CompiledModel
from .native.route import NativeRoute


def resolve_subsolver(options: Options) -> Options:
    """Replaces "auto" by the subsolver that will run."""
    if options.subsolver == "native" and not library.AVAILABLE:
        raise ModelError(f"subsolver='native' cannot run: {library.MISSING}")
    subsolver, native_applies = options.subsolver, options.method == "al" or options.barrier_function is BARRIERS["log"]
    if subsolver == "auto":
        fallback = "ipopt" if options.method == "al" else "rootfinder"
        subsolver = "native" if native_applies and library.AVAILABLE else fallback
    if options.jit and subsolver != "native":
        if not library.AVAILABLE:
            raise ModelError(f"jit=True cannot run: {library.MISSING}")
        raise ModelError(
            f"jit=True needs subsolver='native', but {subsolver!r} would run. "
            "Leave out jit, or use subsolver='native' with barrier='log'."
        )
    if options.subsolver == "auto" and native_applies and not library.AVAILABLE:
        _warn_once()
    return replace(options, subsolver=subsolver)


@cache
def _warn_once() -> None:
    warnings.warn(f"Using the slower CasADi routes, because {library.MISSING}", RuntimeWarning, stacklevel=4)


def build_route(model: Model, options: Options, compiled: CompiledModel | None) -> Route:
    if options.subsolver == "native":
        return NativeRoute(model, options, compiled)
    if model.derivatives().secants.row.size:
        raise ModelError(
            f"Quasi-Newton needs subsolver='native', but {options.subsolver!r} would run. Use that subsolver, or "
            "hessian='exact' with a model that has second derivatives."
        )
    return CasadiRoute(model, options)

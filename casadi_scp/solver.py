"""`Solver`, `solve` and `certify`."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .analysis.certificate import Certificate
from .analysis.outcome import Outcome
from .analysis.point import certify_point
from .chordal.model import build_model
from .chordal.warm import continued, with_overlaps
from .errors import ModelError
from .export.function import as_function
from .export.generate import generate
from .export.jit import compile_model
from .export.policy import Policy
from .model.instance import ARGUMENTS, Instance, read_finite, read_instance, read_multipliers
from .model.model import SYMBOLIC_WORK, Model
from .options import NAMES, read_options
from .routes.choice import build_route, resolve_subsolver
from .solution import Solution
from .sweep import sweep

_CALL_ARGUMENTS = (*ARGUMENTS, "warm")


class Solver:
    """Does the symbolic work for `nlp` and `cones` once; each call then solves one instance.

    A pickle moves a solver between processes. It is no storage format.
    """

    def __init__(self, nlp: Mapping[str, Any], cones: Any = (), **options: Any) -> None:
        start = time.perf_counter()
        if misplaced := sorted(options.keys() & _CALL_ARGUMENTS):
            raise ModelError(f"{misplaced[0]!r} is not an option. Pass it to the call: solver({misplaced[0]}=...).")
        self._options = resolve_subsolver(read_options(options, _CALL_ARGUMENTS))
        with SYMBOLIC_WORK:
            self._model = build_model(nlp, cones, self._options)
        self._token = uuid.uuid4().hex  # by which a worker knows a solver that it has built before
        self._prepare()
        self._setup_time = time.perf_counter() - start

    def __call__(self, *, warm: Solution | None = None, **arguments: Any) -> Solution:
        """Solves from `x0`, or from the point and multipliers of `warm`.

        Arguments: x0, p, lbx, ubx, lbg, ubg, and the starting multipliers lam_x0, lam_g0, lam_h0, sigma0.
        """
        instance = self._instance(warm, arguments)
        return self._solution(instance, self._run(instance))

    def map(
        self, arguments: Iterable[Mapping[str, Any]], executor: Executor | None = None, *, progress: bool = True
    ) -> list[Solution]:
        """One solution for each dict of call arguments, in order. A case that raises gets the status "error".

        A progress bar shows if standard error is a terminal, unless `progress` is False.
        """
        return sweep(self, arguments, executor, progress and not self._options.verbose)

    def function(self, name: str = "solver", *, error_on_fail: bool = True) -> ca.Function:
        """A `casadi.Function` with the inputs and outputs of `nlpsol`, differentiable in p and the bounds.

        A solve that fails raises, or with `error_on_fail=False` warns and gives its best point.
        """
        return as_function(self._model, self._run, name, Policy(error_on_fail))

    def generate(self, folder: str | os.PathLike[str], name: str = "solver", **arguments: Any) -> Path:
        """Writes this solver as a self-contained C99 folder. `arguments` are the demo program's inputs."""
        instance = self._instance(arguments.pop("warm", None), arguments)
        return generate(self._model, self._options, instance, folder, name)

    def _prepare(self) -> None:
        compiled, self._compile_timing = None, {}
        if self._options.jit:
            start = time.perf_counter()
            compiled = compile_model(self._model)
            self._compile_timing = {"compile": time.perf_counter() - start}
        with SYMBOLIC_WORK:
            self._route = build_route(self._model, self._options, compiled)

    def _instance(self, warm: Solution | None, arguments: Mapping[str, Any]) -> Instance:
        if misplaced := arguments.keys() & NAMES:
            name = min(misplaced)
            raise ModelError(f"{name!r} is an option. Pass it when building: Solver(nlp, cones, {name}=...).")
        model = self._model
        if warm is None:
            return with_overlaps(model, read_instance(model, arguments))
        if not isinstance(warm, Solution):
            raise ModelError(f"warm must be the Solution of an earlier solve, but is a {type(warm).__name__}.")
        source, last = warm._model, warm._outcome
        if source is not model and _outline(source) != _outline(model):
            raise ModelError("warm is the solution of a problem with other sizes or cones. Pass x0 instead.")
        instance = read_instance(model, arguments if arguments.get("x0") is not None else {**arguments, "x0": warm.x})
        has_own_multipliers = instance.multipliers is not None
        if has_own_multipliers or not np.isfinite(last.multipliers).all():
            return with_overlaps(model, instance)
        instance = continued(model, instance, source, last)
        return replace(instance, units=last.units) if source is model else instance

    def _run(self, instance: Instance) -> Outcome:
        start, processor = time.perf_counter(), time.process_time()
        outcome = self._route.solve(instance)
        outcome.timings["processor"] = time.process_time() - processor
        outcome.timings |= {"setup": self._setup_time, "solve": time.perf_counter() - start, **self._compile_timing}
        return outcome

    def _solution(self, instance: Instance, outcome: Outcome) -> Solution:
        # A solution must pickle, and must not keep alive what the callback holds.
        options = self._options if self._options.callback is None else replace(self._options, callback=None)
        solution = Solution(self._model, options, instance, outcome)
        if self._options.verbose:
            print(f"\n{solution!r}\n{solution.message}")
        return solution

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_route"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    def __repr__(self) -> str:
        model, options = self._model, self._options
        return (
            f"Solver({model.n_user} variables, {model.n_g + model.n_h} rows, {len(model.placements)} cones, "
            f"{options.method}/{options.subsolver})"
        )


def _outline(model: Model) -> tuple[Any, ...]:
    return model.n_user, model.n_g, model.n_h, model.user_cone


def solve(nlp: Mapping[str, Any], cones: Any = (), **keywords: Any) -> Solution:
    """Minimises nlp["f"] subject to its rows and `cones`. Takes the options of `Solver` and the arguments of a call."""
    arguments = {name: keywords.pop(name) for name in _CALL_ARGUMENTS if name in keywords}
    return Solver(nlp, cones, **keywords)(**arguments)


def certify(
    nlp: Mapping[str, Any],
    cones: Any = (),
    *,
    x: Any,
    lam_x: Any = None,
    lam_g: Any = None,
    lam_h: Any = None,
    sigma: Any = None,
    **arguments: Any,
) -> Certificate:
    """The certificate of any point. Multipliers left out are zero; p and bounds are given as for a solve."""
    with SYMBOLIC_WORK:
        model = Model(nlp, cones)
    x = read_finite(x, model.n, "x", model.x_shape)
    instance = read_instance(model, {"x0": x, **arguments})
    return certify_point(model, instance, x, read_multipliers(model, [lam_x, lam_g, lam_h, sigma]))

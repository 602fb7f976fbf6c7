"""`from_opti`: an Opti with its cones and options, to solve, to use as a Function or to write as C."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..export.function import SolverFunction, as_function
from ..export.generate import generate
from ..export.policy import Policy
from ..export.ports import ARGUMENTS, Ports
from ..model.expressions import from_vector
from ..model.model import SYMBOLIC_WORK, as_cone_list
from ..solution import Solution
from ..solver import Solver
from .graph import OptiGraph
from .problem import advising_on_matrices
from .solution import OptiSolution
from .solve import Kept, check_arguments


class Signature(NamedTuple):
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    names: list[Any]  # none, or a list for each side
    options: dict[str, Any]


def read_signature(inputs: Any, outputs: Any, *names_and_options: Any) -> Signature:
    """What follows the name in any form of `opti.to_function`."""
    names = list(names_and_options)
    options = dict(names.pop()) if names and isinstance(names[-1], Mapping) else {}
    if isinstance(inputs, Mapping):
        names = [outputs, *names]
        inputs, outputs = _picked(inputs, names)
    if not all(isinstance(given, list | tuple) for given in (inputs, outputs, *names)) or len(names) not in (0, 2):
        raise ModelError("to_function takes a list of inputs and a list of outputs, and then perhaps their names.")
    return Signature(inputs, outputs, names, options)


class OptiModel:
    """Made by `from_opti`. Each method reads the Opti as it is then, and the solver is built again only if need be."""

    def __init__(self, opti: ca.Opti, cones: Any = (), **options: Any) -> None:
        check_arguments("from_opti", opti, options)
        self._opti, self._cones, self._options, self._kept = opti, as_cone_list(cones), options, Kept()
        with SYMBOLIC_WORK:
            self._kept.read(opti, self._cones)

    def solve(self, warm: Solution | None = None, *, initial: Any = None) -> OptiSolution:
        """As `solve_opti`: from the Opti's initial values or from `warm`, with `initial` replacing parts of either."""
        return self._kept.solve(self._opti, self._cones, self._options, warm, initial)

    def to_function(self, name: str, inputs: Any, outputs: Any, *names_and_options: Any) -> ca.Function:
        """As `opti.to_function`: parameters, initial values and initial duals in, expressions at the solution out.

        Lists of names for the inputs and outputs may follow, and then a dict of options. A failed solve raises only
        with the option `error_on_fail`; `stats()` of the Function describes its last solve.
        """
        signature = read_signature(inputs, outputs, *names_and_options)
        return self._function(name, signature, Policy(error_on_fail=False, like_nlpsol=True))

    def _function(self, name: str, signature: Signature, policy: Policy) -> ca.Function:
        inputs, outputs, names, options = signature
        policy = replace(policy, error_on_fail=bool(options.get("error_on_fail", policy.error_on_fail)))
        options = {key: value for key, value in options.items() if key not in ("error_on_fail", "helper_options")}
        with SYMBOLIC_WORK:
            graph, solver = self._graph(dict(enumerate(inputs)), dict(enumerate(outputs)))
            inner = as_function(solver._model, solver._run, name, policy)
            result = inner.call(graph.arguments(from_vector(graph.x0)))
            results = graph.outputs(result["x"], result["lam_x"], result["lam_g"])
            try:
                return SolverFunction(ca.Function(name, graph.inputs, results, *names, options), inner.stats)
            except (RuntimeError, NotImplementedError) as error:
                raise ModelError(f"casadi.Function refuses these names or options: {error}") from None

    def generate(
        self,
        folder: str | os.PathLike[str],
        name: str = "solver",
        inputs: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
    ) -> Path:
        """Writes a self-contained C99 folder, in whose header each of `inputs` and `outputs` is a named array.

        Inputs are parameters or initial values; by default `p`, which holds every parameter in use. All else keeps the
        value that it has now. Outputs are any expressions.
        """
        with SYMBOLIC_WORK:
            if inputs is None:
                p = self._kept.read(self._opti, self._cones)[1].p
                inputs = {"p": p} if p.numel() else {}
            outputs = {} if outputs is None else outputs
            if not isinstance(inputs, Mapping) or not isinstance(outputs, Mapping):
                raise ModelError("inputs and outputs must be dicts from names to expressions, such as {'state': x0}.")
            graph, solver = self._graph(inputs, outputs)
            ports = _ports(graph, list(inputs), list(outputs))
            start = ports.to_arguments.call([*graph.current_inputs, from_vector(graph.x0)])
        with advising_on_matrices():
            instance = solver._instance(None, dict(zip(ARGUMENTS, start, strict=True)))
        return generate(solver._model, solver._options, instance, folder, name, ports)

    def _graph(self, inputs: Mapping[Any, Any], outputs: Mapping[Any, Any]) -> tuple[OptiGraph, Solver]:
        snapshot, problem = self._kept.read(self._opti, self._cones)
        inputs = {f"inputs[{key!r}]": value for key, value in inputs.items()}
        graph = OptiGraph(snapshot, problem, inputs, {f"outputs[{key!r}]": value for key, value in outputs.items()})
        return graph, self._kept.solver(problem, graph.rows, self._options)


def from_opti(opti: ca.Opti, cones: Any = (), **options: Any) -> OptiModel:
    """An Opti with further `cones` and the options of `Solver`. It has `solve`, `to_function` and `generate`."""
    return OptiModel(opti, cones, **options)


def _picked(expressions: Mapping[str, Any], names: Sequence[Any]) -> list[list[Any]]:
    try:
        inputs, outputs = ([expressions[name] for name in side] for side in names)
    except (KeyError, TypeError, ValueError):
        raise ModelError("After a dict, to_function takes two lists of its keys: the inputs and the outputs.") from None
    return [inputs, outputs]


def _ports(graph: OptiGraph, input_names: list[str], output_names: list[str]) -> Ports:
    if graph.sets_duals:
        raise ModelError("inputs holds a dual. Generated C carries the multipliers from step to step by itself.")
    x, lam_x = ca.MX.sym("x", graph.x0.size), ca.MX.sym("lam_x", graph.x0.size)
    lam_g, arguments = ca.MX.sym("lam_g", graph.rows.size), graph.arguments(x)
    to_arguments = ca.Function("arguments", [*graph.inputs, x], [arguments[name] for name in ARGUMENTS])
    to_outputs = ca.Function("outputs", [*graph.inputs, x, lam_x, lam_g], graph.outputs(x, lam_x, lam_g))
    defaults = [np.ravel(value.full(), "F") for value in graph.current_inputs]
    return Ports(input_names, output_names, defaults, to_arguments, to_outputs)

"""An Opti's solve as a graph: from the user's inputs to a solver's arguments, and from its results to the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.expressions import Indices, Vector, as_expression, from_vector, nonzeros
from .entries import entries_set_by, stacked
from .problem import OptiProblem
from .snapshot import Snapshot


class _Stack(NamedTuple):
    """The four columns that, one above the other, hold every symbol that an input may set or an output may read."""

    x: Any
    p: Any
    spare: Any  # variables and parameters that the problem does not use
    duals: Any


class OptiGraph:
    """`inputs` and `outputs` are expressions of the Opti, by the labels that errors use.

    What no input sets keeps the value that it has now.

    Attributes:
        inputs: A new symbol for each input.
        current_inputs: Their values now.
        x0: The initial values of the variables now.
        rows: Those of opti.g that the solver gets as g. The others are bounds on x.
        sets_duals: Whether an input is an initial dual.
    """

    def __init__(
        self, snapshot: Snapshot, problem: OptiProblem, inputs: Mapping[str, Any], outputs: Mapping[str, Any]
    ) -> None:
        self._problem = problem
        targets = {what: _as_mx(value, what) for what, value in inputs.items()}
        results = {what: _as_mx(value, what) for what, value in outputs.items()}
        duals = problem.duals(snapshot)
        dual_symbols = [symbol for symbol, _ in duals]
        spare = _spare_symbols(snapshot, problem, dual_symbols, targets, results)
        stack = _Stack(problem.x, problem.p, stacked(spare), stacked(dual_symbols))
        symbols = ca.vertcat(*stack)
        self._cuts = np.cumsum([column.numel() for column in stack[:-1]])

        self.rows = np.delete(np.arange(len(problem.row_names)), problem.simple.rows)
        self._dual_sums = _dual_sums([places for _, places in duals], len(problem.row_names))
        self._outputs = ca.Function("outputs", [symbols], list(results.values()))
        read = ca.symvar(ca.veccat(ca.MX(0, 1), *results.values()))
        self._reads_duals = any(snapshot.kind_of(symbol) == ca.OPTI_DUAL_G for symbol in read)

        # Entry k of the stack is entry `_source[k]` of [x0; the other stored values; what the inputs give].
        self.inputs = [ca.MX.sym(f"input_{k}", target.sparsity()) for k, target in enumerate(targets.values())]
        given, self._source = _read_inputs(symbols, targets, self.inputs)
        is_given = self._source >= symbols.numel()
        self.sets_duals = bool(self._parts(is_given).duals.any())
        stored = self._stored_values(snapshot, spare, is_given)
        self.x0 = self._parts(stored).x
        self._after_x0 = ca.vertcat(from_vector(stored[self.x0.size :]), *given)
        self.current_inputs = ca.Function("current", [symbols], list(targets.values())).call([from_vector(stored)])

    def arguments(self, x0: ca.MX) -> dict[str, ca.MX]:
        """Those of the solver, in terms of `inputs`. They override parts of the start `x0`."""
        values, simple, n = self._values(x0), self._problem.simple, self.x0.size
        lbg, ubg = self._problem.bounds.call([values.p])
        lbx, ubx = simple.symbolic_on_x(n, lbg, ubg)
        arguments = {"x0": values.x, "p": values.p, "lbx": lbx, "ubx": ubx}
        arguments |= {"lbg": nonzeros(lbg, self.rows), "ubg": nonzeros(ubg, self.rows)}
        if self.sets_duals:
            # A constraint that was given several times shares its dual evenly among them.
            shares = values.duals / ca.sum2(self._dual_sums)
            lam_g = ca.densify(self._problem.sense * self._dual_sums.T @ shares)
            on_variables = from_vector(simple.slopes) * nonzeros(lam_g, simple.rows)
            arguments |= {"lam_x0": simple.sum_by_variable(n, on_variables), "lam_g0": nonzeros(lam_g, self.rows)}
        return arguments

    def outputs(self, x: ca.MX, lam_x: ca.MX, lam_g: ca.MX) -> list[ca.MX]:
        """In terms of `inputs` and the solver's results."""
        values = self._values(from_vector(self.x0))._replace(x=x)
        if self._reads_duals:
            simple = self._problem.simple
            of_bounds = simple.symbolic_multipliers(lam_x, *self._problem.bounds.call([values.p]))
            in_optis_order = np.argsort(np.r_[self.rows, simple.rows])
            of_all_rows = nonzeros(ca.vertcat(ca.vec(lam_g), of_bounds), in_optis_order)
            values = values._replace(duals=self._problem.sense * self._dual_sums @ of_all_rows)
        return self._outputs.call([ca.vertcat(*values)])

    def _parts(self, vector: Any) -> _Stack:
        return _Stack._make(np.split(vector, self._cuts))

    def _values(self, x0: ca.MX) -> _Stack:
        """The stack in terms of `inputs`, and of `x0` where they set no variable."""
        sources = ca.MX(ca.vertcat(x0, self._after_x0))
        return _Stack._make(nonzeros(sources, part) for part in self._parts(self._source))

    def _stored_values(self, snapshot: Snapshot, spare: list[ca.MX], is_given: Any) -> Vector:
        """The stack as the Opti holds it, with zeros for the duals. A parameter needs a value, or an input."""
        spare_values = [np.concatenate(snapshot.values(symbol)) for symbol in spare]
        duals = np.zeros(self._dual_sums.size1())
        stored = np.concatenate([*self._problem.values(snapshot), *spare_values, duals])
        stored[is_given & np.isnan(stored)] = 0.0
        parts = self._parts(stored)
        snapshot.require_values([*self._problem.parameters, *spare], np.r_[parts.p, parts.spare])
        return stored


def _read_inputs(symbols: ca.MX, targets: dict[str, ca.MX], inputs: list[ca.MX]) -> tuple[list[ca.MX], Indices]:
    """The values that `inputs` give to entries of `symbols`, and each entry's place in [symbols; those values]."""
    size = used = symbols.numel()
    given, source = [], np.arange(size)
    for (what, target), value in zip(targets.items(), inputs, strict=True):
        if not target.nnz():
            continue
        entries = entries_set_by(target, symbols, what)
        if (source[entries.columns] >= size).any():
            raise ModelError(f"{what} sets an entry that an earlier input sets too. Give each one once.")
        given.append(entries.solved_for(nonzeros(ca.densify(value), entries.rows)))
        source[entries.columns] = used + np.arange(entries.rows.size)
        used += entries.rows.size
    return given, source


def _as_mx(value: Any, what: str) -> ca.MX:
    expression = as_expression(value, what)
    if isinstance(expression, ca.SX):
        raise ModelError(f"{what} is SX, but an Opti's expressions are MX.")
    return ca.MX(expression)


def _spare_symbols(
    snapshot: Snapshot, problem: OptiProblem, duals: list[ca.MX], inputs: dict[str, ca.MX], outputs: dict[str, ca.MX]
) -> list[ca.MX]:
    """An unused parameter may be set and read. An unused variable may be set, but has no solution to read."""
    known, spare = set(map(hash, [*problem.variables, *problem.parameters, *duals])), {}
    for expressions, kinds in ((inputs, (ca.OPTI_PAR, ca.OPTI_VAR)), (outputs, (ca.OPTI_PAR,))):
        for what, expression in expressions.items():
            for symbol in ca.symvar(expression):
                if hash(symbol) in known:
                    continue
                if snapshot.kind_of(symbol) not in kinds:
                    raise ModelError(
                        f"{what} depends on {symbol.name()!r}, which is in no objective, constraint or cone."
                    )
                spare[hash(symbol)] = symbol
    return list(spare.values())


def _dual_sums(places: list[list[slice]], n_g: int) -> ca.DM:
    """The matrix of ones that takes the multipliers of opti.g to the dual symbols, each of which has its `places`."""
    dual_of_row, start = np.zeros(n_g, dtype=int), 0
    for repeats in places:
        size = repeats[0].stop - repeats[0].start
        for rows in repeats:
            dual_of_row[rows] = start + np.arange(size)
        start += size
    return ca.DM.ones(ca.Sparsity(start, n_g, list(range(n_g + 1)), dual_of_row.tolist()))

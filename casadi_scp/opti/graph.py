"""An Opti's solve as a graph: from the user's inputs to a solver's arguments, and from its results to the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.expressions import as_expression, from_vector, nonzeros
from .entries import entries_set_by, stacked
from .problem import OptiProblem
from .snapshot import Snapshot


class OptiGraph:
    """`inputs` and `outputs` are expressions of the Opti, by the labels that errors use.

    What no input sets keeps the value that it has now. Symbols are stacked as [x; p; spare; duals], where `spare` are
    those that the problem does not use.
    """

    def __init__(
        self, snapshot: Snapshot, problem: OptiProblem, inputs: Mapping[str, Any], outputs: Mapping[str, Any]
    ) -> None:
        self._problem = problem
        targets, results = ({what: _as_mx(e, what) for what, e in given.items()} for given in (inputs, outputs))
        duals = problem.duals(snapshot)
        spare = _spare_symbols(snapshot, problem, [symbol for symbol, _ in duals], targets, results)
        parts = [problem.x, problem.p, stacked(spare), stacked(symbol for symbol, _ in duals)]
        symbols = ca.vertcat(*parts)
        self._ends = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
        self._sums = _dual_sums([rows for _, rows in duals], len(problem.row_names))
        self._outputs = ca.Function("outputs", [symbols], list(results.values()))
        read = ca.symvar(ca.veccat(ca.MX(0, 1), *results.values()))
        self._reads_duals = any(snapshot.kind_of(symbol) == ca.OPTI_DUAL_G for symbol in read)
        self.rows = np.delete(np.arange(len(problem.row_names)), problem.simple.rows)
        self.inputs = [ca.MX.sym(f"input_{k}", target.sparsity()) for k, target in enumerate(targets.values())]

        given, self._source = self._read_inputs(symbols, targets)
        is_given = self._source >= symbols.numel()
        self.sets_duals = bool(is_given[self._ends[3] :].any())
        spare_values = [np.concatenate(snapshot.values(symbol)) for symbol in spare]
        stored = np.concatenate([*problem.values(snapshot), *spare_values, np.zeros(parts[3].numel())])
        stored[is_given & np.isnan(stored)] = 0.0
        snapshot.require_values([*problem.parameters, *spare], stored[self._ends[1] : self._ends[3]])
        self.x0 = stored[: self._ends[1]]
        self._after_x = ca.vertcat(from_vector(stored[self._ends[1] :]), *given)
        current = ca.Function("current", [symbols], list(targets.values()))
        self.current_inputs = current.call([from_vector(stored)])

    def arguments(self, x0: ca.MX) -> dict[str, ca.MX]:
        """Those of the solver, in terms of `inputs`. They override parts of the start `x0`."""
        x0, p, _, duals = self._split(x0)
        simple, (lbg, ubg) = self._problem.simple, self._problem.bounds.call([p])
        lbx, ubx = simple.symbolic_on_x(x0.numel(), lbg, ubg)
        arguments = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx}
        arguments |= {"lbg": nonzeros(lbg, self.rows), "ubg": nonzeros(ubg, self.rows)}
        if self.sets_duals:
            lam_g = ca.densify(self._problem.sense * self._sums.T @ (duals / ca.sum2(self._sums)))
            forces = from_vector(simple.slopes) * nonzeros(lam_g, simple.rows)
            arguments |= {"lam_x0": simple.sum_by_variable(x0.numel(), forces), "lam_g0": nonzeros(lam_g, self.rows)}
        return arguments

    def outputs(self, x: ca.MX, lam_x: ca.MX, lam_g: ca.MX) -> list[ca.MX]:
        """In terms of `inputs` and the solver's results."""
        _, p, spare, duals = self._split(from_vector(self.x0))
        if self._reads_duals:
            simple = self._problem.simple
            both = ca.vertcat(ca.vec(lam_g), simple.symbolic_multipliers(lam_x, *self._problem.bounds.call([p])))
            duals = self._problem.sense * self._sums @ nonzeros(both, np.argsort(np.r_[self.rows, simple.rows]))
        return self._outputs.call([ca.vertcat(x, p, spare, duals)])

    def _read_inputs(self, symbols: ca.MX, targets: dict[str, ca.MX]) -> tuple[list[ca.MX], Any]:
        """What the inputs give, and where each entry of the symbols comes from: in themselves, or then in that."""
        size = used = symbols.numel()
        given, source = [], np.arange(size)
        for (what, target), symbol in zip(targets.items(), self.inputs, strict=True):
            if not target.nnz():
                continue
            entries = entries_set_by(target, symbols, what)
            if (source[entries.columns] >= size).any():
                raise ModelError(f"{what} sets an entry that an earlier input sets too. Give each one once.")
            given.append(entries.solved_for(nonzeros(ca.densify(symbol), entries.rows)))
            source[entries.columns] = used + np.arange(entries.rows.size)
            used += entries.rows.size
        return given, source

    def _split(self, x0: ca.MX) -> list[ca.MX]:
        pool = ca.MX(ca.vertcat(x0, self._after_x))
        return [nonzeros(pool, source) for source in np.split(self._source, self._ends[1:-1])]


def _as_mx(value: Any, what: str) -> ca.MX:
    expression = as_expression(value, what)
    if isinstance(expression, ca.SX):
        raise ModelError(f"{what} is SX, but an Opti's expressions are MX.")
    return ca.MX(expression)


def _spare_symbols(
    snapshot: Snapshot, problem: OptiProblem, duals: list[ca.MX], inputs: dict[str, ca.MX], outputs: dict[str, ca.MX]
) -> list[ca.MX]:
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
    """The matrix that takes the multipliers of opti.g to the dual symbols."""
    dual, start = np.zeros(n_g, dtype=int), 0
    for repeats in places:
        size = repeats[0].stop - repeats[0].start
        for rows in repeats:
            dual[rows] = start + np.arange(size)
        start += size
    return ca.DM.ones(ca.Sparsity(start, n_g, list(range(n_g + 1)), dual.tolist()))

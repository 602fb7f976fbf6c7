"""The result of `solve_opti`, in the terms of the user's Opti."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.expressions import Vector, as_expression, from_vector
from ..model.model import SYMBOLIC_WORK
from ..model.value import as_result
from ..solution import Solution
from .arrow import arrow_multiplier
from .assignments import assigned, by_symbol, comparison_in
from .call import OptiCall
from .live import LiveOpti
from .moving_bounds import moving_model


class DetachedSolution(Solution):
    """A `Solution` whose numbers follow `opti.x`, `opti.g` and the sign of `opti.f`, and that needs no Opti.

    An Opti cannot be pickled, so this is what a pickle or a copy of an `OptiSolution` gives.
    """

    _sense: float
    _with_moving_bounds: tuple[Solution, Vector]

    @cached_property
    def lam_p(self) -> Vector:
        """As for any solution, with the parameters in bounds counted too."""
        return self._sense * self._with_moving_bounds[0].lam_p

    def sensitivity(self) -> Vector:
        """dx/dp, with the parameters in bounds counted too."""
        if not self.x.size:
            return np.zeros((0, self._model.n_p))
        solution, shift = self._with_moving_bounds
        return solution.sensitivity() + shift


class OptiSolution(DetachedSolution):
    """Also reads the Opti's expressions and constraints, as an `OptiSol` does."""

    def __init__(self, solution: Solution, call: OptiCall) -> None:
        vars(self).update(vars(solution))
        self._plain, self._call, self._sense = solution, call, call.problem.sense
        vars(self).update(call.vectors(solution))
        self.f *= self._sense
        self._lam_g = self.lam_g.copy()  # the user may change the public one

    @cached_property
    def opti(self) -> ca.Opti:
        """A copy of the Opti as it was solved, whose `value` reads this point."""
        with SYMBOLIC_WORK:
            opti, problem = self._call.snapshot.opti.copy(), self._call.problem
            LiveOpti(opti).show(problem, self._outcome.x[: problem.nx], self._lam_g)
        opti.stats = self._plain.stats  # its own would ask CasADi's solver
        return opti

    def value(self, expression: Any, values: Any = ()) -> Any:
        """An expression of the Opti's variables, parameters and duals: a float, a 1-D array or a matrix.

        `values`, a list such as `opti.initial()` or a dict, overrules symbols for this evaluation.
        """
        with SYMBOLIC_WORK:
            value = as_expression(expression, "The expression")
            if isinstance(value, ca.SX):
                raise ModelError("The expression is SX, but an Opti's expressions are MX.")
            symbols = ca.symvar(ca.MX(value))
            given = assigned(values, "values", self._numbers)
            vectors = [given[hash(symbol)] if hash(symbol) in given else self._numbers(symbol) for symbol in symbols]
            numbers = [ca.DM(s.sparsity(), from_vector(vector)) for s, vector in zip(symbols, vectors, strict=True)]
            return as_result(ca.Function("value", symbols, [ca.MX(value)]).call(numbers)[0])

    def value_variables(self) -> list[ca.MX]:
        """`variable == value` for each variable of the solve, as `opti.set_initial` takes them."""
        with SYMBOLIC_WORK:
            return [_equation(symbol, self._numbers(symbol)) for symbol in self._call.problem.variables if symbol.nnz()]

    def value_parameters(self) -> list[ca.MX]:
        """`parameter == value` for each parameter that had a value, as `opti.set_value` takes them."""
        snapshot = self._call.snapshot
        with SYMBOLIC_WORK:
            symbols = [s for s in snapshot.opti.symvar() if s.nnz() and snapshot.kind_of(s) == ca.OPTI_PAR]
            values = by_symbol(symbols, snapshot.values(ca.veccat(ca.MX(0, 1), *symbols))[1]).values()
            return [_equation(s, value) for s, value in zip(symbols, values, strict=True) if not np.isnan(value).any()]

    def dual(self, constraint: Any) -> Any:
        """The multiplier of a constraint given to `subject_to`, as `opti.dual` has it, or of an entry of `cones`.

        A matrix inequality has a positive semidefinite matrix, and a chain of them has these side by side.
        """
        problem = self._call.problem
        for k, cone in enumerate(self._call.cones):
            if cone is constraint:
                return self._sigma_of(k)
        places = problem.places.get(hash(constraint)) if isinstance(constraint, ca.MX) else None
        if places is None:
            raise ModelError(
                "This constraint was not part of the solve. Keep the one that you pass in, as in "
                "`limit = x <= 1; opti.subject_to(limit)`: writing the comparison again makes another."
            )
        if places.rows:
            with SYMBOLIC_WORK:
                return self.value(self._call.snapshot.opti.dual(constraint))
        return sum(np.hstack([*map(self._matrix_dual, range(cones.start, cones.stop))]) for cones in places.cones)

    def _matrix_dual(self, cone: int) -> Vector:
        sigma = self._sigma_of(cone)
        return sigma if sigma.ndim == 2 else arrow_multiplier(sigma)

    def _sigma_of(self, cone: int) -> Any:
        """`sigma[cone]`, without completing the split matrices among the others."""
        model, placement = self._model, self._model.placements[cone]
        multipliers = self._outcome.multipliers[model.n :][model.cone_rows]
        return placement.to_user(0.0 - multipliers[placement.rows])

    def _numbers(self, symbol: ca.MX) -> Vector:
        """The nonzeros of a variable, a parameter or a dual."""
        if hash(symbol) in self._primal:
            return self._primal[hash(symbol)]
        snapshot = self._call.snapshot
        kind = snapshot.kind_of(symbol)
        if kind == ca.OPTI_PAR:
            _, values = snapshot.values(symbol)
            snapshot.require_values([symbol], values)
            return values
        if kind == ca.OPTI_DUAL_G and hash(symbol) in self._duals:
            return self._duals[hash(symbol)]
        raise ModelError(
            f"The expression depends on {symbol.name()!r}, which was in no objective, constraint or cone of the solve."
        )

    @cached_property
    def _primal(self) -> dict[int, Vector]:
        problem, x = self._call.problem, self._outcome.x[: self._model.n_user]
        return by_symbol(problem.variables, x) | by_symbol(problem.parameters, self._instance.p)

    @cached_property
    def _duals(self) -> dict[int, Vector]:
        duals = self._call.problem.duals(self._call.snapshot)
        return {hash(symbol): np.sum([self._lam_g[part] for part in rows], axis=0) for symbol, rows in duals}

    @cached_property
    def _with_moving_bounds(self) -> tuple[Solution, Vector]:  # type: ignore[override]
        """This point as a solution of the model with fixed bounds, and dx/dp at fixed values of that model's x."""
        with SYMBOLIC_WORK:
            moving = moving_model(
                self._call, self._model, self._instance.p, self._outcome.multipliers, self._options.expand
            )
        if moving is None:
            return self._plain, np.zeros((self._model.n_user, self._model.n_p))
        model, shift = moving
        return Solution(model, self._options, self._instance, self._outcome), shift

    def __reduce__(self) -> tuple[Any, ...]:
        in_optis_terms = ("x", "f", "g", "lam_x", "lam_g", "_sense", "_with_moving_bounds")
        state = self._plain.__getstate__() | {name: getattr(self, name) for name in in_optis_terms}
        state.pop("lam_p", None)  # the plain solution's, which has the solver's sign
        return object.__new__, (DetachedSolution,), state


def _equation(symbol: ca.MX, values: Vector) -> ca.MX:
    return comparison_in(symbol == ca.DM(symbol.sparsity(), from_vector(values)))

"""Subproblem (8) by CasADi's IPOPT: minimise L_rho over the bounds on x, with its exact sparse Hessian.

IPOPT sees f(x) + penalty(s) with s = c(x). That is the same function, but a dense row does not fill its Hessian, and
rho times the curvature of c does not shorten its steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...model.evaluator import BoundFunction
from ...model.expressions import Vector
from .callbacks import plain_callback, reraising
from .graph import PenaltyGraph
from .ipopt_model import ModelCallbacks, ScaledModel
from .layout import Layout
from .penalty import Point
from .problem import ScaledProblem
from .progress import REAL_FALL
from .subsolver import BOUND_GAP, Observer

_MOST_IDLE_STEPS = 30  # after which IPOPT has strayed
_MOST_FLAT_STEPS = 4  # that change P by no more than its rounding, and do not lower the gradient
_LEAST_ROOM = 1e-14  # between a start and its bounds
_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    # IPOPT's limits are fixed when it is built, so the iteration callback tests (8) and counts the steps.
    "max_iter": 10**6,
    "tol": 1e-100,
    "acceptable_iter": 0,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    # Each of these spares a solve or two of every step's linear system, or of its analysis.
    "mu_oracle": "loqo",
    "min_refinement_steps": 0,
    "mumps_pivot_order": 0,
    "mu_min": 1e-16,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": _LEAST_ROOM,
    "warm_start_bound_frac": _LEAST_ROOM,
    "warm_start_mult_bound_push": 1e-14,
}


class IpoptSubsolver:
    """IPOPT's unknowns are the scaled x and s, and its constraints are c(x) - s = 0."""

    def __init__(self, layout: Layout) -> None:
        n, m = layout.model.n, layout.model.m
        unknowns, weight, y = ca.MX.sym("unknowns", n + m), ca.MX.sym("weight"), ca.MX.sym("y", m)
        x, s = ca.vertsplit(unknowns, [0, n, n + m])
        self._graph = graph = PenaltyGraph(layout)
        self._model = model = ModelCallbacks(layout)
        self._watcher = _Watcher(n + m, m)
        f, c = model.values(x)
        penalty, multipliers = graph.value_and_gradient(s)
        gradient, jacobian = model.slopes(x)
        curvature, predicted = model.curvature(x, y, weight)
        hessian = ca.diagcat(curvature, weight * graph.hessian(s, predicted))
        inputs = [unknowns, graph.parameters]
        settings = {
            "grad_f": ca.Function("gradient", inputs, [f + penalty, ca.densify(ca.vertcat(gradient, multipliers))]),
            "jac_g": ca.Function("jacobian", inputs, [c - s, ca.horzcat(jacobian, -ca.DM.eye(m))]),
            "hess_lag": ca.Function("hessian", [*inputs, weight, y], [ca.triu(hessian)]),
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "iteration_callback": self._watcher.callback,
            "error_on_fail": False,
            "show_eval_warnings": False,
            "print_time": False,
            "ipopt": _SETTINGS,
        }
        nlp = {"x": unknowns, "p": inputs[1], "f": f + graph.value(s), "g": c - s}
        self._ipopt = BoundFunction(ca.nlpsol("subproblem", "ipopt", nlp, settings))

    def minimize(self, problem: ScaledProblem, start: Point, epsilon: float, steps: int, observe: Observer) -> Point:
        """IPOPT's filter need not descend on P. When it strays, it starts again from the lowest point."""
        model = ScaledModel(problem, start)
        descent = _Descent(model, epsilon, steps, observe)
        self._run(model, descent, start.predicted, epsilon)
        origin = None
        while not descent.is_over and descent.best is not origin:
            origin = descent.best
            self._run(model, descent, origin.multipliers, epsilon)
        return descent.best

    def _run(self, model: ScaledModel, descent: _Descent, multipliers: Vector, epsilon: float) -> None:
        """One call of IPOPT, from the best point and these multipliers over r."""
        problem, start, m = model.problem, descent.restart(), model.problem.layout.model.m
        unknowns = np.r_[start.x, problem.scaling.rows * start.expansion.c]
        parameters = self._graph.pack(problem, start.penalty, -problem.factor * problem.offset)
        lower, upper = np.r_[problem.lower, np.full(m, -np.inf)], np.r_[problem.upper, np.full(m, np.inf)]
        on_bounds = np.r_[_bound_multipliers(problem, start, BOUND_GAP * epsilon), np.zeros(m)]
        on_rows = problem.scatter(multipliers) / problem.scaling.rows
        inputs = unknowns, parameters, lower, upper, 0.0, 0.0, on_bounds, on_rows  # in the order of `nlpsol`
        with self._model.showing(model):
            self._watcher.run(descent.visit, self._ipopt, *inputs)


class _Descent:
    """Follows IPOPT's iterates through one subproblem.

    Attributes:
        best: The iterate that meets epsilon, or else the one with the lowest P.
        is_over: Epsilon is met, the steps are spent, or rounding hides all progress.
    """

    def __init__(self, model: ScaledModel, epsilon: float, steps: int, observe: Observer) -> None:
        self._model, self._epsilon, self._steps_left, self._observe = model, epsilon, steps, observe
        self.best, self._best_value = model.latest, model.problem.value_at(model.latest)
        self._least_soft_value = np.inf
        self.is_over = False

    def restart(self) -> Point:
        self._is_at_start, self._idle_steps, self._flat_steps = True, 0, 0
        return self.best

    def visit(self, unknowns: Vector, y: Vector) -> bool:
        """Whether IPOPT should stop at this iterate. `y` holds the multipliers of c(x) - s."""
        problem, best = self._model.problem, self.best
        if self._is_at_start:
            self._is_at_start = False
            return False
        point = self._model.move_to(unknowns[: best.x.size], y)
        if point is None:
            return True
        self._observe(point, 0.0, 0.0)
        self._steps_left -= 1
        self._idle_steps += 1

        value, is_solved = problem.value_at(point), point.stationarity <= self._epsilon
        # Where rounding hides the change of P, the gradient decides.
        is_flat = abs(value - self._best_value) <= problem.noise(best, self._best_value)
        is_better = point.stationarity < REAL_FALL * best.stationarity if is_flat else value < self._best_value
        if is_solved or is_better:
            self.best, self._best_value, self._idle_steps, self._flat_steps = point, value, 0, 0
        else:
            self._flat_steps += is_flat
        # Long steps along curved equalities raise P, but that is no straying if it falls without their stiffness.
        miss, penalty = point.rows[problem.layout.equalities], point.penalty
        soft_value = value - (1 - problem.softness(penalty)) * penalty.rho * float(miss @ miss) / 2
        if soft_value < self._least_soft_value:
            self._least_soft_value, self._idle_steps = soft_value, 0

        self.is_over = is_solved or self._steps_left <= 0 or self._flat_steps >= _MOST_FLAT_STEPS
        return self.is_over or self._idle_steps >= _MOST_IDLE_STEPS


def _bound_multipliers(problem: ScaledProblem, point: Point, product: float) -> Vector:
    """What presses on the nearer bound, but no less than a barrier with this complementarity product would give."""
    below, above = point.x - problem.lower, problem.upper - point.x
    sign, room = np.where(below <= above, -1.0, 1.0), np.minimum(below, above)
    pressure = -sign * point.gradient * (room < 1)
    return sign * np.maximum(pressure, product / np.maximum(room, _LEAST_ROOM))


class _Watcher:
    """IPOPT's iteration callback. An exception stops IPOPT as a request would, so that it prints nothing."""

    def __init__(self, n: int, m: int) -> None:
        # The Callback holds this dict and not the watcher, or the two would keep each other alive.
        state: dict[str, Any] = {}
        names = ca.nlpsol_out()

        def evaluate(*outputs: Vector) -> list[Callable[[], bool]]:
            try:
                stop = state["visit"](outputs[names.index("x")], outputs[names.index("lam_g")])
            except BaseException as error:
                state["error"], stop = error, True
            return [lambda: stop]

        inputs = dict.fromkeys(names, ca.Sparsity(0, 0)) | {"x": ca.Sparsity.dense(n), "lam_g": ca.Sparsity.dense(m)}
        self.callback = plain_callback("watcher", inputs, {"stop": ca.Sparsity.scalar()}, evaluate)
        self._state = state

    def run(self, visit: Callable[[Vector, Vector], bool], ipopt: BoundFunction, *arguments: Vector | float) -> None:
        self._state["visit"] = visit
        try:
            with reraising():
                ipopt(*arguments)
            if "error" in self._state:
                raise self._state["error"]
        finally:
            self._state.clear()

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
from .subsolver import Observer

_MOST_IDLE_STEPS, _MOST_FLAT_STEPS = 30, 4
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
    "warm_start_bound_push": 1e-14,
    "warm_start_bound_frac": 1e-14,
    "warm_start_mult_bound_push": 1e-14,
}


class IpoptSubsolver:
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
        parameters = self._graph.pack(problem, start.penalty, -problem.factor * problem.offset)
        free = np.full(problem.layout.model.m, np.inf)
        bounds = np.r_[problem.lower, -free], np.r_[problem.upper, free]
        for restarts in range(steps):
            origin = descent.restart()
            unknowns = np.r_[origin.x, problem.scaling.rows * origin.expansion.c]
            on_bounds = np.r_[_bound_multipliers(problem, origin, 0.1 * epsilon), np.zeros(free.size)]
            y = problem.scatter(origin.multipliers if restarts else origin.predicted) / problem.scaling.rows
            with self._model.showing(model):
                self._watcher.run(descent.visit, self._ipopt, unknowns, parameters, *bounds, 0.0, 0.0, on_bounds, y)
            if descent.is_over or restarts and descent.best is origin:
                break
        return descent.best


class _Descent:
    """Follows IPOPT's iterates through one subproblem."""

    def __init__(self, model: ScaledModel, epsilon: float, steps: int, observe: Observer) -> None:
        self._model, self._epsilon, self._steps, self._observe = model, epsilon, steps, observe
        self.best, self._value = model.latest, model.problem.value_at(model.latest)
        self.is_over = False

    def restart(self) -> Point:
        self._idle, self._flat, self._at_start = 0, 0, True
        return self.best

    def visit(self, unknowns: Vector, y: Vector) -> bool:
        """Whether IPOPT should stop at this iterate."""
        problem, best = self._model.problem, self.best
        if self._at_start:
            self._at_start = False
            return False
        point = self._model.move_to(unknowns[: best.x.size], y)
        if point is None:
            return True
        self._observe(point, 0.0, 0.0)
        value = problem.value_at(point)
        # Where rounding hides the change of P, the gradient decides.
        flat, solved = abs(value - self._value) <= problem.noise(best, self._value), point.stationarity <= self._epsilon
        if solved or (point.stationarity < 0.9 * best.stationarity if flat else value < self._value):
            self.best, self._value, self._idle, self._flat = point, value, 0, 0
        else:
            self._idle, self._flat = self._idle + 1, self._flat + flat
        self._steps -= 1
        self.is_over = solved or self._steps <= 0 or self._flat >= _MOST_FLAT_STEPS
        return self.is_over or self._idle >= _MOST_IDLE_STEPS


def _bound_multipliers(problem: ScaledProblem, point: Point, product: float) -> Vector:
    """What presses on the nearer bound, but no less than a barrier with this complementarity product would give."""
    below, above = point.x - problem.lower, problem.upper - point.x
    side, room = np.where(below <= above, -1.0, 1.0), np.minimum(below, above)
    return side * np.maximum(-side * point.gradient * (room < 1), product / np.maximum(room, 1e-14))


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

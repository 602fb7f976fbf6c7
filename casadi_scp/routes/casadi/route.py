"""One solve by IPOPT or the rootfinder: the start, the chosen algorithm, and what is tried when it stalls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import numpy as np

from ...analysis.certificate import Certificate, Certifier, almost_tolerance
from ...analysis.outcome import Outcome
from ...analysis.units import fit_units
from ...model.evaluator import Evaluator, Expansion
from ...model.instance import Instance
from ...model.model import SYMBOLIC_WORK, Model
from ...options import Options
from ..pool import Pool
from .augmented_lagrangian import augmented_lagrangian
from .interior_point import interior_point
from .ipopt import IpoptSubsolver
from .penalty import Layout, Penalty, Point, ScaledProblem, Subsolver, is_finite, push_inside
from .progress import Candidate, Finished, Progress
from .restoration import minimize_violation
from .rootfinder import RootfinderSubsolver
from .scaling import Scaling, choose_scaling, power_of_two_near, stiffen_satisfied_cones
from .search import Search

_ALGORITHMS = {"al": augmented_lagrangian, "ipm": interior_point}
_SUBSOLVERS: dict[str, Callable[[Layout], Subsolver]] = {"ipopt": IpoptSubsolver, "rootfinder": RootfinderSubsolver}
_COLD_MARGIN = 1e-2
_CONE_RHO, _EQUALITY_RHO, _FIRST_MU = 1e3, 2.5e5, 1.0
_WARM_MU = 1e-3  # relative to the error of the start
_WARM_STEPS = 300
_ATTEMPTS, _RETRY_RHO, _RETRY_MU = 3, 100.0, 100.0


class CasadiRoute:
    def __init__(self, model: Model, options: Options) -> None:
        self._layout, self._options = Layout(model, options.barrier_function), options
        self._subsolvers = Pool(partial(_new_subsolver, options.subsolver, self._layout))

    def solve(self, instance: Instance) -> Outcome:
        subsolver = self._subsolvers.take()
        try:
            with np.errstate(all="ignore"):  # trial points may overflow; the line search turns them down
                return _Solve(self._layout, self._options, subsolver, instance).run()
        finally:
            self._subsolvers.give_back(subsolver)


def _new_subsolver(name: str, layout: Layout) -> Subsolver:
    with SYMBOLIC_WORK:
        return _SUBSOLVERS[name](layout)


class _Solve:
    def __init__(self, layout: Layout, options: Options, subsolver: Subsolver, instance: Instance) -> None:
        self._layout, self._options, self._subsolver, self._instance = layout, options, subsolver, instance
        self._progress = Progress(options)
        self._evaluator = Evaluator(layout.model.derivatives(), instance.p)
        self._witness: Candidate | None = None  # the point that shows infeasibility or unboundedness
        self._cold_restart = False

    def run(self) -> Outcome:
        progress = self._progress
        try:
            status = self._warm_then_cold()
        except Finished as end:
            status = end.status
        if status not in ("stopped", "unbounded") and progress.error <= self._options.tol:
            status = "solved"
        elif status == "stalled" and progress.error <= almost_tolerance(self._options):
            status = "almost_solved"
        candidate = self._witness if status in ("infeasible", "unbounded", "not_finite") else progress.best
        assert candidate is not None
        outcome = progress.outcome(status, candidate)
        outcome.cold_restart = self._cold_restart
        return outcome

    def _warm_then_cold(self) -> str:
        if self._instance.multipliers is not None and is_finite(start := self._expand_start(0.0)):
            self._run_warm(start)
            self._cold_restart = True
        start = self._expand_start(_COLD_MARGIN)
        if is_finite(start):
            return self._run_cold(start)
        unknown = Certificate(
            **dict.fromkeys((field.name for field in fields(Certificate)), np.nan) | {"error": np.inf}
        )
        self._witness = Candidate(start, np.zeros(start.x.size + start.c.size), unknown)
        return "stalled" if self._progress.best else "not_finite"

    def _run_warm(self, start: Expansion) -> None:
        """Returns only if the run has failed."""
        options, multipliers = self._options, self._instance.multipliers
        assert multipliers is not None
        search, rho = self._weighted(self._search(start), start)
        problem = search.problem
        given = self._progress.certify(search.certifier, start, multipliers)
        distance = float(np.clip(given.certificate.error, 1e-8, 1.0))
        mu, epsilon = self._first_mu(problem, _WARM_MU * distance), options.epsilon * distance
        self._progress.record(given, options.method, mu / problem.scaling.objective, rho, 0.0, 0.0)
        x = problem.inside(start.x / problem.scaling.x_unit, 0.1 * epsilon)
        if point := problem.point(x, Penalty(problem.from_user(multipliers), rho, mu)):
            self._run_algorithm(search, point, epsilon, _WARM_STEPS)

    def _run_cold(self, start: Expansion) -> str:
        """After a stall: a larger rho from a feasible point, or else x0 again with its satisfied cones made stiff."""
        plain, progress = self._search(start), self._progress
        search, rho = self._weighted(plain, start)
        origin, mu = start, self._first_mu(plain.problem, _FIRST_MU)
        for _ in range(_ATTEMPTS):
            first = search.problem.penalize(origin, Penalty(np.zeros(search.problem.factor.size), rho, mu))
            diverged = self._run_algorithm(search, first, self._options.epsilon) == "unbounded"
            if diverged and (progress.was_feasible or self._restore(plain, start)):
                self._witness = search.latest
                return "unbounded"
            if progress.error <= 100 * self._options.tol:
                break
            feasible = self._restore(plain, search.last.expansion) or self._restore(plain, start)
            if feasible:
                origin, rho = feasible, _RETRY_RHO * rho
            elif self._witness and not self._layout.model.derivatives().jacobian_varying.size:
                break  # affine constraints make Psi convex, so no other start will do better
            else:
                origin, mu = start, _RETRY_MU * mu
                search = self._search(start, stiffen_satisfied_cones(self._layout.model, search.problem.scaling, start))
        return "infeasible" if self._witness and not progress.was_feasible else "stalled"

    def _restore(self, search: Search, start: Expansion) -> Expansion | None:
        """A feasible point. Of the infeasible stationary points met instead, the least violating is kept."""
        verdict, point = minimize_violation(search, start)
        if verdict == "infeasible":
            candidates = filter(None, (search.latest, self._witness))
            self._witness = min(candidates, key=lambda each: search.certifier.infeasibility(each.expansion))
        return point.expansion if verdict == "feasible" else None

    def _weighted(self, search: Search, start: Expansion) -> tuple[Search, float]:
        """The search with its first rho. Unless the user gives one rho for all rows, equalities weigh more than cones.

        A stiff equality costs a Newton step nothing, and a long chain of dynamics needs it. A stiff cone is a sharp
        kink, the more so the larger its rows are.
        """
        if self._options.rho:
            return search, self._options.rho
        problem = search.problem
        size = np.clip(np.abs(problem.rows(start.c)).max(initial=0.0), 1.0, 10.0)
        rho = float(_CONE_RHO / size**2)
        scaling = replace(problem.scaling, equalities=float(power_of_two_near(np.sqrt(_EQUALITY_RHO / rho))))
        return self._search(start, scaling), rho

    def _run_algorithm(self, search: Search, point: Point, epsilon: float, steps: float = np.inf) -> str:
        """Gives "stalled" or "unbounded". Any other end of the run is the end of the solve."""
        try:
            search.begin(point, steps)
            _ALGORITHMS[self._options.method](search, point, epsilon)
        except Finished as end:
            if end.status not in ("stalled", "unbounded"):
                raise
            return end.status

    def _first_mu(self, problem: ScaledProblem, default: float) -> float:
        if self._options.method == "al":
            return 0.0
        return self._options.mu * problem.scaling.objective if self._options.mu else default

    def _expand_start(self, margin: float) -> Expansion:
        instance, n = self._instance, self._layout.model.n
        return self._evaluator.expand(push_inside(instance.x0, instance.lower[:n], instance.upper[:n], margin))

    def _search(self, start: Expansion, scaling: Scaling | None = None) -> Search:
        model, instance = self._layout.model, self._instance
        problem = ScaledProblem(
            self._layout, instance, self._evaluator, scaling or choose_scaling(model, instance, start)
        )
        certifier = Certifier(model, instance, fit_units(model, instance, start))
        return Search(problem, self._subsolver, certifier, self._progress, self._options)

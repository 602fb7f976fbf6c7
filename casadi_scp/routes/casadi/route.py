"""One solve by IPOPT or the rootfinder: the start, the chosen algorithm, and what is tried when it stalls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import numpy as np

from ...algebra import BARRIERS
from ...analysis.certificate import Certificate, Certifier, almost_tolerance
from ...analysis.farkas import prove_infeasibility
from ...analysis.outcome import Outcome
from ...analysis.units import Units, units_at_start
from ...model.evaluator import Evaluator, Expansion
from ...model.expressions import Vector
from ...model.instance import Instance
from ...model.model import SYMBOLIC_WORK, Model
from ...options import Options
from ..pool import Pool
from .augmented_lagrangian import augmented_lagrangian
from .interior_point import interior_point
from .ipopt import IpoptSubsolver
from .layout import Layout
from .penalty import Penalty, Point, ScaledProblem, Subsolver
from .progress import Candidate, Finished, Progress
from .restoration import minimize_violation
from .rootfinder import RootfinderSubsolver
from .scaling import Scaling, stiffen_satisfied_cones
from .search import Search

_ALGORITHMS = {"al": augmented_lagrangian, "ipm": interior_point}
_SUBSOLVERS: dict[str, Callable[[Layout], Subsolver]] = {"ipopt": IpoptSubsolver, "rootfinder": RootfinderSubsolver}
_COLD_MARGIN = 1e-2
# In the fitted units, f and its multipliers grow with the number of constraints. Softer cones would let an iterate pass
# through an obstacle, and stiffer ones make the first subproblem long.
_CONE_RHO, _EQUALITY_RHO = 1e3, 1e8
_WARM_MU = 1e-3  # relative to the error of the start
_WARM_STEPS = 300
_CLOSE_ENOUGH = 100  # times tol. A run that stalls this near is held up by rounding, and another would be too.
_ATTEMPTS, _RETRY_RHO, _RETRY_MU = 3, 100.0, 100.0


class CasadiRoute:
    def __init__(self, model: Model, options: Options) -> None:
        barrier = options.barrier_function if options.method == "ipm" else BARRIERS["log"]  # to smooth L_rho
        self._layout, self._options = Layout(model, barrier), options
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
        model = layout.model
        self._evaluator = Evaluator(model.derivatives(), instance.p)
        self._is_affine = model.derivatives().affine
        if instance.units is None:
            units = units_at_start(model, instance, self._evaluator)
        else:
            units = Units.from_stacked(model, instance.units)
        self._progress = Progress(model, options, Certifier(model, instance), units)
        self._plain = self._search(Scaling.from_units(units))
        self._witness: Candidate | None = None  # the point that shows infeasibility or unboundedness
        self._cold_restart = False

    def run(self) -> Outcome:
        progress = self._progress
        try:
            status = self._warm_then_cold()
        except Finished as end:
            status = end.status
        candidate = self._witness if status in ("infeasible", "unbounded", "not_finite") else progress.best
        if status not in ("stopped", "unbounded") and progress.error <= self._options.tol:
            status, candidate = "solved", progress.best
        elif status == "stalled" and progress.error <= almost_tolerance(self._options):
            status = "almost_solved"
        elif status in ("max_iter", "max_time") and self._instance.multipliers is not None:
            candidate = progress.latest  # one step of a longer iteration, which must go on from there
        assert candidate is not None
        outcome = progress.outcome(status, candidate)
        outcome.cold_restart = self._cold_restart
        return outcome

    def _warm_then_cold(self) -> str:
        if self._instance.multipliers is not None:
            self._run_warm(self._instance.multipliers)
            self._cold_restart = True
        problem = self._plain.problem
        x = problem.inside(self._instance.x0 / problem.scaling.x_unit, _COLD_MARGIN)
        start = self._evaluator.expand(x * problem.scaling.x_unit)
        if start.is_finite:
            return self._run_cold(start)
        unknown = Certificate(
            **dict.fromkeys((field.name for field in fields(Certificate)), np.nan) | {"error": np.inf}
        )
        self._witness = Candidate(start, np.zeros(start.x.size + start.c.size), unknown, self._progress.certifier)
        return "stalled" if self._progress.best else "not_finite"

    def _run_warm(self, multipliers: Vector) -> None:
        """Returns only if the run has failed."""
        options, (search, rho) = self._options, self._weighted()
        problem = search.problem
        x = problem.inside(self._instance.x0 / problem.scaling.x_unit, 0.0)
        start = self._evaluator.expand(x * problem.scaling.x_unit, multipliers[x.size :])
        if not start.is_finite:
            return
        given = self._progress.certify(start, multipliers)
        distance = float(np.clip(given.certificate.error, 1e-8, 1.0))
        mu, epsilon = self._first_mu(_WARM_MU * distance), options.epsilon * distance
        self._progress.record(given, options.method, mu / problem.scaling.objective, rho, 0.0, 0.0)
        if point := problem.start(problem.inside(x, 0.1 * epsilon), Penalty(problem.from_user(multipliers), rho, mu)):
            self._run_algorithm(search, point, epsilon, _WARM_STEPS)

    def _run_cold(self, start: Expansion) -> str:
        """After a stall: a larger rho from a feasible point, or else x0 again with its satisfied cones made stiff."""
        options, progress, (search, rho) = self._options, self._progress, self._weighted()
        origin, mu = start, self._first_mu(search.problem.balanced_mu(search.problem.rows(start.c), rho))
        enough = almost_tolerance(options) if options.acceptable_tol else _CLOSE_ENOUGH * options.tol
        for _ in range(_ATTEMPTS):
            first = search.problem.penalize(origin, Penalty(np.zeros(search.problem.factor.size), rho, mu))
            diverged = self._run_algorithm(search, first, options.epsilon) == "unbounded"
            if diverged and (progress.was_feasible or self._restore(start)):
                self._witness = search.latest
                return "unbounded"
            if progress.error <= enough:
                break
            feasible = self._restore(search.last.expansion) or self._restore(start)
            if feasible:
                origin, rho = feasible, _RETRY_RHO * rho
            elif self._witness and self._is_affine:
                break
            else:
                origin, mu = start, _RETRY_MU * mu
                search = self._search(stiffen_satisfied_cones(self._layout.model, search.problem.scaling, start))
        return "infeasible" if self._witness and not progress.was_feasible else "stalled"

    def _restore(self, start: Expansion) -> Expansion | None:
        """A feasible point. Of the infeasible stationary points met instead, the least violating is kept."""
        if self._witness and self._is_affine:  # it is a proof
            return None
        verdict, point = minimize_violation(self._plain, start)
        if verdict == "infeasible" and (witness := self._evidence(self._plain.latest)):
            self._witness = min(witness, self._witness or witness, key=lambda each: each.infeasibility)
        return point.expansion if verdict == "feasible" else None

    def _evidence(self, stationary: Candidate) -> Candidate | None:
        """Affine constraints are infeasible only with a Farkas proof, which becomes the multipliers."""
        if not self._is_affine:
            return stationary
        point, certifier = stationary.expansion, self._progress.certifier
        proof = prove_infeasibility(self._layout.model, self._instance, certifier, point, stationary.multipliers)
        return None if proof is None else Candidate(point, proof, certifier(point, proof), certifier)

    def _weighted(self) -> tuple[Search, float]:
        """The search with its first rho. Unless the user gives one rho for all rows, equalities weigh more than cones.

        A stiff equality costs a Newton step nothing, and a long chain of dynamics needs it. A stiff cone is a sharp
        kink.
        """
        if self._options.rho:
            return self._plain, self._options.rho
        scaling = replace(self._plain.problem.scaling, equalities=(_EQUALITY_RHO / _CONE_RHO) ** 0.5)
        return self._search(scaling), _CONE_RHO

    def _run_algorithm(self, search: Search, point: Point, epsilon: float, steps: float = np.inf) -> str:
        """Gives "stalled" or "unbounded". Any other end of the run is the end of the solve."""
        try:
            search.begin(point, steps)
            _ALGORITHMS[self._options.method](search, point, epsilon)
        except Finished as end:
            if end.status not in ("stalled", "unbounded"):
                raise
            return end.status

    def _first_mu(self, default: float) -> float:
        if self._options.method == "al":
            return 0.0
        return self._options.mu / self._progress.units.objective if self._options.mu else default

    def _search(self, scaling: Scaling) -> Search:
        problem = ScaledProblem(self._layout, self._instance, self._evaluator, scaling)
        return Search(problem, self._subsolver, self._progress, self._options)

"""One solve by IPOPT or the rootfinder: the start, the chosen algorithm, what is tried when it stalls, and the status.

The statuses follow the rules of runtime/methods/solve.c.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import numpy as np

from ...algebra import BARRIERS
from ...analysis.certificate import Certificate, almost_tolerance
from ...analysis.farkas import refute_constant_row
from ...analysis.outcome import Outcome
from ...analysis.rows import Rows
from ...analysis.units import BOUND_MARGIN, Units, inside_bounds, units_at_start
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
from .penalty import Penalty, Point
from .problem import ScaledProblem
from .progress import Candidate, Finished, Progress
from .restoration import Restoration
from .rootfinder import RootfinderSubsolver
from .saddle import is_saddle
from .scaling import Scaling, limit_slopes, stiffen_satisfied_cones
from .search import Search
from .subsolver import Subsolver

_ALGORITHMS = {"al": augmented_lagrangian, "ipm": interior_point}
_SUBSOLVERS: dict[str, Callable[[Layout], Subsolver]] = {"ipopt": IpoptSubsolver, "rootfinder": RootfinderSubsolver}
_COLD_MARGINS = BOUND_MARGIN * 0.5 ** np.arange(29)  # one that would leave the model's domain is halved
# In the fitted units, f and its multipliers grow with the number of constraints. Softer cones would let an iterate pass
# through an obstacle, and stiffer ones make the first subproblem long.
_CONE_RHO, _EQUALITY_RHO = 1e3, 1e8
_WARM_MU = 1e-3  # relative to the error of the start
_WARM_STEPS = 300  # after which a warm start gives way to a cold one
_CLOSE_ENOUGH = 100  # times tol. A run that stalls this near is held up by rounding, and another would be too.
_ATTEMPTS = 3
_RETRY_FACTOR = 100.0  # on rho or on mu, for the next attempt
_SADDLE_NUDGE = 1e-2  # of a variable's extent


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
    """Each `_run` method returns "stalled" or a verdict. Any other end of the solve raises `Finished`."""

    def __init__(self, layout: Layout, options: Options, subsolver: Subsolver, instance: Instance) -> None:
        self._layout, self._options, self._subsolver, self._instance = layout, options, subsolver, instance
        self._rows, self._evaluator = Rows(layout.model, instance), Evaluator(layout.model.derivatives(), instance.p)
        self._progress = Progress(self._rows, instance.x0, self._evaluator, options)
        self._witness: Candidate | None = None  # the point that shows infeasibility or unboundedness
        self._is_cold = self._has_recovered = False

    def run(self) -> Outcome:
        status = _status_of(self._run_warm_then_cold)
        if status == "solved" and self._is_cold:
            status = self._leave_saddle()
        return self._outcome(status)

    def _run_warm_then_cold(self) -> str:
        instance = self._instance
        if instance.multipliers is not None:
            units = self._fit_units() if instance.units is None else Units.from_stacked(self._rows.n, instance.units)
            if units and self._run_warm(units, instance.multipliers) == "infeasible":
                return "infeasible"
        self._is_cold = True
        units = self._fit_units()
        start = self._cold_start(units) if units else None
        if units is None or start is None:
            return "stalled"
        return self._run_cold(start) if self._begin(start, limit_slopes(self._rows, units, start)) else "infeasible"

    def _fit_units(self) -> Units | None:
        return units_at_start(self._rows, self._instance.x0, self._evaluator)

    def _expand(self, x: Vector) -> Expansion:
        """With the Hessian of f. x is in the user's units."""
        return self._rows.without_curvature_on_bounds(self._evaluator.expand(x))

    def _x0_inside(self, x_unit: Vector | float, margin: float) -> Vector:
        """In the user's units."""
        lower, upper = (bound[: self._rows.n] / x_unit for bound in (self._rows.lower, self._rows.upper))
        return x_unit * inside_bounds(self._instance.x0 / x_unit, lower, upper, margin)

    def _cold_start(self, units: Units) -> Expansion | None:
        starts = (self._expand(self._x0_inside(units.x, margin)) for margin in _COLD_MARGINS)
        return next((start for start in starts if start.is_finite), None)

    def _begin(self, start: Expansion, units: Units) -> bool:
        """False if a row without variables fails, which no step can mend."""
        self._progress.begin(start, units)
        if (proof := refute_constant_row(self._rows, start, self._options.tol)) is not None:
            self._witness = self._progress.candidate(start.x, proof)
        return proof is None

    def _run_warm(self, units: Units, multipliers: Vector) -> str:
        """The first mu and epsilon shrink with the error of the start. Divergence is left to the cold run to judge."""
        options, progress = self._options, self._progress
        start = self._expand(self._x0_inside(1.0, 0.0))
        if not start.is_finite:
            return "stalled"
        if not self._begin(start, units):
            return "infeasible"
        given, (search, rho) = progress.certify(start.x, multipliers), self._weighted_search()
        error, problem = float(np.clip(given.error, 1e-8, 1.0)), search.problem
        mu, epsilon = self._first_mu(_WARM_MU * error), options.epsilon * error
        progress.record(given, options.method, mu * units.objective, rho, 0.0, 0.0)
        penalty = Penalty(problem.from_user(multipliers), rho, mu)
        if point := problem.start(problem.inside(start.x / problem.scaling.x_unit, 0.1 * epsilon), penalty):
            self._run_algorithm(search, point, epsilon, _WARM_STEPS)
        return "stalled"

    def _run_cold(self, start: Expansion) -> str:
        """After a stall: a larger rho from a feasible point, or else `start` again with its satisfied cones stiff."""
        options, progress, (search, rho) = self._options, self._progress, self._weighted_search()
        restoration = Restoration(self._search(Scaling.from_units(progress.units)))
        origin, mu = start, self._first_mu(search.problem.balanced_mu(search.problem.rows(start.c), rho))
        enough = almost_tolerance(options) if options.acceptable_tol else _CLOSE_ENOUGH * options.tol
        for _ in range(_ATTEMPTS):
            first = search.problem.penalize(origin, Penalty(np.zeros(search.problem.factor.size), rho, mu))
            has_diverged = self._run_algorithm(search, first, options.epsilon) == "unbounded"
            if has_diverged and self._is_feasible(restoration, start):
                self._witness = search.latest
                return "unbounded"
            if progress.error <= enough:
                break
            self._has_recovered = True
            if feasible := restoration.find_feasible_point(search.last.expansion, start):
                origin, rho = self._expand(feasible.expansion.x), _RETRY_FACTOR * rho
            elif restoration.has_proof:
                break
            else:
                origin, mu = start, _RETRY_FACTOR * mu
                search = self._search(stiffen_satisfied_cones(self._layout.model, search.problem.scaling, start))
        self._witness = witness = restoration.witness
        if witness is None or progress.was_feasible:
            return "stalled"
        return "stalled" if progress.best and progress.rank(progress.best) > progress.rank(witness) else "infeasible"

    def _is_feasible(self, restoration: Restoration, start: Expansion) -> bool:
        """Diverging iterates show unboundedness only if the problem has a feasible point."""
        if self._progress.was_feasible:
            return True
        found = restoration.find_feasible_point(start)
        return found is not None and found.infeasibility <= self._options.tol

    def _leave_saddle(self) -> str:
        """One more run, from beside a saddle, may find a lower point. The status is then that run's."""
        progress, problem = self._progress, self._search(Scaling.from_units(self._progress.units)).problem
        solution, unit = progress.best, problem.scaling.x_unit
        if solution is None or not is_saddle(problem, solution):
            return "solved"
        start = self._expand(unit * problem.nudged(solution.expansion.x / unit, _SADDLE_NUDGE))
        if not start.is_finite or len(progress.history) > self._options.max_iter:
            return "solved"
        progress.holds_saddle = True
        status = _status_of(partial(self._run_cold, start))
        return "solved" if progress.holds_saddle and status not in ("stopped", "unbounded") else status

    def _run_algorithm(self, search: Search, point: Point, epsilon: float, steps: float = np.inf) -> str:
        try:
            search.begin(point, steps)
            _ALGORITHMS[self._options.method](search, point, epsilon)
        except Finished as end:
            if end.status not in ("stalled", "unbounded"):
                raise
            return end.status

    def _weighted_search(self) -> tuple[Search, float]:
        """And its first rho. Unless the user gives one rho for all rows, equalities weigh more than cones.

        A stiff equality costs a Newton step nothing, and a long chain of dynamics needs it. A stiff cone is a sharp
        kink.
        """
        scaling = Scaling.from_units(self._progress.units)
        if self._options.rho:
            return self._search(scaling), self._options.rho
        return self._search(replace(scaling, equalities=(_EQUALITY_RHO / _CONE_RHO) ** 0.5)), _CONE_RHO

    def _search(self, scaling: Scaling) -> Search:
        problem = ScaledProblem(self._layout, self._rows, self._instance.x0, self._evaluator, scaling)
        return Search(problem, self._subsolver, self._progress, self._options)

    def _first_mu(self, default: float) -> float:
        if self._options.method == "al":
            return 0.0
        return self._options.mu / self._progress.units.objective if self._options.mu else default

    def _outcome(self, status: str) -> Outcome:
        """The status that the best point deserves, and the point that goes with it."""
        progress, is_warm = self._progress, self._instance.multipliers is not None
        is_cut_short = status in ("max_iter", "max_time")
        chosen = self._witness if status in ("infeasible", "unbounded") else progress.best
        if chosen is None:
            return self._not_finite()
        if (status == "stalled" or is_cut_short) and chosen.error <= self._options.tol:
            status = "solved"
        elif status == "stalled" and chosen.error <= almost_tolerance(self._options):
            status = "almost_solved"
        elif is_cut_short and is_warm:
            chosen = progress.latest or chosen  # one step of a longer iteration, which must go on from there
        return Outcome(
            status=status,
            x=chosen.expansion.x,
            multipliers=chosen.multipliers,
            f=chosen.f,
            c=chosen.expansion.c,
            certificate=chosen.assessment.certificate,
            iterations=max(0, len(progress.history) - 1),
            history=progress.history,
            recovered=self._has_recovered,
            cold_restart=is_warm and self._is_cold,
            units=progress.units.stacked,
        )

    def _not_finite(self) -> Outcome:
        x = self._x0_inside(1.0, BOUND_MARGIN)
        f, c = self._evaluator.values(x)
        unknown = Certificate(**{field.name: np.nan for field in fields(Certificate)} | {"error": np.inf})
        return Outcome("not_finite", x, np.zeros(x.size + c.size), f, c, unknown, 0, [])


def _status_of(run: Callable[[], str]) -> str:
    try:
        return run()
    except Finished as end:
        return end.status

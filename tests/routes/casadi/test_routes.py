"""Every route on every problem, and the paper's statements about its two algorithms."""

import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from route_problems import CASADI_ROUTES, PROBLEMS, ROUTES, apex, bilinear, false_stationary_point, hyperbola

import casadi_scp as scp
from casadi_scp.routes.casadi.scaling import Scaling
from casadi_scp.routes.casadi.search import Search

AL = [name for name in CASADI_ROUTES if name.startswith("al")]
IPM = CASADI_ROUTES["ipm-rootfinder"]


def check(problem, sol):
    assert sol.status == problem.status
    for name, value in problem.answer.items():
        assert_allclose(
            sol.sigma[0] if name == "sigma" else sol[name], value, rtol=1e-5, atol=1e-5 * sol.success or 1e-3
        )


@pytest.fixture
def subproblems(monkeypatch):
    """The tolerance and the result of each subproblem."""
    calls, minimize = [], Search.minimize

    def recording(search, point, penalty, epsilon):
        calls.append((epsilon, minimize(search, point, penalty, epsilon)))
        return calls[-1][1]

    monkeypatch.setattr(Search, "minimize", recording)
    return calls


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_route_gives_the_known_answer_in_silence(route, name, capfd):
    problem = PROBLEMS[name]()
    sol = problem.solve(**ROUTES[route])
    check(problem, sol)
    assert f"{sol.method}-{sol.subsolver}" == route
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("barrier", ["modified_log", "entropy", "power"])
@pytest.mark.parametrize("name", ["hyperbola", "apex", "annulus", "bilinear", "every_kind_of_bound", "albert"])
def test_each_barrier_gives_the_known_answer(barrier, name):
    problem = PROBLEMS[name]()
    sol = problem.solve(barrier=barrier)
    check(problem, sol)
    assert sol.subsolver == "rootfinder"


def test_a_barrier_that_breaks_condition_15_warns_and_still_runs():
    with pytest.warns(UserWarning, match="CAKKT"):
        inverse = scp.Barrier(lambda s: 1 / s, lambda s: -1 / s**2, lambda s: 2 / s**3)
    check(hyperbola(), hyperbola().solve(barrier=inverse, tol=1e-6))


@pytest.mark.parametrize(
    ("barrier", "path"),
    [("log", lambda mu: mu), ("modified_log", lambda mu: mu / (1 + mu)), ("power", lambda mu: mu**2)]
    + [("entropy", lambda mu: np.exp(-1 / mu))],
)
def test_algorithm_2_follows_the_central_path_of_its_barrier(barrier, path):
    x, last = ca.SX.sym("x"), {}
    options = {"mu": 0.5, "mu_decrease": 0.7, "epsilon": 1e-9, "max_iter": 40, "barrier": barrier}
    scp.solve({"x": x, "f": x}, [scp.nonneg(x)], callback=lambda r: last.update({r.mu: r.x[0]}), **options, **IPM)
    mu = np.array(list(last))[:3]
    assert_allclose(mu, [0.5, 0.35, 0.245])
    assert_allclose([last[each] for each in mu], path(mu), rtol=1e-6)


def test_algorithm_2_lowers_mu_only_where_17_and_18_hold(subproblems):
    assert bilinear().solve(mu=2.0, epsilon=0.01, rho=10.0, **IPM).success
    ends = {point.penalty.mu: (epsilon, point) for epsilon, point in subproblems}
    assert len(ends) > 8
    for mu, (epsilon, point) in list(ends.items())[:8]:
        slack = point.rows - point.residual
        assert_allclose(epsilon, 0.1 * mu)
        assert point.stationarity <= epsilon and np.abs(point.residual).max() <= epsilon
        assert_allclose(scp.PSD(2).product(slack, -point.multipliers), mu * scp.PSD(2).identity(), atol=1e-6 * mu)


@pytest.mark.parametrize("route", AL)
def test_algorithm_1_takes_the_papers_four_steps(route, subproblems, monkeypatch):
    """An independent run of steps 2 to 4 on the x of each subproblem, with every unit 1."""
    monkeypatch.setattr(Scaling, "from_units", lambda units: Scaling(np.ones(3), np.ones(4), 1.0))
    x, cone = ca.SX.sym("x", 3), scp.SecondOrder(3)
    target, radius = np.array([-3.0, 4.0, 1.0]), 3.0
    nlp = {"x": x, "f": ca.sumsqr(x - target) / 2, "h": x[2] - 0.5, "G": x}
    options = {"rho": 0.5, "rho_increase": 3.0, "contraction": 0.6, "multiplier_bound": radius}
    sol = scp.solve(nlp, [cone], epsilon=0.01, epsilon_decrease=0.5, tol=1e-4, **options, **ROUTES[route])
    assert sol.success and len(subproblems) > 6
    lam, sigma, rho, last, kept = 0.0, np.zeros(3), 0.5, np.inf, []
    for k, (epsilon, point) in enumerate(subproblems):
        x = point.expansion.x
        assert_allclose([epsilon, point.penalty.rho], [0.01 * 0.5**k, rho])
        new_lam, new_sigma = lam + rho * (x[2] - 0.5), cone.project(sigma - rho * x)
        assert np.abs(x - target + [0, 0, new_lam] - new_sigma).max() <= epsilon
        size = np.linalg.norm(np.r_[x[2] - 0.5, cone.project(sigma / rho - x) - sigma / rho])
        shrink = min(1, radius / np.linalg.norm(np.r_[new_lam, new_sigma]))
        kept.append(size <= 0.6 * last)
        lam, sigma, rho, last = shrink * new_lam, shrink * new_sigma, rho * (1 if kept[-1] else 3), size
    assert shrink < 1 and not all(kept) and any(kept[1:])


def least_fuel(stages):
    """A double integrator in the plane, which thrusts at both ends and coasts on the apex between them."""
    x = ca.SX.sym("x", 7, stages)
    position, speed, thrust, size = ca.vertsplit(x, [0, 2, 4, 6, 7])
    state = ca.horzcat(ca.vertcat(position, speed), ca.DM.zeros(4))
    moved = ca.horzcat(ca.DM([3, 1, 0, 1]), ca.vertcat(position + 0.2 * speed, speed + 0.2 * thrust))
    cones = [scp.soc(size[k], thrust[:, k]) for k in range(stages)] + [scp.nonneg(1 - size.T)]
    return {"x": ca.vec(x), "f": ca.sum2(size), "h": ca.vec(state - moved)}, cones


@pytest.mark.parametrize("stages", [40, 45, 50])
@pytest.mark.parametrize("route", CASADI_ROUTES)
def test_many_cones_on_their_apex_take_few_steps(route, stages):
    sol = scp.solve(*least_fuel(stages), tol=1e-6, **ROUTES[route])
    assert sol.success and sol.iterations < 80
    assert (sol.x[6::7] < 1e-4).sum() > 25
    smoothing = list(dict.fromkeys(record.mu for record in sol.history if record.mu))
    assert len(smoothing) > 3 and smoothing == sorted(smoothing, reverse=True)


@pytest.mark.parametrize("route", CASADI_ROUTES)
def test_other_units_take_the_same_steps(route):
    def solve(unit, row, weight):
        y = ca.SX.sym("y", 2)
        x = y / ca.DM(unit)
        cones = [scp.psd(ca.diag(row) @ ca.blockcat([[x[0], 1], [1, x[1]]]) @ ca.diag(row))]
        points = []
        options = {"x0": np.multiply(unit, [1, 3]), "callback": lambda record: points.append(record.x / unit)}
        assert scp.solve({"x": y, "f": weight * (x[0] + 4 * x[1])}, cones, **options, **ROUTES[route]).success
        return points[:4]

    assert_allclose(solve([2.0**20, 2.0**-14], [1e3, 1e-2], 1e-5), solve([1, 1], [1, 1], 1), rtol=1e-6)


@pytest.mark.parametrize("route", CASADI_ROUTES)
def test_casadis_own_solvers_take_the_steps(route, monkeypatch):
    built = []
    for name in "nlpsol", "rootfinder":
        factory = getattr(ca, name)
        monkeypatch.setattr(ca, name, lambda *given, factory=factory: built.append(factory(*given)) or built[-1])
    assert apex().solve(**ROUTES[route]).success
    (solver,) = built
    assert solver.class_name() == ("IpoptInterface" if "ipopt" in route else "Newton")
    inner = [each for name in solver.get_function() for each in solver.get_function(name).find_functions()]
    assert "CallbackInternal" in {function.class_name() for function in inner}


@pytest.mark.parametrize("route", ROUTES)
def test_the_history_holds_the_sequential_conditions(route):
    sol = hyperbola().solve(**ROUTES[route])
    first, last = sol.history[0], sol.history[-1]
    assert [record.iteration for record in sol.history] == list(range(sol.iterations + 1))
    assert first.akkt > 0.1 and last.akkt <= last.agp <= last.split_cakkt < 1e-6 and last.cakkt < 1e-6
    assert_allclose(last.multiplier_norm, 4, rtol=1e-5)
    assert last.phase == sol.method and (last.mu if sol.method == "ipm" else last.rho) > 0


def test_a_stationary_and_feasible_point_need_not_be_cakkt():
    certificate = scp.certify(false_stationary_point().nlp, x=[1e-7, 1], lam_h=[-1e7, 1e7])
    assert certificate.stationarity < 1e-12 and certificate.equality_violation == 1e-7
    assert_allclose(certificate.equality_complementarity, 1)
    assert certificate.error > 0.1


def test_the_example_has_diverging_multipliers_and_falling_residuals(tmp_path, monkeypatch):
    figures = [tmp_path / "figure.png"] if find_spec("matplotlib") else []
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", ["example", *map(str, figures)])
    path = Path(__file__).parents[3] / "examples" / "diverging_multipliers.py"
    sol = runpy.run_path(str(path), run_name="__main__")["sol"]
    assert sol.success and sol.history[-1].split_cakkt < 1e-5 and sol.history[-1].multiplier_norm > 1e5
    assert_allclose(sol.sigma[0][0, 0] * sol.x[0], -1, rtol=1e-3)
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)

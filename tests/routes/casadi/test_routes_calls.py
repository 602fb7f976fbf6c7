"""What a call of a CasADi route promises: warm starts, limits, bounds, interruptions, threads and pickles."""

import gc
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from route_problems import CASADI_ROUTES, bilinear, hyperbola

import casadi_scp as scp
from casadi_scp.algebra import Product
from casadi_scp.extension import library
from casadi_scp.routes import choice
from casadi_scp.routes.casadi import restoration


@pytest.fixture(params=CASADI_ROUTES)
def route(request):
    return CASADI_ROUTES[request.param]


@pytest.fixture
def solver(route):
    problem = hyperbola()
    return scp.Solver(problem.nlp, problem.cones, **route)


class Watched(ca.Callback):
    """The identity on a pair, which keeps every argument that it gets."""

    def __init__(self):
        super().__init__()
        self.seen = []
        x, out = ca.SX.sym("x", 2), ca.SX.sym("out", 2)
        self.slope = lambda name, inputs, outputs: ca.Function(name, [x, out], [ca.SX.eye(2)], inputs, outputs)
        self.construct("watched", {})

    def get_sparsity_in(self, _):
        return ca.Sparsity.dense(2)

    get_sparsity_out = get_sparsity_in

    def eval(self, arguments):
        self.seen.append(arguments[0].full().ravel())
        return arguments

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, inputs, outputs, _):
        return self.slope(name, inputs, outputs)


def test_a_warm_start_saves_steps(solver):
    cold = solver(p=4, x0=[0.1, 5])
    assert solver(p=4, warm=cold).iterations == 0
    warm = solver(p=4.1, warm=cold)
    assert warm.success and not warm.cold_restart and warm.iterations < cold.iterations
    assert_allclose(warm.f, 2 * np.sqrt(4.1), rtol=1e-7)


def test_a_warm_start_may_leave_and_reach_bounds(solver):
    free = solver(p=4)
    held = solver(p=4, lbx=[4, 0], warm=free)
    assert_allclose(held.x, [4, 0.25], rtol=1e-6)
    assert_allclose(solver(p=100, lbx=[4, 0], warm=held).x, [10, 0.1], rtol=1e-6)


def test_a_failed_warm_start_falls_back_to_a_cold_one(route):
    """x = 0 is a maximum of the violation, which no Newton step leaves."""
    x = ca.SX.sym("x")
    sol = scp.solve({"x": x, "f": x**2, "h": x**2 - 1}, x0=0, lam_h0=1, **route)
    assert sol.success and sol.cold_restart
    assert_allclose(abs(sol.x), 1)


@pytest.mark.parametrize("limit", [0, 3])
def test_max_iter_returns_the_lowest_feasible_point(route, limit):
    sol = bilinear().solve(max_iter=limit, **route)
    assert (sol.status, sol.iterations) == ("max_iter", limit)
    assert sol.f == min(record.f for record in sol.history if record.violation == 0)


def test_max_iter_returns_the_least_violating_point_if_none_is_feasible(route):
    x = ca.SX.sym("x")
    sol = scp.solve({"x": x, "f": x, "h": x**2 - 2}, x0=50, max_iter=2, **route)
    assert sol.status == "max_iter" and sol.certificate.equality_violation > 1
    assert sol.certificate.equality_violation == min(record.violation for record in sol.history)


def test_a_warm_solve_that_is_cut_short_returns_its_latest_point(route):
    problem, points = bilinear(), []
    start = {"x0": 3, "sigma0": [np.eye(2)], "lbx": [-np.inf, 0]}
    sol = scp.solve(problem.nlp, problem.cones, max_iter=2, callback=lambda r: points.append(r.x), **start, **route)
    assert sol.status == "max_iter"
    assert_array_equal(sol.x, points[-1])


def held_up_by_rounding():
    """The square of no floating-point number is 2."""
    x = ca.SX.sym("x", 4)
    return {"x": x, "f": ca.dot(ca.DM([1, 2, 3]), x[:3]), "h": (x[3] + 1) ** 2 - 2}, [scp.soc(np.pi, x[:3] - 0.1)]


def test_acceptable_tol_ends_a_solve_that_has_stopped_improving(route):
    problem = held_up_by_rounding()
    patient, content = (scp.solve(*problem, tol=1e-30, acceptable_tol=given, **route) for given in (None, 1e-6))
    assert content.status == "almost_solved" and content.certificate.error <= 1e-6
    assert content.iterations < patient.iterations


def test_affine_constraints_are_infeasible_only_with_a_farkas_proof(route, monkeypatch):
    x = ca.SX.sym("x", 2)
    problem = {"x": x, "f": x[1], "h": x[0] + x[1] - 3}, [scp.soc(1, x)]
    sol = scp.solve(*problem, **route)
    (lam,), (sigma,) = sol.lam_h, sol.sigma
    assert sol.status == "infeasible" and sigma[0] >= (1 - 1e-9) * np.linalg.norm(sigma[1:])
    assert_allclose(sigma[1:], lam, rtol=1e-8)
    assert_allclose(-3 * lam - sigma[0], 1)
    monkeypatch.setattr(restoration, "prove_infeasibility", lambda *_: None)
    assert scp.solve(*problem, **route).status == "stalled"


def test_residuals_are_small_in_the_users_units_too(route):
    x = ca.SX.sym("x", 2)
    sol = scp.solve({"x": x, "f": ca.sumsqr(x - 2), "h": 1e6 * (ca.sumsqr(x) - 1)}, x0=[3, 1], tol=1e-4, **route)
    assert sol.success and sol.certificate.equality_violation <= 1e-4


def test_max_time_and_a_callback_stop_the_solve(route):
    assert bilinear().solve(max_time=0, **route).status == "max_time"
    points = []
    sol = bilinear().solve(callback=lambda record: points.append(record.x) or record.iteration == 2, **route)
    assert (sol.status, sol.iterations, len(points)) == ("stopped", 2, 3)
    assert_array_equal(points[0], [3, 3])


def test_a_tolerance_below_rounding_gives_almost_solved(route):
    sol = scp.solve(*held_up_by_rounding(), tol=1e-30, **route)
    assert sol.status == "almost_solved"
    assert_allclose(sol.f, 0.6 - np.pi * np.sqrt(14), rtol=1e-9)


def test_verbose_prints_a_line_for_each_iteration(route, capfd):
    sol = hyperbola().solve(verbose=True, **route)
    lines = capfd.readouterr().out.splitlines()
    assert sum(line[:4].strip().isdigit() for line in lines) == sol.iterations + 1


def test_a_callback_in_the_model_is_evaluated_inside_the_bounds_alone(route):
    watched, x = Watched(), ca.MX.sym("x", 2)
    y = watched(x)
    solver = scp.Solver({"x": x, "f": y[0] ** 1.5 + y[0] - y[1]}, [scp.soc(2, y)], **route)
    watched.seen.clear()
    sol = solver(x0=[-1, 5], lbx=[0, -1], ubx=[3, 1])
    assert sol.success
    assert_allclose(sol.x, [0, 1], atol=1e-7)
    assert (np.min(watched.seen, axis=0) >= [0, -1]).all() and (np.max(watched.seen, axis=0) <= [3, 1]).all()


def test_a_model_with_an_integrator(route):
    state, rate, u = ca.SX.sym("state"), ca.SX.sym("rate"), ca.MX.sym("u")
    tolerances = {"abstol": 1e-12, "reltol": 1e-12}
    flow = ca.integrator("flow", "cvodes", {"x": state, "p": rate, "ode": rate * state}, 0, 1, tolerances)
    sol = scp.solve({"x": u, "f": -u}, [scp.soc(2, flow(x0=1, p=u)["xf"])], tol=1e-6, **route)
    assert sol.success
    assert_allclose(sol.x, np.log(2), rtol=1e-5)


def test_an_exception_in_the_users_callback_reaches_the_caller(route, capfd):
    with pytest.raises(ZeroDivisionError):
        hyperbola().solve(callback=lambda record: 1 / (record.iteration - 2) is None, **route)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("interrupt", [False, True])
def test_a_failure_in_the_spectral_module_reaches_the_caller(solver, interrupt, monkeypatch):
    """It strikes each of the first evaluations in turn, inside CasADi and outside."""
    decompose, left = Product._decompose, [0]

    def failing(cone, u):
        left[0] -= 1
        if left[0] == 0:
            signal.raise_signal(signal.SIGINT) if interrupt else 1 / 0
        return decompose(cone, u)

    monkeypatch.setattr(Product, "_decompose", failing)
    for left[0] in range(1, 30):
        with pytest.raises(KeyboardInterrupt if interrupt else ZeroDivisionError):
            solver(p=4, x0=[0.1, 5])
    assert solver(p=4).success


def test_a_repeated_call_builds_nothing_and_gives_the_same_numbers(solver, monkeypatch):
    first = solver(p=4)
    gc.collect()
    for name in "Function", "MX", "SX", "Callback":
        monkeypatch.setattr(getattr(ca, name), "__init__", None)
    for name in "nlpsol", "rootfinder":
        monkeypatch.setattr(ca, name, None)
    assert solver(p=9, lbx=[4, 0]).success
    assert_array_equal(solver(p=4).x, first.x)


def test_calls_from_several_threads(solver):
    weights = np.arange(1.0, 9.0)
    with ThreadPoolExecutor(4) as pool:
        values = [sol.f for sol in pool.map(lambda p: solver(p=p), weights)]
    assert_allclose(values, 2 * np.sqrt(weights), rtol=1e-7)


def test_a_pickled_solver_and_its_solution_work(solver):
    sol = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(solver))(p=4)))
    assert_array_equal(sol.x, solver(p=4).x)


def test_a_cone_too_large_for_its_jacobian_is_refused(route):
    x = ca.MX.sym("x", 100_000)
    with pytest.raises(scp.ModelError, match="too large"):
        scp.Solver({"x": x, "f": x[0]}, [scp.soc(1, x)], **route)


def test_jit_needs_the_native_route(route):
    with pytest.raises(scp.ModelError, match="jit=True"):
        hyperbola().solve(jit=True, **route)


def test_without_the_c_library_auto_warns_once(monkeypatch):
    monkeypatch.setattr(library, "AVAILABLE", False)
    choice._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="C library"):
        first = hyperbola().solve()
    second = hyperbola().solve(method="al")
    assert (first.subsolver, second.subsolver, first.success, second.success) == ("rootfinder", "ipopt", True, True)


def test_a_huge_gradient_at_a_bound_does_not_hide_another_variables_error(route):
    x = ca.SX.sym("x", 2)
    sol = scp.solve({"x": x, "f": ca.sqrt(x[0]) + x[1] ** 2}, x0=1, lbx=0, max_iter=100, **route)
    assert sol.f < 1e-4 or not sol.success

"""A status of a CasADi route does not depend on the start, the origin or the other terms, and rests on evidence."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from route_problems import CASADI_ROUTES, PROBLEMS

import casadi_scp as scp
from casadi_scp.algebra import Hermitian

INF = np.inf
EPOCH = 1.7e9
x, y, z, p = (ca.SX.sym(name) for name in "xyzp")
xy, xyz = ca.vertcat(x, y), ca.vertcat(x, y, z)


@pytest.fixture(params=CASADI_ROUTES)
def route(request):
    return CASADI_ROUTES[request.param]


@pytest.mark.parametrize("name", ["annulus", "bilinear", "every_kind_of_bound", "no_real_root", "no_floor"])
@pytest.mark.parametrize("max_iter", [2, 3000])
def test_the_certificate_is_that_of_the_returned_point(route, name, max_iter):
    problem = PROBLEMS[name]()
    sol = problem.solve(max_iter=max_iter, **route)
    point = {key: sol[key] for key in ("x", "lam_x", "lam_g", "lam_h", "sigma")}
    again = scp.certify(problem.nlp, problem.cones, **point, **problem.arguments)
    assert again.error == pytest.approx(sol.certificate.error, rel=1e-6, abs=1e-13)


def test_a_tiny_start_is_neither_infeasible_nor_unbounded(route):
    nlp = {"x": xyz, "f": ca.sumsqr(xyz), "h": ca.vertcat(x - 1, y - x - z - 0.1 * ca.sin(x))}
    sol = scp.solve(nlp, x0=1e-12, **route)
    assert sol.success and sol.f == pytest.approx(1 + (1 + 0.1 * np.sin(1)) ** 2 / 2)
    assert_allclose(scp.solve({"x": xy, "f": ca.sumsqr(xy - 1)}, x0=1e-12, **route).x, 1)


@pytest.mark.parametrize(("window", "status"), [(8, "solved"), (2, "infeasible")])
def test_a_far_origin_excuses_no_violation(route, window, status):
    sol = scp.solve({"x": xy, "g": y - x}, x0=EPOCH, lbx=EPOCH, ubx=EPOCH + window, lbg=5, **route)
    assert sol.status == status and (sol.g[0] > 5 - 1e-5) == sol.success


def test_a_product_that_is_flat_on_the_bounds_keeps_its_digits(route):
    """Water's ion product in a strong base."""
    rows = ca.vertcat(x * y - 1e-14, x * z - 1.8e-5 * (0.1 - z), x + 0.2 - y - z)
    sol = scp.solve({"x": xyz, "h": rows}, lbx=0, max_iter=200, **route)
    assert sol.success and sol.x[0] == pytest.approx(1e-13, rel=1e-2, abs=0)


def test_a_row_without_variables_may_be_off_by_rounding(route):
    nlp = {"x": xy, "p": p, "f": (x - 1) ** 2, "g": p - 0.3, "h": y * p - 0.3}
    sol = scp.solve(nlp, [scp.soc(0.3, p)], p=0.1 + 0.2, ubg=0, lbx=[-INF, 1], ubx=[INF, 1], **route)
    assert sol.success and sol.iterations < 3 and sol.x[0] == pytest.approx(1)
    assert not sol.lam_g.any() and not sol.lam_h.any() and not sol.sigma[0].any()


@pytest.mark.parametrize("start", [{}, {"lam_g0": 1}])
def test_a_row_without_variables_that_fails_is_named_alone(route, start):
    nlp = {"x": xy, "p": p, "f": x, "g": ca.vertcat(x**2 - 100, p + ca.sin(y))}
    sol = scp.solve(nlp, p=0.5, lbg=0, ubg=0, lbx=[-INF, 0], ubx=[INF, 0], **start, **route)
    assert (sol.status, sol.iterations) == ("infeasible", 0)
    assert "Violated most: g[1] by 0.5." in sol.message and "global" in sol.message
    assert_allclose(np.r_[sol.lam_x, sol.lam_g], [0, -2, 0, 2])


@pytest.mark.parametrize("fixed_part", [0, 1])
def test_a_row_with_a_step_is_not_taken_for_a_constant(route, fixed_part):
    nlp = {"x": xy, "f": (x - 2.5) ** 2, "g": ca.floor(x) + fixed_part * y}
    bounds = {"lbx": [-INF, 0], "ubx": [INF, 0]}
    assert scp.solve(nlp, lbg=2, **bounds, **route).success
    assert scp.solve(nlp, lbg=5, **bounds, **route).status == "stalled"


def test_a_stretched_arm_leaves_its_saddle(route):
    angles = ca.cumsum(xyz)
    miss = ca.vertcat(ca.sum1(ca.cos(angles)) - 2, ca.sum1(ca.sin(angles)))
    sol = scp.solve({"x": xyz, "f": ca.sumsqr(miss)}, lbx=-3, ubx=3, **route)
    assert sol.success and sol.f < 1e-8


def test_a_maximum_along_a_constraint_is_left(route):
    sol = scp.solve({"x": xy, "f": y, "h": ca.sumsqr(xy) - 1}, x0=[0, 1], **route)
    assert sol.success and sol.f == pytest.approx(-1)


@pytest.mark.parametrize("held_by", ["equality", "row", "cone", "bound"])
def test_negative_curvature_that_a_constraint_holds_is_no_saddle(route, held_by, monkeypatch):
    monkeypatch.setattr("casadi_scp.routes.casadi.route.ScaledProblem.nudged", None)
    nlp = {"x": xy, "f": (x - 1) ** 2 - y**2 + x * y, "g": y}
    bounds = {"equality": {"lbg": 1, "ubg": 1}, "row": {"lbg": 0, "ubg": 1}, "bound": {"lbx": 0, "ubx": 1}}
    sol = scp.solve(nlp, [scp.soc(0.5, y - 0.5)] * (held_by == "cone"), x0=0.9, **bounds.get(held_by, {}), **route)
    assert sol.success
    assert_allclose(sol.x, [0.5, 1], rtol=1e-6)


def test_an_inflection_of_the_violation_is_not_infeasible(route):
    sol = scp.solve({"x": x, "f": x, "h": x**3 - 1}, x0=-1, **route)
    assert sol.success and sol.x[0] == pytest.approx(1)


@pytest.mark.parametrize("limit", [{"ubx": 1e15}, {"ubg": 1e15}], ids=["bound", "row"])
def test_a_far_limit_is_not_unbounded(route, limit):
    sol = scp.solve({"x": x, "f": -x, "g": x}, max_iter=200, **limit, **route)
    assert sol.success and sol.x[0] == pytest.approx(1e15)


@pytest.mark.parametrize("f", [-ca.log(x), -ca.sqrt(x), -ca.log(ca.log(1 + x))], ids=["log", "root", "log_log"])
def test_iterates_that_run_off_are_not_solved(route, f):
    assert scp.solve({"x": x, "f": f}, x0=1, lbx=0, max_iter=150, **route).status not in ("solved", "almost_solved")


def test_a_fall_along_a_curved_constraint_is_unbounded_at_a_feasible_point(route):
    sol = scp.solve({"x": xy, "f": -x, "g": y - ca.sqrt(1 + x**2)}, lbg=0, **route)
    assert sol.status == "unbounded" and sol.g[0] > -1e-12 * sol.x[1]


def test_a_fall_that_violation_buys_is_not_unbounded(route):
    sol = scp.solve({"x": x, "f": -(x**5), "h": x - 1}, x0=50, **route)
    assert sol.success and sol.x[0] == pytest.approx(1)


@pytest.mark.parametrize("margin", [1, 1e-5])
def test_an_unstable_plant_has_no_lyapunov_matrix(route, margin):
    A, P, least = np.array([[0.1, 1], [-2, 0.1]]), ca.blockcat([[x, y], [y, z]]), margin * np.eye(2)
    sol = scp.solve({"x": xyz}, [scp.psd(P - least), scp.psd(-A.T @ P - P @ A - least)], **route)
    first, second = sol.sigma
    assert sol.status == "infeasible"
    assert_allclose(first, A @ second + second @ A.T, atol=1e-8 * np.abs(second).max())
    assert margin * np.trace(first + second) == pytest.approx(1, rel=1e-6)


def test_an_earlier_solve_far_away_does_not_loosen_solved(route):
    f = (x - p) ** 4 + (x - p) ** 2 + (y - 2 * p) ** 2
    solver = scp.Solver({"x": xy, "p": p, "f": f, "g": x + y - 2 * p}, **route)
    warm = solver(p=1, ubg=0, warm=solver(p=1e4, ubg=0))
    assert warm.success
    assert_allclose(warm.x, solver(p=1, ubg=0).x, atol=1e-6)


def test_a_variable_may_be_fixed_where_its_curvature_is_infinite(route):
    sol = scp.solve({"x": xy, "f": x**1.5 + (y - x - 2) ** 2}, [scp.soc(1, y)], lbx=0, ubx=[0, 9], **route)
    assert sol.success
    assert_allclose(sol.x, [0, 1], atol=1e-7)


@pytest.mark.parametrize(("order", "parts"), [(3, 1), (3, 2), (3, 8)])
def test_a_matrix_cone_given_by_its_order_and_parts_may_have_zero_entries(route, order, parts):
    cone = Hermitian(order, parts)
    sol = scp.solve({"x": x, "f": x, "G": ca.DM(cone.identity()) * (x - 1)}, [cone], **route)
    assert sol.success and sol.x[0] == pytest.approx(1)


def test_polishing_starts_anew_after_the_error_has_risen():
    """No multiplier exists, so the error passes `tol` several times while the Jordan product is still large."""
    cone = scp.psd(ca.blockcat([[0, -x], [-x, 1]]))
    sol = scp.solve({"x": x, "f": 2 * x}, [cone], x0=1, subsolver="rootfinder", tol=1e-6)
    assert sol.success and sol.certificate.complementarity < 2e-4

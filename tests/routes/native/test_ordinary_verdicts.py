"""Neither a start, an origin, another term nor an earlier solve loosens the verdict."""

import casadi as ca
import numpy as np
import pytest
from hard_problems import inf, problem, x, y, z
from numpy.testing import assert_allclose
from ordinary_models import by_ipopt, pendulum, swing

import casadi_scp as scp

EPOCH = 1.7e9  # a Unix time, in seconds
p = ca.SX.sym("p")


@pytest.fixture(params=["ipm", "al"])
def method(request):
    return request.param


def test_a_tiny_start_is_not_infeasible(method):
    given = problem([x, y, z], x**2 + y**2 + z**2, 1e-12, h=[x - 1, y - x - z - 0.1 * ca.sin(x)])
    sol = scp.solve(**given, lbx=[-inf, -inf, -2], ubx=[inf, inf, 2], method=method)
    assert sol.success and sol.f == pytest.approx(1 + (1 + 0.1 * np.sin(1)) ** 2 / 2)


def test_a_tiny_start_is_not_unbounded(method):
    sol = scp.solve(**problem([x, y], (x - 1) ** 2 + (y - 1) ** 2, 1e-12), method=method)
    assert sol.success
    assert_allclose(sol.x, 1)


def test_a_loop_that_passes_its_last_x_answers_a_push_after_rest():
    nlp, bounds = pendulum()
    solver, state, plan = scp.Solver(nlp), ca.DM([1, 0]), 0
    for sample in range(80):
        state = ca.DM([0.8, 0]) if sample == 50 else state
        sol = solver(p=state, x0=plan, **bounds)
        assert sol.success, sample
        plan, state = sol.x, swing(state, sol.x[-20])
    assert abs(state[0]) < 1e-4


def test_an_opti_that_starts_from_a_plan_at_rest_answers_a_push():
    opti, (nlp, bounds) = ca.Opti(), pendulum()
    plan, state = opti.variable(nlp["x"].numel()), opti.parameter(2)
    f, h = ca.Function("model", [nlp["x"], nlp["p"]], [nlp["f"], nlp["h"]])(plan, state)
    opti.minimize(f)
    opti.subject_to([h == 0, opti.bounded(-2, plan[-20:], 2)])
    opti.set_initial(plan, 1e-5 * scp.solve(nlp, p=[1e-3, 0], **bounds).x)
    opti.set_value(state, [0.8, 0])
    sol = scp.solve_opti(opti)
    assert sol.success and sol.f == pytest.approx(float(by_ipopt(nlp, p=[0.8, 0], **bounds)["f"]))


def test_a_limit_on_a_measured_value_may_be_off_by_rounding(method):
    push = ca.SX.sym("push", 10)
    speed = ca.vertcat(p, p + 0.1 * ca.cumsum(push))
    nlp = {"x": push, "p": p, "f": ca.sumsqr(speed - 1) + 0.01 * ca.sumsqr(push), "g": speed - 0.3}
    sol = scp.solve(nlp, p=0.1 + 0.2, lbx=-3, ubx=3, ubg=0, method=method)
    assert sol.success and sol.f == pytest.approx(11 * 0.7**2) and sol.lam_g[0] == 0


def test_a_row_without_variables_that_fails_is_named_before_any_step(method):
    nlp = {"x": ca.vertcat(x, y), "p": p, "f": x, "g": ca.vertcat(x**2 - 100, p + ca.sin(y))}
    sol = scp.solve(nlp, p=0.5, lbg=0, ubg=0, lbx=[-inf, 0], ubx=[inf, 0], method=method)
    assert (sol.status, sol.iterations) == ("infeasible", 0) and "Violated most: g[1] by 0.5." in sol.message


def test_a_drift_in_map_coordinates_gets_the_same_input_as_at_the_origin():
    states, push, places = ca.SX.sym("state", 2, 16), ca.SX.sym("push", 15), ca.SX.sym("places", 2)
    dynamics = states[:, 1:] - ca.DM([[1, 0.2], [0, 1]]) @ states[:, :-1] - ca.DM([0.02, 0.2]) @ push.T
    f = ca.sumsqr(states[0, :] - places[1]) + ca.sumsqr(states[1, :]) + ca.sumsqr(push)
    h = ca.veccat(states[0, 0] - places[0], states[1, 0], dynamics)
    solver = scp.Solver({"x": ca.veccat(states, push), "p": places, "f": f, "h": h})
    limit = np.r_[np.full(32, inf), np.ones(15)]
    near, far = (solver(p=[at + 0.02, at], x0=[at, 0] * 16 + [0] * 15, lbx=-limit, ubx=limit) for at in (0, 5e6))
    assert far.success and abs(near.x[32]) > 1e-2
    assert_allclose(far.x[32:], near.x[32:], atol=1e-5)


@pytest.mark.parametrize("f", [0, (y - x) ** 2], ids=["flat", "square"])
@pytest.mark.parametrize(("window", "status"), [(8, "solved"), (2, "infeasible")])
def test_clock_times_are_five_seconds_apart_only_if_their_window_allows(window, status, f):
    sol = scp.solve({"x": ca.vertcat(x, y), "f": f, "g": y - x}, x0=EPOCH, lbx=EPOCH, ubx=EPOCH + window, lbg=5)
    assert sol.status == status and (sol.g[0] > 5 - 1e-5) == sol.success


def test_a_large_term_does_not_hide_a_linear_program():
    sol = scp.solve({"x": ca.vertcat(x, y, z), "f": -x - 2 * y + 1e8 * z, "g": x + y}, lbx=[0, 0, 1], ubg=1)
    assert sol.success
    assert_allclose(sol.x, [0, 1, 1], atol=1e-5)


def test_a_line_through_timed_samples_is_not_unbounded():
    times = np.arange(40.0)
    misses = x * (EPOCH + times) + y - np.cos(times / 6)
    sol = scp.solve({"x": ca.vertcat(x, y), "f": ca.sumsqr(misses)})
    best = np.polyfit(times, np.cos(times / 6), 1, full=True)[1].item()
    assert sol.status != "unbounded" and (not sol.success or sol.f == pytest.approx(best, rel=1e-3))


def test_an_earlier_solve_far_away_does_not_loosen_solved():
    f = (x - p) ** 4 + (x - p) ** 2 + (y - 2 * p) ** 2
    solver = scp.Solver({"x": ca.vertcat(x, y), "p": p, "f": f, "g": x + y - 2 * p})
    warm = solver(p=1, ubg=0, warm=solver(p=1e8, ubg=0))
    assert warm.success
    assert_allclose(warm.x, solver(p=1, ubg=0).x, atol=1e-6)


def test_the_certificate_of_a_row_with_a_jump_is_that_of_the_returned_point(method):
    sol = scp.solve({"x": x, "f": x**2, "g": x + ca.if_else(x > 2, 10, 0)}, lbx=0, ubx=3, lbg=8, method=method)
    assert sol.certificate.cone_violation == pytest.approx(max(0, 8 - sol.g[0]), abs=1e-9)


def test_slopes_of_rounding_size_at_the_start_do_not_set_the_tolerance():
    shape = ca.SX.sym("shape", 8)
    lift = (x / 10 + 1e-16) * (1 + ca.sum1(ca.sin(shape)) / 20)
    drag = 0.01 + lift**2 * (0.1 + ca.sumsqr(ca.cumsum(shape) - np.linspace(0.3, 2.9, 8)))
    sol = scp.solve(**problem([x, shape], -lift / drag, [0] + [0.5] * 8, lbx=[-90] + [0] * 8, ubx=[90] + [1] * 8))
    assert sol.success and sol.f == pytest.approx(-np.sqrt(250)) and sol.iterations < 60


def test_the_ion_product_of_water_keeps_its_digits():
    sol = scp.solve(**problem([x, y, z], 0, 0, h=[x * y - 1e-14, x * z - 1.8e-5 * (0.1 - z), x + 0.2 - y - z], lbx=0))
    assert sol.success and sol.x[0] == pytest.approx(1e-13, rel=1e-2, abs=0)


def test_a_stretched_arm_leaves_its_saddle(method):
    angles = ca.cumsum(ca.vertcat(x, y, z))
    miss = ca.vertcat(ca.sum1(ca.cos(angles)) - 2, ca.sum1(ca.sin(angles)))
    sol = scp.solve(**problem([x, y, z], ca.sumsqr(miss), 0, lbx=-3, ubx=3), method=method)
    assert sol.success and sol.f < 1e-8

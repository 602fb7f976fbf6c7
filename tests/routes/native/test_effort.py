"""Ordinary problems take an ordinary number of steps. Each limit is about twice what they need."""

import casadi as ca
import numpy as np
import pytest
from hard_problems import inf, problem
from ordinary_models import by_ipopt, pendulum, runge_kutta

import casadi_scp as scp


def assert_solved(sol, f, steps):
    assert sol.success and sol.f == pytest.approx(f, rel=1e-5) and sol.iterations <= steps


@pytest.mark.parametrize("size", [1e-2, 1e-4, 1e-6])
def test_a_push_from_the_plan_for_a_small_state(size):
    nlp, bounds = pendulum()
    solver, best = scp.Solver(nlp), float(by_ipopt(nlp, p=[0.8, 0], **bounds)["f"])
    assert_solved(solver(p=[0.8, 0], x0=solver(p=[size, 0], **bounds).x, **bounds), best, 30)


def test_a_measured_state_just_past_its_bound():
    nlp, bounds = pendulum(speed=0.3)
    assert_solved(scp.solve(nlp, p=[-1, 0.3 + 1e-9], **bounds), float(by_ipopt(nlp, p=[-1, 0.3], **bounds)["f"]), 50)


@pytest.mark.parametrize("n", [20, 300])
def test_least_time_on_any_grid(n):
    place, speed, push, time = ca.SX.sym("place", n + 1), ca.SX.sym("v", n + 1), ca.SX.sym("u", n), ca.SX.sym("T")
    step = time / n
    h = [ca.diff(place) - step * speed[:-1] - step**2 / 2 * push, ca.diff(speed) - step * push]
    h += [place[0], speed[0], place[n] - 100, speed[n]]
    limit = np.r_[np.full(2 * n + 2, inf), np.ones(n)]
    given = problem([place, speed, push, time], time, np.r_[np.zeros(3 * n + 2), 1], h=h)
    assert_solved(scp.solve(**given, lbx=np.r_[-limit, 0], ubx=np.r_[limit, inf]), 20, 80)


def test_a_shaft_that_starts_ten_times_over_its_budget(n=100):
    size, torque, twist = (ca.SX.sym(name, n) for name in ("size", "torque", "twist"))
    h = [torque - ca.vertcat(torque[1:], 0) - 1 / n, twist - ca.vertcat(0, twist[:-1]) - torque / size**2 / n]
    given = problem([size, torque, twist], twist[-1], np.repeat([1, 0, 0], n), [scp.nonneg(0.1 - ca.sum1(size) / n)], h)
    best = 100 * np.mean(np.cbrt(np.arange(1, n + 1) / n)) ** 3  # sizes go as the cube root of the torque
    assert_solved(scp.solve(**given, lbx=np.repeat([1e-5, -inf, -inf], n)), best, 80)


def test_a_soft_limit_with_a_high_price_that_is_never_paid(n=30):
    command, flow, level, slack = (ca.SX.sym(name, n) for name in ("command", "flow", "level", "slack"))
    gain = np.random.default_rng(1).uniform(0.5, 2, n)
    h = [gain * flow - command, level - ca.vertcat(1, level[:-1]) - 0.1 * (1e-3 * flow - level**3 + 0.1)]
    tracking, limit = ca.sumsqr(level - 0.5) + 1e-3 * ca.sumsqr(ca.diff(command)), np.repeat([100, inf, inf], n)
    best = float(by_ipopt(problem([command, flow, level], tracking, 0, h=h)["nlp"], lbx=-limit, ubx=limit)["f"])
    given = problem(
        [command, flow, level, slack], tracking + 1e4 * ca.sum1(slack), 0.5, [scp.nonneg(2 + slack - level)], h
    )
    assert_solved(scp.solve(**given, lbx=np.r_[-limit, np.zeros(n)], ubx=np.r_[limit, np.full(n, inf)]), best, 60)


def test_a_distillation_column_of_high_purity_from_a_flat_start(n=101):
    liquid, vapour, reflux, boilup, feed = ca.SX.sym("x", n), ca.SX.sym("y", n), 2.7, 3.2, n // 2
    h = [vapour * (1 + 0.5 * liquid) - 1.5 * liquid, (reflux + 1) * liquid[1] - boilup * vapour[0] - 0.5 * liquid[0]]
    for i in range(1, n - 1):
        falling = (reflux + (i < feed)) * liquid[i + 1] - (reflux + (i <= feed)) * liquid[i]
        h.append(falling + boilup * (vapour[i - 1] - vapour[i]) + 0.5 * (i == feed))
    given = problem([liquid, vapour], 0, 0.1, h=[*h, boilup * (vapour[n - 2] - liquid[n - 1])], lbx=0, ubx=1)
    sol, reference = scp.solve(**given), by_ipopt(given["nlp"], x0=0.1, lbx=0, ubx=1)
    assert sol.success and sol.x[0] == pytest.approx(float(reference["x"][0]), rel=1e-2)


def test_a_drive_far_from_the_origin_without_a_guess(n=30):
    def drive(origin):
        states, inputs = ca.SX.sym("state", 4, n + 1), ca.SX.sym("input", 2, n)

        def rate(state, k):
            heading, speed = state[2], state[3]
            turn = speed * ca.tan(inputs[1, k]) / 2.7
            return ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), turn, inputs[0, k])

        h = [states[:, k + 1] - runge_kutta(lambda s, k=k: rate(s, k), states[:, k], 0.2) for k in range(n)]
        away = ca.veccat(states[0, :].T - origin - 2.0 * np.arange(n + 1), states[1, :] - origin, inputs)
        limit = np.r_[np.full(4 * n + 4, inf), np.tile([2, 0.5], n)]
        h.append(states[:, 0] - [origin, origin, 0, 8])
        return scp.solve(**problem([ca.veccat(states, inputs)], ca.sumsqr(away), 0, h=h, lbx=-limit, ubx=limit))

    assert_solved(drive(1e5), drive(0).f, 100)


@pytest.mark.parametrize("seed", range(6))
def test_a_rank_deficient_quadratic_program(seed):
    """Repeated rows, a singular Hessian and no strict complementarity."""
    rng, n = np.random.default_rng(seed), 40
    x, best = ca.SX.sym("x", n), rng.uniform(0, 3, n) * (rng.random(n) < 0.5)
    rows, root = rng.normal(size=(20, 8)) @ rng.normal(size=(8, n)), rng.normal(size=(5, n))
    slope = rows.T @ rng.normal(size=20) + (best == 0) * (rng.random(n) < 0.5)
    f = 1 + ca.dot(ca.DM(slope), x - best) + ca.sumsqr(ca.DM(root) @ (x - best))
    sol = scp.solve(**problem([x], f, 0, h=[ca.DM(rows) @ (x - best)], lbx=0))
    assert_solved(sol, 1, 40)


@pytest.mark.parametrize("seed", range(20))
def test_an_exponential_row_that_starts_far_below_its_bound(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 8)
    x, weight, slope, level = ca.SX.sym("x", n), 10 ** rng.uniform(-1, 1, n), rng.normal(size=n), rng.uniform(3, 9)
    given = problem([x], ca.dot(weight, x**2), 0, [scp.nonneg(ca.exp(ca.dot(slope, x)) - np.exp(level))])
    assert_solved(scp.solve(**given), level**2 / np.sum(slope**2 / weight), 60)


@pytest.mark.parametrize("n", [10, 20, 40])
def test_a_crate_that_sticks_or_slides(n):
    """Friction lies in its cone, and a penalty makes it oppose the sliding with all its strength."""
    speed, push, friction = (ca.SX.sym(name, 2, n) for name in ("speed", "push", "friction"))
    slip, step, grip, goal = ca.SX.sym("slip", n), 2 / n, 4.0, [1.0, 0.5]
    before = ca.horzcat(ca.DM(2, 1), speed[:, :-1])
    h = [ca.vec(speed - before - step * (push + friction)), step * ca.sum2(speed) - goal, speed[:, -1]]
    gap = grip * ca.sum1(slip) + ca.dot(friction, speed)
    cones = [scp.soc(ca.DM.ones(n) * grip, friction, axis=0), scp.soc(slip, speed, axis=0)]
    variables = [ca.veccat(speed, push, friction), slip]
    sol = scp.solve(**problem(variables, step * (ca.sumsqr(push) + 100 * gap), 0.1, cones, h))
    assert sol.success and sol.iterations <= 100
    speeds, _, frictions = sol.x[: 6 * n].reshape(3, n, 2)
    sliding = np.linalg.norm(speeds, axis=1) > 1e-3
    assert 0 < sliding.sum() < n
    against = -grip * speeds[sliding] / np.linalg.norm(speeds[sliding], axis=1, keepdims=True)
    assert frictions[sliding] == pytest.approx(against, abs=1e-3)

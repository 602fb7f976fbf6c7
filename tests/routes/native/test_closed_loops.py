"""Warm starts in disturbed loops: with all the steps they need, under a budget, and after a shove."""

from importlib import import_module
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp

STEPS = 40


@pytest.fixture(scope="module", params=["drone", "quadruped"])
def loop(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[3] / "examples" / "benchmarks")
        return import_module("closed_loops").LOOPS[request.param]


@pytest.fixture(scope="module")
def unhurried(loop):
    return loop.fly(STEPS)


def test_a_warm_start_is_never_a_bad_bet(loop, unhurried):
    solver = loop.case.solver()
    cold = [solver(**loop.case.args | {"p": state}).iterations for state in unhurried.states]
    warm = [sol.iterations for sol in unhurried.solutions]
    assert all(sol.success for sol in unhurried.solutions)
    assert np.mean(warm) < np.mean(cold) and max(warm) <= max(cold) + 1


@pytest.mark.parametrize("budget", range(1, 6))
def test_a_budget_keeps_the_plant_under_control(loop, unhurried, budget):
    flown = loop.fly(STEPS, max_iter=budget)
    assert all(sol.iterations <= budget and sol.status in ("solved", "max_iter") for sol in flown.solutions)
    # With a single step the cost varies widely from flight to flight.
    assert flown.cost <= (1.5 if budget == 1 else 1.1) * unhurried.cost


def test_single_steps_add_up_to_a_solve(loop, unhurried):
    solver, sol = loop.case.solver(max_iter=1), unhurried.solutions[8]
    for _ in range(40):
        sol = solver(**loop.case.args | {"x0": None, "p": unhurried.states[9]}, warm=sol)
    assert sol.success and sol.f == pytest.approx(unhurried.solutions[9].f, rel=1e-6)


@pytest.mark.parametrize("drag", [0, 0.05], ids=["affine", "curved"])
@pytest.mark.parametrize("speed", [4, 10])
def test_a_shove_towards_a_wall_ends_soon_with_the_brakes_on(speed, drag):
    stages, start = 15, ca.SX.sym("start", 4)
    state, thrust = ca.SX.sym("state", 4, stages + 1), ca.SX.sym("thrust", 2, stages)
    velocity = state[2:, :-1]
    rate = ca.vertcat(velocity, thrust - drag * velocity * ca.sqrt(velocity**2 + 0.01))
    h = ca.veccat(state[:, 0] - start, state[:, 1:] - state[:, :-1] - 0.1 * rate)
    nlp = {"x": ca.veccat(thrust, state), "p": start, "f": ca.sumsqr(state) + 0.1 * ca.sumsqr(thrust), "h": h}
    solver = scp.Solver(nlp, [*(scp.soc(2, u) for u in ca.horzsplit(thrust)), scp.nonneg(1 - state[0, 2:].T)])
    calm = solver(p=[0, 0.5, 0.2, 0])
    shoved = solver(p=[0, 0.5, speed, 0], warm=calm)
    assert shoved.status == "infeasible" and shoved.iterations <= 100
    assert np.linalg.norm(shoved.x[:2]) <= 2 + 1e-6 and shoved.x[0] < -1.9
    assert solver(p=[0, 0.5, 0.3, 0], warm=shoved).success


def test_a_warm_start_keeps_the_units_of_its_solution():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    solver = scp.Solver({"x": x, "p": p, "f": ca.sumsqr(x - p)}, [scp.soc(1, x)])
    first = solver(p=[3, 4])
    warm, cold = solver(p=[40, 30], warm=first), solver(p=[40, 30])
    np.testing.assert_allclose(warm.x, [0.8, 0.6], atol=1e-7)
    assert np.array_equal(warm._outcome.units, first._outcome.units)
    assert not np.array_equal(cold._outcome.units, first._outcome.units)

"""A verdict does not depend on units, and rests on evidence that can be checked."""

import casadi as ca
import numpy as np
import pytest
from hard_problems import disc, problem, psd, x, y, z
from planted import plant

import casadi_scp as scp


def symmetric(order):
    lower = ca.SX.sym("P", ca.Sparsity.lower(order))
    return lower.nonzeros(), ca.tril2symm(lower)


@pytest.mark.parametrize("seed", range(16))
def test_a_planted_problem_has_one_answer_in_any_units(seed):
    answers = []
    for spread in 0, 3, 8:
        case = plant(seed, spread)
        sol = scp.solve(case.nlp, case.cones, **case.args)
        # f* is 0. Where its terms are 1e6 in the user's units, their rounding is above the tolerance in those units.
        assert sol.success or (spread == 8 and sol.certificate.error < 1e-6), spread
        answers.append(sol.x / case.x_unit)
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, atol=1e-4)


@pytest.mark.parametrize("pascal", [1.0, 1e-9, 1e6])
def test_a_modulus_is_fitted_in_any_unit(pascal):
    steel = 2.1e11 * pascal
    sol = scp.solve(**problem([x, y], (steel / x - 1) ** 2 + (y * steel / x - 0.3) ** 2, [1.5e11 * pascal, 0.25]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [steel, 0.3], rtol=1e-5)


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9, 1e12])
def test_a_penalty_weight_does_not_hide_the_rest(weight):
    f = (x - 2) ** 2 + 1e-3 * (y - 1) ** 2 + weight * z
    sol = scp.solve(**problem([x, y, z], f, 0, [scp.nonneg([z, 1 + z - x, 2 - y])]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 1, 0], atol=1e-3)


@pytest.mark.parametrize("f", [-ca.log(x), -ca.sqrt(x), -ca.log(ca.log(1 + x))], ids=["log", "root", "log_log"])
def test_iterates_that_run_off_are_not_solved(f):
    assert scp.solve(**problem([x], f, 1, lbx=0)).status not in ("solved", "almost_solved")


def test_a_violation_within_the_tolerance_does_not_buy_a_better_point():
    """Only x = 0 is in the cone, and x = -1e-4 violates it by less than the tolerance. No multiplier exists, so not
    every run gets near a solution. One that does must return that point."""
    rng, near = np.random.default_rng(0), 0
    for _ in range(20):
        slope, lever, radius = 10 ** rng.uniform(-0.7, 0.7, 3)
        sol = scp.solve(**problem([x], slope * x, rng.normal(), [disc(radius, radius, lever * x)]))
        if min(record.certificate.error for record in sol.history) <= 1e-4:
            near += 1
            assert sol.status in ("solved", "almost_solved")
            assert abs(sol.x[0]) < 5e-5
    assert near >= 8


def test_a_zero_on_the_diagonal_is_not_traded_for_a_lower_objective():
    sol = scp.solve(**problem([x, y], x, 0, [psd([0, x, 0], [x, y, 0], [0, 0, 1 + x])]))
    assert abs(sol.f) < 1e-3 or sol.status not in ("solved", "almost_solved")


@pytest.mark.parametrize("frequency", [1e-2, 1, 100])
def test_the_peak_gain_of_a_mode_in_physical_coordinates(frequency):
    damping, (entries, P) = 0.01, symmetric(2)
    A, B, C = ca.DM([[0, 1], [-(frequency**2), -2 * damping * frequency]]), ca.DM([0, frequency**2]), ca.DM([[1, 0]])
    lemma = ca.blockcat([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -x, 0], [C, 0, -x]])
    sol = scp.solve(**problem([x, *entries], x, 0, [scp.psd(-lemma), scp.psd(P)]))
    assert sol.success
    assert sol.f == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-4)


def test_an_ascent_in_newtons_and_kilograms_agrees_with_its_scaled_copy():
    def fuel(metres, speeds, kilograms, newtons, n=30):
        opti, step = ca.Opti(), 120 / n
        height, speed, mass = (unit * opti.variable(n + 1) for unit in (metres, speeds, kilograms))
        thrust = newtons * opti.variable(n)
        opti.subject_to([ca.diff(height) == step * speed[:-1], ca.diff(speed) == step * (thrust / mass[:-1] - 9.81)])
        opti.subject_to([ca.diff(mass) == -step * thrust / 3200, opti.bounded(0, thrust, 2e7), mass >= 1e4])
        opti.subject_to([height[0] == 0, speed[0] == 0, mass[0] == 4e5, height[n] == 9e4])
        opti.minimize((4e5 - mass[n]) / kilograms)
        opti.set_initial(mass, 4e5)
        sol = scp.solve_opti(opti)
        assert sol.success
        return kilograms * sol.f

    assert fuel(1, 1, 1, 1) == pytest.approx(fuel(1e5, 1e3, 1e5, 1e7), rel=1e-6)


@pytest.mark.parametrize("limit", [1e12, 1e20, 1e30])
def test_a_huge_limit_inside_a_cone_changes_nothing(limit):
    sol = scp.solve(**problem([x], x, 0, [scp.nonneg([x, limit - x])]))
    assert sol.success and abs(sol.f) < 1e-6


@pytest.mark.parametrize(("stages", "pole"), [(50, 1.3), (40, 1.5)])
def test_a_state_that_runs_far_is_not_called_infeasible(stages, pole):
    state, force = ca.SX.sym("x", stages + 1), ca.SX.sym("u", stages)
    h = ca.vertcat(state[0] - 10, state[1:] - pole * state[:-1] - force)
    limit = np.r_[np.full(stages + 1, np.inf), np.ones(stages)]
    sol = scp.solve(**problem([state, force], ca.sumsqr(state) + ca.sumsqr(force), 0, h=[h], lbx=-limit, ubx=limit))
    rest = 1 / (pole - 1)  # where the full input holds the state
    best = np.sum((rest + (10 - rest) * pole ** np.arange(stages + 1)) ** 2) + stages
    assert sol.status != "infeasible"
    assert not sol.success or sol.f == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("margin", 10.0 ** -np.arange(11))
def test_an_unstable_plant_has_no_lyapunov_matrix_at_any_margin(margin):
    """A margin below 1e-3 tol is within the verdict's tolerance, once another entry of P is large."""
    A, (entries, P), least = np.array([[0.1, 1], [0, -1]]), symmetric(2), margin * np.eye(2)
    sol = scp.solve(**problem(entries, 0, 0, [scp.psd(P - least), scp.psd(-A.T @ P - P @ A - least)]))
    first, second = sol.sigma
    assert sol.status == "infeasible" and "global" in sol.message
    assert min(np.linalg.eigvalsh(sigma).min() / np.abs(sigma).max() for sigma in sol.sigma) > -1e-8
    np.testing.assert_allclose(first, A @ second + second @ A.T, atol=1e-8 * np.abs(second).max())
    assert margin * np.trace(first + second) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize("metre", [1e-6, 1.0, 1e6])
def test_the_multipliers_of_an_infeasible_affine_problem_are_a_farkas_proof(metre, method):
    given = problem([x, y], y, 0, [disc(metre, x, y)], h=[x + y - 3 * metre], ubx=[np.inf, metre / 2])
    sol = scp.solve(**given, method=method)
    (lam_h,), (sigma,) = sol.lam_h, sol.sigma
    assert sol.status == "infeasible"
    assert sigma[0] >= np.linalg.norm(sigma[1:]) * (1 - 1e-8) and sol.lam_x[0] == 0 and sol.lam_x[1] >= 0
    np.testing.assert_allclose(sol.lam_x + lam_h - sigma[1:], 0, atol=1e-8 * abs(lam_h))
    assert -metre * (sol.lam_x[1] / 2 + 3 * lam_h + sigma[0]) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("method", ["ipm", "al"])
def test_a_violation_that_is_lost_in_the_rounding_of_a_far_point_does_not_make_a_problem_unbounded(method):
    """x - 1 >= |x| fails by 1 at every x > 0, and x - 1 rounds to x beyond 1e16."""
    assert scp.solve({"x": x, "f": -0.2 * x}, scp.soc(x - 1, ca.vertcat(0, -x)), method=method).status == "infeasible"


def test_a_curved_constraint_gets_a_local_verdict():
    sol = scp.solve(**problem([x, y], y, 0.3, h=[x**2 + y**2 + 1]))
    assert sol.status == "infeasible" and "local" in sol.message and "global" not in sol.message


def test_units_that_are_far_too_large_excuse_no_violation():
    p = ca.SX.sym("p")
    solver = scp.Solver({"x": x, "p": p, "h": x - p})
    stale = solver(p=1e15)
    assert solver(x0=0, p=1, warm=stale).x == pytest.approx(1)
    hurried = scp.Solver({"x": x, "p": p, "h": x - p}, max_iter=0)
    assert not hurried(x0=0, p=1, warm=hurried(x0=1e15, p=1e15)).success

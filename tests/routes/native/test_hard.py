"""Both native methods give the right answer or the true reason, with default options."""

import casadi as ca
import numpy as np
import pytest
from hard_problems import INFEASIBLE, JAMMED, SOLVABLE, UNBOUNDED, WITHOUT_MULTIPLIERS, disc, problem, x, y
from scipy import linalg, optimize

import casadi_scp as scp

both_methods = pytest.mark.parametrize("method", ["ipm", "al"])


@both_methods
@pytest.mark.parametrize("name", SOLVABLE)
def test_reaches_the_known_solution(name, method):
    given, expected = SOLVABLE[name]
    sol = scp.solve(**given, method=method)
    assert sol.status == "solved"
    np.testing.assert_allclose(sol.x, expected, rtol=1e-5, atol=1e-5)


# The runtime splits a diagonal matrix, and then reports the largest piece.
@both_methods
@pytest.mark.parametrize("name", sorted(SOLVABLE.keys() - {"no_interior"}))
def test_the_numpy_certificate_agrees_with_the_runtime(name, method):
    given = SOLVABLE[name][0]
    sol = scp.solve(**given, method=method, max_iter=3)
    ours = scp.certify(**given, x=sol.x, lam_x=sol.lam_x, lam_h=sol.lam_h, sigma=sol.sigma)
    rounding = 1e-9 * max(1, abs(sol.f), np.abs(sol.lam_x).max())
    for key in set(ours.keys()) - {"error"}:
        assert ours[key] == pytest.approx(sol.certificate[key], rel=1e-6, abs=rounding), key


@both_methods
@pytest.mark.parametrize("name", WITHOUT_MULTIPLIERS)
def test_needs_no_constraint_qualification(name, method):
    given, expected = WITHOUT_MULTIPLIERS[name]
    sol = scp.solve(**given, method=method)
    assert sol.status in ("solved", "almost_solved")
    np.testing.assert_allclose(sol.x, expected, atol=2e-3)


@both_methods
@pytest.mark.parametrize("name", INFEASIBLE)
def test_reports_infeasibility(name, method):
    assert scp.solve(**INFEASIBLE[name], method=method).status == "infeasible"


@both_methods
@pytest.mark.parametrize("name", UNBOUNDED)
def test_reports_unboundedness(name, method):
    assert scp.solve(**UNBOUNDED[name], method=method).status == "unbounded"


@pytest.mark.parametrize("seed", range(10))
def test_follows_a_curved_boundary_to_infinity_from_any_start(seed):
    start = np.random.default_rng(seed).normal(size=2)
    assert scp.solve(**problem([x, y], -x, start, [scp.nonneg(y - x**2)])).status == "unbounded"


@both_methods
def test_infeasible_gives_the_least_violating_point_and_names_the_constraints(method):
    cones = [scp.soc(1, [x, y], name="thrust"), scp.nonneg(y + 5, name="floor")]
    sol = scp.solve(**problem([x, y], y, 0, cones, h=[x - 4]), method=method)
    assert 0.99 < sol.x[0] < 4 and abs(sol.x[1]) < 1e-2  # on the shortest way from the disc to the line
    assert "h[0]" in sol.message and "thrust" in sol.message and "floor" not in sol.message


@both_methods
@pytest.mark.parametrize(
    ("given", "culprit"),
    [
        (problem([x], x - ca.log(x), -1), "objective f"),
        (problem([x, y], x, -1, h=[y, ca.sqrt(x)]), "h[1]"),
        (problem([x, y], x, 0, [scp.soc(1, [y, 1 / x], name="reach")]), "row 2 of cones[0] ('reach')"),
        (problem([x], ca.sqrt(x), 0), "derivative of the objective"),
    ],
)
def test_a_start_where_the_model_is_undefined_is_named(given, culprit, method):
    sol = scp.solve(**given, method=method)
    assert sol.status == "not_finite"
    assert culprit in sol.message


@both_methods
@pytest.mark.parametrize("given", [problem([x], x**4 - x**2, 0), problem([x, y], x**2 - y**2 / 4, 0, [disc(1, x, y)])])
def test_leaves_a_start_on_a_maximum_or_a_saddle(given, method):
    sol = scp.solve(**given, method=method)
    assert sol.success
    assert sol.f == pytest.approx(-0.25, abs=1e-7)


@pytest.mark.parametrize("as_bound", [True, False])
def test_a_large_gradient_does_not_excuse_another_variable(as_bound):
    nlp = {"x": ca.vertcat(x, y), "f": 1e9 * x + (y - 1) ** 2}
    cones, bounds = ([], {"lbx": [0, -np.inf]}) if as_bound else ([scp.nonneg(x)], {})
    multipliers = {"lam_x": [-1e9, 0]} if as_bound else {"sigma": [[1e9]]}
    assert scp.certify(nlp, cones, x=[0, 1], **multipliers, **bounds).error == 0
    assert scp.certify(nlp, cones, x=[0, 0], **multipliers, **bounds).error > 1e-4


def test_records_a_recovery():
    assert not scp.solve(**SOLVABLE["apex"][0]).recovered
    sol = scp.solve(**JAMMED)
    assert sol.success and sol.recovered
    assert "restoration" in {record.phase for record in sol.history}


@both_methods
@pytest.mark.parametrize("size", [0, 1e-9, 1e-4, 1])
def test_the_solution_set_may_be_unbounded(size, method):
    t, entries = ca.SX.sym("t"), ca.SX.sym("P", 3)
    P, A = ca.blockcat([[entries[0], entries[1]], [entries[1], entries[2]]]), ca.DM([[-1, 2], [-3, -4]])
    cones = [scp.psd(P - ca.DM.eye(2)), scp.psd(-(A.T @ P + P @ A + 2 * t * P))]
    sol = scp.solve({"x": ca.vertcat(t, entries), "f": -t}, cones, x0=[0, size, 0, size], method=method)
    assert sol.success
    assert sol.x[0] == pytest.approx(-np.linalg.eigvals(A.full()).real.max(), abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_output_feedback_from_an_unstable_plant_and_no_gain(seed):
    rng, n = np.random.default_rng(seed), 5
    B, C, hidden = rng.normal(size=(n, 2)), rng.normal(size=(2, n)), 3 * rng.normal(size=(2, 2))
    stable = rng.normal(size=(n, n))
    A = stable - (np.linalg.eigvals(stable).real.max() + 0.1) * np.eye(n) - B @ hidden @ C
    K, lower = ca.SX.sym("K", 2, 2), ca.SX.sym("P", ca.Sparsity.lower(n))
    P, gain = ca.tril2symm(lower), K @ ca.DM(C)
    flow = P @ (ca.DM(A) + ca.DM(B) @ gain)
    cones = [scp.psd(-flow - flow.T - ca.DM.eye(n) - gain.T @ gain), scp.psd(P)]
    nlp = {"x": ca.vertcat(ca.vec(K), *lower.nonzeros()), "f": ca.trace(P)}
    sol = scp.solve(nlp, cones, x0=[0] * 4 + list(np.eye(n)[np.triu_indices(n)]))

    def cost(entries):
        feedback = entries.reshape(2, 2) @ C
        closed = A + B @ feedback
        if np.linalg.eigvals(closed).real.max() >= 0:
            return np.inf
        return np.trace(linalg.solve_continuous_lyapunov(closed.T, -np.eye(n) - feedback.T @ feedback))

    assert sol.success
    assert sol.f == pytest.approx(cost(sol.value(K).ravel()), rel=1e-5)
    assert sol.f <= optimize.minimize(cost, sol.value(K).ravel(), method="Nelder-Mead").fun * (1 + 1e-5)

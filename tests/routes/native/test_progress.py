"""Hard cases converge without thrashing, and hopeless ones end soon with the best that was seen."""

import casadi as ca
import numpy as np
import pytest
from hard_problems import JAMMED, WITHOUT_MULTIPLIERS, problem, x, y, z

import casadi_scp as scp


def turn(nodes, with_unit_norm):
    """The midpoint rule keeps a quaternion's norm, so asking for it at every node repeats the dynamics."""
    opti = ca.Opti()
    q, spin = opti.variable(4, nodes + 1), opti.variable(3, nodes)
    for k in range(nodes):
        middle, w = (q[:, k] + q[:, k + 1]) / 2, spin[:, k]
        rate = ca.vertcat(-ca.dot(middle[1:], w), middle[0] * w + ca.cross(middle[1:], w)) / 2
        opti.subject_to(q[:, k + 1] == q[:, k] + rate / nodes)
    opti.subject_to([q[:, 0] == [1, 0, 0, 0], q[1:, -1] == 0.5])
    if with_unit_norm:
        opti.subject_to(ca.sum1(q**2) == 1)
    opti.minimize(ca.sumsqr(ca.diag([1, 2, 3]) @ spin) / nodes)
    opti.set_initial(q[0, :], 1)
    return scp.solve_opti(opti)


@pytest.mark.parametrize("nodes", [10, 40])
def test_redundant_equalities_are_an_ordinary_case(nodes):
    plain, redundant = turn(nodes, False), turn(nodes, True)
    assert plain.success and redundant.success and redundant.iterations < 100
    assert redundant.f == pytest.approx(plain.f, rel=1e-6)


def trend(loss, seed, length=300, order=2, weight=10):
    """An l1 trend filter: the signal's differences stand between -t and t."""
    rng = np.random.default_rng(seed)
    samples = 10 * np.sin(np.linspace(0, 9, length)) + rng.standard_normal(length)
    differences = ca.sparsify(ca.DM(np.diff(np.eye(length), order, axis=0)))
    signal, t = ca.SX.sym("signal", length), ca.SX.sym("t", length - order)
    rows = ca.vertcat(t - differences @ signal, t + differences @ signal)
    f = ca.sum1(loss(signal - samples)) + weight * ca.sum1(t)
    return {"x": ca.vertcat(signal, t), "f": f, "g": rows}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "loss",
    [lambda r: r**2 / 2, lambda r: ca.sqrt(1 + r**2), lambda r: ca.log(ca.cosh(r))],
    ids=["square", "pseudo_huber", "log_cosh"],
)
def test_a_trend_filter_takes_few_steps(loss, seed):
    nlp = trend(loss, seed)
    sol = scp.solve(nlp, lbg=0, ubg=np.inf)
    ipopt = ca.nlpsol("ipopt", "ipopt", nlp, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False})
    assert sol.success and sol.iterations <= 25
    assert sol.f == pytest.approx(float(ipopt(lbg=0)["f"]), rel=1e-6)


@pytest.mark.parametrize("steepness", [1e5, 1e6])
def test_an_inactive_bound_costs_little_in_a_narrow_valley(steepness):
    solver = scp.Solver({"x": ca.vertcat(x, y), "f": steepness * (y - x**2) ** 2 + (1 - x) ** 2})
    starts = [-1.2, 1], [0.5, 3], [0, 1], [2, 1]
    free, bounded = ([solver(x0=start, lbx=[-np.inf, lowest]) for start in starts] for lowest in (-np.inf, -1))
    assert all(sol.success and sol.x == pytest.approx([1, 1], abs=1e-4) for sol in free + bounded)
    assert sum(sol.iterations for sol in bounded) <= 1.6 * sum(sol.iterations for sol in free)


def test_a_minimum_at_a_kink_is_returned_soon():
    u = ca.MX.sym("u")
    table = ca.interpolant("table", "linear", [[0, 1, 2, 3, 4]], [5, 3, 2, 2.5, 4])
    sol = scp.solve({"x": u, "f": table(u)}, x0=0.5, lbx=0, ubx=4)
    assert sol.x == pytest.approx(2, abs=1e-3) and sol.iterations < 350  # seven runs that stall
    assert sol.status == "stalled" and "best feasible point" in sol.message and "differentiable" in sol.message
    assert f"{sol.iterations} in the interior point method" in sol.message


def test_constraints_that_can_be_met_only_in_the_limit_end_soon():
    P, A = ca.blockcat([[x, y], [y, z]]), np.eye(2, k=1)
    sol = scp.solve(**problem([x, y, z], 0, 0, [scp.psd(P - np.eye(2)), scp.psd(-A.T @ P - P @ A)]))
    assert sol.status == "stalled" and sol.iterations <= 300
    assert "in restoration" in sol.message and "least violating" in sol.message


def test_a_long_descent_is_not_cut_off():
    chain = ca.SX.sym("chain", 300)
    f = 100 * ca.sumsqr(chain[1:] - chain[:-1] ** 2) + ca.sumsqr(1 - chain[:-1])
    sol = scp.solve({"x": chain, "f": f}, x0=np.tile([-1.2, 1], 150))
    assert sol.success and sol.iterations > 300 and not sol.recovered


@pytest.mark.parametrize("steps", [3, 6, 9])
def test_a_solve_that_is_cut_short_returns_its_lowest_feasible_point(steps):
    seen = []
    given = problem([x, y], 100 * (y - x**2) ** 2 + (1 - x) ** 2, [-1.2, 1], lbx=-2, ubx=2)
    sol = scp.solve(**given, max_iter=steps, callback=lambda record: seen.append(record.f))
    assert sol.status == "max_iter" and sol.f == min(seen)


def test_restoration_starts_where_the_run_stalled():
    records = []
    sol = scp.solve(**JAMMED, callback=records.append)
    first = next(k for k, record in enumerate(records) if record.phase == "restoration")
    here, stalled, start = (records[k].x for k in (first, first - 1, 0))
    assert sol.success and records[-1].phase == "ipm"
    assert np.linalg.norm(here - stalled) < np.linalg.norm(here - start)


def test_acceptable_tol_ends_a_solve_whose_error_stops_falling():
    given = problem([x, y, z], x + y, 0.5, [scp.soc(z, [x, y])], h=[z**2 - 2], lbx=[-np.inf, -np.inf, 0])
    patient, content = (scp.solve(**given, tol=1e-30, acceptable_tol=level) for level in (None, 1e-6))
    assert content.status == "almost_solved" and not content.recovered and content.certificate.error <= 1e-6
    assert content.iterations < patient.iterations and content.f == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize("name", WITHOUT_MULTIPLIERS)
def test_almost_solved_means_within_acceptable_tol(name):
    sol = scp.solve(**WITHOUT_MULTIPLIERS[name][0], tol=1e-14, acceptable_tol=1e-12)
    assert (sol.status in ("solved", "almost_solved")) == (sol.certificate.error <= 1e-12)


def test_a_solve_with_no_feasible_point_returns_the_least_violating():
    sol = scp.solve(**problem([x], 0, 5, h=[ca.exp(x) - 2]), max_iter=2)
    assert sol.certificate.equality_violation == min(record.violation for record in sol.history) < 20

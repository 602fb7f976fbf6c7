"""A call of the native solver: limits, the callback, output, interrupts, warm starts and large structure."""

import signal
import tracemalloc

import casadi as ca
import numpy as np
import pytest
from hard_problems import JAMMED, SOLVABLE, disc, problem, x, y
from scipy import linalg, optimize

import casadi_scp as scp

both_methods = pytest.mark.parametrize("method", ["ipm", "al"])
SLOW = SOLVABLE["rosenbrock"][0]


@both_methods
def test_max_iter_returns_the_best_point(method):
    sol = scp.solve(**SLOW, method=method, max_iter=7)
    assert (sol.status, sol.success, sol.iterations) == ("max_iter", False, 7)
    assert [record.iteration for record in sol.history] == list(range(8))
    assert sol.f == min(record.f for record in sol.history)
    assert sol.f == pytest.approx(sol.value(SLOW["nlp"]["f"]), rel=1e-14)


@both_methods
def test_max_time_and_the_callback_stop_a_solve(method):
    assert scp.solve(**SLOW, method=method, max_time=0).status == "max_time"
    seen = []
    sol = scp.solve(**SLOW, method=method, callback=lambda record: seen.append(record) or record.iteration == 3)
    assert (sol.status, sol.iterations, len(seen)) == ("stopped", 3, 4)
    np.testing.assert_array_equal(seen[0].x, SLOW["x0"])


@pytest.mark.parametrize("subsolver", ["native", "rootfinder"])
def test_a_callback_sees_rows_and_multipliers_in_the_users_units(subsolver):
    seen, nlp = [], {"x": ca.vertcat(x, y), "f": 50 * (x + y), "g": 1e3 * x**2, "h": x * y + y + 6}
    sol = scp.solve(nlp, x0=[1, -3], lbx=[0.5, -5], ubg=4e3, subsolver=subsolver, callback=seen.append)
    np.testing.assert_allclose([record.g[0] for record in seen], [1e3 * record.x[0] ** 2 for record in seen])
    assert sol.success and abs(sol.lam_x[0]) > 1
    for name in ("x", "g", "lam_x", "lam_g"):
        np.testing.assert_allclose(seen[-1][name], sol[name])
        assert sol.history[-1][name] is None


def test_an_exception_in_the_callback_reaches_the_caller_and_the_solver_survives():
    failures = [ZeroDivisionError("mine")]

    def callback(record):
        if failures:
            raise failures.pop()

    solver = scp.Solver(SLOW["nlp"], callback=callback)
    with pytest.raises(ZeroDivisionError, match="mine"):
        solver()
    assert solver().success


def test_silent_by_default_and_a_table_when_verbose(capfd):
    scp.solve(**SLOW)
    assert capfd.readouterr() == ("", "")
    sol = scp.solve(**SOLVABLE["apex"][0], verbose=True)
    lines = capfd.readouterr().out.splitlines()
    assert lines[0].split()[:4] == ["iter", "objective", "inf_pr", "inf_du"]
    assert [int(line.split()[0]) for line in lines[1 : sol.iterations + 2]] == list(range(sol.iterations + 1))
    assert "solved" in repr(sol) and repr(sol) in lines


class Watched(ca.Callback):
    """The identity, which calls `watch` on each value."""

    def __init__(self, watch):
        super().__init__()
        self.watch = watch
        self.construct("watched", {})

    def eval(self, arguments):
        self.watch(float(arguments[0]))
        return arguments

    def has_jacobian(self):
        return True

    def get_jacobian(self, name, inputs, outputs, options):
        return ca.Function(name, [ca.MX.sym("x"), ca.MX.sym("y")], [ca.MX(1)], inputs, outputs)


@both_methods
def test_bounds_hold_at_every_evaluation(method):
    values, v = [], ca.MX.sym("v", 2)
    watched = Watched(values.append)
    nlp = {"x": v, "f": (watched(v[0]) + 3) ** 2 + ca.cosh(v[1] - v[0])}
    sol = scp.solve(nlp, [scp.soc(5, v)], x0=[9, -4], lbx=[0.1, -np.inf], ubx=[2, np.inf], method=method)
    np.testing.assert_allclose(sol.x, [0.1, 0.1], atol=1e-6)
    assert min(values) >= 0.1 and max(values) <= 2


@both_methods
def test_ctrl_c_stops_at_once(method):
    values, v = [], ca.MX.sym("v", 2)
    watched = Watched(lambda value: values.append(value) or len(values) == 6 and signal.raise_signal(signal.SIGINT))
    solver = scp.Solver({"x": v, "f": 100 * (v[1] - watched(v[0]) ** 2) ** 2 + (1 - v[0]) ** 2}, method=method)
    with pytest.raises(KeyboardInterrupt):
        solver(x0=[-1.2, 1])
    assert len(values) == 6


@both_methods
def test_a_failing_integrator_shortens_the_step(method):
    state, start = ca.MX.sym("state"), ca.MX.sym("start")
    quiet = {"disable_internal_warnings": True, "abstol": 1e-12, "reltol": 1e-12}
    flow = ca.integrator("flow", "cvodes", {"x": state, "ode": state**2}, 0, 1, quiet)
    # The flow ends at start / (1 - start), and blows up from 1 on.
    sol = scp.solve({"x": start, "h": flow(x0=start)["xf"] - 9}, x0=0.1, method=method, tol=1e-6)
    assert sol.success
    assert sol.x[0] == pytest.approx(0.9, abs=1e-6)


def tracking():
    """A point follows a target within a disc, and pays for leaving a curve."""
    target = ca.SX.sym("target", 2)
    f = ca.sumsqr(ca.vertcat(x, y) - target) + 0.1 * (y - ca.sin(x)) ** 2
    return {"x": ca.vertcat(x, y), "p": target, "f": f}, [disc(1, x, y), scp.psd([[1 + x, y], [y, 1]])]


@both_methods
def test_warm_starts_follow_changes_of_the_active_set_in_fewer_steps(method):
    solver, counts = scp.Solver(*tracking(), method=method), []
    sol = solver(p=[0, 0])
    for angle in np.linspace(0.1, 6, 40):
        target = 1.5 * np.sin(angle / 2) * np.array([np.cos(angle), np.sin(angle)])
        cold, sol = solver(p=target, x0=sol.x), solver(p=target, warm=sol)
        assert sol.success
        np.testing.assert_allclose(sol.x, cold.x, atol=1e-6)
        counts.append((sol.iterations, cold.iterations))
    warm_total, cold_total = np.sum(counts, axis=0)
    assert warm_total < 0.7 * cold_total
    assert solver(p=target, warm=sol).iterations == 0


def test_a_misleading_warm_start_still_finds_the_minimum():
    given = problem([x, y], x + y, [1, 1], h=[x**2 + y**2 - 2])
    sol = scp.solve(**given | {"x0": [1.2, 0.7]}, lam_h0=-0.5)  # the multiplier of the maximum
    assert sol.success
    np.testing.assert_allclose(sol.x, [-1, -1], atol=1e-7)


def test_a_warm_start_that_stalls_is_given_up():
    sol = scp.solve(**JAMMED, lam_h0=1)
    assert sol.success and sol.cold_restart and sol.x[0] == pytest.approx(1)


def test_a_large_matrix_block_gives_the_largest_eigenvalue():
    matrix, t = np.random.default_rng(0).normal(size=(90, 90)), ca.MX.sym("t")
    sol = scp.solve({"x": t, "f": t}, [scp.psd(t * ca.DM.eye(90) - ca.DM(matrix + matrix.T))])
    assert sol.success
    assert sol.f == pytest.approx(np.linalg.eigvalsh(matrix + matrix.T)[-1], rel=1e-7)


def test_a_solution_far_from_the_start_needs_no_recovery():
    matrix, d = np.random.default_rng(1).normal(size=(120, 120)), ca.MX.sym("d", 120)
    nlp = {"x": d, "f": ca.sumsqr(d) + ca.sum1(ca.exp(d / 50))}
    sol = scp.solve(nlp, [scp.psd(ca.diag(d) - ca.DM(matrix + matrix.T))])
    assert sol.success and not sol.recovered and sol.iterations <= 20
    np.testing.assert_allclose(np.diag(sol.sigma[0]), 2 * sol.x + np.exp(sol.x / 50) / 50, rtol=1e-6)


def test_a_large_bilinear_inequality_in_sx_matches_the_lyapunov_equation():
    n = 22
    A = np.random.default_rng(0).normal(size=(n, n)) / n**0.5 - 1.5 * np.eye(n)
    damping, entries = ca.SX.sym("damping"), ca.SX.sym("entries", n * (n + 1) // 2)
    P = ca.tril2symm(ca.SX(ca.Sparsity.lower(n), entries))
    flow = P @ (ca.DM(A) - damping * ca.DM(A @ A.T))
    nlp = {"x": ca.vertcat(damping, entries), "f": ca.trace(P) + 20 * damping**2}
    sol = scp.solve(nlp, [scp.psd(-flow - flow.T - ca.DM.eye(n))], x0=[0, *np.eye(n)[np.triu_indices(n)]])

    def cost(d):
        return np.trace(linalg.solve_continuous_lyapunov((A - d * A @ A.T).T, -np.eye(n))) + 20 * d**2

    assert sol.success
    assert sol.f == pytest.approx(optimize.minimize_scalar(cost, bounds=(0, 2)).fun, rel=1e-7)


@both_methods
def test_a_long_cone_and_a_dense_row_stay_sparse(method):
    n = 4000
    slope, v = np.random.default_rng(0).normal(size=n), ca.MX.sym("v", n)
    tracemalloc.start()
    sol = scp.solve({"x": v, "f": ca.dot(ca.DM(slope), v), "h": ca.sum1(v)}, [scp.soc(1, v)], method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sol.success
    assert sol.f == pytest.approx(-np.linalg.norm(slope - slope.mean()), rel=1e-7)
    assert peak < 8 * n**2 / 4


def test_a_problem_beyond_memory_is_refused_with_the_estimate():
    order = 400
    entries = ca.MX.sym("entries", order * (order + 1) // 2)
    with pytest.raises(scp.ModelError, match=r"too large.*about \d+(\.\d+)? GB"):
        scp.Solver({"x": entries, "G": entries}, [scp.PSD(order)])

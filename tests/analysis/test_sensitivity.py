"""`sol.sensitivity()` and `sol.lam_p` against finite differences, closed forms and `nlpsol`."""

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp

ROUTES = [("ipm", "native"), ("al", "native"), ("ipm", "rootfinder"), ("al", "rootfinder"), ("al", "ipopt")]
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-11}


def differences(solver, p, step=1e-4, **arguments):
    columns = [solver(p=p + h, **arguments).x - solver(p=p - h, **arguments).x for h in step * np.eye(len(p))]
    return np.transpose(columns) / (2 * step)


def friction(kind=ca.SX):
    """p moves the target, the apex and the opening of the cone."""
    x, p = kind.sym("x", 3), kind.sym("p", 4)
    cost = ca.sumsqr(x - p[:3]) + 0.1 * x[0] ** 4 + 0.2 * x[0] * x[1]
    return {"x": x, "p": p, "f": cost}, [scp.soc(p[3] * x[2], x[:2] - 0.1 * p[3] ** 2)]


def bilinear(kind=ca.SX):
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    matrix = ca.blockcat([[x[0] * x[2], p[0], x[1]], [p[0], x[2], 0.5], [x[1], 0.5, 1 + p[1] * x[0]]])
    return {"x": x, "p": p, "f": ca.sumsqr(x) + p[1] * x[1]}, [scp.psd(matrix)]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    ("problem", "p"),
    [
        (friction, [2, 1, 0.5, 0.7]),
        (friction, [0.1, 0.2, 3, 0.7]),
        (friction, [0.1, 0.2, -3, 0.7]),
        (bilinear, [1, 0.4]),
    ],
    ids=["boundary", "interior", "apex", "matrix"],
)
def test_agrees_with_finite_differences(problem, p, kind):
    p = np.array(p, dtype=float)
    expected = differences(scp.Solver(*problem(), tol=1e-11), p, x0=1)
    sol = scp.solve(*problem(kind), p=p, x0=1, expand=False)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(sol.sensitivity(), expected, atol=1e-6)


@pytest.mark.parametrize(("method", "subsolver"), ROUTES)
def test_a_rough_solution_of_any_route_gives_the_same_derivative(method, subsolver):
    arguments = {"p": [1, 0.4], "x0": 1}
    sol = scp.solve(*bilinear(), method=method, subsolver=subsolver, tol=1e-5, **arguments)
    np.testing.assert_allclose(sol.sensitivity(), scp.solve(*bilinear(), **arguments).sensitivity(), atol=1e-8)


@pytest.mark.parametrize(
    "cone",
    [scp.Nonnegative(4), scp.SecondOrder(200), scp.PSD(24), scp.HermitianPSD(3), scp.QuaternionPSD(3), scp.Albert()],
    ids=repr,
)
def test_the_nearest_point_moves_as_the_projection_does(cone):
    x, p = ca.MX.sym("x", cone.dim), ca.MX.sym("p", cone.dim)
    target = np.random.default_rng(3).normal(size=cone.dim)
    sol = scp.solve({"x": x, "p": p, "f": ca.sumsqr(x - p), "G": x}, [cone], p=target)
    steps = 1e-6 * np.eye(cone.dim)
    expected = (cone.project(target + steps) - cone.project(target - steps)) / 2e-6
    np.testing.assert_allclose(sol.sensitivity(), expected, atol=1e-6)


def rows_and_bounds(kind):
    """An active lower bound, an active upper side, a fixed variable, an equality, and rows that are idle."""
    x, p = kind.sym("x", 6), kind.sym("p", 2)
    g = ca.vertcat(x[1] ** 2 + p[0] * x[2], x[3] + x[4] * p[1] + x[5], x[0] - x[1], x[2] * x[3])
    cost = ca.sumsqr(x - ca.vertcat(-1, 2, 2, p, 1)) + p[0] * x[0] + p[1] ** 3
    bounds = {"lbx": [0, -9, -9, -9, -9, 0.3], "ubx": [9] * 5 + [0.3]}
    bounds |= {"lbg": [-1, 0.5, -np.inf, -np.inf], "ubg": [1, 0.5, 50, np.inf]}
    return {"x": x, "p": p, "f": cost, "g": g}, bounds


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_bounds_rows_and_lam_p_agree_with_nlpsol(kind):
    (nlp, bounds), p = rows_and_bounds(kind), np.array([0.8, 0.6])
    ipopt = ca.nlpsol("ipopt", "ipopt", nlp, QUIET)
    sol = scp.solve(nlp, p=p, **bounds)
    np.testing.assert_allclose(sol["lam_p"], ipopt(p=p, **bounds)["lam_p"].full().ravel(), atol=1e-6)
    expected = [(ipopt(p=p + h, **bounds)["x"] - ipopt(p=p - h, **bounds)["x"]).full() for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(sol.sensitivity(), np.hstack(expected) / 2e-4, atol=1e-6)


def test_lam_p_is_minus_the_slope_of_the_optimal_value_and_is_computed_on_demand():
    solver, p = scp.Solver(*bilinear(), tol=1e-10), np.array([1, 0.4])
    sol = solver(p=p, x0=1)
    assert "lam_p" not in vars(sol) and "lam_p" not in solver._model._built
    sol.x[:] = 0  # as a user may, to make the next start
    slopes = [(solver(p=p + h, x0=1).f - solver(p=p - h, x0=1).f) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(-sol.lam_p, slopes, atol=1e-6)


def test_without_parameters():
    x = ca.SX.sym("x", 2)
    sol = scp.solve({"x": x, "f": x[0]}, [scp.soc(1, x)])
    assert sol.sensitivity().shape == (2, 0) and sol.lam_p.shape == (0,) and dict(sol)["lam_p"].size == 0


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("of", ["f", "cone", "row", "x", "one x", "p"])
def test_units_do_not_matter(of, unit):
    def scale(name):
        return unit if of == name else 1.0

    z, q = ca.SX.sym("z", 2), ca.SX.sym("q")
    lengths, side = scale("x") * np.array([scale("one x"), 1]), ca.diag(ca.DM([scale("row") ** 0.5, 1]))
    x, p = ca.DM(lengths) * z, scale("p") * q
    cone = scp.psd(scale("cone") * side @ ca.blockcat([[x[0], p], [p, x[1]]]) @ side)
    nlp = {"x": z, "p": q, "f": scale("f") * (x[0] + 4 * x[1])}
    sol = scp.solve(nlp, [cone], p=1 / scale("p"), x0=1 / lengths, tol=1e-6)
    np.testing.assert_allclose(lengths * sol.sensitivity().ravel() / scale("p"), [2, 0.5], rtol=1e-7)


def test_a_long_horizon_agrees_with_the_dense_formula():
    stages, dt = 400, 0.01
    A, B = np.eye(3) + dt * np.eye(3, k=1), np.array([0, 0, dt])
    X, U, p = ca.SX.sym("X", 3, stages + 1), ca.SX.sym("U", 1, stages), ca.SX.sym("p", 3)
    h = ca.veccat(X[:, 0] - p, X[:, 1:] - ca.DM(A) @ X[:, :-1] - ca.DM(B) @ U, X[:, -1])
    sol = scp.solve({"x": ca.veccat(U, X), "p": p, "f": ca.sumsqr(U), "h": h}, p=[1, 0, 0], lbx=-100)
    reach = np.column_stack([np.linalg.matrix_power(A, k) @ B for k in reversed(range(stages))])
    expected = -np.linalg.pinv(reach) @ np.linalg.matrix_power(A, stages)
    np.testing.assert_allclose(sol.sensitivity()[:stages], expected, atol=1e-7)


def test_a_model_with_an_integrator():
    state, rate = ca.MX.sym("state"), ca.MX.sym("rate")
    decay = ca.integrator("decay", "rk", {"x": state, "p": rate, "ode": -rate * state}, 0, 1)
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    sol = scp.solve({"x": x, "p": p, "f": -x}, [scp.soc(1, decay(x0=x, p=p)["xf"])], p=0.5)
    np.testing.assert_allclose([sol.sensitivity().item(), sol.lam_p.item()], np.exp(0.5), rtol=1e-6)


@pytest.mark.parametrize("method", ["ipm", "al"])
def test_redundant_constraints_do_no_harm(method):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    line = x[0] - p * x[1]
    nlp = {"x": x, "p": p, "f": -x[0] - 3 * x[1], "h": [line, 2 * line, ca.sin(line)]}
    sol = scp.solve(nlp, [scp.soc(1, x), scp.soc(3, 3 * x)], p=1, method=method)
    np.testing.assert_allclose(sol.sensitivity().ravel(), np.array([1, -1]) / 8**0.5, atol=1e-8)


@pytest.mark.parametrize(("p", "slope"), [(1e-5, 1), (-1e-5, 0)])
def test_a_kink_nearer_than_the_solver_can_see_is_resolved(p, slope):
    x, q = ca.SX.sym("x"), ca.SX.sym("p")
    sol = scp.solve({"x": x, "p": q, "f": (x - 1 - q) ** 2}, p=p, lbx=1)
    assert sol.sensitivity().item() == pytest.approx(slope, abs=1e-6)


X, P = ca.SX.sym("x", 3), ca.SX.sym("p", 3)
NEAREST, SQUARE = ca.sumsqr(X - P), ca.blockcat([[X[0], X[1]], [X[1], X[2]]])


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize(
    ("f", "cones", "arguments", "reason"),
    [
        (NEAREST, [], {"p": [1, 0, -1], "lbx": 0}, r"strict complementarity fails at the bound on x\[1\]\."),
        (NEAREST, [scp.soc(X[2], X[:2], name="grip")], {"p": [3, 4, 5]}, "strict complementarity .*grip"),
        (NEAREST, [scp.soc(X[2], X[:2])], {"p": [3, 4, -5]}, "strict complementarity"),
        (NEAREST, [scp.psd(SQUARE)], {"p": 1}, "strict complementarity"),
        (ca.sum1(X), [scp.nonneg(ca.sum1(X - P))], {"p": 1, "lbx": 0}, "not unique"),
        (ca.sumsqr(X), [scp.nonneg(ca.sumsqr(X) - P[0])], {"p": 1, "x0": [0.3, 2, 1]}, "not unique"),
        (ca.sumsqr(X[:2] - P[:2]), [], {"p": 1}, "not unique"),
        (ca.sum1(X), [scp.nonneg(X - P), scp.nonneg(X - 1)], {"p": 1}, "pulls them apart"),
        (ca.sum1(X**4 - P * X), [], {"p": 0, "x0": 1}, "not be differentiable"),
        (NEAREST, [scp.soc(1, X)], {"p": 5, "max_iter": 1}, "max_iter"),
        (NEAREST, [scp.soc(1, X)], {"p": 5, "lbx": 2}, "infeasible"),
        (ca.log(P[0]) * ca.sumsqr(X), [scp.soc(1, X)], {"p": -1}, "not_finite"),
    ],
)
def test_warns_where_there_is_no_derivative(f, cones, arguments, reason, method):
    sol = scp.solve({"x": X, "p": P, "f": f}, cones, method=method, **arguments)
    with pytest.warns(scp.DerivativeWarning, match=reason) as caught:
        assert sol.sensitivity().shape == (3, 3)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("cone", [scp.soc(X[2], X[:2]), scp.psd(SQUARE), scp.soc(P[2], P[:2])], ids=["soc", "psd", "p"])
def test_a_point_exactly_on_a_cones_edge_has_a_one_sided_derivative(cone):
    edge = [1, 1, 1] if cone.kind == "psd" else [1, 0, 1]
    sol = scp.solve({"x": X, "p": P, "f": NEAREST}, [cone], p=edge, x0=edge, lam_x0=0)
    with pytest.warns(scp.DerivativeWarning, match=r"strict complementarity fails at cones\[0\] \(\w+\)\.$"):
        np.testing.assert_allclose(sol.sensitivity(), np.eye(3), atol=1e-6)


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize("width", [0, 9])
def test_infinite_curvature_on_a_bound_leaves_the_other_variables_their_derivatives(method, width):
    f = X[0] ** 1.5 + P[0] * X[0] + ca.sumsqr(X[1:] - P[1:])
    sol = scp.solve({"x": X, "p": P, "f": f}, p=3, lbx=0, ubx=[width, 9, 9], method=method)
    np.testing.assert_allclose(sol.sensitivity(), np.diag([0, 1, 1]), atol=1e-8)
    assert sol.qualifications().nondegenerate

"""`solver.function()` beside `nlpsol`, and inside other graphs."""

import gc
import weakref

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp
from casadi_scp.subsolvers.callbacks import reraising

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-10}
ARGUMENTS = {"p": [2, 1.5], "lbx": [-5, 0.2, -5, -5], "ubx": [5, 5, 5, 0.1], "lbg": [-3, 0.3], "ubg": [0.4, 4]}


def plain():
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 2)
    cost = ca.sumsqr(x - ca.vertcat(p[0], -1, -p[1], 1)) + p[0] ** 2 * x[1] + 0.1 * x[0] ** 4 + 0.3 * x[0] * x[3]
    return {"x": x, "p": p, "f": cost, "g": ca.vertcat(x[0] + p[1] * x[1] ** 2, x[2] * p[1] + x[3])}


def disc(**options):
    """The nearest point of the unit disc, which outside it is p / |p|."""
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    return scp.Solver({"x": x, "p": p, "f": ca.sumsqr(x - p)}, [scp.soc(1, x)], **options)


def disc_jacobian(p):
    radius = np.linalg.norm(p)
    return (np.eye(2) - np.outer(p, p) / radius**2) / radius


@pytest.mark.parametrize("arguments", [{}, {"p": [2, 1.5]}, ARGUMENTS])
def test_it_has_the_names_defaults_and_signs_of_nlpsol(arguments):
    ours, theirs = scp.Solver(plain()).function(), ca.nlpsol("theirs", "ipopt", plain(), QUIET)
    assert (ours.name_in(), ours.name_out()) == (theirs.name_in(), theirs.name_out())
    assert [ours.default_in(k) for k in range(8)] == [theirs.default_in(k) for k in range(8)]
    result = ours(**arguments)
    for name, expected in theirs(**arguments).items():
        np.testing.assert_allclose(result[name].full(), expected.full(), atol=1e-6, err_msg=name)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("cone", [False, True])
def test_every_output_has_its_derivative_in_p_and_the_bounds(mode, cone):
    nlp = plain()
    cones = [scp.soc(0.2 * nlp["p"][0], nlp["x"][:3])] if cone else []
    function = scp.Solver(nlp, cones, tol=1e-11).function()
    at = np.concatenate(list(ARGUMENTS.values()))
    z = ca.MX.sym("z", at.size)
    outputs = ca.vertcat(
        *function(**dict(zip(ARGUMENTS, ca.vertsplit(z, [0, 2, 6, 10, 12, 14]), strict=True))).values()
    )
    values = ca.Function("values", [z], [outputs])
    expected = np.hstack([(values(at + h) - values(at - h)).full() / 2e-4 for h in 1e-4 * np.eye(at.size)])
    if mode == "forward":
        jacobian = ca.jtimes(outputs, z, ca.DM.eye(at.size))
    else:
        jacobian = ca.jtimes(outputs, z, ca.DM.eye(outputs.numel()), True).T
    np.testing.assert_allclose(ca.Function("jacobian", [z], [jacobian])(at).full(), expected, rtol=1e-5, atol=1e-5)


def test_equal_bounds_move_together():
    function, target = scp.Solver(plain(), tol=1e-11).function(), ca.MX.sym("target", 2)
    x = function(p=[2, 1.5], lbg=target, ubg=target)["x"]
    graph = ca.Function("graph", [target], [x, ca.jacobian(x, target)])
    expected = [(graph(0.5 + h)[0] - graph(0.5 - h)[0]).full() / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(graph(0.5)[1].full(), np.hstack(expected), atol=1e-6)


def test_derivative_functions_keep_the_infinite_bounds():
    function, p = disc().function(), [3, 4]
    expected = disc_jacobian(p)
    np.testing.assert_allclose(function.jacobian()(p=p)["jac_x_p"].full(), expected, atol=1e-8)
    np.testing.assert_allclose(function.forward(2)(p=p, fwd_p=np.eye(2))["fwd_x"].full(), expected, atol=1e-8)
    np.testing.assert_allclose(function.reverse(2)(p=p, adj_x=np.eye(2))["adj_p"].full(), expected, atol=1e-8)


def test_second_derivatives():
    p = ca.MX.sym("p", 2)
    hessian = ca.Function("hessian", [p], [ca.hessian(disc().function()(p=p)["f"], p)[0]])
    np.testing.assert_allclose(hessian([3, 4]).full(), 2 * (np.eye(2) - disc_jacobian([3, 4])), atol=1e-5)


@pytest.mark.parametrize("how", [("serial",), ("thread", 2)], ids=lambda how: how[0])
def test_map(how):
    p, points = ca.MX.sym("p", 2, 3), np.array([[3.0, -2, 0], [4, 1, 5]])
    x = disc().function().map(3, *how)(p=p, lbx=-np.inf, ubx=np.inf)["x"]
    value, jacobian = ca.Function("graph", [p], [x, ca.jacobian(x, p)])(points)
    np.testing.assert_allclose(value.full(), points / np.linalg.norm(points, axis=0), atol=1e-7)
    np.testing.assert_allclose(jacobian.full(), ca.diagcat(*map(disc_jacobian, points.T)).full(), atol=1e-7)


def test_matrix_variables_and_parameters_keep_their_shapes():
    X, P = ca.MX.sym("X", 2, 3), ca.MX.sym("P", 3, 2)
    function, target = scp.Solver({"x": X, "p": P, "f": ca.sumsqr(X - P.T)}).function(), np.arange(6.0).reshape(3, 2)
    x = function(p=P)["x"]
    value, gradient = ca.Function("graph", [P], [x, ca.gradient(ca.sumsqr(x), P)])(target)
    np.testing.assert_allclose(value.full(), target.T, atol=1e-7)
    np.testing.assert_allclose(gradient.full(), 2 * target, atol=1e-7)


@pytest.mark.parametrize("outer", ["nlpsol", "scp"])
def test_inside_an_outer_problem_that_is_all_that_is_held(outer):
    p = ca.MX.sym("p", 2)
    nlp = {"x": p, "f": ca.sumsqr(disc().function()(p=p)["x"] - ca.DM([0.6, 0.8])) + (p[0] - 3) ** 2}
    solver = ca.nlpsol("outer", "ipopt", nlp, QUIET) if outer == "nlpsol" else scp.Solver(nlp)
    del nlp
    disc().function()  # which releases what no graph holds
    gc.collect()
    np.testing.assert_allclose(ca.DM(solver(x0=[2, 2])["x"]).full().ravel(), [3, 4], atol=1e-4)


@pytest.mark.parametrize("held", ["jacobian", "gradient", "expanded"])
def test_the_solver_lives_exactly_as_long_as_a_graph_needs_it(held):
    def survives():
        disc().function()
        gc.collect()
        return reference() is not None

    solver, p = disc(), ca.MX.sym("p", 2)
    reference, x = weakref.ref(solver), solver.function()(p=p)["x"]
    row = ca.jacobian(x, p)[0, :].T if held == "jacobian" else ca.gradient(x[0], p)
    graph = ca.Function("graph", [p], [row])
    graph = graph.expand() if held == "expanded" else graph
    del solver, x, row
    assert survives()
    np.testing.assert_allclose(graph([3, 4]).full().ravel(), disc_jacobian([3, 4])[0], atol=1e-8)
    del graph
    assert not survives()


def test_a_value_and_its_derivatives_share_one_solve():
    starts = []
    function, p = disc(callback=lambda record: starts.append(record.iteration)).function(), ca.MX.sym("p", 2)
    x = function(p=p)["x"]
    ca.Function("graph", [p], [x, ca.jacobian(x, p), ca.gradient(x[0], p)])([3, 4])
    assert starts.count(0) == 1


def test_x0_chooses_the_local_solution():
    x = ca.SX.sym("x")
    function = scp.Solver({"x": x, "f": (x**2 - 1) ** 2}).function()
    assert [float(function(x0=start)["x"]) for start in (-2, 2)] == pytest.approx([-1, 1])


def test_a_failed_solve_is_not_passed_off():
    with pytest.raises(RuntimeError, match="infeasible"):
        disc().function()(lbx=2)
    with pytest.warns(RuntimeWarning, match="max_iter"):
        assert disc(max_iter=1).function(error_on_fail=False)(p=5)["x"].is_regular()
    with pytest.raises(scp.ModelError, match="leave no value"), reraising():
        disc().function()(lbx=2, ubx=1)


def test_a_kink_gets_a_warning_only_when_it_is_differentiated():
    function = disc().function()
    function(p=[0.6, 0.8])
    with pytest.warns(scp.DerivativeWarning, match="strict complementarity"):
        function.jacobian()(p=[0.6, 0.8])


@pytest.mark.parametrize("name", ["", "two words", "jac", 3])
def test_a_bad_name_is_refused(name):
    with pytest.raises(scp.ModelError, match="cannot name"):
        disc().function(name)

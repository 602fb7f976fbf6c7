"""`from_opti` and the methods of `OptiSol`, beside Opti with IPOPT."""

import gc

import casadi as ca
import numpy as np
import pytest
from test_opti import CONSTRAINTS, builds, close, ipopt, nearest_point  # noqa: F401

import casadi_scp as scp


def two_wells():
    """Each entry of x goes to the nearer of -p and p."""
    opti = ca.Opti()
    x, p = opti.variable(3), opti.parameter()
    opti.minimize(ca.sumsqr(x**2 - p**2))
    opti.subject_to(opti.bounded(-5, x, 5))
    opti.set_value(p, 1)
    opti.set_initial(x, 1.1)
    return opti, x, p


def test_a_model_follows_its_opti_with_one_solver(builds):  # noqa: F811
    opti, x, p = two_wells()
    model = scp.from_opti(opti, [scp.soc(0.2, x[0] - 0.3)])
    first = model.solve()
    opti.set_value(p, 1.2)
    close(model.solve(first).x, [0.5, 1.2, 1.2])
    close(model.to_function("f", [p], [x])(1.3).full().ravel(), [0.5, 1.3, 1.3])
    assert len(builds) == 1
    opti.subject_to(x[1] >= 1.5)
    close(model.solve().x, [0.5, 1.5, 1.2])


def test_initial_replaces_parts_of_the_start():
    opti, x, p = two_wells()
    model = scp.from_opti(opti)
    warm = model.solve(initial={x: [-1, 1, -1]})
    close(model.solve(warm).x, [-1, 1, -1])
    close(model.solve(warm, initial={2 * x[1:] + 1: [-1, 3]}).x, [-1, -1, 1])
    close(scp.solve_opti(opti, initial=warm.value_variables()).x, warm.x)
    opti.variable(ca.Sparsity.lower(2))
    close(scp.solve_opti(opti, warm=warm, initial=opti.initial()).x, [1, 1, 1])
    for initial, cause in [
        ({p: 1}, "no variable"),
        ({x**2: 1}, "cannot be given"),
        ({x: [1, 2]}, "shape"),
        (1, "dict"),
    ]:
        with pytest.raises(scp.ModelError, match=cause):
            model.solve(initial=initial)


def test_initial_keeps_the_multipliers_of_warm():
    opti, _, _ = nearest_point("double, nonlinear")
    first = scp.solve_opti(opti)
    point = {opti.x: first.x}
    assert scp.solve_opti(opti, warm=first, initial=point).iterations < scp.solve_opti(opti, initial=point).iterations


def test_the_methods_of_an_opti_solution():
    opti = ca.Opti()
    S, L, x = opti.variable(2, 2, "symmetric"), opti.variable(ca.Sparsity.lower(2)), opti.variable(1, 2)
    P, _ = opti.parameter(2, 2), opti.parameter()
    opti.set_domain(L, "real")
    opti.set_value(P, ca.diag([1, 2]))
    opti.minimize(ca.sumsqr(S - P - 1) + ca.sumsqr(L - 3) + ca.sumsqr(x - P[1, :]))
    sol = scp.solve_opti(opti)
    close(sol.value(S + P, opti.initial()), np.diag([1.0, 2]))
    close(sol.value(x * P[1, 1], {x[0]: 7}), [14, 4])
    other = opti.copy()
    other.set_value(P, 9 * np.ones((2, 2)))
    other.set_initial(sol.value_variables())
    other.set_value(sol.value_parameters())
    close(scp.solve_opti(other, max_iter=0).x, sol.x)
    close(other.value(P), np.diag([1.0, 2]))
    stats = sol.stats()
    assert (stats["success"], stats["return_status"], stats["iter_count"]) == (True, "Solve_Succeeded", sol.iterations)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_to_function_matches_that_of_opti(name):
    opti, p, constraint = nearest_point(name)
    ipopt(opti)
    outputs = [opti.x, opti.f, opti.lam_g, opti.dual(constraint)]
    ours, theirs = (model.to_function("f", [p], outputs) for model in (scp.from_opti(opti), opti))
    for actual, expected in zip(ours(0.7), theirs(0.7), strict=True):
        close(actual.full(), expected.full())


def test_the_tightest_of_many_bounds_holds_and_has_the_derivative():
    opti = ca.Opti()
    x, p = opti.variable(2), opti.parameter(5)
    opti.subject_to([x[1] <= p, -2 * x[1] >= -6, x[0] >= -1])
    opti.minimize(-ca.sumsqr(x - ca.DM([-4, 9])), -1)
    function = scp.from_opti(opti).to_function("f", [p], [x[1], opti.lam_g])
    for k in range(6):
        value, lam_g = function(4 - 2 * np.eye(6)[k, :5])
        opti.set_value(p, 4 - 2 * np.eye(6)[k, :5])
        close(float(value), 2 if k < 5 else 3)
        close(lam_g.full().ravel(), scp.solve_opti(opti).lam_g)
    q = ca.MX.sym("q", 5)
    slope = ca.Function("slope", [q], [ca.gradient(function(q)[0], q)])
    del function, opti
    gc.collect()
    close(slope([4, 4, 1, 4, 2]).full().ravel(), [0, 0, 1, 0, 0])


def test_inputs_are_parameters_initial_values_and_duals():
    opti, x, p = two_wells()
    offset, unused = opti.parameter(), opti.variable()
    opti.subject_to([opti.bounded(0.1, x[0], 0.5), ca.sumsqr(x[1:]) <= 4])
    model = scp.from_opti(opti)
    names = ["p", "x0", "lam", "offset", "unused"], ["x", "lam_g", "shifted"]
    function = model.to_function("f", [p, x, opti.lam_g, offset, unused], [x, opti.lam_g, x[0] + offset], *names)
    cold = function(p=2, x0=[1, -1.3, 1.3], offset=10)
    close(cold["x"].full().ravel(), [0.5, -(2**0.5), 2**0.5])
    close(float(cold["shifted"]), 10.5)
    steps = []
    for lam in (0, cold["lam_g"]):
        function(p=2.01, x0=cold["x"], lam=lam)
        steps.append(function.stats()["iter_count"])
    assert steps[1] < steps[0]
    picked = model.to_function("g", {"last": 2 * x[2], "x": x}, ["last"], ["x"])
    close(picked(last=-2)["x"].full().ravel(), [0.5, 1, -1])


def test_a_failed_solve_raises_only_when_asked():
    opti, x, p = two_wells()
    model = scp.from_opti(opti, max_iter=1)
    function = model.to_function("f", [p], [x])
    function(3)
    assert function.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    with pytest.raises(RuntimeError, match="max_iter"):
        model.to_function("f", [p], [x], {"error_on_fail": True})(3)


FAULTS = {
    r"inputs\[0\] cannot be given a value": lambda opti, x, p: ([x[0] + p], [x]),
    r"inputs\[1\] cannot be given a value": lambda opti, x, p: ([p, x + ca.floor(x)], [x]),
    r"inputs\[1\] sets an entry that an earlier": lambda opti, x, p: ([x, x[1]], [x]),
    r"inputs\[0\] depends on 'stray'": lambda opti, x, p: ([ca.MX.sym("stray")], [x]),
    r"outputs\[0\] depends on .* in no objective": lambda opti, x, p: ([p], [opti.variable()]),
    r"has no value": lambda opti, x, p: ([p], [opti.parameter()]),
    r"outputs\[0\] is SX": lambda opti, x, p: ([p], [ca.SX.sym("s")]),
    r"a list of inputs": lambda opti, x, p: (p, x),
    r"two lists of its keys": lambda opti, x, p: ({"p": p}, ["p"], ["x"]),
    r"refuses these names": lambda opti, x, p: ([p], [x], ["a", "b"], ["c"]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_to_function_refuses(message):
    opti, x, p = two_wells()
    with pytest.raises(scp.ModelError, match=message):
        scp.from_opti(opti).to_function("f", *FAULTS[message](opti, x, p))


def test_from_opti_refuses_at_once():
    opti, _, _ = two_wells()
    for keywords, cause in [({"warm": None}, "takes no 'warm'"), ({"maxiter": 1}, "Did you mean 'max_iter'")]:
        with pytest.raises(scp.ModelError, match=cause):
            scp.from_opti(opti, **keywords)

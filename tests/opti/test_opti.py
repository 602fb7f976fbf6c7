"""`solve_opti` against Opti with IPOPT, and against known answers where Opti has no solver."""

import copy
import gc
import pickle
import weakref

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_scp as scp


def close(actual, expected, tolerance=1e-6):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, atol=tolerance)


def ipopt(opti):
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    return opti.solve()


@pytest.fixture
def builds(monkeypatch):
    """Every Solver that solve_opti builds."""
    built = []

    def counted(*arguments, **options):
        built.append(scp.Solver(*arguments, **options))
        return built[-1]

    monkeypatch.setattr("casadi_scp.opti.solve.Solver", counted)
    return built


CONSTRAINTS = {
    "lower": lambda opti, x, X, p: x >= 0,
    "upper, parametric": lambda opti, x, X, p: x <= p,
    "row vector": lambda opti, x, X, p: x.T <= 1,
    "scaled and shifted": lambda opti, x, X, p: 3 - x / 4 >= 2.9,
    "repeated": lambda opti, x, X, p: x[0] <= ca.DM([1.5, 1]),
    "double": lambda opti, x, X, p: opti.bounded(-p, x, 1),
    "double, flipped": lambda opti, x, X, p: (x <= 1) >= -p,
    "double, one side open": lambda opti, x, X, p: opti.bounded(-ca.inf, -2 * x, p),
    "double, matrix": lambda opti, x, X, p: opti.bounded(-1, X, p),
    "double, nonlinear": lambda opti, x, X, p: opti.bounded(p, x**2, 2),
    "double, closed": lambda opti, x, X, p: opti.bounded(p, x, p),
    "chain": lambda opti, x, X, p: opti.bounded(x[0], x[1], 0.2),
    "chain of vectors": lambda opti, x, X, p: opti.bounded(X[0, :].T, x, X[1, :].T),
    "generic": lambda opti, x, X, p: x[0] <= x[1],
    "parameter in the row": lambda opti, x, X, p: p * x <= 0.1,
    "product": lambda opti, x, X, p: x * x <= 1,
    "quotient": lambda opti, x, X, p: ca.vertcat(1 / (x[0] + 5), -x[2]) >= 0.2,
    "equality": lambda opti, x, X, p: x == p,
    "equality, reversed": lambda opti, x, X, p: ca.DM([1, 2, 3]) == x,
    "equality, matrix": lambda opti, x, X, p: p == X,
    "equality, generic": lambda opti, x, X, p: x[0] == ca.sin(x[1]),
}


def nearest_point(name):
    opti = ca.Opti()
    x, X, p = opti.variable(3), opti.variable(2, 3), opti.parameter()
    constraint = CONSTRAINTS[name](opti, x, X, p)
    opti.subject_to(constraint)
    opti.minimize(ca.sumsqr(x - ca.DM([2, -1.1, 0.3])) + ca.sumsqr(X - ca.DM([[3, -2, 0], [0.2, -3, 1]])))
    opti.set_value(p, 0.5)
    opti.set_initial(x, [1, -1, 1])
    return opti, p, constraint


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_values_and_duals_match_ipopt(name):
    opti, _, constraint = nearest_point(name)
    sol, reference = scp.solve_opti(opti), ipopt(opti)
    assert sol.success
    close(sol.dual(constraint), reference.value(opti.dual(constraint)))
    for ours, expression in ((sol.x, opti.x), (sol.g, opti.g), (sol.lam_g, opti.lam_g), (sol.f, opti.f)):
        close(sol.value(expression), reference.value(expression))
        close(np.ravel(ours), np.ravel(reference.value(expression)))


@pytest.mark.parametrize(
    "name", ["upper, parametric", "double", "double, one side open", "double, nonlinear", "equality", "double, closed"]
)
def test_derivatives_count_the_parameters_in_bounds(name):
    opti, p, _ = nearest_point(name)
    sol, sides = scp.solve_opti(opti), []
    for value in (0.501, 0.499):
        opti.set_value(p, value)
        sides.append(scp.solve_opti(opti, tol=1e-10))
    close(sol.sensitivity()[:, 0], (sides[0].x - sides[1].x) / 0.002, 1e-4)
    close(sol.lam_p, [-(sides[0].f - sides[1].f) / 0.002], 1e-4)


def test_simple_bounds_hold_at_every_iterate():
    opti = ca.Opti()
    x, low = opti.variable(2), opti.parameter()
    loose, tight = x >= -5, 10 * x >= low
    opti.subject_to([loose, tight])
    opti.minimize(ca.sum1(x + ca.sqrt(x)))
    opti.set_value(low, 40)
    opti.set_initial(x, -1)  # where the objective is NaN
    points = []
    sol = scp.solve_opti(opti, callback=lambda record: points.append(record.x))
    assert sol.success and np.min(points) >= 4
    close(sol.dual(tight), [0.125, 0.125])
    close(sol.dual(loose), [0, 0])


def test_a_step_function_is_not_taken_for_a_bound():
    opti = ca.Opti()
    x = opti.variable()
    opti.subject_to(x + 10 * (x > 1) <= 13)
    opti.minimize((x - 5) ** 2)
    opti.set_initial(x, 2)
    close(scp.solve_opti(opti).value(x), 3)


def test_contradictory_bounds_are_infeasible_and_named():
    opti = ca.Opti()
    x, p = opti.variable(2), opti.parameter()
    opti.subject_to(x >= 1)
    opti.subject_to(x[1] <= p)
    opti.minimize(ca.sumsqr(x))
    opti.set_value(p, 0)
    sol = scp.solve_opti(opti)
    assert sol.status == "infeasible"
    assert "opti.g[1] (test_opti.py:" in sol.message and "opti.g[2]" in sol.message
    opti.set_value(p, 2)
    close(scp.solve_opti(opti, warm=sol).x, [1, 1])


TARGET = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 0.5]])


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


@pytest.mark.parametrize("form", ["zero", "scalar", "matrix", "parameter", "upper"])
def test_matrix_inequalities(form):
    opti = ca.Opti()
    M, P = opti.variable(3, 3, "symmetric"), opti.parameter(3, 3)
    edge = {"zero": 0, "scalar": 0.5}.get(form, np.diag([1.0, 2, 0]))
    opti.set_value(P, edge)
    constraint = edge >= M if form == "upper" else (P if form == "parameter" else edge) <= M
    opti.subject_to(constraint)
    opti.minimize(ca.sumsqr(M - TARGET) / 2)
    sol = scp.solve_opti(opti)
    sign, edge = -1 if form == "upper" else 1, edge * np.eye(3)
    close(sol.value(M), edge + sign * positive_part(sign * (TARGET - edge)))
    close(sol.dual(constraint), positive_part(-sign * (TARGET - edge)))


def test_chain_of_matrix_inequalities():
    opti = ca.Opti()
    low, high, target = opti.variable(), opti.variable(), opti.parameter(3, 3)
    chain = opti.bounded(low * ca.DM.eye(3), target, high * ca.DM.eye(3))
    opti.subject_to(chain)
    opti.set_value(target, TARGET)
    opti.minimize(high - low)
    sol = scp.solve_opti(opti)
    values, vectors = np.linalg.eigh(TARGET)
    close(sol.x, values[[0, -1]])
    close(sol.dual(chain), np.hstack([np.outer(v, v) for v in vectors.T[[0, -1]]]))


NORMS = {
    "slices": lambda x: (x[:3], x[3]),
    "split": lambda x: ca.vertsplit(x, [0, 3, 4]),
    "row": lambda x: (x[:3].T, x[3]),
    "constant radius": lambda x: (x[:3], 2),
    "constant vector": lambda x: (ca.MX(ca.DM([3, 0, 4])), x[3]),
    "scalar": lambda x: (x[2], x[3]),
    "mixed": lambda x: (ca.vertcat(x[0], 1, 0, 2 * x[2]), 2 * x[3] + 1),
    "call": lambda x: ca.Function("parts", [x], [x[:3] / 2, x[3] - 1], {"never_inline": True})(x),
}


@pytest.mark.parametrize("name", NORMS)
def test_casadi_soc_is_a_second_order_cone(name):
    opti = ca.Opti()
    x = opti.variable(4)
    v, t = NORMS[name](x)
    opti.minimize(ca.sumsqr(x - ca.DM([3, 1, 4, 1])))
    reference = scp.solve_opti(opti, [scp.soc(t, v)])
    constraint = ca.soc(v, t) >= 0
    opti.subject_to(constraint)
    sol = scp.solve_opti(opti)
    close(sol.x, reference.x)
    close(sol.sigma[0], reference.sigma[0])
    opti.subject_to()
    close(sol.dual(constraint), scp.solve_opti(opti, [scp.psd(ca.soc(v, t))]).sigma[0], 1e-5)


def test_a_matrix_that_only_resembles_an_arrow_stays_a_matrix():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.subject_to(ca.blockcat([[ca.fmin(x[0], 9), x[1]], [x[1], x[0]]]) >= 0)
    opti.subject_to(x[0] == 16)
    opti.minimize(-x[1])
    close(scp.solve_opti(opti).x, [16, 12])


def test_symbols_used_only_in_cones():
    opti = ca.Opti()
    unused, y, x, radius = opti.variable(), opti.variable(), opti.variable(), opti.parameter()
    opti.minimize(-x)
    opti.set_value(radius, 2)
    opti.set_initial(y, -3)
    cone = scp.soc(radius, [x, y**2 - 4])
    sol = scp.solve_opti(opti, [cone])
    close(sol.value([x, y, radius]), [2, -2, 2])
    close(sol.dual(cone), [1, -1, 0])
    with pytest.raises(scp.ModelError, match="in no objective, constraint or cone"):
        sol.value(unused)


def test_sparse_and_empty_symbols_and_scales():
    opti = ca.Opti()
    L, empty, P = opti.variable(ca.Sparsity.lower(2)), opti.variable(0), opti.parameter(ca.Sparsity.diag(2))
    opti.set_value(P, ca.diag(ca.DM([1, 2])))
    opti.set_domain(L, "real")  # CasADi leaves it undefined for a sparse variable
    opti.set_linear_scale(L, 10)
    limit = L[1, 0] >= 3
    opti.subject_to(limit, 100)
    opti.minimize(ca.sumsqr(L - P) + ca.sumsqr(empty), 5)
    sol = scp.solve_opti(opti)
    close(sol.value(L), [[1, 0], [3, 2]])
    close([sol.f, sol.dual(limit)], [9, 6])


def test_no_objective_and_a_constraint_given_twice():
    opti = ca.Opti()
    x = opti.variable()
    twice = x**3 >= 8
    opti.subject_to([twice, twice])
    opti.set_initial(x, 1)
    assert scp.solve_opti(opti).value(x) >= 2
    opti.minimize(x)
    close(scp.solve_opti(opti).dual(twice), 1 / 12)


def test_the_solver_is_reused_until_the_problem_changes(builds):
    opti = ca.Opti()
    x, p = opti.variable(2), opti.parameter()
    opti.minimize((x[0] ** 2 - 1) ** 2 + (x[1] - p) ** 2)

    def solve(radius=5, **options):
        return scp.solve_opti(opti, [scp.soc(radius, 2 * x[1])], callback=lambda record: False, **options)

    for value, start in ((1, 2), (2, -2), (3, 2)):
        opti.set_value(p, value)
        opti.set_initial(x[0], start)
        close(solve().x, [np.sign(start), min(value, 2.5)])
    assert len(builds) == 1
    close(solve(radius=4).x, [1, 2])
    limit = x[1] <= 1
    opti.subject_to(limit)
    close(solve().x, [1, 1])
    opti.subject_to()
    opti.subject_to(limit)  # the same problem, with a new dual symbol
    close(solve().dual(limit), 4)
    opti.subject_to()
    opti.subject_to(x[1] <= 0)
    close(solve().x, [1, 0])
    opti.minimize(ca.sumsqr(x + 1))
    close(solve().x, [-1, -1])
    assert solve(max_iter=0).status == "max_iter"


def test_warm_start():
    opti, p, _ = nearest_point("double, nonlinear")
    cold = scp.solve_opti(opti)
    opti.set_value(p, 0.51)
    warm = scp.solve_opti(opti, warm=cold)
    close(warm.x, scp.solve_opti(opti).x)
    assert warm.iterations < cold.iterations
    assert cold.value(p) == 0.5
    opti.subject_to(ca.sumsqr(opti.x) <= 20)
    assert scp.solve_opti(opti, warm=warm).success
    opti.subject_to(opti.variable() == 1)
    with pytest.raises(scp.ModelError, match="warm has 9 variables"):
        scp.solve_opti(opti, warm=warm)


def test_the_opti_is_left_alone_and_is_not_kept_alive():
    opti, _, _ = nearest_point("double")
    reference = ipopt(opti)

    def state(opti):
        return str(opti), str(opti.initial()), opti.value(opti.x).tolist(), sorted(vars(opti))

    before = state(opti)
    sol = scp.solve_opti(opti, [scp.soc(1, opti.x)], callback=lambda record, opti=opti: False)
    assert state(opti) == before
    alive = weakref.ref(opti)
    del opti, reference
    gc.collect()
    assert alive() is None and sol.success


def test_changing_the_arrays_of_a_solution_does_not_change_its_values():
    opti, _, constraint = nearest_point("lower")
    sol = scp.solve_opti(opti)
    sol.x[:], sol.lam_g[:] = 0, 0
    close([sol.value(opti.x[0]), sol.dual(constraint)[1]], [2, 2.2])


def test_a_solution_pickles():
    opti, _, _ = nearest_point("double")
    sol = scp.solve_opti(opti)
    close(pickle.loads(pickle.dumps(sol)).value(opti.x), sol.x)


@pytest.mark.parametrize("duplicate", [lambda sol: pickle.loads(pickle.dumps(sol)), copy.copy, copy.deepcopy])
def test_a_pickle_or_a_copy_keeps_the_rows_and_signs_of_the_opti(duplicate):
    opti = ca.Opti()
    x, limit = opti.variable(2), opti.parameter()
    opti.minimize(-ca.sumsqr(x - 3), -1)
    opti.subject_to(x <= limit)
    opti.set_value(limit, 1)
    sol = duplicate(duplicate(scp.solve_opti(opti)))
    close(np.r_[sol.f, sol.g, sol.lam_x, sol.lam_g, sol.lam_p], [-8, 1, 1, 0, 0, -4, -4, -8])
    close(sol.sensitivity(), [[1], [1]])
    close(scp.solve_opti(opti, warm=sol).x, sol.value(x))


def test_parameters_outside_the_problem_need_a_value_only_when_asked_for():
    opti, _, _ = nearest_point("lower")
    unset, known = opti.parameter(), opti.parameter(2, 2)
    opti.set_value(known, TARGET[1:, :2])
    sol = scp.solve_opti(opti)
    close(sol.value(known), TARGET[1:, :2])
    with pytest.raises(scp.ModelError, match="has no value"):
        sol.value(unset)


FAULTS = {
    r"is an integer": lambda opti, x: opti.set_domain(x, "integer"),
    r"parameter opti\d+_p_1 \(test_opti.py:\d+\) has no value": lambda opti, x: opti.subject_to(x <= opti.parameter()),
    r"matrix inequality at test_opti.py:\d+.* not symmetric": lambda opti, x: opti.subject_to(opti.variable(2, 2) >= 0),
    r"bounds 2 and 1 leave no value for opti.g\[0\]": lambda opti, x: opti.subject_to(opti.bounded(2, x, 1)),
    r"'stray', which is no variable": lambda opti, x: {"cones": [scp.nonneg(ca.MX.sym("stray"))]},
    r"no variable or parameter of this Opti": lambda opti, x: {"cones": [scp.nonneg(ca.Opti().variable())]},
    r"is SX": lambda opti, x: {"cones": [scp.nonneg(ca.SX.sym("s"))]},
    r"cones\[0\] is a MX": lambda opti, x: {"cones": [x >= 0]},
    r"cones\[0\] is the set PSD": lambda opti, x: {"cones": [scp.PSD(2)]},
    r"takes no 'x0'": lambda opti, x: {"x0": 1},
    r"Did you mean 'max_iter'": lambda opti, x: {"maxiter": 1},
    r"callback must be a function": lambda opti, x: {"callback": 1},
    r"warm must be the Solution": lambda opti, x: {"warm": [1, 2]},
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_refused_also_after_a_good_solve(message):
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x))
    assert scp.solve_opti(opti).success
    keywords = FAULTS[message](opti, x) or {}
    with pytest.raises(scp.ModelError, match=message):
        scp.solve_opti(opti, **keywords)


def test_other_faults():
    with pytest.raises(scp.ModelError, match="must be a casadi.Opti"):
        scp.solve_opti({"x": ca.SX.sym("x")})
    opti, _, _ = nearest_point("lower")
    sol = scp.solve_opti(opti)
    with pytest.raises(scp.ModelError, match="not part of the solve"):
        sol.dual(opti.x >= 0)
    # CasADi 3.8 refuses this itself, and 3.7 leaves it to the solve.
    with pytest.raises((RuntimeError, scp.ModelError), match="Use ==, "):
        opti.subject_to(opti.x != 1)
        scp.solve_opti(opti)


def test_an_opti_without_variables_is_evaluated():
    opti = ca.Opti()
    span = opti.parameter()
    opti.set_value(span, 3)
    opti.minimize(span**2)
    sol = scp.solve_opti(opti, warm=scp.solve_opti(opti), initial=[])
    assert (sol.success, sol.f, sol.value(2 * span), sol.x.size, sol.sensitivity().shape) == (True, 9, 6, 0, (0, 1))
    assert scp.from_opti(opti).to_function("square", [span], [opti.f])(4) == 16
    assert scp.solve_opti(opti, [scp.nonneg(2 - span)]).status == "infeasible"


def test_the_solution_and_a_callback_follow_the_optis_rows():
    opti, seen = ca.Opti(), []
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x - 2))
    opti.subject_to([2 * x[0] <= 1, x[1] ** 2 <= 1])
    sol = scp.solve_opti(opti, callback=seen.append)
    close(sol.opti.value(sol.opti.x), [0.5, 1])
    close(sol.opti.value(sol.opti.lam_g), sol.lam_g)
    assert sol.opti.stats()["iter_count"] == sol.iterations and not opti.advanced.solved()
    close(seen[-1].g, [1, 1])
    close(seen[-1].lam_g, sol.lam_g)

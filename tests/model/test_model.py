"""The modelling interface: known answers, multipliers in the user's shape and sign, and agreement with nlpsol."""

from fractions import Fraction

import casadi as ca
import casadi.tools
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize_scalar

import casadi_scp as scp

TARGET = np.array([3.0, 4.0, 1.0])


@pytest.fixture(params=[ca.SX, ca.MX], ids=["SX", "MX"])
def kind(request):
    return request.param


def close(actual, expected, tolerance=1e-6):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, atol=tolerance)


def solved(*arguments, **keywords):
    sol = scp.solve(*arguments, **keywords)
    assert sol.status == "solved", sol.message
    return sol


def nearest(x, target=TARGET):
    """For this objective and the constraint x in K, x is the projection and sigma is x - target."""
    return {"x": x, "f": ca.sumsqr(x - ca.DM(target)) / 2}


def test_nonneg(kind):
    x = kind.sym("x", 2, 2)
    sol = solved(nearest(x, [[1, -2], [-3, 4]]), [scp.nonneg(x)])
    close(sol.value(x), [[1, 0], [0, 4]])
    close(sol.sigma[0], [0, 3, 2, 0])


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_soc_has_its_multiplier_in_the_users_units(kind, unit):
    x = kind.sym("x", 3)
    sol = solved(nearest(x), [scp.soc(unit * x[2], unit * x[:2])])
    close(sol.x, [1.8, 2.4, 3])
    close(unit * sol.sigma[0], [2, -1.2, -1.6])


def test_rotated_soc(kind):
    x = kind.sym("x", 2)
    sol = solved({"x": x, "f": x[0] + 4 * x[1]}, [scp.rotated_soc(x[0], x[1], [2, 2])])
    close(sol.x, [4, 1])
    close(sol.sigma[0], [1, 4, -2, -2])


def as_real(parts):
    """A real symmetric matrix with the eigenvalues of a real, complex or quaternion Hermitian one."""
    a, b, c, d = [*parts, *np.zeros((4 - len(parts), *parts[0].shape))]
    return np.block([[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]])


def hermitian_problem(kind, count, order, used):
    """The nearest Hermitian matrix to a random one, of whose `count` parts the first `used` are not zero."""
    signs = [1] + [-1] * (count - 1)
    random = np.random.default_rng(count).normal(size=(used, order, order))
    target = np.zeros((count, order, order))
    target[:used] = [part + sign * part.T for part, sign in zip(random, signs, strict=False)]
    x = kind.sym("x", order, count * order)
    parts = [(part + sign * part.T) / 2 for part, sign in zip(ca.horzsplit(x, order), signs, strict=True)]
    return nearest(x, np.hstack(list(target))), parts, target


@pytest.mark.parametrize(
    ("constraint", "count", "order"),
    [(scp.psd, 1, 4), (scp.hermitian_psd, 2, 4), (scp.quaternion_psd, 4, 4), (scp.albert, 8, 3)],
)
def test_matrix_cones_project(kind, constraint, count, order):
    used = min(count, 2 if count == 8 else 4)
    nlp, parts, target = hermitian_problem(kind, count, order, used)
    values, vectors = np.linalg.eigh(as_real(target[:used]))
    expected = np.zeros_like(target)
    expected[:used] = ((vectors * np.maximum(values, 0)) @ vectors.T)[:, :order].reshape(4, order, order)[:used]
    sol = solved(nlp, [constraint(*parts)])
    close([sol.value(part) for part in parts], expected)
    sigma = expected - target
    close(sol.sigma[0], sigma[0] if count == 1 else sigma[0] + 1j * sigma[1] if count == 2 else sigma)
    assert scp.certify(nlp, [constraint(*parts)], x=sol.x, sigma=sol.sigma).error <= 1e-8


def test_albert_with_all_eight_parts_meets_moreaus_conditions(kind):
    nlp, parts, target = hermitian_problem(kind, 8, 3, 8)
    sol = solved(nlp, [scp.albert(*parts)])
    point, sigma = np.array([sol.value(part) for part in parts]), sol.sigma[0]
    close(sigma, point - target)
    close(np.sum(point * sigma), 0, 1e-5)
    for matrix in (point, sigma):
        close(scp.Albert().eigenvalues(scp.Albert().pack(matrix))[0], 0)


def test_a_matrix_that_is_symmetric_only_in_value(kind):
    entries, A = kind.sym("P", 3), ca.DM([[-1, 2], [0, -3]])
    P = ca.blockcat([[entries[0], entries[1]], [entries[1], entries[2]]])
    sol = solved({"x": entries, "f": ca.trace(P)}, [scp.psd(-A.T @ P - P @ A - np.eye(2))])
    close(sol.value(P), [[1 / 2, 1 / 4], [1 / 4, 1 / 3]])


def test_a_matrix_of_parameters_must_be_symmetric_in_each_call(kind):
    t, P, Q = kind.sym("t"), kind.sym("P", 2, 2), kind.sym("Q", 2, 2)
    solver = scp.Solver({"x": t, "p": ca.horzcat(P, Q), "f": t}, [scp.hermitian_psd(t * np.eye(2) - P, Q)])
    close(solver(p=[[1, 3, 0, 4], [3, 1, -4, 0]]).x, [6])
    with pytest.raises(scp.ModelError, match="The real part of cones.0.* is not symmetric"):
        solver(p=[[1, 3, 0, 4], [2, 1, -4, 0]])


def test_the_stacked_form_mixes_with_constraints(kind):
    x = kind.sym("x", 6)
    M = ca.blockcat([[x[3], 1], [1, x[4]]])
    nlp = {"x": x, "f": ca.sumsqr(x[:3] - TARGET) / 2 + x[3] + 4 * x[4] + x[5]}
    stacked = {**nlp, "G": ca.vertcat(x[2], x[:2], scp.svec(M))}
    for sol in (
        solved(nlp, [scp.soc(x[2], x[:2]), scp.nonneg(x[5] - 7), scp.psd(M)]),
        solved(stacked, [scp.SecondOrder(3), scp.nonneg(x[5] - 7), scp.PSD(2)]),
    ):
        close(sol.x, [1.8, 2.4, 3, 2, 0.5, 7])
        for sigma, expected in zip(sol.sigma, ([2, -1.2, -1.6], [1], [[1, -2], [-2, 4]]), strict=True):
            close(sigma, expected)


@pytest.mark.parametrize(
    "cone", [scp.Nonnegative(4), scp.HermitianPSD(3), scp.QuaternionPSD(2), scp.Albert()], ids=repr
)
def test_each_set_of_the_stacked_form(cone):
    x, target = ca.SX.sym("x", cone.dim), np.random.default_rng(0).normal(size=cone.dim)
    close(solved({**nearest(x, target), "G": x}, [cone]).x, cone.project(target))


def test_svec_keeps_inner_products():
    A, B = np.array([[1.0, 2], [2, 3]]), np.array([[4.0, -1], [-1, 5]])
    close(scp.svec(A), [1, 2 * np.sqrt(2), 3])
    close(scp.svec(A) @ scp.svec(B), np.sum(A * B))


def agrees_with_ipopt(solver, nlp, **arguments):
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    sol, reference = solver(**arguments), ca.nlpsol("reference", "ipopt", nlp, options)(**arguments)
    assert sol.success
    for name, value in reference.items():
        close(np.ravel(sol[name]), value.full().ravel(), 1e-5)


def hock_schittkowski_71(kind):
    x, p = kind.sym("x", 4), kind.sym("p")
    g = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p)
    return {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + x[2], "g": g}


def test_bounds_change_between_calls_as_for_nlpsol(kind):
    nlp = hock_schittkowski_71(kind)
    solver = scp.Solver(nlp)
    for bounds in (
        {"lbx": 1, "ubx": 5, "lbg": [25, 0], "ubg": [np.inf, 0]},
        {"lbx": 1, "ubx": 5, "lbg": [25, -1e20], "ubg": [25, -5]},
        {"lbx": [1, 4, 1, 1], "ubx": [1e20, 4, 5, 5], "lbg": [25, -1], "ubg": [30, 1]},
        {"lbx": [1, 2, 3, 4]},
        {"lbx": 1, "ubx": 5, "lbg": [25, 0], "ubg": [np.inf, 0]},
    ):
        agrees_with_ipopt(solver, nlp, x0=[1, 5, 5, 1], p=40, **bounds)


def test_the_signs_of_all_multipliers(kind):
    x = kind.sym("x", 5)
    nlp = {"x": x, "f": ca.dot(ca.DM([1, -2, 3, -4, 5]), x), "h": x[2] - 1, "g": x[3]}
    lbx, ubx = [0, *[-np.inf] * 4], [np.inf, 0, *[np.inf] * 3]
    sol = solved(nlp, [scp.nonneg(x[4])], lbx=lbx, ubx=ubx, ubg=1)
    close(np.r_[sol.lam_x, sol.lam_h, sol.lam_g, sol.sigma[0]], [-1, 2, 0, 0, 0, -3, 4, 5])
    assert isinstance(sol.f, float) and sol["x"] is sol.x


@pytest.mark.parametrize("expand", [None, False])
@pytest.mark.parametrize("parallel", ["serial", "unroll", "thread"])
def test_a_mapped_function(parallel, expand):
    s, a = ca.SX.sym("s", 2), ca.SX.sym("a")
    step = ca.Function("step", [s, a], [s + 0.2 * ca.vertcat(s[1], a - ca.sin(s[0]))])
    X, U = ca.MX.sym("X", 2, 11), ca.MX.sym("U", 1, 10)
    g = ca.veccat(X[:, 1:] - step.map(10, parallel)(X[:, :-1], U), X[:, 0] - 1)
    nlp = {"x": ca.veccat(X, U), "f": ca.sumsqr(X) + ca.sumsqr(U), "g": g}
    agrees_with_ipopt(scp.Solver(nlp, expand=expand), nlp, lbg=0, ubg=0)


def test_an_interpolant_in_a_cone():
    grid, x = np.linspace(-1, 4, 11), ca.MX.sym("x", 2)
    square = ca.interpolant("square", "bspline", [grid], grid**2)
    sol = solved(
        {"x": x, "f": -x[0]}, [scp.psd(ca.blockcat([[1, square(x[0])], [square(x[0]), x[1]]]))], x0=1, ubx=[3, 16]
    )
    close(sol.x, [2, 16])


def test_an_integrator_in_a_cone():
    s, a = ca.SX.sym("s"), ca.SX.sym("a")
    flow = ca.integrator("flow", "cvodes", {"x": s, "p": a, "ode": -a * s}, 0, 1, {"abstol": 1e-12, "reltol": 1e-12})
    x = ca.MX.sym("x")
    sol = solved({"x": x, "f": x}, [scp.soc(0.5, [flow(x0=1, p=x)["xf"], 0.3])], tol=1e-7)
    close(sol.x, [-np.log(0.4)])


def test_a_rootfinder_and_a_linear_solve():
    z, x = ca.MX.sym("z"), ca.MX.sym("x", 2)
    root = ca.rootfinder("root", "newton", ca.Function("cubic", [z, x], [z**3 + z - x[0]]))
    y = ca.solve(ca.diag(x) + 1, ca.DM([1, 2]), "qr")
    nlp = {"x": x, "f": (root(0, x) - 1) ** 2 + (y[1] - 0.5) ** 2}
    close(solved(nlp, x0=1, lbx=0.5).x, [2, 8 / 3], 1e-5)


class Cosh(ca.Callback):
    def __init__(self):
        super().__init__()
        self.points = []
        self.construct("cosh", {"enable_fd": True})

    def eval(self, arguments):
        self.points.append(float(arguments[0]))
        return [np.cosh(self.points[-1])]


def test_a_callback_with_finite_differences():
    x, cosh = ca.MX.sym("x"), Cosh()
    sol = solved({"x": x, "f": cosh(x) - 3 * x}, [scp.soc(10, [cosh(x), x])], tol=1e-6)
    close(sol.x, [minimize_scalar(lambda t: np.cosh(t) - 3 * t).x], 1e-5)
    assert cosh.points


def test_pieces_of_a_split_symbol():
    x = ca.MX.sym("x", 4)
    v, t = ca.vertsplit(x, [0, 3, 4])
    close(solved({"x": x, "f": ca.sumsqr(x)}, [scp.nonneg([v[1] - 1, t - 2])]).x[[1, 3]], [1, 2])


FORMATS = {
    "list": [1, 2, 3],
    "tuple": (1, 2.0, Fraction(3)),
    "range": range(1, 4),
    "int8": np.array([1, 2, 3], np.int8),
    "float32": np.array([1, 2, 3], np.float32),
    "big-endian": np.array([1, 2, 3], ">f8"),
    "strided": np.array([3.0, 0, 2, 0, 1])[::-2],
    "column": np.array([[1], [2], [3]]),
    "row": np.array([[1, 2, 3]]),
    "DM": ca.DM([1, 2, 3]),
    "pieces": [ca.DM([1, 2]), 3],
    "sparse": sparse.csr_matrix([[1, 2, 3]]),
}


@pytest.mark.parametrize("name", FORMATS)
def test_number_formats(name):
    x, p, numbers = ca.SX.sym("x", 3, 3), ca.SX.sym("p", 3), FORMATS[name]
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x[:, 0] - p) + ca.sumsqr(x[:, 1:]), "g": x[:, 1]}
    sol = solved(nlp, [scp.soc(x[0, 2], numbers)], p=numbers, lbg=numbers, x0=np.float32(1))
    close(sol.x[:7], [1, 2, 3, 1, 2, 3, np.sqrt(14)])


def test_matrices_of_numbers_follow_matrices_of_symbols(kind):
    X, P, numbers = kind.sym("X", 2, 3), kind.sym("P", 2, 3), np.arange(1.0, 7).reshape(2, 3)
    nlp = {"x": X, "p": P, "f": ca.sumsqr(X - P), "g": X}
    close(solved(nlp, p=numbers, x0=numbers, lam_x0=0 * numbers).value(X), numbers)
    close(solved(nlp, lbx=numbers).value(X), numbers)
    close(solved(nlp, lbg=numbers).value(X), numbers)


def test_arguments_and_results_are_not_shared():
    x, start = ca.SX.sym("x", 3), np.zeros(3)
    solver = scp.Solver(nearest(x))
    first = solver(x0=start)
    solver(x0=start, ubx=0)
    close(first.x, TARGET)
    assert not start.any()


def test_lists_and_structures_of_symbols():
    a, b = ca.MX.sym("a"), ca.MX.sym("b")
    close(solved({"x": [a, b], "f": a + b, "g": [a - b]}, scp.psd([[a, 1], [1, b]]), lbg=0, ubg=0).x, [1, 1])
    variables = casadi.tools.struct_symSX(["a", "b"])
    lower = variables(1)
    lower["b"] = 2
    close(solved({"x": variables, "f": ca.sumsqr(variables.cat)}, lbx=lower).x, [1, 2])


def test_no_cones_and_empty_cones(kind):
    x = kind.sym("x", 3)
    for cones in ([], (), None):
        sol = solved({**nearest(x), "g": [], "h": kind(), "p": []}, cones)
        close(sol.x, TARGET)
        assert sol.sigma == [] and sol.g.shape == sol.lam_h.shape == sol.lam_p.shape == (0,)
    sol = solved(nearest(x), [scp.nonneg([]), scp.psd(kind(0, 0)), scp.soc(x[0] - 5, []), scp.Nonnegative(0)])
    close(sol.x, [5, 4, 1])
    assert [sigma.shape for sigma in sol.sigma] == [(0,), (0, 0), (1,), (0,)]


def test_matrices_of_order_one(kind):
    x = kind.sym("x", 3)
    sol = solved(nearest(x), [scp.psd(x[0] - 5), scp.hermitian_psd(x[1] - 5, 0), scp.quaternion_psd(x[2] - 5, 0, 0, 0)])
    for sigma, expected in zip(sol.sigma, ([[2]], [[1 + 0j]], [[[4]], [[0]], [[0]], [[0]]]), strict=True):
        close(sigma, expected)


def test_constant_constraints(kind):
    x, p = kind.sym("x", 3), kind.sym("p")
    cones = [scp.psd(np.eye(2)), scp.nonneg(0), scp.soc(p, [3, 4], name="reach")]
    solver = scp.Solver({**nearest(x), "p": p, "h": 0, "g": 1}, cones)
    for radius in (6, 5):
        sol = solver(p=radius, lbg=0)
        assert sol.success
        close(sol.x, TARGET)
    for culprit, sol in (("'reach'", solver(p=4)), ("g[0]", solver(p=6, lbg=2))):
        assert sol.status == "infeasible" and culprit in sol.message


@pytest.mark.parametrize("objective", [{}, {"f": 0}, {"f": None}, {"f": 7.5}])
def test_a_missing_or_constant_objective(kind, objective):
    x = kind.sym("x", 3)
    sol = solved({"x": x, **objective}, [scp.soc(1, x[:2] - 5)])
    assert np.linalg.norm(sol.x[:2] - 5) <= 1 + 1e-8 and sol.f == (objective.get("f") or 0)


def test_value(kind):
    x, p = kind.sym("x", 3), kind.sym("p")
    sol = solved({**nearest(x), "p": p}, p=2)
    assert isinstance(sol.value(p * x[0]), float)
    close(sol.value(p * x.T), 2 * TARGET)
    close(sol.value(ca.diag(x)), np.diag(TARGET))
    close(sol.value([x[1], 5]), [4, 5])

"""Bad input raises ModelError before any solving, and the message says what is wrong and where."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp
from casadi_scp.model import memory


@pytest.fixture(params=[ca.SX, ca.MX], ids=["SX", "MX"])
def m(request):
    """Symbols of one kind, a good `nlp`, a symbol `y` that it lacks, and one of the `other` kind."""
    kind = request.param
    x, p = kind.sym("x", 3), kind.sym("p", 2)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x), "g": x[:2] - p}
    other = (ca.MX if kind is ca.SX else ca.SX).sym("other")
    return SimpleNamespace(kind=kind, x=x, p=p, nlp=nlp, y=kind.sym("y"), other=other, D=ca.diag(x))


def refused(message, function, *arguments, **keywords):
    with pytest.raises(scp.ModelError) as caught:
        function(*arguments, **keywords)
    assert message in str(caught.value)


def test_it_is_a_value_error():
    with pytest.raises(ValueError, match="no 'x'"):
        scp.solve({})


PROBLEMS = {
    "nlp must be a dict": lambda m: [m.x],
    "scp.solve_opti": lambda m: ca.Opti(),
    "nlp is a Function": lambda m: ca.Function("nlp", [m.x], [m.x]),
    "unknown key 'objective'": lambda m: {"x": m.x, "objective": 0},
    "nlp has no 'x'": lambda m: {"f": 0},
    "nlp['x'] is empty": lambda m: {"x": m.kind(0, 1)},
    "nlp['x'] must be a dense SX or MX symbol": lambda m: {"x": 2 * m.x},
    "nlp['p'] must be a dense SX or MX symbol": lambda m: {"x": m.x, "p": [1, 2]},
    "appears twice": lambda m: {"x": m.x, "p": m.x},
    "nlp['f'] must be a scalar, but has shape (3, 1)": lambda m: {"x": m.x, "f": m.x},
    "nlp['f'] must be a real number": lambda m: {"x": m.x, "f": lambda x: x},
    "nlp['f'] contains NaN": lambda m: {"x": m.x, "f": np.nan},
    "nlp['f'] depends on the free symbol 'y'": lambda m: {"x": m.x, "f": m.y},
    "nlp['g'] depends on the free symbol 'y'": lambda m: {"x": m.x, "g": m.x * m.y},
    "nlp['h'] depends on the free symbol 'y'": lambda m: {"x": m.x, "h": m.y},
    "Use one of them throughout": lambda m: {"x": m.x, "g": m.other},
    "nlp['g'] cannot be stacked": lambda m: {"x": m.x, "g": [m.x, m.other]},
    "nlp['g'] has 3 dimensions": lambda m: {"x": m.x, "g": np.zeros((2, 2, 2))},
    "nlp['g'] holds a comparison": lambda m: {"x": m.x, "g": [m.x[0] <= 1, m.x[1] >= 2]},
    "nlp['h'] holds a comparison": lambda m: {"x": m.x, "h": m.x == 1},
    "nlp['G'] has 3 rows, but the sets in cones take 0": lambda m: {"x": m.x, "G": m.x},
}


@pytest.mark.parametrize("message", PROBLEMS)
def test_nlp(m, message):
    refused(message, scp.Solver, PROBLEMS[message](m))


def corner(m, entry):
    return ca.blockcat([[m.x[0], entry], [0, m.x[1]]])


CONES = {
    "cones must be a list": lambda m: {"tol": 1e-6},
    "cones[1] is a list": lambda m: [scp.nonneg(m.x), [scp.nonneg(m.x)]],
    "Use a constraint such as": lambda m: [m.x >= 0],
    "nlp['G'] has 0 rows, but the sets in cones take 6": lambda m: [scp.PSD(3)],
    "size of SecondOrder must be an integer": lambda m: [scp.SecondOrder(2.5)],
    "`v` of nonneg 'floor' holds a comparison": lambda m: [scp.nonneg(m.x >= 1, name="floor")],
    "`M` of psd holds a comparison": lambda m: [scp.psd(m.D - 1 >= 0)],
    "`t` of soc 'tilt' must be a scalar, but has shape (3, 1)": lambda m: [scp.soc(m.x, 1, name="tilt")],
    "`t` of soc contains NaN or an infinity": lambda m: [scp.soc(np.inf, m.x)],
    "`v` of soc must be a vector": lambda m: [scp.soc(1, m.D)],
    "`b` of rotated_soc must be a scalar": lambda m: [scp.rotated_soc(1, m.x, m.x)],
    "`M` of psd must be square, but has shape (3, 2)": lambda m: [scp.psd(m.D[:, :2])],
    "`M` of psd must be a real number": lambda m: [scp.psd(1j * np.eye(2))],
    "cones[0] ('gain') is not symmetric: entry (0, 1)": lambda m: [scp.psd(corner(m, m.x[2]), name="gain")],
    "cones[1] (psd) is not symmetric": lambda m: [scp.psd(m.D), scp.psd(corner(m, 1e-6 * m.x[2] + m.p[0]))],
    "cones[0] (psd) is not symmetric": lambda m: [scp.psd([[1, 2], [0, 1]])],
    "cones[0] (psd) depends on the free symbol 'y'": lambda m: [scp.psd(corner(m, m.y))],
    "cones[0] ('far') depends on the free symbol 'y'": lambda m: [scp.soc(m.y, m.x, name="far")],
    "Use one of them throughout": lambda m: [scp.soc(m.other, m.x)],
    "`imag` of hermitian_psd must have the real part's shape": lambda m: [scp.hermitian_psd(m.D, np.zeros((2, 2)))],
    "Imaginary part 1 of cones[0] (hermitian_psd) is not skew": lambda m: [scp.hermitian_psd(m.D, m.D)],
    "Imaginary part 3 of cones[0] (quaternion_psd) is not skew": lambda m: [scp.quaternion_psd(m.D, 0, 0, m.D)],
    "parts of albert must be 3x3": lambda m: [scp.albert(np.eye(2), *[0] * 7)],
    "`M` of svec is not symmetric": lambda m: [scp.nonneg(scp.svec(corner(m, m.x[2])))],
}


@pytest.mark.parametrize("message", CONES)
def test_cones(m, message):
    refused(message, lambda: scp.Solver(m.nlp, CONES[message](m)))


def test_an_unsymmetric_matrix_with_an_interpolant_is_refused_by_every_call():
    x = ca.MX.sym("x")
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [1, 2, 4])
    solver = scp.Solver({"x": x}, [scp.psd(ca.blockcat([[1, table(x)], [0, 1]]))])
    for _ in range(2):
        refused("is not symmetric", solver)


ARGUMENTS = {
    "x0 has shape (2,), but must be a scalar or have 3 entries": {"x0": [1, 2]},
    "x0 has shape (3, 3)": {"x0": np.eye(3)},
    "p has shape (3,), but must be a scalar or have 2 entries": {"p": [1, 2, 3]},
    "ubg has shape (3,)": {"ubg": [1, 2, 3]},
    "lbx has shape (0,)": {"lbx": []},
    "x0[1] is nan": {"x0": [0, np.nan, 0]},
    "p[0] is inf": {"p": np.inf},
    "lbx[2] is NaN": {"lbx": [0, 0, np.nan]},
    "ubg[1] is NaN": {"ubg": [0, None]},
    "lbx[1] = 2 and ubx[1] = 1 leave no value": {"lbx": [0, 2, 0], "ubx": 1},
    "lbg[0] = inf and ubg[0] = inf leave no value": {"lbg": 1e19},
    "x0 is symbolic": {"x0": ca.SX.sym("start", 3)},
    "x0 must be a real number": {"x0": ["1", "2", "3"]},
    "p must be a real number": {"p": [1j, 0]},
    "ubx must be a real number": {"ubx": 10**400},
    "lbx must be a real number or a rectangular array": {"lbx": [[1, 2], [3]]},
    "lam_g0 has shape (3,)": {"lam_g0": [1, 2, 3]},
    "sigma0 must be a list with one entry for each of the 2 cones": {"sigma0": [1]},
    "sigma for cones[0] (soc) has shape (2,)": {"sigma0": [[1, 2], np.eye(3)]},
    "sigma for cones[1] (hermitian_psd) has shape": {"sigma0": [0, np.eye(2)]},
    "sigma for cones[1] (hermitian_psd) must be a real number": {"sigma0": [0, [[1, 2], [3]]]},
    "warm must be the Solution": {"warm": {"x": [1, 2, 3]}},
    "Did you mean 'lbx'?": {"lbxx": 0},
    "'tol' is an option": {"tol": 1e-6},
}


@pytest.mark.parametrize("message", ARGUMENTS)
def test_arguments_are_refused_and_the_solver_still_works(m, message):
    records = []
    solver = scp.Solver(m.nlp, [scp.soc(5, m.x), scp.hermitian_psd(m.D, 0)], callback=records.append)
    refused(message, solver, **ARGUMENTS[message])
    assert not records
    assert np.allclose(solver(lbx=1).x, 1)


OPTIONS = [
    ("Did you mean 'max_iter'?", {"maxiter": 5}),
    ("Did you mean 'max_iter'?", {"ipopt.max_iter": 5}),
    ("Did you mean 'tol'?", {"tolerance": 1e-6}),
    ("Did you mean 'verbose'?", {"print_level": 5}),
    ("Pass each option as a keyword", {"ipopt": {"tol": 1e-6}}),
    ("Choose from 'acceptable_tol', 'barrier'", {"zzz": 1}),
    ("Pass it to the call", {"x0": 1}),
    ("Did you mean 'ipm'?", {"method": "IPM"}),
    ("Did you mean 'rootfinder'?", {"subsolver": "root_finder"}),
    ("Did you mean 'entropy'?", {"barrier": "entropic"}),
    ("subproblem of method='al'", {"subsolver": "ipopt"}),
    ("has only barrier='log'", {"subsolver": "native", "barrier": "power"}),
    *(("tol must be a number strictly between 0 and 1", {"tol": tol}) for tol in (0, 1, "1e-6", np.nan, True)),
    *(("max_iter must be a whole number", {"max_iter": count}) for count in (-1, 2.5, np.inf)),
    *(("max_time must be a number of seconds", {"max_time": seconds}) for seconds in (-1, np.nan)),
    ("rho_increase must be a number strictly between 1 and inf", {"rho_increase": 0.5}),
    ("verbose must be True or False", {"verbose": "yes"}),
    ("callback must be a function", {"callback": 1}),
]


@pytest.mark.parametrize(("message", "options"), OPTIONS)
def test_options(message, options):
    refused(message, scp.Solver, {"x": ca.SX.sym("x")}, **options)


def test_warm_from_another_problem(m):
    refused("other sizes or cones", scp.solve, m.nlp, [scp.soc(1, m.x)], warm=scp.solve(m.nlp))


def test_value_and_certify(m):
    sol = scp.solve(m.nlp)
    refused("depends on 'y', which is not in nlp['x']", sol.value, m.y)
    refused("but the model is not", sol.value, m.other)
    refused("x has shape (2,)", scp.certify, m.nlp, x=[1, 2])
    refused("lam_g[0] is nan", scp.certify, m.nlp, x=0, lam_g=np.nan)


def test_a_problem_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(memory, "_ADDRESSABLE", 2**27)
    x = ca.MX.sym("x", 120 * 121 // 2)
    with pytest.raises(scp.ModelError, match=r"too large: .* about \d.* GB"):
        scp.Solver({"x": x, "f": ca.sum1(x), "G": x}, [scp.PSD(120)])


@pytest.mark.parametrize(("kind", "expand"), [(ca.SX, None), (ca.MX, False)])
def test_the_square_of_too_long_a_sum_is_refused_before_its_hessian_is_built(kind, expand, monkeypatch):
    monkeypatch.setattr(memory, "_ADDRESSABLE", 2**27)
    x = kind.sym("x", 3000)
    refused("Give the long sum a variable of its own", scp.Solver, {"x": x, "f": ca.sum1(x) ** 2}, expand=expand)

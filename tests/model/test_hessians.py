"""The option `hessian`, and the residuals nlp["r"]."""

import pickle
from importlib import import_module
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import scipy.optimize
from c_programs import compile_c, needs_c, read_demo, run
from numpy.testing import assert_allclose
from staged_models import copies_in, shooting

import casadi_scp as scp
from casadi_scp.extension import library
from casadi_scp.model.evaluator import Evaluator
from casadi_scp.model.model import Model

HESSIANS = ["auto", "exact", "gauss_newton", "quasi_newton"]
native = pytest.mark.skipif(not library.AVAILABLE, reason="needs the C library")


class External(ca.Callback):
    """A NumPy function of a 2-vector, with as many derivatives as are given."""

    def __init__(self, height, value, *derivatives):
        super().__init__()
        self.height, self.value = height, value
        self.slope = External(2, *derivatives) if derivatives else None
        self.construct("external", {})

    def get_sparsity_in(self, k):
        return ca.Sparsity.dense(2)

    def get_sparsity_out(self, k):
        return ca.Sparsity.dense(self.height)

    def eval(self, arguments):
        return [self.value(arguments[0].full().ravel())]

    def has_jacobian(self):
        return self.slope is not None

    def get_jacobian(self, name, inputs, outputs, options):
        x = ca.MX.sym("x", 2)
        return ca.Function(name, [x, ca.MX.sym("value")], [self.slope(x).T], inputs, outputs)


ROSENBROCK = External(1, scipy.optimize.rosen, scipy.optimize.rosen_der)


def decay_fit(kind=ca.SX, count=30):
    """A fit of a decay, with a term in f beside the residuals, one of which is affine."""
    x, p, times = kind.sym("x", 3), kind.sym("p"), np.linspace(0.1, 2.3, count)
    data = 2 * np.exp(-1.3 * times) + 0.02 * np.random.default_rng(0).normal(size=count)
    r = ca.vertcat(x[0] * ca.exp(-x[1] * ca.DM(times)) - ca.DM(data), x[2] - p)
    return {"x": x, "p": p, "f": 0.01 * ca.cosh(x[2]), "r": r, "g": ca.sin(x[0]) * x[1]}, [scp.soc(2.2, x)]


@native
@pytest.mark.parametrize("hessian", HESSIANS[1:])
@pytest.mark.parametrize("name", ["rocket", "drone"])
def test_each_hessian_reaches_the_known_optimum(name, hessian, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    case = import_module("problems").SUITE[name]()
    solution = case.solver(hessian=hessian, tol=1e-6)(**case.args)
    assert solution.success and import_module("peers").is_right(case, solution.x)


@native
@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize("hessian", HESSIANS)
def test_residuals_add_half_their_square_and_end_on_the_same_certificate(hessian, method):
    nlp, cones = decay_fit()
    written_out = {key: nlp[key] for key in "xpg"} | {"f": nlp["f"] + ca.sumsqr(nlp["r"]) / 2}
    expected = scp.solve(written_out, cones, p=0.5, x0=1)
    solution = scp.solve(nlp, cones, p=0.5, x0=1, hessian=hessian, method=method)
    assert solution.success and solution.f == pytest.approx(expected.f, abs=1e-7)
    assert_allclose(solution.x, expected.x, atol=1e-6)
    multipliers = {"lam_x": solution.lam_x, "lam_g": solution.lam_g, "sigma": solution.sigma}
    assert scp.certify(nlp, cones, p=0.5, x0=1, x=solution.x, **multipliers).error < 1e-7


@pytest.mark.parametrize(("kind", "count", "expand"), [(ca.SX, 3, None), (ca.SX, 60, None), (ca.MX, 30, False)])
def test_the_gauss_newton_matrix(kind, count, expand):
    nlp, cones = decay_fit(kind, count)
    model, x, point = Model(nlp, cones, expand, "gauss_newton"), nlp["x"], np.array([0.3, 0.7, -0.4])
    slope, whole = ca.jacobian(nlp["r"], x), nlp["f"] + ca.sumsqr(nlp["r"]) / 2
    outputs = [whole, ca.gradient(whole, x), slope.T @ slope + ca.hessian(nlp["f"], x)[0]]
    f, gradient, hessian = map(ca.DM.full, ca.Function("reference", [x, nlp["p"]], outputs)(point, 0.5))
    found = Evaluator(model.derivatives(), np.array([0.5])).expand(point, 3.0, 0.6)
    assert found.f == pytest.approx(f.item(), rel=1e-13)
    assert_allclose(found.gradient, gradient.ravel(), rtol=1e-13)
    assert_allclose(found.hessian.toarray(), 0.6 * hessian, rtol=1e-13)
    assert (max(copies_in(model)) > 1) == (kind is ca.SX and count == 60)


@pytest.mark.parametrize("size", [2, 80])
def test_affine_residuals_leave_the_objective_quadratic(size):
    x = ca.SX.sym("x", size)
    model = Model({"x": x, "r": ca.vertcat(2 * x - 1, 3, x[0])}, hessian="gauss_newton")
    found = Evaluator(model.derivatives(), np.zeros(0)).expand(np.ones(size))
    assert model.derivatives().quadratic and found.f == pytest.approx((size + 10) / 2)
    assert_allclose(found.hessian.toarray(), np.diag([5] + [4] * (size - 1)))


@native
@pytest.mark.parametrize("hessian", HESSIANS[2:])
def test_sensitivities_use_the_exact_hessian(hessian):
    slopes = []
    for choice in ("exact", hessian):
        p, function = ca.MX.sym("p"), scp.Solver(*decay_fit(), hessian=choice).function()
        slopes.append(ca.Function("slope", [p], [ca.jacobian(function(x0=1, p=p)["x"], p)])(0.5).full())
    assert np.abs(slopes[0]).max() > 0.1
    assert_allclose(*slopes, atol=1e-6)


@needs_c
def test_generated_c_takes_the_same_quasi_newton_steps(tmp_path):
    solver = scp.Solver(*decay_fit(), hessian="quasi_newton", max_iter=5)
    solver.generate(tmp_path, name="fit", p=0.5, x0=1)
    compile_c(tmp_path, "fit.c", "fit_demo.c", "-lm", "-o", "demo")
    _, _, x = read_demo(run("sh", "-c", "./demo || true", folder=tmp_path))
    assert_allclose(x, solver(p=0.5, x0=1).x, atol=1e-9)
    assert np.abs(x - scp.solve(*decay_fit(), p=0.5, x0=1, max_iter=5).x).max() > 1e-7


@native
def test_a_solve_does_not_remember_the_last():
    solver = scp.Solver(*decay_fit(), hessian="quasi_newton")
    first, _, again = (solver(p=p, x0=1) for p in (0.5, 2.0, 0.5))
    assert first.x.tolist() == again.x.tolist() == pickle.loads(pickle.dumps(solver))(p=0.5, x0=1).x.tolist()


@native
def test_a_function_with_first_derivatives_only():
    x = ca.MX.sym("x", 2, 3)
    nlp = {"x": x, "f": 2 * ca.sum2(ROSENBROCK.map(3)(x)) + ca.cosh(x[0, 0] - 1), "g": ROSENBROCK(x[:, 1] / 2)}
    solution = scp.solve(nlp, ubg=100)
    assert solution.success
    assert_allclose(solution.x, 1, atol=1e-5)
    assert np.diff(solution._model.derivatives().secants.start).tolist() == [2] * 4


def test_the_memory_of_quasi_newton_is_linear_in_the_horizon():
    for expand in (None, False):
        short, long = (Model(shooting(n, "serial"), (), expand, "quasi_newton").derivatives() for n in (20, 200))
        assert long.secants.memory == 10 * short.secants.memory > 0
        assert long.hessian_row.size <= 10 * short.hessian_row.size


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (ROSENBROCK, {"hessian": "exact"}, "no second derivatives.*'quasi_newton'"),
        (ROSENBROCK, {"subsolver": "rootfinder"}, "Quasi-Newton needs subsolver='native'"),
        (External(1, scipy.optimize.rosen), {}, "no derivatives.*enable_fd"),
        (External(1, scipy.optimize.rosen), {"hessian": "exact"}, "no derivatives.*enable_fd"),
        (ROSENBROCK, {"hessian": "gauss-newton"}, "gauss_newton"),
    ],
)
def test_what_is_missing_is_named(function, options, message):
    x = ca.MX.sym("x", 2)
    with pytest.raises(scp.ModelError, match=message):
        scp.Solver({"x": x, "f": function(x)}, **options)


def test_a_function_of_parameters_without_derivatives_is_named():
    x, p, function = ca.MX.sym("x"), ca.MX.sym("p", 2), External(1, scipy.optimize.rosen)
    with pytest.raises(scp.ModelError, match="no derivatives.*enable_fd"):
        scp.Solver({"x": x, "p": p, "f": (x - function(p)) ** 2})


def test_gauss_newton_needs_no_second_derivatives_on_any_route():
    x = ca.MX.sym("x", 2)
    nlp = {"x": x, "r": ca.vertcat(ROSENBROCK(x) - 1, x[0])}
    solution = scp.solve(nlp, x0=[0.1, 0.1], hessian="gauss_newton", subsolver="rootfinder")
    assert solution.success and solution.f < 1e-8


def test_a_free_symbol_in_the_residuals_is_named():
    x = ca.SX.sym("x")
    with pytest.raises(scp.ModelError, match=r"nlp\['r'\] depends on the free symbol 'z'"):
        scp.Solver({"x": x, "r": x - ca.SX.sym("z")})

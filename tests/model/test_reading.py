"""A model is read as it was written: its values keep their rounding, and its degree comes from its operations."""

import casadi as ca
import numpy as np
import pytest
from c_programs import needs_c
from numpy.testing import assert_allclose, assert_array_equal
from staged_models import assert_matches_casadi, random_model, random_stages

import casadi_scp as scp
from casadi_scp.model import evaluator
from casadi_scp.model.degree import AFFINE, CONSTANT, GENERAL, QUADRATIC
from casadi_scp.model.evaluator import Evaluator
from casadi_scp.model.model import Model

EPOCH = 1.7e9  # a Unix time, in seconds
SIZES = pytest.mark.parametrize("size", [1, 60])  # a model that is one stage, and one that is searched
KINDS = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


def assert_rounds_as_written(model, x, p):
    found, expected = Evaluator(model.derivatives(), p).values(x), model.values(x, p)
    assert_array_equal(np.r_[found], ca.vertcat(*expected).full().ravel())


@pytest.mark.parametrize("seed", range(30))
def test_random_models_have_casadis_values_and_derivatives(seed):
    assert_matches_casadi(Model(random_model(seed)), seed)


@pytest.mark.parametrize("seed", [2, 12, 17, 27])
def test_least_squares_without_the_c_library(seed, monkeypatch):
    monkeypatch.setattr(evaluator, "extension", None)
    assert_matches_casadi(Model(random_model(seed)), seed)


@pytest.mark.parametrize("seed", range(5))
def test_random_stages_round_as_written(seed):
    model, rng = Model(random_stages(seed)), np.random.default_rng(seed)
    assert_rounds_as_written(model, rng.normal(size=model.n), rng.normal(size=model.n_p))


@pytest.mark.parametrize("seed", range(8))
def test_random_sums_of_all_sizes_round_as_written(seed):
    rng, x, p = np.random.default_rng(seed), ca.SX.sym("x", 8), ca.SX.sym("p", 3)
    pool = [*ca.vertsplit(x), *ca.vertsplit(p), ca.sin(x[0])]
    for _ in range(300):
        a, b, number = pool[-rng.integers(1, 4)], pool[rng.integers(len(pool))], rng.normal()
        choices = (
            a + b,
            b - a,
            a - b,
            -a,
            2 * a,
            number * a,
            a / number,
            1e9 - a,
            a * x[1],
            b / p[0],
            (x[2] - p[1]) ** 2,
        )
        pool.append(choices[rng.integers(len(choices))])
    model = Model({"x": x, "p": p, "f": pool[-1], "g": ca.vcat([*pool[::5], 3, 0])})
    assert_rounds_as_written(model, 10 ** rng.uniform(-6, 6, 8), rng.normal(size=3))


def test_an_objective_with_a_table_rounds_as_written():
    x, p, grid = ca.MX.sym("x", 2), ca.MX.sym("p", 2), np.linspace(-2, 2, 9)
    table = ca.interpolant("table", "bspline", [grid], np.sin(grid))
    for f in 1e6 * (p[1] - p[0]) + x[0], 1e6 * (p[1] - p[0]) + table(x[0]):
        model = Model({"x": x, "p": p, "f": f, "g": table(x[1])})
        assert_rounds_as_written(model, np.array([0.3, 0.4]), np.array([EPOCH, EPOCH + 2**-18]))


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=needs_c)])
def test_a_difference_of_large_parameters_keeps_the_digits_of_x(jit):
    x, p = ca.SX.sym("x", 60), ca.SX.sym("p", 2)
    g = x - 1e6 * (p[1] - p[0]) - np.linspace(0.1, 0.9, 60)
    solution = scp.solve({"x": x, "p": p, "f": ca.sumsqr(x), "g": g}, p=[EPOCH, EPOCH + 2**-18], lbg=0, ubg=0, jit=jit)
    assert solution.success and np.abs(solution.value(g)).max() < 1e-6
    assert_allclose(solution.g, solution.value(g), rtol=1e-15)


@KINDS
@pytest.mark.parametrize("size", [2, 20])
def test_the_gradient_of_squares_far_from_the_origin_keeps_its_digits(kind, size):
    rng, x = np.random.default_rng(0), kind.sym("x", size)
    matrix, point = rng.normal(size=(size + 1, size)), EPOCH + 1e-3 * rng.normal(size=size)
    misses = ca.DM(matrix) @ (x - EPOCH)
    derivatives = Model({"x": x, "f": 0.3 * ca.sumsqr(misses), "g": misses}).derivatives()
    found = Evaluator(derivatives, np.zeros(0)).expand(point)
    assert derivatives.quadratic and derivatives.affine
    assert_allclose(found.c, matrix @ (point - EPOCH), rtol=1e-11)
    assert_allclose(found.gradient, 0.6 * matrix.T @ matrix @ (point - EPOCH), rtol=1e-11)


def test_a_factor_of_a_long_sum_keeps_the_digits_of_a_difference():
    x, duration, p = ca.SX.sym("x", 60), ca.SX.sym("T"), ca.SX.sym("p", 2)
    model = Model({"x": ca.vertcat(duration, x), "p": p, "f": duration * (ca.sum1(ca.cosh(x)) + 1e6 * (p[1] - p[0]))})
    found = Evaluator(model.derivatives(), np.array([EPOCH, EPOCH + 2**-18])).expand(np.zeros(61))
    assert found.gradient[0] == pytest.approx(60 + 1e6 * 2**-18, rel=1e-14)


ROWS = [
    (lambda x, p: ca.floor(p) + 1, CONSTANT),
    (lambda x, p: ca.sin(p) * x / p + 1, AFFINE),
    (lambda x, p: ca.if_else(p > 0, x, -2 * x), AFFINE),
    (lambda x, p: (x - p) ** 2, QUADRATIC),
    (lambda x, p: ca.fabs(x), GENERAL),
    (lambda x, p: ca.fmax(x, p), GENERAL),
    (lambda x, p: ca.floor(x), GENERAL),
    (lambda x, p: x + ca.sign(x), GENERAL),
    (lambda x, p: x + (x > p), GENERAL),
    (lambda x, p: x + ca.if_else(x > 2, 10, 0), GENERAL),
]


@SIZES
@KINDS
@pytest.mark.parametrize(("formula", "degree"), ROWS)
def test_the_degree_comes_from_the_operations(formula, degree, kind, size):
    x, p = kind.sym("x", size), kind.sym("p", size)
    derivatives = Model({"x": x, "p": p, "f": ca.sum1(formula(x, p)), "g": formula(x, p)}).derivatives()
    assert derivatives.row_degree.tolist() == [degree] * size
    assert derivatives.affine == (degree <= AFFINE) and derivatives.quadratic == (degree <= QUADRATIC)


@pytest.mark.parametrize("is_called", [False, True])
@pytest.mark.parametrize(("formula", "degree"), ROWS)
def test_the_same_rule_reads_what_is_not_expanded(formula, degree, is_called):
    x, p, symbols = ca.MX.sym("x", 1, 2), ca.MX.sym("p", 1, 2), [ca.SX.sym("a"), ca.SX.sym("b")]
    rows = (ca.Function("formula", symbols, [formula(*symbols)]).map(2) if is_called else formula)(x, p)
    derivatives = Model({"x": x, "p": p, "f": ca.sum2(rows), "g": rows}, expand=False).derivatives()
    assert derivatives.affine == (degree <= AFFINE) and derivatives.quadratic == (degree <= QUADRATIC)
    assert (derivatives.row_degree == CONSTANT).all() == (degree == CONSTANT)


def test_a_kink_beside_a_square_moves_the_minimum():
    x = ca.SX.sym("x")
    solution = scp.solve({"x": x, "f": ca.fabs(x - 1) + (x - 5) ** 2}, x0=3)
    assert solution.success and solution.x[0] == pytest.approx(4.5, abs=1e-6)


def test_a_small_opti_keeps_its_one_norm():
    opti = ca.Opti()
    u = opti.variable(2)
    opti.minimize(ca.sumsqr(u - 5) + 4 * ca.norm_1(u))
    opti.subject_to(u >= 1)
    solution = scp.solve_opti(opti)
    assert solution.success
    assert_allclose(solution.x, 3, atol=1e-6)


def test_the_objective_is_the_value_at_the_returned_point():
    x = ca.SX.sym("x", 2)
    f = ca.fabs(x[0]) + 3 * ca.fabs(x[1])
    solution = scp.solve({"x": x, "f": f, "g": x[0] + x[1]}, lbg=10, ubg=10, lbx=1, x0=2)
    assert solution.f == solution.value(f) == pytest.approx(12)


@SIZES
def test_nested_guards_keep_the_hessian_finite(size):
    x, y = ca.SX.sym("x", size), ca.SX.sym("y", size)
    root = ca.if_else(x > 0.1, ca.sqrt(x), x)
    both = ca.vertcat(x, y)
    solution = scp.solve({"x": both, "f": ca.sumsqr(both - 2), "g": ca.if_else(root > 0.1, ca.log(root), 0) + y}, ubg=3)
    assert solution.success
    assert_allclose(solution.x, 2, atol=1e-5)


def test_a_row_with_a_step_gets_no_proof_of_infeasibility():
    x = ca.SX.sym("x", 2)
    solution = scp.solve({"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(ca.floor(x[0]), x[1])}, lbg=2)
    assert not solution.success and "proof" not in solution.message

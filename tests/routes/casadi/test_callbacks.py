"""The spectral module inside CasADi graphs."""

import gc
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from casadi_scp.algebra import (
    BARRIERS,
    PSD,
    Albert,
    Barrier,
    HermitianPSD,
    Nonnegative,
    Product,
    QuaternionPSD,
    SecondOrder,
)
from casadi_scp.errors import ModelError
from casadi_scp.subsolvers.callbacks import barrier_gradient, projection, proximal_jacobian, proximal_map, reraising

SIMPLE = [Nonnegative(2), SecondOrder(3), PSD(2), HermitianPSD(2), QuaternionPSD(2), Albert()]
MIXED = Product([*SIMPLE, PSD(0), SecondOrder(3), Nonnegative(1), SecondOrder(1)])
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "show_eval_warnings": False}


def draw(size):
    return np.random.default_rng(0).standard_normal(size)


def check_jacobian(x, expression, point):
    """Compares with differences, and returns the Jacobian's sparsity."""
    jacobian = ca.jacobian(expression, x)
    value = ca.Function("value", [x], [expression]).map(len(point))
    steps = 1e-6 * np.eye(len(point))
    differences = (value(point[:, None] + steps) - value(point[:, None] - steps)).full() / 2e-6
    assert_allclose(ca.Function("jacobian", [x], [jacobian])(point).full(), differences, atol=1e-6, equal_nan=False)
    return jacobian.sparsity()


@pytest.mark.parametrize("cone", [*SIMPLE, MIXED], ids=repr)
def test_projection(cone):
    x, u = ca.MX.sym("x", cone.dim), draw(cone.dim)
    assert_allclose(projection(cone)(u).full().ravel(), cone.project(u), atol=1e-14)
    assert check_jacobian(x, projection(cone)(x), u).nnz() == (cone.block_sizes**2).sum()


@pytest.mark.parametrize("name", BARRIERS)
def test_barrier_gradient(name):
    x, z = ca.MX.sym("x", MIXED.dim), MIXED.identity() + 0.05 * draw(MIXED.dim)
    gradient = barrier_gradient(MIXED.cones, name)
    assert_allclose(gradient(z).full().ravel(), BARRIERS[name].gradient(MIXED, z))
    assert check_jacobian(x, gradient(x), z).nnz() == (MIXED.block_sizes**2).sum()
    assert np.isnan(gradient(-z).full()).all()


@pytest.mark.parametrize("name", BARRIERS)
def test_proximal_map(name):
    x, u = ca.MX.sym("x", MIXED.dim + 1), draw(MIXED.dim)
    function = proximal_map(MIXED, name)
    sparsity = check_jacobian(x, ca.vertcat(*function(x[:-1], x[-1])), np.r_[u, 0.3])
    assert sparsity.nnz() == 2 * ((MIXED.block_sizes**2).sum() + MIXED.dim)
    check_jacobian(x, function(x[:-1], 0)[1], np.r_[u, 0.3])
    assert_allclose(function(u=u)["z"].full().ravel(), MIXED.project(u), atol=1e-14)
    assert np.isnan(function(u, -1)[0].full()).all()


@pytest.mark.parametrize("mu", [0, 0.3])
def test_proximal_jacobian(mu):
    x, u = ca.MX.sym("x", MIXED.dim), draw(MIXED.dim)
    derived = ca.Function("derived", [x], [ca.jacobian(output, x) for output in proximal_map(MIXED)(x, mu)])
    for direct, expected in zip(proximal_jacobian(MIXED)(u, mu), derived(u), strict=True):
        assert direct.sparsity() == expected.sparsity()
        assert_allclose(direct.full(), expected.full(), atol=1e-14)


def test_shift_is_free_of_cancellation():
    assert float(proximal_map(Nonnegative(1))(1e8, 1e-12)[1]) == pytest.approx(1e-20, rel=1e-14, abs=0)


@pytest.mark.parametrize("cone", [[], Nonnegative(0), PSD(0)], ids=repr)
def test_empty_cones(cone):
    x = ca.MX.sym("x", 1)
    for output in projection(cone)(x[:0, 0]), barrier_gradient(cone)(x[:0, 0]), proximal_map(cone)(x[:0, 0], x)[0]:
        assert ca.Function("f", [x], [output, ca.jacobian(output, x)])(1)[1].shape == (0, 1)


def test_reverse_mode_map_and_second_derivatives():
    cone = Product([SecondOrder(3), PSD(2), Nonnegative(1)])
    x = ca.MX.sym("x", 2 * cone.dim)
    total = ca.sumsqr(proximal_map(cone).map(2)(ca.reshape(x, -1, 2), 0.5)[0])
    check_jacobian(x, total, draw(2 * cone.dim))
    assert check_jacobian(x, ca.gradient(total, x), draw(2 * cone.dim)).nnz() == 2 * 19


def test_under_ipopt_and_a_rootfinder():
    x, target = ca.MX.sym("x", 3), ca.DM([1, 3, 4])
    objective = ca.sumsqr(x - target) + ca.sumsqr(projection(SecondOrder(3))(-x))
    solver = ca.nlpsol("solver", "ipopt", {"x": x, "f": objective}, QUIET)
    with reraising():
        assert_allclose(solver(x0=target)["x"].full().ravel(), [2, 2.4, 3.2], atol=1e-7)
    residual = ca.Function("residual", [x], [barrier_gradient(PSD(2))(x) + ca.DM([2, 0, 4])])
    assert_allclose(ca.rootfinder("root", "newton", residual)([0.2, 0, 0.2]).full().ravel(), [0.5, 0, 0.25], atol=1e-9)


def test_graphs_outlive_python_references():
    def build():
        x = ca.MX.sym("x", 2)
        own = Barrier(lambda s: -2 * np.log(s), lambda s: -2 / s, lambda s: 2 / s**2)
        return ca.Function("f", [x], [barrier_gradient([Nonnegative(2)], own)(x)])

    function = build()
    for _ in range(2):
        gc.collect()
        jacobian = function.jacobian()
        gc.collect()
        assert_allclose(function([1, 2]).full().ravel(), [-2, -1])
        assert_allclose(jacobian([1, 2], 0).full(), np.diag([2, 0.5]))
        del jacobian


def test_equal_requests_share_one_function():
    assert projection(PSD(2)) is projection([PSD(2)]) is projection(Product([PSD(2)]))
    assert barrier_gradient(PSD(2)) is barrier_gradient(PSD(2), BARRIERS["log"])
    assert barrier_gradient(PSD(2)) is not barrier_gradient(PSD(2), "entropy")


def test_threads():
    cone = Product([PSD(3), SecondOrder(7)])
    points = draw((8, cone.dim))

    def work(u):
        x = ca.MX.sym("x", cone.dim)
        function = ca.Function("f", [x], [ca.jacobian(projection(cone)(x), x) @ x])
        gc.collect(0)
        with reraising():
            return [function(u).full().ravel() for _ in range(10)][-1]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(work, points)), cone.project(points), atol=1e-13)


def test_bad_arguments():
    with pytest.raises(ModelError, match="cone"):
        projection(3)
    with pytest.raises(ModelError, match=r"cones\[1\]"):
        projection([PSD(2), "psd"])
    with pytest.raises(ModelError, match="Did you mean 'entropy'"):
        barrier_gradient(PSD(2), "entrophy")


def caller_of(derivative, host):
    """A call that evaluates the log barrier, with this derivative, beneath a host."""
    barrier = Barrier(lambda s: -np.log(s), derivative, lambda s: 1 / s**2)
    x = ca.MX.sym("x", 2)
    residual = barrier_gradient(Nonnegative(2), barrier)(x) + 1
    if host == "ipopt":
        solver = ca.nlpsol("solver", "ipopt", {"x": x, "g": residual}, QUIET)
        return lambda: solver(x0=0.5, lbg=0, ubg=0)["x"]
    function = ca.Function("residual", [x], [residual])
    if host != "graph":
        function = ca.rootfinder("root", host, function)
    return lambda: function(0.5)


@pytest.mark.parametrize("host", ["graph", "ipopt", "newton", "fast_newton"])
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_exceptions_reach_the_caller(host, kind):
    pending = []

    def derivative(s):
        if pending:
            raise pending.pop()
        return -1 / s

    call = caller_of(derivative, host)
    expected, handler = call().full(), signal.getsignal(signal.SIGINT)
    pending.append(kind("from the barrier"))
    with pytest.raises(kind, match="from the barrier"), reraising():
        call()
    assert signal.getsignal(signal.SIGINT) is handler
    with reraising():
        assert_array_equal(call().full(), expected)


@pytest.mark.parametrize("host", ["ipopt", "newton"])
def test_ctrl_c_at_any_moment(host):
    call = caller_of(lambda s: -1 / s, host)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        for delay in np.linspace(0, 0.01, 5):
            timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
            with pytest.raises(KeyboardInterrupt):
                timer.start()
                for _ in range(10_000):
                    with reraising():
                        call()
            timer.join()
    finally:
        signal.signal(signal.SIGINT, previous)


def test_other_exceptions_pass_through():
    with pytest.raises(LookupError), reraising():
        raise LookupError

"""Barriers: their conditions, derivatives and proximal maps."""

import pickle
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from casadi_scp.algebra import BARRIERS, PSD, Albert, Barrier, Nonnegative, Product, QuaternionPSD, SecondOrder
from casadi_scp.errors import ModelError

CONE = Product([SecondOrder(3), Nonnegative(2), PSD(3), QuaternionPSD(2), SecondOrder(1), Albert()])
EXACT_DERIVATIVES = {
    "log": lambda s: -1 / s,
    "modified_log": lambda s: 1 - 1 / s,
    "entropy": lambda s: s.ln(),
    "power": lambda s: -1 / s.sqrt(),
}
# The same four as a user would give them, which takes the general Newton method.
COPIES = {name: Barrier(b.value, b.derivative, b.second_derivative, name=name) for name, b in BARRIERS.items()}
every_barrier = pytest.mark.parametrize(
    "barrier", [*BARRIERS.values(), *COPIES.values()], ids=[*BARRIERS, *(f"newton_{name}" for name in COPIES)]
)


def draw(seed=0):
    return np.random.default_rng(seed).standard_normal(CONE.dim)


def dense(blocks):
    matrix = np.zeros((CONE.dim, CONE.dim))
    for rows, values in blocks:
        matrix[rows[:, :, None], rows[:, None, :]] = values
    return matrix


def differences(function, u):
    steps = 1e-6 * np.eye(len(u))
    return (function(u + steps) - function(u - steps)) / 2e-6


def reciprocal(s):
    return 1 / s


def entropy(s):
    return s * np.log(s) - s


@every_barrier
def test_gradient_and_hessian(barrier):
    for z in CONE.spectral_map(draw(), lambda s: 0.5 + np.abs(s)), CONE.identity():
        gradient = differences(lambda z: barrier.evaluate(CONE, z), z)
        assert_allclose(barrier.gradient(CONE, z), gradient, atol=1e-7)
        assert_allclose(dense(barrier.hessian(CONE, z)), differences(lambda z: barrier.gradient(CONE, z), z), atol=1e-7)


@every_barrier
def test_outside_the_cone(barrier):
    cone, z = Product([SecondOrder(2), Nonnegative(2), PSD(2)]), [1, 2, 1, 0, 1, 0, -1]
    assert barrier.evaluate(cone, z) == np.inf
    assert_array_equal(np.isnan(barrier.gradient(cone, z)), [1, 1, 0, 1, 1, 1, 1])
    assert np.isnan(barrier.evaluate(cone, np.full(7, np.inf)))
    assert np.isnan(barrier.proximal_eigenvalues([np.nan, np.inf, 1.0], [1.0, 0.0, np.nan])).all()


def test_known_values():
    log = BARRIERS["log"]
    assert_allclose(log.evaluate(SecondOrder(3), [3, 1, 2]), -np.log(4))
    assert_allclose(log.gradient(SecondOrder(3), [3, 1, 2]), [-1.5, 0.5, 1])
    assert log.evaluate(Nonnegative(1), [0]) == np.inf
    assert BARRIERS["entropy"].evaluate(Nonnegative(2), [0, 1]) == -1
    assert log.evaluate(Product([]), []) == 0


@every_barrier
@pytest.mark.parametrize("mu", [1e-30, 1e-12, 1e-3, 1.0, 1e6])
def test_point_and_shift_are_accurate_relative_to_their_size(barrier, mu):
    sizes = np.r_[10.0 ** np.arange(-15, 16, 3), 0.3, 2, mu, 30 * mu, mu**0.5, mu ** (2 / 3)]
    t = np.r_[-sizes, 0, sizes]
    result = barrier.proximal_eigenvalues(t, mu)
    derivative = EXACT_DERIVATIVES[barrier.name]
    with localcontext() as context:
        context.prec = 90
        for target, point, shift in zip(t, result.point, result.shift, strict=True):
            if point == 0:
                assert barrier.name == "entropy" and target / mu < -700 and shift == -target
                continue
            # Newton's method in 90 digits, from the computed root.
            z, step = Decimal(point), Decimal("1e-40")
            for _ in range(3):
                residual, nearby = (s + Decimal(mu) * derivative(s) - Decimal(target) for s in (z, z + z * step))
                z -= residual * z * step / (nearby - residual)
            assert point == pytest.approx(float(z), rel=2e-13, abs=0)
            assert shift == pytest.approx(float(z - Decimal(target)), rel=2e-13, abs=1e-15 * mu * (target == 1))
    assert_allclose(result.point_slope - result.shift_slope, 1)


@pytest.mark.parametrize("name", ["modified_log", "entropy"])
def test_shift_near_the_minimum_of_phi(name):
    shift = BARRIERS[name].proximal_eigenvalues(1 + 2.0**-45, 0.5).shift
    assert shift == pytest.approx(-(2.0**-45) / 3, rel=1e-12, abs=0)


@every_barrier
def test_proximal_map_on_a_cone(barrier):
    u, mu = 0.5 * draw(), 0.7
    result = barrier.proximal(CONE, u, mu)
    assert_allclose(result.point() - u, result.shift(), atol=1e-13)
    assert_allclose(result.shift(), -mu * barrier.gradient(CONE, result.point()), atol=1e-10)
    jacobian = differences(lambda u: barrier.proximal(CONE, u, mu).point(), u)
    assert_allclose(dense(result.point_jacobian()), jacobian, atol=1e-7)
    assert_allclose(dense(result.shift_jacobian()), jacobian - np.eye(CONE.dim), atol=1e-7)
    above, below = (barrier.proximal(CONE, u, mu + step).point() for step in (1e-6, -1e-6))
    assert_allclose(result.mu_derivative(), (above - below) / 2e-6, atol=1e-7)


@every_barrier
def test_mu_zero_is_the_projection(barrier):
    u = draw()
    result = barrier.proximal(CONE, u, 0)
    assert_allclose(result.point(), CONE.project(u), atol=1e-14)
    assert_allclose(result.shift(), CONE.project(-u), atol=1e-14)
    assert_allclose(dense(result.point_jacobian()), differences(CONE.project, u), atol=1e-7)
    assert np.isfinite(barrier.proximal(CONE, [u, 0 * u], 0).mu_derivative()).all()
    mixed = barrier.proximal_eigenvalues(-1, [0, 1]).point
    assert mixed[0] == 0 < mixed[1]


def test_bad_arguments():
    log = BARRIERS["log"]
    for mu in -1, [1, 2], "small":
        with pytest.raises(ModelError, match="mu"):
            log.proximal(CONE, draw(), mu)
    with pytest.raises(ModelError, match="mu"):
        log.proximal_eigenvalues(1, -1)
    with pytest.raises(ModelError, match="cone"):
        log.gradient([PSD(1)], [1])


def test_pickling():
    assert all(pickle.loads(pickle.dumps(barrier)) is barrier for barrier in BARRIERS.values())
    own = Barrier(entropy, np.log, reciprocal, name="own")
    copy = pickle.loads(pickle.dumps(own))
    assert copy == own and hash(copy) == hash(own) and COPIES["log"] != BARRIERS["log"]


@pytest.mark.parametrize("r", [1e-3, 0.1, 0.5, 0.9, 0.999])
def test_powers_pass_silently(r):
    barrier = Barrier(lambda s: -(s**r) / r, lambda s: -(s ** (r - 1)), lambda s: (1 - r) * s ** (r - 2))
    result = barrier.proximal_eigenvalues([-0.11, 0.0, 3.0], 0.1)
    assert_allclose(result.shift, 0.1 * result.point ** (r - 1), rtol=1e-13)


@pytest.mark.parametrize(
    "functions",
    [
        (reciprocal, lambda s: -1 / s**2, lambda s: 2 / s**3),
        (lambda s: s**-0.01, lambda s: -0.01 * s**-1.01, lambda s: 0.0101 * s**-2.01),
        (lambda s: np.exp(1 / s), lambda s: -np.exp(1 / s) / s**2, lambda s: np.exp(1 / s) * (1 + 2 * s) / s**4),
    ],
)
def test_breaking_condition_15_warns(functions):
    with pytest.warns(UserWarning, match=r"\(15\).*CAKKT") as caught:
        barrier = Barrier(*functions)
    assert caught[0].filename == __file__
    result = barrier.proximal_eigenvalues([-1e6, -1.0, 0.0, 1e6], 1e-6)
    assert_allclose(result.shift, -1e-6 * barrier.derivative(result.point), rtol=1e-12)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ((np.square, lambda s: 2 * s, lambda s: 2 + 0 * s), "tend to -inf"),
        ((lambda s: s**1.1, lambda s: 1.1 * s**0.1, lambda s: 0.11 * s**-0.9), "tend to -inf"),
        ((lambda s: -np.log(s + 1e-9), lambda s: -1 / (s + 1e-9), lambda s: (s + 1e-9) ** -2), "tend to -inf"),
        ((np.log, reciprocal, lambda s: -1 / s**2), "must be positive"),
        ((lambda s: -np.log(s - 1), np.log, reciprocal), "must be finite"),
        ((entropy, lambda s: np.log(s) + 1, reciprocal), "differences of `value`"),
        ((entropy, np.log, lambda s: 2 / s), "differences of `derivative`"),
        ((float, np.log, reciprocal), "NumPy arrays"),
        ((entropy, None, reciprocal), "must be a function"),
        ((np.sum, np.log, reciprocal), "shape"),
    ],
)
def test_refused_barriers(functions, message):
    with pytest.raises(ModelError, match=message):
        Barrier(*functions)

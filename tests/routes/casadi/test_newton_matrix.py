"""The parts of the Newton matrix: primal-dual slopes, and the shift that makes it positive definite."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import casadi_scp as scp
from casadi_scp.algebra import BARRIERS, Product
from casadi_scp.routes.casadi.convexity import Convexifier
from casadi_scp.routes.casadi.layout import Envelope

CONES = [scp.Nonnegative(3), scp.SecondOrder(4), scp.PSD(3), scp.HermitianPSD(3), scp.QuaternionPSD(2), scp.Albert()]


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def times(blocks, vector):
    result = np.empty_like(vector)
    for rows, values in blocks:
        result[rows] = np.einsum("kij,kj->ki", values, vector[rows])
    return result


@pytest.mark.parametrize("simple", CONES, ids=repr)
def test_the_slopes_are_those_of_the_chord_to_the_predicted_multiplier(simple):
    cone, rng = Product([simple, scp.SecondOrder(3), simple]), np.random.default_rng(0)
    u, change = rng.normal(size=cone.dim), 0.1 * rng.normal(size=cone.dim)
    here, there = (Envelope(cone, BARRIERS["log"], point.tobytes(), 0.3) for point in (u, u + change))
    assert_allclose(times(here.slopes(there.excess), change), there.excess - here.excess, atol=1e-12)
    tangent = BARRIERS["log"].proximal(cone, u, 0.3).shift_jacobian()
    assert_allclose(times(here.slopes(here.excess), change), -times(tangent, change), atol=1e-12)


@pytest.mark.parametrize("simple", CONES, ids=repr)
def test_the_slopes_stay_between_0_and_1_for_any_prediction(simple):
    cone, rng = Product([simple]), np.random.default_rng(0)
    envelope = Envelope(cone, BARRIERS["log"], rng.normal(size=cone.dim).tobytes(), 1e-18)
    for _, values in envelope.slopes(1e3 * rng.normal(size=cone.dim)):
        assert np.abs(np.linalg.eigvalsh(values) - 0.5).max() <= 0.5 + 1e-12


@pytest.mark.parametrize("shape", ["chain", "star"])
@pytest.mark.parametrize("least", [0.5, -0.5])
def test_the_shift_makes_the_matrix_positive_definite(shape, least):
    """A chain has a narrow band in some order, and a star has none."""
    n, rng = 80, np.random.default_rng(0)
    order, matrix = rng.permutation(n), np.zeros((n, n))
    matrix[order[1:], order[:-1] if shape == "chain" else order[0]] = rng.normal(size=n - 1)
    matrix += matrix.T
    matrix += (least - np.linalg.eigvalsh(matrix)[0]) * np.eye(n)
    stored = sparse.csc_matrix(matrix)
    convexifier = Convexifier(ca.DM(stored).sparsity(), 0)
    (shift,) = convexifier(stored.data, np.zeros(1))
    assert convexifier.shift == 0 if least > 0 else -least < convexifier.shift < -30 * least
    assert_allclose((matrix + np.diag(shift())) @ convexifier.solve(np.ones(n)), 1)

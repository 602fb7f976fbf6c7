"""`log_det`: its value, its derivative, its size and its uses."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_scp as scp

FACTOR = np.random.default_rng(0).normal(size=(4, 9))
DEFINITE = FACTOR @ FACTOR.T


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_value_and_gradient(kind):
    M = kind.sym("M", 4, 4)
    function = ca.Function("f", [M], [scp.log_det(M), ca.gradient(scp.log_det(M), M)])
    for matrix in (DEFINITE, 1e-200 * DEFINITE, 1e200 * DEFINITE):
        assert float(function(matrix)[0]) == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(function(DEFINITE)[1].full(), np.linalg.inv(DEFINITE))


@pytest.mark.parametrize(
    "matrix",
    [-np.eye(2), [[1, 2], [2, 1]], [[1, 1], [1, 1]], 0, ca.DM(2, 2), [[2, 1], [0, 2]], [[2e-200, 1e-200], [0, 2e-200]]],
    ids=["negative", "indefinite", "singular", "zero", "structurally zero", "not symmetric", "tiny, not symmetric"],
)
def test_nan_unless_positive_definite(matrix):
    assert np.isnan(float(scp.log_det(matrix)))


def test_numbers_and_shapes():
    assert scp.log_det([[2, 1], [1, 2]]) == pytest.approx(np.log(3))
    assert isinstance(scp.log_det(ca.DM(2)), ca.DM) and scp.log_det(np.empty((0, 0))) == 0
    with pytest.raises(scp.ModelError, match="must be square"):
        scp.log_det(ca.SX.sym("M", 2, 3))


def test_the_graph_is_cubic_and_keeps_sparsity():
    assert ca.n_nodes(scp.log_det(ca.SX.sym("M", 30, 30))) < 30**3
    assert ca.n_nodes(scp.log_det(ca.SX.sym("M", ca.Sparsity.banded(60, 1)))) < 60 * 40


def test_a_covariance_fit():
    opti = ca.Opti()
    precision, sample = opti.variable(4, 4, "symmetric"), ca.DM(DEFINITE / 9)
    opti.minimize(ca.trace(sample @ precision) - scp.log_det(precision))
    opti.set_initial(precision, np.eye(4))
    sol = scp.solve_opti(opti)
    assert sol.success
    assert_allclose(sol.value(precision), np.linalg.inv(DEFINITE / 9), atol=1e-6)


def test_a_d_optimal_design():
    """A parabola on [-1, 1] is best measured equally at both ends and in the middle."""
    w, regressors = ca.SX.sym("w", 9), ca.DM(np.vander(np.linspace(-1, 1, 9), 3))
    nlp = {"x": w, "f": -scp.log_det(regressors.T @ ca.diag(w) @ regressors), "h": ca.sum1(w) - 1}
    sol = scp.solve(nlp, x0=1 / 9, lbx=0)
    assert sol.success
    assert_allclose(sol.x, np.array([1, 0, 0, 0, 1, 0, 0, 0, 1]) / 3, atol=1e-6)

"""`axis`: one entry of `cones` with a second-order cone on each column or row of a matrix."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_scp as scp

TARGET = np.array([[3.0, 0.1, -2, 1], [4, 0.2, 1, -5]])
RADII = np.array([1, 2, 0.5, 3])


def nearest(kind=ca.SX):
    V = kind.sym("V", 2, 4)
    return V, {"x": V, "f": ca.sumsqr(V - TARGET) / 2}


@pytest.mark.parametrize("subsolver", ["native", "rootfinder"])
@pytest.mark.parametrize(("kind", "axis", "t"), [(ca.SX, 0, RADII), (ca.MX, 1, ca.DM(RADII).T), (ca.MX, 0, 1.5)])
def test_each_column_is_projected_on_its_disc(kind, axis, t, subsolver):
    V, nlp = nearest(kind)
    sol = scp.solve(nlp, [scp.nonneg(9 - V[0]), scp.soc(t, V.T if axis else V, axis=axis)], subsolver=subsolver)
    expected = TARGET * np.minimum(1, ca.DM(t).full().ravel() / np.linalg.norm(TARGET, axis=0))
    sigma = np.vstack([np.linalg.norm(expected - TARGET, axis=0), expected - TARGET])
    assert sol.success and len(sol.sigma) == 2
    assert_allclose(sol.value(V), expected, atol=1e-6)
    assert_allclose(sol.sigma[1], sigma.T if axis else sigma, atol=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_rotated_batch_is_its_list_of_cones_and_takes_its_multiplier_back(axis):
    V, nlp = nearest()
    batch = [scp.rotated_soc(RADII, 1 + V[0] / 9, V.T if axis else V, axis=axis)]
    listed = scp.solve(nlp, [scp.rotated_soc(RADII[k], 1 + V[0] / 9, V[:, k]) for k in range(4)])
    solver = pickle.loads(pickle.dumps(scp.Solver(nlp, batch)))
    sol = solver()
    assert_allclose(sol.sigma[0], np.stack(listed.sigma, axis=1 - axis), atol=1e-6)
    assert scp.certify(nlp, batch, x=sol.x, sigma=sol.sigma).stationarity < 1e-6
    assert solver(x0=sol.x, sigma0=sol.sigma).iterations < sol.iterations
    with pytest.raises(scp.ModelError, match="the shape that it has in `sol.sigma`"):
        solver(sigma0=[sol.sigma[0][:, 1:]])


def test_empty_batches_and_cones_without_a_tail():
    V, nlp = nearest()
    sol = scp.solve(nlp, [scp.soc(1, ca.SX(2, 0), axis=0), scp.soc(V[0, :], ca.SX(0, 4), axis=0)])
    assert [sigma.shape for sigma in sol.sigma] == [(3, 0), (1, 4)]
    assert_allclose(sol.value(V)[0], np.maximum(TARGET[0], 0), atol=1e-6)


def test_a_message_names_the_column():
    V, nlp = nearest()
    sol = scp.solve(nlp, [scp.soc([1, 1, -1, 1], V, axis=0, name="thrust")])
    assert sol.status == "infeasible" and "column 2 of cones[0] ('thrust')" in sol.message


def test_an_opti_tells_the_axes_of_a_square_matrix_apart():
    opti, radius = ca.Opti(), 1.0
    V, limit = opti.variable(2, 2), opti.parameter()
    opti.minimize(ca.sumsqr(V - TARGET[:, :2]))
    opti.subject_to(V[0, 0] <= limit)
    opti.set_value(limit, 0.5)
    for axis in (0, 1):
        cone = scp.soc(radius, V, axis=axis)
        sol = scp.solve_opti(opti, [cone])
        assert np.linalg.norm(sol.value(V), axis=axis).max() == pytest.approx(radius)
        assert sol.dual(cone).shape == ((2, 3) if axis else (3, 2))
        assert sol.sensitivity()[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("t", "axis", "cause"),
    [
        (1, None, "Give axis=0"),
        (1, 2, "`axis` of soc must be 0"),
        (1, True, "`axis` of soc must be 0"),
        (RADII, 1, "one entry for each of the 2 cones"),
        (np.ones((2, 2)), 0, "one entry for each of the 4 cones"),
    ],
)
def test_bad_arguments(t, axis, cause):
    with pytest.raises(scp.ModelError, match=cause):
        scp.soc(t, nearest()[0], axis=axis)

"""An Opti is read as CasADi means it, and a changed one is never solved by the solver of the old."""

import casadi as ca
import numpy as np
import pytest
from test_opti import builds, close, ipopt  # noqa: F401

import casadi_scp as scp

DENSE, LOWER = ca.Sparsity.dense(2, 2), ca.Sparsity.lower(2)
VALUES = {"diagonal": ca.diag([1, 2]), "one entry": ca.sparsify(ca.DM([[0, 0], [5, 0]])), "none": ca.DM(2, 2)}
VALUES["full"] = ca.DM([[1, 2], [3, 4]])


@pytest.mark.parametrize("pattern", [DENSE, LOWER], ids=["dense", "lower"])
@pytest.mark.parametrize("name", VALUES)
def test_values_of_another_sparsity_than_their_symbol(name, pattern):
    opti = ca.Opti()
    X, P, outside, last = opti.variable(pattern), opti.parameter(pattern), opti.parameter(pattern), opti.parameter()
    opti.set_domain(X, "real")
    for parameter, value in ((P, VALUES[name]), (outside, VALUES[name]), (last, 2)):
        opti.set_value(parameter, value)
    opti.set_initial(X, VALUES[name])
    opti.minimize(ca.sumsqr(X - last * P))
    expected = VALUES[name].full() * ca.DM.ones(pattern).full()
    close(scp.solve_opti(opti, max_iter=0).value(X), expected)
    sol = scp.solve_opti(opti)
    close(sol.value(X), 2 * expected)
    close(sol.value(outside), expected)


def test_sparse_bounds():
    opti = ca.Opti()
    x, p, sparse = opti.variable(3), opti.parameter(3), ca.sparsify(ca.DM([0, 1, 0]))
    opti.set_value(p, 2 * sparse)
    opti.subject_to(opti.bounded(-sparse, x, p))
    opti.minimize(ca.sumsqr(x - 5))
    close(scp.solve_opti(opti).x, [0, 2, 0])


def test_a_negative_objective_scale_maximises():
    opti = ca.Opti()
    x, p = opti.variable(2), opti.parameter()
    limits = [x[0] <= p, ca.sum1(x) == 3]
    opti.subject_to(limits)
    opti.set_value(p, 1)
    f = 4 * x[0] - x[1] ** 2
    opti.minimize(f)
    assert not scp.solve_opti(opti, max_iter=20).success
    opti.minimize(f, -2)
    sol, reference = scp.solve_opti(opti), ipopt(opti)
    close(sol.x, [1, 2])
    close(sol.lam_g, reference.value(opti.lam_g))
    close(sol.dual(limits[0]), reference.value(opti.dual(limits[0])))
    close(sol.lam_p, [-8])
    close(sol.sensitivity()[:, 0], [1, -1])
    opti.set_value(p, 2)
    close(scp.solve_opti(opti, warm=sol).f, 7)
    opti.minimize(f, 0)
    with pytest.raises(scp.ModelError, match="scale is 0"):
        scp.solve_opti(opti)


def contraction(z, indices):
    return ca.einstein(z, ca.MX(ca.DM([1, 2])), [2, 2], [2], [2], indices, [-2], [-1])


def overwritten(z, k):
    copy = ca.MX(z)
    copy[k] = 3 * z[0]
    return copy


SYMBOL = ca.SX.sym("s", 4)
HALF, DOUBLE = (ca.Function("f", [SYMBOL], [factor * SYMBOL, SYMBOL[::-1]]) for factor in (0.5, 2))
NEAR_TWINS = {
    "einstein": lambda z, k: contraction(z, [[-1, -2], [-2, -1]][k]),
    "index": lambda z, k: z[[[0, 3, 1], [0, 2, 1]][k]],
    "slice": lambda z, k: z[k : k + 2],
    "assignment": lambda z, k: overwritten(z, k + 1),
    "split": lambda z, k: ca.vertsplit(z, [0, 1 + k, 2 + k, 4])[1],
    "constant": lambda z, k: z * ca.DM([1, 1, 1, 1 + k]),
    "operation": lambda z, k: (ca.sinh, ca.exp)[k](z),
    "function": lambda z, k: (HALF, DOUBLE)[k](z)[0],
    "output": lambda z, k: HALF(z)[k],
    "solve": lambda z, k: (lambda A: ca.solve(A.T if k else A, z[:2]))(ca.MX(ca.DM([[2, 1], [0, 1]]))),
}


def nearest_below_one(make_row, *versions):
    opti = ca.Opti()
    z = opti.variable(4)
    opti.minimize(ca.sumsqr(z - ca.DM([3, 2, 3, 4])))
    return [scp.solve_opti(opti, [scp.nonneg(1 - make_row(z, k))]).x for k in versions]


@pytest.mark.parametrize("name", NEAR_TWINS)
def test_a_cone_that_differs_in_one_node_is_another_problem(name, builds):  # noqa: F811
    first, _, second = nearest_below_one(NEAR_TWINS[name], 0, 0, 1)
    assert len(builds) == (3 if name in ("einstein", "solve") else 2)
    assert np.abs(first - second).max() > 0.01
    close(second, nearest_below_one(NEAR_TWINS[name], 1)[0])


def test_a_matrix_that_was_changed_in_place_is_another_problem():
    opti = ca.Opti()
    t = opti.variable()
    opti.minimize(t)
    M, radius = ca.blockcat([[t, 1], [1, t]]), ca.DM(5)
    cones = [scp.psd(M), scp.soc(radius, t - 6)]
    close(scp.solve_opti(opti, cones).x, [1], 1e-3)
    M[1, 1] = 0.5
    close(scp.solve_opti(opti, cones).x, [2])
    radius[0] = 3
    close(scp.solve_opti(opti, cones).x, [3])


@pytest.mark.parametrize("side", ["number", "parameter"])
def test_a_square_matrix_meant_entrywise_gets_that_advice(side):
    opti = ca.Opti()
    X, P = opti.variable(2, 2, "full" if side == "number" else "symmetric"), opti.parameter(2, 2)
    opti.set_value(P, ca.DM([[1, 2], [3, 4]]))
    opti.subject_to((1 if side == "number" else P) >= X)
    with pytest.raises(scp.ModelError, match=r"not symmetric.*casadi.vec\(A\) <= casadi.vec\(B\)"):
        scp.solve_opti(opti)


def test_a_model_beyond_memory_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("casadi_scp.model.memory._memory_limit", lambda: 2**27)
    opti = ca.Opti()
    opti.minimize(ca.sumsqr(opti.variable(200_000)))
    with pytest.raises(scp.ModelError, match="200,000 variables"):
        scp.solve_opti(opti)

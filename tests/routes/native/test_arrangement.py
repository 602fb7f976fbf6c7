"""How the blocks are found and arranged changes the speed of a solve, and not its steps."""

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp
from casadi_scp.algebra import Hermitian
from casadi_scp.extension import library
from casadi_scp.routes.native import arrangement, binding, blocks

pytestmark = pytest.mark.skipif(not library.AVAILABLE, reason="needs the C library")


def many_cones(curved, conflict=False):
    """Cones of several sizes in a mixed order, a kept cone, and a row with two bounds. The start is outside them."""
    rng, x = np.random.default_rng(0), ca.SX.sym("x", 40)
    cones = []
    for dim in rng.permutation([3] * 9 + [4] * 6 + [2, 5]):
        chosen = x[rng.choice(40, 3, replace=False).tolist()]
        tail = ca.DM(rng.normal(size=(dim - 1, 3))) @ chosen
        cones.append(scp.soc(1 + 0.1 * chosen[0], tail + 0.1 * ca.sin(tail) if curved else tail))
    cones.insert(4, scp.soc(6, x))
    cones.insert(2, scp.psd(ca.blockcat([[2, x[0]], [x[0], 2 + x[1]]])))
    if conflict:
        cones += [scp.soc(1, x[:2] - centre) for centre in (2, -2, 3, -3)]
    nlp = {"x": x, "f": ca.sumsqr(x - rng.normal(size=40)), "g": ca.vertcat(ca.sum1(x), x[3] - x[4])}
    return nlp, cones, {"x0": rng.normal(size=40), "lbg": [1, -0.1], "ubg": [1, 0.1]}


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize(("curved", "conflict"), [(False, False), (True, False), (False, True)])
def test_packed_cones_take_the_steps_of_single_ones(method, curved, conflict, monkeypatch):
    nlp, cones, arguments = many_cones(curved, conflict)
    packed = scp.Solver(nlp, cones, method=method)
    monkeypatch.setattr(arrangement, "PACKED_DIMS", ())
    single = scp.Solver(nlp, cones, method=method)
    tables = binding.tables_of(packed._model)
    assert 12 <= tables["n_packed"] < tables["n_condensed"] < tables["n_blocks"]
    assert binding.tables_of(single._model)["n_packed"] == 0
    ours, theirs = packed(**arguments), single(**arguments)
    assert ours.status == theirs.status == ("infeasible" if conflict else "solved")
    np.testing.assert_allclose(ours._outcome.history[:4], theirs._outcome.history[:4], rtol=1e-6, atol=1e-9)
    if not conflict:
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)


@pytest.mark.parametrize("parts", [1, 2])
def test_a_matrix_of_variables_takes_the_steps_of_the_same_matrix_with_more_entries(parts):
    """With one entry in each column, the Schur complement has a loop of its own."""
    order, rng = 5, np.random.default_rng(1)
    x = ca.SX.sym("x", ca.Sparsity.lower(order))
    skew = ca.SX.sym("y", ca.tril(ca.Sparsity.dense(order, order), False))
    variables = ca.vertcat(*x.nonzeros(), *(skew.nonzeros() if parts == 2 else []))
    zero, histories = ca.SX.sym("zero"), []
    nlp = {"x": variables, "p": zero, "f": ca.sumsqr(variables - rng.normal(size=variables.numel()))}
    for padding in (0, zero * ca.sum1(variables) * ca.DM.eye(order)):
        real = x + x.T + padding
        cone = scp.psd(real) if parts == 1 else scp.hermitian_psd(real, skew - skew.T)
        solution = scp.solve(nlp, [cone], p=0)
        assert solution.success
        histories.append(solution._outcome.history[:4])
    np.testing.assert_allclose(*histories, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_small_graphs_have_the_components_that_scipy_finds(seed, monkeypatch):
    first, second = np.random.default_rng(seed).integers(12, size=(2, 2 * seed))
    plain = blocks._components(12, first, second)
    monkeypatch.setattr(blocks, "_MOST_PLAIN_EDGES", 0)
    assert plain.tolist() == blocks._components(12, first, second).tolist()


@pytest.mark.parametrize("parts", [1, 2, 8])
def test_a_matrix_cone_given_by_its_order_and_parts_may_have_zero_entries(parts):
    x, cone = ca.SX.sym("x"), Hermitian(3, parts)
    sol = scp.solve({"x": x, "f": x, "G": ca.DM(cone.identity()) * (x - 1)}, [cone])
    assert sol.success and sol.x[0] == pytest.approx(1)

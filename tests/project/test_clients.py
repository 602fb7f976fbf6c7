"""The recipes of docs/clients.md, run as written and then beside IPOPT."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_docs import CLIENTS, program

# Both libraries warn about their own affairs.
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def page():
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for package in ("do_mpc", "rockit"):
            pytest.importorskip(package)
        exec(compile(program(CLIENTS), CLIENTS, "exec"), names)
    return names


def closed_loop(mpc):
    state, forces = np.array([2.0, -1.5, 0, 0]), []
    for _ in range(20):
        forces.append(mpc.make_step(state).ravel())
        assert mpc.solver_stats["success"]
        state = state + 0.2 * np.r_[state[2:], forces[-1] - 0.15 * state[2:]]  # not quite the controller's model
    return np.array(forces)


def test_do_mpc_gives_the_inputs_of_ipopt_in_closed_loop(page):
    ours, theirs = page["controller"](), page["controller"]()
    ours.S = page["scp"].nlpsol("S", ours.nlp, ours.settings.nlpsol_opts)
    assert_allclose(closed_loop(ours), closed_loop(theirs), rtol=0, atol=1e-4)
    assert ours.data["success"].all() and (ours.data["t_wall_total"] > 0).all()


def test_do_mpc_with_a_cone_matches_ipopt_with_its_square(page):
    ours, theirs = page["controller"](), page["controller"]()
    cones = [page["scp"].soc(1, force) for force in ours.opt_x["_u", :, 0]]
    ours.S = page["scp"].nlpsol("S", ours.nlp, ours.settings.nlpsol_opts, cones)
    squared = theirs.nlp | {"g": ca.vertcat(theirs.nlp["g"], *map(ca.sumsqr, theirs.opt_x["_u", :, 0]))}
    theirs.S = ca.nlpsol("S", "ipopt", squared, theirs.settings.nlpsol_opts)
    theirs.settings.store_lagr_multiplier = False  # there are more of them now
    theirs._nlp_cons_lb = ca.vertcat(theirs.nlp_cons_lb, -np.inf * ca.DM.ones(10))
    theirs._nlp_cons_ub = ca.vertcat(theirs.nlp_cons_ub, ca.DM.ones(10))
    assert_allclose(closed_loop(ours), closed_loop(theirs), rtol=0, atol=1e-4)


def test_rockit_samples_the_solution(page):
    assert_allclose(page["path"][[0, 10, 20]], [[0, 0], [1.5, 2], [3, 4]], atol=1e-6)
    assert page["sol"].stats["iter_count"] == page["result"].iterations

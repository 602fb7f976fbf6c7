"""The recipes of docs/clients.md, run as written and then beside IPOPT."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_docs import CLIENTS, program

import casadi_scp as scp

# The libraries warn about their own affairs.
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def page():
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for package in ("do_mpc", "rockit", "aerosandbox"):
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


def finished(mpc, plugin=None, cones=()):
    """With IPOPT, with ours by name, or with ours as the attribute `S`."""
    if plugin == "by name":
        mpc.settings.nlpsol_opts["cones"] = cones
    with scp.register(replace="ipopt" if plugin == "by name" else None):
        mpc.create_nlp()
    if plugin == "attribute":
        mpc.S = scp.nlpsol("S", mpc.nlp, mpc.settings.nlpsol_opts, cones)
    mpc.set_initial_guess()
    return mpc


@pytest.fixture(scope="module")
def with_squares(page):
    """IPOPT's closed loop, with each cone squared."""
    mpc = page["controller"]()
    mpc.nlp_cons.append(ca.vcat([ca.sumsqr(force) for force in mpc.opt_x["_u", :, 0]]))
    mpc.nlp_cons_lb.append(np.full(10, -np.inf))
    mpc.nlp_cons_ub.append(np.ones(10))
    return closed_loop(finished(mpc))


@pytest.mark.parametrize("plugin", ["by name", "attribute"])
def test_do_mpc_gives_the_inputs_of_ipopt_in_closed_loop(page, with_squares, plugin):
    mpc = page["controller"]()
    finished(mpc, plugin, [scp.soc(1, force) for force in mpc.opt_x["_u", :, 0]])
    assert_allclose(closed_loop(mpc), with_squares, rtol=0, atol=1e-4)
    assert mpc.solver_stats["status"] == "solved"
    assert mpc.data["success"].all() and (mpc.data["t_wall_total"] > 0).all()


def test_rockit_samples_the_solution_by_name_and_from_solve_opti(page):
    ocp = page["ocp"]
    result = scp.solve_opti(ocp._transcribed._method.opti, [scp.soc(1, page["thrusts"], axis=0)])
    for sol in (page["flight"], page["rockit"].OcpSolution(result, ocp)):
        _, path = sol.sample(page["place"], grid="control")
        assert_allclose(path[[0, 10, 20]], [[0, 0], [1.5, 2], [3, 4]], atol=1e-6)
        assert sol.stats["status"] == "solved"


def test_rockit_needs_no_change(page):
    ocp = page["rockit"].Ocp(T=1)
    level, flow = ocp.state(), ocp.control()
    ocp.set_der(level, flow)
    ocp.subject_to(ocp.at_t0(level) == 1)
    ocp.add_objective(ocp.integral(flow**2) + ocp.at_tf(level) ** 2)
    ocp.method(page["rockit"].MultipleShooting(N=4))
    ocp.solver("ipopt")
    with scp.register(replace="ipopt"):
        sol = ocp.solve()
    assert sol.stats["status"] == "solved"
    assert_allclose(sol.sample(flow, grid="control")[1], -0.5, atol=1e-6)


def test_aerosandbox_gets_duals_and_its_last_point(page):
    opti = page["asb"].Opti()
    span = opti.variable(init_guess=1, log_transform=True)
    dual = opti.subject_to(span <= 2)
    opti.minimize((span - 5) ** 2)
    with scp.register(replace="ipopt"):
        sol = opti.solve(verbose=False)
        early = opti.solve(verbose=False, max_iter=1, behavior_on_failure="return_last")
    assert_allclose([sol(span), sol(dual)], [2, 6], atol=1e-6)
    assert early.stats()["status"] == "max_iter" and early(span) > 0

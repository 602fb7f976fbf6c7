"""Models as their users write them, for the tests of verdicts and of effort."""

import casadi as ca
import numpy as np


def runge_kutta(rate, state, step):
    k1 = rate(state)
    k2 = rate(state + step / 2 * k1)
    k3 = rate(state + step / 2 * k2)
    return state + step / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + step * k3))


def swing(state, torque):
    return runge_kutta(lambda s: ca.vertcat(s[1], ca.sin(s[0]) + torque), state, 0.2)


def pendulum(n=20, speed=np.inf):
    """MPC of an upright pendulum whose measured state is p, and its bounds. The n torques come last."""
    states, torques, measured = ca.SX.sym("state", 2, n + 1), ca.SX.sym("torque", n), ca.SX.sym("p", 2)
    h = ca.vertcat(states[:, 0] - measured, *(states[:, k + 1] - swing(states[:, k], torques[k]) for k in range(n)))
    f = 10 * ca.sumsqr(states[0, :]) + ca.sumsqr(states[1, :]) + 0.1 * ca.sumsqr(torques)
    limit = np.r_[np.tile([np.inf, speed], n + 1), np.full(n, 2)]
    return {"x": ca.veccat(states, torques), "p": measured, "f": f, "h": h}, {"lbx": -limit, "ubx": limit}


def by_ipopt(nlp, **arguments):
    """IPOPT's answer to a problem with equalities and bounds."""
    plain = {"g" if key == "h" else key: value for key, value in nlp.items()}
    solver = ca.nlpsol("reference", "ipopt", plain, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    answer = solver(lbg=0, ubg=0, **arguments)
    assert solver.stats()["success"]
    return answer

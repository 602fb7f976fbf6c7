"""Three ordinary CasADi programs that know nothing of this package, for its commands to try.

casadi-scp compare plain_casadi.py
"""

import casadi as ca
import numpy as np

OPTIONS = {"expand": True, "print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def rk4(rate, state, dt):
    k1 = rate(state)
    k2 = rate(state + dt / 2 * k1)
    k3 = rate(state + dt / 2 * k2)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + dt * k3))


# The least time for a car with drag over a road with a speed limit.
opti = ca.Opti()
car, throttle, duration = opti.variable(2, 101), opti.variable(1, 100), opti.variable()
later = rk4(lambda state: ca.vertcat(state[1, :], throttle - state[1, :] ** 2), car[:, :-1], duration / 100)
opti.minimize(duration)
opti.subject_to([car[:, 1:] == later, car[:, 0] == 0, car[0, -1] == 1, duration >= 0])
opti.subject_to([opti.bounded(-1, throttle, 1), car[1, :] <= 0.7 + 0.3 * ca.cos(8 * car[0, :])])
opti.set_initial(car[1, :], 0.5)
opti.set_initial(duration, 2)
opti.solver("ipopt", OPTIONS)
print(f"The car takes {opti.solve().value(duration):.4f} s.")

# A chain of 200 links that hangs between two posts, and touches the ground.
joints = ca.SX.sym("joints", 2, 199)
links = ca.diff(ca.horzcat(ca.DM([0, 1]), joints, ca.DM([2, 1])), 1, 1)
nlp = {"x": ca.vec(joints), "f": ca.sum2(joints[1, :]) / 200, "g": ca.sum1((200 * links) ** 2).T}
straight = np.c_[np.linspace(0, 2, 201)[1:-1], np.ones(199)].ravel()
chain = ca.nlpsol("chain", "ipopt", nlp, OPTIONS)(x0=straight, lbx=np.tile([-np.inf, 0.2], 199), ubg=3**2)
print(f"The chain's mean height is {float(chain['f']):.4f} m.")

# Predictive control that swings a pendulum up, with each solve started from the last.
states, torques, measured = ca.SX.sym("states", 2, 41), ca.SX.sym("torques", 1, 40), ca.SX.sym("measured", 2)


def swing(state, torque):
    return rk4(lambda s: ca.vertcat(s[1, :], ca.sin(s[0, :]) + torque), state, 0.2)


rows = ca.veccat(states[:, 0] - measured, states[:, 1:] - swing(states[:, :-1], torques))
nlp = {"x": ca.veccat(torques, states), "p": measured, "f": ca.sumsqr(states) + ca.sumsqr(torques) / 10, "g": rows}
mpc = ca.nlpsol("mpc", "ipopt", nlp, OPTIONS | {"ipopt.warm_start_init_point": "yes"})
limits, state, start = np.r_[np.full(40, 0.8), np.full(82, np.inf)], ca.DM([2.5, 0]), {}
for _ in range(50):
    plan = mpc(p=state, lbx=-limits, ubx=limits, lbg=0, ubg=0, **start)
    state = swing(state, plan["x"][0])
    start = {"x0": plan["x"], "lam_x0": plan["lam_x"], "lam_g0": plan["lam_g"]}
print(f"The pendulum ends {float(state[0]):.4f} rad from upright.")

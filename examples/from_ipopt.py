"""Moves an IPOPT model over: a minimum-fuel rendezvous whose norms had to be smoothed.

python from_ipopt.py [figure.png]
"""

import sys

import casadi as ca
import numpy as np
from scipy.linalg import expm

import casadi_scp as scp

# Relative motion about a circular orbit, for half an orbit. Time is in radians, and distance in km.
steps, dt = 60, np.pi / 60
rates = np.zeros((6, 6))
rates[:4] = [[0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0], [3, 0, 0, 2, 1, 0], [0, 0, -2, 0, 0, 1]]
X, U = ca.SX.sym("X", 4, steps + 1), ca.SX.sym("U", 2, steps)
g = ca.veccat(X[:, 1:] - expm(rates * dt)[:4] @ ca.vertcat(X[:, :-1], U), X[:, 0] - ca.DM([0, -3, 0, 0]), X[:, -1])
limits = np.r_[np.full(X.numel(), np.inf), np.full(U.numel(), 2.0)]
arguments = {"lbx": -limits, "ubx": limits, "lbg": 0, "ubg": 0}

# Before: the norm has no derivative where the engine is off, so it is smoothed.
nlp = {"x": ca.veccat(X, U), "f": dt * ca.sum2(ca.sqrt(ca.sum1(U**2) + 1e-2)), "g": g}
options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
ipopt = ca.nlpsol("solver", "ipopt", nlp, options)
before = ipopt(**arguments)

# First step: change one line, and get the same answer under the same names.
solver = scp.nlpsol("solver", nlp, options)
same = solver(**arguments)
print(f"objective with IPOPT {float(before['f']):.6f}, with casadi_scp {float(same['f']):.6f}")

# Second step: drop the smoothing. Each norm becomes a variable and a cone.
size = ca.SX.sym("size", steps)
exact = {"x": ca.veccat(X, U, size), "f": dt * ca.sum1(size), "g": g}
limits = np.r_[limits, np.full(steps, np.inf)]
sol = scp.solve(exact, [scp.soc(size, U, axis=0)], lbx=-limits, ubx=limits, lbg=0, ubg=0)

thrusts = {
    "smoothed norm": np.linalg.norm(same["x"][X.numel() :].reshape(U.shape).full(), axis=0),
    "cone": np.linalg.norm(sol.value(U), axis=0),
}
print(sol)
for name, thrust in thrusts.items():
    print(f"{name:14} fuel {dt * thrust.sum():.5f}, engine off for {np.sum(thrust < 1e-5)} of {steps} steps")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for name, thrust in thrusts.items():
        axes.stairs(thrust, np.linspace(0, 0.5, steps + 1), baseline=None, label=name, linewidth=1.5)
    axes.set(xlabel="time (orbits)", ylabel="thrust", title="With the cone, the engine is off between burns")
    axes.legend()
    figure.savefig(sys.argv[1])

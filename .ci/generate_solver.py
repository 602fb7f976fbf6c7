"""Writes a solver into the given folder, with repeated stages, two kinds of cone, a table and named arrays."""

import sys

import casadi as ca
import numpy as np

import casadi_scp as scp

opti = ca.Opti()
x, u, state = opti.variable(2, 9), opti.variable(2, 8), opti.parameter(2)
table = ca.interpolant("table", "bspline", [np.linspace(-4, 4, 5)], np.linspace(-4, 4, 5) ** 2)
opti.subject_to([x[:, 0] == state, x[:, 1:] == x[:, :-1] + 0.2 * (u - ca.sin(x[:, :-1]))])
opti.minimize(ca.sumsqr(x) + ca.sumsqr(u) + table(x[0, -1]))
opti.set_value(state, [1, -0.5])
cones = [*(scp.soc(0.5, column) for column in ca.horzsplit(u)), scp.psd([[1, x[0, 4]], [x[0, 4], 1]])]
scp.from_opti(opti, cones).generate(sys.argv[1], "mpc", {"state": state}, {"thrust": u[:, 0]})

"""Quadratic programs of control and estimation. They have no cones, so a solver for such programs can take them."""

from __future__ import annotations

import casadi as ca
import numpy as np
from case import Builder, Case, with_best
from scipy import linalg


def masses(count: int = 6, n: int = 30) -> Case:
    """Linear MPC for a row of masses and springs between two walls, with a bounded force on every second mass."""
    b, dt = Builder(), 0.5
    stiffness = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    actuators = np.eye(count)[:, ::2]
    states, inputs = 2 * count, actuators.shape[1]
    flow = np.zeros((states + inputs,) * 2)
    flow[:count, count:states] = np.eye(count)
    flow[count:states, :count], flow[count:states, states:] = -stiffness, actuators
    step = ca.DM(linalg.expm(dt * flow)[:states])
    start = b.param([*(2 * np.cos(np.arange(count))), *np.zeros(count)])
    state, cost = b.var(states, lb=-4, ub=4), 0
    b.zero(state - start)
    for _ in range(n):
        force, following = b.var(inputs, lb=-0.5, ub=0.5), b.var(states, lb=-4, ub=4)
        b.zero(following - step @ ca.vertcat(state, force))
        cost += ca.sumsqr(following) + ca.sumsqr(force)
        state = following
    return b.minimize(cost, convex=True)


def trend(n: int = 1000) -> Case:
    """A piecewise linear trend through noisy samples, by a penalty on the magnitudes of its second differences."""
    b, times = Builder(), np.linspace(0, 1, n)
    samples = np.interp(times, [0, 0.3, 0.5, 1], [0, 3, 1, 2]) + 0.3 * np.random.default_rng(0).normal(size=n)
    level, kinks = b.var(n), b.var(n - 2)
    bend = level[2:] - 2 * level[1:-1] + level[:-2]
    b.nonneg(kinks - bend)
    b.nonneg(kinks + bend)
    return b.minimize(ca.sumsqr(level - samples) + 20 * ca.sum1(kinks), convex=True)


# Each value was reached by two different methods.
SUITE = {
    "masses": with_best(masses, 130.48218),
    "trend": with_best(trend, 85.012321),
}

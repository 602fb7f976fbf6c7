"""Control and estimation problems with cone constraints, as CasADi users write them."""

from __future__ import annotations

import casadi as ca
import numpy as np
from case import Builder, Case, lower, rk4, with_best


def landing(n: int = 60) -> Case:
    """Minimum-fuel Mars landing after lossless convexification, in SI units."""
    b, dt, burn, wet = Builder(), 78.0 / n, 4.53e-4, 1905.0
    low, high, gravity = 4972.0, 13260.0, ca.DM([0, 0, -3.7114])
    start = b.param([1500.0, 300.0, 1500.0, 60.0, -20.0, -70.0, np.log(wet)])
    states, controls = [], []
    for k in range(n + 1):
        states.append(b.var(7, [0, 0, 0, 0, 0, 0, np.log(wet)]))
        if k < n:
            controls.append(b.var(4, [0, 0, 3.7, 4.0]))
    for k, (x, w) in enumerate(zip(states[:-1], controls, strict=True)):
        u, size, acceleration = w[:3], w[3], w[:3] + gravity
        position = x[:3] + dt * x[3:6] + dt**2 / 2 * acceleration
        b.zero(states[k + 1] - ca.vertcat(position, x[3:6] + dt * acceleration, x[6] - burn * dt * size))
        if k == 0:
            b.zero(x - start)
        lightest = np.log(wet - burn * high * k * dt)
        b.nonneg(size - low * np.exp(-lightest) * (1 - (x[6] - lightest)))
        b.nonneg(high * np.exp(-lightest) * (1 - (x[6] - lightest)) - size)
        b.nonneg(u[2] - np.cos(np.radians(50)) * size)
        b.cone("soc", size, u)
        b.cone("soc", x[2] / np.tan(np.radians(6)), x[:2])
    b.zero(states[n][:6])
    return b.minimize(dt * sum(w[3] for w in controls), convex=True, staged=True)


def rocket(n: int = 60, start=(4.0, 1.5, 6.0, -0.5, 0.6, -1.5)) -> Case:
    """Landing with drag, mass depletion and a free final time; ends on a cone's apex."""
    b = Builder()
    first = b.param([*start, 2.0])
    states, controls = [], []
    for k in range(n + 1):
        guess = [*((1 - k / n) * np.array(start)), 2.0 - 0.3 * k / n, 6.0]
        states.append(b.var(8, guess, [-np.inf] * 6 + [1.0, 1.0], [np.inf] * 7 + [20.0]))
        if k < n:
            controls.append(b.var(4, [0, 0, 2.0, 2.5], [-np.inf] * 3 + [1.0], [np.inf] * 3 + [5.0]))
    for k, (x, w) in enumerate(zip(states[:-1], controls, strict=True)):

        def ode(s, w=w):
            drag = 0.15 * ca.exp(-s[2] / 10) * ca.sqrt(ca.sumsqr(s[3:6]) + 1e-2) * s[3:6]
            return ca.vertcat(s[3:6], (w[:3] - drag) / s[6] - ca.DM([0, 0, 1]), -0.03 * w[3], 0)

        b.zero(states[k + 1] - rk4(ode, x, x[7] / n))
        if k == 0:
            b.zero(x[:7] - first)
        b.nonneg(w[2] - np.cos(np.radians(35)) * w[3])
        b.cone("soc", w[3], w[:3])
        b.cone("soc", x[2] / np.tan(np.radians(30)), x[:2])
    b.zero(states[n][:6])
    b.cone("soc", states[n][2] / np.tan(np.radians(30)), states[n][:2])
    return b.minimize(-10 * states[n][6], staged=True)


def quadruped(n: int = 40, push=(1.2, 0.7, 0.3), friction: float = 0.5) -> Case:
    """A rigid body on four feet recovers from a push; feet unload, so forces sit on the apex."""
    b, dt, mass, inertia = Builder(), 0.8 / n, 12.0, ca.DM([0.07, 0.26, 0.28])
    feet = [ca.DM([i * 0.19, j * 0.13, 0]) for i in (1, -1) for j in (1, -1)]
    rest = np.array([0, 0, 0.3] + [0.0] * 9)
    first = b.param([0, 0, 0.3, *push, 0, 0, 0, 0.5, -0.5, 1.0])
    weights = ca.DM([40, 40, 200, 1, 1, 1, 20, 20, 10, 0.1, 0.1, 0.1])
    states, controls = [], []
    for k in range(n + 1):
        states.append(b.var(12, rest))
        if k < n:
            controls.append(b.var(12, [0.1, 0.1, 29.0] * 4, ub=[np.inf, np.inf, 160.0] * 4))
    cost = 5 * ca.dot(weights, (states[n] - rest) ** 2)
    for k, (x, u) in enumerate(zip(states[:-1], controls, strict=True)):
        forces, mrp, spin = ca.vertsplit(u, 3), x[6:9], x[9:12]
        skew, square = ca.skew(mrp), ca.sumsqr(mrp)
        rotation = ca.SX.eye(3) + (8 * skew @ skew + 4 * (1 - square) * skew) / (1 + square) ** 2
        torque = rotation.T @ sum(ca.cross(foot - x[:3], force) for foot, force in zip(feet, forces, strict=True))
        turning = ((1 - square) * spin + 2 * ca.cross(mrp, spin) + 2 * ca.dot(mrp, spin) * mrp) / 4
        acceleration = sum(forces) / mass - ca.DM([0, 0, 9.81])
        rate = ca.vertcat(x[3:6], acceleration, turning, (torque - ca.cross(spin, inertia * spin)) / inertia)
        b.zero(states[k + 1] - (x + dt * rate))
        if k == 0:
            b.zero(x - first)
        for force in forces:
            b.cone("soc", friction * force[2], force[:2])
        cost += ca.dot(weights, (x - rest) ** 2) + 1e-5 * ca.sumsqr(u)
    return b.minimize(cost, staged=True)


def drone(n: int = 20, start=(-2.0, 0.1, 1.0), goal=(2.0, 0.0, 1.5)) -> Case:
    """One step of a small MPC: drag, thrust and tilt cones, a keep-out cylinder.

    The parameter is the measured state; the next state is `x[9:15]`.
    """
    b, dt = Builder(), 2.0 / n
    first = b.param([*start, 0, 0, 0])
    states, controls = [], []
    for k in range(n + 1):
        states.append(b.var(6, [*start, 0, 0, 0]))
        if k < n:
            controls.append(b.var(3, [0, 0, 9.81]))
    cost = 10 * ca.sumsqr(states[n] - ca.DM([*goal, 0, 0, 0]))
    for k, (x, u) in enumerate(zip(states[:-1], controls, strict=True)):

        def ode(s, u=u):
            drag = 0.1 * ca.sqrt(ca.sumsqr(s[3:]) + 0.01) * s[3:]
            return ca.vertcat(s[3:], u - ca.DM([0, 0, 9.81]) - drag)

        b.zero(states[k + 1] - rk4(ode, x, dt))
        if k == 0:
            b.zero(x - first)
        else:
            b.nonneg(ca.sumsqr(x[:2]) - 0.6**2)
        b.cone("soc", 14.0, u)
        b.cone("soc", np.tan(np.radians(25)) * u[2], u[:2])
        cost += ca.sumsqr(x[:3] - ca.DM(goal)) + 0.1 * ca.sumsqr(x[3:]) + 0.02 * ca.sumsqr(u - ca.DM([0, 0, 9.81]))
    return b.minimize(cost, staged=True)


def low_thrust(n: int = 100, radius: float = 1.4) -> Case:
    """Minimum-fuel orbit raising with a plane change; every coasting step is on the apex."""
    b, dt, tilt = Builder(), 9.0 / n, 0.1
    states, controls = [], []
    for k in range(n + 1):
        r = 1 + (radius - 1) * k / n
        angle = 9.0 * (k / n) * ((1 + r) / 2) ** -1.5
        c, s = np.cos(angle), np.sin(angle)
        states.append(b.var(6, [r * c, r * s, 0, -s / np.sqrt(r), c / np.sqrt(r), 0]))
        if k < n:
            controls.append(b.var(4, [0, 0, 0, 0.02], ub=[np.inf] * 3 + [0.06]))
    for k, (x, w) in enumerate(zip(states[:-1], controls, strict=True)):
        b.zero(states[k + 1] - rk4(lambda s, w=w: ca.vertcat(s[3:], w[:3] - s[:3] / ca.sumsqr(s[:3]) ** 1.5), x, dt))
        if k == 0:
            b.zero(x - ca.DM([1, 0, 0, 0, 1, 0]))
        b.cone("soc", w[3], w[:3])
    r, v = states[n][:3], states[n][3:]
    b.zero(ca.cross(r, v) - np.sqrt(radius) * ca.DM([0, -np.sin(tilt), np.cos(tilt)]))
    b.zero(ca.vertcat(ca.sumsqr(r) - radius**2, ca.dot(r, v)))
    return b.minimize(10 * dt * sum(w[3] for w in controls), staged=True)


def covariance_steering(n: int = 30, target=(4.0, 2.0, 0.0, 0.5)) -> Case:
    """Steer a car's mean and covariance together: one 6x6 block per step, nonlinear coupling."""
    b, dt = Builder(), 6.0 / n
    first, last = np.diag([0.04, 0.04, 0.02, 0.01]), np.diag([0.01, 0.01, 0.02, 0.01])
    noise = dt * np.diag([1e-3, 1e-3, 4e-3, 4e-3])
    mean0, gain = np.array([0, 0, 0, 0.5]), dt * ca.DM([[0, 0], [0, 0], [1, 0], [0, 1]])
    means = [b.var(4, mean0 + (np.array(target) - mean0) * k / n) for k in range(n + 1)]
    covariances = [b.symmetric(4, first) for _ in range(n + 1)]
    b.zero(ca.vertcat(means[0] - mean0, lower(covariances[0] - first), means[n] - ca.DM(target)))
    cost = 0
    for k in range(n):
        x, cov = means[k], covariances[k]
        u, cross, effort = b.var(2, 0.0, -1.0, 1.0), ca.reshape(b.var(8), 2, 4), b.symmetric(2, 0.1 * np.eye(2))
        drift = x + dt * ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), 0, 0)
        closed, joint = ca.horzcat(ca.jacobian(drift, x), gain), ca.blockcat([[cov, cross.T], [cross, effort]])
        b.zero(means[k + 1] - drift - gain @ u)
        b.zero(lower(covariances[k + 1] - closed @ joint @ closed.T - noise))
        b.cone("psd", joint)
        cost += dt * (ca.sumsqr(u) + ca.trace(effort) + ca.trace(cov))
    b.cone("psd", last - covariances[n])
    return b.minimize(cost)


def inertia(links: int = 12, seed: int = 0) -> Case:
    """Least-squares identification with a physically consistent pseudo-inertia for each link."""
    b, rng = Builder(), np.random.default_rng(seed)
    truth, estimates = [], []
    for _ in range(links):
        points = np.vstack([rng.normal(size=(3, 3)) * [[0.3], [0.05], [0.01]], np.ones(3)])
        truth.append((points @ points.T)[np.tril_indices(4)])
        estimates.append(b.symmetric(4, np.eye(4)))
        b.cone("psd", estimates[-1])
    cost = 0
    for k in range(links - 1):
        regressor = rng.normal(size=(25, 20))
        measured = regressor @ np.concatenate(truth[k : k + 2]) + 0.05 * rng.normal(size=25)
        cost += ca.sumsqr(ca.DM(regressor) @ ca.vertcat(*map(lower, estimates[k : k + 2])) - measured)
    return b.minimize(cost, convex=True)


def output_feedback(a, b_in, c_out) -> Case:
    """LQ-optimal static output feedback as a bilinear matrix inequality, started from K = 0."""
    b, n = Builder(), len(a)
    a, b_in, c_out = ca.DM(a), ca.DM(b_in), ca.DM(c_out)
    gain = ca.reshape(b.var(b_in.size2() * c_out.size1()), b_in.size2(), c_out.size1()) @ c_out
    lyapunov = b.symmetric(n, np.eye(n))
    product = lyapunov @ (a + b_in @ gain)
    b.cone("psd", -(product + product.T) - ca.SX.eye(n) - gain.T @ gain)
    b.cone("psd", lyapunov)
    return b.minimize(ca.trace(lyapunov))


def spring_chain(masses: int = 5) -> Case:
    """Output feedback for a lightly damped chain, sensed and driven at its two ends."""
    eye, zero = np.eye(masses), np.zeros((masses, masses))
    stiffness = 2 * eye - np.eye(masses, k=1) - np.eye(masses, k=-1)
    ends = np.eye(2 * masses)[[0, masses - 1, masses, 2 * masses - 1]]
    return output_feedback(np.block([[zero, eye], [-stiffness, -0.01 * eye]]), ends[2:].T, ends)


def correlation(n: int = 20, seed: int = 1) -> Case:
    """The nearest correlation matrix whose condition number is at most 10."""
    b, rng = Builder(), np.random.default_rng(seed)
    target = np.tril(rng.uniform(-1, 1, (n, n)), -1)
    shape, scale = b.symmetric(n, 2 * np.eye(n)), b.var(1, 0.5)
    b.zero(scale * ca.diag(shape) - 1)
    b.cone("psd", shape - ca.SX.eye(n))
    b.cone("psd", 10 * ca.SX.eye(n) - shape)
    return b.minimize(ca.sumsqr(scale * shape - (target + target.T + np.eye(n))))


def tomography(n: int = 8, seed: int = 2) -> Case:
    """Least-squares estimate of a pure quantum state: a complex Hermitian cone."""
    b, rng = Builder(), np.random.default_rng(seed)
    real, imag = b.symmetric(n, np.eye(n) / n), ca.SX(n, n)
    entries = iter(ca.vertsplit(b.var(n * (n - 1) // 2)))
    for i in range(n):
        for j in range(i):
            imag[i, j] = next(entries)
            imag[j, i] = -imag[i, j]
    vectors = rng.normal(size=(2 * n * n + 1, n)) + 1j * rng.normal(size=(2 * n * n + 1, n))
    state, *probes = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    cost = 0
    for probe in probes:
        projector = np.outer(probe, probe.conj())
        predicted = ca.dot(ca.DM(projector.real), real) + ca.dot(ca.DM(projector.imag), ca.densify(imag))
        cost += (predicted - abs(probe.conj() @ state) ** 2 - 0.02 * rng.normal()) ** 2
    b.zero(ca.trace(real) - 1)
    b.cone("hermitian_psd", real, imag)
    return b.minimize(10 * cost, convex=True)


# Each value was reached by two different methods. `low_thrust` has local minima within 0.1% of it.
SUITE = {
    "landing": with_best(landing, 394.01724),
    "rocket": with_best(rocket, -16.649438),
    "quadruped": with_best(quadruped, 175.6981),
    "drone": with_best(drone, 142.66395),
    "low_thrust": with_best(low_thrust, 1.814583, 1e-3),
    "covariance_steering": with_best(covariance_steering, 0.8254958),
    "inertia": with_best(inertia, 0.4632325),
    "spring_chain": with_best(spring_chain, 79.329767),
    "correlation": with_best(correlation, 54.392019),
    "tomography": with_best(tomography, 0.4971549),
}

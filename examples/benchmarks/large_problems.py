"""Problems at the size that practitioners solve, from the guess that they would write."""

from __future__ import annotations

import casadi as ca
import numpy as np
from case import Builder, Case, rk4, with_best

INF, UP = np.inf, ca.DM([0, 0, 1])


def _line(first, last, share):
    return (1 - share) * np.asarray(first, float) + share * np.asarray(last, float)


def _stages(n, state, control):
    """n + 1 states and n controls, made in the order x0, u0, x1, ..."""
    states, controls = [], []
    for k in range(n):
        states.append(state(k))
        controls.append(control(k))
    return [*states, state(n)], controls


def _rotate(q, v):
    return v + 2 * ca.cross(q[1:], ca.cross(q[1:], v) + q[0] * v)


def _attitude_rate(q, spin, inertia, torque):
    """The rates of a scalar-first quaternion and of the body's angular velocity."""
    turning = ca.vertcat(-ca.dot(q[1:], spin), q[0] * spin + ca.cross(q[1:], spin)) / 2
    return ca.vertcat(turning, (torque - ca.cross(spin, inertia * spin)) / inertia)


def _yaw(degrees):
    return np.array([np.cos(np.radians(degrees) / 2), 0, 0, np.sin(np.radians(degrees) / 2)])


def _descent(n, *, wet, dry, thrust, burn, gravity, inertia, arm, degrees, start, sink, duration, cost) -> Case:
    b, inertia = Builder(), ca.DM(inertia)
    gimbal, tilt, slope, spin = np.radians(degrees)
    first, last = [*start, 1, 0, 0, 0, 0, 0, 0, wet], [0, 0, 0, 0, 0, -sink, 1, 0, 0, 0, 0, 0, 0, dry]
    low = [-INF] * 13 + [dry, duration / 10]
    states, controls = _stages(
        n, lambda k: b.var(15, [*_line(first, last, k / n), duration], low), lambda k: b.var(3, [0, 0, wet * gravity])
    )
    for k, (x, u) in enumerate(zip(states, controls, strict=False)):

        def ode(s, u=u):
            turning = _attitude_rate(s[6:10], s[10:13], inertia, ca.cross(-arm * UP, u))
            return ca.vertcat(s[3:6], _rotate(s[6:10], u) / s[13] - gravity * UP, turning, -burn * ca.norm_2(u), 0)

        b.zero(states[k + 1] - rk4(ode, x, x[14] / n))
        if k == 0:
            b.zero(x[:14] - ca.DM(first))
        b.nonneg(ca.norm_2(u) - thrust[0])
        b.cone("soc", thrust[1], u)
        b.cone("soc", np.tan(gimbal) * u[2], u[:2])
        b.cone("soc", x[2] / np.tan(slope), x[:2])
        b.cone("soc", np.sin(tilt / 2), x[7:9])
        b.cone("soc", spin, x[10:13])
    b.zero(ca.vertcat(states[n][:6] - ca.DM(last[:6]), states[n][7:13]))
    return b.minimize(cost(states[n]), staged=True)


def descent(n: int = 50) -> Case:
    """Least-time 6-DoF landing in normalised units."""
    vehicle = {"wet": 2, "dry": 1, "thrust": (0.3, 5), "burn": 0.01, "inertia": [0.01] * 3, "arm": 0.01}
    flight = {"gravity": 1, "degrees": (20, 90, 20, 60), "start": (4, 0, 4, -1, 1, -0.5), "sink": 0.1, "duration": 5}
    return _descent(n, **vehicle, **flight, cost=lambda x: x[14])


def slew(n: int = 120) -> Case:
    """A fast slew that keeps a telescope out of three cones."""
    b, inertia, goal = Builder(), ca.DM([100, 200, 250]), _yaw(150)
    zones = np.radians([(75, 5, 30), (40, 50, 25), (110, -40, 25)])  # azimuth, elevation, half angle
    states, controls = _stages(
        n, lambda k: b.var(8, [*_yaw(150 * k / n), 0, 0, 0, 100], [-INF] * 7 + [1]), lambda k: b.var(3)
    )
    cost = states[n][7]
    for k, (x, u) in enumerate(zip(states, controls, strict=False)):
        b.zero(
            states[k + 1] - rk4(lambda s, u=u: ca.vertcat(_attitude_rate(s[:4], s[4:7], inertia, u), 0), x, x[7] / n)
        )
        if k == 0:
            b.zero(x[:7] - ca.DM([1, 0, 0, 0, 0, 0, 0]))
        sight = _rotate(x[:4], ca.DM([1, 0, 0]))
        for azimuth, elevation, angle in zones:
            axis = ca.DM([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
            b.nonneg(np.cos(angle) - ca.dot(axis, sight))
        b.cone("soc", 1.0, u)
        b.cone("soc", 0.05, x[4:7])
        cost += 0.1 * x[7] / n * ca.sumsqr(u)
    q = states[n][:4]
    b.zero(ca.vertcat(q[1:3], goal[0] * q[3] - goal[3] * q[0], states[n][4:7]))
    return b.minimize(cost, staged=True)


def _equinoctial(r, v):
    """Modified equinoctial elements, for a gravitational parameter of one."""
    momentum = np.cross(r, v)
    normal, eccentricity = momentum / np.linalg.norm(momentum), np.cross(v, momentum) - r / np.linalg.norm(r)
    h, k = -normal[1] / (1 + normal[2]), normal[0] / (1 + normal[2])
    axes = np.array([[1 + h * h - k * k, 2 * h * k, -2 * k], [2 * h * k, 1 - h * h + k * k, 2 * h]]) / (
        1 + h * h + k * k
    )
    return np.array([momentum @ momentum, *(axes @ eccentricity), h, k, np.arctan2(*(axes @ r)[::-1])])


def dionysus(n: int = 300) -> Case:
    """Five revolutions from Earth to Dionysus for least fuel."""
    b, au = Builder(), 1.495978707e8
    speed = np.sqrt(132712440018 / au)
    dt, push, exhaust = 3534 * 86400 * speed / au / n, 0.32e-3 / 4000 * au / speed**2, 3000 * 9.80665e-3 / speed
    first = _equinoctial(
        np.array([-3637871.081, 147099798.784, -2261.441]) / au, np.array([-30.265097, -0.8486854, 5.05e-5]) / speed
    )
    last = _equinoctial(
        np.array([-302452014.884, 316097179.632, 82872290.0755]) / au,
        np.array([-4.533473, -13.110309, 0.656163]) / speed,
    )
    last[5] += 10 * np.pi
    states, controls = _stages(
        n,
        lambda k: b.var(7, [*_line(first, last, k / n), 1], [0.1] + [-INF] * 5 + [0.1]),
        lambda k: b.var(4, [0, 0, 0, 0.5], ub=[INF] * 3 + [1]),
    )
    for j, (x, u) in enumerate(zip(states, controls, strict=False)):

        def ode(state, u=u):
            p, f, g, h, k, longitude, mass = ca.vertsplit(state)
            c, s = ca.cos(longitude), ca.sin(longitude)
            w, z, half = 1 + f * c + g * s, h * s - k * c, (1 + h**2 + k**2) / 2
            radial, along, normal = ca.vertsplit(push * ca.sqrt(p) / (mass * w) * u[:3])
            df = w * s * radial + ((w + 1) * c + f) * along - g * z * normal
            dg = -w * c * radial + ((w + 1) * s + g) * along + f * z * normal
            plane = half * normal * ca.vertcat(c, s)
            return ca.vertcat(2 * p * along, df, dg, plane, w**2 / p**1.5 + z * normal, -push / exhaust * u[3])

        b.zero(states[j + 1] - rk4(ode, x, dt))
        if j == 0:
            b.zero(x - ca.DM([*first, 1]))
        b.cone("soc", u[3], u[:3])
    b.zero(states[n][:6] - last)
    return b.minimize(4000 * (1 - states[n][6]), staged=True)


def _circuit(n):
    """The length of a closed track, and its curvature as a function of distance."""
    angle = np.linspace(0, 2 * np.pi, 40 * n, endpoint=False)
    waves = [(0, 300, 0), (2, 80, 0.4), (3, 55, 2.0), (5, 28, 1.0), (7, 9, 0.3)]
    r, dr, ddr = (
        sum(size * m**d * np.cos(m * angle + phase + d * np.pi / 2) for m, size, phase in waves) for d in range(3)
    )
    distance = np.cumsum(np.hypot(r, dr)) * angle[1]
    curvature = (r**2 + 2 * dr**2 - r * ddr) / np.hypot(r, dr) ** 3
    return distance[-1], lambda s: float(np.interp(s, distance, curvature, period=distance[-1]))


def lap(n: int = 250) -> Case:
    """Least lap time with Pacejka tyres, load transfer and friction circles, in t and kN, by Radau collocation."""
    b, (length, bend) = Builder(), _circuit(n)
    ds, mass, inertia, front, rear, grip = length / n, 1.2, 1.26, 1.6, 1.4, 1.1
    points = ca.collocation_points(3, "radau")
    slopes, _, weights = (m.full() for m in ca.collocation_coeff(points))
    low, top = [-4, -1, 5, -8, -2], [4, 1, 70, 8, 2]  # offset, heading, forward speed, side speed, yaw rate
    states = [[b.var(5, [0, 0, 20, 0, 0], low, top) for _ in points] for _ in range(n)]
    controls = [b.var(3, 0.0, [-0.35, -10, -10], [0.35, 0, 7]) for _ in range(n)]  # steering, axle forces

    def axles(x, u):
        shift, air = 0.38 * (u[1] + u[2]) / (front + rear), 1e-3 * x[2] ** 2
        weight = mass * 9.81 / (front + rear)
        limits = grip * ca.vertcat(weight * rear - shift + 0.45 * air, weight * front + shift + 0.75 * air)
        slips = ca.vertcat(u[0] - ca.atan((x[3] + front * x[4]) / x[2]), -ca.atan((x[3] - rear * x[4]) / x[2]))
        return limits, limits * ca.sin(1.9 * ca.atan(10 * slips))

    cost = 0
    for k, (inner, u) in enumerate(zip(states, controls, strict=False)):
        nodes = ca.horzcat(states[k - 1][-1], *inner)
        for j, x in enumerate(inner):
            (limits, side), curvature = axles(x, u), bend((k + points[j]) * ds)
            pace = (1 - x[0] * curvature) / (x[2] * ca.cos(x[1]) - x[3] * ca.sin(x[1]))
            ahead, across = u[1] * ca.cos(u[0]) - side[0] * ca.sin(u[0]), u[1] * ca.sin(u[0]) + side[0] * ca.cos(u[0])
            rates = ca.vertcat(
                x[2] * ca.sin(x[1]) + x[3] * ca.cos(x[1]),
                x[4] - curvature / pace,
                (ahead + u[2] - 7.5e-4 * x[2] ** 2) / mass + x[3] * x[4],
                (across + side[1]) / mass - x[2] * x[4],
                (front * across - rear * side[1]) / inertia,
            )
            b.zero(nodes @ slopes[:, j] - ds * pace * rates)
            cost += ds * weights[j, 0] * pace
        b.nonneg(230 - u[2] * x[2])
        for axle in range(2):
            b.cone("soc", limits[axle], ca.vertcat(u[1 + axle], side[axle]))
        cost += ca.dot(ca.DM([10, 1e-3, 1e-3]), (u - controls[k - 1]) ** 2)
    return b.minimize(cost)


def arm(n: int = 800) -> Case:
    """Least-time tracking of a path by an elbow arm, as a cone program."""
    s, speed, push = (ca.SX.sym(name) for name in ("s", "speed", "push"))
    q, dq = ca.SX.sym("q", 3), ca.SX.sym("dq", 3)

    def link(pitch):
        return ca.vertcat(ca.cos(q[0]) * ca.cos(pitch), ca.sin(q[0]) * ca.cos(pitch), ca.sin(pitch))

    masses = [(12.0, 0.45 * link(q[1])), (6.0, 0.45 * link(q[1]) + 0.4 * link(q[1] + q[2]))]
    energy = 0.25 * ca.sumsqr(dq) + sum(m * (ca.sumsqr(ca.jtimes(p, q, dq)) / 2 - 9.81 * p[2]) for m, p in masses)
    path = ca.vertcat(
        1.2 * ca.sin(2 * np.pi * s), 0.5 + 0.4 * ca.sin(6 * np.pi * s), -1.2 + 0.6 * ca.cos(10 * np.pi * s)
    )
    tangent, momentum = ca.jacobian(path, s), ca.gradient(energy, dq)
    ddq = tangent * push + ca.jacobian(tangent, s) * speed**2
    torque = ca.jtimes(momentum, dq, ddq) + ca.jtimes(momentum, q, dq) - ca.gradient(energy, q)
    torques = ca.Function("torques", [s, speed, push], ca.substitute([torque], [q, dq], [path, tangent * speed]))

    b, limits = Builder(), ca.DM([100, 160, 60])
    squares, roots = ([0, *ca.vertsplit(b.var(n - 1, 0.1)), 0] for _ in range(2))
    pushes, times = b.var(n), b.var(n, 1.0)
    for k in range(n):
        rest, moving, pushed = (torques((k + 0.5) / n, *motion) for motion in ((0, 0), (1, 0), (0, 1)))
        b.zero(squares[k + 1] - squares[k] - 2 * pushes[k] / n)
        b.between(
            -1, (rest + (moving - rest) * (squares[k] + squares[k + 1]) / 2 + (pushed - rest) * pushes[k]) / limits, 1
        )
        both = roots[k] + roots[k + 1]
        b.cone("soc", both + times[k], ca.vertcat(2, both - times[k]))
        if k:
            b.cone("soc", squares[k] + 1, ca.vertcat(2 * roots[k], squares[k] - 1))
    return b.minimize(2 / n * ca.sum1(times), convex=True)


def jump(n: int = 20) -> Case:
    """A quadruped jumps onto a box with a turn; n steps a phase, free timings."""
    b, mass, inertia = Builder(), 9.0, ca.DM([0.07, 0.26, 0.24])
    hips = [ca.DM([i * 0.19, j * 0.11, 0]) for i in (1, -1) for j in (1, -1)]
    box = ca.DM([0.7, 0.2, 0.3])
    landing = [box + _rotate(ca.DM(_yaw(60)), hip) for hip in hips]
    phases = [dict(enumerate(hips)), {2: hips[2], 3: hips[3]}, {}, dict(enumerate(landing))]
    first, last = [0, 0, 0.2, 0, 0, 0, *_yaw(0), 0, 0, 0], [0.7, 0.2, 0.52, 0, 0, 0, *_yaw(60), 0, 0, 0]
    durations = b.var(4, 0.3, 0.05, 0.8)
    states = [b.var(13, _line(first, last, k / (4 * n))) for k in range(4 * n + 1)]
    b.zero(states[0] - ca.DM(first))
    cost = ca.sum1(durations)
    for k, x in enumerate(states[:-1]):
        feet, dt = phases[k // n], durations[k // n] / n
        forces = {leg: b.var(3, [0, 0, mass * 9.81 / 4], ub=[INF, INF, 200]) for leg in feet}

        def ode(s, feet=feet, forces=forces):
            moment = sum((ca.cross(feet[leg] - s[:3], forces[leg]) for leg in feet), ca.SX(3, 1))
            turning = _attitude_rate(s[6:10], s[10:], inertia, _rotate(ca.vertcat(s[6], -s[7:10]), moment))
            return ca.vertcat(s[3:6], sum(forces.values()) / mass - 9.81 * UP, turning)

        b.zero(states[k + 1] - rk4(ode, x, dt))
        for force in forces.values():
            b.cone("soc", 0.6 * force[2], force[:2])
            cost += 1e-4 * dt * ca.sumsqr(force)
        for leg, foot in (phases[1] if k == 2 * n else feet).items():  # the rear legs reach until lift-off
            reach = x[:3] + _rotate(x[6:10], hips[leg]) - foot
            b.nonneg(reach[2] - 0.1)
            b.cone("soc", 0.38, reach)
        cost += 0.05 * dt * ca.sumsqr(x[10:])
    end = states[-1]
    b.zero(ca.vertcat(end[:6] - ca.DM(last[:6]), end[7:9], last[6] * end[9] - last[9] * end[6], end[10:]))
    return b.minimize(cost)


# The IEEE 14-bus system of PGLib-OPF (CC BY 4.0). Lines are from, to, r, x, charging, rating in MVA, tap.
_LINES = [
    (1, 2, 0.01938, 0.05917, 0.0528, 472, 1), (1, 5, 0.05403, 0.22304, 0.0492, 128, 1),
    (2, 3, 0.04699, 0.19797, 0.0438, 145, 1), (2, 4, 0.05811, 0.17632, 0.034, 158, 1),
    (2, 5, 0.05695, 0.17388, 0.0346, 161, 1), (3, 4, 0.06701, 0.17103, 0.0128, 160, 1),
    (4, 5, 0.01335, 0.04211, 0, 664, 1), (4, 7, 0, 0.20912, 0, 141, 0.978), (4, 9, 0, 0.55618, 0, 53, 0.969),
    (5, 6, 0, 0.25202, 0, 117, 0.932), (6, 11, 0.09498, 0.1989, 0, 134, 1), (6, 12, 0.12291, 0.25581, 0, 104, 1),
    (6, 13, 0.06615, 0.13027, 0, 201, 1), (7, 8, 0, 0.17615, 0, 167, 1), (7, 9, 0, 0.11001, 0, 267, 1),
    (9, 10, 0.03181, 0.0845, 0, 325, 1), (9, 14, 0.12711, 0.27038, 0, 99, 1), (10, 11, 0.08205, 0.19207, 0, 141, 1),
    (12, 13, 0.22092, 0.19988, 0, 99, 1), (13, 14, 0.17093, 0.34802, 0, 76, 1),
]  # fmt: skip
_ACTIVE = [0, 21.7, 94.2, 47.8, 7.6, 11.2, 0, 0, 29.5, 9, 3.5, 6.1, 13.5, 14.9]
_REACTIVE = [0, 12.7, 19, -3.9, 1.6, 7.5, 0, 0, 16.6, 5.8, 1.8, 1.6, 5.8, 5]


def power_flow(n: int = 96) -> Case:
    """A day of AC optimal power flow with two batteries and derated lines, from a flat start."""
    b, hours, cost = Builder(), 24.0 / n, 0
    charges = [b.var(2, 0.2, 0, 0.4) for _ in range(n)]
    for k in range(n):
        demand = 0.85 - 0.15 * np.cos(2 * np.pi * (k / n - 0.15)) - 0.07 * np.cos(4 * np.pi * (k / n - 0.05))
        size, angle = b.var(14, 1.0, 0.94, 1.06), ca.vertcat(0, b.var(13))
        made, support = (
            b.var(2, [1.7, 0.3], 0, [3.4, 0.59]),
            b.var(5, 0.05, [0, -0.3, 0, -0.06, -0.06], [0.1, 0.3, 0.4, 0.24, 0.24]),
        )
        balance = -ca.SX(demand / 100 * np.array([_ACTIVE, _REACTIVE]))
        balance[0, :2] += made.T
        balance[1, [0, 1, 2, 5, 7]] += support.T
        balance[1, 8] += 0.19 * size[8] ** 2
        for battery, bus in enumerate((2, 13)):
            power = b.var(2)
            balance[:, bus] += power
            b.zero(charges[k][battery] - charges[k - 1][battery] + hours * (power[0] + 0.3 * ca.sumsqr(power)))
            b.cone("soc", 0.15, power)
        for i, j, r, x, charging, rating, tap in _LINES:
            y, ends = 1 / complex(r, x), ((i - 1, size[i - 1] / tap), (j - 1, size[j - 1]))
            for (here, near), (there, far) in ends, ends[::-1]:
                c, s = (near * far * wave(angle[here] - angle[there]) for wave in (ca.cos, ca.sin))
                flow = ca.vertcat(
                    y.real * (near**2 - c) - y.imag * s, y.imag * (c - near**2) - y.real * s - charging / 2 * near**2
                )
                balance[:, here] -= flow
                b.cone("soc", 0.6 * rating / 100, flow)
        b.zero(balance)
        cost += hours * (792.0951 * made[0] + 2326.9494 * made[1])
    return b.minimize(cost)


# Each value is that of a feasible point. `dionysus` and `lap` have other local minima within 0.02% of it.
SUITE = {
    "descent": with_best(descent, 5.1544775),
    "slew": with_best(slew, 69.599901),
    "dionysus": with_best(dionysus, 1282.3098),
    "lap": with_best(lap, 50.351921),
    "arm": with_best(arm, 3.5939906),
    "jump": with_best(jump, 1.1051372),
    "power_flow": with_best(power_flow, 44596.632),
}

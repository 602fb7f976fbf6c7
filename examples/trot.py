"""A quadruped with twelve joints trots one stride: its whole body, its torque limits, and a friction cone at each foot.

python trot.py [figure.png]
"""

import sys

import casadi as ca
import numpy as np

import casadi_scp as scp

dt, friction, most_torque, stride = 0.025, 0.5, 20.0, 0.2
hips = {
    "front left": [0.2, 0.1, 0],
    "front right": [0.2, -0.1, 0],
    "hind left": [-0.2, 0.1, 0],
    "hind right": [-0.2, -0.1, 0],
}
swinging = [()] * 5 + [(0, 3)] * 10 + [(1, 2)] * 10 + [()] * 5  # the legs in the air at each step


def turn(axis, angle):
    skew = ca.sparsify(ca.skew(np.eye(3)[axis]))
    return ca.DM.eye(3) + ca.sin(angle) * skew + (1 - ca.cos(angle)) * skew @ skew


# q is the trunk's position, yaw, pitch and roll, and then each leg's three joints. The robot is 14 point masses.
q, v, a, loads = ca.SX.sym("q", 18), ca.SX.sym("v", 18), ca.SX.sym("a", 18), ca.SX.sym("loads", 3, 4)
trunk = turn(2, q[3]) @ turn(1, q[4]) @ turn(0, q[5])
points = [q[:3] + side * reach * trunk[:, k] for k, reach in enumerate([0.2, 0.08, 0.05]) for side in (1, -1)]
knees, feet = [], []
for hip, joints in zip(hips.values(), ca.vertsplit(q[6:], 3), strict=True):
    thigh = trunk @ turn(0, joints[0]) @ turn(1, joints[1])
    knees.append(q[:3] + trunk @ ca.DM(hip) - 0.2 * thigh[:, 2])
    feet.append(knees[-1] - 0.2 * thigh @ turn(1, joints[2])[:, 2])
points, masses = ca.hcat(points + knees + feet), np.array([1.5] * 6 + [0.6] * 4 + [0.15] * 4)

# By d'Alembert's principle, the torques balance the inertial forces, the weights and the loads on the feet.
speeds = ca.jtimes(ca.vec(points), q, v)
accelerations = ca.reshape(ca.jtimes(speeds, ca.vertcat(q, v), ca.vertcat(v, a)), 3, 14)
needed = (accelerations + ca.DM([0, 0, 9.81])) @ ca.diag(masses) - ca.horzcat(ca.SX(3, 10), loads)
torques_of = ca.Function("torques", [q, v, a, loads], [ca.jtimes(ca.vec(points), q, ca.vec(needed), True)])
points_of, feet_of = ca.Function("points", [q], [points]), ca.Function("feet", [q], [ca.hcat(feet)])

rest = np.r_[0, 0, 0.4 * np.cos(0.8), 0, 0, 0, np.tile([0, 0.8, -1.6], 4)]
goal, steps, share = rest + stride * np.eye(18)[0], len(swinging), 9.81 * masses.sum() / 4
guide, footholds = np.linspace(rest, goal, steps + 1).T, feet_of(rest).full()

opti = ca.Opti()
poses, rates = opti.variable(18, steps + 1), opti.variable(18, steps + 1)
opti.subject_to([poses[:, 0] == rest, rates[:, 0] == 0])
opti.set_initial(poses, guide)
cost, cones, forces, torques = ca.sumsqr(poses[:, -1] - goal) + 0.1 * ca.sumsqr(rates[:, -1]), [], [], []
for k, lifted in enumerate(swinging):
    opti.subject_to(poses[:, k + 1] == poses[:, k] + dt * rates[:, k + 1])
    reached, pushes = feet_of(poses[:, k + 1]), []
    for leg, name in enumerate(hips):
        if leg in lifted:
            pushes.append(ca.MX(3, 1))
            footholds[:, leg] = feet_of(goal).full()[:, leg]
        else:
            pushes.append(opti.variable(3))
            opti.set_initial(pushes[-1], [0, 0, share])
            cones.append(scp.soc(friction * pushes[-1][2], pushes[-1][:2], name=f"{name} foot, step {k}"))
        if leg in lifted and leg in swinging[k + 1]:
            opti.subject_to(reached[2, leg] >= 0.04 * np.sin(np.pi * swinging[: k + 1].count(lifted) / 10))
        else:
            opti.subject_to(reached[:, leg] == footholds[:, leg])
    forces.append(ca.hcat(pushes))
    torque = torques_of(poses[:, k], rates[:, k], (rates[:, k + 1] - rates[:, k]) / dt, forces[-1])
    opti.subject_to([torque[:6] == 0, opti.bounded(-most_torque, torque[6:], most_torque)])  # no motor moves the trunk
    torques.append(torque[6:])
    cost += dt * (ca.sumsqr(poses[:, k] - guide[:, k]) + 1e-3 * ca.sumsqr(rates[:, k]) + 1e-4 * ca.sumsqr(torque[6:]))
opti.minimize(cost)

sol = scp.solve_opti(opti, cones)
ahead, largest = sol.value(poses[0, -1]), np.abs(sol.value(ca.hcat(torques))).max()
print(f"{sol.status} in {sol.iterations} iterations: {100 * ahead:.1f} cm ahead, with at most {largest:.1f} N m")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (side, cone) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", width_ratios=[3, 2])
    path = np.array([points_of(pose).full() for pose in sol.value(poses).T])
    for k, shade in (0, "0.8"), (10, "0.6"), (20, "0.4"), (steps, "0.0"):
        for outline in [10, 6, 0, 1, 8, 12], [11, 7, 0, 1, 9, 13]:
            side.plot(*path[k][np.ix_([0, 2], outline)], color=shade, linewidth=1)
    pushed = np.array([sol.value(ca.densify(force)) for force in forces])
    for leg, name in enumerate(hips):
        side.plot(path[:, 0, 10 + leg], path[:, 2, 10 + leg], ".")
        cone.plot(np.linalg.norm(pushed[:, :2, leg], axis=1), pushed[:, 2, leg], ".", label=name)
    top = 1.1 * pushed[:, 2].max()
    cone.fill([0, top * friction, 0], [0, top, top], color="gray", alpha=0.15)
    side.set(xlabel="ahead (m)", ylabel="height (m)", title="The stride, and the paths of the feet", aspect="equal")
    cone.set(xlabel="tangential force (N)", ylabel="normal force (N)", title="Forces in the friction cone")
    cone.legend(loc="lower right")
    figure.savefig(sys.argv[1])

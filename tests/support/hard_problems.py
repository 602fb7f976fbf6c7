"""Small problems with known answers, each a way in which solvers go wrong."""

import casadi as ca
import numpy as np

import casadi_scp as scp

x, y, z = ca.SX.sym("x"), ca.SX.sym("y"), ca.SX.sym("z")
inf = np.inf


def problem(variables, f, x0, cones=(), h=(), **bounds):
    return {"nlp": {"x": ca.vertcat(*variables), "f": f, "h": ca.vertcat(*h)}, "cones": cones, "x0": x0, **bounds}


def psd(*rows):
    return scp.psd([list(row) for row in rows])


def disc(radius, *point):
    return scp.soc(radius, ca.vertcat(*point))


def hyperbola(objective=1.0, block=1.0, unit=1.0):
    return problem(
        [x, y], objective * (x + 4 * y) / unit, [0, 0], [psd([block * x / unit, block], [block, block * y / unit])]
    )


# The problem, and the x that solves it. Those named hs are from Hock and Schittkowski (1981).
SOLVABLE = {
    "rosenbrock": (problem([x, y], 100 * (y - x**2) ** 2 + (1 - x) ** 2, [-1.2, 1]), [1, 1]),
    "hs7": (problem([x, y], ca.log(1 + x**2) - y, [2, 2], h=[(1 + x**2) ** 2 + y**2 - 4]), [0, 3**0.5]),
    "hs27": (problem([x, y, z], 0.01 * (x - 1) ** 2 + (y - x**2) ** 2, 2, h=[x + z**2 + 1]), [-1, 1, 0]),
    "badly_scaled_brown": (problem([x, y], (x - 1e6) ** 2 + (y - 2e-6) ** 2 + (x * y - 2) ** 2, 1), [1e6, 2e-6]),
    "waechter_biegler": (
        problem([x, y, z], x, [-2, 3, 1], h=[x**2 - y - 1, x - z - 0.5], lbx=[-inf, 0, 0]),
        [1, 0, 0.5],
    ),
    "apex": (problem([x, y, z], (x - 1) ** 2 + y**2 + (z + 1) ** 2, 0, [disc(z / 2, x, y)]), [0, 0, 0]),
    "no_interior": (problem([x], x, 1, [psd([x, 0], [0, -x])]), [0]),
    "only_the_apex": (problem([x, y, z], 10 * x + y, [-1, 0.7, 0.5], [disc(z, x, y)], h=[z]), [0, 0, 0]),
    "false_stationary_point": (problem([x, y], (y - 2) ** 2, 1, h=[x, x * y]), [0, 2]),
    "repeated_rows": (
        problem([x, y], -x - 3 * y, [3, -2], [disc(2**0.5, x, y)], h=[x - y, 2 * x - 2 * y, y - x]),
        [1, 1],
    ),
    "more_rows_than_variables": (problem([x, y], x, [3, 2], h=[x**2 + y**2 - 2, x - y, x * y - 1, x**3 - 1]), [1, 1]),
    "all_fixed": (problem([x, y], x * y, 0, [disc(y, x)], lbx=[1, 2], ubx=[1, 2]), [1, 2]),
    "narrow_bounds": (problem([x, y], y, 3, [disc(2, x, y)], lbx=[1, -inf], ubx=[1 + 1e-10, inf]), [1, -(3**0.5)]),
    "complementarity": (problem([x, y], (x - 1) ** 2 + (y + 1) ** 2, 1, h=[x * y], lbx=0), [1, 0]),
    "flat_start": (problem([x, y], x + y, 0, h=[x**2 + y**2 - 2]), [-1, -1]),
    "steep_start": (problem([x, y], ca.exp(x) - x + y**2, [40, 1], [disc(x + 3, y)]), [0, 0]),
    "far_start": (problem([x, y], x + y, [1e8, -1e8], [disc(2**0.5, x, y)]), [-1, -1]),
    "far_bound": (problem([x], -x, 0, ubx=1e14), [1e14]),
    "behind_an_obstacle": (problem([x, y], (x - 0.5) ** 2 + y**2, [-2, 0], [scp.nonneg(x**2 + y**2 - 1)]), [1, 0]),
    "root_on_a_bound": (problem([x, y], x**1.5 + x + y, [-1, 0], [disc(1, x, y)], lbx=[0, -inf]), [0, -1]),
    "entropy": (problem([x, y], x * ca.log(x) + y * ca.log(y), 0, h=[x + y - 1], lbx=0), [0.5, 0.5]),
    "tiny_objective": (hyperbola(objective=1e-9), [2, 0.5]),
    "huge_objective": (hyperbola(objective=1e9), [2, 0.5]),
    "tiny_block": (hyperbola(block=1e-6), [2, 0.5]),
    "huge_block": (hyperbola(block=1e6), [2, 0.5]),
    "huge_variables": (hyperbola(unit=1e6), [2e6, 5e5]),
}

# These minimisers have no multipliers, so `almost_solved` is an honest end too.
WITHOUT_MULTIPLIERS = {
    "corner": (problem([x], 2 * x, 1, [psd([0, -x], [-x, 1])]), [0]),
    "squared_equality": (problem([x, y], x + (y - 1) ** 2, 1, h=[x**2]), [0, 1]),
    "touching_discs": (problem([x, y], y, 1, [disc(1, x - 1, y), disc(1, x + 1, y)]), [0, 0]),
    "hs13": (problem([x, y], (x - 2) ** 2 + y**2, -2, [scp.nonneg((1 - x) ** 3 - y)], lbx=0), [1, 0]),
}

# The equality is flat at the start, so no step meets its linearisation.
JAMMED = problem([x, y], x**2 + y**2, 0, [scp.nonneg(ca.exp(y) + y**3 - 2)], h=[x**3 - 1])

INFEASIBLE = {
    "no_real_root": problem([x], 0, 0.5, h=[x**2 + 1]),
    "inconsistent_rows": problem([x, y], x**2, 1, h=[x + y - 1, x + y - 2]),
    "barely": problem([x, y], y, 1, [disc(1, x, y), scp.nonneg(x - 1.0001)]),
    "matrix": problem([x, y], x + y, 1, [psd([x, y], [y, -x - 1])]),
    "two_discs": problem([x, y], x + y, [3, 1], [scp.nonneg([1 - x**2 - y**2, 1 - (x - 3) ** 2 - y**2])]),
    "fixed_outside": problem([x, y], x * y, 0, [disc(y, x)], lbx=[3, 2], ubx=[3, 2]),
    "and_with_no_floor": problem([x, y], y, [3, 1], [scp.nonneg([x - 1, -x])]),
}

UNBOUNDED = {
    "free": problem([x, y], x + y**2, [3, 1]),
    "matrix": problem([x, y], y - 2 * x, 1, [psd([x, y], [y, x])]),
    "concave": problem([x, y], -(x**2), [3, 1], [disc(x, y)]),
    "parabola": problem([x, y], -x, [0, 1], [scp.nonneg(y - x**2)]),
    "exponential": problem([x], -ca.exp(x), 1),
}

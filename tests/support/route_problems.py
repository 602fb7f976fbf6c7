"""Small problems with known answers, and the routes that must all solve them."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

import casadi_scp as scp
from casadi_scp.extension import library

CASADI_ROUTES = {
    "al-ipopt": {"method": "al", "subsolver": "ipopt"},
    "al-rootfinder": {"method": "al", "subsolver": "rootfinder"},
    "ipm-rootfinder": {"method": "ipm", "subsolver": "rootfinder"},
}
NATIVE_ROUTES = {f"{method}-native": {"method": method, "subsolver": "native"} for method in ("al", "ipm")}
ROUTES = CASADI_ROUTES | (NATIVE_ROUTES if library.AVAILABLE else {})
INF = np.inf


@dataclass
class Problem:
    nlp: dict
    cones: list
    arguments: dict = field(default_factory=dict)
    answer: dict = field(default_factory=dict)  # attributes of the solution; "sigma" is the first cone's
    status: str = "solved"

    def solve(self, **keywords):
        return scp.solve(self.nlp, self.cones, **self.arguments | keywords)


def hyperbola(scale=1.0, kind=ca.SX):
    x, p = kind.sym("x", 2), kind.sym("p")
    cones = [scp.psd(scale * ca.blockcat([[x[0], 1], [1, x[1]]]))]
    answer = {"x": [2, 0.5], "f": 4, "sigma": np.array([[1, -2], [-2, 4]]) / scale}
    return Problem({"x": x, "p": p, "f": x[0] + p * x[1]}, cones, {"p": 4}, answer)


def apex():
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": ca.sumsqr(x - ca.DM([1, 0, -1])) / 2}
    return Problem(nlp, [scp.soc(x[2] / 2, x[:2])], answer={"x": [0, 0, 0], "sigma": [2, -1, 0]})


def annulus():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x - ca.DM([0.3, 0.4])) / 2, "g": ca.sumsqr(x)}
    return Problem(nlp, [scp.soc(2, x)], {"lbg": 1}, {"x": [0.6, 0.8], "lam_g": [-0.25]})


def rotated():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": x[0] + 2 * x[1]}, [scp.rotated_soc(x[0], x[1], 2)], answer={"x": [2, 1]})


def every_kind_of_bound():
    x = ca.SX.sym("x", 8)
    nlp = {"x": x, "f": ca.sumsqr(x - 1) / 2, "g": x[3:7], "h": x[7] - 5}
    arguments = {
        "lbx": [2, -INF, 3, -5, -INF, -INF, -INF, -INF],
        "ubx": [INF, -1, 3, 5, INF, INF, INF, INF],
        "lbg": [2, -4, -2, -INF],
        "ubg": [9, 0, -2, INF],
    }
    answer = {"x": [2, -1, 3, 2, 0, -2, 1, 5], "lam_x": [-1, 2, -2, 0, 0, 0, 0, 0], "lam_g": [-1, 1, 3, 0]}
    return Problem(nlp, [], arguments, answer | {"lam_h": [-4]})


def all_fixed():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": ca.sumsqr(x)}, [scp.soc(5, x)], {"lbx": 1, "ubx": 1}, {"x": [1, 1], "lam_x": [-2, -2]})


def rosenbrock():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2}, [], {"x0": [-1.2, 1]}, {"x": [1, 1]})


def near_a_maximum():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": x[0] ** 4 / 4 - x[0] ** 2 / 2 + x[1] ** 2}
    return Problem(nlp, [scp.soc(3, x)], {"x0": [0.3, 0.1]}, {"f": -0.25})


def first_step_leaves_the_domain():
    x = ca.SX.sym("x")
    return Problem({"x": x, "f": x - ca.log(x)}, [], {"x0": 3}, {"x": [1]})


def bilinear():
    x = ca.SX.sym("x", 2)
    cones = [scp.psd(ca.blockcat([[2 * (x[0] - 1) * x[1] - 1, x[0]], [x[0], 1]]))]
    return Problem({"x": x, "f": x[1]}, cones, {"x0": 3, "lbx": [-INF, 0]}, {"x": [1 + np.sqrt(2)] * 2})


def largest_eigenvalue(constraint, parts):
    """A matrix [[a, q], [q*, a]] over any of the fields has the largest eigenvalue a + |q|."""
    t, entries = ca.SX.sym("t"), np.arange(1.0, parts + 1)
    corner = np.zeros((3, 3))
    corner[1, 0] = 1
    real = (t - 1) * ca.SX.eye(3) - entries[0] * (corner + corner.T)
    cones = [constraint(real, *(entry * (corner - corner.T) for entry in entries[1:]))]
    return Problem({"x": t, "f": t}, cones, answer={"f": 1 + np.linalg.norm(entries)})


def dense_row(n=300):
    """The projection onto the simplex, by sorting."""
    x, target = ca.SX.sym("x", n), np.random.default_rng(0).normal(size=n)
    level = ((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, n + 1)).max()
    nlp = {"x": x, "f": ca.sumsqr(x - target) / 2, "g": ca.sum1(x)}
    return Problem(nlp, [], {"lbx": 0, "lbg": 1, "ubg": 1}, {"x": np.maximum(target - level, 0), "lam_g": [level]})


def no_interior():
    x = ca.SX.sym("x")
    return Problem({"x": x, "f": x}, [scp.psd(ca.diag(ca.vertcat(x, -x)))], {"x0": 1}, {"x": [0]})


def false_stationary_point():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": (x[1] - 2) ** 2 / 2, "h": ca.vertcat(x[0], x[0] * x[1])}
    return Problem(nlp, [], {"x0": 1}, {"x": [0, 2]})


def mixed_units():
    x = ca.SX.sym("x", 2)
    y = x * ca.DM([1e5, 1e-3])
    return Problem({"x": x, "f": ca.sumsqr(y - ca.DM([3, 4]))}, [scp.soc(1, y)], answer={"f": 16})


def out_of_reach():
    """The one Farkas proof is -(x - 2) - (1 - x) = 1."""
    x = ca.SX.sym("x")
    proof = {"lam_h": [-1], "sigma": [1]}
    return Problem({"x": x, "f": x, "h": x - 2}, [scp.nonneg(1 - x)], answer=proof, status="infeasible")


def no_real_root():
    x = ca.SX.sym("x")
    return Problem({"x": x, "h": x**2 + 1}, [], {"x0": 0.5}, {"x": [0]}, "infeasible")


def blocked_by_a_bound():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": x[1]}, [scp.soc(1, x)], {"lbx": [2, -INF]}, {"x": [2, 0]}, "infeasible")


def no_floor():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": x[1] - 2 * x[0]}, [scp.soc(x[0], x[1])], {"x0": 1}, status="unbounded")


def no_floor_and_no_point():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": x[0]}, [scp.nonneg([x[1] - 1, -x[1]])], status="infeasible")


def undefined_start():
    x = ca.SX.sym("x")
    return Problem({"x": x, "f": x - ca.log(x)}, [], {"x0": -1}, status="not_finite")


PROBLEMS = {
    build.__name__: build
    for build in (
        hyperbola,
        apex,
        annulus,
        rotated,
        every_kind_of_bound,
        all_fixed,
        rosenbrock,
        near_a_maximum,
        first_step_leaves_the_domain,
        bilinear,
        dense_row,
        no_interior,
        false_stationary_point,
        mixed_units,
        out_of_reach,
        no_real_root,
        blocked_by_a_bound,
        no_floor,
        no_floor_and_no_point,
        undefined_start,
    )
} | {
    "matrix_graph": lambda: hyperbola(kind=ca.MX),
    "huge_units": lambda: hyperbola(1e6),
    "complex": lambda: largest_eigenvalue(scp.hermitian_psd, 2),
    "quaternion": lambda: largest_eigenvalue(scp.quaternion_psd, 4),
    "albert": lambda: largest_eigenvalue(scp.albert, 8),
}

"""Random cone programs built around a chosen KKT point, in random units."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import casadi_scp as scp


@dataclass
class Planted:
    nlp: dict
    cones: list
    args: dict
    judge: object  # x -> (f - f*, largest violation), both in the units before scaling
    convex: bool
    x_unit: np.ndarray


def random_cone(rng):
    kind = rng.choice(6, p=[0.2, 0.3, 0.25, 0.12, 0.08, 0.05])
    size = int(rng.integers(2, 5))
    kinds = scp.Nonnegative, scp.SecondOrder, scp.PSD, scp.HermitianPSD, scp.QuaternionPSD
    return scp.Albert() if kind == 5 else kinds[kind](min(size, 3) if kind == 4 else size)


def complementary_pair(rng, cone, strict):
    _, frame = cone.spectral_decomposition(rng.normal(size=cone.dim))
    side = rng.integers(0, 2 if strict else 3, cone.rank)
    values = rng.uniform(0.3, 2, cone.rank)
    return (values * (side == 0)) @ frame, (values * (side == 1)) @ frame


def plant(seed, spread=0, curved=False, deficient=False):
    """Units range over 10^-spread to 10^spread. `deficient` repeats rows and drops ranks and strict complementarity."""
    rng = np.random.default_rng(seed)
    n, cones = int(rng.integers(3, 13)), [random_cone(rng) for _ in range(rng.integers(1, 4))]

    def unit(size=None):
        return 10 ** rng.uniform(-spread, spread, size)

    x, x_unit, best = ca.SX.sym("x", n), unit(n if seed % 2 else 1) * np.ones(n), rng.normal(size=n)
    d = x / ca.DM(x_unit) - ca.DM(best)
    bend = (lambda rows: 0.2 * ca.DM(rng.normal(size=(rows, n)) / n) @ (d * ca.sin(d))) if curved else (lambda rows: 0)

    # Along `inward` every cone gains its identity, so a strictly feasible point exists.
    inward = rng.normal(size=n)
    inward /= np.linalg.norm(inward)
    across = np.eye(n) - np.outer(inward, inward)
    blocks, slope = [], np.zeros(n)
    for cone in cones:
        z, sigma = complementary_pair(rng, cone, not deficient)
        matrix = rng.normal(size=(cone.dim, n)) @ across + np.outer(cone.identity(), inward)
        blocks.append(ca.DM(z) + ca.DM(matrix) @ d + bend(cone.dim))
        slope += matrix.T @ sigma
    rows = rng.normal(size=(int(rng.integers(1, n // 2 + 1)), n)) @ across
    h = ca.DM(rows) @ d + bend(len(rows))
    slope += rows.T @ rng.normal(size=len(rows))
    if deficient:
        h = ca.vertcat(h, ca.DM(rng.normal(size=(n, len(rows)))) @ h)
    root = rng.normal(size=(rng.integers(0, n) if deficient and not curved else n, n))
    f = ca.dot(ca.DM(slope), d) + (ca.sumsqr(ca.DM(root) @ d) / 2 if len(root) else 0)

    values = ca.Function("values", [x], [f, h, *blocks])

    def judge(point):
        excess, equalities, *elements = (value.full().ravel() for value in values(point))
        least = min(cone.eigenvalues(element).min() for cone, element in zip(cones, elements, strict=True))
        return excess.item(), max(-least, np.abs(equalities).max())

    reach = np.where(rng.random((2, n)) < 0.3, rng.uniform(0.5, 5, (2, n)), np.inf)
    args = {"lbx": (best - reach[0]) * x_unit, "ubx": (best + reach[1]) * x_unit, "x0": rng.normal(size=n) * x_unit}
    G = ca.vertcat(*(unit() * block for block in blocks))
    nlp = {"x": x, "f": unit() * f, "h": ca.DM(unit(h.numel())) * h, "G": G}
    return Planted(nlp, cones, args, judge, not curved, x_unit)

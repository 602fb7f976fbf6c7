"""The units, the certificate and the proofs exist in NumPy and in C. They share no code, so each tests the other."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from planted import plant
from route_problems import PROBLEMS, Problem

import casadi_scp as scp
from casadi_scp.analysis.farkas import prove_infeasibility, refute_constant_row
from casadi_scp.analysis.rows import Rows
from casadi_scp.analysis.units import units_at_start
from casadi_scp.extension import library
from casadi_scp.model.evaluator import Evaluator

pytestmark = pytest.mark.skipif(not library.AVAILABLE, reason="needs the C library")
INF = np.inf


def planted(seed):
    case = plant(seed, spread=(0, 2, 5)[seed % 3], curved=seed % 4 > 1, deficient=seed % 5 == 4)
    return Problem(case.nlp, case.cones, case.args)


def moved_origin(problem, rng):
    x = problem.nlp["x"]
    shift = np.round(1e4 * rng.normal(size=x.numel())) * np.abs(problem.arguments["x0"])
    nlp = {key: value if key == "x" else ca.substitute(value, x, x - shift) for key, value in problem.nlp.items()}
    return replace(problem, nlp=nlp, arguments={key: value + shift for key, value in problem.arguments.items()})


def tiny_start(problem, rng):
    start = 10 ** rng.uniform(-14, -3, problem.nlp["x"].numel())
    return replace(problem, arguments=problem.arguments | {"x0": start})


def settled_rows(problem, rng):
    """Rows and a cone that hold to rounding and have no variable but a fixed one, beside a row with two bounds."""
    x, fixed = problem.nlp["x"], ca.SX.sym("fixed")
    nlp = problem.nlp | {
        "x": ca.vertcat(x, fixed),
        "f": problem.nlp["f"] * (1 + fixed),
        "g": ca.vertcat(3e-12, fixed**2, x[0] / problem.arguments["x0"][0] + fixed),
    }
    arguments = {key: np.r_[value, 0.5] for key, value in problem.arguments.items()}
    bounds = {"lbg": [-INF, 0.25, -1e3 * rng.uniform(1, 2)], "ubg": [0, 0.25, 1e3]}
    return Problem(nlp, [*problem.cones, scp.soc(1, ca.vertcat(fixed, 0.1))], arguments | bounds)


def block_diagonal():
    """The matrix falls into two blocks, a scalar row, a settled one and a zero."""
    x = ca.SX.sym("x", 3)
    matrix = ca.diagcat(
        ca.blockcat([[x[0], 1], [1, x[1]]]), 1e3 * ca.blockcat([[x[2], x[0]], [x[0], 2]]), 9 - x[1], 4, 0
    )
    order = [3, 0, 4, 2, 6, 1, 5]
    return Problem({"x": x, "f": x[0] + 4 * x[1] + 0.1 * x[2]}, [scp.psd(ca.densify(matrix)[order, order])])


def vanishing_objective():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": ca.sumsqr(x - 1)}, [scp.soc(5, x)], {"x0": [3, -2], "lbx": -4})


def glaring_residual():
    """One rounding of x changes the gradient by 1e-3."""
    x = ca.SX.sym("x")
    return Problem({"x": x, "f": 1e5 * (x - 1e8) ** 2 + 1e-3 * x}, [], {"x0": 1e8 + 1})


def infinite_curvature_on_a_bound():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": x[0] ** 1.5 + x[0] + (x[1] - 3) ** 2}, [], {"lbx": 0})


def bounds_that_differ_by_rounding():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": ca.sumsqr(x - 1), "g": x[0] + x[1] ** 2}, [], {"lbg": 0.3, "ubg": 0.1 + 0.2})


def tiny_objective():
    x = ca.SX.sym("x", 2)
    return Problem({"x": x, "f": 1e-14 * (x[0] + ca.exp(x[1]))}, [scp.soc(1, x)])


def coefficients_of_rounding_size():
    x, speck = ca.SX.sym("x", 3), np.cos(np.pi / 2)
    nlp = {"x": x, "f": x[0] + speck * x[1] + x[2] ** 2, "h": x[0] + speck * x[1] - 3 * x[2]}
    return Problem(nlp, [scp.soc(1, x[:2] + speck * x[2])])


def long_chain(n=40):
    """Its coefficients suggest states far too small for the target."""
    state, push = ca.SX.sym("state", n + 1), ca.SX.sym("push", n)
    h = ca.vertcat(state[0], ca.diff(state) - 1e-4 * push, state[n] - 50)
    return Problem({"x": ca.vertcat(state, push), "f": ca.sumsqr(push), "h": h}, [])


SPECIAL = (
    block_diagonal,
    vanishing_objective,
    glaring_residual,
    infinite_curvature_on_a_bound,
    bounds_that_differ_by_rounding,
    tiny_objective,
    coefficients_of_rounding_size,
    long_chain,
)
CASES = (
    {f"planted-{seed}": lambda seed=seed: planted(seed) for seed in range(12)}
    | {
        f"{disguise.__name__}-{seed}": lambda d=disguise, seed=seed: d(planted(seed), np.random.default_rng(seed))
        for disguise in (moved_origin, tiny_start, settled_rows)
        for seed in range(4)
    }
    | {build.__name__: build for build in SPECIAL}
    | {name: build for name, build in PROBLEMS.items() if build().status == "solved"}
)


def rows_and_evaluator(sol):
    return Rows(sol._model, sol._instance), Evaluator(sol._model.derivatives(), sol._instance.p)


def certified_again(problem, sol, **more):
    point = {name: sol[name] for name in ("x", "lam_x", "lam_g", "lam_h", "sigma")}
    return scp.certify(problem.nlp, problem.cones, **point, **problem.arguments | more)


@pytest.mark.parametrize("name", CASES)
def test_numpy_finds_the_units_of_the_runtime(name):
    sol = CASES[name]().solve(max_iter=0)
    rows, evaluator = rows_and_evaluator(sol)
    units = units_at_start(rows, sol._instance.x0, evaluator)
    # A datum's weight jumps where its misfit changes sign, so rounding shows in the fifth digit.
    np.testing.assert_allclose(units.stacked, sol._outcome.units, rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_numpy_finds_the_certificate_of_the_runtime(name):
    problem = CASES[name]()
    for options in {"max_iter": 1}, {"max_iter": 3}, {"max_iter": 6}, {}:
        sol = problem.solve(**options)
        ours, theirs = certified_again(problem, sol), sol.certificate
        point = rows_and_evaluator(sol)[1].expand(sol.x)
        y = np.abs(sol._outcome.multipliers)
        terms = np.r_[np.abs(sol.x), np.abs(point.c) + abs(point.jacobian) @ np.abs(sol.x)]
        forces = np.abs(point.gradient) + y[: sol.x.size] + abs(point.jacobian).T @ y[sol.x.size :]
        # The two add up in different orders, and so differ by the rounding of the terms.
        scales = dict.fromkeys(ours.keys(), y @ terms) | {"stationarity": forces.max()}
        scales["error"] = max(100.0, y @ terms / max(abs(sol.f), 1e-6))  # it weighs the products by the size of f
        scales |= {"equality_violation": terms.max(), "cone_violation": terms.max(), "multiplier_violation": y.max()}
        for field, scale in scales.items():
            assert ours[field] == pytest.approx(theirs[field], rel=1e-6, abs=1e-14 * scale), (field, options)


def test_a_glaring_residual_is_not_excused_by_rounding():
    problem = glaring_residual()
    certificate = scp.certify(problem.nlp, x=1e8)
    assert certificate.stationarity == pytest.approx(1e-3) and certificate.error == pytest.approx(1e-5)
    assert scp.solve(problem.nlp, x0=1e8 + 1, tol=1e-6).status == "almost_solved"


def test_huge_multipliers_that_cancel_exactly_prove_nothing():
    x = ca.SX.sym("x")
    nlp = {"x": x, "f": 2 * x, "h": ca.vertcat(x, x)}
    plain, huge = (scp.certify(nlp, x=0, lam_h=[-size - 2, size]) for size in (1.0, 2.0**52))
    assert plain.stationarity == huge.stationarity == 0
    assert plain.error == 0 and huge.error == pytest.approx(2e-16 * 2.0**53 / 2 / 100)


def test_a_far_point_with_a_whole_slope_is_not_almost_stationary():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    nlp = {"x": ca.vertcat(x, y), "f": x + 3 * y + (x + y) ** 2}
    assert scp.certify(nlp, x=[2.0**54, -(2.0**54)]).error > 1e-3
    assert scp.solve(nlp).status == "unbounded"


def test_a_start_has_no_effect_on_a_certificate():
    problem = planted(2)
    sol = problem.solve(max_iter=3)
    assert certified_again(problem, sol, x0=1e-12) == certified_again(problem, sol, x0=1e9)


@pytest.mark.parametrize("name", ["out_of_reach", "blocked_by_a_bound", "no_floor_and_no_point"])
def test_numpy_accepts_the_proof_of_the_runtime_and_no_spoilt_one(name):
    sol = PROBLEMS[name]().solve()
    rows, evaluator = rows_and_evaluator(sol)
    point, proof = evaluator.expand(sol.x), sol._outcome.multipliers
    np.testing.assert_allclose(prove_infeasibility(rows, point, 7 * proof), proof, rtol=1e-7, atol=1e-12)
    spoilt = proof.copy()
    spoilt[rows.n] *= 1e-3
    assert prove_infeasibility(rows, point, spoilt) is None


def test_numpy_takes_the_rounding_off_the_small_entries_of_a_proof():
    x = ca.SX.sym("x", 2)
    cones = [scp.psd(ca.blockcat([[x[0] - 1, 0.1], [0.1, x[1]]])), scp.psd(ca.blockcat([[-x[0], 0.1], [0.1, -x[1]]]))]
    sol = scp.solve({"x": x}, cones, max_iter=0)
    rows, evaluator = rows_and_evaluator(sol)
    exact = -np.array([0, 0, 1, -7e-4, 1e-6, 1, -7e-4, 1e-6])
    rounded = exact + np.eye(8)[-1] * 1e-12
    proof = prove_infeasibility(rows, evaluator.expand(np.ones(2)), rounded)
    np.testing.assert_allclose(proof / -proof[2], exact, rtol=1e-9)


@pytest.mark.parametrize("kind", ["row", "orthant", "cone", "block"])
def test_both_refute_a_row_without_variables_alike(kind):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    constant = p + 2 * x[1]
    cones = {
        "row": [],
        "orthant": [scp.nonneg([x[0], 1 - constant])],
        "cone": [scp.soc(1, ca.vertcat(constant, 0.5))],
        "block": [scp.psd(ca.diagcat(x[0], ca.blockcat([[1, constant], [constant, 1]])))],
    }[kind]
    bounds = {"lbx": [-INF, 0.5], "ubx": [INF, 0.5], "ubg": 1 if kind == "row" else INF}
    sol = scp.solve({"x": x, "p": p, "f": x[0] ** 2, "g": constant}, cones, p=2, **bounds)
    rows, evaluator = rows_and_evaluator(sol)
    assert sol.status == "infeasible"
    np.testing.assert_allclose(
        refute_constant_row(rows, evaluator.expand(sol.x), 1e-8), sol._outcome.multipliers, atol=1e-12
    )

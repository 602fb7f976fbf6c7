"""`sol.qualifications()` on problems whose verdicts are known."""

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp


def verdicts(sol):
    result = sol.qualifications()
    return result.nondegenerate, result.robinson, result.strictly_complementary


def diagonal(*entries):
    return ca.diag(ca.vertcat(*entries))


# Each takes the variables and the constraints' unit, and gives f, h, the cones, and the verdicts.
CASES = {
    "regular": lambda x, y, u: (x + 4 * y, [], [scp.psd(u * ca.blockcat([[x, 1], [1, y]]))], (True, True, True)),
    "inactive": lambda x, y, u: (x**2 + y**2, [], [scp.soc(u, [u * x, u * y])], (True, True, True)),
    "apex": lambda x, y, u: (x, [], [scp.soc(u * x, u * y)], (True, True, True)),
    "opposed": lambda x, y, u: (x + y**2, [], [scp.psd(u * diagonal(x, -x))], (False, False)),
    "repeated": lambda x, y, u: (x + y**2, [], [scp.psd(u * diagonal(x, x))], (False, True, True)),
    # As two scalar constraints this is nondegenerate, but as a matrix nothing moves its off-diagonal entry.
    "diagonal": lambda x, y, u: (x + y, [], [scp.psd(u * diagonal(x, y))], (False, True, True)),
    "scalars": lambda x, y, u: (x + y, [], [scp.nonneg([u * x, y])], (True, True, True)),
    "rank one": lambda x, y, u: (x + (y - 1) ** 2, [], [scp.psd(diagonal(u * x, y))], (True, True, True)),
    "zero entry": lambda x, y, u: (x + y**2, [], [scp.psd(u * diagonal(x, 0))], (False, False)),
    "redundant": lambda x, y, u: (-x, [x - y, u * (y - x)], [scp.soc(1, [x, y])], (False, False, True)),
    "pinned apex": lambda x, y, u: (y, [u * x], [scp.soc(x, y)], (False, False)),
    "weak": lambda x, y, u: (x**2 + y, [], [scp.nonneg([u * x, y])], (True, True, False)),
    "weak apex": lambda x, y, u: ((x + 1) ** 2 + (y - 1) ** 2, [], [scp.soc(u * x, u * y)], (True, True, False)),
    "complementary": lambda x, y, u: ((x - 1) ** 2 + y, [u * x * y], [scp.nonneg([x, y])], (False, False)),
}


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize("name", CASES)
def test_known_verdicts(name, method):
    z = ca.SX.sym("z", 2)
    f, h, cones, expected = CASES[name](z[0], z[1], 1.0)
    sol = scp.solve({"x": z, "f": f, "h": h}, cones, x0=[0.7, 0.4], method=method)
    assert verdicts(sol)[: len(expected)] == expected


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("objective", "constraint", "length"), [(1e6, 1e-6, 1), (1e-6, 1e6, 1), (1, 1, 1e4), (1, 1, 1e-4)]
)
def test_units_do_not_change_a_verdict(name, objective, constraint, length):
    z = ca.SX.sym("z", 2)
    f, h, cones, expected = CASES[name](length * z[0], z[1], constraint)
    sol = scp.solve({"x": z, "f": objective * f, "h": h}, cones, x0=[0.7 / length, 0.4])
    assert verdicts(sol)[: len(expected)] == expected


@pytest.mark.parametrize("centre", [0, 1])
def test_a_gradient_that_vanishes_only_in_the_limit(centre):
    x = ca.SX.sym("x")
    sol = scp.solve({"x": x, "f": x}, [scp.nonneg(-((x - centre) ** 2))], x0=0.5, tol=1e-5, method="al")
    assert sol.x[0] != centre and verdicts(sol)[:2] == (False, False)


def test_bounds_and_rows_count():
    x = ca.SX.sym("x", 2)
    solver = scp.Solver({"x": x, "f": x[0] + x[1], "g": x[0] + x[1]})
    assert verdicts(solver(lbx=0, lbg=-1)) == (True, True, True)
    assert verdicts(solver(lbx=0, lbg=0)) == (False, True, True)
    assert verdicts(solver(lbx=0, ubg=0))[:2] == (False, False)
    assert verdicts(solver(lbx=0, ubx=0)) == (True, True, True)
    assert verdicts(solver(lbx=0, ubx=0, lbg=0, ubg=0))[:2] == (False, False)


@pytest.mark.parametrize("cone", [scp.PSD(3), scp.HermitianPSD(3), scp.QuaternionPSD(3), scp.Albert()], ids=repr)
def test_every_matrix_cone(cone):
    _, frame = cone.spectral_decomposition(np.random.default_rng(0).normal(size=cone.dim))
    x, p, t = ca.SX.sym("x", cone.dim), ca.SX.sym("p", cone.dim), ca.SX.sym("t")
    nearest = scp.Solver({"x": x, "p": p, "f": ca.sumsqr(x - p), "G": x}, [cone])
    assert verdicts(nearest(p=[-2, -1, 1] @ frame)) == (True, True, True)
    assert verdicts(nearest(p=[-2, 0, 1] @ frame)) == (True, True, False)
    for slopes, expected in [([1, 0, 0], (True, True)), ([1, 2, 0], (False, True)), ([1, -1, 0], (False, False))]:
        offset = np.equal(slopes, 0) @ frame
        sol = scp.solve({"x": t, "f": t, "G": t * ca.DM(slopes @ frame) + offset}, [cone], x0=1)
        assert verdicts(sol)[:2] == expected


def test_margins_shrink_towards_a_failure():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    wedge = scp.Solver({"x": x, "p": p, "f": x[0] + x[1]}, [scp.nonneg([x[0] - x[1], (1 + p) * x[1] - x[0] - p])])
    wide, narrow = (wedge(p=angle).qualifications() for angle in (1e-1, 1e-3))
    assert narrow.nondegenerate and narrow.robinson
    assert wide.nondegeneracy_margin / narrow.nondegeneracy_margin == pytest.approx(100, rel=0.2)
    assert wide.robinson_margin / narrow.robinson_margin == pytest.approx(100, rel=0.2)

    bound = scp.Solver({"x": x, "p": p, "f": (x[0] - p) ** 2 + (x[1] - 1) ** 2})
    far, near = (bound(p=distance, lbx=0).qualifications() for distance in (1e-2, 1e-4))
    assert far.complementarity_margin / near.complementarity_margin == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize(("clearance", "expected"), [(0.01, (True, True, True)), (0, (False, False, True))])
def test_a_landing_whose_last_cone_is_pinned_at_its_apex(clearance, expected):
    stages = 100
    X, U = ca.SX.sym("X", 4, stages + 1), ca.SX.sym("U", 2, stages)
    step = X[:, 1:] - X[:, :-1] - 0.05 * ca.vertcat(X[2:, :-1], U[0, :], U[1, :] - 1)
    h = ca.veccat(X[:, 0] - ca.DM([1, 3, 0, 0]), step, X[:, -1])
    cones = [scp.soc(2, u) for u in ca.horzsplit(U)]
    cones += [scp.soc(x[1] + clearance, x[0]) for x in ca.horzsplit(X)]
    sol = scp.solve({"x": ca.veccat(X, U), "f": ca.sumsqr(U), "h": h}, cones)
    assert verdicts(sol) == expected


def test_the_report_reads_well():
    x = ca.SX.sym("x")
    result = scp.solve({"x": x, "f": x}, [scp.psd(diagonal(x, x))]).qualifications()
    assert isinstance(result, scp.Qualifications) and result.robinson is True and result.nondegenerate is False
    rows = [line.split() for line in repr(result).splitlines()[1:4]]
    assert [row[:2] for row in rows] == [
        ["nondegenerate", "False"],
        ["robinson", "True"],
        ["strictly_complementary", "True"],
    ]
    assert float(rows[1][-1]) == pytest.approx(result.robinson_margin, rel=0.1)


def test_a_point_that_is_no_solution_gets_a_warning():
    x = ca.SX.sym("x")
    with pytest.warns(RuntimeWarning, match="infeasible"):
        scp.solve({"x": x, "f": x}, [scp.soc(1, x)], lbx=2).qualifications()
    with pytest.warns(RuntimeWarning, match="not finite"):
        assert verdicts(scp.solve({"x": x, "f": x}, [scp.nonneg(ca.sqrt(x))], x0=-1)) == (False, False, False)


def test_bounds_that_differ_by_rounding_are_the_equality_that_was_solved():
    x = ca.SX.sym("x", 2)
    sol = scp.solve({"x": x, "f": ca.sumsqr(x - 1), "g": x[0] + x[1]}, lbg=0.3, ubg=0.1 + 0.2)
    assert verdicts(sol) == (True, True, True)

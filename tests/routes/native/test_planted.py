"""Random problems with a planted solution: never a false `solved`, never a crash."""

import numpy as np
import pytest
from planted import plant

import casadi_scp as scp

SEEDS = range(24)


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize("deficient", [False, True], ids=["regular", "deficient"])
@pytest.mark.parametrize("curved", [False, True], ids=["convex", "curved"])
@pytest.mark.parametrize("spread", [0, 6])
def test_a_success_is_true_and_the_rule(spread, curved, deficient, method):
    statuses = []
    for seed in SEEDS:
        case = plant(seed, spread, curved, deficient)
        sol = scp.solve(case.nlp, case.cones, method=method, **case.args)
        statuses.append(sol.status)
        assert (case.args["lbx"] <= sol.x).all() and (sol.x <= case.args["ubx"]).all()
        if sol.success:
            excess, violation = case.judge(sol.x)
            assert violation <= 1e-5, seed
            # The planted optimum is 0. The tolerance on f is absolute until its gradient is small as well.
            assert curved or excess <= 1e-5 or sol.f <= 1e-8, seed
            again = scp.certify(
                case.nlp, case.cones, x=sol.x, lam_x=sol.lam_x, lam_h=sol.lam_h, sigma=sol.sigma, **case.args
            )
            assert again.error <= 1e-7, seed
        assert curved or sol.status not in ("infeasible", "unbounded"), seed
    assert statuses.count("solved") >= 0.85 * len(SEEDS), statuses


@pytest.mark.parametrize("method", ["ipm", "al"])
def test_a_solve_does_not_depend_on_what_the_workspace_held(method, monkeypatch):
    for seed in range(8):
        case, points = plant(seed, 3, curved=seed % 2, deficient=True), []
        for filling in (0.0, np.nan):
            with monkeypatch.context() as patch:
                patch.setattr(
                    np,
                    "empty",
                    lambda shape, dtype=float, value=filling: np.full(shape, value if dtype is float else 7, dtype),
                )
                solver = scp.Solver(case.nlp, case.cones, method=method)
            points += [solver(**case.args).x, solver(**case.args).x]
        assert all(np.array_equal(points[0], point) for point in points), seed

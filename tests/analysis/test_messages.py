"""A message says what is true of the point that it comes with."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from route_problems import ROUTES

import casadi_scp as scp
from casadi_scp.analysis.diagnosis import explain

x, p = ca.SX.sym("x", 2), ca.SX.sym("p")


@pytest.mark.parametrize("route", ROUTES)
def test_a_failing_cone_without_variables_is_named_and_not_the_rows_that_the_start_violates(route):
    nlp = {"x": x, "p": p, "f": x[0], "h": ca.sumsqr(x) - 1e4}
    sol = scp.solve(nlp, [scp.soc(200, x), scp.soc(1, p, name="measured")], p=3, **ROUTES[route])
    assert sol.status == "infeasible" and "no free variable" in sol.message and "x0" not in sol.message
    assert f"Violated most: cones[1] ('measured') by {np.sqrt(2):.3g}." in sol.message


def test_a_block_diagonal_matrix_is_named_once_with_its_whole_distance():
    sol = scp.solve({"x": x}, [scp.psd(ca.diag(x - ca.DM([3, 4])))], lbx=-1, ubx=0)
    distance = np.linalg.norm(sol.x - [3, 4])
    assert sol.status == "infeasible" and f"Violated most: cones[0] (psd) by {distance:.3g}." in sol.message


def test_a_point_near_a_solution_is_not_called_the_lowest_or_the_least_violating():
    sol = scp.solve({"x": x, "f": x[0]}, [scp.soc(1, x)])
    message = explain(sol._model, sol._instance, replace(sol._outcome, status="max_iter"))
    assert "This is the best point so far." in message


def test_a_problem_without_rows_that_is_cut_short_has_no_culprit():
    sol = scp.solve({"x": x, "f": ca.sum1(ca.cosh(x - 9))}, max_iter=1)
    assert sol.status == "max_iter" and "best feasible point" in sol.message and "Violated" not in sol.message

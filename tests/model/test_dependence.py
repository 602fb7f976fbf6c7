"""An entry that depends on p counts as doing so, though its derivative is zero."""

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp
from casadi_scp.model.model import Model


def table(p):
    return ca.MX(ca.DM([0] * 7 + [2])).nz[p]


def called(formula, kind=ca.MX, **options):
    a = kind.sym("a")
    return ca.Function("inner", [a], [formula(a)], options)


def step(p):
    return 2 * (p > 5)


# Each is 2 at p = 7, and 0 for p < 5.
HIDDEN = {
    "index": table,
    "index in a call": called(table),
    "index in a map": lambda p: called(table).map(2)(p)[1],
    "assigned by index": lambda p: assigned(p)[7],
    "low": lambda p: 2 * ca.low(ca.MX(ca.DM([-9, 5, 9])), p),
    "find": lambda p: 2 * ca.find(ca.vertcat(p < 5, 1)),
    "floor": lambda p: 2 * ca.floor(ca.fabs(p) / 5),
    "comparison": step,
    "comparison in SX": called(step, ca.SX),
    "kink": lambda p: ca.fmax(p - 5, 0),
    "largest entry": lambda p: ca.mmax(ca.vertcat(p - 5, 0)),
    "switch": lambda p: ca.if_else(p > 5, 2, 0, True),
    "stop_diff": lambda p: ca.stop_diff(step(p), 1),
    "is_diff_in": called(step, is_diff_in=[False]),
    "is_diff_out": called(step, is_diff_out=[False]),
    "interpolant": ca.interpolant("ramp", "linear", [[-9, 5, 7]], [0, 0, 2]),
}


def assigned(p):
    column = ca.MX.zeros(8)
    column.nz[p] = 2
    return column


@pytest.mark.parametrize("expand", [None, False])
@pytest.mark.parametrize("entry", HIDDEN.values(), ids=HIDDEN)
def test_an_entry_without_a_slope_is_not_taken_for_zero(entry, expand):
    t, p = ca.MX.sym("t"), ca.MX.sym("p")
    solver = scp.Solver({"x": t, "p": p, "f": t}, [scp.psd([[t, entry(p)], [entry(p), t]])], expand=expand)
    assert not solver._model.derivatives().zero_rows.any()
    assert solver(p=7).x[0] == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("entry", HIDDEN.values(), ids=HIDDEN)
def test_symmetry_that_rests_on_a_parameter_is_checked_in_each_call(entry):
    t, p = ca.MX.sym("t"), ca.MX.sym("p")
    solver = scp.Solver({"x": t, "p": p, "f": t}, [scp.psd([[t, entry(p)], [0, t]])])
    with pytest.raises(scp.ModelError, match="not symmetric"):
        solver(p=7)


def test_zeros_among_matrices_are_still_found():
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    model = Model({"x": x, "p": p}, [scp.psd(ca.diag(ca.fabs(p) * x))], expand=False)
    assert model.derivatives().zero_rows.tolist() == [False, True, False]
    assert Model({"x": x, "p": p}, [scp.psd(ca.diag(ca.sin(p) * x))])._symmetry.conditional is False


@pytest.mark.parametrize(
    "row", [lambda p: p[0].attachAssert(p[0] > 0, "negative"), lambda p: ca.solve(p, ca.DM([1, 1]), "qr")]
)
def test_rows_of_parameters_need_no_value_at_zero(row):
    x, p = ca.MX.sym("x"), ca.MX.sym("p", 2, 2)
    solution = scp.solve({"x": x, "p": p, "f": (x - 1) ** 2, "g": ca.vertcat(row(p), 0)}, p=np.eye(2), expand=False)
    assert solution.x[0] == pytest.approx(1) and solution.g[0] == 1

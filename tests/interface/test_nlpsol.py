"""`scp.nlpsol` in code that was written for `casadi.nlpsol`."""

import copy
import pickle
import shutil
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from casadi.tools import entry, struct_symSX
from numpy.testing import assert_allclose

import casadi_scp as scp
from casadi_scp.analysis.outcome import STATUSES
from casadi_scp.analysis.stats import _RETURN_STATUSES
from casadi_scp.ipopt_options import translate

X, P = ca.SX.sym("x", 3), ca.SX.sym("p")
NLP = {"x": X, "p": P, "f": ca.sumsqr(X - P) + (X[1] - X[0] ** 2) ** 2, "g": ca.vertcat(ca.sumsqr(X), X[0] - X[2])}
ARGUMENTS = {"x0": [1, 1, 1], "p": 2, "ubx": [9, 0.7, 9], "lbg": [0, 0.2], "ubg": [3, 0.2]}
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def test_the_lines_around_a_call_stay(capfd):
    ours, theirs = scp.nlpsol("ours", NLP, QUIET), ca.nlpsol("theirs", "ipopt", NLP, QUIET)
    assert isinstance(ours, ca.Function) and ours.name() == "ours"
    with pytest.raises(RuntimeError, match="no stats"):
        ours.stats()
    result = ours(**ARGUMENTS)
    for name, expected in theirs(**ARGUMENTS).items():
        assert_allclose(result[name].full(), expected.full(), atol=1e-6, err_msg=name)
    stats = ours.stats()
    for name in ("success", "return_status"):
        assert stats[name] == theirs.stats()[name]
    assert stats["unified_return_status"] == "SOLVER_RET_SUCCESS"
    assert stats["iter_count"] > 0 and stats["t_wall_total"] > 0 and stats["t_proc_total"] >= 0
    assert stats["iterations"]["obj"][-1] == pytest.approx(float(result["f"]))
    assert capfd.readouterr() == ("", "")


def test_a_copy_has_the_stats_and_a_call_that_raises_leaves_none():
    solver = copy.deepcopy(scp.nlpsol("solver", NLP))
    solver(**ARGUMENTS)
    assert copy.copy(solver).stats()["success"]
    with pytest.raises(scp.ModelError, match="leave no value"), scp.reraising():
        solver(lbx=1, ubx=0)
    with pytest.raises(RuntimeError, match="no stats"):
        solver.stats()


def test_it_has_derivatives():
    p = ca.MX.sym("p")
    solver = scp.nlpsol("solver", {"x": X, "p": P, "f": ca.sumsqr(X - P)}, cones=[scp.soc(1, X[:2])])
    slope = ca.Function("slope", [p], [ca.jacobian(solver(p=p)["x"], p)])
    assert_allclose(slope(2).full().ravel(), [0, 0, 1], atol=1e-7)


def test_a_failure_shows_in_the_stats_and_raises_only_when_asked():
    solver = scp.nlpsol("solver", NLP, {"ipopt": {"max_iter": 1}})
    solver(**ARGUMENTS)
    seen = [solver.stats()[name] for name in ("success", "status", "return_status", "unified_return_status")]
    assert seen == [False, "max_iter", "Maximum_Iterations_Exceeded", "SOLVER_RET_LIMITED"]
    with pytest.raises(RuntimeError, match="max_iter"):
        scp.nlpsol("solver", NLP, {"max_iter": 1, "error_on_fail": True})(**ARGUMENTS)
    assert set(STATUSES) < _RETURN_STATUSES.keys()


def steps_after_a_change(solver, multipliers):
    """From the last point, without multipliers and with these."""
    steps, answers = [], []
    for chosen in (lambda lam: 0 * lam, multipliers):
        last = solver(**ARGUMENTS)
        starts = {"x0": last["x"], "lam_x0": chosen(last["lam_x"]), "lam_g0": chosen(last["lam_g"])}
        answers.append(solver(**ARGUMENTS | {"p": 2.05} | starts)["x"].full())
        assert solver.stats()["success"]
        steps.append(solver.stats()["iter_count"])
    assert_allclose(*answers, atol=1e-6)
    return steps


@pytest.mark.parametrize("cones", [[], [scp.soc(1, X[:2])]], ids=["rows", "cone"])
def test_the_last_multipliers_make_a_warm_start(cones):
    cold, warm = steps_after_a_change(scp.nlpsol("solver", NLP, cones=cones), lambda lam: lam)
    assert warm < cold


@pytest.mark.parametrize(
    ("options", "cones", "multipliers"),
    [
        ({}, [], lambda lam: np.nan * lam),
        ({}, [scp.soc(1, X[:2])], lambda lam: 2 * lam),
        ({"ipopt.warm_start_init_point": "no"}, [], lambda lam: lam),
    ],
    ids=["not finite", "without those of the cone", "not wanted"],
)
def test_other_multipliers_are_left_out(options, cones, multipliers):
    cold, other = steps_after_a_change(scp.nlpsol("solver", NLP, options, cones), multipliers)
    assert other == cold


def test_options_with_a_counterpart_are_applied():
    ipopt = {"tol": 1e-4, "max_iter": 7, "max_cpu_time": 2, "max_wall_time": 3, "mu_init": 0.5, "print_level": 5}
    expected = {"tol": 1e-6, "max_iter": 7, "max_time": 2, "mu": 0.5, "verbose": True, "expand": True}
    for given in ({"ipopt": ipopt}, {f"ipopt.{name}": value for name, value in ipopt.items()}):
        translation = translate({"tol": 1e-6, "expand": True} | given)
        assert (translation.options, translation.ignored) == (expected, [])


def test_values_that_ipopt_takes_are_taken():
    given = {"tol": 1.0, "acceptable_tol": 1e20, "warm_start_init_point": "NO", "hessian_approximation": "Exact"}
    translation = translate({"ipopt": given})
    assert translation.options == {"tol": 1e-2, "acceptable_tol": 1e-2, "hessian": "exact"}
    assert not translation.use_multipliers
    assert translate({"ipopt.acceptable_tol": 0.5}, "ipopt").options == {"acceptable_tol": 1e-2}
    assert translate({"scp": {"tol": 0.5, "acceptable_tol": 1e20}}, "scp").options == {
        "tol": 0.5,
        "acceptable_tol": 1e-2,
    }


def test_a_row_of_constraints_stays_a_row():
    nlp = NLP | {"g": NLP["g"].T}
    result, expected = scp.nlpsol("ours", nlp)(**ARGUMENTS), ca.nlpsol("theirs", "ipopt", nlp, QUIET)(**ARGUMENTS)
    for name in ("g", "lam_g"):
        assert result[name].shape == (1, 2)
        assert_allclose(result[name].full(), expected[name].full(), atol=1e-6)


def test_saving_is_refused_and_leaves_the_file(tmp_path):
    solver, path = scp.nlpsol("solver", NLP), tmp_path / "solver.casadi"
    path.write_text("earlier")
    for save in (lambda: solver.save(str(path)), solver.serialize, lambda: pickle.dumps(solver)):
        with pytest.raises(RuntimeError, match="cannot be saved"):
            save()
    assert path.read_text() == "earlier"


def as_function(kind):
    x, p = kind.sym("x", 3), kind.sym("p")
    return ca.Function("nlp", [x, p], ca.Function("model", [X, P], [NLP["f"], NLP["g"]]).call([x, p]))


def as_file():
    as_function(ca.SX).save("nlp.casadi")
    return "nlp.casadi"


def as_source():
    """Under a name that a shell would split and expand."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    ca.nlpsol("theirs", "ipopt", NLP).generate_dependencies("nlp.c")
    return Path("nlp.c").rename("-my $HOME; nlp.c")


def as_library():
    subprocess.run(["cc", "-shared", "-fPIC", as_source().absolute(), "-o", "nlp.so"], check=True)
    return "./nlp.so"


def as_structs():
    x, p = struct_symSX([entry("first"), entry("others", shape=2)]), struct_symSX(["target"])
    f, g = as_function(ca.SX)(x, p)
    return {"x": x, "p": p, "f": f, "g": g}


@pytest.mark.parametrize(
    "form", [lambda: as_function(ca.SX), lambda: as_function(ca.MX), as_file, as_source, as_library, as_structs]
)
def test_each_form_of_a_problem(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, expected = (scp.nlpsol("solver", nlp)(**ARGUMENTS) for nlp in (form(), NLP))
    for name in ("x", "lam_g"):
        assert_allclose(result[name].full(), expected[name].full(), atol=1e-6)


def test_a_problem_from_an_ampl_file(tmp_path):
    header = ["g3 1 1 0", "1 1 1 0 0", "1 1", "0 0", "1 1 1", "0 0 0 1", "0 0 0 0 0", "0 0", "0 0", "0 0 0 0 0"]
    square_at_most_one, distance_to_two = "C0,o5,v0,n2,r,1 1", "O0 0,o5,o0,v0,n-2,n2"
    path, builder = tmp_path / "problem.nl", ca.NlpBuilder()
    path.write_text("\n".join([*header, *square_at_most_one.split(","), *distance_to_two.split(","), ""]))
    builder.import_nl(str(path))
    assert float(scp.nlpsol("solver", builder)(ubg=builder.g_ub)["x"]) == pytest.approx(1)


def test_bad_forms_of_a_problem():
    absent = [("absent.casadi", "cannot be loaded"), ("absent.c", "no file 'absent.c'")]
    for problem, cause in [*absent, (ca.Function("f", [X], [X]), r"must map \(x, p\)")]:
        with pytest.raises(scp.ModelError, match=cause):
            scp.nlpsol("solver", problem)


def test_limited_memory_needs_no_second_derivatives():
    options = {"ipopt.hessian_approximation": "limited-memory"}
    assert translate(options).options == {"hessian": "quasi_newton"}
    exact, approximate = (scp.nlpsol("solver", NLP, given)(**ARGUMENTS)["x"].full() for given in ({}, options))
    assert_allclose(approximate, exact, atol=1e-6)


def test_one_warning_lists_the_others_but_for_printing(tmp_path, capfd):
    options = {"ipopt.linear_solver": "ma57", "ipopt": {"mu_strategy": "adaptive"}, "calc_lam_p": False}
    options |= {"jit_options.flags": ["-O2"], "ipopt.max_cpu_time": 60, "discrete": [False] * 3}
    printing = {"ipopt.output_file": str(tmp_path / "log"), "ipopt.print_timing_statistics": "yes", "record_time": True}
    with pytest.warns(UserWarning) as caught:
        scp.nlpsol("solver", NLP, options | printing | QUIET)
    (warning,) = caught
    listed = "ipopt.linear_solver, ipopt.mu_strategy, calc_lam_p, jit_options.flags, discrete."
    assert str(warning.message).endswith(f": {listed}") and warning.filename == __file__
    assert list(tmp_path.iterdir()) == [] and capfd.readouterr() == ("", "")


class Watcher(ca.Callback):
    """Stops at the third iteration that it sees."""

    def __init__(self):
        super().__init__()
        self.points = []
        self.construct("watcher", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, k):
        return ca.Sparsity.dense({"x": 3, "f": 1, "g": 2}.get(ca.nlpsol_out(k), 0))

    def eval(self, arguments):
        self.points.append(arguments[0].full().ravel())
        return [len(self.points) % 3 == 0]


def test_an_iteration_callback_sees_every_call_and_can_stop_it():
    watcher = Watcher()
    solver = scp.nlpsol("solver", NLP, {"iteration_callback": watcher})
    for _ in range(2):
        solver(**ARGUMENTS)
    assert solver.stats()["return_status"] == "User_Requested_Stop"
    assert np.shape(watcher.points) == (6, 3) and np.isfinite(watcher.points).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ipopt.max_itre": 1}, "Did you mean 'ipopt.max_iter'"),
        ({"ipopt": {"print_levl": 0}}, "Did you mean 'ipopt.print_level'"),
        ({"maxiter": 1}, "Did you mean 'max_iter'"),
        ({"ipopt": 3}, "must be a dict"),
        ({"ipopt.tol": -1}, "tol must be"),
        ({"ipopt.print_level": "high"}, "must be a number"),
        ({"ipopt.warm_start_init_point": True}, "'yes' or 'no'"),
        ({"discrete": [True, False, False]}, "integers"),
        ({"ipopt.obj_scaling_factor": -1}, "maximises"),
        ({"cone": [scp.soc(1, X)]}, "'cone' holds cones"),
        ({"scp": {"max_itre": 1}}, "'scp.max_itre' is no option.* Did you mean 'max_iter'"),
        ({"iteration_callback": print}, "casadi.Callback"),
        ([scp.soc(1, X)], "cones="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(scp.ModelError, match=message):
        scp.nlpsol("solver", NLP, options)


def test_the_plugin_is_to_be_left_out():
    with pytest.raises(scp.ModelError, match="Leave out 'ipopt'"):
        scp.nlpsol("solver", "ipopt", NLP, QUIET)

"""`scp.register`: CasADi's own calls, answered by our solver and compared with IPOPT's answers."""

import copy
import gc
import subprocess
import sys
import weakref
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from casadi import nlpsol as imported_early
from numpy.testing import assert_allclose

import casadi_scp as scp

X = ca.SX.sym("x", 2)
NLP = {"x": X, "f": ca.sumsqr(X - ca.DM([3, 4]))}
QUIET = {"print_time": False}, {"print_level": 0, "sb": "yes"}


@pytest.fixture(autouse=True)
def registered():
    scp.register()
    yield
    scp.unregister()


def is_ours(stats):
    return "status" in stats


def answers_for(name, build=ca.nlpsol):
    solver = build("solver", name, NLP, {"print_time": False, "ipopt": QUIET[1]})
    solver()
    return "scp" if is_ours(solver.stats()) else name


class Design(ca.Opti):
    """A subclass, with scales, a parameter, a bound, a range and an equality."""

    def __init__(self, plugin, **options):
        super().__init__()
        self.v, self.target = v, target = self.variable(3), self.parameter()
        self.set_linear_scale(v, [2, 3, 4], 0.5)
        self.limits = [2 * v[0] <= 1, self.bounded(0, ca.sumsqr(v), 3), v[1] - v[2] == 0.2]
        for limit, scale in zip(self.limits, (5, 7, 0.1), strict=True):
            self.subject_to(limit, scale)
        self.minimize(ca.sumsqr(v - target) + (v[1] - v[0] ** 2) ** 2, 3)
        self.set_value(target, 2)
        self.set_initial(v, 0.3)
        self.solver(plugin, QUIET[0], QUIET[1] | options)

    def solve(self):
        return super().solve()

    def results(self, reader):
        return reader.value(ca.veccat(self.v, self.f, self.g, self.lam_g, *map(self.dual, self.limits)))


def test_importing_the_package_changes_nothing_and_needs_no_matplotlib():
    program = (
        "import casadi, sys; sys.modules['matplotlib'] = None; "
        "before = dict(vars(casadi._casadi)), casadi.Opti.__init__; import casadi_scp.cli; "
        "assert (vars(casadi._casadi), casadi.Opti.__init__) == before and not casadi.has_nlpsol('scp')"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_registration_is_undone_and_a_second_one_is_harmless():
    assert ca.has_nlpsol("scp") and answers_for("ipopt") == "ipopt"
    with scp.register(replace="ipopt"):
        with scp.register(replace="ipopt"):
            solver = ca.nlpsol("solver", "ipopt", NLP)
        assert answers_for("ipopt") == answers_for("ipopt", imported_early) == "scp"
    assert (answers_for("ipopt"), answers_for("scp")) == ("ipopt", "scp")
    scp.unregister()
    with pytest.raises(RuntimeError, match="'scp' is not found"):
        answers_for("scp")
    assert_allclose(solver()["x"].full().ravel(), [3, 4])
    with pytest.raises(scp.ModelError, match="replace must be 'ipopt'"):
        scp.register(replace="fatrop")


def test_other_plugins_and_our_own_use_of_ipopt_are_untouched():
    with scp.register(replace="ipopt"):
        assert ca.nlpsol("solver", "sqpmethod", NLP, {"qpsol": "qrqp"}).class_name() == "Sqpmethod"
        sol = scp.solve(NLP, [scp.soc(1, X)], method="al", subsolver="ipopt")
        assert_allclose(sol.x, [0.6, 0.8], atol=1e-6)
        assert ca.nlpsol("solver", "ipopt", NLP).class_name() != "IpoptInterface"
        with pytest.raises(scp.ModelError, match="is no option"):  # which only IPOPT can tell
            scp.nlpsol("solver", NLP, {"ipopt.linear_solvr": "mumps"})


def test_nlpsol_takes_our_options_and_cones():
    solver = ca.nlpsol("solver", "scp", NLP, {"scp": {"tol": 1e-6}, "cones": [scp.soc(1, X)]})
    assert_allclose(solver()["x"].full().ravel(), [0.6, 0.8], atol=1e-5)
    solver = ca.nlpsol("solver", "scp", NLP, {"scp.max_iter": 1, "scp.cones": [scp.soc(1, X)]})
    solver()
    assert solver.stats()["return_status"] == "Maximum_Iterations_Exceeded"


def test_options_without_effect_give_one_warning_and_others_an_error():
    with scp.register(replace="ipopt"):
        opti = Design("ipopt", mu_strategy="adaptive", linear_solver="ma57")
        with pytest.warns(UserWarning, match="ipopt.mu_strategy, ipopt.linear_solver") as caught:
            opti.solve(), opti.solve()
        assert [warning.filename for warning in caught] == [__file__]
        with pytest.raises(RuntimeError, match="maximises"):
            Design("ipopt", obj_scaling_factor=-1).solve()
        with pytest.raises(scp.ModelError, match="integers"):
            ca.nlpsol("solver", "ipopt", NLP, {"discrete": [True, False]})
        with pytest.raises(scp.ModelError, match="barrier problem"):
            ca.nlpsol("solver", "ipopt", NLP, {"ipopt.mu_target": 0.1})
        with pytest.raises(scp.ModelError, match="drops the bounds"):
            ca.nlpsol("solver", "scp", NLP, {"scp.nlp_upper_bound_inf": 1e3})
        with pytest.raises(scp.ModelError, match="'cone' holds cones"):
            ca.nlpsol("solver", "ipopt", NLP, {"cone": scp.soc(1, X)})


def nearest_to_3_4():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.minimize(ca.sumsqr(x - ca.DM([3, 4])))
    return opti, x


@pytest.mark.parametrize("plugin", ["scp", "ipopt"])
@pytest.mark.parametrize(
    "options",
    [
        lambda disc, other: ({}, {"cones": [disc]}),
        lambda disc, other: ({"cones": iter([disc])},),
        lambda disc, other: ({"cones": disc}, {"cones": [other]}),
    ],
    ids=["nested", "iterator", "twice"],
)
def test_no_cone_is_dropped_however_it_is_given(plugin, options):
    opti, x = nearest_to_3_4()
    with scp.register(replace="ipopt"):
        opti.solver(plugin, *options(scp.soc(1, x), scp.nonneg(x)))
        for _ in range(2):
            assert_allclose(opti.solve().value(x), [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("make_copy", [copy.copy, copy.deepcopy, ca.Opti, ca.Opti.copy])
def test_a_copy_keeps_the_solver_when_its_original_is_gone(make_copy):
    opti, x = nearest_to_3_4()
    opti.solver("scp", {"cones": [scp.soc(1, x)]})
    opti = make_copy(opti)
    sol = opti.solve()
    for reader in (sol, copy.copy(sol), copy.deepcopy(sol)):
        assert_allclose(reader.value(x), [0.6, 0.8], atol=1e-6)


def test_an_opti_reads_as_after_ipopt(capfd):
    ours, theirs = Design("scp"), Design("ipopt")
    sol, expected = ours.solve(), theirs.results(theirs.solve())
    for reader in (sol, sol.opti, ours, ours.debug, ours.copy(), ca.Opti(ours)):
        assert_allclose(ours.results(reader), expected, atol=1e-6)
        assert reader.stats()["success"] and is_ours(reader.stats())
    assert isinstance(sol, ca.OptiSol) and repr(sol).startswith("OptiSol(") and "#variables" in str(sol)
    assert ours.return_status() == "Solve_Succeeded"
    assert_allclose(sol.value(ours.v, ours.initial()), 0.3)
    assert capfd.readouterr() == ("", "")

    ours.set_value(ours.target, 1)
    ours.set_initial(sol.value_variables())
    with pytest.raises(RuntimeError, match="not solved"):
        ours.stats()
    assert ours.solve().value(ours.f) < sol.value(ours.f) == pytest.approx(expected[3])


def test_matrix_inequalities_cones_and_repeats_keep_the_duals_in_place():
    opti = ca.Opti()
    M, y, spare = opti.variable(2, 2, "symmetric"), opti.variable(2), opti.variable()
    floor, fixed = y[0] >= 1, M[0, 1] == 2
    opti.subject_to([floor, M >= 0, fixed, floor])
    opti.minimize(ca.trace(M) + 3 * y[0] + y[1])
    opti.solver("scp", {"cones": [scp.soc(y[1], [spare - 5, 1])]})
    for _ in range(2):
        sol = opti.solve()
        assert_allclose(sol.value(ca.vertcat(M[0, 0], y, spare, opti.f)), [2, 1, 1, 5, 8], atol=1e-6)
        assert_allclose(np.abs([opti.value(opti.dual(floor)), opti.value(opti.dual(fixed))]), [3, 2], atol=1e-6)
        opti.set_initial(opti.lam_g, sol.value(opti.lam_g))


def test_a_failure_raises_and_leaves_its_point(capsys):
    opti = Design("scp", max_iter=1)
    with pytest.raises(RuntimeError, match="return_status is 'Maximum_Iterations_Exceeded'"):
        opti.solve()
    assert not opti.debug.stats()["success"]
    assert_allclose(opti.debug.value(opti.v), opti.solve_limited().value(opti.v))
    opti.solver("scp")
    opti.subject_to(opti.v[0] >= 2)
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        opti.solve_limited()
    opti.debug.show_infeasibilities(1e-3)
    shown = capsys.readouterr().out
    assert "------- i = 3/4" in shown and "opti.subject_to(opti.v[0] >= 2)" in shown and "i = 2/4" not in shown
    opti.subject_to(opti.v[0] >= opti.parameter())
    with pytest.raises(RuntimeError, match="has no value"):
        opti.solve()


def test_almost_solved_is_a_success_by_name_alone(monkeypatch):
    run = scp.Solver._run
    monkeypatch.setattr(scp.Solver, "_run", lambda *arguments: replace(run(*arguments), status="almost_solved"))
    solver = ca.nlpsol("solver", "scp", NLP, {"error_on_fail": True})
    solver()
    for stats in (solver.stats(), Design("scp").solve().stats()):
        assert stats["success"] and stats["return_status"] == "Solved_To_Acceptable_Level"
    plain = scp.nlpsol("solver", NLP)
    plain()
    assert not plain.stats()["success"]


def test_almost_solved_is_no_success_at_a_violation_that_ipopt_would_refuse(monkeypatch):
    def violating(*arguments, run=scp.Solver._run):
        outcome = run(*arguments)
        return replace(outcome, status="almost_solved", certificate=replace(outcome.certificate, cone_violation=0.02))

    monkeypatch.setattr(scp.Solver, "_run", violating)
    strict = {"error_on_fail": True}
    for call in (ca.nlpsol("solver", "scp", NLP, strict), scp.nlpsol("solver", NLP, strict), Design("scp").solve):
        with pytest.raises(RuntimeError, match="error stopped falling"):
            call()


def test_a_callback_reads_each_iterate():
    opti, seen = Design("scp"), {}
    opti.callback(lambda k: seen.update({k: opti.results(opti.debug)}))
    sol = opti.solve()
    assert list(seen) == list(range(sol.stats()["iter_count"] + 1))
    assert seen[0][1] == pytest.approx(0.3)
    assert_allclose(seen[max(seen)], opti.results(sol))

    opti.callback()
    opti.solver("scp", {"callback": lambda record: 0 / len(seen)})
    assert opti.solve().stats()["success"]
    seen.clear()
    with pytest.raises(ZeroDivisionError):
        opti.solve()
    with pytest.raises(RuntimeError, match="no stats"):
        opti.stats()


@pytest.mark.parametrize("plugin", ["ipopt", "scp"])
def test_a_callback_reads_the_stats_so_far_and_stops_the_solve_by_raising(plugin):
    opti, seen = Design(plugin), []

    def watch(k):
        seen.append((len(opti.debug.stats()["iterations"]["inf_pr"]), opti.debug.value(opti.v)))
        return 1 / (2 - k)

    opti.callback(watch)
    with pytest.raises(RuntimeError, match="return_status is 'User_Requested_Stop'") as caught:
        opti.solve()
    assert [count for count, _ in seen] == [1, 2, 3]
    assert (opti.return_status(), opti.stats()["iter_count"]) == ("User_Requested_Stop", 2)
    assert_allclose(opti.debug.value(opti.v), seen[-1][1])
    assert plugin == "ipopt" or isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("plugin", ["ipopt", "scp"])
def test_an_option_that_is_none_or_a_null_function_is_left_out(plugin):
    names = "iteration_callback", "error_on_fail", "ipopt.max_cpu_time", "ipopt.obj_scaling_factor"
    for options in (dict.fromkeys(names), {"iteration_callback": ca.Function()}):
        solver = ca.nlpsol("solver", plugin, NLP, {"print_time": False, "ipopt": QUIET[1]} | options)
        assert_allclose(solver()["x"].full().ravel(), [3, 4])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_sparse_parameters_are_taken_as_ipopt_takes_them(kind):
    x, weights = kind.sym("x", 2), kind.sym("weights", ca.Sparsity.lower(2))
    nlp = {"x": x, "p": weights, "f": ca.sumsqr(x - weights @ ca.DM([1, 2])), "g": x[0] + x[1]}
    options = {"print_time": False, "ipopt": QUIET[1]}
    ours, theirs = (ca.nlpsol("solver", plugin, nlp, options) for plugin in ("scp", "ipopt"))
    found, expected = (solver(p=ca.DM(weights.sparsity(), [1, 2, 3]), ubg=1) for solver in (ours, theirs))
    for name, value in expected.items():
        assert found[name].sparsity() == value.sparsity()
        assert_allclose(found[name].full(), value.full(), atol=1e-6)
    assert ours.stats()["success"]


def test_an_opti_that_its_callback_holds_is_freed():
    opti = Design("scp")
    opti.callback(lambda k, opti=opti: opti.debug.value(opti.v))
    opti.solve()
    reference = weakref.ref(opti)
    del opti
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("is_same_opti", [True, False])
def test_initial_duals_make_a_warm_start(is_same_opti):
    first = Design("scp")
    sol = first.solve()
    opti, steps = first if is_same_opti else Design("scp"), []
    opti.set_value(opti.target, 2.02)
    opti.set_initial(opti.v, sol.value(first.v))
    for duals in (sol.value(first.lam_g), 0):
        opti.set_initial(opti.lam_g, duals)
        steps.append(opti.solve().stats()["iter_count"])
    assert steps[0] < steps[1]


def test_to_function_is_ours():
    ours, theirs = Design("scp"), Design("ipopt")
    function = ours.to_function("f", [ours.target], [ours.v], ["p"], ["v"])
    theirs.set_value(theirs.target, 1.5)
    assert_allclose(function(p=1.5)["v"].full().ravel(), theirs.solve().value(theirs.v), atol=1e-6)
    assert is_ours(function.stats())


def test_an_opti_goes_back_to_ipopt_and_on_to_another_plugin():
    with scp.register(replace="ipopt"):
        opti, seen = Design("ipopt"), []
        opti.callback(seen.append)
        opti.solve()
    assert is_ours(opti.stats())
    assert not is_ours(opti.solve().stats()) and not is_ours(opti.stats())
    assert seen.count(0) == 2
    opti.solver("scp", {"cones": [scp.soc(1, opti.v)]})
    scp.unregister()
    with pytest.raises(RuntimeError, match="'scp' is not found"):
        opti.solve()


def test_a_solver_that_was_chosen_too_early_is_reported():
    ours, theirs = Design("scp"), Design("ipopt")
    del ours._casadi_scp, theirs._casadi_scp  # as before the first registration, when there are no hooks
    with pytest.raises(RuntimeError, match="came before scp.register"):
        ours.solve()
    with scp.register(replace="ipopt"), pytest.warns(UserWarning, match="came before scp.register"):
        assert not is_ours(theirs.solve().stats())


def test_matrices_of_constraints_read_as_after_ipopt():
    opti = ca.Opti()
    L, M = opti.variable(2, 2), opti.variable(2, 3)
    limits = [opti.bounded(0, M, ca.DM([[1, 2, 3], [4, 5, 6]]) / 9), ca.sum1(L) == ca.DM([1, 2]).T]
    opti.subject_to(limits)
    opti.minimize(ca.sumsqr(L - 3) + ca.sumsqr(M - 1))
    results = []
    for plugin in ("ipopt", "scp"):
        opti.solver(plugin, *QUIET)
        results.append(opti.solve().value(ca.densify(ca.veccat(L, M, *map(opti.dual, limits)))))
        opti.set_initial(opti.lam_g, opti.value(opti.lam_g))
    assert_allclose(*results, atol=1e-6)
    opti.set_initial(opti.advanced.get_meta_con(limits[0]).dual_canon, ca.sparsify(ca.DM([[1, 0, 0], [0, 0, 2]])))
    assert opti.solve().stats()["success"]


def test_a_sparse_variable_gets_its_values():
    opti = ca.Opti()
    L = opti.variable(ca.Sparsity.lower(2))
    opti.minimize(ca.sumsqr(L - ca.DM([[1, 2], [3, 4]])))
    opti.solver("scp")
    assert_allclose(opti.solve().value(ca.densify(L)), [[1, 0], [3, 4]])

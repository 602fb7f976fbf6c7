"""Stages are found however they were written, and their derivatives are CasADi's own."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from staged_models import assert_matches_casadi, copies_in, random_model, random_stages, random_sums, shooting

import casadi_scp as scp
from casadi_scp.model import evaluator, serialisation, symbolic
from casadi_scp.model.model import Model
from casadi_scp.model.stages import calculus, grouping, plain, search, tape, terms
from casadi_scp.model.stages.sweeps import Sweeps


@pytest.mark.parametrize("seed", range(12))
def test_random_stages(seed, monkeypatch):
    if seed % 2:  # every pair of copies is a stage
        monkeypatch.setattr(search, "_LEAST_SAVING", 1)
        monkeypatch.setattr(search, "_LEAST_REGROUPED", 1)
    model = Model(random_stages(seed))
    assert_matches_casadi(model, seed)
    assert seed % 2 == 0 or max(copies_in(model)) > 3


def is_swept(model):
    return any(isinstance(kernel.formula, Sweeps) for kernel in model.derivatives().passes[2].kernels)


@pytest.mark.parametrize(("seed", "with_library"), [(0, True), (1, True), (2, True), (3, True), (0, False), (5, False)])
def test_sweeps_give_casadis_derivatives(seed, with_library, monkeypatch):
    monkeypatch.setattr(calculus, "_LEAST_SWEPT_NODES", 0)
    if not with_library:
        monkeypatch.setattr(evaluator, "extension", None)
    models = Model(random_stages(seed, 8)), Model(random_model(seed))
    assert is_swept(models[0])
    for model in models:
        assert_matches_casadi(model, seed)


@pytest.mark.parametrize("operation", sorted(set(tape.OPERATIONS) - {ca.OP_ASSIGN, ca.OP_IF_ELSE_ZERO}))
def test_sweeps_through_every_operation(operation, monkeypatch):
    monkeypatch.setattr(calculus, "_LEAST_SWEPT_NODES", 0)
    x = ca.SX.sym("x", 3, 30)
    first = 0.5 + x[0, :] * x[1, :] / 3 + (operation == ca.OP_ACOSH)
    second = ca.SX(1.7) if operation == ca.OP_CONSTPOW else 0.3 + x[1, :] ** 2
    result = ca.SX.unary(operation, first) if tape.is_unary(operation) else ca.SX.binary(operation, first, second)
    model = Model({"x": x, "g": ca.sin(result * x[2, :])})
    assert is_swept(model)
    assert_matches_casadi(model)


def test_a_large_stage_of_steps_alone():
    x = ca.SX.sym("x", 3)
    row = sum(ca.floor(k * x[0] * x[1]) for k in range(2, 200))
    assert_matches_casadi(Model({"x": x, "g": ca.sign(row), "f": x[2]}))


def test_groups_that_only_hash_alike_are_told_apart(monkeypatch):
    monkeypatch.setattr(search, "_hashed", lambda traits: np.zeros(traits.shape[1], dtype=np.uint64))
    assert_matches_casadi(Model(random_stages(3)))


def test_equal_formulas_that_are_wired_differently():
    x = ca.SX.sym("x", 4, 100)
    wirings = [(0, 1, 2, 3), (0, 1, 0, 3), (0, 1, 1, 0), (0, 1, 2, 1)]
    rows = [
        ca.exp(x[a, k] / x[b, k] ** 2 * 1e-4) * ca.sin(x[c, k] - x[d, k]) for k, (a, b, c, d) in enumerate(wirings * 25)
    ]
    model = Model({"x": x, "g": ca.vertcat(*rows)})
    assert copies_in(model) == [25] * 4
    assert_matches_casadi(model)


@pytest.mark.parametrize("seed", [0, 1])
def test_without_the_c_library(seed, monkeypatch):
    monkeypatch.setattr(evaluator, "extension", None)
    assert_matches_casadi(Model(random_stages(seed)))


@pytest.mark.parametrize("form", ["loop", "mx_loop", "calls", "serial", "thread"])
def test_one_stage_however_it_is_written(form):
    model = Model(shooting(19, form))
    assert copies_in(model) == [19] and not model.derivatives().program.calls
    assert_matches_casadi(model)


@pytest.mark.parametrize("horizon", [16, 17, 18, 21, 32])
def test_any_number_of_copies(horizon):
    assert_matches_casadi(Model(shooting(horizon)))


def test_collocation_whose_intervals_share_their_ends():
    states, duration = ca.SX.sym("s", 2, 61), ca.SX.sym("T")

    def rate(s):
        return ca.vertcat(s[1] * ca.cos(s[0]), -ca.sin(s[0]) * s[1] ** 2)

    nodes, step, rows = ca.horzsplit(states), duration / 60, []
    rates = [*map(rate, nodes)]
    for a, b, da, db in zip(nodes, nodes[1:], rates, rates[1:], strict=False):
        rows.append(b - a - step / 6 * (da + 4 * rate((a + b) / 2 + step / 8 * (da - db)) + db))
    model = Model({"x": ca.veccat(states, duration), "h": ca.vertcat(*rows)})
    assert copies_in(model) == [60]
    assert_matches_casadi(model)


def test_a_factor_of_the_whole_cost():
    x, duration = ca.SX.sym("x", 50), ca.SX.sym("T")
    model = Model(
        {"x": ca.vertcat(x, duration), "f": duration / 50 * ca.sum1(ca.cosh(x) + x) + 1 + ca.sumsqr(x) / duration}
    )
    assert min(copies_in(model)) == 50
    assert_matches_casadi(model)


@pytest.mark.parametrize("linear", [True, False])
def test_single_shooting(linear):
    u, state, rows = ca.SX.sym("u", 40), ca.SX([0.1, 0.2]), []
    for k in range(40):
        state += 0.1 * ca.vertcat(state[1], u[k] - (state[0] if linear else ca.sin(state[0]) * ca.cos(u[k])))
        rows.append(state)
    model = Model({"x": u, "f": ca.sumsqr(ca.vertcat(*rows)), "g": ca.vertcat(*rows)})
    assert model.derivatives().quadratic == linear
    assert_matches_casadi(model)


@pytest.mark.parametrize("row", [lambda total: 3 * total, lambda total: total / 3], ids=["multiple", "fraction"])
def test_running_sums_keep_their_numbers(row):
    u = ca.SX.sym("u", 60)
    assert_matches_casadi(Model({"x": u, "g": row(ca.cumsum(ca.sin(u)))}))


def simulated(rate, steps):
    unknown, states = ca.SX.sym("unknown", 2), [ca.SX(1)]
    for k in range(steps):
        states.append(states[-1] + rate(states[-1], unknown, k / steps) / steps)
    return unknown, ca.vcat(states)


def linear_fit(steps):
    x, states = simulated(lambda state, gains, t: gains[0] * t + gains[1] - state, steps)
    offsets = ca.SX.sym("offsets", steps + 1)
    return {"x": ca.vertcat(x, offsets), "f": ca.sumsqr(states - offsets)}


def limits_on_a_simulation(steps):
    x, states = simulated(lambda state, gains, _: ca.sin(gains[0] * state) - gains[1], steps)
    return {"x": x, "f": ca.sumsqr(x), "g": states}


def centred_data(count):
    x, p = ca.SX.sym("x", count), ca.SX.sym("p", count)
    return {"x": x, "p": p, "f": ca.sumsqr(x - ca.sum1(p) / count), "g": x - ca.cumsum(p)}


@pytest.mark.parametrize("build", [linear_fit, limits_on_a_simulation, centred_data])
def test_a_long_sum_with_many_users_is_not_written_out_for_each(build, monkeypatch):
    merged, summed_by_pair = [], terms.summed_by_pair
    monkeypatch.setattr(terms, "summed_by_pair", lambda *given: merged.append(given[0].size) or summed_by_pair(*given))
    assert_matches_casadi(Model(build(800)))
    assert sum(merged) < 800**2 / 2


def test_a_multiple_that_stays_whole_keeps_its_number(monkeypatch):
    monkeypatch.setattr(terms, "_TERMS_A_SWEPT_NODE", 0)
    x = ca.SX.sym("x", 60)
    multiple, fraction = 3 * ca.sum1(ca.sin(x)), ca.sum1(ca.cos(x)) / 7
    assert_matches_casadi(Model({"x": x, "f": multiple + fraction, "g": ca.vertcat(multiple, fraction)}))


def test_squares_whose_offsets_are_products_of_parameters_need_no_stage():
    x, p = ca.SX.sym("x", 60), ca.SX.sym("p", 60)
    model = Model({"x": x, "p": p, "f": ca.sumsqr(x - p * p[0]) + ca.dot(p / p[1], x)})
    assert not copies_in(model)
    assert_matches_casadi(model)


@pytest.mark.parametrize("seed", range(24))
def test_any_thresholds_give_the_same_model(seed, monkeypatch):
    """Each threshold is set so that a small model takes one way or the other."""
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(plain, "_TINY", 0)
    monkeypatch.setattr(search, "_LEAST_REGROUPED", 1)
    for module, name, values in (
        (plain, "_MOST_TERMS_A_NODE", [0, 2]),
        (terms, "_SMALL_FACTOR", [1, 4]),
        (terms, "_LONG_SUM", [2, 3]),
        (search, "_LEAST_SAVING", [1, 200]),
        (grouping, "_MOST_VARIABLES", [2, 256]),
        (calculus, "_LEAST_SWEPT_NODES", [0, 300]),
        (calculus, "_MOST_SHARED_SWEEPS", [0, 40]),
        (terms, "_TERMS_A_SWEPT_NODE", [0, 32]),
    ):
        monkeypatch.setattr(module, name, rng.choice(values))
    assert_matches_casadi(Model(random_sums(seed)), seed)


def test_derivatives_taken_a_few_rows_at_a_time(monkeypatch):
    built, by_rows = [], symbolic._by_rows
    monkeypatch.setattr(symbolic, "_QUICK", 0)
    monkeypatch.setattr(symbolic, "_ROWS_AT_A_TIME", 2)
    monkeypatch.setattr(symbolic, "_by_rows", lambda *given: built.append(by_rows(*given[:2], np.inf)) or built[-1])
    x = ca.SX.sym("x", 5)
    column = ca.gradient(ca.sin(ca.dot(x[1:], x[:-1])) + x[0] ** 3, x)
    matrices = [symbolic.jacobian(column, x), symbolic.hessian(column, x, by_rows=True), ca.jacobian(column, x)]
    both = ca.Function("both", [x], matrices)
    jacobian, hessian, expected = map(ca.DM.full, both(np.linspace(0.1, 0.9, 5)))
    assert len(built) == 2
    assert_allclose([jacobian, hessian], [expected, expected], rtol=1e-13)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_dense_hessian_is_taken_without_its_symmetry(kind, monkeypatch):
    monkeypatch.setattr(symbolic, "LARGE_BLOCK", 6)
    x = kind.sym("x", 14)
    root = ca.if_else(x[0] > 0, ca.sqrt(x[0]), 0) + ca.if_else(x[0] < 0, ca.sqrt(-x[0]), 0)
    block, arrow = ca.sqrt(1 + ca.sumsqr(x[:8]) + root), ca.sin(x[0]) * ca.sumsqr(x)
    patterns = (ca.hessian(f, x)[0].sparsity() for f in (block, arrow, block + arrow))
    assert [*map(symbolic._colours_of_dense_blocks, patterns)] == [8, None, 14]
    assert_matches_casadi(Model({"x": x, "f": block + arrow, "g": block}, expand=False))


@pytest.mark.parametrize("weighted", [True, False])
def test_least_squares_with_parameters_is_quadratic(weighted):
    x, p = ca.SX.sym("x", 6), ca.SX.sym("p", 30)
    misses = ca.DM(np.random.default_rng(0).normal(size=(30, 6))) @ x - p + 1
    f = ca.dot(ca.exp(p), misses**2) if weighted else ca.sumsqr(misses) + ca.dot(p[:6], x) + x[0] * x[1] + ca.sin(p[0])
    model = Model({"x": x, "p": p, "f": f, "g": p[0] * x + p[1] ** 2})
    assert model.derivatives().quadratic and copies_in(model) == ([30] if weighted else [])
    assert_matches_casadi(model)


def test_a_constant_entry_beside_a_varying_one():
    x, p = ca.SX.sym("x", 80), ca.SX.sym("p", 80)
    rows = p * x + 3 * x
    rows[7] += ca.sin(x[7])
    assert_matches_casadi(Model({"x": x, "p": p, "g": rows}))


def test_an_operation_that_c_lacks():
    x = ca.SX.sym("x", 60)
    model = Model({"x": x, "g": ca.erfinv(x * x[::-1] / 2)})
    assert model.derivatives().program.calls
    assert_matches_casadi(model)


@pytest.mark.parametrize("form", ["loop", "calls"])
def test_a_table_leaves_the_other_stages_alone(form):
    nlp, grid = shooting(19, form), np.linspace(-2, 2, 9)
    spline, x = ca.interpolant("spline", "bspline", [grid], np.sin(grid)), nlp["x"]
    nlp |= {"f": nlp["f"] - 2 * spline(x[3] * x[1]), "g": ca.vertcat(x[0] ** 3, spline(x[2]) * x[5], ca.sin(x[4]))}
    model = Model(nlp)
    assert 19 in copies_in(model) and model.derivatives().jacobian_row.size < 200
    assert_matches_casadi(model)


def test_a_table_among_rows_that_were_shuffled_or_sparse():
    nlp, grid = shooting(19, "calls"), np.linspace(-2, 2, 9)
    spline, x = ca.interpolant("spline", "bspline", [grid], np.sin(grid)), nlp["x"]
    rows = ca.vertcat(spline(x[2]) * x[5], nlp["h"], ca.MX(2, 1), ca.solve(ca.diag(3 + x[:2]) + 0.5, x[2:4], "qr"))
    model = Model(nlp | {"h": ca.reshape(rows[np.random.default_rng(0).permutation(43).tolist()[1:]], 6, 7).T})
    assert max(copies_in(model)) >= 18
    assert_matches_casadi(model)


def test_many_slices_of_one_column_with_a_table_share_it():
    x, grid = ca.MX.sym("x", 60), np.linspace(-2, 2, 9)
    spline = ca.interpolant("spline", "bspline", [grid], np.sin(grid))
    column = ca.vcat([row for entry in ca.vertsplit(x) for row in (spline(entry), entry**2)])
    model, built = Model({"x": x, "g": ca.vcat([column[[k + 1, k]] for k in range(0, 120, 2)])}), []
    eval_mx = ca.MX.eval_mx
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ca.MX, "eval_mx", lambda node, operands: built.append(len(operands)) or eval_mx(node, operands))
        model.derivatives()
    assert 0 < built.count(120) <= 3
    assert_matches_casadi(model)


def test_rows_beside_a_call_are_kept_where_casadi_does_not_simplify():
    a, x = ca.SX.sym("a"), ca.SX.sym("x", 2)
    opaque = ca.Function("opaque", [a], [ca.sin(a)], {"never_inline": True})
    model = Model({"x": x, "g": ca.vertcat(opaque(x[0]), x[1] ** 2)})
    ca.GlobalOptions.setSimplificationOnTheFly(False)
    try:
        derivatives = model.derivatives()
    finally:
        ca.GlobalOptions.setSimplificationOnTheFly(True)
    assert_allclose(evaluator.Evaluator(derivatives, np.zeros(0)).values(np.array([1.0, 3.0]))[1], [np.sin(1), 9])


def test_an_opti_with_a_table():
    opti, grid = ca.Opti(), np.linspace(-2, 2, 9)
    x = opti.variable(120)
    opti.minimize(ca.sumsqr(x))
    opti.subject_to([x[0] <= 3, ca.exp(x[1:]) + x[1:] ** 3 >= 2])
    opti.subject_to(ca.interpolant("spline", "bspline", [grid], grid**3)(x[0]) == 1)
    solution = scp.from_opti(opti).solve()
    assert solution.success and solution.value(x[0]) == pytest.approx(1)
    assert copies_in(solution._model) == [1, 119, 119]


def test_the_serialised_tape_is_the_one_that_casadi_reports():
    function = Model(random_stages(0, 3)).values
    count = function.n_instructions()
    assert_array_equal(tape._serialised_steps(function, count), tape._asked_steps(function, range(count)))


OTHER_FORMATS = {
    "odd length": lambda text: text + "a",
    "other letters": str.upper,
    "halves swapped": lambda text: "".join(second + first for first, second in zip(text[::2], text[1::2], strict=True)),
    "cut short": lambda text: text[: len(text) // 4 * 2],
}


def serialise_as(change, monkeypatch):
    serialize = ca.Function.serialize
    monkeypatch.setattr(ca.Function, "serialize", lambda function: change(serialize(function)))


@pytest.mark.parametrize("change", OTHER_FORMATS.values(), ids=OTHER_FORMATS)
def test_an_unknown_serialisation_is_read_the_slow_way(change, monkeypatch):
    serialise_as(change, monkeypatch)
    model = Model(shooting(19))
    assert copies_in(model) == [19]
    assert_matches_casadi(model)


@pytest.mark.parametrize("field", [0, 1, 2])
def test_a_misread_step_between_the_samples_is_noticed(field, monkeypatch):
    function = Model(shooting(19)).values
    right, content = tape.read_tape(function).steps, tape.serialised(function)
    wrong = right.copy()
    wrong[np.flatnonzero(right[:, 0] == ca.OP_SIN)[1], field] = [ca.OP_TANH, 10**6, -1][field]
    monkeypatch.setattr(tape, "serialised", lambda _: content.replace(right.tobytes(), wrong.tobytes()))
    assert tape._serialised_steps(function, len(right)) is None


@pytest.mark.parametrize("name", [*OTHER_FORMATS][:3] + ["no cache"])
def test_a_derivative_of_the_user_survives_an_unknown_casadi(name, monkeypatch):
    monkeypatch.setattr(serialisation, "_shows_own_derivatives", serialisation._shows_own_derivatives.__wrapped__)
    if name == "no cache":
        monkeypatch.setattr(ca.Function, "cache", lambda _: {})
    else:
        serialise_as(OTHER_FORMATS[name], monkeypatch)
    x = ca.MX.sym("x", 2)
    assert scp.solve({"x": x, "f": ca.sumsqr(x - 1) + ca.sumsqr(drag_with("custom_jacobian")(x))}).success


def drag_with(rule):
    v, out = ca.SX.sym("v", 2), ca.SX.sym("out", 2)
    slope = ca.Function("jac_drag", [v, out], [ca.jacobian(v * ca.sqrt(ca.sumsqr(v) + 1e-12), v)])
    return ca.Function(
        "drag", [v], [v * ca.norm_2(v)], {rule: {"jac_drag": slope} if rule == "cache" else slope, "jac_penalty": 0}
    )


@pytest.mark.parametrize("expand", [None, True])
@pytest.mark.parametrize("rule", ["custom_jacobian", "cache"])
def test_a_derivative_that_the_user_gave_is_used(rule, expand):
    x = ca.MX.sym("x", 2)
    outer = ca.Function("outer", [x], [drag_with(rule)(x)])
    solution = scp.solve({"x": x, "f": ca.sumsqr(x - 1) + ca.sumsqr(outer(x))}, expand=expand)
    assert solution.success  # the derivative of the norm itself is NaN at the start
    assert_allclose(solution.x, [0.5, 0.5], atol=1e-6)


def test_a_derivative_of_the_user_survives_saving():
    x, loaded = ca.MX.sym("x", 2), ca.Function.deserialize(drag_with("custom_jacobian").serialize())
    found = evaluator.Evaluator(Model({"x": x, "g": loaded(x)}).derivatives(), np.zeros(0)).expand(np.zeros(2))
    assert_allclose(found.jacobian.toarray(), 1e-6 * np.eye(2))  # that of the norm itself is NaN here


def test_a_function_with_its_own_derivative_is_found_inside_a_map():
    x = ca.MX.sym("x", 2, 3)
    model = Model({"x": x, "f": ca.sumsqr(drag_with("custom_jacobian").map(3)(x))})
    assert model.derivatives().passes[2].kernels[0].function.is_a("MXFunction")
    assert_matches_casadi(model)


@pytest.mark.parametrize("rule", ["is_diff_in", "is_diff_out", "stop_diff"])
def test_what_the_user_holds_fixed_is_not_differentiated(rule):
    a, x = ca.SX.sym("a"), ca.MX.sym("x", 2)
    held = ca.stop_diff(x[1], 1) if rule == "stop_diff" else ca.Function("held", [a], [a], {rule: [False]})(x[1])
    solution = scp.solve({"x": x, "f": ca.sumsqr(x - 1), "h": x[0] * (1 + held**2) - 1})
    assert solution.success
    assert_allclose(solution.x, [0.5, 1], atol=1e-6)


def test_a_function_that_was_differentiated_before_is_still_expanded():
    nlp = shooting(19, "calls")
    earlier = ca.jacobian(nlp["h"], nlp["x"])
    assert earlier.nnz() and copies_in(Model(nlp)) == [19]

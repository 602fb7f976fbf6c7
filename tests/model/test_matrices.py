"""Large parts of an MX model stay matrices, and give what their expansion would."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest
from c_programs import compile_c, needs_c, read_demo, run
from numpy.testing import assert_allclose
from scipy import sparse
from staged_models import assert_matches_casadi, copies_in, random_model, shooting

import casadi_scp as scp
from casadi_scp.model.degree import AFFINE, CONSTANT, GENERAL
from casadi_scp.model.evaluator import Evaluator
from casadi_scp.model.model import Model
from casadi_scp.model.stages import foreign


def numbers(*shape):
    return ca.DM(np.random.default_rng(sum(shape)).normal(size=shape) / np.sqrt(shape[-1]))


def network(given, width):
    return numbers(1, width) @ ca.tanh(numbers(width, width) @ ca.tanh(numbers(width, given.numel()) @ given))


def learned_dynamics(width=40, horizon=10):
    given, states, inputs = ca.MX.sym("given", 2), ca.MX.sym("s", 1, horizon + 1), ca.MX.sym("u", 1, horizon)
    step = ca.Function("step", [given], [given[0] + 0.1 * network(given, width)])
    h = ca.horzcat(states[0] - 1, states[1:] - step.map(horizon)(ca.vertcat(states[:-1], inputs)))
    return {"x": ca.veccat(states, inputs), "f": ca.sumsqr(states) + ca.sumsqr(inputs), "h": h}


def simulation(steps=300):
    state, gains, unknown = ca.SX.sym("state", 2), ca.SX.sym("gains", 2), ca.MX.sym("unknown", 2)
    later = state
    for _ in range(5):
        later = later + 0.002 * ca.vertcat(later[1], -gains[0] * ca.sin(later[0]) - gains[1] * later[1])
    swing = ca.Function("step", [state, gains], [later]).mapaccum(steps)
    return {"x": unknown, "f": ca.sumsqr(swing([1, 0], unknown) - swing([1, 0], [0.5, 0.2]))}


def long_fit():
    fit, times = ca.MX.sym("fit", 2), ca.DM(np.linspace(0, 3, 5000))
    return {"x": fit, "f": ca.sumsqr(fit[0] * ca.exp(-fit[1] * times) - ca.exp(-times))}


def kinds_in(model, which=2):
    """Whether each kernel of a pass is left as MX."""
    return [kernel.function.is_a("MXFunction") for kernel in model.derivatives().passes[which].kernels]


@pytest.mark.parametrize("build", [learned_dynamics, simulation, long_fit])
def test_much_work_behind_few_variables_is_not_expanded(build, monkeypatch):
    sizes, expand = [], ca.Function.expand
    monkeypatch.setattr(ca.Function, "expand", lambda f: sizes.append((found := expand(f)).n_instructions()) or found)
    model = Model(build())
    assert any(kinds_in(model)) and max(sizes, default=0) < 500
    assert_matches_casadi(model)


def test_small_products_and_stages_of_scalars_are_expanded():
    for nlp in learned_dynamics(6), shooting(400, "serial"), simulation(10):
        model = Model(nlp)
        assert not any(kinds_in(model)) and model.derivatives().values.n_out() == 2


def test_expand_true_expands_what_is_large():
    assert not any(kinds_in(Model(learned_dynamics(), expand=True)))


def test_a_large_term_leaves_the_stages_alone():
    nlp = shooting(19, "serial")
    model = Model(nlp | {"f": nlp["f"] + network(nlp["x"][36:38], 100) ** 2})
    assert 19 in copies_in(model) and any(kinds_in(model))
    assert_matches_casadi(model)


def sparse_matrix(rows, columns, seed=0):
    return ca.DM(sparse.random(rows, columns, 0.4, "csc", random_state=rows + seed))


FORMS = {
    "bilin": lambda x: ca.bilin(sparse_matrix(6, 6), x, x) / 2 + ca.dot(numbers(6), x) + 3,
    "bilin with numbers": lambda x: ca.bilin(numbers(6, 6), x, numbers(6)) * ca.bilin(numbers(6, 6), numbers(6), x),
    "products": lambda x: x.T @ sparse_matrix(6, 6) @ x - ca.dot(x, numbers(6, 6) @ x),
    "squares": lambda x: 2 * ca.sumsqr(sparse_matrix(9, 6) @ (x - 1) - numbers(9)) + ca.sum1(numbers(6) * x**2),
    "matrices": lambda x: ca.sumsqr(numbers(4, 2) @ ca.reshape(x, 2, 3) @ sparse_matrix(3, 5) - ca.repmat(x[:4], 1, 5)),
    "inner products": lambda x: ca.dot(numbers(2), ca.vertcat(x.T @ x[::-1], (x[:3] + 1).T @ (numbers(3, 6) @ x))),
    "scalars": lambda x: ca.sum1(x[0] * x[::-1] / numbers(6)) - (x[1] * x[2] + x[3]) * 4,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_quadratic_data_are_taken_as_matrices(form):
    x = ca.MX.sym("x", 6)
    model = Model(
        {"x": x, "f": form(x), "g": ca.vertcat(sparse_matrix(4, 6) @ x - 1, ca.dot(x, numbers(6)))}, (), False
    )
    assert model.derivatives().quadratic and model.derivatives().affine and not kinds_in(model, 0)
    assert_matches_casadi(model)


def test_a_large_quadratic_program_is_taken_as_matrices_by_default():
    x, band = ca.MX.sym("x", 3000), ca.DM(sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], (3000, 3000), "csc"))
    model = Model({"x": x, "f": ca.bilin(band, x, x), "g": band @ x})
    derivatives = model.derivatives()
    assert derivatives.quadratic and derivatives.affine and kinds_in(model) == [True] and not kinds_in(model, 0)


def test_a_product_of_sparse_matrices_takes_memory_for_its_nonzeros_alone():
    x, bars = ca.MX.sym("x", 1000), sparse.diags([1.0, -2.0], [0, 1], (999, 1000), "csc")
    loads, geometry = np.linspace(1, 2, 999), ca.DM(bars)
    model = Model({"x": x, "g": geometry @ ca.diag(x) @ geometry.T @ loads}, expand=False)
    tracemalloc.start()
    derivatives = model.derivatives()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5e6 and not kinds_in(model, 0)
    jacobian = Evaluator(derivatives, np.zeros(0)).expand(np.ones(1000)).jacobian
    assert abs(jacobian - bars @ sparse.diags(bars.T @ loads)).max() < 1e-12


def test_matrices_of_parameters_or_in_calls_are_constants_of_a_solve():
    x, p, a = ca.MX.sym("x", 3), ca.MX.sym("p", 3, 3), ca.SX.sym("a", 3)
    linear = ca.Function("linear", [a], [ca.cumsum(a) / 3])
    g = ca.vertcat(p @ x, ca.sin(x[0]), ca.vec(linear.map(3)(p * x[1])), ca.cos(p[0]))
    model = Model({"x": x, "p": p, "f": ca.bilin(p, x, x) + ca.sumsqr(linear(x)), "g": g}, (), False)
    derivatives = model.derivatives()
    assert derivatives.quadratic and derivatives.jacobian_varying.size == 1
    assert derivatives.row_degree.tolist() == [AFFINE] * 3 + [GENERAL] + [AFFINE] * 9 + [CONSTANT]
    assert_matches_casadi(model)


@pytest.mark.parametrize("seed", [1, 2, 5, 8, 10, 11, 14])
def test_random_models_that_are_not_expanded(seed):
    assert_matches_casadi(Model(random_model(seed), expand=False), seed)


def assigned(target, source):
    result = ca.MX(target)
    result[1, :] = source[0, :]
    return result


def random_matrix_operation(rng, a, b, p):
    """Of two 3x3 matrices. Most are linear, and many give or take a sparse matrix."""
    thin, column = sparse_matrix(3, 3, rng.integers(100)), ca.SX.sym("column", 3)
    rows, columns = rng.integers(3, size=(2, 3)).tolist()
    linear = [
        lambda: a - 2 * b.T,
        lambda: thin @ a + p[0],
        lambda: a @ thin + b / 3,
        lambda: thin * a + a[0, 1] * thin - b[1, 1],
        lambda: ca.mac(a, numbers(3, 3), ca.project(b, thin.sparsity())),
        lambda: ca.tril2symm(ca.tril(a)) + ca.diag(b[:, 0]),
        lambda: ca.repmat(a[:, 1], 1, 3) + ca.repmat(ca.sum1(b), 3, 1),
        lambda: ca.diagcat(a[:2, :2], ca.dot(thin, b)),
        lambda: ca.horzcat(*ca.horzsplit(a)[::-1]),
        lambda: ca.horzcat(a[:, 0], ca.MX(3, 1), b[:, 2]),
        lambda: ca.vertcat(a[0, :], b[1:, :]),
        lambda: a[rows, columns],
        lambda: a[thin.sparsity()],
        lambda: a[2, 2] / numbers(3, 3) + ca.bilin(thin, numbers(3), b[:, 0]),
        lambda: assigned(a, b),
    ]
    others = [
        lambda: p[1] * a,
        lambda: ca.if_else(p[0] > 0, a, b),
        lambda: ca.Function("running", [column], [ca.cumsum(column)]).map(3)(a),
        lambda: b + ca.Function("first", [column], [column[0] ** 2]).map("total", "serial", 3, [], [0])(a),
        lambda: a @ b,
        lambda: ca.sin(a),
        lambda: ca.floor(a),
    ]
    choices = linear if rng.random() < 0.85 else others
    return choices[rng.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(40))
def test_any_choice_of_heavy_steps_gives_the_same_model(seed, monkeypatch):
    rng, x, p = np.random.default_rng(seed), ca.MX.sym("x", 3, 6), ca.MX.sym("p", 2)
    monkeypatch.setattr(foreign, "may_be_heavy", lambda _: True)
    monkeypatch.setattr(foreign, "heavy_nodes", lambda _, steps, __: {*rng.integers(len(steps), size=3).tolist()})
    pool = [x[:, :3], x[:, 3:]]
    for _ in range(5):
        pool.append(random_matrix_operation(rng, pool[-1], pool[rng.integers(len(pool))], p))
    c, b, a = pool[-3:]
    f = ca.dot(a, c) + ca.bilin(sparse_matrix(3, 3), b[:, 0], c[:, 1]) - a[0, :] @ b[:, 1] / 3 + a[0, 0]
    shuffled = ca.veccat(a, b[0, :], p[0], 0)[rng.permutation(14).tolist()]
    assert_matches_casadi(Model({"x": x, "p": p, "f": f, "g": shuffled}, expand=False if seed % 2 else None), seed)


def test_polynomials_are_known_beside_what_is_expanded(monkeypatch):
    monkeypatch.setattr(foreign, "may_be_heavy", lambda _: True)
    monkeypatch.setattr(
        foreign, "heavy_nodes", lambda _, steps, __: {k for k, s in enumerate(steps) if s.operation == ca.OP_MTIMES}
    )
    x = ca.MX.sym("x", 6)
    rows = numbers(2, 6) @ x
    model = Model({"x": x, "f": ca.sumsqr(rows) + x[0] * x[1], "g": ca.vertcat(ca.sin(x[0]), rows, x[1])[::-1]})
    assert model.derivatives().quadratic and kinds_in(model) == [False, True]
    assert model.derivatives().row_degree.tolist() == [AFFINE] * 3 + [GENERAL]
    assert_matches_casadi(model)


@needs_c
@pytest.mark.parametrize("build", [learned_dynamics, simulation])
def test_what_stays_a_matrix_is_compiled(build, tmp_path, monkeypatch):
    monkeypatch.setenv("CASADI_SCP_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "cc -O0")
    expected, compiled = (scp.solve(build(), x0=0.4, jit=jit) for jit in (False, True))
    assert expected.success and compiled.success
    assert_allclose(compiled.x, expected.x, atol=1e-7)


@needs_c
def test_what_stays_a_matrix_is_generated(tmp_path):
    solver = scp.Solver(learned_dynamics())
    solver.generate(tmp_path, name="learned")
    compile_c(tmp_path, "learned.c", "learned_demo.c", "-lm", "-o", "demo")
    assert_allclose(read_demo(run("./demo", folder=tmp_path))[2], solver().x, atol=1e-7)

"""Large parts of an MX model stay matrices, and give what their expansion would."""

import casadi as ca
import numpy as np
import pytest
from c_programs import compile_c, needs_c, read_demo, run
from numpy.testing import assert_allclose
from scipy import sparse
from staged_models import assert_matches_casadi, copies_in, random_model, shooting

import casadi_scp as scp
from casadi_scp.model.degree import AFFINE, CONSTANT, GENERAL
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


def sparse_matrix(rows, columns):
    return ca.DM(sparse.random(rows, columns, 0.4, "csc", random_state=rows))


FORMS = {
    "bilin": lambda x: ca.bilin(sparse_matrix(6, 6), x, x) / 2 + ca.dot(numbers(6), x) + 3,
    "bilin with numbers": lambda x: ca.bilin(numbers(6, 6), x, numbers(6)) * ca.bilin(numbers(6, 6), numbers(6), x),
    "products": lambda x: x.T @ sparse_matrix(6, 6) @ x - ca.dot(x, numbers(6, 6) @ x),
    "squares": lambda x: 2 * ca.sumsqr(sparse_matrix(9, 6) @ (x - 1) - numbers(9)) + ca.sum1(numbers(6) * x**2),
    "matrices": lambda x: ca.sumsqr(numbers(4, 2) @ ca.reshape(x, 2, 3) @ sparse_matrix(3, 5) - ca.repmat(x[:4], 1, 5)),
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


def test_matrices_of_parameters_or_in_calls_are_constants_of_a_solve():
    x, p, a = ca.MX.sym("x", 3), ca.MX.sym("p", 3, 3), ca.SX.sym("a", 3)
    linear = ca.Function("linear", [a], [ca.cumsum(a) / 3])
    g = ca.vertcat(p @ x, ca.sin(x[0]), ca.vec(linear.map(3)(p * x[1])), ca.cos(p[0]))
    model = Model({"x": x, "p": p, "f": ca.bilin(p, x, x) + ca.sumsqr(linear(x)), "g": g}, (), False)
    derivatives = model.derivatives()
    assert derivatives.quadratic and derivatives.jacobian_varying.size == 1
    assert derivatives.row_degree.tolist() == [AFFINE] * 3 + [GENERAL] + [AFFINE] * 9 + [CONSTANT]
    assert_matches_casadi(model)


@pytest.mark.parametrize("seed", [seed for seed in range(15) if seed % 3])
def test_random_models_that_are_not_expanded(seed):
    assert_matches_casadi(Model(random_model(seed), expand=False), seed)


def random_polynomial(rng, x, p):
    """Columns that are affine in x, made by random moves and products, and a quadratic of them."""
    pool = [x, x[::-1] + p[0] * (rng.random() < 0.2)]
    moves = [
        lambda a, b: a - 2 * b,
        lambda a, b: ca.sparsify(sparse_matrix(6, 6)[:, ::-1]) @ a + 1,
        lambda a, b: ca.vertcat(a[:2], ca.MX(1, 1), b[3:]),
        lambda a, b: ca.vec(ca.reshape(a, 2, 3).T @ numbers(2, 2)),
        lambda a, b: ca.diag(ca.diag(a) @ numbers(6, 6)) / numbers(6),
        lambda a, b: a[1] * numbers(6) + ca.sum1(b),
        lambda a, b: ca.vertcat(*ca.vertsplit(a, 2)[::-1]),
        lambda a, b: ca.cumsum(a),
    ]
    for _ in range(5):
        pool.append(moves[rng.integers(len(moves))](pool[-1], pool[rng.integers(len(pool))]))
    return ca.dot(pool[-1], pool[-3]) + ca.bilin(sparse_matrix(6, 6), pool[-2], pool[2]), pool[-2:]


@pytest.mark.parametrize("seed", range(20))
def test_any_choice_of_heavy_steps_gives_the_same_model(seed, monkeypatch):
    rng, x, p = np.random.default_rng(seed), ca.MX.sym("x", 6), ca.MX.sym("p")
    monkeypatch.setattr(foreign, "may_be_heavy", lambda _: True)
    monkeypatch.setattr(foreign, "heavy_nodes", lambda _, steps, __: {*rng.integers(len(steps), size=3).tolist()})
    f, rows = random_polynomial(rng, x, p)
    shuffled = ca.vertcat(*rows, ca.sin(x) if seed % 2 else p)[rng.permutation(13).tolist()]
    model = Model({"x": x, "p": p, "f": f, "g": shuffled})
    assert model.derivatives().quadratic and model.derivatives().affine == (seed % 2 == 0)
    assert_matches_casadi(model, seed)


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

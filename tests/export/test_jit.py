"""`jit=True`: the compiled model against CasADi's interpreter, and the cache."""

import ctypes
import multiprocessing
import pickle
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from c_programs import needs_c, run
from numpy.testing import assert_allclose
from staged_models import assert_matches_casadi, random_stages, shooting

import casadi_scp as scp
from casadi_scp.export import kernel_code
from casadi_scp.export.jit import compile_model
from casadi_scp.export.model_code import model_code
from casadi_scp.model.model import Model
from casadi_scp.model.stages import calculus, search

pytestmark = needs_c

_POINTER = ctypes.c_void_p
SCRIPT = """
import casadi as ca, casadi_scp as scp
x = ca.SX.sym("x", 2)
print(*scp.solve({"x": x, "f": ca.sumsqr(x - ca.DM([3, 4]))}, [scp.soc(1, x)], jit=True).x)
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CASADI_SCP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Names a compiler in CC, and returns a function that counts its runs."""
    wrapper, log = tmp_path / "my compiler", tmp_path / "log"
    wrapper.write_text(f'#!/bin/sh\necho run >> "{log}"\nexec cc "$@"\n')
    wrapper.chmod(0o700)
    log.touch()
    monkeypatch.setenv("CC", str(wrapper))
    return lambda: len(log.read_text().split())


def disc_solver(radius=1, kind=ca.SX, **options):
    x, p = kind.sym("x", 2), kind.sym("p", 2)
    return scp.Solver({"x": x, "p": p, "f": ca.sumsqr(x - p)}, [scp.soc(radius, x)], jit=True, **options)


def assert_compiles_faithfully(model):
    compiled, rng = compile_model(model), np.random.default_rng(0)
    evaluate = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, ctypes.c_int, _POINTER, _POINTER)(compiled.address)
    derivatives = model.derivatives()
    for k, function in enumerate((derivatives.constants, model.values, derivatives.varying)):
        scratch = np.full(compiled.scratch_bytes // 8 + 1, np.nan)
        inputs = [rng.uniform(-0.9, 0.9, function.nnz_in(i)) for i in range(function.n_in())]
        outputs = [np.full(function.nnz_out(i), 1e300) for i in range(function.n_out())]
        tables = [(_POINTER * len(arrays))(*(array.ctypes.data for array in arrays)) for arrays in (inputs, outputs)]
        assert evaluate(scratch.ctypes.data, k, *tables) == 0
        for output, expected in zip(outputs, function.call([ca.DM(array) for array in inputs]), strict=True):
            assert_allclose(output, expected.full().ravel(), rtol=1e-9, atol=1e-11)


def test_every_operation(monkeypatch):
    unary = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh erf floor ceil fabs sign"
    binary = "power fmod remainder copysign fmin fmax atan2 hypot lt le eq ne logic_and logic_or"
    x, p = ca.SX.sym("x", 6), ca.SX.sym("p", 6)
    monkeypatch.setattr(search, "_LEAST_SAVING", 1)
    rows = [getattr(ca, name)(x) for name in unary.split()] + [ca.acosh(x + 2), -x, 1 / x, 2 * x, x**2, x**2.5]
    rows += [getattr(ca, name)(ca.fmax(x, 0), p) for name in binary.split()] + [ca.logic_not(x > 0)]
    rows += [ca.if_else(x > p, x**3, p)]
    rows += [ca.fmin(x, np.inf), ca.fmax(x, -np.inf), x - -1e-300, 1e22 * x]
    model = Model({"x": x, "p": p, "g": ca.vertcat(*rows)})
    assert not model.derivatives().program.calls and "casadi_real" not in model_code(model).source
    assert_matches_casadi(model)
    assert_compiles_faithfully(model)


@pytest.mark.parametrize("seed", range(4))
def test_loops_compute_what_the_steps_did(seed, monkeypatch):
    monkeypatch.setenv("CC", "cc -O0 -Wall -Wextra -pedantic -Werror")
    monkeypatch.setattr(kernel_code, "_LONGEST_PIECE", 7 if seed < 2 else 400)
    monkeypatch.setattr(calculus, "_LEAST_SWEPT_NODES", 0 if seed % 2 else 10**9)
    model = Model(random_stages(seed, 6 if seed == 2 else 21))  # the stages of that seed form one long chain
    assert "for (" in model_code(model).source
    assert_compiles_faithfully(model)


def test_code_does_not_grow_with_the_horizon():
    short, long = (model_code(Model(shooting(horizon))).source.count(";") for horizon in (20, 200))
    assert long < 1.5 * short
    assert_compiles_faithfully(Model(shooting(200)))


def test_a_map_over_threads_becomes_a_loop():
    assert_compiles_faithfully(Model(shooting(5, "thread")))
    x, s = ca.MX.sym("x", 3), ca.SX.sym("s")
    assert_compiles_faithfully(
        Model({"x": x, "f": ca.sumsqr(ca.Function("F", [s], [ca.sin(s)]).map(3, "thread", 2)(x.T))})
    )


def test_a_map_over_threads_that_cannot_be_expanded(monkeypatch):
    monkeypatch.setenv("CC", "cc -O0 -Wall -Wextra -pedantic -Werror")
    x, grid = ca.MX.sym("x", 4), np.linspace(-2, 2, 9)
    spline = ca.interpolant("spline", "bspline", [grid], np.sin(grid))
    assert_compiles_faithfully(Model({"x": x, "f": ca.sumsqr(spline.map(4, "thread", 2)(x.T))}))


def test_graphs_that_are_not_plain_arithmetic():
    x, p, grid = ca.MX.sym("x", 3), ca.MX.sym("p", 3), np.linspace(-2, 2, 9)
    spline = ca.interpolant("spline", "bspline", [grid], np.sin(grid))
    g = ca.solve(ca.diag(3 + x) + 0.5, p, "qr")
    assert_compiles_faithfully(Model({"x": x, "p": p, "f": ca.sum2(spline.map(3)(x.T)), "g": g}))


@pytest.mark.parametrize(("kind", "method"), [(ca.SX, "ipm"), (ca.MX, "al")])
def test_solves_and_reports_the_compile_time(kind, method):
    solution = disc_solver(kind=kind, method=method)(p=[3, 4])
    assert solution.success and 0 < solution.timings["compile"] <= solution.timings["setup"]
    assert_allclose(solution.x, [0.6, 0.8], atol=1e-7)


def test_the_cache_goes_by_content(compilations, cache):
    first = disc_solver()
    disc_solver(tol=1e-6)
    copy = pickle.loads(pickle.dumps(first))
    assert compilations() == 1
    assert_allclose(disc_solver(radius=2)(p=[3, 4]).x, [1.2, 1.6], atol=1e-7)
    assert compilations() == 2
    assert cache.stat().st_mode & 0o077 == 0
    shutil.rmtree(cache)
    for solver in (first, copy, pickle.loads(pickle.dumps(first))):
        assert_allclose(solver(p=[3, 4]).x, [0.6, 0.8], atol=1e-7)


def test_a_damaged_entry_is_built_again(compilations, cache):
    disc_solver()
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    entry.unlink()  # this process has it mapped
    entry.write_bytes(whole[: len(whole) // 2])
    assert disc_solver()(p=[3, 4]).success
    disc_solver()
    assert compilations() == 2


def solve_on_the_disc():
    x = ca.SX.sym("x", 2)
    return scp.solve({"x": x, "f": ca.sumsqr(x - ca.DM([3, 4]))}, [scp.soc(1, x)], jit=True).x


@pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")
def test_processes_share_one_cache(compilations, cache):
    """Three forks race to build the entry, and a new interpreter finds it."""
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        for future in [pool.submit(solve_on_the_disc) for _ in range(3)]:
            assert_allclose(future.result(timeout=120), [0.6, 0.8], atol=1e-7)
    before = compilations()
    printed = run(sys.executable, "-W", "error", "-c", SCRIPT)
    assert_allclose(np.array(printed.split(), float), [0.6, 0.8], atol=1e-7)
    assert compilations() == before
    assert all(path.is_file() for path in cache.iterdir())


def test_threads_build_and_solve():
    solver = disc_solver()
    copies, points = pickle.dumps(solver), np.random.default_rng(0).uniform(1, 5, (200, 2))
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda p: solver(p=p).x, points))
    assert_allclose(solutions, points / np.linalg.norm(points, axis=1, keepdims=True), atol=1e-6)
    model = pickle.loads(copies)._model
    with ThreadPoolExecutor(4) as pool:
        assert len({compiled.address for compiled in pool.map(compile_model, [model] * 4)}) == 1


def test_a_cache_that_others_can_write_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    with pytest.warns(RuntimeWarning, match="other users can write"):
        assert disc_solver()(p=[3, 4]).success
    assert list(cache.iterdir()) == []


def test_the_default_cache_is_the_users(tmp_path, monkeypatch):
    monkeypatch.delenv("CASADI_SCP_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    disc_solver()
    assert len(list((tmp_path / "casadi_scp").iterdir())) == 1


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("PATH", "", "needs a C compiler"),
        ("CC", "no-such-compiler -O2", "CC='no-such-compiler -O2' is not a program"),
        ("CC", "cc -no-such-flag", "failed in the C compiler"),
        ("CC", "true", "failed in the C compiler"),
    ],
)
def test_a_missing_or_failing_compiler(variable, value, message, monkeypatch, cache):
    monkeypatch.setenv(variable, value)
    with pytest.raises(scp.ModelError, match=message):
        disc_solver()
    assert list(cache.glob("*")) == []

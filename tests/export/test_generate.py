"""Generated C, compiled and run."""

import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import astuple
from importlib.util import find_spec
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from c_programs import STRICT, compile_c, flat, needs, needs_c, read_demo, run, run_program
from numpy.testing import assert_allclose, assert_array_equal

import casadi_scp as scp

pytestmark = needs_c

EXAMPLES = Path(__file__).parents[2] / "examples"
START = """
    static mpc_workspace work;
    static mpc_input input;
    static mpc_solution solution;
    mpc_settings settings;
    mpc_default_input(&input);
    mpc_default_settings(&settings);
"""


def matrices(entries, parts, order):
    entries, result = iter(ca.vertsplit(entries)), [ca.SX(order, order) for _ in range(parts)]
    for part, matrix in enumerate(result):
        for i in range(order):
            for j in range(i + (part == 0)):
                matrix[i, j] = next(entries)
                matrix[j, i] = -matrix[i, j] if part else matrix[i, j]
    return result


# The number of entries, and the constraint's arguments from those entries.
KINDS = {
    "nonneg": (4, lambda v: [v]),
    "soc": (4, lambda v: [v[0], v[1:]]),
    "rotated_soc": (5, lambda v: [v[0], v[1], v[2:]]),
    "psd": (6, lambda v: matrices(v, 1, 3)),
    "hermitian_psd": (9, lambda v: matrices(v, 2, 3)),
    "quaternion_psd": (15, lambda v: matrices(v, 4, 3)),
    "albert": (27, lambda v: matrices(v, 8, 3)),
}


def curved_problem(kinds):
    """A projection onto curved preimages of cones, with an active bound, row of g and row of h."""
    sizes = [KINDS[kind][0] for kind in kinds]
    x, p = ca.SX.sym("x", sum(sizes) + 3), ca.SX.sym("p", sum(sizes))
    v, (a, b, c) = x[:-3], ca.vertsplit(x[-3:])
    pieces = ca.vertsplit(v + 0.1 * ca.sin(v), np.cumsum([0, *sizes]).tolist())
    arguments = [KINDS[kind][1](piece) for kind, piece in zip(kinds, pieces, strict=True)]
    nlp = {"x": x, "p": p, "f": ca.sumsqr(v - p) + a**2 + b**2 + c**2, "g": b + b**3, "h": ca.exp(c) - 2 - 0.1 * v[0]}
    target = np.random.default_rng(0).normal(-0.5, size=p.numel())
    args = {"p": target, "lbx": [-np.inf] * p.numel() + [1, -5, -5], "lbg": 2, "ubg": 9}
    return nlp, [getattr(scp, kind)(*parts) for kind, parts in zip(kinds, arguments, strict=True)], args, arguments


def disc_solver(**options):
    """The point of the unit disc nearest to p."""
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    return scp.Solver({"x": x, "p": p, "f": ca.sumsqr(x - p)}, [scp.soc(1, x)], **options)


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    folder = disc_solver().generate(tmp_path_factory.mktemp("disc"), name="mpc", p=[3, 4])
    compile_c(folder, "-fPIC", "-c", "mpc.c")
    return folder


@pytest.mark.parametrize(
    ("kinds", "default"),
    [(["nonneg", "soc", "rotated_soc"], "ipm"), (["psd", "hermitian_psd", "quaternion_psd", "albert"], "al")],
    ids=["vectors", "matrices"],
)
def test_agrees_with_python(kinds, default, tmp_path):
    """One build serves both methods. Its default is the method of the solver that generated it."""
    nlp, cones, args, arguments = curved_problem(kinds)
    solvers = {method: scp.Solver(nlp, cones, method=method) for method in ("ipm", "al")}
    fields = ("f", "x", "g", "h", "G", "lam_x", "lam_g", "lam_h", "sigma", "certificate")
    body = START + "SHOW_NUMBER(default_is_al, settings.method == MPC_AL)"
    for method in solvers:
        settings = "NULL" if method == default else "&settings"
        body += f"settings.method = MPC_{method.upper()};"
        body += f"SHOW_NUMBER({method}_status, mpc_solve(&work, {settings}, &input, &solution))"
        body += "".join(f"SHOW({method}_{field}, solution.{field});" for field in fields)
    shown = run_program(solvers[default].generate(tmp_path, name="mpc", **args), body, ["mpc.c"])
    assert shown["default_is_al"] == (default == "al")
    for method, solver in solvers.items():
        expected, got = solver(**args), {field: shown[f"{method}_{field}"] for field in ("status", *fields)}
        assert got["status"] == 0 and expected.success and all(np.abs(sigma).max() > 0.1 for sigma in expected.sigma)
        for field in ("f", "x", "g", "lam_x", "lam_g", "lam_h"):
            assert_allclose(got[field], expected[field], rtol=0, atol=1e-6, err_msg=f"{method} {field}")
        G = [np.ravel(expected.value(part)) for parts in arguments for part in parts]
        assert_allclose(got["sigma"], flat(expected.sigma), rtol=0, atol=1e-6, err_msg=method)
        assert_allclose(got["G"], np.hstack(G), rtol=0, atol=1e-6, err_msg=method)
        assert_allclose(got["h"], 0, atol=1e-7, err_msg=method)
        assert_allclose(got["certificate"], astuple(expected.certificate), rtol=0, atol=1e-6, err_msg=method)


def test_every_cone_at_once_under_sanitizers_from_dirty_memory(tmp_path):
    flags = ("-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    (tmp_path / "probe.c").write_text("int main(void) { return 0; }")
    if subprocess.run(f"cc {flags[1]} probe.c && ./a.out", shell=True, cwd=tmp_path, capture_output=True).returncode:
        pytest.skip("the compiler has no working sanitizers")
    nlp, cones, args, _ = curved_problem(list(KINDS))
    solver = scp.Solver(nlp, cones)
    expected = solver(**args)
    body = """
        memset(&work, 0xff, sizeof work);
        SHOW_NUMBER(warm_status, mpc_solve(&work, NULL, &input, &solution))
        SHOW_NUMBER(warm_iterations, solution.iterations)
        SHOW(sigma0, input.sigma0);
        input.warm = 0;
        memset(input.x0, 0, sizeof input.x0);
        memset(&work, 0xff, sizeof work);
        mpc_solve(&work, NULL, &input, &solution);
        SHOW(ipm, solution.sigma);
        settings.method = MPC_AL;
        memset(&work, 0xff, sizeof work);
        mpc_solve(&work, &settings, &input, &solution);
        SHOW(al, solution.sigma);
        SHOW_NUMBER(psd_start, mpc_cone_start(3))
        SHOW_NUMBER(beyond, mpc_cone_start(MPC_N_CONES + 1))
    """
    folder = solver.generate(tmp_path, name="mpc", warm=expected, **args)
    got = run_program(folder, START + body, ["mpc.c"], flags=flags)
    assert got["warm_status"] == 0 and got["warm_iterations"] <= 1
    assert (got["psd_start"], got["beyond"]) == (4 + 4 + 5, -1)
    for name in ("sigma0", "ipm", "al"):
        assert_allclose(got[name], flat(expected.sigma), rtol=0, atol=1e-6, err_msg=name)


def test_demo_builds_from_the_folder_alone(tmp_path):
    x = ca.SX.sym("x", 2)
    solver = scp.Solver({"x": x, "f": (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2})
    folder = solver.generate(tmp_path / "made" / "here").rename(tmp_path / "moved")
    run("cc", "-std=c99", *STRICT, *folder.glob("*.c"), "-lm", folder=folder)
    status, f, point = read_demo(run(folder / "a.out"))
    assert status == "solved"
    assert_allclose([f, *point], [0, 1, 1], atol=1e-6)


def test_demo_fails_when_the_solve_does(disc, tmp_path):
    (tmp_path / "outside.c").write_text(
        '#include "mpc.h"\nvoid outside(mpc_input *input) { mpc_default_input(input); input->lbx[0] = 2; }\n'
    )
    compile_c(disc, "-Dmpc_default_input=outside", "-c", "mpc_demo.c", "-o", tmp_path / "demo.o")
    compile_c(disc, tmp_path / "demo.o", tmp_path / "outside.c", "mpc.o", "-lm", "-o", tmp_path / "demo")
    result = subprocess.run([tmp_path / "demo"], capture_output=True, text=True)
    assert (result.returncode, read_demo(result.stdout)[0]) == (1, "infeasible")


def test_inputs_and_settings_change_between_calls(disc):
    body = """
        mpc_solve(&work, NULL, &input, &solution);
        SHOW(first, solution.x);
        SHOW_NUMBER(cold, solution.iterations)
        mpc_warm_start(&input, &solution);
        input.p[0] = 3.01;
        mpc_solve(&work, NULL, &input, &solution);
        SHOW(second, solution.x);
        SHOW_NUMBER(warm, solution.iterations)
        input.lbx[0] = input.ubx[0] = 0.8;
        input.ubx[1] = 1e19;
        mpc_solve(&work, NULL, &input, &solution);
        SHOW(fixed, solution.x);
        mpc_default_input(&input);
        settings.max_iter = 2;
        SHOW_NUMBER(limited, !strcmp(mpc_status_name(mpc_solve(&work, &settings, &input, &solution)), "max_iter"))
        SHOW_NUMBER(limit, solution.iterations)
        mpc_default_settings(&settings);
        settings.tol = 1e-2;
        mpc_solve(&work, &settings, &input, &solution);
        SHOW_NUMBER(rough, solution.iterations)
        mpc_default_settings(&settings);
        settings.clock = tick;
        settings.max_time = 1.5;
        SHOW_NUMBER(timed, mpc_solve(&work, &settings, &input, &solution) == MPC_MAX_TIME)
    """
    tick = "static double tick(void) { static double now; return now++; }"
    got = run_program(disc, START + body, ["mpc.o"], definitions=tick)
    assert_allclose(got["first"], [0.6, 0.8], atol=1e-7)
    assert_allclose(got["second"], np.array([3.01, 4]) / np.hypot(3.01, 4), atol=1e-7)
    assert_allclose(got["fixed"], [0.8, 0.6], atol=1e-7)
    assert got["warm"] < got["cold"] and got["rough"] < got["cold"]
    assert (got["limited"], got["limit"], got["timed"]) == (1, 2, 1)


def test_invalid_input_is_reported_and_does_not_spoil_the_next_solve(disc):
    faults = [
        "input.p[1] = NAN",
        "input.x0[0] = INFINITY",
        "input.lbx[0] = NAN",
        "input.lbx[1] = 1, input.ubx[1] = 0",
        "input.lbx[0] = 1e19",
        "input.warm = 1, input.sigma0[2] = NAN",
        "settings.tol = 0",
        "settings.mu = -1",
        "settings.rho_increase = NAN",
        "settings.max_iter = -1",
        "settings.method = (mpc_method)7",
    ]
    body = "".join(
        f"mpc_default_input(&input); mpc_default_settings(&settings); {fault};"
        f"SHOW_NUMBER(fault{k}, mpc_solve(&work, &settings, &input, &solution) == MPC_INVALID_INPUT)"
        for k, fault in enumerate(faults)
    )
    body += "SHOW(invalid, solution.x); mpc_warm_start(&input, &solution); mpc_solve(&work, NULL, &input, &solution);"
    got = run_program(disc, START + body + "SHOW(x, solution.x);", ["mpc.o"])
    assert [fault for k, fault in enumerate(faults) if not got[f"fault{k}"]] == []
    assert np.isnan(got["invalid"]).all()
    assert_allclose(got["x"], [0.6, 0.8], atol=1e-7)


def test_barrier_subproblem_ends_on_the_central_path(disc):
    body = """
        settings.mu = 0.3;
        settings.epsilon = 1e-10;
        SHOW_NUMBER(status, mpc_solve_subproblem(&work, &settings, &input, &solution))
        SHOW(x, solution.x);
        SHOW(sigma, solution.sigma);
    """
    got = run_program(disc, START + body, ["mpc.o"])
    x = got["x"]
    assert got["status"] == 0
    # The gradient of |x - p|^2 - mu log det(1, x), where det(1, x) = 1 - |x|^2.
    assert_allclose(2 * (x - [3, 4]) + 0.3 * 2 * x / (1 - x @ x), 0, atol=1e-7)
    assert_allclose(got["sigma"], 0.3 * 2 * np.r_[1, -x] / (1 - x @ x), atol=1e-7)


def test_penalty_subproblem_serves_an_outer_loop(tmp_path):
    x = ca.SX.sym("x", 2)
    solver = scp.Solver({"x": x, "f": ca.sumsqr(x), "h": x[0] - 1}, [scp.nonneg(x[1] - 2)], method="al")
    body = """
        settings.rho = 6;
        settings.epsilon = 1e-10;
        SHOW_NUMBER(status, mpc_solve_subproblem(&work, &settings, &input, &solution))
        SHOW(x, solution.x); SHOW(lam_h, solution.lam_h); SHOW(sigma, solution.sigma);
        mpc_warm_start(&input, &solution);
        mpc_solve_subproblem(&work, &settings, &input, &solution);
        SHOW(second, solution.x);
        for (int k = 0; k < 50 && solution.certificate.error > 1e-8; k++) {
            mpc_warm_start(&input, &solution);
            mpc_solve_subproblem(&work, &settings, &input, &solution);
        }
        SHOW(last, solution.x);
    """
    got = run_program(solver.generate(tmp_path, name="mpc"), START + body, ["mpc.c"])
    assert got["status"] == 0
    # Each round leaves the share 2 / (2 + rho) of the error.
    assert_allclose([*got["x"], *got["lam_h"], *got["sigma"]], [0.75, 1.5, -1.5, 3], atol=1e-8)
    assert_allclose(got["second"], np.array([1, 2]) * (1 - 0.25**2), atol=1e-8)
    assert_allclose(got["last"], [1, 2], atol=1e-7)


def test_two_workspaces_in_two_threads(disc):
    definitions = """
        #include <pthread.h>
        typedef struct { mpc_workspace work; mpc_input input; mpc_solution solution; double first, sum; } job;
        static void *work_through(void *pointer) {
            job *j = pointer;
            mpc_default_input(&j->input);
            j->sum = 0;
            for (int k = 0; k < 400; k++) {
                j->input.p[0] = j->first + 1e-3 * k;
                mpc_solve(&j->work, NULL, &j->input, &j->solution);
                j->sum += j->solution.x[0];
            }
            return NULL;
        }
    """
    body = """
        static job jobs[2];
        pthread_t threads[2];
        jobs[0].first = 1, jobs[1].first = -7;
        for (int k = 0; k < 2; k++) pthread_create(threads + k, NULL, work_through, jobs + k);
        for (int k = 0; k < 2; k++) pthread_join(threads[k], NULL);
        SHOW(together0, jobs[0].sum); SHOW(together1, jobs[1].sum);
        work_through(jobs), work_through(jobs + 1);
        SHOW(alone0, jobs[0].sum); SHOW(alone1, jobs[1].sum);
    """
    got = run_program(disc, body, ["mpc.o"], definitions=definitions, flags=["-pthread"])
    for k, first in enumerate([1, -7]):
        p = first + 1e-3 * np.arange(400)
        assert_array_equal(got[f"together{k}"], got[f"alone{k}"])
        assert_allclose(got[f"alone{k}"], np.sum(p / np.hypot(p, 4)), rtol=1e-6)


def spline_solver(least):
    """A model that goes through CasADi's own generator, with hostile text wherever a user can put text."""
    x, s, grid, text = ca.MX.sym("x", 2), ca.SX.sym("s"), np.linspace(-3, 3, 15), "*/ oops /* ??/\n#error é\\"
    spline = ca.interpolant("spline", "bspline", [grid], (grid - least) ** 2)
    square = ca.Function("square", [s], [s**2], [text], ["y"])
    f = spline(x[0]) + square(x[1].attachAssert(x[1] > -50, text))
    return scp.Solver({"x": x, "f": f}, [scp.nonneg(x[1] - 1, name=text)])


@pytest.fixture(scope="module")
def splines(tmp_path_factory):
    """A folder with two solvers, and an object file of each."""
    folder = tmp_path_factory.mktemp("splines")
    for name, least in (("left", -1), ("right", 2)):
        spline_solver(least).generate(folder, name=name)
    compile_c(folder, "-fPIC", "-c", "left.c", "right.c")
    return folder


def test_two_solvers_of_one_folder_link_into_one_program(splines):
    names, body = ("left", "right"), ""
    for name in names:
        body += (START + f"mpc_solve(&work, &settings, &input, &solution); SHOW({name}, solution.x);").join("{}")
        body = body.replace("mpc_", f"{name}_")
    got = run_program(splines, body, ["left.o", "right.o"], names=names)
    assert_allclose([got["left"], got["right"]], [[-1, 1], [2, 1]], atol=1e-6)
    assert "foreach(source left.c right.c)" in (splines / "CMakeLists.txt").read_text()


@needs("nm")
@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF symbols")
def test_needs_only_libm_and_has_no_state(disc, splines):
    libm = run("nm", "-D", "--defined-only", run("cc", "-print-file-name=libm.so.6").strip())
    allowed = {line.split()[-1].split("@")[0] for line in libm.splitlines()}
    allowed |= {"memcpy", "memmove", "memset", "memcmp", "_GLOBAL_OFFSET_TABLE_", "__stack_chk_fail"}
    for file in (disc / "mpc.o", splines / "left.o"):
        symbols = [line.split()[-2:] for line in run("nm", file).splitlines()]
        assert {name for kind, name in symbols if kind == "U" and not name.endswith("_chk")} <= allowed
        assert [name for kind, name in symbols if kind not in "UTtr"] == []
        assert [name for kind, name in symbols if kind == "T" and not name.startswith(f"{file.stem}_")] == []


@needs("c++")
def test_header_works_from_cpp(disc):
    body = START + "return mpc_solve(&work, &settings, &input, &solution) != MPC_SOLVED || solution.x[0] < 0.59;"
    (disc / "user.cpp").write_text(f'#include "mpc.h"\nint main() {{{body}}}\n')
    run("c++", "-std=c++11", *STRICT, "user.cpp", "mpc.o", "-o", "user", folder=disc)
    run(disc / "user")


def test_fast_math_is_refused(disc):
    result = subprocess.run(["cc", "-ffast-math", "-E", "mpc.c"], cwd=disc, capture_output=True, text=True)
    assert result.returncode and "without -ffast-math" in result.stderr


def test_cmake(disc, tmp_path):
    cmake = shutil.which("cmake", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if not cmake:
        pytest.skip("needs cmake")
    folder, x = shutil.copytree(disc, tmp_path / "source"), ca.SX.sym("x")
    for keyword in ("IN", "RANGE"):  # the first in the list of solvers, where foreach would take it for a keyword
        scp.Solver({"x": x, "f": x**2}).generate(folder, name=keyword)
    run(cmake, "-S", folder, "-B", tmp_path, "-DCMAKE_BUILD_TYPE=Debug", "-DCMAKE_C_FLAGS_DEBUG=-O0")
    run(cmake, "--build", tmp_path, "--target", "mpc_demo")
    assert all((tmp_path / "CMakeFiles" / f"{keyword}_solver.dir").is_dir() for keyword in ("IN", "RANGE"))
    assert_allclose(read_demo(run(tmp_path / "mpc_demo"))[2], [0.6, 0.8], atol=1e-7)


def test_the_drone_flies_the_same_path_in_python_and_in_c(tmp_path, monkeypatch, capsys):
    def script(*arguments):
        monkeypatch.setattr(sys, "argv", ["drone_mpc.py", *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / "drone_mpc.py"), run_name="__main__")
        return capsys.readouterr().out

    figures = [tmp_path / "flight.png"] if find_spec("matplotlib") else []
    script("--generate", tmp_path)
    compile_c(tmp_path, EXAMPLES / "drone_mpc.c", "drone.c", "-lm", "-o", "fly")
    flights = [
        np.array([line.split() for line in printed.splitlines()[1:]])
        for printed in (script(*figures), run(tmp_path / "fly"))
    ]
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)
    for flight in flights:
        assert flight[:, 1].tolist() == ["solved"] * 40
    in_python, in_c = (flight[:, 4:].astype(float) for flight in flights)
    assert_allclose(in_c, in_python, rtol=0, atol=2e-6)  # six decimals are printed
    assert_allclose(in_c[-1], [2, 0, 1.5], atol=0.01)
    assert np.hypot(in_c[:, 0], in_c[:, 1]).min() == pytest.approx(0.6, abs=1e-5)

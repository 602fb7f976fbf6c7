"""A split matrix inequality gives what the whole one does, in the user's own terms."""

import pickle

import casadi as ca
import numpy as np
import pytest
from c_programs import flat, needs_c, run_program
from sparse_problems import PATTERNS, count_cliques, problem

import casadi_scp as scp


def both(nlp, cones, **keywords):
    split, whole = (scp.solve(nlp, cones, chordal=chordal, **keywords) for chordal in (True, False))
    assert count_cliques(split) > count_cliques(whole)
    return split, whole


def matrix_at(sol, cone):
    return sum(unit * sol.value(part) for unit, part in zip((1, 1j), cone.parts, strict=False))


def assert_optimal(sol, nlp, cone, tolerance=1e-7):
    """The conditions of the whole cone, from CasADi's derivatives and NumPy's eigenvalues."""
    G, (sigma,) = matrix_at(sol, cone), sol.sigma
    pairing = sum(
        ca.dot(ca.DM(s), ca.densify(part)) for s, part in zip((sigma.real, sigma.imag), cone.parts, strict=False)
    )
    assert sol.success and sigma.shape == G.shape and sol.x.shape == sol.lam_x.shape == (nlp["x"].numel(),)
    assert np.abs(sol.value(ca.gradient(nlp["f"] - pairing, nlp["x"])) + sol.lam_x).max() < 10 * tolerance
    assert np.linalg.eigvalsh(G)[0] > -tolerance and np.linalg.eigvalsh(sigma)[0] > -1e-10
    assert abs(np.vdot(sigma, G)) < tolerance * abs(sol.f)


@pytest.mark.parametrize("objective", ["linear", "eigenvalue", "curved"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_split_and_whole_agree(pattern, objective):
    seed = PATTERNS.index(pattern) + len(objective)
    nlp, cones = problem(pattern, objective, kind=(ca.SX, ca.MX)[seed % 2], is_complex=seed % 3 == 0, seed=seed)
    split, whole = both(nlp, cones)
    assert_optimal(split, nlp, cones[0])
    assert split.f == pytest.approx(whole.f, rel=1e-7) and split.x == pytest.approx(whole.x, abs=1e-4)
    assert split.lam_p == pytest.approx(whole.lam_p, abs=1e-4)
    if objective == "eigenvalue":
        assert np.linalg.eigvalsh(split.sigma[0])[-2:] == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "al"},
        {"subsolver": "rootfinder"},
        {"method": "al", "subsolver": "ipopt"},
        pytest.param({"jit": True}, marks=needs_c),
    ],
    ids=str,
)
def test_every_route_solves_the_split_problem(options):
    nlp, cones = problem("cycle", "curved", n=10)
    sol = scp.solve(nlp, cones, chordal=True, **options)
    assert count_cliques(sol) > 1
    assert_optimal(sol, nlp, cones[0], 1e-8 * sol._model.n)  # each overlap may add its tolerance to the gap


def mixed_problem():
    """Two split matrices, one of them rows of G, among rows, bounds and other cones."""
    nlp, (real,) = problem("cycle", "curved", n=12)
    x = nlp["x"]
    other, (hermitian,) = problem("arrow", n=12, is_complex=True)
    parts = ca.substitute([ca.SX(part) for part in hermitian.parts], [other["x"], other["p"]], [2 * x, nlp["p"]])
    nlp |= {"g": x[0] + x[1], "h": x[2] - x[3], "G": ca.vertcat(x[4] - 1, scp.svec(real.parts[0]), x[5], x[6] - 1)}
    cones = [
        scp.Nonnegative(1),
        scp.PSD(12),
        scp.hermitian_psd(*parts),
        scp.SecondOrder(2),
        scp.rotated_soc(x[7:9], 1, [[2, 1]], axis=0),
    ]
    return nlp, cones, {"lbg": 7.0, "lbx": 0.9, "p": 0.1}


def test_other_constraints_keep_their_places():
    nlp, cones, arguments = mixed_problem()
    records = []
    split, whole = both(nlp, cones, **arguments, callback=records.append)
    assert split.success and [sigma.shape for sigma in split.sigma] == [sigma.shape for sigma in whole.sigma]
    for name in ("x", "g", "lam_x", "lam_g", "lam_h"):
        assert split[name] == pytest.approx(whole[name], abs=1e-4)
    assert {(record.x.size, record.lam_x.size) for record in records} == {(12, 12)}
    assert repr(scp.Solver(nlp, cones, chordal=True)).startswith("Solver(12 variables, 2 rows, 5 cones")


@pytest.mark.parametrize("max_iter", [0, 2, 100])
def test_the_certificate_is_that_of_the_whole_cone(max_iter):
    nlp, cones, arguments = mixed_problem()
    sol = scp.solve(nlp, cones, chordal=True, max_iter=max_iter, **arguments)
    point = {name: sol[name] for name in ("x", "lam_x", "lam_g", "lam_h", "sigma")}
    expected = dict(scp.certify(nlp, cones, **point, **arguments)) | {"error": sol.certificate.error}
    assert dict(sol.certificate) == pytest.approx(expected, rel=1e-6, abs=1e-11)
    assert sol.certificate.multiplier_violation < 1e-10 and sol.success == (sol.certificate.error <= 1e-8)


@pytest.mark.parametrize(
    ("pattern", "n", "seed", "ubx"),
    [("band", 24, 0, 1), ("arrow", 24, 0, 1), ("random", 24, 0, 1), ("cycle", 60, 2, 2)],
)
def test_the_multipliers_prove_the_whole_cone_infeasible(pattern, n, seed, ubx):
    """Along the cycle, the multiplier fades to the rounding of its largest entries."""
    nlp, cones = problem(pattern, n=n, seed=seed)
    sol = scp.solve(nlp, cones, ubx=ubx, chordal=True)
    (sigma,), at_bounds = (
        sol.sigma,
        ca.evalf(ca.substitute(cones[0].parts[0], ca.vertcat(nlp["x"], nlp["p"]), np.r_[np.full(n, ubx), 0])),
    )
    assert sol.status == "infeasible" and "Farkas" in sol.message and np.linalg.eigvalsh(sigma)[0] > -1e-10
    assert sol.lam_x == pytest.approx(sigma.diagonal(), abs=1e-8)
    assert np.vdot(sigma, at_bounds.full()) == pytest.approx(-1)
    distance = np.linalg.norm(np.linalg.eigvalsh(matrix_at(sol, cones[0])).clip(max=0))
    assert f"Violated most: cones[0] (psd) by {distance:.3g}." in sol.message


@pytest.mark.parametrize(("shortfall", "status"), [(1e-3, "infeasible"), (3e-7, "any but solved"), (-1e-5, "solved")])
def test_a_shortfall_cannot_hide_among_many_cliques(shortfall, status):
    """The corner of an arrow must be at least the sum of the squares of its border, which is one."""
    n, t = 800, ca.SX.sym("t")
    border = ca.DM.ones(n) / n**0.5
    matrix = ca.blockcat(ca.DM.eye(n), border, border.T, t)
    sol = scp.solve({"x": t, "f": t}, scp.psd(matrix), ubx=1 - shortfall, max_iter=100)
    assert count_cliques(sol) > 50 and sol.success == (status == "solved")
    if status == "infeasible":
        assert sol.status == status and "cones[0] (psd) in its rows" in sol.message
    if status == "solved":
        assert sol.x == pytest.approx(1, abs=1e-7)


def test_curved_infeasible_and_unbounded_problems_are_told():
    nlp, cones = problem("band", "curved", n=12)
    assert [sol.status for sol in both(nlp, cones, ubx=0.3)] == ["infeasible"] * 2
    nlp, cones = problem("cycle", n=12)
    split, whole = both(nlp | {"f": -nlp["f"]}, cones)
    assert split.status == whole.status == "unbounded" and np.linalg.eigvalsh(matrix_at(split, cones[0]))[0] > 0


def test_a_long_chain_of_cliques_is_proved_infeasible():
    nlp, cones = problem("band", n=400)
    assert scp.solve(nlp, cones, ubx=0.3, chordal=True).status == "infeasible"


def test_a_row_that_is_not_finite_has_its_number_in_the_whole_cone():
    nlp, (cone,) = problem("band")
    matrix = ca.SX(cone.parts[0])
    matrix[17, 17] = ca.log(nlp["x"][17] - 1)
    split, whole = both(nlp, scp.psd(matrix))
    assert split.message == whole.message and "row 170 of cones[0]" in split.message
    assert split._model.describe_row(int(np.flatnonzero(~np.isfinite(split._outcome.c))[0])) in split.message


def test_warm_starts_save_steps():
    nlp, cones = problem("arrow", "curved")
    solver = scp.Solver(nlp, cones, chordal=True)
    (first, whole), cold = both(nlp, cones), solver(p=1e-3)
    own = solver()
    assert solver(warm=own).iterations == 0
    starts = [{"warm": own}, {"warm": first}, {"warm": whole}, {"x0": own.x, "sigma0": own.sigma}]
    solutions = [solver(p=1e-3, **start) for start in starts]
    for sol in (*solutions, scp.solve(nlp, cones, chordal=False, warm=own, p=1e-3)):
        assert sol.success and sol.iterations < 0.6 * cold.iterations and sol.f == pytest.approx(cold.f, rel=1e-7)
    with pytest.raises(scp.ModelError, match="other sizes or cones"):
        solver(warm=scp.solve(*problem("arrow", n=23), chordal=True))


def test_only_the_matrixs_own_multiplier_needs_the_whole_matrix(monkeypatch):
    nlp, cones = problem("band")
    sol = scp.solve(nlp, cones, chordal=True)
    opti, _, (batch, *others) = platoon()
    from_opti = scp.solve_opti(opti, [batch, *others], chordal=True)
    monkeypatch.setattr("casadi_scp.chordal.model.complete", None)
    again = scp.solve(nlp, cones, chordal=True, warm=pickle.loads(pickle.dumps(sol)))
    assert again.success and again.iterations < sol.iterations / 2
    assert from_opti.dual(batch).shape == (3, 5)


@pytest.mark.parametrize(("pattern", "objective"), [("band", "linear"), ("cycle", "eigenvalue"), ("arrow", "curved")])
def test_sensitivities_and_qualifications_are_those_of_the_whole(pattern, objective):
    split, whole = both(*problem(pattern, objective, n=14))
    assert split.sensitivity() == pytest.approx(whole.sensitivity(), abs=1e-6)
    verdicts = [list(vars(sol.qualifications()).values())[:3] for sol in (split, whole)]
    assert verdicts[0] == verdicts[1]


@pytest.mark.parametrize(("pattern", "seed"), [("band", 2), ("band", 5), ("cycle", 0), ("cycle", 5), ("arrow", 0)])
def test_overlaps_on_the_edge_of_their_range_do_not_spoil_the_sensitivity(pattern, seed):
    """They are not unique, and the augmented Lagrangian does not centre them."""
    nlp, cones = problem(pattern, "curved", n=10, is_complex=seed % 2, seed=seed)
    split, whole = scp.solve(nlp, cones, chordal=True, method="al"), scp.solve(nlp, cones, chordal=False)
    assert split.sensitivity() == pytest.approx(whole.sensitivity(), abs=1e-6)


def test_a_multiplier_that_fades_along_the_tree_has_a_derivative():
    """The eigenvector is concentrated at one end, so some clique has both its eigenvalues near zero."""
    n, t, p = 60, ca.SX.sym("t"), ca.SX.sym("p")
    A, change = np.eye(n, k=1) + np.eye(n, k=-1), np.diag(np.arange(n) == 0).astype(float)
    sol = scp.solve({"x": t, "p": p, "f": t}, scp.psd(t * np.eye(n) - A - p * change), p=1.5)
    assert sol._refinement.weak
    assert sol.sensitivity() == pytest.approx(np.linalg.eigh(A + 1.5 * change)[1][0, -1] ** 2, abs=1e-6)
    with pytest.warns(RuntimeWarning, match="judged by its cliques"):
        assert sol.qualifications().robinson


def test_a_real_failure_of_strict_complementarity_is_told():
    n, x, p = 12, ca.SX.sym("x", 12), ca.SX.sym("p")
    A = np.eye(n, k=1) + np.eye(n, k=-1)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - np.linalg.eigvalsh(A)[-1] - p)}
    with pytest.warns(scp.DerivativeWarning, match=r"strict complementarity fails at cones\[0\].*chordal=False"):
        scp.solve(nlp, scp.psd(ca.diag(x) - A), chordal=True).sensitivity()


def test_the_function_and_its_derivatives_have_the_users_sizes():
    nlp, cones, arguments = mixed_problem()
    data, results = ca.MX.sym("data", 3), []
    for chordal in (True, False):
        solver = scp.nlpsol("solver", nlp, {"chordal": chordal}, cones)
        found = solver(p=data[0], lbx=data[1], lbg=data[2])
        outputs = ca.vertcat(found["x"], found["f"], found["lam_x"], found["lam_g"], found["lam_p"])
        slopes = ca.jtimes(outputs, data, ca.DM([1, 2, 3])), ca.gradient(ca.sumsqr(found["x"]), data)
        results.append(ca.Function("all", [data], [ca.vertcat(outputs, *slopes)])([0.1, 0.9, 7]).full())
        first, steps = solver(**arguments), solver.stats()["iter_count"]
        solver(**arguments, x0=first["x"], lam_x0=first["lam_x"], lam_g0=first["lam_g"])
        assert solver.stats()["iter_count"] < steps / 2
    assert results[0] == pytest.approx(results[1], abs=1e-4)


@pytest.mark.parametrize("is_sparse", [True, False])
def test_an_opti_is_split(is_sparse):
    n, opti = 40, ca.Opti()
    x, floor = opti.variable(n), opti.parameter()
    A = np.eye(n, k=1) + np.eye(n, k=-1)
    inequality = ca.diag(x) - ca.sparsify(ca.DM(A)) >= 0 if is_sparse else ca.diag(x) >= A
    opti.minimize(ca.sum1(x))
    opti.subject_to(inequality)
    opti.subject_to(x[0] >= floor)
    opti.set_value(floor, 2)
    split, whole = scp.solve_opti(opti), scp.solve_opti(opti, chordal=False)
    assert count_cliques(split) > 1 and split.value(x) == pytest.approx(whole.value(x), abs=1e-4)
    assert split.dual(inequality) == pytest.approx(whole.dual(inequality), abs=1e-4)
    assert split.sensitivity()[:3, 0] == pytest.approx([1, -0.25, 0], abs=1e-6)
    assert scp.solve_opti(opti, warm=whole).iterations < split.iterations / 2


def platoon():
    """An Opti with a batch of cones on each side of a sparse matrix inequality. All of them are active."""
    n, opti = 12, ca.Opti()
    x, V, p = opti.variable(n), opti.variable(2, 5), opti.parameter()
    pair = x[5] + x[6] >= 6 * p
    opti.minimize(ca.sum1(x) + ca.sumsqr(V - 3))
    opti.subject_to([x[0] >= 2.7 * p, pair])
    opti.set_value(p, 1)
    neighbours = ca.sparsify(ca.DM(np.eye(n, k=1) + np.eye(n, k=-1)))
    return opti, pair, [scp.soc(x[:5], V, axis=0), scp.psd(ca.diag(x) - neighbours), scp.soc(4 * p, V, axis=1)]


def test_batches_of_cones_stand_beside_a_split_matrix():
    opti, _, cones = platoon()
    split, whole = (scp.solve_opti(opti, cones, chordal=chordal) for chordal in (True, False))
    assert split.success and count_cliques(split) > 1
    assert [sigma.shape for sigma in split.sigma] == [(3, 5), (12, 12), (2, 6)]
    for cone in cones:
        assert np.abs(whole.dual(cone)).max() > 0.1 and split.dual(cone) == pytest.approx(whole.dual(cone), abs=1e-4)
    assert split.x == pytest.approx(whole.x, abs=1e-4) and split.certificate.cone_violation < 1e-7
    assert split.sensitivity() == pytest.approx(whole.sensitivity(), abs=1e-6)
    assert scp.solve_opti(opti, cones, chordal=True, warm=whole).iterations < split.iterations / 2


@needs_c
def test_an_opti_with_batches_and_a_split_matrix_as_c(tmp_path):
    opti, pair, cones = platoon()
    model = scp.from_opti(opti, cones, chordal=True)
    sol = model.solve()
    body = """
        static mpc_instance mpc;
        mpc_init(&mpc);
        SHOW_NUMBER(status, mpc_step(&mpc));
        SHOW(price, mpc.outputs.price); SHOW(sigma, mpc.solution.sigma);
    """
    shown = run_program(model.generate(tmp_path, "mpc", outputs={"price": opti.dual(pair)}), body, ["mpc.c"])
    assert shown["status"] == 0 and sol.dual(pair) > 0.1
    assert shown["price"] == pytest.approx(sol.dual(pair), abs=1e-6)
    assert shown["sigma"] == pytest.approx(flat(sol.sigma), abs=1e-4)


def test_pickles_and_sweeps():
    nlp, cones = problem("cycle", kind=ca.MX)
    solver = scp.Solver(nlp, cones, chordal=True)
    sol, failed = pickle.loads(pickle.dumps(solver)).map([{}, {"x0": [1, 2]}])
    copy = pickle.loads(pickle.dumps(sol))
    assert copy.value(nlp["f"]) == pytest.approx(solver().f) and np.array_equal(copy.sigma[0], sol.sigma[0])
    assert failed.x.shape == (24,) and np.isnan(failed.sigma[0]).all() and failed.certificate.error == np.inf


C_PROGRAM = """
    static mpc_workspace workspace;
    static mpc_input in;
    static mpc_solution out;
    mpc_settings settings;
    mpc_default_settings(&settings);
    mpc_default_input(&in);
    SHOW_NUMBER(given, mpc_solve(&workspace, NULL, &in, &out) + out.iterations);
    in.warm = 0;
    for (int j = 0; j < MPC_N_X; j++) in.x0[j] = 0;
    settings.max_iter = 1;
    mpc_solve(&workspace, &settings, &in, &out);
    show("early", out.sigma, MPC_N_SIGMA);
    SHOW_NUMBER(status, mpc_solve(&workspace, NULL, &in, &out));
    SHOW(x, out.x); SHOW(g, out.g); SHOW(lam_x, out.lam_x); SHOW(lam_g, out.lam_g); SHOW(lam_h, out.lam_h);
    SHOW(h, out.h); SHOW(sigma, out.sigma); SHOW(G, out.G);
    mpc_warm_start(&in, &out);
    SHOW_NUMBER(again, mpc_solve(&workspace, NULL, &in, &out) + out.iterations);
    in.p[0] = NAN;
    mpc_solve(&workspace, NULL, &in, &out);
    SHOW_NUMBER(invalid, out.sigma[mpc_cone_start(1) + 5]);
"""


@needs_c
def test_generated_c_shows_the_whole_matrices(tmp_path):
    nlp, cones, arguments = mixed_problem()
    arguments["lbg"] = 12.0
    solver = scp.Solver(nlp, cones, chordal=True, tol=1e-10)
    sol, early = solver(**arguments), scp.solve(nlp, cones, chordal=True, max_iter=1, **arguments)
    assert sol.lam_g[0] < -0.1
    solver.generate(tmp_path, name="mpc", warm=sol, **arguments)
    shown = run_program(tmp_path, C_PROGRAM, ["mpc.c"])
    assert [shown[name] for name in ("given", "status", "again")] == [0, 0, 0] and np.isnan(shown["invalid"])
    assert shown["h"] == pytest.approx(0, abs=1e-7)
    for name in ("x", "g", "lam_x", "lam_g", "lam_h"):
        assert shown[name] == pytest.approx(sol[name], abs=1e-7)
    assert shown["sigma"] == pytest.approx(flat(sol.sigma), abs=1e-4)
    assert shown["early"] == pytest.approx(flat(early.sigma), abs=1e-7)
    assert shown["G"][145:433] == pytest.approx(flat([matrix_at(sol, cones[2])]), abs=1e-7)
    real, (a, b) = shown["sigma"][1:145].reshape(12, 12), shown["sigma"][145:433].reshape(2, 12, 12)
    assert min(np.linalg.eigvalsh(real)[0], np.linalg.eigvalsh(a + 1j * b)[0]) > -1e-10

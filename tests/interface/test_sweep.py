"""`solver.map`, threads and pickles."""

import io
import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp

# From Python 3.12, a fork warns if any thread is running, the pool's own included.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")

X, P = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
NLP, CONES = {"x": X, "p": P, "f": ca.sumsqr(X - P)}, [scp.soc(1, X)]
POINTS = 2 + np.random.default_rng(0).uniform(size=(12, 2))
CASES = [{"p": point} for point in POINTS]
NEAREST = POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True)
FAR = {"p": [1e3, 0]}


def raise_if_far(record):
    if record.f > 1e5:
        raise OverflowError("too far")


def die_if_far(record):
    if record.f > 1e5:
        os._exit(1)


class CountingSolver(scp.Solver):
    """Reports, among its timings, how many solvers its process has unpickled."""

    builds = 0

    def __setstate__(self, state):
        CountingSolver.builds += 1
        super().__setstate__(state)

    def _run(self, instance):
        outcome = super()._run(instance)
        outcome.timings["builds"] = CountingSolver.builds
        return outcome


@contextmanager
def make_executor(kind):
    if kind == "serial":
        yield None
    elif kind == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    elif kind == "dask":
        distributed = pytest.importorskip("distributed")
        # Even with the dashboard off, the scheduler opens an HTTP port, and by default a fixed one.
        options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        with (
            distributed.LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **options) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client.get_executor()
    else:
        if kind not in multiprocessing.get_all_start_methods():
            pytest.skip(f"no {kind} here")
        with ProcessPoolExecutor(2, multiprocessing.get_context(kind)) as pool:
            yield pool


@pytest.fixture(scope="module", params=["serial", "fork", "threads", "spawn", "dask"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def executor(kind):
    with make_executor(kind) as made:
        yield made


def assert_right(solutions):
    assert all(sol.success for sol in solutions)
    np.testing.assert_allclose([sol.x for sol in solutions], NEAREST, atol=1e-7)


def test_results_are_ordinary_solutions_in_order(executor):
    solver = scp.Solver(NLP, CONES)
    solutions = solver.map(iter(CASES), executor)
    assert_right(solutions)
    last, direct = solutions[-1], solver(**CASES[-1])
    np.testing.assert_allclose(last.value(P - X), POINTS[-1] - NEAREST[-1], atol=1e-7)
    np.testing.assert_allclose(last.sensitivity(), direct.sensitivity())
    np.testing.assert_allclose(last.sigma[0], direct.sigma[0])
    assert last._model is solver._model and len(last.history) == len(direct.history)
    assert solver.map([], executor) == []


def test_warm_starts(executor):
    solver = scp.Solver(NLP, CONES)
    cold = solver.map(CASES, executor)
    warm = solver.map([case | {"warm": sol} for case, sol in zip(CASES, cold, strict=True)], executor)
    assert_right(warm)
    assert all(again.iterations < first.iterations for first, again in zip(cold, warm, strict=True))


def test_a_failing_case_loses_nothing(executor):
    solver = scp.Solver(NLP, CONES, callback=raise_if_far)
    bad = {"has shape": {"p": [1, 2, 3]}, "'lbx'": {"lb_x": 0}, "a dict": None, "OverflowError: too far": FAR}
    solutions = solver.map([*bad.values(), *CASES, {"lbx": 2}], executor)
    assert_right(solutions[4:-1])
    assert solutions[-1].status == "infeasible"
    for k, (sol, cause) in enumerate(zip(solutions, bad, strict=False)):
        assert (sol.status, sol.success) == ("error", False) and cause in sol.message and f"Case {k}" in sol.message


def test_a_worker_builds_the_solver_once(executor, kind):
    solver = CountingSolver(NLP, CONES)
    solutions = solver.map(CASES, executor) + solver.map(CASES, executor)
    assert {sol.timings["builds"] for sol in solutions} == {0 if kind in ("serial", "threads") else 1}


def test_an_error_entry_can_be_used_like_any_other():
    solver = scp.Solver(NLP, CONES)
    (sol,) = pickle.loads(pickle.dumps(solver.map([{"p": "text"}])))
    assert "ModelError: p must" in sol.message and "error" in repr(sol) and sol.history == []
    assert all(np.isnan(value).all() for value in (sol.x, sol.f, sol.sigma[0], sol.lam_p, sol.value(X[0])))
    with pytest.warns(scp.DerivativeWarning):
        assert np.isnan(sol.sensitivity()).all()
    assert solver.map([{"warm": sol}])[0].status == "error"


def test_a_dead_worker_loses_only_its_own_case():
    with make_executor("fork") as pool:
        solutions = scp.Solver(NLP, CONES, callback=die_if_far).map([CASES[0], FAR, *CASES[1:8], FAR, *CASES[8:]], pool)
    for sol in solutions.pop(9), solutions.pop(1):
        assert sol.status == "error" and "terminated abruptly" in sol.message
    assert_right(solutions)


def test_cases_that_an_executor_loses_together_are_tried_alone():
    class Lossy(ThreadPoolExecutor):
        """Loses the first three tasks, and always the far case."""

        count = itertools.count()

        def submit(self, function, parcel, instance, ticket):
            if next(self.count) < 3 or instance.p[0] == FAR["p"][0]:
                return super().submit(sys.exit, "worker lost")
            return super().submit(function, parcel, instance, ticket)

    with Lossy(2) as pool:
        culprit, *others = scp.Solver(NLP, CONES).map([FAR, *CASES], pool)
    assert culprit.status == "error" and "worker lost" in culprit.message
    assert_right(others)


def test_only_processes_need_a_pickle():
    solver = scp.Solver(NLP, CONES, callback=lambda record: False)
    with make_executor("threads") as pool:
        assert_right(solver.map(CASES, pool))
    with make_executor("fork") as pool:
        assert all(
            "could not be pickled" in sol.message and "lambda" in sol.message for sol in solver.map(CASES[:3], pool)
        )


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_cancels_the_cases_that_wait():
    started, interrupted = [], threading.Event()

    def interrupt(record):
        if record.iteration == 0:
            started.append(record.f)
            if len(started) == 3:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                interrupted.wait(30)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            scp.Solver(NLP, CONES, callback=interrupt).map(CASES, pool)
        interrupted.set()
    assert len(started) == 3


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_the_bar_shows_on_a_terminal_alone(monkeypatch, terminal, progress):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    scp.Solver(NLP, CONES).map([*CASES, {"lbx": 2}], progress=progress)
    assert stream.getvalue().endswith("#] 13/13, 1 not solved\n") if terminal and progress else not stream.getvalue()


@pytest.mark.parametrize(
    ("arguments", "pool", "advice"),
    [({"p": 1}, None, "list of dicts"), (3, None, "list of dicts"), ([], 4, "Executor")],
)
def test_misuse_is_refused(arguments, pool, advice):
    with pytest.raises(scp.ModelError, match=advice):
        scp.Solver(NLP, CONES).map(arguments, pool)


@pytest.mark.parametrize(
    ("method", "subsolver"), [("ipm", "native"), ("al", "native"), ("ipm", "rootfinder"), ("al", "ipopt")]
)
def test_one_solver_serves_several_threads(method, subsolver):
    solver, together = scp.Solver(NLP, CONES, method=method, subsolver=subsolver), threading.Barrier(4)

    def work(case):
        together.wait(60)
        sol = solver(**case)
        return sol, sol.lam_p, sol.sensitivity()

    with ThreadPoolExecutor(4) as pool:
        solutions, lam_p, sensitivities = zip(*pool.map(work, CASES), strict=True)
    assert_right(solutions)
    np.testing.assert_allclose(lam_p, 2 * (NEAREST - POINTS), atol=1e-6)
    np.testing.assert_allclose(np.trace(sensitivities, axis1=1, axis2=2), 1 / np.linalg.norm(POINTS, axis=1))


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_solvers_and_solutions_pickle(symbol):
    x, p = symbol.sym("x", 2), symbol.sym("p", 2)
    solver = scp.Solver({"x": x, "p": p, "f": ca.sumsqr(x - p)}, [scp.soc(1, x)])
    sol = solver(p=[3, 4])
    sensitivity, qualifications = sol.sensitivity(), sol.qualifications()
    solver_again, again = pickle.loads(pickle.dumps(solver)), pickle.loads(pickle.dumps(sol))
    for copy in again, solver_again(p=[3, 4]), solver_again(p=[3, 4], warm=again):
        assert copy.value(ca.dot(x, p)) == pytest.approx(5)
        np.testing.assert_allclose(copy.sensitivity(), sensitivity)
        np.testing.assert_allclose(copy.lam_p, sol.lam_p, atol=1e-6)
    assert again.qualifications() == qualifications

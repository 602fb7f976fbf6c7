"""The ten control problems reach their known optima, and the benchmark judges and reports truly."""

import subprocess
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[2] / "examples" / "benchmarks"
NAMES = [
    "landing",
    "rocket",
    "quadruped",
    "drone",
    "low_thrust",
    "covariance_steering",
    "inertia",
    "spring_chain",
    "correlation",
    "tomography",
]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return import_module


@pytest.mark.parametrize("name", NAMES)
def test_default_options_reach_the_known_optimum(load, name):
    case, is_right = load("problems").SUITE[name](), load("peers").is_right
    sol = case.solver()(**case.args)
    assert sol.success and is_right(case, sol.x)
    assert not is_right(case, case.args["x0"]) and not is_right(case, np.nan * sol.x)


@pytest.mark.parametrize("name", ["network", "gaussian_process"])
def test_a_learned_model_gets_ipopts_answer(load, name, monkeypatch):
    benchmark = load("first_answers")
    monkeypatch.setitem(benchmark.SUITE, name, partial(benchmark.SUITE[name], 40))
    ours, theirs = benchmark.ours(name)(), benchmark.ipopt(name, False)()
    assert ours.status == theirs.status == "solved" and ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_ipopt_reaches_the_optimum_of_the_rewritten_problem(load):
    case, peers = load("problems").SUITE["drone"](), load("peers")
    for form in ("squared", "smoothed"):
        x, success, _ = peers.reformulated(case, "ipopt", form).run()
        assert success and peers.is_right(case, x)


@pytest.mark.parametrize("peer", ["clarabel", "qoco"])
def test_the_conic_peers_reach_the_optimum(load, peer):
    pytest.importorskip(peer)
    case, peers = load("problems").SUITE["landing"](), load("peers")
    assert peers.is_right(case, peers.peers(case)[peer]().run()[0])


@pytest.mark.parametrize("name", ["descent", "arm"])
def test_a_large_problem_reaches_its_known_optimum(load, name):
    case = load("large_problems").SUITE[name]()
    sol = case.solver()(**case.args)
    assert sol.success and load("peers").is_right(case, sol.x)


def test_the_ratios_leave_out_wrong_peers(load, capsys):
    control, Result = load("control"), load("harness").Result
    timings = dict.fromkeys(control.PARTS, 0.1) | {"derivative_calls": 20, "factorizations": 20}
    ours = Result("right", iterations=10, setup=1.0, solve=1.0, timings=timings, first=2.0)
    table = {
        "a": {control.OURS: ours, "ipopt/squared": Result("wrong", solve=0.1, first=0.2), "clarabel": ours},
        "b": {control.OURS: ours, "ipopt/squared": Result("right", solve=4.0, first=12.0)},
        "c": {control.OURS: Result("time-out"), "ipopt/squared": Result("time-out")},
    }
    control.print_ratios(table)
    control.print_split(table)
    printed = capsys.readouterr().out
    assert "| a | clarabel | 1.00 | none | - |" in printed and "| Geometric mean |  | 2.00 |  | 6.00 |" in printed
    assert "| b | 1000.00 |" + " 10% |" * 6 + " 40% | 10.00 |" in printed


def test_the_command():
    command = [sys.executable, str(FOLDER / "control.py"), "--only", "landing", "--peers"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    assert "| landing | casadi_scp | right |" in printed

"""The benchmark's quadratic programs have the optima that it states, by our solver and by PIQP."""

from importlib import import_module
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["masses", "trend"])
def test_both_reach_the_known_optimum(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples" / "benchmarks")
    case, peers = import_module("quadratic_problems").SUITE[name](), import_module("peers")
    solution = case.solver()(**case.args)
    assert solution.success and peers.is_right(case, solution.x) and solution.f == pytest.approx(case.best, rel=1e-6)
    pytest.importorskip("piqp")
    x, success, _ = peers.peers(case)["piqp"]().run()
    assert success and peers.is_right(case, x)

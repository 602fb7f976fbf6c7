"""Forking while another thread is at work on a model."""

import multiprocessing
import threading

import casadi as ca
import pytest

import casadi_scp as scp
from casadi_scp.model.model import SYMBOLIC_WORK


def build_and_solve():
    x = ca.SX.sym("x")
    assert scp.solve({"x": x, "f": (x - 1) ** 2}).success
    assert scp.projection(scp.Nonnegative(1))(-1) == 0


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")
def test_a_child_does_not_inherit_a_held_lock():
    holding, forked = threading.Event(), threading.Event()

    def hold():
        with SYMBOLIC_WORK:
            holding.set()
            forked.wait(0.3)  # runs out, because the fork waits for the lock

    builder = threading.Thread(target=hold)
    builder.start()
    holding.wait()
    child = multiprocessing.get_context("fork").Process(target=build_and_solve, daemon=True)
    child.start()
    forked.set()
    builder.join()
    child.join(60)
    assert child.exitcode == 0

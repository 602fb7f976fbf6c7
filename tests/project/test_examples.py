"""Runs each example, and checks its result with NumPy and SciPy alone."""

import runpy
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import least_squares

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives an example's variables. Where matplotlib is installed, the example must also save its figure."""

    def run_example(name):
        figures = [tmp_path / "figure.png"] if find_spec("matplotlib") else []
        if figures:
            pytest.importorskip("matplotlib").use("agg")
        monkeypatch.setattr(sys, "argv", [name, *map(str, figures)])
        example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))
        for figure in figures:
            assert figure.read_bytes().startswith(b"\x89PNG")
            example.plt.close("all")
        assert example.sol.success
        return example

    return run_example


def test_the_rocket_lands_when_its_thrust_is_simulated(run):
    example = run("rocket_landing")
    thrust, state = example.sol.value(example.thrust), example.start

    def rate(_, state, force):
        velocity = state[3:6]
        acceleration = (force - 5 * np.linalg.norm(velocity) * velocity) / state[6] - [0, 0, 9.81]
        return [*velocity, *acceleration, -np.linalg.norm(force) / 2940]

    for force in thrust.T:
        assert state[2] >= np.tan(example.glide_slope) * np.linalg.norm(state[:2]) - 0.5
        state = solve_ivp(rate, (0, example.sol.value(example.dt)), state, args=(force,), rtol=1e-9).y[:, -1]
    assert np.linalg.norm(state[:3]) < 0.5 and np.linalg.norm(state[3:6]) < 0.05
    assert_allclose(example.wet_mass - state[6], example.sol.f, rtol=1e-6)
    size = np.linalg.norm(thrust, axis=0)
    assert (thrust[2] >= np.cos(example.tilt) * size - 0.1).all()
    # The least fuel takes full thrust, least thrust and full thrust, with at most a step between them.
    assert_allclose(size[[0, 20, -1]], [250e3, 100e3, 250e3], rtol=1e-5)
    assert np.sum((size > 101e3) & (size < 249e3)) <= 2


def test_the_rocket_prints_its_certificate_without_matplotlib(monkeypatch, capsys):
    for module in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(sys, "argv", ["rocket_landing.py"])
    runpy.run_path(str(EXAMPLES / "rocket_landing.py"))
    lines = capsys.readouterr().out.splitlines()
    certificate = {name: float(value) for name, value in map(str.split, lines[2:-1])}
    assert lines[0].startswith("solved") and certificate["error"] <= 1e-8 and "complementarity" in certificate


def test_the_quadruped_stops_without_slipping(run):
    example = run("quadruped")
    forces = np.array([example.sol.value(force) for force in example.forces.values()])
    assert (np.linalg.norm(forces[:, :2], axis=1) <= 0.5 * forces[:, 2] + 1e-6).all()
    assert np.abs(forces).max(axis=1).min() < 1e-3  # a foot unloads
    velocity = [0.9, 0.45, 0] + example.dt * (forces.sum(axis=0).T / 12 - [0, 0, 9.81]).sum(axis=0)
    assert_allclose(velocity, example.sol.value(example.states)[3:6, -1], atol=1e-6)
    assert np.linalg.norm(velocity) < 0.1


def test_the_trot_obeys_newton_and_does_not_slip(run):
    example = run("trot")
    poses, rates = example.sol.value(example.poses).T, example.sol.value(example.rates).T
    assert_allclose(poses[-1, :2], [0.2, 0], atol=0.01)
    for k, lifted in enumerate(example.swinging):
        force, change, h = example.sol.value(example.forces[k]), (rates[k + 1] - rates[k]) / example.dt, 1e-4
        before, now, after = (example.points_of(poses[k] + t * rates[k] + t**2 / 2 * change).full() for t in (-h, 0, h))
        needed = ((before - 2 * now + after) / h**2 + [[0], [0], [9.81]]) * example.masses
        assert_allclose(needed.sum(axis=1), force.sum(axis=1), atol=1e-2)
        assert_allclose(np.cross(now.T, needed.T).sum(axis=0), np.cross(now[:, 10:].T, force.T).sum(axis=0), atol=1e-2)
        assert (np.linalg.norm(force[:2], axis=0) <= 0.5 * force[2] + 1e-6).all() and not force[:, lifted].any()
        standing = [10 + leg for leg in range(4) if leg not in lifted]
        assert_allclose(example.points_of(poses[k + 1]).full()[:, standing], now[:, standing], atol=1e-6)


def test_the_gains_steer_the_covariance(run):
    example = run("covariance_steering")
    mean, covariance, dt = example.start, example.first, example.dt
    for control, gain in zip(example.sol.value(example.controls).T, example.gains, strict=True):
        cos, sin, speed = np.cos(mean[2]), np.sin(mean[2]), mean[3]
        closed = np.eye(4) + dt * np.vstack([[0, 0, -speed * sin, cos], [0, 0, speed * cos, sin], gain])
        mean = mean + dt * np.r_[speed * cos, speed * sin, control]
        covariance = closed @ covariance @ closed.T + example.noise
    assert_allclose(mean, example.target, atol=1e-6)
    assert_allclose(np.linalg.eigvalsh(example.last - covariance)[0], 0, atol=1e-6)


def test_the_output_feedback_is_stationary_for_the_lq_cost(run):
    example = run("output_feedback")
    feedback = example.gain @ example.C
    closed = example.A + example.B @ feedback
    cost = solve_continuous_lyapunov(closed.T, -np.eye(8) - feedback.T @ feedback)
    spread = solve_continuous_lyapunov(closed, -np.eye(8))
    assert np.linalg.eigvals(closed).real.max() < 0
    assert_allclose(np.trace(cost), example.sol.f, rtol=1e-6)
    assert_allclose((example.B.T @ cost + feedback) @ spread @ example.C.T, 0, atol=1e-4)


def test_the_identified_body_exists_and_fits_best(run):
    example = run("inertia_identification")
    assert example.spreads["least squares"][0] < -1e-3 and example.spreads["with the cone"][0] > -1e-9
    acceleration, spin, spin_rate = np.array([[v.full()[:, 0] for v in row] for row in example.motions]).swapaxes(0, 1)
    measured = np.array([value.full()[:, 0] for value in example.measured])

    def misfit(points):
        """Any body is equivalent to four point masses; each row here is sqrt(mass) (position, 1)."""
        total = np.zeros((60, 6))
        for *arm, root in points.reshape(4, 4):
            push = root * acceleration + np.cross(spin_rate, arm) + np.cross(spin, np.cross(spin, arm))
            total += np.hstack([root * push, np.cross(arm, push)])
        return (total - measured).ravel()

    fit = least_squares(misfit, np.linalg.cholesky(example.truth).T.ravel(), ftol=1e-12)
    assert_allclose(example.sol.f, 2 * fit.cost, rtol=1e-6)


def test_the_density_matrix_has_the_greatest_likelihood(run):
    example = run("quantum_tomography")
    density = example.density
    ratio = sum(
        count / sum(example.counts) / np.trace(projector @ density).real * projector
        for projector, count in zip(example.projectors, example.counts, strict=True)
        if count
    )
    assert np.linalg.eigvalsh(density)[0] > -1e-9 and np.linalg.eigvalsh(ratio)[-1] < 1 + 1e-6
    assert_allclose(np.trace(density), 1, atol=1e-8)
    assert (example.state.conj() @ density @ example.state).real > 0.99


def test_the_ipopt_model_gives_the_same_answer_and_then_a_better_one(run):
    example = run("from_ipopt")
    assert example.ipopt.stats()["success"] and example.solver.stats()["success"]
    assert_allclose(example.same["x"].full(), example.before["x"].full(), atol=1e-4)
    state = np.array([0, -3, 0, 0])
    for thrust in example.sol.value(example.U).T:
        state = expm(example.rates * example.dt)[:4] @ np.r_[state, thrust]
    assert_allclose(state, 0, atol=1e-6)
    assert example.thrusts["cone"].sum() < example.thrusts["smoothed norm"].sum()
    assert example.thrusts["cone"][15:45].max() < 1e-5

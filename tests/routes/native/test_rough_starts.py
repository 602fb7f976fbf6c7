"""Starts and models of the kinds that practitioners write: noisy, symmetric, pinched or bilinear."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import casadi_scp as scp


def glide(noise, nodes=40):
    """Least fuel to move a mass 1 km in 1000 s. Thrusts are in units that make their true size about 500."""
    opti, dt = ca.Opti(), 1000 / nodes
    place, speed, thrust, fuel = (opti.variable(*shape) for shape in [(2, nodes + 1)] * 2 + [(2, nodes), (1, nodes)])
    opti.subject_to(place[:, 1:] == place[:, :-1] + dt * speed[:, :-1])
    opti.subject_to(speed[:, 1:] == speed[:, :-1] + dt * (thrust / 1e4 - 1e-5 * speed[:, :-1] ** 3))
    opti.subject_to([place[:, 0] == 0, speed[:, 0] == 0, place[:, -1] == [800, 600], speed[:, -1] == 0])
    opti.minimize(ca.sum2(fuel))
    start = noise * np.random.default_rng(0).normal(size=opti.nx)
    opti.set_initial(opti.x, start)
    return scp.solve_opti(opti, [scp.soc(fuel[k], thrust[:, k]) for k in range(nodes)])


@pytest.mark.parametrize("noise", [1e-30, 1e-4, 1e-2])
def test_noise_in_the_start_is_not_taken_for_the_size_of_the_solution(noise):
    clean, noisy = glide(0), glide(noise)
    assert clean.success and noisy.success and noisy.iterations < 100
    assert noisy.f == pytest.approx(clean.f, rel=1e-6)


def test_rounding_in_a_coefficient_does_not_set_a_unit():
    def drive(heading):
        x, speed = ca.SX.sym("x", 2), ca.SX.sym("speed")
        nlp = {"x": ca.vertcat(x, speed), "f": ca.sumsqr(x - 1), "h": x - speed * ca.DM(heading)}
        return scp.solve(nlp)

    exact, rounded = drive([0, 1]), drive([np.cos(np.pi / 2), 1])
    assert rounded.success and rounded.x == pytest.approx([0, 1, 1], abs=1e-8)
    assert rounded._outcome.units == pytest.approx(exact._outcome.units)


@pytest.mark.parametrize("slip", [0.3, 0.9, 1.4])
def test_iterates_pass_the_pinch_of_a_friction_circle(slip):
    """The side force sin(s) leaves |u| <= |cos(s)| for traction, which pinches at s = pi / 2."""
    s, u = ca.SX.sym("s"), ca.SX.sym("u")
    nlp = {"x": ca.vertcat(s, u), "f": 20 * (s - 2.2) ** 2 - u}
    sol = scp.solve(nlp, [scp.soc(1, ca.vertcat(u, ca.sin(s)))], x0=[slip, 0])
    best = minimize_scalar(lambda t: 20 * (t - 2.2) ** 2 + np.cos(t), bounds=(2, 3), options={"xatol": 1e-10})
    assert sol.success and not sol.recovered and sol.f == pytest.approx(best.fun, abs=1e-7)


def test_a_symmetric_start_leaves_its_saddle_within_one_run():
    pair = ca.SX.sym("pair", 2)
    nlp = {"x": pair, "f": ca.sumsqr(pair**2) + 8 * pair[0] * pair[1]}
    values = []
    sol = scp.solve(nlp, x0=0.5, callback=lambda record: values.append(record.f))
    assert sol.success and sol.f == pytest.approx(-8) and all(abs(f) > 1e-6 for f in values)


def test_fixed_order_h_infinity_control_damps_a_beam():
    """The level must be the peak gain of the closed loop, and far below that of the open loop."""
    modes, index = 4, np.arange(1, 5)
    frequency, zero = np.diag(index**2.0), np.zeros((modes, modes))
    plant = np.block([[zero, frequency], [-frequency, -0.04 * frequency]])

    def shape(place):
        return np.sqrt(2) * np.sin(np.pi * place * index)

    push, shake = (np.r_[0 * index, shape(place)][:, None] for place in (0.2, 0.35))
    sensor, watched = (np.r_[shape(place) / index**2, 0 * index][None] for place in (0.25, 0.45))

    def closed_loop(k):
        a = ca.blockcat([[plant + k[3] * ca.DM(push @ sensor), k[2] * ca.DM(push)], [k[1] * ca.DM(sensor), k[0]]])
        b = ca.blockcat([[ca.DM(shake), 0.1 * k[3] * ca.DM(push)], [0, 0.1 * k[1]]])
        c = ca.blockcat([[ca.DM(watched), 0], [0.3 * k[3] * ca.DM(sensor), 0.3 * k[2]]])
        return a, b, c, ca.diagcat(0, 0.03 * k[3])

    n, gains, level = 2 * modes + 1, ca.SX.sym("k", 4), ca.SX.sym("level")
    entries = ca.SX.sym("P", n * (n + 1) // 2)
    P = ca.tril2symm(ca.SX(ca.Sparsity.lower(n), entries))
    (a, b, c, d), eye = closed_loop(gains), level * ca.SX.eye(2)
    lemma = ca.blockcat([[P @ a + a.T @ P, P @ b, c.T], [b.T @ P, -eye, d.T], [c, d, -eye]])
    x0 = np.r_[-1, 0.1, 0.1, 0, 10, np.eye(n)[np.triu_indices(n)]]
    nlp = {"x": ca.vertcat(gains, level, entries), "f": level}
    sol = scp.solve(nlp, [scp.psd(-lemma), scp.psd(P)], x0=x0, tol=1e-6)

    def peak_gain(k):
        a, b, c, d = (part.full() for part in closed_loop(ca.DM(k)))
        responses = c @ np.linalg.solve(1j * np.geomspace(1e-2, 1e2, 4001)[:, None, None] * np.eye(n) - a, b) + d
        return np.linalg.norm(responses, 2, axis=(1, 2)).max()

    assert sol.success and sol.f == pytest.approx(peak_gain(sol.x[:4]), rel=1e-3)
    assert sol.f < 0.1 * peak_gain(x0[:4])

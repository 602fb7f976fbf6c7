"""An Opti as generated C, with named inputs and outputs."""

import casadi as ca
import numpy as np
import pytest
from c_programs import compile_c, flat, needs, needs_c, run, run_program
from numpy.testing import assert_allclose

import casadi_scp as scp

pytestmark = needs_c


class Lander:
    """A point mass with a thrust cone, a speed limit that is a parameter, and a table in its model and its outputs."""

    def __init__(self):
        self.opti = opti = ca.Opti()
        v, self.u = opti.variable(2, 5), opti.variable(2, 4)
        self.state, self.limit, weight = opti.parameter(2), opti.parameter(), opti.parameter()
        table = ca.interpolant("table", "bspline", [np.linspace(-9, 9, 5)], np.linspace(-9, 9, 5) ** 2)
        ceiling = self.u[1, :] <= 2 * self.limit
        opti.subject_to([v[:, 0] == self.state, v[:, 1:] == v[:, :-1] + self.u / 2, ceiling])
        opti.minimize(ca.sumsqr(v) + weight * table(self.u[0, 0]) + weight * ca.sumsqr(self.u))
        for parameter, value in ((self.state, [3, -2]), (self.limit, 0.2), (weight, 0.1)):
            opti.set_value(parameter, value)
        self.model = scp.from_opti(opti, [scp.soc(1, self.u, axis=0)])
        self.inputs = {"state": self.state, "time": self.limit}
        self.outputs = {"thrust": self.u[:, 0], "V": v, "price": opti.dual(ceiling), "g": table(v[0, 1]) + weight}
        self.outputs["diagonal"] = ca.diag(v[:, 1])

    def expected(self, state, limit):
        self.opti.set_value(self.state, state)
        self.opti.set_value(self.limit, limit)
        sol = self.model.solve()
        self.sigma = sol.sigma
        return {name: np.ravel(sol.value(output), "F") for name, output in self.outputs.items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    lander = Lander()
    folder = lander.model.generate(tmp_path_factory.mktemp("lander"), "mpc", lander.inputs, lander.outputs)
    compile_c(folder, "-c", "mpc.c")
    return folder


def test_the_demo_prints_each_output(folder):
    compile_c(folder, "mpc_demo.c", "mpc.o", "-lm", "-o", "demo")
    printed = {name: values for name, *values in map(str.split, run(folder / "demo").splitlines())}
    assert printed["status"] == ["solved"]
    for name, expected in Lander().expected([3, -2], 0.2).items():
        assert_allclose(np.array(printed[name], dtype=float), expected, atol=1e-6, err_msg=name)


def test_steps_follow_the_inputs_start_warm_and_survive_bad_input(folder):
    body = """
        static mpc_instance mpc;
        memset(&mpc, 0xff, sizeof mpc);
        mpc_init(&mpc);
        mpc_step(&mpc);
        SHOW_NUMBER(cold, mpc.solution.iterations)
        mpc.inputs.state[0] = NAN;
        SHOW_NUMBER(refused, mpc_step(&mpc) == MPC_INVALID_INPUT && isnan(mpc.outputs.thrust[1]))
        mpc.inputs.state[0] = 3.1, mpc.inputs.time[0] = 0.21;
        SHOW_NUMBER(solved, mpc_step(&mpc) == MPC_SOLVED)
        SHOW_NUMBER(warm, mpc.solution.iterations)
        SHOW(thrust, mpc.outputs.thrust); SHOW(price, mpc.outputs.price); SHOW(sigma, mpc.solution.sigma);
    """
    lander = Lander()
    shown, expected = run_program(folder, body, ["mpc.o"]), lander.expected([3.1, -2], 0.21)
    assert_allclose(shown["sigma"], flat(lander.sigma), atol=1e-5)
    assert shown["refused"] == shown["solved"] == 1 and shown["warm"] < shown["cold"]
    assert expected["price"].max() > 0.1
    for name in ("thrust", "price"):
        assert_allclose(shown[name], expected[name], atol=1e-6)


@needs("c++")
def test_the_header_suits_cpp(folder):
    run("c++", "-fsyntax-only", "-Wall", "-Wextra", "-pedantic", "-Werror", "-x", "c++", folder / "mpc.h")


def test_an_initial_value_as_input_and_no_outputs(tmp_path):
    opti = ca.Opti()
    x, p = opti.variable(2), opti.parameter()
    opti.minimize(ca.sumsqr(x**2 - 1 - p))
    opti.set_initial(x, 2)
    model = scp.from_opti(opti)
    assert "double p[1];\n} solver_named_inputs" in (model.generate(tmp_path / "default") / "solver.h").read_text()
    body = """
        static mpc_instance mpc;
        mpc_init(&mpc);
        mpc.inputs.x0[0] = INFINITY;
        SHOW_NUMBER(refused, mpc_step(&mpc) == MPC_INVALID_INPUT)
        mpc.inputs.x0[0] = -2, mpc.inputs.p[0] = 8;
        mpc_step(&mpc);
        SHOW(x, mpc.solution.x);
    """
    shown = run_program(model.generate(tmp_path, "mpc", {"x0": x[1], "p": p}), body, ["mpc.c"])
    assert shown["refused"] == 1
    assert_allclose(shown["x"], [3, -3], atol=1e-6)


def test_what_cannot_be_an_input_or_an_output(tmp_path):
    lander = Lander()
    names = ["", "a b", "x[0]", "x;y", '"', "x\n", "é", 3, "int", "class", "errno", "linux", "NAN", "M_PI", "scp_fill"]
    faults = [({name: lander.state}, {}, "name .* in inputs") for name in names]
    faults += [
        ({}, {"double": lander.u}, "name 'double' in outputs"),
        ({}, {"nothing": ca.MX(0, 1)}, "is empty"),
        ({"lam": lander.opti.lam_g}, {}, "holds a dual"),
        ([lander.state], {}, "must be dicts"),
        ({}, {"odd": ca.erfinv(lander.limit)}, "no C form"),
    ]
    for inputs, outputs, cause in faults:
        with pytest.raises(scp.ModelError, match=cause):
            lander.model.generate(tmp_path, "mpc", inputs, outputs)
    assert list(tmp_path.iterdir()) == []

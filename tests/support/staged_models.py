"""Models with repeated stages, and CasADi's own derivatives to compare with."""

import operator

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

from casadi_scp.model.evaluator import Evaluator
from casadi_scp.model.model import Model

OPERATIONS = [
    operator.add,
    operator.sub,
    operator.mul,
    lambda a, b: ca.sin(a) * b,
    lambda a, b: ca.tanh(a - 0.3 * b),
    lambda a, b: a / (2 + b**2),
    lambda a, b: 0.7 * a - b / 3,
    lambda a, b: -(a**2) + 2 * b,
]


def random_stages(seed, count=21):
    """Copies of one random recipe, with their own numbers and parameters. Some differ from the rest in one place: an
    operation, an operand, a number of 0 or 1, or a variable that is used twice. By the seed, the stages share a value,
    hand one to the next, or feed one another throughout."""
    rng = np.random.default_rng(seed)
    x, p = ca.SX.sym("x", 3 * count + 1), ca.SX.sym("p", count + 1)
    recipe = [(rng.integers(len(OPERATIONS)), *rng.integers(max(0, k - 4), 8 + k, size=2)) for k in range(20)]
    shared = [p[count], x[-1] / count, ca.cos(p[count] * x[-1])][seed % 3]
    carried, cost, rows = x[-1], 0, []
    for stage, partner in enumerate(rng.permutation(count).tolist()):
        steps, own, number = list(recipe), ca.vertsplit(x[3 * stage : 3 * stage + 3]), rng.normal()
        place, flaw = rng.integers(len(steps)), rng.integers(12)
        if flaw < 2:
            steps[place] = ((steps[place][0] + 1) % len(OPERATIONS), *steps[place][1:])
        elif flaw == 2:
            steps[place] = (*steps[place][:2], rng.integers(8 + place))
        elif flaw == 3:
            number = rng.integers(2)
        elif flaw == 4:
            own[1] = own[0]
        values = [p[stage], ca.SX(float(number)), x[3 * partner], carried, shared, *own]
        for operation, first, second in steps:
            values.append(OPERATIONS[operation](values[first], values[second]))
        rows += [values[-1] - 2 * own[2], values[-2] + p[stage] * own[0] + values[-5], own[0] - number * own[1] + 1]
        cost += (1 + stage) * values[-3] ** 2 + own[1]
        carried = [own[0], ca.sin(own[0] * own[1]), ca.sin(carried + own[0]), own[2]][seed % 4]
    return {"x": x, "p": p, "f": shared * cost if seed % 5 == 0 else cost, "g": ca.vertcat(*rows)}


UNARY = [
    *(operator.neg, ca.sign, ca.fabs, ca.floor, ca.ceil, ca.sin, ca.tanh, ca.erf),
    lambda a: a * a,
    lambda a: 2 * a,
    lambda a: a / 3,
    lambda a: 0.3 / (2 + a * a),
    lambda a: (1 + a * a) ** 0.3,
    lambda a: ca.if_else(a > 0.1, ca.sqrt(a), a),
    lambda a: ca.if_else(a > 0.1, ca.log(a), 0),
]
BINARY = [
    *[operator.add, operator.sub, operator.mul, lambda a, b: 0.7 * a - 1.1 * b] * 3,
    *(ca.fmin, ca.fmax, ca.copysign, operator.lt),
    lambda a, b: ca.if_else(a > 0, b, a * b),
    lambda a, b: ca.atan2(a, 0.3 + b * b),
]


def random_model(seed):
    """One to forty copies of a random formula with kinks, steps and guards, and an objective of some usual kind.

    The seed chooses between an SX loop, an MX loop and a map."""
    rng = np.random.default_rng(seed)
    count, length = int(rng.choice([1, 2, 17, 40])), int(rng.choice([2, 6, 25]))
    recipe = [(rng.random() < 0.4, *rng.integers(1000, size=3)) for _ in range(length)]

    def formula(column):
        values = ca.vertsplit(column)
        for is_unary, operation, first, second in recipe:
            a, b = values[-1 - first % 4], values[second % len(values)]
            values.append(UNARY[operation % len(UNARY)](a) if is_unary else BINARY[operation % len(BINARY)](a, b))
        return ca.vertcat(values[-1] - values[0], values[-2] * values[1])

    kind = ca.MX if seed % 3 else ca.SX
    x, p = kind.sym("x", 2 * count + 1), kind.sym("p", count)
    given = ca.vertcat(ca.reshape(x[1:], 2, count), x[:count].T, p.T, ca.DM(rng.normal(size=count)).T)
    if seed % 3 == 2:
        symbols = ca.SX.sym("given", 5)
        results = ca.Function("formula", [symbols], [formula(symbols)]).map(count)(given)
    else:
        results = ca.hcat([*map(formula, ca.horzsplit(given))])
    matrix, costs = ca.DM(rng.normal(size=(3, x.numel()))), ca.sum2(results[1, :])
    squares = ca.sumsqr(matrix @ (x - 0.4) / 3 - p[0])
    objectives = costs, x[0] * costs + costs / (2 + p[0] ** 2), squares + x[0], p[0] * squares, squares + ca.norm_1(x)
    return {"x": x, "p": p, "f": objectives[seed % 5], "g": ca.vertcat(results[0, :].T, matrix @ x + p[0])}


def random_sums(seed):
    """Sums, multiples and products that share their parts in every way. Every third seed gives a quadratic program."""
    rng, x, p = np.random.default_rng(seed), ca.SX.sym("x", 6), ca.SX.sym("p", 2)
    pool, is_quadratic = [*ca.vertsplit(x), *ca.vertsplit(p)], seed % 3 == 0
    for _ in range(30):
        a, b, v, number = pool[-1 - rng.integers(3)], pool[rng.integers(len(pool))], pool[rng.integers(6)], rng.normal()
        choices = [a + b, b - a, -a, 2 * a, number * a, a / (2 + abs(number)), number - a, a + number * v, a + p[0]]
        if not is_quadratic:
            choices += [a + ca.sin(v), a + number * ca.cos(v) * x[0], a + v**2, a * v, a / (2 + p[0]), ca.floor(a) + b]
        pool.append(choices[rng.integers(len(choices))])
    a, b, c = pool[-3:]
    f = a**2 + 3 * b * c + a + ca.sin(p[0]) if is_quadratic else a
    return {"x": x, "p": p, "f": f * (p[1] if seed % 4 == 0 else 0.3), "g": ca.vertcat(*pool[-9:], 0, 2)}


def shooting(horizon, form="loop"):
    """A pendulum with a free final time, written as an SX loop, or in MX with a loop, calls or a map."""
    kind = ca.SX if form == "loop" else ca.MX
    states, controls, duration = kind.sym("s", 2, horizon + 1), kind.sym("u", 1, horizon), kind.sym("T")

    def advance(state, control, step):
        for _ in range(3):
            state = state + step * ca.vertcat(state[1], control - ca.sin(state[0]) - state[1] ** 3)
        return state

    symbols = ca.SX.sym("s", 2), ca.SX.sym("u"), ca.SX.sym("h")
    function, step = ca.Function("advance", [*symbols], [advance(*symbols)]), duration / horizon
    if form in ("serial", "thread"):
        ends = function.map(horizon, form)(states[:, :-1], controls, step)
    else:
        stage = function if form == "calls" else advance
        ends = ca.hcat([stage(states[:, k], controls[k], step) for k in range(horizon)])
    return {"x": ca.veccat(states, controls, duration), "f": ca.sumsqr(controls), "h": ca.vec(states[:, 1:] - ends)}


def copies_in(model):
    """The numbers of copies of the kernels that differentiate the model."""
    return sorted(kernel.copies for kernel in model.derivatives().passes[2].kernels)


def assert_matches_casadi(model: Model, seed=0):
    rng, kind = np.random.default_rng(seed), ca.SX if model.values.is_a("SXFunction") else ca.MX
    x, p, y = kind.sym("x", model.n), kind.sym("p", model.n_p), kind.sym("y", model.m)
    f, c = model.values(x, p)
    outputs = [f, c, ca.gradient(f, x), ca.jacobian(c, x), ca.hessian(0.6 * f + ca.dot(y, c), x)[0]]
    point = [rng.uniform(-0.9, 0.9, size) for size in (model.n, model.n_p, model.m)]
    expected = ca.Function("reference", [x, p, y], outputs)(*point)
    found = Evaluator(model.derivatives(), point[1]).expand(point[0], point[2], 0.6)
    ours = found.f, found.c, found.gradient, found.jacobian.toarray(), found.hessian.toarray()
    for value, reference in zip(ours, map(ca.DM.full, expected), strict=True):
        size = np.abs(reference[np.isfinite(reference)]).max(initial=1.0)
        assert_allclose(np.reshape(value, reference.shape), reference, rtol=1e-10, atol=1e-12 * size)
    assert not found.c[model.derivatives().zero_rows].round(9).any()

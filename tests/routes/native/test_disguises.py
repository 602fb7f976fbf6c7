"""The same problem as another user would write or start it has the same answer, for a like effort."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from planted import plant

import casadi_scp as scp

SEEDS = range(8)


def with_variable(case, cost, x0, lbx=-np.inf):
    extra = ca.SX.sym("extra")
    nlp = case.nlp | {"x": ca.vertcat(case.nlp["x"], extra), "f": case.nlp["f"] + cost(extra)}
    added = {"x0": x0, "lbx": lbx, "ubx": np.inf}
    return replace(case, nlp=nlp, args={key: np.r_[case.args[key], value] for key, value in added.items()})


def moved_origin(case, rng):
    x = case.nlp["x"]
    shift = np.round(10 ** rng.uniform(3, 6) * rng.normal(size=x.numel()))
    nlp = {key: value if key == "x" else ca.substitute(value, x, x - shift) for key, value in case.nlp.items()}
    args = {key: value + shift for key, value in case.args.items()}
    return replace(case, nlp=nlp, args=args, judge=lambda point: case.judge(point - shift))


def tiny_start(case, rng):
    return replace(case, args=case.args | {"x0": 10 ** rng.uniform(-17, -5) * case.args["x0"]})


def loose_bounds(case, rng):
    far = 10 ** rng.uniform(4, 18)
    return replace(case, args={key: np.clip(value, -far, far) for key, value in case.args.items()})


def constant_in_f(case, rng):
    return replace(case, nlp=case.nlp | {"f": case.nlp["f"] + 10 ** rng.uniform(3, 9)})


def heavy_term(case, rng):
    return with_variable(case, lambda extra: 10 ** rng.uniform(4, 9) * extra, x0=2, lbx=1)


def far_variable(case, rng):
    size = 10 ** rng.uniform(5, 10)
    return with_variable(case, lambda extra: (extra - size) ** 2, x0=size)


def unused_variable(case, rng):
    return with_variable(case, lambda extra: 0, x0=rng.normal())


def row_without_variables(case, rng):
    return replace(case, nlp=case.nlp | {"h": ca.vertcat(case.nlp["h"], 10 ** rng.uniform(-17, -14))})


def repeated_rows(case, rng):
    bounds = {"lbg": case.args["lbx"], "ubg": case.args["ubx"]}
    nlp = case.nlp | {"g": case.nlp["x"], "h": ca.repmat(case.nlp["h"], 2)}
    return replace(case, nlp=nlp, args=case.args | bounds)


@pytest.fixture(scope="module")
def plain():
    cases = [plant(seed) for seed in SEEDS]
    return [(case, scp.solve(case.nlp, case.cones, **case.args)) for case in cases]


@pytest.mark.parametrize(
    "disguise",
    [
        moved_origin,
        tiny_start,
        loose_bounds,
        constant_in_f,
        heavy_term,
        far_variable,
        unused_variable,
        row_without_variables,
        repeated_rows,
    ],
)
def test_a_disguise_changes_neither_the_answer_nor_much_the_effort(disguise, plain):
    efforts = []
    for seed, (case, first) in enumerate(plain):
        other = disguise(case, np.random.default_rng(seed))
        sol = scp.solve(other.nlp, other.cones, **other.args)
        excess, violation = other.judge(sol.x[: first.x.size])
        assert sol.success and excess < 1e-4 and violation < 1e-5, seed
        efforts.append(sol.iterations / first.iterations)
    assert np.exp(np.log(efforts).mean()) < 2

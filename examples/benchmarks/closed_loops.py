"""Closed loops that never settle: the velocity gets noise at every step, and a kick at every tenth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from case import Case
from problems import drone, quadruped

STEPS, KICK_EVERY, NOISE = 100, 10, 0.05
VELOCITY = slice(3, 6)


@dataclass
class Flown:
    states: list[np.ndarray] = field(default_factory=list)  # as measured before each solve
    solutions: list[Any] = field(default_factory=list)
    cost: float = 0.0  # the mean, over the steps, of the objective for holding that state and input
    excess: float = 0.0  # the most by which the actuators had to change an input


@dataclass
class Loop:
    """The parameter of the case is its first state. Its variables and rows come stage by stage."""

    build: Callable[[], Case]
    controls: int
    saturate: Callable[[np.ndarray], np.ndarray]  # what the actuators make of an input
    kick: float  # m/s, as a standard deviation

    @cached_property
    def case(self) -> Case:
        return self.build()

    @cached_property
    def _plant(self) -> ca.Function:
        """From a state and an input to the next state and the cost."""
        nlp, size = self.case.nlp, self.case.args["p"].size
        stage = nlp["x"][: size + self.controls]
        held = ca.repmat(stage, nlp["x"].numel() // stage.numel() + 1)[: nlp["x"].numel()]
        outputs = [stage[:size] - nlp["g"][:size], nlp["f"]]
        return ca.Function("plant", [stage], ca.substitute(outputs, [nlp["x"]], [held]))

    def fly(self, steps: int = STEPS, seed: int = 0, **options: Any) -> Flown:
        """Applies the first input of each warm solve, whatever its status. The start is solved in full."""
        case, rng, flown = self.case, np.random.default_rng(seed), Flown()
        solver, state = case.solver(**options), case.args["p"]
        solution = case.solver()(**case.args)
        for step in range(1, steps + 1):
            wanted = solution.x[state.size : state.size + self.controls]
            control = self.saturate(wanted)
            state, cost = (value.full().ravel() for value in self._plant(np.r_[state, control]))
            state[VELOCITY] += self.kick * (NOISE if step % KICK_EVERY else 1) * rng.normal(size=3)
            solution = solver(**case.args | {"x0": None, "p": state}, warm=solution)
            flown.states.append(state)
            flown.solutions.append(solution)
            flown.cost += cost.item() / steps
            flown.excess = max(flown.excess, np.abs(control - wanted).max())
        return flown


def within_cone(force: np.ndarray, slope: float) -> np.ndarray:
    vertical, sideways = max(force[2], 0.0), np.linalg.norm(force[:2])
    return np.r_[force[:2] * min(1.0, slope * vertical / (sideways or 1.0)), vertical]


def rotor_limits(thrust: np.ndarray) -> np.ndarray:
    thrust = within_cone(thrust, np.tan(np.radians(25)))
    return thrust * 14.0 / max(14.0, np.linalg.norm(thrust))


def ground_limits(forces: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [within_cone(force, 0.5) for force in np.minimum(forces.reshape(4, 3), [np.inf, np.inf, 160])]
    )


LOOPS = {
    "drone": Loop(drone, 3, rotor_limits, kick=0.8),
    "quadruped": Loop(lambda: quadruped(20, push=(0.6, 0.4, 0.2), friction=0.5), 12, ground_limits, kick=0.25),
}

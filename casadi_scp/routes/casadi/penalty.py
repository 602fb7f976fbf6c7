"""The function P that both algorithms minimise over the bounds on x, and its numbers at a point.

The scaled rows are r = (h, G), with the multipliers m = (lambda, Lambda) and Lambda = -sigma. For estimates of m,

    P(x) = f(x) + min over z of  mu Phi(z) + rho/2 ||r(x) + estimate/rho - (0, z)||^2.

At mu = 0 this is the augmented Lagrangian L_rho of Algorithm 1. At mu > 0 it is the augmented Lagrangian of subproblem
(16), minimised over the slack. The minimiser z is a proximal point, so it lies inside the cone whatever x is.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...model.evaluator import Expansion
from ...model.expressions import Vector


@dataclass(frozen=True)
class Penalty:
    """The parameters of P."""

    estimate: Vector  # of m, over r
    rho: float
    mu: float = 0.0
    weight: float = 1.0  # of f. It is 0 in restoration.

    @property
    def is_restoring(self) -> bool:
        return self.weight == 0

    def shifted(self, rows: Vector) -> Vector:
        """u = r + estimate / rho"""
        return rows + self.estimate / self.rho


@dataclass(frozen=True)
class Point:
    """P at one x. All but `expansion` is in scaled units, and all vectors but `x` and `gradient` are over r.

    There are three versions of m, which agree at a minimiser of P. The `implied` ones carry rho times the errors of r:
    its rounding, and its curvature along the last step. A Hessian at them would make the next step short.
    """

    x: Vector
    penalty: Penalty
    expansion: Expansion  # with the Hessian of the Lagrangian at `predicted`
    rows: Vector  # r
    terms: Vector  # the size of what adds up to each row, or to its cone block
    implied: Vector  # rho (u - (0, z)), as in step 2 of Algorithm 1. Lambda = mu grad Phi(z) holds exactly.
    predicted: Vector  # what the last step expected `implied` to become
    multipliers: Vector  # `implied` without those errors: see `ScaledProblem.penalize`. Verdicts rest on these.
    residual: Vector  # (h, G - z), which at mu = 0 is V of step 3 but for the sign of its second part
    gradient: Vector  # of the Lagrangian at `multipliers`: (7)
    stationarity: float  # its largest entry, allowing for the bounds on x

"""What every route hands back, and what it records on the way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model
from .certificate import Certificate

# In the order of the enumerations in runtime/scp.h.
STATUSES = (
    "solved",
    "almost_solved",
    "infeasible",
    "unbounded",
    "max_iter",
    "max_time",
    "not_finite",
    "stalled",
    "stopped",
)
PHASES = ("ipm", "al", "restoration")


@dataclass(frozen=True)
class Record:
    """One iteration, in the user's units. The vectors are given to a callback but not kept in `history`."""

    iteration: int
    phase: str
    f: float
    certificate: Certificate
    multiplier_norm: float
    mu: float  # 0 where no barrier is in use
    rho: float  # 0 where no penalty is in use
    step: float  # the length of the step that led here
    regularization: float  # the shift of the Hessian in that step
    x: Vector | None = None
    g: Vector | None = None
    lam_x: Vector | None = None
    lam_g: Vector | None = None

    @classmethod
    def from_row(cls, row: Sequence[float]) -> Record:
        """Reads a row laid out as `scp_record`: these fields in order, the certificate's spliced in."""
        iteration, phase, f, *residuals, multiplier_norm, mu, rho, step, regularization = row
        certificate = Certificate(*residuals)
        return cls(int(iteration), PHASES[int(phase)], f, certificate, multiplier_norm, mu, rho, step, regularization)

    def at(self, model: Model, x: Vector, c: Vector, multipliers: Vector) -> Record:
        """This record with copies of the iterate's vectors. `multipliers` are over [x; c]."""
        lam_x, lam_c = multipliers[: model.n_user], multipliers[model.n :]
        g, lam_g = c[model.g_rows], lam_c[model.g_rows]
        return replace(self, x=x[: model.n_user].copy(), g=g.copy(), lam_x=lam_x.copy(), lam_g=lam_g.copy())

    @property
    def violation(self) -> float:
        return max(self.certificate.equality_violation, self.certificate.cone_violation)

    @property
    def akkt(self) -> float:
        return max(self.certificate.stationarity, self.violation)

    @property
    def agp(self) -> float:
        return max(self.akkt, self.certificate.split_inside)

    @property
    def cakkt(self) -> float:
        return max(self.akkt, self.certificate.complementarity, self.certificate.equality_complementarity)

    @property
    def split_cakkt(self) -> float:
        return max(self.agp, self.certificate.split_outside, self.certificate.equality_complementarity)

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self, name)
        except AttributeError:
            return self.certificate[name]


@dataclass
class Outcome:
    """The best point of a solve, in the user's units. It holds numbers only, so it is cheap to pickle."""

    status: str
    x: Vector
    multipliers: Vector  # over [x; c]
    f: float
    c: Vector
    certificate: Certificate
    iterations: int
    history: list[Record] | Vector  # records, or the native route's rows
    recovered: bool = False  # a stalled run was followed by restoration
    cold_restart: bool = False  # a warm start was abandoned
    timings: dict[str, float] = field(default_factory=dict)
    units: Vector | None = None  # of [x; c; f], for the next warm start

    def records(self) -> list[Record]:
        history = self.history
        return history if isinstance(history, list) else [Record.from_row(row) for row in history.tolist()]


class Route(Protocol):
    """A method and a subsolver, built once for a model. `solve` may run in several threads at once."""

    def solve(self, instance: Instance) -> Outcome: ...

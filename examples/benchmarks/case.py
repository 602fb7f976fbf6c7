"""A solver-neutral description of a benchmark problem, and a small builder for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

import casadi_scp as scp


@dataclass
class Case:
    """`nlp` and `args` are what `casadi.nlpsol` takes; `cones` is the rest.

    A cone is the name of a `casadi_scp` constraint and its arguments, such as ("soc", t, v).
    """

    nlp: dict[str, Any]
    args: dict[str, Any]
    cones: list[tuple]
    convex: bool = False  # affine constraints and a linear or quadratic objective
    after_row: list[int] = field(default_factory=list)  # rows of g written before each cone
    staged: bool = False  # variables and rows are in the stage order that Fatrop needs
    best: float | None = None  # the objective to reach; of several local minima, the highest accepted
    accuracy: float = 1e-5  # relative, on `best`

    def constraints(self) -> list[Any]:
        """The cones as `casadi_scp` takes them."""
        return [getattr(scp, kind)(*parts) for kind, *parts in self.cones]

    def solver(self, **options: Any) -> scp.Solver:
        return scp.Solver(self.nlp, self.constraints(), **options)


def with_best(build: Callable[[], Case], best: float, accuracy: float = 1e-5) -> Callable[[], Case]:
    return lambda: replace(build(), best=best, accuracy=accuracy)


class Builder:
    """Collects variables and constraints in the order they are written."""

    def __init__(self) -> None:
        self._x, self._x0, self._lbx, self._ubx = [], [], [], []
        self._g, self._lbg, self._ubg = [], [], []
        self._p, self._p0 = [], []
        self._cones, self._after_row = [], []

    def var(self, n, guess=0.0, lb=-np.inf, ub=np.inf):
        x = ca.SX.sym(f"x{len(self._x)}", n)
        self._x.append(x)
        for store, value in ((self._x0, guess), (self._lbx, lb), (self._ubx, ub)):
            store.extend(np.broadcast_to(np.asarray(value, float), n))
        return x

    def symmetric(self, n, guess):
        rows, cols = np.tril_indices(n)
        entries = self.var(len(rows), np.asarray(guess)[rows, cols])
        matrix = ca.SX(n, n)
        for k, (i, j) in enumerate(zip(rows.tolist(), cols.tolist(), strict=True)):
            matrix[i, j] = matrix[j, i] = entries[k]
        return matrix

    def param(self, value):
        self._p0.extend(value)
        self._p.append(ca.SX.sym(f"p{len(self._p)}", len(value)))
        return self._p[-1]

    def between(self, lb, expr, ub):
        self._g.append(ca.vec(expr))
        self._lbg.extend([lb] * expr.numel())
        self._ubg.extend([ub] * expr.numel())

    def zero(self, expr):
        self.between(0.0, expr, 0.0)

    def nonneg(self, expr):
        self.between(0.0, expr, np.inf)

    def cone(self, kind, *parts):
        self._cones.append((kind, *map(ca.SX, parts)))
        self._after_row.append(len(self._lbg))

    def minimize(self, f, **flags) -> Case:
        nlp = {"x": ca.vertcat(*self._x), "f": f, "g": ca.vertcat(ca.SX(0, 1), *self._g)}
        args = {"x0": self._x0, "lbx": self._lbx, "ubx": self._ubx, "lbg": self._lbg, "ubg": self._ubg}
        if self._p:
            nlp["p"], args["p"] = ca.vertcat(*self._p), self._p0
        args = {key: np.array(value, float) for key, value in args.items()}
        return Case(nlp, args, self._cones, after_row=self._after_row, **flags)


def lower(matrix):
    """The entries on and below the diagonal, in the order of `Builder.symmetric`."""
    return ca.vertcat(*(matrix[i, j] for i in range(matrix.size1()) for j in range(i + 1)))


def rk4(ode, x, dt):
    k1 = ode(x)
    k2 = ode(x + dt / 2 * k1)
    k3 = ode(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + ode(x + dt * k3))

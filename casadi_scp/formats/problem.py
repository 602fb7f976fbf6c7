"""A file's problem as CasADi expressions."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ..algebra import PSD, Cone
from ..model.expressions import from_sparse
from ..model.model import SYMBOLIC_WORK
from .lines import Integers
from .program import Program


class Problem:
    """What `read` returns. Solve it with `solve(problem.nlp, problem.cones, **problem.args)`."""

    def __init__(self, program: Program) -> None:
        self._sign = -1.0 if program.maximize else 1.0
        cost = self._sign * program.objective
        with SYMBOLIC_WORK:
            x = ca.MX.sym("x", program.lower.size)
            self.nlp: dict[str, Any] = {"x": x, "f": ca.dot(ca.DM(cost[:-1].tolist()), x) + float(cost[-1])}
            if count := program.equalities.shape[0]:
                self.nlp["h"] = _affine(program.equalities, x, np.arange(count))
            if program.conic.shape[0]:
                self.nlp["G"] = _affine(program.conic, x, _rows_outside_matrices(program.cones))
        self.cones: list[Cone] = program.cones
        self.args: dict[str, Any] = {"lbx": program.lower, "ubx": program.upper}

    def objective(self, solution: Any) -> float:
        """The file's objective at `solution`. It is `-solution.f` if the file maximises."""
        return 0.0 + self._sign * float(solution["f"])  # adding zero turns -0.0 into 0.0

    def __repr__(self) -> str:
        equalities = self.nlp["h"].numel() if "h" in self.nlp else 0
        return f"Problem({self.nlp['x'].numel()} variables, {equalities} equalities, {len(self.cones)} cones)"


def _rows_outside_matrices(cones: list[Cone]) -> Integers:
    is_outside = np.array([not isinstance(cone, PSD) for cone in cones])
    return np.flatnonzero(is_outside.repeat([cone.dim for cone in cones]))


def _affine(matrix: sparse.csc_matrix, x: ca.MX, always_stored: Integers) -> ca.MX:
    """matrix @ (x, 1) as one sparse product and a constant, which the model reads back without differentiating.

    Other rows than `always_stored` are left out where they are zero, so a large sparse matrix inequality takes room
    for its entries alone.
    """
    entries = matrix.tocoo()
    entries.eliminate_zeros()
    stored = np.union1d(entries.row, always_stored)
    places = stored.searchsorted(entries.row), entries.col
    packed = sparse.csc_matrix((entries.data, places), (stored.size, matrix.shape[1]))
    values = ca.mtimes(from_sparse(packed[:, :-1]), x) + ca.DM(packed[:, -1].toarray().ravel().tolist())
    return ca.sparsity_cast(values, ca.Sparsity(matrix.shape[0], 1, [0, stored.size], stored.tolist()))

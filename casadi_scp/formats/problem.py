"""A file's problem as CasADi expressions."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ..algebra import Cone
from ..model.expressions import from_sparse
from ..model.model import SYMBOLIC_WORK
from .program import Program


class Problem:
    """What `read` returns. Solve it with `solve(problem.nlp, problem.cones, **problem.args)`."""

    def __init__(self, program: Program) -> None:
        self._sign = -1.0 if program.maximize else 1.0
        cost = self._sign * program.objective
        with SYMBOLIC_WORK:
            x = ca.MX.sym("x", program.lower.size)
            self.nlp: dict[str, Any] = {"x": x, "f": ca.dot(ca.DM(cost[:-1].tolist()), x) + float(cost[-1])}
            for key, matrix in (("h", program.equalities), ("G", program.conic)):
                if matrix.shape[0]:
                    self.nlp[key] = _affine(matrix, x)
        self.cones: list[Cone] = program.cones
        self.args: dict[str, Any] = {"lbx": program.lower, "ubx": program.upper}

    def objective(self, solution: Any) -> float:
        """The file's objective at `solution`. It is `-solution.f` if the file maximises."""
        return 0.0 + self._sign * float(solution["f"])  # adding zero turns -0.0 into 0.0

    def __repr__(self) -> str:
        equalities = self.nlp["h"].numel() if "h" in self.nlp else 0
        return f"Problem({self.nlp['x'].numel()} variables, {equalities} equalities, {len(self.cones)} cones)"


def _affine(matrix: sparse.csc_matrix, x: ca.MX) -> ca.MX:
    """One sparse product and a constant, which the model reads back as a matrix without differentiating.

    Rows that are zero are not stored, so a large sparse matrix takes room for its entries alone.
    """
    entries = matrix.tocoo()
    entries.eliminate_zeros()
    used, row = np.unique(entries.row, return_inverse=True)
    packed = sparse.csc_matrix((entries.data, (row, entries.col)), (used.size, matrix.shape[1]))
    values = ca.mtimes(from_sparse(packed[:, :-1]), x) + ca.DM(packed[:, -1].toarray().ravel().tolist())
    return ca.sparsity_cast(values, ca.Sparsity(matrix.shape[0], 1, [0, used.size], used.tolist()))

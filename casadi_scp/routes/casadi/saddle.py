"""Whether a solution is a saddle or a maximum, to which a symmetric start can lead straight."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...algebra.spectrum import Blocks
from .convexity import factor_with_inertia
from .problem import ScaledProblem
from .progress import Candidate

_SADDLE_SHIFT = 1e-3  # a curvature below minus this shows a saddle, and not rounding
_GIVE = 1e-8  # an active constraint or bound has the curvature 1 / _GIVE
_LEAST_PIVOT = 1e-12  # for an inactive row


def is_saddle(problem: ScaledProblem, solution: Candidate) -> bool:
    """Whether H + B + J' W J has an eigenvalue below -_SADDLE_SHIFT.

    H is the Hessian of the Lagrangian, and J the Jacobian of r. B and W are each multiplier over its slack, for the
    bounds and for r. With S the slopes of the penalty at rho = 1, W is S / (1 - S + _GIVE). A dense row would fill the
    matrix, so it is tested as a Schur complement.
    """
    layout, scaling, point = problem.layout, problem.scaling, solution.expansion
    x, n = point.x / scaling.x_unit, point.x.size
    pressure = solution.multipliers[:n] * scaling.x_unit * scaling.objective
    distance = np.where(pressure < 0, x - problem.lower, problem.upper - x)
    of_bounds = np.where(pressure == 0, 0.0, np.abs(pressure) / distance)
    of_bounds = np.where(problem.lower == problem.upper, np.inf, of_bounds).clip(max=1 / _GIVE)
    hessian = sparse.csc_matrix((problem.hessian(point), point.hessian.indices, point.hessian.indptr), (n, n))
    curvature = sparse.csc_matrix(hessian + sparse.diags(of_bounds + _SADDLE_SHIFT))
    if not point.is_finite or factor_with_inertia(curvature, 0):
        return False
    if not (size := layout.source.size):
        return True

    envelope = layout.envelope(problem.rows(point.c) + problem.from_user(solution.multipliers), 0.0)
    S = _slope_matrix(envelope.slopes(envelope.excess), layout.conic.start, size)
    SJ = S @ sparse.diags(problem.factor) @ point.jacobian.tocsr()[layout.source] @ sparse.diags(scaling.x_unit)
    corner = S - S @ S + _GIVE * S + _LEAST_PIVOT * sparse.identity(size)
    return factor_with_inertia(sparse.bmat([[curvature, SJ.T], [SJ, -corner]], "csc"), size) is None


def _slope_matrix(slopes: list[Blocks], equalities: int, size: int) -> sparse.csr_matrix:
    """Over r: ones for the leading `equalities`, and then the blocks."""
    matrix = sparse.diags(1.0 * (np.arange(size) < equalities), format="csr")
    for coordinates, values in slopes:
        row, column = np.broadcast_arrays(equalities + coordinates[:, :, None], equalities + coordinates[:, None, :])
        matrix += sparse.csr_matrix((values.ravel(), (row.ravel(), column.ravel())), (size, size))
    return matrix

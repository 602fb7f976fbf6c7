"""Whether a solution is a saddle or a maximum, to which a symmetric start can lead straight."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...algebra.spectrum import Blocks
from .convexity import factor_with_inertia
from .penalty import Penalty
from .problem import ScaledProblem
from .progress import Candidate

_SADDLE_SHIFT = 1e-3  # a curvature below minus this shows a saddle, and not rounding
_RHO = 1e6  # holds the active constraints
_MOST_BOUND_CURVATURE = 1e12
_LEAST_SLOPE = 1e-12  # keeps a pivot for each inactive row


def is_saddle(problem: ScaledProblem, solution: Candidate) -> bool:
    """Whether the Hessian of L_rho, H + B + J' W J, has an eigenvalue below -_SADDLE_SHIFT.

    W is the Hessian of the penalty in r, and B holds each bound's multiplier over its distance. A dense row would fill
    that matrix, so it is tested as the Schur complement of [H + B, J' W; W J, -W].
    """
    layout, scaling, point = problem.layout, problem.scaling, solution.expansion
    x, n = point.x / scaling.x_unit, point.x.size
    pressure = solution.multipliers[:n] * scaling.x_unit * scaling.objective
    distance = np.where(pressure < 0, x - problem.lower, problem.upper - x)
    of_bounds = np.where(pressure == 0, 0.0, np.abs(pressure) / distance)
    of_bounds = np.where(problem.lower == problem.upper, np.inf, of_bounds).clip(max=_MOST_BOUND_CURVATURE)
    hessian = sparse.csc_matrix((problem.hessian(point), point.hessian.indices, point.hessian.indptr), (n, n))
    curvature = sparse.csc_matrix(hessian + sparse.diags(of_bounds + _SADDLE_SHIFT))
    if not point.is_finite or factor_with_inertia(curvature, 0):
        return False

    penalty = Penalty(problem.from_user(solution.multipliers), _RHO)
    envelope = layout.envelope(penalty.shifted(problem.rows(point.c)), 0.0)
    W = _RHO * _slope_matrix(envelope.slopes(envelope.excess), layout.conic.start, layout.source.size)
    WJ = W @ sparse.diags(problem.factor) @ point.jacobian.tocsr()[layout.source] @ sparse.diags(scaling.x_unit)
    return factor_with_inertia(sparse.bmat([[curvature, WJ.T], [WJ, -W]], "csc"), W.shape[0]) is None


def _slope_matrix(slopes: list[Blocks], equalities: int, size: int) -> sparse.csr_matrix:
    """Over r: ones for the leading `equalities`, and then the blocks."""
    matrix = sparse.diags((np.arange(size) < equalities) + _LEAST_SLOPE, format="csr")
    for coordinates, values in slopes:
        row, column = np.broadcast_arrays(equalities + coordinates[:, :, None], equalities + coordinates[:, None, :])
        matrix += sparse.csr_matrix((values.ravel(), (row.ravel(), column.ravel())), (size, size))
    return matrix

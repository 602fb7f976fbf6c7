"""Nondegeneracy (Definition 3.1), Robinson's condition (Definition 6.1) and strict complementarity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ..algebra.arrays import quiet
from ..model.expressions import Vector, from_vector
from ..model.instance import read_instance
from ..model.model import SYMBOLIC_WORK, Model
from .form import Point
from .linear import ShiftedSystem, diagonal, multiplication
from .outcome import Route
from .refinement import NEGLIGIBLE, Refinement, settled

_INDEPENDENT, _INTERIOR = 1e-7, 1e-6  # the least singular value, and the least depth, that are not zero
_STEADY = 1e-3  # a margin is taken as it is if the last step changed its data by less than this share of it
_MOST_ITERATIONS, _LEVEL = 30, 0.999  # inverse iteration ends when its value keeps this share
_BALANCE = 1e-4  # keeps the pivots off the identity block, whose elimination would square the condition number


@dataclass(frozen=True, repr=False)
class Qualifications:
    """Three verdicts, each with its margin. Margins have no units: near 1 is comfortable, and 0 is a failure."""

    nondegenerate: bool
    robinson: bool
    strictly_complementary: bool
    nondegeneracy_margin: float
    robinson_margin: float
    complementarity_margin: float

    def __repr__(self) -> str:
        return (
            "Qualifications(\n"
            f"  nondegenerate           {self.nondegenerate!s:5}  margin {self.nondegeneracy_margin:.1e}\n"
            f"  robinson                {self.robinson!s:5}  margin {self.robinson_margin:.1e}\n"
            f"  strictly_complementary  {self.strictly_complementary!s:5}  margin {self.complementarity_margin:.1e}\n)"
        )


@quiet
def qualify(refinement: Refinement, route_for: Callable[[Model], Route]) -> tuple[Qualifications, list[str]]:
    """The verdicts, and any reasons to doubt them."""
    if not refinement.point.finite:
        return Qualifications(False, False, False, np.nan, np.nan, np.nan), ["the model is not finite at this point"]
    doubts = []
    if refinement.status not in ("solved", "almost_solved"):
        doubts.append(f"the status is {refinement.status!r}, and they are defined at a solution")
    if refinement.weak and refinement.form.model.n_user < refinement.form.model.n:
        doubts.append("a split matrix is judged by its cliques, which can fail where the whole matrix does not")

    independence = _at_limit(refinement, lambda point: _independence(refinement, point))
    nondegenerate = independence > _INDEPENDENT

    # Robinson's condition: Dh is onto, and a direction along h = 0 leads inside the cone. Nondegeneracy implies it.
    surjectivity = _at_limit(refinement, lambda point: _surjectivity(point.jacobian[: refinement.form.equalities]))
    depth = 0.0
    if nondegenerate or surjectivity > _INDEPENDENT:
        doubts_of_depth = [] if nondegenerate else doubts  # they count only where the verdict rests on the depth
        depth = _at_limit(refinement, lambda point: _depth(refinement, point, route_for, doubts_of_depth))

    complementarity = float(refinement.margins.min(initial=1.0))
    qualifications = Qualifications(
        nondegenerate=nondegenerate,
        robinson=nondegenerate or depth > _INTERIOR,
        strictly_complementary=complementarity > NEGLIGIBLE,
        nondegeneracy_margin=independence,
        robinson_margin=min(surjectivity, depth),
        complementarity_margin=complementarity,
    )
    return qualifications, doubts


def _at_limit(refinement: Refinement, margin: Callable[[Point], float]) -> float:
    """A margin at the solution itself. Near that of x^2 <= 0, for one, the gradient is small but never zero."""
    point, neighbour = refinement.point, refinement.neighbour
    value = margin(point)
    overlaps = slice(refinement.form.model.n_user, None)  # they need not be unique, and so need not settle
    drift = point.jacobian[:, overlaps] @ (point.x - neighbour.x)[overlaps]
    change = np.r_[(point.jacobian - neighbour.jacobian).data, point.rows - neighbour.rows - drift]
    if value > _INDEPENDENT and np.abs(change).max(initial=0.0) > _STEADY * value:
        value = float(settled(value, margin(neighbour)))
    return min(1.0, value)


def _inactive_part(refinement: Refinement, point: Point) -> Vector:
    """The idempotent on the positive eigenvalues of G. It lies inside the same face of the cone as G does."""
    form = refinement.form
    return form.cone.spectral_map(form.in_cone(point.rows), lambda _: refinement.inactive)


def _independence(refinement: Refinement, point: Point) -> float:
    """The least singular value of the Jacobian of h and of G's part that is normal to the tangent cone's lineality."""
    form, inactive = refinement.form, _inactive_part(refinement, point)
    active = form.cone.identity() - inactive

    def restrict(v: Vector) -> Vector:
        return np.r_[v[: form.equalities], form.cone.quadratic_representation(active, form.in_cone(v))]

    if not form.equalities and refinement.inactive.all():
        return 1.0
    return _least_singular_value(
        point.jacobian, multiplication(form.cone, inactive, np.zeros(form.equalities)), restrict
    )


def _surjectivity(jacobian: sparse.csr_matrix) -> float:
    """The least singular value of a matrix with no more rows than columns, and otherwise 0."""
    rows = jacobian.shape[0]
    return _least_singular_value(jacobian, sparse.csr_matrix((rows, rows)), lambda v: v) if rows else 1.0


def _least_singular_value(
    jacobian: sparse.csr_matrix, penalty: sparse.csr_matrix, restrict: Callable[[Vector], Vector]
) -> float:
    """The least |J'v| over unit v in the null space of `penalty`, by inverse iteration on JJ' + penalty.

    `restrict` projects onto that null space. The matrix is the Schur complement of the one that is factored.
    """
    m, n = jacobian.shape
    system = ShiftedSystem(
        sparse.bmat([[_BALANCE * sparse.identity(n), jacobian.T], [jacobian, -penalty / _BALANCE]], "csr"),
        diagonal(np.r_[np.zeros(n), np.full(m, -0.1 * _INDEPENDENT**2 / _BALANCE)]),
    )
    v, value = restrict(np.random.default_rng(0).normal(size=m)), np.inf
    for _ in range(_MOST_ITERATIONS):
        v = restrict(system.solve_shifted(np.r_[np.zeros(n), v])[n:])
        v /= np.linalg.norm(v)
        value, last = float(np.linalg.norm(jacobian.T @ v)), value
        if not value < _LEVEL * last:
            break
    return value if np.isfinite(value) else 0.0


def _depth(refinement: Refinement, point: Point, route_for: Callable[[Model], Route], doubts: list[str]) -> float:
    """The largest t with Dh d = 0 and G + DG d - t e in K for some |d| <= 1, with G's positive eigenvalues set to 1."""
    if refinement.inactive.all():
        return 1.0
    form, n = refinement.form, point.x.size
    inactive, nothing = _inactive_part(refinement, point), np.zeros(form.equalities)
    matrix = sparse.hstack([point.jacobian, -np.r_[nothing, form.cone.identity()][:, None]], "csc")
    matrix.sort_indices()
    with SYMBOLIC_WORK:
        pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
        unknowns = ca.MX.sym("d_and_t", n + 1)
        rows = ca.DM(pattern, from_vector(matrix.data)) @ unknowns + from_vector(np.r_[nothing, inactive])
        h, G = ca.vertsplit(rows, [0, form.equalities, matrix.shape[0]])
        program = Model({"x": unknowns, "f": -unknowns[n], "h": h, "G": G}, form.cone)
        route = route_for(program)
    outcome = route.solve(read_instance(program, {"lbx": -1.0, "ubx": 1.0}))
    # The depth that the direction really reaches, whatever the solver thinks of it.
    reached = point.jacobian @ outcome.x[:n]
    depth = form.cone.eigenvalues(inactive + form.in_cone(reached)).min()
    depth -= np.abs(reached[: form.equalities]).max(initial=0.0)
    if not depth > _INTERIOR and outcome.status not in ("solved", "almost_solved"):
        doubts.append(f"the cone program behind Robinson's condition ended with the status {outcome.status!r}")
    return float(depth) if depth > 0 else 0.0

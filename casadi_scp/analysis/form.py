"""One instance in the paper's form, h = 0 and G in K, and in units that its solution suggests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..algebra import Nonnegative, Product
from ..model.evaluator import Evaluator, Expansion
from ..model.expressions import Indices, Vector
from ..model.instance import Instance
from ..model.model import SYMBOLIC_WORK, Model
from .linear import ShiftedSystem, diagonal, multiplication, reciprocal, row_maxima
from .outcome import Outcome
from .rows import Rows, values_of

_SHORTEST = 1e-6  # the length that stands in for x = 0
_WIDEST = 1e3  # a variable's unit is at most this many times its size
_SHARE = 1e-3  # of the largest work, for a variable's size to count as typical
_BALANCING_PASSES = 12
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-11, 1e-12  # give a singular KKT matrix factors
_SPECK, _SPECK_SHARE = 1e-20, 1e-15  # the second is of a block's norm, so that rounding does not absorb it


@dataclass(frozen=True)
class Point:
    """A point of a `StandardForm`, in its units. The Lagrangian is f - duals . rows."""

    x: Vector
    duals: Vector  # -lambda, then sigma
    rows: Vector  # h, then G
    gradient: Vector  # of f
    jacobian: sparse.csr_matrix  # of the rows
    hessian: sparse.csr_matrix  # of the Lagrangian

    @cached_property
    def finite(self) -> bool:
        arrays = self.x, self.duals, self.rows, self.gradient, self.jacobian.data, self.hessian.data
        return all(np.isfinite(array).all() for array in arrays)


class StandardForm:
    """The rows are the equalities, then each finite side of the other bounds, then the user's cones as written.

    Row k is weights[k] * sign[k] * ([x; c][source[k]] - bound[k]), and its multiplier is one of `duals`.

    Attributes:
        equalities: How many rows are h. The rest are G, in `cone`.
        selection: (rows, n + m). Takes [x; c] to the rows, up to a constant.
        bound_selection: (rows, 2 (n + n_g)). Takes [lower; upper] to minus that constant.
        x_unit, f_unit: The units of x and of f.
        start: The solver's own point.
    """

    def __init__(self, model: Model, instance: Instance, outcome: Outcome) -> None:
        self.model = model
        with SYMBOLIC_WORK:
            self._evaluator = Evaluator(model.exact_derivatives(), instance.p)
        self._user_rows = Rows(model, instance)
        source, sign, bound, self.equalities = _list_rows(self._user_rows)
        sides = slice(self.equalities, source.size - model.cone.dim)
        self._source, self.cone = source, Product([Nonnegative(sides.stop - sides.start), *model.cone.cones])

        # In the user's units.
        signed = sparse.csr_matrix((sign, (np.arange(source.size), source)), (source.size, model.n + model.m))
        point = self._expand(outcome.x, outcome.multipliers[model.n :])
        rows = signed @ values_of(point) - sign * bound
        duals = -(signed @ outcome.multipliers)
        duals[sides] = duals[sides].clip(min=0)  # a row's one multiplier belongs to one of its sides

        slopes = abs(signed @ _with_identity(point))
        self.x_unit, self.f_unit = _units_at(point, slopes.T @ self._envelope(duals))
        weights = self._row_weights(np.maximum(np.abs(rows), row_maxima(slopes @ diagonal(self.x_unit))))
        self.selection, self._offset = diagonal(weights) @ signed, weights * sign * bound
        self.start = self._scaled(point, duals / (self.f_unit * weights))

        # Of two equal bounds, the one that the multiplier pushes against moves the row, as in nlpsol.
        n_bounded = model.n + model.n_g
        (bounded,) = np.nonzero(source < n_bounded)
        is_upper = np.where(bounded < self.equalities, duals[bounded] < 0, sign[bounded] < 0)
        places = bounded, source[bounded] + n_bounded * is_upper
        self.bound_selection = sparse.csr_matrix(((sign * weights)[bounded], places), (source.size, 2 * n_bounded))

    def at(self, x: Vector, duals: Vector) -> Point:
        """The point with these duals, and with the x that is nearest to this one within its bounds."""
        return self._scaled(self._expand(self.user_x(x), self.multipliers(duals)[self.model.n :]), duals)

    def user_x(self, x: Vector) -> Vector:
        """x in the user's units and within its bounds, beyond which the model may be undefined."""
        return (self.x_unit * x).clip(self._user_rows.lower[: x.size], self._user_rows.upper[: x.size])

    def derivatives(self, x: Vector) -> tuple[Vector, sparse.csc_matrix]:
        """The gradient of f and the Jacobian of c, in the user's units."""
        point = self._evaluator.expand(self.user_x(x))
        return point.gradient, point.jacobian

    def multipliers(self, duals: Vector) -> Vector:
        """The user's multipliers, over [x; c]."""
        return -self.f_unit * (self.selection.T @ duals)

    def in_cone(self, rows: Vector) -> Vector:
        """G from the rows, or sigma from the duals."""
        return rows[self.equalities :]

    def residual(self, point: Point) -> Vector:
        """The KKT conditions as equations: grad L, h and sigma∘G."""
        products = self.cone.product(self.in_cone(point.duals), self.in_cone(point.rows))
        return np.r_[point.gradient - point.jacobian.T @ point.duals, point.rows[: self.equalities], products]

    def linearize(
        self, point: Point, G: Vector, sigma: Vector, overlap_damping: float = 0.0
    ) -> tuple[ShiftedSystem, sparse.csr_matrix]:
        """The Jacobian of `residual` in (x, duals), and that of its lower part in the rows, at this G and sigma.

        The first is [H, -J'; L(sigma) J, L(G)], where L(u) is the matrix of v -> u∘v. On the equalities, L(sigma) is 1
        and L(G) is 0. The second is L(sigma). `overlap_damping` adds to the shift of the overlap variables.
        """
        in_rows = multiplication(self.cone, sigma, np.ones(self.equalities))
        # Where G and sigma both vanish, the speck leaves the constraint inactive instead of undetermined.
        speck = (_SPECK + _SPECK_SHARE * self.cone.block_norms(G)).repeat(self.cone.block_sizes)
        in_duals = multiplication(self.cone, G + speck * self.cone.identity(), np.zeros(self.equalities))
        matrix = sparse.bmat([[point.hessian, -point.jacobian.T], [in_rows @ point.jacobian, in_duals]], "csr")
        primal_shift = _PRIMAL_SHIFT + overlap_damping * (np.arange(point.x.size) >= self.model.n_user)
        shift = sparse.block_diag([diagonal(primal_shift), _DUAL_SHIFT * in_rows], "csr")
        return ShiftedSystem(matrix, shift), in_rows

    def describe(self, eigenvalue: int) -> str:
        """The user's name for the constraint that an eigenvalue of G belongs to."""
        firsts = np.cumsum([0, *(cone.rank for cone in self.cone.cones)])  # the first eigenvalue of each factor
        factor = int(np.searchsorted(firsts, eigenvalue, side="right")) - 1
        # Eigenvalue k of an orthant is its row k. For any other cone, each of its rows gives the same name.
        row = int(self._source[self.equalities + self.cone.offsets[factor] + eigenvalue - firsts[factor]])
        return f"the bound on x[{row}]" if row < self.model.n else self.model.describe_block(row - self.model.n)

    def _expand(self, x: Vector, y: Vector) -> Expansion:
        """In the user's units. `y` holds the multipliers of c."""
        return self._user_rows.without_curvature_on_bounds(self._evaluator.expand(x, y))

    def _scaled(self, point: Expansion, duals: Vector) -> Point:
        x_unit = diagonal(self.x_unit)
        return Point(
            x=point.x / self.x_unit,
            duals=duals,
            rows=self.selection @ values_of(point) - self._offset,
            gradient=self.x_unit * point.gradient / self.f_unit,
            jacobian=self.selection @ _with_identity(point) @ x_unit,
            hessian=x_unit @ point.hessian @ x_unit / self.f_unit,
        )

    def _spread(self, logarithms: Vector) -> Vector:
        """From logarithms on the diagonal of each block, sqrt(a_i a_j) at (i, j): the scalings that keep the cone."""
        return np.exp(self.cone.product(np.where(self.cone.identity(), logarithms, 0.0), np.ones(self.cone.dim)))

    def _envelope(self, duals: Vector) -> Vector:
        """A bound on each multiplier that does not vanish by a chance of symmetry."""
        sizes = np.abs(duals)
        return np.r_[sizes[: self.equalities], self._spread(np.log(self.in_cone(sizes) + 1e-300))]

    def _row_weights(self, sizes: Vector) -> Vector:
        """Weights that bring the rows to size 1. Each row and column of a matrix has a unit of its own.

        The diagonal of M∘M holds the squared norms of the rows of M, so each pass divides row and column i by the
        root of that norm.
        """
        logarithms = np.zeros(self.cone.dim)
        for _ in range(_BALANCING_PASSES):
            scaled = self._spread(logarithms) * self.in_cone(sizes)
            logarithms += 0.5 * np.log(reciprocal(self.cone.product(scaled, scaled)))
        return np.r_[reciprocal(sizes[: self.equalities]), self._spread(logarithms)]


def _list_rows(rows: Rows) -> tuple[Indices, Vector, Vector, int]:
    """`source`, `sign` and `bound` of a `StandardForm`, and its number of equalities."""
    first_in_cone = rows.n + rows.model.cone_rows.start
    lower, upper, is_equality = rows.lower[:first_in_cone], rows.upper[:first_in_cone], rows.is_equality[:first_in_cone]
    equal = np.flatnonzero(is_equality)
    low, high = (np.flatnonzero(~is_equality & np.isfinite(side)) for side in (lower, upper))
    conic = np.arange(first_in_cone, rows.n + rows.m)
    sign = np.repeat([1.0, -1.0, 1.0], [equal.size + low.size, high.size, conic.size])
    bound = np.r_[lower[equal], lower[low], upper[high], np.zeros(conic.size)]
    return np.r_[equal, low, high, conic], sign, bound, equal.size


def _units_at(point: Expansion, constraint_forces: Vector) -> tuple[Vector, float]:
    """The units of x and of f.

    That of f is the most work that the Lagrangian's terms do over any variable's value. That of a variable is the step
    over which its own terms do as much.
    """
    force, stiffness = np.abs(point.gradient) + constraint_forces, np.abs(point.hessian.diagonal())
    size = np.abs(point.x) + _SHORTEST
    work = force * size + stiffness * size**2
    f_unit = float(work.max()) or 1.0
    # A variable on which little force acts has no such step, and borrows the typical size of the others.
    typical = np.exp(np.log(size[~(work < _SHARE * work.max())]).mean())
    return 1 / (force / f_unit + np.sqrt(stiffness / f_unit) + 1 / (_WIDEST * (size + typical))), f_unit


def _with_identity(point: Expansion) -> sparse.csr_matrix:
    """The Jacobian of [x; c]."""
    return sparse.vstack([sparse.identity(point.x.size), point.jacobian], "csr")

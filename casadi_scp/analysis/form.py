"""One instance in the paper's form, h = 0 and G in K, and in units that its solution suggests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..algebra import Nonnegative, Product
from ..model.evaluator import Evaluator, Expansion
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import SYMBOLIC_WORK, Model
from .linear import ShiftedSystem, diagonal, multiplication, reciprocal, row_maxima
from .outcome import Outcome

_SHORTEST = 1e-6  # the length that stands in for x = 0
_WIDEST = 1e3  # a variable's unit is at most this many times its size
_SHARE = 1e-3  # of the largest work, for a variable's size to count as typical
_BALANCING_PASSES = 12
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-11, 1e-12


@dataclass(frozen=True)
class Point:
    """A point of a `StandardForm`, in its units. The Lagrangian is f - duals . rows."""

    x: Vector
    duals: Vector
    rows: Vector  # h, then G
    gradient: Vector
    jacobian: sparse.csr_matrix
    hessian: sparse.csr_matrix

    @cached_property
    def finite(self) -> bool:
        arrays = self.x, self.duals, self.rows, self.gradient, self.jacobian.data, self.hessian.data
        return all(np.isfinite(array).all() for array in arrays)


class StandardForm:
    """The rows are the equalities, then each finite side of the other bounds, then the user's cones as written.

    Attributes:
        selection: Takes [x; c] to the rows, up to a constant.
        bound_selection: Takes [lower; upper] to minus that constant.
        lengths, energy: The units of x and of f.
        start: The solver's own point.
    """

    def __init__(self, model: Model, instance: Instance, outcome: Outcome) -> None:
        self.model = model
        with SYMBOLIC_WORK:
            self._evaluator = Evaluator(model.exact_derivatives(), instance.p)
        y, n, count = outcome.multipliers, model.n, instance.lower.size
        lower, upper = (np.r_[bound, np.zeros(model.n_h)] for bound in (instance.lower, instance.upper))
        equal, low, high = (
            np.flatnonzero(mask)
            for mask in (lower == upper, (lower < upper) & (lower > -np.inf), (lower < upper) & (upper < np.inf))
        )
        self.equalities = equal.size
        self.cone = Product([Nonnegative(low.size + high.size), *model.cone.cones])
        self._source = source = np.r_[equal, low, high, lower.size + np.arange(model.cone.dim)]
        sign = np.repeat([1.0, -1.0, 1.0], [equal.size + low.size, high.size, model.cone.dim])
        selection = sparse.csr_matrix((sign, (np.arange(source.size), source)), (source.size, y.size))
        offset = sign * np.r_[lower[equal], lower[low], upper[high], np.zeros(model.cone.dim)]
        duals = -(selection @ y)
        sides = slice(equal.size, source.size - model.cone.dim)
        duals[sides] = duals[sides].clip(min=0)

        point = self._evaluator.expand(outcome.x, y[n:])
        jacobian = abs(selection @ _with_identity(point))
        self.lengths, self.energy = self._units(point, jacobian.T @ self._envelope(duals))
        rows = selection @ np.r_[point.x, point.c] - offset
        weights = self._row_weights(np.maximum(np.abs(rows), row_maxima(jacobian @ diagonal(self.lengths))))
        self.selection, self._offset = diagonal(weights) @ selection, weights * offset
        self.start = self._scaled(point, duals / (self.energy * weights))

        # Of two equal bounds, the one that the multiplier pushes against moves the row, as in nlpsol.
        (bounded,) = np.nonzero(source < count)
        is_upper = np.where(bounded < equal.size, duals[bounded] < 0, sign[bounded] < 0)
        self.bound_selection = sparse.csr_matrix(
            ((sign * weights)[bounded], (bounded, source[bounded] + count * is_upper)), (source.size, 2 * count)
        )

    def at(self, x: Vector, duals: Vector) -> Point:
        return self._scaled(self._evaluator.expand(self.lengths * x, self.multipliers(duals)[self.model.n :]), duals)

    def derivatives(self, x: Vector) -> tuple[Vector, sparse.csc_matrix]:
        """The gradient of f and the Jacobian of c, in the user's units."""
        point = self._evaluator.expand(self.lengths * x)
        return point.gradient, point.jacobian

    def multipliers(self, duals: Vector) -> Vector:
        """The user's multipliers, over [x; c]."""
        return -self.energy * (self.selection.T @ duals)

    def in_cone(self, rows: Vector) -> Vector:
        return rows[self.equalities :]

    def residual(self, point: Point) -> Vector:
        """The KKT conditions as equations: grad L, h and sigma∘G."""
        products = self.cone.product(self.in_cone(point.duals), self.in_cone(point.rows))
        return np.r_[point.gradient - point.jacobian.T @ point.duals, point.rows[: self.equalities], products]

    def linearize(self, point: Point, G: Vector, sigma: Vector) -> tuple[ShiftedSystem, sparse.csr_matrix]:
        """The Jacobian of `residual` in (x, duals), and that of its lower part in the rows, at this G and sigma."""
        in_rows = multiplication(self.cone, sigma, np.ones(self.equalities))
        # Where G and sigma both vanish, the speck leaves the constraint inactive instead of undetermined.
        in_duals = multiplication(self.cone, G + 1e-20 * self.cone.identity(), np.zeros(self.equalities))
        matrix = sparse.bmat([[point.hessian, -point.jacobian.T], [in_rows @ point.jacobian, in_duals]], "csr")
        shift = sparse.block_diag([_PRIMAL_SHIFT * sparse.identity(point.x.size), _DUAL_SHIFT * in_rows], "csr")
        return ShiftedSystem(matrix, shift), in_rows

    def describe(self, eigenvalue: int) -> str:
        """The user's name for the constraint that an eigenvalue of G belongs to."""
        ranks = np.cumsum([0, *(cone.rank for cone in self.cone.cones)])
        factor = int(np.searchsorted(ranks, eigenvalue, side="right")) - 1
        row = int(self.in_cone(self._source)[self.cone.offsets[factor] + eigenvalue - ranks[factor]])
        return f"the bound on x[{row}]" if row < self.model.n else self.model.describe_block(row - self.model.n)

    def _scaled(self, point: Expansion, duals: Vector) -> Point:
        lengths = diagonal(self.lengths)
        return Point(
            x=point.x / self.lengths,
            duals=duals,
            rows=self.selection @ np.r_[point.x, point.c] - self._offset,
            gradient=self.lengths * point.gradient / self.energy,
            jacobian=self.selection @ _with_identity(point) @ lengths,
            hessian=lengths @ point.hessian @ lengths / self.energy,
        )

    @staticmethod
    def _units(point: Expansion, constraint_forces: Vector) -> tuple[Vector, float]:
        """Each variable's unit is the step that changes the Lagrangian's terms as much as any variable's value does."""
        force, stiffness = np.abs(point.gradient) + constraint_forces, np.abs(point.hessian.diagonal())
        size = np.abs(point.x) + _SHORTEST
        work = force * size + stiffness * size**2
        energy = float(work.max()) or 1.0
        # A variable on which little force acts has no such step, and borrows the typical size of the others.
        typical = np.exp(np.log(size[~(work < _SHARE * work.max())]).mean())
        return 1 / (force / energy + np.sqrt(stiffness / energy) + 1 / (_WIDEST * (size + typical))), energy

    def _spread(self, logarithms: Vector) -> Vector:
        """From logarithms on the diagonal of each block, sqrt(a_i a_j) at (i, j): the scalings that keep the cone."""
        return np.exp(self.cone.product(np.where(self.cone.identity(), logarithms, 0.0), np.ones(self.cone.dim)))

    def _envelope(self, duals: Vector) -> Vector:
        """A bound on each multiplier that does not vanish by a chance of symmetry."""
        sizes = np.abs(duals)
        return np.r_[sizes[: self.equalities], self._spread(np.log(self.in_cone(sizes) + 1e-300))]

    def _row_weights(self, sizes: Vector) -> Vector:
        """Weights that bring the rows to size 1. Each row and column of a matrix has a unit of its own."""
        logarithms = np.zeros(self.cone.dim)
        for _ in range(_BALANCING_PASSES):
            scaled = self._spread(logarithms) * self.in_cone(sizes)
            logarithms += 0.5 * np.log(reciprocal(self.cone.product(scaled, scaled)))
        return np.r_[reciprocal(sizes[: self.equalities]), self._spread(logarithms)]


def _with_identity(point: Expansion) -> sparse.csr_matrix:
    """The Jacobian of [x; c]."""
    return sparse.vstack([sparse.identity(point.x.size), point.jacobian], "csr")

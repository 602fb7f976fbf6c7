"""The residuals of Proposition 3.1 and Definition 3.4, and the error: the second table of "The verdict" in docs/results.md.

runtime/problem/certificate.c computes the same independently. Each of three conditions is tested twice: without units,
and plainly in the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from ..model.evaluator import Expansion
from ..model.expressions import Indices, Vector
from ..model.instance import Instance
from ..model.model import Model
from ..options import Options
from .sizes import ForceSizes, RowSizes, Sizer

USER_TOLERANCE = 1e-6  # a point this close to feasible counts as feasible in a comparison
_PLAIN = 100.0  # a plain test allows this many times the tolerance
_ROUNDING = 1e-15  # the share of its terms by which rounding may spoil a sum. That much of a residual does not count.
_PRODUCT_ROUNDING = 1e-14  # the same for a slack, which must also stay positive
_LEAST_FORCE = 1e-2  # where all forces on a variable vanish, they count as this share of F
_LEGEND = "The status rests on `error`, which weighs the other rows by their terms. These are in the model's units."


@dataclass(frozen=True)
class Certificate:
    """Residuals in the user's units. Each is the largest over rows and cone blocks, Euclidean within a block.

    Bounds on x and g count as one-dimensional cones, or as equalities where both bounds are equal.
    """

    stationarity: float  # grad L
    equality_violation: float  # h
    cone_violation: float  # distance from G to K
    complementarity: float  # sigma o G
    equality_complementarity: float  # lambda * h
    split_inside: float  # sigma o projection of G onto K
    split_outside: float  # sigma o projection of G onto -K
    gap: float  # |<sigma, G>| + |lambda . h|, over the whole problem
    multiplier_violation: float  # distance from sigma to K
    error: float  # the largest residual, each over the size of its terms: `solved` means error <= tol

    def __getitem__(self, name: str) -> float:
        return vars(self)[name]

    def keys(self) -> list[str]:
        return [field.name for field in fields(self)]

    def __str__(self) -> str:
        return "\n".join([*(f"{name:25}{self[name]:10.2e}" for name in vars(self)), _LEGEND])


def almost_tolerance(options: Options) -> float:
    """The error up to which a solve that cannot go on is `almost_solved`."""
    return max(options.acceptable_tol, options.tol) if options.acceptable_tol else max(1e-4, 10 * options.tol)


@dataclass(frozen=True)
class _Products:
    """The complementarity of the scalar rows, or of the cones' blocks. Each array has an entry for each."""

    product: Vector  # the multiplier times the slack, or <sigma, G>
    rounding: Vector  # of that product
    price: Vector

    @property
    def excess(self) -> Vector:
        return self.product - self.product.clip(-self.rounding, self.rounding)


class Certifier:
    """Certifies points of one instance. Scalar rows are those of [x; g; h], and blocks those of the cones."""

    def __init__(self, model: Model, instance: Instance) -> None:
        self._model, self.sizer = model, Sizer(model, instance)
        self._lower, self._upper = (np.r_[bound, np.zeros(model.n_h)] for bound in (instance.lower, instance.upper))
        self._is_equality = self._lower == self._upper
        self._scalars, self._conic = slice(self._lower.size), slice(self._lower.size, None)
        self._block_starts = np.cumsum(model.cone.block_sizes) - model.cone.block_sizes
        self._block_ranks = self._by_block(np.add, model.cone.identity() ** 2)

    def __call__(self, point: Expansion, multipliers: Vector) -> Certificate:
        """`point` carries the Hessian of the Lagrangian."""
        with np.errstate(all="ignore"):
            return self._certify(point, multipliers)

    def violations(self, point: Expansion) -> tuple[Vector, Vector]:
        """For each scalar row and then each block: how far it is outside, and what that adds to the error."""
        sizes, cone = self.sizer.rows(point), self._model.cone
        G = point.c[self._model.cone_rows]
        outside, sized_outside = cone.block_norms(cone.project(-np.array([G, G / sizes.size[self._conic]])))
        return self._violations(point, sizes, outside, sized_outside)

    def infeasibility(self, point: Expansion) -> float:
        """The part of the error that comes from violations."""
        return _largest(self.violations(point)[1])

    def _certify(self, point: Expansion, multipliers: Vector) -> Certificate:
        model, is_equality = self._model, self._is_equality
        sizes = self.sizer.rows(point)
        forces = self.sizer.forces(point, multipliers, sizes.size[: model.n])
        G, sigma, cone_size = point.c[model.cone_rows], -multipliers[self._conic], sizes.size[self._conic]
        in_user_units, in_sizes = self._measure_blocks(
            np.array([G, G / cone_size]), np.array([sigma, sigma * cone_size])
        )
        outside, whole, inner, outer, stray_sigma, _ = in_user_units
        sized_outside, *sized_products, sized_stray, sized_sigma = in_sizes

        violation, infeasibility = self._violations(point, sizes, outside, sized_outside)
        residual, unsteadiness = self._stationarity(point, multipliers, sizes, forces)
        rows, stray = self._row_products(point, multipliers, sizes, forces)
        blocks = self._block_products(G, sigma, sizes, forces)

        def gap_of(of_rows: Vector, of_blocks: Vector) -> float:
            return float(abs(of_rows[~is_equality].sum() + of_blocks.sum()) + abs(of_rows[is_equality].sum()))

        jordan_excess = (np.max(sized_products, axis=0) - blocks.rounding).clip(min=0)
        stray_work = stray * sizes.size[self._scalars]
        error = _largest(
            infeasibility,
            unsteadiness,
            _largest(gap_of(rows.excess, blocks.excess), rows.excess, jordan_excess, stray_work) / forces.objective,
            (rows.excess / rows.price)[~is_equality] / _PLAIN,
            blocks.excess / blocks.price / _PLAIN,
            stray / rows.price / _PLAIN,
            (sized_stray - _PRODUCT_ROUNDING * sized_sigma).clip(min=0) / forces.objective,
            0 * point.f,  # a NaN objective certifies nothing
        )
        side_products, scalar_violation = rows.product[~is_equality], violation[self._scalars]
        return Certificate(
            stationarity=_largest(residual),
            equality_violation=_largest(scalar_violation[is_equality]),
            cone_violation=_largest(scalar_violation[~is_equality], outside),
            complementarity=_largest(side_products, whole),
            equality_complementarity=_largest(rows.product[is_equality]),
            split_inside=_largest(side_products.clip(min=0), inner),
            split_outside=_largest(side_products.clip(max=0), outer),
            gap=gap_of(rows.product, blocks.product),
            multiplier_violation=_largest(stray, stray_sigma),
            error=error if error < np.inf else np.inf,
        )

    def _violations(
        self, point: Expansion, sizes: RowSizes, outside: Vector, sized_outside: Vector
    ) -> tuple[Vector, Vector]:
        values = self._scalar_rows(point)
        of_scalars = np.abs(values - values.clip(self._lower, self._upper))
        violation = np.concatenate([of_scalars, outside])
        terms = np.concatenate([sizes.terms[self._scalars], self._by_block(np.maximum, sizes.terms[self._conic])])
        without_units = np.concatenate([of_scalars / sizes.size[self._scalars], sized_outside])
        return violation, np.maximum(without_units, (violation - _ROUNDING * terms) / _PLAIN)

    def _stationarity(
        self, point: Expansion, multipliers: Vector, sizes: RowSizes, forces: ForceSizes
    ) -> tuple[Vector, Vector]:
        """For each variable: the entry of the Lagrangian's gradient, and what it adds to the error."""
        n, jacobian, hessian = self._model.n, point.jacobian, point.hessian
        from_rows = np.bincount(_columns_of(jacobian), jacobian.data * multipliers[n:][jacobian.indices], n)
        residual = np.abs(point.gradient + multipliers[:n] + from_rows)
        # |H| |x| bounds the change of the gradient when x is rounded.
        rounding = _ROUNDING * np.bincount(hessian.indices, np.abs(hessian.data * point.x[_columns_of(hessian)]), n)
        x_size = sizes.size[:n]
        own = forces.force + forces.curvature * x_size + _LEAST_FORCE * forces.objective / np.maximum(1.0, x_size)
        plain = _PLAIN * np.minimum(forces.force, _largest(point.gradient)).clip(min=1.0)
        return residual, (residual - rounding).clip(min=0) / np.minimum(own, plain)

    def _row_products(
        self, point: Expansion, multipliers: Vector, sizes: RowSizes, forces: ForceSizes
    ) -> tuple[_Products, Vector]:
        """Also the multipliers that have no bound. A negative one belongs to the lower bound."""
        y, values = multipliers[self._scalars], self._scalar_rows(point)
        bound = np.where(y < 0, self._lower, self._upper)
        has_bound = np.isfinite(bound)
        product = np.where(has_bound, y * (bound - values), 0.0)
        rounding = _PRODUCT_ROUNDING * np.abs(y) * sizes.terms[self._scalars]
        return _Products(product, rounding, forces.price[self._scalars]), np.where(has_bound, 0.0, y)

    def _block_products(self, G: Vector, sigma: Vector, sizes: RowSizes, forces: ForceSizes) -> _Products:
        rounding = _PRODUCT_ROUNDING * self._by_block(np.add, np.abs(sigma) * sizes.terms[self._conic])
        price = self._block_ranks * self._by_block(np.minimum, forces.price[self._conic])
        return _Products(self._by_block(np.add, sigma * G), rounding, price)

    def _measure_blocks(self, G: Vector, sigma: Vector) -> Vector:
        """For each of a stack of pairs, the blocks' norms of: G outside K, three products, sigma outside K, and sigma."""
        cone = self._model.cone
        outside, stray = cone.project(-np.array([G, sigma]))
        whole, outer = cone.product(sigma, np.array([G, outside]))
        return cone.block_norms(np.array([outside, whole, whole + outer, outer, stray, sigma])).swapaxes(0, 1)

    def _by_block(self, reduction: np.ufunc, values: Vector) -> Vector:
        return reduction.reduceat(values, self._block_starts) if values.size else values

    def _scalar_rows(self, point: Expansion) -> Vector:
        return np.concatenate([point.x, point.c[: self._model.cone_rows.start]])


def _columns_of(matrix: sparse.csc_matrix) -> Indices:
    return np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))


def _largest(*parts: Vector | float) -> float:
    return float(np.maximum.reduce(np.abs(np.concatenate(parts, axis=None)), initial=0.0))

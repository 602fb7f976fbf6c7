"""The residuals of Proposition 3.1 and Definition 3.4, and the error: "The verdict" in docs/results.md.

runtime/problem/certificate.c computes the same independently. A point must be feasible, stationary and complementary.
Each condition is tested twice: without units, by the sizes of sizes.py, and plainly in the user's units. The error is
the largest result of any test. It depends on the problem, the point and the multipliers, and on nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ..algebra import Product
from ..algebra.arrays import quiet
from ..model.evaluator import Expansion
from ..model.expressions import Vector
from ..options import Options
from .rows import Rows, columns_of, values_of
from .sizes import ForceSizes, RowSizes, measure_forces, measure_rows

USER_TOLERANCE = 1e-6  # a point this close to feasible counts as feasible in a comparison
_PLAIN = 100.0  # a plain test allows this many times the tolerance
# The share of its terms by which rounding may spoil a sum. That much of a residual does not count. A slack gets more,
# since it must also stay positive.
_ROUNDING, _SLACK_ROUNDING = 1e-15, 1e-14
# Rounding may excuse any entry of the Lagrangian's gradient, but one beyond this share of its plain size looks wrong to
# a user. It leaves this much of an error. Huge forces can cancel by luck, so a share of them counts too.
_GLARING_RESIDUAL, _GLARING_ERROR, _CANCELLED_FORCE = 5e-5, 1e-5, 2e-16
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
class Assessment:
    """A certificate, and the parts of it that a route steers by."""

    certificate: Certificate
    infeasibility: float  # the part of the error that comes from violations
    plain_stationarity: float  # the largest entry of the Lagrangian's gradient over its plain size, rounding and all
    inequality_gap: float  # beyond its rounding
    objective_size: float  # F
    terms: Vector  # A, over [x; c]


@dataclass(frozen=True)
class Violations:
    """Both are over [x; c]. A block's numbers stand in its first row, and its other rows hold zeros."""

    distance: Vector  # to the row's bounds or the block's cone, in the user's units
    error: Vector  # what that adds to the error


@dataclass(frozen=True)
class _Blocks:
    """Each array has two rows: the blocks in the user's units, and the same with G / S and sigma * S."""

    G: Vector  # (2, blocks.dim)
    outside: Vector  # (2, blocks.dim): the projection of -G onto K, so that G + outside is that of G


@dataclass(frozen=True)
class _Complementarity:
    inequalities: float  # the fields of `Certificate`, from `complementarity` to `gap`
    equalities: float
    inside: float
    outside: float
    gap: float
    inequality_gap: float
    error: float


@quiet
def assess(rows: Rows, point: Expansion, multipliers: Vector) -> Assessment:
    """`multipliers` are over [x; c], and `point` carries the Hessian of the Lagrangian at them."""
    point = rows.without_curvature_on_bounds(point)
    sizes = measure_rows(rows, point)
    forces = measure_forces(rows, point, multipliers, sizes)
    blocks = _project_blocks(rows, point, sizes)

    violations = _test_feasibility(rows, point, sizes, blocks)
    residual, plain_stationarity, stationarity_error = _test_stationarity(rows, point, multipliers, sizes, forces)
    products = _test_complementarity(rows, point, multipliers, sizes, forces, blocks)
    multiplier_violation, multiplier_error = _test_multipliers(rows, multipliers, sizes, forces)

    infeasibility = _largest(violations.error)
    error = _largest(infeasibility, stationarity_error, products.error, multiplier_error)
    certificate = Certificate(
        stationarity=residual,
        equality_violation=_largest(violations.distance[rows.is_equality]),
        cone_violation=_largest(violations.distance[~rows.is_equality]),
        complementarity=products.inequalities,
        equality_complementarity=products.equalities,
        split_inside=products.inside,
        split_outside=products.outside,
        gap=products.gap,
        multiplier_violation=multiplier_violation,
        error=error if np.isfinite([error, point.f]).all() else np.inf,
    )
    return Assessment(
        certificate, infeasibility, plain_stationarity, products.inequality_gap, forces.objective, sizes.terms
    )


@quiet
def find_violations(rows: Rows, point: Expansion) -> Violations:
    sizes = measure_rows(rows, point)
    return _test_feasibility(rows, point, sizes, _project_blocks(rows, point, sizes))


def _project_blocks(rows: Rows, point: Expansion, sizes: RowSizes) -> _Blocks:
    cone, in_user_units = rows.blocks, values_of(point)[rows.in_blocks]
    G = np.array([in_user_units, in_user_units / sizes.size[rows.in_blocks]])
    outside = cone.project(-G)
    # G / S is in the cone exactly when G is, and its small eigenvalues are the more exact.
    outside[0] *= (cone.block_norms(outside[1]) != 0).repeat(cone.block_sizes)
    return _Blocks(G, outside)


def _test_feasibility(rows: Rows, point: Expansion, sizes: RowSizes, blocks: _Blocks) -> Violations:
    """Without units: the distance over S. Plainly: the distance, less the rounding of the terms."""
    distance = np.abs(rows.overshoot(values_of(point)))
    without_units, terms = distance / sizes.size, sizes.terms.copy()
    distance[rows.heads], without_units[rows.heads] = rows.blocks.block_norms(blocks.outside)
    terms[rows.heads] = rows.by_block(np.maximum, terms[rows.in_blocks])
    return Violations(distance, np.maximum(without_units, (distance - _ROUNDING * terms) / _PLAIN))


def _test_stationarity(
    rows: Rows, point: Expansion, multipliers: Vector, sizes: RowSizes, forces: ForceSizes
) -> tuple[float, float, float]:
    """The largest entry of the Lagrangian's gradient, the largest over its plain size, and the error.

    Without units, an entry is measured by the forces on its variable. Plainly it is measured by 1, or by those forces
    up to the steepest slope of f.
    """
    n, hessian, x_size = rows.n, point.hessian, sizes.size[: rows.n]
    residual = np.abs(point.gradient + multipliers[:n] + rows.by_column(rows.pulls(point, multipliers)))
    # |H| |x| bounds the change of the gradient when x is rounded.
    sensitivity = np.bincount(hessian.indices, np.abs(hessian.data * point.x[columns_of(hessian)]), n).astype(float)
    least_force = _LEAST_FORCE * forces.objective / np.maximum(1.0, x_size)
    own_size = forces.force + forces.curvature * x_size + least_force
    plain_size = np.maximum(1.0, np.minimum(forces.force, _largest(point.gradient)))

    plain_stationarity = _largest(residual / plain_size)
    error = _beyond(residual, _ROUNDING * sensitivity) / np.minimum(own_size, _PLAIN * plain_size)
    glare = _largest((residual + _CANCELLED_FORCE * forces.force) / plain_size)
    glaring = max(_GLARING_ERROR, glare / _PLAIN) if glare > _GLARING_RESIDUAL else 0.0
    return _largest(residual), plain_stationarity, _largest(error, glaring)


def _test_complementarity(
    rows: Rows, point: Expansion, multipliers: Vector, sizes: RowSizes, forces: ForceSizes, blocks: _Blocks
) -> _Complementarity:
    """Without units: each product, and their sum, beside F. Plainly: each inequality's product over its price."""
    cone, in_blocks, is_equality = rows.blocks, rows.in_blocks, rows.is_equality
    is_side = rows.is_scalar & ~is_equality

    # Over [x; c]: the multiplier times the slack. Over a block, these add up to <sigma, G>.
    bound = rows.bound_of(multipliers)
    product = np.where(np.isfinite(bound), multipliers * (bound - values_of(point)), 0.0)
    rounding = _SLACK_ROUNDING * np.abs(multipliers) * sizes.terms
    excess = _beyond(product, rounding)

    block_product, block_rounding = (rows.by_block(np.add, each[in_blocks]) for each in (product, rounding))
    block_excess = _beyond(block_product, block_rounding)
    block_price = rows.by_block(np.minimum, forces.price[in_blocks]) * rows.by_block(np.add, cone.identity() ** 2)
    sigma = -multipliers[in_blocks]
    jordan, sized_jordan = _jordan_products(cone, np.array([sigma, sigma * sizes.size[in_blocks]]), blocks)

    inequality_gap = abs(excess[is_side].sum() + block_excess.sum())
    gap_excess = inequality_gap + abs(excess[is_equality].sum())
    largest_product = _largest(gap_excess, excess[rows.is_scalar], _beyond(sized_jordan, block_rounding))
    without_units = _beside_objective(largest_product, point.f, forces)
    plain = _largest((excess / forces.price)[is_side], block_excess / block_price)

    whole, inside, outside = jordan
    return _Complementarity(
        inequalities=_largest(product[is_side], whole),
        equalities=_largest(product[is_equality]),
        inside=_largest(np.maximum(product[is_side], 0.0), inside),
        outside=_largest(np.minimum(product[is_side], 0.0), outside),
        gap=float(abs(product[is_side].sum() + block_product.sum()) + abs(product[is_equality].sum())),
        inequality_gap=float(inequality_gap),
        error=_largest(without_units, plain / _PLAIN),
    )


def _jordan_products(cone: Product, sigma: Vector, blocks: _Blocks) -> Vector:
    """(2, 3, number of blocks): the norms of sigma o G, and of its parts from inside and from outside the cone."""
    whole, from_outside = cone.product(sigma, np.array([blocks.G, blocks.outside]))
    return cone.block_norms(np.stack([whole, whole + from_outside, from_outside], axis=1))


def _beside_objective(product: float, f: float, forces: ForceSizes) -> float:
    """A product over F. An f that vanishes has no size, so it is enough that both are small beside its variation."""
    both_vanish = np.divide(np.maximum(abs(f), product), min(1.0, forces.variation))
    return float(np.fmin(np.divide(product, forces.objective), both_vanish))


def _test_multipliers(rows: Rows, multipliers: Vector, sizes: RowSizes, forces: ForceSizes) -> tuple[float, float]:
    """The distance from the multipliers to their cones, and the error. The runtime's own are always inside.

    A multiplier that pushes against no bound counts as if that bound were S away, or plainly 1.
    """
    stray = np.where(np.isfinite(rows.bound_of(multipliers)), 0.0, multipliers)
    cone, first = rows.model.cone, rows.n + rows.model.cone_rows.start
    sigma = np.array([-multipliers[first:], -multipliers[first:] * sizes.size[first:]])
    distance, sized_distance = cone.block_norms(cone.project(-sigma))
    sized_excess = _beyond(sized_distance, _SLACK_ROUNDING * cone.block_norms(sigma[1]))
    without_units = np.divide(_largest(stray * sizes.size, sized_excess), forces.objective)
    return _largest(stray, distance), _largest(without_units, stray / forces.price / _PLAIN)


def _beyond(value: Vector, rounding: Vector) -> Vector:
    """Each value, moved towards zero by up to its rounding."""
    return value - np.minimum(np.maximum(value, -rounding), rounding)


def _largest(*parts: Vector | float) -> float:
    """The largest magnitude, or NaN if there is one."""
    return float(np.maximum.reduce(np.abs(np.concatenate(parts, axis=None)), initial=0.0))

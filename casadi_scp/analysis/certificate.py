"""The residuals of Proposition 3.1 and Definition 3.4 in the user's units, and the error, which has none.

`runtime/problem/certificate.c` computes the same numbers independently. docs/results.md explains the rule.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ..model.evaluator import Expansion
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model
from ..model.ties import ties_of
from ..options import Options
from .units import Units, largest_terms

USER_TOLERANCE = 1e-6  # a point this close to feasible counts as feasible, and such residuals look right to a user
_ROUNDING = 1e-6  # at tol = 1e-8, a sum may be off by 1e-14 of its terms,
_MOST_ROUNDING = 1e4  # but by no more than `almost_solved` allows
_VANISHING = 1e-4  # where f is nearly zero, it is measured by this share of its terms
_MOST_GROWTH = 10.0  # in units of a row: the most that a variable below its own unit counts for
_CREDIBLE_SIZE = 100.0  # a fit can be wrong, so beyond this size only a row's actual terms excuse a violation
_LEGEND = "The status rests on `error`, which has no units. The other rows are in the model's own units."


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


class Certifier:
    """Certifies points of one instance."""

    def __init__(self, model: Model, instance: Instance, units: Units) -> None:
        self._model, self._units, self._ties = model, units, ties_of(model)
        self._lower, self._upper = (np.r_[bound, np.zeros(model.n_h)] for bound in (instance.lower, instance.upper))
        self._equal = self._lower == self._upper

    def __call__(self, point: Expansion, multipliers: Vector) -> Certificate:
        """`point` carries the Hessian of the Lagrangian."""
        with np.errstate(all="ignore"):
            return self._certify(point, multipliers)

    def violations(self, point: Expansion, size: Vector | float = 1.0) -> tuple[Vector, Vector]:
        """How far each row of [x; g; h] is outside its bounds, and each block outside its cone, in units of `size`."""
        cone, rows = self._model.cone, self._scalar_rows(point)
        size = np.broadcast_to(size, rows.size + cone.dim)
        outside = cone.project(-point.c[self._model.cone_rows] / size[rows.size :])
        return np.abs(rows - np.clip(rows, self._lower, self._upper)) / size[: rows.size], cone.block_norms(outside)

    def infeasibility(self, point: Expansion) -> float:
        """The part of the error that comes from violations."""
        sizes = np.r_[self.x_sizes(point), self.row_sizes(point)]
        sized = _largest(*self.violations(point, sizes))
        if sizes.max() <= _CREDIBLE_SIZE:
            return sized
        return _largest(sized, self._beside_actual_terms(point, *self.violations(point)))

    def x_sizes(self, point: Expansion) -> Vector:
        return np.maximum(np.abs(point.x), self._units.x)

    def row_sizes(self, point: Expansion) -> Vector:
        """A row of c is as large as its largest term, and an entry of a matrix takes its size from the diagonal."""
        left, right = self._ties.left, self._ties.right
        size = largest_terms(point, point.c, self._leeway(point)) / self._units.rows
        np.fmax.at(size, left[left == right], size[left == right])
        root = np.sqrt(size)
        if not size.all():  # a diagonal entry with no terms takes its size from its row
            empty = np.where(size[left] == 0, left, right)
            other = root[left + right - empty]
            borrowed = np.where(other > 0, size / np.where(other > 0, other, 1.0), root)
            np.fmax.at(root, empty, np.where(size[empty] == 0, borrowed, 0.0))
            root[root == 0] = 1
        return root[left] * root[right] * self._units.rows

    def objective_sizes(self, point: Expansion) -> tuple[float, Vector]:
        """|f|, unless it is mostly a constant or nearly zero; and the size of f as each variable sees it."""
        x_size, least = self._leeway(point), self._units.least_term
        slope, work = _largest(point.gradient * x_size), float(np.abs(point.gradient) @ np.abs(point.x))
        if slope == 0:
            size = least if least < np.inf else 1.0
            return size, np.full(x_size.size, size)
        curvatures = np.abs(point.hessian.diagonal()) * x_size**2
        size = max(min(abs(point.f), max(work, least)), _VANISHING * work, min(least, slope))
        whole = max(size, min(_VANISHING * least, curvatures.max()))
        return whole, np.where(point.gradient == 0, whole, curvatures.clip(size, whole))

    def _leeway(self, point: Expansion) -> Vector:
        """As much of a variable's size as its rows allow. A unit from the start may be far too large here."""
        jacobian, leeway = point.jacobian, self.x_sizes(point)
        most = np.maximum(largest_terms(point, point.c, abs(point.x)), _MOST_GROWTH * self._units.rows)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            allowed = most[jacobian.indices] / np.abs(jacobian.data)
        np.fmin.at(leeway, np.arange(leeway.size).repeat(np.diff(jacobian.indptr)), allowed)
        return leeway

    def _beside_actual_terms(self, point: Expansion, scalars: Vector, blocks: Vector) -> float:
        """The largest violation over what its row's terms at x itself excuse, whatever the fitted units say."""
        n, first, sizes = self._model.n, self._model.cone_rows.start, self._model.cone.block_sizes
        credible = np.maximum(_CREDIBLE_SIZE, largest_terms(point, point.c, abs(point.x)))
        of_blocks = np.maximum.reduceat(credible[first:], np.cumsum(sizes) - sizes) if blocks.size else 1.0
        return _largest(scalars[n:] / credible[:first], blocks / of_blocks)

    def _certify(self, point: Expansion, multipliers: Vector) -> Certificate:
        model, equal = self._model, self._equal
        rows, y = self._scalar_rows(point), multipliers[: equal.size]
        G, sigma = point.c[model.cone_rows], -multipliers[equal.size :]
        x_size, (objective_size, own_size) = self.x_sizes(point), self.objective_sizes(point)
        sizes = np.concatenate([x_size, self.row_sizes(point)])
        scalar_size, cone_size = sizes[: equal.size], sizes[equal.size :]

        jacobian, hessian = point.jacobian, point.hessian
        forces = jacobian.data * multipliers[model.n :][jacobian.indices]
        columns = np.arange(model.n).repeat(np.diff(jacobian.indptr))
        residual = point.gradient + multipliers[: model.n] + np.bincount(columns, forces, model.n)
        terms = abs(point.gradient) + np.bincount(columns, abs(forces), model.n)
        terms += np.bincount(hessian.indices, abs(hessian.data * point.x.repeat(np.diff(hessian.indptr))), model.n)
        rounding = np.minimum(_ROUNDING * terms * x_size, _MOST_ROUNDING * objective_size)

        # A negative multiplier belongs to the lower bound, and a positive one to the upper.
        slack = np.where(y < 0, rows - self._lower, self._upper - rows)
        sided = ~equal & np.isfinite(slack)
        side_products, stray = np.abs(y[sided]) * slack[sided], np.where(equal | sided, 0.0, y)
        equality_products = y[equal] * (rows - self._lower)[equal]
        gap = abs(side_products.sum() + sigma @ G) + abs(equality_products.sum())
        plain, sized = self._cone_residuals(np.array([G, G / cone_size]), np.array([sigma, sigma * cone_size]))
        outside, whole, inner, outer, stray_sigma, _ = plain
        sized_outside, *sized_products, sized_stray, sized_sigma = sized

        violation = np.abs(rows - np.clip(rows, self._lower, self._upper))
        error = _largest(
            residual * x_size / (own_size + rounding),
            violation / scalar_size,
            sized_outside,
            self._beside_actual_terms(point, violation, outside),
            _largest(side_products, equality_products, *sized_products, gap, stray * scalar_size) / objective_size,
            sized_stray / (objective_size + _ROUNDING * sized_sigma),
            0 * point.f,  # a NaN objective certifies nothing
        )
        return Certificate(
            stationarity=_largest(residual),
            equality_violation=_largest(violation[equal]),
            cone_violation=_largest(violation[~equal], outside),
            complementarity=_largest(side_products, whole),
            equality_complementarity=_largest(equality_products),
            split_inside=_largest(side_products.clip(min=0), inner),
            split_outside=_largest(side_products.clip(max=0), outer),
            gap=float(gap),
            multiplier_violation=_largest(stray, stray_sigma),
            error=error if error < np.inf else np.inf,
        )

    def _cone_residuals(self, G: Vector, sigma: Vector) -> Vector:
        """For each of a stack of pairs: the blocks' norms of G outside K, three products, sigma outside K and sigma."""
        cone = self._model.cone
        outside, stray = cone.project(-np.array([G, sigma]))
        whole, outer = cone.product(sigma, np.array([G, outside]))
        return cone.block_norms(np.array([outside, whole, whole + outer, outer, stray, sigma])).swapaxes(0, 1)

    def _scalar_rows(self, point: Expansion) -> Vector:
        return np.concatenate([point.x, point.c[: self._model.cone_rows.start]])


def _largest(*parts: Vector | float) -> float:
    return float(np.maximum.reduce(np.abs(np.concatenate(parts, axis=None)), initial=0.0))

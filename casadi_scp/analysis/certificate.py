"""The residuals of Proposition 3.1 and Definition 3.4, and the rule that scales them.

`runtime/certificate.c` computes the same numbers independently. docs/results.md explains the rule.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ..model.evaluator import Evaluator, Expansion
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model

_ROUNDING = 1e-6  # at tol = 1e-8, a sum may be off by 1e-14 of its terms
_SMALLEST_UNIT = 1e-10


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
    error: float  # the largest scaled residual: `solved` means error <= tol

    def __getitem__(self, name: str) -> float:
        return vars(self)[name]

    def keys(self) -> list[str]:
        return [field.name for field in fields(self)]

    def __str__(self) -> str:
        return "\n".join(f"{name:25}{self[name]:10.2e}" for name in vars(self))


def almost_tolerance(tol: float) -> float:
    """The scaled error up to which a solve that cannot go on is `almost_solved`."""
    return max(1e-4, 10 * tol)


class Certifier:
    """Certifies points of one instance. The start fixes the units of data that are smaller than one."""

    def __init__(self, model: Model, instance: Instance, evaluator: Evaluator, start: Expansion) -> None:
        """`start` is the expansion at the first point with zero multipliers, so its Hessian is that of f."""
        self._model = model
        self._lower, self._upper = (np.r_[bound, np.zeros(model.n_h)] for bound in (instance.lower, instance.upper))
        self._equal = self._lower == self._upper
        self._block_start = np.cumsum(model.cone.block_sizes) - model.cone.block_sizes
        self._objective_unit = float(_unit(max(_largest(start.gradient), _largest(start.hessian.data))))
        self._start_size = np.maximum(np.abs(start.c), _row_sizes(start))
        nearest = np.clip(self._scalar_rows(start), self._lower, self._upper)[model.n :]
        self._start_size[: nearest.size] = np.maximum(self._start_size[: nearest.size], np.abs(nearest))
        self._slope_at_zero = evaluator.slope_at_zero

    def __call__(self, point: Expansion, multipliers: Vector) -> Certificate:
        with np.errstate(invalid="ignore", over="ignore"):
            return self._certify(point, multipliers)

    def violations(self, point: Expansion) -> tuple[Vector, Vector]:
        """How far each row of [x; g; h] is outside its bounds, and each cone block outside its cone."""
        rows = self._scalar_rows(point)
        outside = self._model.cone.project(-point.c[self._model.cone_rows])
        return np.abs(rows - np.clip(rows, self._lower, self._upper)), self._model.cone.block_norms(outside)

    def infeasibility(self, point: Expansion) -> float:
        """The largest scaled violation."""
        rows, blocks = self.violations(point)
        split, n = self._model.cone_rows.start, self._model.n
        size = np.maximum(self._start_size, _row_sizes(point))
        terms = np.abs(point.c) + abs(point.jacobian) @ np.abs(point.x)
        row_scale = np.r_[np.ones(n), _row_scale(size[:split], terms[:split])]
        block_scale = _row_scale(self._block_maxima(size[split:]), self._block_maxima(terms[split:]))
        return _largest(np.r_[rows / row_scale, blocks / block_scale])

    @property
    def block_start(self) -> np.ndarray:
        return self._block_start

    def _certify(self, point: Expansion, multipliers: Vector) -> Certificate:
        model, cone, equal = self._model, self._model.cone, self._equal
        rows, y = self._scalar_rows(point), multipliers[: equal.size]
        G, sigma = point.c[model.cone_rows], -multipliers[equal.size :]
        unbalanced = point.gradient + multipliers[: model.n]
        residual = unbalanced + point.jacobian.T @ multipliers[model.n :]

        # A negative multiplier belongs to the lower bound, and a positive one to the upper.
        slack = np.where(y < 0, rows - self._lower, self._upper - rows)
        sided = ~equal & np.isfinite(slack)
        side_products = np.abs(y[sided]) * slack[sided]
        equality_products = y[equal] * (rows - self._lower)[equal]
        inside = cone.project(G)
        products = [
            _largest(np.r_[sides, self._model.cone.block_norms(cone.product(sigma, part))])
            for sides, part in (
                (side_products, G),
                (side_products.clip(min=0), inside),
                (side_products.clip(max=0), G - inside),
            )
        ]
        gap = abs(side_products.sum() + sigma @ G) + abs(equality_products.sum())
        stray = _largest(np.r_[y[~equal & ~sided], self._model.cone.block_norms(cone.project(-sigma))])

        own = np.abs(point.gradient)
        slope, work = _largest(np.minimum(own, np.abs(unbalanced))), float(own @ np.abs(point.x))
        # Each variable is judged by its own terms, so that a large gradient elsewhere does not excuse it.
        terms = np.minimum(slope, abs(point.jacobian).T @ np.abs(multipliers[model.n :]))
        allowance = _ROUNDING * (self._slope_at_zero + slope)
        product_scale = max(self._objective_unit, min(abs(point.f), work), 1e-4 * max(work, slope))
        scaled = [
            _largest(residual / (np.maximum(self._objective_unit, np.maximum(own, terms)) + allowance)),
            stray / (max(self._objective_unit, slope) + allowance + _ROUNDING * _largest(sigma)),
            self.infeasibility(point),
            _largest(np.r_[products, equality_products, gap]) / product_scale,
            0 * point.f,  # a NaN objective certifies nothing
        ]
        row_violation, block_violation = self.violations(point)
        return Certificate(
            stationarity=_largest(residual),
            equality_violation=_largest(row_violation[equal]),
            cone_violation=_largest(np.r_[row_violation[~equal], block_violation]),
            complementarity=products[0],
            equality_complementarity=_largest(equality_products),
            split_inside=products[1],
            split_outside=products[2],
            gap=float(gap),
            multiplier_violation=stray,
            error=float(np.nan_to_num(_largest(np.array(scaled)), nan=np.inf, posinf=np.inf)),
        )

    def _scalar_rows(self, point: Expansion) -> Vector:
        return np.r_[point.x, point.c[: self._model.cone_rows.start]]

    def _block_maxima(self, element: Vector) -> Vector:
        return np.maximum.reduceat(element, self._block_start) if element.size else element


def _largest(values: Vector) -> float:
    return float(np.abs(values).max(initial=0.0))


def _unit(size: Vector | float) -> Vector:
    return np.where(size == 0, 1.0, np.clip(size, _SMALLEST_UNIT, 1.0))


def _row_scale(size: Vector, terms: Vector) -> Vector:
    """The allowance for rounding is capped, or an x that runs off to infinity would excuse any violation."""
    return _unit(size) + np.minimum(_ROUNDING * terms, np.maximum(1.0, size))


def _row_sizes(point: Expansion) -> Vector:
    sizes = np.zeros(point.c.size)
    with np.errstate(invalid="ignore"):
        np.maximum.at(sizes, point.jacobian.indices, np.abs(point.jacobian.data))
    return sizes

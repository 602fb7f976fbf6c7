"""Primal-dual slopes for the proximal map of the log barrier.

The shift s = z - u is a multiplier, with s o z = mu. Its derivative in u changes by orders of magnitude across a kink,
so a Newton step overshoots or creeps there. Given the multiplier t that the step is expected to reach, the slope of the
chord from s to t is the derivative at the geometric mean of the two. This is Nesterov and Todd's scaling.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .product import Product
from .spectrum import Blocks, Spectrum, outer_products

# t is taken between these multiples of s, which also brings it inside the cone. A slack can then grow tenfold
# in one step, where the tangent would only double it.
_LEAST_RATIO, _LARGEST_RATIO = 0.1, 1e4


def secant_slopes(cone: Product, spectrum: Spectrum, shift: Array, target: Array, mu: float) -> list[Blocks]:
    """Minus the slope of s. `shift` holds the eigenvalues of s in the frame of `spectrum`, and `target` is t."""
    root = np.sqrt(shift)
    ratio = cone._decompose(spectrum.congruence(1 / root, target))
    halfway = ratio.combine(np.sqrt(ratio.eigenvalues.clip(_LEAST_RATIO, _LARGEST_RATIO)))
    mean = cone._decompose(spectrum.congruence(root, halfway))
    # Rounding may have swamped the small eigenvalues, but none can be below that of s times the least ratio.
    # Those of s descend, since those of u ascend.
    values = np.maximum(mean.eigenvalues, np.sqrt(_LEAST_RATIO) * shift[cone._reversed_slots])
    return mean.operator(_slope_factors, values / np.sqrt(cone.trace_weight * mu))


def _slope_factors(values: Array) -> Array:
    return 1 / (1 + 1 / outer_products(values))

"""The rows r = (h, G) of a model, and the penalty on them as a function of one vector."""

from __future__ import annotations

from functools import cached_property, lru_cache, partial

import numpy as np

from ...algebra import BARRIERS, Barrier, Nonnegative, Product
from ...algebra.arrays import TINY
from ...algebra.secant import secant_slopes
from ...algebra.spectrum import Blocks
from ...model.expressions import Vector
from ...model.model import Model

_REMEMBERED = 3  # a line search, the next step and the Callbacks ask for the same few points in turn


class Layout:
    """Which row of c is behind each row of r.

    Which bounds are equal or infinite changes from call to call. So each row of g appears three times, as an equality
    and as two inequalities, and a call switches off the copies that it does not need.

    Attributes:
        source: For each row of r, its row of c. The order is g, h, g's lower sides, g's upper sides, the user's cones.
        equalities, lower_sides, upper_sides, user_cones: Those parts of r. The first has both g and h.
        sides: Both kinds of sides.
        conic, cone: All of r but the equalities, and the cone that it lies in.
    """

    def __init__(self, model: Model, barrier: Barrier) -> None:
        self.model = model
        rows = np.arange(model.m)
        g = rows[model.g_rows]
        self.source = np.r_[g, rows[model.h_rows], g, g, rows[model.cone_rows]]
        self.cone = Product([Nonnegative(2 * model.n_g), model.cone])
        self.equalities = slice(0, model.cone_rows.start)
        self.conic = slice(model.cone_rows.start, self.source.size)
        self.lower_sides = slice(self.conic.start, self.conic.start + model.n_g)
        self.upper_sides = slice(self.lower_sides.stop, self.lower_sides.stop + model.n_g)
        self.sides = slice(self.lower_sides.start, self.upper_sides.stop)
        self.user_cones = slice(self.sides.stop, self.source.size)
        self._envelope = lru_cache(_REMEMBERED)(partial(Envelope, self.cone, barrier))

    def envelope(self, u: Vector, mu: float) -> Envelope:
        return self._envelope(u.tobytes(), mu)


class Envelope:
    """The least value of mu Phi(z) + ||u - (0, z)||^2 / 2 and its derivatives in u, from one spectral decomposition."""

    def __init__(self, cone: Product, barrier: Barrier, u: bytes, mu: float) -> None:
        """`u` is a vector over r, as bytes so that it can be a key of the cache."""
        self._cone, self._barrier, self._mu = cone, barrier, mu
        entries = np.frombuffer(u)
        self._n_equalities = entries.size - cone.dim
        self._equalities, self._spectrum = entries[: self._n_equalities], cone._spectrum(entries[self._n_equalities :])
        self._z = barrier._solve_or_project(self._spectrum.eigenvalues, cone.trace_weight, mu)

    @cached_property
    def value(self) -> float:
        z = self._z
        square = float(self._equalities @ self._equalities + z.shift @ (z.shift / self._cone.trace_weight))
        # Phi comes from the eigenvalues of z, the smallest of which would not survive in z's coordinates.
        return square / 2 + (self._mu * self._barrier.value(np.maximum(z.point, TINY)).sum() if self._mu else 0.0)

    @cached_property
    def excess(self) -> Vector:
        """The gradient u - (0, z). Its conic part is mu grad Phi(z), or at mu = 0 the projection of u onto -K."""
        return np.concatenate([self._equalities, self._spectrum.combine(-self._z.shift)])

    def slopes(self, predicted: Vector) -> list[Blocks]:
        """The derivative of the conic part of `excess`; with the log barrier, its secant towards `predicted`."""
        if self._mu and self._barrier is BARRIERS["log"]:
            return secant_slopes(self._cone, self._spectrum, self._z.shift, -predicted[self._n_equalities :], self._mu)
        return self._spectrum.jacobian(-self._z.shift, -self._z.shift_slope)

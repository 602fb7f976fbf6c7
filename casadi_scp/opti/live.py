"""Hands our results to a `casadi.Opti`, so that its own methods read them."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..model.expressions import Vector, dense, from_vector
from ..model.model import SYMBOLIC_WORK
from .problem import OptiProblem


class LiveOpti:
    """An Opti itself, with the methods of `OptiAdvanced`. `opti.debug` and `opti.advanced` would be copies."""

    def __init__(self, opti: ca.Opti, callback: Any = None) -> None:
        """Sharing an Opti makes CasADi forget its `callback`, which is therefore set again."""
        with SYMBOLIC_WORK:
            self._opti = ca.OptiAdvanced(opti)
            if callback is not None:
                ca.Opti.callback_class(opti, callback)

    def is_solved(self) -> bool:
        return self._opti.solved()

    def needs_new_solver(self) -> bool:
        return self._opti.solver_dirty()

    def bake(self) -> None:
        with SYMBOLIC_WORK:
            if self._opti.problem_dirty():
                self._opti.bake()

    def initial_duals(self) -> Vector:
        """The initial values of `opti.lam_g`."""
        with SYMBOLIC_WORK:
            self.bake()
            values = self._opti.active_values(ca.OPTI_DUAL_G)
            nonzeros = np.array([number for value in values for number in value.nonzeros()])
            # A value that was given as a sparse matrix stays one, but stacking is the slower way.
            return nonzeros if nonzeros.size == self._opti.lam_g.numel() else _entries(ca.veccat(*values))

    def show(self, problem: OptiProblem, x: Vector, lam_g: Vector) -> None:
        """Makes this point the Opti's solution. It is in the user's units, and follows opti.x and opti.g."""
        opti = self._opti
        with SYMBOLIC_WORK:
            self.bake()
            if list(map(hash, opti.active_symvar(ca.OPTI_VAR))) != list(map(hash, problem.variables)):
                self._put_in_use(problem.variables)
            # Opti reads the dual of a repeated constraint from its last rows, and takes results as they are scaled.
            summed = np.bincount(problem.last_rows, weights=lam_g, minlength=lam_g.size)
            scaled_x = (x - _entries(opti.x_linear_scale_offset)) / _entries(opti.x_linear_scale)
            scaled_lam_g = summed * _entries(opti.g_linear_scale) / opti.f_linear_scale
            opti.res({"x": from_vector(scaled_x), "lam_g": from_vector(scaled_lam_g)})

    def _put_in_use(self, variables: list[ca.MX]) -> None:
        """Opti keeps no value for a variable that only cones hold. So it bakes an equal objective that holds all."""
        opti = self._opti
        f, scale = opti.objective(), opti.f_linear_scale
        given = [ca.MX.sym("f"), *(ca.MX.sym("variable", variable.sparsity()) for variable in variables)]
        opti.minimize(ca.Function("objective", given, given[:1])(f, *variables), scale)
        opti.bake()
        opti.minimize(f, scale)
        opti.mark_problem_dirty(False)


def _entries(matrix: ca.DM) -> Vector:
    return np.array(dense(matrix).nonzeros())

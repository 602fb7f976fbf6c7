"""Everything about `casadi.Opti`: reading one, solving it, and the solution in its terms."""

from .solve import solve_opti

__all__ = ["solve_opti"]

"""Everything about `casadi.Opti`: reading one, solving or exporting it, and the solution in its terms."""

from .model import from_opti
from .solve import solve_opti

__all__ = ["from_opti", "solve_opti"]

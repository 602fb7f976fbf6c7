"""The cones' maps as CasADi Functions."""

from ..routes.casadi.callbacks import barrier_gradient, projection, proximal_jacobian, proximal_map, reraising

__all__ = ["barrier_gradient", "projection", "proximal_jacobian", "proximal_map", "reraising"]

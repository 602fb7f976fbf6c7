"""The solver under a plugin's name, for programs that call `casadi.nlpsol` or `Opti.solve` themselves."""

from .registration import register, unregister

__all__ = ["register", "unregister"]

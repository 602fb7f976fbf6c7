"""The commands `run` and `compare`, for scripts that were written for IPOPT."""

from .commands import compare, run

__all__ = ["compare", "run"]

"""A solver for nonlinear symmetric cone programs modelled in CasADi."""

from .algebra import PSD, Albert, Barrier, HermitianPSD, Nonnegative, Product, QuaternionPSD, SecondOrder
from .analysis.certificate import Certificate
from .analysis.qualifications import Qualifications
from .drop_in import nlpsol
from .errors import DerivativeWarning, ModelError
from .formats import read
from .model.constraints import albert, hermitian_psd, nonneg, psd, quaternion_psd, rotated_soc, soc, svec
from .model.determinant import log_det
from .opti import from_opti, solve_opti
from .plugin import register, unregister
from .routes.casadi.callbacks import barrier_gradient, projection, reraising
from .solution import Solution
from .solver import Solver, certify, solve

__version__ = "0.1.0"

__all__ = [
    "PSD",
    "Albert",
    "Barrier",
    "Certificate",
    "DerivativeWarning",
    "HermitianPSD",
    "ModelError",
    "Nonnegative",
    "Product",
    "Qualifications",
    "QuaternionPSD",
    "SecondOrder",
    "Solution",
    "Solver",
    "albert",
    "barrier_gradient",
    "certify",
    "from_opti",
    "hermitian_psd",
    "log_det",
    "nlpsol",
    "nonneg",
    "projection",
    "psd",
    "quaternion_psd",
    "read",
    "register",
    "reraising",
    "rotated_soc",
    "soc",
    "solve",
    "solve_opti",
    "svec",
    "unregister",
]

"""Problems with one sparse matrix inequality, on seeded patterns."""

import casadi as ca
import numpy as np

import casadi_scp as scp
from casadi_scp.algebra import Hermitian

PATTERNS = ("band", "cycle", "arrow", "random", "pieces")


def edges(pattern, n, rng):
    """The rows and columns of the entries below the diagonal."""
    if pattern == "random":
        pairs = {tuple(sorted(rng.choice(n, 2, replace=False), reverse=True)) for _ in range(int(1.3 * n))}
    else:
        pairs = {
            "band": [(i, i - k) for k in (1, 2) for i in range(k, n)],
            "cycle": [(n - 1, 0), *((i, i - 1) for i in range(1, n))],
            "arrow": [(i, j) for j in (0, 1) for i in range(j + 1, n)],
            "pieces": [(i, i - 1) for i in range(1, n) if i % 7 > 1],
        }[pattern]
    return np.array(sorted(pairs)).T


def mirrored(n, row, column, values, sign=1):
    """The sparse matrix with `values` below the diagonal, and `sign` times its transpose added."""
    places = ca.DM.triplet(row.tolist(), column.tolist(), ca.DM(np.arange(row.size)), n, n)
    lower = ca.sparsity_cast(values[[int(k) for k in places.nonzeros()]], places.sparsity())
    return lower + sign * lower.T


def problem(pattern, objective="linear", n=24, kind=ca.SX, is_complex=False, seed=0):
    """The parameter p moves the entries off the diagonal. "eigenvalue" has a multiplier of rank one."""
    rng = np.random.default_rng(seed)
    row, column = edges(pattern, n, rng)
    x, p = kind.sym("x", 1 if objective == "eigenvalue" else n), kind.sym("p")
    costs, couplings = ca.DM(rng.uniform(0.5, 1.5, n)), ca.DM(rng.normal(size=row.size)) + p
    if objective == "linear":
        f, diagonal = ca.dot(costs, x), x
    elif objective == "eigenvalue":
        f, diagonal = x, x - costs
    else:
        f, diagonal = ca.sumsqr(x - costs), x + 0.1 * x**3
        couplings *= 1 + 0.1 * ca.sin(x[row.tolist()])
    real = ca.diag(diagonal) + mirrored(n, row, column, couplings)
    if not is_complex:
        return {"x": x, "p": p, "f": f}, [scp.psd(real)]
    imag = mirrored(n, row, column, ca.DM(rng.normal(size=row.size)), -1)
    return {"x": x, "p": p, "f": f}, [scp.hermitian_psd(real, imag)]


def count_cliques(solver_or_solution):
    """Of all matrix inequalities."""
    return sum(isinstance(piece.cone, Hermitian) for piece in solver_or_solution._model.simple_cones())

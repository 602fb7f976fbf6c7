"""What a Newton step spends on one clique, in microseconds. Only the ratios matter.

The constants are fitted to the native route, with the set-up spread over fifteen steps.
"""

from __future__ import annotations

from functools import lru_cache

_A_BLOCK, _AN_ENTRY, _A_CUBE = 15.0, 0.6, 3e-3  # of the cone's own operations
_A_PAIR, _A_TRIPLE = 1.5e-2, 2e-5  # of nodes in the Newton matrix, to assemble and to factor it


def coordinates(order: int, parts: int) -> int:
    """The dimension of the real (1 part) or complex (2 parts) cone of this order."""
    return order + parts * order * (order - 1) // 2


@lru_cache(4096)
def clique_cost(order: int, parts: int, above: int = 0, below: int = 0) -> float:
    """`above` overlap variables join the clique to its parent, and `below` to its children."""
    real_order = parts * order  # a complex matrix is computed with as a real one of twice the order
    in_cone = _A_BLOCK + _AN_ENTRY * real_order**2 + _A_CUBE * real_order**3
    rows, variables = coordinates(order, parts), above + below
    if variables**2 > 4 * rows * (rows + variables):
        # The clique's rows stay in the Newton matrix, joined to each other and to each variable.
        in_matrix = _A_PAIR * rows * (rows + 2 * variables) + _A_TRIPLE * rows**2 * (rows + 3 * variables)
    else:
        # They are condensed, which joins all the variables. Those above are eliminated at the parent's cost.
        in_matrix = _A_PAIR * variables**2 + _A_TRIPLE * (variables**3 - above**3)
    return in_cone + in_matrix

"""What a Newton step spends on one clique, in microseconds. Only the ratios matter.

The constants are fitted to the native route, with the set-up spread over fifteen steps.
"""

from __future__ import annotations

from functools import lru_cache

_A_BLOCK, _AN_ENTRY, _A_CUBE = 15.0, 0.6, 3e-3  # of the cone's own operations
_A_PAIR, _A_TRIPLE = 1.5e-2, 2e-5  # of nodes in the Newton matrix, to assemble and to factor it


def coordinates(order: int, parts: int) -> int:
    return order + parts * order * (order - 1) // 2


@lru_cache(4096)
def clique_cost(order: int, parts: int, above: int = 0, below: int = 0) -> float:
    """`above` overlap variables join the clique to its parent, and `below` to its children."""
    embedded, dim, variables = parts * order, coordinates(order, parts), above + below
    # The Newton matrix joins all these variables to each other, or else each of them to the clique's rows.
    condensed = _A_PAIR * variables**2 + _A_TRIPLE * (variables**3 - above**3)
    kept = _A_PAIR * dim * (dim + 2 * variables) + _A_TRIPLE * dim**2 * (dim + 3 * variables)
    is_kept = variables**2 > 4 * dim * (dim + variables)
    return _A_BLOCK + _AN_ENTRY * embedded**2 + _A_CUBE * embedded**3 + (kept if is_kept else condensed)

"""The two walks over a clique tree: down to complete a multiplier, and up to share a matrix among the cliques."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import linalg

from ..model.expressions import Vector
from ..model.memory import require_memory
from .split import Split

_ROUNDING = 1e-13  # of a diagonal entry: what keeps a block safely away from singular
_TINY = 1e-200  # lets a row of zeros be factored
_MOST_SHIFTS = 60  # each twice the last, which in the end makes any block's diagonal dominant
_SHIFTS_OF_G = 10.0 ** np.arange(-12, 1)  # shares of a row's entries, tried in turn


def complete(split: Split, duals: Vector) -> Vector:
    """The positive semidefinite matrix of largest determinant that has the cliques' multipliers on the pattern.

    export/templates/completion.c.in does the same.
    """
    order, parts = split.whole.order, split.whole.parts
    require_memory(16 * parts * order**2, f"the multiplier of a matrix of order {order}", "Do not read sol.sigma.")
    matrix = np.zeros((order, order), dtype=float if parts == 1 else complex)
    if not np.isfinite(duals).all():
        return matrix + np.nan
    # With the nodes in the order in which the cliques bring them, the part that is complete is a leading block.
    place, done = np.argsort(np.concatenate([clique.nodes[clique.own] for clique in split.cliques])), 0
    for (nodes, own, shared, _), block in zip(split.cliques, _agreeing_blocks(split, duals), strict=True):
        if shared.size:
            # Given the shared nodes, the clique's own are independent of all earlier ones.
            factor = _factor(block[shared][:, shared])
            regression = linalg.cho_solve((factor, True), block[shared][:, own], check_finite=False)
            rows = regression.conj().T @ matrix[place[nodes[shared]], :done]
            matrix[done : done + own.size, :done], matrix[:done, done : done + own.size] = rows, rows.conj().T
        matrix[np.ix_(place[nodes], place[nodes])] = block
        done += own.size
    return matrix[np.ix_(place, place)]


def _agreeing_blocks(split: Split, duals: Vector) -> list[Vector]:
    """Positive definite blocks of one matrix, each entry of which comes from the first clique that has it.

    The cliques' multipliers agree only as far as the solve has converged. Where that leaves a block indefinite, its
    diagonal is raised by about their disagreement.
    """
    agreed, order = split.multiplier(duals)[split.entry], split.whole.order
    differences = np.abs(agreed - split.weight * duals) * np.where(split.row == split.column, 1.0, 0.5**0.5)
    disagreement, shift = np.zeros(order), np.zeros(order)
    np.maximum.at(disagreement, np.r_[split.row, split.column], np.tile(differences, 2))
    pairs = [(clique.nodes, block) for clique, block in zip(split.cliques, split.blocks(agreed), strict=True)]
    for nodes, block in pairs:
        for tries in range(_MOST_SHIFTS):
            with suppress(linalg.LinAlgError):
                _factor(block + np.diag(shift[nodes]))
                break
            shift[nodes] += 2.0 ** (tries - 3) * (disagreement[nodes] + 1e-2 * _ROUNDING * np.abs(block).sum(axis=1))
    return [block + np.diag(shift[nodes] + _ROUNDING * (shift[nodes] + block.diagonal())) for nodes, block in pairs]


def _factor(block: Vector) -> Vector:
    return linalg.cholesky(block + _TINY * np.eye(len(block)), lower=True, check_finite=False)


def overlaps_for(split: Split, on_pattern: Vector) -> Vector:
    """Overlap variables that leave every S_k in its cone, or nearly so, for the G with these coordinates."""
    blocks = split.blocks(on_pattern[split.entry])
    for shift in _SHIFTS_OF_G if np.isfinite(on_pattern).all() else ():
        with suppress(linalg.LinAlgError):
            return _eliminated(split, blocks, shift)
    return np.zeros(split.overlap_rows.size)


def _eliminated(split: Split, blocks: list[Vector], shift: float) -> Vector:
    """Cholesky's method, from the leaves up: each clique takes just what it needs of the nodes that it shares."""
    taken = [np.zeros_like(block) for block in blocks]  # from each clique, by those below it
    pieces = []
    for k, (nodes, own, shared, parent) in reversed(list(enumerate(split.cliques))):
        left = blocks[k] - taken[k] + np.diag(shift * np.abs(blocks[k]).sum(axis=1))
        factor = _factor(left[own][:, own])
        if shared.size:
            half = linalg.solve_triangular(factor, left[own][:, shared], lower=True, check_finite=False)
            overlap = taken[k][shared][:, shared] + half.conj().T @ half
            in_parent = np.searchsorted(split.cliques[parent].nodes, nodes[shared])
            taken[parent][np.ix_(in_parent, in_parent)] += overlap
            pieces.append(split.cone_of(shared.size).pack(np.stack([overlap.real, overlap.imag])[: split.whole.parts]))
    return np.concatenate([np.zeros(0), *reversed(pieces)])

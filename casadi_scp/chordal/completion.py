"""The two walks over a clique tree: down to complete a multiplier, and up to share a matrix among the cliques."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import linalg

from ..model.expressions import Vector
from ..model.memory import require_memory
from .split import Split, packed

_ROUNDING = 1e-13  # of a diagonal entry: what keeps a block safely away from singular
_TINY = 1e-200  # lets a row of zeros be factored
_FIRST_SHIFT = 0.125  # of a node's disagreement
_LEAST_STEP = 1e-2 * _ROUNDING  # of a row's entries: what stands in where the cliques agree
_MOST_SHIFTS = 60  # each twice the last, which in the end makes any block's diagonal dominant
_SHIFTS_OF_G = 10.0 ** np.arange(-12, 1)  # shares of a row's entries, tried in turn


def complete(split: Split, duals: Vector) -> Vector:
    """The positive semidefinite matrix of largest determinant that has the cliques' multipliers on the pattern.

    Clique by clique, with O its own nodes, S its shared ones and E all earlier ones:
    sigma[O, E] = sigma[O, S] inverse(sigma[S, S]) sigma[S, E]. export/templates/completion.c.in does the same.
    """
    order, parts = split.whole.order, split.whole.parts
    require_memory(16 * parts * order**2, f"the multiplier of a matrix of order {order}", "Do not read sol.sigma.")
    sigma = np.zeros((order, order), dtype=float if parts == 1 else complex)
    if not np.isfinite(duals).all():
        return sigma + np.nan
    # Here a node's position is its turn in the cliques, so that E is the first `done` positions.
    position = np.argsort(np.concatenate([clique.nodes[clique.own] for clique in split.cliques]))
    done = 0
    for (nodes, own, shared, _), block in zip(split.cliques, _agreeing_blocks(split, duals), strict=True):
        if shared.size:
            factor = _factor(block[shared][:, shared])
            regression = linalg.cho_solve((factor, True), block[shared][:, own], check_finite=False)
            beside_earlier = regression.conj().T @ sigma[position[nodes[shared]], :done]
            sigma[done : done + own.size, :done] = beside_earlier
            sigma[:done, done : done + own.size] = beside_earlier.conj().T
        sigma[np.ix_(position[nodes], position[nodes])] = block
        done += own.size
    return sigma[np.ix_(position, position)]


def _agreeing_blocks(split: Split, duals: Vector) -> list[Vector]:
    """Positive definite blocks of one matrix, each entry of which comes from the first clique that has it.

    The cliques' multipliers agree only as far as the solve has converged. Where that leaves a block indefinite, its
    diagonal is raised by about their disagreement. A node's shift holds in every block, so the blocks still agree.
    """
    agreed = split.multiplier(duals)[split.place]
    blocks = split.blocks(agreed)
    disagreement = _largest_by_node(split, np.abs(agreed - split.weight * duals))
    shift = np.zeros(split.whole.order)
    for clique, block in zip(split.cliques, blocks, strict=True):
        for tries in range(_MOST_SHIFTS):
            if _is_definite(block + np.diag(shift[clique.nodes])):
                break
            step = disagreement[clique.nodes] + _LEAST_STEP * np.abs(block).sum(axis=1)
            shift[clique.nodes] += _FIRST_SHIFT * 2.0**tries * step
    for clique, block in zip(split.cliques, blocks, strict=True):
        raised = shift[clique.nodes]
        block += np.diag(raised + _ROUNDING * (raised + block.diagonal()))
    return blocks


def _largest_by_node(split: Split, coordinates: Vector) -> Vector:
    """For each node, the largest entry in its row of any clique."""
    entries = coordinates * np.where(split.i == split.j, 1.0, 0.5**0.5)
    largest = np.zeros(split.whole.order)
    np.maximum.at(largest, split.i, entries)
    np.maximum.at(largest, split.j, entries)
    return largest


def _is_definite(block: Vector) -> bool:
    with suppress(linalg.LinAlgError):
        _factor(block)
        return True
    return False


def _factor(block: Vector) -> Vector:
    return linalg.cholesky(block + _TINY * np.eye(len(block)), lower=True, check_finite=False)


def overlaps_for(split: Split, on_pattern: Vector) -> Vector:
    """Overlap variables that leave every S_k in its cone, or nearly so, for the G with a coordinate at each place."""
    if np.isfinite(on_pattern).all():
        blocks = split.blocks(on_pattern[split.place])
        for shift in _SHIFTS_OF_G:
            with suppress(linalg.LinAlgError):
                return _eliminated(split, blocks, shift)
    return np.zeros(split.overlap_rows.size)


def _eliminated(split: Split, blocks: list[Vector], shift: float) -> Vector:
    """Cholesky's method, from the leaves up: each clique takes just what it needs of the nodes that it shares.

    `blocks` are those of G. With L what the cliques below have left of one, O its own nodes and S its shared ones, the
    overlap is L[S, O] inverse(L[O, O]) L[O, S], and what those below have taken on S.
    """
    taken = [np.zeros_like(block) for block in blocks]  # from each clique, by those below it
    overlaps = []
    for k, (nodes, own, shared, parent) in reversed(list(enumerate(split.cliques))):
        left = blocks[k] - taken[k] + np.diag(shift * np.abs(blocks[k]).sum(axis=1))
        factor = _factor(left[own][:, own])
        if shared.size:
            half = linalg.solve_triangular(factor, left[own][:, shared], lower=True, check_finite=False)
            overlap = taken[k][shared][:, shared] + half.conj().T @ half
            in_parent = np.searchsorted(split.cliques[parent].nodes, nodes[shared])
            taken[parent][np.ix_(in_parent, in_parent)] += overlap
            overlaps.append(packed(split.cone_of(shared.size), overlap))
    return np.concatenate([np.zeros(0), *reversed(overlaps)])

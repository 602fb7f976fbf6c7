"""Which matrices are split, and the trees and linear maps that split them."""

import tracemalloc

import casadi as ca
import numpy as np
import pytest
from sparse_problems import PATTERNS, count_cliques, edges, mirrored, problem

import casadi_scp as scp
from casadi_scp.algebra import Hermitian
from casadi_scp.chordal.completion import complete, overlaps_for
from casadi_scp.chordal.split import Split
from casadi_scp.chordal.tree import clique_tree


def split_of(pattern, n, parts):
    row, column = edges(pattern, n, np.random.default_rng(n))
    return Split(Hermitian(n, parts), clique_tree(n, parts, row, column, always=True)), row, column


def coordinates(split, matrix):
    return split.whole.pack(np.stack([matrix.real, matrix.imag])[: split.whole.parts])[split.pattern]


def summed(split, rows):
    parts = split.whole.unpack(split.gathering() @ rows)
    return parts[0] + 1j * parts[1:].sum(axis=0)


def random_gram(n, rank, parts, rng):
    factor = rng.normal(size=(n, rank)) + (1j * rng.normal(size=(n, rank)) if parts == 2 else 0)
    return factor @ factor.conj().T


@pytest.mark.parametrize("n", [6, 40, 150])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_cliques_cover_the_pattern_and_form_a_tree(pattern, n):
    split, row, column = split_of(pattern, n, 1)
    covered, seen = np.zeros((n, n), dtype=bool), set()
    for k, (nodes, own, shared, parent) in enumerate(split.cliques):
        assert set(nodes[shared]) == set(nodes) & seen and sorted([*own, *shared]) == list(range(nodes.size))
        assert parent < k and set(nodes[shared]) <= (set(split.cliques[parent].nodes) if parent >= 0 else set())
        covered[np.ix_(nodes, nodes)] = True
        seen |= set(nodes)
    assert len(split.cliques) > 1 and covered[row, column].all() and covered.diagonal().all()


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_singular_matrix_is_shared_among_the_cliques(pattern, parts):
    (split, row, column), rng = split_of(pattern, 40, parts), np.random.default_rng(0)
    G = np.zeros((40, 40), dtype=complex)
    G[row, column] = random_gram(40, 3, parts, rng)[row, column]
    G += G.conj().T
    G -= np.linalg.eigvalsh(G)[0] * np.eye(40)
    rows = np.zeros(split.weight.size)
    rows[split.first] = split.weight[split.first] * coordinates(split, G)
    rows += split.overlaps @ overlaps_for(split, split.total(rows))
    np.testing.assert_allclose(summed(split, rows), G, atol=1e-10)
    assert min(np.linalg.eigvalsh(block)[0] for block in split.blocks(rows)) > -1e-8


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_violations_of_the_cliques_do_not_add_up(pattern):
    split, _, _ = split_of(pattern, 150, 1)
    worst = -np.concatenate([cone.identity() for cone in split.cones])
    np.testing.assert_allclose(summed(split, worst), -np.eye(150))


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-2])
@pytest.mark.parametrize(("rank", "parts"), [(0, 1), (1, 1), (2, 2), (60, 1)])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_multiplier_is_completed_at_any_rank(pattern, rank, parts, noise):
    (split, _, _), rng = split_of(pattern, 40, parts), np.random.default_rng(0)
    given = coordinates(split, random_gram(40, rank, parts, rng))
    # Each clique's own multiplier is in its cone, but they disagree.
    changes = [cone.project(rng.normal(size=cone.dim)) for cone in split.cones]
    sigma = complete(split, split.duals(given) + noise * np.concatenate(changes) / split.weight)
    assert np.array_equal(sigma, sigma.conj().T) and np.linalg.eigvalsh(sigma)[0] >= -1e-10 * abs(sigma).max()
    np.testing.assert_allclose(coordinates(split, sigma), given, atol=1e-10 + 50 * noise)


def test_auto_leaves_small_and_dense_matrices_whole():
    assert count_cliques(scp.Solver(*problem("band", n=10))) == 1
    assert count_cliques(scp.Solver(*problem("band", n=10), chordal=True)) > 1
    assert count_cliques(scp.Solver(*problem("band", n=60))) > 1
    assert count_cliques(scp.Solver(*problem("band", n=60), chordal=False)) == 1
    t = ca.SX.sym("t")
    for chordal in ("auto", True):
        assert count_cliques(scp.Solver({"x": t}, scp.psd(t * np.eye(40) + 1), chordal=chordal)) == 1


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_zeros_that_numpy_arrays_store_are_found(kind):
    n, x = 40, kind.sym("x", 40)
    A = -2 * np.eye(n) + np.eye(n, k=1)
    matrices = ca.diag(x) - np.eye(n, k=1) - np.eye(n, k=-1), -A.T @ ca.diag(x) - ca.diag(x) @ A - np.eye(n)
    for matrix in matrices:
        nlp = {"x": x, "f": ca.sum1(x)}
        whole = scp.solve(nlp, scp.psd(matrix), chordal=False)
        for sol in scp.solve(nlp, scp.psd(matrix)), scp.solve(nlp | {"G": scp.svec(matrix)}, scp.PSD(n)):
            assert count_cliques(sol) > 1 and sol.success and sol.f == pytest.approx(whole.f, rel=1e-7)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_an_entry_that_is_only_zero_in_places_is_kept(kind):
    n, t, p = 60, kind.sym("t"), kind.sym("p")
    corner = np.zeros((n, n))
    corner[0, -1] = corner[-1, 0] = 1
    sol = scp.solve({"x": t, "p": p, "f": t}, scp.psd(t * np.eye(n) + ca.fmax(p - 5, 0) * corner), p=7)
    assert count_cliques(sol) > 1 and sol.x == pytest.approx(2)


def test_an_entry_from_a_table_is_kept():
    n, t, p = 60, ca.MX.sym("t"), ca.MX.sym("p")
    corner = ca.DM.triplet([0, n - 1], [n - 1, 0], ca.DM.ones(2), n, n)
    matrix = t * ca.DM.eye(n) + ca.MX(ca.DM([0, 0, 2])).nz[p] * corner
    assert count_cliques(scp.Solver({"x": t, "p": p, "f": t}, scp.psd(matrix))) == n - 1


def test_set_up_takes_less_room_than_one_dense_triangle():
    n, x = 2000, ca.MX.sym("x", 20)
    row = np.arange(1, n)
    matrix = ca.diag(ca.repmat(x, n // 20)) + mirrored(n, row, row - 1, ca.DM.ones(n - 1))
    tracemalloc.start()
    try:
        solver = scp.Solver({"x": x, "f": ca.sum1(x)}, scp.psd(matrix))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n**2 / 2 and solver._model.m < 5 * n


def test_a_sparse_constant_part_is_never_made_dense():
    n, x = 2000, ca.MX.sym("x", 2000)
    row = np.arange(1, n)
    below = ca.DM.triplet(row.tolist(), (row - 1).tolist(), ca.DM.ones(n - 1), n, n)
    tracemalloc.start()
    try:
        scp.hermitian_psd(ca.diag(x), below - below.T)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n**2 / 2


def test_bad_input_is_named_as_for_a_whole_matrix():
    nlp, (cone,) = problem("band", n=40)
    (matrix,) = cone.parts
    with pytest.raises(scp.ModelError, match="chordal must be 'auto', True or False, but is 'yes'"):
        scp.Solver(nlp, cone, chordal="yes")
    with pytest.raises(scp.ModelError, match=r"cones\[0\] \('net'\) is not symmetric: entry \(3, 30\)"):
        scp.Solver(nlp, scp.psd(matrix + ca.DM.triplet([3], [30], ca.DM(1), 40, 40), name="net"))
    with pytest.raises(scp.ModelError, match=r"cones\[0\] \(psd\) depends on the free symbol 'y'"):
        scp.Solver(nlp, scp.psd(matrix * ca.SX.sym("y")))
    with pytest.raises(scp.ModelError, match=r"cones\[0\] \(psd\) is SX, but nlp\['x'\] is MX"):
        scp.Solver({"x": ca.MX.sym("x")}, cone)
    with pytest.raises(scp.ModelError, match="has 3 rows, but the sets in cones take 820"):
        scp.Solver(nlp | {"G": nlp["x"][:3]}, scp.PSD(40))
    with pytest.raises(scp.ModelError, match="x0 has shape .* or have 40 entries"):
        scp.solve(nlp, cone, x0=[1, 2])

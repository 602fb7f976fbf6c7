"""The kernels that serve only some sizes, each beside NumPy or beside the general way."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
from c_programs import compile_c, needs_c
from scipy.linalg import cython_blas

import casadi_scp as scp
from casadi_scp.routes.native.ordering import QUAD, analyze
from casadi_scp.routes.native.tables import _factor_tables

pytestmark = needs_c

NO_BLOCKS = np.zeros(0, dtype=int)


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    folder, runtime = tmp_path_factory.mktemp("kernels"), Path(scp.__file__).parent / "runtime"
    source = Path(__file__).with_name("kernels.c")
    compile_c(folder, "-O1", "-shared", "-fPIC", f"-I{runtime}", source, "-lm", "-o", "kernels.so")
    library = ctypes.CDLL(str(folder / "kernels.so"))
    library.log_det_of_orthant.restype = library.scp_dot.restype = library.scp_largest.restype = ctypes.c_double
    library.bound_least_eigenvalue.restype = ctypes.c_double
    return library


def scipy_blas():
    """An `scp_blas` that has only its first member."""
    capsule, python = cython_blas.__pyx_capi__["dgemm"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", python))
    return (ctypes.c_void_p * 4)(address_of(capsule, name_of(capsule)))


def quasi_definite(pattern, rng):
    """A symmetric matrix with this pattern, and the signs of its pivots in any order."""
    matrix = np.tril(pattern | pattern.T, -1) * rng.normal(size=pattern.shape)
    matrix += matrix.T
    signs = rng.choice([-1, 1], len(matrix))
    return matrix + np.diag(signs * (1 + abs(matrix).sum(axis=0))), signs


def solve_by_panels(kernels, matrix, signs, right, blas=None):
    """The solution, or None if the inertia is not that of `signs`, and the panels."""
    first, second = np.nonzero(np.tril((matrix != 0) | np.eye(len(matrix), dtype=bool)))
    factor = analyze(len(matrix), first, second, NO_BLOCKS, NO_BLOCKS)
    order = np.argsort(factor.place)
    tables = _factor_tables(factor) | {"node_sign": signs[order], "diagonal_position": factor.diagonal}
    tables = {name: np.array(table, dtype=np.intc) for name, table in (tables | {"n_nodes": order.size}).items()}
    for name, table in tables.items():
        if table.ndim:
            kernels.set_table(name.encode(), table.ctypes)
        else:
            kernels.set_size(name.encode(), int(table))
    entries, vector = np.zeros(factor.offset[-1]), right[order]
    entries[factor.positions(first, second)] = matrix[first, second]
    has_inertia = kernels.factor_and_solve(blas, entries.ctypes, vector.ctypes)
    return vector[factor.place] if has_inertia else None, factor


def copies_on_a_hub(width, below, copies=3):
    """Dense blocks of `width` nodes, each joined to `below` nodes of a larger dense block."""
    hub = 2 * (width + below) + 12
    pattern = np.zeros((copies * width + hub,) * 2, dtype=bool)
    pattern[-hub:, -hub:] = True
    for copy in range(copies):
        nodes = np.r_[copy * width + np.arange(width), copies * width + copy + 2 * np.arange(below)]
        pattern[np.ix_(nodes, nodes)] = True
    return pattern


@pytest.mark.parametrize("width", range(1, 3 * QUAD + 2))
def test_panels_of_every_small_shape_solve_their_equations(kernels, width):
    rng = np.random.default_rng(width)
    for below in range(2 * QUAD + 2):
        matrix, signs = quasi_definite(copies_on_a_hub(width, below), rng)
        right = rng.normal(size=len(matrix))
        solution, factor = solve_by_panels(kernels, matrix, signs, right)
        assert ((factor.widths == width) & (factor.heights == width + below)).sum() >= 2
        np.testing.assert_allclose(matrix @ solution, right, atol=1e-12)


@pytest.mark.parametrize("with_blas", [False, True])
@pytest.mark.parametrize(("width", "below"), [(23, 50), (24, 47), (25, 49), (61, 3), (70, 83)])
def test_large_panels_solve_their_equations_with_and_without_blas(kernels, width, below, with_blas):
    rng = np.random.default_rng(width)
    matrix, signs = quasi_definite(copies_on_a_hub(width, below), rng)
    right = rng.normal(size=len(matrix))
    solution, _ = solve_by_panels(kernels, matrix, signs, right, scipy_blas() if with_blas else None)
    np.testing.assert_allclose(matrix @ solution, right, atol=1e-11)


@pytest.mark.parametrize(("size", "neighbours"), [(1, 1), (30, 1), (200, 1), (200, 2), (300, 4)])
def test_a_random_pattern_is_solved_and_a_bad_pivot_is_refused(kernels, size, neighbours):
    rng = np.random.default_rng(size + neighbours)
    matrix, signs = quasi_definite(rng.random((size, size)) < neighbours / size, rng)
    right = rng.normal(size=size)
    np.testing.assert_allclose(matrix @ solve_by_panels(kernels, matrix, signs, right)[0], right, atol=1e-12)
    for node in rng.choice(size, min(size, 4), replace=False):
        for factor in (-1, np.inf, np.nan):
            spoilt = matrix.copy()
            spoilt[node, node] *= factor
            assert solve_by_panels(kernels, spoilt, signs, right)[0] is None
        spoilt[node] = spoilt[:, node] = 0
        assert solve_by_panels(kernels, spoilt, signs, right)[0] is None


@pytest.mark.parametrize("transposed", [0, 1])
def test_products_of_every_small_shape(kernels, transposed):
    rng = np.random.default_rng(0)
    for rows, columns, depth in np.ndindex(11, 11, 6):
        a, b = rng.normal(size=(depth, rows)), rng.normal(size=(columns, depth))  # by columns
        c, stored = np.full((columns, rows), np.nan), b.T.copy() if transposed else b
        kernels.multiply(rows, columns, depth, a.ctypes, stored.ctypes, transposed, c.ctypes)
        np.testing.assert_allclose(c, b @ a, atol=1e-14)


@pytest.mark.parametrize("order", range(1, 15))
def test_cholesky_factors_of_every_small_order(kernels, order):
    root = np.random.default_rng(order).normal(size=(order, order + 2))
    matrix = root @ root.T
    factor, indefinite = matrix.copy(), matrix - 1.001 * np.linalg.eigvalsh(matrix)[0] * np.eye(order)
    assert kernels.scp_cholesky(None, order, factor.ctypes)
    np.testing.assert_allclose(np.tril(factor.T), np.linalg.cholesky(matrix), atol=1e-12)
    assert not kernels.scp_cholesky(None, order, indefinite.ctypes)


@pytest.mark.parametrize("length", [*range(10), 31, 32, 33, 38, 71])
def test_sums_in_lanes_see_every_entry(kernels, length):
    u, v = np.random.default_rng(length).uniform(0.1, 3, size=(2, length))
    assert kernels.scp_dot(length, u.ctypes, v.ctypes) == pytest.approx(u @ v, rel=1e-14)
    assert kernels.scp_all_finite(length, u.ctypes)
    for k in range(length):
        for entry in (1e-90, 1e90, -5, 0, np.inf, np.nan):
            changed = np.where(np.arange(length) == k, entry, u)
            log_det = kernels.log_det_of_orthant(length, changed.ctypes)
            assert log_det == pytest.approx(np.log(changed).sum()) if 0 < entry < np.inf else not np.isfinite(log_det)
            assert kernels.scp_all_finite(length, changed.ctypes) == np.isfinite(entry)
            assert kernels.scp_largest(length, changed.ctypes) == np.fmax.reduce(abs(changed), initial=0)


def step_of_cones(kernels, given, as_group, may_turn):
    _, count, dim = given.shape
    vectors, numbers = np.empty_like(given), np.empty(4)
    inside = kernels.step_of_cones(dim, count, as_group, may_turn, given.ctypes, vectors.ctypes, numbers.ctypes)
    return inside, vectors, numbers


@pytest.mark.parametrize("may_turn", [0, 1])
@pytest.mark.parametrize("dim", [3, 4])
def test_a_group_of_cones_does_what_its_cones_do(kernels, dim, may_turn):
    rng, count = np.random.default_rng(dim), 3 * QUAD
    z, sigma, _, _ = given = rng.normal(size=(4, count, dim))
    sigma[::3] = -2 * z[::3] + 0.01 * sigma[::3]  # these may turn
    z[1] = sigma[1] = 0  # and this one has no axis
    for element in (z, sigma):
        element[:, 0] = 1.05 * np.linalg.norm(element[:, 1:], axis=1) + 0.01
    alone, together = (step_of_cones(kernels, given, as_group, may_turn) for as_group in (0, 1))
    assert alone[0] and together[0] and (0 < together[2][3] < count) == may_turn
    np.testing.assert_allclose(together[1], alone[1], rtol=1e-12, atol=1e-12, equal_nan=False)
    np.testing.assert_allclose(together[2], alone[2], rtol=1e-12, equal_nan=False)
    for element, cone, head in ((0, 5, -1.0), (1, count - 1, 0.0), (0, 2, np.nan)):
        outside = given.copy()
        outside[element, cone, 0] = head
        assert not step_of_cones(kernels, outside, 1, may_turn)[0]


@pytest.mark.parametrize("order", [1, 2, 3, 8, 31])
@pytest.mark.parametrize("copies", [1, 2, 4, 30])
@pytest.mark.parametrize("least", [-1e6, -1.0, -1e-6])
def test_the_bound_on_the_least_eigenvalue_is_below_it_and_close(kernels, order, copies, least):
    rng = np.random.default_rng(order + copies)
    values = rng.uniform(0, 10, order)
    values[:copies] = least
    basis = np.linalg.qr(rng.normal(size=(order, order)))[0]
    for matrix in (np.diag(values), basis @ np.diag(values) @ basis.T):
        bound = kernels.bound_least_eigenvalue(order, matrix.ctypes, ctypes.c_double(1e-5))
        assert -1e-7 <= bound / least - 1 <= 1.1e-5

"""One suite of identities for every algebra, then known answers."""

import pickle
import tracemalloc

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from casadi_scp.algebra import PSD, Albert, Hermitian, HermitianPSD, Nonnegative, Product, QuaternionPSD, SecondOrder
from casadi_scp.errors import ModelError

MIXED = Product(
    [PSD(2), Nonnegative(2), SecondOrder(3), PSD(0), Albert(), PSD(2), Nonnegative(1), QuaternionPSD(2), SecondOrder(3)]
)
MATRICES = [PSD(1), PSD(4), HermitianPSD(3), QuaternionPSD(2), QuaternionPSD(4), Albert()]
FILLED = [Nonnegative(3), SecondOrder(1), SecondOrder(2), SecondOrder(5), *MATRICES, MIXED]
every_cone = pytest.mark.parametrize("cone", [*FILLED, Nonnegative(0), PSD(0), Product([])], ids=repr)
every_filled_cone = pytest.mark.parametrize("cone", FILLED, ids=repr)


def draw(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def close(actual, expected, tolerance=1e-12):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def trace(cone, u):
    return cone.eigenvalues(u).sum(axis=-1)


def dense(cone, blocks):
    matrix = np.zeros((cone.dim, cone.dim))
    for rows, values in blocks:
        matrix[rows[:, :, None], rows[:, None, :]] = values
    return matrix


def awkward_elements(cone):
    """The apex, and equal or nearly equal eigenvalues on a diagonal frame and on random ones."""
    frames = cone.spectral_decomposition(np.vstack([cone.identity(), draw(4, cone.dim)]))[1]
    index = np.arange(cone.rank)
    patterns = [0.0 * index, 0.1 + 0 * index, 1.0 * (index == 0), -1.0 * (index == 0), index // 2 - 0.5]
    values = np.array([pattern + gap * index for pattern in patterns for gap in (0, 1e-16, 1e-15, 1e-12, 1e-8, 1e-5)])
    return np.vstack([*(values @ frames), 0.1 * cone.identity()])


@every_cone
def test_jordan_axioms(cone):
    u, v, w = draw(3, 4, cone.dim)
    times, square = cone.product, cone.product(u, u)
    close(times(u, v), times(v, u))
    close(times(cone.identity(), u), u)
    close(times(u, times(square, v)), times(square, times(u, v)), 1e-11)
    close((times(u, v) * w).sum(-1), (v * times(u, w)).sum(-1))
    assert (cone.eigenvalues(square) > -1e-12).all()


@every_cone
def test_frames(cone):
    u = np.vstack([draw(5, cone.dim), awkward_elements(cone)])
    values, frame = cone.spectral_decomposition(u)
    close(values, cone.eigenvalues(u))
    close((values[:, None] @ frame)[:, 0], u, 5e-14)
    close(frame.sum(axis=1) - cone.identity(), 0 * u, 5e-14)
    close((frame**2).sum(axis=-1) * cone.trace_weight, np.ones_like(values), 5e-14)
    others = draw(cone.rank)
    close(cone.product(frame, (others @ frame)[:, None]), others[:, None] * frame, 5e-14)
    if not isinstance(cone, Nonnegative | Product):
        assert (np.diff(values) >= 0).all()


@every_cone
def test_moreau_decomposition(cone):
    u = np.vstack([draw(5, cone.dim), awkward_elements(cone)])
    inside, outside = cone.project(u), -cone.project(-u)
    close(inside + outside, u, 5e-14)
    close(cone.product(inside, outside), 0 * u, 1e-13)
    assert (cone.eigenvalues(inside) > -5e-14).all()


@every_cone
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(cone, scale):
    u = draw(3, cone.dim)
    close(cone.project(scale * u) / scale, cone.project(u))
    close(cone.block_norms(scale * u) / scale, cone.block_norms(u))


@every_cone
def test_proposition_2_2(cone):
    u, v = draw(2, 20, cone.dim)
    product = cone.product(u, v)
    one_norm = np.abs(cone.eigenvalues(product)).sum(axis=-1)
    two_norms = [np.linalg.norm(cone.eigenvalues(w), axis=-1) for w in (u, v)]
    assert (np.abs(trace(cone, product)) <= one_norm + 1e-12).all()
    assert (one_norm <= two_norms[0] * two_norms[1] + 1e-12).all()
    close((cone.eigenvalues(product) / cone.trace_weight).sum(axis=-1), (u * v).sum(axis=-1))


@every_cone
def test_jacobian_against_differences(cone):
    steps = 1e-6 * np.eye(cone.dim)
    for u in draw(cone.dim), np.zeros(cone.dim), cone.identity():
        differences = (cone.spectral_map(u + steps, np.sin) - cone.spectral_map(u - steps, np.sin)) / 2e-6
        close(dense(cone, cone.spectral_jacobian(u, np.sin, np.cos)), differences, 1e-7)


@every_cone
def test_jacobian_at_repeated_eigenvalues(cone):
    u, v = awkward_elements(cone), draw(cone.dim)
    derivative = np.zeros_like(u)
    for rows, values in cone.spectral_jacobian(u, lambda s: s**3 + 1, lambda s: 3 * s**2):
        derivative[:, rows] = (values @ v[rows][..., None])[..., 0]
    exact = 2 * cone.product(u, cone.product(u, v)) + cone.product(cone.product(u, u), v)
    close(derivative, exact, 1e-8)


@every_cone
def test_quadratic_representation(cone):
    u, v = draw(2, 3, cone.dim)
    matrix = cone.quadratic_representation(u)
    close(matrix @ cone.identity(), cone.product(u, u))
    close((matrix @ v[..., None])[..., 0], cone.quadratic_representation(u, v), 1e-11)


@every_cone
def test_batches_match_single_elements(cone):
    u = draw(2, 3, cone.dim)
    for method in cone.eigenvalues, cone.project, cone.block_norms, cone.quadratic_representation:
        close(method(u)[1, 2], method(u[1, 2].tolist()))
        assert method(u[:0]).shape[:2] == (0, 3)


@every_filled_cone
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_input_gives_nan(cone, bad):
    u = draw(2, cone.dim)
    u[0, -1] = bad
    results = [
        *cone.spectral_decomposition(u),
        cone.project(u),
        cone.product(u, u),
        cone.block_norms(u),
        cone.quadratic_representation(u),
        cone.spectral_map(u, np.ones_like),
        np.hstack([values.reshape(2, -1) for _, values in cone.spectral_jacobian(u, np.ones_like, np.zeros_like)]),
    ]
    for result in results:
        assert np.isnan(result[0]).any() and np.isfinite(result[1]).all()


@every_cone
def test_cones_are_values(cone):
    copy = pickle.loads(pickle.dumps(cone))
    assert copy == cone and hash(copy) == hash(cone) and repr(copy) == repr(cone) and len(repr(cone)) < 80
    assert cone != SecondOrder(9)
    with pytest.raises(AttributeError):
        cone.dim = 1


@every_cone
def test_bad_elements(cone):
    for bad in np.zeros(cone.dim + 1), 1.0, "text", np.zeros(cone.dim, complex), [[1], [1, 2]], ca.MX.sym("x", 3):
        with pytest.raises(ModelError):
            cone.project(bad)
    with pytest.raises(ModelError, match="broadcast"):
        cone.product(np.zeros((2, cone.dim)), np.zeros((3, cone.dim)))
    with pytest.raises(ModelError, match="entry by entry"):
        cone.spectral_map(cone.identity(), lambda s: np.zeros(50))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (Nonnegative, [-1]),
        (SecondOrder, [0]),
        (PSD, [2.0]),
        (HermitianPSD, [True]),
        (QuaternionPSD, ["2"]),
        (Hermitian, [2, 3]),
        (Hermitian, [4, 8]),
        (Product, [PSD(2)]),
        (Product, [[PSD]]),
    ],
)
def test_bad_sizes(kind, arguments):
    with pytest.raises(ModelError):
        kind(*arguments)


def test_product_is_its_factors():
    u = draw(MIXED.dim)
    pieces = list(zip(MIXED.cones, np.split(u, MIXED.offsets[1:-1]), strict=True))
    for name in "eigenvalues", "project", "block_norms":
        close(getattr(MIXED, name)(u), np.concatenate([getattr(cone, name)(piece) for cone, piece in pieces]))
    assert_array_equal(MIXED.block_sizes, [3, 1, 1, 3, 27, 3, 1, 6, 3])
    shapes = [rows.shape for rows, _ in MIXED.spectral_jacobian(u, np.sin, np.cos)]
    assert shapes == [(2, 3), (3, 1), (2, 3), (1, 27), (1, 6)]
    assert Product([Product([PSD(2)]), Albert()]) == Product([Hermitian(2, 1), Hermitian(3, 8)])


def test_known_vectors():
    close(SecondOrder(3).eigenvalues([1, 3, 4]), [-4, 6])
    close(SecondOrder(3).project(ca.DM([1, 3, 4])), [3, 1.8, 2.4])
    close(SecondOrder(3).product([1, 2, 3], [4, 5, 6]), [32, 13, 18])
    close(Product([Nonnegative(2), SecondOrder(2)]).block_norms([-1, 2, 3, -4]), [1, 2, 5])


def test_known_coordinates():
    real, imaginary = [[1, 2, 4], [2, 3, 5], [4, 5, 6]], [[0, -7, -8], [7, 0, -9], [8, 9, 0]]
    root = 2**0.5
    u = HermitianPSD(3).pack([real, imaginary])
    close(u, [1, 2 * root, 3, 4 * root, 5 * root, 6, 7 * root, 8 * root, 9 * root])
    close(HermitianPSD(3).eigenvalues(u), np.linalg.eigvalsh(np.array(real) + 1j * np.array(imaginary)))
    assert_array_equal(HermitianPSD(2).entries, [[0, 0, 0, 1], [0, 1, 1, 1], [0, 0, 1, 0]])
    with pytest.raises(ModelError, match="shape"):
        HermitianPSD(3).pack(real)


@pytest.mark.parametrize("cone", MATRICES, ids=repr)
def test_packing_keeps_the_inner_product(cone):
    u, v = draw(2, cone.dim)
    close(cone.pack(cone.unpack(u)), u)
    close((cone.unpack(u) * cone.unpack(v)).sum(), u @ v)


@pytest.mark.parametrize(
    ("cone", "units"),
    [(QuaternionPSD(3), (1, 2, 3))]
    + [(Albert(), units) for units in [(1, 2, 3), (1, 4, 5), (2, 4, 6), (3, 4, 7), (1, 7, 6), (2, 5, 7), (3, 6, 5)]],
)
def test_multiplication_table(cone, units):
    left, right, expected = np.zeros((3, cone.parts, 3, 3))
    left[units[0], 2, 1], right[units[1], 1, 0], expected[units[2], 2, 0] = 1, 1, 0.5
    close(cone.product(cone.pack(left), cone.pack(right)), cone.pack(expected))


@pytest.mark.parametrize("cone", [SecondOrder(5000), PSD(100), QuaternionPSD(50)], ids=repr)
def test_projection_needs_memory_of_the_order_of_the_element(cone):
    u = draw(cone.dim)
    tracemalloc.start()
    try:
        cone.project(u)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40 * u.nbytes

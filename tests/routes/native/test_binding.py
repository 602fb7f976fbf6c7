"""What the binding hands to the runtime: SciPy's BLAS, and the structure of the factor."""

import ctypes

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import cython_blas

import casadi_scp as scp
from casadi_scp.extension import library
from casadi_scp.routes.native import binding
from casadi_scp.routes.native.ordering import analyze

pytestmark = pytest.mark.skipif(not library.AVAILABLE, reason="needs the C library")


@pytest.mark.parametrize("integer", [b"int64_t", b"long", b"long long"])
def test_a_blas_with_wider_integers_is_left_unused(integer, monkeypatch):
    assert len(binding._routines()) == 4
    new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    signature = b"void (char *, char *, %s *, double *)" % integer
    capsule = new_capsule(("PyCapsule_New", ctypes.pythonapi))(1, signature, None)
    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", capsule)
    monkeypatch.setattr(binding, "_ROUTINES", binding._routines())
    assert binding._ROUTINES == {}
    t = ca.SX.sym("t")
    solution = scp.solve({"x": t, "f": t}, [scp.psd(t * ca.DM.eye(40) - ca.DM.ones(40, 40))])
    assert solution.success and solution.f == pytest.approx(40)


@pytest.mark.parametrize(("size", "blocks"), [(1, []), (40, []), (60, [5, 0, 9, 1]), (130, [110, 12])])
def test_the_panels_hold_every_nonzero_of_the_factor(size, blocks):
    rng = np.random.default_rng(size)
    first, second = rng.integers(size, size=(2, size))
    cliques = [np.sort(rng.choice(size, count, replace=False)) for count in blocks]
    factor = analyze(size, first, second, np.concatenate([first[:0], *cliques]), np.array(blocks, dtype=int))
    filled = np.eye(size, dtype=bool)
    filled[first, second] = filled[second, first] = True
    for clique in cliques:
        filled[np.ix_(clique, clique)] = True
    order = np.argsort(factor.place)
    filled = filled[np.ix_(order, order)]
    for k in range(size):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    for panel, rows in enumerate(np.split(factor.pattern, factor.pattern_start[1:-1])):
        start, stop = factor.start[panel : panel + 2]
        assert rows.tolist() == (start + np.flatnonzero(filled[start:, start:stop].any(axis=1))).tolist()

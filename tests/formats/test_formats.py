"""The SDPA and CBF readers, on files whose matrices are known."""

import gzip
import re
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import casadi_scp as scp
from casadi_scp.algebra import PSD, Nonnegative, SecondOrder
from casadi_scp.errors import ModelError
from casadi_scp.formats import read

ROOT = np.sqrt(2)

SPARSE = """\
" A matrix block and a diagonal one
2
2
3 -2
1.5 -4
0 1 1 1 -7
0 1 2 3 0.25
0 2 2 2 6
1 1 1 2 2
1 1 3 3 3
1 2 1 1 -1
2 1 1 3 5
2 1 2 2 0.125
"""
DENSE = """\
2
2
(3, -2)
{1.5, -4}
{ {{-7, 0, 0}, {0, 0, 0.25}, {0, 0.25, 0}}  {0, 6} }
{
  { {0, 2, 0},
    {2, 0, 0},
    {0, 0, 3} }
  {-1, 0}
}
0 0 5  0 0.125 0  5 0 0  0 0
"""
# The columns are those of x[0], x[1] and the constant.
SDPA_ROWS = [
    [0, 0, 7],
    [2 * ROOT, 0, 0],
    [0, 0.125, 0],
    [0, 5 * ROOT, 0],
    [0, 0, -0.25 * ROOT],
    [3, 0, 0],
    [-1, 0, 0],
    [0, 0, -6],
]
CBF = """\
# Every section and every linear cone
VER
3
OBJSENSE
MAX
PSDVAR
1
2
VAR
6 5
F 1
L+ 1
L- 1
L= 1
QR 2
PSDCON
1
2
CON
6 5
L- 1
L+ 1
F 1
L= 1
Q 2

OBJFCOORD
2
0 1 0 1.5
0 1 1 4
OBJACOORD
1
1 -2
OBJBCOORD
10
FCOORD
1
3 0 1 0 0.125
ACOORD
5
0 0 2
1 1 3
2 2 9
3 3 4
5 4 5
BCOORD
3
0 1
3 -6
4 7
HCOORD
1
0 5 1 0 3
DCOORD
2
0 1 1 8
0 1 0 -1
"""
SAMPLES = {"sparse.dat-s": SPARSE, "dense.dat": DENSE, "sample.cbf": CBF}


def load(content, name="problem"):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(Path(folder, name))


def rows(problem, key):
    """The Jacobian of an affine expression, with its constant as one more column."""
    x, expression = problem.nlp["x"], problem.nlp[key]
    return ca.Function("rows", [x], [ca.horzcat(ca.jacobian(expression, x), expression)])(0).full()


def assert_same(problem, reference):
    assert problem.cones == reference.cones
    assert problem.nlp.keys() == reference.nlp.keys()
    for key in problem.nlp:
        assert_array_equal(rows(problem, key), rows(reference, key))


def changed(text, old, new):
    assert text.count(old) == 1
    return text.replace(old, new)


@pytest.mark.parametrize("name", ["sparse.dat-s", "dense.dat"])
def test_sdpa_matrices(name):
    problem = load(SAMPLES[name], name)
    assert problem.cones == [PSD(3), Nonnegative(2)]
    assert problem.nlp.keys() == {"x", "f", "G"}
    assert_allclose(rows(problem, "f"), [[1.5, -4, 0]])
    assert_allclose(rows(problem, "G"), SDPA_ROWS)
    assert problem.objective({"f": 3.0}) == 3.0


def test_cbf_matrices():
    problem = load(CBF)
    assert problem.cones == [Nonnegative(2), SecondOrder(2), PSD(2), SecondOrder(2), PSD(2)]
    assert_allclose(rows(problem, "f"), [[0, 2, 0, 0, 0, 0, 0, -3, -4, -10]])
    assert_allclose(rows(problem, "h"), [[0, 0, 0, 4, 0, 0, 0, 0.25, 0, -6]])
    expected = [
        [-2, 0, 0, 0, 0, 0, 0, 0, 0, -1],
        [0, 3, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 7],
        [0, 0, 0, 0, 5, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 3 * ROOT, 0, 0, 0, -ROOT],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 8],
        [0, 0, 0, 0, 1 / ROOT, 1 / ROOT, 0, 0, 0, 0],
        [0, 0, 0, 0, 1 / ROOT, -1 / ROOT, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, ROOT, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 1, 0],
    ]
    assert_allclose(rows(problem, "G"), expected)
    assert_array_equal(problem.args["lbx"], [-np.inf, 0, -np.inf, 0] + [-np.inf] * 5)
    assert_array_equal(problem.args["ubx"], [np.inf, np.inf, 0, 0] + [np.inf] * 5)
    assert problem.objective({"f": -12.0}) == 12.0


def test_rotated_rows_turn_with_their_constants():
    problem = load("VER\n1\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\nCON\n3 1\nQR 3\nACOORD\n1\n0 0 2\nBCOORD\n2\n1 4\n2 5\n")
    assert problem.cones == [SecondOrder(3)]
    assert_allclose(rows(problem, "G"), [[ROOT, 2 * ROOT], [ROOT, -2 * ROOT], [0, 5]])


def test_vectorized_matrices_go_from_columns_to_rows():
    problem = load("VER\n4\nOBJSENSE\nMIN\nVAR\n6 1\nSVECPSD 6\n")
    assert problem.cones == [PSD(3)]
    assert_array_equal(rows(problem, "G")[:, :-1], np.eye(6)[[0, 1, 3, 2, 4, 5]])


def test_a_file_without_constraints():
    problem = load("VER\n1\nOBJSENSE\nMIN\nVAR\n1 1\nL+ 1\nCON\n0 0\nINT\n0\nOBJACOORD\n1\n0 3\nACOORD\n0\n")
    assert (problem.nlp.keys(), problem.cones) == ({"x", "f"}, [])
    assert_array_equal(rows(problem, "f"), [[3, 0]])


SAVED_AS = {
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "code page": lambda text: ("# Größe\n" + text).encode("cp1252"),
    "no last newline": lambda text: text.rstrip(),
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ", "),
    "blank lines and indents": lambda text: text.replace("\n", " \n\n  "),
    "comment lines": lambda text: text.replace("\n", "\n* 1 2\n# 3\n"),
    "trailing comments": lambda text: text.replace("\n", "# 1 2\n"),
    "trailing labels": lambda text: re.sub(r"(?<=.)\n", " = label 1\n", text),
    "fortran": lambda text: text.replace("0.125", "1.25D-01").replace("1.5", "+.15d1"),
    "typographic minus": lambda text: re.sub(r"-(?=\d)", "\u2212", text),
    "lower case": str.lower,
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(name, form):
    assert_same(load(SAVED_AS[form](SAMPLES[name]), name), load(SAMPLES[name], name))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("other", ["problem", "problem.txt", "PROBLEM.DAT.GZ"])
def test_content_decides_the_format(name, other):
    assert_same(load(SAMPLES[name], other), load(SAMPLES[name], name))


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (SPARSE, "2 1 1 3 5", "2 1 3 1 5"),
        (SPARSE, "2 1 1 3 5", "2 1 1 3 5\n2 1 3 1 5"),
        (SPARSE, "2 1 1 3 5", "2.0 1.0 1.0 3.0 5.0 (a label)"),
        (SPARSE, "2\n2\n3 -2\n1.5 -4", "2=mDIM\n2 blocks\n3\n-2\n1.5\n-4"),
        (SPARSE, "3 -2", "3S 2L"),
        (DENSE, "{2, 0, 0}", "{2.0000000000000004, 0, 0}"),
        (CBF, "0 5 1 0 3", "0 5 0 1 3"),
        (CBF, "0 1 0 1.5", "0 0 1 1.5"),
    ],
    ids=lambda value: value[:20],
)
def test_other_spellings(text, old, new):
    assert_same(load(changed(text, old, new)), load(text))


def test_a_file_that_is_both_sparse_and_dense_needs_an_extension():
    text = "1\n2\n-5 -5\n1\n0 1 1 1 9\n0 2 2 2 9\n1 1 3 3 9\n1 2 4 4 9\n"
    with pytest.raises(ModelError, match="as sparse and as dense"):
        load(text)
    assert_array_equal(rows(load(text, "a.dat-s"), "G")[:3], [[0, -9], [0, 0], [9, 0]])
    assert_array_equal(rows(load(text, "a.dat"), "G")[:3], [[1, 0], [1, -1], [3, -1]])


def test_a_file_is_solved_in_its_own_sense():
    # Maximise 1 + <C, X> with trace X = 1: one more than the largest eigenvalue of C = [[2, 1], [1, 2]].
    problem = load(
        "VER\n1\nOBJSENSE\nMAX\nPSDVAR\n1\n2\nCON\n1 1\nL= 1\nOBJFCOORD\n3\n0 0 0 2\n0 1 0 1\n0 1 1 2\nOBJBCOORD\n1\n"
        "FCOORD\n2\n0 0 0 0 1\n0 0 1 1 1\nBCOORD\n1\n0 -1\n"
    )
    solution = scp.solve(problem.nlp, problem.cones, **problem.args)
    assert solution.status == "solved"
    assert problem.objective(solution) == pytest.approx(4)
    assert_allclose(solution.x, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    "label", [" : variables", ": m", ";", " -- of 2", " <- m", " [variables]", " ...", "\t/* m */"]
)
def test_any_text_may_follow_the_numbers_of_a_header(label):
    assert_same(load(changed(SPARSE, "2\n2\n3 -2\n", f"2{label}\n2{label}\n3 -2{label}\n")), load(SPARSE))


def test_a_comment_may_speak_of_integers():
    assert_same(load("* Integer program, relaxed\n* 2 variables\n" + SPARSE + "*INTEGER\n"), load(SPARSE))

"""Files that are damaged, ambiguous, unsupported or too large."""

import gzip
import random
import re
import tracemalloc
from collections import Counter

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from test_formats import CBF, DENSE, SAMPLES, SAVED_AS, SPARSE, changed, load, rows

from casadi_scp.errors import ModelError
from casadi_scp.formats import limits, read
from casadi_scp.model import memory

REFUSED = [
    (SPARSE, '" A matrix', "A matrix", 1, "starts with the number of variables"),
    (SPARSE, "2\n2\n", "0\n2\n", 2, "at least 1"),
    (SPARSE, "2\n2\n", "2.5\n2\n", 2, "whole number"),
    (SPARSE, "2\n2\n", "99999999999999\n2\n", 2, "limit of 10,000,000"),
    (SPARSE, "3 -2", "100000 -2", 4, "limit of 10,000,000"),
    (SPARSE, "3 -2", "3 0", 4, "must not be 0"),
    (SPARSE, "3 -2", "3 -2 4", 4, "left over after the 2 block sizes"),
    (SPARSE, "1.5 -4", "1,5 -4", 5, "decimals with a point"),
    (SPARSE, "1.5 -4", "1.5", 6, "left over after the 2 objective"),
    (SPARSE, "1.5 -4", "1.5 1_0", 5, "'1_0' is not a number"),
    (SPARSE, "0.25", "0,25", 7, "decimals with a point"),
    (SPARSE, "0.25", "2.5 e-1", 7, "left over"),
    (SPARSE, "0.25", "1_0", 7, "not a number"),
    (SPARSE, "0.25", "nan", 7, "finite"),
    (SPARSE, "0.25", "1.7e308", 7, "finite"),
    (SPARSE, "0.25", "\0", 7, "binary"),
    (SPARSE, "1 1 3 3 3", "3 1 3 3 3", 10, "matrix index 3 is out of range"),
    (SPARSE, "1 1 3 3 3", "1 3 3 3 3", 10, "block index 3 is out of range"),
    (SPARSE, "1 1 3 3 3", "1 1 0 3 3", 10, "row index 0 is out of range: it must be from 1 to 3"),
    (SPARSE, "1 1 3 3 3", "1 2 2 3 3", 10, "column index 3 is out of range: it must be from 1 to 2"),
    (SPARSE, "1 1 3 3 3", "1 1 2.5 3 3", 10, "whole number"),
    (SPARSE, "1 1 3 3 3", "1 2 1 2 3", 10, "off the diagonal"),
    (SPARSE, "1 1 3 3 3", "1 1 1 2 2", 10, "repeats the one on line 9"),
    (SPARSE, "1 1 3 3 3", "1 1 2 1 3", 10, "mirror image on line 9"),
    (SPARSE, "2 2 0.125\n", "2", 13, "truncated"),
    (SPARSE, "0.125\n", "0.125\n*INTEGER\n*1\n", 14, "integer variables"),
    (SPARSE, "0.125\n", "0.125\n*INTEGER*\n*1\n", 14, "integer variables"),
    (SPARSE, "0.125\n", "0.125\n* end\n\n** INTEGER variables\n* listed below\n\n * 2 = y\n", 16, "integer variables"),
    (SPARSE, "0.125\n", "0.125\n*integers: 1, 2\n", 14, "integer variables"),
    (SPARSE, "0.125\n", "0.125\n*Rank1 blocks\n*1", 14, "rank-one constraints"),
    (SPARSE, "2\n2\n", "2 : 3\n2\n", 2, "left over"),
    (SPARSE, "0.25", "0.25 -inf", 7, "left over"),
    (DENSE, "{2, 0, 0}", "{1, 0, 0}", 8, "block 1 of matrix 1 is not symmetric"),
    (DENSE, "5 0 0  0 0\n", "5", 12, "truncated"),
    (DENSE, "5 0 0  0 0\n", "5 0 0  0 0\n1\n", 13, "left over"),
    (DENSE, "(3, -2)", "(4000, -2)", 4, "limit of 10,000,000"),
    (CBF, "VER\n3\n", "", 2, "starts with VER"),
    (CBF, "VER\n3", "VER\n5", 3, "version 5"),
    (CBF, "MAX", "BEST", 5, "MIN or MAX"),
    (CBF, "OBJSENSE\nMAX\n", "", 55, "without OBJSENSE"),
    (CBF, "PSDVAR\n1\n2", "PSDVAR\n1\n5000", 8, "limit of 10,000,000"),
    (CBF, "\nVAR\n6 5", "\nVAR\n7 5", 10, "add up to 6"),
    (CBF, "QR 2", "QR 1", 15, "at least 2"),
    (CBF, "QR 2", "SVECPSD 2", 15, "n(n+1)/2"),
    (CBF, "QR 2", "EXP 3", 15, "exponential cones"),
    (CBF, "QR 2", "@0:POW 3", 15, "power cones"),
    (CBF, "QR 2", "R 2", 15, "'R' is not a cone"),
    (CBF, "PSDCON\n", "INT\n1\n0\nPSDCON\n", 16, "integer variables"),
    (CBF, "PSDCON\n", "POWCONES\n1 2\n2\n1\n1\nPSDCON\n", 16, "power cones"),
    (CBF, "\nACOORD\n5", "\nACORD\n5", 39, "Did you mean 'ACOORD'"),
    (CBF, "\nACOORD\n5", "\nACOORD\n4", 45, "ACOORD on line 39"),
    (CBF, "\nACOORD\n5", "\nACOORD\n6", 46, "6 entries of ACOORD"),
    (CBF, "\nACOORD\n5", "\nACOORD\n1e15", 40, "limit of 10,000,000"),
    (CBF, "5 4 5", "6 4 5", 45, "constraint index 6 is out of range"),
    (CBF, "5 4 5", "5 6 5", 45, "variable index 6 is out of range"),
    (CBF, "5 4 5", "1 1 5", 45, "repeats the one on line 42"),
    (CBF, "PSDCON\n1\n2\n", "\n\n\n", 53, "declares no matrix constraint"),
    (CBF, "0 1 1 8", "0 0 1 -1", 57, "repeats the one on line 56"),
    (CBF, "0 1 0 -1\n", "", 56, "truncated"),
    (CBF, "DCOORD", "HCOORD", 54, "already appeared on line 51"),
    (CBF, "DCOORD", "CHANGE\nDCOORD", 54, "sequence of problems"),
]


@pytest.mark.parametrize(("text", "old", "new", "line", "cause"), REFUSED, ids=[case[-1] for case in REFUSED])
def test_refusals_name_the_line_and_the_cause(text, old, new, line, cause):
    with pytest.raises(ModelError, match=f"problem, line {line}: .*{re.escape(cause)}"):
        load(changed(text, old, new))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"1\n1\n2\n1.0\n", "truncated"),
        (b"VER\n1\nOBJSENSE\nMIN\n", "without declaring a variable"),
        (gzip.compress(SPARSE.encode(), mtime=0)[:-12], "truncated or damaged"),
        (b"PK\x03\x04", "zip archive"),
    ],
    ids=["empty", "no matrices", "no variables", "cut gzip", "zip"],
)
def test_files_without_a_problem(content, cause):
    with pytest.raises(ModelError, match=cause):
        load(content)


def test_paths_that_are_no_files(tmp_path):
    for path in (tmp_path / "missing.cbf", tmp_path):
        with pytest.raises(ModelError, match="cannot read"):
            read(path)
    with pytest.raises(ModelError, match="takes the path"):
        read(3)


def test_decompression_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 2**21)
    bomb = gzip.compress(b" " * 2**20) * 1000
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match="limit of 2 MiB"):
            load(bomb)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "line"),
    [("VER\n3\nOBJSENSE\nMIN\nVAR\n9000000 1\nL+ 9000000\n", 7), ("1\n1\n4000\n1\n1 1 1 1 1\n", 3)],
    ids=["cbf", "sdpa"],
)
def test_a_header_is_refused_before_its_memory_is_spent(text, line, monkeypatch):
    monkeypatch.setattr(memory, "_memory_limit", lambda: 2**30)
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match=f"line {line}: .*would need about .* GB"):
            load(text)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_too_many_lines():
    with pytest.raises(ModelError, match="more lines than the limit"):
        load(gzip.compress(b"\n" * (limits.MOST_LINES + 1), compresslevel=1))


def test_a_large_file_stays_sparse_and_its_errors_keep_their_line():
    n = 50_000
    text = f"{n}\n1\n{-n}\n{'1 ' * n}\n" + "".join(f"{k} 1 {k} {k} {k}\n" for k in range(1, n + 1))
    problem = load(text)
    G = ca.Function("G", [problem.nlp["x"]], [problem.nlp["G"]])
    assert_array_equal(G(1).full().ravel(), np.arange(1, n + 1))
    with pytest.raises(ModelError, match="line 43214: 'x' is not a number"):
        load(changed(text, " 43210\n", " x\n"))


def mutate(data, generator):
    words = [
        b"",
        b"0",
        b"1",
        b"-1",
        b"2",
        b"7",
        b"0.5",
        b"1e99",
        b"1e999",
        b"nan",
        b"9" * 5000,
        b"\n",
        b"#",
        b"=",
        b"Q",
    ]
    pieces = generator.choice([re.split(rb"(\s)", data), data.splitlines(True), [bytes([byte]) for byte in data]])
    pieces = pieces or [b""]
    i, j = generator.randrange(len(pieces)), generator.randrange(len(pieces))
    pieces[i:] = generator.choice(
        [
            [],
            pieces[i + 1 :],
            [pieces[j], *pieces[i:]],
            *([piece, *pieces[i + 1 :]] for piece in (pieces[j], generator.choice(words), generator.randbytes(1))),
        ]
    )
    return b"".join(pieces)


@pytest.mark.parametrize("name", SAMPLES)
def test_mutations_end_in_a_problem_or_a_model_error(name, cases=600):
    generator, endings = random.Random(name), Counter()
    for _ in range(cases):
        data = generator.choice([str.encode] * 8 + [SAVED_AS["utf-16"], SAVED_AS["gzip"]])(SAMPLES[name])
        for _ in range(generator.randint(1, 3)):
            data = mutate(data, generator)
        try:
            problem = load(data, generator.choice([name, "problem"]))
        except ModelError as error:
            assert re.search(r", line \d+: |gzip|archive", str(error))
            endings["refused"] += 1
        else:
            assert sum(cone.dim for cone in problem.cones) == problem.nlp.get("G", ca.MX(0, 1)).numel()
            assert all(np.isfinite(rows(problem, key)).all() for key in problem.nlp)
            endings["read"] += 1
    assert min(endings["read"], endings["refused"]) > cases / 30

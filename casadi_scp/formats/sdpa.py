"""The SDPA formats: minimise c . x subject to x_1 F_1 + ... + x_m F_m - F_0 being positive semidefinite."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..algebra import PSD, Nonnegative
from ..errors import ModelError
from . import limits
from .lines import Floats, Integers, Lines, first, is_number, quote, repeats
from .program import Program, merge_orthants, offsets, triangle_position, triangle_size, triangle_weight

_COLUMNS = ("matrix", "block", "row", "column", "value")
_COMMENT_RUN = re.compile(r"\*.*(?:\n\s*\*.*)*")
_HEADING = re.compile(r"\*\W*(INTEGER|RANK[ -]?1)S?\b(.*)", re.I)
_INDICES = re.compile(r"[^\w.]*[0-9][^A-Za-z.]*")
_ROUNDING = 1e-12  # of a block's largest entry: the asymmetry that computing it in floating point may leave


class _Entries(NamedTuple):
    """Entries of F_0, ..., F_m: each one's matrix, its row of G, and its value in G's scaling."""

    matrix: Integers
    row: Integers
    value: Floats


class _Blocks:
    """The block structure. A negative size is a diagonal block."""

    def __init__(self, sizes: list[int]) -> None:
        self.order, self.diagonal = np.abs(sizes), np.less(sizes, 0)
        self.start = offsets(np.where(self.diagonal, self.order, triangle_size(self.order)))


def refuse_extensions(text: str, lines: Lines) -> None:
    """Integer and rank-one constraints are written as comments, and skipping them would solve another problem."""
    for run in _COMMENT_RUN.finditer(text):
        heading, line = None, 0
        for k, comment in enumerate(map(str.strip, run[0].split("\n"))):
            if found := _HEADING.match(comment):
                heading, line, comment = found[1], k, found[2]
            # In capitals it is a heading for sure, and its indices may have labels. Otherwise it may start a sentence.
            if heading and (_INDICES.match if heading.isupper() else _INDICES.fullmatch)(comment):
                what = "integer variables" if heading.upper() == "INTEGER" else "rank-one constraints"
                cause = f"{what} are not supported. Remove the *{heading} section to solve the relaxation."
                raise lines.error(cause, text.count("\n", 0, run.start()) + line + 1)


def read_sdpa(lines: Lines, suffix: str) -> Program:
    if not any(map(is_number, opening := lines.peek(1)[:1])):
        lines.position += 1
        raise lines.error(
            f"found {quote(''.join(opening))}, but an SDPA file starts with the number of variables, and a CBF file "
            "with VER. Start a comment with * or #."
        )
    n = lines.count("the number of variables", least=1)
    blocks = _read_blocks(lines)
    lines.require_room(n, int(blocks.start[-1]))
    cost, _ = lines.numbers(n, f"the {n} objective coefficients")
    if not lines.remaining:
        raise lines.error("the file ends where the matrices should follow. Is it truncated?")
    entries = _read_sparse(lines, n, blocks) if suffix == ".dat-s" else _read_either(lines, n, blocks, suffix)

    constant = entries.matrix == 0
    values, columns = np.where(constant, -entries.value, entries.value), np.where(constant, n, entries.matrix - 1)
    shapes = zip(blocks.order.tolist(), blocks.diagonal.tolist(), strict=True)
    return Program(
        maximize=False,
        objective=np.append(cost, 0.0),
        equalities=sparse.csc_matrix((0, n + 1)),
        conic=sparse.csc_matrix((values, (entries.row, columns)), shape=(blocks.start[-1], n + 1)),
        cones=merge_orthants(Nonnegative(order) if diagonal else PSD(order) for order, diagonal in shapes),
        lower=np.full(n, -np.inf),
        upper=np.full(n, np.inf),
    )


def _read_blocks(lines: Lines) -> _Blocks:
    count = lines.count("the number of blocks", least=1)
    words, places = lines.words(count, f"the {count} block sizes")
    sizes, rows = [], 0
    for word, line in zip(words, places.tolist(), strict=True):
        # Some writers mark a block's kind with a letter: S for semidefinite, L for linear.
        kind = word[-1].upper() if is_number(word[:-1]) and word[-1] in "SsLl" else ""
        size = lines.size(word[:-1] if kind else word, "a block size", -limits.MOST_ITEMS, line)
        if size == 0:
            raise lines.error("a block size must not be 0.", line)
        sizes.append(-abs(size) if kind == "L" else size)
        rows += triangle_size(size) if sizes[-1] > 0 else abs(size)
        lines.require_within_limit(rows, "constraint rows", line)
    return _Blocks(sizes)


def _read_either(lines: Lines, n: int, blocks: _Blocks, suffix: str) -> _Entries:
    """Sparse files are often named .dat too, so the content decides. A dense row can look like a sparse entry."""
    words, start = lines.peek(len(_COLUMNS) + 1), lines.position
    looks_sparse = [is_number(word) for word in [*words, ""][:6]] == [True] * 5 + [False]
    if not looks_sparse:
        return _read_dense(lines, n, blocks)
    readings, errors = [], []
    for reader in (_read_sparse, _read_dense):
        lines.position = start
        try:
            readings.append(reader(lines, n, blocks))
        except ModelError as error:
            errors.append(error)
    if not readings:
        raise errors[-1] if suffix == ".dat" and blocks.order[0] == len(_COLUMNS) else errors[0]
    if not errors and suffix != ".dat":
        raise lines.error("the matrices can be read as sparse and as dense. Name the file .dat-s or .dat.")
    return readings[-1]


def _read_sparse(lines: Lines, n: int, blocks: _Blocks) -> _Entries:
    table = lines.table(lines.remaining, _COLUMNS, "an entry")
    matrix = table.indices("matrix", 0, n)
    block = table.indices("block", 1, blocks.order.size) - 1
    row, column = (table.indices(name, 1, blocks.order[block]) - 1 for name in ("row", "column"))
    diagonal = blocks.diagonal[block]
    if (k := first(diagonal & (row != column))) is not None:
        raise table.error(k, f"block {block[k] + 1} is diagonal, but this entry is off the diagonal.")
    position = blocks.start[block] + np.where(diagonal, row, triangle_position(row, column))

    # A matrix written in full has one meaning as long as its triangles agree.
    keys = position * (n + 1) + matrix
    table.require_distinct(2 * keys + (row > column))
    earlier, later = repeats(keys)
    if (k := first(table.values[earlier] != table.values[later])) is not None:
        cause = f"this entry differs from its mirror image on line {table.places[earlier[k]]}."
        raise table.error(later[k], f"{cause} The matrices must be symmetric.")
    values = table.values * triangle_weight(row, column)
    return _Entries(np.delete(matrix, later), np.delete(position, later), np.delete(values, later))


def _read_dense(lines: Lines, n: int, blocks: _Blocks) -> _Entries:
    start = offsets(np.where(blocks.diagonal, blocks.order, blocks.order**2))
    count = (n + 1) * int(start[-1])
    lines.require_within_limit(count, "numbers in a dense file")
    what = f"the {count} numbers of the dense matrices"
    numbers, places = lines.numbers(count, what)
    numbers, places = numbers.reshape(n + 1, -1), places.reshape(n + 1, -1)
    if lines.remaining:
        lines.position += 1
        raise lines.error(f"this line is left over after {what}. Check the sizes above it.")

    pieces = []
    for k, order in enumerate(blocks.order.tolist()):
        piece = numbers[:, start[k] : start[k + 1]]
        if not blocks.diagonal[k]:
            row, column = np.tril_indices(order)
            lower, upper = piece[:, row * order + column], piece[:, column * order + row]
            unequal = np.argwhere(np.abs(lower - upper) > _ROUNDING * np.abs(piece).max(axis=1, keepdims=True))
            if unequal.size:
                matrix, i, j = unequal[0, 0], row[unequal[0, 1]], column[unequal[0, 1]]
                cause = f"its entries ({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ"
                line = places[matrix, start[k] + i * order + j]
                raise lines.error(f"block {k + 1} of matrix {matrix} is not symmetric: {cause}.", line)
            piece = upper * triangle_weight(row, column)
        pieces.append(piece)
    stacked = np.hstack(pieces)
    matrices, positions = np.nonzero(stacked)
    return _Entries(matrices, positions, stacked[matrices, positions])

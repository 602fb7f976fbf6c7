"""The Conic Benchmark Format, versions 1 to 4."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..algebra import PSD, Cone
from ..errors import suggestion
from .domains import CURVED, LINEAR, Domains, read_domains
from .lines import Floats, Integers, Lines, Table, is_number, quote
from .program import Program, merge_orthants, offsets, triangle_position, triangle_size, triangle_weight

_NEWEST_VERSION = 4
# A section's columns say where its entries go: without a constraint into the objective, and without a variable into
# the constant.
_COLUMNS = {
    "OBJFCOORD": ("matrix variable", "row", "column", "value"),
    "OBJACOORD": ("variable", "value"),
    "OBJBCOORD": ("value",),
    "FCOORD": ("constraint", "matrix variable", "row", "column", "value"),
    "ACOORD": ("constraint", "variable", "value"),
    "BCOORD": ("constraint", "value"),
    "HCOORD": ("matrix constraint", "variable", "row", "column", "value"),
    "DCOORD": ("matrix constraint", "row", "column", "value"),
}
_POWER_CONES = ("POWCONES", "POW*CONES")
KEYWORDS = ("VER", "OBJSENSE", "VAR", "CON", "PSDVAR", "PSDCON", "INT", "CHANGE", *_POWER_CONES, *_COLUMNS)


@dataclass
class _Sections:
    maximize: bool = False
    variables: Domains = field(default_factory=Domains)
    constraints: Domains = field(default_factory=Domains)
    matrix_variables: list[int] = field(default_factory=list)  # their orders
    matrix_constraints: list[int] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)

    @property
    def columns(self) -> int:
        return self.variables.size + sum(map(triangle_size, self.matrix_variables))

    @property
    def rows(self) -> int:
        return self.constraints.size + sum(map(triangle_size, self.matrix_constraints))


def read_cbf(lines: Lines) -> Program:
    sections = _Sections()
    seen: dict[str, int] = {}
    while lines.remaining:
        keyword = _read_keyword(lines, seen)
        seen[keyword] = lines.number
        _read_section(lines, keyword, sections)
        lines.require_within_limit(sections.columns, "variables")
        lines.require_within_limit(sections.rows, "constraint rows")
        lines.require_room(sections.columns, sections.rows)
    if "OBJSENSE" not in seen:
        raise lines.error("the file ends without OBJSENSE, which says whether to minimise or maximise.")
    if not sections.columns:
        raise lines.error("the file ends without declaring a variable in VAR or PSDVAR.")
    return _assemble(sections)


def _read_keyword(lines: Lines, seen: dict[str, int]) -> str:
    if seen and any(map(is_number, lines.peek(1)[:1])):
        lines.position += 1
        last = next(reversed(seen))
        raise lines.error(f"expected a keyword. Does {last} on line {seen[last]} have more lines than it announces?")
    (word,) = lines.fields(1, "a keyword")
    keyword = word.upper()
    if not seen and keyword != "VER":
        raise lines.error(f"a CBF file starts with VER, but this one starts with {quote(word)}.")
    if keyword not in KEYWORDS:
        raise lines.error(f"{quote(word)} is not a keyword. {suggestion(keyword[:40], KEYWORDS)}")
    if keyword in seen:
        raise lines.error(f"{keyword} already appeared on line {seen[keyword]}. Merge the two sections.")
    return keyword


def _read_section(lines: Lines, keyword: str, sections: _Sections) -> None:
    line = lines.number
    match keyword:
        case "VER":
            if (version := lines.count("the version", least=1)) > _NEWEST_VERSION:
                raise lines.error(f"CBF version {version} is not supported. The newest is {_NEWEST_VERSION}.")
        case "OBJSENSE":
            (sense,) = lines.fields(1, "MIN or MAX")
            if sense.upper() not in ("MIN", "MAX"):
                raise lines.error(f"expected MIN or MAX, but found {quote(sense)}.")
            sections.maximize = sense.upper() == "MAX"
        case "VAR":
            sections.variables = read_domains(lines, keyword)
        case "CON":
            sections.constraints = read_domains(lines, keyword)
        case "PSDVAR" | "PSDCON":
            count = lines.count(f"the number of matrices in {keyword}")
            orders = sections.matrix_variables if keyword == "PSDVAR" else sections.matrix_constraints
            orders += [lines.count(f"the order of a matrix in {keyword}", least=1) for _ in range(count)]
        case "INT":
            if lines.count("the number of integer variables"):
                raise lines.error("integer variables are not supported. Remove INT to solve the relaxation.", line)
        case "CHANGE":
            raise lines.error("a sequence of problems is not supported. Cut the file at CHANGE to solve the first.")
        case _ if keyword in _POWER_CONES:
            if lines.fields(2, f"the sizes of {keyword}") != ["0", "0"]:
                raise lines.error("power cones are not supported.", line)
        case _:
            count = 1 if keyword == "OBJBCOORD" else lines.count(f"the number of entries in {keyword}")
            sections.tables.append(lines.table(count, _COLUMNS[keyword], f"one of the {count} entries of {keyword}"))


def _assemble(sections: _Sections) -> Program:
    variables, constraints, n = sections.variables, sections.constraints, sections.columns
    nothing = np.empty(0, dtype=np.int64)
    located = [(nothing, nothing, np.empty(0)), *(_locate(table, sections) for table in sections.tables)]
    rows, columns, values = map(np.concatenate, zip(*located, strict=True))
    matrix = sparse.csr_matrix((values, (rows, columns)), shape=(sections.rows + 1, n + 1))
    scalar_rows, matrix_rows = matrix[: constraints.size], matrix[constraints.size : -1]

    weights = [triangle_weight(*np.tril_indices(order)) for order in sections.matrix_variables]
    scaled_x = sparse.diags(np.concatenate([np.ones(variables.size), *weights, [0.0]]), format="csr")
    conic: list[tuple[sparse.csr_matrix, list[Cone]]] = [
        (constraints.rows(*LINEAR, *CURVED) @ scalar_rows, constraints.cones(*LINEAR, *CURVED)),
        (matrix_rows, [PSD(order) for order in sections.matrix_constraints]),
        (variables.rows(*CURVED) @ scaled_x[: variables.size], variables.cones(*CURVED)),
        (scaled_x[variables.size : n], [PSD(order) for order in sections.matrix_variables]),
    ]
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    lower[np.flatnonzero(variables.mask("L+", "L="))] = 0.0
    upper[np.flatnonzero(variables.mask("L-", "L="))] = 0.0
    return Program(
        maximize=sections.maximize,
        objective=matrix[-1].toarray().ravel(),
        equalities=scalar_rows[np.flatnonzero(constraints.mask("L="))].tocsc(),
        conic=sparse.vstack([block for block, _ in conic]).tocsc(),
        cones=merge_orthants(cone for _, cones in conic for cone in cones),
        lower=lower,
        upper=upper,
    )


def _locate(table: Table, sections: _Sections) -> tuple[Integers, Integers, Floats]:
    """A section's entries in one matrix, whose last row is the objective and whose last column the constants."""
    values = table.values
    row, column = np.full(values.size, sections.rows), np.full(values.size, sections.columns)
    if "constraint" in table.columns:
        row = table.indices("constraint", 0, sections.constraints.size - 1)
    if "variable" in table.columns:
        column = table.indices("variable", 0, sections.variables.size - 1)
    if "matrix constraint" in table.columns:
        position, i, j = _matrix_entries(table, "matrix constraint", sections.matrix_constraints)
        row, values = sections.constraints.size + position, values * triangle_weight(i, j)
    if "matrix variable" in table.columns:
        position, i, j = _matrix_entries(table, "matrix variable", sections.matrix_variables)
        # In a trace product, an entry off the diagonal counts for its mirror image too.
        column, values = sections.variables.size + position, np.where(i == j, values, 2 * values)
    table.require_distinct(row * (sections.columns + 1) + column)
    return row, column, values


def _matrix_entries(table: Table, name: str, orders: list[int]) -> tuple[Integers, Integers, Integers]:
    """Each entry's place among the stacked triangles, and its row and column in its own matrix."""
    order = np.array(orders, dtype=np.int64)
    which = table.indices(name, 0, order.size - 1)
    i, j = (table.indices(axis, 0, order[which] - 1) for axis in ("row", "column"))
    return offsets(triangle_size(order))[which] + triangle_position(i, j), i, j

"""The table with which `compare` ends."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from .tally import IN_A_GRAPH, Row, Side, Solve

_SINGLE = ("solver", "variables", "rows", "solves")
_PAIRED = ("status", "objective", "violation", "steps", "set-up, ms", "solve, ms")
_SIDES = ("IPOPT", "scp")
_GAP = "  "
_LEGEND = "Of several solves: the objectives that differ most, the largest violation, and all steps and time."
_MOST_NOTES = 5  # for one solver, whose errors may differ from call to call


def table_of(rows: Sequence[Row]) -> str:
    if not rows:
        return "casadi-scp: the script built no IPOPT solver."
    lines = [[*_SINGLE, *_SIDES * len(_PAIRED)], *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = [_titles(widths), *(_aligned(line, widths) for line in lines)]
    if any(len(row.ipopt.solves) > 1 for row in rows):
        text.append(_LEGEND)
    return "\n".join(text + _notes(rows))


def _cells(row: Row) -> list[str]:
    pairs = list(zip(row.ipopt.solves, row.ours.solves, strict=False))
    farthest = max(pairs, key=_disagreement, default=(Solve(), Solve()))
    sides = (_side_cells(side, solve) for side, solve in zip((row.ipopt, row.ours), farthest, strict=True))
    paired = [cell for pair in zip(*sides, strict=True) for cell in pair]
    return [row.label, str(row.variables), str(row.constraints), str(len(row.ipopt.solves)), *paired]


def _disagreement(pair: tuple[Solve, Solve]) -> float:
    """A solve without an objective shows in the statuses, and comes last here."""
    difference = abs(pair[0].objective - pair[1].objective)
    return -1.0 if math.isnan(difference) else difference


def _side_cells(side: Side, shown: Solve) -> list[str]:
    counts = Counter(solve.status for solve in side.solves).most_common()
    statuses = counts[0][0] if len(counts) == 1 else ", ".join(f"{count} {status}" for status, count in counts)
    violations = [solve.violation for solve in side.solves if not math.isnan(solve.violation)]
    return [
        statuses or "-",
        _number(shown.objective, ".7g"),
        _number(max(violations, default=math.nan), ".0e"),
        str(sum(solve.steps for solve in side.solves)),
        f"{1e3 * side.setup_seconds:.1f}",
        f"{1e3 * side.solve_seconds:.1f}",
    ]


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form) if value else "0"


def _aligned(cells: list[str], widths: list[int]) -> str:
    others = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
    return _GAP.join([cells[0].ljust(widths[0]), *others])


def _titles(widths: list[int]) -> str:
    """Each stands over its two columns."""
    single, paired = widths[: len(_SINGLE)], widths[len(_SINGLE) :]
    spans = [left + len(_GAP) + right for left, right in zip(paired[::2], paired[1::2], strict=True)]
    return _aligned([""] * len(single) + list(_PAIRED), single + spans)


def _notes(rows: Sequence[Row]) -> list[str]:
    lines = []
    for row in rows:
        notes = row.notes[:_MOST_NOTES] if row.ipopt.solves else [*row.notes[:_MOST_NOTES], IN_A_GRAPH]
        lines += [f"{row.label}: {note}" for note in notes]
    return list(dict.fromkeys(lines))  # a loop builds many solvers on one line

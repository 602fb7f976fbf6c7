"""C for the kernels of a pass: for each, a loop over its copies."""

from __future__ import annotations

import re

import casadi as ca
import numpy as np

from ..model.expressions import Indices, Vector
from ..model.stages.chain import Chain
from ..model.stages.kernels import DATA, ONE, WORK_OUTPUT, Kernel, Sum
from ..model.stages.tape import BINARY, OPERATIONS, Tape
from . import c_text

# A compiler's time grows faster than the length of a function, so a long tape is cut into pieces of this many steps.
_LONGEST_PIECE = 400
_FORMS = {
    "assign": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-({0})",
    "sq": "{0} * {0}",
    "twice": "2 * {0}",
    "inv": "1 / {0}",
    "constpow": "pow({0}, {1})",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "not": "{0} == 0",
    "and": "{0} != 0 && {1} != 0",
    "or": "{0} != 0 || {1} != 0",
    "sign": "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    "if_else_zero": "{0} != 0 ? {1} : 0",
}
_FORM_OF = {
    operation: _FORMS.get(name, name + ("({0}, {1})" if name in BINARY else "({0})"))
    for operation, name in OPERATIONS.items()
}


class KernelWriter:
    """Collects the definitions that one pass needs. Its methods return the lines that run them.

    The lines read in0, in1, ..., add to out0, out1, ..., and use `w` as scratch. `i` counts the copies.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._functions: list[str] = []
        self._tables: dict[str, dict[bytes, tuple[int, np.ndarray]]] = {"offsets": {}, "numbers": {}}
        self._lengths = dict.fromkeys(self._tables, 0)
        self.scratch = 1

    def definitions(self) -> str:
        tables = (
            c_text.array(f"{self._name}_{table}", np.concatenate([column for _, column in columns.values()]))
            for table, columns in self._tables.items()
            if columns
        )
        return "".join([*tables, *self._functions])

    def sum_lines(self, term: Sum) -> list[str]:
        factor = "" if term.source == ONE else f" * in{term.source}[{self._index(term.column)}]"
        return [
            _loop(term.row.size, f"out{term.output}[{self._index(term.row)}] += {self._number(term.value)}{factor};")
        ]

    def chain_lines(self, chain: Chain) -> list[str]:
        tables = {f"{self._name}_{name}": getattr(chain, name) for name in ("start", "slot", "partner", "weight")}
        sizes = chain.n, chain.n_p, chain.first_row, chain.partner.size
        self._functions += map(c_text.array, tables, tables.values())
        fields = ", ".join([*map(str, sizes), *tables])
        self._functions.append(f"static const scp_chain {self._name}_chain = {{{fields}}};\n\n")
        return [f"scp_run_chain(&{self._name}_chain, in0, in1, out{WORK_OUTPUT});"]

    def call_lines(self, kernel: Kernel, name: str) -> list[str]:
        """`kernel` has one copy, and `name` is CasADi's code for its Function."""
        function, lines, starts = kernel.function, [], [0]
        for source, table in enumerate([*kernel.reads, kernel.numbers]):
            if table.size:
                lines.append(_loop(table.size, f"w[{starts[-1]} + i] = {self._read(source, table.ravel())};"))
            starts.append(starts[-1] + table.size)
        after = []
        for output, table in enumerate(kernel.adds):
            if table.size:
                after.append(_loop(table.size, f"out{output}[{self._index(table.ravel())}] += w[{starts[-1]} + i];"))
            starts.append(starts[-1] + table.size)
        self.scratch = max(self.scratch, starts[-1] + function.sz_w())
        pointers = [f"w + {start}" for start in starts]
        return [
            *lines,
            "{",
            f"    const double *arg[{function.sz_arg()}] = {{{', '.join(pointers[: DATA + 1])}}};",
            f"    double *res[{function.sz_res()}] = {{{', '.join(pointers[DATA + 1 : -1])}}};",
            f"    if ({name}(arg, res, indices, {pointers[-1]}, 0)) return 1;",
            "}",
            *after,
        ]

    def tape_lines(self, kernel: Kernel, tape: Tape) -> list[str]:
        count, makers = len(tape.steps), tape.makers()
        piece = np.arange(count) * -(-count // _LONGEST_PIECE) // count
        crosses = piece[makers] != piece[:, None]
        is_stored = np.zeros(count, dtype=bool)
        is_stored[makers[crosses]] = True
        self.scratch = max(self.scratch, tape.registers)

        steps, numbers, made_by = tape.steps.tolist(), tape.numbers.tolist(), makers.tolist()
        bodies: list[list[str]] = [[] for _ in range(piece[-1] + 1)]
        for k, ((operation, target, first, second), here, far, stored) in enumerate(
            zip(steps, piece.tolist(), crosses.tolist(), is_stored.tolist(), strict=True)
        ):
            if operation == ca.OP_CONST:
                continue
            if operation == ca.OP_INPUT:
                value = self._read(first, (kernel.numbers if first == DATA else kernel.reads[first])[second])
            else:
                operands = [
                    c_text.number(numbers[maker])
                    if steps[maker][0] == ca.OP_CONST
                    else f"w[{steps[maker][1]}]"
                    if is_far
                    else f"v{maker}"
                    for maker, is_far in zip(made_by[k], far, strict=True)
                ]
                if operation == ca.OP_OUTPUT:
                    bodies[here].append(f"out{target}[{self._index(kernel.adds[target][second])}] += {operands[0]};")
                    continue
                value = _FORM_OF[operation].format(*operands)
            bodies[here].append(f"const double v{k} = {value};")
            if stored:
                bodies[here].append(f"w[{target}] = v{k};")
        if kernel.copies > 1 and len(bodies) == 1:
            return [self._function([_loop(kernel.copies, "{"), *("    " + line for line in bodies[0]), "}"], "i")]
        calls = [self._function(body) for body in bodies if body]
        return [_loop(kernel.copies, "{"), *("    " + call for call in calls), "}"] if kernel.copies > 1 else calls

    def _function(self, body: list[str], own: str = "") -> str:
        """Defines a function that takes just the names which `body` uses, but for its `own`, and returns its call."""
        text, name = c_text.indented(body), f"{self._name}_{len(self._functions)}"
        used = sorted(set(re.findall(r"\b(?:in\d|out\d|w|i)\b", text)) - {own})
        parameters = ", ".join(
            "ptrdiff_t i" if word == "i" else f"{'const ' * word.startswith('in')}double *restrict {word}"
            for word in used
        )
        self._functions.append(f"SCP_APART static void {name}({parameters}) {{\n{text}\n}}\n\n")
        return f"{name}({', '.join(used)});"

    def _read(self, source: int, column: np.ndarray) -> str:
        return self._number(column) if source == DATA else f"in{source}[{self._index(column)}]"

    def _number(self, values: Vector) -> str:
        is_fixed = values.tobytes() == values[:1].tobytes() * values.size
        return c_text.number(values[0]) if is_fixed else self._look_up("numbers", values)

    def _index(self, places: Indices) -> str:
        offsets = places - places[0]
        if not offsets.any():
            return str(places[0])
        if (np.diff(offsets) == offsets[1]).all():
            return f"{offsets[1]} * i + {places[0]}"
        return f"{self._look_up('offsets', offsets)} + {places[0]}"

    def _look_up(self, table: str, column: np.ndarray) -> str:
        columns, key = self._tables[table], column.tobytes()
        if key not in columns:
            columns[key] = self._lengths[table], column
            self._lengths[table] += column.size
        return f"{self._name}_{table}[{columns[key][0]} + i]"


def _loop(count: int, statement: str) -> str:
    return f"for (ptrdiff_t i = 0; i < {count}; i++) {statement}"

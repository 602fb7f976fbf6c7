"""C for the kernels of a pass: for each, a loop over its copies."""

from __future__ import annotations

import math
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
        # For each table, its columns by their bytes, each with its start.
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
        """`kernel` has one copy, and `name` is CasADi's code for its Function.

        `w` holds the inputs as they are gathered, then the outputs before they are added, then the Function's own work.
        """
        function, used = kernel.function, 0
        gathering, arguments, adding, results = [], [], [], []
        for source, table in enumerate([*kernel.reads, kernel.numbers]):
            if table.size:
                gathering.append(_loop(table.size, f"w[{used} + i] = {self._read(source, table.ravel())};"))
            arguments.append(f"w + {used}")
            used += table.size
        for output, table in enumerate(kernel.adds):
            if table.size:
                adding.append(_loop(table.size, f"out{output}[{self._index(table.ravel())}] += w[{used} + i];"))
            results.append(f"w + {used}")
            used += table.size
        self.scratch = max(self.scratch, used + function.sz_w())
        return [
            *gathering,
            "{",
            f"    const double *arg[{function.sz_arg()}] = {{{', '.join(arguments)}}};",
            f"    double *res[{function.sz_res()}] = {{{', '.join(results)}}};",
            f"    if ({name}(arg, res, indices, w + {used}, 0)) return 1;",
            "}",
            *adding,
        ]

    def tape_lines(self, kernel: Kernel, tape: Tape) -> list[str]:
        """Each piece of the tape is a function. A tape of one piece has the loop over its copies inside."""
        self.scratch = max(self.scratch, tape.registers)
        bodies = self._pieces(kernel, tape)
        if kernel.copies > 1 and len(bodies) == 1:
            return [self._function(_loop_over(kernel.copies, bodies[0]), own="i")]
        calls = [self._function(body) for body in bodies if body]
        return _loop_over(kernel.copies, calls) if kernel.copies > 1 else calls

    def _pieces(self, kernel: Kernel, tape: Tape) -> list[list[str]]:
        """The statements of each piece. Step k defines vk, and stores it in its register if a later piece reads it."""
        n_steps, makers = len(tape.steps), tape.makers()
        n_pieces = math.ceil(n_steps / _LONGEST_PIECE)
        piece = np.arange(n_steps) * n_pieces // n_steps
        is_stored = np.zeros(n_steps, dtype=bool)
        is_stored[makers[piece[makers] != piece[:, None]]] = True
        # Lists are many times quicker to read one by one than arrays.
        steps, numbers, piece_of = tape.steps.tolist(), tape.numbers.tolist(), piece.tolist()

        def operand(maker: int, reader: int) -> str:
            operation, register = steps[maker][:2]
            if operation == ca.OP_CONST:
                return c_text.number(numbers[maker])
            return f"v{maker}" if piece_of[maker] == piece_of[reader] else f"w[{register}]"

        bodies: list[list[str]] = [[] for _ in range(n_pieces)]
        for k, (step, (left, right), stored) in enumerate(zip(steps, makers.tolist(), is_stored.tolist(), strict=True)):
            operation, body = step[0], bodies[piece_of[k]]
            if operation == ca.OP_CONST:
                continue
            if operation == ca.OP_OUTPUT:
                _, output, _, entry = step
                body.append(f"out{output}[{self._index(kernel.adds[output][entry])}] += {operand(left, k)};")
                continue
            if operation == ca.OP_INPUT:
                _, _, source, entry = step
                value = self._read(source, (kernel.numbers if source == DATA else kernel.reads[source])[entry])
            else:
                value = _FORM_OF[operation].format(operand(left, k), operand(right, k))
            body.append(f"const double v{k} = {value};")
            if stored:
                body.append(f"w[{step[1]}] = v{k};")
        return bodies

    def _function(self, body: list[str], own: str = "") -> str:
        """Defines a function that takes just the names which `body` uses, but for its `own`, and returns its call."""
        text, name = c_text.indented(body), f"{self._name}_{len(self._functions)}"
        used = sorted(set(re.findall(r"\b(?:in\d|out\d|w|i)\b", text)) - {own})
        parameters = ", ".join(map(_parameter, used))
        self._functions.append(f"SCP_APART static void {name}({parameters}) {{\n{text}\n}}\n\n")
        return f"{name}({', '.join(used)});"

    def _read(self, source: int, column: np.ndarray) -> str:
        """What copy i reads. `column` has a number for each copy if the source is DATA, and otherwise a place."""
        return self._number(column) if source == DATA else f"in{source}[{self._index(column)}]"

    def _number(self, values: Vector) -> str:
        """values[i] in C. Bytes are compared, so that NaN equals itself and -0.0 differs from 0.0."""
        is_fixed = values.tobytes() == values[:1].tobytes() * values.size
        return c_text.number(values[0]) if is_fixed else self._look_up("numbers", values)

    def _index(self, places: Indices) -> str:
        """places[i] in C. A table holds offsets from the first place, which many columns have in common."""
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


def _loop_over(count: int, body: list[str]) -> list[str]:
    return [_loop(count, "{"), *("    " + line for line in body), "}"]


def _parameter(name: str) -> str:
    if name == "i":
        return "ptrdiff_t i"
    return f"const double *restrict {name}" if name.startswith("in") else f"double *restrict {name}"

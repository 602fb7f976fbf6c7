"""What runs when a model is evaluated: sparse products, and Functions whose copies read and add by tables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..expressions import Expression, Indices, Vector, from_vector, nonzeros
from .chain import Chain
from .stage import Stage
from .sweeps import Sweeps
from .tape import Tape, read_tape

# The arrays that are read. WEIGHT and Y multiply f and c in the Lagrangian; DATA is a kernel's own `numbers`.
# WORK is the array of the pass's chain, to which kernels add as their output WORK_OUTPUT.
X, P, WEIGHT, Y, DATA, WORK = range(6)
ONE = -1
WORK_OUTPUT = 4


@dataclass(frozen=True)
class Sum:
    """output[row] += value * source[column], or just value if the source is ONE."""

    output: int
    source: int
    row: Indices
    column: Indices
    value: Vector


@dataclass(frozen=True)
class Kernel:
    """`formula` has the inputs X to DATA. Each table has a row for each entry, and a column for each copy."""

    formula: ca.Function | Sweeps
    reads: tuple[Indices, ...]
    numbers: Vector
    adds: tuple[Indices, ...]

    @property
    def copies(self) -> int:
        return self.numbers.shape[1]

    @property
    def function(self) -> ca.Function:
        return self.formula.function() if isinstance(self.formula, Sweeps) else self.formula

    @property
    def length(self) -> int:
        """The instructions of one copy."""
        return len(self.formula.tape.steps) if isinstance(self.formula, Sweeps) else self.formula.n_instructions()

    def tape(self) -> Tape | None:
        """The formula's tape, if it is arithmetic that C has."""
        if isinstance(self.formula, Sweeps):
            return self.formula.tape
        if not self.function.is_a("SXFunction") or self.function.find_functions():
            return None
        tape = read_tape(self.function)
        return tape if tape.is_arithmetic else None

    def as_one_copy(self) -> Kernel:
        """With a formula that CasADi evaluates."""
        if self.copies == 1:
            return replace(self, formula=self.function)
        reads, adds = (tuple(table.reshape(-1, 1, order="F") for table in tables) for tables in (self.reads, self.adds))
        return Kernel(self.function.map(self.copies), reads, self.numbers.reshape(-1, 1, order="F"), adds)


def kernel_of(
    stage: Stage,
    outputs: dict[int, tuple[Expression | None, Indices]],
    multipliers: tuple[Expression, Expression] | None = None,
    reads_x: bool = True,
) -> list[Kernel]:
    """The kernel that adds each column to these places of its output. There is none if all columns are empty."""
    filled = {k: (column, places) for k, (column, places) in outputs.items() if column is not None and places.size}
    if not filled:
        return []
    none, no_places = type(stage.x)(0, 1), np.zeros((0, stage.copies), dtype=int)
    inputs = [stage.x if reads_x else none, stage.p, none, none, stage.data]
    reads = [stage.variables if reads_x else no_places, stage.parameters, no_places, no_places]
    if multipliers is not None:
        inputs[WEIGHT : Y + 1] = multipliers
        reads[WEIGHT : Y + 1] = np.zeros((1, stage.copies), dtype=int), stage.rows
    columns, adds = zip(*(filled.get(k, (none, no_places)) for k in range(max(filled) + 1)), strict=True)
    return [Kernel(ca.Function("stage", inputs, [*columns]), tuple(reads), stage.numbers, adds)]


def swept_kernel(stage: Stage, sweeps: Sweeps, jacobian: Indices, hessian: Indices) -> Kernel:
    reads = stage.variables, stage.parameters, np.zeros((1, stage.copies), dtype=int), stage.rows
    gradient = stage.variables[: sweeps.first_order.nnz_out(0)]
    return Kernel(sweeps, reads, stage.numbers, (gradient, jacobian, hessian))


@dataclass(frozen=True)
class Pass:
    """Fills outputs of these `sizes` with zeros. Then its kernels, its chain and its sums run, in that order."""

    sizes: tuple[int, ...]
    sums: list[Sum]
    kernels: list[Kernel]
    chain: Chain | None = None

    def expressions(self, sources: dict[int, Expression]) -> list[Expression]:
        """The outputs as MX, given the arrays that the pass reads. What comes from the chain is left out."""
        outputs = [ca.MX.zeros(size) for size in self.sizes]
        for term in (term for term in self.sums if term.source != WORK):
            source = ca.MX(1) if term.source == ONE else sources[term.source]
            outputs[term.output] += _matrix(self.sizes[term.output], source, term.row, term.column, term.value) @ source
        for kernel in map(Kernel.as_one_copy, self.kernels):
            tables = [*enumerate(kernel.reads)]
            columns = [nonzeros(sources.get(k, ca.MX(0, 1)), table.ravel()) for k, table in tables]
            columns.append(ca.MX(from_vector(kernel.numbers.ravel())))
            inputs = [ca.reshape(column, kernel.function.size_in(k)) for k, column in enumerate(columns)]
            for k, (result, table) in enumerate(zip(kernel.function.call(inputs), kernel.adds, strict=True)):
                if count := table.size:
                    column = ca.vec(result)
                    outputs[k] += (
                        _matrix(self.sizes[k], column, table.ravel(), np.arange(count), np.ones(count)) @ column
                    )
        return outputs


def _matrix(height: int, right: Expression, row: Indices, column: Indices, value: Vector) -> ca.DM:
    keys, inverse = np.unique(column * height + row, return_inverse=True)
    starts = np.searchsorted(keys, height * np.arange(right.numel() + 1))
    pattern = ca.Sparsity(height, right.numel(), starts.tolist(), (keys % height).tolist())
    return ca.DM(pattern, np.bincount(inverse, value).tolist())

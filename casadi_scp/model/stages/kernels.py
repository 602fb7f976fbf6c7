"""What runs when a model is evaluated: sparse products, and Functions whose copies read and add by tables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from ..expressions import Expression, Indices, Vector, from_sparse, from_vector, nonzeros
from .chain import Chain
from .stage import Stage
from .sweeps import GRADIENT, Sweeps
from .tape import Tape, read_tape

# The arrays that are read. WEIGHT and Y multiply f and c in the Lagrangian; DATA is a kernel's own `numbers`.
# WORK is the array of the pass's chain, to which kernels add as their output WORK_OUTPUT.
X, P, WEIGHT, Y, DATA, WORK = range(6)
ONE = -1
WORK_OUTPUT = 4


@dataclass(frozen=True)
class Sum:
    """A sparse product: output[row[k]] += value[k] * source[column[k]] for each k in turn. The source ONE is 1."""

    output: int
    source: int
    row: Indices
    column: Indices
    value: Vector


@dataclass(frozen=True)
class Kernel:
    """Runs `formula`, whose inputs are X to DATA and whose outputs are dense, once for each copy.

    All tables are [entry, copy]. Entry i of input s is source_s[reads[s][i, copy]], and that of DATA is
    numbers[i, copy]. Entry i of output k is added to output_k[adds[k][i, copy]].
    """

    formula: ca.Function | Sweeps
    reads: tuple[Indices, ...]  # for X, P, WEIGHT and Y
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
        """The same work as one call that CasADi evaluates. A map takes its copies one after another."""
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
    """The kernel that adds each column of `outputs` to its table of places. There is none if all columns are empty.

    The keys of `outputs` number the outputs of the pass. `multipliers` are the symbols for WEIGHT and Y.
    """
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
    """`jacobian` and `hessian` are the places of the entries of `sweeps`."""
    reads = stage.variables, stage.parameters, np.zeros((1, stage.copies), dtype=int), stage.rows
    gradient = stage.variables[: sweeps.first_order.nnz_out(GRADIENT)]  # all, or none if the stage has no f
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
        for product in self.sums:
            if product.source != WORK:
                source = ca.MX(1) if product.source == ONE else sources[product.source]
                shape = self.sizes[product.output], source.numel()
                outputs[product.output] += _matrix(shape, product.row, product.column, product.value) @ source
        for kernel in map(Kernel.as_one_copy, self.kernels):
            columns = [nonzeros(sources.get(k, ca.MX(0, 1)), table.ravel()) for k, table in enumerate(kernel.reads)]
            columns.append(ca.MX(from_vector(kernel.numbers.ravel())))
            inputs = [ca.reshape(column, kernel.function.size_in(k)) for k, column in enumerate(columns)]
            for k, (result, places) in enumerate(zip(kernel.function.call(inputs), kernel.adds, strict=True)):
                if count := places.size:
                    scatter = _matrix((self.sizes[k], count), places.ravel(), np.arange(count), np.ones(count))
                    outputs[k] += scatter @ ca.vec(result)
        return outputs


def _matrix(shape: tuple[int, int], row: Indices, column: Indices, value: Vector) -> ca.DM:
    """Values with the same row and column add up."""
    return from_sparse(sparse.coo_matrix((value, (row, column)), shape))

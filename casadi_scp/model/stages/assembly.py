"""Lays the stages' derivatives out in the model's patterns.

A nonzero is known by its key, column * height + row, so sorted keys are the order of a compressed-column matrix. Its
place is its number in that order. Each stage has tables [entry of its own matrix, copy] of keys, and then of places.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from ..expressions import Expression, Indices, Vector
from .calculus import Entries, StageDerivatives
from .chain import Chain
from .kernels import ONE, WORK, Pass, Sum, kernel_of, swept_kernel
from .records import NO_TRIPLETS, Triplets
from .secants import Secants, elements_of, estimated_entries
from .stage import Stage

_CONSTANT_JACOBIAN, _CONSTANT_HESSIAN = range(2)  # the outputs of the constant pass
_GRADIENT, _JACOBIAN, _HESSIAN, _SLOPES = range(4)  # and those of the varying pass


@dataclass(frozen=True)
class Known:
    """The parts of the derivatives that are matrices of numbers, and need no differentiation."""

    # It is multiplied by the work array of `chain`. With no chain, the only column is 0, which is multiplied by one.
    gradient: Triplets = NO_TRIPLETS
    jacobian: Triplets = NO_TRIPLETS
    hessian: Triplets = NO_TRIPLETS  # of f: one of each pair of mirrored entries
    chain: Chain | None = None


class Assembly:
    """The patterns, and the passes that fill them, as `Derivatives` describes."""

    def __init__(self, n: int, m: int, known: Known, stages: list[tuple[Stage, StageDerivatives]]) -> None:
        self._n, self._m, self._known, self._stages = n, m, known, stages
        self._lay_out_jacobian()
        self._mark_what_varies()
        self._lay_out_hessian()

    def _lay_out_jacobian(self) -> None:
        known, height = self._known.jacobian, max(self._m, 1)

        def keys_of(stage: Stage, entries: Entries | None) -> Indices:
            if entries is None:
                return _empty_table(stage)
            return stage.variables[entries.column] * height + stage.rows[entries.row]

        of_stages = [keys_of(stage, derivatives.jacobian) for stage, derivatives in self._stages]
        keys, places = _numbered([known.column * height + known.row, *of_stages])
        self._known_jacobian_places, *self._jacobian_places = places
        self.jacobian_column, self.jacobian_row = np.divmod(keys, height)

    def _mark_what_varies(self) -> None:
        """Each nonzero of the Jacobian is filled by one pass, and each entry of a stage belongs to one.

        So a nonzero varies if an entry that adds to it does, and an entry varies if it adds to such a nonzero in any
        copy. The two rules take turns until nothing changes.
        """
        self._nonzero_varies = np.zeros(self.jacobian_row.size, dtype=bool)
        self._entry_varies = [
            np.zeros(0, dtype=bool) if derivatives.varies is None else derivatives.varies
            for _, derivatives in self._stages
        ]
        count_before = -1
        while (count := sum(map(np.count_nonzero, self._entry_varies))) > count_before:
            count_before = count
            for varies, places in zip(self._entry_varies, self._jacobian_places, strict=True):
                self._nonzero_varies[places[varies]] = True
            self._entry_varies = [self._nonzero_varies[places].sum(axis=1) > 0 for places in self._jacobian_places]
        (self.jacobian_varying,) = np.nonzero(self._nonzero_varies)

    def _lay_out_hessian(self) -> None:
        """Two upper triangles, the constant one and the varying one, each with its own places."""
        known, n = self._known.hessian, self._n

        def upper_keys(first: Indices, second: Indices) -> Indices:
            return np.maximum(first, second) * n + np.minimum(first, second)

        def keys_of(stage: Stage, entries: Entries | None) -> Indices:
            if entries is None:
                return _empty_table(stage)
            return upper_keys(stage.variables[entries.row], stage.variables[entries.column])

        of_stages = [keys_of(stage, derivatives.constant_hessian) for stage, derivatives in self._stages]
        constant_keys, places = _numbered([upper_keys(known.row, known.column), *of_stages])
        self._known_hessian_places, *self._constant_hessian_places = places

        secants, self._slope_places = elements_of(self._stages)
        of_stages = [keys_of(stage, derivatives.hessian) for stage, derivatives in self._stages]
        varying_keys, places = _numbered([upper_keys(*estimated_entries(secants)), *of_stages])
        self.secants: Secants = replace(secants, place=places[0])
        self._hessian_places = places[1:]

        self.hessian_column, self.hessian_row = np.divmod(np.concatenate([constant_keys, varying_keys]), n)
        self.n_hessian_constant = constant_keys.size

    def constants(self) -> Pass:
        """Its Jacobian has all nonzeros. Those that vary stay zero."""
        known, known_places = self._known, self._known_jacobian_places
        is_constant = ~self._nonzero_varies[known_places]
        sums = [
            _sum_of_numbers(_CONSTANT_JACOBIAN, known_places[is_constant], known.jacobian.value[is_constant]),
            _sum_of_numbers(_CONSTANT_HESSIAN, self._known_hessian_places, known.hessian.value),
        ]
        kernels = []
        for k, (stage, derivatives) in enumerate(self._stages):
            is_constant = ~self._entry_varies[k]
            outputs = {
                _CONSTANT_JACOBIAN: (_values(derivatives.jacobian, is_constant), self._jacobian_places[k][is_constant]),
                _CONSTANT_HESSIAN: (_values(derivatives.constant_hessian), self._constant_hessian_places[k]),
            }
            kernels += kernel_of(stage, outputs, reads_x=False)
        return Pass((self.jacobian_row.size, self.n_hessian_constant), _not_empty(sums), kernels)

    def varying(self) -> Pass:
        """Its Jacobian has only the nonzeros that vary."""
        known, known_places = self._known, self._known_jacobian_places
        among_varying = np.cumsum(self._nonzero_varies) - 1  # [place of a nonzero that varies]
        varies = self._nonzero_varies[known_places]
        source = ONE if known.chain is None else WORK
        sums = [
            Sum(_GRADIENT, source, known.gradient.row, known.gradient.column, known.gradient.value),
            _sum_of_numbers(_JACOBIAN, among_varying[known_places[varies]], known.jacobian.value[varies]),
        ]
        kernels = []
        for k, (stage, derivatives) in enumerate(self._stages):
            varies = self._entry_varies[k]
            jacobian_places = among_varying[self._jacobian_places[k][varies]]
            if derivatives.sweeps is not None:
                kernels.append(swept_kernel(stage, derivatives.sweeps, jacobian_places, self._hessian_places[k]))
                continue
            outputs = {
                _GRADIENT: (derivatives.gradient, stage.variables),
                _JACOBIAN: (_values(derivatives.jacobian, varies), jacobian_places),
                _HESSIAN: (_values(derivatives.hessian), self._hessian_places[k]),
                _SLOPES: (_values(derivatives.slopes), self._slope_places[k]),
            }
            kernels += kernel_of(stage, outputs, (derivatives.weight, derivatives.y))
        n_hessian = self.hessian_row.size - self.n_hessian_constant
        sizes = self._n, self.jacobian_varying.size, n_hessian, self.secants.variable.size
        return Pass(sizes, _not_empty(sums), kernels, known.chain)


def _empty_table(stage: Stage) -> Indices:
    return np.zeros((0, stage.copies), dtype=int)


def _numbered(tables: list[Indices]) -> tuple[Indices, list[Indices]]:
    """The distinct keys in order, and each table with its keys replaced by their places."""
    keys = np.concatenate([table.ravel() for table in tables])
    distinct, places = np.unique(keys, return_inverse=True) if keys.size else (keys, keys)
    ends = accumulate(table.size for table in tables)
    return distinct, [
        places[end - table.size : end].reshape(table.shape) for table, end in zip(tables, ends, strict=True)
    ]


def _sum_of_numbers(output: int, places: Indices, values: Vector) -> Sum:
    return Sum(output, ONE, places, np.zeros_like(places), values)


def _values(entries: Entries | None, chosen: NDArray[np.bool_] | None = None) -> Expression | None:
    """The column of all entries, or of those chosen. None if there is no matrix, or nothing is chosen."""
    if entries is None or (chosen is not None and not chosen.any()):
        return None
    return entries.values if chosen is None else entries[chosen].values


def _not_empty(sums: list[Sum]) -> list[Sum]:
    return [product for product in sums if product.row.size]

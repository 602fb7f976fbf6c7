"""Checks that matrix arguments are symmetric, and their imaginary parts skew-symmetric."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..errors import ModelError
from .expressions import Expression, Vector, triplet

_RELATIVE_ROUNDING = 1e-9


@dataclass(frozen=True)
class Mirror:
    """The claim that a matrix equals `sign` times its transpose."""

    what: str
    order: int
    sign: int


class SymmetryCheck:
    """Compares each matrix with its transpose by value, since A'P + PA is symmetric but not as a graph."""

    def __init__(self, symbols: Sequence[Expression], matrices: Iterable[tuple[Mirror, Expression]]) -> None:
        doubtful = [(mirror, matrix) for mirror, matrix in matrices if not _evident(mirror, matrix)]
        self._mirrors = [mirror for mirror, _ in doubtful]
        self.function = ca.Function("matrices", list(symbols), [matrix for _, matrix in doubtful])
        self.pending = bool(doubtful)
        self.conditional = False  # symmetry rests on the parameters' values, so each call must be checked

    def run(self, points: Iterable[Sequence[Vector]]) -> None:
        """Raises at a mismatch. The check stays `pending` while some matrix has had no finite value."""
        faults, self.pending = self.faults(points)
        if faults:
            self.pending = True
            raise ModelError(faults[min(faults)])

    def faults(self, points: Iterable[Sequence[Vector]]) -> tuple[dict[int, str], bool]:
        """A message for each matrix with a mismatch, and whether some matrix has had no finite value."""
        faults: dict[int, str] = {}
        seen = np.zeros(len(self._mirrors), dtype=bool)
        for point in points:
            try:
                values = self.function.call([ca.DM(part) for part in point])
            except RuntimeError:  # the model is undefined here, so another point must tell
                continue
            for k, (mirror, value) in enumerate(zip(self._mirrors, values, strict=True)):
                seen[k] |= value.is_regular()
                if fault := _mismatch(mirror, value):
                    faults.setdefault(k, fault)
        return faults, not seen.all()

    def generic_points(self) -> Iterator[list[Vector]]:
        """Points of both signs and of one sign, so that most models are defined at one of them."""
        random = np.random.default_rng(0)
        for low, high in ((0.1, 0.9), (-2.0, 2.0), (1.5, 3.0)):
            yield [random.uniform(low, high, self.function.size_in(i)) for i in range(self.function.n_in())]


def _evident(mirror: Mirror, matrix: Expression) -> bool:
    if not isinstance(matrix, ca.SX):
        return mirror.order == 0
    return bool((matrix - matrix.T if mirror.sign > 0 else matrix + matrix.T).is_zero())


def _mismatch(mirror: Mirror, value: ca.DM) -> str | None:
    """It reads the stored entries alone, since the matrix may be large and sparse."""
    both = ca.project(value, value.sparsity() + value.sparsity().T)
    entries, mirrored = np.array([both.nonzeros(), both.T.nonzeros()])
    finite = np.isfinite(entries) & np.isfinite(mirrored)
    entries, mirrored = np.where(finite, [entries, mirrored], 0.0)
    gap = np.abs(entries - mirror.sign * mirrored)
    if gap.max(initial=0.0) > _RELATIVE_ROUNDING * np.abs(entries).max(initial=0.0):
        j, i = (indices[gap.argmax()] for indices in triplet(both.sparsity()))
        if mirror.sign > 0:
            fault = f"symmetric: entry ({i}, {j}) differs from entry ({j}, {i}). Pass (M + M.T) / 2"
        else:
            fault = f"skew-symmetric: entry ({i}, {j}) is not minus entry ({j}, {i}). Pass (M - M.T) / 2"
        return f"{mirror.what} is not {fault} if that is what you mean."
    return None

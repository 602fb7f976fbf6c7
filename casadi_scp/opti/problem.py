"""Reads a `casadi.Opti` as an nlp with cones.

A call into CasADi costs up to 0.1 ms, so Opti stacks its own rows, and little is asked of each constraint.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..algebra import Cone
from ..errors import ModelError
from ..model.constraints import Constraint, psd, soc
from ..model.expressions import Indices, Vector, as_column, dense, from_vector
from .arrow import arrow_parts
from .entries import stacked
from .sameness import FrozenCones
from .simple_bounds import find_simple_bounds
from .snapshot import Snapshot, origin

_MATRIX_INEQUALITY = "matrix inequality at"


@dataclass
class Places:
    """Where one constraint went: an entry for each time that it was passed to `subject_to`."""

    rows: list[slice] = field(default_factory=list)  # of opti.g
    cones: list[slice] = field(default_factory=list)


class OptiProblem:
    """The symbolic part of an Opti. `x`, `p` and `g` are in Opti's order; its matrix inequalities follow `extra`.

    A solver needs a variable. Where the Opti has none in use, `nx` is 0 and `x` is one that nothing depends on.

    Attributes:
        f, sense: The solver minimises sense * f.
        variables, parameters: The symbols in use, whose nonzeros stack to `x` and `p`.
        bounds: The Function from p to the bounds of g.
        simple: The rows of g that can be bounds on x.
        cones: Those of `extra`, and then the matrix inequalities.
        places: By a constraint's hash, where it went.
        row_names: For each row of g, its name in messages.
    """

    def __init__(self, snapshot: Snapshot, extra: Sequence[Any]) -> None:
        _refuse_sets(extra)
        self.f, self.sense, self._constraints = snapshot.f, snapshot.sense, snapshot.constraints
        self._hashes, self._extra = _hashes(snapshot), FrozenCones(extra)
        self.cones = list(self._extra.cones)
        self.places: dict[int, Places] = {}
        self.row_names: list[str] = []
        inequalities = self._place_constraints(snapshot.opti)
        baked = self._baked(snapshot)
        self.variables, self.parameters = (baked.active_symvar(kind) for kind in (ca.OPTI_VAR, ca.OPTI_PAR))
        x, self.p = stacked(self.variables), stacked(self.parameters)
        self.nx, self._symbols = x.numel(), ca.vertcat(x, self.p)
        self.x = x if self.nx else ca.MX.sym("placeholder")
        self.g, lbg, ubg = (dense(as_column(rows)) for rows in (baked.g, baked.lbg, baked.ubg))
        self.bounds = ca.Function("bounds", [self.p], [lbg, ubg])
        self.simple = find_simple_bounds(self.x, inequalities)

    def _place_constraints(self, opti: ca.OptiAdvanced) -> list[tuple[slice, ca.MX]]:
        """Fills `places`, `row_names` and `cones`. Returns the rows and expressions that may hold bounds."""
        inequalities = []
        for k, constraint in enumerate(self._constraints):
            meta = _meta(opti, constraint, k)
            places = self.places.setdefault(hash(constraint), Places())
            if meta.type == ca.OPTI_PSD:
                cones = _matrix_inequalities(meta)
                places.cones.append(slice(len(self.cones), len(self.cones) + len(cones)))
                self.cones += cones
                continue
            canon, line = meta.canon, origin(meta)
            rows = slice(len(self.row_names), len(self.row_names) + canon.numel())
            places.rows.append(rows)
            self.row_names += [f"opti.g[{row}] ({line})" for row in range(rows.start, rows.stop)]
            # An equality stays a row: a measured state just outside its bounds must not make the bounds cross.
            if meta.type not in (ca.OPTI_EQUALITY, ca.OPTI_GENERIC_EQUALITY):
                inequalities.append((rows, canon))
        return inequalities

    def _baked(self, snapshot: Snapshot) -> ca.OptiAdvanced:
        """A copy that has assembled its problem, and counts the symbols of `extra` as in use."""
        parts = [part for part in self._extra.parts if isinstance(part, ca.MX)]
        symbols = ca.symvar(ca.veccat(*parts)) if parts else []
        for symbol in symbols:
            if snapshot.kind_of(symbol) not in (ca.OPTI_VAR, ca.OPTI_PAR):
                raise ModelError(
                    f"cones depends on {symbol.name()!r}, which is no variable or parameter of this Opti. "
                    "Make it with opti.variable() or opti.parameter()."
                )
        baked = snapshot.opti.advanced
        if symbols:
            baked.minimize(ca.sumsqr(ca.veccat(self.f, *symbols)))
        baked.bake()
        return baked

    def matches(self, snapshot: Snapshot, extra: Sequence[Any]) -> bool:
        """Whether this is still the problem. A hash is a node's address, and we keep these nodes alive."""
        return (snapshot.sense, _hashes(snapshot)) == (self.sense, self._hashes) and self._extra.are(extra)

    def values(self, snapshot: Snapshot) -> tuple[Vector, Vector]:
        """The initial values of `x` and the values of `p`."""
        x0, p = snapshot.values(self._symbols)
        return x0 if self.nx else np.zeros(1), p

    @cached_property
    def last_rows(self) -> Indices:
        """For each row of g, the same row where its constraint was last given. Opti has duals for those alone."""
        last = np.arange(len(self.row_names))
        for places in self.places.values():
            for rows in places.rows[:-1]:
                last[rows] = last[places.rows[-1]]
        return last

    def duals(self, snapshot: Snapshot) -> list[tuple[ca.MX, list[slice]]]:
        """Each dual symbol, with the rows of g whose multipliers it sums. Opti renews them when it is given anew."""
        distinct = {hash(constraint): constraint for constraint in self._constraints}
        return [
            (snapshot.opti.get_meta_con(constraint).dual_canon, rows)
            for key, constraint in distinct.items()
            if (rows := self.places[key].rows)
        ]

    def bounds_at(self, p: Vector) -> tuple[Vector, Vector]:
        lbg, ubg = (np.array(side.nonzeros()) for side in self.bounds.call([from_vector(p)]))
        valid = (lbg <= ubg) & (lbg < np.inf) & (ubg > -np.inf)
        if not valid.all():
            k = int(np.argmin(valid))
            raise ModelError(
                f"The bounds {lbg[k]:g} and {ubg[k]:g} leave no value for {self.row_names[k]}. "
                "Check their order, and the parameters in them."
            )
        return lbg, ubg


@contextmanager
def advising_on_matrices() -> Iterator[None]:
    """An inequality between square matrices that are not symmetric was most likely meant entry by entry."""
    try:
        yield
    except ModelError as error:
        if _MATRIX_INEQUALITY not in str(error) or "not symmetric" not in str(error):
            raise
        raise ModelError(
            f"{error} Opti reads A <= B on square matrices as 'B - A is positive semidefinite'. To compare entry by "
            "entry, write casadi.vec(A) <= casadi.vec(B)."
        ) from None


def _refuse_sets(cones: Sequence[Any]) -> None:
    for k, cone in enumerate(cones):
        if isinstance(cone, Cone) and cone.dim:
            raise ModelError(
                f"cones[{k}] is the set {cone!r}, and an Opti has no stacked rows for it. Use a constraint such as "
                "scp.soc(t, v) or scp.psd(M)."
            )


def _hashes(snapshot: Snapshot) -> list[int]:
    return list(map(hash, [*snapshot.constraints, snapshot.f]))


def _meta(opti: ca.OptiAdvanced, constraint: ca.MX, k: int) -> Any:
    try:
        meta = opti.get_meta_con(constraint)
    except RuntimeError:  # CasADi 3.7 keeps a constraint that subject_to refused
        meta = None
    if meta is None or meta.type == ca.OPTI_UNKNOWN:
        raise ModelError(
            f"Constraint {k} of the Opti, {str(constraint):.60}, is no comparison of variables. Use ==, <= or >=."
        )
    return meta


def _matrix_inequalities(meta: Any) -> list[Constraint]:
    """A chain such as A <= B <= C comes as one block-diagonal matrix."""
    blocks = ca.diagsplit(meta.canon, meta.canon.size1() // meta.n) if meta.n > 1 else [meta.canon]
    blocks = [*map(_as_written, blocks)]
    name = f"{_MATRIX_INEQUALITY} {origin(meta)}"
    return [soc(*parts, name=name) if (parts := arrow_parts(block)) else psd(block, name=name) for block in blocks]


def _as_written(matrix: ca.MX) -> ca.MX:
    """Opti stores the zeros of a sparse matrix that it compares."""
    while matrix.is_op(ca.OP_PROJECT) and matrix.is_dense():
        matrix = matrix.dep(0)
    return matrix

"""Reads a `casadi.Opti` as an nlp with cones. Only copies of the user's Opti are ever changed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.constraints import Constraint, psd, soc
from ..model.expressions import Vector, from_vector, nonzeros
from .arrow import arrow_parts
from .sameness import frozen, same_cones
from .simple_bounds import find_simple_bounds

MATRIX_INEQUALITY = "matrix inequality at"


@dataclass
class Places:
    """Where one constraint went: an entry for each time that it was passed to `subject_to`."""

    rows: list[slice] = field(default_factory=list)  # of opti.g
    cones: list[slice] = field(default_factory=list)


class OptiProblem:
    """The symbolic part of an Opti. `x`, `p` and `g` are in Opti's order; its matrix inequalities follow `extra`."""

    def __init__(self, opti: ca.OptiAdvanced, extra: Sequence[Any]) -> None:
        self.f, self.sense = _objective(opti)
        self._constraints, self._extra = opti.constraints(), list(map(frozen, extra))
        self.cones = list(self._extra)
        self.places: dict[int, Places] = {}
        self.row_names: list[str] = []
        self._read_symbols(opti)
        rows, candidates = [], []
        for k, constraint in enumerate(self._constraints):
            meta = _meta(opti, constraint, k)
            places = self.places.setdefault(hash(constraint), Places())
            if meta.type == ca.OPTI_PSD:
                cones = _matrix_inequalities(meta)
                places.cones.append(slice(len(self.cones), len(self.cones) + len(cones)))
                self.cones += cones
                continue
            start, size, origin = len(self.row_names), meta.canon.numel(), _origin(meta)
            rows.append([ca.densify(ca.vec(part)) for part in (meta.canon, meta.lb, meta.ub)])
            places.rows.append(slice(start, start + size))
            self.row_names += [f"opti.g[{row}] ({origin})" for row in range(start, start + size)]
            # An equality stays a row: a measured state just outside its bounds must not make the bounds cross.
            is_equality = meta.type in (ca.OPTI_EQUALITY, ca.OPTI_GENERIC_EQUALITY)
            if not is_equality and not opti.symvar(meta.canon, ca.OPTI_PAR):
                candidates.append((start, rows[-1][0]))
        self.g, lbg, ubg = (ca.vertcat(ca.MX(0, 1), *(row[k] for row in rows)) for k in range(3))
        self.bounds = ca.Function("bounds", [self.p], [lbg, ubg])
        self.simple = find_simple_bounds(self.x, candidates)

    def _read_symbols(self, opti: ca.OptiAdvanced) -> None:
        parts = [part for cone in self._extra for part in getattr(cone, "parts", ()) if isinstance(part, ca.MX)]
        own = {hash(symbol) for symbol in opti.symvar()}
        for symbol in ca.symvar(ca.veccat(ca.MX(0, 1), *parts)):
            if hash(symbol) not in own or opti.get_meta(symbol).type == ca.OPTI_DUAL_G:
                raise ModelError(
                    f"cones depends on {symbol.name()!r}, which is no variable or parameter of this Opti. "
                    "Make it with opti.variable() or opti.parameter()."
                )
        used = ca.veccat(self.f, *self._constraints, *parts)
        self.variables, self.parameters = (opti.symvar(used, kind) for kind in (ca.OPTI_VAR, ca.OPTI_PAR))
        self.x, self.p = _stacked(self.variables), _stacked(self.parameters)
        if not self.x.numel():
            raise ModelError("The Opti has no variable in use. Call opti.minimize or opti.subject_to, or pass cones.")
        self._every_symbol = ca.sum1(ca.vertcat(self.x, self.p))

    def matches(self, opti: ca.OptiAdvanced, extra: Sequence[Any]) -> bool:
        """Whether this is still the problem. A hash is a node's address, and we keep these nodes alive."""
        f, sense = _objective(opti)
        ours, theirs = (list(map(hash, nodes)) for nodes in ([self.f, *self._constraints], [f, *opti.constraints()]))
        return sense == self.sense and ours == theirs and same_cones(extra, self._extra)

    def numbers(self, opti: ca.OptiAdvanced) -> tuple[Vector, Vector]:
        """The initial values and the parameters' values as they are now."""
        for variable in self.variables:
            if (meta := opti.get_meta(variable)).domain == ca.OPTI_DOMAIN_INTEGER:
                raise ModelError(
                    f"The variable {variable.name()} ({_origin(meta)}) is an integer, and only real variables are "
                    "supported. Relax it with set_domain(variable, 'real'), or make it a parameter."
                )
        x0, p = stored_values(opti, self._every_symbol)
        if not np.isfinite(p).all():
            owners = [symbol for symbol in self.parameters for _ in range(symbol.nnz())]
            raise unset_parameter(opti, owners[int(np.argmin(np.isfinite(p)))])
        return x0, p

    def bounds_at(self, p: Vector) -> tuple[Vector, Vector]:
        lbg, ubg = (side.full().ravel() for side in self.bounds(from_vector(p)))
        valid = (lbg <= ubg) & (lbg < np.inf) & (ubg > -np.inf)
        if not valid.all():
            k = int(np.argmin(valid))
            raise ModelError(
                f"The bounds {lbg[k]:g} and {ubg[k]:g} leave no value for {self.row_names[k]}. "
                "Check their order, and the parameters in them."
            )
        return lbg, ubg


def stored_values(opti: ca.OptiAdvanced, scalar: ca.MX) -> tuple[Vector, Vector]:
    """The initial values of the variables in `scalar`, and the values of its parameters."""
    # Opti reports values only for the symbols of its own problem.
    scratch = _without_constraints(opti)
    scratch.minimize(scalar)
    scratch.bake()
    x0, p = (_numbers(scratch.active_symvar(kind), scratch.active_values(kind)) for kind in (ca.OPTI_VAR, ca.OPTI_PAR))
    return x0, p


def unset_parameter(opti: ca.OptiAdvanced, symbol: ca.MX) -> ModelError:
    origin = _origin(opti.get_meta(symbol))
    return ModelError(f"The parameter {symbol.name()} ({origin}) has no value. Give it one with opti.set_value.")


def _without_constraints(opti: ca.OptiAdvanced) -> ca.OptiAdvanced:
    scratch = opti.advanced
    scratch.subject_to()
    return scratch


def _objective(opti: ca.OptiAdvanced) -> tuple[ca.MX, float]:
    """f, and the sign of its scale: Opti minimises f / scale."""
    # Opti assembles its whole problem to answer this, so the constraints are taken out first.
    scratch = _without_constraints(opti)
    scale = scratch.f_linear_scale
    if not 0 < abs(scale) < np.inf:
        raise ModelError(f"The objective's scale is {scale:g}. Give opti.minimize a finite scale other than 0.")
    return scratch.objective(), float(np.sign(scale))


def _stacked(symbols: Iterable[ca.MX]) -> ca.MX:
    columns = (ca.vec(symbol) if symbol.is_dense() else nonzeros(symbol) for symbol in symbols if symbol.nnz())
    return ca.vertcat(ca.MX(0, 1), *columns)


def _numbers(symbols: Iterable[ca.MX], values: Iterable[ca.DM]) -> Vector:
    """Opti keeps a value in the sparsity that it was given in, which need not be its symbol's."""
    fitted = (ca.project(value, symbol.sparsity()) for symbol, value in zip(symbols, values, strict=True))
    return np.array([number for value in fitted for number in value.nonzeros()])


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


def _origin(meta: Any) -> str:
    """The line of the user's program that made a constraint or a symbol."""
    frames = meta.extra.get("stacktrace") or [{}]
    frame = frames[0] if isinstance(frames, list) else frames
    return f"{PurePath(frame['file']).name}:{frame['line']}" if "file" in frame else "line unknown"


def _matrix_inequalities(meta: Any) -> list[Constraint]:
    """A chain such as A <= B <= C comes as one block-diagonal matrix."""
    blocks = ca.diagsplit(meta.canon, meta.canon.size1() // meta.n) if meta.n > 1 else [meta.canon]
    name = f"{MATRIX_INEQUALITY} {_origin(meta)}"
    return [soc(*parts, name=name) if (parts := arrow_parts(block)) else psd(block, name=name) for block in blocks]

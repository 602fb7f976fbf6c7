"""Whether cones that were written anew for a solve are those that a kept solver was built for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca

from ..model.constraints import Constraint

# `casadi.is_equal` overlooks what some nodes hold, such as the indices of `einstein`. So only listed kinds can match.
_DEFINED_BY_SHAPES = {
    *(ca.OP_RESHAPE, ca.OP_TRANSPOSE, ca.OP_PROJECT, ca.OP_SPARSITY_CAST, ca.OP_HORZREPMAT, ca.OP_HORZREPSUM),
    *(ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT, ca.OP_MTIMES, ca.OP_DOT, ca.OP_BILIN, ca.OP_RANK1),
    *(ca.OP_NORM1, ca.OP_NORM2, ca.OP_NORMF, ca.OP_NORMINF, ca.OP_MMIN, ca.OP_MMAX, ca.OP_INVERSE),
}
_INDEXED = {ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_ADDNONZEROS}
_SPLITS = {ca.OP_VERTSPLIT, ca.OP_HORZSPLIT, ca.OP_DIAGSPLIT}


class FrozenCones:
    """Copies, which a later `M[0, 0] = ...` on the user's matrix cannot reach."""

    def __init__(self, cones: Sequence[Any]) -> None:
        self.cones = [
            replace(cone, parts=tuple(type(part)(part) for part in cone.parts))
            if isinstance(cone, Constraint)
            else cone
            for cone in cones
        ]
        self.parts = _parts(self.cones)
        self._marks = list(map(_mark, self.parts))

    def are(self, cones: Sequence[Any]) -> bool:
        """False may also mean that it cannot be told."""
        if list(map(_kind, cones)) != list(map(_kind, self.cones)):
            return False
        parts = zip(_parts(cones), self.parts, self._marks, strict=True)
        rewritten = [(new, old) for new, old, mark in parts if mark is None or _mark(new) != mark]
        if any(isinstance(part, ca.SX) for pair in rewritten for part in pair):
            return False
        return _same_graphs([(ca.MX(new), ca.MX(old)) for new, old in rewritten])


def _kind(cone: Any) -> object:
    return (cone.kind, cone.name, cone.cone) if isinstance(cone, Constraint) else id(cone)


def _parts(cones: Sequence[Any]) -> list[Any]:
    return [part for cone in cones if isinstance(cone, Constraint) for part in cone.parts]


def _mark(part: Any) -> object:
    """Equal for a part and its copies, so that cones that are passed again cost little."""
    if isinstance(part, ca.DM):
        return part.nonzeros(), part.sparsity().compress()
    return hash(part) if isinstance(part, ca.MX) else None


def _same_graphs(waiting: list[tuple[ca.MX, ca.MX]]) -> bool:
    seen = {}  # holds the nodes, since a hash is an address
    while waiting:
        a, b = waiting.pop()
        key = hash(a), hash(b)
        if key[0] == key[1] or key in seen:
            continue
        seen[key] = a, b
        content = _content(a)
        if content is None or (a.op(), a.n_dep(), content) != (b.op(), b.n_dep(), _content(b)):
            return False
        if a.sparsity() != b.sparsity():
            return False
        waiting += [(a.dep(k), b.dep(k)) for k in range(a.n_dep())]
    return True


def _content(node: ca.MX) -> object:
    """What defines a node besides its operation, operands and sparsity; None if that is not known."""
    op = node.op()
    if node.is_output():
        return node.which_output()
    if node.is_constant():
        return node.to_DM().nonzeros()
    if node.is_call():
        return hash(node.which_function())
    if op in _INDEXED:
        return node.info() or None
    if op in _SPLITS:
        return node.info()["offset"]
    return () if op in _DEFINED_BY_SHAPES or node.is_unary() or node.is_binary() else None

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


def frozen(cone: Any) -> Any:
    """A copy that a later `M[0, 0] = ...` on the user's matrix cannot reach."""
    if not isinstance(cone, Constraint):
        return cone
    return replace(cone, parts=tuple(type(part)(part) for part in cone.parts))


def same_cones(new: Sequence[Any], old: Sequence[Any]) -> bool:
    """False may also mean that it cannot be told."""
    if len(new) != len(old):
        return False
    pairs: list[tuple[Any, Any]] = []
    for a, b in zip(new, old, strict=True):
        if isinstance(a, Constraint) and isinstance(b, Constraint) and (a.kind, a.name) == (b.kind, b.name):
            pairs += zip(a.parts, b.parts, strict=True)
        elif a is not b:
            return False
    if any(isinstance(part, ca.SX) for pair in pairs for part in pair):
        return False
    return _same_graphs([(ca.MX(a), ca.MX(b)) for a, b in pairs if not _is_copy(a, b)])


def _is_copy(a: Any, b: Any) -> bool:
    """The usual case in a loop, told at little cost."""
    if isinstance(a, ca.DM) and isinstance(b, ca.DM):
        return a.nonzeros() == b.nonzeros() and a.sparsity().is_equal(b.sparsity())
    return isinstance(a, ca.MX) and isinstance(b, ca.MX) and hash(a) == hash(b)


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

"""Separates the plain arithmetic of a model from what only CasADi can evaluate and differentiate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from ..affine import affine_jacobian
from ..expressions import Expression, Indices, dense, from_vector, is_plain, is_plain_callee, nonzeros
from .stage import Stage, whole_stage

_MOST_EXPANDED_PRODUCTS = 2_000_000  # beyond this, matrix products are cheaper as MX nodes
_SCALARS_A_NODE = 100  # scalar operations that cost as much to read as one MX node
_LOOK_UPS = {ca.OP_FIND, ca.OP_LOW, ca.OP_GETNONZEROS_PARAM, ca.OP_SETNONZEROS_PARAM, ca.OP_ADDNONZEROS_PARAM}
_WITHOUT_SX_FORM = {ca.OP_SOLVE, ca.OP_BSPLINE, ca.OP_CONVEXIFY, *_LOOK_UPS}
_JOINS = {ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT}
_MOVES = {ca.OP_RESHAPE, ca.OP_SPARSITY_CAST, ca.OP_TRANSPOSE, ca.OP_PROJECT, ca.OP_GETNONZEROS, *_JOINS}

# A column with zeros for its foreign entries, those entries, and their places.
_Parted: TypeAlias = tuple[Expression, Expression, Indices]


@dataclass(frozen=True)
class Separation:
    """The model is the sum of an SX Function without calls, and a stage that stays as the user wrote it."""

    plain: ca.Function | None
    foreign: Stage | None
    slope: sparse.csc_matrix | None = None  # the Jacobian of the foreign rows, if they are known to be affine
    objective: Expression | None = None  # the whole of it as written, if some of its terms are foreign


def separate(function: ca.Function, expand: bool | None) -> Separation:
    """`function` maps (x, p) to f, c and perhaps r."""
    is_sx = function.is_a("SXFunction")
    if is_sx and not function.find_functions():
        return Separation(function, None)
    x, p = function.sx_in() if is_sx else function.mx_in()
    kind, m = type(x), function.nnz_out(1)
    f, c, r = [*function.call([x, p], True, False), kind(0, 1)][:3]
    products = 0.0 if is_sx else _product_size(function)
    may_expand = is_sx or expand or expand is None and products <= _MOST_EXPANDED_PRODUCTS
    slope = None
    if not is_sx and m and (not may_expand or _SCALARS_A_NODE * function.n_instructions() < products + m):
        slope = affine_jacobian(ca.Function("rows", [x, p], [c]))
    if may_expand and slope is None and not is_sx and is_plain(function) and (plain := _expanded(function)):
        return Separation(plain, None)

    terms, objective = ca.densify(ca.vcat(_summands(f))), whole_objective(f, r)
    if may_expand:
        pieces = ca.Function("pieces", [x, p], [terms, c, r])
        (f_out, f_in, _), (c_out, c_in, rows), (r_out, r_in, _) = (_part_sx if is_sx else _part_mx)(
            pieces, [terms, c, r]
        )
        if slope is not None:
            c_out, c_in, rows = kind.zeros(m), c, np.arange(m)
        f_out = ca.sum1(f_out) if f_in.numel() else f
        if plain := _expanded(ca.Function("plain", [x, p], [f_out, c_out, r_out])):
            foreign = whole_stage(x, p, f_in, c_in, r_in, rows)
            return Separation(plain, foreign, slope, objective if f_in.numel() or r_in.numel() else None)
    return Separation(None, whole_stage(x, p, terms, c, r, np.arange(m)), slope, objective)


def whole_objective(f: Expression, r: Expression) -> Expression:
    return f + ca.sumsqr(r) / 2 if r.numel() else f


def _expanded(function: ca.Function) -> ca.Function | None:
    try:
        expanded = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:  # a node with no SX form, such as a linear solve
        return None
    return None if expanded.find_functions() else expanded


def _product_size(function: ca.Function) -> float:
    nodes = (
        function.instruction_MX(k)
        for k in range(function.n_instructions())
        if function.instruction_id(k) == ca.OP_MTIMES
    )
    return sum(node.dep(1).nnz() * node.dep(2).nnz() / max(1, node.dep(2).size1()) for node in nodes)


def _summands(f: Expression) -> list[Expression]:
    """Columns whose entries add up to the scalar f."""
    columns, pending, opened = [], [(1.0, f)], set()
    while pending:
        factor, node = pending.pop()
        identity = node.element_hash() if isinstance(node, ca.SX) else hash(node)
        # A sum that is used twice is opened once, or repeated doubling would never end.
        operation = node.op() if node.is_dense() and identity not in opened else None
        opened.add(identity)
        if operation in (ca.OP_ADD, ca.OP_SUB):
            pending += (factor if operation == ca.OP_ADD else -factor, node.dep(1)), (factor, node.dep(0))
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((factor * (-1 if operation == ca.OP_NEG else 2), node.dep(0)))
        elif operation == ca.OP_MUL and (node.dep(0).is_constant() or node.dep(1).is_constant()):
            number = int(node.dep(1).is_constant())
            pending.append((factor * float(ca.evalf(node.dep(number))), node.dep(1 - number)))
        elif operation == ca.OP_DIV and node.dep(1).is_constant() and (divisor := float(ca.evalf(node.dep(1)))):
            pending.append((factor / divisor, node.dep(0)))
        elif operation == ca.OP_DOT:
            columns.append(factor * nonzeros(node.dep(0) * node.dep(1)))
        elif operation == ca.OP_MTIMES:  # z + row @ column
            pending.append((factor, node.dep(0)))
            columns.append(factor * nonzeros(node.dep(1).T * node.dep(2)))
        elif not node.is_zero():
            columns.append(node if factor == 1 else factor * node)
    return columns or [type(f)(0, 1)]


def _tainted_steps(function: ca.Function) -> Iterator[tuple[int, int, bool]]:
    """Each instruction, its operation, and whether its result comes from a call that cannot be expanded."""
    is_sx = function.is_a("SXFunction")
    tainted: set[int] = set()  # places in the Function's work vector
    verdicts: dict[int, bool] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        is_foreign = operation not in (ca.OP_INPUT, ca.OP_CONST) and (
            operation in _WITHOUT_SX_FORM
            or not tainted.isdisjoint(function.instruction_input(k))
            or (operation == ca.OP_CALL and (is_sx or _calls_foreign(function.instruction_MX(k), verdicts)))
        )
        if operation != ca.OP_OUTPUT:
            (tainted.update if is_foreign else tainted.difference_update)(function.instruction_output(k))
            tainted.discard(-1)  # an output or an input that is left out
        yield k, operation, is_foreign


def _calls_foreign(call: Expression, verdicts: dict[int, bool]) -> bool:
    callee = call.which_function()
    if hash(callee) not in verdicts:
        verdicts[hash(callee)] = not is_plain_callee(callee) or _expanded(callee) is None
    return verdicts[hash(callee)]


def _part_sx(function: ca.Function, columns: list[Expression]) -> list[_Parted]:
    flags = [np.zeros(column.numel(), dtype=bool) for column in columns]
    for k, operation, is_foreign in _tainted_steps(function):
        if operation == ca.OP_OUTPUT:
            output, entry = function.instruction_output(k)
            flags[output][entry] = is_foreign
    return [
        (column * from_vector(1.0 - flag), nonzeros(column, np.flatnonzero(flag)), np.flatnonzero(flag))
        for column, flag in zip(columns, flags, strict=True)
    ]


def _part_mx(function: ca.Function, columns: list[Expression]) -> list[_Parted]:
    """MX computes whole nodes, so the two graphs are rebuilt down to the nodes that do more than move entries."""
    plain = {hash(function.instruction_MX(k)) for k, _, is_foreign in _tainted_steps(function) if not is_foreign}
    known: dict[int, tuple[Expression, ...] | None] = {}

    def versions(node: Expression) -> tuple[Expression, ...] | None:
        """The node's plain entries, its foreign ones, and ones in their place. None if all are plain."""
        if node.is_symbolic() or not node.nnz() or hash(node.dep(0) if node.is_output() else node) in plain:
            return None
        if node.op() not in _MOVES:
            return ca.MX.zeros(node.sparsity()), node, ca.MX.ones(node.sparsity())
        if hash(node) not in known:
            operands = [node.dep(k) for k in range(node.n_dep())]
            found = [*map(versions, operands)]
            sides = (own or (old, *[ca.MX.zeros(old.sparsity())] * 2) for own, old in zip(found, operands, strict=True))
            known[hash(node)] = (
                tuple(node.eval_mx([*side])[0] for side in zip(*sides, strict=True)) if any(found) else None
            )
        return known[hash(node)]

    def parted(column: Expression) -> _Parted:
        if (found := versions(column)) is None:
            return column, ca.MX(0, 1), np.zeros(0, dtype=int)
        rows = np.flatnonzero(ca.evalf(found[2]).full())
        return dense(found[0]), nonzeros(dense(found[1]), rows), rows

    return [*map(parted, columns)]

"""Separates the plain arithmetic of a model from what CasADi evaluates as written: calls, and large matrices."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ..degree import AFFINE, CONSTANT, GENERAL, QUADRATIC
from ..expressions import Expression, dense, is_open, is_plain, nonzeros
from ..matrices.cost import heavy_nodes, may_be_heavy
from ..matrices.steps import Degrees, Step, steps_of
from .labels import PLAIN, Labels, MatrixLabels, Rows, ScalarLabels

_TERMS, _ROWS, _RESIDUALS = range(3)  # the columns that are labelled: the summands of f, c and r
_LOOK_UPS = {ca.OP_FIND, ca.OP_LOW, ca.OP_GETNONZEROS_PARAM, ca.OP_SETNONZEROS_PARAM, ca.OP_ADDNONZEROS_PARAM}
_ANY_DEGREE = [CONSTANT, AFFINE, QUADRATIC, GENERAL]
_WITHOUT_SX_FORM = {ca.OP_SOLVE, ca.OP_BSPLINE, ca.OP_CONVEXIFY, *_LOOK_UPS}


@dataclass(frozen=True)
class Foreign:
    """What stays as the user wrote it."""

    x: Expression
    p: Expression
    terms: Expression  # a column of summands of f
    residuals: Expression  # entries of r
    degree: int  # the highest of the terms. It is GENERAL if there are residuals.
    affine: Rows  # of c, with the constant ones
    curved: Rows
    objective: Expression | None  # f + |r|^2 / 2 as written, unless the plain part has all of it


def separate(function: ca.Function, expand: bool | None) -> tuple[ca.Function | None, Foreign | None]:
    """Splits a Function from (x, p) to f, c and perhaps r into a plain part and a foreign one. Either may be None.

    The plain part is an SX Function without calls. It has the same outputs, with zeros for the foreign rows and
    residuals, and without the foreign terms of f. `expand` is the solver's option.
    """
    is_sx = function.is_a("SXFunction")
    if is_sx and not function.find_functions():
        return function, None
    is_weighed = not is_sx and expand is None and may_be_heavy(function)
    tries_whole = not is_sx and expand is not False and not is_weighed
    if tries_whole and is_plain(function) and (plain := _expanded(function)) is not None:
        return plain, None

    x, p = function.sx_in() if is_sx else function.mx_in()
    f, c, r = [*function.call([x, p], True, False), type(x)(0, 1)][:3]
    columns = [ca.densify(ca.vcat(_summands(f))), c, r]
    pieces = ca.Function("pieces", [x, p], columns)
    labels: Labels
    if is_sx:
        labels = ScalarLabels(pieces, columns)
        plain = _plain_part(x, p, f, labels)
    else:
        plain, labels = _separate_matrices(pieces, f, expand is not False, is_weighed)
    if plain is not None and all((entries == PLAIN).all() for entries in labels.entries):
        return plain, None

    terms, residuals = (labels.rows(output, _ANY_DEGREE).values for output in (_TERMS, _RESIDUALS))
    degree = GENERAL if residuals.numel() else int(labels.entries[_TERMS].max(initial=CONSTANT))
    affine, curved = labels.rows(_ROWS, [CONSTANT, AFFINE]), labels.rows(_ROWS, [QUADRATIC, GENERAL])
    objective = whole_objective(f, r) if plain is None or terms.numel() or residuals.numel() else None
    return plain, Foreign(x, p, terms, residuals, degree, affine, curved, objective)


def _separate_matrices(
    pieces: ca.Function, f: Expression, may_expand: bool, is_weighed: bool
) -> tuple[ca.Function | None, Labels]:
    """The plain part of an MX model, and the labels that go with it. If there is none, no label is PLAIN."""
    steps = steps_of(pieces)
    degrees = Degrees().of_steps(steps)
    if may_expand:
        heavy = heavy_nodes(pieces, steps, degrees) if is_weighed else set()
        labels = MatrixLabels(steps, _labels_of_steps(steps, degrees, heavy), pieces.n_out())
        x, p = pieces.mx_in()
        if (plain := _plain_part(x, p, f, labels)) is not None:
            return plain, labels
    return None, MatrixLabels(steps, degrees, pieces.n_out())


def _plain_part(x: Expression, p: Expression, f: Expression, labels: Labels) -> ca.Function | None:
    """None if no entry is PLAIN, or if an MX node among them has no SX form after all."""
    if not any((entries == PLAIN).any() for entries in labels.entries):
        return None
    # If the plain part gives the value of f, it must be f as written. Otherwise it serves for derivatives only.
    objective = f if (labels.entries[_TERMS] == PLAIN).all() else ca.sum1(labels.plain(_TERMS))
    residuals = [labels.plain(_RESIDUALS)] if labels.entries[_RESIDUALS].size else []
    return _expanded(ca.Function("plain", [x, p], [*map(dense, (objective, labels.plain(_ROWS), *residuals))]))


def _labels_of_steps(steps: list[Step], degrees: list[int], heavy: set[int]) -> list[int]:
    """A label for each step. A heavy one, one that cannot be expanded, and all that follows from them, are foreign."""
    labels: list[int] = []
    is_expandable: dict[int, bool] = {}  # of each Function that is called
    for k, step in enumerate(steps):
        is_foreign = k in heavy or step.operation in _WITHOUT_SX_FORM or any(labels[i] != PLAIN for i in step.operands)
        if step.operation == ca.OP_CALL and not is_foreign:
            callee = step.node.which_function()
            if hash(callee) not in is_expandable:
                is_expandable[hash(callee)] = is_open(callee) and is_plain(callee) and _expanded(callee) is not None
            is_foreign = not is_expandable[hash(callee)]
        labels.append(degrees[k] if is_foreign else PLAIN)
    return labels


def whole_objective(f: Expression, r: Expression) -> Expression:
    return f + ca.sumsqr(r) / 2 if r.numel() else f


def _expanded(function: ca.Function) -> ca.Function | None:
    """As an SX Function without calls, if it has that form."""
    try:
        expanded = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:  # a node with no SX form, such as a linear solve
        return None
    return None if expanded.find_functions() else expanded


def _summands(f: Expression) -> list[Expression]:
    """Columns whose entries add up to the scalar f, in exact arithmetic."""
    columns, opened = [], set()
    pending = [(1.0, f)]  # scalars, each with its factor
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
            number, other = (node.dep(1), node.dep(0)) if node.dep(1).is_constant() else (node.dep(0), node.dep(1))
            pending.append((factor * float(ca.evalf(number)), other))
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

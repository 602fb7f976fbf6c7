"""Which parts of an MX model are cheaper as they stand than expanded to scalars.

An expanded part is evaluated up to ten times faster, which repeated solves repay. So a part is expanded unless that
makes the first answer over three times as late. The unit of cost is expanding one scalar operation, about 5 µs.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cache
from random import Random
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..degree import AFFINE, QUADRATIC
from ..expressions import Expression, mapped_function
from .steps import MOVES, SPLITS, Step, steps_of

_NEGLIGIBLE = 10_000
_SAMPLES = 16  # of the nodes of each kind, for a first look at a long graph

# An operation that does not repeat is also differentiated: once in reverse, and then for each sweep.
_UNREPEATED, _UNREPEATED_A_SWEEP = 4.0, 0.2
# Three times what it takes to leave a part as it is. All but the first are for each forward sweep of its Hessian.
_WRITTEN_NODE = 100.0  # to differentiate an MX node
_WRITTEN_SCALAR = 2.4  # to differentiate an operation of an SX Function
_RUN_NODE, _RUN_SCALAR, _RUN_ENTRY, _RUN_PRODUCT = 9.0, 0.45, 0.1, 0.04  # to evaluate each, in thirty Newton steps

_PRODUCTS = {ca.OP_MTIMES, ca.OP_BILIN, ca.OP_DOT}
_WITHOUT_ARITHMETIC = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *MOVES, *SPLITS}


class _Callee(NamedTuple):
    identity: int
    nodes: int  # if it is MX
    operations: int  # if it is SX


@dataclass(frozen=True)
class _Work:
    """Of one evaluation of a node or a Function."""

    scalars: float = 0.0
    serial: float = 0.0  # the scalars on its longest path, which cannot be copies of one another
    running: float = 0.0
    written: frozenset[_Callee] = frozenset()  # the Functions in it, each of which is differentiated once


def heavy_nodes(function: ca.Function, steps: list[Step], degrees: list[int]) -> set[int]:
    """The steps that should stay MX. The Function's first output holds the terms of the objective, the others rows."""
    along = _Works().along(steps)
    parts, feeds_rows = _parts(steps)
    works = {label: _together([along[k] for k in part]) for label, part in parts.items()}
    # Parts share the cost of differentiating a Function, and those of one size are taken for copies.
    users = Counter(entry for work in works.values() for entry in work.written)
    copies = Counter(work.scalars for work in works.values())
    count_sweeps = cache(lambda: _sweeps(function))
    heavy, saving = set(), 0.0
    for label, part in parts.items():
        work = works[label]
        nodes = len(part) + sum(entry.nodes / users[entry] for entry in work.written)
        operations = sum(entry.operations / users[entry] for entry in work.written)
        is_matrix = not work.written and max(degrees[k] for k in part) <= (AFFINE if label in feeds_rows else QUADRATIC)
        serial = 0.0 if is_matrix else work.serial / copies[work.scalars]
        expanded, kept = work.scalars + _UNREPEATED * serial, _WRITTEN_NODE * nodes
        if expanded > kept and not is_matrix:
            expanded += count_sweeps() * _UNREPEATED_A_SWEEP * serial
            kept += count_sweeps() * (work.running + _WRITTEN_SCALAR * operations)
        if expanded > kept:
            heavy.update(part)
            saving += expanded
    return heavy if saving > _NEGLIGIBLE else set()


def may_be_heavy(function: ca.Function) -> bool:
    """A first look, since walking a long graph of small nodes would cost as much as expanding it."""
    seen: dict[int, tuple[float, int]] = {}
    scalars = _sampled_scalars(function, seen)
    nodes = sum(count for _, count in seen.values())
    return scalars > max(_NEGLIGIBLE / (1 + _UNREPEATED), _WRITTEN_NODE * nodes)


def _sampled_scalars(function: ca.Function, seen: dict[int, tuple[float, int]]) -> float:
    """`seen` gets the scalars and the nodes of each MX Function that is met."""
    if (inner := mapped_function(function)) is not None:
        return _copies(function, inner) * _sampled_scalars(inner, seen)
    if not function.is_a("MXFunction"):
        return function.n_instructions() if function.is_a("SXFunction") else 0
    if hash(function) in seen:
        return seen[hash(function)][0]
    calls, products, others = list[int](), list[int](), list[int]()
    operations = [*map(function.instruction_id, range(function.n_instructions()))]
    for k, operation in enumerate(operations):
        if operation not in _WITHOUT_ARITHMETIC:
            (calls if operation == ca.OP_CALL else products if operation in _PRODUCTS else others).append(k)
    scalars = sum((_sampled_scalars(function.instruction_MX(k).which_function(), seen) for k in calls), 0.0)
    for places, most in (products, 10 * _SAMPLES), (others, _SAMPLES):
        sample = places if len(places) <= most else Random(0).sample(places, most)
        found = (_work_of_operation(operations[k], function.instruction_MX(k)).scalars for k in sample)
        scalars += sum(found) * len(places) / max(len(sample), 1)
    # The work vector holds the largest node, which a sample may miss.
    seen[hash(function)] = max(scalars, function.sz_w()), len(operations)
    return seen[hash(function)][0]


def _copies(repeated: ca.Function, inner: ca.Function) -> float:
    return max(repeated.nnz_in() / max(1, inner.nnz_in()), repeated.nnz_out() / max(1, inner.nnz_out()))


def _work_of_operation(operation: int, node: Expression) -> _Work:
    if operation in _WITHOUT_ARITHMETIC:
        return _Work(running=_RUN_NODE)
    if operation == ca.OP_MTIMES:
        left, right = node.dep(1), node.dep(2)
        scalars = 2 * left.nnz() * right.nnz() / max(1, right.size1())
        return _Work(scalars, scalars / max(1, right.size2()), _RUN_NODE + _RUN_PRODUCT * scalars)
    if operation in _PRODUCTS:
        scalars = node.n_dep() * node.dep(0).nnz()
        return _Work(scalars, 1, _RUN_NODE + _RUN_PRODUCT * scalars)
    scalars = max(node.nnz(), node.dep(0).nnz() if node.n_dep() else 0)
    return _Work(scalars, 1, _RUN_NODE + _RUN_ENTRY * scalars)


class _Works:
    def __init__(self) -> None:
        self._of_functions: dict[int, _Work] = {}

    def _of_step(self, step: Step) -> _Work:
        if step.operation != ca.OP_CALL:
            return _work_of_operation(step.operation, step.node)
        work = self._of_function(step.node.which_function())
        return _Work(work.scalars, work.serial, work.running + _RUN_NODE, work.written)

    def _of_function(self, function: ca.Function) -> _Work:
        if hash(function) not in self._of_functions:
            self._of_functions[hash(function)] = self._measured(function)
        return self._of_functions[hash(function)]

    def _measured(self, function: ca.Function) -> _Work:
        if (inner := mapped_function(function)) is not None:
            one, copies = self._of_function(inner), _copies(function, inner)
            return _Work(copies * one.scalars, one.serial, copies * one.running, one.written)
        if function.is_a("SXFunction"):
            count = function.n_instructions()
            return _Work(count, count, _RUN_SCALAR * count, frozenset([_Callee(hash(function), 0, count)]))
        if not function.is_a("MXFunction"):  # it is never expanded
            return _Work()
        steps = steps_of(function)
        whole = _together(self.along(steps))
        return _Work(
            whole.scalars, whole.serial, whole.running, whole.written | {_Callee(hash(function), len(steps), 0)}
        )

    def along(self, steps: list[Step]) -> list[_Work]:
        """The work of each step, with `serial` counted from the inputs."""
        works: list[_Work] = []
        for step in steps:
            own = self._of_step(step)
            before = max((works[k].serial for k in step.operands), default=0.0)
            works.append(_Work(own.scalars, before + own.serial, own.running, own.written))
        return works


def _together(works: list[_Work]) -> _Work:
    return _Work(
        sum(work.scalars for work in works),
        max((work.serial for work in works), default=0.0),
        sum(work.running for work in works),
        frozenset().union(*(work.written for work in works)),
    )


def _sweeps(function: ca.Function) -> float:
    """About as many as a long row has variables. A few dense rows take reverse sweeps, and do not count."""
    patterns = (function.jac_sparsity(k, 0, True) for k in range(function.n_out()) if function.nnz_out(k))
    return max(1.0, float(np.quantile(np.concatenate([np.diff(pattern.T.colind()) for pattern in patterns]), 0.9)))


def _parts(steps: list[Step]) -> tuple[dict[int, list[int]], set[int]]:
    """The steps that compute, in groups that share no results; and the labels of the groups that feed rows."""
    leader = list(range(len(steps)))

    def label_of(k: int) -> int:
        while leader[k] != k:
            leader[k] = leader[leader[k]]
            k = leader[k]
        return k

    sources: list[set[int]] = []  # the computing steps whose entries each step holds
    for k, step in enumerate(steps):
        held = set().union(*(sources[operand] for operand in step.operands))
        if step.operation not in _WITHOUT_ARITHMETIC:
            for source in held:
                leader[label_of(source)] = k
            held = {k}
        sources.append(held)
    parts: dict[int, list[int]] = {}
    for k, step in enumerate(steps):
        if step.operation not in _WITHOUT_ARITHMETIC:
            parts.setdefault(label_of(k), []).append(k)
    rows = (sources[k] for k, step in enumerate(steps) if step.operation == ca.OP_OUTPUT and step.port > 0)
    return parts, set(map(label_of, set().union(*rows)))
